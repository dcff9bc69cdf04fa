"""Intervals from long runs."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import linregress

import torchdase as td

# The traffic, the first customer's wait, the customers in a run, and the runs.
CASES = [
    *((0.5, start, n, 1) for n in (2000, 20_000) for start in (0, 50)),
    *((0.9, start, n, 1) for n in (20_000, 100_000) for start in (0, 90)),
    *((0.9, start, 10_000, 10) for start in (0, 90)),
    (0.9, 0, 2000, 1),
]


def _waits(
    traffic: float | np.ndarray, start: float, n: int, rng: np.random.Generator
) -> np.ndarray:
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


def _noise(rng: np.random.Generator, correlation: float = 0.5, n: int = 5000) -> np.ndarray:
    """A stationary autoregression with variance 1."""
    innovations = rng.normal(0, np.sqrt(1 - correlation**2), n + 300)
    return lfilter([1], [1, -correlation], innovations)[300:]


def _decay(time_constant: float, n: int = 5000) -> np.ndarray:
    return np.exp(-np.arange(n) / time_constant)


_TIME = np.arange(5000)
# Each case has its long-run mean, or None if there is none, and makes one trial's replications.
Case = tuple[float | None, Callable[[np.random.Generator], list[np.ndarray]]]
_STEADY: dict[str, Case] = {
    "AR(1), 0.5": (0, lambda rng: [_noise(rng)]),
    "AR(1), 0.9": (0, lambda rng: [_noise(rng, 0.9)]),
    "M/M/1 at 0.5": (0.5, lambda rng: [_waits(0.5, 0, 5000, rng)]),
    "M/M/1 at 0.9, 20,000": (8.1, lambda rng: [_waits(0.9, 0, 20_000, rng)]),
}
_KNOWN: dict[str, Case] = {
    "drift of 0.25": (None, lambda rng: [_noise(rng) + 0.25 * _TIME / 5000]),
    "drift of 0.5": (None, lambda rng: [_noise(rng) + 0.5 * _TIME / 5000]),
    "drift of 1": (None, lambda rng: [_noise(rng) + _TIME / 5000]),
    "M/M/1 at 1.1": (None, lambda rng: [_waits(1.1, 0, 5000, rng)]),
    "decay in white noise": (0, lambda rng: [_noise(rng, 0) + 2 * _decay(200)]),
    "decay after an outlier": (
        0,
        lambda rng: [_noise(rng) + 5 * _decay(150) - 1000 * (_TIME == 0)],
    ),
    "overshoot": (0, lambda rng: [_noise(rng) + 8 * _decay(200) - 18 * _decay(30)]),
    "decay, 3 × 4,000 and 150": (
        0,
        lambda rng: [_noise(rng, 0.8, n) + 6 * _decay(200, n) for n in (4000, 4000, 4000, 150)],
    ),
    "random levels, 5 × 2,000": (
        0,
        lambda rng: [rng.normal(0, 0.15) + _noise(rng, n=2000) for _ in range(5)],
    ),
}
_NEW: dict[str, Case] = {
    "growth as a square root, by 1": (None, lambda rng: [_noise(rng) + np.sqrt(_TIME / 5000)]),
    "step of 0.5 at 3,500": (None, lambda rng: [_noise(rng) + 0.5 * (_TIME > 3500)]),
    "M/M/1 from 0.5 to 0.7": (
        None,
        lambda rng: [_waits(np.linspace(0.5, 0.7, 4999), 0, 5000, rng)],
    ),
    "decay as 1 / t": (0, lambda rng: [_noise(rng) + 10 / (1 + _TIME / 10)]),
    "slow oscillation that dies out": (
        0,
        lambda rng: [_noise(rng) + 6 * _decay(300) * np.sin(_TIME / 80)],
    ),
    "hump around 400": (0, lambda rng: [_noise(rng) + 4 * np.exp(-(((_TIME - 400) / 100) ** 2))]),
    "0/1, rate from 0.6 to 0.1": (
        0.1,
        lambda rng: [1.0 * (rng.random(5000) < 0.1 + 0.5 * _decay(200))],
    ),
    "overloaded M/M/1 at 0.7, 5,000 down to 100": (
        0.7**2 / 0.3,
        lambda rng: [_waits(0.7, 100, n, rng) for n in (5000, 3000, 1000, 100)],
    ),
    "M/M/1 at a random 0.4 to 0.6, 3,000 down to 500": (
        # The mean of ρ² / (1 − ρ) over that range.
        5 * np.log(1.5) - 1.5,
        lambda rng: [_waits(rng.uniform(0.4, 0.6), 0, n, rng) for n in range(3000, 0, -500)],
    ),
}


def _slope_test_rejects(run: np.ndarray) -> bool:
    return linregress(np.arange(10), run.reshape(10, -1).mean(1)).pvalue < 0.05


def hard_series() -> pd.DataFrame:
    """Verdicts and 90% intervals for drifts, odd starts and unequal replications.

    Each row has 500 trials, so a coverage has a standard error of 1.3 points. A run has 5,000
    observations, and its noise is AR(1) with correlation 0.5 and deviation 1, unless the row says
    otherwise. The "steady" and "known" cases were used in developing the method. The "new" ones
    were tried only at the end, and nothing was changed for them. "Not trusted" is `too_short`, and
    includes the next two columns. The slope test is the usual one at 5%, on ten batch means of
    the whole run; it is shown for single runs without a transient. The warm-up is a median.
    """
    rows = {}
    rng = np.random.default_rng(2027)
    for group, cases in {"steady": _STEADY, "known": _KNOWN, "new": _NEW}.items():
        for name, (truth, simulate) in cases.items():
            has_no_transient = group == "steady" or truth is None
            trials = []
            for _ in range(500):
                runs = simulate(rng)
                with warnings.catch_warnings(action="ignore"):
                    result = td.steady_state(runs)
                lower, upper = result.interval()
                trials.append(
                    {
                        "covered, %": np.nan if truth is None else lower <= truth <= upper,
                        "not trusted, %": result.too_short,
                        "may drift, %": result.verdict == "may drift",
                        "does not settle, %": result.verdict == "does not settle",
                        "slope test, %": has_no_transient and _slope_test_rejects(runs[0]),
                        "warm-up": result.warm_up,
                    }
                )
            table = pd.DataFrame(trials, dtype=float)
            row = 100 * table.mean()
            row["warm-up"] = table["warm-up"].median()
            if not has_no_transient:
                row["slope test, %"] = np.nan
            rows[f"{group}: {name}"] = row
    return pd.DataFrame(rows).T
