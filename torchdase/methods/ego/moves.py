"""One step of EGO: where to look, and with which model.

Three kinds of move share the runs. A global one maximises the criterion over the whole region. A
local one does so in a trust region around the best point, with a model of the points nearest to
it, which resolves what the global model smooths over. Once the best point's basin promises no
more, an escape improves on the best point that a ridge separates from it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.improvement import LogExpectedImprovement
from torchdase.acquisition.pool import Moments
from torchdase.acquisition.search import Searcher
from torchdase.methods.ego import botorch_adapters
from torchdase.methods.ego.batches import Batch, General
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import Data, nondominated, succeeded
from torchdase.methods.surrogate.failures import Success
from torchdase.methods.surrogate.fitting import (
    MAX_MODELLED,
    Surrogate,
    fit_surrogate,
    standard_limits,
)
from torchdase.region import Box
from torchdase.tables.arrays import distinct_rows

if TYPE_CHECKING:
    from torchdase.methods.ego.method import EGO

# From this many inputs on, a global model knows too little for most runs to be global.
_MANY_INPUTS = 10
_FIRST_RADIUS, _LEAST_RADIUS, _GREATEST_RADIUS = 0.2, 1e-4, 0.4
_GROW, _SHRINK = 1.5, 0.75
# A basin is spent when it promises less than this share of the way from a typical run to the best.
_SPENT = 1e-3
_CYCLE = "gl"
_SPENT_CYCLE = "eeleeg"
_ESCAPE_RADIUS = 0.2
_LOCAL_POINTS = 8


class Step:
    def __init__(self, method: EGO, context: Context, data: Data) -> None:
        self.method, self.context, self.data = method, context, data
        self.state: dict[str, Any] = dict(context.state)
        self.rng, region, history = context.rng(), context.region, context.history
        self.searcher = Searcher(region, self.rng, context.device)
        self.ranking = data.ranking()
        failed = region.encode(history.X[~history.pending & ~succeeded(context)])
        failed, success = failed[distinct_rows(failed)[0]][-MAX_MODELLED:], None
        if len(failed):
            success = Success(self._modelled, failed, region, context.device, self.rng)
        pending = region.encode(history.X[history.pending])
        replications = method.replications if context.random else 0
        pending = pending[:: max(1, replications)][-MAX_MODELLED:]
        self.batch = Batch(data.z, failed, pending, replications, method.strategy, success, None)
        self.promise: float | None = None  # the global expected improvement, in gains

    def _best(self, count: int) -> Data:
        return self.data.take(np.sort(self.ranking[:count]))

    def _fit(self, name: str, data: Data) -> Surrogate:
        context = self.context
        surrogate = fit_surrogate(
            data,
            context.region,
            context.device,
            self.state.get(name),
            objectives=len(context.goal.objectives),
            random=context.random,
            warp=self.method.transform and not context.random and len(context.goal.objectives) == 1,
            rng=self.rng,
            local=name == "local",
        )
        self.state[name] = surrogate.memory
        return surrogate

    @cached_property
    def _modelled(self) -> Data:
        return self._best(MAX_MODELLED)

    @cached_property
    def _surrogate(self) -> Surrogate:
        return self._fit("global", self._modelled)

    def choose(self, count: int) -> np.ndarray:
        moves = self._moves(count)
        for kind, move in [("g", self._global), ("l", self._local), ("e", self._escape)]:
            if kind in moves:
                move(moves.count(kind))
        if len(self.batch.picks) < count and "e" in moves and self.state["turn"] % 3:
            self._local(count - len(self.batch.picks))
        if len(self.batch.picks) < count:
            self._global(count - len(self.batch.picks))
        return np.array(self.batch.picks).reshape(-1, self.data.z.shape[1])

    def _moves(self, count: int) -> str:
        context, method, k = self.context, self.method, self.data.z.shape[1]
        plain = context.random or len(context.goal.objectives) > 1 or method.strategy == "joint"
        if plain or method.trust_region is False or context.space._size < 1e4:
            return "g" * count
        self._adapt_radius()
        turn = self.state.get("turn", 0)
        self.state["turn"] = turn + count
        cycle = _CYCLE
        if method.trust_region or k >= _MANY_INPUTS:
            cycle = "lllg"
        elif self.state.get("promised", 1.0) < _SPENT:
            cycle = _SPENT_CYCLE
        elif len(self.data) < 4 * k:
            cycle = "g"
        return "".join(cycle[(turn + i) % len(cycle)] for i in range(count))

    def _adapt_radius(self) -> None:
        """Widen the trust region after an improvement, and narrow it after runs without one."""
        data, state, best = self.data, self.state, self.ranking[0]
        radius = state.get("radius", _FIRST_RADIUS)
        fresh = len(data) - state.get("points", len(data))
        if "centre" in state and fresh and state["centre"] != data.z[best].tolist():
            moved = np.abs(data.z[best] - state["centre"])[self.context.region.levels == 0].max(
                initial=0
            )
            radius = max(radius, _GROW * moved)
        elif fresh:
            radius *= _SHRINK ** min(2.0, 2 * fresh / data.z.shape[1])
        radius = _FIRST_RADIUS if radius < _LEAST_RADIUS else min(radius, _GREATEST_RADIUS)
        state.update(radius=float(radius), centre=data.z[best].tolist(), points=len(data))

    def _criterion(
        self, surrogate: Surrogate, data: Data
    ) -> tuple[LogExpectedImprovement, np.ndarray]:
        """The criterion on a model of `data`, and those points from best to worst."""
        limits, random = standard_limits(surrogate.warps, self.context.goal), self.context.random
        criterion = LogExpectedImprovement(surrogate.model, None, constraints=limits, noisy=random)
        mean, variance = Moments(surrogate.model)(self.searcher.tensor(data.z))
        gains, feasible, order = to_numpy(mean[:, 0]), data.violation == 0, data.ranking()
        if random:
            # The predicted means, not the luckiest draws.
            doubt = -to_numpy(criterion._log_feasibility(mean, criterion._std(variance)))
            feasible = doubt < math.log(2)
            order = np.lexsort((-gains, doubt * ~feasible, ~data.allowed))
        if (feasible & data.allowed).any():
            criterion.best_f = float(gains[feasible & data.allowed].max())
        self.batch.general = self._general(limits, data)
        return criterion, order

    def _general(self, limits: botorch_adapters.IndexedLimits, data: Data) -> General | None:
        acquisition, objectives = self.method.acquisition, len(self.context.goal.objectives)
        if objectives > 1:
            return botorch_adapters.hypervolume(objectives, limits, data.allowed)
        if acquisition == "ei":
            return None
        seed = int(self.rng.integers(2**31))
        if isinstance(acquisition, str):
            return botorch_adapters.bootstrapped(limits, self.context.random, seed)
        return botorch_adapters.from_factory(acquisition, limits, seed)

    def _global(self, count: int) -> None:
        data, batch = self._modelled, self.batch
        criterion, order = self._criterion(self._surrogate, data)
        best, objectives = criterion.best_f, len(self.context.goal.objectives)
        order = (
            nondominated(data.means[:, :objectives])
            if objectives > 1
            else order[[0, 0, 0, 1, -1 + min(3, len(order))]]
        )
        batch.extend(criterion, self.searcher, data.z[order], count)
        if best is None or not batch.picks:
            return
        if self.method.strategy == "joint" and len(batch.picks) > 1:
            arguments = (criterion.constraints, self.searcher, np.array(batch.picks), batch.pending)
            batch.picks = list(
                botorch_adapters.improve_jointly(criterion.model, float(best), *arguments)
            )
        if batch.general is None or self.method.acquisition == "bootstrap_ei":
            self.promise = math.exp(batch.promise)
            self.state["promised"] = self._promised_share(self._surrogate, best)

    def _promised_share(self, surrogate: Surrogate, gain: Any) -> float:
        """The last move's expected improvement, over the way from a typical run to the best."""
        warp, costs = surrogate.warps[0], self.data.means[:, 0]
        # The first runs fill the space, so their median is that of a typical place.
        typical = np.median(costs[: 2 * self.data.z.shape[1] + 2]) - costs[self.ranking[0]]
        promised = warp.inverse(gain) - warp.inverse(gain + math.exp(self.batch.promise))
        return float(promised / typical) if typical > 0 else 1.0

    def _box(self, centre: np.ndarray, radius: np.ndarray | float) -> Box:
        region = self.context.region
        # An integer must be able to move by one, and a level to any other.
        radius = np.maximum(radius, 1.5 * region.notch + region.levels)
        return Box(*(np.clip(centre + side * radius, *region.box) for side in (-1, 1)))

    def _local(self, count: int) -> None:
        data, k = self.data, self.data.z.shape[1]
        centre = data.z[self.ranking[0]]
        gaps = np.where(self.context.region.levels, data.z != centre, np.abs(data.z - centre))
        distances = np.linalg.norm(gaps, axis=1)
        size = max(_LOCAL_POINTS * k, int((gaps.max(1) <= self.state["radius"]).sum()))
        near = data.take(np.sort(distances.argsort(stable=True)[: min(size, MAX_MODELLED)]))
        surrogate = self._fit("local", near)
        criterion, _ = self._criterion(surrogate, near)
        # The box is longer in the inputs that matter less.
        logs = np.array(surrogate.memory["x"][0][:-2])
        sources = surrogate.model._rows.inputs.feature_sources
        logs = np.bincount(sources, logs) / np.bincount(sources)
        box = self._box(centre, self.state["radius"] * np.exp((logs - logs.mean()).clip(-1.5, 1.5)))
        if criterion.best_f is None:
            self._relax(
                criterion, np.vstack([centre, self.context.region.sample(200, self.rng, box)])
            )
        self.batch.extend(criterion, replace(self.searcher, box=box), centre[None], count)

    def _relax(self, criterion: LogExpectedImprovement, z: np.ndarray) -> None:
        """Limits far out of reach reward only ignorance, so aim at the best that z promises."""
        gains = to_numpy(Moments(criterion.model)(self.searcher.tensor(z))[0])
        for j, (low, high) in criterion.constraints.items():
            criterion.constraints[j] = (min(low, gains[:, j].max()), max(high, gains[:, j].min()))

    def _escape(self, count: int) -> None:
        data, batch = self._modelled, self.batch
        order, moments = data.ranking(), Moments(self._surrogate.model)

        def gains_at(z: np.ndarray) -> np.ndarray:
            return self.searcher.values(lambda points: moments(points)[0][:, 0], z)

        order = order[(data.allowed & (data.violation == 0))[order]][:200]
        z, gains, costs = data.z[order], gains_at(data.z[order]), data.means[order, 0]
        for _ in range(3):
            if len(z) < 2:
                return
            shares = np.array([0.15, 0.3, 0.5, 0.75])[:, None, None]
            between = gains_at((z + shares * (z[0] - z)).reshape(-1, z.shape[1])).reshape(4, -1)
            apart = (between.min(0) < gains - 0.02) & (np.abs(z - z[0]).max(1) > 0.1)
            z, gains, costs = z[apart], gains[apart], costs[apart]
            if len(z) == 0:
                return
            # The better runs lie in other basins, whose shape would mislead the model here.
            rest = data.take(np.flatnonzero((data.means[:, 0] >= costs[0]) | (data.violation > 0)))
            if len(rest) <= z.shape[1]:
                return
            surrogate, before = self._fit("escape", rest), len(batch.picks)
            criterion, _ = self._criterion(surrogate, rest)
            best, box = criterion.best_f, self._box(z[0], _ESCAPE_RADIUS)
            batch.extend(criterion, replace(self.searcher, box=box), z[:1], count)
            # A basin that cannot catch up with the best is not worth refining.
            if batch.general or self._promised_share(surrogate, best) > 2 * _SPENT:
                return
            del batch.picks[before:]
