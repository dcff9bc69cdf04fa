"""A polynomial refitted to many resamples, which are the first dimension of every tensor."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._data.observations import sum_by_point
from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, chunks, joined
from torchdase.errors import InputError
from torchdase.metamodel.protocol import Refits
from torchdase.regression import inference
from torchdase.regression.design import Design
from torchdase.regression.inference import Fit


class PolynomialRefits(Refits):
    """`method` is "replications", "residuals" or "parametric"."""

    def __init__(
        self, design: Design, fit: Fit, count: int, method: str, crn: bool, rng: np.random.Generator
    ) -> None:
        self.design, self.method, self.crn = design, method, crn
        rows, points, F = design.observations.rows, design.observations.points, design.F
        quantile, weighted = design.options.quantile, design.options.inference.endswith("ewls")
        if quantile is not None and method != "replications":
            raise InputError("A quantile can be bootstrapped only with method='replications'.")

        # A stream of their own keeps the draws the same, however the resamples are chunked.
        scale_rng = rng.spawn(1)[0]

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
                    A = inference.operator(F, (points.counts[:, None] / variances).mT)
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

    def predictions(self, X: Tensor, gradient: bool) -> Tensor:
        design, beta = self.design, self.coefficients
        batch = torch.broadcast_shapes(X.shape[:-2], design.observations.batch_shape)
        beta = beta.reshape(len(beta), *[1] * (len(batch) + 3 - beta.ndim), *beta.shape[1:])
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
