"""Rows that sum up the others, such as totals and averages. They are no runs."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from torchdase._files.tables.values import Cells

_TOTALS = r"(?:sub|grand )?totals?|totale|sum|summe|gesamt(?:summe)?|somme|suma|合計|合计|итого|σ"
_STATISTICS = (
    r"average|avg|mean|median|min(?:imum)?|max(?:imum)?|std|sd|st(?:d|andard)?\.? ?dev(?:iation)?"
    r"|variance|count|mittelwert|durchschnitt|moyenne|promedio|media|平均"
)
_TOTAL = re.compile(rf"(?:{_TOTALS})\W*")
_WORD = re.compile(rf"\b(?:{_TOTALS}|{_STATISTICS})\b")
# Unlabelled summaries are looked for in so many of the last rows.
_LAST_ROWS = 12
# A label breaks a pattern that this share of the rows follows.
_PATTERN = 0.6


def summary_rows(columns: Sequence[Cells]) -> np.ndarray:
    """Which rows they are, by their numbers and by labels that break their column's pattern."""
    n = len(columns[0].raw)
    numeric = [own for own in columns if 2 * np.isfinite(own.numbers).sum() > n]
    found = np.zeros(n, bool)
    if n < 3 or not numeric:
        return found
    odd, worded, total, counted = _labels(columns)
    values = np.column_stack([own.numbers for own in numeric])
    plain = ~(odd | worded) if 2 * (odd | worded).sum() < n else np.ones(n, bool)
    last = np.flatnonzero(plain)[-_LAST_ROWS:]
    if not plain.all():
        # A total stands under or over all the rows, and a subtotal under its own.
        whole, previous = _Statistics(values[plain]), 0
        for i in np.flatnonzero(~plain).tolist():
            group = values[previous:i]
            found[i] = whole.match(values[i], worded[i]) or (
                len(group) > 1 and _Statistics(group).match(values[i], worded[i])
            )
            previous = i + 1
    for i in last[~counted[last]].tolist():
        above = _Statistics(values[:i][plain[:i]])
        if above.size > 3 and above.match_unlabelled(values[i]):
            found[i:] |= [j == i or above.match(values[j], True) for j in range(i, n)]
            break
    found[last[-1] :] |= ((odd & worded) | total)[last[-1] :]
    # Confidence limits and the like stand next to an average, with labels that are just as odd.
    for i in np.flatnonzero(found).tolist():
        for step in (-1, 1):
            j = i + step
            while 0 <= j < n and odd[j] and not found[j]:
                found[j], j = True, j + step
    return found


def _shape(cell: object) -> str:
    return re.sub(r"\d+", "0", str(cell))


def _labels(columns: Sequence[Cells]) -> tuple[np.ndarray, ...]:
    """By row: whether it breaks a pattern, has a statistic's name, a total's, or is counted on."""
    n = len(columns[0].raw)
    odd, worded, total, counted = np.zeros((4, n), bool)
    leading = np.ones(n, bool)
    for place, own in enumerate(columns):
        texts, known = np.flatnonzero(own.is_text), np.isfinite(own.numbers)
        labels = [own.raw[i].casefold() for i in texts]
        if place < 2:
            named = {text: bool(_WORD.search(text)) for text in set(labels)}
            worded[texts] |= np.array([named[text] for text in labels], bool)
            total[texts] |= np.array([named[t] and bool(_TOTAL.fullmatch(t)) for t in labels], bool)
        if known.sum() > _PATTERN * n:
            # Text to the right of a number is a slip, and no label.
            odd |= own.is_text & leading
            counting = np.diff(own.numbers, prepend=np.nan) == 1
            if place == 0 and counting.sum() >= _PATTERN * (n - 1):
                counted |= counting
                odd |= ~known | (own.suffixes != "")
        elif place == 0 and len(set(labels)) > _PATTERN * n:
            shapes = np.array([*map(_shape, own.raw)], object)
            shape, count = Counter(shapes).most_common(1)[0]
            numbered = count > _PATTERN * n
            odd |= shapes != shape if numbered else own.raw == ""
            counted |= (shapes == shape) & numbered
        leading &= ~known
    return odd, worded & ~counted, total & ~counted, counted


class _Statistics:
    def __init__(self, rows: np.ndarray) -> None:
        self._rows, self.size = np.where(np.isfinite(rows), rows, np.nan), len(rows)
        with warnings.catch_warnings(action="ignore"):
            self._sum, self._mean = np.nansum(self._rows, 0), np.nanmean(self._rows, 0)
            self._std = np.nanstd(self._rows, 0, ddof=1)

    @cached_property
    def _others(self) -> list[np.ndarray]:
        with warnings.catch_warnings(action="ignore"):
            kinds: list[Any] = [np.nanmin, np.nanmax, np.nanmedian, np.nanstd]
            return [*(kind(self._rows, 0) for kind in kinds), self._std, self._std**2]

    def match(self, row: np.ndarray, any_statistic: bool) -> bool:
        """Whether each number of the row is a statistic, to the digits that it shows."""
        known, kinds = np.isfinite(row), [self._sum, self._mean]
        kinds += self._others if any_statistic else []
        with np.errstate(all="ignore"):
            slack = np.maximum(np.fmin(_half_digit(row), 0.25 * self._std), 1e-4 * abs(row))
            near = abs(np.array(kinds) - row) <= slack
        return bool(known.sum() > (not any_statistic) and near.any(0)[known].all())

    def match_unlabelled(self, row: np.ndarray) -> bool:
        """Without a label it takes sums or means in two columns, and more closely."""
        known = np.isfinite(row)
        with np.errstate(all="ignore"):
            slack = np.fmin(_half_digit(row), 0.01 * self._std)
            is_sum = abs(self._sum - row) <= slack + 1e-9 * abs(row)
            is_mean = abs(self._mean - row) <= slack + 1e-9 * abs(row)
            varied = known & (self._std > 0)
        if varied.sum() < 2 or not (is_sum | is_mean)[known].all():
            return False
        return bool((is_sum & ~is_mean).any()) or not self._is_centre(row, varied)

    def _is_centre(self, row: np.ndarray, columns: np.ndarray) -> bool:
        """The last run of a classic design is often its centre, where the inputs are average."""
        levels = [np.unique(column[column == column]) for column in self._rows.T[columns]]
        designed = [
            len(own) <= min(5, 0.75 * self.size) and np.isclose(own[[0, -1]].mean(), middle)
            for own, middle in zip(levels, row[columns], strict=True)
        ]
        # On a plane, the centre of any design is average in the output too.
        centred = np.nan_to_num((self._rows - self._mean)[:, columns] / self._std[columns])
        flat = np.linalg.matrix_rank(centred, rtol=1e-6) < min(len(designed), self.size - 1)
        return flat or 2 * sum(designed) >= len(designed)


def _half_digit(row: np.ndarray) -> np.ndarray:
    """How far rounding to the last digit that each number shows can have moved it."""
    digits = [Decimal(repr(value)).normalize().as_tuple().exponent for value in row.tolist()]
    return np.array([0.5001 * 10.0 ** min(own, 0) if isinstance(own, int) else 0 for own in digits])
