"""Runs that were made earlier: from a table, or from another study."""

from __future__ import annotations

import hashlib
import logging
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data.columns import same_value
from torchdase._files.tables.reading import load_table
from torchdase._files.tables.table import Table, rows_named
from torchdase.errors import DataWarning, InputError, check_choice, listing, warn
from torchdase.methods.history import Run
from torchdase.simulators.function import Outcome
from torchdase.space.inputs import labels_of
from torchdase.space.space import Space, coding
from torchdase.study import intake
from torchdase.study.planner import Planner
from torchdase.study.storage.ledger import ADDED
from torchdase.study.storage.stored import StoredStudy, is_database

logger = logging.getLogger("torchdase")

# A table with fewer runs may be part of a later one by chance.
_TELLING_RUNS = 3


def add(planner: Planner, source: Any, fill: Mapping[str, Any], **form: Any) -> int:
    """Returns how many runs were new. `form` is for a file with a table."""
    ledger, space, goal = planner.ledger, planner.space, planner.goal
    table = _read(planner, source, fill, form)
    found = intake.outcomes_of(table, space, goal, ledger.outputs, planner.takes_partial_results)
    # A row that is yet to be run may lack its inputs too.
    made = np.array([outcome is not None for outcome in found], bool)
    table, outcomes = table.rows(made), [own for own in found if own is not None]
    X = intake.read_inputs(table, space).tolist()
    labels = table.frame["stream"].tolist() if "stream" in table.frame else list(range(len(X)))
    digest = hashlib.sha256(repr((X, outcomes, labels)).encode()).hexdigest()
    with ledger.editing():
        database = ledger.database
        digests, earlier = database.setting("added", []), database.setting("added_rows", [])
        if digest in digests:
            return 0
        keys = [*map(_key, X, outcomes)]
        rows = _new_rows(keys, earlier, _own_runs(planner, table, keys))
        runs = _runs(planner, [(X[i], outcomes[i], labels[i]) for i in rows])
        intake.check_outputs(runs, goal)
        database.write(runs)
        database.set("added", [*digests, digest])
        database.set("added_rows", [*earlier, [keys[i] for i in rows]])
    for note in table.notes:
        warn(note, DataWarning)
    _say_outside(planner, runs, table.frame.index[rows])
    return len(runs)


def _read(planner: Planner, source: Any, fill: Mapping[str, Any], form: dict[str, Any]) -> Table:
    space, goal, known = planner.space, planner.goal, planner.ledger.outputs
    notes: list[str] = []
    if isinstance(source, str | os.PathLike) and is_database(source):
        own = planner.ledger.database.path
        if own is not None and own.samefile(os.path.expanduser(source)):
            raise InputError(f"{source} is this study's own file, so it has those runs already.")
        stored = StoredStudy.read(source)
        source, notes = _carried_over(stored.history, stored.space, space)
    elif isinstance(source, str | os.PathLike):
        source = load_table(source, intake.expected_columns(space, goal, known), **form)
    elif isinstance(getattr(source, "space", None), Space) and hasattr(source, "history"):
        source, notes = _carried_over(source.history, source.space, space)
    elif not isinstance(source, pd.DataFrame):
        raise InputError(
            "runs must be a DataFrame, a Study, or the path of a study or a table, not "
            f"{type(source).__name__}."
        )
    table = intake.as_table(source, space, goal, known)
    table.notes += notes
    for name, value in fill.items():
        check_choice("An input to fill in", name, space.names)
        column = pd.DataFrame({name: [value]})
        value = Table.of_frame(column, "fill", coding(space).expected)[name].iloc[0]
        table.frame[name] = table[name].fillna(value) if name in table.frame else value
    if lacking := [name for name in space if name not in table.frame]:
        raise InputError(
            f"The runs lack the column {listing(lacking)}; they have {listing(table.frame)}. If "
            f"they all had one value of it, give fill={{{lacking[0]!r}: ...}}, or --fill "
            f"{lacking[0]}=..."
        )
    return table


def _carried_over(history: pd.DataFrame, old: Space, new: Space) -> tuple[pd.DataFrame, list[str]]:
    """The runs that the new space can tell apart, and notes on the others."""
    whole, kept = coding(new).whole, pd.Series(True, history.index)
    gone = [name for name in old if name not in whole]
    if varied := [name for name in gone if history[name].nunique() > 1]:
        raise InputError(
            f"The earlier runs vary {listing(varied)}, which this study lacks. Keep it as an "
            "input, or make it Fixed to take only the runs at that value."
        )
    for name in set(old) & set(whole):
        words = getattr(whole[name], "levels", labels_of(whole[name]))
        if name in coding(new).fixed:
            kept &= [same_value(cell, coding(new).fixed[name]) for cell in history[name].tolist()]
        elif words:
            kept &= history[name].isin(words)
    note = (
        f"Left out run {listing(history.index[~kept].tolist())}, at values that are now ruled out."
    )
    return history[kept].drop(columns=gone), [] if kept.all() else [note]


def _key(x: Any, outcome: Outcome | Run) -> str:
    """The same for a run that has been through a spreadsheet."""
    outputs = sorted(own for own in outcome.outputs.items() if isinstance(own[1], float))
    numbers = (f"{value:.12g}" for value in (*x, *(v for _, v in outputs)) if value == value)
    return hashlib.sha256(" ".join(numbers).encode()).hexdigest()[:16]


def _own_runs(planner: Planner, table: Table, keys: list[str]) -> set[int]:
    """The rows that are this study's own runs under their ids, as in its export."""
    frame, runs = table.frame, planner.ledger.runs
    if "purpose" not in frame or "run" not in (*frame, frame.index.name):
        return set()
    ids = frame.get("run", frame.index)
    return {
        i
        for i, (number, purpose) in enumerate(zip(ids, frame["purpose"], strict=True))
        if number in range(len(runs))
        and (run := runs[int(number)]).purpose == purpose
        and _key(run.x, run) == keys[i]
    }


def _new_rows(keys: list[str], earlier: list[list[str]], known: set[int]) -> list[int]:
    """Without the runs of any earlier table that is wholly in this one, as if that had grown."""
    have, seen = Counter(keys), Counter[str]()
    for batch in map(Counter, earlier):
        if (seen or batch.total() >= _TELLING_RUNS) and seen + batch <= have:
            seen += batch
    rows = []
    for i, key in enumerate(keys):
        seen[key] -= 1
        if seen[key] < 0 and i not in known:
            rows.append(i)
    return rows


def _runs(planner: Planner, rows: list[tuple[list[float], Outcome, Any]]) -> list[Run]:
    ledger, runs = planner.ledger, []
    seen, streams = Counter[tuple[float, ...]](), dict[Any, int]()
    for number, (x, outcome, label) in enumerate(rows, len(ledger.runs)):
        point = ledger.point(x)
        replication = ledger.replications[point] + seen[point]
        seen[point] += 1
        run = Run(number, tuple(x), replication, streams.setdefault(label, ~number), -1, ADDED)
        runs.append(intake.judged(run, outcome, planner.goal, ledger.outputs))
    return runs


def _say_outside(planner: Planner, runs: list[Run], rows: pd.Index) -> None:
    """It is no warning, since runs from a wider space are an ordinary thing to add."""
    if not runs or not planner.hooks.optimizes:
        return
    X = np.array([run.x for run in runs])[:, coding(planner.space).decision_columns]
    barred = ~planner.region.allows(X, rounded=True) & [run.status == "ok" for run in runs]
    if barred.any():
        logger.warning(
            "The inputs of %s are outside the space or its constraints. Such a run informs the "
            "search, but cannot be the answer.",
            rows_named(rows[barred]),
        )
