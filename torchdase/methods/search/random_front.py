"""The Pareto front of a random simulator, as its model predicts it."""

from __future__ import annotations

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import to_numpy
from torchdase.methods.answers.estimates import Estimates, likely_feasible
from torchdase.methods.search.models.cell_model import CellModel
from torchdase.methods.search.regions.basins import Basins, allowed_points
from torchdase.methods.search.regions.candidates import Candidates, leader
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.targets.aims import Aim, aims_along, best_spread
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import success_of_level

# The last model has at most so many cells, and its front is sought with so many aims a setting.
_MOST_CELLS, _AIMS_A_SETTING = 400, 2
# Without a confirmation, the front has at most so many settings.
_MOST_SETTINGS = 30


def _feasible_costs(model: CellModel, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which points are likely to meet the limits, their objectives, and all points' log chances."""
    log_feasibility = to_numpy(model.log_feasibility(z))
    likely = likely_feasible(log_feasibility, model.assurance)
    return likely, model.outputs(z[likely])[0][:, : model.objectives], log_feasibility


def next_aims(basins: Basins, count: int) -> list[Aim]:
    """The aims of a step's moves, which go on from those of the last step."""
    model = basins.global_model
    costs = _feasible_costs(model, allowed_points(model.cells))[1]
    return aims_along(costs, basins.state.turn - count, count)


def estimate(basins: Basins, settings: int) -> Estimates:
    """The outputs at the points that were run, with a well spread front chosen among them.

    If so many `settings` are about to be confirmed, the model's own optima may be chosen too.
    """
    # The first cells fill the space, and the latest lie along the front.
    places = np.arange(len(basins.cells))
    is_kept = (places < _MOST_CELLS // 8) | (places >= len(places) - 7 * _MOST_CELLS // 8)
    model = basins.fit(Move.GLOBAL, is_kept)
    z = allowed_points(model.cells)
    optima, success = [], success_of_level(basins.context, 0.0, basins.rng)
    for aim in aims_along(_feasible_costs(model, z)[1], 0, _AIMS_A_SETTING * settings):
        aimed = model.aiming_at(aim)
        centre = z[leader(aimed, z, z[0])]
        box = basins.box_around(centre)
        optima.append(Candidates(aimed, box, success, basins.rng).challenger(centre))
    z = np.vstack([z, *optima])
    z = z[distinct_rows(z)[0]]
    likely, costs, log_feasibility = _feasible_costs(model, z)
    chosen = likely[best_spread(costs, settings or _MOST_SETTINGS)]
    X, allowed = exact_points(basins.context, z), np.ones(len(z), bool)
    return Estimates(X, *model.outputs(z), log_feasibility, allowed, model.assurance, chosen)
