"""A dual response's best decision, kept so far inside its limits that it likely meets them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import grad_mode
from torchdase.robust.dual import DualResponse
from torchdase.robust.figures import Deviation, Figure, OfFigures
from torchdase.robust.resamples import Choice
from torchdase.robust.results import Solution, grounds_of
from torchdase.space.region import Region


@grad_mode(False)
def assured_solution(
    dual: DualResponse, figures: Sequence[Figure], region: Region, assurance: float
) -> tuple[Solution, list[Figure]]:
    """The best decision for the first figure, and the figures as they are evaluated there.

    The problem is solved twice. The second time, each limit is moved inwards by its figure's error
    at the first solution, so that together they hold with about the probability `assurance`.
    """
    under = dual._under(None)
    statistic = figures[0].statistic._prepared(lambda other: dual._at_best(other, *under, region))  # type: ignore[arg-type]
    figures = [figures[0]._replace(statistic=statistic), *figures[1:]]

    def solve(some: Sequence[Figure]) -> tuple[Tensor, Choice]:
        goal = OfFigures(figures=some, output=statistic.output)
        return dual._best(goal, *under, region)[1:]  # type: ignore[arg-type]

    decision, choice = solve(figures)
    count = sum(
        figure.limit is not None and figure.limit[0] < figure.limit[1] for figure in figures
    )
    if count and choice.is_feasible:
        level = assurance ** (1 / count)
        decision = solve([_tightened(dual, decision, figure, level) for figure in figures])[0]
    if choice.is_feasible:
        dual._check_evidence(statistic, decision)
    solution = dual._solution(statistic, decision, None, choice)
    return replace(solution, feasible=choice.is_feasible), figures


def _tightened(dual: DualResponse, decision: Tensor, figure: Figure, level: float) -> Figure:
    if figure.limit is None or figure.limit[0] == figure.limit[1]:
        return figure
    (low, high), (value, draw) = figure.limit, figure_at(dual, decision, figure, None)
    below, above = np.quantile(draw() - value, [1 - level, level])
    # A range that is narrower than its errors keeps a little room around its middle.
    most = 0.45 * (high - low)
    return figure._replace(limit=(low + min(-below, most), high - min(above, most)))


@grad_mode(False)
def figure_at(
    dual: DualResponse, x: Any, figure: Figure, solution: Solution | None
) -> tuple[float, Callable[[], np.ndarray]]:
    """A figure's value at the decision x, and what makes its resamples.

    If x is a `solution`'s, those of its output allow for its having been chosen.
    """
    if solution is not None and (goal := grounds_of(solution).goal).output == figure.output:
        is_moment = figure.is_mean or isinstance(figure.statistic, Deviation)
        if figure.statistic is goal or is_moment:
            column = 2 if figure.statistic is goal else int(not figure.is_mean)
            value = (solution.mean, solution.std, solution.value)[column]
            return value, lambda: solution._samples()[:, column]
    there = dual._solution(figure.statistic, dual._read(x), None, None)
    return there.value, lambda: there._samples()[:, 2]
