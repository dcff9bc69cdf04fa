"""Picking runs from a pool of candidates, on the device. The host waits once, for all the picks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.hypervolume import Hypervolume
from torchdase.acquisition.improvement import Improvement
from torchdase.acquisition.pool import Pool
from torchdase.kriging.state import KrigingState

Criterion = Improvement | Hypervolume

# How close a new run may come to a finished one, and to one whose result is still unknown.
APART_FROM_DONE, APART_FROM_PENDING = 1e-7, 1e-3
# Runs that crowd a pending one come last by this, but a fine grid may have no others left.
CROWDING_PENALTY = 1e6
# Under noise, a point is replicated unless a new one promises this much more, in logs.
REPLICATION_BONUS = 0.2
# Several picks at a time are made among so many of the best candidates for each.
_SHORTLIST = 16
# Roughly how the log criterion of a late pick falls with its log variance.
_ELASTICITY = 4


@dataclass
class Picker:
    model: KrigingState
    z: Tensor  # (candidates, k)
    extra: Tensor  # what each gets on top of its score
    noise: Tensor  # (candidates, outputs), of a pick's mean
    replicates: bool

    def __post_init__(self) -> None:
        self._chosen: list[Tensor] = []
        self._scores: list[Tensor] = []

    def greedily(
        self, criterion: Criterion, count: int, stride: int, lie: Tensor | None
    ) -> np.ndarray:
        """`stride` at a time. Each is taken to give its predictions, or the `lie` as its first."""
        pool = Pool(self.model, self.z, count)
        for made in range(0, count, stride):
            values = criterion(pool.mean, pool.variance, self.noise if criterion.noisy else None)
            index = self._take(values, pool, min(stride, count - made))
            if made + stride >= count:
                break
            outputs = pool.mean[index]
            if lie is not None:
                outputs[:, 0] = lie
            criterion = criterion.after(outputs, pool.variance[index])
            pool.observe(index, self.noise[index], None if lie is None else outputs)
        return self._picks()

    def by_thompson(self, criterion: Improvement, normals: Tensor) -> np.ndarray:
        """The best of each posterior draw, from normals (picks, candidates, outputs)."""
        pool = Pool(self.model, self.z, 0)
        draws = pool.sample(normals)
        # With no variance left, feasibility is a steep penalty on the draw's violation.
        feasible = criterion.log_feasibility(draws, torch.full_like(draws, 1e-3))
        for values in draws[..., 0] + feasible:
            self._take(values, pool, 1)
        return self._picks()

    def _take(self, values: Tensor, pool: Pool, count: int) -> Tensor:
        """The indices of the best, which later picks then keep clear of."""
        values = (values + self.extra).nan_to_num(-torch.inf, neginf=-torch.inf)
        scores, index = values.topk(min(len(values), 1 if count == 1 else _SHORTLIST * count))
        if count > 1:
            scores, best = self._discounted(scores, index, pool).topk(min(count, len(index)))
            index = index[best]
        self._chosen.append(index)
        self._scores.append(scores)
        gaps = torch.cdist(self.z[index], self.z, torch.inf).amin(0)
        self.extra = self.extra.where(gaps >= APART_FROM_PENDING, self.extra - CROWDING_PENALTY)
        again = REPLICATION_BONUS if self.replicates else -torch.inf
        self.extra = self.extra.masked_fill(gaps <= APART_FROM_DONE, again)
        return index

    def _discounted(self, scores: Tensor, index: Tensor, pool: Pool) -> Tensor:
        """Falling scores, each less what a run at the most similar better candidate would teach."""
        taught = pool.correlations(index).square().triu(1).amax(-2).view(-1, len(index)).mean(0)
        z = self.z[index]
        nearness = torch.cdist(z, z, torch.inf).reciprocal().triu(1).amax(0)
        scores = scores + _ELASTICITY * (1 - taught).clamp_min(1e-12).log()
        scores = scores.where(nearness <= 1 / APART_FROM_PENDING, scores - CROWDING_PENALTY)
        return scores.masked_fill(nearness >= 1 / APART_FROM_DONE, -torch.inf)

    def _picks(self) -> np.ndarray:
        """Without those that were made when no candidate was left."""
        chosen, scores = torch.cat(self._chosen), torch.cat(self._scores)
        rows = to_numpy(torch.column_stack([self.z[chosen], scores]))
        return rows[rows[:, -1] > -np.inf, :-1]
