"""Intervals from long runs."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

import torchdase as td

# The traffic, the first customer's wait, the customers in a run, and the runs.
CASES = [
    *((0.5, start, n, 1) for n in (2000, 20_000) for start in (0, 50)),
    *((0.9, start, n, 1) for n in (20_000, 100_000) for start in (0, 90)),
    *((0.9, start, 10_000, 10) for start in (0, 90)),
    (0.9, 0, 2000, 1),
]


def _waits(traffic: float, start: float, n: int, rng: np.random.Generator) -> np.ndarray:
    """Lindley's recursion, for one arrival in a unit of time."""
    walk = np.r_[0, np.cumsum(rng.exponential(traffic, n - 1) - rng.exponential(1, n - 1))]
    return walk - np.minimum(np.minimum.accumulate(walk), -start)


def steady_state() -> pd.DataFrame:
    """Coverage of 90% intervals for the steady-state wait in an M/M/1 queue.

    Each row has 2,000 trials, so a coverage has a standard error of 0.7 points. In an overloaded
    start the first customer waits as for 100 others. All trials count, those called too short too.
    The half-width and the warm-up are medians. The last row is far too short a run.
    """
    rows, rng = {}, np.random.default_rng(2026)
    for traffic, start, n, runs in CASES:
        mean, trials = traffic**2 / (1 - traffic), []
        quantile = np.log(traffic / 0.1) * traffic / (1 - traffic)
        for _ in range(2000):
            with warnings.catch_warnings(action="ignore"):
                found = td.steady_state([_waits(traffic, start, n, rng) for _ in range(runs)])
                (lower, upper), (below, above) = found.interval(), found.interval(quantile=0.9)
            covered = lower <= mean <= upper, below <= quantile <= above
            trials.append([*covered, found.too_short, (upper - lower) / 2 / mean, found.warm_up])
        label = f"{traffic}, {'overloaded' if start else 'empty'}, {runs} × {n:,}"
        rows[label] = [*100 * np.mean(trials, 0)[:3], *np.median(trials, 0)[3:]]
    columns = ["mean, %", "90% quantile, %", "called too short, %", "half-width / mean", "warm-up"]
    return pd.DataFrame(rows, columns).T
