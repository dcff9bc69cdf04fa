"""A metamodel of the user's own, for which everything follows from a way to fit it."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._data.observations import pool
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import Device, as_float64, detached, grad_mode, to_numpy
from torchdase.errors import InputError
from torchdase.metamodel.error_law import ErrorLaw, ErrorParts
from torchdase.metamodel.noise_shape import Residuals
from torchdase.metamodel.observations import Observations, read_rows
from torchdase.metamodel.protocol import (
    Accepted,
    Draws,
    Folds,
    Refits,
    Resampling,
    Smoother,
    over_folds,
)
from torchdase.results import ModelPlot, Prediction, RunNoise, Summary, drawn
from torchdase.space.space import SpaceLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A prediction's variance is that of so many refits.
_REFITS = 200
# Weights come from moving each mean by this share of the outputs' range.
_NUDGE = 1e-3
# For its degrees of freedom, a prediction is taken to rest on so many points.
_NEIGHBOURS = 3


class CustomMetamodel(ABC):
    """Subclass it and write `refit`, to get the bootstrap, validation, sensitivity and plots.

    Args:
        X: Inputs, (runs, k). Repeated rows are replications.
        y: Outputs, (runs,) or (runs, outputs).
        streams: An integer for each run. Runs with the same one used common random numbers.
        space: The inputs' names and categories, if X does not tell them.
        device: Where to work; by default, where the data are.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        streams: Any = None,
        space: SpaceLike | None = None,
        device: Device = None,
    ) -> None:
        rows = detached(read_rows(X, y, space, device)).with_streams(streams)
        if rows.y.ndim > 2:
            raise InputError("A CustomMetamodel takes data without batch dimensions.")
        self._observations = Observations(rows, pool(rows), rows.inputs)

    @abstractmethod
    def refit(self, X: Tensor, y: Tensor) -> Callable[[Tensor], Any]:
        """Fit each column of y (n, columns) on its own, at the distinct points X (n, k).

        Columns are outputs, or their resamples. The result maps new points (a, k) to predictions
        (a, columns). If it does so with torch, the model also has gradients.
        """

    def snapshot(self) -> RefittedModel:
        """The model as it is now. Later changes to its attributes leave that alone."""
        return RefittedModel(copy.copy(self), self._observations)

    def predict(self, X: Any) -> Prediction:
        """The prediction at points (a, k), shaped like y, with the variance of its bootstrap."""
        return self.snapshot().predict(X)

    def leave_one_out(self) -> Prediction:
        """Each distinct point predicted from the others, with their mean squared error."""
        return self.snapshot().leave_one_out()

    def summary(self) -> Summary:
        """The leave-one-out accuracy, as a printable table."""
        own, errors = self._observations, self.snapshot().errors
        table = pd.DataFrame(
            [to_numpy(errors.square().mean(0).sqrt())], ["leave-one-out RMSE"], own.outputs.names
        )
        return Summary(f"{type(self).__name__} on {len(errors)} points", table)

    def plot(self, ax: Axes | None = None, **options: Unpack[ModelPlot]) -> Axes:
        """As `Kriging.plot`."""
        return drawn(self, ax, options)


class _ColumnRefits(Refits):
    """One fit, in which each resample of each output is a column."""

    freedom = np.inf  # of the resamples' variance

    def __init__(
        self, model: CustomMetamodel, X: Tensor, means: Tensor, method: str = "", crn: bool = False
    ) -> None:
        self.means, self.method, self.crn = means, method, crn
        self.kept = torch.ones(len(means), dtype=torch.bool, device=X.device)
        self._function = model.refit(X.clone(), means.transpose(0, 1).flatten(1).clone())

    def _values(self, X: Tensor) -> Tensor:
        """(..., a, B · m)."""
        rows, (count, _, m) = X.flatten(0, -2), self.means.shape
        values = as_float64(self._function(rows), X.device)
        if values.shape != (len(rows), count * m):
            raise InputError(
                f"refit's result must give a row for each point and a column for each of y's, "
                f"{(len(rows), count * m)}, not {tuple(values.shape)}."
            )
        return values.reshape(*X.shape[:-1], count * m)

    def predictions(self, X: Tensor, gradient: bool) -> Tensor:
        count, _, m = self.means.shape
        if not gradient:
            return self._values(X).unflatten(-1, (count, m)).movedim(-2, 0)

        def column(j: int) -> Tensor:
            return pointwise_gradient(lambda x: self._values(x)[..., j], X)

        try:
            columns = [*map(column, range(count * m))]
        except RuntimeError as error:
            raise InputError(f"Gradients need a refit whose result uses torch: {error}") from error
        return torch.stack(columns, -2).unflatten(-2, (count, m)).movedim(-3, 0)

    def error_law(self, X: Tensor, centre: Tensor, variance: Tensor, gradient: bool) -> ErrorLaw:
        samples = self.predictions(X, gradient)
        return ErrorLaw(centre, ErrorParts.of_resamples(samples, X.new_tensor(self.freedom)))

    def parameters(self) -> dict[str, Tensor]:
        return {"mean output": self.means.mean(1)}


class RefittedModel:
    """A `FittedModel` whose every answer comes from refits."""

    def __init__(self, model: CustomMetamodel, observations: Observations) -> None:
        self._model, self.observations, self.name = model, observations, type(model).__name__
        self._X, self._means = observations.X, observations.points.means
        self._fit = _ColumnRefits(model, self._X, self._means[None])

    def snapshot(self) -> RefittedModel:
        return self

    def _between(self, fitted: Tensor, left_out: Tensor, means: Tensor) -> Tensor:
        """(B, left out, m), from the means (B, n, m) of the `fitted` points."""
        refits = _ColumnRefits(self._model, self._X[fitted], means[:, fitted])
        return refits.predictions(self._X[left_out], False)

    def _left_out(self, means: Tensor) -> Tensor:
        points = torch.arange(len(self._X), device=means.device)
        return torch.cat(
            [self._between(points != i, points == i, means) for i in range(len(points))], 1
        )

    @cached_property
    def errors(self) -> Tensor:
        """(n, m), of leaving each point out."""
        with grad_mode(False):
            return self._means - self._left_out(self._means[None])[0]

    @cached_property
    def _spread(self) -> Refits:
        with grad_mode(False):
            return self.refits(Resampling(_REFITS), np.random.default_rng(0))

    def _run_variance(self) -> Tensor:
        """(m,): of the replications, or else all of the leave-one-out error."""
        own = self.observations
        return (own.points.run_variances if own.replicated else self.errors.square()).mean(0)

    def predict(self, X: Any) -> Prediction:
        points, outputs = self.observations.read(X), self.observations.outputs
        mean = self._fit.predictions(points, False)[0]
        mean, variance = map(outputs.shaped, (mean, self._spread.samples(points, mean, False)[1]))
        return Prediction(mean, variance, outputs, _noise=RunNoise(self._run_variance))

    def gradient(self, X: Any) -> Tensor:
        return self.observations.outputs.shaped(
            self._fit.predictions(self.observations.read(X), True)[0], -2
        )

    @grad_mode(False)
    def residuals(self) -> Residuals:
        """Without replications, what the fit does not pass through is noise."""
        own, fitted = self.observations, self._fit.predictions(self._X, False)[0]
        shares = ((self._means - fitted) / self.errors).nan_to_num(0, 0, 0).clamp(0, 1)
        pooled = (shares * self.errors.square()).mean(0).expand_as(fitted)
        noise = own.points.run_variances if own.replicated else pooled
        return Residuals(own, fitted, shares, noise, self._crn)

    def _with_pooled_error(self, mean: Tensor) -> Prediction:
        outputs, variance = self.observations.outputs, (mean - self._means).square().mean(0)
        return Prediction(outputs.shaped(mean), outputs.shaped(variance.expand_as(mean)), outputs)

    def leave_one_out(self) -> Prediction:
        return self._with_pooled_error(self._means - self.errors)

    def cross_validate(self, folds: Folds, seed: int) -> Prediction:
        def predict(fitted: Tensor, left_out: Tensor) -> Tensor:
            pairs = zip(fitted, left_out, strict=True)
            return torch.cat([self._between(*pair, self._means[None]) for pair in pairs])[None]

        return self._with_pooled_error(over_folds(folds, predict, self._means)[0])

    @cached_property
    def _crn(self) -> bool:
        own = self.observations
        return own.replicated and replications.has_common_random_numbers(own.rows, own.points)

    @cached_property
    def smoother(self) -> Smoother:
        """By differences, which are exact for a model that is linear in its outputs."""
        means, X = self._means, self._X
        nudge = _NUDGE * (means.amax(0) - means.amin(0)).clamp_min(1e-300)
        eye = torch.eye(len(X), dtype=X.dtype, device=X.device)
        nudged = torch.cat([means[None], means + eye[..., None] * nudge])

        def remainder(values: Tensor) -> np.ndarray:
            """(m, n, n): the identity, less the values' derivatives by the means."""
            return to_numpy(eye - ((values[1:] - values[0]) / nudge).permute(2, 1, 0))

        fitted = _ColumnRefits(self._model, X, nudged).predictions(X, False)
        shares = np.einsum("mii->im", remainder(fitted)).round(7)
        return Smoother(
            to_numpy(fitted[0]), shares, lambda: remainder(self._left_out(nudged)), self._crn
        )

    def refits(self, resampling: Resampling, rng: np.random.Generator) -> Refits:
        (_, method, crn, *_), own = resampling, self.observations
        methods = ("replications", "residuals") if own.replicated else ("residuals",)
        if method not in ("auto", *methods) or (crn and not own.replicated):
            raise InputError(
                f"{self.name} takes method='residuals'; and if every point is replicated, also "
                "'replications' and crn=True."
            )
        method = methods[0] if method == "auto" else method
        crn = method == "replications" and (self._crn if crn is None else crn)
        return Accepted.among(partial(self._resampled, method, crn, rng), resampling, own, rng)

    def _resampled(self, method: str, crn: bool, rng: np.random.Generator, count: int) -> Refits:
        own, n = self.observations, len(self._X)
        if method == "replications":
            means = replications.resample_runs(own.rows, own.points, count, crn, rng, False).means
            freedom = float(own.points.counts.median() - 1) * (1 if crn else min(n, _NEIGHBOURS))
        else:
            # Leave-one-out errors serve as residuals, since an interpolator has no others.
            picks = torch.as_tensor(rng.integers(n, size=(count, n)), device=own.device)
            errors, freedom = self.errors - self.errors.mean(0), n - 1
            means = self._fit.predictions(self._X, False) + errors[picks]
        refits = _ColumnRefits(self._model, self._X, means, method, crn)
        refits.freedom = max(freedom, 1)
        return refits

    def draws(self, count: int, sample: Callable[[int], Tensor], rng: np.random.Generator) -> Draws:
        fits = [self._fit, self.refits(Resampling(count), rng)] if count else [self._fit]
        width = max(len(self._X), (1 + count) * self._means.shape[-1])
        return Draws(count, lambda X: torch.cat([own.predictions(X, False) for own in fits]), width)
