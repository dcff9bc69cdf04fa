"""A polynomial as predictions and analyses hold it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._data.observations import borrow_variances
from torchdase._data.terms import Term
from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, chunks, grad_mode, joined, to_numpy
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import InputError
from torchdase.metamodel.error_law import check_replications
from torchdase.metamodel.noise_shape import NoiseShape, Residuals
from torchdase.metamodel.protocol import (
    Accepted,
    Draws,
    Folds,
    Refits,
    Resampling,
    Smoother,
    in_folds,
    leave_one_out_weights,
    over_folds,
)
from torchdase.regression import inference
from torchdase.regression.design import Design
from torchdase.regression.refits import PolynomialRefits
from torchdase.results import Prediction, RunNoise

# The leave-one-out weights of more points than this would fill the memory.
_MOST_WEIGHTED_POINTS = 10_000
# How far a future run's deviation is pooled, as a share of the inputs' ranges, for single runs.
_LIFT = 0.7


@dataclass(frozen=True, repr=False, eq=False)
class StudentPrediction(Prediction):
    """Intervals use Student's t on the scale of the fit, and are then transformed back."""

    _centre: Tensor  # (..., a, m), like the next two
    _error: Tensor
    _freedom: Tensor
    _restore: Callable[[Tensor], Tensor]
    _check: Callable[[], None]
    _run_std: Callable[[], Tensor] | None = None

    def _half_width(self, tail: float) -> Tensor:
        freedom, index = np.unique(to_numpy(self._freedom), return_inverse=True)
        t = scipy.stats.t.isf(tail, freedom)[index].reshape(self._error.shape)
        return as_float64(t, self._error.device) * self._error

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        self._check()
        half_width = self._half_width(tail)
        lower, upper = (
            self._outputs.shaped(self._restore(self._centre + side * half_width))
            for side in (-1, 1)
        )
        return lower, upper

    def _run_ends(self, ends: Tensor, z: float, tail: float | None) -> tuple[Tensor, Tensor]:
        """The noise has its shape on the scale of the fit."""
        if tail is None or self._run_std is None:
            return super()._run_ends(ends, z, tail)
        shaped = self._outputs.shaped
        centre, half_width, std = map(
            shaped, (self._centre, self._half_width(tail), self._run_std())
        )
        found = self._around(centre, torch.stack([centre + half_width] * 2), std, z, tail)
        lower, upper = (shaped(self._restore(end.view_as(self._centre))) for end in found)
        return lower, upper


class FittedPolynomial:
    """A `FittedModel`. The seed matters only where inference is by bootstrap."""

    def __init__(self, design: Design, seed: int) -> None:
        self.design, self.seed, self.observations = design, seed, design.observations
        self.name = f"Polynomial with {design.F.shape[-1]} terms"
        options, rows, points = design.options, self.observations.rows, self.observations.points
        self.fit = inference.estimate(options.inference, design.F, rows, points, options.crn)
        if options.inference == "bootstrap":
            with grad_mode(False):
                method = "replications" if self.observations.replicated else "residuals"
                rng = stream(seed, Purpose.BOOTSTRAP)
                drawn = PolynomialRefits(
                    design, self.fit, options.n_resamples, method, options.crn, rng
                ).coefficients
                root = (drawn - drawn.mean(0)).mT.movedim(0, -1) / (len(drawn) - 1) ** 0.5
                root = linalg.qr(root.mT, orthonormal=False)[1].mT
            freedom = self.fit.freedom if method == "residuals" else (points.counts - 1).sum()
            freedom = points.counts.min() - 1 if options.crn else freedom
            self.fit = self.fit._replace(root=root, freedom=freedom)

    def snapshot(self) -> FittedPolynomial:
        return self

    def with_terms(self, terms: Sequence[Term]) -> FittedPolynomial:
        options = replace(self.design.options, terms=terms)
        return FittedPolynomial(Design.of(self.design.given, options), self.seed)

    def _moments(self, X: Tensor) -> Tensor:
        """The value, its variance and their degrees of freedom, on the scale of the fit."""
        F = self.design.terms_at(X)
        return torch.stack([F @ self.fit.coefficients, *self.fit.variance_and_freedom(F)])

    def predict(self, X: Any) -> Prediction:
        root, points = self.fit.root, self.observations.read(X).clone()
        each = root.numel() // root.shape[-2] + points.shape[:-2].numel() * root.shape[-2]
        parts = (
            self._moments(points[..., part, :])
            for part in chunks(points.shape[-2], each, root.device)
        )
        found = self._prediction(*joined(parts, points.shape[-2], -2))
        noise = RunNoise(partial(self.run_variance, points), self._run_ends)
        return replace(found, _noise=noise, _run_std=partial(self._smooth_run_std, points))

    def _run_std(self, X: Tensor, lift: float = 0.0) -> Tensor:
        """(..., a, m): pooled from the points nearby, on the scale of the fit.

        An extra coordinate lifts X off the points, so that it borrows from more of them.
        """
        runs, counts = self.observations.X, self.observations.points.counts
        low, high = runs.aminmax(dim=-2, keepdim=True)
        near, known = (
            torch.nn.functional.pad((part - low) / (high - low).clamp_min(1e-300), (0, 1), value=up)
            for part, up in ((X, lift), (runs, 0.0))
        )
        variances = self._noise_of_means() * counts[:, None]
        return borrow_variances(near, known, variances, counts).sqrt()

    def _smooth_run_std(self, X: Tensor) -> Tensor:
        """The fewer runs a point has, the less its own variance can be trusted."""
        return self._run_std(X, _LIFT / float(self.observations.points.counts.median()) ** 0.5)

    def run_variance(self, X: Tensor) -> Tensor:
        """(..., a, m), on the output's own scale."""
        std, restore = self._run_std(X), self.observations.restore
        centre = self.design.terms_at(X) @ self.fit.coefficients
        return ((restore(centre + std) - restore(centre - std)) / 2).square()

    @grad_mode(False)
    def residuals(self) -> Residuals:
        own, F, options = self.observations, self.design.F, self.design.options
        shares = (1 - inference.leverages(F, self.fit.operator)).clamp(0, 1)
        noise = (self._noise_of_means() * own.points.counts[:, None]).nan_to_num(0)
        fitted, crn = F @ self.fit.coefficients, options.crn and own.replicated
        return Residuals(own, fitted, shares, noise * (options.quantile is None), crn)

    def _run_ends(self, tail: float, ratios: Tensor) -> Tensor:
        return NoiseShape.of(self.residuals()).run_ends(tail, ratios)

    def residual_variance(self) -> Tensor:
        F, rows, points = self.design.F, self.observations.rows, self.observations.points
        return inference.residual_variance(rows, points, F @ self.fit.coefficients, F.shape[-1])

    def _noise_of_means(self) -> Tensor:
        """(..., n, m): from each point's own runs, or else under white noise."""
        points = self.observations.points
        if self.design.options.inference != "classic" and self.observations.replicated:
            return points.run_variances / points.counts[:, None]
        return self.residual_variance()[..., None, :] / points.counts[:, None]

    def _prediction(self, centre: Tensor, variance: Tensor, freedom: Tensor) -> StudentPrediction:
        outputs, restore, error = (
            self.observations.outputs,
            self.observations.restore,
            variance.sqrt(),
        )
        if self.design.options.transform == "log":
            variance = variance * (2 * centre).exp()
        elif self.design.options.transform == "rank":
            variance = ((restore(centre + error) - restore(centre - error)) / 2).square()
        mean, variance = outputs.shaped(restore(centre)), outputs.shaped(variance)
        check = partial(check_replications, self.observations, self.design.options.crn)
        return StudentPrediction(mean, variance, outputs, centre, error, freedom, restore, check)

    def gradient(self, X: Any) -> Tensor:
        points = self.observations.read(X)
        batch = torch.broadcast_shapes(points.shape[:-2], self.observations.batch_shape)
        found = self.design.gradients(self.fit.coefficients, points.expand(*batch, -1, -1))
        return self.observations.outputs.shaped(found, -2)

    def leave_one_out(self) -> Prediction:
        F, fit, points = self.design.F, self.fit, self.observations.points
        own = inference.leverages(F, fit.operator)
        rest = (1 - own).masked_fill(own > 1 - 1e-10, torch.nan)
        fitted = F @ inference.apply(fit.operator, points.means)
        if self.design.options.crn and self.observations.replicated:
            errors = replications.stream_errors(self.observations.rows, points)
            others = F[..., None, :, :] @ (fit.operator @ errors) - own.mT[..., None] * errors
            variance = others.square().sum(-1).mT
        else:
            noise = self._noise_of_means()
            spread = fit.operator * noise.sqrt().mT[..., None, :]
            whole = (F[..., None, :, :] @ (spread @ spread.mT) * F[..., None, :, :]).sum(-1).mT
            variance = (whole - own.square() * noise).clamp_min(0)
        mean = points.means - (points.means - fitted) / rest
        return self._prediction(mean, variance / rest.square(), fit.variance_and_freedom(F)[1])

    def _leave_one_out_weights(self) -> np.ndarray:
        F, (n, m) = self.design.F, self.observations.points.means.shape
        if n > _MOST_WEIGHTED_POINTS:
            raise InputError(
                f"This test takes at most {_MOST_WEIGHTED_POINTS:,} replicated points."
            )
        residuals = np.eye(n) - to_numpy(F @ self.fit.operator)
        return np.broadcast_to(leave_one_out_weights(residuals, 1e-10), (m, n, n))

    def _at(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        mean, variance, freedom = self._moments(X)
        counts = self.observations.points.counts[:, None]
        return mean, variance, freedom, (self._noise_of_means() * counts).mean(0)

    @cached_property
    def smoother(self) -> Smoother:
        F, options, (n, m) = (
            self.design.F,
            self.design.options,
            self.observations.points.means.shape,
        )
        shares = np.broadcast_to(1 - to_numpy(inference.leverages(F, self.fit.operator)), (n, m))
        crn, white = options.crn and self.observations.replicated, options.inference == "classic"
        return Smoother(
            to_numpy(F @ self.fit.coefficients),
            shares,
            self._leave_one_out_weights,
            crn,
            white,
            at=self._at,
        )

    def cross_validate(self, folds: Folds, seed: int) -> Prediction:
        terms, points = self.design.F, self.observations.points
        parts = (terms, points.means, self._noise_of_means(), points.counts[:, None])

        def predict(fitted: Tensor, left_out: Tensor) -> Tensor:
            F, means, noise, counts = (in_folds(part, fitted, points.means) for part in parts)
            if linalg.dependent_columns(F):
                raise InputError(
                    "Without a fold, the other points cannot estimate the terms. Use more folds."
                )
            weights = 1 / noise if self.design.options.inference.endswith("ewls") else counts
            A, new = inference.operator(F, weights.mT), in_folds(terms, left_out, points.means)
            spread = new[..., None, :, :] @ (A * noise.sqrt().mT[..., None, :])
            return torch.stack([new @ inference.solve(F, A, means), spread.square().sum(-1).mT])

        mean, variance = over_folds(folds, predict, points.means)
        return self._prediction(mean, variance, self.fit.variance_and_freedom(terms)[1])

    def refits(self, resampling: Resampling, rng: np.random.Generator) -> Refits:
        (_, method, crn, *_), replicated = resampling, self.observations.replicated
        if method == "auto":
            method = "replications" if replicated else "residuals"
        if method == "conditional" or (not replicated and (method == "replications" or crn)):
            raise InputError(
                "A polynomial takes method='residuals' or 'parametric'; and if every point is "
                "replicated, also 'replications' and crn=True."
            )
        crn = (self.design.options.crn if crn is None else crn) and method != "residuals"
        draw = partial(PolynomialRefits, self.design, self.fit, method=method, crn=crn, rng=rng)
        return Accepted.among(draw, resampling, self.observations, rng)

    def drawn_coefficients(self, count: int, rng: np.random.Generator) -> Tensor:
        """(1 + count, q, m): the estimate, and then the parametric bootstrap's."""
        beta = self.fit.coefficients[None]
        if count == 0:
            return beta
        refits = PolynomialRefits(
            self.design, self.fit, count, "parametric", self.design.options.crn, rng
        )
        return torch.cat([beta, refits.coefficients])

    def draws(self, count: int, sample: Callable[[int], Tensor], rng: np.random.Generator) -> Draws:
        saturated = len(self.observations.rows.y) == self.design.F.shape[-1]
        beta = self.drawn_coefficients(0 if saturated else count, rng)
        return Draws(len(beta) - 1, partial(self.design.values, beta), beta[0].numel())
