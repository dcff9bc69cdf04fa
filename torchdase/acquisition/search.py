"""Maximising a criterion over a region: many candidates, and then a climb from the best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, chunks, grad_mode, joined, to_numpy
from torchdase.acquisition.ascent import Score, ascend
from torchdase.space.region import Box, Region
from torchdase.space.space import coding

# From starts, the low and high ends of their boxes, and the most rounds, to local maxima.
Ascent = Callable[[Tensor, Tensor, Tensor, int], Tensor]

# A grid up to this size is its own pool of candidates.
_SMALL_GRID = 5000
# The climb starts from so many candidates in each half.
_STARTS = 4
# Each of those tries so many random moves at each scale.
_WALKERS = 48


@dataclass(frozen=True)
class Searcher:
    region: Region
    rng: np.random.Generator
    device: torch.device
    box: Box | None = None

    def tensor(self, z: np.ndarray) -> Tensor:
        return as_float64(z, self.device)

    def values(self, score: Score, z: np.ndarray, cost: int = 256) -> np.ndarray:
        """`cost` is the size of the arrays that one point needs."""
        parts = (score(self.tensor(z[part])) for part in chunks(len(z), cost, self.device))
        return to_numpy(joined(parts, len(z)).nan_to_num(-torch.inf, torch.inf, -torch.inf))

    def candidates(self, centres: np.ndarray, count: int) -> np.ndarray:
        """Half spread over the box, and then half near the centres, at all scales."""
        region, box = self.region, self.box
        if self.lists_all and region.grid is not None:
            return region.grid if box is None else region.grid[box.holds(region.grid)]
        spread = region.sample(count // 2, self.rng, box)
        if len(centres) == 0:
            return spread
        width = 1.0 if box is None else float(np.minimum(box.high - box.low, 1).max())
        near = region.around(centres, count // 2, self.rng, (1e-3 * width, 0.3 * width), box)
        return np.vstack([spread, near])

    def climb(
        self,
        score: Score,
        z: np.ndarray,
        values: np.ndarray,
        rounds: int = 15,
        ascent: Ascent | None = None,
    ) -> np.ndarray:
        """Better points, found from the best candidates of each half.

        `ascent` is a known way up the score. Otherwise autograd serves, if the score allows it.
        """
        if self.lists_all or len(z) == 0:
            return z[:0]
        halves = np.array_split(np.arange(len(z)), 2)
        starts = z[np.concatenate([half[np.argsort(-values[half])[:_STARTS]] for half in halves])]
        smooth = self.region.real.any() and (ascent or self._has_gradient(score, starts[:1]))
        found = [self.ascended(ascent or partial(ascend, score), starts, rounds)] if smooth else []
        if self.region.constrained or not self.region.real.all() or not smooth:
            found.append(self._walk(score, np.vstack([starts, *found])))
        return np.vstack(found)

    @property
    def lists_all(self) -> bool:
        """Whether the candidates are all the points that there are."""
        return coding(self.region.space).size <= _SMALL_GRID

    def _has_gradient(self, score: Score, z: np.ndarray) -> bool:
        with grad_mode(True):
            return score(self.tensor(z).requires_grad_()).requires_grad

    def ascended(self, ascent: Ascent, starts: np.ndarray, rounds: int) -> np.ndarray:
        """In the real inputs. Ends that break a constraint are repaired or dropped."""
        low, high = (np.where(self.region.real, end, starts) for end in self.box or self.region.box)
        found = ascent(self.tensor(starts), self.tensor(low), self.tensor(high), rounds)
        return self.region.repair(to_numpy(found))

    def _walk(self, score: Score, z: np.ndarray) -> np.ndarray:
        """By random moves that shrink, which also works along constraints and between levels."""
        values = self.values(score, z)
        for scale in np.geomspace(0.2, 1e-3, 6):
            leaders = z[np.argsort(-values)[:_STARTS]]
            count = _WALKERS * _STARTS
            moved = self.region.around(leaders, count, self.rng, (scale / 10, scale), self.box)
            if len(moved):
                z, values = np.vstack([z, moved]), np.append(values, self.values(score, moved))
        return z[np.argsort(-values)[:_WALKERS]]
