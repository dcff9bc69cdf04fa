"""A Kriging model as predictions and analyses hold it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import grad_mode, joined, on_device, to_numpy
from torchdase._numerics.streams import Purpose, stream
from torchdase.kriging import diagnostics
from torchdase.kriging.fitting.fit import fit
from torchdase.kriging.fitting.multistart import N_STARTS, Multistart
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet
from torchdase.kriging.uncertainty import refits
from torchdase.kriging.uncertainty.intervals import (
    KrigingPrediction,
    LatentPrediction,
    ShapedPrediction,
)
from torchdase.kriging.uncertainty.paths import RivalPaths
from torchdase.kriging.uncertainty.samples import Ensemble, PredictorSamples
from torchdase.metamodel.noise_shape import NoiseShape, Residuals
from torchdase.metamodel.protocol import (
    Draws,
    Folds,
    ProcessErrors,
    Refits,
    Resampling,
    Smoother,
    Working,
    in_folds,
    over_folds,
)
from torchdase.metamodel.shapes import median
from torchdase.results import Prediction, RunNoise


class FittedKriging:
    """A `FittedModel`. One whose state is in autograd's graph leaves all else to its `origin`."""

    def __init__(
        self,
        state: KrigingState,
        seed: int = 0,
        accepted: PredictorSamples | None = None,
        origin: FittedKriging | None = None,
    ) -> None:
        self.state, self.seed, self._accepted, self._origin = state, seed, accepted, origin
        self.observations = state.data.observations
        self.name = "StochasticKriging" if state.data.options.random else "Kriging"

    def snapshot(self) -> FittedKriging:
        return self._origin or self

    def to(self, device: torch.device) -> FittedKriging:
        return FittedKriging(
            on_device(self.state, device), self.seed, on_device(self._accepted, device)
        )

    @property
    def ensemble(self) -> Ensemble | None:
        """The accepted resamples of a model with a known shape."""
        own, shape = self.snapshot(), self.state.data.shape
        if shape is not None and own._accepted is None:
            rng = stream(own.seed, Purpose.BOOTSTRAP)
            own._accepted = refits.draw_predictors(own.state, shape.n_resamples, rng)
        return own._accepted and Ensemble(own.state, own._accepted)

    @property
    def acceptance_rate(self) -> float:
        ensemble, shape = self.ensemble, self.state.data.shape
        if ensemble is None or shape is None:
            return 1.0
        return len(ensemble.kept) / max(shape.n_resamples, ensemble.drawn)

    def _grad_mode(self, X: Any) -> AbstractContextManager[None]:
        wanted = self._origin is not None or (isinstance(X, Tensor) and X.requires_grad)
        return grad_mode(wanted and torch.is_grad_enabled())

    def predict(self, X: Any) -> Prediction:
        with self._grad_mode(X):
            points, outputs = self.observations.read(X).clone(), self.observations.outputs
            origin = self.snapshot()
            noise = RunNoise(partial(self.state.output_run_variance, points), origin._run_ends)
            if (ensemble := self.ensemble) is not None:
                return ShapedPrediction.of(ensemble, points, noise)
            latent, link = self.state.chunked_moments(points), self.state.data.link
            return KrigingPrediction.through(
                link, latent, outputs, origin.state, points, noise=noise
            )

    @grad_mode(False)
    def residuals(self) -> Residuals:
        state, data = self.state, self.state.data
        (errors, variances), known = state.leave_one_out(), data.outputs_last(data.noise)
        shares = ((known + state.nugget_variance) / variances).nan_to_num(0).clamp(0, 1)
        noise = known * data.points.counts[:, None] + state.nugget_variance
        noisy = data.options.quantile is None and bool(data.options.nugget or data.noise.any())
        fitted = data.points.means - shares * errors
        noise = noise * noisy * data.link.slope(fitted).square()
        fitted = data.link.inverse(fitted)
        return Residuals(self.observations, fitted, shares, noise, data.options.crn)

    @cached_property
    def _noise_shape(self) -> NoiseShape:
        return NoiseShape.of(self.residuals())

    def _run_ends(self, tail: float, ratios: Tensor) -> Tensor:
        return self._noise_shape.run_ends(tail, ratios)

    def gradient(self, X: Any) -> Tensor:
        data, outputs = self.state.data, self.observations.outputs

        def at(part: Tensor) -> Tensor:
            part = data.add_output_dim(part)
            batch = torch.broadcast_shapes(part.shape[:-2], data.members)
            return pointwise_gradient(mean, part.expand(*batch, -1, -1))

        def mean(points: Tensor) -> Tensor:
            return data.in_output_units(self.state.mean_by_member(points))

        with self._grad_mode(X):
            points = self.observations.read(X)
            if (ensemble := self.ensemble) is not None:
                middle = ensemble.predictions(points, False).median(0, keepdim=True).indices
                gradients = ensemble.predictions(points, True)
                return outputs.shaped(gradients.take_along_dim(middle[..., None], 0)[0], -2)
            parts = map(at, data.chunks_of(points, data.trend.cube.factor.shape[-1]))
            return outputs.shaped(data.gradients_by_output(joined(parts, points.shape[-2], -2)), -2)

    def leave_one_out(self, refit_trend: bool = True) -> Prediction:
        state, data, outputs = self.state, self.state.data, self.observations.outputs
        with self._grad_mode(None):
            errors, variances = state.leave_one_out(refit_trend)
            jitter = (state.process_variance * state.predictor.factors.jitter)[..., None]
            noise = data.outputs_last(data.noise + jitter) + state.nugget_variance
            mean, variance = data.points.means - errors, (variances - noise).clamp_min(0)
            return LatentPrediction.through(data.link, torch.stack([mean, variance]), outputs)

    @cached_property
    def smoother(self) -> Smoother:
        state, data = self.state, self.state.data
        (errors, variances), known = state.leave_one_out(), data.outputs_last(data.noise)
        independent = data.inducing is None and data.noise_correlation is None
        link, fitted = data.range_link, self.predict(data.points.X).mean.reshape(errors.shape)
        working = None
        if link is not None:
            # A mean can round to an end of its range, where the link is infinite.
            fitted = link(fitted).where(link.contains(fitted, True), state.mean(data.points.X))
            working = Working(link, data.rows, data.points, data.latent, self._latent_at)
        return Smoother(
            to_numpy(fitted),
            to_numpy((known + state.nugget_variance) / variances),
            state.leave_one_out_weights,
            self.observations.has_runs
            and replications.has_common_random_numbers(data.rows, data.points),
            process=ProcessErrors(
                to_numpy(errors), to_numpy(variances), to_numpy(known) if independent else None
            ),
            working=working,
        )

    def _latent_at(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        latent, variance = self.state.chunked_moments(X)
        return latent, variance, self.state.run_variance(X, latent)

    def cross_validate(self, folds: Folds, seed: int) -> Prediction:
        data, outputs = self.state.data, self.observations.outputs
        rows, means = data.given_rows_of_means(), data.points.means

        def predict(fitted: Tensor, left_out: Tensor) -> Tensor:
            assert rows.noise is not None
            parts = (rows.X, rows.y, rows.noise, data.latent)
            X, y, noise, latent = (in_folds(part, fitted, means) for part in parts)
            others = replace(rows, X=X, y=y, noise=noise, counts=None)
            if rows.gradients is not None:
                others = replace(others, gradients=rows.gradients[..., fitted, :, :].movedim(-4, 0))
            if rows.noise_correlation is not None:
                own = rows.noise_correlation[..., fitted[:, :, None], fitted[:, None]]
                others = replace(others, noise_correlation=own.movedim(-3, 0))
            training = TrainingSet.of(others, data.options, link=data.range_link, latent=latent)
            diagnostics.check_trend(training)
            state, converged = fit(training, Multistart(N_STARTS, stream(seed, Purpose.FIT)))
            diagnostics.check_fit(state, converged)
            return state.chunked_moments(in_folds(rows.X, left_out, means))

        return LatentPrediction.through(data.link, over_folds(folds, predict, means), outputs)

    def refits(self, resampling: Resampling, rng: np.random.Generator) -> Refits:
        return refits.bootstrap(self.state, resampling, rng)

    def draws(self, count: int, sample: Callable[[int], Tensor], rng: np.random.Generator) -> Draws:
        """Posterior paths, or with a known shape the accepted resamples."""
        if (ensemble := self.ensemble) is None:
            anchors = sample(min(max(3 * len(self.state.data.points.counts), 100), 600))
            paths = RivalPaths.draw(self.state, count, anchors, rng)
            link = self.state.data.link
            return Draws(count, lambda X: link.inverse(paths(X)), paths.width)

        def at(X: Tensor) -> Tensor:
            samples = ensemble.predictions(X, False)
            return torch.cat([median(samples)[None], samples[:count]])

        return Draws(min(count, len(ensemble.kept)), at, len(ensemble.kept))
