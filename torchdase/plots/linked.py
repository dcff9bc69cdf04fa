"""Pictures of multi-fidelity Kriging and of Kriged curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchdase._numerics.devices import to_numpy
from torchdase.errors import check_choice
from torchdase.kriging.linked.fidelities import MultiFidelityKriging
from torchdase.kriging.variants.curves import CurveKriging
from torchdase.plots.predictions import column_of, observed_of
from torchdase.plots.style import BLUE, COLOURS, GREY, picture

_MOST_RUNS = 50


@picture.register
def _fidelities(model: MultiFidelityKriging, axes: Axes, **options: Any) -> None:
    """Along a single input, the lower levels are drawn too."""
    picture(model.snapshot(), axes, **options)
    inputs = model.snapshot().observations.inputs
    output = options.get("output") or model.output_names[0]
    if (
        len(inputs.names) > 1
        or inputs.words[0]
        or options.get("kind", "prediction") != "prediction"
    ):
        return
    for index in range(model.num_levels - 1):
        level, colour = model.level(index), COLOURS[2 + index % 4]
        x = to_numpy(level.observations.X)[:, 0]
        grid = (np.geomspace if inputs.logs[0] else np.linspace)(x.min(), x.max(), 200)
        mean = column_of(level, level.predict(grid[:, None]).mean, output)
        axes.plot(grid, mean, "--", color=colour, label=f"level {index}")
        axes.plot(x, observed_of(level, output), ".", color=colour)
    axes.legend(frameon=False)


@picture.register
def _curves(
    model: CurveKriging, axes: Axes, at: Mapping[str, Any] | None = None, **options: Any
) -> None:
    if options:
        picture(model.snapshot(), axes, at=at, **options)
        return
    runs = model.snapshot().observations
    for name in at or ():
        check_choice("A key of at", name, runs.inputs.names)
    middle = runs.inputs.frame(np.quantile(to_numpy(runs.X), [0.5], axis=0, method="lower"))
    prediction = model.predict(middle.assign(**at or {}))
    mean, lower, upper = (
        to_numpy(part)[0] for part in (prediction.mean, *prediction.interval(0.9))
    )
    try:
        places = np.array(runs.outputs.names, dtype=float)
    except ValueError:
        places = np.arange(1.0, len(mean) + 1)
    lines = axes.plot(
        places, to_numpy(runs.points.means)[:_MOST_RUNS].T, color=GREY, alpha=0.2, linewidth=0.6
    )
    lines[0].set_label("runs")
    axes.fill_between(
        places, lower, upper, color=BLUE, alpha=0.3, linewidth=0, label="90% interval"
    )
    axes.plot(places, mean, color=BLUE, label="prediction")
    axes.set(xlabel="place in the series", ylabel="output")
    axes.legend(frameon=False)
