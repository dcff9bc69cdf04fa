"""The frontier of mean against standard deviation: all limits and resamples as one batch."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.robust.quadrature import Quadrature
from torchdase.robust.responses import Response
from torchdase.robust.results import Frontier
from torchdase.robust.selection import allowing_for_selection, selection_errors
from torchdase.robust.solver import FEASIBLE, Solver
from torchdase.space.space import coding


def solve(
    solver: Solver,
    response: Response,
    sign: int,
    limits: np.ndarray,
    count: int,
    quadrature: Quadrature,
    output: str,
    possible: tuple[float, float],
) -> Frontier:
    """The solver's first limit is on the deviation, and `count` is the number of resamples.

    The output lies in the `possible` range.
    """
    bounds = solver.bounds.repeat(len(limits), 1)
    bounds[:, 0] = as_float64(limits, response.device)
    found = solver.solve(bounds)
    versions = torch.arange(count + 1, device=response.device).repeat_interleave(len(limits))
    raw = solver._raw(found.z.repeat(count + 1, 1), versions)
    at_x = to_numpy(raw[:, :2]).reshape(count + 1, -1, 2) * [sign, 1]
    decisions = solver.region.decode(to_numpy(found.z))
    solved, resampled = (
        np.empty((0, len(limits))),
        response.environment.corrected(at_x[1:], at_x[0]),
    )
    if count:
        again = solver.resolve(found, bounds, count)
        costs = (again.cost * solver._scale[0]).where(again.violation <= 100 * FEASIBLE, torch.inf)
        solved = sign * to_numpy(costs).reshape(count, -1)

        def measure(d: Tensor, version: Tensor | None, source: Response = response) -> Tensor:
            outcomes = source(d, version)[output]
            return torch.stack([outcomes.mean, outcomes.std], -1)

        chosen = solver.decisions(found)
        errors = quadrature.errors(lambda other: to_numpy(measure(chosen, None, other)), count)
        rechosen = solver.decisions(again)
        by_selection = selection_errors(
            measure, rechosen, versions[len(limits) :], response.cost(False)
        )
        shifts = allowing_for_selection(
            resampled - at_x[0], by_selection.reshape(count, -1, 2), np.array([sign, 1])
        )
        resampled = at_x[0] + shifts + errors
        # A resample's best mean beats the estimate's by as much as that may beat the truth.
        shifts = solved - at_x[0, :, 0]
        optimism = np.where(np.isfinite(shifts), -shifts, 0)
        solved = at_x[0, :, 0] + allowing_for_selection(shifts, optimism, np.array(sign))
        solved = solved + errors[..., 0] - _slopes(limits, at_x[0]) * errors[..., 1]
        resampled = resampled.clip([possible[0], 0], [possible[1], np.inf])
        solved = np.where(np.isfinite(solved), solved.clip(*possible), solved)
    x = coding(solver.region.space).frame(decisions)
    feasible = to_numpy(found.violation <= FEASIBLE)
    mean, std = at_x[0].T
    return Frontier(limits, x, mean, std, feasible, resampled, solved, quadrature.route.check_band)


def _slopes(limits: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Of the best mean by the limit; zero where that does not bind, or is the only one."""
    if len(np.unique(limits)) < max(2, len(limits)):
        return np.zeros(len(limits))
    return np.gradient(moments[:, 0], limits) * (moments[:, 1] > limits * (1 - 1e-6))
