"""The long-run mean and quantiles of a simulation's output series."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdase.errors import (
    DataWarning,
    InputError,
    check_count,
    check_level,
    check_probability,
    listing,
    warn,
)
from torchdase.results import Result
from torchdase.series.batch_means import MeanError
from torchdase.series.reading import LEAST_LENGTH, read_runs
from torchdase.series.replications import average_over_time, pooled_error
from torchdase.series.trend import Trend, fit_trend
from torchdase.series.verdict import Verdict, judge
from torchdase.series.warm_up import WarmUp, find_warm_up

# A replication counts if the warm-up leaves this much of it, as it does of the shortest series.
_LEAST_KEPT = LEAST_LENGTH // 2
# A quantile needs about so many independent observations beyond it.
_ENOUGH_BEYOND = 5


@dataclass(frozen=True, repr=False, eq=False)
class SteadyState(Result):
    """What a series does in the long run.

    Attributes:
        mean: The mean of all observations after the warm-up.
        warm_up: How many observations at the start of each replication are left out.
        effective_size: How many independent observations the rest are worth, as far as the
            correlation within each replication goes.
        too_short: Whether the run has not been seen to settle, or is worth too few for its
            interval to hold. `verdict` says which.
        verdict: "steady", "replications disagree", "too short", "may drift" or "does not settle".
            With the last three, `too_short` is true, and the intervals cannot be trusted.
        notes: The reason for any verdict but "steady", and which replications were left out.
    """

    mean: float
    warm_up: int
    effective_size: float
    too_short: bool
    verdict: Verdict
    notes: tuple[str, ...]
    _runs: list[np.ndarray]
    _error: MeanError
    _trend: Trend

    def quantile(self, probability: float) -> float:
        """The value that this share of the observations stays below, in the long run."""
        kept = np.concatenate(_after(self.warm_up, self._runs))
        return float(np.quantile(kept, check_probability("probability", probability)))

    def interval(self, level: float = 0.9, *, quantile: float | None = None) -> tuple[float, float]:
        """A confidence interval for the long-run mean, or for that quantile."""
        tail = check_level(level)
        if quantile is not None:
            return self._quantile_interval(quantile, tail)
        lower, upper = (self.mean + self._error.offsets(tail)).tolist()
        return lower, upper

    def _quantile_interval(self, probability: float, tail: float) -> tuple[float, float]:
        """Woodruff's interval: that of the share beyond the quantile, turned into values."""
        value = self.quantile(probability)
        kept = _after(self.warm_up, self._runs)
        is_upper = probability > 0.5
        share = min(probability, 1 - probability)
        beyond = [1.0 * (run > value if is_upper else run < value) for run in kept]
        error = pooled_error(beyond).error
        if error.effective_size * share < _ENOUGH_BEYOND and self.verdict != "does not settle":
            warn(f"The run is too short for its {probability:g} quantile, which it seldom passes.")
        # On the log scale a small share stays positive.
        shares = np.exp(np.minimum(np.log(share) - error.offsets(tail) / share, 0))
        ends = np.quantile(np.concatenate(kept), 1 - shares if is_upper else shares)
        return float(ends.min()), float(ends.max())

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame([[self.mean, *self.interval()]], ["mean"], ["value", "lower", "upper"])

    def _heading(self) -> str:
        return f"{describe(self)}\n90% interval:"


def describe(result: SteadyState) -> str:
    """The text above the estimates, wherever they are printed."""
    kept = sum(map(len, _after(result.warm_up, result._runs)))
    summary = (
        f"Verdict: {result.verdict}. After a warm-up of {result.warm_up:,} observations, the other "
        f"{kept:,} are worth {result.effective_size:,.0f} independent ones."
    )
    return "\n".join(textwrap.fill(paragraph, 100) for paragraph in (summary, *result.notes))


def runs_of(result: SteadyState) -> list[np.ndarray]:
    """The replications as they were given, with their warm-up."""
    return result._runs


def trend_of(result: SteadyState) -> Trend:
    """The trend that the verdict rests on."""
    return result._trend


def steady_state(series: Any, *, warm_up: int | None = None) -> SteadyState:
    """Find a long run's warm-up, and estimate its long-run mean and quantiles.

    It warns if the output does not settle, the run is too short, or replications disagree.

    Args:
        series: Observations in order, such as each customer's wait. For independent replications, a
            list of series, a table with a column for each, or an array whose longer axis is time.
            Their lengths may differ.
        warm_up: How many observations to leave out of each; by default it is found.
    """
    runs = read_runs(series)
    values, counts = average_over_time(runs)
    if warm_up is None:
        start = find_warm_up(values, counts)
    else:
        cut = check_count("warm_up", warm_up, minimum=0)
        if cut > len(values) - _LEAST_KEPT:
            raise InputError(
                f"warm_up must leave some of the {len(values):,} observations, "
                f"at least {_LEAST_KEPT}."
            )
        start = WarmUp(cut, True, fit_trend(values[cut:], counts[cut:]))

    kept = _after(start.length, runs)
    pooled = pooled_error(kept)
    finding = judge(start, pooled, len(values))
    notes = []
    if finding.explanation:
        notes.append(finding.explanation)
        warn(notes[-1])
    if len(kept) < len(runs):
        left_out = [index for index, run in enumerate(runs) if not _outlasts(start.length, run)]
        notes.append(
            f"Replications that do not outlast the warm-up of {start.length:,} observations are "
            f"left out: {listing(left_out)} (counted from 0)."
        )
        warn(notes[-1], DataWarning)
    return SteadyState(
        mean=float(np.concatenate(kept).mean()),
        warm_up=start.length,
        effective_size=float(pooled.error.effective_size),
        too_short=finding.verdict in ("too short", "may drift", "does not settle"),
        verdict=finding.verdict,
        notes=tuple(notes),
        _runs=runs,
        _error=pooled.error,
        _trend=start.trend,
    )


def _outlasts(warm_up: int, run: np.ndarray) -> bool:
    return len(run) >= warm_up + _LEAST_KEPT


def _after(warm_up: int, runs: list[np.ndarray]) -> list[np.ndarray]:
    """What is left of each replication that outlasts the warm-up."""
    return [run[warm_up:] for run in runs if _outlasts(warm_up, run)]
