"""What a search with several fidelities returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchdase.kriging.linked.fidelities import MultiFidelityKriging
from torchdase.kriging.linked.runs import LEAST_POINTS
from torchdase.methods.answers.results import Answer, Optimum, ParetoSet
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import succeeded
from torchdase.methods.surrogate.failures import usable


def _has_model(view: Context) -> bool:
    return len(np.unique(view.history.X[usable(view)], axis=0)) >= LEAST_POINTS


@dataclass(frozen=True, repr=False, eq=False)
class _WithLevels(Answer):
    cost: float
    _views: list[Context]  # each level as a study of its own

    @cached_property
    def model(self) -> MultiFidelityKriging:
        """Of the levels that have enough runs for it."""
        context = self._views[-1]
        names, X, y = list(dict.fromkeys(context.goal.outputs)), [], []
        for view in [*filter(_has_model, self._views[:-1]), context]:
            X.append(view.history.X[good := succeeded(view)])
            y.append(pd.DataFrame(view.history.values(names)[good], columns=names).squeeze(axis=1))
        options: dict[str, Any] = {"space": context.space, "device": context.device}
        return MultiFidelityKriging(X, y, noisy=context.random or None, **options).fit(context.seed)

    def _ending(self) -> str:
        return f"{super()._ending()}, at a cost of {self.cost:.6g}"


@dataclass(frozen=True, repr=False, eq=False)
class FidelityOptimum(_WithLevels, Optimum):
    """As any optimum. Its setting was run at the last level, and its value is from there.

    Attributes:
        cost: That of all the runs.
        model: Multi-fidelity Kriging of the runs, fitted when it is first used.
    """


@dataclass(frozen=True, repr=False, eq=False)
class FidelityParetoSet(_WithLevels, ParetoSet):
    """As any Pareto set, with the `cost` and the `model` of a `FidelityOptimum`."""


def with_cost(
    result: Optimum | ParetoSet, views: list[Context], cost: float
) -> Optimum | ParetoSet:
    kind = FidelityOptimum if isinstance(result, Optimum) else FidelityParetoSet
    shared = {item.name: getattr(result, item.name) for item in fields(result)}
    return kind(**shared, cost=float(cost), _views=views)
