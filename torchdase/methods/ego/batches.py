"""Choosing several runs from one surrogate.

Runs are chosen in waves. A wave conditions the model on the runs chosen so far, draws candidates
and climbs from the best. Within it, each pick updates the candidates by rank one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.improvement import Improvement
from torchdase.acquisition.pool import Pool
from torchdase.acquisition.search import Score, Searcher
from torchdase.kriging.state import KrigingState
from torchdase.methods.ego.options import Strategy
from torchdase.methods.ego.users_model import SearchModel, UsersModel
from torchdase.methods.surrogate.failures import Success

# From a model, the runs that it only imagines, and the gain to improve on, to a score.
AcquisitionFactory = Callable[[SearchModel, np.ndarray, float | None], Score]

# How close a new run may come to a finished one, and to one whose result is still unknown.
_APART_FROM_DONE, _APART_FROM_PENDING = 1e-7, 1e-3
# Under noise, a point is replicated unless a new one promises this much more, in logs.
_REPLICATION_BONUS = 0.2
# Thompson sampling draws jointly at no more candidates than this.
_THOMPSON_POOL = 3000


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
        criterion: Improvement,
        factory: AcquisitionFactory | None,
        searcher: Searcher,
        centres: np.ndarray,
        count: int,
    ) -> float:
        """Pick up to `count` more points, looking closely near the centres.

        They go by the factory's criterion if there is one. Returns the first pick's score.
        """
        start, first_score = len(self.picks), -math.inf
        lying = self.strategy == "liar" and criterion.best_f is not None
        lie = float(criterion.best_f) if lying else None  # type: ignore[arg-type]
        while (made := len(self.picks) - start) < count:
            size = count if self.strategy == "thompson" else min(count - made, max(1, 3 * made))
            size = 1 if factory or isinstance(real, UsersModel) else min(size, count - made)
            imagined = np.vstack([self.pending, *self.picks])
            model, criterion = self._conditioned(real, criterion, searcher, imagined, lie)
            near = np.vstack([centres, centres, *self.picks[start:][-len(centres) or None :]])
            score = self._score(model, criterion, factory, imagined)
            z, bonus, values = self._candidates(model, score, searcher, near, imagined, size)
            if len(z) == 0:
                break
            first_score = first_score if made else float(values.max())
            if size == 1 and self.strategy != "thompson":
                self.picks.append(z[(values + bonus).argmax()])
            else:
                assert isinstance(model, KrigingState)
                criterion = self._pick(model, criterion, searcher, z, bonus, values, size, lie)
            if len(self.picks) - start == made:
                break
        return first_score

    def _conditioned(
        self,
        model: SearchModel,
        criterion: Improvement,
        searcher: Searcher,
        imagined: np.ndarray,
        lie: float | None,
    ) -> tuple[SearchModel, Improvement]:
        """The model and the criterion once they have seen the imagined runs.

        Failed runs count as seen too, or their variance would keep calling the search back.
        """
        z = searcher.tensor(np.vstack([imagined, self.failed]))
        if len(z) == 0:
            return model, criterion
        mean, variance = model.moments(z)
        if lie is not None:
            mean[: len(imagined), 0] = lie
        inside = (
            np.ones(len(imagined), bool) if searcher.box is None else searcher.box.holds(imagined)
        )
        index = torch.as_tensor(np.flatnonzero(inside), device=z.device)
        conditioned = model.conditioned(z, mean, self._noise(model, z))
        return conditioned, _with_best(criterion, mean[index], variance[index])

    def _noise(self, model: SearchModel, z: Tensor) -> Tensor:
        return model.run_variance(z).expand(len(z), -1) / max(1, self.replications)

    def _score(
        self,
        model: SearchModel,
        criterion: Improvement,
        factory: AcquisitionFactory | None,
        imagined: np.ndarray,
    ) -> Score:
        other = factory and factory(model, imagined, criterion.best_f)  # type: ignore[arg-type]

        def score(z: Tensor) -> Tensor:
            if other:
                value = other(z)
            else:
                noise = self._noise(model, z) if criterion.noisy else None
                value = criterion(*model.moments(z), noise)
            return value if self.success is None else value + self.success(z)

        score.differentiable = not other and isinstance(model, KrigingState)  # type: ignore[attr-defined]
        return score

    def _candidates(
        self,
        model: SearchModel,
        score: Score,
        searcher: Searcher,
        centres: np.ndarray,
        imagined: np.ndarray,
        size: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a wave of `size` picks, as `_admissible` gives them."""
        count = min(1000 + 40 * centres.shape[1] + 12 * size, 10_000)
        thompson = self.strategy == "thompson"
        z = searcher.candidates(centres, min(count, _THOMPSON_POOL) if thompson else count)
        cost = max(256, model.data.noise.numel()) if isinstance(model, KrigingState) else 1024
        values = searcher.values(score, z, cost)
        if not thompson:
            z, values = self._with_peaks(score, searcher, z, values, size, cost)
        return self._admissible(score, searcher, z, values, imagined)

    def _with_peaks(
        self,
        score: Score,
        searcher: Searcher,
        z: np.ndarray,
        values: np.ndarray,
        size: int,
        cost: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The candidates, their local maxima, and for a large wave more points near the best."""
        # A large wave's picks spread around the peaks, so these need not be exact.
        new = searcher.climb(score, z, values, 15 if size == 1 else 4)
        if size > 1 and len(new):
            leaders = np.vstack([new, z[np.argsort(-values)[: 2 * size]]])
            near = searcher.region.around(
                leaders, len(z) // 2, searcher.rng, (0.01, 0.2), searcher.box
            )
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
            return KDTree(points).query(z, p=np.inf, distance_upper_bound=2 * _APART_FROM_PENDING)[
                0
            ]

        tried, waiting = gaps(np.vstack([self.done, self.failed])), gaps(imagined)
        keep = (tried > _APART_FROM_DONE) & (waiting > _APART_FROM_DONE)
        # Runs that crowd a pending one come last, but a fine grid may have no others left.
        bonus = -1e6 * (waiting < _APART_FROM_PENDING)
        z, bonus, values = z[keep], bonus[keep], values[keep]
        if self.replications:
            old = np.vstack([self.done, imagined])
            old = old[
                searcher.region.allows(searcher.region.decode(old)) & searcher.region.box.holds(old)
            ]
            z, values = np.vstack([z, old]), np.append(values, searcher.values(score, old))
            bonus = np.append(bonus, np.full(len(old), _REPLICATION_BONUS))
        return z, bonus, values

    def _pick(
        self,
        model: KrigingState,
        criterion: Improvement,
        searcher: Searcher,
        candidates: np.ndarray,
        bonus: np.ndarray,
        scores: np.ndarray,
        size: int,
        lie: float | None,
    ) -> Improvement:
        """Make a wave's picks. Returns the criterion with the best value that they lead to."""
        if self.strategy == "thompson" and len(candidates) > _THOMPSON_POOL:
            kept = np.argsort(-scores)[:_THOMPSON_POOL]
            candidates, bonus = candidates[kept], bonus[kept]
        z, extra = searcher.tensor(candidates), searcher.tensor(bonus)
        if self.success is not None:
            extra = extra + self.success(z)
        pool = Pool(model, z, size)
        noise, draws = self._noise(model, z), None
        if self.strategy == "thompson":
            normals = searcher.rng.standard_normal((size, *pool.mean.shape))
            draws = pool.sample(torch.as_tensor(normals, device=z.device))
        for turn in range(size):
            if draws is None:
                values = criterion(pool.mean, pool.variance, noise if criterion.noisy else None)
            else:
                # With no variance left, feasibility is a steep penalty on the draw's violation.
                feasible = criterion.log_feasibility(draws[turn], torch.full_like(pool.mean, 1e-3))
                values = draws[turn, :, 0] + feasible
            best, index = (values + extra).nan_to_num(-torch.inf, neginf=-torch.inf).max(0)
            if best == -torch.inf:
                break
            chosen = int(index)
            self.picks.append(to_numpy(z[chosen]))
            gaps = (z - z[chosen]).abs().amax(-1)
            extra = extra - 1e6 * (gaps < _APART_FROM_PENDING)
            again = _REPLICATION_BONUS if self.replications else -torch.inf
            extra = extra.masked_fill(gaps <= _APART_FROM_DONE, again)
            if draws is None:
                value = pool.mean[chosen].clone()
                if lie is not None:
                    value[0] = lie
                criterion = _with_best(criterion, value[None], pool.variance[chosen, None])
                pool.observe(chosen, noise[chosen], None if lie is None else value)
        return criterion


def _with_best(criterion: Improvement, mean: Tensor, variance: Tensor) -> Improvement:
    """An imagined run that is probably feasible is the one to improve on, if it is better."""
    likely = criterion.log_feasibility(mean, criterion.std(variance)) > math.log(0.5)
    if not likely.any():
        return criterion
    best = float(mean[likely, 0].max())
    better = criterion.best_f is None or best > criterion.best_f
    return replace(criterion, best_f=best) if better else criterion
