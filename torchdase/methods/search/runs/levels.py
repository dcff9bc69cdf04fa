"""The input that sets a simulator's fidelity, and what a run costs at each of its levels."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdase.errors import InputError, check_choice, check_positive, listing
from torchdase.methods.history import History
from torchdase.methods.method import CheapLevel, Context, Proposal, Stop
from torchdase.space.inputs import Fixed, count_of, from_unit
from torchdase.space.region import Region
from torchdase.space.space import Space, as_space, coding

_MOST_LEVELS = 10
EVERY_OUTPUT = (
    "Each level of fidelity must give every output that is optimised or limited, however roughly."
)


@dataclass(frozen=True)
class Levels:
    """From the cheapest to the costliest, which is the one to optimise."""

    name: str
    labels: list[Any]  # as the simulator gets them
    values: np.ndarray  # as arrays hold them
    costs: np.ndarray
    places: np.ndarray  # in the input's own order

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
        return cls(name, [labels[i] for i in order], values[order], prices[order], order)

    def of(self, space: Space, X: np.ndarray) -> np.ndarray:
        """Each point's level."""
        return np.abs(X[:, space.names.index(self.name), None] - self.values).argmin(1)

    def at(self, space: Space, X: np.ndarray, level: Any) -> np.ndarray:
        """Points of the other inputs, at that level."""
        return np.insert(X, space.names.index(self.name), self.values[level], 1)

    @property
    def cheapness(self) -> np.ndarray:
        """Each level's, as in `CheapLevel`."""
        return np.log(self.costs[-1] / self.costs)

    def _space(self, context: Context, level: int) -> Space:
        """The other inputs, with this one fixed at that level."""
        whole = coding(context.space).whole
        fixed = Space({**whole, self.name: Fixed(self.labels[level])})
        return as_space(fixed if coding(whole).named else Space([*fixed.values()]))

    def _region(self, context: Context, level: int) -> Region:
        """Of the other decisions. A constraint on the inputs may name this one."""
        return Region(coding(self._space(context, level)).decisions, context.region.constraints)

    def _view(self, context: Context, level: int, rows: np.ndarray) -> Context:
        """A study of those runs at that level, in which this input is absent."""
        history, column = context.history, context.space.names.index(self.name)
        runs = [history.runs[i]._replace(x=tuple(np.delete(history.X[i], column))) for i in rows]
        space, region = self._space(context, level), self._region(context, level)
        seen = History(runs, range(len(space)))
        # New streams are numbered beyond all runs.
        seen.discarded = history.discarded + len(history) - len(seen)
        seen.as_run = history.as_run[rows]
        start = context.start
        if start is not None:
            start = np.delete(start, context.region.space.names.index(self.name))
        return replace(context, space=space, region=region, history=seen, start=start)

    def views(self, context: Context) -> list[Context]:
        """Each level as a study of its own."""
        of_runs, levels = self.of(context.space, context.history.X), range(len(self.costs))
        return [self._view(context, level, np.flatnonzero(of_runs == level)) for level in levels]

    def in_last_runs(self, view: Context) -> Context:
        """With the budget counted in runs of the last level."""
        if view.budget is None:
            return view
        budget = int(view.budget / self.costs[-1] + 1e-9)
        return replace(view, budget=budget, spent=budget - view.remaining / self.costs[-1])

    def last(self, context: Context) -> Context:
        """The last level alone, with a budget in whole runs of it."""
        level = len(self.costs) - 1
        rows = np.flatnonzero(self.of(context.space, context.history.X) == level)
        view = self.in_last_runs(self._view(context, level, rows))
        return view if view.budget is None else replace(view, spent=math.ceil(view.spent - 1e-9))

    def pooled(self, context: Context) -> Context:
        """All levels as one study of the other inputs, in which each run has its cheapness."""
        last = len(self.costs) - 1
        regions = [self._region(context, level) for level in range(last)]
        view = self._view(context, last, np.arange(len(context.history)))
        view.history.cheapness = self.cheapness[self.of(context.space, context.history.X)]
        cheap_levels = tuple(map(CheapLevel, self.cheapness.tolist(), regions))
        return replace(self.in_last_runs(view), cheap_levels=cheap_levels)

    def placed(self, context: Context, following: Proposal | Stop) -> Proposal | Stop:
        """A proposal of one of these views, with this input set to each run's level."""
        if isinstance(following, Stop):
            return following
        cheapness = np.broadcast_to(following.cheapness, len(following.X))
        levels = np.abs(cheapness[:, None] - self.cheapness).argmin(1)
        return replace(following, X=self.at(context.space, following.X, levels), cheapness=0.0)

    def check_outputs(self, context: Context) -> None:
        """Refuse to go on if some level never gives an output that the goal needs."""
        history, goal = context.history, context.goal
        of_runs = self.of(context.space, history.X)
        for level, label in enumerate(self.labels):
            outputs = [history.runs[i].outputs for i in np.flatnonzero(of_runs == level)]
            given = {name for run in outputs for name in run}
            missing = [name for name in goal.outputs if name not in given]
            if missing and given & set(goal.outputs):
                raise InputError(
                    f"At the level {label!r} the simulator gives no {listing(missing)}. "
                    + EVERY_OUTPUT
                )
