"""Making a study's runs with a simulator, and concluding from them."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from torchdase._numerics.devices import grad_mode
from torchdase.errors import (
    InputError,
    StudyWarning,
    check_count,
    warn,
)
from torchdase.methods.history import history_frame
from torchdase.methods.method import INTERRUPTED, NOT_STOPPED
from torchdase.methods.question import Question
from torchdase.simulators.function import prepare
from torchdase.space.space import coding
from torchdase.study.execution.loop import Loop
from torchdase.study.execution.workers import choose_workers
from torchdase.study.planner import Planner
from torchdase.study.storage import identity
from torchdase.study.storage.database import PATIENCE, BusyError
from torchdase.study.storage.ledger import Ledger


class Running(NamedTuple):
    """How runs are made. See `Study.run` for each."""

    workers: int | None
    executor: Any
    asynchronous: bool
    timeout: float | None
    retries: int
    progress: bool


def make_runs(planner: Planner, simulate: Any, budget: Any, running: Running) -> Any:
    """Until the planner stops or the budget is spent. Returns the result."""
    workers, executor, asynchronous, timeout, retries, progress = running
    ledger = planner.ledger
    path = ledger.database.path
    folder = None if path is None else str(path.with_name(f"{path.stem}-runs"))
    crn = planner.hooks.prefers_crn if planner.crn is None else planner.crn
    simulator, random, shares_streams, batch_limit, fingerprint = prepare(
        simulate,
        coding(planner.space).whole,
        planner.varied,
        planner.device,
        crn,
        folder,
        planner.goal.takes_curves,
    )
    identity.check_simulator(ledger, fingerprint)
    retries = check_count("retries", retries, minimum=0)
    pool = choose_workers(simulator, workers, executor, timeout)
    if asynchronous and pool.size is None:
        raise InputError("asynchronous=True needs workers=, the number that executor has.")
    if random and planner.random is None:
        ledger.set("random", True)
    if planner.crn is None:
        drawn = len(planner.chosen) < len(planner.space)
        controlled = shares_streams and (random or drawn)
        ledger.set("controls_streams", controlled)
    loop = Loop(planner, pool, batch_limit, budget, asynchronous, retries, progress)
    try:
        try:
            ledger.set("stop_reason", loop.run())
        except KeyboardInterrupt:
            _warn_of_interruption(ledger)
            if not any(run.status == "ok" for run in ledger.snapshot()):
                raise
            return result_of(planner, INTERRUPTED)
        return result_of(planner)
    except BaseException as error:
        error.history = history_frame(ledger.shown(), planner.space)  # type: ignore[attr-defined]
        error.add_note("The runs so far are in this error's `history`.")
        raise
    finally:
        ledger.database.patience = PATIENCE


def _warn_of_interruption(ledger: Ledger) -> None:
    with suppress(BusyError):
        ledger.set("stop_reason", INTERRUPTED)
    path = ledger.database.path
    remedy = (
        f"They are in {path}; make the same call again to resume."
        if path
        else "To resume, add the result's history to a Study; with storage=, a study resumes "
        "by itself."
    )
    warn(f"Interrupted after {len(ledger.calls)} runs. {remedy}", StudyWarning)


def result_of(planner: Planner, reason: str | None = None) -> Any:
    """By default with the stored reason for stopping."""
    ledger = planner.ledger
    reason = reason or ledger.setting("stop_reason", NOT_STOPPED)
    ledger.refresh()
    context, hooks = planner.context(), planner.hooks
    with grad_mode(False):
        result = hooks.conclude(context, history_frame(ledger.shown(), planner.space), reason)
    region = context.region if hooks.optimizes else None
    question = Question(
        planner.space,
        context.goal,
        context.goal.outputs or context.history.output_names,
        hooks.method,
        region,
        context.start,
        context.random,
    )
    question.attach_to(result)
    return result
