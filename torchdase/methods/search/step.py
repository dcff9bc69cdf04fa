"""One step of EGO on Kriging of the points' outputs: where to look, and with which model.

A global move maximises the criterion over the whole region. A local one does so in a trust region
around the best point, with a model of the points nearest to it, which resolves what the global
model smooths over. An escape improves on the best point that a ridge separates from that one.

This serves deterministic simulators.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.improvement import Improvement, IndexedLimits
from torchdase.acquisition.search import Searcher
from torchdase.methods.method import Context
from torchdase.methods.search import schedule
from torchdase.methods.search.criteria import botorch_adapters, front
from torchdase.methods.search.criteria.batches import AcquisitionFactory, Batch
from torchdase.methods.search.models.users_model import SearchModel, UsersModel
from torchdase.methods.search.options import Options
from torchdase.methods.search.regions.trust_region import TrustRegion, across_a_ridge, stretch_by
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.surrogate.data import Data
from torchdase.methods.surrogate.failures import Success, failed_points
from torchdase.methods.surrogate.fitting import (
    MAX_MODELLED,
    Surrogate,
    fit_surrogate,
    standard_limits,
)
from torchdase.space.space import coding

# A local model has at least this many points for each input.
_LOCAL_POINTS = 8
# A smaller grid is searched whole, without a trust region.
_LEAST_GRID = 1e4


class _Criterion(NamedTuple):
    model: SearchModel
    improvement: Improvement
    factory: AcquisitionFactory | None  # of the criterion that takes its place, if one does
    order: np.ndarray  # the model's points, from best to worst


class Step:
    def __init__(self, options: Options, context: Context, data: Data, state: SearchState) -> None:
        self.options, self.context, self.data, self.state = options, context, data, state
        self.rng, region, history = context.rng(), context.region, context.history
        self.searcher = Searcher(region, self.rng, context.device)
        self.ranking = data.ranking()
        failed, success = failed_points(context), None
        if len(failed):
            success = Success(self._modelled, failed, region, context.device, self.rng)
        pending = region.encode(history.X[history.pending])
        self.batch = Batch(data.z, failed, pending[-MAX_MODELLED:], 0, options.strategy, success)
        self.expected_improvement: float | None = None  # of the global move, in gains

    def _fit(self, move: Move, data: Data) -> Surrogate:
        context, objectives = self.context, len(self.context.goal.objectives)
        surrogate = fit_surrogate(
            data,
            context.region,
            context.device,
            self.state.warm_starts.get(move),
            objectives=objectives,
            random=False,
            warp=self.options.transform and objectives == 1,
            rng=self.rng,
            local=move == Move.LOCAL,
        )
        self.state.warm_starts[move] = surrogate.memory
        return surrogate

    @cached_property
    def _modelled(self) -> Data:
        return self.data.take(np.sort(self.ranking[:MAX_MODELLED]))

    @cached_property
    def _surrogate(self) -> Surrogate:
        return self._fit(Move.GLOBAL, self._modelled)

    def choose(self, count: int) -> np.ndarray:
        moves, picks = self._moves(count), self.batch.picks
        for move, make in zip(Move, (self._global, self._local, self._escape), strict=True):
            if move in moves:
                make(moves.count(move))
        if len(picks) < count and Move.ESCAPE in moves and self.state.turn % 3:
            self._local(count - len(picks))
        if len(picks) < count:
            self._global(count - len(picks))
        return np.array(picks).reshape(-1, self.data.z.shape[1])

    def _moves(self, count: int) -> list[Move]:
        context, options, state, k = self.context, self.options, self.state, self.data.z.shape[1]
        plain = len(context.goal.objectives) > 1 or options.strategy == "joint"
        if plain or options.trust_region is False or coding(context.space).size < _LEAST_GRID:
            return [Move.GLOBAL] * count
        self._adapt_trust_region()
        cycle = schedule.ALTERNATING
        if options.trust_region or k >= schedule.MANY_INPUTS:
            cycle = schedule.MOSTLY_LOCAL
        elif state.relative_improvement < schedule.SPENT:
            cycle = schedule.ESCAPING
        elif len(self.data) < schedule.GLOBAL_POINTS * k:
            cycle = schedule.ONLY_GLOBAL
        state.turn += count
        return schedule.turns(cycle, state.turn - count, count)

    def _adapt_trust_region(self) -> None:
        best, size = self.data.z[self.ranking[0]], len(self.data)
        trust = self.state.trust_regions.get(Move.LOCAL, TrustRegion(best.tolist(), size))
        fresh = size - trust.observations
        if fresh and trust.centre != best.tolist():
            trust = trust.after_success(trust.distance(best, self.context.region))
        elif fresh:
            trust = trust.after_failures(fresh)
        self.state.trust_regions[Move.LOCAL] = trust.moved(best, size)

    def _criterion(self, surrogate: Surrogate, data: Data) -> _Criterion:
        """The criterion on a model of `data`."""
        limits = standard_limits(surrogate.warps, self.context.goal)
        improvement, model = Improvement(None, limits), self._model(surrogate)
        mean = model.moments(self.searcher.tensor(data.z))[0]
        gains, feasible, order = to_numpy(mean[:, 0]), data.violation == 0, data.ranking()
        if (feasible & data.allowed).any():
            improvement = replace(improvement, best_f=float(gains[feasible & data.allowed].max()))
        factory = botorch_adapters.factory_for(self.options, limits, False, self.rng)
        return _Criterion(model, improvement, factory, order)

    def _model(self, surrogate: Surrogate) -> SearchModel:
        """Kriging chooses the warps and the trust region's shape, also for a user's model."""
        if self.options.model is None:
            return surrogate.model
        rows = surrogate.model.data.rows
        return UsersModel.fit(self.options.model, rows.X, rows.y, None)

    def _global(self, count: int) -> None:
        data, batch = self._modelled, self.batch
        if len(self.context.goal.objectives) > 1:
            self._extend_front(count)
            return
        model, improvement, factory, order = self._criterion(self._surrogate, data)
        order = order[[0, 0, 0, 1, -1 + min(3, len(order))]]
        log_value = batch.extend(model, improvement, factory, self.searcher, data.z[order], count)
        if improvement.best_f is None or not batch.picks:
            return
        if self.options.strategy == "joint" and len(batch.picks) > 1:
            batch.picks[:] = botorch_adapters.improve_jointly(
                model, improvement, self.searcher, np.array(batch.picks), batch.pending
            )
        if factory is None or self.options.acquisition == "bootstrap_ei":
            self.expected_improvement = math.exp(log_value)
            self.state.relative_improvement = self._relative(
                self._surrogate, improvement, log_value
            )

    def _extend_front(self, count: int) -> None:
        goal, model = self.context.goal, self._model(self._surrogate)
        limits = standard_limits(self._surrogate.warps, goal)
        criterion, centres = front.criterion_and_centres(
            model, self._modelled, len(goal.objectives), limits, self.searcher
        )
        self.batch.extend(model, criterion, None, self.searcher, centres, count)

    def _relative(self, surrogate: Surrogate, improvement: Improvement, log_value: float) -> float:
        """An expected improvement, over the way from a typical run to the best."""
        warp, costs = surrogate.warps[0], self.data.means[:, 0]
        assert improvement.best_f is not None
        gain = float(improvement.best_f)
        # The first runs fill the space, so their median is that of a typical place.
        progress = np.median(costs[: 2 * self.data.z.shape[1] + 2]) - costs[self.ranking[0]]
        expected = warp.inverse(gain) - warp.inverse(gain + math.exp(log_value))
        return float(expected / progress) if progress > 0 else 1.0

    def _local(self, count: int) -> None:
        data, region, trust = self.data, self.context.region, self.state.trust_regions[Move.LOCAL]
        order, gaps = trust.nearest(data.z, region)
        size = max(_LOCAL_POINTS * data.z.shape[1], int((gaps.max(1) <= trust.radius).sum()))
        near = data.take(np.sort(order[: min(size, MAX_MODELLED)]))
        surrogate = self._fit(Move.LOCAL, near)
        model, improvement, factory, _ = self._criterion(surrogate, near)
        box = trust.box(region, stretch_by(surrogate.log_lengthscales, region))
        centre = np.array([trust.centre])
        if improvement.best_f is None:
            z = np.vstack([centre, region.sample(200, self.rng, box)])
            gains = to_numpy(model.moments(self.searcher.tensor(z))[0])
            improvement = replace(improvement, constraints=_relaxed(improvement.constraints, gains))
        self.batch.extend(
            model, improvement, factory, replace(self.searcher, box=box), centre, count
        )

    def _escape(self, count: int) -> None:
        data, batch = self._modelled, self.batch
        order, moments = data.ranking(), self._surrogate.model.moments

        def gains_at(z: np.ndarray) -> np.ndarray:
            return self.searcher.values(lambda points: moments(points)[0][:, 0], z)

        order = order[(data.allowed & (data.violation == 0))[order]][:200]
        z, gains, costs = data.z[order], gains_at(data.z[order]), data.means[order, 0]
        for _ in range(3):
            if len(z) < 2:
                return
            apart = across_a_ridge(z, gains, z[0], gains_at)
            z, gains, costs = z[apart], gains[apart], costs[apart]
            if len(z) == 0:
                return
            # The better runs lie in other basins, whose shape would mislead the model here.
            rest = data.take(np.flatnonzero((data.means[:, 0] >= costs[0]) | (data.violation > 0)))
            if len(rest) <= z.shape[1]:
                return
            surrogate, before = self._fit(Move.ESCAPE, rest), len(batch.picks)
            model, improvement, factory, _ = self._criterion(surrogate, rest)
            box = TrustRegion(z[0].tolist(), len(rest)).box(self.context.region)
            searcher = replace(self.searcher, box=box)
            log_value = batch.extend(model, improvement, factory, searcher, z[:1], count)
            # A basin that cannot catch up with the best is not worth refining.
            if factory or self._relative(surrogate, improvement, log_value) > 2 * schedule.SPENT:
                return
            del batch.picks[before:]


def _relaxed(limits: IndexedLimits, predicted: np.ndarray) -> IndexedLimits:
    """Widen each limit until some row of `predicted` (candidates, outputs) meets it.

    Otherwise the probability of feasibility peaks where the variance is largest.
    """
    return {
        j: (min(low, predicted[:, j].max()), max(high, predicted[:, j].min()))
        for j, (low, high) in limits.items()
    }
