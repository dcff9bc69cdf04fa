"""Pictures of designs and metamodels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from torchdase._data.columns import Inputs
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.designs.design import Design
from torchdase.errors import InputError, check_choice
from torchdase.metamodel.protocol import FittedModel, Metamodel
from torchdase.plots.style import BLUE, GREY, MOST_ROWS, ORANGE, intervals, name_axis, picture, text
from torchdase.resampling.bootstrap import Bootstrap
from torchdase.results import heading_of
from torchdase.space.space import coding

Names = str | Sequence[str] | None


def chosen_inputs(inputs: Inputs, names: Names, most: int = 2) -> list[int]:
    names = inputs.names[:most] if names is None else [names] if isinstance(names, str) else names
    if not 1 <= len(names) <= 2:
        raise InputError("inputs must name one or two inputs.")
    for name in names:
        check_choice("inputs", name, inputs.names)
    return [inputs.names.index(name) for name in names]


def label_inputs(axes: Axes, inputs: Inputs, columns: Sequence[int]) -> None:
    for axis, j in zip((axes.xaxis, axes.yaxis), columns, strict=False):
        name_axis(axis, inputs.names[j], inputs.logs[j], inputs.levels[j])


@picture.register
def _design(design: Design, axes: Axes, inputs: Names = None) -> None:
    own = coding(design.space).inputs
    columns = chosen_inputs(own, inputs)
    points, counts = np.unique(
        to_numpy(own.read(design, CPU))[:, columns], axis=0, return_counts=True
    )
    x, y = points[:, 0], points[:, 1] if len(columns) > 1 else counts
    axes.scatter(x, y, s=30 * np.sqrt(counts), color=BLUE)
    for i in np.flatnonzero(counts > 1) if len(x) < 50 else ():
        axes.annotate(f"×{counts[i]}", (x[i], y[i]), (7, 5), textcoords="offset points", color=GREY)
    axes.set(ylabel="runs", title=text(heading_of(design)))
    axes.margins(0.1)
    label_inputs(axes, own, columns)


@picture.register(Metamodel)
def _model(
    model: Metamodel,
    axes: Axes,
    kind: str = "prediction",
    inputs: Names = None,
    at: Mapping[str, Any] | None = None,
    output: str | None = None,
) -> None:
    fitted, effects = model.snapshot(), getattr(model, "effects", None)
    own = fitted.observations
    check_choice("kind", kind, ["prediction", "leave_one_out", *["effects"] * bool(effects)])
    output = own.outputs.names[0] if output is None else output
    check_choice("output", output, own.outputs.names)
    if own.batch_shape:
        raise InputError("A model with batch dimensions cannot be plotted; fit one member alone.")
    if kind == "leave_one_out":
        _leave_one_out(fitted, axes, output)
    elif effects and kind == "effects":
        table = effects(coded=True)
        table = (table.loc[output] if table.index.nlevels > 1 else table).drop("intercept")
        intervals(axes, table.loc[table["estimate"].abs().nlargest(MOST_ROWS).index], "estimate")
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel="coded coefficient, with 90% interval", title=f"Effects on {text(output)}")
    else:
        _prediction(fitted, axes, chosen_inputs(own.inputs, inputs), at or {}, output)


def _column(model: FittedModel, values: Any, output: str) -> np.ndarray:
    return to_numpy(values).reshape(len(values), -1)[
        :, model.observations.outputs.names.index(output)
    ]


def _observed(model: FittedModel, output: str) -> np.ndarray:
    return _column(model, model.observations.responses(), output)


def _leave_one_out(model: FittedModel, axes: Axes, output: str) -> None:
    found, observed = model.leave_one_out(), _observed(model, output)
    mean, lower, upper = (
        _column(model, part, output) for part in (found.mean, *found.interval(0.9))
    )
    axes.axline((observed[0], observed[0]), slope=1, color=GREY, linewidth=0.8)
    axes.vlines(observed, lower, upper, color=BLUE, alpha=0.4)
    axes.plot(observed, mean, "o", color=BLUE, markersize=4)
    axes.set(
        xlabel=f"simulated {text(output)}",
        ylabel="predicted from the other points",
        title="Leave-one-out, with 90% intervals",
    )


def _prediction(
    model: FittedModel, axes: Axes, columns: list[int], at: Mapping[str, Any], output: str
) -> None:
    """Along one input or over two; the others are at their medians, or as `at` says."""
    inputs = model.observations.inputs
    X = to_numpy(model.observations.X)
    for name in at:
        check_choice("A key of at", name, inputs.names)
    middle = inputs.frame(np.quantile(X, [0.5], axis=0, method="lower")).assign(**at)
    centre, ranges = to_numpy(model.observations.read(middle))[0], []
    steps = 200 if len(columns) == 1 else 50
    for j in columns:
        spaced, seen = np.geomspace if inputs.logs[j] else np.linspace, np.unique(X[:, j])
        ranges.append(seen if inputs.levels[j] else spaced(seen[0], seen[-1], steps))
    grid = np.meshgrid(*ranges)
    points = np.tile(centre, (grid[0].size, 1))
    points[:, columns] = np.column_stack([part.ravel() for part in grid])
    found = model.predict(points)
    mean = _column(model, found.mean, output).reshape(grid[0].shape)
    if len(columns) == 2:
        filled = axes.contourf(*grid, mean, 12, cmap="cividis")
        axes.figure.colorbar(filled, ax=axes, label=f"predicted {text(output)}")
        std = _column(model, found.std, output).reshape(mean.shape)
        if np.isfinite(std).all() and np.ptp(std) > 0:
            lines = axes.contour(*grid, std, 3, colors="white", linewidths=0.8, linestyles="dashed")
            # White alone is lost on the colour map's light end.
            for artist in (lines, *axes.clabel(lines, fmt="±%.2g", fontsize=8)):
                artist.set_path_effects([withStroke(linewidth=1.8, foreground="#444444")])
        axes.plot(
            *X[:, columns].T,
            "o",
            color="white",
            markeredgecolor="black",
            markersize=4,
            clip_on=False,
        )
        axes.set_title("Prediction; dashed, its standard error", fontsize="medium")
    else:
        lower, upper = (_column(model, end, output) for end in found.interval(0.9))
        if inputs.levels[columns[0]]:
            axes.vlines(grid[0], lower, upper, color=BLUE, label="90% interval")
        else:
            axes.fill_between(
                grid[0], lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="90% interval"
            )
        axes.plot(
            grid[0], mean, "s" if inputs.levels[columns[0]] else "-", color=BLUE, label="prediction"
        )
        if len(inputs.names) == 1:
            axes.plot(X[:, 0], _observed(model, output), "o", color=ORANGE, label="simulated")
        axes.set_ylabel(text(output))
        axes.legend(frameon=False)
    label_inputs(axes, inputs, columns)


@picture.register
def _bootstrap(boot: Bootstrap, axes: Axes, parameter: str | None = None) -> None:
    table = boot.to_frame()
    parameter = table.columns[0] if parameter is None else parameter
    check_choice("parameter", parameter, list(table))
    axes.hist(table[parameter], 30, color=BLUE)
    axes.set(xlabel=text(parameter), ylabel="resamples")
