"""The error of a correlated series' mean, by overlapping batch means."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import stdtrit

# A batch is this many correlation times long, as far as that leaves so many batches.
_BATCH_LENGTH, _BATCHES = 40, (3, 30)
# A sample that lacks a queue's rare long busy periods understates its skewness by about this much.
_SKEWNESS_FACTOR = 1.5


def correlation_time(values: np.ndarray) -> float:
    """How many observations are worth an independent one: Geyer's initial monotone sequence."""
    n = len(values)
    size = scipy.fft.next_fast_len(2 * n, real=True)
    covariances = scipy.fft.irfft(np.abs(scipy.fft.rfft(values - values.mean(), size)) ** 2, size)
    if not covariances[0] > 0:
        return 1.0
    pairs = covariances[: n // 2 * 2].reshape(-1, 2).sum(1) / covariances[0]
    positive = pairs[: np.append(pairs <= 0, True).argmax()]
    return max(1.0, 2 * np.minimum.accumulate(positive).sum() - 1)


class MeanError(NamedTuple):
    std: float
    freedom: float
    skewness: float  # of the mean
    effective_size: float

    @classmethod
    def of(cls, values: np.ndarray) -> MeanError:
        n, time = len(values), correlation_time(values)
        sums = np.concatenate([[0], (values - values.mean()).cumsum()])

        def batch_means(length: int) -> np.ndarray:
            return (sums[length:] - sums[:-length]) / length

        batches = float(np.clip(n / (_BATCH_LENGTH * time), *_BATCHES))
        length = max(1, int(n / batches))
        variance = (batch_means(length) ** 2).mean() * length / (n - length)
        # Skewness needs more batches than that, and fades with the root of their length.
        length = max(1, int(min(max(2 * time, n / 200), n / 8)))
        short = batch_means(length) / (batch_means(length).std() or 1)
        skewness = _SKEWNESS_FACTOR * (short**3).mean() * np.sqrt(length / n)
        return cls(float(np.sqrt(variance)), 1.5 * (batches - 1), float(skewness), n / time)

    def offsets(self, tail: float) -> np.ndarray:
        """From the mean to the ends of Willink's interval, which leans towards a long tail."""
        t, a = stdtrit(self.freedom, np.array([1 - tail, tail])), self.skewness / 6
        corrected = t if abs(a) < 1e-9 else (np.cbrt(1 + 6 * a * (t - a)) - 1) / (2 * a)
        return -self.std * corrected
