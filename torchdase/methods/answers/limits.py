"""Whether a setting meets its limits: shown to, shown not to, or undecided."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import pandas as pd

from torchdase.methods.answers.intervals import Expectation

# Of the intervals that a result prints, and by which it judges a limit.
LEVEL = 0.9
Verdict = Literal["met", "broken", "undecided"]


class JudgedLimit(NamedTuple):
    name: str
    value: float
    low: float | None  # the limit, with None for an open end
    high: float | None
    lower: float  # the value's interval
    upper: float
    verdict: Verdict

    @classmethod
    def of(
        cls, name: str, value: float, interval: tuple[float, float], limit: tuple[float, float]
    ) -> JudgedLimit:
        (lower, upper), (low, high) = interval, limit
        verdict: Verdict = "undecided"
        if upper < low or high < lower:
            verdict = "broken"
        elif low <= lower and upper <= high:
            verdict = "met"
        low_end, high_end = (end if math.isfinite(end) else None for end in limit)
        return cls(name, value, low_end, high_end, lower, upper, verdict)

    def __str__(self) -> str:
        ends = {"at least": self.low, "at most": self.high}
        wanted = " and ".join(f"{side} {end:.6g}" for side, end in ends.items() if end is not None)
        return f"{self.name} ({wanted}): {self.verdict}"


def judge(
    outputs: Mapping[str, Expectation], constraints: Mapping[str, tuple[float, float]]
) -> list[JudgedLimit]:
    """Each limit, by the interval of its output."""
    return [
        JudgedLimit.of(name, outputs[name].value, outputs[name].interval(LEVEL), limit)
        for name, limit in constraints.items()
        if any(map(math.isfinite, limit))
    ]


def overall(limits: list[JudgedLimit]) -> Verdict:
    """Broken if one limit is, and met if all are."""
    verdicts = {limit.verdict for limit in limits}
    if "broken" in verdicts:
        return "broken"
    return "undecided" if "undecided" in verdicts else "met"


def limits_table(limits: list[JudgedLimit]) -> pd.DataFrame:
    table = pd.DataFrame(limits, columns=JudgedLimit._fields).set_index("name")
    return table.astype(dict.fromkeys(["value", "low", "high", "lower", "upper"], float))
