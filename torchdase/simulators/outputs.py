"""Reading what an external program printed or wrote."""

from __future__ import annotations

import codecs
import contextlib
import csv
import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torchdase.errors import SimulatorError

# Only the end of a longer file is read.
_TAIL_BYTES = 2**20
# Fortran writes an exponent with a D, and one of three digits with no letter at all.
_DIGITS = (
    r"[-+]?(?:\d*\.\d+[-+]\d{3}(?!\d)|(?:\d+\.?\d*|\.\d+)(?:[edq][-+]?\d+)?|nan|inf(?:inity)?)"
)
_NUMBER = re.compile(_DIGITS, re.IGNORECASE)
# It may be followed by a unit or punctuation, but not as in 1,5 or 2k, which mean something else.
_WHOLE = rf"({_DIGITS})(?=$|\s|[,;)\]}}%](?!\d)|\.(?!\S))"
_LEADING = re.compile(_WHOLE, re.IGNORECASE)
_ASSIGNMENT = re.compile(rf"[\s,;]*([^\W\d][\w.()\[\]/#-]{{0,80}})\s*=\s*{_WHOLE}", re.IGNORECASE)
_PHRASE = re.compile(rf"([^\W\d][^=:]{{0,60}}?)\s*=\s*{_WHOLE}(\s+\S+|\S)?$", re.IGNORECASE)
# SPICE follows a measurement with where it was taken.
_QUALIFIERS = {"at", "from", "to", "targ", "trig"}


def read_tail(path: Path, size: int = _TAIL_BYTES) -> str:
    with path.open("rb") as file:
        mark = file.read(2)
        wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}.get(mark)
        file.seek(max(0, path.stat().st_size - size) // 2 * 2)
        return file.read().decode(wide or "utf-8", "replace").removeprefix("\ufeff")


def parse_outputs(text: str, table: bool = False, inputs: Collection[str] = ()) -> Any:
    """JSON, CSV or a number, which may follow other lines; or else lines of name = value.

    A word above a number is taken for its name only in a file that is known to be a `table`.
    Lines that echo the `inputs` are no outputs.
    """
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines:
        raise SimulatorError("The program gave no output")
    if (number := whole_number(lines[-1])) is not None:
        named = table and len(lines) == 2 and whole_number(lines[0]) is None
        return {lines[0].strip('"'): number} if named else number
    if (row := _parse_table(lines)) is not None:
        return row
    starts = [i for i, line in enumerate(lines) if line[0] in "{["]
    for start in dict.fromkeys([*starts[:1], *starts[-20:]]):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads("\n".join(lines[start:]))
    if found := {name: own for name, own in assignments(lines).items() if name not in inputs}:
        return found
    raise SimulatorError(
        f"The output ends in {lines[-1][:80]!r}, which is not JSON, a number, or CSV with a "
        "header and one row"
    )


def assignments(lines: list[str]) -> dict[str, float]:
    """Of lines that start with name = value. The last one for a name counts."""
    found = {}
    for line in filter(lambda own: "=" in own and len(own) < 10_000, lines):
        match = _ASSIGNMENT.match(line) or _PHRASE.match(line)
        while match and not (match.start() and match[1] in _QUALIFIERS):
            found[" ".join(match[1].split())] = _float(match[2])
            match = _ASSIGNMENT.match(line, match.end())
    return found


def _float(text: str) -> float:
    return float(re.sub(r"[dDqQ]|(?<=\d)(?=[-+])", "e", text))


def whole_number(text: str) -> float | None:
    return _float(text) if _NUMBER.fullmatch(text) else None


def leading_number(text: str) -> float | None:
    match = _LEADING.match(text)
    return match and _float(match[1])


def _parse_table(lines: list[str]) -> dict[str, Any] | None:
    """A header with one row under it, or lines of a name and a value."""
    delimiter = next((mark for mark in "\t;," if mark in lines[-1]), None)
    if delimiter is None or lines[-1][0] in "{[":
        return None
    rows: list[list[str]] = []
    for line in reversed(lines):
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
        if rows and len(cells) != len(rows[0]):
            break
        rows.insert(0, cells)

    def value(cell: str) -> float | None:
        return whole_number(cell if delimiter == "," else cell.replace(",", "."))

    def is_header(row: list[str]) -> bool:
        return all(value(cell) is None for cell in row) and len(set(row)) == len(row)

    pairs = rows[1:] if is_header(rows[0]) else rows
    if pairs and all(
        len(row) == 2 and value(row[0]) is None and value(row[1]) is not None for row in pairs
    ):
        # One line under a header could also be a row that starts with a label.
        single = len(rows) == 2 and len(pairs) == 1 and rows[0][1].lower() != "value"
        if not single and len({row[0] for row in pairs}) == len(pairs):
            return {name: value(cell) for name, cell in pairs}
    if len(rows) >= 2 and is_header(rows[-2]) and not is_header(rows[-1]):
        values = [cell if value(cell) is None else value(cell) for cell in rows[-1]]
        return dict(zip(rows[-2], values, strict=True))
    return None
