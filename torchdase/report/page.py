"""The parts of a report, and the one file that they become."""

from __future__ import annotations

import base64
import hashlib
import io
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdase.methods.question import Question
from torchdase.report import words
from torchdase.space.inputs import Real
from torchdase.space.space import coding

# A report has pictures of only so many outputs.
MOST_OUTPUTS = 6
# The table of runs is cut short where the file would pass this size.
_MOST_BYTES = 4_800_000
_SCRIPTS = ("numbers.js", "formulas.js", "profiler.js", "runs.js")
_UNSHOWN = ["replication", "stream", "iteration"]


@dataclass
class Page:
    title: str
    units: dict[str, str]
    runs: pd.DataFrame | None = None
    question: str = ""
    conditions: list[str] = field(default_factory=list)
    answer: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # which stand with the answer
    tables: list[pd.DataFrame] = field(default_factory=list)
    trust: list[str] = field(default_factory=list)
    profilers: list[dict[str, Any]] = field(default_factory=list)
    pictures: list[tuple[str, str]] = field(default_factory=list)
    details: list[tuple[str, pd.DataFrame | str]] = field(default_factory=list)

    def titled(self, name: str) -> str:
        return f"{name} [{self.units[name]}]" if name in self.units else name

    def amount(self, name: str, value: str) -> str:
        return f"{value} {self.units.get(name, '')}".strip()

    def draw(self, caption: str, drawing: Callable[[Axes], object]) -> None:
        figure, content = Figure(figsize=(6.2, 3.9), layout="constrained"), io.BytesIO()
        with warnings.catch_warnings():
            # A script that the font lacks is still legible in the tables.
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            drawing(figure.subplots())
            figure.savefig(content, format="png", dpi=130, metadata={"Software": None})
        self.pictures.append((caption, base64.b64encode(content.getvalue()).decode()))

    def say_runs(self, history: pd.DataFrame, stop_reason: str | None = None) -> None:
        self.runs = history
        state = f" The study's state: {stop_reason}." if stop_reason else ""
        self.trust.append(f"It rests on {words.counted(len(history), 'run')}.{state}")
        failures = history.loc[history["status"] == "failed", "failure"]
        if len(failures):
            self.trust.append(
                f"{len(failures)} of them failed, most often with: {failures.mode()[0]}"
            )

    def state_limits(self, question: Question) -> None:
        for name, ends in question.goal.constraints.items():
            if np.isfinite(ends).any():
                subject = f"On average, {name}" if question.random else name
                self.conditions.append(
                    f"{subject} must be {words.within(*ends, self.units.get(name, ''))}."
                )
        self.state_conditions(question)

    def state_conditions(self, question: Question) -> None:
        for own in question.region.constraints if question.region else ():
            text = words.condition(own, coding(question.space).whole)
            self.conditions.append(f"The inputs must meet: {text}.")

    def settings(self, space: Any, **columns: dict[str, Any] | None) -> pd.DataFrame:
        """Each input with its range, and with its value in any given settings."""
        rows = {}
        for name, item in coding(space).whole.items():
            spread = item.high - item.low if isinstance(item, Real) and not item.log else np.inf
            cells = {
                key: words.number(own.get(name, ""), spread) for key, own in columns.items() if own
            }
            rows[self.titled(name)] = {"range": words.values_of(item), **cells}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("input")

    def html(self) -> bytes:
        environment = jinja2.Environment(autoescape=True, trim_blocks=True)
        environment.filters["cell"] = _cell
        environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
        script = "\n".join(map(_asset, _SCRIPTS))
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        template = environment.from_string(_asset("page.html"))
        fixed = {"page": self, "style": _asset("page.css"), "script": script, "digest": digest}
        shown = total = 0 if self.runs is None else len(self.runs)
        while True:
            runs = self._runs(shown) if total else None
            content = template.render(**fixed, runs=runs, shown=shown, total=total).encode()
            size, excess = len(json.dumps(runs, separators=(",", ":"))), len(content) - _MOST_BYTES
            if excess <= 0 or shown <= 100:
                return content
            shown = max(100, int(0.98 * shown * (1 - excess / size)))

    def _runs(self, count: int) -> list[dict[str, Any]]:
        assert self.runs is not None
        table = self.runs[:count]
        if "status" in table and "failure" in table:
            plain = [n for n in ("status", "purpose", "failure") if table[n].nunique() == 1]
            table = table.drop(columns=[*_UNSHOWN, *plain], errors="ignore")
        numbered = table.index.name is not None
        first = table.index if numbered else pd.RangeIndex(1, len(table) + 1)
        columns = [(str(table.index.name or "row"), first.to_series()), *table.items()]
        return [{"name": self.titled(str(name)), "cells": _cells(own)} for name, own in columns]


def _asset(name: str) -> str:
    return files(__package__).joinpath("assets", name).read_text("utf-8")


def _cells(column: pd.Series) -> list[Any]:
    if column.dtype.kind in "iu":
        return column.tolist()
    if column.dtype.kind != "f":
        return [None if cell is None or cell != cell else _brief(cell) for cell in column]
    known = column[np.isfinite(column)]
    spread = float(known.max() - known.min()) or np.inf
    digits = 5 + int(np.log10(np.nan_to_num(known.abs().max() / spread).clip(1, 1e10)))
    rounded = (float(f"{own:.{digits}g}") for own in column.tolist())
    return [own if np.isfinite(own) else None for own in rounded]


def _brief(value: object) -> str:
    if isinstance(value, list) and len(value) > 10:
        return words.counted(len(value), "value")
    return str(value)[:200]


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return " ".join(map(str, value)) if isinstance(value, tuple) else words.number(value)
