"""Whole functions drawn from a Kriging model's posterior, as expansions in its correlations.

Each is the predictor plus an error that is drawn exactly at some anchor points and interpolated
between them. Unlike a draw at given points, it can be optimised and integrated.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64
from torchdase.kriging.correlations import Correlation
from torchdase.kriging.fitting.fit import fit
from torchdase.kriging.fitting.multistart import Multistart
from torchdase.kriging.options import Options, read_nugget
from torchdase.kriging.predictor import Predictor, Projection
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet, by_output
from torchdase.kriging.uncertainty.calibration import calibration_of
from torchdase.kriging.uncertainty.samples import PredictorSamples

# Posterior variances below this share of the process variance are rounding error.
_NOISE_FLOOR = 1e-13


@dataclass(frozen=True)
class Paths:
    """f′β + r′a on the standardised scale, for a model without batch dimensions.

    The members are the model's outputs, if it has several. Path 0 is the predictor itself.
    """

    state: KrigingState
    correlation: Correlation
    centres: Tensor  # (*members, c, features), scaled
    weights: Tensor  # (paths, *members, c)
    coefficients: Tensor  # (paths, *members, q)

    @classmethod
    def draw(
        cls,
        state: KrigingState,
        count: int = 0,
        anchors: Tensor | None = None,
        rng: np.random.Generator | None = None,
        shifts: Tensor | None = None,
        scale: Tensor | None = None,
    ) -> Paths:
        """The predictor and `count` draws. `shifts` (count, n, m) are added to their data.

        Their other errors are `scale` (m,) times the posterior's.
        """
        predictor, trend = state.predictor, state.data.trend
        factors, centres = predictor.factors, predictor.X
        weights, coefficients = factors.weights[..., None], factors.coefficients[..., None]
        if count and anchors is not None and rng is not None:
            unit, seen = state.project(anchors)
            variance = predictor.process_variance[..., None, None]
            root = inverse_root(predictor, unit, seen)
            normals = as_float64(rng.standard_normal((*root.shape[:-1], count)), root.device)
            at_anchors = variance.sqrt() * root @ normals
            if scale is not None:
                at_anchors = at_anchors * scale.view(*state.data.members, 1, 1)
            of_trend = seen.trend @ at_anchors
            whitened = -seen.explained @ at_anchors - factors.orthonormal @ of_trend
            if shifts is not None:
                moved = by_output(shifts).movedim(0, -1) / trend.scale[..., None, None]
                projected, residual = factors.trend.split(
                    linalg.solve_lower(factors.cholesky, moved)
                )
                whitened, of_trend = whitened + residual, of_trend + projected
            changes = torch.cat(
                [linalg.solve_transposed(factors.cholesky, whitened), at_anchors], -2
            )
            weights = torch.nn.functional.pad(weights, (0, 0, 0, len(anchors))) + _after_zero(
                changes
            )
            coefficients = coefficients + _after_zero(factors.trend.coefficients(of_trend))
            padded = torch.nn.functional.pad(unit, (0, centres.shape[-1] - unit.shape[-1]))
            centres = torch.cat([centres, padded], -2)
        parts = (part.movedim(-1, 0).contiguous() for part in (weights, coefficients))
        return cls(state, predictor.correlation, centres, *parts)

    @classmethod
    def calibrated(
        cls, state: KrigingState, count: int, anchors: Tensor, rng: np.random.Generator
    ) -> Paths:
        """With draws that spread as widely as the model's own intervals."""
        if count == 0:
            return cls.draw(state)
        shifts, spread = _calibrated_spread(state, count, anchors, rng)
        scale = _ratio(spread, state.chunked_moments(anchors)[1])
        return cls.draw(state, count, anchors, rng, shifts, scale)

    @classmethod
    def through(cls, like: Rows, values: Tensor, families: Sequence[str]) -> Paths:
        """One for each set of values (paths, n, m), with parameters fitted to `like`."""
        k, m = len(like.inputs.feature_names), len(like.outputs.names)
        options = Options.plain(families, k, m, read_nugget("fit", None))
        state = fit(TrainingSet.of(like, options), Multistart(1, np.random.default_rng(0)))[0]
        predictor, y = state.predictor, state.data.trend.standardize(by_output(values))
        factors = predictor.factors
        projected, residual = factors.trend.split(
            linalg.solve_lower(factors.cholesky, y.movedim(0, -1))
        )
        parts = (
            linalg.solve_transposed(factors.cholesky, residual),
            factors.trend.coefficients(projected),
        )
        return cls(
            state, predictor.correlation, predictor.X, *(own.movedim(-1, 0) for own in parts)
        )

    @property
    def width(self) -> int:
        """The size of the arrays that one point needs."""
        return self.weights[0].numel()

    @property
    def terms(self) -> tuple[Paths]:
        return (self,)

    def less_predictor(self, times: Tensor) -> Paths:
        """Each path less so many times (paths, *members, 1) the standardised predictor."""
        weights, coefficients = (own - times * own[0] for own in (self.weights, self.coefficients))
        return replace(self, weights=weights, coefficients=coefficients)

    def predictors(self) -> PredictorSamples:
        """The draws alone."""
        x = self.state.parameters.packed()
        return PredictorSamples(
            x.expand(len(self.weights) - 1, *x.shape),
            self.coefficients[1:],
            self.weights[1:],
            self.centres,
        )

    def __call__(self, X: Tensor, path: Tensor | None = None) -> Tensor:
        """All paths at the points (a, k), as (paths, a, m); or each point's own path, as (a, m)."""
        state, lifted = self.state, self.state.data.add_output_dim(X)
        cross = self.correlation.matrix(state.data.trend.cube(lifted), self.centres)
        basis = state.data.trend.basis(lifted)
        if path is None:
            values = (
                cross @ self.weights.movedim(0, -1) + basis @ self.coefficients.movedim(0, -1)
            ).movedim(-1, 0)
        else:
            weights, coefficients = (
                part[path].movedim(0, -2) for part in (self.weights, self.coefficients)
            )
            values = (cross * weights).sum(-1) + (basis * coefficients).sum(-1)
        return state.data.outputs_last(state.data.trend.restore(values))


@dataclass(frozen=True)
class RivalPaths:
    """Calibrated draws whose errors have the pattern of the chief rival fit.

    A model that is too smooth, or that has taken a trend for noise, lacks that pattern itself.
    """

    terms: tuple[Paths, Paths]  # in the model's correlation and in the rival's; they add up

    @classmethod
    def draw(
        cls,
        state: KrigingState,
        count: int,
        anchors: Tensor,
        rng: np.random.Generator,
        shifts: Tensor | None = None,
        families: Collection[str] | None = None,
    ) -> RivalPaths | Paths:
        """The rival has one of these `families`, if they are given."""
        if count == 0:
            return Paths.draw(state)
        shared, spread = _calibrated_spread(state, count, anchors, rng)
        shifts = shared if shifts is None else shifts if shared is None else shifts + shared
        chief = calibration_of(state).chief_rival(state, anchors, families)
        mean, variance = chief.chunked_moments(anchors)
        scale = _ratio(spread, variance + (mean - state.mean(anchors)).square())
        # How far each path goes towards the rival's predictor, or away from it.
        normals = np.pad(rng.standard_normal((count, len(scale))), ((1, 0), (0, 0)))
        towards = (as_float64(normals, scale.device) * scale).view(-1, *state.data.members, 1)
        own = Paths.draw(state, count, anchors[:1], rng, shifts, 0 * scale)
        rival = Paths.draw(chief, count, anchors, rng, None, scale)
        return cls((own.less_predictor(towards), rival.less_predictor(1 - towards)))

    @property
    def state(self) -> KrigingState:
        return self.terms[0].state

    @property
    def width(self) -> int:
        return self.terms[1].width

    def __call__(self, X: Tensor, path: Tensor | None = None) -> Tensor:
        """As `Paths`."""
        own, rival = self.terms
        return own(X, path) + (rival(X, path) - self.state.data.trend.offset)


def _calibrated_spread(
    state: KrigingState, count: int, anchors: Tensor, rng: np.random.Generator
) -> tuple[Tensor | None, Tensor]:
    shift, spread = calibration_of(state).spread(state, anchors)
    if state.data.noise_correlation is None or state.data.inducing is not None:
        return None, spread
    return shift * as_float64(rng.standard_normal((count, 1, 1)), shift.device), spread


def _ratio(spread: Tensor, variance: Tensor) -> Tensor:
    return (spread.mean(0) / variance.sqrt().mean(0)).nan_to_num(1, 1)


def _after_zero(columns: Tensor) -> Tensor:
    return torch.nn.functional.pad(columns, (1, 0))


def inverse_root(predictor: Predictor, unit: Tensor, seen: Projection) -> Tensor:
    """C^(−1/2) for the posterior covariance σ²C at some points, where that is not rounding."""
    covariance = predictor.covariance(unit, seen, unit, seen)
    values, vectors = torch.linalg.eigh(covariance / predictor.process_variance[..., None, None])
    return (
        vectors * (values.clamp_min(_NOISE_FLOOR).rsqrt() * (values > _NOISE_FLOOR))[..., None, :]
    )
