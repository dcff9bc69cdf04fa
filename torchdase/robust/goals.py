"""What to optimise, as functions of the outputs' distributions."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchdase.errors import InputError, check_choice, check_probability
from torchdase.robust.outcomes import Outcomes
from torchdase.space.region import read_limits

Outputs = Mapping[str, Outcomes]


class Limit(NamedTuple):
    """value ≤ bound if side is 1, ≥ if it is −1, and = if it is 0."""

    name: str
    value: Tensor
    side: int
    bound: float


def _check_number(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")


def _mean_limits(
    name: str, outcomes: Outcomes, low: float | None, high: float | None
) -> list[Limit]:
    limits = [] if low is None else [Limit(name, outcomes.low_mean, -1, low)]
    return limits if high is None else [*limits, Limit(name, outcomes.mean, 1, high)]


@dataclass(frozen=True)
class Chance:
    """An output must lie between `low` and `high` with at least this probability.

    With probability=None, the limits are on its mean.
    """

    output: str
    low: float | None = None
    high: float | None = None
    probability: float | None = 0.95

    def __post_init__(self) -> None:
        read_limits("Chance's (low, high)", (self.low, self.high))
        if self.probability is not None:
            check_probability("probability", self.probability)

    def _probability(self, outputs: Outputs) -> float:
        """With which the output is within the limits, at one decision."""
        own, (low, high) = outputs[self.output], read_limits("Chance", (self.low, self.high))
        return 1 - float(own.expectation(((own.values < low) | (own.values > high)).to(own.values)))

    def _limits(self, outputs: Outputs) -> list[Limit]:
        check_choice("Chance's output", self.output, outputs)
        outcomes, p = outputs[self.output], self.probability
        if p is None:
            return _mean_limits(f"the mean of {self.output}", outcomes, self.low, self.high)
        if self.low is None and self.high is not None:
            return [
                Limit(
                    f"the {p:g} quantile of {self.output}",
                    outcomes.quantile(outcomes.values, p),
                    1,
                    self.high,
                )
            ]
        if self.high is None and self.low is not None:
            value = -outcomes.quantile(-outcomes.values, p)
            return [Limit(f"the {1 - p:g} quantile of {self.output}", value, -1, self.low)]
        low, high = read_limits("Chance", (self.low, self.high))
        distance = outcomes.quantile((outcomes.values - (low + high) / 2).abs(), p)
        return [
            Limit(
                f"the {p:g} quantile of {self.output}'s distance from mid-range",
                distance,
                1,
                (high - low) / 2,
            )
        ]


@dataclass(frozen=True, kw_only=True)
class Goal(ABC):
    """Every goal also takes `output`, if there are several, and a list of `chances` on them."""

    output: str | None = None
    chances: Sequence[Chance] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.chances, Sequence) or not all(
            isinstance(c, Chance) for c in self.chances
        ):
            raise InputError(f"chances must be a list of td.robust.Chance, not {self.chances!r}.")
        for name in ("max_std", "max_mean", "min_mean", "target"):
            _check_number(name, getattr(self, name, None))
        if hasattr(self, "probability"):
            check_probability("probability", self.probability)

    @property
    def _sign(self) -> int:
        """−1 if the goal's value is maximised."""
        return -1 if getattr(self, "maximize", False) else 1

    @abstractmethod
    def _cost(self, outcomes: Outcomes) -> Tensor:
        """The goal's value times its sign."""

    def _own_limits(self, outcomes: Outcomes) -> list[Limit]:
        limit = getattr(self, "max_std", None)
        return [] if limit is None else [Limit("the standard deviation", outcomes.std, 1, limit)]

    def _prepared(self, solve: Callable[[Goal], Outcomes]) -> Goal:
        """The goal with what it must first learn from the solutions of others."""
        return self

    def _named(self, outputs: Sequence[str]) -> Goal:
        free = [name for name in outputs if all(c.output != name for c in self.chances)] or outputs
        name = self.output or (free[0] if len(free) == 1 else None)
        check_choice("The goal's output", name, outputs)
        return replace(self, output=name)

    def _evaluate(self, outputs: Outputs) -> tuple[Tensor, list[Limit]]:
        own = outputs[str(self.output)]
        others = [limit for chance in self.chances for limit in chance._limits(outputs)]
        return self._cost(own), [*self._own_limits(own), *others]


@dataclass(frozen=True)
class MinMean(Goal):
    """The least mean, with a standard deviation of at most `max_std`."""

    max_std: float | None = None

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return outcomes.mean


@dataclass(frozen=True)
class MaxMean(Goal):
    """The greatest mean, with a standard deviation of at most `max_std`."""

    max_std: float | None = None
    _sign = -1

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return -outcomes.low_mean


@dataclass(frozen=True, kw_only=True)
class MinVariance(Goal):
    """The least variance, with the mean on `target` or within limits."""

    target: float | None = None
    max_mean: float | None = None
    min_mean: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target is not None and (self.max_mean, self.min_mean) != (None, None):
            raise InputError("Give target, or limits on the mean, but not both.")

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return outcomes.std.square()

    def _own_limits(self, outcomes: Outcomes) -> list[Limit]:
        if self.target is not None:
            return [Limit("the mean", outcomes.mean, 0, self.target)]
        return _mean_limits("the mean", outcomes, self.min_mean, self.max_mean)


@dataclass(frozen=True)
class SquaredLoss(Goal):
    """The least expected squared distance from a target: squared bias plus variance."""

    target: float

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return outcomes.squared_loss(self.target)


@dataclass(frozen=True)
class WeightedMetric(Goal):
    """The point of the frontier that is nearest to the ideal of the best mean and least deviation.

    Each of the two is scaled to run from 0 to 1 along the frontier.

    Args:
        weight: That of the standard deviation, from 0 to 1. The mean has the rest.
        p: The power of the metric, from 1 to infinity.
        maximize: Whether a larger mean is better.
    """

    weight: float = 0.5
    p: float = 2.0
    _: KW_ONLY
    maximize: bool = False
    _ends: tuple[float, ...] = field(default=(0, 1, 0, 1), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 <= self.weight <= 1 and self.p >= 1):
            raise InputError(
                f"weight must be from 0 to 1 and p at least 1, not {self.weight} and {self.p}."
            )

    _sign = 1

    def _prepared(self, solve: Callable[[Goal], Outcomes]) -> Goal:
        kind = MaxMean if self.maximize else MinMean
        best, calm = (
            solve(goal(output=self.output, chances=self.chances)) for goal in (kind, MinVariance)
        )
        return replace(self, _ends=tuple(map(float, (best.mean, calm.mean, calm.std, best.std))))

    def _cost(self, outcomes: Outcomes) -> Tensor:
        best, worst, least, most = self._ends
        gaps = torch.stack(
            [
                (outcomes.std - least) / (most - least or 1),
                (outcomes.mean - best) / (worst - best or 1),
            ],
            -1,
        )
        weights = gaps.new_tensor([self.weight, 1 - self.weight]) ** (
            1 if math.isinf(self.p) else 1 / self.p
        )
        return torch.linalg.vector_norm(weights * gaps, self.p, dim=-1)


@dataclass(frozen=True)
class SignalToNoise(Goal):
    """The greatest of Taguchi's ratios, in decibels.

    "smaller" is better: −10 log E(y²). "larger": −10 log E(1/y²).
    "nominal": 10 log(mean²/variance).
    """

    kind: Literal["smaller", "larger", "nominal"]
    _sign = -1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, ["smaller", "larger", "nominal"])

    def _cost(self, outcomes: Outcomes) -> Tensor:
        if self.kind == "larger":
            # An output at or below zero is as bad as can be, not good again.
            loss = outcomes.expectation(outcomes.values.clamp_min(1e-100) ** -2)
        elif self.kind == "smaller":
            loss = outcomes.squared_loss(0.0)
        else:
            loss = (outcomes.std / outcomes.mean).square()
        return 10 * (loss + 1e-300).log10()


@dataclass(frozen=True)
class Quantile(Goal):
    """The least value that the output stays below with this probability; or the mirror of that."""

    probability: float = 0.95
    _: KW_ONLY
    maximize: bool = False

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return outcomes.quantile(self._sign * outcomes.values, self.probability)


@dataclass(frozen=True)
class CVaR(Quantile):
    """The best mean of the worst cases, which have probability 1 − `probability`."""

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return outcomes.tail_mean(self._sign * outcomes.values, self.probability)


@dataclass(frozen=True, kw_only=True)
class WorstCase(Goal):
    """The best worst case. For an unbounded distribution, that is the worst of its sample."""

    maximize: bool = False

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return (self._sign * outcomes.values).amax(-1)


@dataclass(frozen=True)
class _OnTarget(Goal):
    target: float

    def _cost(self, outcomes: Outcomes) -> Tensor:
        return (outcomes.mean - self.target).square()


def check_goal(goal: object) -> Goal:
    if not isinstance(goal, Goal):
        raise InputError(f"goal must be an object such as td.robust.MinMean(), not {goal!r}.")
    return goal


def nominal(goal: Goal) -> Goal:
    """What somebody who ignores all variation would aim for."""
    chances = [replace(chance, probability=None) for chance in goal.chances]
    if (target := getattr(goal, "target", None)) is not None:
        return _OnTarget(target, output=goal.output, chances=chances)
    larger = (
        isinstance(goal, MaxMean)
        or getattr(goal, "maximize", False)
        or getattr(goal, "kind", "") == "larger"
    )
    return (MaxMean if larger else MinMean)(output=goal.output, chances=chances)
