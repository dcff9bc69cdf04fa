"""EGO with several fidelities: each step chooses a point and the level to run it at.

A run of the last level is worth its expected improvement. A cheaper one improves nothing by itself,
so it is worth how far it may raise the best prediction. The greatest worth per cost is chosen.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, fields, replace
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
from torchdase.methods.ego.fidelity_model import FidelityModel
from torchdase.methods.ego.levels import Levels
from torchdase.methods.ego.options import Options
from torchdase.methods.history import History
from torchdase.methods.method import BUDGET_SPENT, EXHAUSTED, WAITING, Context, Proposal, Stop
from torchdase.methods.surrogate import answer
from torchdase.methods.surrogate.data import Data, exact_points, succeeded
from torchdase.methods.surrogate.estimates import Estimates, estimate_points
from torchdase.methods.surrogate.failures import Success, failed_points, usable
from torchdase.methods.surrogate.initial import fill, initial_design, points_inside, unrun_start
from torchdase.methods.surrogate.results import Optimum

# The first design has up to so many times EGO's points, and takes at most this share of a budget.
_LARGER, _SHARE = 1.5, 0.15
_CANDIDATES = 600
# A cheap run this near to another tells nothing new.
_NEAR = 1e-4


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
        repeats = self.options.replications if self.context.random else 1
        return Proposal(self.levels.at(self.context.space, X, level).repeat(repeats, 0), purpose)

    def _in_last_runs(self) -> Context:
        """The last level, with the budget counted in its runs."""
        context, cost = self.context, self.costs[-1]
        if context.budget is None:
            return self.top
        budget = int(context.budget / cost + 1e-9)
        return replace(self.top, budget=budget, spent=budget - int(context.remaining / cost + 1e-9))

    def propose(self, count: int) -> Proposal | Stop:
        top = self._in_last_runs()
        reserve = answer.confirmation_size(top, self.options.confirmation)
        if top.remaining <= reserve:
            found = answer.confirm(top, reserve, lambda: self.estimates().best_point())
            if not isinstance(found, Proposal):
                return found or Stop(BUDGET_SPENT)
            return replace(found, X=self.levels.at(self.context.space, found.X, self.last))
        room = self.context.remaining - reserve * self.costs[-1]
        return self._initial(count, room) or self._by_worth(count, room)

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
            if nested and level == 1 and (found := self._scout(count, room)):
                return found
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
        found = alone._by_worth(count, math.inf)
        return found if isinstance(found, Proposal) else None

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
        X = np.vstack([start, data.X[picks[data.allowed[picks]]]])
        return X[distinct_rows(X)[0]][:size]

    def _by_worth(self, count: int, room: float) -> Proposal | Stop:
        model, region = FidelityModel(self.views), self.top.region
        picks: list[tuple[np.ndarray, int]] = []
        taken = [region.encode(view.history.X) for view in self.views]
        for level, (view, z) in enumerate(zip(self.views, taken, strict=True)):
            model.believe(self.searcher.tensor(z[view.history.pending]), level)
        repeats = self.options.replications if self.context.random else 1
        costs = self.costs * repeats
        for _ in range(math.ceil(count / repeats)):
            # A cheap run is of use only if one of the last level can follow it.
            open_levels = [j for j, own in enumerate(costs[:-1]) if own + costs[-1] <= room + 1e-9]
            if picks and costs[-1] > room + 1e-9:
                break
            found = self._best(model, taken, [*open_levels, self.last], room < 2 * costs[-1])
            if found is None:
                break
            z, level = found
            picks.append((exact_points(self.views[level], z[None])[0], level))
            taken[level], room = np.vstack([taken[level], z]), room - costs[level]
            model.believe(self.searcher.tensor(z[None]), level)
        if not picks:
            return Stop(EXHAUSTED)
        X, levels = zip(*picks, strict=True)
        return self._proposal(np.array(X), list(levels), "search")

    @cached_property
    def _success(self) -> Success | None:
        runs = [run for view in self.views for run in view.history.runs]
        pooled = replace(self.top, history=History(runs, range(len(self.top.space))))
        failed = np.vstack([failed_points(view) for view in self.views])
        if not len(failed):
            return None
        return Success(Data.read(pooled), failed, pooled.region, pooled.device, self.rng)

    def _best(
        self, model: FidelityModel, taken: list[np.ndarray], levels: list[int], is_final: bool
    ) -> tuple[np.ndarray, int] | None:
        searcher, known = self.searcher, np.vstack(taken)
        known = known[self.top.region.allows(self.top.region.decode(known), rounded=True)]

        def merit(z: Tensor) -> Tensor:
            mean, _, feasibility = model.outlook(z, self.last)
            return torch.where(feasibility > math.log(0.5), -mean, feasibility - 1e6)

        leaders = known[np.argsort(-searcher.values(merit, known))[:3]]
        near = np.vstack([leaders, searcher.candidates(leaders, _CANDIDATES)])
        near = np.vstack([near, searcher.climb(merit, near, searcher.values(merit, near))])
        merits = searcher.values(merit, near)
        made = searcher.values(merit, taken[-1]).max()
        pool, found = np.vstack([near[[merits.argmax()]], near]), []
        for level in levels:
            incumbent = made if level == self.last else merits.max()
            worth = partial(self._worth, model, level, incumbent, taken[level], is_final)
            z = np.vstack([pool, searcher.climb(worth, pool, searcher.values(worth, pool))])
            values = searcher.values(worth, z) - math.log(self.costs[level])
            found.append((values.max(), z[values.argmax()], level))
        value, z, level = max(found, key=lambda own: own[0])
        return (z, level) if value > -np.inf else None

    def _worth(
        self,
        model: FidelityModel,
        level: int,
        incumbent: float,
        taken: np.ndarray,
        is_final: bool,
        z: Tensor,
    ) -> Tensor:
        """Its logarithm. Without a feasible incumbent, it is that of being feasible."""
        mean, moves, value = model.outlook(z, level)
        if is_final and level == self.last:
            moves = 0.2 * moves
        if incumbent > -1e5:
            value = value + log_improvement((-mean - incumbent) / moves) + moves.log()
        else:
            value = value + moves.log()
        if self._success is not None:
            value = value + self._success(z.detach())
        if self.context.random:
            return value
        repeated = cdist(to_numpy(z), taken).min(1) < (1e-7 if level == self.last else _NEAR)
        return value.masked_fill(torch.as_tensor(repeated, device=z.device), -torch.inf)

    def estimates(self) -> Estimates:
        """At the last level's own points. Under noise, the cheaper runs help to tell them apart."""
        found = estimate_points(self.top)
        if not (self.context.random and all(map(_has_model, self.views))):
            return found
        model, z = FidelityModel(self.views), self.searcher.tensor(self.top.region.encode(found.X))
        runs, (mean, variance) = model.state.runs, model.state.moments(z, model.top).mT
        offset, scale = runs.offset[model.top], runs.scale[model.top]
        return replace(
            found,
            means=to_numpy(offset + scale * mean),
            errors=to_numpy(scale * variance.sqrt()),
            log_feasibility=to_numpy(model.outlook(z, self.last)[2]),
        )

    def conclude(self, history: pd.DataFrame, stop_reason: str) -> FidelityOptimum:
        if not succeeded(self.top).any():
            raise NotFittedError(f"No run at {self.levels.labels[-1]!r} has succeeded yet.")
        found = answer.conclude(self.top, history, stop_reason, self.estimates)
        shared = (getattr(found, item.name) for item in fields(found))
        return FidelityOptimum(*shared, float(self.context.spent), self.views)  # type: ignore[call-arg]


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
        context, names = self._context, list(dict.fromkeys(self._context.goal.outputs))
        X, y = [], []
        for view in self._views:
            X.append(view.history.X[good := succeeded(view)])
            y.append(pd.DataFrame(view.history.values(names)[good], columns=names).squeeze(axis=1))
        options: dict[str, Any] = {"space": context.space, "device": context.device}
        return MultiFidelityKriging(X, y, noisy=context.random or None, **options).fit(context.seed)

    def _ending(self) -> str:
        return f"{super()._ending()}, at a cost of {self.cost:.6g}"
