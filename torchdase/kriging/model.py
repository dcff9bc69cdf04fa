"""Kriging for deterministic simulators."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import Device, as_float64, chunks, joined, recording
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import FitError, InputError, check_count
from torchdase.kriging import diagnostics, storage
from torchdase.kriging.estimation import estimate
from torchdase.kriging.likelihood import Estimator
from torchdase.kriging.modules import TrendFunction, TrendName
from torchdase.kriging.options import CorrelationChoice, Options, Range, read_families, read_nugget
from torchdase.kriging.process import MAX_POINTS, Process
from torchdase.space import SpaceLike, space_of
from torchdase.tables.archive import PathLike
from torchdase.tables.observations import Rows
from torchdase.tables.results import Prediction, Report


@recording(True)
def read_rows(X: Any, y: Any, space: SpaceLike | None, device: Device, name: str = "y") -> Rows:
    known = space_of(X, space)
    return Rows.read(X, y, device, None if known is None else known._inputs, name=name)


class Kriging(Process):
    """Ordinary and universal Kriging: y(x) = f(x)′β + M(x), with M a Gaussian process.

    It is a GPyTorch `ExactGP` and a BoTorch `Model`.

    Args:
        X: Inputs, (..., n, k). Columns of a DataFrame are matched by name from then on.
        y: Outputs, (n,) or (..., n, outputs). Each output and batch member has its own parameters.
        correlation: "gaussian", "exponential", "power_exponential", "matern32", "matern52",
            "product_matern32" or "product_matern52"; a list of these, of which the best is kept;
            "auto" for the Gaussian and the four Matérn families; or a GPyTorch kernel, which gets
            inputs scaled to the unit cube.
        trend: "constant", "linear", "quadratic", or a function from points (n, k) to basis
            values (n, q).
        estimator: Restricted likelihood ("reml"), likelihood ("ml") or leave-one-out error ("loo").
        lengthscales: Fixed values in the inputs' units: one for all, one for each, or a dict by
            name. Those that are None or left out are estimated.
        lengthscale_bounds: (low, high), each end given as `lengthscales` is.
        powers: Fixed powers for "power_exponential", given as `lengthscales` is.
        process_variance: A fixed variance of M: one for all outputs, or one for each.
        process_variance_bounds: (low, high).
        nugget: Noise as a share of the process variance: a number, "fit", or None for the least
            that rounding errors allow.
        nugget_bounds: (low, high) for nugget="fit".
        space: The inputs' names, log scales and categories, if X does not tell them.
        device: Where to work; by default, where the data are.
    """

    _kind = "kriging"

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        correlation: CorrelationChoice = "auto",
        trend: TrendName | TrendFunction = "constant",
        estimator: Estimator = "reml",
        lengthscales: Any = None,
        lengthscale_bounds: tuple[Any, Any] | None = None,
        powers: Any = None,
        process_variance: Any = None,
        process_variance_bounds: tuple[Any, Any] | None = None,
        nugget: float | Literal["fit"] | None = None,
        nugget_bounds: tuple[float | None, float | None] | None = None,
        space: SpaceLike | None = None,
        device: Device = None,
    ) -> None:
        rows = X if isinstance(X, Rows) else read_rows(X, y, space, device)
        features, outputs = rows.inputs.feature_names, rows.outputs.names
        with recording(True):
            options = Options(
                read_families(correlation, len(features), rows.y.device),
                trend,
                estimator,
                Range.read("lengthscales", lengthscales, lengthscale_bounds, features),
                Range.read("powers", powers, None, features),
                Range.read("process_variance", process_variance, process_variance_bounds, outputs),
                read_nugget(nugget, nugget_bounds),
            )
        self._build(rows, options)
        diagnostics.check_trend(self)

    def fit(self, seed: int | None = 0, *, n_starts: int = 3) -> Self:
        """Estimate the parameters that are not fixed, from `n_starts` starts in each family."""
        rng, n_starts = stream(seed, Purpose.FIT), check_count("n_starts", n_starts)
        if not self._has_own_scaling:
            self._build(self._rows.to(self.device), self._options)
            diagnostics.check_trend(self)
        with recording(False):
            found = estimate(self._samples(), self._search(), n_starts, rng)
            if not found.value.isfinite().all():
                raise FitError(
                    "No parameters gave a positive definite correlation matrix. Try nugget='fit' "
                    "or another correlation."
                )
            self._take_estimate(found.x, found.choice)
            diagnostics.check_fit(self, found.converged)
        return self

    def _take_estimate(self, x: Tensor, choice: Tensor) -> None:
        x, choice = x.view(*self._members, -1).clone(), choice.view(self._members)
        self._settle(x, choice)
        jitter = self._predictor().factors.jitter
        if jitter.any():
            # In the likelihood, the jitter also serves GPyTorch's own computations.
            x[..., -1] = x[..., -1].logaddexp(jitter.log())
            self._settle(x, choice)

    def predict(self, X: Any) -> Prediction:
        """The predictor and its variance at points (..., a, k), shaped like y.

        Autograd records if X or the training data require gradients, or after `train()`.
        """
        with self._recording_for(X):
            predictor, trend = self._predictor(), self.mean_module

            def moments(part: Tensor) -> Tensor:
                unit = self.cube(part)
                projection = predictor.project(unit, trend.basis(part))
                return torch.stack([projection.mean, predictor.variance(unit, projection)])

            points = self._read_points(X)
            mean, variance = joined(map(moments, self._chunks_of(points)), points.shape[-2], -1)
            return self._prediction(mean, variance)

    def gradient(self, X: Any) -> Tensor:
        """The predictor's gradient: shaped as a prediction, and then one value for each input."""
        with self._recording_for(X):
            predictor, trend = self._predictor(), self.mean_module

            def mean(points: Tensor) -> Tensor:
                return trend.restore(predictor.mean(self.cube(points), trend.basis(points)))

            def slopes(part: Tensor) -> Tensor:
                batch = torch.broadcast_shapes(part.shape[:-2], self._members)
                return pointwise_gradient(mean, part.expand(*batch, -1, -1))

            points = self._read_points(X)
            parts = map(slopes, self._chunks_of(points, self.cube.factor.shape[-1]))
            gradient = self._lower_gradient(joined(parts, points.shape[-2], -2))
            return self._rows.outputs.shaped(gradient, -2)

    def leave_one_out(self, *, refit_trend: bool = True) -> Prediction:
        """Each distinct point predicted from the others, in closed form with the same parameters.

        Points are in the order of their first rows. With `refit_trend=False`, the means keep the
        trend of all the data, as DiceKriging's do.
        """
        with self._recording_for(None):
            predictor = self._predictor()
            errors, variance = predictor.leave_one_out(refit_trend)
            noise = self.likelihood.noise / self.mean_module.scale[..., None].square()
            noise = noise + (predictor.process_variance * predictor.factors.jitter)[..., None]
            observed = self.mean_module.standardize(self.train_targets)
            return self._prediction(observed - errors, (variance - noise).clamp_min(0))

    def sample(self, X: Any, n_samples: int = 1, *, seed: int | None = 0) -> Tensor:
        """Joint draws from the posterior: `n_samples` of them, each shaped like a prediction."""
        shape = torch.Size([check_count("n_samples", n_samples)])
        with self._recording_for(X):
            points = self._read_points(X)
            if points.shape[-2] > MAX_POINTS:
                raise InputError(f"X has too many points to sample jointly; use {MAX_POINTS:,}.")
            posterior = self.posterior(points)
            normals = stream(seed, Purpose.SAMPLE).standard_normal(shape + posterior.mean.shape)
            draws = posterior.rsample_from_base_samples(shape, as_float64(normals, self.device))
            return self._rows.outputs.shaped(draws)

    def add(self, X: Any, y: Any) -> Self:
        """A new model with these runs too, and the same parameters. `fit` estimates them anew."""
        return self._add(self._read_new(X, y))

    def _read_new(self, X: Any, y: Any) -> Rows:
        with recording(True):
            return Rows.read(X, y, self.device, self._rows.inputs, self._rows.outputs)

    @recording(True)
    def _add(self, new: Rows) -> Self:
        state, old = self._state(), self._rows.to(self.device)
        diagnostics.check_ignored_inputs(self, new.X)
        if old.noise is not None:
            with recording(False):
                noise = self._future_noise(new.X) - self._lower(self.likelihood.second_noise)
            new = replace(new, noise=noise.clamp_min(0).expand_as(new.y))
        return self._from_rows(old.extended(new), self._options, state)

    def _recording_for(self, X: Any) -> Any:
        tensors = [X, self.train_inputs[0], self.train_targets, self._noise]
        wanted = any(isinstance(item, Tensor) and item.requires_grad for item in tensors)
        return recording(torch.is_grad_enabled() and (wanted or self.training))

    def _chunks_of(self, X: Tensor, weight: int = 1) -> Iterator[Tensor]:
        """Points with a dimension for the outputs, a bounded number at a time."""
        X = self._lift(X)
        members = torch.broadcast_shapes(X.shape[:-2], self._members).numel()
        # Very few points at a time would leave a large model's solves bound by memory.
        each = members * min(self.train_targets.shape[-1], 2048) * weight
        return (X[..., part, :] for part in chunks(X.shape[-2], each, self.device))

    def _shaped(self, values: Tensor) -> Tensor:
        """Values (*members, a), shaped like y."""
        return self._rows.outputs.shaped(self._lower(values))

    def _lower_gradient(self, values: Tensor) -> Tensor:
        """Values (*members, a, k) as (..., a, outputs, k)."""
        return values.transpose(-3, -2) if self.num_outputs > 1 else values.unsqueeze(-2)

    def _prediction(self, mean: Tensor, variance: Tensor) -> Prediction:
        trend = self.mean_module
        variance = trend.scale[..., None].square() * variance
        outputs = self._rows.outputs
        return Prediction(self._shaped(trend.restore(mean)), self._shaped(variance), outputs)

    def _per_output(self, values: Tensor) -> Tensor:
        """Values (*members, p) as (..., outputs, p), or as (..., p) if y was a vector."""
        self._check_ready()
        return self._rows.outputs.shaped(self._lower(values.detach()).mT, -2).clone()

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._rows.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._rows.outputs.names

    @property
    def correlation(self) -> Any:
        """The chosen family's name, or nested lists of names for several outputs or members."""
        index = self._per_output(self._get_parameters()[1][..., None])[..., 0].tolist()

        def named(item: Any) -> Any:
            return [*map(named, item)] if isinstance(item, list) else families[item].name

        families = self._options.families
        return named(index)

    @property
    def lengthscales(self) -> Tensor:
        """In the inputs' units; infinite for a constant input. A short one has much effect."""
        scaled = self.covar_module.base_kernel.lengthscale
        if scaled is None:
            raise InputError("This kernel has no lengthscales; see model.covar_module.base_kernel.")
        active = self.covar_module.base_kernel.active_dims
        factor = self.cube.factor if active is None else self.cube.factor[..., active]
        return self._per_output((scaled / factor).squeeze(-2))

    @property
    def powers(self) -> Tensor:
        """The powers of a "power_exponential" correlation."""
        if not self._options.has_powers:
            raise InputError("Only correlation='power_exponential' has powers.")
        return self._per_output(self._get_parameters()[0][..., :-2].chunk(2, -1)[1])

    @property
    def process_variance(self) -> Tensor:
        return self._per_output(self.covar_module.outputscale[..., None])[..., 0]

    @property
    @recording(False)
    def nugget(self) -> Tensor:
        """The share of the process variance on the diagonal, with what rounding errors needed."""
        total = self._get_parameters()[0][..., -1].exp() + self._predictor().factors.jitter
        return self._per_output(total.masked_fill(total < 1e-40, 0)[..., None])[..., 0]

    @property
    @recording(False)
    def trend_coefficients(self) -> Tensor:
        """β in the user's units: the intercept, the inputs, their products, and their squares."""
        coefficients = self._predictor().factors.coefficients
        return self._per_output(self.mean_module.in_original_units(coefficients))

    @property
    @recording(False)
    def log_likelihood(self) -> Tensor:
        """The normal log density of the points' outputs, whichever estimator was used."""
        predictor, n = self._predictor(), self.train_targets.shape[-1]
        factors = predictor.factors
        squares = (factors.cholesky.mT @ factors.weights[..., None]).square().sum((-2, -1))
        spread = n * (2 * math.pi * self.covar_module.outputscale).log()
        value = -(spread + squares / predictor.process_variance) / 2
        value = value - linalg.log_diagonal_sum(factors.cholesky)
        return self._per_output(value[..., None])[..., 0]

    def summary(self) -> Report:
        """The parameters and the leave-one-out accuracy, as a printable table."""
        return diagnostics.summarize(self)

    def save(self, path: PathLike) -> None:
        """Write the data, options and parameters to one file, for `torchdase.load`."""
        storage.save(self, self._kind, path)

    def __repr__(self) -> str:
        n, k = self._points.X.shape[-2:]
        state = "fitted" if self._is_ready else "not fitted"
        return f"{type(self).__name__}({n} points, {k} inputs, {self.num_outputs} outputs, {state})"
