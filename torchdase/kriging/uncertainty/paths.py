"""Whole functions drawn from a Kriging model's posterior, as expansions in its correlations.

Each is the predictor plus an error that is drawn exactly at some anchor points and interpolated
between them. Unlike a draw at given points, it can be optimised and integrated.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64
from torchdase.kriging.correlations import Correlation
from torchdase.kriging.interop.process import by_output
from torchdase.kriging.uncertainty.samples import PredictorSamples

if TYPE_CHECKING:
    from torchdase.kriging.model import Kriging

# Posterior variances below this share of the process variance are rounding error.
_NOISE_FLOOR = 1e-13


@dataclass(frozen=True)
class Paths:
    """f′β + r′a on the standardised scale, for a model without batch dimensions.

    The members are the model's outputs, if it has several. Path 0 is the predictor itself.
    """

    model: Kriging
    correlation: Correlation
    centres: Tensor  # (*members, c, features), scaled
    weights: Tensor  # (paths, *members, c)
    coefficients: Tensor  # (paths, *members, q)

    @classmethod
    def draw(
        cls,
        model: Kriging,
        count: int = 0,
        anchors: Tensor | None = None,
        rng: np.random.Generator | None = None,
        shifts: Tensor | None = None,
        calibrated: bool = False,
    ) -> Paths:
        """The predictor and `count` draws. `shifts` (count, n, m) are added to their data.

        If `calibrated`, the draws spread as widely as the model's own intervals.
        """
        predictor, trend = model._predictor(), model.mean_module
        factors, centres = predictor.factors, predictor.X
        weights, coefficients = factors.weights[..., None], factors.coefficients[..., None]
        if count and anchors is not None and rng is not None:
            unit, seen = model._project(predictor, model._lift(anchors))
            variance = predictor.process_variance[..., None, None]
            values, vectors = torch.linalg.eigh(
                predictor.covariance(unit, seen, unit, seen) / variance
            )
            scales = values.clamp_min(_NOISE_FLOOR).rsqrt() * (values > _NOISE_FLOOR)
            normals = as_float64(rng.standard_normal((*values.shape, count)), model.device)
            at_anchors = variance.sqrt() * (vectors * scales[..., None, :]) @ normals
            if calibrated:
                at_anchors = at_anchors * model._calibration().inflation(anchors)[..., None, None]
            of_trend = seen.trend @ at_anchors
            whitened = -seen.explained @ at_anchors - factors.orthonormal @ of_trend
            if shifts is not None:
                moved = by_output(shifts).movedim(0, -1) / trend.scale[..., None, None]
                moved = linalg.solve_lower(factors.cholesky, moved)
                projected = factors.orthonormal.mT @ moved
                whitened = whitened + moved - factors.orthonormal @ projected
                of_trend = of_trend + projected
            changes = torch.cat(
                [linalg.solve_transposed(factors.cholesky, whitened), at_anchors], -2
            )
            weights = torch.nn.functional.pad(weights, (0, 0, 0, len(anchors))) + _after_zero(
                changes
            )
            coefficients = coefficients + _after_zero(
                torch.linalg.solve_triangular(factors.triangle, of_trend, upper=True)
            )
            padded = torch.nn.functional.pad(unit, (0, centres.shape[-1] - unit.shape[-1]))
            centres = torch.cat([centres, padded], -2)
        parts = (part.movedim(-1, 0).contiguous() for part in (weights, coefficients))
        return cls(model, predictor.correlation, centres, *parts)

    def versions(self) -> PredictorSamples:
        """The draws alone."""
        x = self.model._get_parameters()[0].detach()
        return PredictorSamples(
            x.expand(len(self.weights) - 1, *x.shape),
            self.coefficients[1:],
            self.weights[1:],
            self.centres,
        )

    def __call__(self, X: Tensor, path: Tensor | None = None) -> Tensor:
        """All paths at the points (a, k), as (paths, a, m); or each point's own path, as (a, m)."""
        model, lifted = self.model, self.model._lift(X)
        cross = self.correlation.matrix(model.cube(lifted), self.centres)
        basis = model.mean_module.basis(lifted)
        if path is None:
            values = (
                cross @ self.weights.movedim(0, -1) + basis @ self.coefficients.movedim(0, -1)
            ).movedim(-1, 0)
        else:
            weights, coefficients = (
                part[path].movedim(0, -2) for part in (self.weights, self.coefficients)
            )
            values = (cross * weights).sum(-1) + (basis * coefficients).sum(-1)
        return model._lower(model.mean_module.restore(values))


def _after_zero(columns: Tensor) -> Tensor:
    return torch.nn.functional.pad(columns, (1, 0))
