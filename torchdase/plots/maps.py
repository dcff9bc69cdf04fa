"""A map of an output over two inputs, with the answer and what breaks a limit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from torchdase._data.columns import Level
from torchdase.plots.style import RED, name_axis, wrapped

# More runs than this would hide the map.
_MOST_RUNS = 300


class Dimension(NamedTuple):
    column: int
    title: str
    values: np.ndarray  # those that are drawn, with a word as its index
    log: bool
    words: tuple[Level, ...]


def draw_map(
    axes: Axes,
    dimensions: Sequence[Dimension],
    assess: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    at: np.ndarray,
    title: str,
    runs: np.ndarray,
    marked: bool,
) -> None:
    """`assess` gives points' values and whether they meet the limits. Other inputs are as `at`."""
    # Long names fit better on the left.
    across, up = sorted(dimensions, key=lambda own: (bool(own.words), len(own.words)))
    grid = np.meshgrid(across.values, up.values)
    points = np.tile(at, (grid[0].size, 1))
    points[:, [across.column, up.column]] = np.column_stack([part.ravel() for part in grid])
    values, met = (part.reshape(grid[0].shape) for part in assess(points))
    (x, of_x), (y, of_y) = _places(across), _places(up)
    gaps = (of_y < 0)[:, None] | (of_x < 0)
    values, broken = (np.ma.array(own[np.ix_(of_y, of_x)], mask=gaps) for own in (values, ~met))
    filled = axes.contourf(x, y, values, 14, cmap="cividis", corner_mask=False)
    axes.figure.colorbar(filled, ax=axes, label=wrapped(title, 40))
    handles: list[Any] = []
    if broken.any():
        style: dict[str, Any] = {
            "hatches": ["///"],
            "colors": [(1, 1, 1, 0.6)],
            "corner_mask": False,
        }
        axes.contourf(x, y, 1.0 * broken, [0.5, 1.5], **style)
        handles.append(Patch(facecolor="#dddddd", hatch="///", label="breaks a limit"))
    columns = [across.column, up.column]
    if 0 < len(runs) <= _MOST_RUNS:
        dots: dict[str, Any] = {"color": "white", "markeredgecolor": "black", "markersize": 3.5}
        handles += axes.plot(
            *runs[:, columns].T, "o", label="runs", scalex=False, scaley=False, **dots
        )
    if marked:
        star: dict[str, Any] = {
            "color": RED,
            "markeredgecolor": "white",
            "markersize": 18,
            "clip_on": False,
        }
        handles += axes.plot(*at[columns], "*", label="answer", zorder=5, **star)
    for axis, own in ((axes.xaxis, across), (axes.yaxis, up)):
        name_axis(axis, own.title, own.log, own.words)
        if own.log and own.values[-1] < 30 * own.values[0]:
            axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    if handles:
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3}
        axes.legend(handles=handles, frameon=False, columnspacing=1, **place)


def _places(own: Dimension) -> tuple[np.ndarray, np.ndarray]:
    """Where to draw, and which value; −1 is a gap. Each word is a band, as nothing lies between."""
    index = np.arange(len(own.values))
    if not own.words:
        return own.values, index
    places = own.values[:, None] + [-0.45, 0.45, 0.5]
    return places.ravel()[:-1], np.column_stack([index, index, 0 * index - 1]).ravel()[:-1]
