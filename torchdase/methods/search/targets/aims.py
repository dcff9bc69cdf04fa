"""One place on a Pareto front to work on, which turns several objectives into one.

Each objective is scaled to u, which runs from 0 at the front's best value to 1 at its worst. An aim
is a point a with Σa = 1, and its merit is a smooth form of Chebyshev's distance:

    merit(u) = −T · log Σⱼ exp((uⱼ − aⱼ) / T) − ρ · Σⱼ uⱼ

That is greatest where the line through a in the direction (1, …, 1) meets the front. Unlike a
weighted sum, it also reaches the hollow parts of a front. ρ keeps it from a point that gives up
much in one objective for next to nothing in another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import qmc

from torchdase.methods.surrogate.data import nondominated

_TEMPERATURE, _TRADE_OFF = 0.05, 0.02
# Aims reach this much further from the middle than the front's ends, so that those get extended.
_OVERREACH = 1.3
# The hypervolume is taken up to so far beyond the front's worst corner, by so many random points.
_MARGIN, _VOLUME_POINTS = 0.1, 2**13


class Aim(NamedTuple):
    """Costs are the objectives, signed so that less is better."""

    best: np.ndarray  # (objectives,): the costs at u = 0
    extent: np.ndarray  # from there to u = 1
    point: np.ndarray  # a

    def _excess(self, costs: np.ndarray) -> np.ndarray:
        return (costs.T - self.best) / self.extent - self.point

    def merit(self, costs: np.ndarray) -> np.ndarray:
        """For costs (objectives, points)."""
        excess = self._excess(costs)
        return -_TEMPERATURE * logsumexp(excess / _TEMPERATURE, -1) - _TRADE_OFF * excess.sum(-1)

    def slopes(self, costs: np.ndarray) -> np.ndarray:
        """How fast the merit falls with each of one point's costs, near that point.

        Half of the weight is even, as which objective lags changes within a short step.
        """
        weights = softmax(self._excess(costs) / _TEMPERATURE)
        return ((weights + weights.mean()) / 2 + _TRADE_OFF) / self.extent


def scale_of(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best costs of the front among these (points, objectives), and its extent."""
    spread = np.where(np.ptp(costs, axis=0) > 0, np.ptp(costs, axis=0), 1)
    front = costs[nondominated(costs)]
    extent = np.where(np.ptp(front, axis=0) > 0, np.ptp(front, axis=0), spread)
    scaled = front / extent
    front = front[nondominated(scaled + _TRADE_OFF * scaled.sum(1, keepdims=True))]
    return front.min(0), np.where(np.ptp(front, axis=0) > 0, np.ptp(front, axis=0), extent)


def aims_along(costs: np.ndarray, first: int, count: int) -> list[Aim]:
    """So many aims of an even sequence, over the front among the costs (points, objectives)."""
    objectives = costs.shape[1]
    unit = qmc.Halton(objectives - 1, scramble=False).random(first + count)[first:]
    shares = np.diff(np.sort(unit), prepend=0, append=1)
    best, extent = scale_of(costs)
    return [Aim(best, extent, a) for a in (shares - 1 / objectives) * _OVERREACH + 1 / objectives]


def best_spread(costs: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to so many points of the front, each adding most to the hypervolume."""
    front = nondominated(costs)
    best, extent = scale_of(costs)
    scaled = (costs[front] - best) / extent
    probes = (1 + _MARGIN) * qmc.Sobol(costs.shape[1], rng=0).random(_VOLUME_POINTS)
    covers = (scaled[:, None] <= probes).all(-1)
    chosen: list[int] = []
    while len(chosen) < count and (covers.any() or not chosen):
        chosen.append(int(covers.sum(1).argmax()))
        covers = covers[:, ~covers[chosen[-1]]]
    return front[np.sort(chosen)]
