"""Whether a series' level is flat, follows a line, or decays towards a limit.

The series is reduced to K batch means, which are modelled as

    yₖ = level + amplitude · shape(tₖ) + eₖ,    eₖ = φ eₖ₋₁ + white noise,

where t runs from 0 to 1. A queue's slow swings look like a trend to a test that takes φ for zero.
So each shape's likelihood is averaged over φ, from independent batches to a random walk.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, stdtr

# More batches tell more about the noise. Fewer make the means of a skewed output more normal.
_BATCHES = 50
# The values of φ, for correlations that last from a small part of a batch to the whole series.
_CORRELATIONS = np.exp(-1 / np.geomspace(0.02, 2 * _BATCHES, 25))
# The time constants of the decays, as shares of the series. A faster decay would be one odd batch,
# and a slower one a line.
_TIME_CONSTANTS = np.geomspace(1 / _BATCHES, 1 / 2, 15)
# A decay must beat a flat level at the first significance level, and a line at the second. Higher
# levels find fainter transients, but cut more steady runs, and take more drifts for transients.
_DECAY_LEVEL = 0.01
_CURVATURE_LEVEL = 0.05
# Differences below this share of the values are rounding errors.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Trend:
    """The best line and the best exponential decay through a series.

    Attributes:
        length: How many observations they were fitted to.
        change: How much the line rises from the first observation to the last.
        time_constant: After how many observations the decay has fallen to 1/e.
        line_p_value: That of the line against a flat level.
        decay_p_value: That of the decay against a flat level.
        curvature_p_value: That of the decay against the line, as if it had one more parameter.
    """

    length: int
    change: float = 0.0
    time_constant: float = 0.0
    line_p_value: float = 1.0
    decay_p_value: float = 1.0
    curvature_p_value: float = 1.0

    @property
    def levels_off(self) -> bool:
        """Whether the series moves, and does so ever more slowly."""
        return self.decay_p_value < _DECAY_LEVEL and self.curvature_p_value < _CURVATURE_LEVEL


def fit_trend(values: np.ndarray, counts: np.ndarray) -> Trend:
    """Fit the shapes to a series, each of whose values is the mean of `counts` replications."""
    batches = min(_BATCHES, len(values))
    edges = np.arange(batches + 1) * len(values) // batches
    sizes = np.add.reduceat(counts, edges[:-1])
    means = np.add.reduceat(values * counts, edges[:-1]) / sizes
    spread = np.ptp(means)
    if spread <= _ROUNDING * np.abs(means).max():
        return Trend(len(values))

    times = (edges[:-1] + edges[1:]) / (2 * len(values))
    decays = np.exp(-times / _TIME_CONSTANTS[:, None])
    standardized = (means - means.mean()) / spread
    log_likelihoods = _log_likelihoods(standardized, sizes, np.vstack([times, decays]))
    flat, line = log_likelihoods[:2]
    best_decay = log_likelihoods[2:].argmax()
    decay = log_likelihoods[2 + best_decay]
    return Trend(
        length=len(values),
        change=float(spread * np.polyfit(times, standardized, 1, w=np.sqrt(sizes))[0]),
        time_constant=float(_TIME_CONSTANTS[best_decay] * len(values)),
        line_p_value=_p_value(line - flat, batches),
        decay_p_value=_p_value(decay - flat, batches),
        curvature_p_value=_p_value(decay - line, batches),
    )


def _log_likelihoods(means: np.ndarray, sizes: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """The log likelihood of a flat level, and then of each of the shapes (S, K), up to a constant.

        log Σ_φ √((1 − φ²) / ‖u‖²) · RSS^(−(K − 1) / 2)

    u is the whitened constant, and RSS the whitened residuals' sum of squares at the best
    amplitude. The level and the noise's variance are integrated out.
    """
    rows = np.vstack([np.ones_like(means), means, shapes]) * np.sqrt(sizes)
    correlations = _CORRELATIONS[:, None, None]
    first = np.sqrt(1 - correlations**2) * rows[:, :1]
    innovations = rows[:, 1:] - correlations * rows[:, :-1]
    whitened = np.concatenate([first, innovations], axis=-1)  # (φ, 2 + S, K)

    # The products of the means and the shapes with each other, once the level is projected out.
    products = whitened @ whitened.swapaxes(1, 2)
    constant_square = products[:, :1, :1]
    centred = products[:, 1:, 1:] - products[:, 1:, :1] * products[:, :1, 1:] / constant_square
    total = centred[:, 0, :1]
    explained = centred[:, 0, 1:] ** 2 / centred.diagonal(axis1=1, axis2=2)[:, 1:]
    residual = np.hstack([total, np.maximum(total - explained, _ROUNDING * total)])

    log_determinant = np.log((1 - correlations**2) / constant_square)[:, 0]
    return logsumexp(log_determinant / 2 - (len(means) - 1) / 2 * np.log(residual), axis=0)


def _p_value(log_ratio: float, batches: int) -> float:
    """The two-sided p-value of a likelihood ratio Λ, which is exact if φ is known.

    t² = (K − 2) (Λ^(2 / (K − 1)) − 1)
    """
    t_squared = (batches - 2) * np.expm1(2 * max(log_ratio, 0) / (batches - 1))
    return float(2 * stdtr(batches - 2, -np.sqrt(t_squared)))
