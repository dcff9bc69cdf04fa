"""The error of an estimate, as noise plus interpolation error, and the interval that follows.

An estimate λ′ȳ from the points' means has the noise variance λ′Σλ. Σ is itself estimated, so that
part gets Student's t; and under skewed noise it moves with the error, which Johnson's modified t
allows for. The two parts' half-widths add in quadrature, as in Banerjee's interval.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, stdtrit
from torch import Tensor

from torchdase._data.skewness import Skewness
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.linalg import quadratic_forms
from torchdase.errors import warn
from torchdase.metamodel.observations import Observations

# Johnson's shift is for a known skewness. An estimate moves with the error, so it gets this share.
_SKEW_SHARE = 0.5
# For degrees of freedom under common random numbers, a point's own noise is this share of the rest.
_OWN_NOISE = 0.1
# With fewer replications, intervals for skewed noise miss their level by more than 5 points.
_ENOUGH_RUNS = 5
# Beyond this, Student's t is the normal distribution.
_MOST_FREEDOM = 1e7


class ErrorParts(NamedTuple):
    """All are shaped like the estimate."""

    noise: Tensor  # variance
    noise_freedom: Tensor
    third_cumulant: Tensor  # of the noise
    interpolation: Tensor  # the square of its scale in Student's t
    interpolation_freedom: Tensor

    @classmethod
    def of_noise(
        cls, weights: Tensor, counts: Tensor, skewness: Tensor, correlation: Tensor | None = None
    ) -> ErrorParts:
        """(..., a) for the weights λᵢσᵢ (..., n, a), where σᵢ is the deviation of a mean.

        The means' `correlation` (..., n, n) has zeros on its diagonal. What they share has only
        the degrees of freedom of one point; Satterthwaite's formula adds up the rest.
        """
        counts, variance = counts[:, None], weights.square().sum(-2)
        cubes = (weights**3 / counts.sqrt()).sum(-2)
        unit = weights.square() / (variance[..., None, :] + 1e-300)
        spread = (unit.square() / (counts - 1).clamp_min(1)).sum(-2)
        if correlation is not None:
            streams, linked = counts.median(), (correlation != 0).to(weights)
            apart, variance = (
                variance,
                (variance + quadratic_forms(correlation, weights)).clamp_min(0),
            )
            # The estimated correlations are small by luck just when the interval needs them.
            possible = (apart + quadratic_forms(linked, weights)).clamp_min(0)
            share = (possible / (possible + _OWN_NOISE * apart)).nan_to_num(0)
            spread = spread.lerp(1 / (streams - 1).clamp_min(1), share.square())
            cubes = cubes.lerp(variance**1.5 * weights.sum(-2).sign() / streams.sqrt(), share)
        zero = torch.zeros_like(variance)
        return cls(variance, (1 / spread).clamp_min(1), skewness * cubes, zero, zero + torch.inf)

    @classmethod
    def of_resamples(cls, samples: Tensor, freedom: Tensor) -> ErrorParts:
        """Noise alone, with the variance and the skewness of the samples (B, ...)."""
        errors, count = samples - samples.mean(0), len(samples)
        variance, zero = errors.square().sum(0) / (count - 1), torch.zeros_like(errors[0])
        return cls(variance, freedom + zero, (errors**3).mean(0), zero, zero + torch.inf)

    @property
    def variance(self) -> Tensor:
        return self.noise + self.interpolation

    def scaled(self, factor: Tensor) -> ErrorParts:
        """With so many times the variance."""
        return self._replace(
            noise=factor * self.noise,
            third_cumulant=factor**1.5 * self.third_cumulant,
            interpolation=factor * self.interpolation,
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> ErrorParts:
        return ErrorParts(*map(function, self))

    def offsets(self, tail: float | np.ndarray) -> tuple[Tensor, Tensor]:
        """From the estimate to the ends of an interval that misses so often on each side."""

        def quantile(freedom: Tensor | float) -> Tensor:
            known = to_numpy(freedom) if isinstance(freedom, Tensor) else freedom
            return as_float64(-stdtrit(np.minimum(known, _MOST_FREEDOM), tail), self.noise.device)

        half_width = (
            quantile(self.noise_freedom).square() * self.noise
            + quantile(self.interpolation_freedom).square() * self.interpolation
        ).sqrt()
        shift = (2 * quantile(np.inf).square() + 1) / 6 * self.third_cumulant
        shift = (_SKEW_SHARE * shift / self.variance).nan_to_num(0, 0, 0)
        shift = shift.clamp(-half_width / 2, half_width / 2)
        return shift - half_width, shift + half_width


@dataclass(frozen=True)
class ErrorLaw:
    """An estimate with its error, on the scale of the fit."""

    centre: Tensor
    parts: ErrorParts
    restore: Callable[[Tensor], Tensor] = torch.positive  # to the output's own scale

    def within(self, clamp: Callable[[Tensor], Tensor]) -> ErrorLaw:
        return replace(self, restore=lambda values: clamp(self.restore(values)))

    def ends(self, tail: float | np.ndarray) -> tuple[Tensor, Tensor]:
        down, up = self.parts.offsets(tail)
        return self.restore(self.centre + down), self.restore(self.centre + up)

    def p_value(self) -> Tensor:
        """One less the level of the narrowest interval that holds zero, by bisection."""
        low = np.zeros(self.centre.shape)
        step = -NormalDist().inv_cdf(1e-16)
        for _ in range(30):
            step /= 2
            lower, upper = self.ends(ndtr(-low - step))
            low = low + step * to_numpy((lower > 0) | (upper < 0))
        return as_float64(2 * ndtr(-low), self.centre.device)


def check_replications(own: Observations, crn: bool) -> None:
    """Warn where no interval can be trusted to allow for skewed noise."""
    runs = int(own.points.counts.median())
    if crn and own.rows.streams is not None:
        # A search shares its streams in blocks, so that it has many although each point has few.
        runs = len(own.rows.streams.unique())
    if not own.has_runs or runs >= _ENOUGH_RUNS:
        return
    if crn:
        warn(
            f"This interval rests on {runs} streams of common random numbers, too few to show "
            f"whether the noise is skewed. If it is, the interval covers too little; use "
            f"{_ENOUGH_RUNS} or more."
        )
    elif Skewness.of(own.rows, own.points).shown.any():
        warn(
            f"The noise is skewed, and with {runs} replications this interval may cover too "
            f"little. Use {_ENOUGH_RUNS} or more, or a transformation."
        )
