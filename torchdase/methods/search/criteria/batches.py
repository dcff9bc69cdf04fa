"""Choosing several runs from one surrogate.

Runs are chosen in waves. A wave conditions the model on the runs chosen so far, draws candidates
and climbs from the best. Within it, each pick updates the candidates by rank one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchdase.acquisition.ascent import Score, ascend, ascend_improvement
from torchdase.acquisition.hypervolume import Hypervolume
from torchdase.acquisition.improvement import Improvement
from torchdase.acquisition.search import Ascent, Searcher
from torchdase.kriging.compiled import CompiledKriging
from torchdase.kriging.state import KrigingState
from torchdase.methods.search.criteria import front, picking
from torchdase.methods.search.criteria.picking import Criterion, Picker
from torchdase.methods.search.models.users import SearchModel, UsersModel
from torchdase.methods.search.options import Strategy
from torchdase.methods.surrogate.failures import Success

# From a model, the runs that it only imagines, and the gain to improve on, to a score.
AcquisitionFactory = Callable[[SearchModel, np.ndarray, float | None], Score]

# Thompson sampling draws jointly at no more candidates than this.
_THOMPSON_POOL = 3000
# A wave keeps the best two fifths of its candidates, which hold nearly all picks, or this many.
_LEAST_POOL = 500
# Up to this many points are picked one by one. More are picked in so many turns for each wave.
_ONE_BY_ONE, _TURNS = 64, 10
# For several objectives: the least and the most picks in a wave.
_FRONT_WAVE = (16, 64)


class Wave(NamedTuple):
    size: int
    stride: int  # the picks that are made at a time
    rounds: int  # of the climb

    @classmethod
    def following(cls, made: int, count: int, criterion: Criterion) -> Wave:
        """Waves grow. A large one's picks spread around the peaks, so these need not be exact."""
        left = count - made
        if isinstance(criterion, Hypervolume):
            return cls(min(left, int(np.clip(3 * made, *_FRONT_WAVE))), 1, 15)
        if count <= _ONE_BY_ONE:
            size = min(left, max(1, 3 * made))
            return cls(size, 1, 15 if size == 1 else 4)
        size = min(left, max(count // 16, 3 * made))
        return cls(size, math.ceil(size / _TURNS), 0 if made else 6)


class _Scored(NamedTuple):
    score: Score
    ascent: Ascent | None
    cost: int  # the size of the arrays that one point needs


@dataclass
class Batch:
    """The runs that one step has chosen, beside all that it must keep clear of."""

    done: np.ndarray  # the points that have a result
    failed: np.ndarray
    pending: np.ndarray
    replications: int  # the runs for each pick; 0 if the simulator is deterministic
    strategy: Strategy
    success: Success | None
    picks: list[np.ndarray] = field(default_factory=list)

    def extend(
        self,
        real: SearchModel,
        criterion: Criterion,
        factory: AcquisitionFactory | None,
        searcher: Searcher,
        centres: np.ndarray,
        count: int,
    ) -> float:
        """Pick up to `count` more points, looking closely near the centres.

        They go by the factory's criterion if there is one. Returns the first pick's score.
        """
        start, first_score, seen = len(self.picks), -math.inf, 0
        lying = self.strategy == "liar" and criterion.best_f is not None
        lie = searcher.tensor(np.array(criterion.best_f)) if lying else None
        while (made := len(self.picks) - start) < count:
            wave = Wave.following(made, count, criterion)
            if factory or isinstance(real, UsersModel):
                wave = Wave(1, 1, 15)
            elif self.strategy == "thompson":
                wave = Wave(count - made, 1, 0)
            imagined = np.vstack([self.pending, *self.picks])
            model, criterion = self._conditioned(real, criterion, searcher, imagined, seen, lie)
            near = np.vstack([centres, centres, *self.picks[start:][-len(centres) or None :]])
            scored, seen = self._score(model, criterion, factory, imagined, wave), len(imagined)
            z, values = self._candidates(scored, criterion, searcher, near, wave)
            z, bonus, values = self._admissible(scored.score, searcher, z, values, imagined)
            if len(z) == 0:
                break
            first_score = first_score if made else float(values.max())
            if wave.size == 1 and self.strategy != "thompson":
                self.picks.append(z[(values + bonus).argmax()])
            else:
                assert isinstance(model, KrigingState)
                self.picks += list(
                    self._pick(model, criterion, searcher, z, bonus, values, wave, lie)
                )
            if len(self.picks) - start == made:
                break
        return first_score

    def _conditioned(
        self,
        model: SearchModel,
        criterion: Criterion,
        searcher: Searcher,
        imagined: np.ndarray,
        seen: int,
        lie: Tensor | None,
    ) -> tuple[SearchModel, Criterion]:
        """The model and the criterion with the imagined runs, of which that has `seen` the first.

        The model gets failed runs too, or their variance would keep calling the search back.
        """
        z = searcher.tensor(np.vstack([imagined, self.failed]))
        if len(z) == 0:
            return model, criterion
        mean, variance = model.moments(z)
        if lie is not None:
            mean[: len(imagined), 0] = lie
        new = np.arange(seen, len(imagined))
        if len(new := new if searcher.box is None else new[searcher.box.holds(imagined[new])]):
            index = torch.as_tensor(new, device=z.device)
            criterion = criterion.after(mean[index], variance[index])
        if isinstance(criterion, Improvement):
            criterion = criterion.settled()
        return model.conditioned(z, mean, self._noise(model, z)), criterion

    def _noise(self, model: SearchModel, z: Tensor) -> Tensor:
        return model.run_variance(z).expand(len(z), -1) / max(1, self.replications)

    def _score(
        self,
        model: SearchModel,
        criterion: Criterion,
        factory: AcquisitionFactory | None,
        imagined: np.ndarray,
        wave: Wave,
    ) -> _Scored:
        if factory:
            other = factory(model, imagined, criterion.best_f)  # type: ignore[arg-type]
            return _Scored(self._with_success(other), None, _cost(model, criterion))
        fast = model if isinstance(model, UsersModel) else CompiledKriging.of(model) or model

        def own(z: Tensor) -> Tensor:
            return criterion(*fast.moments(z), self._noise(model, z) if criterion.noisy else None)

        score = self._with_success(own)
        ascent = (
            None if isinstance(fast, UsersModel) else self._ascent(fast, criterion, score, wave)
        )
        return _Scored(score, ascent, _cost(model, criterion))

    def _ascent(
        self, model: KrigingState | CompiledKriging, criterion: Criterion, score: Score, wave: Wave
    ) -> Ascent:
        if isinstance(criterion, Hypervolume) and wave.size > 1:
            return partial(front.to_the_front, model, criterion)
        if isinstance(criterion, Hypervolume) or criterion.noisy or self.success is not None:
            return partial(ascend, score)
        corner = np.array([[] if criterion.best_f is None else [criterion.best_f]])
        return partial(ascend_improvement, model, corner, criterion.constraints)

    def _with_success(self, score: Score) -> Score:
        success = self.success
        return score if success is None else lambda z: score(z) + success(z)

    def _candidates(
        self,
        scored: _Scored,
        criterion: Criterion,
        searcher: Searcher,
        centres: np.ndarray,
        wave: Wave,
    ) -> tuple[np.ndarray, np.ndarray]:
        """With their scores: random ones, local maxima, and for a wave more near the best."""
        (score, ascent, cost), size = scored, wave.size
        count = min(1000 + 40 * centres.shape[1] + 12 * size, 10_000)
        thompson = self.strategy == "thompson"
        z = searcher.candidates(centres, min(count, _THOMPSON_POOL) if thompson else count)
        values = searcher.values(score, z, cost)
        if thompson or searcher.lists_all or len(z) == 0:
            return z, values
        region, rng = searcher.region, searcher.rng
        if isinstance(criterion, Hypervolume) and size > 1 and ascent and region.real.any():
            new = front.candidates(searcher, ascent, z, values, self.picks, size)
        else:
            new = searcher.climb(score, z, values, wave.rounds, ascent) if wave.rounds else z[:0]
            if size > 1:
                leaders = np.vstack([new, z[np.argsort(-values)[: 2 * size]]])
                near = region.around(leaders, len(z) // 2, rng, (0.01, 0.2), searcher.box)
                new = np.vstack([new, near])
        if len(new) == 0:
            return z, values
        return np.vstack([z, new]), np.append(values, searcher.values(score, new, cost))

    def _admissible(
        self,
        score: Score,
        searcher: Searcher,
        z: np.ndarray,
        values: np.ndarray,
        imagined: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The candidates that may be run, what each gets on top of its score, and the score."""

        def gaps(points: np.ndarray) -> np.ndarray:
            reach = 2 * picking.APART_FROM_PENDING
            return KDTree(points).query(z, p=np.inf, distance_upper_bound=reach)[0]

        tried, waiting = gaps(np.vstack([self.done, self.failed])), gaps(imagined)
        keep = np.minimum(tried, waiting) > picking.APART_FROM_DONE
        bonus = -picking.CROWDING_PENALTY * (waiting < picking.APART_FROM_PENDING)
        z, bonus, values = z[keep], bonus[keep], values[keep]
        if self.replications:
            old, region = np.vstack([self.done, imagined]), searcher.region
            old = old[region.allows(region.decode(old)) & region.box.holds(old)]
            z, values = np.vstack([z, old]), np.append(values, searcher.values(score, old))
            bonus = np.append(bonus, np.full(len(old), picking.REPLICATION_BONUS))
        return z, bonus, values

    def _pick(
        self,
        model: KrigingState,
        criterion: Criterion,
        searcher: Searcher,
        candidates: np.ndarray,
        bonus: np.ndarray,
        scores: np.ndarray,
        wave: Wave,
        lie: Tensor | None,
    ) -> np.ndarray:
        thompson = self.strategy == "thompson"
        room = _THOMPSON_POOL if thompson else max(_LEAST_POOL, len(scores) * 2 // 5)
        kept = np.argsort(-(scores + bonus))[:room]
        if isinstance(criterion, Hypervolume):
            kept = front.drawn(scores + bonus, 64 + 6 * wave.size, searcher.rng)
        z, extra = searcher.tensor(candidates[kept]), searcher.tensor(bonus[kept])
        if self.success is not None:
            extra = extra + self.success(z)
        picker = Picker(model, z, extra, self._noise(model, z), bool(self.replications))
        if not thompson:
            return picker.greedily(criterion, wave.size, wave.stride, lie)
        assert isinstance(criterion, Improvement)
        normals = searcher.rng.standard_normal((wave.size, len(z), model.data.num_outputs))
        return picker.by_thompson(criterion, searcher.tensor(normals))


def _cost(model: SearchModel, criterion: Criterion) -> int:
    own = max(256, model.data.noise.numel()) if isinstance(model, KrigingState) else 1024
    return max(own, criterion.size) if isinstance(criterion, Hypervolume) else own
