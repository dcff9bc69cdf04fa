"""Ranking and selection as a method of a study."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdase.errors import InputError, NotFittedError, StudyWarning, listing, warn
from torchdase.methods.method import FINISHED, WAITING, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import Interruption
from torchdase.methods.selection import doubts
from torchdase.methods.selection.comparisons import Sample, Standing
from torchdase.methods.selection.elimination import survivors
from torchdase.results import Result
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

# A budget is spent in about this many rounds.
_ROUNDS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Choice(Result):
    """The best of some alternatives.

    Its table has a row for each: the inputs, the mean outputs, the number of `runs`, whether it is
    a `contender`, and how much worse than the best it is, from `lower` to `upper`. These intervals
    hold all together at the chosen level.

    Attributes:
        x: The chosen row, as the simulator gets it.
        value: The mean of the objective over its runs.
        outputs: That and the means of the constrained outputs, by name.
        contenders: The rows that are not ruled out, each like x, which comes first.
        feasible: False if no alternative seems to meet the constraints. x is then the nearest.
        undecided: The constrained outputs that are not shown to meet their limits at x.
        stop_reason: "finished" if the indifference zone's guarantee holds, or "budget spent".
        history: A row for each run.
    """

    x: Any
    value: float
    outputs: dict[str, float]
    contenders: list[Any]
    feasible: bool
    undecided: tuple[str, ...]
    stop_reason: str
    history: pd.DataFrame
    _table: pd.DataFrame
    _label: Any
    _level: float
    _unseen_share: float | None  # how common an event can be that the chosen one's runs missed

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def _heading(self) -> str:
        title = "Best" if self.feasible else "No alternative is feasible; the nearest"
        lines = [
            f"{title}: row {self._label!r}, after {len(self.history)} runs ({self.stop_reason})",
            *(f"It is undecided whether its {name} meets the limit." for name in self.undecided),
            "lower and upper bound how much worse each alternative is than the best. All bounds "
            f"hold together with {100 * self._level:g}% confidence.",
        ]
        if self._unseen_share is not None:
            lines.append(
                f"A loss in fewer than {self._unseen_share:.0%} of runs may not have shown."
            )
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class SelectBest(Method):
    X: np.ndarray
    labels: pd.Index
    indifference: float | None
    tolerance: Mapping[str, float]
    level: float
    first_runs: int
    _sets_environment: bool

    _needs_budget = False
    _follows_a_plan = True

    @property
    def _adapts_to_crn(self) -> bool:
        return True

    @property
    def _batch_size(self) -> int:
        return len(self.X)

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if len(goal.objectives) > 1:
            raise InputError("select_best takes one objective; put the others in constraints.")

    def _read(self, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """The goal's outputs (alternatives, replications, outputs), and the runs that each got."""
        history, places = context.history, {tuple(x): i for i, x in enumerate(self.X.tolist())}
        row = np.array([places.get(tuple(x), -1) for x in history.X.tolist()], dtype=int)
        own, replication = row >= 0, history.column("replication")
        # The objective may have no name until a run has succeeded.
        names = (*(context.goal.objectives or ("",)), *context.goal.constraints)
        values = np.full((len(self.X), replication[own].max(initial=0) + 1, len(names)), np.nan)
        values[row[own], replication[own]] = history.values(names)[own]
        return values, np.bincount(row[own], minlength=len(self.X))

    def _eliminate(
        self, context: Context, runs: np.ndarray, made: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Who is left as far as the runs go, and how many more runs each needs."""
        assert self.indifference is not None

        def observe(counts: np.ndarray) -> np.ndarray:
            lacking[:] = (counts - made).clip(0)
            if lacking.any():
                raise Interruption(Stop(WAITING))
            kept = np.arange(counts.max()) < counts[:, None]
            return np.where(kept[..., None], runs[:, : counts.max()], np.nan)

        alive, lacking = np.ones(len(made), bool), 0 * made
        tolerances = np.array([self.tolerance.get(n, np.nan) for n in context.goal.limited])
        arguments = (len(made), self.first_runs, self.indifference, tolerances, self.level)
        with contextlib.suppress(Interruption):
            for alive in survivors(observe, *arguments):  # noqa: B007
                pass
        return alive, lacking

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        if context.history.pending.any():
            return Stop(WAITING)
        values, made = self._read(context)
        runs, budget = context.goal.costs_and_slacks(values), context.budget
        if not context.random:
            lacking = (1 - made).clip(0)
        elif self.indifference is not None:
            lacking = self._eliminate(context, runs, made)[1]
        else:
            assert budget is not None
            lacking = (min(self.first_runs, max(2, budget // 2 // len(made))) - made).clip(0)
            if not lacking.any() and context.history.ok.any():
                extra = min(context.remaining, max(2, math.ceil(budget / _ROUNDS)))
                lacking = Standing(runs).allocate(made, int(extra))
        # Round by round, so that a budget which ends early has treated all alike.
        order = np.concatenate([np.flatnonzero(lacking > r) for r in range(lacking.max() + 1)])
        return Proposal(self.X[order], "selection") if len(order) else Stop(FINISHED)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Choice:
        values, made = self._read(context)
        goal, runs = context.goal, context.goal.costs_and_slacks(values)
        standing = Standing(runs, exact=not context.random)
        if not standing.working.any():
            raise NotFittedError("No run has succeeded yet, so there is no result.")
        contending, met, bounds = standing.verdicts(self.level, self.indifference is not None)
        if context.random and self.indifference is not None:
            contending, lacking = self._eliminate(context, runs, made)
            stop_reason = stop_reason if lacking.any() else FINISHED
            best = standing.leader(contending if contending.any() else standing.working)
            feasible = contending.any() and (not lacking.any() or standing.violation[best] <= 0)
        else:
            best = standing.leader(contending)
            feasible = standing.violation[best] <= 0
        contending[best] = True
        if not feasible:
            warn("No alternative seems to meet the constraints; x is the nearest.", StudyWarning)
        if failing := self.labels[~standing.working].tolist():
            warn(f"Row {listing(failing)} is left out, as its runs mostly failed.", StudyWarning)
        if context.random:
            label = self.labels.tolist()[best]
            is_there = (self.X[best] == context.history.X).all(1)
            doubts.warn_of_failed_draws(context.history.failed[is_there], label)
            doubts.warn_of_unseen_tail(runs[..., 0], best, label)
        sample = Sample.of(values)
        means = dict(zip(goal.outputs, np.where(sample.size, sample.mean, np.nan).T, strict=True))
        numbers = {"runs": made, "contender": contending, "lower": bounds[0], "upper": bounds[1]}
        table = coding(context.space).frame(self.X)
        for name, column in [*means.items(), *numbers.items()]:
            table[f"{name}_" if name in table else name] = column
        order = sorted(np.flatnonzero(contending), key=lambda i: (i != best, bounds[1, i]))
        points = [coding(context.space).point(x) for x in self.X[order]]
        unshown = (name for name, shown in zip(goal.limited, met[best], strict=True) if not shown)
        return Choice(
            points[0],
            float(means[goal.objectives[0]][best]),
            {name: float(column[best]) for name, column in means.items()},
            points,
            bool(feasible),
            tuple(dict.fromkeys(unshown)) if feasible else (),
            stop_reason,
            history,
            table.set_axis(self.labels),
            self.labels.tolist()[best],
            self.level,
            doubts.unseen_share(runs[best, :, 0]) if context.random else None,
        )


def level_of(choice: Choice) -> float:
    """That of its intervals, all together."""
    return choice._level
