"""Climbing a criterion by its gradient, from many starts at once."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdase._native import calls
from torchdase._numerics.devices import as_float64, grad_mode
from torchdase._numerics.optimize import Evaluation, minimize_batch
from torchdase.acquisition.improvement import LEAST_STD, Improvement, IndexedLimits, log_improvement
from torchdase.kriging.compiled import CompiledKriging
from torchdase.kriging.state import KrigingState

# From points (..., k) in the region's coordinates to values (...).
Score = Callable[[Tensor], Tensor]

# Of a criterion in logs: a gain of a thousandth is not worth another round.
_TOLERANCE = 1e-3
# A step is at most this share of the box's longest side.
_REACH = 0.1


def ascend(score: Score, starts: Tensor, low: Tensor, high: Tensor, rounds: int) -> Tensor:
    """Local maxima of the score, each start within its own row of the bounds."""
    return _by_autograd(lambda points, _: score(points), starts, low, high, rounds)


def _by_autograd(
    score: Callable[[Tensor, Tensor], Tensor],
    starts: Tensor,
    low: Tensor,
    high: Tensor,
    rounds: int,
) -> Tensor:
    """The score also learns which starts its points belong to."""

    def objective(points: Tensor, member: Tensor) -> Evaluation:
        with grad_mode(True):
            points = points.clone().requires_grad_()
            value = -score(points, member)
            gradient = torch.autograd.grad(value.sum(), points)[0]
        return Evaluation(value.detach(), gradient, torch.zeros_like(value))

    step = _REACH * float((high - low).max())
    return minimize_batch(
        objective, starts, low, high, tolerance=_TOLERANCE, max_step=step, max_rounds=rounds
    ).x


def ascend_improvement(
    model: KrigingState | CompiledKriging,
    corners: Tensor | np.ndarray,
    limits: IndexedLimits,
    starts: Tensor,
    low: Tensor,
    high: Tensor,
    rounds: int,
) -> Tensor:
    """As `ascend`, for Σ log EI of the first outputs on `corners`, plus the log feasibility.

    `corners` is (starts, objectives), or has one row for all. For one objective this is EGO's
    criterion; for several, the expected volume that a point dominates above the corner.
    """
    floors = as_float64(corners, starts.device).expand(len(starts), -1)
    if isinstance(model, CompiledKriging):
        return _compiled(model, floors, limits, starts, low, high, rounds)
    criterion, count = Improvement(None, limits), floors.shape[-1]

    def score(points: Tensor, member: Tensor) -> Tensor:
        mean, variance = model.moments(points)
        std = criterion.std(variance)
        own = std[:, :count]
        gains = log_improvement((mean[:, :count] - floors[member]) / own) + own.log()
        return gains.sum(-1) + criterion.log_feasibility(mean, std)

    return _by_autograd(score, starts, low, high, rounds)


def _compiled(
    model: CompiledKriging,
    corners: Tensor,
    limits: IndexedLimits,
    starts: Tensor,
    low: Tensor,
    high: Tensor,
    rounds: int,
) -> Tensor:
    """The kernel moves among the features, of which the bounds pin the levels' indicators."""
    data, unlimited = model.state.data, (-math.inf, math.inf)
    inputs = data.rows.inputs
    x, lower, upper = map(inputs.features, (starts, low, high))
    arguments = {
        "x": x,
        "lower": lower,
        "upper": upper,
        "best": corners,
        "limits": np.array([limits.get(j, unlimited) for j in range(data.num_outputs)], float),
        "least_std": LEAST_STD,
        "tolerance": _TOLERANCE,
        "max_step": _REACH * float((high - low).max()),
        "max_rounds": rounds,
    }
    [found] = calls.run("climb", model.arguments | arguments, maximum=x.shape)
    first_features = np.unique(inputs.feature_sources, return_index=True)[1]
    return found[:, first_features].where(low < high, starts)
