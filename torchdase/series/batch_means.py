"""The error of a correlated series' mean, by overlapping batch means."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import stdtrit

# A batch is this many correlation times long, as far as the limits on their number allow. Shorter
# batches understate the variance, and longer ones leave fewer degrees of freedom.
BATCH_LENGTH = 40
_FEWEST_BATCHES = 3
_MOST_BATCHES = 30
# A sample that lacks a queue's rare long busy periods understates its skewness by about this much.
_SKEWNESS_FACTOR = 1.5


def centred(values: np.ndarray, since: int = 0) -> np.ndarray:
    """The deviations from the mean of `values[since:]`, exactly zero where that is constant."""
    shifted = values - values[-1]
    return shifted - shifted[since:].mean()


def correlation_time(values: np.ndarray) -> float:
    """How many observations are worth an independent one: 1 + 2 Σₖ ρₖ, and at least 1.

    The sum is Geyer's initial monotone sequence: the autocorrelations are added in pairs, which
    are made to decrease, up to the first pair that is not positive.
    """
    count = len(values)
    size = scipy.fft.next_fast_len(2 * count, real=True)
    covariances = scipy.fft.irfft(np.abs(scipy.fft.rfft(centred(values), size)) ** 2, size)
    if not covariances[0] > 0:
        return 1.0
    pairs = covariances[: count // 2 * 2].reshape(-1, 2).sum(1) / covariances[0]
    positive = pairs[: np.append(pairs <= 0, True).argmax()]
    return max(1.0, 2 * np.minimum.accumulate(positive).sum() - 1)


class MeanError(NamedTuple):
    """The distribution of a mean's error, and how many independent observations it rests on."""

    std: float
    degrees_of_freedom: float
    skewness: float
    effective_size: float

    @classmethod
    def of(cls, values: np.ndarray) -> MeanError:
        """The error of the mean ȳ of n values, from the means ȳⱼ of all stretches of length m.

        variance = m / (n − m) · meanⱼ (ȳⱼ − ȳ)²,    with 1.5 (n / m − 1) degrees of freedom.
        """
        count = len(values)
        time = correlation_time(values)
        sums = np.concatenate([[0], centred(values).cumsum()])

        def batch_means(length: int) -> np.ndarray:
            return (sums[length:] - sums[:-length]) / length

        batches = float(np.clip(count / (BATCH_LENGTH * time), _FEWEST_BATCHES, _MOST_BATCHES))
        length = max(1, int(count / batches))
        variance = (batch_means(length) ** 2).mean() * length / (count - length)

        # Skewness needs more batches than that, and fades with the root of their length.
        short_length = max(1, int(min(max(2 * time, count / 200), count / 8)))
        short_means = batch_means(short_length)
        standardized = short_means / (short_means.std() or 1)
        third_moment = (standardized**2 * standardized).mean()
        skewness = _SKEWNESS_FACTOR * third_moment * np.sqrt(short_length / count)
        return cls(float(np.sqrt(variance)), 1.5 * (batches - 1), float(skewness), count / time)

    def offsets(self, tail: float) -> np.ndarray:
        """From the mean to the ends of Willink's interval, which leans towards a long tail.

        Student's quantile t becomes (∛(1 + 6a (t − a)) − 1) / 2a, where a is skewness / 6.
        """
        t = stdtrit(self.degrees_of_freedom, np.array([1 - tail, tail]))
        a = self.skewness / 6
        corrected = t if abs(a) < 1e-9 else (np.cbrt(1 + 6 * a * (t - a)) - 1) / (2 * a)
        return -self.std * corrected
