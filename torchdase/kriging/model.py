"""Kriging for deterministic simulators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack

import torch
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import Device, as_float64, grad_mode, retry_on_oom
from torchdase._numerics.streams import Purpose, resolve_seed, stream
from torchdase.errors import InputError, check_count, check_flag
from torchdase.kriging import diagnostics, estimates, storage
from torchdase.kriging.estimation import refitted_beyond_range
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.fitting.likelihood import Estimator
from torchdase.kriging.fitting.multistart import N_STARTS
from torchdase.kriging.fitting.scoring import settled
from torchdase.kriging.interop.posterior import KrigingPosterior
from torchdase.kriging.interop.trainable import TrainableKriging
from torchdase.kriging.options import (
    CorrelationChoice,
    LinkChoice,
    Options,
    Range,
    read_families,
    read_link,
    read_nugget,
)
from torchdase.kriging.scaling import TrendFunction, TrendName
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import MAX_POINTS, TrainingSet
from torchdase.kriging.variants.gradient_enhanced import SMOOTH, read_gradients
from torchdase.metamodel.observations import read_rows
from torchdase.metamodel.separate import splits_missing_outputs
from torchdase.metamodel.shapes import ShapeConstraint
from torchdase.results import ModelPlot, Prediction, Summary, drawn
from torchdase.space.space import SpaceLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@splits_missing_outputs
class Kriging(TrainableKriging):
    """Ordinary and universal Kriging: y(x) = f(x)′β + M(x), with M a Gaussian process.

    The predictor is the best linear unbiased one, f(x)′β̂ + r(x)′R⁻¹(y − Fβ̂), where r and R are
    correlations and β̂ is by generalised least squares. It is a GPyTorch `ExactGP` and a BoTorch
    `GPyTorchModel`.

    Args:
        X: Inputs, (..., n, k). Columns of a DataFrame are matched by name from then on.
        y: Outputs, (n,) or (..., n, outputs). Each output and batch member has its own parameters.
            If NaN marks some of a run's outputs as missing, each gets a model, as `model[name]`.
        link: The scale on which an output's mean is smooth: "identity"; "log" for waits, costs
            and counts; "logit" for flags and shares; or a dict of those by output. With "auto"
            the data choose, unless another option fixes something in the output's own units.
            Predictions are always of the mean, in the output's units and within its range.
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
        gradients: The simulator's gradients, shaped as `gradient` returns them; NaN where unknown.
        monotone: "increasing" or "decreasing", or a dict of those by input.
        output_bounds: (low, high) that no output passes, with None for an open end. With either of
            these two, the prediction is the median of the resamples that have the known shape.
        n_resamples: How many are drawn for that.
        inducing_points: Approximate the model through this many of its points, for large data.
        space: The inputs' names, log scales and categories, if X does not tell them.
        device: Where to work; by default, where the data are.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        link: LinkChoice = "auto",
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
                rows = replace(rows, gradients=read_gradients(gradients, rows))
                correlation = SMOOTH if correlation == "auto" else correlation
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
                ShapeConstraint.read(
                    monotone, output_bounds, n_resamples, rows.inputs, rows.y.shape[:-2]
                ),
                link=read_link(link, outputs),
            )
        if gradients is not None and (
            options.inducing_points or not {f.name for f in options.families} <= set(SMOOTH)
        ):
            raise InputError(
                "gradients need correlation 'gaussian' or 'matern52', and no inducing_points."
            )
        self._build(TrainingSet.of(rows, self._completed(options)))
        self._start()
        diagnostics.check_trend(self._data)

    def _completed(self, options: Options) -> Options:
        return options

    @retry_on_oom
    def fit(
        self, seed: int | None = 0, *, n_starts: int = N_STARTS, differentiable: bool = False
    ) -> Self:
        """Estimate the parameters that are not fixed.

        Args:
            seed: Reproduces the starts.
            n_starts: How many there are in each family.
            differentiable: Make gradients by the training data include the change in the estimated
                parameters, until the model is changed. Otherwise they hold those still.
        """
        seed, n_starts = resolve_seed(seed), check_count("n_starts", n_starts)
        self._fit(
            self._estimator, seed, n_starts, bool(check_flag("differentiable", differentiable))
        )
        return self

    def _for(self, X: Any) -> FittedKriging:
        return self._tracked(self.training or (isinstance(X, Tensor) and X.requires_grad))

    @retry_on_oom
    def predict(self, X: Any) -> Prediction:
        """The predictor and its variance at points (..., a, k), shaped like y.

        Autograd records if X or the training data require gradients, or after `train()`.
        """
        return self._for(X).predict(X)

    @retry_on_oom
    def gradient(self, X: Any) -> Tensor:
        """The predictor's gradient: shaped as a prediction, and then one value for each input."""
        return self._for(X).gradient(X)

    def leave_one_out(self, *, refit_trend: bool = True) -> Prediction:
        """Each distinct point predicted from the others, in closed form with the same parameters.

        Points are in the order of their first rows. With `refit_trend=False`, the means keep the
        trend of all the data, as DiceKriging's do.
        """
        return self._for(None).leave_one_out(refit_trend)

    def sample(self, X: Any, n_samples: int = 1, *, seed: int | None = 0) -> Tensor:
        """Joint draws from the posterior: `n_samples` of them, each shaped like a prediction."""
        shape, fitted = torch.Size([check_count("n_samples", n_samples)]), self._for(X)
        points, rng = fitted.observations.read(X), stream(seed, Purpose.SAMPLE)
        if points.shape[-2] > MAX_POINTS:
            raise InputError(f"X has too many points to sample jointly; use {MAX_POINTS:,}.")
        if (ensemble := fitted.ensemble) is not None:
            picks = rng.integers(len(ensemble.kept), size=n_samples).tolist()
            return fitted.observations.outputs.shaped(ensemble.predictions(points, False)[picks])
        posterior = KrigingPosterior.at(fitted.state, points, None, False)
        normals = as_float64(rng.standard_normal(shape + posterior.mean.shape), self.device)
        return fitted.observations.outputs.shaped(
            posterior.rsample_from_base_samples(shape, normals)
        )

    def add(self, X: Any, y: Any, *, gradients: Any = None) -> Self:
        """A new model with these runs too, and the same parameters. `fit` estimates them anew."""
        new = self._read_new(X, y)
        if gradients is not None:
            if self._data.gradients is None:
                raise InputError("This model has no gradients; build a new one with them.")
            new = replace(new, gradients=read_gradients(gradients, new))
        return self._add(new)

    @grad_mode(True)
    def _add(self, new: Rows) -> Self:
        state = self._with_data()
        diagnostics.check_ignored_inputs(state.data, new.X)
        rows, link = state.data.given_rows, state.data.range_link
        if rows.noise is not None:
            noise = (state.run_variance(new.X) - state.nugget_variance).clamp_min(0)
            if link is not None:
                # Zero leaves a run that is made of events the variance that its mean implies.
                noise = noise * link.slope(state.mean(new.X)).square() * (link.event_size == 0)
            new = replace(new, noise=noise.detach().expand_as(new.y))
        if not state.data.takes(new.y):
            return self._of(refitted_beyond_range(state, rows.extended(new)))
        return self._of(settled(state.like(rows.extended(new))))

    @property
    def _state(self) -> KrigingState:
        return (self._tracked(False) if self._sensitivity else self.snapshot()).state

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._data.rows.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._data.rows.outputs.names

    @property
    def link(self) -> str | list[Any]:
        """The link's name, or nested lists of names. The parameters are on its scale."""
        return estimates.link(self._state)

    @property
    def correlation(self) -> str | list[Any]:
        """The chosen family's name, or nested lists of names for several outputs or members."""
        return estimates.correlation(self._state)

    @property
    def lengthscales(self) -> Tensor:
        """In the inputs' units; infinite for a constant input. A short one has much effect."""
        state, kernel = self._state, self._covariance().base
        if not state.data.options.user_kernel:
            return estimates.lengthscales(state)
        if kernel.lengthscale is None:
            raise InputError("This kernel has no lengthscales; see model.covar_module.")
        factor = self.cube.factor[
            ..., slice(None) if kernel.active_dims is None else kernel.active_dims
        ]
        return estimates.per_output(state, (kernel.lengthscale.detach() / factor).squeeze(-2))

    @property
    def powers(self) -> Tensor:
        """The powers of a "power_exponential" correlation."""
        return estimates.powers(self._state)

    @property
    def process_variance(self) -> Tensor:
        state = self._state
        return estimates.per_output(state, state.process_variance)

    @property
    def nugget(self) -> Tensor:
        """The share of the process variance on the diagonal, with what rounding errors needed."""
        return estimates.nugget(self._state)

    @property
    def trend_coefficients(self) -> Tensor:
        """β in the user's units: the intercept, the inputs, their products, and their squares."""
        return estimates.trend_coefficients(self._state)

    @property
    def log_likelihood(self) -> Tensor:
        """The normal log density of the points' outputs, whichever estimator was used."""
        return estimates.log_likelihood(self._state)

    @property
    def acceptance_rate(self) -> float:
        """The share of the resamples that have the known shape."""
        return self.snapshot().acceptance_rate if self._data.shape else 1.0

    def summary(self) -> Summary:
        """The parameters and the leave-one-out accuracy, as a printable table."""
        return estimates.summarize(self.snapshot().state, type(self).__name__, self.acceptance_rate)

    def plot(self, ax: Axes | None = None, **options: Unpack[ModelPlot]) -> Axes:
        """Draw the prediction along one or two `inputs`, with the others `at` given values.

        kind="leave_one_out" draws that check. It returns the matplotlib axes.
        """
        return drawn(self, ax, options)

    def save(self, path: PathLike) -> None:
        """Write the data, options and parameters to one file, for `torchdase.load`."""
        storage.save(self.snapshot(), path)

    def __repr__(self) -> str:
        n, k = self._data.points.X.shape[-2:]
        state = "fitted" if self._is_trained else "not fitted"
        return f"{type(self).__name__}({n} points, {k} inputs, {self.num_outputs} outputs, {state})"
