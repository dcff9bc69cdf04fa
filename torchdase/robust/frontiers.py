"""The frontier of mean against standard deviation: all limits and resamples as one batch."""

from __future__ import annotations

import numpy as np
import torch

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.robust.responses import Response
from torchdase.robust.results import Frontier
from torchdase.robust.solver import FEASIBLE, Solver
from torchdase.space.space import coding


def solve(
    solver: Solver, response: Response, sign: int, limits: np.ndarray, count: int
) -> Frontier:
    """The solver's first limit is on the deviation, and `count` is the number of resamples."""
    bounds = solver.bounds.repeat(len(limits), 1)
    bounds[:, 0] = as_float64(limits, response.device)
    found = solver.solve(bounds)
    versions = torch.arange(count + 1, device=response.device).repeat_interleave(len(limits))
    raw = solver._raw(found.z.repeat(count + 1, 1), versions)
    at_x = to_numpy(raw[:, :2]).reshape(count + 1, -1, 2) * [sign, 1]
    solved = np.empty((0, len(limits)))
    if count:
        again = solver.resolve(found, bounds, count)
        costs = (again.cost * solver._scale[0]).where(again.violation <= 100 * FEASIBLE, torch.inf)
        solved = sign * to_numpy(costs).reshape(count, -1)
    x = coding(solver.region.space).frame(solver.region.decode(to_numpy(found.z)))
    feasible = to_numpy(found.violation <= FEASIBLE)
    resampled = response.environment.corrected(at_x[1:], at_x[0])
    return Frontier(limits, x, at_x[0, :, 0], at_x[0, :, 1], feasible, resampled, solved)
