"""The best linear unbiased predictor for given parameters, in the notation of `likelihood`.

With r the correlations of a new point with the old ones, and f its trend basis:

    mean      f′β + r′a
    variance  σ² (1 − |L⁻¹r|² + |T⁻ᵀf − Q′L⁻¹r|²)

The last term is the price of estimating the trend.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.least_squares import LeastSquares
from torchdase.kriging.correlations import Correlation
from torchdase.kriging.parameters import MIN_VARIANCE


class Factors(NamedTuple):
    cholesky: Tensor  # L, (..., n, n)
    orthonormal: Tensor  # Q, (..., n, q)
    triangle: Tensor  # T, (..., q, q)
    coefficients: Tensor  # β, (..., q)
    weights: Tensor  # a, (..., n)
    jitter: Tensor  # (...), what had to be added to K's diagonal

    @property
    def trend(self) -> LeastSquares:
        return LeastSquares(self.orthonormal, self.triangle)


def factorize(
    correlation: Correlation,
    X: Tensor,
    basis: Tensor,
    y: Tensor,
    added: Tensor,
    shared: Tensor | None = None,
) -> Factors:
    """Solve the Kriging system with K = R + diag(added) + shared."""
    matrix = correlation.matrix(X, X) + torch.diag_embed(added.expand_as(y))
    if shared is not None:
        matrix = matrix + shared
    # A diagonal term that already outweighs rounding needs no further margin.
    bare = added.detach().amin(-1) < linalg.rounding_jitter(y.shape[-1]) / 2
    cholesky, jitter = linalg.safe_cholesky(matrix, margin=1e3 * bare.to(y.dtype))
    right = torch.cat([basis.expand(*y.shape, -1), y[..., None]], -1)
    whitened = linalg.solve_lower(cholesky, right)
    return solved(cholesky, LeastSquares.of(whitened[..., :-1]), whitened[..., -1:], jitter)[0]


def solved(
    cholesky: Tensor, trend: LeastSquares, whitened: Tensor, jitter: Tensor
) -> tuple[Factors, Tensor]:
    """The factors for the column L⁻¹y, and the residual L⁻¹(y − Fβ)."""
    projected, residual = trend.split(whitened)
    coefficients = trend.coefficients(projected)[..., 0]
    weights = linalg.solve_transposed(cholesky, residual)[..., 0]
    return Factors(cholesky, *trend, coefficients, weights, jitter), residual


def kriging_mean(cross: Tensor, basis: Tensor, coefficients: Tensor, weights: Tensor) -> Tensor:
    """f′β + r′a for correlations (..., points, n) and a basis (..., points, q)."""
    return (basis @ coefficients[..., None] + cross @ weights[..., None]).squeeze(-1)


def _squared_norms(columns: Tensor) -> Tensor:
    if columns.requires_grad:
        return columns.square().sum(-2)
    # This makes no copy, but has no second derivative at zero.
    return torch.linalg.vector_norm(columns, dim=-2).square()


class Projection(NamedTuple):
    """New points as the data see them. Their covariance is σ² (R − V′V + U′U)."""

    mean: Tensor  # (..., points)
    explained: Tensor  # V = L⁻¹r, (..., n, points)
    trend: Tensor  # U, (..., q, points)


@dataclass(frozen=True)
class Predictor:
    """Works on scaled inputs and standardised outputs."""

    correlation: Correlation
    X: Tensor  # (..., n, k)
    process_variance: Tensor  # (...)
    factors: Factors

    def for_outputs(self, y: Tensor) -> Predictor:
        """The predictor of other outputs (..., n) at the same points, with σ² estimated anew."""
        old = self.factors
        whitened = linalg.solve_lower(old.cholesky, y[..., None])
        factors, residual = solved(old.cholesky, old.trend, whitened, old.jitter)
        freedom = max(1, y.shape[-1] - old.triangle.shape[-1])
        variance = (residual.square().sum((-2, -1)) / freedom).clamp_min(MIN_VARIANCE)
        return replace(self, process_variance=variance, factors=factors)

    def mean(self, X: Tensor, basis: Tensor) -> Tensor:
        cross = self.correlation.matrix(X, self.X)
        return kriging_mean(cross, basis, self.factors.coefficients, self.factors.weights)

    def project(self, X: Tensor, basis: Tensor) -> Projection:
        factors = self.factors
        cross = self.correlation.matrix(X, self.X)
        explained = linalg.solve_lower(factors.cholesky, cross.mT)
        trend = linalg.solve_lower(factors.triangle.mT, basis.mT)
        mean = kriging_mean(cross, basis, factors.coefficients, factors.weights)
        return Projection(mean, explained, trend - factors.orthonormal.mT @ explained)

    def variance(self, X: Tensor, projection: Projection) -> Tensor:
        left = self.correlation.diagonal(X) - _squared_norms(projection.explained)
        total = left + projection.trend.square().sum(-2)
        return self.process_variance[..., None] * total.clamp_min(0)

    def covariance(self, A: Tensor, of_A: Projection, B: Tensor, of_B: Projection) -> Tensor:
        left = self.correlation.matrix(A, B) - of_A.explained.mT @ of_B.explained
        return self.process_variance[..., None, None] * (left + of_A.trend.mT @ of_B.trend)

    def kriging_weights(self, projection: Projection) -> Tensor:
        """(..., n, points): each prediction as a linear function of the outputs."""
        factors = self.factors
        return linalg.solve_transposed(
            factors.cholesky, projection.explained + factors.orthonormal @ projection.trend
        )

    def misfit(self) -> tuple[int, Tensor, Tensor]:
        """For the likelihood: the number of rows, σ² times its quadratic form, and log |K| / 2."""
        cholesky = self.factors.cholesky
        squares = (cholesky.mT @ self.factors.weights[..., None]).square().sum((-2, -1))
        return cholesky.shape[-1], squares, linalg.log_diagonal_sum(cholesky)

    def precision(self) -> Tensor:
        """P, whose rows give the leave-one-out errors from the outputs."""
        trend = linalg.solve_transposed(self.factors.cholesky, self.factors.orthonormal)
        return linalg.inverse_from_factor(self.factors.cholesky) - trend @ trend.mT

    def leave_one_out(self, refit_trend: bool) -> tuple[Tensor, Tensor]:
        """Each output's error when predicted from the others, and that error's variance."""
        factors = self.factors
        plain = linalg.inverse_from_factor(factors.cholesky).diagonal(dim1=-2, dim2=-1)
        trend = linalg.solve_transposed(factors.cholesky, factors.orthonormal)
        precision = plain - trend.square().sum(-1)
        errors = factors.weights / (precision if refit_trend else plain)
        return errors, self.process_variance[..., None] / precision
