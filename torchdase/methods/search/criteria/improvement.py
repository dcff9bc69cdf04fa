"""Picking points by an acquisition function: expected improvement, of the objective or of a front's
hypervolume, or the user's own criterion, on Kriging or on the user's own model.

This picks all the runs of a deterministic simulator. Under noise it serves where the user's options
ask for it, and the streams are then chosen around it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.improvement import Improvement, IndexedLimits
from torchdase.acquisition.search import Searcher
from torchdase.methods.method import Proposal
from torchdase.methods.search.criteria import botorch_adapters, front
from torchdase.methods.search.criteria.batches import Batch
from torchdase.methods.search.criteria.protocol import Chooser
from torchdase.methods.search.models.exact import ExactModel
from torchdase.methods.search.models.means import MeansModel
from torchdase.methods.search.models.users import SearchModel, UsersModel
from torchdase.methods.search.regions.basins import Basin, Basins
from torchdase.methods.search.schedule import Move
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import failed_points
from torchdase.methods.surrogate.fitting import MAX_MODELLED

# A front's batch is split into at most so many moves, each of which fits a local model.
_MOVES_ON_A_FRONT = 16
# Limits are relaxed by the predictions at so many points.
_PROBES = 200


def acquire(
    batch: Batch, basins: Basins, basin: Basin, centres: np.ndarray, count: int, is_feasible: bool
) -> float | None:
    """Add up to `count` points, which improve on the basin's centre if anything `is_feasible`.

    They are sought closely near the `centres`. Returns the first one's expected improvement.
    """
    options, model, context = basins.options, basin.model, basins.context
    assert isinstance(model, ExactModel | MeansModel)
    is_whole = basin.move == Move.GLOBAL and not context.random
    searcher = Searcher(basins.region, basins.rng, context.device, None if is_whole else basin.box)
    limits, is_noisy, before = model.output_limits, batch.replications > 0, len(batch.picks)
    steering: SearchModel = model.as_kriging()
    if options.model is not None:
        X, Y, variances = model.independent_runs()
        steering = UsersModel.fit(options.model, X, Y, variances if is_noisy else None)
    if model.objectives > 1:
        volume, on_front = front.criterion_and_centres(
            steering, model.cells, model.objectives, limits, searcher
        )
        batch.extend(steering, volume, None, searcher, on_front if is_whole else centres, count)
        return None
    best = float(steering.moments(searcher.tensor(basin.centre[None]))[0][0, 0])
    improvement = Improvement(best if is_feasible else None, limits, noisy=is_noisy)
    if not is_feasible and basin.move != Move.GLOBAL:
        z = np.vstack([basin.centre, basins.region.sample(_PROBES, basins.rng, basin.box)])
        gains = to_numpy(steering.moments(searcher.tensor(z))[0])
        improvement = replace(improvement, constraints=_relaxed(limits, gains))
    factory = botorch_adapters.factory_for(options, limits, is_noisy, basins.rng)
    log_value = batch.extend(steering, improvement, factory, searcher, centres, count)
    if not is_feasible or len(batch.picks) == before:
        return None
    if options.strategy == "joint" and len(batch.picks) > before + 1:
        waiting = np.vstack([batch.pending, *batch.picks[:before]])
        batch.picks[before:] = botorch_adapters.improve_jointly(
            steering, improvement, searcher, np.array(batch.picks[before:]), waiting
        )
    return None if callable(options.acquisition) else math.exp(log_value)


def _relaxed(limits: IndexedLimits, predicted: np.ndarray) -> IndexedLimits:
    """Widen each limit until some row of `predicted` (candidates, outputs) meets it.

    Otherwise the probability of feasibility peaks where the variance is largest.
    """
    return {
        j: (min(low, predicted[:, j].max()), max(high, predicted[:, j].min()))
        for j, (low, high) in limits.items()
    }


class ByImprovement(Chooser):
    """For exact runs: each pick is one run at a new point."""

    def __init__(self, basins: Basins) -> None:
        super().__init__(basins)
        history = self.context.history
        pending = self.region.encode(history.X[history.pending])[-MAX_MODELLED:]
        failed, strategy = failed_points(self.context), self.options.strategy
        self._batch = Batch(basins.cells.z, failed, pending, 0, strategy, self.success)

    def __len__(self) -> int:
        return len(self._batch.picks)

    def plan(self, count: int, room: float) -> tuple[int, int]:
        points = math.ceil(count / self.options.replications)
        has_front = len(self.context.goal.objectives) > 1
        return points, min(points, _MOVES_ON_A_FRONT) if has_front else points

    def spend(self, basin: Basin, count: int) -> float | None:
        model, centres = basin.model, basin.centre[None]
        assert isinstance(model, ExactModel)
        if basin.move == Move.GLOBAL:
            # The next best runs get two fifths of the close looks.
            order = model.cells.as_data(model.goal).ranking()
            centres = model.cells.z[order[np.minimum([0, 0, 0, 1, 2], len(order) - 1)]]
        return acquire(self._batch, self.basins, basin, centres, count, model.has_feasible_run)

    def proposal(self) -> Proposal:
        z = np.array(self._batch.picks).reshape(-1, len(self.region.space))
        return Proposal(exact_points(self.context, z), "search")
