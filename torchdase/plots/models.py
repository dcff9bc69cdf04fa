"""Pictures of designs and metamodels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchdase._data.columns import Inputs
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.designs.design import Design
from torchdase.errors import InputError, check_choice
from torchdase.metamodel.protocol import FittedModel, Metamodel
from torchdase.plots.predictions import column_of, draw_prediction, label_inputs, observed_of
from torchdase.plots.style import (
    BLUE,
    GREY,
    MOST_ROWS,
    intervals,
    picture,
    text,
    wrapped,
)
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
        table = (table.loc[output] if table.index.nlevels > 1 else table).drop(
            "intercept", errors="ignore"
        )
        intervals(axes, table.loc[table["estimate"].abs().nlargest(MOST_ROWS).index], "estimate")
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel="coded coefficient, with 90% interval", title=f"Effects on {text(output)}")
    else:
        draw_prediction(fitted, axes, chosen_inputs(own.inputs, inputs), at or {}, output)


def _leave_one_out(model: FittedModel, axes: Axes, output: str) -> None:
    found, observed = model.leave_one_out(), observed_of(model, output)
    mean, lower, upper = (
        column_of(model, part, output) for part in (found.mean, *found.interval(0.9))
    )
    axes.axline((observed[0], observed[0]), slope=1, color=GREY, linewidth=0.8)
    axes.vlines(observed, lower, upper, color=BLUE, alpha=0.4)
    axes.plot(observed, mean, "o", color=BLUE, markersize=4)
    axes.set(
        xlabel=wrapped(f"simulated {model.observations.rows.titled(output)}", 70),
        ylabel="predicted from the other points",
        title="Leave-one-out, with 90% intervals",
    )


@picture.register
def _bootstrap(boot: Bootstrap, axes: Axes, parameter: str | None = None) -> None:
    table = boot.to_frame()
    parameter = table.columns[0] if parameter is None else parameter
    check_choice("parameter", parameter, list(table))
    axes.hist(table[parameter], 30, color=BLUE)
    axes.set(xlabel=text(parameter), ylabel="resamples")
