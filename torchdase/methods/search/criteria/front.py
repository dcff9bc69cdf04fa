"""The search for several objectives: its reference point, and candidates along the Pareto front."""

from __future__ import annotations

from functools import partial

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.ascent import ascend_improvement
from torchdase.acquisition.hypervolume import Hypervolume
from torchdase.acquisition.improvement import Improvement, IndexedLimits
from torchdase.acquisition.search import Ascent, Searcher
from torchdase.kriging.compiled import CompiledKriging
from torchdase.kriging.state import KrigingState
from torchdase.methods.search.models.users import SearchModel
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.surrogate.data import nondominated

# The reference lies this share of the front's extent beyond its worst corner, so that the front's
# ends are worth extending. Without a front it lies so far that feasibility is all that counts.
_MARGIN, _MARGIN_WITHOUT_FRONT = 0.1, 3.0
# A point does not extend the front if it gains less than this for each unit that it gives up. Where
# an objective is at its bound, the model's least error would otherwise keep the poorest there.
_TRADE_OFF = 0.05
# Over the front's distinct points, the least margin in standard deviations. A front of one point
# has no extent, and a close reference would hold every later pick beside it.
_LONE = 3
# Each objective's own optimum is sought from so many of its best runs.
_ANCHOR_STARTS = 8
# For each pick of a wave: the climbs to the front, and the points between their ends.
_CLIMBS, _BLENDS = 2, 6
# A climb's most rounds, and how far below its start's standardised gains it measures improvement
# from. From above them, an accurate model's criterion would be too steep to follow.
_ROUNDS, _BELOW = 20, 0.1


def criterion_and_centres(
    model: SearchModel,
    data: Cells,
    objectives: int,
    limits: IndexedLimits,
    searcher: Searcher,
) -> tuple[Hypervolume, np.ndarray]:
    """The gain on the predicted means at the feasible runs, and the points to look closely at."""

    def predicted(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = model.moments(searcher.tensor(z))
        likely = Improvement(None, limits).is_likely(mean, variance)
        return to_numpy(mean[:, :objectives]), to_numpy(likely)

    gains, likely = predicted(data.z)
    front = gains[likely & data.allowed]
    front = known = front[nondominated(-front)]
    centres = data.z[nondominated(data.means[:, :objectives])]
    if isinstance(model, KrigingState) and searcher.region.real.any():
        anchors = _anchors(model, data.z, gains, limits, searcher)
        if len(anchors):
            ends, likely = predicted(anchors)
            known = np.vstack([front, ends[likely]])
            kept = nondominated(-known)
            centres = np.vstack([centres, anchors[likely][kept[kept >= len(front)] - len(front)]])
            known = known[kept]
    known, margin = (known, _MARGIN) if len(known) else (gains, _MARGIN_WITHOUT_FRONT)
    known = known[nondominated(-known - _TRADE_OFF * known.sum(1, keepdims=True))]
    least = max(0.1, _LONE / len(np.unique(known.round(1), axis=0)))
    reference = known.min(0) - np.maximum(margin * np.ptp(known, axis=0), least)
    return Hypervolume.of(front, reference, limits, searcher.device), centres


def _anchors(
    model: KrigingState, z: np.ndarray, gains: np.ndarray, limits: IndexedLimits, searcher: Searcher
) -> np.ndarray:
    """Where each objective promises most, with a slight regard for the others.

    They show how far the front will reach, which the runs so far may not.
    """
    best = np.argsort(-gains, 0)[:_ANCHOR_STARTS]
    own = np.tile(np.eye(gains.shape[1], dtype=bool), (len(best), 1))
    corners = gains[best.ravel()] - np.where(own, _BELOW, 3 * np.ptp(gains, axis=0))
    fast = CompiledKriging.of(model) or model
    ascent = partial(ascend_improvement, fast, corners, limits)
    return searcher.ascended(ascent, z[best.ravel()], _ROUNDS)


def to_the_front(
    model: KrigingState | CompiledKriging,
    criterion: Hypervolume,
    starts: Tensor,
    low: Tensor,
    high: Tensor,
    rounds: int,
) -> Tensor:
    """An ascent in which each start keeps to its own part of the front, so that the ends spread."""
    corners = model.moments(starts)[0][:, : criterion.front.shape[1]] - _BELOW
    return ascend_improvement(model, corners, criterion.constraints, starts, low, high, rounds)


def candidates(
    searcher: Searcher,
    ascent: Ascent,
    z: np.ndarray,
    scores: np.ndarray,
    picks: list[np.ndarray],
    size: int,
) -> np.ndarray:
    """For a wave of `size` picks: the ends of climbs from some of z, and points between them.

    A Pareto set is nearly flat between its points.
    """
    region, rng = searcher.region, searcher.rng
    starts = z[drawn(scores, _CLIMBS * size, rng)]
    ends = searcher.ascended(ascent, starts, _ROUNDS)
    known = np.vstack([starts[:1], ends, *picks])
    first, second = known[rng.integers(len(known), size=(2, _BLENDS * size))]
    between = first + rng.random((len(first), 1)) * (second - first) * region.real
    return np.vstack([ends, region.repair(between)])


def drawn(scores: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices with chances in proportion to exp(score / 2). The best would all share one gap."""
    return np.argsort(-(scores + 2 * rng.gumbel(size=len(scores))))[:count]
