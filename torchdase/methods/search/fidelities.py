"""EGO with several fidelities and no noise: each step chooses a point and the level to run it at.

A run of the last level is worth its expected improvement. A cheaper one improves nothing by itself,
so it is worth how far it may raise the best prediction. The greatest worth per cost is chosen.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.improvement import log_improvement
from torchdase.acquisition.search import Searcher
from torchdase.errors import NotFittedError
from torchdase.kriging.linked.fidelities import MultiFidelityKriging
from torchdase.kriging.linked.runs import LEAST_POINTS
from torchdase.methods.answers import answer
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.answers.results import Optimum, ParetoSet
from torchdase.methods.method import BUDGET_SPENT, EXHAUSTED, WAITING, Context, Proposal, Stop
from torchdase.methods.search.fidelity_model import FidelityModel
from torchdase.methods.search.options import Options
from torchdase.methods.search.runs.levels import Levels
from torchdase.methods.surrogate.data import Data, exact_points, succeeded
from torchdase.methods.surrogate.failures import (
    RULED_OUT,
    Success,
    success_of_level,
    usable,
)
from torchdase.methods.surrogate.initial import fill, initial_design, points_inside, unrun_start

# The first design has up to so many times EGO's points, and takes at most this share of a budget.
_LARGER, _SHARE = 1.5, 0.15
_CANDIDATES = 600
# A cheap run this near to another tells nothing new.
_NEAR = 1e-4
# Nothing follows the budget's last run, so it explores with only this share of the uncertainty.
_FINAL_EXPLORATION = 0.2
# A point that likely breaks a limit loses this much merit, which puts it below all others.
_INFEASIBLE = 1e6


def _has_model(view: Context) -> bool:
    return len(np.unique(view.history.X[usable(view)], axis=0)) >= LEAST_POINTS


class Search:
    def __init__(self, options: Options, context: Context) -> None:
        self.options, self.context, self.rng = options, context, context.rng()
        self.levels = Levels.read(context.space, str(options.fidelity), options.costs)
        self.views, self.costs = self.levels.views(context), self.levels.costs
        self.top, self.last = self.views[-1], len(self.costs) - 1
        self.searcher = Searcher(self.top.region, self.rng, context.device)

    def _proposal(self, X: np.ndarray, level: Any, purpose: str) -> Proposal:
        return Proposal(self.levels.at(self.context.space, X, level), purpose)

    def propose(self, count: int) -> Proposal | Stop:
        room = self.context.remaining
        if room < self.costs[-1] * (1 - 1e-9):
            return Stop(BUDGET_SPENT)
        return self._initial(count, room) or self._by_value(count, room)

    def _initial(self, count: int, room: float) -> Proposal | Stop | None:
        """The cheapest level fills the space. Each other starts from points of the one below."""
        for level, view in enumerate(self.views):
            size, taken = self._first_size(level), points_inside(view)
            start = unrun_start(view)[: int(level == self.last)]
            if len(taken) >= size and _has_model(view) and not len(start):
                continue
            if len(taken) >= size and not len(start):
                if view.history.pending.any():
                    return Stop(WAITING)
                size = len(taken) + 1
            # However poor a cheap level proves, the last one must get its runs.
            spare = room - (level < self.last) * LEAST_POINTS * self.costs[-1]
            size = int(min(max(size - len(taken), len(start)), spare / self.costs[level] + 1e-9))
            if size < 1:
                continue
            nested = level and not len(taken) and _has_model(self.views[level - 1])
            if nested and level == 1 and (scouting := self._scout(count, room)):
                return scouting
            X = (
                self._from_below(level, size, start)
                if nested
                else initial_design(view, size, self.rng)
            )
            if len(X):
                return self._proposal(X, level, "initial")
        if all(map(_has_model, self.views)):
            return None
        z = fill(self.top.region, points_inside(self.top), count, self.rng)
        return (
            self._proposal(self.top.region.decode(z), self.last, "initial")
            if len(z)
            else Stop(EXHAUSTED)
        )

    def _scout(self, count: int, room: float) -> Proposal | None:
        """The cheapest level is searched alone for a while, so the next starts near its best."""
        left = 2 * self._first_size(0) - len(points_inside(self.views[0]))
        if left < 1 or room - count * self.costs[0] < (LEAST_POINTS + 1) * self.costs[-1]:
            return None
        alone = copy.copy(self)
        alone.views, alone.costs, alone.last = self.views[:1], self.costs[:1], 0
        proposal = alone._by_value(count, math.inf)
        return proposal if isinstance(proposal, Proposal) else None

    def _first_size(self, level: int) -> int:
        k, cost = len(self.top.space), self.costs[level]
        if level == self.last:
            return LEAST_POINTS
        if level == 0 and self.options.initial_points:
            return self.options.initial_points
        size = (2 * k + 2) * min(_LARGER, max(1, self.costs[-1] / cost / 4)) / (1 + level)
        return max(
            LEAST_POINTS,
            int(min(size, _SHARE * (self.context.budget or math.inf) / cost / self.last)),
        )

    def _from_below(self, level: int, size: int, start: np.ndarray) -> np.ndarray:
        """Its best point, and others whose outputs differ, which show the slope between them."""
        data = Data.read(self.views[level - 1], usable(self.views[level - 1]))
        order = data.ranking()[: max(size, int(0.75 * data.allowed.sum()))]
        picks = order[np.unique(np.linspace(0, len(order) - 1, size).round().astype(int))]
        X = data.X[picks]
        X = np.vstack([start, X[self.views[level].region.allows(X, rounded=True)]])
        return X[distinct_rows(X)[0]][:size]

    def _by_value(self, count: int, room: float) -> Proposal | Stop:
        model, region = FidelityModel(self.views), self.top.region
        picks: list[tuple[np.ndarray, int]] = []
        taken = [region.encode(view.history.X) for view in self.views]
        for level, (view, z) in enumerate(zip(self.views, taken, strict=True)):
            model.believe(self.searcher.tensor(z[view.history.pending]), level)
        for _ in range(count):
            # A cheap run is of use only if one of the last level can follow it.
            open_levels = np.flatnonzero(self.costs[:-1] + self.costs[-1] <= room + 1e-9).tolist()
            if picks and self.costs[-1] > room + 1e-9:
                break
            pick = self._best(model, taken, [*open_levels, self.last], room < 2 * self.costs[-1])
            if pick is None:
                break
            z, level = pick
            picks.append((exact_points(self.views[level], z[None])[0], level))
            taken[level], room = np.vstack([taken[level], z]), room - self.costs[level]
            model.believe(self.searcher.tensor(z[None]), level)
        if not picks:
            return Stop(EXHAUSTED)
        X, levels = zip(*picks, strict=True)
        return self._proposal(np.array(X), list(levels), "search")

    @cached_property
    def _successes(self) -> list[Success | None]:
        """By level."""
        pooled = self.levels.pooled(self.context)
        return [success_of_level(pooled, level, self.rng) for level in self.levels.cheapness]

    def _best(
        self, model: FidelityModel, taken: list[np.ndarray], levels: list[int], is_final: bool
    ) -> tuple[np.ndarray, int] | None:
        """The point and the level with the greatest value for its cost, if any has a value."""
        searcher, region = self.searcher, self.top.region

        def merit(z: Tensor) -> Tensor:
            """Minus the predicted objective where the limits are likely met; far less elsewhere."""
            mean, _, log_feasibility = model.preposterior(z, self.last)
            if (success := self._successes[self.last]) is not None:
                log_feasibility = log_feasibility.where(success(z.detach()) > RULED_OUT, RULED_OUT)
            return torch.where(
                log_feasibility > math.log(0.5), -mean, log_feasibility - _INFEASIBLE
            )

        known = np.vstack(taken)
        known = known[region.allows(region.decode(known), rounded=True)]
        leaders = known[np.argsort(-searcher.values(merit, known))[:3]]
        near = np.vstack([leaders, searcher.candidates(leaders, _CANDIDATES)])
        near = np.vstack([near, searcher.climb(merit, near, searcher.values(merit, near))])
        merits = searcher.values(merit, near)
        starts = np.vstack([near[[merits.argmax()]], near])
        # A run of the last level must beat the best such run; a cheaper one, the best prediction.
        best_run = searcher.values(merit, taken[-1]).max()
        choices = []
        for level in levels:
            incumbent = best_run if level == self.last else merits.max()
            log_value = partial(
                self._log_value_of_run, model, level, incumbent, taken[level], is_final
            )
            climbed = searcher.climb(log_value, starts, searcher.values(log_value, starts))
            z = np.vstack([starts, climbed])
            per_cost = searcher.values(log_value, z) - math.log(self.costs[level])
            per_cost[~self.views[level].region.allows(region.decode(z))] = -np.inf
            choices.append((per_cost.max(), z[per_cost.argmax()], level))
        value, z, level = max(choices, key=lambda choice: choice[0])
        return (z, level) if value > -np.inf else None

    def _log_value_of_run(
        self,
        model: FidelityModel,
        level: int,
        incumbent: float,
        taken: np.ndarray,
        is_final: bool,
        z: Tensor,
    ) -> Tensor:
        """The log of a run's expected improvement, times its chance of being feasible.

        Without a feasible incumbent, how far the run may move the mean stands for the improvement.
        """
        mean, mean_change_std, value = model.preposterior(z, level)
        if is_final and level == self.last:
            mean_change_std = _FINAL_EXPLORATION * mean_change_std
        if incumbent > -_INFEASIBLE / 10:
            value = value + log_improvement((-mean - incumbent) / mean_change_std)
        value = value + mean_change_std.log()
        # A cheap run is of use only where one of the last level can follow it.
        for success in (self._successes[needed] for needed in {level, self.last}):
            if success is not None:
                value = value + success(z.detach())
        repeated = cdist(to_numpy(z), taken).min(1) < (1e-7 if level == self.last else _NEAR)
        return value.masked_fill(torch.as_tensor(repeated, device=z.device), -torch.inf)


def conclude(
    levels: Levels,
    context: Context,
    history: pd.DataFrame,
    stop_reason: str,
    estimate: Callable[[], Estimates],
) -> Optimum | ParetoSet:
    """The answer of any search with several fidelities, which is at the last level."""
    views = levels.views(context)
    if not succeeded(views[-1]).any():
        raise NotFittedError(f"No run at {levels.labels[-1]!r} has succeeded yet.")
    result = answer.conclude(views[-1], history, stop_reason, estimate)
    kind: Any = FidelityOptimum if isinstance(result, Optimum) else FidelityParetoSet
    return kind(
        *(getattr(result, item.name) for item in fields(result)), float(context.spent), views
    )


def _model_of_levels(views: list[Context]) -> MultiFidelityKriging:
    """Of the levels that have enough runs for it."""
    context = views[-1]
    names, X, y = list(dict.fromkeys(context.goal.outputs)), [], []
    for view in [*filter(_has_model, views[:-1]), context]:
        X.append(view.history.X[good := succeeded(view)])
        y.append(pd.DataFrame(view.history.values(names)[good], columns=names).squeeze(axis=1))
    options: dict[str, Any] = {"space": context.space, "device": context.device}
    return MultiFidelityKriging(X, y, noisy=context.random or None, **options).fit(context.seed)


@dataclass(frozen=True, repr=False, eq=False)
class FidelityOptimum(Optimum):
    """As any optimum. Its setting was run at the last level, and its value is from there.

    Attributes:
        cost: That of all the runs.
        model: Multi-fidelity Kriging of the runs, fitted when it is first used.
    """

    cost: float
    _views: list[Context]

    @cached_property
    def model(self) -> MultiFidelityKriging:
        return _model_of_levels(self._views)

    def _ending(self) -> str:
        return f"{super()._ending()}, at a cost of {self.cost:.6g}"


@dataclass(frozen=True, repr=False, eq=False)
class FidelityParetoSet(ParetoSet):
    """As any Pareto set, with the `cost` and the `model` of a `FidelityOptimum`."""

    cost: float
    _views: list[Context]

    @cached_property
    def model(self) -> MultiFidelityKriging:
        return _model_of_levels(self._views)

    def _ending(self) -> str:
        return f"{super()._ending()}, at a cost of {self.cost:.6g}"
