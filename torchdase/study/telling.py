"""Results for runs that a study handed out, and corrections to them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchdase._files.tables.table import Table
from torchdase.errors import DataWarning, InputError, listing, warn
from torchdase.methods.history import Run, output_label
from torchdase.simulators.function import UNNAMED, Outcome, read_outcome
from torchdase.space.space import coding
from torchdase.study import intake
from torchdase.study.planner import Planner

# As shares of an input's range: a setting this near to a run's is that one's, only rounded; and one
# this far from what was asked for is worth a warning.
_SAME, _FAR = 1e-3, 0.05
_HOW_TO_REPLACE = "To correct it, tell with replace=True, or --replace."


def tell(planner: Planner, results: Any, replace: bool) -> int:
    """Returns how many results there were."""
    ledger, goal = planner.ledger, planner.goal
    with ledger.editing():
        told, notes = _read(planner, results, replace)
        runs = [intake.judged(run, outcome, goal, ledger.outputs) for run, outcome in told]
        intake.check_outputs(runs, goal)
        changed = [run for run in runs if _is_news(planner, ledger.runs[run.id], run, replace)]
        ledger.correct(changed)
    for note in [*notes, *_far_from_asked(planner, changed)]:
        warn(note, DataWarning)
    return len(runs)


def _is_news(planner: Planner, old: Run, new: Run, replace: bool) -> bool:
    """A sheet may be told again as it fills up, so what is stored already changes nothing."""
    same = intake.same_outputs(old.outputs, new.outputs)
    if old.status == "failed":
        return not (same and new.status == "failed" and new.x == old.x)
    if old.status not in ("ok", "discarded"):
        return True
    if replace:
        return not (same and new.status == old.status and new.x == old.x)
    if old.status == "discarded" and not same:
        raise InputError(f"Run {old.id} was discarded. {_HOW_TO_REPLACE}")
    numbers = ({n: v for n, v in own.outputs.items() if isinstance(v, float)} for own in (old, new))
    if not intake.same_outputs(*numbers) or (old.status, new.status) == ("ok", "failed"):
        now = new.outputs if new.status == "ok" else "a failure"
        raise InputError(
            f"Run {old.id} already has the result {old.outputs}, not {now}. {_HOW_TO_REPLACE} Use "
            "add for a further replication."
        )
    if min(_gaps(planner, new.x, [old.x, old.asked or old.x])) > _SAME:
        raise InputError(f"Run {old.id} is stored with other settings. {_HOW_TO_REPLACE}")
    return False


def _gaps(planner: Planner, x: Any, others: Any) -> np.ndarray:
    unit = coding(planner.space).to_unit
    return np.abs(unit(np.array(others)) - unit(np.array([x]))).max(-1)


def _read(
    planner: Planner, results: Any, replace: bool
) -> tuple[list[tuple[Run, Outcome]], list[str]]:
    """Each run, at the settings that it really had, with its outcome; and any notes."""
    space, goal, ledger = planner.space, planner.goal, planner.ledger
    if isinstance(results, pd.Series):
        name = results.name if isinstance(results.name, str) else UNNAMED
        results = results.to_frame(output_label(name, coding(space).whole))
    if isinstance(results, Mapping):
        runs = [ledger.runs[number] for number in intake.read_ids(list(results), ledger.runs)]
        return list(zip(runs, map(read_outcome, results.values()), strict=True)), []
    if not isinstance(results, pd.DataFrame | Table):
        raise InputError(
            "tell takes the table from ask with the outputs added, or a dict by run id, not "
            f"{type(results).__name__}."
        )
    table = intake.as_table(results, space, goal, ledger.outputs)
    labelled = table.is_file or ("run" in table.frame and "run" not in space)
    labels = table.complete(["run"])["run"] if labelled else table.frame.index
    runs = [ledger.runs[number] for number in intake.read_ids(labels.tolist(), ledger.runs)]
    if runs:
        runs = _as_run(planner, table, runs, labels.name == "run", replace)
    outcomes = intake.outcomes_of(table, space, goal, ledger.outputs, planner.takes_partial_results)
    pairs = zip(runs, outcomes, strict=True)
    return [(run, outcome) for run, outcome in pairs if outcome is not None], table.notes


def _as_run(
    planner: Planner, table: Table, runs: list[Run], labelled: bool, replace: bool
) -> list[Run]:
    """At the table's settings, unless they look like those of other runs whose ids got mixed up."""
    space, stored = planner.space, np.array([run.x for run in runs])
    present = [name for name in coding(space).whole if name in table.frame]
    frame = coding(space).frame(stored).assign(**table.complete(present).reset_index(drop=True))
    given = intake.read_inputs(frame, space)
    # Six digits are what many programs write.
    given = np.where(np.isclose(given, stored, rtol=1e-5, atol=0), stored, given)
    moved = np.flatnonzero((given != stored).any(1)).tolist()
    own = np.abs(coding(space).to_unit(given) - coding(space).to_unit(stored)).max(1)
    others = [run for run in planner.ledger.runs if run.status != "queued"]
    unit = coding(space).to_unit(np.array([run.x for run in others]))
    for i in (i for i in moved if own[i] > _SAME and not replace):
        gaps = np.abs(unit - coding(space).to_unit(given[i : i + 1])).max(1)
        if gaps.min() < own[i] / (50 if labelled else 2) and own[i] > _FAR * labelled:
            raise InputError(
                f"Run {runs[i].id} has the settings that were asked for run "
                f"{others[gaps.argmin()].id}. Keep the index that ask gave. If it was really run "
                "there, tell with replace=True, or --replace."
            )
    for i in moved:
        run, x = runs[i], tuple(given[i].tolist())
        asked = None if run.stream < 0 or x == run.asked else run.asked or run.x
        runs[i] = run._replace(x=x, asked=asked)
    return runs


def _far_from_asked(planner: Planner, runs: list[Run]) -> list[str]:
    far = [run.id for run in runs if run.asked and _gaps(planner, run.x, [run.asked])[0] > _FAR]
    if not far or not planner.hooks.follows_a_plan or planner.is_design:
        return []
    method = type(planner.hooks.method).__name__
    return [
        f"Run {listing(far)} is stored as it was run, but {method} takes it for the run that it "
        "asked for, far from there. To make it again, discard it."
    ]


def discard(planner: Planner, labels: list[Any]) -> None:
    ledger = planner.ledger
    with ledger.editing():
        runs = [ledger.runs[number] for number in intake.read_ids(labels, ledger.runs)]
        ledger.correct(
            [
                run._replace(
                    status="cancelled" if run.status == "pending" else "discarded", owner=None
                )
                for run in runs
                if run.status in ("pending", "ok", "failed")
            ]
        )
