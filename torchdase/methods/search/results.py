"""What `RobustEGO` returns."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from torchdase.kriging.model import Kriging
from torchdase.methods.answers.intervals import Expectation
from torchdase.methods.answers.results import Optimum, evidence_lines, evidence_of
from torchdase.methods.history import output_label
from torchdase.methods.search.goal_estimates import MEAN, STD, GoalStatistics
from torchdase.robust.dual import DualResponse
from torchdase.robust.figures import RUNS_FOR_A_SPREAD
from torchdase.robust.goals import Goal
from torchdase.robust.resampled_runs import with_cases
from torchdase.robust.results import Solution
from torchdase.sensitivity.risk import Estimate


@dataclass(frozen=True, repr=False, eq=False)
class RobustOptimum(Solution):
    """As any robust solution, with the study behind it.

    Attributes:
        improvement: How much better the goal's value is than at `start`, as `value`, `lower` and
            `upper` of a 90% interval. None without a start.
        limits: A row for each limit, with its interval and its verdict, as for `minimize`.
        undecided: The names of the limits that are neither shown nor refuted.
        near_misses: As for `minimize`.
        source: "measured" if the value and the limits are from fresh runs at x alone, or else
            "predicted". A tail takes five runs in it to be measured: 50 for a probability of 0.9.
        stop_reason: Why the search ended.
        history: A row for each run.
        dual: The fitted `DualResponse`, for other goals and the frontier.
        model: Its Kriging model of decisions and environment.
    """

    stop_reason: str
    history: pd.DataFrame
    dual: DualResponse
    _optimum: Optimum
    _moments: dict[str, Expectation]  # those of "mean" and "std" that are not left to `dual`

    @property
    def source(self) -> str:
        return self._optimum.source

    @property
    def improvement(self) -> Estimate | None:
        return self._optimum.improvement

    @property
    def model(self) -> Kriging:
        return cast(Kriging, self.dual.model)

    @property
    def limits(self) -> pd.DataFrame:
        return self._optimum.limits

    @property
    def undecided(self) -> tuple[str, ...]:
        return self._optimum.undecided

    @property
    def near_misses(self) -> pd.DataFrame:
        return self._optimum.near_misses

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Intervals for the mean, the standard deviation and the value at x, and for each limit."""
        moments = self._moments
        std = (
            moments["std"].interval(level)
            if "std" in moments
            else super().interval(level).loc["std"]
        )
        ends = np.array([moments["mean"].interval(level), std, self._optimum.interval(level)])
        ends = ends.clip(self._ranges[:, :1], self._ranges[:, 1:])
        table = pd.DataFrame(ends, ["mean", "std", "value"], ["lower", "upper"])
        for name in self.limits.index:
            table.loc[output_label(name, table.index)] = self._optimum.interval(level, name)
        return table

    def _heading(self) -> str:
        return f"{super()._heading()} after {len(self.history)} runs ({self.stop_reason})"

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *evidence_lines(self._optimum)])


def robust_optimum(optimum: Optimum, goal: Goal, dual: DualResponse) -> RobustOptimum:
    """The search's answer as a robust solution. `goal` has its output, and all the limits."""
    estimates, (answer,), _ = evidence_of(optimum)
    solution, statistics = dual.evaluate(answer.x, goal), estimates.statistics
    moments: dict[str, Expectation] = {"mean": answer.outputs[str(goal.output)]}
    if isinstance(statistics, GoalStatistics):
        rows = answer.confirming
        is_enough = len(rows) >= RUNS_FOR_A_SPREAD and not statistics.target.is_blurred
        figures = statistics.all_measured(rows) if is_enough else statistics.all_predicted(answer.x)
        is_mean = statistics.figures[0].is_mean
        moments = {"mean": moments["mean"] if is_mean else figures[MEAN], "std": figures[STD]}
        if not statistics.is_by_dual_response:
            values, draws = statistics.drawn_at(answer.x)
            names = statistics.target.modelled.goal.outputs
            solution = with_cases(solution, names, values[:, :, 0], draws.weights)
    message = "" if optimum.feasible else _shortfalls(optimum.limits)
    numbers: dict[str, Any] = {name: moment.value for name, moment in moments.items()}
    solution = replace(
        solution, **numbers, value=optimum.value, feasible=not message, message=message
    )
    shared = {item.name: getattr(solution, item.name) for item in fields(solution)}
    return RobustOptimum(
        **shared,
        stop_reason=optimum.stop_reason,
        history=optimum.history,
        dual=dual,
        _optimum=optimum,
        _moments=moments,
    )


def _shortfalls(limits: pd.DataFrame) -> str:
    values = limits["value"]
    outside = values[(values < limits["low"]) | (values > limits["high"])]
    parts = (f"{name} is {value:.6g} here" for name, value in outside.items())
    return "; ".join(parts) or "the limits are unlikely to hold"
