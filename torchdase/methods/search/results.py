"""What `RobustEGO` returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import zip_longest
from typing import cast

import numpy as np
import pandas as pd

from torchdase.kriging.model import Kriging
from torchdase.methods.answers.limits import JudgedLimit, limits_table
from torchdase.methods.answers.results import Optimum, evidence_lines
from torchdase.methods.history import output_label
from torchdase.robust.dual import DualResponse
from torchdase.robust.results import Solution, grounds_of
from torchdase.sensitivity.risk import Estimate


@dataclass(frozen=True, repr=False, eq=False)
class RobustOptimum(Solution):
    """As any robust solution, with the study behind it.

    Attributes:
        improvement: How much better the goal's value is than at `start`, as `value`, `lower` and
            `upper` of a 90% interval. None without a start.
        limits: A row for each limit, as for `minimize`. Under a model of the environment it has
            no interval, and is "undecided" unless the model says that it is broken.
        undecided: The names of the limits that are neither shown nor refuted.
        source: "measured" if the mean, the value and the limits are from fresh runs at x, or else
            "predicted". The standard deviation is always the model's.
        stop_reason: Why the search ended.
        history: A row for each run.
        dual: The fitted `DualResponse`, for other goals and the frontier.
        model: Its Kriging model of decisions and environment.
    """

    stop_reason: str
    history: pd.DataFrame
    dual: DualResponse
    _gains: tuple[float, Callable[[], np.ndarray]] | None

    @property
    def source(self) -> str:
        return "predicted"

    @cached_property
    def improvement(self) -> Estimate | None:
        if self._gains is None:
            return None
        return Estimate(self._gains[0], *np.quantile(self._gains[1](), [0.05, 0.95]).tolist())

    @property
    def model(self) -> Kriging:
        return cast(Kriging, self.dual.model)

    @property
    def limits(self) -> pd.DataFrame:
        rows, grounds = [], grounds_of(self)
        for limit, interval in zip_longest(grounds.limits, grounds.limit_intervals):
            name, value, low, high = limit.values()
            ends = (-math.inf if low is None else low, math.inf if high is None else high)
            judged = JudgedLimit.of(name, value, interval or (math.nan, math.nan), ends)
            if interval is None and not (self.feasible or ends[0] <= value <= ends[1]):
                judged = judged._replace(verdict="broken")
            rows.append(judged)
        return limits_table(rows)

    @property
    def undecided(self) -> tuple[str, ...]:
        verdicts = self.limits["verdict"]
        return tuple(verdicts.index[verdicts == "undecided"])

    def _heading(self) -> str:
        return f"{super()._heading()} after {len(self.history)} runs ({self.stop_reason})"


@dataclass(frozen=True, repr=False, eq=False)
class RobustMean(RobustOptimum):
    """The answer for a goal that is about means, which has been run afresh as any search's.

    Attributes:
        near_misses: As for `minimize`.
    """

    _optimum: Optimum

    @property
    def source(self) -> str:
        return self._optimum.source

    @cached_property
    def improvement(self) -> Estimate | None:
        return self._optimum.improvement

    @property
    def limits(self) -> pd.DataFrame:
        return self._optimum.limits

    @property
    def near_misses(self) -> pd.DataFrame:
        return self._optimum.near_misses

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Intervals for the mean, the standard deviation and the value at x, and for each limit."""
        table = super().interval(level)
        table.loc["mean"] = table.loc["value"] = self._optimum.interval(level)
        for name in self.limits.index:
            table.loc[output_label(name, table.index)] = self._optimum.interval(level, name)
        return table

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *evidence_lines(self._optimum)])


def robust_mean(optimum: Optimum, solution: Solution, dual: DualResponse) -> RobustMean:
    """`solution` is the model's view of the optimum's decision."""
    table = optimum.limits
    is_outside = (table["value"] < table["low"]) | (table["value"] > table["high"])
    message = "; ".join(
        f"{name} is {value:.6g} here" for name, value in table["value"][is_outside].items()
    )
    solution = replace(
        solution,
        mean=optimum.value,
        value=optimum.value,
        feasible=optimum.feasible,
        message="" if optimum.feasible else message or "the limits are unlikely to hold",
    )
    shared = (getattr(solution, item.name) for item in fields(solution))
    return RobustMean(*shared, optimum.stop_reason, optimum.history, dual, None, optimum)  # type: ignore[call-arg]
