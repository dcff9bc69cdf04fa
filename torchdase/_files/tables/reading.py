"""Reading a table as people and their programs save it, without ever guessing a number."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from torchdase._files.tables.cells import UNDECODED, read_cells
from torchdase._files.tables.layout import read_layout
from torchdase._files.tables.table import Table, matched, rows_named
from torchdase._files.tables.values import Cells, Expected, decimal_mark, undecoded_advice
from torchdase.errors import DataWarning, check_choice, warn


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] = (),
    all_rows: bool = False,
) -> pd.DataFrame:
    """Read CSV, tab- or space-separated text, or an .xlsx workbook, of up to 100 MB.

    It finds the delimiter, the decimal mark and the header under any title, and drops blank rows
    and an unnamed index. Totals, averages and remarks are left out with a warning. Where a file
    could mean two things, the error names the option that settles it. `attrs["rows"]` has each
    row's number in the file, and `attrs["units"]` the units, which models take over.

    Args:
        path: The file.
        encoding: The code page, if the text is neither UTF-8 nor UTF-16.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark.
        header_row: The row with the columns' names, counting from 1.
        columns: The names, if the file has none.
        sheet: The workbook's sheet.
        missing: Further marks for a missing value, such as -999.
        all_rows: Keep rows that look like a summary of the others.
    """
    table = load_table(
        path,
        {},
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
        columns=columns,
        sheet=sheet,
        missing=missing,
        all_rows=all_rows,
    )
    frame = pd.DataFrame({name: table[name] for name in table.frame}).reset_index(drop=True)
    for note in table.notes:
        warn(note, DataWarning)
    frame.attrs = {"rows": table.frame.index.tolist(), "units": table.units}
    return frame


def load_table(
    path: str | os.PathLike[str],
    expected: Mapping[str, Expected | None],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] | None = None,
    all_rows: bool = False,
) -> Table:
    """The columns that are `expected` are found in any letter case, and read as their kind.

    Those with a kind are taken to be there, which helps to find the header.
    """
    path = Path(path).expanduser()
    if decimal is not None:
        check_choice("--decimal", decimal, [".", ","])
    kinds = {name: kind for name, kind in expected.items() if kind is not None}
    rows, delimiter = read_cells(path, encoding, delimiter, sheet)
    layout = read_layout(path, rows, header_row, columns, not delimiter, kinds)
    names = matched(layout.names, expected)
    free = (
        () if name in kinds and kinds[name].levels else cells
        for name, cells in zip(names, layout.columns, strict=True)
    )
    mark, doubtful = (decimal, {}) if decimal else decimal_mark(free, delimiter)
    marks = [
        str(own) for own in ([missing] if isinstance(missing, str | int | float) else missing or ())
    ]
    cells = {n: Cells.read(own, mark, marks) for n, own in zip(names, layout.columns, strict=True)}
    table = Table.of_cells(str(path), pd.Index(layout.rows), cells, kinds, all_rows)
    for j, (name, unit) in enumerate(zip(names, layout.units, strict=True)):
        if j in doubtful:
            table.faults[name] = (
                f"In row {layout.rows[doubtful[j]]} of {path}, {layout.columns[j][doubtful[j]]!r} "
                "may have a decimal mark or a thousands separator. Say which with --decimal . or "
                "--decimal ,"
            )
        if UNDECODED.search(name):
            table.faults[name] = f"Row {layout.header_row} of {path} {undecoded_advice()}"
        if unit and not UNDECODED.search(unit):
            table.units.setdefault(name, unit)
    if layout.remarks:
        table.notes.append(
            f"Left out {rows_named(layout.remarks)} of {path}, for having only text."
        )
    return table
