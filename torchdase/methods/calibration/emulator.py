"""Kriging of all the simulated slots at once, as a function of the parameters and the conditions.

The slots share one kernel, so a prediction is the same weighted sum of the runs for each, and its
error has the covariance v(x) · Σ (Conti and O'Hagan, 2010). v is the Kriging variance over the
process variance. Σ is estimated from the leave-one-out errors of the runs that fit the measurements
best, since the emulator must only be right about itself there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase.methods.calibration.error_shape import ErrorShape, cross_validated_shape
from torchdase.methods.calibration.kernel import Kernel
from torchdase.methods.calibration.values import Values

# The variance of a prediction for all experiments is the average over at most so many of them.
_TYPICAL_EXPERIMENTS = 4


@dataclass(frozen=True)
class Link:
    """latent = asinh(y / unit) for the `bent` slots, and y / unit for the others.

    With a unit of one error, that is the logarithm wherever a value is clearly above zero.
    """

    units: Tensor  # (slots,)
    bent: Tensor  # (slots,), of booleans

    def __call__(self, y: Tensor) -> Tensor:
        return (y / self.units).asinh().where(self.bent, y / self.units)

    def inverse(self, latent: Tensor) -> Tensor:
        return self.units * latent.clamp(-100, 100).sinh().where(self.bent, latent)

    def slopes(self, y: Tensor) -> Tensor:
        """dy / dlatent."""
        return self.units.hypot(y * self.bent)

    def at(self, slots: Tensor) -> Link:
        return Link(self.units[slots], self.bent[slots])


@dataclass(frozen=True)
class Emulator:
    kernel: Kernel
    link: Link
    values: Values
    features: Tensor  # (runs, f)
    y: Tensor  # (runs, slots)
    misfits: Tensor  # (runs,), with an average of 1
    relevance: Tensor  # (runs,): their weights in what is estimated locally, which add up to 1
    experiments: Tensor  # (experiments, ·): the features of their conditions
    is_random: bool

    def _indices(self, indices: np.ndarray) -> Tensor:
        return torch.as_tensor(indices, device=self.y.device)

    @cached_property
    def _added_variances(self) -> Tensor:
        return self.kernel.added_variances(self.misfits)

    @cached_property
    def typical_added_variance(self) -> Tensor:
        """(1,): the noise or the roughness of a relevant run, over the process variance."""
        return self.kernel.added_variances(self.misfits[self.relevance > 0].median())

    @cached_property
    def _inverse_factor(self) -> Tensor:
        """L⁻¹, for K = LL′."""
        matrix = self.kernel.covariance(self.features, self.features) + self._added_variances.diag()
        factor = linalg.safe_cholesky(matrix, margin=1.0)[0]
        return linalg.solve_lower(factor, linalg.identity(factor))

    @cached_property
    def _level(self) -> Tensor:
        return self.link(self.y).mean(0)

    @cached_property
    def _weights(self) -> Tensor:
        """K⁻¹Y, (runs, slots)."""
        return self._inverse_factor.T @ (self._inverse_factor @ (self.link(self.y) - self._level))

    @cached_property
    def left_out_variances(self) -> Tensor:
        """(runs,): of each run's error when predicted from the others, over the process's."""
        return 1 / self._inverse_factor.square().sum(0)

    @cached_property
    def _left_out_errors(self) -> Tensor:
        return self._weights * self.left_out_variances[:, None]

    @cached_property
    def left_out(self) -> Tensor:
        """(runs, slots): each run as the others predict it."""
        return self.link.inverse(self.link(self.y) - self._left_out_errors)

    @cached_property
    def error_root(self) -> Tensor:
        """(runs, slots): E, for which E′E is Σ in the latent units."""
        return self._left_out_errors * (self.relevance / self.left_out_variances).sqrt()[:, None]

    @cached_property
    def _smearing(self) -> Tensor:
        """(slots,): what turns the inverse of the expected latent into the expected output.

        Noise makes the two differ under a bent link. The factor is that of the relevant runs.
        """
        if not self.is_random:
            return torch.ones_like(self._level)
        weights = self.relevance[:, None] / self.link.slopes(self.left_out)
        runs, predicted = (weights * self.y).sum(0), (weights * self.left_out).sum(0)
        return (runs / predicted).where(self.link.bent & (runs * predicted > 0), 1.0)

    @cached_property
    def noise_root(self) -> Tensor:
        """(runs, slots): Z, for which Z′Z is a run's covariance over the link's slopes."""
        typical = self.typical_added_variance
        errors = (self.y - self._smearing * self.left_out) / self.link.slopes(self.left_out)
        return errors * (self.relevance * typical / self.left_out_variances).sqrt()[:, None]

    @cached_property
    def _of_experiments(self) -> Tensor:
        """(experiments, runs): the correlation of their conditions."""
        return self.kernel.of_conditions(self.experiments, self.features[:, self.kernel.split :])

    def correlations(self, parameters: Tensor) -> Tensor:
        """(points, runs), from the points' features of the parameters."""
        return self.kernel.of_parameters(parameters, self.features[:, : self.kernel.split])

    def predictor(self, rows: np.ndarray) -> Callable[[Tensor], Tensor]:
        """From `correlations` to the expected values (points, rows) with those indices."""
        slots = self._indices(self.values.slot[rows])
        experiments = self._indices(self.values.experiment[rows])
        weights = self._weights[:, slots] * self._of_experiments[experiments].T
        level = (self._level + self._weights.sum(0))[slots]
        link, smearing = self.link.at(slots), self._smearing[slots]
        if not link.bent.any():
            weights, level = weights * link.units, level * link.units
            return lambda correlations: level.addmm(correlations, weights)
        return lambda correlations: smearing * link.inverse(level.addmm(correlations, weights))

    def predict(self, parameters: Tensor) -> Tensor:
        """All the values, (points, values)."""
        return self.predictor(np.arange(len(self.values)))(self.correlations(parameters))

    @cached_property
    def _typical(self) -> Tensor:
        count = len(self.experiments)
        places = np.linspace(0, count - 1, min(count, _TYPICAL_EXPERIMENTS)).round().astype(int)
        return self._of_experiments[self._indices(places)]

    def variances(self, correlations: Tensor) -> Tensor:
        """v at each point, averaged over the experiments.

        A deterministic simulator's nugget is roughness that no run predicts, and so is part of it.
        """
        cross = 1 + correlations * self._typical[:, None]
        explained = (cross @ self._inverse_factor.T).square().sum(-1).mean(0)
        return (2 - explained).clamp_min(0) + (0 if self.is_random else self.kernel.nugget)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """Of the errors at rows with all the features, over Σ."""
        of_A, of_B = (
            self.kernel.covariance(rows, self.features) @ self._inverse_factor.T for rows in (A, B)
        )
        return self.kernel.covariance(A, B) - of_A @ of_B.T

    def rows(self, parameters: Tensor, experiments: np.ndarray) -> Tensor:
        """All the features, for points' features of the parameters and an experiment for each."""
        return torch.cat([parameters, self.experiments[self._indices(experiments)]], 1)

    @cached_property
    def sensitivities(self) -> Tensor:
        """(slots,): how many errors a latent unit is worth, where the runs fit the measurements."""
        return self.relevance @ self.link.slopes(self.y) / self.link.units

    @cached_property
    def _error_shape(self) -> ErrorShape:
        precision = self._inverse_factor.T @ self._inverse_factor
        weights = self._weights * self.sensitivities
        return cross_validated_shape(precision, weights, self.relevance, self.is_random)

    def error_covariance(self, rows: np.ndarray, near: Tensor, share: float) -> Tensor:
        """Of the values with those indices, over v, in their units near the parameters (1, f).

        If they stand for more values than themselves, they get only a `share` of the floor.
        """
        slots = self._indices(self.values.slot[rows])
        slopes = self.link.at(slots).slopes(self.predictor(rows)(self.correlations(near)))
        root, (inflation, floor) = self.error_root[:, slots] * slopes, self._error_shape
        floors = share * floor * self.link.units[slots].square() * (slots[:, None] == slots)
        of_slots, count = inflation * root.T @ root + floors, len(self.experiments)
        if count == 1:
            return of_slots
        each = self.rows(near.expand(count, -1), np.arange(count))
        among = self.covariance(each, each)
        spectrum, vectors = torch.linalg.eigh((among + among.T) / 2)
        # Rounding may be all that is left, and is then taken as independent.
        among = (vectors * spectrum.clamp_min(1e-14)) @ vectors.T
        experiments = self._indices(self.values.experiment[rows])
        return of_slots * among[experiments][:, experiments] / among.diagonal().mean()
