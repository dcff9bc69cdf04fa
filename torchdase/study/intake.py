"""Results on their way into a study: from a simulator, and from the tables of `tell` and `add`."""

from __future__ import annotations

import math
import numbers
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchdase._files.tables import roles
from torchdase._files.tables.table import Table
from torchdase._files.tables.values import Expected
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, listing
from torchdase.methods.history import Run, output_label
from torchdase.methods.objectives import Objectives
from torchdase.simulators.function import UNNAMED, Outcome, elements, read_outcome
from torchdase.space.inputs import Integer
from torchdase.space.space import Space, coding


def judged(run: Run, outcome: Outcome, goal: Objectives, known: Collection[str]) -> Run:
    """The finished run. It failed if an output that matters is not a finite number.

    A name that no run has yet, among the `known`, is the goal's fault and not the run's.
    """
    outputs, failure = outcome.outputs, outcome.failure
    if list(outputs) == [UNNAMED] and len(goal.objectives) == 1:
        outputs = {goal.objectives[0]: outputs[UNNAMED]}
    numeric = [name for name, value in outputs.items() if isinstance(value, float)]
    needed = [name for name in goal.outputs if name in outputs or name in known]
    if not (goal.objectives and needed):
        parts = elements(outputs)
        needed += [name for name in numeric if name not in parts] or numeric
    if goal.takes_curves:
        needed, numeric = [], [name for name, value in outputs.items() if _has_a_number(value)]
    for name in needed:
        value = outputs.get(name, "missing")
        if failure is None and not (isinstance(value, float) and math.isfinite(value)):
            failure = f"The output {name!r} is {value}{outcome.hint}"
    if failure is None and not numeric:
        failure = f"There is no number among the outputs {reprlib.repr(outputs)}"
    status: Any = "ok" if failure is None else "failed"
    return run._replace(
        status=status, owner=None, outputs=outputs, failure=failure, seconds=outcome.seconds
    )


def _has_a_number(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_has_a_number, value))
    return isinstance(value, float) and math.isfinite(value)


def same_outputs(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Equal, but for the last digits that a trip through a text file can change."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=1e-13) or (a != a and b != b)
        return bool(a == b)

    return all(
        same(first.get(name, math.nan), second.get(name, math.nan)) for name in {*first, *second}
    )


def expected_columns(
    space: Space, goal: Objectives, known: Collection[str]
) -> dict[str, Expected | None]:
    """Of a table of a study's runs. Of the `known` outputs only the names are sure."""
    inputs = coding(space).expected
    outputs = {output_label(name, inputs): Expected() for name in goal.outputs}
    return {**dict.fromkeys(["run", *known]), **outputs, **inputs}


def as_table(
    given: pd.DataFrame | Table, space: Space, goal: Objectives, known: Collection[str]
) -> Table:
    if isinstance(given, Table):
        return given
    return Table.of_frame(given, "the table", expected_columns(space, goal, known))


def outcomes_of(
    table: Table, space: Space, goal: Objectives, known: Collection[str], partial: bool
) -> list[Outcome | None]:
    """The outcome in each row, or None for a run that is yet to be made.

    In a file that is a row without outputs; in a DataFrame NaN is a failure. If `partial`, an
    output that the goal does not name may be missing where another is not.
    """
    inputs = list(coding(space).whole)
    named = {output_label(name, inputs): name for name in (*inputs, *known, *goal.outputs)}
    ended, statuses = roles.endings(table, [*inputs, *named])
    labels = roles.output_columns(table, inputs, statuses, named)
    numeric = [label for label in labels if pd.api.types.is_numeric_dtype(table.frame[label])]
    if goal.takes_curves:
        numeric += [label for label in labels if table.frame[label].map(np.ndim).any()]
    for label in labels:
        # A column of notes is kept as far as it can be read, but no number may be lost.
        if not roles.is_notes(table, label):
            table[label]
    if not numeric:
        cells = table.frame[labels[0]].dropna()
        raise InputError(
            f"{table.place(cells.index[0], labels[0])} has {cells.iloc[0]!r}, but it must be a "
            "number."
        )
    crashed = np.any([table.says_failed(label) for label in numeric], 0)
    for label in numeric:
        roles.check_sentinels(table.rows(ended != "failed"), label)
    reasons = table.frame["failure"] if "failure" in table.frame else [None] * len(ended)

    def outcome(row: dict[str, Any], end: str, crash: bool, reason: Any) -> Outcome | None:
        filled = {label: cell for label, cell in row.items() if np.ndim(cell) or not pd.isna(cell)}
        empty = not any(label in filled for label in numeric)
        if empty and end != "failed" and (end == "pending" or (table.is_file and not crash)):
            return None
        needed = (own for own in numeric if empty or not partial or named.get(own) in goal.outputs)
        cells = dict.fromkeys(needed, math.nan) | filled
        found = read_outcome({named.get(own, own): cells[own] for own in labels if own in cells})
        if end == "failed":
            return found._replace(
                failure=reason if isinstance(reason, str) and reason else "Told so"
            )
        return found

    return [*map(outcome, table.frame[labels].to_dict("records"), ended, crashed, reasons)]


def check_outputs(runs: Collection[Run], goal: Objectives) -> None:
    """The goal's outputs must be there, under their names."""
    for names in {tuple(run.outputs) for run in runs}:
        missing = [name for name in goal.outputs if name not in names]
        if missing and any(math.isfinite(run.number(name)) for run in runs for name in names):
            raise InputError(f"The outputs are {listing(names)}, and lack {listing(missing)}.")


def read_ids(labels: list[Any], runs: list[Run]) -> list[int]:
    def known(label: Any) -> bool:
        whole = isinstance(label, numbers.Real) and 0 <= float(label) < len(runs) and label % 1 == 0
        return whole and runs[int(label)].status != "queued"

    if unknown := [label for label in labels if not known(label)]:
        raise InputError(f"There is no run with id {listing(unknown)}. Use the ids that ask gave.")
    if len(set(labels)) < len(labels):
        repeated = pd.Index(labels)[pd.Index(labels).duplicated()].unique().tolist()
        raise InputError(f"Run {listing(repeated)} is listed twice; give each one result.")
    return [int(label) for label in labels]


def read_inputs(table: Any, space: Space, name: str = "The table") -> np.ndarray:
    """Points that are a step but for their last digits are put on it."""
    if isinstance(table, Table):
        fixed = [own for own in coding(space).fixed if own in table.frame]
        table, name = table.complete([*coding(space).varied, *fixed]), table.source
    if (
        isinstance(table, pd.DataFrame)
        and not coding(space).named
        and table.shape[1] > len(coding(space).whole)
    ):
        table = table[[label for label in table.columns if label in coding(space).whole]]
    X = to_numpy(coding(space).inputs.read(table, CPU, name))
    if X.ndim != 2:
        raise InputError(f"{name} must have a row for each run, not shape {X.shape}.")
    for column, (label, item) in zip(X.T, space.items(), strict=True):
        if isinstance(item, Integer) and (column % 1).any():
            row = int((column % 1).nonzero()[0][0])
            raise InputError(f"{name} has {column[row]} in row {row}, but {label!r} is an integer.")
    steps = coding(space).rounded(X)
    return np.where(np.isclose(X, steps, rtol=1e-9, atol=0), steps, X)
