"""What an optimisation returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchdase.errors import check_choice
from torchdase.kriging.model import Kriging
from torchdase.methods.history import output_label
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import model_of_runs
from torchdase.methods.surrogate.intervals import Expectation
from torchdase.results import Result
from torchdase.sensitivity.risk import Estimate
from torchdase.space.space import coding

# Of the intervals that a result prints, and by which it judges a constraint.
LEVEL = 0.9


def judge(
    outputs: Mapping[str, Expectation], constraints: Mapping[str, tuple[float, float]]
) -> dict[str, bool | None]:
    """Whether each constraint holds: None where the output's interval reaches across a limit."""
    found: dict[str, bool | None] = {}
    for name, (least, most) in constraints.items():
        low, high = outputs[name].interval(LEVEL)
        refuted = high < least or most < low
        found[name] = False if refuted else (least <= low and high <= most) or None
    return found


@dataclass(frozen=True, repr=False, eq=False)
class Answer(Result):
    stop_reason: str
    history: pd.DataFrame
    _context: Context

    @cached_property
    def model(self) -> Kriging:
        """Kriging of the objectives and constrained outputs, in their own units, on all runs."""
        return model_of_runs(self._context)

    def _ending(self) -> str:
        failed = int((self.history["status"] == "failed").sum())
        note = f", {failed} failed" if failed else ""
        return f"after {len(self.history)} runs{note} ({self.stop_reason})"


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Answer):
    """The best setting that was found.

    Attributes:
        x: The setting, as the simulator gets it, but without `Uncertain` inputs.
        value: The objective there. For a random simulator it is the mean of the confirmation
            runs, or without them a prediction; never the luckiest draw.
        outputs: The objective and the constrained outputs there, by name.
        feasible: False if no setting was found that meets the constraints, or if the confirmation
            runs show that x breaks one. x is then the nearest.
        undecided: The constrained outputs whose 90% interval at x reaches across a limit, so that
            the runs neither show nor refute that x meets it. `feasible` is then no assurance.
        improvement: How much better the objective is at x than at `start`, as `value`, `lower` and
            `upper` of a 90% interval. None without a start, or if its runs failed. It is negative
            only where the start breaks a constraint.
        confirmations: How many fresh runs at x gave `value`.
        stop_reason: Why the search ended.
        history: A row for each run.
        model: A Kriging model of the runs, fitted when it is first used.
    """

    x: Any
    value: float
    outputs: dict[str, float]
    feasible: bool
    confirmations: int
    improvement: Estimate | None
    _expectations: Mapping[str, Expectation]

    def interval(self, level: float = 0.9, output: str | None = None) -> tuple[float, float]:
        """A confidence interval for the expected objective at x, or for another of `outputs`."""
        name = next(iter(self.outputs)) if output is None else output
        check_choice("output", name, self.outputs)
        return self._expectations[name].interval(level)

    @property
    def undecided(self) -> tuple[str, ...]:
        return tuple(name for name, verdict in verdicts(self).items() if verdict is None)

    def to_frame(self) -> pd.DataFrame:
        names = coding(self._context.space).whole
        inputs = self.x if isinstance(self.x, dict) else dict(zip(names, self.x, strict=True))
        outputs = {output_label(name, inputs): value for name, value in self.outputs.items()}
        return pd.DataFrame([inputs | outputs])

    def __repr__(self) -> str:
        title = "Best setting" if self.feasible else "No feasible setting was found; the nearest"
        rows = [(name, column.iloc[0]) for name, column in self.to_frame().items()]
        width, first = max(len(name) for name, _ in rows), len(coding(self._context.space).whole)
        lines = [f"{title} {self._ending()}"]
        for i, (name, value) in enumerate(rows):
            lines.append(
                f"  {name:<{width}}  {f'{value:.6g}' if isinstance(value, float) else value}"
            )
            if i >= first and self._context.random:
                lines[-1] += "  (90% interval {:.6g} to {:.6g})".format(*self.interval(0.9, name))
        if self.improvement is not None:
            lines.append(f"Improvement on the start: {self.improvement.value:.6g}")
            if self._context.random:
                lines[-1] += "  (90% interval {:.6g} to {:.6g})".format(*self.improvement[1:])
        lines += [
            f"It is undecided whether {name} meets its limit; more runs here would tell."
            for name in self.undecided
        ]
        return "\n".join(lines)


@dataclass(frozen=True, repr=False, eq=False)
class ParetoSet(Answer):
    """The settings that no other beats in every objective.

    Attributes:
        x: A list of them, each as the simulator gets it.
        value: Their objectives, (settings, objectives); predictions for a random simulator.
        feasible: False if none meets the constraints. The set is then the nearest one.
        stop_reason: Why the search ended.
        history: A row for each run.
        model: A Kriging model of the runs, fitted when it is first used.
    """

    x: list[Any]
    value: np.ndarray
    feasible: bool
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def _heading(self) -> str:
        title = "Pareto set" if self.feasible else "No feasible setting was found; the nearest"
        return f"{title} {self._ending()}"


def context_of(answer: Answer) -> Context:
    """What the search knew at its end, for pictures and reports."""
    return answer._context


def verdicts(optimum: Optimum) -> dict[str, bool | None]:
    return judge(optimum._expectations, optimum._context.goal.constraints)
