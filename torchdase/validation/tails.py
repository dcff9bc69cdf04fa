"""How surprising the mean of some runs is, for an output with a link.

Such runs are too skewed for a t statistic: one rare event lies many standard errors from its mean.
So the tail probability comes from a distribution on the output's own range, with the model's mean
and variance:

    a flag                       binomial
    a count                      negative binomial, or a scaled Poisson if it varies less than that
    another output with one end  gamma
    another with two ends        beta

It is averaged over the normal error of the predicted latent value. A discrete outcome counts half
of its own probability, which is Lancaster's mid-p value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.stats
import torch
from scipy.special import betainc, gammainc, gammaincc, ndtri
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.metamodel.links import RangeLink

# The latent errors that are averaged over, in standard deviations. Precise runs make the tail
# probability a step in that error, so the grid is even. Half its spacing bounds a score's error.
_GRID = np.linspace(-7, 7, 141)
# With less noise than this share of the prediction's variance, its shape no longer matters, and the
# grid would be too coarse for it.
_NEGLIGIBLE_NOISE = 0.01
# A variance this little above a count's mean is Poisson's, the negative binomial's limit.
_POISSON_MARGIN = 1e-3
_TINY = 1e-300

Tails = tuple[np.ndarray, np.ndarray]  # the probabilities of a lower and of a higher outcome


class Forecast(NamedTuple):
    """What a model expects of the runs at some points. Each is (points, outputs)."""

    latent: Tensor
    latent_variance: Tensor
    dispersion: Tensor  # a run's variance over the link's variance function


def normal_scores(
    link: RangeLink,
    forecast: Forecast,
    means: Tensor,
    counts: Tensor,
    pools: list[np.ndarray] | None = None,
) -> np.ndarray:
    """The standard normal values with the same tail probabilities as the points' `means`.

    With `pools`, which are lists of neighbouring points, there is a row for the mean of each pool's
    runs. Neighbours are taken to share their latent error, which errs on the safe side.
    """
    grid = as_float64(_GRID, means.device)[:, None, None]
    latent = forecast.latent + grid * forecast.latent_variance.sqrt()
    working_variance = forecast.dispersion * link.latent_variance_function(latent)
    run_variance = working_variance * link.slope(latent).square()

    def total(values: Tensor) -> np.ndarray:
        sums = to_numpy(counts[:, None] * values)
        if pools is None:
            return sums
        return np.stack([sums[..., pool, :].sum(-2) for pool in pools], -2)

    runs = total(torch.ones_like(means))
    observed = total(means) / runs
    expected = total(link.inverse(latent)) / runs
    variance = total(run_variance) / runs**2
    weights = scipy.stats.norm.pdf(_GRID) / scipy.stats.norm.pdf(_GRID).sum()
    scores = np.empty_like(observed)
    for output in range(means.shape[-1]):
        parts = (part[..., output] for part in (observed, expected, variance, runs))
        lower, upper = (weights @ tail for tail in _tails(link.of_outputs([output]), *parts))
        size = -ndtri(np.minimum(lower, upper).clip(_TINY, 0.5))
        scores[:, output] = np.where(lower < upper, -size, size)
    if pools is not None:
        return scores
    noise = working_variance[len(_GRID) // 2] / counts[:, None]
    is_exact = (noise <= _NEGLIGIBLE_NOISE * forecast.latent_variance) & ~link.is_discrete
    is_exact &= link.contains(means, strictly=True)
    standardized = (link(means) - forecast.latent) / (forecast.latent_variance + noise).sqrt()
    return np.where(to_numpy(is_exact), to_numpy(standardized), scores)


def neighbourhoods(X: np.ndarray, counts: np.ndarray, least_runs: float) -> list[np.ndarray]:
    """The indices of the points X (n, k) in pools of neighbours, with about `least_runs` or more.

    The points are halved again and again, along the input of which they span the largest share.
    """
    extent = np.ptp(X, axis=0)
    unit = X / np.where(extent > 0, extent, 1)

    def split(pool: np.ndarray) -> list[np.ndarray]:
        if len(pool) == 1 or counts[pool].sum() < 2 * least_runs:
            return [pool]
        widest = unit[pool].std(0).round(9).argmax()
        # The other inputs break ties, so that the order of the rows does not matter.
        ordered = pool[np.lexsort([*unit[pool].T, unit[pool, widest]])]
        middle = len(pool) // 2
        return split(ordered[:middle]) + split(ordered[middle:])

    return split(np.arange(len(X)))


def _tails(
    link: RangeLink,
    observed: np.ndarray,
    expected: np.ndarray,
    variance: np.ndarray,
    runs: np.ndarray,
) -> Tails:
    """The tail probabilities of one output's `observed` means, given their mean and variance."""
    low, high = float(link.low), float(link.high)
    variance = variance.clip(_TINY)
    if link.is_identity:
        scores = (observed - expected) / np.sqrt(variance)
        return scipy.stats.norm.cdf(scores), scipy.stats.norm.sf(scores)
    if link.is_logit:
        share = (observed - low) / (high - low)
        chance = ((expected - low) / (high - low)).clip(1e-15, 1 - 1e-15)
        if link.is_flag:
            return _mid_tails(scipy.stats.binom(runs.round(), chance), (share * runs).round())
        return _share_tails(share, chance, variance / (high - low) ** 2)
    if np.isinf(low):
        return _amount_tails(high - observed, high - expected, variance)[::-1]
    if link.is_discrete:
        return _count_tails(runs * (observed - low), runs * (expected - low), runs**2 * variance)
    return _amount_tails(observed - low, expected - low, variance)


def _mid_tails(law: scipy.stats.rv_discrete, events: np.ndarray) -> Tails:
    half = law.pmf(events) / 2
    return law.cdf(events - 1) + half, law.sf(events) + half


def _count_tails(events: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Tails:
    mean = mean.clip(1e-12, 1e15)
    dispersion = (variance / mean).clip(1e-12, 1e12)
    excess = (dispersion - 1).clip(_POISSON_MARGIN)
    wide = _mid_tails(scipy.stats.nbinom(mean / excess, 1 / (1 + excess)), events.round())
    # For Poisson's Y with the mean μ, P(Y ≥ y) is the incomplete gamma function of y and μ.
    scaled, rate = (events / dispersion).clip(_TINY), mean / dispersion
    lower = (gammaincc(scaled, rate) + gammaincc(scaled + 1, rate)) / 2
    upper = (gammainc(scaled, rate) + gammainc(scaled + 1, rate)) / 2
    is_wide = (dispersion > 1 + _POISSON_MARGIN) | (events < 0)
    return np.where(is_wide, wide[0], lower), np.where(is_wide, wide[1], upper)


def _amount_tails(amount: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Tails:
    mean = mean.clip(1e-150)
    shape = (mean**2 / variance).clip(1e-12, 1e15)
    position = shape * amount.clip(0) / mean
    lower = np.where(amount == 0, _half_chance_of_nothing(shape), gammainc(shape, position))
    return lower, gammaincc(shape, position)


def _share_tails(share: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Tails:
    size = (mean * (1 - mean) / variance - 1).clip(1e-2, 1e15)
    lower = betainc(size * mean, size * (1 - mean), share.clip(0, 1))
    upper = betainc(size * (1 - mean), size * mean, (1 - share).clip(0, 1))
    lower = np.where(share == 0, _half_chance_of_nothing(mean**2 / variance), lower)
    upper = np.where(share == 1, _half_chance_of_nothing((1 - mean) ** 2 / variance), upper)
    return lower, upper


def _half_chance_of_nothing(signal_to_noise: np.ndarray) -> np.ndarray:
    """The mid-p value of a mean at the very end of its range, which a density would rule out.

    A Poisson sum of events with the mean μ and the variance σ² is zero with at most exp(−μ²/σ²).
    """
    return np.exp(-signal_to_noise) / 2
