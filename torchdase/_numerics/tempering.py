"""Sampling a density on the unit cube by tempered sequential Monte Carlo.

The particles start uniform. They pass through the densities p^β as β rises from 0 to 1: at each
stage they are weighted, resampled, and moved by Metropolis steps (Del Moral, Doucet and Jasra,
2006). A step adds a multiple of the difference between two other particles, which has the shape and
the size of the density itself (ter Braak, 2006). So it needs no gradient, keeps linear equalities,
and weighs separate modes.

Each *island* is a population with a density of its own. All are evaluated in one batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy

# Each rise of β leaves this share of the particles effective.
_EFFECTIVE_SHARE = 0.5
# The last stage jumps to β = 1 however much is left.
_MOST_STAGES = 60
# A step is the difference of two particles times a factor, whose logarithm is uniform from this one
# up to 1. Short steps follow a curved ridge. This share has exactly 1, which leads between modes.
_LEAST_FACTOR, _JUMP_SHARE = 0.05, 0.1


@dataclass(frozen=True)
class Sampler:
    """The density, and the coordinates in which the particles move.

    Attributes:
        log_density: From points (islands, particles, k) to (islands, particles).
        allows: Which of the points (count, k) are in the support, if not the whole cube is. It is
            only asked about moves that would be accepted.
        curvatures: (k,). Every other step is taken in the coordinates log(1 + curvature · u). Where
            those are the inputs' logarithms, a ridge along a fixed product is straight in them.
    """

    log_density: Callable[[Tensor], Tensor]
    allows: Callable[[np.ndarray], np.ndarray] | None
    curvatures: Tensor
    rng: np.random.Generator

    def sample(self, uniform: Tensor, moves: int, last_moves: int) -> Tensor:
        """From `uniform` particles, with so many `moves` at each stage and at the last."""
        points, values, power = uniform, self.log_density(uniform), 0.0
        for stage in range(_MOST_STAGES + 1):
            on_host = np.nan_to_num(to_numpy(values), nan=-1e300, neginf=-1e300)
            rise = 1 - power if stage == _MOST_STAGES else _next_rise(on_host, 1 - power)
            is_last, power = rise == 1 - power, power + rise
            chosen = torch.as_tensor(self._resampled(rise * on_host), device=points.device)
            points, values = points.take_along_dim(chosen[..., None], 1), values.gather(1, chosen)
            for move in range(last_moves if is_last else moves):
                points, values = self._move(points, values, power, is_curved=move % 2 == 1)
            if is_last:
                break
        return points

    def _resampled(self, log_weights: np.ndarray) -> np.ndarray:
        """The indices of a systematic resample of each island."""
        totals = np.exp(log_weights - log_weights.max(1, keepdims=True)).cumsum(1)
        count = totals.shape[1]
        marks = (self.rng.random() + np.arange(count)) / count
        return np.array([np.searchsorted(row, marks * row[-1]) for row in totals])

    def _move(
        self, points: Tensor, values: Tensor, power: float, is_curved: bool
    ) -> tuple[Tensor, Tensor]:
        rng, shape, device = self.rng, values.shape, points.device
        factors = _LEAST_FACTOR ** rng.random(shape)
        factors[rng.random(shape) < _JUMP_SHARE] = 1
        factor, log_chance = as_float64([factors, np.log1p(-rng.random(shape))], device)
        partners = torch.as_tensor(rng.integers(values.numel(), size=(2, *shape)), device=device)

        coordinates = (self.curvatures * points).log1p() if is_curved else points
        first, second = coordinates.flatten(0, 1)[partners]
        steps = factor[..., None] * (first - second)
        moved = (coordinates + steps).expm1() / self.curvatures if is_curved else points + steps
        is_inside = ((moved >= 0) & (moved <= 1)).all(-1)
        moved_values = self.log_density(moved.clamp(0, 1))
        log_jacobian = steps.sum(-1) if is_curved else 0.0
        is_accepted = is_inside & (log_chance < power * (moved_values - values) + log_jacobian)
        if self.allows is not None:
            allowed = to_numpy(is_accepted).copy()
            allowed[allowed] = self.allows(to_numpy(moved)[allowed])
            is_accepted = torch.as_tensor(allowed, device=device)
        return moved.where(is_accepted[..., None], points), moved_values.where(is_accepted, values)


def _next_rise(log_densities: np.ndarray, most: float) -> float:
    """The greatest rise of β, up to `most`, after which enough of the particles are effective."""
    gaps = log_densities - log_densities.max(1, keepdims=True)

    def is_enough(rise: float) -> bool:
        weights = np.exp(rise * gaps)
        effective = weights.sum(1) ** 2 / np.square(weights).sum(1)
        return bool(effective.mean() >= _EFFECTIVE_SHARE * gaps.shape[1])

    if is_enough(most):
        return most
    low, high = math.log(1e-20), math.log(most)
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if is_enough(math.exp(middle)) else (low, middle)
    return math.exp(low)
