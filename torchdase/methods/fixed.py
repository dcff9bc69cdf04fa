"""Running a design that is given in advance."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchdase._data.arrays import distinct_rows
from torchdase.designs.rules import ReplicationRule
from torchdase.errors import InputError, StudyWarning, check_choice, check_count, warn
from torchdase.methods.method import FINISHED, WAITING, Context, Method, Proposal, Stop


@dataclass(frozen=True, eq=False)
class FixedDesign(Method):
    X: np.ndarray
    counts: np.ndarray  # the first runs for each row
    rule: ReplicationRule | None
    _sets_environment: bool

    _optimizes = False
    _needs_budget = False
    _follows_a_plan = True

    @classmethod
    def read(cls, X: np.ndarray, replications: object, sets_environment: bool) -> FixedDesign:
        if isinstance(replications, ReplicationRule):
            X = X[distinct_rows(X)[0]]
            return cls(X, np.full(len(X), replications.pilot), replications, sets_environment)
        given = np.asarray(replications, dtype=object)
        if given.shape not in ((), (len(X),)):
            raise InputError(
                f"replications must be a number, a rule, or a number for each of {len(X)} rows."
            )
        counts = [check_count("replications", count) for count in given.ravel()]
        return cls(X, np.broadcast_to(counts, len(X)), None, sets_environment)

    def _rows(self, context: Context) -> dict[tuple[float, ...], list[int]]:
        rows = defaultdict(list)
        for row, point in enumerate(context.history.X.tolist()):
            rows[tuple(point)].append(row)
        return rows

    def _missing(self, context: Context, counts: np.ndarray) -> np.ndarray:
        """The runs that the history lacks, so that more rows or replications can follow later."""
        rows = self._rows(context)
        wanted = map(tuple, self.X.repeat(counts, 0).tolist())
        return np.array([point for point in wanted if not (rows[point] and rows[point].pop() >= 0)])

    def _wanted(self, context: Context) -> np.ndarray:
        """By the rule, for the points where enough runs have succeeded to apply it."""
        assert self.rule is not None
        history, rows = context.history, self._rows(context)
        if self.rule.output is not None:
            check_choice("output", self.rule.output, history.numeric_outputs)
        values = history.values([self.rule.output] if self.rule.output else history.output_names)
        runs = [values[rows[point]] for point in map(tuple, self.X.tolist())]
        runs = [part[np.isfinite(part).all(1)] for part in runs]
        usable = np.array([len(part) > 1 and part.size > 0 for part in runs])
        wanted = self.counts.copy()
        if usable.any():
            wanted[usable] = self.rule._wanted([runs[i] for i in np.flatnonzero(usable)])
        return wanted

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        if len(missing := self._missing(context, self.counts)):
            return Proposal(missing, "design")
        if self.rule is None:
            return Stop(FINISHED)
        if context.history.pending.any():
            return Stop(WAITING)
        missing = self._missing(context, self._wanted(context).clip(max=self.rule.maximum))
        return Proposal(missing, "replication") if len(missing) else Stop(FINISHED)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> pd.DataFrame:
        if self.rule is not None and stop_reason == FINISHED:
            short = int((self._wanted(context) > self.rule.maximum).sum())
            if short:
                warn(
                    f"{short} points need more than maximum={self.rule.maximum} runs.", StudyWarning
                )
        return history
