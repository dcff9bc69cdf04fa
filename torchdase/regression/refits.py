"""A polynomial refitted to many resamples, which are the first dimension of every tensor."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._data.observations import sum_by_point
from torchdase._data.skewness import Skewness
from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, chunks, joined
from torchdase.errors import InputError
from torchdase.metamodel.error_law import ErrorLaw, ErrorParts
from torchdase.metamodel.protocol import Refits
from torchdase.regression import inference
from torchdase.regression.design import Design
from torchdase.regression.inference import Fit


class PolynomialRefits(Refits):
    """`method` is "replications", "residuals" or "parametric"."""

    def __init__(
        self, design: Design, fit: Fit, count: int, method: str, crn: bool, rng: np.random.Generator
    ) -> None:
        self.design, self._fit, self.method, self.crn = design, fit, method, crn
        rows, points, F = design.observations.rows, design.observations.points, design.F
        quantile, weighted = design.options.quantile, design.options.inference.endswith("ewls")
        if quantile is not None and method != "replications":
            raise InputError("A quantile can be bootstrapped only with method='replications'.")

        # A stream of their own keeps the draws the same, however the resamples are chunked.
        scale_rng, skewness = rng.spawn(1)[0], Skewness.of(rows, points)

        def refit(part: slice) -> Tensor:
            size, A = part.stop - part.start, fit.operator
            if quantile is not None:
                means = replications.resample_quantiles(rows, points, size, crn, quantile, rng)
            elif method == "residuals":
                means = inference.resampled_residuals(F, fit, rows, points, size, rng)
            elif method == "parametric":
                means = F @ fit.coefficients + _normal_errors(
                    design, fit, size, crn, rng, scale_rng
                )
            else:
                drawn = replications.resample_runs(rows, points, size, crn, rng, weighted)
                means = drawn.means
                if weighted:
                    variances = drawn.run_variances.maximum(1e-2 * points.run_variances)
                    weights = inference.estimated_weights(F, points.counts, skewness, variances)
                    A = inference.operator(F, weights)
            return torch.cat([inference.apply(A, means), means], -2)

        each = rows.y.numel() * (F.shape[-1] if weighted else 1)
        both = joined(map(refit, chunks(count, each, F.device)), count)
        self.coefficients, self.means = both.split([F.shape[-1], F.shape[-2]], -2)
        self.kept = torch.ones(count, dtype=torch.bool, device=F.device)

    def parameters(self) -> dict[str, Tensor]:
        basis = self.design.basis
        return dict(
            zip(basis.names, (basis.to_original() @ self.coefficients).unbind(-2), strict=True)
        )

    def error_law(
        self, X: Tensor, centre: Tensor, variance: Tensor, gradient: bool
    ) -> ErrorLaw | None:
        """The resamples' variance and skewness, with the degrees of freedom of that variance."""
        design, own = self.design, self.design.observations
        if self.method == "parametric":
            return None
        freedom = self._freedom(X, gradient)
        if own.scale is None or gradient:
            return ErrorLaw(centre, ErrorParts.of_resamples(self.predictions(X, gradient), freedom))
        F = design.terms_at(X)
        parts = ErrorParts.of_resamples(F @ self._aligned(X), freedom)
        return ErrorLaw(F @ self._fit.coefficients, parts, own.restore)

    def _freedom(self, X: Tensor, gradient: bool) -> Tensor:
        """By Satterthwaite's formula where each point's runs were resampled on their own."""
        design, q = self.design, self.design.F.shape[-1]
        points, size = design.observations.points, design.observations.rows.y.shape[-2]
        if self.method == "residuals" or self.crn:
            return (points.counts.median() - 1) if self.crn else X.new_tensor(size - q)
        contrasts = design.term_gradients(X) if gradient else design.terms_at(X)[..., None, :, :]
        # Each sample variance is pooled with the others, or a lucky one would decide alone.
        variances = points.run_variances + points.run_variances.mean(-2, keepdim=True)
        A = self._fit.operator * (variances / points.counts[:, None]).sqrt().mT[..., None, :]
        weights = A.mT[..., None, :, :] @ contrasts.mT[..., None, :, :, :]
        freedom = ErrorParts.of_noise(weights, points.counts, X.new_zeros(())).noise_freedom
        return freedom.movedim(-1, -3) if gradient else freedom[..., 0, :].mT

    def _aligned(self, X: Tensor) -> Tensor:
        """The coefficients, with room for the points' own batch dimensions."""
        beta = self.coefficients
        return beta.reshape(len(beta), *[1] * max(0, X.ndim + 1 - beta.ndim), *beta.shape[1:])

    def predictions(self, X: Tensor, gradient: bool) -> Tensor:
        design, beta = self.design, self._aligned(X)
        batch = torch.broadcast_shapes(X.shape[:-2], design.observations.batch_shape)
        if not gradient:
            return design.values(beta, X)

        def of_resamples(part: slice) -> Tensor:
            points = X.expand(part.stop - part.start, *batch, -1, -1)
            return design.gradients(beta[part], points)

        each = batch.numel() * X.shape[-2] * beta.shape[-2]
        return joined(map(of_resamples, chunks(len(beta), each, X.device)), len(beta))


def _normal_errors(
    design: Design,
    fit: Fit,
    count: int,
    crn: bool,
    rng: np.random.Generator,
    scale_rng: np.random.Generator,
) -> Tensor:
    """Errors of the means with the estimated covariance, also between outputs.

    Each resample is scaled as Student's t is, since that covariance is itself uncertain.
    """
    rows, points, F = design.observations.rows, design.observations.points, design.F
    index, counts, size = points.point_of_row, points.counts[:, None], rows.y.shape[-2]
    if design.options.inference == "classic" or counts.min() < 2:
        freedom = size - F.shape[-1]
        if freedom == 0:
            raise InputError("There are as many terms as runs, so the noise cannot be estimated.")
        residuals = rows.y - (F @ fit.coefficients)[..., index, :]
        root = linalg.qr(residuals, orthonormal=False)[1] / freedom**0.5
        normals = rng.standard_normal((count, *points.means.shape[:-1], root.shape[-2]))
        errors = as_float64(normals, F.device) @ root / counts.sqrt()
    else:
        unit = replications.stream_codes(rows, points) if crn else np.arange(size)
        freedom = int(counts.min() - 1 if crn else (counts - 1).sum())
        normals = rng.standard_normal((count, *[1] * (rows.y.ndim - 2), unit.max() + 1, 1))
        scaled = as_float64(normals[..., unit, :], F.device) * (
            rows.y - points.means[..., index, :]
        )
        errors = sum_by_point(scaled, index, len(counts)) / (counts * (counts - 1)).sqrt()
    scales = as_float64(np.sqrt(freedom / scale_rng.chisquare(freedom, count)), F.device)
    return errors * scales.view(-1, *[1] * (errors.ndim - 1))
