"""A goal's value when each random stream counts as one equally likely scenario."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, grad_mode, to_numpy
from torchdase.robust.goals import Goal
from torchdase.robust.improvement import PenalizedLoss
from torchdase.robust.limits import attained, cases, shortfalls
from torchdase.robust.outcomes import Outcomes
from torchdase.robust.resamples import RESAMPLES, numbers_of
from torchdase.robust.results import Solution, grounds_of

# An estimate pools so many draws of the model's errors.
_POOLED_DRAWS = 16


def _equally_likely(names: Sequence[str], values: Tensor) -> dict[str, Outcomes]:
    """For values (outputs, decisions, scenarios)."""
    weights = torch.full_like(values[0, :1], 1 / values.shape[-1])
    return {name: Outcomes(part.clone, weights) for name, part in zip(names, values, strict=True)}


class ScenarioLoss:
    """A goal's loss at each of `a` decisions, whose outputs in S scenarios have normal errors.

    The means alone would understate a tail, as a scenario that was run far away is predicted to be
    about average. So the goal is averaged over draws of those errors.
    """

    def __init__(self, goal: Goal, names: Sequence[str], means: Tensor, stds: Tensor) -> None:
        """The outputs' `means` and `stds` are (outputs, a, S)."""
        self._names, self._means, self._stds = names, means, stds
        outcomes = _equally_likely(self._names, means)

        def at_best(other: Goal) -> Outcomes:
            best = PenalizedLoss(other, outcomes)(outcomes).argmin()
            return _equally_likely(self._names, means[:, best, None])[str(other.output)]

        self._loss = PenalizedLoss(goal._prepared(at_best), outcomes)

    def expected(self, normals: Tensor, rng: np.random.Generator) -> Tensor:
        """(a,): the loss, averaged over the draws (outputs, draws, S) of the errors.

        Under limits each draw also reweighs the scenarios, as a bootstrap does. The penalty then
        keeps the best decision inside the limits by about the error of so few scenarios.
        """
        values = self._means[:, None] + self._stds[:, None] * normals[:, :, None]
        _, draws, decisions, scenarios = values.shape
        outputs = _equally_likely(self._names, values.flatten(1, 2))
        if self._loss.has_limits:
            weights = as_float64(rng.dirichlet(np.ones(scenarios), draws), values.device)
            for outcomes in outputs.values():
                outcomes.weights = weights.repeat_interleave(decisions, 0)
        return self._loss(outputs).view(draws, decisions).mean(0)

    @grad_mode(True)
    def doubts(self, decision: int, normals: Tensor) -> Tensor:
        """(S,): how much each scenario's errors may move the loss at one of the decisions."""
        stds = self._stds[:, decision, None]
        values = (self._means[:, decision, None] + stds * normals).requires_grad_()
        slopes = torch.autograd.grad(
            self._loss(_equally_likely(self._names, values)).sum(), values
        )[0]
        return (slopes.abs() * stds).mean(1).sum(0)


def _with_unseen_extremes(values: Tensor, rng: np.random.Generator) -> Tensor:
    """The values (..., S) with one more beyond each end, by an exponential tail.

    Resamples of the scenarios alone would never be worse than the worst that was seen.
    """
    count, extremes = max(2, round(values.shape[-1] ** 0.5)), []
    for sign in (-1, 1):
        tail = (sign * values).topk(min(count, values.shape[-1])).values
        excess = (tail - tail[..., -1:]).sum(-1) / (count - 1)
        draws = as_float64(rng.exponential(size=tuple(excess.shape)), values.device)
        extremes.append(sign * (tail[..., 0] + excess * draws))
    return torch.cat([values, torch.stack(extremes, -1)], -1)


def on_scenarios(
    solution: Solution, names: Sequence[str], means: Tensor, stds: Tensor, rng: np.random.Generator
) -> Solution:
    """The solution with its figures from the outputs (outputs, S) in S scenarios at its decision.

    Each resample draws the scenarios anew, and the model's errors in them.
    """
    grounds, scenarios = grounds_of(solution), means.shape[-1]
    normals = rng.standard_normal((len(names), RESAMPLES, scenarios))
    values = means[:, None] + stds[:, None] * as_float64(normals, means.device)
    # The Bayesian bootstrap's weights leave no scenario out, which smooths a quantile's resamples.
    weights = as_float64(rng.dirichlet(np.ones(scenarios + 2), RESAMPLES), means.device)
    widened = _with_unseen_extremes(values, rng)
    resampled = {
        name: Outcomes(part.clone, weights) for name, part in zip(names, widened, strict=True)
    }
    samples = to_numpy(numbers_of(grounds.goal, resampled))
    outputs = _equally_likely(names, values[:, None, :_POOLED_DRAWS].flatten(2))
    mean, std, value = to_numpy(numbers_of(grounds.goal, outputs))[0].tolist()
    limits = grounds.goal._evaluate(resampled)[1]
    intervals = [tuple(np.quantile(to_numpy(limit.value), [0.05, 0.95])) for limit in limits]
    # The search has aimed inside the limits, so only a whole interval outside one refutes that.
    is_broken = any(
        (limit.side >= 0 and lower > limit.bound) or (limit.side <= 0 and upper < limit.bound)
        for limit, (lower, upper) in zip(limits, intervals, strict=True)
    )
    message = shortfalls(grounds.goal._evaluate(outputs)[1], True) if is_broken else ""
    grounds = grounds._replace(
        limits=attained(grounds.goal, outputs),
        chances=[chance._probability(outputs) for chance in grounds.goal.chances],
        cases=cases(outputs),
        limit_intervals=intervals,
    )
    figures: dict[str, Any] = {"mean": mean, "std": std, "value": value, "message": message}
    return replace(
        solution, **figures, feasible=not message, _samples=samples.copy, _grounds=grounds
    )
