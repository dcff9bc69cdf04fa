"""What a goal's figures may truly be, given a random sample of runs at one decision."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.robust.figures import Figure, outcomes_of, values_of
from torchdase.robust.limits import attained, cases
from torchdase.robust.results import Solution, grounds_of

# A distribution pools so many draws of the model's errors.
_POOLED_DRAWS = 16


def with_unseen_extremes(values: Tensor, exponentials: Tensor) -> Tensor:
    """The values (..., S) with one more beyond each end, by standard `exponentials` (..., 2).

    Resamples of the runs alone would never be worse than the worst that was seen.
    """
    count, extremes = max(2, round(values.shape[-1] ** 0.5)), []
    for sign, draws in zip((-1, 1), exponentials.unbind(-1), strict=True):
        tail = (sign * values).topk(min(count, values.shape[-1])).values
        excess = (tail - tail[..., -1:]).sum(-1) / (count - 1)
        extremes.append(sign * (tail[..., 0] + excess * draws))
    return torch.cat([values, torch.stack(extremes, -1)], -1)


def resampled_figures(
    figures: Sequence[Figure], names: Sequence[str], runs: Tensor, rng: np.random.Generator
) -> Tensor:
    """(figures, resamples), from the named outputs' runs (outputs, resamples, S).

    It is Rubin's Bayesian bootstrap, whose weights leave no run out. That smooths a quantile.
    """
    _, resamples, count = runs.shape
    weights = as_float64(rng.dirichlet(np.ones(count + 2), resamples), runs.device)
    widened = with_unseen_extremes(
        runs, as_float64(rng.exponential(size=(resamples, 2)), runs.device)
    )
    return values_of(figures, outcomes_of(names, widened, weights))


def with_cases(
    solution: Solution, names: Sequence[str], values: Tensor, weights: Tensor
) -> Solution:
    """The solution with the outputs' distribution from draws (outputs, draws, S) in S scenarios."""
    grounds, pooled = grounds_of(solution), values[:, None, :: len(values[0]) // _POOLED_DRAWS]
    count = pooled.shape[2]
    outputs = outcomes_of(names, pooled.flatten(2), weights.repeat(count)[None] / count)
    chances = [chance._probability(outputs) for chance in grounds.goal.chances]
    limits = attained(grounds.goal, outputs)
    grounds = grounds._replace(limits=limits, chances=chances, cases=cases(outputs))
    return replace(solution, _grounds=grounds)
