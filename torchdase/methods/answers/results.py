"""What an optimisation returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchdase.errors import check_choice
from torchdase.kriging.model import Kriging
from torchdase.methods.answers.confirmation import is_confirming
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.answers.limits import limits_table
from torchdase.methods.answers.runners_up import near_misses
from torchdase.methods.answers.settings import Setting, measured, predicted
from torchdase.methods.history import output_label
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import model_of_runs
from torchdase.results import Result
from torchdase.sensitivity.risk import Estimate
from torchdase.space.space import coding

_UNDECIDED = "It is undecided whether {} meets its limit; confirm spends more runs on that."


class Evidence(NamedTuple):
    """What an answer rests on."""

    estimates: Estimates
    answers: list[Setting]  # the one, or those of the Pareto set
    start: Setting | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Answer(Result):
    stop_reason: str
    history: pd.DataFrame
    _context: Context
    _evidence: Evidence

    @property
    def undecided(self) -> tuple[str, ...]:
        limits = (limit for answer in self._evidence.answers for limit in answer.limits)
        return tuple(dict.fromkeys(limit.name for limit in limits if limit.verdict == "undecided"))

    @property
    def source(self) -> str:
        is_run = not self._context.random or len(self._evidence.answers[0].confirming) > 0
        return "measured" if is_run else "predicted"

    def _table_of(self, settings: list[Setting]) -> pd.DataFrame:
        """A row for each setting, with its inputs and its outputs."""
        space = coding(self._context.space)
        X = np.array([setting.x for setting in settings]).reshape(-1, len(self._context.space))
        outputs = {
            output_label(name, space.whole): [setting.values[name] for setting in settings]
            for name in self._context.goal.outputs
        }
        return pd.concat([space.frame(X), pd.DataFrame(outputs, dtype=float)], axis=1)

    def _source_line(self) -> str:
        counts = sorted({len(answer.confirming) for answer in self._evidence.answers})
        if self.source == "predicted" and is_confirming(self._context).any():
            return (
                "These are predicted by a model, with the fresh runs; study.confirm would add more."
            )
        if self.source == "predicted":
            return "These are predicted by a model; study.confirm would measure them."
        runs = f"{counts[0]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        return f"These are measured by {runs} fresh runs{' each' * isinstance(self, ParetoSet)}."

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
        limits: A row for each limited output: its `value`, the limit from `low` to `high`, its 90%
            interval from `lower` to `upper`, and the `verdict` "met", "broken" or "undecided".
        near_misses: Up to three settings with a better objective that break a limit narrowly, or
            are less sure to meet it. For a random simulator they have the model's `chance` of that.
        source: "measured" if the figures are from runs at x, or else "predicted".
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

    def interval(self, level: float = 0.9, output: str | None = None) -> tuple[float, float]:
        """A confidence interval for the expected objective at x, or for another of `outputs`."""
        name = next(iter(self.outputs)) if output is None else output
        check_choice("output", name, self.outputs)
        return self._evidence.answers[0].outputs[name].interval(level)

    @property
    def limits(self) -> pd.DataFrame:
        return limits_table(self._evidence.answers[0].limits)

    @property
    def near_misses(self) -> pd.DataFrame:
        context, (estimates, (answer,), _) = self._context, self._evidence
        indices = near_misses(context, estimates, answer)
        settings = [
            measured(context, estimates, estimates.X[index]) or predicted(context, estimates, index)
            for index in indices
        ]
        table = self._table_of(settings)
        if context.random:
            table[output_label("chance", table)] = np.exp(estimates.log_feasibility[indices])
            sources = ["measured" if len(s.confirming) else "predicted" for s in settings]
            table[output_label("source", table)] = sources
        return table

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
        return "\n".join([*lines, *evidence_lines(self)])


def evidence_lines(optimum: Optimum) -> list[str]:
    """In words: where its figures are from, its limits' verdicts, and its near misses."""
    lines = [optimum._source_line()] * optimum._context.random
    lines += [f"Limit on {limit}" for limit in optimum._evidence.answers[0].limits]
    lines += [_UNDECIDED.format(name) for name in optimum.undecided]
    if len(misses := optimum.near_misses):
        table = misses.to_string(index=False, float_format=lambda value: f"{value:.6g}")
        lines += ["Near misses that would be better:", table]
    return lines


@dataclass(frozen=True, repr=False, eq=False)
class ParetoSet(Answer):
    """The settings that no other beats in every objective.

    Attributes:
        x: A list of them, each as the simulator gets it.
        value: Their objectives, (settings, objectives). For a random simulator they are the means
            of fresh runs, or without those predictions. A setting that the fresh runs show to be
            beaten, or to break a limit, is left out.
        feasible: False if none meets the constraints. The set is then the nearest one.
        limits: As an optimum's, with a row for each setting and limited output.
        undecided: The constrained outputs whose limit is undecided at some setting.
        source: "measured" if the figures are from runs at those settings, or else "predicted".
        stop_reason: Why the search ended.
        history: A row for each run.
        model: A Kriging model of the runs, fitted when it is first used.
    """

    x: list[Any]
    value: np.ndarray
    feasible: bool

    def interval(
        self, level: float = 0.9, output: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends for each setting and objective, both shaped like `value`.

        With an `output`, which may be a constrained one, they are for that alone.
        """
        goal, settings = self._context.goal, self._evidence.answers
        if output is not None:
            check_choice("output", output, goal.outputs)
        names = goal.objectives if output is None else [output]
        ends = np.array([[s.outputs[name].interval(level) for name in names] for s in settings])
        lower, upper = np.moveaxis(ends if output is None else ends[:, 0], -1, 0)
        return lower, upper

    @property
    def limits(self) -> pd.DataFrame:
        tables = [limits_table(setting.limits) for setting in self._evidence.answers]
        return pd.concat(dict(enumerate(tables)), names=["setting"])

    def to_frame(self) -> pd.DataFrame:
        return self._table_of(self._evidence.answers)

    def __repr__(self) -> str:
        title = "Pareto set" if self.feasible else "No feasible setting was found; the nearest"
        table, context = self.to_frame(), self._context
        for name in dict.fromkeys(context.goal.outputs) if context.random else ():
            lower, upper = self.interval(0.9, name)
            if (lower < upper).any():
                table[f"{name}, 90%"] = [*map("{:.4g} to {:.4g}".format, lower, upper)]
        if context.goal.limited:
            verdicts = [setting.verdict for setting in self._evidence.answers]
            table[output_label("limits", table)] = verdicts
        text = table.to_string(max_rows=30, float_format=lambda value: f"{value:.6g}")
        lines = [f"{title} {self._ending()}", text, *[self._source_line()] * context.random]
        if (statistics := self._evidence.estimates.statistics) is not None:
            lines.insert(2, statistics.description)
        return "\n".join([*lines, *map(_UNDECIDED.format, self.undecided)])


def context_of(answer: Answer) -> Context:
    """What the search knew at its end, for pictures and reports."""
    return answer._context


def evidence_of(answer: Answer) -> Evidence:
    return answer._evidence
