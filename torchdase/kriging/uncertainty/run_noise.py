"""A run's own noise, for the analyses that are about one run and not about its expectation.

It is σ(x)·z for any metamodel: Kriging of log σ², and the residuals' own distribution for z.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchdase._data.skewness import Skewness, excess_kurtosis, unbiased_logs
from torchdase._numerics.devices import as_float64, grad_mode, to_numpy
from torchdase.errors import warn
from torchdase.kriging.correlations import SEPARABLE
from torchdase.kriging.fitting.fit import fit, refit
from torchdase.kriging.fitting.multistart import Multistart
from torchdase.kriging.noise.dispersion import noise_options, noise_rows
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet, by_output
from torchdase.kriging.uncertainty.paths import Paths
from torchdase.metamodel.noise_shape import NoiseShape, Residuals
from torchdase.metamodel.observations import Observations
from torchdase.metamodel.protocol import FittedModel

# Draws of the noise's variance are exact at so many points.
NOISE_ANCHORS = 64
Of = Literal["run", "mean"]

# Noise below this share of the outputs' variance is a nugget for rounding errors.
_NEGLIGIBLE = 1e-7
# The model of σ is fitted to no more points than this.
_MOST_POINTS = 500
# A variance that the metamodel was given counts as so many degrees of freedom.
_KNOWN = 1e3
_STREAMS_FOR_TAILS = 30
# Single runs show that the noise varies if that gains so much log likelihood.
_LEAST_GAIN = 2.0
_SCORING_STEPS = 2


class _Evidence(NamedTuple):
    X: Tensor
    variances: Tensor  # (n, m)
    freedom: Tensor  # (n, m); below 1 for a single run, of which the fit has taken a part

    @classmethod
    def of(cls, residuals: Residuals) -> _Evidence:
        """Sample variances; for a single run, its squared residual over its share."""
        own, fitted, shares, variances = residuals[:4]
        points, noise = own.points, own.rows.noise
        if noise is not None and noise.any() and own.rows.run_variances is None:
            return cls(own.X, variances, torch.full_like(variances, _KNOWN))
        counts = points.counts[:, None]
        alone = (points.means - fitted).square() / shares.clamp_min(1e-6)
        freedom = torch.where(counts > 1, counts - 1, shares.clamp_min(1e-6))
        variances = torch.where(counts > 1, points.run_variances, alone)
        return cls(own.X, variances, freedom.expand_as(variances))

    def level(self, log_variances: Tensor) -> Tensor:
        """(m,): the shift that makes those right on average."""
        ratios = self.freedom * self.variances / log_variances.exp().clamp_min(1e-300)
        return (ratios.sum(0) / self.freedom.sum(0)).clamp_min(1e-100).log()


@dataclass(frozen=True, eq=False)
class NoiseModel:
    observations: Observations
    state: KrigingState  # of log σ² on the scale of the fit, with a correlation that is a product
    shape: NoiseShape
    level_variance: np.ndarray  # (m,): of an error in log σ² that all points share
    streams: float  # of common random numbers; infinite without them

    @classmethod
    @grad_mode(False)
    def fit(cls, residuals: Residuals) -> NoiseModel | None:
        """None for a deterministic simulator."""
        own = residuals.observations
        if not _has_noise(residuals):
            return None
        evidence = _Evidence.of(residuals)
        skewness = Skewness.of(own.rows, own.points, residuals.crn).value
        state = _log_variances(own, evidence, skewness)
        shape = NoiseShape.of(residuals._replace(run_variances=state.mean(own.X).exp()))
        modelled = 1 / to_numpy((1 / state.data.outputs_last(state.data.noise)).sum(0))
        streams = float(own.points.counts.median()) if residuals.crn else np.inf
        return cls(own, state, shape, (shape.variance_error - modelled).clip(0), streams)

    def check_tails(self) -> None:
        """Runs on one stream are all lucky or all unlucky, so they count as one."""
        if self.streams < _STREAMS_FOR_TAILS:
            warn(
                f"The tails of a run's noise rest on {self.streams:g} streams of common random "
                f"numbers, so these intervals may cover too little. Use {_STREAMS_FOR_TAILS} or "
                "more, or independent runs."
            )

    def level_errors(self, count: int, rng: np.random.Generator) -> Tensor:
        """(1 + count, m): zero, and then draws of the error in log σ² that all points share."""
        # The error of a variance rests on fourth powers, which leave few degrees of freedom.
        freedom = np.clip(self.shape.size / 7, 4, _KNOWN)
        errors = (
            rng.standard_t(freedom, (count, len(self.level_variance))) * self.level_variance**0.5
        )
        return as_float64(np.pad(errors, ((1, 0), (0, 0))), self.observations.device)

    def draw(
        self, count: int, anchors: Tensor, rng: np.random.Generator, calibrated: bool = True
    ) -> NoiseDraws:
        paths = (Paths.calibrated if calibrated else Paths.draw)(self.state, count, anchors, rng)
        shifts = by_output(self.level_errors(count, rng)[:, None]) / self.state.scale
        paths = replace(paths, coefficients=paths.coefficients + shifts)
        return NoiseDraws(self.observations, paths, self.shape.resampled(count, rng))


@dataclass(frozen=True, eq=False)
class NoiseDraws:
    """The estimate of the noise, and then what it may plausibly be."""

    observations: Observations
    log_variances: Paths
    shapes: NoiseShape

    def std(self, X: Tensor) -> Tensor:
        """(versions, a, m), on the scale of the fit."""
        return (self.log_variances(X) / 2).exp()

    def scores(self, probabilities: np.ndarray) -> Tensor:
        """(versions, a, m): the standardised noise at these quantiles."""
        return as_float64(self.shapes.quantiles(probabilities).mT, self.observations.device)

    def added(self, predictions: Tensor, noise: Tensor) -> Tensor:
        """Runs, from predictions on the outputs' own scale and noise on that of the fit."""
        scale = self.observations.scale
        return predictions + noise if scale is None else scale.restore(scale(predictions) + noise)

    def variance(self, predictions: Tensor, std: Tensor) -> Tensor:
        """Of a run, on the outputs' own scale."""
        if self.observations.scale is None:
            return std.square()
        runs = (self.added(predictions, side * std) for side in (-1, 1))
        return (torch.sub(*runs) / 2).square()


_MODELS: WeakKeyDictionary[FittedModel, NoiseModel | None] = WeakKeyDictionary()


def noise_of(model: FittedModel) -> NoiseModel | None:
    """It is fitted when first needed, and kept for as long as the model is."""
    if model not in _MODELS:
        _MODELS[model] = NoiseModel.fit(model.residuals())
    return _MODELS[model]


def is_noisy(model: FittedModel) -> bool:
    return _has_noise(model.residuals())


def _has_noise(residuals: Residuals) -> bool:
    spread = residuals.observations.rows.y.var(0)
    return bool((residuals.run_variances.amax(0) > _NEGLIGIBLE * spread + 1e-300).any())


def _log_variances(own: Observations, evidence: _Evidence, skewness: Tensor) -> KrigingState:
    """Logarithms waste most of what single runs say, so for those Fisher's scoring follows."""
    some = np.random.default_rng(0).permutation(len(evidence.X))[:_MOST_POINTS]
    X, variances, freedom = (part[np.sort(some).tolist()] for part in evidence)
    like, weights = replace(own.rows, inputs=own.inputs), freedom.clamp_max(1)
    logs, errors = unbiased_logs(variances, freedom.clamp_min(1), skewness)
    rows = noise_rows(like, X, logs, errors / weights)
    data = TrainingSet.of(rows, noise_options(rows, SEPARABLE[1:]))
    state = fit(data, Multistart(1, np.random.default_rng(0)))[0]
    if freedom.median() <= 1:
        errors = (2 + excess_kurtosis(skewness)) / freedom
        for _ in range(_SCORING_STEPS):
            logs = state.mean(X)
            logs = logs + _Evidence(X, variances, freedom).level(logs)
            steps = (variances / logs.exp().clamp_min(1e-300) - 1).clamp_max(8)
            state = refit(state.like(noise_rows(like, X, logs + steps, errors)))
        state = _constant_unless_shown(state)
    rows = state.data.rows
    return state.like(replace(rows, y=rows.y + evidence.level(state.mean(evidence.X))))


def _constant_unless_shown(state: KrigingState) -> KrigingState:
    def misfit(own: KrigingState) -> Tensor:
        n, squares, half_log_det = own.predictor.misfit()
        variance = own.predictor.process_variance
        return (n * variance.log() + squares / variance) / 2 + half_log_det

    constant = replace(state, log_process_variance=torch.full_like(state.process_variance, -20))
    shown = misfit(constant) - misfit(state) > _LEAST_GAIN
    chosen = state.log_process_variance.where(shown, constant.log_process_variance)
    return replace(state, log_process_variance=chosen)
