"""A Kriging model refitted to many other outputs at its own points, for the bootstrap.

Tensors have the resamples first, then the model's members. Inside, outputs are standardised.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, grad_mode
from torchdase.kriging.fitting.search import curvature, information, reestimate
from torchdase.kriging.interop.process import by_output
from torchdase.kriging.predictor import kriging_mean
from torchdase.kriging.uncertainty.paths import Paths
from torchdase.kriging.uncertainty.samples import Ensemble, PredictorSamples, aligned, spread_over

if TYPE_CHECKING:
    from torchdase.kriging.model import Kriging

# A resample's log likelihood varies by whole units, so this is far below the sampling error.
_TOLERANCE = 1e-2
# The half-width of the difference that stands for the process's slope, as a share of the range.
_STEP = 1e-3


def simulate(model: Kriging, count: int, rng: np.random.Generator) -> Tensor:
    """Standardised targets (B, *members, rows) drawn from the fitted process."""
    predictor, basis = model._predictor(), model._design()[1]
    factors = predictor.factors
    normals = as_float64(rng.standard_normal((count, *factors.weights.shape)), model.device)
    draws = (factors.cholesky @ normals.movedim(0, -1)).movedim(-1, 0)
    trend = (basis @ factors.coefficients[..., None]).squeeze(-1)
    return trend + predictor.process_variance.sqrt()[..., None] * draws


def resample(
    model: Kriging, count: int, simulated: bool, crn: bool, rng: np.random.Generator
) -> Refits:
    """Refits to draws from the fitted process, or else to resampled replications."""
    rows, points, quantile = model._rows, model._points, model._options.quantile
    noise = model._lower(model._noise)
    if simulated:
        drawn, y = replications.redraw_variances(points, count, rng), simulate(model, count, rng)
    else:
        drawn = replications.resample_runs(rows, points, count, crn, rng)
        if quantile is not None:
            drawn = replace(
                points,
                means=replications.resample_quantiles(rows, points, count, crn, quantile, rng),
            )
        # A single run cannot be resampled, so it gets normal noise of the variance it borrowed.
        normals = as_float64(rng.standard_normal(drawn.means.shape), model.device)
        means = drawn.means + (points.counts == 1)[:, None] * noise.sqrt() * normals
        y = model.mean_module.standardize(by_output(means))
    if rows.noise is None and quantile is None:
        noise = model._resampled_noise(drawn)
    return Refits(model, y, noise, simulated)


@grad_mode(False)
def draw_versions(model: Kriging, count: int, rng: np.random.Generator) -> PredictorSamples:
    """Bootstrapped predictors, or without replications posterior paths; of the known shape."""
    shape = model._options.shape
    if model._has_runs and model._inducing is None:
        crn = replications.has_common_random_numbers(model._rows, model._points)
        drawn = resample(model, count, False, crn, rng).versions
    else:
        anchors = spread_over(model, 256, rng)
        drawn = Paths.draw(model, count, anchors, rng, calibrated=shape is None).versions()
    return drawn if shape is None else drawn.take(shape.holds(Ensemble(model, drawn), rng))


class Refits(Ensemble):
    """Fits standardised targets (B, *members, rows) in one batch; `noise` is that of the means.

    Every search starts from the model's own parameters and curvature, and keeps its family.
    `simulated` says that the targets were drawn from the model.
    """

    def __init__(self, model: Kriging, y: Tensor, noise: Tensor, simulated: bool) -> None:
        trend, count, n = model.mean_module, len(y), y.shape[-1]
        samples, search = model._samples(), model._search()
        x, choice = (part.detach() for part in model._get_parameters())
        x, choice = x.reshape(-1, x.shape[-1]).clamp(search.lower, search.upper), choice.flatten()

        noise = by_output(noise) / trend.scale[..., None].square()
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
        lower, upper = search.lower.repeat(count, 1), search.upper.repeat(count, 1)
        found = reestimate(
            resamples,
            replace(search, lower=lower, upper=upper),
            x.repeat(count, 1),
            choice.repeat(count),
            hessian.repeat(count, 1, 1),
            _TOLERANCE,
            at_start,
        )
        worked = found.converged & (found.value + found.weights.sum(-1)).isfinite()
        kept = worked.view(count, -1).all(-1)
        x, coefficients, weights = (
            part.view(count, *model._members, -1)[kept]
            for part in (found.x, found.coefficients, found.weights)
        )
        super().__init__(model, PredictorSamples(x, coefficients, weights, model._predictor().X))
        self.kept, self._y = kept, y[kept]
        self.means = model._lower(trend.restore(self._y[..., : len(model._points.counts)]))
        self._conditional_weights: Tensor | None = None

    def errors(self, X: Tensor, slopes: bool) -> tuple[Tensor, Tensor]:
        """For simulated outputs: the mean and variance of the process minus each refit.

        Given the simulated outputs, the process at X is normal, so it need not be drawn.
        """
        original = self._original
        if self._conditional_weights is None:
            factors, basis = original.factors, self.model._design()[1]
            centred = self._y - (basis @ factors.coefficients[..., None]).squeeze(-1)
            whitened = linalg.solve_lower(factors.cholesky, centred.movedim(0, -1))
            weights = linalg.solve_transposed(factors.cholesky, whitened)
            self._conditional_weights = weights.movedim(-1, 0)
        known = self._conditional_weights

        def error(points: Tensor, part: slice) -> Tensor:
            cross = original.correlation.matrix(self.model.cube(points), original.X)
            basis = self.model.mean_module.basis(points)
            weights = aligned(known[part], points.ndim - 1)
            process = kriging_mean(cross, basis, original.factors.coefficients, weights)
            return process - self._standardized(points, part)

        variance = self._slope_variance(X) if slopes else self._variance(X)
        return self._evaluate(error, X, slopes, 0), variance

    def _variance(self, X: Tensor) -> Tensor:
        """The process's variance (..., a, m) given the outputs, with known parameters."""
        model, original = self.model, self._original
        unit = model.cube(model._lift(X))
        left = original.correlation.diagonal(unit) - self._explained(unit).square().sum(-2)
        return model._lower(model.covar_module.outputscale[..., None] * left.clamp_min(0))

    def _slope_variance(self, X: Tensor) -> Tensor:
        """The same for the process's slopes, (..., a, m, k).

        They are central differences, which also exist for a process that has no derivative.
        """
        model, correlation = self.model, self._original.correlation
        X, training = model._lift(X), model._lift(model._points.X)
        steps = _STEP * (training.amax(-2, keepdim=True) - training.amin(-2, keepdim=True))
        inputs, columns = model._rows.inputs, []
        for j, direction in enumerate(linalg.identity(X)):
            step = (_STEP * X if inputs.logs[j] else steps)[..., j, None] * (not inputs.levels[j])
            ahead, behind = model.cube(X + step * direction), model.cube(X - step * direction)
            prior = correlation.diagonal(ahead) + correlation.diagonal(behind)
            prior = prior - 2 * correlation.paired(ahead, behind)
            left = prior - (self._explained(ahead) - self._explained(behind)).square().sum(-2)
            left = left.clamp_min(linalg.EPSILON) / (2 * step[..., 0]).square()
            columns.append(left.masked_fill(step[..., 0] == 0, 0))
        variance = model.covar_module.outputscale[..., None, None] * torch.stack(columns, -1)
        return model._lower_gradient(variance)

    def _explained(self, unit: Tensor) -> Tensor:
        original = self._original
        cross = original.correlation.matrix(unit, original.X)
        return linalg.solve_lower(original.factors.cholesky, cross.mT)
