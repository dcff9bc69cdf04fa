"""Kriging for deterministic simulators."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import torch
from botorch.posteriors import Posterior
from botorch.posteriors.ensemble import EnsemblePosterior
from torch import Tensor

from torchdase._data.observations import Points, Rows
from torchdase._files.archive import PathLike
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import Device, as_float64, chunks, grad_mode, joined, retry_on_oom
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import FitError, InputError, check_count
from torchdase.kriging import diagnostics, storage
from torchdase.kriging.estimates import Estimates
from torchdase.kriging.fitting.likelihood import Estimator
from torchdase.kriging.fitting.search import MAX_FITTED, Estimate, estimate, reestimate
from torchdase.kriging.interop.modules import TrendFunction, TrendName
from torchdase.kriging.interop.process import MAX_POINTS
from torchdase.kriging.options import CorrelationChoice, Options, Range, read_families, read_nugget
from torchdase.kriging.uncertainty import refits
from torchdase.kriging.uncertainty.intervals import Calibration, KrigingPrediction
from torchdase.kriging.uncertainty.samples import (
    Ensemble,
    PredictorSamples,
    ShapeConstraint,
    ShapedPrediction,
)
from torchdase.kriging.variants import gradient_enhanced as slopes
from torchdase.results import Prediction, Summary
from torchdase.space.space import SpaceLike, coding, space_of


@grad_mode(True)
def read_rows(X: Any, y: Any, space: SpaceLike | None, device: Device, name: str = "y") -> Rows:
    known = space_of(X, space)
    return Rows.read(X, y, device, None if known is None else coding(known).inputs, name=name)


class Kriging(Estimates):
    """Ordinary and universal Kriging: y(x) = f(x)′β + M(x), with M a Gaussian process.

    It is a GPyTorch `ExactGP` and a BoTorch `Model`.

    Args:
        X: Inputs, (..., n, k). Columns of a DataFrame are matched by name from then on.
        y: Outputs, (n,) or (..., n, outputs). Each output and batch member has its own parameters.
        correlation: "gaussian", "exponential", "power_exponential", "matern32", "matern52",
            "product_matern32", "product_matern52", "linear", "spherical", "cubic" or "spline"; a
            list of these, of which the best is kept;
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
        gradients: The simulator's slopes, shaped as `gradient` returns them; NaN where unknown.
        monotone: "increasing" or "decreasing", or a dict of those by input.
        output_bounds: (low, high) that no output passes, with None for an open end. With either of
            these two, the prediction is the median of the resamples that have the known shape.
        n_resamples: How many are drawn for that.
        inducing_points: Approximate the model through this many of its points, for large data.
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
        gradients: Any = None,
        monotone: str | Mapping[str, str] | None = None,
        output_bounds: tuple[float | None, float | None] | None = None,
        n_resamples: int = 500,
        inducing_points: int | None = None,
        space: SpaceLike | None = None,
        device: Device = None,
    ) -> None:
        rows = X if isinstance(X, Rows) else read_rows(X, y, space, device)
        features, outputs = rows.inputs.feature_names, rows.outputs.names
        with grad_mode(True):
            if gradients is not None:
                rows = replace(rows, gradients=slopes.read_gradients(gradients, rows))
                correlation = slopes.SMOOTH if correlation == "auto" else correlation
            options = Options(
                read_families(correlation, len(features), rows.y.device),
                trend,
                estimator,
                Range.read("lengthscales", lengthscales, lengthscale_bounds, features),
                Range.read("powers", powers, None, features),
                Range.read("process_variance", process_variance, process_variance_bounds, outputs),
                read_nugget(nugget, nugget_bounds),
                None
                if inducing_points is None
                else check_count("inducing_points", inducing_points, 2),
                ShapeConstraint.read(monotone, output_bounds, n_resamples, rows),
            )
        if gradients is not None and (
            options.inducing_points or not {f.name for f in options.families} <= set(slopes.SMOOTH)
        ):
            raise InputError(
                "gradients need correlation 'gaussian' or 'matern52', and no inducing_points."
            )
        self._build(rows, self._completed(options))
        diagnostics.check_trend(self)

    @retry_on_oom
    def fit(self, seed: int | None = 0, *, n_starts: int = 3) -> Self:
        """Estimate the parameters that are not fixed, from `n_starts` starts in each family."""
        if not self._has_own_scaling:
            self._build(self._rows.to(self.device), self._options, None, self._log_noise)
            diagnostics.check_trend(self)
        self._estimate_all(seed, check_count("n_starts", n_starts))
        with grad_mode(False):
            diagnostics.check_fit(self, self._converged)
            if self._options.shape is not None:
                rng = stream(seed, Purpose.BOOTSTRAP)
                self._cache["versions"] = refits.draw_versions(
                    self, self._options.shape.n_resamples, rng
                )
        return self

    def _completed(self, options: Options) -> Options:
        return options

    def _estimate_all(self, seed: int | None, n_starts: int) -> None:
        self._estimate(seed, n_starts)

    @grad_mode(False)
    def _estimate(self, seed: int | None, n_starts: int) -> Self:
        return self._take_estimate(
            estimate(self._samples(), self._search(), n_starts, stream(seed, Purpose.FIT))
        )

    @grad_mode(False)
    def _refit(self) -> Self:
        """A short descent from the present parameters, within the present family."""
        (x, choice), search = self._get_parameters(), self._search()
        if self._targets().shape[-1] > MAX_FITTED:
            return self
        start = x.reshape(search.lower.shape).clamp(search.lower, search.upper)
        found = reestimate(self._samples(), search, start, choice.flatten(), None, 1e-2)
        return self._take_estimate(found)

    def _take_estimate(self, found: Estimate) -> Self:
        if not found.value.isfinite().all():
            raise FitError(
                "No parameters gave a positive definite correlation matrix. Try nugget='fit' or "
                "another correlation."
            )
        x, choice = found.x.view(*self._members, -1).clone(), found.choice.view(self._members)
        self._converged, self._cache = found.converged, {}
        self._settle(x, choice)
        jitter = self._predictor().factors.jitter
        if jitter.any():
            # In the likelihood, the jitter also serves GPyTorch's own computations.
            x[..., -1] = x[..., -1].logaddexp(jitter.log())
            self._settle(x, choice)
        return self

    @property
    def _has_runs(self) -> bool:
        """Whether there are replications to resample."""
        return self._rows.counts is None and bool(
            self._points.run_variances.any() and self._noise.any()
        )

    def _resampled_noise(self, drawn: Points) -> Tensor:
        return self._noise_at_points(drawn, self._rows.inputs)

    def _noise_of_run(self, X: Tensor) -> Tensor:
        with self._recording_for(X):
            return self._future_noise(X)

    def _calibration(self) -> Calibration:
        """It is made when first needed, and again when the data or the parameters have changed."""
        with grad_mode(False):
            self._predictor()
        if self._cache.get("calibrated") is not self._memo.result:
            self._cache |= {"calibrated": self._memo.result, "calibration": Calibration(self)}
        return self._cache["calibration"]

    def _ensemble(self) -> Ensemble | None:
        """The accepted versions of a model with a known shape."""
        shape = self._options.shape
        if shape is None:
            return None
        if "versions" not in self._cache:
            self._cache["versions"] = refits.draw_versions(
                self, shape.n_resamples, stream(0, Purpose.BOOTSTRAP)
            )
        return Ensemble(
            self, PredictorSamples(*(part.to(self.device) for part in self._cache["versions"]))
        )

    @property
    def acceptance_rate(self) -> float:
        """The share of the resamples that have the known shape."""
        ensemble, shape = self._ensemble(), self._options.shape
        return 1.0 if ensemble is None or shape is None else len(ensemble.kept) / shape.n_resamples

    def posterior(
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """BoTorch's joint distribution at points (..., q, k). With a known shape, an ensemble."""
        if (ensemble := self._ensemble()) is None:
            return super().posterior(X, output_indices, observation_noise, posterior_transform)
        if observation_noise is not False:
            raise InputError("A model with a known shape has no posterior with observation_noise.")
        values = ensemble.predictions(self._read_points(X), False).movedim(0, -3)
        found = EnsemblePosterior(values if output_indices is None else values[..., output_indices])
        return found if posterior_transform is None else posterior_transform(found, X=X)

    @retry_on_oom
    def predict(self, X: Any) -> Prediction:
        """The predictor and its variance at points (..., a, k), shaped like y.

        Autograd records if X or the training data require gradients, or after `train()`.
        """
        with self._recording_for(X):
            predictor, points = self._predictor(), self._read_points(X)
            if (ensemble := self._ensemble()) is not None:
                return ShapedPrediction.of(ensemble, points)

            def moments(part: Tensor) -> Tensor:
                unit, projection = self._project(predictor, part)
                return torch.stack([projection.mean, predictor.variance(unit, projection)])

            mean, variance = joined(map(moments, self._chunks_of(points)), points.shape[-2], -1)
            found = self._prediction(mean, variance)
            return KrigingPrediction(
                found.mean,
                found.variance,
                found._outputs,
                self,
                points,
                _noise=lambda: self._noise_of_run(points),
            )

    @retry_on_oom
    def gradient(self, X: Any) -> Tensor:
        """The predictor's gradient: shaped as a prediction, and then one value for each input."""
        with self._recording_for(X):
            predictor, trend = self._predictor(), self.mean_module

            if (ensemble := self._ensemble()) is not None:
                points = self._read_points(X)
                middle = ensemble.predictions(points, False).median(0, keepdim=True).indices
                return self._rows.outputs.shaped(
                    ensemble.predictions(points, True).take_along_dim(middle[..., None], 0)[0], -2
                )

            def mean(points: Tensor) -> Tensor:
                return trend.restore(predictor.mean(self.cube(points), trend.basis(points)))

            def at(part: Tensor) -> Tensor:
                batch = torch.broadcast_shapes(part.shape[:-2], self._members)
                return pointwise_gradient(mean, part.expand(*batch, -1, -1))

            points = self._read_points(X)
            parts = map(at, self._chunks_of(points, self.cube.factor.shape[-1]))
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
            if (ensemble := self._ensemble()) is not None:
                picks = stream(seed, Purpose.SAMPLE).integers(len(ensemble.kept), size=n_samples)
                return self._rows.outputs.shaped(
                    ensemble.predictions(points, False)[picks.tolist()]
                )
            posterior = self.posterior(points)
            normals = stream(seed, Purpose.SAMPLE).standard_normal(shape + posterior.mean.shape)
            draws = posterior.rsample_from_base_samples(shape, as_float64(normals, self.device))
            return self._rows.outputs.shaped(draws)

    def add(self, X: Any, y: Any, *, gradients: Any = None) -> Self:
        """A new model with these runs too, and the same parameters. `fit` estimates them anew."""
        new = self._read_new(X, y)
        if gradients is not None:
            if self._slopes is None:
                raise InputError("This model has no gradients; build a new one with them.")
            new = replace(new, gradients=slopes.read_gradients(gradients, new))
        return self._add(new)

    def _read_new(self, X: Any, y: Any) -> Rows:
        with grad_mode(True):
            return Rows.read(X, y, self.device, self._rows.inputs, self._rows.outputs)

    @grad_mode(True)
    def _add(self, new: Rows) -> Self:
        self._check_ready()
        old = self._rows.to(self.device)
        diagnostics.check_ignored_inputs(self, new.X)
        if old.noise is not None:
            with grad_mode(False):
                noise = self._future_noise(new.X) - self._lower(self.likelihood.second_noise)
            new = replace(new, noise=noise.clamp_min(0).expand_as(new.y))
        return self._like(old.extended(new))

    def _recording_for(self, X: Any) -> Any:
        tensors = [X, self.train_inputs[0], self.train_targets, self._noise]
        wanted = any(isinstance(item, Tensor) and item.requires_grad for item in tensors)
        return grad_mode(torch.is_grad_enabled() and (wanted or self.training))

    def _chunks_of(self, X: Tensor, weight: int = 1) -> Iterator[Tensor]:
        """Points with a dimension for the outputs, a bounded number at a time."""
        X = self._lift(X)
        members = torch.broadcast_shapes(X.shape[:-2], self._members).numel()
        # Very few points at a time would leave a large model's solves bound by memory.
        each = members * min(self.train_targets.shape[-1], 1024) * weight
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

    def summary(self) -> Summary:
        """The parameters and the leave-one-out accuracy, as a printable table."""
        return diagnostics.summarize(self)

    def save(self, path: PathLike) -> None:
        """Write the data, options and parameters to one file, for `torchdase.load`."""
        storage.save(self, self._kind, path)

    def __repr__(self) -> str:
        n, k = self._points.X.shape[-2:]
        state = "fitted" if self._is_ready else "not fitted"
        return f"{type(self).__name__}({n} points, {k} inputs, {self.num_outputs} outputs, {state})"
