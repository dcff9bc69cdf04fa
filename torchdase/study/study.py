"""A study: a space, a method, and every run that was made."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from torchdase._files.atomic import PathLike
from torchdase._files.tables.roles import BOOKKEEPING
from torchdase._numerics.devices import Device, resolve_device
from torchdase._numerics.streams import Purpose, integer_seed, resolve_seed, stream
from torchdase.errors import (
    InputError,
    check_count,
    check_flag,
    check_positive,
    listing,
)
from torchdase.methods.history import Run, history_frame
from torchdase.methods.method import BUDGET_SPENT, NOT_STOPPED, Hooks, Method, Stop
from torchdase.methods.objectives import Objectives
from torchdase.space.region import InputConstraint, Region
from torchdase.space.space import Limits, Space, SpaceLike, as_space, coding
from torchdase.study import adding, intake, telling
from torchdase.study.confirming import confirming
from torchdase.study.opening import open_ledger, read_start
from torchdase.study.planner import Planner
from torchdase.study.running import Running, make_runs, result_of
from torchdase.study.storage import identity
from torchdase.study.storage.database import Database
from torchdase.study.storage.method import default_method, remember_fidelity

logger = logging.getLogger("torchdase")


class Study:
    """Hands out runs with `ask` and takes results with `tell`, or makes them itself with `run`.

    Args:
        space: The inputs.
        method: What chooses the runs; `EGO()` by default, with a stored study's fidelities.
        objective: The output to optimise, or a list of them. It can be left out if only one
            output is not constrained.
        maximize: True to maximise, or the names of the objectives that are maximised.
        constraints: Limits (low, high) by output, with None for an open end.
        input_constraints: `LinearConstraint`s, and functions of x that are at least 0 where x is
            feasible.
        start: Today's setting, as the simulator gets it. An optimiser runs it first, never
            knowingly answers with a worse one, and reports its `improvement`.
        random: Whether the simulator is random. By default it is if it takes random numbers, if
            the space has `Uncertain` inputs, or if replications differ.
        crn: Whether runs at different points share their random numbers: for EGO those of a block,
            and otherwise the r-th replications. By default the method decides.
        seed: Reproduces the whole study. None takes the stored seed, or a fresh one.
        storage: A file that keeps the study. An existing one is resumed.
        device: Where models are fitted and vectorized simulators run.
    """

    def __init__(
        self,
        space: SpaceLike,
        *,
        method: Method | None = None,
        objective: str | Sequence[str] | None = None,
        maximize: bool | Sequence[str] = False,
        constraints: Limits | None = None,
        input_constraints: Sequence[InputConstraint] | None = None,
        start: Any = None,
        random: bool | None = None,
        crn: bool | None = None,
        seed: int | None = 0,
        storage: PathLike | None = None,
        device: Device = None,
    ) -> None:
        device, self._space = resolve_device(device, space), as_space(space)
        method = default_method(storage) if method is None else method
        if not isinstance(method, Method):
            raise InputError(f"method must be an object such as td.EGO(), not {method!r}.")
        if taken := [name for name in self.space if name in BOOKKEEPING]:
            raise InputError(f"The history needs the name {listing(taken)}; rename that input.")
        random, crn = check_flag("random", random), check_flag("crn", crn)
        hooks = Hooks(method)
        goal = hooks.adapt(Objectives.read(objective, maximize, constraints))
        chosen = self._space if hooks.sets_environment else coding(self._space).decisions
        region = Region(
            coding(self._space).decisions if hooks.optimizes else coding(chosen).box,
            input_constraints,
        )
        hooks.check(self._space, region, goal)
        today = None if start is None else read_start(start, hooks, region)
        wanted = {
            "space": identity.describe_space(self._space),
            "objective": list(goal.objectives) or None,
            "maximize": list(goal.maximized) if hooks.optimizes else None,
            "seed": None if seed is None else resolve_seed(seed),
            "crn": crn,
        }
        self._ledger, stored = open_ledger(self._space, storage, chosen, wanted, hooks)
        if hooks.optimizes and stored["objective"]:
            goal = replace(
                goal, objectives=tuple(stored["objective"]), maximized=tuple(stored["maximize"])
            )
        self._planner = Planner(
            self._space,
            chosen,
            region,
            goal,
            hooks,
            self._ledger,
            stored["seed"],
            stored["crn"],
            random,
            device,
        )
        remember_fidelity(self._ledger, method, self._space)
        if random is not None:
            self._ledger.set("random", random)
        if today is not None:
            self._ledger.set("start", today.tolist())

    @property
    def space(self) -> Space:
        return coding(self._space).whole

    @property
    def seed(self) -> int:
        return self._planner.seed

    @property
    def history(self) -> pd.DataFrame:
        """A row for each run, indexed by its id: inputs, outputs, and how it came about."""
        self._ledger.refresh()
        return history_frame(self._ledger.shown(), self._space)

    @property
    def pending(self) -> pd.DataFrame:
        """The runs that were handed out and have no result yet, as `ask` gave them."""
        self._ledger.refresh()
        return self._inputs_of([run for run in self._ledger.shown() if run.status == "pending"])

    @property
    def durations(self) -> pd.Series:
        """The seconds that each run took, where the study made it itself."""
        self._ledger.refresh()
        seconds = {run.id: run.seconds for run in self._ledger.shown() if run.seconds is not None}
        return pd.Series(seconds, name="seconds", dtype=float).rename_axis("run")

    def _inputs_of(self, runs: Sequence[Run]) -> pd.DataFrame:
        return history_frame(runs, self._space)[list(self.space)]

    def ask(self, n: int | None = None) -> pd.DataFrame:
        """The inputs of the next n runs, indexed by run id; by default, one batch.

        There are fewer if the method has finished, or needs the pending results first.
        """
        return self._ask(self._planner.hooks.batch_size if n is None else n, None)

    def _ask(self, n: int, budget: int | None) -> pd.DataFrame:
        count = check_count("n", n)
        runs: list[Run] = []
        reason = NOT_STOPPED
        self._ledger.refresh()
        while len(runs) < count:
            taken = self._planner.take(count - len(runs), count - len(runs), None, budget)
            if isinstance(taken, Stop):
                reason = taken.reason
                break
            runs += taken
        spent = budget is not None and self._planner.spent >= budget
        self._ledger.set("stop_reason", BUDGET_SPENT if spent else reason)
        return self._inputs_of(runs)

    def tell(self, results: Any, *, replace: bool = False) -> None:
        """Store results: all of them, or on an error none. NaN marks a failed run.

        Args:
            results: Rows from `ask` with a column for each output, a Series by run id, or a dict
                from run id to what the simulator returned. Where a row's inputs were changed, they
                are stored as the settings that were really run.
            replace: Correct results that are stored already. The old ones stay in `replaced`.
        """
        telling.tell(self._planner, results, bool(check_flag("replace", replace)))

    def add(
        self, runs: pd.DataFrame | Study | PathLike, *, fill: Mapping[str, Any] | None = None
    ) -> None:
        """Take in runs that were made earlier.

        They do not count against a budget. Adding the same runs again changes nothing, so a script
        that adds and then runs can be resumed.

        Args:
            runs: A table of inputs and outputs, such as a history; another study; or the path of
                either. That study may have other bounds, inputs and objectives.
            fill: The value that the runs had of each input that they have no column for.
        """
        adding.add(self._planner, runs, fill or {})

    def discard(self, runs: int | Iterable[int] | pd.DataFrame) -> None:
        """Take wrong results out of the study. They stay in `replaced`, and in the budget.

        A method that needs such a run asks for it again.
        """
        telling.discard(self._planner, _labels(runs))

    @property
    def replaced(self) -> pd.DataFrame:
        """The results that were replaced or discarded, as `history` had them."""
        with self._ledger.database.transaction(write=False):
            return history_frame(self._ledger.database.replaced(), self._space)

    def cancel(self, runs: Iterable[int] | pd.DataFrame) -> None:
        """Withdraw pending runs that will not be made. A result told later is still taken."""
        ledger = self._ledger
        with ledger.editing():
            chosen = self._runs(runs)
            if done := [run.id for run in chosen if run.status in ("ok", "failed", "discarded")]:
                raise InputError(f"Run {listing(done)} has finished, so it can only be discarded.")
            ledger.database.write(run._replace(status="cancelled", owner=None) for run in chosen)

    def _runs(self, runs: Iterable[int] | pd.DataFrame) -> list[Run]:
        return [self._ledger.runs[i] for i in intake.read_ids(_labels(runs), self._ledger.runs)]

    def _streams(self, runs: Iterable[int] | pd.DataFrame) -> dict[int, int]:
        self._ledger.refresh()
        streams = {run.id: run.stream for run in self._runs(runs)}
        if added := [number for number, label in streams.items() if label < 0]:
            raise InputError(f"Run {listing(added)} was added, so its random numbers are unknown.")
        return streams

    def rng(self, run: int) -> np.random.Generator:
        """The generator that the simulator gets for a run."""
        return stream(self.seed, Purpose.SIMULATOR, *self._streams([run]).values())

    def seeds(self, runs: Iterable[int] | pd.DataFrame) -> pd.Series:
        """For simulators that take a whole number: a seed from 1 to 2³¹ − 2 for each run."""
        seeds = {i: integer_seed(self.seed, label) for i, label in self._streams(runs).items()}
        return pd.Series(seeds, name="seed", dtype=np.int64).rename_axis("run")

    def run(
        self,
        simulate: Any,
        budget: int | None = None,
        *,
        workers: int | None = None,
        executor: Any = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        retries: int = 0,
        progress: bool = True,
    ) -> Any:
        """Make runs until the method stops or the budget is spent, and return the result.

        Ctrl-C stops it and returns the result so far. Any error has the runs so far as `history`.

        Args:
            simulate: A function of x, or of x and `rng`; a `Command`; or `vectorized(f)`.
            budget: The most simulator calls in the study's whole life, retries included; or
                their greatest cost, if the method has `costs`.
            workers: The number of local processes, or of runs at a time on `executor`.
            executor: A `concurrent.futures.Executor` or a Dask `Client`. It is left open.
            asynchronous: Give a worker a new run as soon as it is free. The history then depends
                on which runs finish first.
            timeout: Seconds after which a run is ended, and counts as failed.
            retries: How often a failed run is tried again.
            progress: Show a progress bar, on a terminal or in a notebook.
        """
        planner = self._planner
        if planner.costs is not None:
            check_positive("budget", budget)
        elif budget is not None or planner.hooks.needs_budget:
            budget = check_count("budget", budget)
        if (
            planner.hooks.optimizes
            and not asynchronous
            and (workers or 1) > planner.hooks.batch_size
        ):
            logger.info("Some workers will idle: raise batch_size, or pass asynchronous=True.")
        running = Running(workers, executor, asynchronous, timeout, retries, progress)
        return make_runs(planner, simulate, budget, running)

    def confirm(
        self,
        simulate: Any,
        runs: int,
        *,
        workers: int | None = None,
        executor: Any = None,
        timeout: float | None = None,
        retries: int = 0,
        progress: bool = True,
    ) -> Any:
        """Run the answer and its runners-up afresh until the limits are decided; return the result.

        The answer then is the best of them that is shown to meet its limits. Although it stops as
        soon as it can, a setting's verdict is wrong with a probability of at most 10%. Without
        limits, all the runs narrow the answer's intervals. A Pareto set's settings share them.

        Args:
            simulate: As for `run`, like the options after `runs`.
            runs: The most further simulator calls. They count towards any later budget.
        """
        planner, budget = confirming(self._planner, check_count("runs", runs, minimum=2))
        running = Running(workers, executor, False, timeout, retries, progress)
        return make_runs(planner, simulate, budget, running)

    def result(self) -> Any:
        """The method's conclusion from the runs so far; for an optimiser, the best setting."""
        return result_of(self._planner)

    def close(self) -> None:
        """Let go of the study's file. A `with` block does that at its end."""
        self._ledger.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        self._ledger.refresh()
        counts = Counter(run.status for run in self._ledger.shown())
        runs = ", ".join(f"{count} {status}" for status, count in counts.items()) or "no runs"
        return f"Study({self._planner.hooks.method}, {len(self._space)} inputs, {runs})"


def _labels(runs: int | Iterable[int] | pd.DataFrame) -> list[Any]:
    if isinstance(runs, pd.DataFrame):
        return runs.index.tolist()
    return list(runs) if isinstance(runs, Iterable) else [runs]


def stored_seed(storage: PathLike) -> int:
    database = Database(storage)
    with database.transaction(write=False):
        return database.setting("identity", {"seed": 0})["seed"]


def planner_of(study: Study) -> Planner:
    """For the command line, which needs more of a study than its users do."""
    return study._planner


def ask_within(study: Study, count: int, budget: int | None) -> pd.DataFrame:
    """As `Study.ask`, for a method that plans by its budget."""
    return study._ask(count, budget)
