"""Expected hypervolume improvement, with a front that grows without the host's help.

What the front does not dominate, above a reference point, is kept as disjoint boxes [l, u]. With
ψ(t) = E max(Y − t, 0) for each independent normal objective Y, the expected gain in hypervolume is

    Σ over boxes  Π over objectives  (ψ(l) − ψ(u))
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.acquisition.improvement import Improvement, IndexedLimits, expected_excess

# Stands for infinity, among standardised gains.
_FAR = 1e6
# The boxes that are kept: so many for each point and objective beyond the second, and in all. The
# smallest of any more are dropped, which bounds the cost of many objectives.
_BOXES_A_POINT, _MOST_BOXES = 3, 1500


@dataclass(frozen=True, eq=False)
class Hypervolume:
    """The log of that gain times the probability of feasibility, from moments (points, outputs).

    The objectives are the first outputs, and more is better.
    """

    constraints: IndexedLimits
    lower: Tensor  # (boxes, objectives); a box may be empty
    upper: Tensor
    front: Tensor  # (points, objectives): the reference, and all that was added since

    noisy: ClassVar[bool] = False
    best_f: ClassVar[None] = None

    @classmethod
    def of(
        cls, front: np.ndarray, reference: np.ndarray, limits: IndexedLimits, device: torch.device
    ) -> Hypervolume:
        corner = as_float64(reference[None], device)
        criterion = cls(limits, corner, torch.full_like(corner, _FAR), corner)
        # In this order, the fewest boxes are split twice.
        for point in as_float64(front[np.argsort(-front[:, 0])], device):
            criterion = criterion._with(point)
        return criterion

    @property
    def size(self) -> int:
        """Of the arrays that one point needs."""
        return self.lower.numel()

    def after(self, mean: Tensor, variance: Tensor) -> Hypervolume:
        """With those of some imagined runs in the front that are probably feasible."""
        likely = Improvement(None, self.constraints).is_likely(mean, variance)
        criterion, reference = self, self.front[0]
        for point in mean[:, : len(reference)].where(likely[:, None], reference):
            criterion = criterion._with(point)
        return criterion

    def _with(self, point: Tensor) -> Hypervolume:
        """Split each box that the point reaches into: part j is where objective j first tops it."""
        m, front = len(point), torch.cat([self.front, point[None]])
        own = torch.eye(m, dtype=torch.bool, device=point.device)[:, None]
        earlier = own.new_ones(m, m).tril(-1)[:, None]
        cut = point.clamp(self.lower, self.upper)
        # For a box that the point misses, the first part is then all of it.
        cut = cut.where((point > self.lower).all(-1, keepdim=True), self.lower)
        lower = cut.where(own, self.lower).flatten(0, 1)
        upper = cut.where(earlier, self.upper).flatten(0, 1)
        volumes = (upper.minimum(2 * front.amax(0) - front[0] + 1) - lower).prod(-1)
        room = min(len(front) * max(1, _BOXES_A_POINT * (m - 2)), _MOST_BOXES, len(lower))
        kept = volumes.topk(room).indices
        return replace(self, lower=lower[kept], upper=upper[kept], front=front)

    @cached_property
    def _levels(self) -> tuple[Tensor, Tensor]:
        """The boxes' few distinct ends (objectives, levels), and the place of each end there."""
        ends = torch.cat([self.lower, self.upper]).T.contiguous()
        levels = ends if len(self.front) > len(self.lower) * 2 else self.front.T
        levels = torch.nn.functional.pad(levels, (0, 1), value=_FAR).sort().values.contiguous()
        rows = torch.arange(len(levels), device=levels.device)[:, None]
        return levels, (torch.searchsorted(levels, ends) + levels.shape[1] * rows).flatten()

    def __call__(self, mean: Tensor, variance: Tensor, noise: Tensor | None = None) -> Tensor:
        plain, (levels, places) = Improvement(None, self.constraints), self._levels
        std, m = plain.std(variance), len(levels)
        centre, spread = (part[:, :m].T.contiguous()[:, None] for part in (mean, std))
        excess = spread * expected_excess((centre - levels[..., None]) / spread)
        lower, upper = (
            excess.flatten(0, 1).index_select(0, places).view(m, 2, -1, len(mean)).unbind(1)
        )
        gain = math.prod((lower - upper).unbind(), start=lower.new_ones(())).sum(0)
        return (gain.clamp_min(0) + 1e-300).log() + plain.log_feasibility(mean, std)
