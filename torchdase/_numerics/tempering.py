"""Sampling a density on the unit cube by tempered sequential Monte Carlo.

The particles start as draws from a density q. They pass through q^(1 − β) · p^β as β rises from 0
to 1: at each stage they are weighted, resampled, and moved by Metropolis steps (Del Moral, Doucet
and Jasra, 2006). A step adds a multiple of the difference between two other particles, which has
the shape and the size of the density itself (ter Braak, 2006). So it needs no gradient, keeps
linear equalities, and weighs separate modes.

Each *island* is a population with a density of its own. All are evaluated in one batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.linalg import log_diagonal_sum

# Each rise of β leaves this share of the particles effective.
_EFFECTIVE_SHARE = 0.5
# The last stage jumps to β = 1 however much is left.
_MOST_STAGES = 60
# A step is the difference of two particles times a factor, whose logarithm is uniform from this one
# up to 1. Short steps follow a curved ridge. This share has exactly 1, which leads between modes.
_LEAST_FACTOR, _JUMP_SHARE = 0.05, 0.1


@dataclass(frozen=True)
class Peaks:
    """A density to start from: half uniform, and half normal around some known peaks.

    From a uniform start alone, the particles would settle on a wide plateau before any of them has
    met a narrow peak, even one that holds nearly all the probability.
    """

    centres: Tensor  # (peaks, k)
    factors: Tensor  # (peaks, k, k): the Cholesky factors of their precisions

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """So many points (count, k), less those that fall outside the cube."""
        centres, factors = to_numpy(self.centres), to_numpy(self.factors)
        peaks, k = rng.integers(len(centres), size=count), centres.shape[1]
        steps = np.linalg.solve(factors.mT[peaks], rng.normal(size=(count, k, 1)))[..., 0]
        u = np.where(rng.random((count, 1)) < 0.5, rng.random((count, k)), centres[peaks] + steps)
        return u[((u >= 0) & (u <= 1)).all(1)]

    def log_density(self, u: Tensor) -> Tensor:
        scores = (u.flatten(0, -2) - self.centres[:, None]) @ self.factors
        heights = log_diagonal_sum(self.factors) - u.shape[-1] * math.log(2 * math.pi) / 2
        of_peaks = (heights[:, None] - scores.square().sum(-1) / 2).logsumexp(0)
        return softplus(of_peaks - math.log(len(self.centres))).view(u.shape[:-1])


@dataclass(frozen=True)
class Sampler:
    """The density, and the coordinates in which the particles move.

    Attributes:
        log_density: Of p, from points (islands, particles, k) to (islands, particles).
        allows: Which of the points (count, k) are in the support, if not the whole cube is. It is
            only asked about moves that would be accepted.
        warps: (k,). Every other step is taken in the coordinates log(1 + warp · u). Where
            those are the inputs' logarithms, a ridge along a fixed product is straight in them.
        start: The density q within the support, unless that is uniform.
    """

    log_density: Callable[[Tensor], Tensor]
    allows: Callable[[np.ndarray], np.ndarray] | None
    warps: Tensor
    rng: np.random.Generator
    start: Peaks | None = None

    def sample(self, points: Tensor, moves: int, last_moves: int) -> Tensor:
        """From `points` that are draws from q, with so many moves at each stage and the last."""
        values, power = self._values(points), 0.0
        for stage in range(_MOST_STAGES + 1):
            log_ratios = np.nan_to_num(to_numpy(values[..., 1]), nan=-1e300, neginf=-1e300)
            rise = 1 - power if stage == _MOST_STAGES else _next_rise(log_ratios, 1 - power)
            is_last, power = rise == 1 - power, power + rise
            chosen = torch.as_tensor(self._resampled(rise * log_ratios), device=points.device)
            points, values = (
                part.take_along_dim(chosen[..., None], 1) for part in (points, values)
            )
            for move in range(last_moves if is_last else moves):
                points, values = self._move(points, values, power, is_curved=move % 2 == 1)
            if is_last:
                break
        return points

    def _values(self, points: Tensor) -> Tensor:
        """(..., 2): log q, and log (p / q)."""
        of_target = self.log_density(points)
        of_start = (
            torch.zeros_like(of_target) if self.start is None else self.start.log_density(points)
        )
        return torch.stack([of_start, of_target - of_start], -1)

    def _resampled(self, log_weights: np.ndarray) -> np.ndarray:
        """The indices of a systematic resample of each island."""
        totals = np.exp(log_weights - log_weights.max(1, keepdims=True)).cumsum(1)
        count = totals.shape[1]
        marks = (self.rng.random() + np.arange(count)) / count
        return np.array([np.searchsorted(row, marks * row[-1]) for row in totals])

    def _move(
        self, points: Tensor, values: Tensor, power: float, is_curved: bool
    ) -> tuple[Tensor, Tensor]:
        rng, shape, device = self.rng, points.shape[:-1], points.device
        factors = _LEAST_FACTOR ** rng.random(shape)
        factors[rng.random(shape) < _JUMP_SHARE] = 1
        factor, log_chance = as_float64([factors, np.log1p(-rng.random(shape))], device)
        partners = torch.as_tensor(rng.integers(shape.numel(), size=(2, *shape)), device=device)

        coordinates = (self.warps * points).log1p() if is_curved else points
        first, second = coordinates.flatten(0, 1)[partners]
        steps = factor[..., None] * (first - second)
        moved = (coordinates + steps).expm1() / self.warps if is_curved else points + steps
        is_inside = ((moved >= 0) & (moved <= 1)).all(-1)
        moved_values = self._values(moved.clamp(0, 1))
        of_start, of_ratio = (moved_values - values).unbind(-1)
        log_jacobian = steps.sum(-1) if is_curved else 0.0
        is_accepted = is_inside & (log_chance < of_start + power * of_ratio + log_jacobian)
        if self.allows is not None:
            allowed = to_numpy(is_accepted).copy()
            allowed[allowed] = self.allows(to_numpy(moved)[allowed])
            is_accepted = torch.as_tensor(allowed, device=device)
        return moved.where(is_accepted[..., None], points), moved_values.where(
            is_accepted[..., None], values
        )


def _next_rise(log_ratios: np.ndarray, most: float) -> float:
    """The greatest rise of β, up to `most`, after which enough of the particles are effective."""
    gaps = log_ratios - log_ratios.max(1, keepdims=True)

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
