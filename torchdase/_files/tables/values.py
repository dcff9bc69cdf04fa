"""From a column's cells to numbers with a unit, or to the levels of an input."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchdase._files.tables import status, units
from torchdase._files.tables.cells import UNCALCULATED, UNDECODED, unguarded
from torchdase.errors import listing

MISSING = {
    *("", "na", "nan", "-nan", "n/a", "n.a.", "k.a.", "null", "none", "missing", "<na>"),
    *("*", "-", "--", "---", "–", "—", "?", "."),
    *("#n/a", "#nv", "#div/0!", "#value!", "#wert!", "#num!", "#zahl!", "#ref!", "#name?"),
}
_EXPONENT = r"(?:[ed][-+]?\d+)?"
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '’\xa0\u202f]\d{{3}})+|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}|[-+]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {
    mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '’\xa0\u202f") for mark, other in (".,", ",.")
}
# A typographic minus, and the full-width forms of East Asian keyboards.
_TO_ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_CURRENCY = re.compile(r"([-+]?)([$€£¥])\s?(.+)")
_DURATION = re.compile(
    r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII
)
_SHORT_DURATION = re.compile(r"\d+:[0-5]\d(?:[.,]\d+)?")
# Cells like these are meant as numbers, so a column of them is not taken for text.
_NUMBERLIKE = re.compile(r"[(<>~≈]\s?[-+$€£]?\d[\d.,]*\)?|\d[\d.,]*-|\d+[pnuµkKMR]\d+")


class Expected(NamedTuple):
    """What a space or a model says of a column."""

    levels: tuple[Any, ...] = ()  # if none, it holds numbers
    span: tuple[float, float] | None = None  # in which they mostly lie


def number(cell: Any, mark: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    return float(text.translate(_GROUPING[mark])) if _PATTERNS[mark].fullmatch(text) else None


def quantity(cell: Any, mark: str) -> tuple[float, str] | None:
    """The number as it is written, and what follows it. A duration is in seconds."""
    if (plain := number(cell, mark)) is not None:
        return plain, ""
    text = cell.translate(_TO_ASCII)
    if match := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = (
            float((p or "0").replace(",", ".")) for p in match.groups()
        )
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds, units.CLOCK
    if (match := _CURRENCY.fullmatch(text)) and (plain := number(match[3], mark)) is not None:
        return -plain if match[1] == "-" else plain, match[2]
    if (match := _PATTERNS[mark].match(text)) and units.is_suffix(rest := text[match.end() :]):
        return float(match[0].translate(_GROUPING[mark])), rest.strip()
    return None


def is_quantity(cell: Any) -> bool:
    return quantity(cell, ".") is not None or quantity(cell, ",") is not None


def decimal_mark(columns: Iterable[Sequence[Any]], delimiter: str) -> tuple[str, dict[int, int]]:
    """By the cells that only one of the two marks can explain.

    If there are none, it also gives the columns that are in doubt, each with such a cell's place.
    """
    only, doubtful = Counter[str](), dict[int, int]()
    for j, cells in enumerate(columns):
        enough = only.total() + 200
        for i, cell in enumerate(cells):
            if isinstance(cell, str) and ("," in cell or "." in cell):
                dot, comma = quantity(cell, "."), quantity(cell, ",")
                if (dot is None) != (comma is None):
                    only["." if comma is None else ","] += 1
                    if only.total() > enough:
                        break
                elif dot != comma and ("," in cell or delimiter == ";"):
                    doubtful.setdefault(j, i)
    return (only.most_common(1)[0][0], {}) if only else (".", doubtful)


class Fault(NamedTuple):
    place: int
    message: str  # goes on from "Row 3, column 'a' of runs.csv"


class Column(NamedTuple):
    values: Any
    unit: str = ""
    fault: Fault | None = None


@dataclass(frozen=True)
class Cells:
    """A column, with each cell read by itself."""

    raw: np.ndarray
    numbers: np.ndarray  # NaN unless it is a quantity
    suffixes: np.ndarray
    is_text: np.ndarray  # neither that, nor a mark for a missing value or a failure
    mark: str

    @classmethod
    def read(cls, cells: Sequence[Any], mark: str, missing: Sequence[str] = ()) -> Cells:
        marks = MISSING | status.FAILED | {own.lower() for own in missing}
        sentinels = [own for text in missing if (own := number(text, ".")) is not None]
        numbers, suffixes, is_text = [], [], []
        for cell in cells:
            absent = isinstance(cell, str) and cell.lower() in marks
            found = None if absent else quantity(cell, mark)
            numbers.append(np.nan if found is None or found[0] in sentinels else found[0])
            suffixes.append(found[1] if found else "")
            is_text.append(found is None and not absent)
        raw, after = (np.array(own, object) for own in (cells, suffixes))
        return cls(raw, np.array(numbers, float), after, np.array(is_text, bool), mark)

    def __getitem__(self, rows: np.ndarray) -> Cells:
        parts = (self.raw, self.numbers, self.suffixes, self.is_text)
        raw, numbers, suffixes, is_text = (part[rows] for part in parts)
        return Cells(raw, numbers, suffixes, is_text, self.mark)

    def column(self, expected: Expected | None) -> Column:
        """With a fault it is text, so that a column which nobody uses does no harm."""
        found: Column | Fault | None = self._unreadable()
        if found is None and expected is not None and expected.levels:
            found = self._levels(expected.levels)
        elif found is None and (expected is not None or self._holds_numbers()):
            found = self._numbers(expected)
        if isinstance(found, Column):
            return found
        return Column([None if c == "" else unguarded(str(c)) for c in self.raw], "", found)

    def _unreadable(self) -> Fault | None:
        for i in np.flatnonzero(self.is_text).tolist():
            if self.raw[i] == UNCALCULATED:
                return Fault(
                    i,
                    "is a formula that was never calculated. Open the workbook in a spreadsheet "
                    "program, and save it.",
                )
            if UNDECODED.search(self.raw[i]):
                return Fault(i, undecoded_advice())
        return None

    def _holds_numbers(self) -> bool:
        texts, count = self.raw[self.is_text], np.count_nonzero(self.numbers == self.numbers)
        if count + len(texts) == 0:
            return not any(str(cell).lower() in status.FAILED for cell in self.raw)
        alike = sum(map(_looks_like_a_number, texts))
        return bool(2 * (len(texts) - alike) <= count + len(texts))

    def _numbers(self, expected: Expected | None) -> Column | Fault:
        values = self.numbers.copy()
        for i in np.flatnonzero(self.is_text).tolist():
            truth = status.truth(self.raw[i]) if expected is not None else None
            if truth is None:
                return Fault(i, f"has {self.raw[i]!r}, {_why_no_number(self.raw[i], self.mark)}")
            values[i] = truth
        scaled = units.scaled(values, self.suffixes, expected and expected.span)
        if isinstance(scaled, units.Clash):
            return Fault(scaled.place, f"has {self.raw[scaled.place]!r}, {scaled.reason}")
        values, unit = scaled
        whole = bool((np.abs(values) < 2**53).all()) and not (values % 1).any()
        return Column(values.astype(np.int64) if whole else values, unit)

    def _levels(self, levels: tuple[Any, ...]) -> Column | Fault:
        known: dict[Any, Any] = {}
        for i, cell in enumerate(self.raw):
            if cell not in known:
                known[cell] = _level(cell, self.numbers[i], levels)
                if known[cell] is None and cell != "":
                    return Fault(i, f"has {cell!r}, but the levels are {listing(levels)}.")
        return Column(np.array([known[cell] for cell in self.raw], object))


def undecoded_advice() -> str:
    return (
        "is not UTF-8 text, and a file does not say which code page it uses. Give --encoding, such "
        "as cp1252 for western Windows."
    )


def folded(text: str) -> str:
    return " ".join(text.split()).casefold()


def _level(cell: Any, value: float, levels: tuple[Any, ...]) -> Any:
    """As it is written, or else as a spreadsheet or a hurried hand would change it."""
    text = unguarded(str(cell))
    tests = (
        lambda level: str(level).strip() == text,
        lambda level: folded(str(level)) == folded(text),
        lambda level: isinstance(level, bool) and level == status.truth(text),
        lambda level: abs((own := _as_number(level)) - value) <= 1e-9 * abs(own),
    )
    for test in tests:
        if len(found := [level for level in levels if test(level)]) == 1:
            return found[0]
    return None


def _as_number(level: Any) -> float:
    found = number(level, ".")
    return np.nan if found is None else found


def _looks_like_a_number(text: str) -> bool:
    return is_quantity(text) or any(own.fullmatch(text) for own in (_NUMBERLIKE, _SHORT_DURATION))


def _why_no_number(text: str, mark: str) -> str:
    if is_quantity(text):
        return f"but {mark!r} is the decimal mark. Correct it, or give --decimal."
    if _SHORT_DURATION.fullmatch(text):
        return "which may be hours or minutes. Write it as h:mm:ss."
    return "but it must be a number. Correct it, or if it marks a missing value give --missing."
