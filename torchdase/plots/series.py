"""The picture of a run's warm-up and steady state."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from torchdase.plots.style import BLUE, GREY, ORANGE, RED, picture
from torchdase.series.steady import SteadyState, runs_of

# A line has about so many points, each the mean of its stretch; and there are at most so many.
_POINTS, _MOST_LINES = 400, 10


@picture.register
def _steady_state(result: SteadyState, axes: Axes) -> None:
    runs = runs_of(result)
    length = min(map(len, runs))
    window = max(1, length // _POINTS)

    def line(values: np.ndarray, **style: object) -> None:
        means = values[: len(values) // window * window].reshape(-1, window).mean(1)
        axes.plot((np.arange(len(means)) + 0.5) * window, means, **style)  # type: ignore[arg-type]

    for i, run in enumerate(runs[: _MOST_LINES * (len(runs) > 1)]):
        line(run, color=GREY, alpha=0.3, linewidth=0.6, label=None if i else "replications")
    average = np.mean([run[:length] for run in runs], 0)
    line(average, color=BLUE, linewidth=1, label="their average" if runs[1:] else "the run")
    axes.axvspan(0, result.warm_up, color=RED, alpha=0.15, linewidth=0, label="warm-up")
    axes.axhspan(*result.interval(), color=ORANGE, alpha=0.3, linewidth=0)
    axes.axhline(result.mean, color=ORANGE, label="mean, with 90% interval")
    axes.set(
        xlabel="observation", ylabel=f"mean of {window} observations" if window > 1 else "value"
    )
    axes.legend(frameon=False)
