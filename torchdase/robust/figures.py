"""A goal as a list of figures: the statistics of single outputs that it optimises or limits."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase.errors import InputError
from torchdase.robust.goals import (
    Chance,
    Goal,
    Limit,
    MaxMean,
    MinMean,
    MinVariance,
    Outputs,
    Quantile,
    WorstCase,
)
from torchdase.robust.improvement import PenalizedLoss
from torchdase.robust.outcomes import Outcomes
from torchdase.space.region import read_limits

# Runs measure a tail by themselves once about so many of them lie in it.
_RUNS_IN_A_TAIL = 5
# The same for a spread, and for the worst case.
RUNS_FOR_A_SPREAD, _RUNS_FOR_THE_WORST = 10, 100


@dataclass(frozen=True)
class Deviation(Goal):
    """The standard deviation."""

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return outcomes.std


@dataclass(frozen=True, kw_only=True)
class _Distance(Quantile):
    """A quantile of the output's distance from a centre."""

    centre: float

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return outcomes.quantile((outcomes.values - self.centre).abs(), self.probability)


class Figure(NamedTuple):
    """The value of the goal `statistic` on its output. An objective has no `limit`."""

    name: str
    statistic: Goal
    limit: tuple[float, float] | None = None  # with equal ends for a target

    @property
    def output(self) -> str:
        return str(self.statistic.output)

    @property
    def is_maximized(self) -> bool:
        return self.statistic._sign < 0

    @property
    def is_mean(self) -> bool:
        return isinstance(self.statistic, MinMean | MaxMean)

    @property
    def is_target(self) -> bool:
        return self.limit is not None and self.limit[0] == self.limit[1]

    @property
    def least_runs(self) -> int:
        """How many independent runs measure it without a model."""
        if isinstance(self.statistic, Quantile):
            tail = min(self.statistic.probability, 1 - self.statistic.probability)
            return round(_RUNS_IN_A_TAIL / tail)
        if isinstance(self.statistic, WorstCase):
            return _RUNS_FOR_THE_WORST
        return 2 if self.is_mean else RUNS_FOR_A_SPREAD

    def value(self, outputs: Outputs) -> Tensor:
        """At each decision of the outputs."""
        return self.statistic._sign * self.statistic._cost(outputs[self.output])

    def prepared(self, outputs: Callable[[], Outputs]) -> Figure:
        """Ready to evaluate. Some goals first look at the `outputs` of decisions everywhere."""

        def at_best(goal: Goal) -> Outcomes:
            everywhere = outputs()
            best = PenalizedLoss(goal, dict(everywhere))(dict(everywhere)).argmin()
            outcomes = everywhere[self.output]
            return Outcomes(outcomes.values[best, None].clone, outcomes.weights)

        return self._replace(statistic=self.statistic._prepared(at_best))


def figures_of(
    goal: Goal, objectives: Sequence[str], mean_limits: Mapping[str, tuple[float, float]]
) -> list[Figure]:
    """The goal's value on each of the objectives, and then everything that is limited.

    An objective's figure has its output's name, and so has a limited mean of any other output.
    """
    figures = [Figure(name, replace(goal, output=name)) for name in objectives]
    means = list(mean_limits.items())
    for name in objectives:
        if (max_std := getattr(goal, "max_std", None)) is not None:
            label = "the standard deviation" + f" of {name}" * (len(objectives) > 1)
            figures.append(Figure(label, Deviation(output=name), (-math.inf, max_std)))
        if isinstance(goal, MinVariance):
            ends = (goal.min_mean, goal.max_mean) if goal.target is None else (goal.target,) * 2
            means.append((name, _with_open_ends(*ends)))
    for chance in goal.chances:
        if chance.probability is None:
            means.append((chance.output, read_limits("Chance", (chance.low, chance.high))))
        else:
            figures.append(_figure_of_chance(chance, chance.probability))
    for name, limit in means:
        if any(map(math.isfinite, limit)):
            label = f"the mean of {name}" if name in objectives else name
            figures.append(Figure(label, MinMean(output=name), limit))
    return _with_limits_merged(figures)


def _with_open_ends(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high


def _figure_of_chance(chance: Chance, probability: float) -> Figure:
    """A chance is a limit on a quantile, which unlike a share tells how far the limit is."""
    name, (low, high) = chance.output, _with_open_ends(chance.low, chance.high)
    if math.isinf(low):
        label = f"the {probability:g} quantile of {name}"
        return Figure(label, Quantile(probability, output=name), (low, high))
    if math.isinf(high):
        label = f"the {1 - probability:g} quantile of {name}"
        return Figure(label, Quantile(probability, maximize=True, output=name), (low, high))
    label = f"the {probability:g} quantile of {name}'s distance from {(low + high) / 2:g}"
    distance = _Distance(probability, centre=(low + high) / 2, output=name)
    return Figure(label, distance, (-math.inf, (high - low) / 2))


def _with_limits_merged(figures: list[Figure]) -> list[Figure]:
    """Two limits on one figure become the range that both allow."""
    by_name: dict[str, Figure] = {}
    for figure in figures:
        earlier = by_name.setdefault(figure.name, figure)
        if earlier.limit and figure.limit:
            lows, highs = zip(earlier.limit, figure.limit, strict=True)
            if max(lows) > min(highs):
                raise InputError(f"The limits on {figure.name} contradict each other.")
            by_name[figure.name] = earlier._replace(limit=(max(lows), min(highs)))
    return list(by_name.values())


def outcomes_of(names: Sequence[str], values: Tensor, weights: Tensor) -> dict[str, Outcomes]:
    """For values (outputs, decisions, scenarios), and weights that broadcast to one output's."""
    return {name: Outcomes(part.clone, weights) for name, part in zip(names, values, strict=True)}


def values_of(figures: Sequence[Figure], outputs: Outputs) -> Tensor:
    """(figures, decisions)."""
    return torch.stack([figure.value(outputs) for figure in figures])


@dataclass(frozen=True, kw_only=True)
class OfFigures(Goal):
    """The goal of optimising the first figure within the limits of the others."""

    figures: Sequence[Figure]

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return self.figures[0].statistic._cost(outcomes)

    def _evaluate(self, outputs: Outputs) -> tuple[Tensor, list[Limit]]:
        limits = []
        for figure in self.figures[1:]:
            (low, high), value = figure.limit or (-math.inf, math.inf), figure.value(outputs)
            sides = {0: low} if low == high else {-1: low, 1: high}
            limits += [
                Limit(figure.name, value, side, end)
                for side, end in sides.items()
                if math.isfinite(end)
            ]
        return self._cost(outputs[self.figures[0].output]), limits
