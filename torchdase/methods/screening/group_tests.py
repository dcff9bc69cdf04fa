"""Deciding from paired estimates whether a group of inputs has an important effect."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.stats


class Decision(NamedTuple):
    important: bool
    wanted: int = 0  # if not zero, it is undecided, and needs this many replications


def standard_error(estimates: np.ndarray) -> float:
    return float(estimates.std(ddof=1) / math.sqrt(len(estimates))) if len(estimates) > 1 else 0.0


def margin(estimates: np.ndarray, alpha: float) -> float:
    """Of a one-sided confidence bound for the mean."""
    return (
        float(scipy.stats.t.isf(alpha, len(estimates) - 1)) * standard_error(estimates)
        if len(estimates) > 1
        else 0.0
    )


def sequential_test(
    estimates: np.ndarray, first: int, low: float, high: float, error: float
) -> Decision:
    """Between a mean of at most `low` and one of at least `high`, each mistaken at most that often.

    This is Wan, Ankenman and Nelson's fully sequential test, from controlled bifurcation.
    The running sum must leave a triangle whose size comes from the variance of the first estimates.
    """
    eta = ((2 * error) ** (-2 / (first - 1)) - 1) / 2
    height = 2 * eta * (first - 1) * estimates[:first].var(ddof=1) / (high - low)
    slope = (high - low) / 4
    counts = np.arange(1, len(estimates) + 1)
    sums = (estimates - (low + high) / 2).cumsum()
    outside = (np.abs(sums) >= height - slope * counts) & (counts >= first)
    if outside.any():
        return Decision(bool(sums[outside.argmax()] > 0))
    # Halfway to where the present drift would decide: few steps, and few runs in vain.
    expected = height / (slope + abs(sums[-1]) / len(estimates))
    return Decision(
        False,
        len(estimates) + max(1, math.ceil(min(expected - len(estimates), 2 * len(estimates)) / 2)),
    )
