"""A Kriging model refitted to many other outputs at its own points, for the bootstrap.

Tensors have the resamples first, then the model's members. Inside, outputs are standardised.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, grad_mode
from torchdase.errors import FitError, InputError, warn
from torchdase.kriging.fitting.search import curvature, information
from torchdase.kriging.fitting.warm_start import WarmStart
from torchdase.kriging.noise import dispersion
from torchdase.kriging.noise.variances import sample_noise
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import by_output
from torchdase.kriging.uncertainty.functionals import functional
from torchdase.kriging.uncertainty.paths import Paths
from torchdase.kriging.uncertainty.samples import Ensemble, PredictorSamples, aligned
from torchdase.metamodel.error_law import ErrorLaw
from torchdase.metamodel.protocol import Resampling

# A resample's log likelihood varies by whole units, so this is far below the sampling error.
_TOLERANCE = 1e-2
# Posterior paths are exact at so many points, and their resamples are shown at so many runs.
_ANCHORS, _SHOWN_POINTS = 256, 1000


def bootstrap(state: KrigingState, asked: Resampling, rng: np.random.Generator) -> Ensemble:
    data, (count, method, crn, shape) = state.data, asked
    if shape is not None:
        raise InputError("Give monotone and output_bounds to the Kriging model itself.")
    if method == "residuals":
        raise InputError("method='residuals' is for a Polynomial; use 'conditional'.")
    if data.shape is not None or data.inducing is not None:
        if method != "auto" or crn is not None:
            raise InputError("A model with a shape or inducing points takes only method='auto'.")
        drawn = Ensemble(state, draw_predictors(state, count, rng))
        drawn.means = drawn.predictions(data.points.X[..., :_SHOWN_POINTS, :], False)
        drawn.method = "accepted" if data.shape else "posterior"
        return drawn
    if method == "auto":
        method = "replications" if data.has_runs else "conditional"
    if (method == "replications" and not data.has_runs) or (crn and method != "replications"):
        raise InputError(
            "method='replications' and crn=True go together with a StochasticKriging model that "
            "has replicated points whose runs differ. Otherwise use method='conditional'."
        )
    refits = (
        _resample(state, count, crn, rng)
        if method == "replications"
        else _Simulated(state, count, rng)
    )
    refits.method, refits.normal_intervals, kept = method, method == "parametric", len(refits.means)
    if kept < 2:
        raise FitError(f"Only {kept} of {count} resamples could be fitted. Check model.summary().")
    if kept < count:
        warn(f"{count - kept} of {count} resamples could not be fitted, and are left out.")
    return refits


@grad_mode(False)
def draw_predictors(state: KrigingState, count: int, rng: np.random.Generator) -> PredictorSamples:
    """Bootstrapped predictors, or without replications posterior paths; of the known shape."""
    shape, observations = state.data.shape, state.data.observations

    def draw(size: int) -> Ensemble:
        if state.data.has_runs and state.data.inducing is None:
            return _resample(state, size, None, rng)
        anchors = observations.spread(_ANCHORS, rng)
        paths = (Paths.calibrated if shape is None else Paths.draw)(state, size, anchors, rng)
        return Ensemble(state, paths.predictors())

    if shape is None:
        return draw(count).predictors
    refits, kept, drawn = shape.accept(draw, count, observations, rng)
    return refits.predictors.take(kept)._replace(drawn=kept.new_full((), drawn, dtype=torch.long))


def simulate(state: KrigingState, count: int, rng: np.random.Generator) -> Tensor:
    """Standardised targets (B, *members, rows) drawn from the fitted process."""
    predictor, basis = state.predictor, state.data.design()[1]
    factors = predictor.factors
    normals = as_float64(rng.standard_normal((count, *factors.weights.shape)), basis.device)
    draws = (factors.cholesky @ normals.movedim(0, -1)).movedim(-1, 0)
    trend = (basis @ factors.coefficients[..., None]).squeeze(-1)
    return trend + predictor.process_variance.sqrt()[..., None] * draws


def _resample(
    state: KrigingState, count: int, crn: bool | None, rng: np.random.Generator
) -> _Refits:
    """The distribution-free bootstrap, of each point's runs or of whole streams."""
    data = state.data
    rows, points, quantile = data.rows, data.points, data.options.quantile
    crn = replications.has_common_random_numbers(rows, points) if crn is None else crn
    drawn = replications.resample_runs(rows, points, count, crn, rng)
    means = drawn.means
    if quantile is not None:
        means = replications.resample_quantiles(rows, points, count, crn, quantile, rng)
    # A single run cannot be resampled, so it gets normal noise of the variance it borrowed.
    normals = as_float64(rng.standard_normal(means.shape), data.device)
    means = means + (points.counts == 1)[:, None] * data.outputs_last(data.noise).sqrt() * normals
    refits = _Refits(state, data.trend.standardize(by_output(means)), drawn.run_variances, False)
    refits.crn = crn
    return refits


def _noise_for(state: KrigingState, run_variances: Tensor) -> Tensor:
    """(B, *members, n): the means' noise, as the model would take it from these variances."""
    data, options = state.data, state.data.options
    if data.rows.noise is not None or options.quantile is not None or not options.random:
        return data.noise
    if state.noise_model is not None and options.noise != "sample":
        noise = dispersion.resampled(data, state.noise_model, run_variances)
    else:
        noise = sample_noise(replace(data.points, run_variances=run_variances), data.rows)
    if (link := data.range_link) is not None:
        # Noise that follows a link depends on the means, which the resamples' spread does not show.
        noise = noise.where(link.is_identity, data.outputs_last(data.noise))
    return by_output(noise)


class _Refits(Ensemble):
    """Fits standardised targets (B, *members, rows) in one batch.

    Every search starts from the model's own parameters and curvature, and keeps its family.
    """

    def __init__(
        self, state: KrigingState, y: Tensor, run_variances: Tensor, simulated: bool
    ) -> None:
        data, count, n = state.data, len(y), y.shape[-1]
        samples, search, choice = data.samples(), data.search(), state.choice.flatten()
        x = state.parameters.packed().view_as(search.lower).clamp(search.lower, search.upper)
        noise = _noise_for(state, run_variances) / state.scale.square()
        noise = torch.nn.functional.pad(noise, (0, n - noise.shape[-1])).expand_as(y)
        resamples = replace(
            samples,
            design=samples.design.repeat(count),
            y=y.reshape(-1, n),
            noise=None if samples.noise is None else noise.reshape(-1, n),
        )
        at_start = search.likelihood(resamples).evaluate_repeated(x, choice)
        if simulated and search.estimator != "loo" and count >= 10 * x.shape[-1]:
            # A smooth simulator's own curvature can be far below that of draws from its model.
            hessian = information(at_start.gradient.view(count, *x.shape), search)
        else:
            hessian = curvature(samples, search, x, choice)
        x, choice, hessian = x.repeat(count, 1), choice.repeat(count), hessian.repeat(count, 1, 1)
        start = WarmStart(x, choice, _TOLERANCE, hessian, at_start)
        found = start.estimate(resamples, search.repeated(count))
        worked = found.converged & (found.value + found.weights.sum(-1)).isfinite()
        kept = worked.view(count, -1).all(-1)
        x, coefficients, weights = (
            part.view(count, *data.members, -1)[kept]
            for part in (found.x, found.coefficients, found.weights)
        )
        super().__init__(state, PredictorSamples(x, coefficients, weights, state.predictor.X))
        self.kept, self._y = kept, y[kept]
        self.means = data.outputs_last(data.trend.restore(self._y[..., : len(data.points.counts)]))
        if (linearization := data.linearization) is not None:
            self.means = (data.link.inverse if simulated else linearization.means_of)(self.means)

    def error_law(self, X: Tensor, centre: Tensor, variance: Tensor, gradient: bool) -> ErrorLaw:
        """The resamples have half the say, as far as the error is noise.

        They come from the fit, so only cross-validation can tell how well that interpolates.
        """
        law = self._law_around(X, centre, gradient)
        parts = law.parts
        ratios = variance / parts.variance
        if (link := self.state.data.range_link) is not None:
            # In the output's units, one far sample would decide the resamples' variance.
            of_link = (
                1.0 if gradient else link(self.samples(X, centre, False)[0]).var(0) / parts.variance
            )
            ratios = ratios.where(
                link.is_identity[..., None] if gradient else link.is_identity, of_link
            )
        share = (parts.noise / parts.variance).nan_to_num(0) / 2
        factor = 1 + share * (ratios.nan_to_num(1, 1) - 1)
        return replace(law, parts=parts.scaled(factor))


class _Simulated(_Refits):
    """Den Hertog, Kleijnen and Siem's parametric bootstrap, of outputs drawn from the process."""

    def __init__(self, state: KrigingState, count: int, rng: np.random.Generator) -> None:
        variances = replications.redraw_variances(state.data.points, count, rng).run_variances
        super().__init__(state, simulate(state, count, rng), variances, True)
        # Evenly spread quantiles in random order add less noise than independent draws.
        quantiles = scipy.special.ndtri((rng.permutation(len(self._y)) + 0.5) / len(self._y))
        self._normals = as_float64(quantiles, state.data.device)

    @cached_property
    def _known_weights(self) -> Tensor:
        """Those of the process's mean given the simulated outputs, with known parameters."""
        factors, basis = self.state.predictor.factors, self.state.data.design()[1]
        centred = self._y - (basis @ factors.coefficients[..., None]).squeeze(-1)
        whitened = linalg.solve_lower(factors.cholesky, centred.movedim(0, -1))
        return linalg.solve_transposed(factors.cholesky, whitened).movedim(-1, 0)

    def samples(self, X: Tensor, centre: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """The centre plus the process minus each refit. Given its outputs the process is normal."""
        original, trend = self.state.predictor, self.state.data.trend

        def error(points: Tensor, part: slice) -> Tensor:
            cross = original.correlation.matrix(trend.cube(points), original.X)
            weights = aligned(self._known_weights[part], points.ndim - 1)
            # Unlike a matrix product, this makes no copy of the correlations for each resample.
            process = torch.einsum("...an,...n->...a", cross, weights)
            process = (
                process + (trend.basis(points) @ original.factors.coefficients[..., None])[..., 0]
            )
            return self.state.scale * (process - self._standardized(points, part))

        def latent_errors(of_gradient: bool) -> tuple[Tensor, Tensor]:
            errors = self._evaluate(error, X, of_gradient)
            left = self._known_trend_variance(X, of_gradient)
            normals = self._normals.view(-1, *[1] * left.ndim)
            return errors + normals * left.sqrt(), errors.square().mean(0) + left

        errors, variance = latent_errors(gradient)
        if (link := self.state.data.range_link) is None:
            return centre + errors, variance
        latent = self.state.mean(X)
        if not gradient:
            return link.inverse(latent + errors), link.moments(latent, variance)[1]
        slopes = link.slope(latent + latent_errors(False)[0])[..., None]
        samples = slopes * (centre / link.slope(latent)[..., None] + errors)
        return samples, (samples - centre).square().mean(0)

    def _known_trend_variance(self, X: Tensor, gradient: bool) -> Tensor:
        """Shaped as the predictions or the gradient."""
        columns = range(X.shape[-1]) if gradient else [None]
        found = [functional(self.state, X, j).known_trend_variance for j in columns]
        whole = self.state.data.gradients_by_output(torch.stack(found, -1))
        return whole if gradient else whole[..., 0]
