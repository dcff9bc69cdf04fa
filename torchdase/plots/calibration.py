"""The pictures of a calibration: the fit, its residuals, and the parameters' joint distribution."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchdase.errors import InputError, check_choice
from torchdase.methods.calibration.results import Calibrated, best_row, places_of, time_of
from torchdase.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    MOST_ROWS,
    RED,
    name_axis,
    picture,
    text,
    wrapped,
)

# More parameters than this leave no room for their pairs.
MOST_PARAMETERS = 6
# With more values than this, the measurements' error bars would hide the curve.
_MOST_BARS = 100


@picture.register
def _calibrated(
    fit: Calibrated,
    axes: Axes,
    *,
    kind: Literal["fit", "residuals", "samples"] = "fit",
    output: str | None = None,
    inputs: Sequence[str] | None = None,
) -> None:
    check_choice("kind", kind, ["fit", "residuals", "samples"])
    if (inputs is not None and kind != "samples") or (output is not None and kind == "samples"):
        raise InputError("inputs goes with kind='samples', and output with the other kinds.")
    if kind == "samples":
        _draw_samples(fit, axes, list(inputs or fit.samples.columns[:MOST_PARAMETERS]))
        return
    table = fit.residuals
    if output is None and not places_of(fit):
        # Single numbers have units of their own, so they are compared in their errors.
        _draw_numbers(table[:MOST_ROWS], axes)
        return
    output = table["output"].iloc[0] if output is None else output
    check_choice("output", output, table["output"].unique().tolist())
    table = table[table["output"] == output]
    places = [name for name in places_of(fit) if table[name].nunique() > 1]
    if not places:
        _draw_numbers(table, axes)
        return
    across = str(time_of(fit) if time_of(fit) in places else table[places].nunique().idxmax())
    _draw_curves(table, axes, across, [name for name in places if name != across], kind == "fit")
    name_axis(axes.yaxis, output if kind == "fit" else f"residual of {output}, in errors")


def _draw_numbers(table: pd.DataFrame, axes: Axes) -> None:
    ends = [(table[end] - table["measured"]) / table["error"] for end in ("lower", "upper")]
    places = np.arange(len(table))
    axes.axvspan(-2, 2, color=GREY, alpha=0.15, linewidth=0, label="measured, within 2 errors")
    axes.hlines(places, *ends, color=BLUE)
    axes.plot(-table["residual"], places, "o", color=BLUE, label="simulated, with 90% interval")
    axes.set_yticks(places, [wrapped(name, 24) for name in table["output"]])
    axes.set(xlabel="simulated less measured, in errors", ylim=(len(table) - 0.5, -1.5))
    axes.legend(frameon=False, ncols=2, fontsize="small")


def _draw_curves(
    table: pd.DataFrame, axes: Axes, across: str, others: list[str], shows_fit: bool
) -> None:
    """One for each setting of the `others` among the conditions."""
    groups = list(table.groupby(others, observed=True)) if others else [((), table)]
    for colour, (setting, rows) in zip(cycle(COLOURS), groups):
        rows = rows.sort_values(across)
        x = rows[across] if rows[across].dtype.kind in "if" else rows[across].map(text).astype(str)
        label = ", ".join(f"{name} = {value}" for name, value in zip(others, setting, strict=True))
        label = wrapped(label) if len(groups) <= len(COLOURS) else ""
        size = 4 if len(table) <= _MOST_BARS else 1
        if not shows_fit:
            axes.plot(x, rows["residual"], "o", color=colour, markersize=size, label=label)
            continue
        bars = rows["error"] if len(table) <= _MOST_BARS else None
        dots: dict[str, Any] = {
            "color": colour if others else "black",
            "markersize": size,
            "linewidth": 0.8,
        }
        axes.errorbar(
            x, rows["measured"], bars, fmt="o", label=label if others else "measured", **dots
        )
        axes.plot(
            x, rows["simulated"], color=colour, label="" if others else "best fit, with 90% band"
        )
        axes.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.25, linewidth=0)
        if len(rows) == 1:
            axes.vlines(x, rows["lower"], rows["upper"], color=colour, alpha=0.3, linewidth=6)
    if not shows_fit:
        axes.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    name_axis(axes.xaxis, across)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")


def _draw_samples(fit: Calibrated, axes: Axes, names: list[str]) -> None:
    """A histogram for each parameter, and below them each pair. Red is the best fit."""
    for name in names:
        check_choice("An item of inputs", name, fit.samples.columns.tolist())
    axes.set_axis_off()
    side, best = 1 / len(names), best_row(fit)
    columns, marks = {}, dict[str, Any]()
    for name in names:
        is_number = fit.samples[name].dtype.kind in "if"
        columns[name] = fit.samples[name] if is_number else fit.samples[name].astype(str).map(text)
        marks[name] = best[name] if is_number else text(best[name])
    for row, upright in enumerate(names):
        for column, across in enumerate(names[: row + 1]):
            cell = axes.inset_axes((column * side, 1 - (row + 1) * side, 0.92 * side, 0.92 * side))
            if row == column:
                cell.hist(columns[across], min(30, columns[across].nunique()), color=BLUE)
                cell.axvline(marks[across], color=RED)
            else:
                cell.plot(
                    columns[across], columns[upright], ".", color=BLUE, markersize=1.5, alpha=0.3
                )
                cell.plot([marks[across]], [marks[upright]], "+", color=RED)
            is_left, is_bottom = column == 0 < row, row == len(names) - 1
            cell.tick_params(labelsize=7, left=is_left, labelleft=is_left, labelbottom=is_bottom)
            cell.set_xlabel(wrapped(across, 16) * is_bottom, fontsize=8)
            cell.set_ylabel(wrapped(upright, 12) * is_left, fontsize=8)
            cell.spines[["top", "right"]].set_visible(False)
