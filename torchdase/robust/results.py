"""The answers of a robust analysis."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchdase._data.columns import Outputs
from torchdase.errors import check_level, check_probability
from torchdase.results import Result, long_table, reach
from torchdase.robust.goals import Goal
from torchdase.space.space import Space, coding


@dataclass(frozen=True, repr=False, eq=False)
class DualPrediction(Result):
    """The output's mean and standard deviation over the environment, each shaped like y."""

    mean: Tensor
    std: Tensor
    _outputs: Outputs

    def to_frame(self) -> pd.DataFrame:
        return long_table({"mean": self.mean, "std": self.std}, self._outputs)


def rectangle(samples: np.ndarray, level: float) -> np.ndarray:
    """(2, ..., columns): the narrowest equal-tailed intervals that together hold `level` of the
    samples (count, ..., columns)."""
    count, ordered = len(samples), np.sort(samples, 0)
    ranks = samples.argsort(0).argsort(0)
    depth = np.minimum(ranks, count - 1 - ranks).min(-1)
    # A sample helps to set the ends that it is held against, so they move out by one.
    inset = np.quantile(depth, 1 - check_probability("level", level), axis=0).astype(int) - 1
    inset = inset.clip(0)[None, ..., None]
    return np.concatenate(
        [np.take_along_axis(ordered, index, 0) for index in (inset, count - 1 - inset)]
    )


class Grounds(NamedTuple):
    """What a solution rests on, for reports."""

    dual: Any
    goal: Goal
    space: Space  # with the environment
    tolerances: Mapping[str, Any]
    limits: list[dict[str, Any]]  # each one's name, its value at x, and its `low` or `high` end
    chances: list[float]  # with which each of the goal's holds at x
    cases: dict[str, tuple[np.ndarray, np.ndarray]]  # each output's values, and their weights
    # At decisions (a, k): the goal's value, and whether its inequalities hold.
    assess: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """A decision, and how its output varies with the environment.

    Attributes:
        x: The decision: a dict by name, or an array if the inputs have no names.
        mean: The output's mean there; the worst case, under `ambiguity`.
        std: Its standard deviation, likewise.
        value: The goal's own measure.
        feasible: Whether the goal's limits hold. If not, x comes nearest to them.
        message: What is attainable, if they do not.
    """

    x: Any
    mean: float
    std: float
    value: float
    feasible: bool
    message: str
    _space: Space
    _samples: Any  # makes (resamples, 3): mean, deviation and value
    _of: str | None  # what the spread is of, for a random simulator
    _grounds: Grounds
    _ranges: np.ndarray  # (3, 2): the least and the greatest possible value of those three

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Bootstrapped intervals for the mean, the standard deviation and the value at x."""
        estimate = np.array([self.mean, self.std, self.value])
        ends = (estimate + reach(self._samples() - estimate, check_level(level))).T
        ends = ends.clip(self._ranges[:, :1], self._ranges[:, 1:])
        return pd.DataFrame(ends, ["mean", "std", "value"], ["lower", "upper"])

    def to_frame(self) -> pd.DataFrame:
        names = coding(self._space).whole
        inputs = self.x if isinstance(self.x, dict) else dict(zip(names, self.x, strict=True))
        numbers = pd.DataFrame([{"mean": self.mean, "std": self.std, "value": self.value}])
        return pd.concat([pd.DataFrame([inputs]), numbers], axis=1)

    def _heading(self) -> str:
        of = {None: "", "run": " for one run's output", "mean": " for the expected output"}[
            self._of
        ]
        return (
            f"Robust solution{of}" if self.feasible else f"No feasible solution{of}: {self.message}"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Frontier(Result):
    """The best mean for each limit on the standard deviation.

    Attributes:
        max_std: The limits, from the strictest.
        x: The decision for each, as a table.
        mean: Its mean.
        std: Its standard deviation.
        feasible: False for a limit that no decision meets; x is then the steadiest.
    """

    max_std: np.ndarray
    x: pd.DataFrame
    mean: np.ndarray
    std: np.ndarray
    feasible: np.ndarray
    _at_x: np.ndarray  # (resamples, points, 2): mean and deviation at the chosen decisions
    _solved: np.ndarray  # (resamples, points): each resample's own best mean; infinite if none
    _check_band: Callable[[], None]  # warns if the runs are too few for it

    def region(self, level: float = 0.9) -> pd.DataFrame:
        """For each decision, a rectangle that holds its true mean and deviation together."""
        low, high = (
            rectangle(self._at_x, level)
            if len(self._at_x)
            else np.full((2, len(self.mean), 2), np.nan)
        )
        return pd.DataFrame(
            {
                "mean_lower": low[:, 0],
                "mean_upper": high[:, 0],
                "std_lower": low[:, 1],
                "std_upper": high[:, 1],
            }
        )

    def band(self, level: float = 0.9) -> pd.DataFrame:
        """For each limit, an interval for the true best mean; infinite if maybe out of reach."""
        self._check_band()
        tail = check_level(level)
        ends = (
            np.quantile(self._solved, [tail, 1 - tail], axis=0, method="nearest").T
            if len(self._solved)
            else np.nan
        )
        return pd.DataFrame(ends, range(len(self.mean)), ["lower", "upper"])

    def to_frame(self) -> pd.DataFrame:
        numbers = pd.DataFrame({"mean": self.mean, "std": self.std, "feasible": self.feasible})
        return pd.concat(
            [pd.DataFrame({"max_std": self.max_std}), self.x, numbers, self.region()], axis=1
        )

    def _heading(self) -> str:
        return "Frontier of mean against standard deviation, with 90% regions"


def grounds_of(solution: Solution) -> Grounds:
    return solution._grounds
