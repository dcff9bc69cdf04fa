"""Estimating what is unknown about the measurements' errors: the `x` of an `ErrorModel`.

The parameters have been fitted to the measurements, so the residuals are too small in the
directions in which those can move the values. The likelihood is therefore the restricted one: it
takes those directions as further noise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, chunks, grad_mode, to_numpy
from torchdase._numerics.optimize import Evaluation, minimize_batch
from torchdase.methods.calibration.errors import ErrorModel

# For each row of x, the mean and the standard deviation of a normal prior. The error's is nearly
# flat. The mode is sought within this distance of the means.
_PRIORS, _REACH = ((0.0, 5.0), (0.0, 1.5), (0.5, 1.5), (-1.2, 0.7)), 6.0
# Draws are resampled from so many proposals, whose tails have so many degrees of freedom.
_PROPOSALS, _PROPOSAL_FREEDOM = 256, 4
# The step of the difference quotients for the curvature, and the least curvature that is believed.
_STEP, _LEAST_CURVATURE = 0.05, 0.1


def estimate_errors(
    model: ErrorModel, fitted: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """(draws, 4, outputs): the posterior mode if `count` is 1, and otherwise so many draws.

    `fitted` (values, ·) are the directions in which the parameters, and the emulator's errors, can
    move the values. With nothing unknown there is a single draw.
    """
    shape, device = model.is_unknown.shape, fitted.device
    means, stds = as_float64(np.repeat(_PRIORS, shape[1], 0).T, device)
    if not model.is_unknown.any():
        return means.view(1, *shape)
    # From the unknown elements of x to all of them.
    axes = as_float64(np.eye(len(means))[model.is_unknown.ravel()], device)
    size = len(fitted) * (fitted.shape[1] + model.shared_columns(means.view(1, *shape)).shape[-1])

    def cost(shifts: Tensor) -> Tensor:
        """Minus the log posterior, for shifts (draws, unknowns) from the prior's means."""
        x = (means + shifts @ axes).view(-1, *shape)
        parts = (model.negative_log_likelihood(x[p], fitted) for p in chunks(len(x), size, device))
        return torch.cat([*parts]) + (shifts @ axes / stds).square().sum(-1) / 2

    @grad_mode(True)
    def evaluate(shifts: Tensor, members: Tensor | None = None) -> Evaluation:
        shifts = shifts.detach().requires_grad_()
        costs = cost(shifts)
        (gradient,) = torch.autograd.grad(costs.sum(), shifts)
        return Evaluation(costs.detach(), gradient, torch.zeros_like(costs.detach()))

    start = means.new_zeros(1, len(axes))
    mode = minimize_batch(
        evaluate, start, start - _REACH, start + _REACH, tolerance=0.01, max_rounds=30
    ).x
    if count > 1:
        steps = _STEP * linalg.identity(start)
        slopes = evaluate(mode + steps).gradient - evaluate(mode - steps).gradient
        mode = _importance_draws(cost, mode, (slopes + slopes.T) / (4 * _STEP), count, rng)
    return (means + mode @ axes).view(-1, *shape)


def _importance_draws(
    cost: Callable[[Tensor], Tensor],
    mode: Tensor,
    hessian: Tensor,
    count: int,
    rng: np.random.Generator,
) -> Tensor:
    """From the density exp(−cost), by resampling Student's t around its mode (1, unknowns)."""
    curvatures, vectors = torch.linalg.eigh(hessian)
    root = vectors / curvatures.clamp_min(_LEAST_CURVATURE).sqrt()
    scores = rng.normal(size=(_PROPOSALS, len(root)))
    scores /= np.sqrt(rng.chisquare(_PROPOSAL_FREEDOM, (_PROPOSALS, 1)) / _PROPOSAL_FREEDOM)
    proposals = mode + as_float64(scores, mode.device) @ root.T
    tails = np.log1p(np.square(scores).sum(1) / _PROPOSAL_FREEDOM)
    log_proposals = -(_PROPOSAL_FREEDOM + len(root)) / 2 * tails
    log_weights = -np.nan_to_num(to_numpy(cost(proposals)), nan=np.inf) - log_proposals
    # In order of the first unknown, a few evenly spaced draws span its distribution.
    order = to_numpy(proposals[:, 0]).argsort()
    totals = np.exp(log_weights - log_weights.max())[order].cumsum()
    chosen = order[np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])]
    return proposals[torch.as_tensor(chosen, device=mode.device)]
