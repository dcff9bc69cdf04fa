"""Numbers, ranges and limits as a reader would write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from torchdase.space.inputs import Categorical, Fixed, Ordinal, Uncertain, from_unit
from torchdase.space.region import LinearConstraint


def _with_digits(value: float, digits: int) -> str:
    value = float(f"{value:.{max(1, min(digits, 15))}g}") + 0.0
    if value and not 1e-4 <= abs(value) < 1e9:
        return re.sub(r"e\+?(-?)0*", r"e\1", np.format_float_scientific(value, trim="-"))
    whole, dot, fraction = np.format_float_positional(abs(value), trim="-").partition(".")
    return f"{'-' * (value < 0)}{int(whole):,}{dot}{fraction}"


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def number(value: Any, spread: float = math.inf) -> str:
    """Four digits, or as many as tell a thousandth of the `spread` of such values."""
    if not isinstance(value, float | np.floating):
        return f"{value:,}" if type(value) is int else str(value)
    if not math.isfinite(value := float(value)):
        return "" if value != value else "∞" if value > 0 else "-∞"
    needed = _magnitude(value) - _magnitude(spread) + 4 if value and 0 < spread < math.inf else 0
    return _with_digits(value, max(4, needed))


def exact(value: Any) -> str:
    """A number that the user gave."""
    return _with_digits(value, 10) if isinstance(value, float) else number(value)


def rounded(value: float, low: float, high: float) -> tuple[str, str, str]:
    """An estimate and its interval, to the second digit of the interval's half-width."""
    error = (high - low) / 2
    if not (0 < error < math.inf and math.isfinite(value)) or error < 1e-6 * abs(value):
        return number(value), number(low), number(high)
    first, second, third = (
        _with_digits(round(own, 1 - _magnitude(error)), 15) for own in (value, low, high)
    )
    return first, second, third


def percent(share: float) -> str:
    """It says neither never nor always, which no sample can show."""
    if share > 0.999:
        return "over 99.9%"
    if 0 < share < 0.01:
        return f"{_with_digits(100 * share, 2)}%"
    return f"{100 * share:.{int(not 0.1 <= share <= 0.9)}f}%".replace(".0%", "%")


def joined(items: Iterable[Any], most: int = 8) -> str:
    words = [*map(str, items)]
    words = words if len(words) <= most else [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def within(low: float | None, high: float | None, unit: str = "") -> str:
    ends = [None if end is None or math.isinf(end) else exact(float(end)) for end in (low, high)]
    if None in ends:
        text = f"at most {ends[1]}" if ends[0] is None else f"at least {ends[0]}"
    else:
        text = f"exactly {ends[0]}" if low == high else f"between {ends[0]} and {ends[1]}"
    return f"{text} {unit}".strip()


def values_of(item: Any) -> str:
    """The values that an input may have."""
    if isinstance(item, Fixed):
        return f"fixed at {exact(item.value)}"
    if isinstance(item, Categorical | Ordinal):
        values = item.levels if isinstance(item, Categorical) else item.values
        return " / ".join([*map(exact, values[:12]), *["…"] * (len(values) > 12)])
    if isinstance(item, Uncertain):
        low, high = from_unit(item, np.array([0.05, 0.95]))
        return f"uncertain: 90% between {number(low, high - low)} and {number(high, high - low)}"
    step = f", in steps of {exact(item.step)}" if getattr(item, "step", None) else ""
    return f"{exact(item.low)} to {exact(item.high)}{step}"


def condition(constraint: Any, names: Iterable[str]) -> str:
    """A constraint on the inputs."""
    if not isinstance(constraint, LinearConstraint):
        has_words = type(constraint).__str__ is not object.__str__
        return str(constraint) if has_words else "a condition that a function states"
    given: Any = constraint.coefficients
    pairs = given.items() if isinstance(given, Mapping) else zip(names, given, strict=False)
    terms = (
        f"{'−' if c < 0 else '+'} {'' if abs(c) == 1 else exact(abs(c)) + ' × '}{name}"
        for name, c in pairs
        if c
    )
    return f"{' '.join(terms).removeprefix('+ ')} is {within(constraint.low, constraint.high)}"
