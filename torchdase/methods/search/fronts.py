"""The Pareto front of a target that is not known exactly, as its model predicts it."""

from __future__ import annotations

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import to_numpy
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.search import tuning
from torchdase.methods.search.models.protocol import UncertainModel
from torchdase.methods.search.regions.basins import Basins
from torchdase.methods.search.regions.candidates import Candidates
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.selection import uncertain
from torchdase.methods.search.targets.aims import aims_along, best_spread
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import success_of_level


def estimate(basins: Basins, settings: int) -> tuple[Estimates, list[UncertainModel]]:
    """The outputs at the points that were run, with a well spread front chosen; and their model.

    If so many `settings` are wanted, the model's own optima may be chosen too.
    """
    context, places = basins.context, np.arange(len(basins.cells))
    # The first cells fill the space, and the latest lie along the front.
    first = tuning.FRONT_CELLS // 8
    is_kept = (places < first) | (places >= len(places) - (tuning.FRONT_CELLS - first))
    model = uncertain(basins.fit(Move.GLOBAL, is_kept))
    z = model.cells.allowed_points()
    optima, success = [], success_of_level(context, 0.0, basins.rng)
    for aim in aims_along(model.feasible_costs(z)[1], 0, tuning.AIMS_A_SETTING * settings):
        aimed = model.aiming_at(aim)
        centre = z[aimed.leader(z, z[0])]
        box = basins.box_around(centre)
        candidates = Candidates(aimed, box, success, basins.rng, context.device)
        optima.append(candidates.challenger(centre, tuning.FINAL_CAUTION, tuning.CHALLENGER_ROUNDS))
    z = np.vstack([z, *optima])
    z = z[distinct_rows(z)[0]]
    likely, costs = model.feasible_costs(z)
    chosen = likely[best_spread(costs, settings or tuning.FRONT_SETTINGS)]
    X, allowed = exact_points(context, z), np.ones(len(z), bool)
    log_feasibility = to_numpy(model.log_feasibility(z))
    estimates = Estimates(X, *model.outputs(z), log_feasibility, allowed, model.assurance, chosen)
    return estimates, [model]
