"""What an analysis works on: a simulator, which a study runs, or a metamodel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import pandas as pd
from botorch.models.model import Model

from torchdase._files.tables.roles import read_runs
from torchdase._files.tables.table import Table
from torchdase._files.tables.values import Expected
from torchdase.errors import (
    DataWarning,
    InputError,
    check_choice,
    warn,
)
from torchdase.kriging.stochastic import kriging_for
from torchdase.metamodel.observations import read_rows
from torchdase.metamodel.protocol import Metamodel
from torchdase.metamodel.separate import parts_of
from torchdase.space.space import SpaceLike, as_space, coding
from torchdase.study.api import run_study
from torchdase.study.tables import fit_model, space_of_search

Names = str | Sequence[str] | None

# The options that have a meaning only for a simulator, with their defaults.
_SIMULATOR_OPTIONS = {
    "budget": None,
    "input_constraints": None,
    "random": None,
    "crn": None,
    "storage": None,
    "workers": None,
    "executor": None,
    "asynchronous": False,
    "timeout": None,
    "retries": 0,
    "progress": True,
}


def run_analysis(kind: Any, simulate: Any, arguments: Mapping[str, Any]) -> Any:
    """`arguments` are a public function's, which has the fields of the method `kind`."""
    if arguments["space"] is None:
        raise InputError("A simulator needs a space.")
    method = kind(**{item.name: arguments[item.name] for item in fields(kind)})
    goal = {"objective": arguments["output"], "input_constraints": arguments["input_constraints"]}
    return run_study(simulate, arguments["space"], arguments, method=method, **goal)


def as_metamodel(
    source: Any, space: SpaceLike | None, output: Names, arguments: Mapping[str, Any]
) -> Metamodel | None:
    """None for a simulator. A table of runs is never taken for a special sample."""
    if not isinstance(source, Metamodel | Model | pd.DataFrame | tuple):
        return None
    for name, default in _SIMULATOR_OPTIONS.items():
        if arguments[name] is not default:
            check_choice("For a metamodel, an option", name, ["seed", "device"])
    outputs = [output] if isinstance(output, str) else list(output or ())
    if isinstance(source, pd.DataFrame):
        source = _fitted_to_table(source, space, outputs, arguments)
    if len(outputs) == 1 and len(parts_of(source)) > 1:
        return source[outputs[0]]
    if isinstance(source, Metamodel | Model):
        return source
    if len(source) != 2:
        raise InputError("Runs must be a DataFrame, or a pair (X, y).")
    rows = read_rows(source[0], source[1], space, arguments["device"])
    return kriging_for(rows).fit(arguments["seed"])


def _fitted_to_table(
    frame: pd.DataFrame, space: SpaceLike | None, outputs: list[str], arguments: Mapping[str, Any]
) -> Any:
    if space is None and not outputs:
        raise InputError("For a table of runs, give a space or name the output.")
    inputs = {} if space is None else coding(as_space(space)).expected
    table = Table.of_frame(frame, "the table", inputs | dict.fromkeys(outputs, Expected()))
    fixed = {} if space is None else coding(as_space(space)).fixed
    names = [name for name in inputs if name not in fixed or name in table.frame]
    runs = read_runs(table, outputs, names)
    for note in [*runs.notes, *runs.guesses]:
        warn(note, DataWarning)
    space = space_of_search(frame, runs) if space is None else space
    return fit_model(runs, space, arguments["seed"], arguments["device"])
