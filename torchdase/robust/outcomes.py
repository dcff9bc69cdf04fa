"""The distribution of an output over the environment, at each of many decisions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor


def safe_sqrt(values: Tensor) -> Tensor:
    """With a finite slope at zero."""
    return values.clamp_min(1e-300).sqrt()


class Outcomes:
    """Each statistic has a value for each decision."""

    def __init__(
        self,
        values: Callable[[], Tensor],
        weights: Tensor,
        moments: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """`values` gives (decisions, S); `moments` are mean and deviation, if known sooner."""
        self._values, self.weights, self._moments = values, weights, moments

    def apart(self) -> tuple[Tensor, Tensor | float]:
        """Each environment's expected output, and the variance of a run around it."""
        return self.values, 0.0

    @cached_property
    def values(self) -> Tensor:
        return self._values()

    def expectation(self, values: Tensor) -> Tensor:
        """Of some function of the values, of which less is better."""
        return (self.weights * values).sum(-1)

    @cached_property
    def mean(self) -> Tensor:
        return self.expectation(self.values) if self._moments is None else self._moments[0]

    @property
    def low_mean(self) -> Tensor:
        """The mean as a lower limit on it sees it, which differs if the distribution is unknown."""
        return self.mean

    @cached_property
    def std(self) -> Tensor:
        if self._moments is not None:
            return self._moments[1]
        return safe_sqrt(self.expectation((self.values - self.mean[..., None]).square()))

    def squared_loss(self, target: float) -> Tensor:
        return (self.mean - target).square() + self.std.square()

    def _ordered(self, values: Tensor) -> tuple[Tensor, Tensor]:
        ordered, order = values.sort(-1)
        return ordered, self.weights.expand_as(values).gather(-1, order)

    def quantile(self, values: Tensor, probability: float) -> Tensor:
        """The least value at which the distribution reaches the probability."""
        ordered, weights = self._ordered(values)
        index = (weights.cumsum(-1) < probability - 1e-12).sum(-1, keepdim=True)
        return ordered.gather(-1, index.clamp_max(values.shape[-1] - 1)).squeeze(-1)

    def tail_mean(self, values: Tensor, probability: float) -> Tensor:
        """The mean of the largest values, beyond that quantile."""
        ordered, weights = self._ordered(values)
        shares = torch.minimum(weights, (weights.cumsum(-1) - probability).clamp_min(0))
        return (shares * ordered).sum(-1) / (1 - probability)


class RunOutcomes(Outcomes):
    """Those of single runs: the expected outputs, and noise whose variance differs between them."""

    def __init__(self, expected: Outcomes, values: Callable[[], Tensor], noise: Tensor) -> None:
        # By the law of total variance, which the points' own draws of the noise only approach.
        std = safe_sqrt(expected.std.square() + expected.expectation(noise))
        super().__init__(values, expected.weights, (expected.mean, std))
        self._expected, self._noise = expected, noise

    def apart(self) -> tuple[Tensor, Tensor | float]:
        return self._expected.values, self._noise
