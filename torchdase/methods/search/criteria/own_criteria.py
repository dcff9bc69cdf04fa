"""Picking a noisy search's points by the user's model, criterion or strategy."""

from __future__ import annotations

import numpy as np

from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.improvement import Improvement
from torchdase.acquisition.search import Searcher
from torchdase.methods.search.criteria import botorch_adapters, front
from torchdase.methods.search.criteria.batches import Batch
from torchdase.methods.search.models.cell_model import CellModel
from torchdase.methods.search.models.users_model import SearchModel, UsersModel
from torchdase.methods.search.options import Options


def extend(
    batch: Batch,
    options: Options,
    model: CellModel,
    searcher: Searcher,
    centre: np.ndarray,
    count: int,
    is_feasible: bool,
) -> None:
    """Add up to `count` points, which improve on the centre if anything `is_feasible`."""
    limits, is_noisy = model.output_limits, batch.replications > 0
    steering: SearchModel = model.as_kriging()
    if options.model is not None:
        X, Y, variances = model.independent_runs()
        steering = UsersModel.fit(options.model, X, Y, variances if is_noisy else None)
    if model.objectives > 1:
        volume, _ = front.criterion_and_centres(
            steering, model.cells, model.objectives, limits, searcher
        )
        batch.extend(steering, volume, None, searcher, centre[None], count)
        return
    best = float(to_numpy(steering.moments(searcher.tensor(centre[None]))[0])[0, 0])
    improvement = Improvement(best if is_feasible else None, limits, noisy=is_noisy)
    factory = botorch_adapters.factory_for(options, limits, is_noisy, searcher.rng)
    batch.extend(steering, improvement, factory, searcher, centre[None], count)
    if options.strategy == "joint" and is_feasible and len(batch.picks) > 1:
        batch.picks[:] = botorch_adapters.improve_jointly(
            steering, improvement, searcher, np.array(batch.picks), batch.pending
        )
