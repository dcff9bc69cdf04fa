"""What the runs so far say about each alternative, and which runs would say more.

Runs are an array (alternatives, replications, outputs) with NaN for a run that failed or was not
made. The first output is a cost. Each other is a slack, which is positive where a limit is met.
Alternatives are compared on the replications that both have, which respects common random numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.stats

# What then divides each error rate. It was set by simulating two alternatives, the worst case.
_STOPPING_PENALTY = 4


class Sample(NamedTuple):
    size: np.ndarray
    mean: np.ndarray  # 0 without runs
    variance: np.ndarray  # infinite with fewer than two

    @classmethod
    def of(cls, runs: np.ndarray) -> Sample:
        """Over the second dimension."""
        count = np.isfinite(runs).sum(1)
        mean = np.nansum(runs, 1) / count.clip(1)
        squares = np.nansum((runs - mean[:, None]) ** 2, 1)
        return cls(count, mean, np.where(count > 1, squares / (count - 1).clip(1), np.inf))

    @classmethod
    def of_differences(cls, costs: np.ndarray) -> Sample:
        """(alternatives, alternatives): the row's cost less the column's."""
        rows = (cls.of(own - costs) for own in costs)
        return cls(*map(np.array, zip(*rows, strict=True)))

    @classmethod
    def of_slacks(cls, slacks: np.ndarray) -> Sample:
        """(alternatives, limits). Runs that all agree get the others' variance, as a flag needs."""
        own = cls.of(slacks)
        typical = np.where(own.size > 1, own.variance, 0).mean(0)
        return own._replace(variance=np.where(own.variance > 0, own.variance, typical))

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.variance / self.size.clip(1))

    @property
    def t(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.nan_to_num(self.mean / self.error, nan=0, posinf=1e300, neginf=-1e300)

    def half_width(self, tail: float) -> np.ndarray:
        return scipy.stats.t.isf(tail, (self.size - 1).clip(1)) * self.error


class Standing:
    """Multiple comparisons with the best, by Bonferroni's inequality."""

    def __init__(self, runs: np.ndarray, exact: bool = False) -> None:
        """`exact` runs have no noise."""
        self.differences = Sample.of_differences(runs[..., 0])
        self.slacks = Sample.of_slacks(runs[..., 1:])
        if exact:
            self.differences, self.slacks = (
                own._replace(variance=np.zeros_like(own.variance))
                for own in (self.differences, self.slacks)
            )
        self.working = is_working(runs)
        # By how many standard errors each misses its worst limit; negative if it meets all.
        self.violation = (-self.slacks.t).max(1, initial=-np.inf)

    def leader(self, among: np.ndarray) -> int:
        """The one that is least refuted, of those whose means meet the limits or come nearest."""
        among = among & self.working if (among & self.working).any() else among
        feasible = among & (self.violation <= 0)
        if not feasible.any():
            return int(np.where(among, self.violation, np.inf).argmin())
        t = np.where(feasible & ~np.eye(len(among), dtype=bool), self.differences.t, -np.inf)
        return int(np.flatnonzero(feasible)[t.max(1)[feasible].argmin()])

    def verdicts(
        self, level: float, stopped: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Who may be best; who surely meets each limit; and bounds (2, alternatives) on how much
        worse than the best each is. All hold together with probability `level`.

        Runs that were `stopped` by their own results overstate the differences.
        """
        k, limits = self.slacks.mean.shape
        tail = (1 - level) / 2 / max(1, k - 1 + k * limits) / (_STOPPING_PENALTY if stopped else 1)
        width, margin = self.differences.half_width(tail), self.slacks.half_width(tail)
        np.fill_diagonal(width, 0)
        met = self.slacks.mean >= margin
        beaten = (self.differences.mean > width) & met.all(1) & self.working
        possible = self.working & (self.slacks.mean >= -margin).all(1) & ~beaten.any(1)
        possible[self.leader(self.working)] |= not possible.any()
        lower = (self.differences.mean - width)[:, possible].min(1, initial=np.inf)
        upper = (self.differences.mean + width)[:, possible].max(1, initial=0)
        return possible, met, np.where(self.working, [lower.clip(0), upper], np.nan)

    def allocate(self, made: np.ndarray, extra: int) -> np.ndarray:
        """How many of `extra` further runs each gets, beside the `made` ones.

        As in optimal computing budget allocation, a run goes where a wrong verdict is likeliest:
        to the least t statistic, as it would be after the runs given so far. The leader keeps up
        with its rivals, since only common replications compare them.
        """
        best, counts = self.leader(self.working), made.copy()
        t = np.maximum(self.differences.t[:, best], self.violation)
        t[best] = abs(self.violation[best])
        # A statistic near 0 is mostly luck, and would take every run.
        rate = np.where(self.working, (np.minimum(t.clip(0), 1e6) ** 2 + 1) / made.clip(1), np.inf)
        for _ in range(extra):
            chosen = int((rate * counts).argmin())
            counts[best if counts[best] <= counts[chosen] else chosen] += 1
        return counts - made


def is_working(runs: np.ndarray) -> np.ndarray:
    """The alternatives with at least half as many successful first runs as the most reliable."""
    successes = np.isfinite(runs[:, :10, 0]).sum(1)
    return (successes > 0) & (2 * successes >= successes.max())
