"""A run's own noise, for the analyses that are about one run and not about its expectation.

For any metamodel, a run is μ(x) + √(φ(x) · V(μ)) · z. The link gives the variance function V and
the range that the run stays in. log φ is a Kriging model of the dispersion, and z has the
residuals' own distribution. Flags and counts have their discrete distributions instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._data.skewness import Skewness, excess_kurtosis
from torchdase._numerics.devices import as_float64, grad_mode, to_numpy
from torchdase.errors import warn
from torchdase.kriging.correlations import SEPARABLE
from torchdase.kriging.fitting.fit import fit, refit
from torchdase.kriging.fitting.multistart import Multistart
from torchdase.kriging.noise.asymmetry import asymmetry_rows
from torchdase.kriging.noise.dispersion import noise_options
from torchdase.kriging.noise.evidence import DispersionEvidence, noise_rows
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet, by_output
from torchdase.kriging.uncertainty.paths import Paths
from torchdase.metamodel.discrete import discrete_quantiles
from torchdase.metamodel.links import Link, RangeLink
from torchdase.metamodel.noise_shape import LocalQuantiles, NoiseShape, Residuals
from torchdase.metamodel.observations import Observations
from torchdase.metamodel.protocol import FittedModel

# Draws of the noise's variance are exact at so many points.
NOISE_ANCHORS = 64
Of = Literal["run", "mean"]

# Noise below this share of the outputs' variance is a nugget for rounding errors.
_NEGLIGIBLE = 1e-7
# The models of the noise are fitted to no more points than this.
_MOST_POINTS = 500
# A variance that the metamodel was given counts as so many degrees of freedom.
_KNOWN = 1e3
# A fit that nearly interpolates leaves its residuals next to no degrees of freedom, which would
# allow noise of any size. Yet that very fit shows the noise to be small, so they count as so many.
_LEAST_FREEDOM = 2.0
_STREAMS_FOR_TAILS = 30
# Fewer runs than this may be equal by rounding alone.
_RUNS_FOR_TIES = 5
# Runs count as equal if their variance is at most this share of the largest.
_TIED = 1e-20
# Single runs show that the noise varies if that gains so much log likelihood.
_LEAST_GAIN = 2.0
_SCORING_STEPS = 2
# One wild run may raise its point's log dispersion by this much at most, lest scoring overshoot.
_LONGEST_STEP = 8.0
# The least lengthscale, as a share of an input's range. It can be shorter than in a model whose
# weights come from it, since here an error in the dispersion cannot bias the mean.
_SHORTEST = 0.25


@dataclass(frozen=True, eq=False)
class NoiseModel:
    observations: Observations
    state: KrigingState  # of log φ on the scale of the fit, with a correlation that is a product
    shape: NoiseShape
    asymmetry: KrigingState | None  # of the L-skewness, if enough points have enough runs
    level_variance: np.ndarray  # (m,): of an error in log φ that all points share
    streams: float  # of common random numbers; infinite without them

    @classmethod
    @grad_mode(False)
    def fit(cls, residuals: Residuals) -> NoiseModel | None:
        """None for a deterministic simulator."""
        observations, link = residuals.observations, residuals.observations.link
        if not _has_noise(residuals):
            return None
        skewness = Skewness.of(observations.rows, observations.points, residuals.crn).value
        state = _log_dispersions(observations, _evidence(residuals), skewness)
        variances = state.mean(observations.X).exp() * link.variance_function(residuals.fitted)
        shape = NoiseShape.of(residuals._replace(run_variances=variances))
        modelled = 1 / to_numpy((1 / state.data.outputs_last(state.data.noise)).sum(0))
        level_variance = (shape.variance_error - modelled).clip(0)
        streams = float(observations.points.counts.median()) if residuals.crn else np.inf
        asymmetry = None
        if (rows := asymmetry_rows(observations)) is not None:
            index = torch.tensor(_some(len(rows.X)), device=observations.device)
            asymmetry = _smoothed(rows.take(index))
        return cls(observations, state, shape, asymmetry, level_variance, streams)

    def check_tails(self) -> None:
        """Warn if the runs cannot have shown the tail of a run's noise."""
        check_streams(self.streams)
        _check_ties(self.observations)

    def level_errors(self, count: int, rng: np.random.Generator) -> Tensor:
        """(1 + count, m): zero, and then draws of the error in log φ that all points share.

        Given an estimate with ν degrees of freedom, a variance is ν/χ² times as large, and so more
        likely far above it than far below. ν itself rests on fourth powers, which leave only a
        seventh of the runs' degrees of freedom, so each draw has its own.
        """
        shape = (count, len(self.level_variance))
        of_kurtosis = np.clip(self.shape.size / 7, 4, _KNOWN)
        variances = self.level_variance * of_kurtosis / rng.chisquare(of_kurtosis, shape)
        freedom = (2 / variances.clip(1e-12)).clip(2)
        errors = np.log(freedom / rng.chisquare(freedom))
        return as_float64(np.pad(errors, ((1, 0), (0, 0))), self.observations.device)

    def draw(
        self, count: int, anchors: Tensor, rng: np.random.Generator, calibrated: bool = True
    ) -> NoiseDraws:
        """The estimate and `count` plausible versions, which are most faithful at the anchors."""
        draw = Paths.calibrated if calibrated else Paths.draw
        levels = self.level_errors(count, rng)[:, None]
        log_dispersions = _shifted(draw(self.state, count, anchors, rng), levels)
        asymmetries = None
        if self.asymmetry is not None:
            # The pooled shape has the average asymmetry, and its resamples the error of that.
            asymmetries = draw(self.asymmetry, count, anchors, rng)
            averages = asymmetries(self.asymmetry.data.points.X).mean(1, keepdim=True)
            asymmetries = _shifted(asymmetries, -averages)
        shapes = self.shape.resampled(count, rng)
        return NoiseDraws(self.observations, log_dispersions, asymmetries, shapes)


def check_streams(streams: float) -> None:
    """Warn of a tail from few streams. Runs on one are all lucky or unlucky, and count as one."""
    if streams < _STREAMS_FOR_TAILS:
        warn(
            f"The tails of a run's noise rest on {streams:g} streams of common random numbers, so "
            f"these intervals may cover too little. Use {_STREAMS_FOR_TAILS} or more, or "
            "independent runs."
        )


def _check_ties(observations: Observations) -> None:
    """Warn if a continuous output's runs are all equal at some points, and differ at others.

    Such an output is mostly one value and rarely much more, as overtime is. A few runs a point
    then miss the rare ones just where a decision looks best.
    """
    points, link = observations.points, observations.link
    is_replicated = points.counts[:, None] >= _RUNS_FOR_TIES
    is_tied = points.run_variances <= _TIED * points.run_variances.amax(0)
    # The link accounts for the ties of flags and counts, and for those at an end of the range.
    is_unexpected = is_replicated & is_tied & (link.variance_function(points.means) > 0)
    if isinstance(link, RangeLink):
        is_unexpected &= ~link.is_discrete
    tied_points = int((is_unexpected & points.run_variances.any(0)).sum(0).max())
    if tied_points > 1:
        warn(
            f"At {tied_points} points every run gave the same value, although elsewhere they "
            "differ. If large runs are only too rare to have shown there, this tail and its "
            "interval are too low. Settle it with td.risk on the simulator itself."
        )


def _shifted(paths: Paths, shifts: Tensor) -> Paths:
    """Paths with a constant trend, each moved by its shift (paths, 1, m)."""
    return replace(paths, coefficients=paths.coefficients + by_output(shifts) / paths.state.scale)


@dataclass(frozen=True, eq=False)
class NoiseDraws:
    """The estimate of the noise, and then what it may plausibly be."""

    observations: Observations
    log_dispersions: Paths  # from points (a, k) to (versions, a, m)
    asymmetries: Paths | None  # likewise: by how much the L-skewness exceeds its average
    shapes: NoiseShape

    @property
    def link(self) -> Link:
        return self.observations.link

    def quantiles(self, probabilities: np.ndarray) -> LocalQuantiles:
        return self.shapes.local_quantiles(probabilities, self.observations.device)

    def variance(self, means: Tensor, log_dispersions: Tensor) -> Tensor:
        """Of a run, on the outputs' own scale."""
        if self.observations.scale is not None:
            one = torch.ones_like(means)
            below, above = (self.continuous_runs(means, log_dispersions, z) for z in (-one, one))
            return ((above - below) / 2).square()
        if isinstance(self.link, RangeLink):
            log_dispersions = log_dispersions.masked_fill(self.link.is_flag, 0)
        return log_dispersions.exp() * self.link.variance_function(means)

    def continuous_runs(self, means: Tensor, log_dispersions: Tensor, scores: Tensor) -> Tensor:
        """The runs that have this standardised noise. Autograd can follow them."""
        if (scale := self.observations.scale) is not None:
            return scale.restore(scale(means) + (log_dispersions / 2).exp() * scores)
        stds = self.variance(means, log_dispersions).clamp_min(1e-300).sqrt()
        return self.link.clamp(means + stds * scores)

    def runs(self, means: Tensor, X: Tensor, probabilities: np.ndarray) -> Tensor:
        """(versions, a, m): a run at each point, at that point's quantile of the noise."""
        return self._at(means, X)(probabilities)

    def at_quantiles(self, means: Tensor, X: Tensor, probabilities: np.ndarray) -> Iterator[Tensor]:
        """For each quantile of the estimated noise, the runs (a, m) at all the points."""
        runs = self._at(means, X)
        return (runs(probability)[0] for probability in probabilities[:, None])

    def _at(self, means: Tensor, X: Tensor) -> Callable[[np.ndarray], Tensor]:
        asymmetries = None if self.asymmetries is None else self.asymmetries(X)
        return partial(self._runs, means, self.log_dispersions(X), asymmetries)

    def _runs(
        self,
        means: Tensor,
        log_dispersions: Tensor,
        asymmetries: Tensor | None,
        probabilities: np.ndarray,
    ) -> Tensor:
        scores = self.quantiles(probabilities)(asymmetries)
        runs = self.continuous_runs(means, log_dispersions, scores)
        if not isinstance(link := self.link, RangeLink) or not link.is_discrete.any():
            return runs
        uniforms = as_float64(probabilities[:, None], means.device)
        whole = discrete_quantiles(link, means, self.variance(means, log_dispersions), uniforms)
        return whole.where(link.is_discrete, runs)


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


def _evidence(residuals: Residuals) -> DispersionEvidence:
    """From the runs; or from the variances that the metamodel was given, if it was given any."""
    observations, fitted = residuals.observations, residuals.fitted
    rows, link = observations.rows, observations.link
    if rows.noise is not None and rows.noise.any() and rows.run_variances is None:
        known = residuals.run_variances / link.variance_function(fitted).clamp_min(1e-300)
        freedom = torch.full_like(known, _KNOWN)
        return DispersionEvidence(observations.X, known, known, freedom, freedom > 0)
    points = replace(observations.points, X=observations.X)
    evidence = DispersionEvidence.of(points, link, fitted, residuals.shares)
    shortfall = (_LEAST_FREEDOM / evidence.freedom.sum(0)).clamp_min(1)
    return evidence._replace(freedom=evidence.freedom * shortfall)


def _some(count: int) -> list[int]:
    """The indices of a bounded part of so many points."""
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_POINTS]).tolist()


def _smoothed(rows: Rows) -> KrigingState:
    """A model of noisy estimates. Like any random output's, its fit has the prior under noise."""
    options = replace(noise_options(rows, SEPARABLE[1:], _SHORTEST), random=True)
    data = TrainingSet.of(rows, options)
    return fit(data, Multistart(1, np.random.default_rng(0)))[0]


def _log_dispersions(
    observations: Observations, evidence: DispersionEvidence, skewness: Tensor
) -> KrigingState:
    """A fit to the logarithms of the estimates, and then Fisher's scoring on the estimates.

    Logarithms waste most of what single runs say. They also understate the dispersion most where
    its tail is longest, since a few runs seldom show that tail.
    """
    part = evidence.take(_some(len(evidence.X)))
    like = replace(observations.rows, inputs=observations.inputs)
    rows = part.logs(like, skewness)
    state = _smoothed(rows)
    # The relative variance of a sample variance with ν degrees of freedom is 2/ν + κ/(ν + 1).
    errors = 2 / part.freedom + excess_kurtosis(skewness) / (part.freedom + (part.freedom > 1))
    assert rows.noise is not None
    errors = errors.where(part.is_informative, rows.noise)
    for _ in range(_SCORING_STEPS):
        logs = state.mean(part.X)
        logs = logs + part.level(logs)
        steps = (part.by_fitted_means / logs.exp().clamp_min(1e-300) - 1).clamp_max(_LONGEST_STEP)
        steps = steps * part.is_informative
        # The estimates scatter by more than that if the tails are longer than the skewness shows.
        errors = errors * (steps.square() / errors).mean(0).clamp_min(1)
        state = refit(state.like(noise_rows(like, part.X, logs + steps, errors)))
    if part.freedom.median() <= 1:
        state = _constant_unless_shown(state)
    rows = state.data.rows
    return state.like(replace(rows, y=rows.y + evidence.level(state.mean(evidence.X))))


def _constant_unless_shown(state: KrigingState) -> KrigingState:
    """The model, or a constant for the outputs whose dispersion is not shown to vary."""
    constant = replace(state, log_process_variance=torch.full_like(state.process_variance, -20))
    shown = state.log_likelihood() - constant.log_likelihood() > _LEAST_GAIN
    chosen = state.log_process_variance.where(shown, constant.log_process_variance)
    return replace(state, log_process_variance=chosen)
