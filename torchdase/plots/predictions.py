"""A metamodel's prediction along one input, or over two."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from torchdase._data.columns import Inputs
from torchdase._numerics.devices import to_numpy
from torchdase.errors import check_choice
from torchdase.metamodel.protocol import FittedModel
from torchdase.plots.style import COLOURS, ORANGE, name_axis, wrapped


def label_inputs(
    axes: Axes, inputs: Inputs, columns: Sequence[int], titled: Callable[[str], str] = str
) -> None:
    for axis, j in zip((axes.xaxis, axes.yaxis), columns, strict=False):
        name_axis(axis, titled(inputs.names[j]), inputs.logs[j], inputs.words[j])


def column_of(model: FittedModel, values: Any, output: str) -> np.ndarray:
    return to_numpy(values).reshape(len(values), -1)[
        :, model.observations.outputs.names.index(output)
    ]


def observed_of(model: FittedModel, output: str) -> np.ndarray:
    return column_of(model, model.observations.responses(), output)


def draw_prediction(
    model: FittedModel, axes: Axes, columns: list[int], at: Mapping[str, Any], output: str
) -> None:
    """The other inputs are at their medians, or as `at` says."""
    own, X = model.observations, to_numpy(model.observations.X)
    known = to_numpy(getattr(model, "all_points", own.X))
    inputs, title = own.inputs, own.rows.titled(output)
    for name in at:
        check_choice("A key of at", name, [*inputs.names, *(n for _, n, _ in inputs.details.fixed)])
    middle = inputs.frame(np.quantile(X, [0.5], axis=0, method="lower")).assign(**at)
    # Nothing lies between two categories, so these get a curve each, and no contours.
    columns = sorted(columns, key=lambda j: (bool(inputs.words[j]), -len(inputs.words[j])))
    contours, ranges = len(columns) == 2 and not inputs.words[columns[1]], []
    for j in columns:
        spaced, seen = np.geomspace if inputs.logs[j] else np.linspace, np.unique(known[:, j])
        ranges.append(
            seen if inputs.words[j] else spaced(seen[0], seen[-1], 50 if contours else 200)
        )
    grid = np.meshgrid(*ranges)
    points = np.tile(to_numpy(own.read(middle))[0], (grid[0].size, 1))
    points[:, columns] = np.column_stack([part.ravel() for part in grid])
    found = model.predict(points)
    parts = (found.mean, found.std) if contours else (found.mean, *found.interval(0.9))
    values = [column_of(model, part, output).reshape(-1, len(ranges[0])) for part in parts]
    if contours:
        _contours(axes, grid, values[0], values[1], X[:, columns], title)
    else:
        words = inputs.words[columns[1]] if columns[1:] else ()
        labels = [words[int(code)] for code in ranges[1]] if words else ["prediction"]
        _curves(axes, ranges[0], values, labels, bool(inputs.words[columns[0]]))
        if len(inputs.names) == 1:
            axes.plot(X[:, 0], observed_of(model, output), "o", color=ORANGE, label="simulated")
        axes.set_ylabel(wrapped(title, 40))
        if words:
            name = wrapped(inputs.names[columns[1]], 26, 3)
            axes.legend(title=name, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
            axes.set_title("Prediction, with 90% intervals", fontsize="medium")
        else:
            axes.legend(frameon=False)
    label_inputs(axes, inputs, columns[: 1 + contours], own.rows.titled)


def _contours(
    axes: Axes, grid: Any, mean: np.ndarray, std: np.ndarray, runs: np.ndarray, title: str
) -> None:
    filled = axes.contourf(*grid, mean, 12, cmap="cividis")
    axes.figure.colorbar(filled, ax=axes, label=wrapped(f"predicted {title}", 40))
    if np.isfinite(std).all() and np.ptp(std) > 0:
        lines = axes.contour(*grid, std, 3, colors="white", linewidths=0.8, linestyles="dashed")
        # White alone is lost on the colour map's light end.
        for artist in (lines, *axes.clabel(lines, fmt="±%.2g", fontsize=8)):
            artist.set_path_effects([withStroke(linewidth=1.8, foreground="#444444")])
    axes.plot(*runs.T, "o", color="white", markeredgecolor="black", markersize=4, clip_on=False)
    axes.set_title("Prediction; dashed, its standard error", fontsize="medium")


def _curves(
    axes: Axes, x: np.ndarray, values: list[np.ndarray], labels: list[Any], dots: bool
) -> None:
    """`values` are the means and the intervals' ends, with a row for each label."""
    interval = "90% interval" if len(labels) == 1 else ""
    for i, (label, mean, lower, upper) in enumerate(zip(labels, *values, strict=True)):
        colour, turn = COLOURS[i % len(COLOURS)], i // len(COLOURS) % 3
        places = x + dots * 0.5 * ((i + 0.5) / len(labels) - 0.5)
        if dots:
            axes.vlines(places, lower, upper, color=colour, label=interval)
        else:
            axes.fill_between(
                x, lower, upper, color=colour, alpha=0.25, linewidth=0, label=interval
            )
        style = "so^"[turn] if dots else ("-", "--", ":")[turn]
        # Matplotlib leaves a label out of the legend if it starts with an underscore.
        name = wrapped(label, 22).replace("_", "\u200b_", str(label).startswith("_"))
        axes.plot(places, mean, style, color=colour, label=name)
