"""Pictures of optimisations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import check_choice
from torchdase.methods.answers.confirmation import PURPOSES
from torchdase.methods.answers.results import Optimum, ParetoSet, context_of
from torchdase.methods.rsm import RSMOptimum
from torchdase.methods.selection.method import Choice, level_of
from torchdase.methods.sequential import Exploration
from torchdase.plots.models import Names, chosen_inputs
from torchdase.plots.predictions import label_inputs
from torchdase.plots.style import (
    BLUE,
    GREEN,
    GREY,
    MOST_ROWS,
    ORANGE,
    RED,
    intervals,
    picture,
    text,
    wrapped,
)
from torchdase.robust.results import Frontier, Solution
from torchdase.space.space import coding

STANDINGS = ["chosen", "may be as good", "breaks a limit", "worse"]


@picture.register
def _convergence(result: Optimum, axes: Axes) -> None:
    context = context_of(result)
    goal, history = context.goal, context.history
    values, run = history.values(goal.outputs), np.arange(1, len(history) + 1)
    y, (low, high) = values[:, 0], goal.limits
    feasible = (
        ((values[:, 1:] >= low) & (values[:, 1:] <= high)).all(1)
        & context.region.allows(history.X, rounded=True)
        & np.isfinite(y)
    )
    confirming = np.isin(history.column("purpose"), PURPOSES)
    kinds = [
        (feasible & ~confirming, "o", BLUE, "run"),
        (~feasible & ~confirming & np.isfinite(y), "x", GREY, "breaks a constraint"),
        (confirming, "^", GREEN, "confirmation"),
    ]
    for rows, marker, color, label in kinds:
        if rows.any():
            axes.plot(run[rows], y[rows], marker, color=color, markersize=4, label=label)
    if history.failed.any():
        axes.plot(
            run[history.failed],
            0 * run[history.failed] + 0.98,
            "v",
            color=RED,
            transform=axes.get_xaxis_transform(),
            label="failed",
        )
    if context.random:
        axes.axhline(result.value, color=ORANGE, label="the answer's value")
    else:
        best = goal.signs[0] * np.fmin.accumulate(np.where(feasible, goal.signs[0] * y, np.nan))
        axes.step(run, best, where="post", color=ORANGE, label="best so far")
    if np.nanmin(y) > 0 and np.nanmax(y) > 100 * np.nanmin(y):
        axes.set_yscale("log")
    axes.set(xlabel="run", ylabel=text(goal.objectives[0]))
    axes.legend()


@picture.register
def _path(result: RSMOptimum, axes: Axes, kind: str = "path", inputs: Names = None) -> None:
    check_choice("kind", kind, ["path", "convergence"])
    space = context_of(result).space
    own = coding(space).inputs
    columns = chosen_inputs(own, inputs)
    if kind == "convergence" or len(columns) < 2:
        _convergence(result, axes)
        return
    axes.plot(*context_of(result).history.X[:, columns].T, ".", color=GREY, label="runs")
    for search, steps in result.path.groupby("search"):
        x, y = to_numpy(own.read(steps[list(space)], CPU))[:, columns].T
        axes.plot(x, y, "o-", color=BLUE, markersize=4, label=None if search else "path")
        axes.plot(x[0], y[0], "s", color=GREEN, label=None if search else "start")
    axes.plot(
        *to_numpy(own.read(result.x, CPU))[0, columns],
        "*",
        color=RED,
        markersize=14,
        label="answer",
    )
    label_inputs(axes, own, columns)
    axes.legend()


@picture.register
def _pareto(result: ParetoSet, axes: Axes) -> None:
    names = context_of(result).goal.objectives[:2]
    axes.plot(*context_of(result).history.values(names).T, ".", color=GREY, label="runs")
    axes.plot(*result.value[:, :2].T, "o", color=BLUE, label="Pareto set")
    axes.set(xlabel=text(names[0]), ylabel=text(names[1]))
    axes.legend()


@picture.register
def _choice(result: Choice, axes: Axes) -> None:
    table = result.to_frame().iloc[:, -2:].set_axis(["lower", "upper"], axis=1)
    table = table.assign(middle=table.mean(axis=1)).sort_values("upper")[:MOST_ROWS]
    intervals(axes, table, "middle", marker="")
    axes.set_xlabel(f"worse than the best by, with {100 * level_of(result):g}% confidence for all")


def draw_contenders(table: pd.DataFrame, title: str, axes: Axes) -> None:
    """A row for each alternative, with its `mean` and its `standing`."""
    table, places = table[:MOST_ROWS], np.arange(min(len(table), MOST_ROWS))
    for standing, color, marker in zip(STANDINGS, (RED, BLUE, GREY, GREY), "*ox.", strict=True):
        if (rows := (table["standing"] == standing).to_numpy()).any():
            size = 14 if marker == "*" else 8
            axes.plot(
                table["mean"][rows],
                places[rows],
                marker,
                color=color,
                markersize=size,
                label=standing,
            )
    axes.set_yticks(places, [wrapped(label, 44, 1) for label in table.index], fontsize="small")
    axes.set(xlabel=wrapped(title), ylim=(len(table) - 0.5, -0.5))
    axes.grid(axis="y", color="#eeeeee")
    axes.figure.legend(loc="outside upper center", ncols=4, frameon=False)


def draw_cases(
    cases: dict[str, tuple[np.ndarray, np.ndarray]], title: str, marks: list[float], axes: Axes
) -> None:
    """An output's values with their probabilities, for each setting."""
    for (label, (values, weights)), color in zip(cases.items(), (BLUE, GREY), strict=False):
        axes.hist(values, 20, weights=weights, density=True, color=color, alpha=0.6, label=label)
    for mark in marks:
        axes.axvline(mark, color=RED, linestyle="--")
    axes.set(xlabel=wrapped(title, 70), ylabel="how often", yticks=[])
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.legend(frameon=False)


@picture.register
def _exploration(result: Exploration, axes: Axes, **options: Any) -> None:
    picture(result.model, axes, **options)


@picture.register
def _solution(result: Solution, axes: Axes) -> None:
    intervals(axes, result.interval()[:2].assign(estimate=[result.mean, result.std]), "estimate")
    axes.set_xlabel("the output at this decision, with 90% intervals")


@picture.register
def _frontier(frontier: Frontier, axes: Axes, level: float = 0.9) -> None:
    regions = frontier.region(level).dropna()
    for i, (mean_low, mean_high, std_low, std_high) in enumerate(regions.to_numpy()):
        size = std_high - std_low, mean_high - mean_low
        label = None if i else f"{level:.0%} region"
        axes.add_patch(
            Rectangle((std_low, mean_low), *size, color=BLUE, alpha=0.1, linewidth=0, label=label)
        )
    axes.plot(frontier.std, frontier.mean, "o-", color=BLUE, markersize=4, label="best mean")
    axes.set(xlabel="standard deviation", ylabel="mean", title="What steadiness costs")
    axes.legend()
