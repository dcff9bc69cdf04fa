"""Monotone transformations of an objective, of which the likeliest is modelled.

They are defined by the outputs' own least, median and greatest value, so units do not matter.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

# A positive shift takes the log above the least output, which tames a long upper tail. A negative
# one takes it below the greatest, which widens narrow wells. Zero leaves the outputs alone.
SHIFTS = (0.0, 1.0, 0.1, 0.01, -1.0)


class Warp(NamedTuple):
    """gain = (−side · log(side · (y − pole)) − centre) / spread, or the same with −y."""

    side: float
    pole: float
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def fit(cls, y: np.ndarray, shift: float) -> Warp:
        """The gains of y have mean 0 and variance 1."""
        end = y.min() if shift >= 0 else y.max()
        reach = abs(np.median(y) - end) or np.ptp(y) or 1.0
        # The pole must stay clear of the outputs by more than rounding.
        gap = max(abs(shift) * reach, 1e-12 * abs(end))
        warp = cls(float(np.sign(shift)), end - np.sign(shift) * gap)
        gains = warp(y)
        size = np.abs(gains).max() or 1.0
        return warp._replace(centre=gains.mean(), spread=size * (gains / size).std() or 1.0)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        gaps = y - self.pole
        # A limit may lie beyond the pole, where no output is.
        raw = -self.side * np.log((self.side * gaps).clip(1e-300)) if self.side else -gaps
        return (raw - self.centre) / self.spread

    def inverse(self, gain: Any) -> Any:
        raw = gain * self.spread + self.centre
        if not self.side:
            return self.pole - raw
        return self.pole + self.side * np.exp(np.minimum(-self.side * raw, 700))

    def log_derivatives(self, y: np.ndarray) -> np.ndarray:
        """log |d gain / dy|, which makes the likelihoods of different warps comparable."""
        return -np.log(self.spread) - (np.log(self.side * (y - self.pole)) if self.side else 0 * y)

    def log_jacobian(self, y: np.ndarray) -> float:
        """Their sum, without the steepest: that one is at the point that defines the warp."""
        derivatives = self.log_derivatives(y)
        return derivatives.sum() - derivatives.max()


class Logit(NamedTuple):
    """For an output that is either `low` or `high`: gain = −logit of the probability of `high`."""

    low: float
    high: float

    def share(self, y: np.ndarray) -> np.ndarray:
        return (y - self.low) / (self.high - self.low)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return -logit(self.share(y).clip(0, 1))

    def inverse(self, gain: Any) -> Any:
        return self.low + (self.high - self.low) * expit(-gain)

    def log_derivatives(self, y: np.ndarray) -> np.ndarray:
        return -np.log(self.share(y) * (self.high - y) + 1e-300)
