"""Reading a table as people and their programs save it, without ever guessing a number."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdase._files.cells import Row, read_cells
from torchdase.errors import InputError, check_choice, listing

_MISSING = {"", "na", "nan", "n/a", "#n/a", "null"}
_EXPONENT = r"(?:[ed][-+]?\d+)?"
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’\xa0\u202f]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}|[-+]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {
    mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '’\xa0\u202f") for mark, other in (".,", ",.")
}
_WITH_UNIT = re.compile(
    r"\(?[-+]?[$€£]? ?[-+]?\d[\d.,]*( ?[%$€£)]| \D{1,4}|-)|[-+]?[$€£] ?[-+]?[\d.,]+"
)


def _number(cell: Any, mark: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell)
    text = cell.replace("−", "-")
    return float(text.translate(_GROUPING[mark])) if _PATTERNS[mark].fullmatch(text) else None


def _is_number(cell: Any) -> bool:
    return _number(cell, ".") is not None or _number(cell, ",") is not None


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, tab- or space-separated text, or an .xlsx workbook, of up to 100 MB.

    It finds the delimiter, the decimal mark and the header under any title, and drops blank rows
    and an unnamed index. Where a file could mean two things, the error names the option that
    settles it. `attrs["rows"]` has each row's number in the file.

    Args:
        path: The file.
        encoding: The code page, if the text is neither UTF-8 nor UTF-16.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark.
        header_row: The row with the columns' names, counting from 1.
        columns: The names, if the file has none.
        sheet: The workbook's sheet.
    """
    path = Path(path).expanduser()
    if decimal is not None:
        check_choice("--decimal", decimal, [".", ","])
    rows, delimiter = read_cells(path, encoding, delimiter, sheet)
    names, rows = _header(path, rows, header_row, columns)
    names, rows = _rectangular(path, names, rows, pad=not delimiter)
    mark = decimal or _decimal_mark(path, rows, delimiter)
    numbers = [number for number, _ in rows]
    cells = zip(*(cells for _, cells in rows), strict=True)
    frame = pd.DataFrame(
        {
            name: _column(path, name, column, numbers, mark)
            for name, column in zip(names, cells, strict=True)
        }
    )
    frame.attrs["rows"] = numbers
    return frame


def _header(
    path: Path, rows: list[Row], header_row: int | None, columns: Sequence[str] | None
) -> tuple[list[str], list[Row]]:
    def filled(row: Row) -> int:
        return sum(cell != "" for cell in row[1])

    if header_row is not None:
        rows = [row for row in rows if row[0] >= header_row]
    elif rows:
        # A title fills fewer cells than the data do; an index may have no name.
        usual = Counter(map(filled, rows[::-1][:1000])).most_common(1)[0][0]
        numeric = next(
            (
                i
                for i, row in enumerate(rows)
                if filled(row) >= usual and any(map(_is_number, row[1]))
            ),
            1,
        )
        start = numeric - (columns is None)
        while start > 0 and columns is None and any(map(_is_number, rows[start][1])):
            start -= 1
        if columns is None and (start < 0 or any(map(_is_number, rows[start][1]))):
            raise InputError(
                f"{path} has no row of names above its numbers. Give them with --columns, or the "
                "row with --header-row. If its commas are decimal marks, give --delimiter."
            )
        if (
            columns is None
            and start > 0
            and 1 < filled(rows[start]) <= filled(rows[start - 1])
            and rows[start - 1][1][0][:1] != "#"
        ):
            raise InputError(
                f"Rows {rows[start - 1][0]} and {rows[start][0]} of {path} could both be the "
                "header. Choose with --header-row, and delete any row of units under it."
            )
        rows = rows[start:]
    names = list(columns or ())
    if columns is None and rows:
        names, rows = [_unguarded(str(cell)) for cell in rows[0][1]], rows[1:]
        if names[:1] and names[0].startswith("#") and names[0] != "#":
            names[0] = names[0][1:].strip()
    if not rows:
        raise InputError(f"{path} has no rows of data.")
    return (names[1:] if names[0] == "#" and len(names) > len(rows[0][1]) else names), rows


def _rectangular(
    path: Path, names: list[str], rows: list[Row], pad: bool
) -> tuple[list[str], list[Row]]:
    """Without empty columns, and without a first one that only numbers the rows."""
    first = [str(cells[0]) for _, cells in rows]
    counting = any(first == [str(i + start) for i in range(len(rows))] for start in (0, 1))
    if (
        counting
        and len(names) > 1
        and all(len(cells) == len(names) + 1 and cells[-1] != "" for _, cells in rows)
    ):
        names = ["", *names]
    while names[-1] == "":
        names = names[:-1]
    for number, cells in rows:
        if any(cell != "" for cell in cells[len(names) :]) or (len(cells) < len(names) and not pad):
            raise InputError(
                f"Row {number} of {path} has {len(cells)} cells, and the header {len(names)}. "
                "Correct that row, or give --delimiter or --header-row."
            )
    rows = [(number, [*cells, *[""] * len(names)][: len(names)]) for number, cells in rows]
    used = [j for j, name in enumerate(names) if name or any(cells[j] != "" for _, cells in rows)]
    labels = [str(cells[used[0]]) for _, cells in rows]
    if (
        names[used[0]] in ("", "Unnamed: 0", "#")
        and all(map(str.isdigit, labels))
        and len(set(labels)) == len(labels)
    ):
        used = used[1:]
    if nameless := [j + 1 for j in used if not names[j]]:
        raise InputError(
            f"Column {listing(nameless)} of {path} has values but no name. Name or delete it."
        )
    if repeated := [name for name, count in Counter(names[j] for j in used).items() if count > 1]:
        raise InputError(f"{path} has several columns named {listing(repeated)}; rename them.")
    return [names[j] for j in used], [(number, [cells[j] for j in used]) for number, cells in rows]


def _decimal_mark(path: Path, rows: list[Row], delimiter: str) -> str:
    """By the cells that only one of the two marks can explain."""
    only, doubtful = Counter[str](), None
    for number, cells in rows:
        for cell in cells:
            if isinstance(cell, str) and ("," in cell or "." in cell):
                dot, comma = _number(cell, "."), _number(cell, ",")
                if (dot is None) != (comma is None):
                    only["." if comma is None else ","] += 1
                elif dot != comma and ("," in cell or delimiter == ";"):
                    doubtful = doubtful or (number, cell)
        if only.total() > 1000:
            break
    if not only and doubtful:
        raise InputError(
            f"In row {doubtful[0]} of {path}, {doubtful[1]!r} may have a decimal mark or a "
            "thousands separator. Say which with --decimal . or --decimal ,"
        )
    return only.most_common(1)[0][0] if only else "."


def _column(path: Path, name: str, cells: Sequence[Any], rows: list[int], mark: str) -> Any:
    missing = [isinstance(cell, str) and cell.lower() in _MISSING for cell in cells]
    values = [
        np.nan if absent else _number(cell, mark)
        for cell, absent in zip(cells, missing, strict=True)
    ]
    bad = [i for i, value in enumerate(values) if value is None]
    if not bad:
        array = np.array(values)
        whole = not any(missing) and bool((np.abs(array) < 2**53).all()) and not (array % 1).any()
        return array.astype(np.int64) if whole else array
    resembling = sum(_is_number(cells[i]) or bool(_WITH_UNIT.fullmatch(cells[i])) for i in bad)
    if 2 * (len(bad) - resembling) <= len(cells) - sum(missing):
        raise InputError(
            f"Row {rows[bad[0]]}, column {name!r} of {path} has {cells[bad[0]]!r}, which is not a "
            f"plain number with {mark!r} as its decimal mark. Correct it, or give --decimal."
        )
    return [None if cell == "" else _unguarded(str(cell)) for cell in cells]


def _unguarded(text: str) -> str:
    """Without the apostrophe that `write_table` puts before what could be a formula."""
    return text[1:] if re.match(r"'+[=+\-@]", text) else text


def with_names(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Columns that differ from these names only in letter case are renamed to them."""
    renamed, names = {}, list(names)
    for name in names:
        alike = [
            label for label in frame if label.casefold() == name.casefold() and label not in names
        ]
        if name not in frame and len(alike) == 1:
            renamed[alike[0]] = name
    return frame.rename(columns=renamed)
