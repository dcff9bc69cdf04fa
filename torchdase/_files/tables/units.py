"""Units: knowing one when it is written, and bringing a column's cells to the same."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

# Stands for the suffix of a duration such as 00:02:30.
CLOCK = "h:mm:ss"

_PREFIXES = {
    "f": -15,
    "p": -12,
    "n": -9,
    "u": -6,
    "µ": -6,
    "μ": -6,
    "m": -3,
    "k": 3,
    "M": 6,
    "G": 9,
}
_SPICE = _PREFIXES | {"K": 3, "meg": 6, "Meg": 6, "MEG": 6}
# Prefixes are applied to these, as circuit simulators do. Other units are left as they are written.
_ELECTRICAL = {own: own for own in ("F", "H", "Hz", "V", "A", "W")}
_ELECTRICAL |= dict.fromkeys(("Ω", "Ω", "ohm", "Ohm"), "Ω")
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, CLOCK: 1, "min": 60, "h": 3600, "hr": 3600, "days": 86400}
_OTHERS = (
    r"[nuµμmckMG]?(?:m|g|s|Pa|N|J|Wh|L|l|bar|mol|B|Nm|rad)|%|‰|[$€£¥]|°[CF]?|K|dB|rpm|ppm|psi|atm"
    r"|t|in|ft|lbs?|gal|mph|kph|sec|min|h|hr|days|USD|EUR|GBP|CHF"
)
_WORDS = (
    r"deg(?:rees?)?(?: ?[CFK])?|percent|pct|(?:second|minute|hour|day|week|year|unit|piece)s?|pcs"
    r"|count|d|C|-|–|1"
)
_SUFFIX = re.compile(
    rf"(?:{'|'.join(_SPICE)})(?:{'|'.join(_ELECTRICAL)})?|{'|'.join(_ELECTRICAL)}|{_OTHERS}"
)
_FACTOR = re.compile(rf"(?:{_SUFFIX.pattern}|(?i:{_WORDS}))(?:\^?-?\d|[²³])?")


def _is_product(text: str) -> bool:
    return len(text) < 30 and all(_FACTOR.fullmatch(part) for part in re.split("[/·*]", text))


def is_suffix(text: str) -> bool:
    """Whether this is a unit if it follows a number, with any space between them."""
    unit = text.strip()
    if _SUFFIX.fullmatch(unit):
        return True
    return unit[:1].isalpha() and (unit != text or "/" in unit) and _is_product(unit)


def is_unit(text: str) -> bool:
    """Whether a cell by itself looks like one."""
    return bare(text) != text or _is_product(text)


def bare(text: str) -> str:
    """Without brackets around it."""
    return text[1:-1].strip() if text[:1] + text[-1:] in ("[]", "()") else text


class Clash(NamedTuple):
    place: int
    reason: str


def _power(suffix: str) -> tuple[int, str]:
    """Of ten, and the unit that is left."""
    if suffix == "%":
        return -2, ""
    if suffix in _ELECTRICAL:
        return 0, _ELECTRICAL[suffix]
    for prefix, power in _SPICE.items():
        rest = suffix.removeprefix(prefix)
        if rest != suffix and (not rest or rest in _ELECTRICAL):
            return power, _ELECTRICAL.get(rest, "")
    return 0, suffix


def scaled(
    values: np.ndarray, suffixes: np.ndarray, span: tuple[float, float] | None
) -> tuple[np.ndarray, str] | Clash:
    """The values in one unit, and that unit. 20% is 0.2, and 22nF is 2.2e-8 F.

    If only the numbers as they are written lie in the expected `span`, they stay as they are.
    """
    telling = (values == values) & ((values != 0) | (suffixes != ""))
    kinds = list(dict.fromkeys(suffixes[telling].tolist()))

    def clash(suffix: str, reason: str) -> Clash:
        return Clash(int(np.argmax(telling & (suffixes == suffix))), reason)

    if "M" in kinds:
        return clash("M", "where M may be mega or milli. Write it as a plain number.")
    if kinds in ([], [""], ["m"], ["K"]):
        return values, "".join(kinds)
    if set(kinds) <= set(_SECONDS):
        if len(kinds) == 1:
            return values, kinds[0].replace(CLOCK, "s")
        return values * [_SECONDS.get(suffix, 1) for suffix in suffixes], "s"
    powers = {suffix: _power(suffix) for suffix in kinds}
    named = {unit for _, unit in powers.values()} - {""}
    if len(kinds) > 1 and ("%" in kinds or len(named) > 1 or named - {*_ELECTRICAL.values()}):
        rarest = min(kinds[::-1], key=lambda suffix: np.count_nonzero(suffixes == suffix))
        return clash(rarest, "whose unit is not that of the other cells. Write all in one unit.")
    # Through the digits, so that 22nF is exactly 22e-9.
    exact = np.array(
        [
            float(Decimal(repr(value)).scaleb(powers.get(suffix, (0,))[0]))
            for value, suffix in zip(values.tolist(), suffixes, strict=True)
        ]
    )
    if span and len(kinds) == 1 and _fit(values[telling], span) > _fit(exact[telling], span):
        return values, kinds[0]
    return exact, "".join(named)


def _fit(values: np.ndarray, span: tuple[float, float]) -> tuple[float, float]:
    """The share of the values that is inside, and then how much of the span they reach."""
    inside = values[(span[0] <= values) & (values <= span[1])]
    return len(inside) / len(values), float(np.abs(inside).max(initial=0))
