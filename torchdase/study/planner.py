"""Asking a study's method for runs, and giving each its id and its random stream."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import grad_mode, retry_on_oom
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import InputError
from torchdase.methods.fixed import FixedDesign
from torchdase.methods.history import History, Run
from torchdase.methods.method import (
    BUDGET_SPENT,
    FRESH_LABELS,
    Context,
    Hooks,
    Proposal,
    Stop,
    stream_label,
)
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.runs.levels import EVERY_OUTPUT
from torchdase.space.region import Region
from torchdase.space.space import Space, coding
from torchdase.study.storage.ledger import Ledger, requeued


@dataclass
class Planner:
    space: Space
    chosen: Space  # the inputs that the method sets
    region: Region  # of the decisions among them
    goal: Objectives
    hooks: Hooks
    ledger: Ledger
    seed: int
    crn: bool | None  # None leaves it to the method
    random: bool | None
    device: torch.device

    @property
    def columns(self) -> list[int]:
        return self.ledger.columns

    @property
    def is_design(self) -> bool:
        return isinstance(self.hooks.method, FixedDesign)

    @property
    def varied(self) -> list[str]:
        """The inputs that differ between runs, as a design's constant column does not."""
        method = self.hooks.method
        ranges = np.ptp(method.X, axis=0) if isinstance(method, FixedDesign) else ()
        constant = {name for name, own in zip(self.chosen, ranges, strict=False) if own == 0}
        return [name for name in self.space if name not in constant]

    @property
    def takes_partial_results(self) -> bool:
        """An analysis needs all outputs of a run, where a search or a design does not."""
        return self.hooks.optimizes or self.is_design

    @cached_property
    def costs(self) -> Callable[[np.ndarray], np.ndarray] | None:
        return self.hooks.costs(self.space)

    def _costs_of(self, numbers: Iterable[int]) -> np.ndarray:
        assert self.costs is not None
        X = np.array([self.ledger.runs[number].x for number in numbers])
        return self.costs(X.reshape(-1, len(self.space)))

    @property
    def spent(self) -> float:
        """Of a budget: the runs that were handed out, or their cost."""
        with self.ledger.database.lock:
            calls = self.ledger.calls
            return len(calls) if self.costs is None else math.fsum(self._costs_of(calls))

    def _most_calls(self, budget: float | None) -> float:
        """That the study may have in all, with the runs that are queued now."""
        if budget is None or self.costs is None:
            return math.inf if budget is None else budget
        with self.ledger.database.lock:
            totals = self.spent + self._costs_of(self.ledger.queued).cumsum()
            affordable = (
                (totals <= budget * (1 + 1e-12)).sum() if len(totals) else self.spent < budget
            )
            return len(self.ledger.calls) + int(affordable)

    def context(self, budget: int | None = None) -> Context:
        ledger = self.ledger
        with ledger.database.lock:
            iteration, owner, state = ledger.setting("step", [0, None, {}])
            ledger.refresh()
            runs, spent = ledger.snapshot(), self.spent
        history, goal = History(runs, self.columns, self.hooks.follows_a_plan), self.goal
        if self.hooks.optimizes and history.ok.any():
            goal = self._named_goal(history)
        random, start = self._is_random(history, goal), ledger.setting("start")
        return Context(
            self.chosen,
            self.region,
            goal,
            history,
            random,
            self._shares_streams(random),
            self.seed,
            iteration,
            budget,
            spent,
            state if owner == type(self.hooks.method).__name__ else {},
            self.device,
            None if start is None or not self.hooks.optimizes else np.array(start),
        )

    def _named_goal(self, history: History) -> Objectives:
        try:
            return self.goal.among(history.output_names, history.numeric_outputs)
        except InputError as error:
            if self.costs is None:
                raise
            raise InputError(f"{error} {EVERY_OUTPUT}") from error

    def _shares_streams(self, random: bool) -> bool:
        if self.crn is not None:
            return self.crn
        if self.hooks.adapts_to_crn:
            # Under ask and tell, the user may or may not take the study's seeds.
            return random and self.ledger.setting("controls_streams", True)
        return self.hooks.prefers_crn

    def _is_random(self, history: History, goal: Objectives) -> bool:
        if self.random is not None:
            return self.random
        if len(self.chosen) < len(self.space) or self.ledger.setting("random", False):
            return True
        values = history.values(goal.outputs or history.output_names)
        known = np.isfinite(values).all(-1) & history.ok
        if not known.any():
            return False
        first, group = distinct_rows(history.X[known])
        values = values[known]
        return bool((np.abs(values - values[first[group]]) > 1e-10 * np.ptp(values, axis=0)).any())

    def take(
        self, count: int, limit: float, owner: str | None, budget: int | None, retries: int = 0
    ) -> list[Run] | Stop:
        """Up to `limit` runs from the queue. An empty queue is first given `count` more."""
        while not (runs := self.ledger.claim(limit, owner, cap := self._most_calls(budget))):
            if len(self.ledger.calls) >= cap:
                return Stop(BUDGET_SPENT)
            if retries and self._queue_retries(retries):
                continue
            context = self.context(budget)
            if self.ledger.queued:
                continue
            with grad_mode(False):
                proposal = retry_on_oom(self.hooks.propose)(context, count)
            if isinstance(proposal, Stop):
                return proposal
            self._queue(proposal, context.iteration, context.crn)
        return runs

    def _queue(self, proposal: Proposal, iteration: int, crn: bool) -> None:
        ledger, database = self.ledger, self.ledger.database
        with ledger.editing():
            if database.setting("step", [0])[0] != iteration:
                # Another process proposed meanwhile, and these runs take no account of its own.
                return
            runs: list[Run] = []
            seen: dict[tuple[float, ...], int] = {}
            for number, point in enumerate(map(tuple, proposal.X.tolist()), len(ledger.runs)):
                replication = seen.get(point) or ledger.replications.get(point, 0)
                seen[point] = replication + 1
                label = number
                if crn:
                    label = FRESH_LABELS + number if proposal.fresh else replication
                if proposal.streams is not None:
                    label = stream_label(int(proposal.streams[len(runs)]))
                x = self._with_environment(point, label)
                runs.append(Run(number, x, replication, label, iteration, proposal.purpose))
            database.write(runs)
            database.set("step", [iteration + 1, type(self.hooks.method).__name__, proposal.state])

    def _with_environment(self, point: tuple[float, ...], label: int) -> tuple[float, ...]:
        if len(point) == len(self.space):
            return point
        unit = stream(self.seed, Purpose.ENVIRONMENT, label).random(len(self.space))
        x = coding(self.space).draw(unit)
        x[self.columns] = point
        return tuple(x.tolist())

    def _queue_retries(self, retries: int) -> bool:
        """A retry is a new run at the same point, with the same random numbers."""
        ledger = self.ledger

        def attempts(run: Run) -> int:
            return 1 if run.retry_of is None else 1 + attempts(ledger.runs[run.retry_of])

        with ledger.editing():
            failed = [ledger.runs[number] for number in sorted(ledger.failed - ledger.retried)]
            again = [run for run in failed if attempts(run) <= retries]
            ledger.database.write(
                requeued(run)._replace(id=number, retry_of=run.id)
                for number, run in enumerate(again, len(ledger.runs))
            )
        return bool(again)
