"""Rules for how often to replicate each point of a design, for `evaluate(replications=...)`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy.stats

from torchdase.errors import check_count, check_positive, check_probability


class ReplicationRule(ABC):
    pilot: int
    maximum: int
    output: str | None

    def __post_init__(self) -> None:
        check_count("pilot", self.pilot, minimum=2)
        check_count("maximum", self.maximum, minimum=self.pilot)

    @abstractmethod
    def _wanted(self, runs: list[np.ndarray]) -> np.ndarray:
        """How many runs each point should have, given its runs so far, (runs, outputs)."""


@dataclass(frozen=True)
class EqualPrecision(ReplicationRule):
    """After a pilot, replicate in proportion to the variance, to make all means equally precise.

    Args:
        pilot: The first runs at each point, and all that the quietest point gets.
        maximum: The most runs at a point.
        output: The output to go by; by default the one that asks for most.
    """

    pilot: int = 5
    _: KW_ONLY
    maximum: int = 1000
    output: str | None = None

    def _wanted(self, runs: list[np.ndarray]) -> np.ndarray:
        variances = np.array([part[: self.pilot].var(0, ddof=1) for part in runs])
        least = np.where(variances > 0, variances, np.inf).min(0)
        return self.pilot * np.floor((variances / least).max(1) + 0.5).clip(1, self.maximum)


@dataclass(frozen=True)
class RelativePrecision(ReplicationRule):
    """Replicate until each mean is within a share `error` of its expectation, by Law's rule.

    Args:
        error: The relative error, such as 0.05.
        level: The confidence with which that holds.
        pilot: The first runs at each point.
        maximum: The most runs at a point.
        output: The output to go by; by default the one that asks for most.
    """

    error: float = 0.05
    _: KW_ONLY
    level: float = 0.9
    pilot: int = 10
    maximum: int = 1000
    output: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("error", self.error)
        check_probability("level", self.level)

    def _wanted(self, runs: list[np.ndarray]) -> np.ndarray:
        wanted = []
        for part in runs:
            # At most doubling keeps a poor early estimate from costing many runs.
            counts = np.arange(len(part), 2 * len(part) + 1)[:, None]
            widths = (
                scipy.stats.t.isf((1 - self.level) / 2, counts - 1)
                * part.std(0, ddof=1)
                / np.sqrt(counts)
            )
            enough = (widths <= self.error / (1 + self.error) * np.abs(part.mean(0))).all(1)
            wanted.append(counts[enough.argmax() if enough.any() else -1, 0])
        return np.array(wanted)
