"""The loop that keeps workers busy with a method's runs, and stores each result as it comes."""

from __future__ import annotations

import itertools
import math
import queue
import sys
from collections import defaultdict, deque
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from tqdm import tqdm

from torchdase.errors import SimulatorError, StudyWarning, listing, warn
from torchdase.methods.history import Run
from torchdase.methods.method import WAITING, Stop
from torchdase.simulators import mistakes, processes, reaper
from torchdase.simulators.function import Outcome, Task, describe
from torchdase.space.space import coding
from torchdase.study.execution.workers import Workers
from torchdase.study.intake import judged
from torchdase.study.planner import Planner
from torchdase.study.storage.database import BusyError
from torchdase.study.storage.ledger import requeued

# A study gives up when this many runs have failed and none has succeeded.
_HOPELESS = 12


@dataclass
class Loop:
    planner: Planner
    workers: Workers
    batch_limit: int  # the most runs in one call of the simulator
    budget: int | None
    asynchronous: bool
    retries: int
    progress: bool
    _owner: str = field(default_factory=processes.new_owner)
    _arrivals: queue.SimpleQueue[list[Run] | BaseException] = field(
        default_factory=queue.SimpleQueue
    )
    _ready: deque[Run] = field(default_factory=deque)
    _flying: int = 0
    _best: float = math.inf
    _goal_checked: bool = False

    def run(self) -> str:
        """Until the method or the budget stops it. Returns the reason."""
        ledger = self.planner.ledger
        processes.ACTIVE.add(self._owner)
        try:
            self._recover()
            # None hides the bar unless it goes to a terminal, which a notebook's stream is not.
            automatic = False if "ipykernel" in sys.modules else None
            hidden = automatic if self.progress else True
            total = self.budget if self.planner.costs is None else None
            bar = tqdm(total=total, initial=len(ledger.calls), unit="run", disable=hidden)
            with bar, reaper.guarded():
                while True:
                    stop = self._fill()
                    if self._flying:
                        self._collect(bar)
                    elif stop:
                        break
            self._check_hope(1)
            self._say_who_has_runs(stop)
            return stop.reason
        except (KeyboardInterrupt, BusyError):
            # Whoever stops a study does not want to wait for its file.
            ledger.database.patience = 0.5
            raise
        finally:
            self.workers.close()
            processes.ACTIVE.discard(self._owner)
            # Results that cannot be stored are spooled, and a gone owner's runs are released later.
            with suppress(BusyError):
                ledger.record({})
                ledger.release(self._owner)

    def _say_who_has_runs(self, stop: Stop) -> None:
        ledger, held = self.planner.ledger, defaultdict(list)
        ledger.refresh()
        for number in sorted(ledger.pending):
            held[ledger.runs[number].owner].append(number)
        for owner, runs in held.items():
            if owner is not None:
                who = f"being made by {processes.describe_owner(owner)}. Wait for it, or end it"
            elif stop.reason == WAITING:
                who = "open since ask gave them out. Tell their results, or cancel them"
            else:
                continue
            warn(f"Runs {listing(runs)} are {who} and run again.", StudyWarning)

    def _recover(self) -> None:
        ledger = self.planner.ledger
        ledger.record({})
        if ledger.setting("given_up", False):
            # Such failures speak of a broken simulator, which may have been mended since.
            with ledger.editing():
                ledger.database.write(requeued(ledger.runs[number]) for number in ledger.failed)
                ledger.database.set("given_up", False)
        ledger.release()

    def _fill(self) -> Stop | None:
        """Start runs until the workers are busy, or the method has no more."""
        size = (self.workers.size or 1) if self.asynchronous else self.workers.capacity
        while self._flying < size:
            if not self._ready:
                if self._flying and not self.asynchronous:
                    return None
                count, limit = self.planner.hooks.batch_size, math.inf
                if self.asynchronous:
                    count = limit = size - self._flying
                taken = self.planner.take(count, limit, self._owner, self.budget, self.retries)
                if isinstance(taken, Stop):
                    return taken
                self._ready.extend(taken)
            self._start(
                [self._ready.popleft() for _ in range(min(self.batch_limit, len(self._ready)))]
            )
        return None

    def _start(self, runs: Sequence[Run]) -> None:
        own, seed = coding(self.planner.space), self.planner.seed
        X = np.array([run.x for run in runs])
        whole = map(tuple, own.widened(X).tolist()) if own.fixed else (run.x for run in runs)
        rows = zip(runs, X, whole, strict=True)
        tasks = [Task(run.id, own.point(x), row, seed, run.stream) for run, x, row in rows]
        try:
            future = self.workers.submit(tasks)
        except RuntimeError as error:
            raise _executor_error(error) from error
        self._flying += 1
        future.add_done_callback(partial(self._arrive, runs))

    def _arrive(self, runs: Sequence[Run], future: Future[list[Outcome]]) -> None:
        """Runs on the worker's thread, so that a result is stored even while a model is fitted."""
        ledger = self.planner.ledger
        try:
            error = future.exception()
            if isinstance(error, BrokenExecutor | CancelledError | KeyboardInterrupt):
                raise error
            outcomes = [Outcome({}, describe(error))] * len(runs) if error else future.result()
            finished = [
                judged(run, outcome, self.planner.goal, ledger.outputs)
                for run, outcome in zip(runs, outcomes, strict=True)
            ]
            ledger.record({run.id: run for run in finished})
            self._arrivals.put(finished)
        except BaseException as error:
            self._arrivals.put(error)

    def _collect(self, bar: tqdm) -> None:
        """Wait for one result, and take in all that have come."""
        for first in itertools.chain([True], itertools.repeat(False)):
            if not first and self._arrivals.empty():
                break
            arrival = self._next_arrival()
            self._flying -= 1
            if isinstance(arrival, BrokenExecutor | CancelledError):
                raise _executor_error(arrival) from arrival
            if isinstance(arrival, BaseException):
                raise arrival
            self._show(bar, arrival)
        self._check_hope(self._patience())
        if self.planner.ledger.outputs and not self._goal_checked:
            # A misspelt objective shows after one run, not after a whole design.
            self.planner.context()
            self._goal_checked = True

    def _next_arrival(self) -> list[Run] | BaseException:
        while True:
            # On Windows, Ctrl-C cannot interrupt a wait that has no time-out.
            with suppress(queue.Empty):
                return self._arrivals.get(timeout=0.2)

    def _show(self, bar: tqdm, runs: Sequence[Run]) -> None:
        if bar.disable:
            return
        goal, notes = self.planner.goal, []
        for run in runs if self.planner.hooks.optimizes and len(goal.maximized) == 1 else ():
            name = goal.objectives[0] if goal.objectives else next(iter(run.outputs), "")
            if all(low <= run.number(c) <= high for c, (low, high) in goal.constraints.items()):
                self._best = min(self._best, goal.signs[0] * run.number(name))
        if math.isfinite(self._best):
            notes.append(f"best run {goal.signs[0] * self._best:.6g}")
        if self.planner.ledger.failed:
            notes.append(f"{len(self.planner.ledger.failed)} failed")
        bar.set_postfix_str(", ".join(notes), refresh=False)
        bar.update(len(runs))

    def _patience(self) -> int:
        """How many failures to bear. Whoever runs again after an early stop means to go on."""
        ledger = self.planner.ledger
        with ledger.database.lock:
            if ledger.outputs or not ledger.failed:
                return _HOPELESS
            failures = [str(ledger.runs[number].failure) for number in sorted(ledger.failed)]
        enough = mistakes.runs_to_confirm(failures)
        insisted = enough != 1 and ledger.setting("suspected") == mistakes.reason(failures[0])
        return _HOPELESS if enough is None or insisted else enough

    def _check_hope(self, limit: int) -> None:
        ledger = self.planner.ledger
        # Quick failures overtake slow successes, so wait for the runs that started first.
        with ledger.database.lock:
            if ledger.outputs or len(ledger.failed) < limit:
                return
            failed = sorted(ledger.failed)
            ours = (number for number in ledger.pending if ledger.runs[number].owner == self._owner)
            if min(ours, default=math.inf) < failed[limit - 1]:
                return
        ledger.set("given_up", True)
        first = ledger.runs[failed[0]]
        advice = ""
        if 1 < limit < _HOPELESS:
            ledger.set("suspected", mistakes.reason(str(first.failure)))
            advice = " Mend the cause; if these settings really fail, running again goes on."
        raise SimulatorError(
            f"All {len(failed)} runs failed.{advice} The first, at "
            f"{coding(self.planner.space).point(np.array(first.x))}: {first.failure}".strip()
        )


def _executor_error(error: BaseException) -> SimulatorError:
    return SimulatorError(
        f"The workers cannot take runs ({type(error).__name__}: {error}). The unfinished runs "
        "are made when the study is resumed."
    )
