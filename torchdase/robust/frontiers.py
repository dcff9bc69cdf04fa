"""The frontier of mean against standard deviation: all limits and resamples as one batch."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.robust.goals import Goal, MinVariance
from torchdase.robust.results import Frontier
from torchdase.robust.solver import FEASIBLE
from torchdase.space.space import coding

if TYPE_CHECKING:
    from torchdase.robust.dual import Constraints, DualResponse


def even_limits(dual: DualResponse, free: Goal, n: int, constraints: Constraints) -> np.ndarray:
    """From the least deviation that can be had to that of the best mean."""
    response = dual._estimate

    def deviation(goal: Goal) -> float:
        decision = dual._best(goal, response, response, constraints)[1]
        return float(response(decision)[str(free.output)].std)

    least, most = deviation(MinVariance(output=free.output, chances=free.chances)), deviation(free)
    # The very least deviation is met at one point only, which leaves a solver no room.
    return np.linspace(least + 1e-4 * (most - least), most, n)


def solve(
    dual: DualResponse, free: Goal, limits: np.ndarray, constraints: Constraints, count: int
) -> Frontier:
    """`free` is the goal without its limit, and `count` the number of resamples."""
    response = dual._under(None, count)[0]
    solver = dual._solver(replace(free, max_std=1.0), response, response, constraints)  # type: ignore[call-arg]
    bounds = solver.bounds.repeat(len(limits), 1)
    bounds[:, 0] = as_float64(limits, response.device)
    found = solver.solve(bounds)
    versions = torch.arange(count + 1, device=response.device).repeat_interleave(len(limits))
    raw = solver._raw(found.z.repeat(count + 1, 1), versions)
    at_x = to_numpy(raw[:, :2]).reshape(count + 1, -1, 2) * [free._sign, 1]
    solved = np.empty((0, len(limits)))
    if count:
        again = solver.resolve(found, bounds, count)
        costs = (again.cost * solver._scale[0]).where(again.violation <= 100 * FEASIBLE, torch.inf)
        solved = free._sign * to_numpy(costs).reshape(count, -1)
    x = coding(dual._space).of_decisions.frame(solver.region.decode(to_numpy(found.z)))
    feasible = to_numpy(found.violation <= FEASIBLE)
    resampled = dual._environment.corrected(at_x[1:], at_x[0])
    return Frontier(limits, x, at_x[0, :, 0], at_x[0, :, 1], feasible, resampled, solved)
