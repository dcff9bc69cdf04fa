"""Reading the curves that an external program printed or wrote, as columns of numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from itertools import groupby
from typing import Any

from torchdase.errors import SimulatorError
from torchdase.simulators.function import UNNAMED
from torchdase.simulators.outputs import assignments, parse_outputs, whole_number

# A unit after a column's name, as in "flow [m3/s]" or "time (s)".
_UNIT = re.compile(r"\s*\[[^\]]*\]$|\s+\([^)]*\)$")
_RULE = re.compile(r"[-=+|\s]+")
_GAPS = ("", "na", "n/a")


def parse_curves(text: str, table: bool = False, inputs: Collection[str] = ()) -> Any:
    """The last table of two or more rows of numbers, with any lines of name = value.

    The line above the table names its columns. Without one, it may have only values, or times and
    values. Any other text is read as `parse_outputs` does.
    """
    lines = [line for line in text.splitlines() if line.strip() and not _RULE.fullmatch(line)]
    has_json = any(line.lstrip()[0] in "{[" for line in lines) and lines[-1].rstrip()[-1] in "}]"
    if has_json:
        return parse_outputs(text, table, inputs)
    rows, start, first, last = [_numbers(line) for line in lines], 0, 0, 0
    for width, group in groupby(map(len, rows)):
        end = start + len(list(group))
        if width and end - start > 1:
            first, last = start, end
        start = end
    if first == last:
        return parse_outputs(text, table, inputs)
    if first and rows[first - 1]:
        raise SimulatorError(f"The row {lines[first][:80]!r} has other columns than the one before")
    columns = list(zip(*rows[first:last], strict=True))
    names = _names(lines[first - 1], lines[first]) if first else []
    if len(set(names)) != len(columns):
        # Under a single name, a comma is more likely a decimal mark than the end of a time.
        has_times = len(names) != 1 and list(columns[0]) == sorted(columns[0])
        if len(columns) > 1 + has_times:
            raise SimulatorError(
                f"The table's {len(columns)} columns need a line with their names, one for each"
            )
        names = ["time", UNNAMED][-len(columns) :]
    numbers = assignments([line.strip() for line in lines[:first] + lines[last:]])
    others = {name: number for name, number in numbers.items() if name not in inputs}
    return others | dict(zip(names, map(list, columns), strict=True))


def _delimiter(line: str) -> str | None:
    return next((mark for mark in "\t;," if mark in line.lstrip()), None)


def _numbers(line: str) -> list[float]:
    """The row's cells, or none unless all are numbers or gaps."""
    delimiter, numbers = _delimiter(line), []
    for cell in line.lstrip().split(delimiter):
        cell = cell.strip().strip('"').replace(",", ".")
        number = math.nan if cell.lower() in _GAPS else whole_number(cell)
        if number is None:
            return []
        numbers.append(number)
    return numbers


def _names(header: str, row: str) -> list[str]:
    header, delimiter = header.strip().lstrip("#% "), _delimiter(row)
    if "=" in header:
        return []
    if delimiter is None or delimiter not in header:
        words = header.split() if len(_numbers(row)) > 1 else [_UNIT.sub("", header)]
        return [_UNIT.sub("", word.strip('"')) for word in words if word[:1] not in "[("]
    return [_UNIT.sub("", cell.strip().strip('"')) for cell in header.split(delimiter)]
