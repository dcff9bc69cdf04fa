"""A Kriging model refitted to many other outputs at its own points, for the bootstrap.

Tensors have the resamples first, then the model's members. Inside, outputs are standardised.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import chunks, joined
from torchdase.kriging.correlations import Correlation
from torchdase.kriging.estimation import curvature, information, reestimate
from torchdase.kriging.model import Kriging
from torchdase.kriging.predictor import kriging_mean
from torchdase.kriging.process import by_output

# A resample's log likelihood varies by whole units, so this is far below the sampling error.
_TOLERANCE = 1e-2
# The half-width of the difference that stands for the process's slope, as a share of the range.
_STEP = 1e-3


def simulate(model: Kriging, normals: Tensor) -> Tensor:
    """Outputs (B, ..., n, m) drawn from the fitted process, for normals of the same shape."""
    predictor, basis = model._predictor(), model._design()[1]
    factors = predictor.factors
    draws = (factors.cholesky @ by_output(normals).movedim(0, -1)).movedim(-1, 0)
    trend = (basis @ factors.coefficients[..., None]).squeeze(-1)
    y = trend + predictor.process_variance.sqrt()[..., None] * draws
    return model._lower(model.mean_module.restore(y))


class Refits:
    """Fits `means` (B, ..., n, m), whose known variances are `noise`, all in one batch.

    Every search starts from the model's own parameters and curvature, and keeps its family.
    `simulated` says that the means were drawn from the model.
    """

    def __init__(self, model: Kriging, means: Tensor, noise: Tensor, simulated: bool) -> None:
        self.model, self._original = model, model._predictor()
        trend, count = model.mean_module, len(means)
        samples, search = model._samples(), model._search()
        x, choice = (part.detach() for part in model._get_parameters())
        x, choice = x.reshape(-1, x.shape[-1]).clamp(search.lower, search.upper), choice.flatten()

        y, n = trend.standardize(by_output(means)), means.shape[-2]
        noise = (by_output(noise) / trend.scale[..., None].square()).expand_as(y)
        resamples = replace(
            samples,
            design=samples.design.repeat(count),
            y=y.reshape(-1, n),
            noise=None if samples.noise is None else noise.reshape(-1, n),
        )
        at_start = search.criterion(resamples).evaluate_repeated(x, choice)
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
        self.kept = worked.view(count, -1).all(-1)
        self._y = y[self.kept]
        self._x, self._coefficients, self._weights = (
            part.view(count, *model._members, -1)[self.kept]
            for part in (found.x, found.coefficients, found.weights)
        )
        self._conditional_weights: Tensor | None = None

    def parameters(self) -> dict[str, Tensor]:
        """Each estimated parameter as (B, ..., m), in the user's units."""
        model, x = self.model, self._x
        found: dict[str, Tensor] = {}
        if not model._options.user_kernel:
            names = model._rows.inputs.feature_names
            lengthscales = x[..., : len(names)].exp() / model.cube.factor[..., 0, :]
            found |= {f"lengthscale {name}": lengthscales[..., j] for j, name in enumerate(names)}
            if model._options.has_powers:
                found |= {f"power {name}": x[..., len(names) + j] for j, name in enumerate(names)}
        found["process variance"] = x[..., -2].exp() * model.mean_module.scale.square()
        if model._options.fits_nugget:
            found["nugget"] = x[..., -1].exp()
        return {name: model._lower(values[..., None])[..., 0, :] for name, values in found.items()}

    def predictions(self, X: Tensor, slopes: bool) -> Tensor:
        """Each refit's predictor (B, ..., a, m), or its gradient (B, ..., a, m, k)."""
        offset = 0 if slopes else self.model.mean_module.offset[..., None]
        return self._evaluate(self._refitted, X, slopes, offset)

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
            weights = _aligned(known[part], points.ndim - 1)
            process = kriging_mean(cross, basis, original.factors.coefficients, weights)
            return process - self._refitted(points, part)

        variance = self._slope_variance(X) if slopes else self._variance(X)
        return self._evaluate(error, X, slopes, 0), variance

    def _refitted(self, points: Tensor, part: slice) -> Tensor:
        """Points have a first dimension for the resamples, which may be of size one."""
        x, coefficients, weights = (
            _aligned(values[part], points.ndim - 1)
            for values in (self._x, self._coefficients, self._weights)
        )
        original = self._original.correlation
        correlation = Correlation(original.families, original.choice, x[..., :-2])
        cross = correlation.matrix(self.model.cube(points), self._original.X)
        return kriging_mean(cross, self.model.mean_module.basis(points), coefficients, weights)

    def _evaluate(
        self,
        function: Callable[..., Tensor],
        X: Tensor,
        slopes: bool,
        offset: Tensor | float,
    ) -> Tensor:
        model = self.model
        X = model._lift(X)
        batch = torch.broadcast_shapes(X.shape[:-2], model._members)
        X = X.expand(1, *batch, -1, -1)
        each = X[..., 0].numel() * self._weights.shape[-1] * (X.shape[-1] if slopes else 1)
        scale = model.mean_module.scale[..., None]

        def of_resamples(part: slice) -> Tensor:
            if not slopes:
                return model._lower(offset + scale * function(X, part))
            points = X.expand(part.stop - part.start, *X.shape[1:])
            values = pointwise_gradient(partial(function, part=part), points)
            return model._lower_gradient(scale[..., None] * values)

        return joined(map(of_resamples, chunks(len(self._x), each, X.device)), len(self._x))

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


def _aligned(values: Tensor, ndim: int) -> Tensor:
    """(B, *members, p) with room after B for the new points' own batch dimensions."""
    return values.reshape(len(values), *[1] * (ndim - values.ndim), *values.shape[1:])
