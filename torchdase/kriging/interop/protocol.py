"""What BoTorch and GPyTorch expect of a model: posteriors, and new or other data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import Posterior
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor

from torchdase._data import observations
from torchdase._data.observations import Rows
from torchdase.errors import InputError
from torchdase.kriging.interop.posterior import KrigingPosterior
from torchdase.kriging.interop.process import Process, State, by_output
from torchdase.kriging.predictor import Predictor, Projection

# A posterior over more points than this leaves its covariance matrix unevaluated.
_DENSE_POINTS = 1024


class BoTorchProcess(Process, Model, FantasizeMixin):
    def posterior(
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint distribution at points (..., q, k), with the trend's uncertainty in it.

        `observation_noise` adds the noise of one future run, or the given variances (..., q, m).
        """
        if output_indices is not None and list(output_indices) != list(range(self.num_outputs)):
            subset = self.subset_output(output_indices)
            return subset.posterior(X, None, observation_noise, posterior_transform)
        X = self._read_points(X)
        predictor, scale = self._predictor(), self.mean_module.scale[..., None].square()
        unit, projection = self._project(predictor, self._lift(X))
        variance = scale * predictor.variance(unit, projection)
        covariance = self._covariance(predictor, unit, projection)
        if observation_noise is not False:
            noise = self._future_noise(X) if observation_noise is True else observation_noise
            noise = by_output(noise.expand_as(self._lower(variance)))
            variance, covariance = variance + noise, covariance + DiagLinearOperator(noise)
        mean = self._lower(self.mean_module.restore(projection.mean))
        outputscale = self.covar_module.outputscale
        result = KrigingPosterior(mean, self._lower(variance), covariance, outputscale)
        return result if posterior_transform is None else posterior_transform(result, X=X)

    def _read_points(self, X: Any) -> Tensor:
        return self._rows.inputs.read(X, self.device, batch=self.batch_shape)

    def _covariance(self, predictor: Predictor, unit: Tensor, seen: Projection) -> LinearOperator:
        if unit.shape[-2] <= _DENSE_POINTS:
            scale = self.mean_module.scale[..., None, None].square()
            return DenseLinearOperator(scale * predictor.covariance(unit, seen, unit, seen))
        left = torch.cat([-seen.explained, seen.trend], -2).mT
        right = torch.cat([seen.explained, seen.trend], -2)
        right = self.covar_module.outputscale[..., None, None] * right
        return self.covar_module(unit) + MatmulLinearOperator(left, right)

    def _future_noise(self, X: Tensor) -> Tensor:
        """The variance (..., q, m) of one more run at each point, the nugget included."""
        nugget, points = self._lower(self.likelihood.second_noise), self._points
        if self._log_noise is not None:
            prediction = self._log_noise.predict(X)
            return nugget + (prediction.mean + prediction.variance.clamp_max(1) / 2).exp()
        if not self._noise.any():
            return nugget
        counts = points.counts.to(self.device)
        variances = self._lower(self._noise) * counts[:, None]
        near, known = (self._unit(part) for part in (X, points.X.to(self.device)))
        return nugget + observations.borrow_variances(near, known, variances, counts)

    def _unit(self, X: Tensor) -> Tensor:
        """Scaled points (..., a, features), without a dimension for the outputs."""
        unit = self.cube(self._lift(X))
        return unit.squeeze(-3) if self.num_outputs > 1 else unit

    def _rows_of_means(self) -> Rows:
        """The distinct points, with the noise that the model gives them."""
        rows, X = self._rows, self._points.X.to(self.device)
        y, noise = self._lower(self.train_targets), self._lower(self._noise)
        counts = self._points.counts.to(self.device)
        gradients = None if self._slopes is None else self._slopes.gradients
        extras = Rows(
            rows.inputs,
            rows.outputs,
            X,
            y,
            counts,
            noise=noise,
            gradients=gradients,
            coupling=self._coupling,
        )
        return extras.to(self.device)

    def condition_on_observations(self, X: Any, Y: Any, noise: Tensor | None = None) -> Self:
        """BoTorch's way to add points: nothing is merged, and `noise` is the variance of Y."""
        new = Rows.read(X, Y, self.device, self._rows.inputs, self._rows.outputs)
        total = self._future_noise(new.X) if noise is None else noise.to(new.y)
        known = (total - self._lower(self.likelihood.second_noise)).clamp_min(0).detach()
        y, known = torch.broadcast_tensors(new.y, known)
        rows = self._rows_of_means().extended(replace(new, y=y, noise=known))
        return self._like(rows)

    def subset_output(self, idcs: list[int]) -> Self:
        """The model of some of the outputs."""
        index, m = list(idcs), self.num_outputs
        if not index or not all(-m <= i < m for i in index) or len(set(index)) < len(index):
            raise InputError(f"idcs must be distinct indices of the {m} outputs, not {idcs!r}.")
        variance = self._options.process_variance
        variance = replace(variance, low=variance.low[index], high=variance.high[index])
        options, state = replace(self._options, process_variance=variance), self._state()
        state = State(*state[:2], *(part[..., index] for part in state[2:]))
        log_noise = self._log_noise and self._log_noise.subset_output(index)
        return self._from_rows(
            self._rows.to(self.device).of_outputs(index), options, state, log_noise
        )

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """GPyTorch's way to replace the data in place, shaped as `train_targets` is."""
        self._check_plain("set_train_data")
        old = self._rows_of_means()
        X = inputs[0] if isinstance(inputs, tuple | list) else inputs
        if X is not None and self.num_outputs > 1 and X.ndim == self.train_inputs[0].ndim:
            X = X.select(-3, 0)
        y = old.y if targets is None else self._lower(targets)
        rows = Rows.read(old.X if X is None else X, y, self.device, old.inputs, old.outputs)
        if rows.y.shape != old.y.shape and (strict or self._noise.any()):
            raise InputError(
                "set_train_data can change the number of points only with strict=False and "
                "without known noise. Use add, or build a new model."
            )
        if rows.y.shape[:-2] != self.batch_shape:
            raise InputError("set_train_data cannot change the batch shape; build a new model.")
        noise = old.noise if rows.y.shape == old.y.shape else torch.zeros_like(rows.y)
        assert noise is not None
        self._rows, self._points = replace(rows, noise=noise), observations.keep_apart(rows)
        self._has_own_scaling, self._coupling = False, None
        self.likelihood.noise_covar.noise, y = by_output(noise), by_output(rows.y)
        super().set_train_data(self._lift(rows.X).expand(*y.shape, -1), y, strict=False)
