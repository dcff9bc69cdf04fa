"""Confidence intervals for an expected output, or another statistic of one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.stats

from torchdase.errors import check_level
from torchdase.results import reach


@dataclass(frozen=True)
class Mean:
    """Student's interval, lengthened on the side of a long tail.

    With a = skewness / (6√n), Willink's interval puts G(t) = (∛(1 + 6a(t − a)) − 1) / (2a) in place
    of Student's quantile t. Each end here is the farther of the two: a skewness from few runs is
    too erratic to shorten an interval by.

    Few runs of symmetric noise look skewed too, and would lengthen the interval for nothing. So the
    sample skewness is shrunk by z² / (1 + z²), where z is its size in standard errors.
    """

    value: float
    error: float = 0.0
    freedom: float = math.inf
    asymmetry: float = 0.0  # a

    @classmethod
    def of(cls, runs: np.ndarray) -> Mean:
        """From at least two independent runs."""
        n, mean, std = len(runs), float(runs.mean()), float(runs.std(ddof=1))
        if np.ptp(runs) == 0:
            return cls(float(runs[0]))
        skewness = _shrunk_skewness((runs - mean) / std)
        return cls(mean, std / math.sqrt(n), n - 1, skewness / 6 / math.sqrt(n))

    def interval(self, level: float) -> tuple[float, float]:
        t, a = float(scipy.stats.t.isf(check_level(level), self.freedom)), self.asymmetry
        below = above = t
        if abs(a) > 1e-9:
            below = max(t, (math.cbrt(1 + 6 * a * (t - a)) - 1) / (2 * a))
            above = max(t, (1 - math.cbrt(1 - 6 * a * (t + a))) / (2 * a))
        return self.value - below * self.error, self.value + above * self.error


def _shrunk_skewness(standardized: np.ndarray) -> float:
    """The runs' skewness, less the part that its own error under normal noise explains."""
    n = len(standardized)
    if n < 3:
        return 0.0
    skewness = float((standardized**3).sum()) * n / ((n - 1) * (n - 2))
    error_variance = 6 * n * (n - 1) / ((n - 2) * (n + 1) * (n + 3))
    return skewness * skewness**2 / (skewness**2 + error_variance)


@dataclass(frozen=True)
class TwoValuedMean:
    """Wilson's interval, for an output such as a flag. It has a width even if all runs agree."""

    low: float
    high: float
    highs: int
    runs: int

    @property
    def value(self) -> float:
        return self.low + (self.high - self.low) * self.highs / self.runs

    def interval(self, level: float) -> tuple[float, float]:
        check_level(level)
        ends = scipy.stats.binomtest(self.highs, self.runs).proportion_ci(level, "wilson")
        lower, upper = (self.low + (self.high - self.low) * float(end) for end in ends)
        return lower, upper


@dataclass(frozen=True)
class Sampled:
    """Any statistic, by draws of what it may truly be. They are made when first needed."""

    value: float
    draw: Callable[[], np.ndarray]

    @cached_property
    def samples(self) -> np.ndarray:
        return self.draw()

    def interval(self, level: float) -> tuple[float, float]:
        lower, upper = self.value + reach(self.samples - self.value, check_level(level))
        return float(lower), float(upper)


@dataclass(frozen=True)
class Sequential:
    """A mean that was looked at several times, so its interval has only a share of the error."""

    mean: Mean | TwoValuedMean | Sampled
    error_share: float

    @property
    def value(self) -> float:
        return self.mean.value

    def interval(self, level: float) -> tuple[float, float]:
        return self.mean.interval(1 - 2 * check_level(level) * self.error_share)


Expectation = Mean | TwoValuedMean | Sampled | Sequential
