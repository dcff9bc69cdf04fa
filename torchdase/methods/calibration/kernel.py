"""The correlation that all of an emulator's outputs share, and its estimation.

Between two runs with the features a and b, the covariance over the process variance is

    1 + ρ(parameters of a, of b) · ρ(conditions of a, of b) + [same run] · (nugget + far · d)

The 1 lets the level be unknown. A feature u enters ρ as log(1 + c·u) / log(1 + c), where the
warp c is estimated, since rates and amounts often act by their ratios. d is the run's *misfit*:
its mean squared residual, over the average of those. That term lets the model pass beside the runs
that are far from the measurements, so that their steep changes do not roughen it near the others.

The outputs are in units of their errors and have one process variance σ². With K that covariance
and G = YY′ for the outputs Y (runs, slots), minus the profile log likelihood is

    n/2 · log tr(K⁻¹G) + ½ log |K|

in which each output counts by what it adds to the error of χ². The estimate is the mode of that,
weighted by `tuning.EMULATOR_OUTPUTS`, under weak priors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, grad_mode
from torchdase._numerics.optimize import Evaluation, minimize_batch
from torchdase.kriging.correlations import FAMILIES
from torchdase.methods.calibration.parameters import STRAIGHT
from torchdase.methods.search import tuning

FAMILY_NAMES = ("gaussian", "matern52")
# The means and standard deviations of normal priors on the logarithms. A lengthscale's mean rises
# by ½ log k for k features. A warp's is log c₀ less the first number, where c₀ would make the
# feature its input's logarithm.
_LENGTHSCALE, _WARP = (0.0, 1.0), (1.0, 1.5)
_NUGGET_OF_EXACT_RUNS, _NUGGET_UNDER_NOISE, _FAR = (-20.0, 6.0), (-5.0, 3.0), (-10.0, 4.0)
# The least nugget keeps K positive definite.
_LOG_NUGGET_BOUNDS, _LOG_LENGTHSCALE_BOUNDS = (-27.0, 3.0), (-4.0, 5.0)
# In log likelihood. The next step's fit goes on from here.
_TOLERANCE = 0.05


@dataclass(frozen=True)
class Kernel:
    """`x` (..., 2f + 2) has the logarithms of the f features' lengthscales, of their warps, of
    the nugget and of `far`. The first `split` features are the parameters'."""

    family: str
    x: Tensor
    split: int

    @property
    def nugget(self) -> Tensor:
        return self.x[..., -2].exp()

    def added_variances(self, misfits: Tensor) -> Tensor:
        """(..., runs): the terms of the diagonal, for misfits whose average is 1."""
        return self.nugget[..., None] + self.x[..., -1:].exp() * misfits

    def _factor(self, features: slice, A: Tensor, B: Tensor) -> Tensor:
        log_lengthscales, log_warps = self.x[..., :-2].chunk(2, -1)
        warps = log_warps[..., None, features].exp()

        def bent(u: Tensor) -> Tensor:
            # Added runs may lie below the range, where the scale goes on straight.
            logs = (warps * u.clamp_min(0)).log1p() + warps * u.clamp_max(0)
            return logs / warps.log1p()

        first = bent(A)
        second = first if A is B else bent(B)
        return FAMILIES[self.family].matrix(log_lengthscales[..., features], first, second)

    def of_parameters(self, A: Tensor, B: Tensor) -> Tensor:
        return self._factor(slice(self.split), A, B)

    def of_conditions(self, A: Tensor, B: Tensor) -> Tensor:
        if A.shape[-1] == 0:
            return A.new_ones(len(A), len(B))
        return self._factor(slice(self.split, None), A, B)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """Between rows with all the features, without the terms of the diagonal."""
        first = A.tensor_split([self.split], -1)
        second = first if A is B else B.tensor_split([self.split], -1)
        return 1 + self.of_parameters(first[0], second[0]) * self.of_conditions(first[1], second[1])


@dataclass(frozen=True)
class KernelPrior:
    """Each is like a kernel's `x`."""

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, warps: np.ndarray, is_random: bool, device: torch.device) -> KernelPrior:
        """`warps` would make each feature its input's logarithm."""
        level = _LENGTHSCALE[0] + math.log(len(warps)) / 2
        rows = [(level, _LENGTHSCALE[1], *_LOG_LENGTHSCALE_BOUNDS)] * len(warps)
        for warp in np.log(warps):
            is_free = warp > math.log(STRAIGHT)
            mean = warp - _WARP[0] * is_free
            rows.append((mean, _WARP[1], mean - 5 * is_free, mean + 3 * is_free))
        nugget = _NUGGET_UNDER_NOISE if is_random else _NUGGET_OF_EXACT_RUNS
        rows += [(*nugget, *_LOG_NUGGET_BOUNDS), (*_FAR, *_LOG_NUGGET_BOUNDS)]
        return cls(*as_float64(rows, device).T)


def estimate(
    start: Kernel, prior: KernelPrior, features: Tensor, misfits: Tensor, roots: Tensor
) -> tuple[Tensor, Tensor]:
    """The posterior modes (members, ·) from those starts, and their criteria.

    `roots` (members, runs, ·) are the outputs Y, or any matrices with the same YY′.
    """
    runs = len(features)

    @grad_mode(True)
    def criterion(x: Tensor, members: Tensor) -> Evaluation:
        x = x.detach().requires_grad_()
        kernel = Kernel(start.family, x, start.split)
        added = torch.diag_embed(kernel.added_variances(misfits))
        factor, info = torch.linalg.cholesky_ex(kernel.covariance(features, features) + added)
        squares = linalg.solve_lower(factor, roots[members]).square().sum((-2, -1))
        negative_log_likelihood = runs / 2 * squares.log() + linalg.log_diagonal_sum(factor)
        penalty = ((x - prior.mean) / prior.std).square().sum(-1) / 2
        value = tuning.EMULATOR_OUTPUTS * negative_log_likelihood + penalty
        (gradient,) = torch.autograd.grad(value.sum(), x)
        value = value.detach().masked_fill(info != 0, torch.inf)
        return Evaluation(value, gradient, torch.zeros_like(value))

    count = (len(prior.mean) - 2) // 2
    curvatures = as_float64(
        [*[2 * runs / count] * count, *[runs / count] * count, 0.5, 0.5], roots.device
    )
    mode = minimize_batch(
        criterion,
        start.x,
        prior.lower,
        prior.upper,
        hessian=(curvatures + prior.std**-2).diag(),
        tolerance=_TOLERANCE,
        max_rounds=tuning.EMULATOR_ROUNDS,
    )
    return mode.x, mode.value
