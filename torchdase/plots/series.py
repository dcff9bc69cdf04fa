"""The picture of a run's warm-up and steady state."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchdase.plots.style import BLUE, GREY, ORANGE, RED, picture
from torchdase.series.replications import average_over_time
from torchdase.series.steady import SteadyState, runs_of, trend_of

# A line has about so many points, each the mean of its stretch. More would show mostly noise.
_POINTS = 400
# More replications than this would hide their average.
_MOST_LINES = 10


@picture.register
def _steady_state(result: SteadyState, axes: Axes, *, level: float = 0.9) -> None:
    runs = runs_of(result)
    average = average_over_time(runs).values
    window = max(1, len(average) // _POINTS)

    def line(values: np.ndarray, **style: Any) -> None:
        means = values[: len(values) // window * window].reshape(-1, window).mean(1)
        axes.plot((np.arange(len(means)) + 0.5) * window, means, **style)

    if len(runs) > 1:
        for index, run in enumerate(runs[:_MOST_LINES]):
            line(run, color=GREY, alpha=0.3, linewidth=0.6, label=None if index else "replications")
    line(average, color=BLUE, linewidth=1, label="their average" if len(runs) > 1 else "the run")
    axes.axvspan(0, result.warm_up, color=RED, alpha=0.15, linewidth=0, label="warm-up")
    axes.axhspan(*result.interval(level), color=ORANGE, alpha=0.3, linewidth=0)
    axes.axhline(result.mean, color=ORANGE, label=f"mean, with {100 * level:g}% interval")
    if result.verdict in ("may drift", "does not settle"):
        trend = trend_of(result)
        start = len(average) - trend.length
        heights = average[start:].mean() + trend.change * np.array([-0.5, 0.5])
        axes.plot([start, len(average)], heights, color=RED, linestyle="--", label="drift")
    axes.set(
        title=f"Verdict: {result.verdict}",
        xlabel="observation",
        ylabel=f"mean of {window} observations" if window > 1 else "value",
    )
    axes.legend(frameon=False)
