"""Least squares on the points' means, and its uncertainty under each kind of noise.

    F   (..., n, q)      the terms at the distinct points
    A   (..., m, q, n)   the estimator for each output: β = Aȳ

A covariance matrix is kept as a root C with CC′ equal to it, whose columns are independent
contributions: a term's, a point's, or a random stream's.
"""

from __future__ import annotations

from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._data.observations import Points, Rows, sum_by_point
from torchdase._data.skewness import Skewness, unbiased_logs
from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.least_squares import LeastSquares
from torchdase.errors import InputError, warn

Inference = Literal[
    "auto",
    "classic",
    "sandwich",
    "ewls",
    "jackknifed_ewls",
    "replications",
    "gls",
    "jackknife",
    "bootstrap",
]
DESCRIPTIONS = {
    "classic": "white noise",
    "sandwich": "the sandwich estimator, for unequal variances",
    "ewls": "estimated weighted least squares",
    "jackknifed_ewls": "jackknifed estimated weighted least squares",
    "replications": "the estimates from each replication, for common random numbers",
    "gls": "estimated generalised least squares, for common random numbers",
    "jackknife": "the jackknife",
    "bootstrap": "the bootstrap",
}

# With so many runs for each point of the design, skewness does estimated GLS little harm.
_GLS_RUNS = 5


class Fit(NamedTuple):
    coefficients: Tensor  # (..., q, m)
    operator: Tensor  # A
    root: Tensor  # (..., m, q, r)
    freedom: Tensor  # one number; or one for each column of the root, to combine by Satterthwaite

    def variance_and_freedom(self, contrasts: Tensor) -> tuple[Tensor, Tensor]:
        """Both (..., a, m), for the linear combinations (..., a, q) of the coefficients."""
        parts = (contrasts[..., None, :, :] @ self.root).square()
        variance, freedom = parts.sum(-1).mT, self.freedom
        if freedom.ndim:
            shares = (parts / parts.sum(-1, keepdim=True)).detach()
            freedom = (1 / (shares.square() / freedom).sum(-1)).nan_to_num(1).mT
        return variance, freedom.expand_as(variance)


def operator(F: Tensor, weights: Tensor) -> Tensor:
    """A = (F′WF)⁻¹F′W of weighted least squares, with weights (..., m, n)."""
    root = weights.sqrt()
    fit = LeastSquares.of(F[..., None, :, :] * root[..., None])
    return fit.coefficients(fit.orthonormal.mT * root[..., None, :])


def apply(A: Tensor, means: Tensor) -> Tensor:
    """β (..., q, m) for means (..., n, m)."""
    if A.shape[-3] == 1:
        return torch.einsum("...qn,...nm->...qm", A.squeeze(-3), means)
    return torch.einsum("...mqn,...nm->...qm", A, means)


def solve(F: Tensor, A: Tensor, means: Tensor) -> Tensor:
    """β, refined once, since a large intercept costs the other coefficients digits."""
    first = apply(A, means)
    return first + apply(A, means - F @ first)


def leverages(F: Tensor, A: Tensor) -> Tensor:
    """(..., n, m): the weight of each point's mean in its own fitted value."""
    return (F[..., None, :, :] * A.mT).sum(-1).mT


def residual_variance(rows: Rows, points: Points, fitted: Tensor, q: int) -> Tensor:
    """(..., m): the runs' mean squared residual; NaN if there are no more runs than terms."""
    squares = (rows.y - fitted[..., points.point_of_row, :]).square().sum(-2)
    return squares / (rows.y.shape[-2] - q) if rows.y.shape[-2] > q else squares * torch.nan


def estimate(kind: str, F: Tensor, rows: Rows, points: Points, crn: bool) -> Fit:
    counts, (n, q) = points.counts, F.shape[-2:]
    A = operator(F, counts[None])
    beta, least = solve(F, A, points.means), counts.min()
    if kind in ("replications", "gls", "ewls", "jackknifed_ewls"):
        need = {"gls": n + 1, "jackknifed_ewls": 3}.get(kind, 2)
        if least < need:
            raise InputError(
                f"inference={kind!r} needs at least {need} runs at every point, and one has "
                f"{int(least)}. Replicate more, or leave inference out."
            )
    left = as_float64(rows.y.shape[-2] - q, F.device)
    if kind in ("classic", "bootstrap"):
        spread = residual_variance(rows, points, F @ beta, q).sqrt()
        inverse = LeastSquares.of(F * counts.sqrt()[:, None]).covariance_root()
        return Fit(beta, A, spread[..., None, None] * inverse[..., None, :, :], left)
    if kind == "replications":
        return Fit(beta, A, A @ replications.stream_errors(rows, points), least - 1)
    if kind == "gls":
        if least < _GLS_RUNS * n and Skewness.of(rows, points, True).shown.any():
            warn("Skewed noise biases inference='gls' with so few runs. Use 'replications'.")
        return _generalized(F, rows, points)
    if kind == "sandwich" and least > 1:
        errors = (points.run_variances / counts[:, None]).sqrt()
        return Fit(beta, A, A * errors.mT[..., None, :], counts - 1)
    if kind == "sandwich" or (kind == "jackknife" and least == 1):
        return _by_runs(kind, F, A, beta, rows, points, left)
    if kind == "jackknife":
        return _jackknife(F, rows, points, weighted=False, crn=crn)
    if not (points.run_variances > 0).all():
        raise InputError(f"inference={kind!r} divides by the points' variances, and one is zero.")
    if kind == "jackknifed_ewls":
        return _jackknife(F, rows, points, weighted=True, crn=crn)
    return _weighted(F, rows, points)


def _by_runs(
    kind: str, F: Tensor, A: Tensor, beta: Tensor, rows: Rows, points: Points, left: Tensor
) -> Fit:
    """MacKinnon and White's HC3, A diag(e²/(1 − h)²) A′, or the jackknife, which centres it."""
    index, size = points.point_of_row, rows.y.shape[-2]
    weights = (A / points.counts)[..., index]
    rest = 1 - leverages(F[..., index, :], weights)
    deleted = (rows.y - (F @ beta)[..., index, :]) / rest.masked_fill(rest < 1e-10, torch.nan)
    moves = weights * deleted.mT[..., None, :]
    if kind == "jackknife":
        moves = (moves - moves.mean(-1, keepdim=True)) * ((size - 1) / size) ** 0.5
    return Fit(beta, A, moves, left)


def estimated_weights(F: Tensor, counts: Tensor, skewness: Skewness, variances: Tensor) -> Tensor:
    """(..., m, n): the number of runs over s², unless the noise is shown to be skewed.

    Then s² moves with the mean's error, so log s² is first fitted by the same terms, and shrunk as
    by James and Stein. To first order, weights within the terms' span cause no bias.
    """
    if skewness.shown.any():
        logs, errors = unbiased_logs(variances, counts[:, None] - 1, skewness.value)
        logs, basis = logs - logs.mean(-2, keepdim=True), LeastSquares.of(F).orthonormal
        fitted = basis @ (basis.mT @ logs)
        chance = (F.shape[-1] - 1) * errors.mean(-2, keepdim=True)
        kept = (1 - chance / fitted.square().sum(-2, keepdim=True)).nan_to_num(0).clamp_min(0)
        variances = torch.where(skewness.shown, (kept * fitted).exp(), variances)
    return (counts[:, None] / variances).mT


def _weighted(F: Tensor, rows: Rows, points: Points) -> Fit:
    """Estimated weighted least squares.

    The plug-in covariance is too small, so each s² gets Meier's factor 1 + 4(1 − h)/(runs − 1).
    Smoothed weights need none.
    """
    counts, skewness = points.counts, Skewness.of(rows, points)
    A = operator(F, estimated_weights(F, counts, skewness, points.run_variances))
    factors = 1 + 4 * (1 - leverages(F, A)) / (counts[:, None] - 1) * ~skewness.shown
    # A variance that is small by luck gets the most weight, which triples the error of their sum.
    freedom = counts - 1 if skewness.shown.all() else (counts - 1) / 3
    inflated = factors * points.run_variances / counts[:, None]
    return Fit(solve(F, A, points.means), A, A * inflated.sqrt().mT[..., None, :], freedom)


def _jackknife(F: Tensor, rows: Rows, points: Points, weighted: bool, crn: bool) -> Fit:
    """Tukey's pseudovalues mβ − (m − 1)β₋ᵣ, from deleting the r-th of every point's m runs."""
    runs = replications.complete_table(rows, points, crn, "The jackknife").movedim(-2, 0)
    m, mean = len(runs), points.means
    means = mean + (mean - runs) / (m - 1)
    A = deleted = operator(F, points.counts[None])
    if weighted:
        squares = (m - 1) * points.run_variances - (runs - mean).square() * m / (m - 1)
        weigh = partial(estimated_weights, F, points.counts, Skewness.of(rows, points, crn))
        A = operator(F, weigh(points.run_variances))
        deleted = operator(F, weigh(squares.maximum(1e-8 * points.run_variances) / (m - 2)))
    pseudovalues = m * solve(F, A, mean) - (m - 1) * solve(F, deleted, means)
    beta = pseudovalues.mean(0)
    root = (pseudovalues - beta).mT.movedim(0, -1) / (m * (m - 1)) ** 0.5
    return Fit(beta, A, root, points.counts[0] - 1)


def _generalized(F: Tensor, rows: Rows, points: Points) -> Fit:
    """Estimated generalised least squares, A = (F′S⁻¹F)⁻¹F′S⁻¹.

    Rao's covariance allows for the estimation of S: (F′S⁻¹F)⁻¹(m − 1 + e′S⁻¹e)/(m − 1 − n + q).
    """
    m = replications.complete_table(rows, points, True, "inference='gls'").shape[-2]
    (n, q) = F.shape[-2:]
    errors = replications.stream_errors(rows, points)
    factor, info = torch.linalg.cholesky_ex(errors @ errors.mT)
    pivots = factor.diagonal(dim1=-2, dim2=-1) / torch.linalg.vector_norm(errors, dim=-1)
    if info.any() or not (pivots > 1e-6).all():
        raise InputError(
            "The points' outputs are perfectly correlated. Use inference='replications'."
        )
    whitening = torch.linalg.solve_triangular(factor, linalg.identity(factor), upper=False)
    fit = LeastSquares.of(whitening @ F[..., None, :, :])
    inverse = fit.covariance_root()
    A = inverse @ fit.orthonormal.mT @ whitening
    beta = solve(F, A, points.means)
    misfit = (
        (whitening @ (points.means - F @ beta).mT[..., None]).square().sum((-2, -1), keepdim=True)
    )
    freedom = m - 1 - (n - q)
    return Fit(
        beta, A, inverse * ((m - 1 + misfit) / freedom).sqrt(), as_float64(freedom, F.device)
    )


def resampled_residuals(
    F: Tensor, fit: Fit, rows: Rows, points: Points, count: int, rng: np.random.Generator
) -> Tensor:
    """Means (count, ..., n, m): the fitted values, plus residuals drawn from all runs."""
    index, fitted = points.point_of_row, F @ fit.coefficients
    rest = 1 - (leverages(F, fit.operator) / points.counts[:, None])[..., index, :]
    # A run that the fit passes through exactly has no residual to give.
    usable = np.flatnonzero(to_numpy(rest.movedim(-2, 0).flatten(1).amin(1)) > 1e-8)
    if len(usable) == 0:
        raise InputError("There are as many terms as runs, so there are no residuals to resample.")
    residuals = ((rows.y - fitted[..., index, :]) / rest.clamp_min(1e-8).sqrt())[
        ..., usable.tolist(), :
    ]
    residuals = residuals - residuals.mean(-2, keepdim=True)
    picks = torch.as_tensor(rng.integers(len(usable), size=(count, len(index))), device=F.device)
    drawn = residuals[..., picks, :].movedim(-3, 0)
    return fitted + sum_by_point(drawn, index, len(points.counts)) / points.counts[:, None]
