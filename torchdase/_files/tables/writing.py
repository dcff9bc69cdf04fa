"""Writing a table so that no text in it becomes a spreadsheet's formula."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from torchdase._files.atomic import PathLike, write_atomically
from torchdase.errors import InputError

_MAX_WORKBOOK_ROWS = 1_048_575


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"'*\s*[=+\-@]", cell) else cell


def as_csv(frame: pd.DataFrame, delimiter: str = ",") -> str:
    """Text that starts as a formula does gets an apostrophe, which `read_table` takes off again."""
    safe = frame.copy()
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].astype(object).map(_guarded)
    return safe.rename(columns=_guarded).to_csv(index=False, sep=delimiter, lineterminator="\n")


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """As a workbook, or as tab- or comma-separated text, by the file's ending."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".txt", ".xlsx"):
        raise InputError(f"{path} must end in .csv, .tsv, .txt or .xlsx.")
    if suffix == ".xlsx":
        write_atomically(path, _as_workbook(frame))
        return
    text = as_csv(frame, "," if suffix == ".csv" else "\t")
    # Excel needs the byte-order mark to see UTF-8, and other programs prefer none.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_workbook(frame: pd.DataFrame) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) > _MAX_WORKBOOK_ROWS:
        raise InputError(f"A workbook holds at most {_MAX_WORKBOOK_ROWS:,} rows. Write CSV.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("runs")

    def cell(value: Any) -> Any:
        if value is None or (isinstance(value, int | float) and abs(value) != float("inf")):
            return None if value != value else value
        # A cell's type makes it text, so only an apostrophe that looks like a guard needs one.
        value = _guarded(value) if str(value).startswith("'") else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", str(value)))
        text.data_type = "s"
        return text

    for row in [list(frame), *frame.astype(object).to_numpy().tolist()]:
        sheet.append([cell(value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
