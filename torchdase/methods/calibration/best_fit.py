"""The parameters at which the emulator fits best, by Levenberg and Marquardt's method."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.methods.calibration.posterior import Posterior
from torchdase.methods.search import tuning

# Each round tries all these dampings at once, as shares of the greatest curvature.
_DAMPINGS = 10.0 ** np.arange(-9, 1.5, 1)
_MOST_ROUNDS = 20
# A gain in χ² that is not worth another round.
_TOLERANCE = 0.005


def cost(posterior: Posterior, u: Tensor) -> Tensor:
    """(points,): the predicted χ² but for a constant, less twice the log prior.

    A share of what the emulator's error would add to χ² counts too. That keeps the optimum where
    the emulator can be trusted, as a trust region would.
    """
    residuals, variances = posterior.residuals(u[None])
    squares = residuals.square() + tuning.FIT_CAUTION * variances
    return (squares.sum(-1).mean(0) - 2 * posterior.log_prior(u)).nan_to_num(torch.inf, torch.inf)


def descend(posterior: Posterior, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The local optimum from each of the allowed starts (count, k), and its cost.

    Stepped inputs first move as real ones. They are then rounded, and the others follow.
    """
    parameters = posterior.parameters
    is_real = ~parameters.is_stepped
    points = _descend(posterior, starts, is_real)
    if (~is_real & ~parameters.is_category).any():
        rounded = parameters.snapped(_descend(posterior, starts, ~parameters.is_category))
        points = torch.cat([points, _descend(posterior, rounded, is_real)])
    costs = cost(posterior, points).view(-1, len(starts))
    best = costs.argmin(0)
    return points.view(-1, *starts.shape).take_along_dim(best[None, :, None], 0)[0], costs.amin(0)


def _descend(posterior: Posterior, u: Tensor, is_free: np.ndarray) -> Tensor:
    parameters, device = posterior.parameters, u.device
    dampings, free = as_float64(_DAMPINGS, device), as_float64(is_free, device)
    of_prior = as_float64(parameters.has_prior / parameters.prior_spreads**2, device).diag()
    costs = cost(posterior, u)
    for _ in range(_MOST_ROUNDS * is_free.any()):
        gradient, of_slopes = posterior.linearized(u)
        # An input stays on its bound while the gradient presses it outwards.
        moving = free * ~(((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0)))
        hessian = (of_slopes + of_prior) * moving[:, None] * moving[..., None]
        curvatures, axes = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0))
        damped = curvatures[:, None].abs() + dampings[:, None] * curvatures[:, None, -1:] + 1e-12
        along = ((gradient * moving)[:, None] @ axes) / damped
        trials = (u[:, None] - along @ axes.mT * moving[:, None]).nan_to_num(0.5).clamp(0, 1)
        trials, is_allowed = _within_constraints(posterior, trials.flatten(0, 1), is_free)
        trial_costs = cost(posterior, trials).where(is_allowed, torch.inf).view(len(u), -1)
        least, best = trial_costs.min(1)
        chosen = trials.view(len(u), len(dampings), -1).take_along_dim(best[:, None, None], 1)[:, 0]
        gain = (costs - least).nan_to_num(0).max()
        u, costs = chosen.where((least < costs)[:, None], u), costs.minimum(least)
        if gain < _TOLERANCE:
            break
    return u


def _within_constraints(
    posterior: Posterior, u: Tensor, is_free: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The points moved onto the linear constraints that they break, and which are then allowed."""
    parameters = posterior.parameters
    if not (region := parameters.region).constrained:
        return u, torch.ones_like(u[:, 0], dtype=torch.bool)
    X = region.project(parameters.decode(to_numpy(u)), is_free & region.real)
    moved = np.where(region.real, parameters.encode(X), to_numpy(u))
    is_allowed = torch.as_tensor(parameters.allows(moved), device=u.device)
    return as_float64(moved, u.device), is_allowed
