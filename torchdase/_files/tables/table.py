"""A table of runs, from a file or a DataFrame, before its columns have roles."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchdase._files.tables import status
from torchdase._files.tables.cells import UNCALCULATED, UNDECODED
from torchdase._files.tables.summaries import summary_rows
from torchdase._files.tables.values import Cells, Expected, folded
from torchdase.errors import InputError, check_choice, listing

# Around a name there may be Design-Expert's letter, and a unit.
_DECORATION = re.compile(r"^[A-Z]\d?:|\s*(\[[^\[]*\]|\([^(]*\))$")


@dataclass
class Table:
    """What is wrong with a column is raised only when that column is used."""

    frame: pd.DataFrame  # indexed by what the user calls the rows: their numbers, in a file
    source: str
    units: dict[str, str] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # on what was left out
    written: dict[str, np.ndarray] = field(default_factory=dict)  # the cells, before conversion
    is_file: bool = False

    @classmethod
    def of_cells(
        cls,
        source: str,
        index: pd.Index,
        columns: Mapping[str, Cells],
        expected: Mapping[str, Expected],
        all_rows: bool,
    ) -> Table:
        table, kept = cls(pd.DataFrame(), source, is_file=True), np.ones(len(index), bool)
        if not all_rows and (summaries := _summaries(columns, expected)).any():
            kept = ~summaries
            table.note_summaries(index[summaries], "--all-rows keeps them")
        values, index = {}, index[kept]
        for name, cells in columns.items():
            values[name], unit, fault = (cells := cells[kept]).column(expected.get(name))
            table.written[name] = cells.raw
            if unit:
                table.units[name] = unit
            if fault:
                table.faults[name] = f"{table.place(index[fault.place], name)} {fault.message}"
        table.frame = pd.DataFrame(values).set_axis(index)
        return table

    @classmethod
    def of_frame(
        cls, frame: pd.DataFrame, source: str, expected: Mapping[str, Expected | None]
    ) -> Table:
        """Its values stay as they are, but for text where numbers or levels are expected."""
        names = [str(label) for label in frame.columns]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise InputError(
                f"{source} has several columns named {listing(repeated)}; rename them."
            )
        units = frame.attrs.get("units")
        table = cls(frame.set_axis(matched(names, expected), axis=1), source)
        table.frame.attrs, table.units = {}, dict(units) if isinstance(units, Mapping) else {}
        columns = {name: _cells_of(column) for name, column in table.frame.items()}
        # A table from `read_table` has been looked through already, and a study's has only runs.
        fresh = columns and "rows" not in frame.attrs and frame.index.name != "run"
        if fresh and (summaries := _summaries(columns, expected)).any():
            remedy = "to keep them, number the rows in a first column"
            table.note_summaries(frame.index[summaries], remedy)
            table, columns = table.rows(~summaries), {n: c[~summaries] for n, c in columns.items()}
        for name, cells in columns.items():
            own, kind = table.frame[name], expected.get(name)
            levels = kind.levels if kind else ()
            if own.isin(levels).all() if levels else pd.api.types.is_numeric_dtype(own):
                continue
            column = cells.column(kind)
            table.written[name] = cells.raw
            if column.fault and kind:
                place = table.place(own.index[column.fault.place], name)
                table.faults[name] = f"{place} {column.fault.message.split(' Correct it, or')[0]}"
            elif kind or (len(own) < len(frame) and isinstance(column.values, np.ndarray)):
                table.frame[name] = column.values
        return table

    def note_summaries(self, rows: Iterable[Any], remedy: str) -> None:
        self.notes.append(
            f"Left out {rows_named(rows)} of {self.source}, as a summary of the others; {remedy}."
        )

    def place(self, row: Any, name: str) -> str:
        row = row.item() if isinstance(row, np.generic) else row
        return f"Row {row!r}, column {name!r} of {self.source}"

    def __getitem__(self, name: str) -> pd.Series:
        check_choice(f"A column of {self.source}", name, list(self.frame))
        if name in self.faults:
            raise InputError(self.faults[name])
        return self.frame[name]

    def rows(self, kept: np.ndarray) -> Table:
        written = {name: cells[kept] for name, cells in self.written.items()}
        return replace(self, frame=self.frame[kept].copy(), written=written)

    def complete(self, names: Sequence[str]) -> pd.DataFrame:
        """Those columns, which must have no empty cell, with their units as `attrs`."""
        for name in names:
            column = self[name]
            bad = ~np.isfinite(column) if pd.api.types.is_numeric_dtype(column) else column.isna()
            if bad.any():
                raise InputError(
                    f"{self.place(column.index[bad][0], name)} has no finite value. Fill or delete "
                    "that row."
                )
        return self.with_units(names)

    def with_units(self, names: Sequence[str]) -> pd.DataFrame:
        frame = self.frame[list(names)].copy()
        if units := {name: self.units[name] for name in names if name in self.units}:
            frame.attrs["units"] = units
        return frame

    def passed_on(self) -> pd.DataFrame:
        """All columns, to be written again. One that is partly numbers is text, and no fault."""
        for name, cells in self.written.items():
            if any(
                isinstance(c, str) and (c == UNCALCULATED or UNDECODED.search(c))
                for c in (name, *cells)
            ):
                self[name]
        return self.frame.reset_index(drop=True)

    def says_failed(self, name: str) -> np.ndarray:
        """Where a word such as "crashed" stands in place of a number."""
        cells = self.written.get(name, [""] * len(self.frame))
        return np.array([isinstance(c, str) and c.lower() in status.FAILED for c in cells], bool)


def _summaries(columns: Mapping[str, Cells], expected: Mapping[str, Expected | None]) -> np.ndarray:
    """A row that has one of an input's levels as its label is a run, be it named "Total"."""
    found = summary_rows(list(columns.values()))
    for name, cells in list(columns.items())[:2]:
        if (kind := expected.get(name)) and kind.levels:
            words = {own.strip() for own in kind.levels if isinstance(own, str)}
            found &= ~np.array([cell in words for cell in cells.raw], bool)
    return found


def rows_named(rows: Iterable[Any]) -> str:
    labels = pd.Index(list(rows)).tolist()
    return f"row{'s' * (len(labels) > 1)} {listing(labels)}"


def matched(labels: Sequence[str], names: Iterable[str]) -> list[str]:
    """The labels, where one that differs from a name only in case or by a unit becomes the name."""
    labels, names = list(labels), list(names)
    for name in names:
        for key in (folded, lambda text: folded(_DECORATION.sub("", text))):
            alike = [own for own in labels if key(own) == folded(name) and own not in names]
            if name not in labels and len(alike) == 1:
                labels[labels.index(alike[0])] = name
    return labels


def _cells_of(column: pd.Series) -> Cells:
    if pd.api.types.is_numeric_dtype(column) and column.dtype.kind in "iuf":
        values = column.to_numpy(np.float64, na_value=np.nan)
        blank = np.full(len(values), "", object)
        return Cells(np.where(values == values, values, blank), values, blank, blank != "", ".")

    def plain(cell: Any) -> Any:
        if np.ndim(cell) == 0 and pd.isna(cell):
            return ""
        return cell if isinstance(cell, numbers.Real) and not isinstance(cell, bool) else str(cell)

    return Cells.read([*map(plain, column)], ".")
