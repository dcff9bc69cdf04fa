"""What all pictures share."""

from __future__ import annotations

import textwrap
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchdase.errors import InputError

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", GREY)
# More rows than this are not legible.
MOST_ROWS = 25


def text(label: object) -> str:
    """A user's name as plain text: matplotlib would set a part between dollars as a formula."""
    return str(label).replace("$", r"\$")


def wrapped(label: object, width: int = 50, lines: int = 2) -> str:
    """Long names would collide, or leave no room for the picture."""
    return text(textwrap.fill(str(label), width, max_lines=lines, placeholder="…"))


def row_label(label: object, rows: int = 1) -> str:
    joined = " ".join(map(str, label)) if isinstance(label, tuple) else label
    return wrapped(joined, 36, min(3, max(1, 16 // rows)))


@singledispatch
def picture(item: Any, axes: Axes, **options: Any) -> None:
    """Any other result: its estimates, with their intervals if it has them."""
    table = item.to_frame(**options)
    numbers = (
        table.apply(pd.to_numeric, errors="coerce")
        .dropna(how="all")
        .dropna(axis=1, how="all")
        .astype(float)
    )
    if numbers.empty:
        raise InputError(f"A {type(item).__name__} has no numbers to plot; print it.")
    name = next(
        (label for label in ("estimate", "value", "mean") if label in numbers), numbers.columns[0]
    )
    if "std" in numbers and name == "mean" and hasattr(item, "variance"):
        lower, upper = (end.detach().cpu().numpy().ravel() for end in item.interval(0.9))
        numbers = numbers.assign(lower=lower, upper=upper)
    intervals(axes, numbers[:MOST_ROWS], name)
    axes.set_xlabel(text(name))


def draw(item: Any, axes: Axes | None = None, **options: Any) -> Axes:
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    picture(item, axes, **options)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def intervals(axes: Axes, table: pd.DataFrame, column: str, shift: float = 0, **style: Any) -> None:
    """A dot for each row, from the top down, on a line from `lower` to `upper`."""
    places, style = np.arange(len(table)) + shift, {"color": BLUE, "marker": "o"} | style
    if "lower" in table:
        axes.hlines(places, table["lower"], table["upper"], color=style["color"])
    axes.plot(table[column], places, linestyle="none", **style)
    axes.set_yticks(range(len(table)), [row_label(label, len(table)) for label in table.index])
    axes.set_ylim(len(table) - 0.5, -0.5)


def name_axis(axis: Any, name: str, log: bool = False, levels: tuple[Any, ...] = ()) -> None:
    across = axis.axis_name == "x"
    axis.set_label_text(wrapped(name, 70 if across else 40))
    if log:
        getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    if levels:
        crowded = across and len(levels) > 6 and sum(len(str(own)) for own in levels) > 50
        width = 56 // len(levels) if across and not crowded else 24
        labels = [wrapped(level, max(width, 4), 1 if len(levels) > 6 else 3) for level in levels]
        axis.set_ticks(range(len(levels)), labels, rotation=90 * crowded)
