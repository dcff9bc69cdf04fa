"""Results on their way into a study: from a simulator, from `tell`, and from `add`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data.arrays import column_names
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, listing
from torchdase.methods.history import BOOKKEEPING, Run
from torchdase.methods.objectives import Objectives
from torchdase.simulators.function import UNNAMED, Outcome, read_outcome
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
    for name in needed if goal.objectives and needed else [*needed, *numeric]:
        value = outputs.get(name, "missing")
        if failure is None and not (isinstance(value, float) and math.isfinite(value)):
            failure = f"The output {name!r} is {value}"
    if failure is None and not numeric:
        failure = f"There is no number among the outputs {outputs!r}"
    status: Any = "ok" if failure is None else "failed"
    return run._replace(
        status=status, owner=None, outputs=outputs, failure=failure, seconds=outcome.seconds
    )


def same_outputs(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Equal, but for the last digits that a trip through a text file can change."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=1e-13) or (a != a and b != b)
        return bool(a == b)

    return all(
        same(first.get(name, math.nan), second.get(name, math.nan)) for name in {*first, *second}
    )


def outcomes_of(frame: pd.DataFrame, space: Space, goal: Objectives) -> Iterator[Outcome | None]:
    """The outcome in each row, or None where its status says that it is pending."""
    frame = frame.set_axis(column_names("The table", frame), axis=1)
    names = [name for name in frame if name not in (*space.names, *BOOKKEEPING, "run")]
    if not names:
        raise InputError("The table has no column of outputs; add one, as in runs.assign(y=...).")
    for name in names if len(names) == 1 else set(names) & set(goal.outputs):
        for label, cell in frame[name].items():
            if not isinstance(cell, numbers.Real) and (np.ndim(cell) or not pd.isna(cell)):
                raise InputError(f"Row {label!r} has {cell!r} as {name!r}; it must be a number.")
    for row in frame.to_dict("records"):
        cells = {name: math.nan if row[name] is None else row[name] for name in names}
        outcome, status = read_outcome(cells), row.get("status")
        if status == "failed":
            reason = row.get("failure")
            outcome = outcome._replace(failure=reason if isinstance(reason, str) else "Told so")
        empty = all(value != value for value in outcome.outputs.values())
        yield None if status == "pending" and empty else outcome


def read_told(results: Any, space: Space, goal: Objectives, runs: list[Run]) -> dict[int, Outcome]:
    """The outcomes by run id, after checking that the rows are the runs they claim to be."""
    if isinstance(results, pd.Series):
        results = results.to_frame(results.name if isinstance(results.name, str) else UNNAMED)
    if isinstance(results, Mapping):
        ids = read_ids(list(results), runs)
        return dict(zip(ids, map(read_outcome, results.values()), strict=True))
    if not isinstance(results, pd.DataFrame):
        raise InputError(
            "tell takes the table from ask with the outputs added, or a dict by run id, not "
            f"{type(results).__name__}."
        )
    labelled = "run" in results.columns and "run" not in space
    ids = read_ids((results["run"] if labelled else results.index).tolist(), runs)
    if ids and all(name in results.columns for name in space):
        asked, given = np.array([runs[number].x for number in ids]), read_inputs(results, space)
        # A simulator that is run by hand gets rounded values.
        moved = np.abs(coding(space).to_unit(given) - coding(space).to_unit(asked)) > 1e-3
        moved &= ~np.isclose(given, asked, rtol=1e-5, atol=0)
        if moved.any():
            row, column = np.argwhere(moved)[0]
            raise InputError(
                f"Run {ids[row]} was asked for with another {space.names[column]!r}. Keep the "
                "index that ask gave, and use add for runs at other points."
            )
    outcomes = zip(ids, outcomes_of(results, space, goal), strict=True)
    return {number: outcome for number, outcome in outcomes if outcome is not None}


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
    if isinstance(table, pd.DataFrame) and not coding(space).named and table.shape[1] > len(space):
        table = table[[label for label in table.columns if label in space]]
    X = to_numpy(coding(space).inputs.read(table, CPU, name))
    if X.ndim != 2:
        raise InputError(f"{name} must have a row for each run, not shape {X.shape}.")
    for column, (label, item) in zip(X.T, space.items(), strict=True):
        if isinstance(item, Integer) and (column % 1).any():
            row = int((column % 1).nonzero()[0][0])
            raise InputError(f"{name} has {column[row]} in row {row}, but {label!r} is an integer.")
    return X
