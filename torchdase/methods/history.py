"""The runs of a study, as its methods and its users see them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from torchdase._files.tables.roles import BOOKKEEPING
from torchdase.space.space import Space, coding

# A queued run has been proposed, but not handed out. It is not shown, nor is a withdrawn one.
Status = Literal["queued", "pending", "ok", "failed", "cancelled", "discarded"]
WITHDRAWN = ("cancelled", "discarded")


class Run(NamedTuple):
    """A tuple, because a large study makes and copies hundreds of thousands."""

    id: int
    x: tuple[float, ...]
    replication: int
    stream: int  # negative for a run made elsewhere
    iteration: int
    purpose: str
    status: Status = "queued"
    owner: str | None = None  # the process that is simulating it; None after `ask`
    retry_of: int | None = None
    outputs: dict[str, Any] = {}  # noqa: RUF012
    failure: str | None = None
    seconds: float | None = None
    asked: tuple[float, ...] | None = None  # if it was run at another x than that

    def number(self, name: str) -> float:
        value = self.outputs.get(name)
        return value if isinstance(value, float) else np.nan


def history_frame(runs: Sequence[Run], space: Space) -> pd.DataFrame:
    """A row for each run: inputs, outputs, and then the bookkeeping."""
    index = pd.Index([run.id for run in runs], name="run", dtype=np.int64)
    X = np.array([run.x for run in runs]).reshape(len(runs), len(coding(space).varied))
    columns = dict(coding(space).frame(X).items())
    for name in _names(run.outputs for run in runs):
        columns[output_label(name, columns)] = pd.Series(
            [run.outputs.get(name, np.nan) for run in runs]
        )
    for name in BOOKKEEPING:
        columns[name] = pd.Series([getattr(run, name) for run in runs])
    columns["failure"] = pd.Series([(run.failure or "").split("\n")[0] for run in runs])
    return pd.DataFrame(columns).set_axis(index)


def output_label(name: str, taken: Collection[str]) -> str:
    """The column of an output, which may have the name of an input."""
    while name in taken or name in BOOKKEEPING:
        name += "_output"
    return name


def _names(outputs: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for names in outputs for name in names))


class History:
    """The runs that a method reasons from, in the inputs that it chooses.

    A failed run that was tried again is left out. Queued runs count as pending.
    """

    def __init__(self, runs: Sequence[Run], columns: Sequence[int], as_asked: bool = False) -> None:
        """A method that finds its runs again by their points takes them `as_asked`."""
        self.discarded = sum(run.status == "discarded" for run in runs)
        retried = {run.retry_of for run in runs}
        self.runs = [run for run in runs if run.id not in retried and run.status not in WITHDRAWN]
        rows = [(as_asked and run.asked) or run.x for run in self.runs]
        self.X = np.array(rows).take(columns, 1) if rows else np.empty((0, len(columns)))
        status = self.column("status")
        self.ok, self.failed = status == "ok", status == "failed"
        self.pending = ~(self.ok | self.failed)
        # A view of several fidelities sets each run's `CheapLevel.cheapness`; 0 is the last level.
        self.cheapness = np.zeros(len(self.runs))
        # All the inputs as each run had them. A view of the decisions alone keeps these whole.
        self.as_run = self.X

    def __len__(self) -> int:
        return len(self.runs)

    def column(self, name: str) -> np.ndarray:
        empty = "" if name in ("status", "purpose") else 0
        return np.array([empty, *map(attrgetter(name), self.runs)])[1:]

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        """Those that are studied unless others are named: the numbers, or else arrays' elements."""
        first = next((run.outputs for run in self.runs if run.status == "ok"), {})
        arrays = tuple(name for name, value in first.items() if type(value) is list)
        names = self.numeric_outputs
        plain = (n for n in names if not any(n.removeprefix(a).isdigit() for a in arrays))
        return tuple(plain) or names

    @cached_property
    def numeric_outputs(self) -> tuple[str, ...]:
        """Of the successful runs."""
        good = (run.outputs for run in self.runs if run.status == "ok")
        return tuple({name: 0 for own in good for name in own if isinstance(own[name], float)})

    def values(self, names: Sequence[str]) -> np.ndarray:
        """(runs, outputs); a row is NaN unless its run succeeded and gave all of them."""
        cells = [run.number(name) for run in self.runs for name in names]
        values = np.array(cells).reshape(len(self), len(names))
        values[~(self.ok & np.isfinite(values).all(-1))] = np.nan
        return values
