"""Where a table is among a file's rows: its names, any units under them, and its data."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchdase._files.tables import units
from torchdase._files.tables.cells import Row, unguarded
from torchdase._files.tables.status import FAILED
from torchdase._files.tables.values import MISSING, folded, is_quantity
from torchdase.errors import InputError, listing

# The header is looked for in so many rows.
_FIRST_ROWS = 1000
# A column without a name gets this and its number, much as in pandas.
UNNAMED = "Unnamed: "


class Layout(NamedTuple):
    names: list[str]
    units: list[str]
    rows: list[int]  # their numbers in the file
    columns: list[Sequence[Any]]
    remarks: list[int]  # the rows among and below the data that are only text
    header_row: int = 0


def read_layout(
    path: Path,
    rows: list[Row],
    header_row: int | None,
    columns: Sequence[str] | None,
    pad: bool,
    expected: Collection[str],
) -> Layout:
    """`expected` are some of the names, if any are known. With `pad`, a row may end early."""
    if header_row is not None:
        rows = [row for row in rows if row[0] >= header_row]
    elif rows:
        rows = rows[_start(path, rows, columns is None, expected) :]
    names, header, under, first = list(columns or ()), None, [], rows[0][0] if rows else 0
    if columns is None and rows:
        header, rows = rows[0][1], rows[1:]
        names = [unguarded(str(cell)) for cell in header]
        if names[0].startswith("#") and names[0] != "#" and names[0] not in expected:
            names[0] = names[0][1:].strip()
        if len(rows) > 1 and _is_units_row(rows[0][1], rows[1:]):
            under, rows = rows[0][1], rows[1:]
    rows, remarks = _without_remarks(rows, [header, under], len(names))
    if not rows or not any(names):
        raise InputError(f"{path} has no rows of data.")
    if names[0] == "#" and len(names) > len(rows[0][1]):
        names, under = names[1:], under[1:]
    if _has_unnamed_counter(names, rows):
        names, under = ["", *names], ["", *under]
    return _rectangular(path, names, under, rows, pad)._replace(remarks=remarks, header_row=first)


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _is_text(cells: list[Any]) -> bool:
    return not any(map(is_quantity, cells))


def _could_be_names(cells: list[Any], least: int) -> bool:
    words = [cell for cell in cells if cell != ""]
    distinct = least <= len(words) == len(set(words))
    return distinct and _is_text(words) and not any(word.lower() in MISSING for word in words)


def _start(path: Path, rows: list[Row], named: bool, expected: Collection[str]) -> int:
    """The place of the header, or of the first data if the file has no names."""
    first, wanted = [cells for _, cells in rows[:_FIRST_ROWS]], set(map(folded, expected))
    if named and len(wanted) > 1:
        for i, cells in enumerate(first):
            if wanted <= {folded(unguarded(str(cell))) for cell in cells}:
                return i
    # A title fills fewer cells than the data do; an index may have no name.
    usual = Counter(_filled(cells) for _, cells in rows[::-1][:_FIRST_ROWS]).most_common(1)[0][0]
    numeric = [
        i for i, cells in enumerate(first) if _filled(cells) >= usual and not _is_text(cells)
    ]
    data = numeric[0] if numeric else int(named)
    # A row or two of settings, under names of their own, may come before the table.
    for before, after in itertools.pairwise(numeric[:3]):
        names = any(
            _could_be_names(own, usual) and own not in first[:before]
            for own in first[before + 1 : after]
        )
        if names and len(numeric) > 3:
            data = after
    if not named:
        return data
    start = next((i for i in reversed(range(data)) if _is_text(first[i])), None)
    if start is None:
        raise InputError(
            f"{path} has no row of names above its numbers. Give them with --columns, or the "
            "row with --header-row. If its commas are decimal marks, give --delimiter."
        )
    lower, upper = first[start], first[start - 1]
    if start == 0 or not _is_text(upper) or _filled(upper) < max(2, _filled(lower)):
        return start
    below_names = _all_units(lower) or not _could_be_names(lower, usual - 1)
    if below_names and _could_be_names(upper, usual - 1) and not _all_units(upper):
        return start - 1
    if upper[0][:1] == "#" or not _could_be_names(upper, 0):
        return start
    raise InputError(
        f"Rows {rows[start - 1][0]} and {rows[start][0]} of {path} could both be the header. "
        "Choose with --header-row; text under it is read as units."
    )


def _all_units(cells: list[Any]) -> bool:
    return all(units.is_unit(cell) for cell in cells if cell != "")


def _is_units_row(cells: list[Any], below: list[Row]) -> bool:
    """Text above numbers, that does not just say that they are missing."""
    return _is_text(cells) and any(
        is_quantity(other) and cell.lower() not in MISSING | FAILED
        for _, others in below[:3]
        for cell, other in zip(cells, others, strict=False)
    )


def _without_remarks(
    rows: list[Row], repeats: list[Any], width: int
) -> tuple[list[Row], list[int]]:
    """Also without the header where it comes again, as in files that were joined."""
    numeric = sum(not _is_text(cells[1:]) for _, cells in rows[:20]) > min(len(rows), 20) / 2

    def is_remark(cells: list[Any]) -> bool:
        if cells in repeats:
            return True
        comment = len(cells) != width and str(cells[0])[:1] == "#"
        return numeric and (comment or (_filled(cells) == 1 and width > 1 and _is_text(cells)))

    remarks = {number for number, cells in rows if is_remark(cells)}
    return [row for row in rows if row[0] not in remarks], sorted(remarks)


def _has_unnamed_counter(names: list[str], rows: list[Row]) -> bool:
    """As R writes it."""
    longer = all(len(cells) == len(names) + 1 and cells[-1] != "" for _, cells in rows)
    first = [str(cells[0]) for _, cells in rows] if longer and len(names) > 1 else None
    return any(first == [str(i + start) for i in range(len(rows))] for start in (0, 1))


def _rectangular(
    path: Path, names: list[str], under: list[Any], rows: list[Row], pad: bool
) -> Layout:
    """Without empty columns, and without a first one that has no name and numbers the rows."""
    while names[-1] == "":
        names = names[:-1]
    width = len(names)
    for number, cells in rows:
        if len(cells) != width and (_filled(cells[width:]) or (len(cells) < width and not pad)):
            raise InputError(
                f"Row {number} of {path} has {len(cells)} cells, and the header {width}. "
                "Correct that row, or give --delimiter or --header-row."
            )
    blanks = [""] * width
    columns = list(zip(*((cells + blanks)[:width] for _, cells in rows), strict=True))
    used = [j for j, name in enumerate(names) if name or any(cell != "" for cell in columns[j])]
    if names[used[0]] in ("", "Unnamed: 0", "#") and len(used) > 1:
        labels = [str(cell) for cell in columns[used[0]]]
        if all(map(str.isdigit, labels)) and len(set(labels)) == len(labels):
            used = used[1:]
    for j in used:
        # Labels and remarks often have no heading; numbers without one could be anything.
        if (
            not names[j]
            and 2 * sum(map(is_quantity, columns[j])) > _filled(list(columns[j]))
            and j > used[0]
        ):
            raise InputError(f"Column {j + 1} of {path} has values but no name. Name or delete it.")
    names = [names[j] or f"{UNNAMED}{j + 1}" for j in used]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{path} has several columns named {listing(repeated)}; rename them.")
    found = [units.bare((under + blanks)[j]).strip("-–") for j in used]
    return Layout(names, found, [number for number, _ in rows], [columns[j] for j in used], [])
