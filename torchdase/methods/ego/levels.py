"""The input that sets a simulator's fidelity, and what a run costs at each of its levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdase.errors import InputError, check_choice, check_positive, listing
from torchdase.methods.history import History
from torchdase.methods.method import Context
from torchdase.space.inputs import Fixed, count_of, from_unit
from torchdase.space.region import Region
from torchdase.space.space import Space, as_space, coding

_MOST_LEVELS = 10


@dataclass(frozen=True)
class Levels:
    """From the cheapest to the costliest, which is the one to optimise."""

    name: str
    labels: list[Any]  # as the simulator gets them
    values: np.ndarray  # as arrays hold them
    costs: np.ndarray

    @classmethod
    def read(cls, space: Space, name: str, costs: Any) -> Levels:
        check_choice("fidelity", name, coding(space).decisions)
        if not 2 <= (count := count_of(space[name])) <= _MOST_LEVELS or len(space) < 2:
            raise InputError(
                f"fidelity must name an input with a few levels, such as td.Ordinal(['coarse', "
                f"'fine']), beside others to optimise; {name!r} is {space[name]}."
            )
        X = np.tile(coding(space).levels[2], (int(count), 1))
        X[:, space.names.index(name)] = values = from_unit(
            space[name], (np.arange(count) + 0.5) / count
        )
        labels = coding(space).frame(X)[name].tolist()
        if isinstance(costs, Mapping):
            # A study file's keys are text.
            costs = [costs.get(own, costs.get(str(own))) for own in labels] * (len(costs) == count)
        if np.shape(costs) != (count,) or None in list(costs):
            raise InputError(f"costs must have a run's cost for each of {listing(labels)}.")
        prices = np.array([check_positive("Each of costs", own) for own in costs])
        if len(set(prices)) < count:
            raise InputError("costs must differ, since they put the levels in order.")
        order = prices.argsort()
        return cls(name, [labels[i] for i in order], values[order], prices[order])

    def of(self, space: Space, X: np.ndarray) -> np.ndarray:
        """Each point's level."""
        return np.abs(X[:, space.names.index(self.name), None] - self.values).argmin(1)

    def at(self, space: Space, X: np.ndarray, level: Any) -> np.ndarray:
        """Points of the other inputs, at that level."""
        return np.insert(X, space.names.index(self.name), self.values[level], 1)

    def views(self, context: Context) -> list[Context]:
        """Each level as a study of its own, in which the others' runs and this input are absent."""
        whole, column = coding(context.space).whole, context.space.names.index(self.name)
        fixed = Space({**whole, self.name: Fixed(self.labels[-1])})
        space = as_space(fixed if coding(whole).named else Space([*fixed.values()]))
        region, history = Region(space, context.region.constraints), context.history
        level, views = self.of(context.space, history.X), []
        for own in range(len(self.costs)):
            rows = np.flatnonzero(level == own)
            runs = [
                history.runs[i]._replace(x=tuple(np.delete(history.X[i], column))) for i in rows
            ]
            seen = History(runs, range(len(space)))
            # New streams are numbered beyond all runs.
            seen.discarded = history.discarded + len(history) - len(seen)
            start = None if context.start is None else np.delete(context.start, column)
            views.append(replace(context, space=space, region=region, history=seen, start=start))
        return views
