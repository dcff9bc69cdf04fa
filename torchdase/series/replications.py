"""Replications taken together: their average over time, and the error of their common mean."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from torchdase.series.batch_means import BATCH_LENGTH, MeanError, centred, correlation_time

# Below this p-value for equal levels, the error comes from the replications' means. A higher one
# covers better when they differ a little, but widens more intervals for nothing.
_POOLING_LEVEL = 0.05
# A replication has at most so many batches; more would hardly sharpen the test.
_MOST_BATCHES = 30


class Average(NamedTuple):
    """At each time, the mean of the replications that last so long, and their number."""

    values: np.ndarray
    counts: np.ndarray


def average_over_time(runs: list[np.ndarray]) -> Average:
    """Average the replications, up to the end of the longest.

    Where one ends, the average would jump if its level differed from the others'. So a shorter
    replication is first shifted to agree, in its later half, with those before it.
    """
    length = max(map(len, runs))
    average = np.zeros(length)
    counts = np.zeros(length)
    for run in sorted(runs, key=len, reverse=True):
        span = slice(len(run))
        differences = run - average[span]
        if len(run) < length:
            differences = centred(differences, since=len(run) // 2)
        counts[span] += 1
        average[span] += differences / counts[span]
    return Average(average, counts)


class PooledError(NamedTuple):
    """The error of the mean of all observations, and the p-value for equal levels."""

    error: MeanError
    agreement_p_value: float


def pooled_error(runs: list[np.ndarray]) -> PooledError:
    """The error of the mean of all observations, whether or not the replications share a level.

    Replications that agree are, end to end, one series whose joins only lack correlation. That is
    tested by an analysis of variance, F = B / W, with the mean squares

        B = Σᵢ nᵢ (ȳᵢ − ȳ)² / (R − 1)    between the R replications, and
        W = Σᵢⱼ nᵢⱼ (ȳᵢⱼ − ȳᵢ)² / ν      between the batches within each.

    If it fails, each has a random level of its own. With c = Σᵢ (nᵢ / N)², the mean's variance is

        W / N + c (B − W) (R − 1) / (N (1 − c)),

    which for equal lengths is B / N, as in Student's interval from the replications' means.
    """
    observations = np.concatenate(runs)
    error = MeanError.of(observations)
    if len(runs) == 1 or error.std == 0:
        return PooledError(error, 1.0)

    total = len(observations)
    lengths = np.array([len(run) for run in runs])
    means = np.array([run.mean() for run in runs])
    between_freedom = len(runs) - 1
    between = lengths @ (means - observations.mean()) ** 2 / between_freedom
    deviations = [centred(run) for run in runs]
    time = correlation_time(np.concatenate(deviations))
    within, within_freedom = _within_mean_square(deviations, time)
    p_value = float(fdtrc(between_freedom, within_freedom, between / within)) if within else 0.0
    if p_value >= _POOLING_LEVEL:
        return PooledError(error, p_value)

    concentration = ((lengths / total) ** 2).sum()
    level_variance = (between - within) * between_freedom / (total * (1 - concentration))
    std = float(np.sqrt(within / total + concentration * level_variance))
    standardized_means = centred(means) / (means.std() or 1)
    skewness = float((standardized_means**3).mean() / np.sqrt(len(runs)))
    return PooledError(MeanError(std, between_freedom, skewness, total / time), p_value)


def _within_mean_square(deviations: list[np.ndarray], time: float) -> tuple[float, int]:
    """W and its degrees of freedom ν, from each replication's deviations from its own mean."""
    squares = 0.0
    freedom = 0
    for run in deviations:
        batches = int(np.clip(len(run) / (BATCH_LENGTH * time), 2, _MOST_BATCHES))
        edges = np.arange(batches + 1) * len(run) // batches
        squares += (np.add.reduceat(run, edges[:-1]) ** 2 / np.diff(edges)).sum()
        freedom += batches - 1
    return squares / freedom, freedom
