"""How far a sample covariance of an emulator's errors can be trusted for a new run.

A few runs show only a few shapes of error. Their sample covariance Σ̂ says that no other shape
occurs, and a fit would rely on just those directions in which it happens to be small. So a new
run's error is taken to have the covariance

    v · (inflation · Σ̂ + floor · I)

The two numbers are those under which left-out runs are likeliest, each with a Σ̂ that was estimated
without it. The measurements' own errors are added to both sides, so that errors of the emulator
that are too small to matter have no say.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64

# At most so many runs are left out in turn.
_MOST_LEFT_OUT = 24
# The values that are tried. A floor is a share of the trace of Σ̂.
_INFLATIONS, _FLOORS = 2 ** np.arange(0, 6.5, 0.5), 10 ** np.arange(-10, 0.1, 0.5)


class ErrorShape(NamedTuple):
    inflation: Tensor
    floor: Tensor


def cross_validated_shape(
    precision: Tensor, weights: Tensor, relevance: Tensor, is_noise: bool
) -> ErrorShape:
    """From K⁻¹ (runs, runs), K⁻¹Y (runs, slots) in the measurements' errors, and the runs' weights.

    What a smooth curve has outside the span of the others lies in one direction. If it `is_noise`,
    it is spread over all that the slots have.
    """
    slots = weights.shape[1]
    if slots > len(weights):
        weights = torch.linalg.qr(weights.T, "r")[1].T
    is_relevant = relevance > 0
    precision, weights = precision[is_relevant][:, is_relevant], weights[is_relevant]
    count, diagonal = len(weights), precision.diagonal()
    places = np.linspace(0, count - 1, min(count, _MOST_LEFT_OUT)).round().astype(int)
    out = torch.as_tensor(places, device=weights.device)

    # Without run i, K⁻¹ and K⁻¹Y change by a rank-one term. Its own row becomes zero.
    shares = precision[out] / diagonal[out, None]
    others = weights - shares[..., None] * weights[out, None]
    diagonals = (diagonal - shares * precision[out]).maximum(1e-12 * diagonal)
    roots = others / (diagonals * (count - 1)).sqrt()[..., None]
    _, sizes, shapes = torch.linalg.svd(roots, full_matrices=False)
    errors, variances = weights[out] / diagonal[out, None], 1 / diagonal[out, None]
    along = (shapes @ errors[..., None])[..., 0].square()
    rest = (errors.square().sum(1) - along.sum(1)).clamp_min(0)
    rest_count = (slots if is_noise else weights.shape[1]) - sizes.shape[1]

    inflations = as_float64(_INFLATIONS, weights.device)[:, None, None, None]
    floors = as_float64(_FLOORS, weights.device)[:, None, None] * sizes.square().sum(1).mean()
    # A measurement's own variance is 1, and is added to both the squares and their expectations.
    # `rest` lies outside the others' shapes, in `rest_count` directions that only have the floor.
    of_shapes = 1 + variances * (inflations * sizes.square() + floors)
    of_rest = 1 + (variances * floors)[..., 0]
    costs = ((along + 1) / of_shapes + of_shapes.log()).sum(-1)
    costs = costs + (rest + rest_count) / of_rest + rest_count * of_rest.log()
    inflation, floor = divmod(int(costs.sum(-1).argmin()), len(_FLOORS))
    return ErrorShape(inflations.flatten()[inflation], floors.flatten()[floor])
