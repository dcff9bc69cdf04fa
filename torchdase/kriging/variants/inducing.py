"""Kriging on many points through a few inducing ones, as GPyTorch's `InducingPointKernel` has it.

The outputs' covariance is V′V + Λ: V = L⁻¹R(Z, X) is what the inducing points Z explain, and the
diagonal Λ is all the rest. Given the data, Z is then known as if it had been observed with
correlated noise, so the exact predictor serves for new points. This is Snelson and Ghahramani's
fully independent training conditional (FITC).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, chunks, joined
from torchdase._numerics.least_squares import LeastSquares
from torchdase.kriging.correlations import Correlation
from torchdase.kriging.predictor import Predictor, solved

# The least diagonal term, as a share of the process variance. Less would only amplify rounding.
FLOOR = 1e-10


def choose(unit: Tensor, count: int) -> Tensor:
    """Which points are the inducing ones: a random choice that does not depend on their order."""
    rng, first = np.random.default_rng(0), unit.flatten(0, -3)[0] if unit.ndim > 2 else unit
    ranked = (first @ as_float64(rng.normal(size=first.shape[-1]), first.device)).argsort()
    return ranked[torch.as_tensor(rng.permutation(len(first))[:count], device=first.device)]


class Residuals(NamedTuple):
    errors: Tensor  # (..., n), of leaving each point out
    variances: Tensor  # theirs, over σ²
    squares: Tensor  # (...), the likelihood's quadratic form times σ²
    half_log_det: Tensor


def factorize(
    correlation: Correlation, X: Tensor, basis: Tensor, y: Tensor, added: Tensor, index: Tensor
) -> tuple[Tensor, ...]:
    """`Factors`, and then `Residuals`, in two passes over the points."""
    Z, (n, q) = X[..., index, :], basis.shape[-2:]
    prior = correlation.matrix(Z, Z)
    root = linalg.safe_cholesky(
        prior + linalg.rounding_jitter(len(index)) * linalg.identity(prior), margin=0.0
    )[0]
    data, added = torch.cat([basis.expand(*y.shape, -1), y[..., None]], -1), added.expand_as(y)
    parts = list(chunks(n, max(1, root[..., 0].numel() // 8), X.device))

    def whitened(part: slice) -> tuple[Tensor, Tensor, Tensor]:
        """V, the basis and y, each divided by √Λ; and Λ."""
        V = linalg.solve_lower(root, correlation.matrix(Z, X[..., part, :]))
        rest = (
            (correlation.diagonal(X[..., part, :]) - V.square().sum(-2)).clamp_min(0)
            + added[..., part]
            + FLOOR
        )
        return V * rest.rsqrt()[..., None, :], data[..., part, :] * rest.rsqrt()[..., None], rest

    gram, moments = torch.zeros_like(root), root.new_zeros(*root.shape[:-1], q + 1)
    for V, columns, _ in map(whitened, parts):
        gram, moments = gram + V @ V.mT, moments + V @ columns
    # Z's noise is L G⁻¹ L′. With G = UU′ for an upper U, all the factors stay triangular.
    eye = linalg.identity(gram)
    upper = linalg.safe_cholesky(
        (gram + 1e-15 * gram.diagonal(dim1=-2, dim2=-1)[..., None] * eye).flip(-2, -1), margin=0.0
    )[0].flip(-2, -1)
    inner = torch.linalg.cholesky(eye + upper.mT @ upper)
    cholesky = root @ torch.linalg.solve_triangular(upper.mT, inner, upper=False)
    observed = linalg.solve_lower(inner, torch.linalg.solve_triangular(upper, moments, upper=True))
    trend, jitter = LeastSquares.of(observed[..., :-1]), y.new_zeros(y.shape[:-1])
    factors = solved(cholesky, trend, observed[..., -1:], jitter)[0]
    coefficients = factors.coefficients[..., None]
    latent, whole = root.mT @ factors.weights[..., None], torch.linalg.cholesky(eye + gram)

    def residuals(part: slice) -> Tensor:
        V, columns, rest = whitened(part)
        left = (columns[..., -1:] - columns[..., :-1] @ coefficients - V.mT @ latent)[..., 0]
        return torch.stack(
            [left, (1 - linalg.solve_lower(whole, V).square().sum(-2)).clamp_min(1e-15), rest]
        )

    left, free, rest = joined(map(residuals, parts), n, -1)
    squares = left.square().sum(-1) + latent.square().sum((-2, -1))
    half_log_det = rest.log().sum(-1) / 2 + linalg.log_diagonal_sum(whole)
    return (*factors, left * rest.sqrt() / free, rest / free, squares, half_log_det)


@dataclass(frozen=True)
class InducingPredictor(Predictor):
    residuals: Residuals

    def leave_one_out(self, refit_trend: bool) -> tuple[Tensor, Tensor]:
        """With so many points, one of them does not move the trend."""
        return self.residuals.errors, self.process_variance[..., None] * self.residuals.variances

    def misfit(self) -> tuple[int, Tensor, Tensor]:
        return self.residuals.errors.shape[-1], self.residuals.squares, self.residuals.half_log_det
