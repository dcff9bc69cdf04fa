"""A search for the separate ways in which a rare event can happen: its failure modes.

Following the output towards its limit finds the mode that shows near the centre. It misses one that
sets in late and steeply. This search instead starts far out, inside the event, and works inwards.

Points are independent standard normal scores u, in k dimensions. A mode is summarised by the
half-space d·u > r, whose probability is Φ(−r), as in the first-order reliability method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from torchdase._numerics.streams import sobol_points

# From points (a, k) to how far each is past the limit (a,): positive in the event, NaN if unknown.
Excess = Callable[[np.ndarray], np.ndarray]

# Inputs are drawn up to this normal score, beyond which lies a probability of 1e-12.
FARTHEST = 7.0
# So many scouts are spread so widely that a half-space at the edge of the search holds this share
# of them. It then escapes all of them once in 2,000 times. More would find narrower modes.
_SCOUTS, _SCOUTED_SHARE = 150, 0.05
# At most so many scouts are followed inwards. Each costs k runs for its slope, and three rays.
_MOST_FOLLOWED = 8
# The runs along a ray. More would place a mode more exactly than its later sample needs.
_RAY_POINTS = 10
# The step of a slope, in normal scores. A shorter one drowns in noise; a longer one meets bends.
_SLOPE_STEP = 0.25
# Scouts at a greater cosine than this are taken for one mode's. In many inputs even those are at
# wide angles, and a smaller value would blend two modes.
_NEIGHBOUR_COSINE = 0.25
# A scout within this distance of a mode's half-space belongs to that mode, which may be curved.
_CURVATURE_ALLOWANCE = 0.5


class Mode(NamedTuple):
    direction: np.ndarray  # d, (k,), of length 1
    distance: float  # r


def distance_of(probability: float) -> float:
    """The r of a half-space with that probability, but no more than inputs are drawn to."""
    return min(FARTHEST, -float(ndtri(probability)))


def failure_modes(excess: Excess, k: int, radius: float, rng: np.random.Generator) -> list[Mode]:
    """The modes within `radius` of the centre. No input is tried beyond that score."""
    axes = radius * np.vstack([np.eye(k), -np.eye(k)])
    spread = radius / distance_of(_SCOUTED_SHARE) * ndtri(sobol_points(_SCOUTS, k, rng))
    scouts = np.vstack([axes, spread.clip(-radius, radius)])
    values = excess(scouts)
    lengths = np.linalg.norm(scouts, axis=1)
    unexplained = values > 0
    # The nearest scout goes first, and then whichever points most away from those followed.
    priority = -lengths
    alignment = np.full(len(scouts), -1.0)
    modes = []
    for _ in range(_MOST_FOLLOWED):
        if not unexplained.any():
            break
        index = int(np.where(unexplained, priority, -np.inf).argmax())
        cosines = scouts @ scouts[index] / (lengths * lengths[index])
        neighbours = scouts[unexplained & (cosines > _NEIGHBOUR_COSINE)].mean(0)
        mode = _followed_inwards(excess, scouts[index], values[index], neighbours, radius)
        if mode.distance <= radius:
            modes.append(mode)
        projections = scouts @ mode.direction
        edge = min(mode.distance, projections[index])
        unexplained &= projections < edge - _CURVATURE_ALLOWANCE
        alignment = np.maximum(alignment, projections / lengths)
        priority = -alignment
    return modes


def _followed_inwards(
    excess: Excess, scout: np.ndarray, value: float, neighbours: np.ndarray, radius: float
) -> Mode:
    """The mode of a scout in the event; its distance is infinite if that is beyond `radius`.

    The output's slope at the scout gives a smooth mode's direction, in any number of inputs. Where
    the output jumps or is noisy, that of the scout itself or of its `neighbours`' mean is better.
    All three are tried.
    """
    steps = -_SLOPE_STEP * np.where(scout < 0, -1, 1)
    slope = np.nan_to_num((excess(scout + np.diag(steps)) - value) / steps, posinf=0, neginf=0)
    # A slope that leads back to the centre belongs to some other feature of the output.
    vectors = np.array([slope, neighbours, scout] if slope @ scout > 0 else [neighbours, scout])
    directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    distances = np.linspace(0, radius, _RAY_POINTS + 1)[1:]
    rays = directions[:, None, :] * distances[:, None]
    along_rays = excess(rays.reshape(-1, len(scout))).reshape(len(directions), -1)
    crossings = [_crossing(distances, values) for values in along_rays]
    nearest = int(np.argmin(crossings))
    return Mode(directions[nearest], crossings[nearest])


def _crossing(distances: np.ndarray, values: np.ndarray) -> float:
    """The distance at which a ray first enters the event, or infinity."""
    if not (values > 0).any():
        return np.inf
    first = int((values > 0).argmax())
    if first == 0 or not np.isfinite(values[first - 1 : first + 1]).all():
        return float(distances[first])
    pair = slice(first - 1, first + 1)
    return float(np.interp(0, values[pair], distances[pair]))
