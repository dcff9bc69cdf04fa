"""A weighted sample that reaches a rare event: subset simulation, and any modes that it missed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.stats
from scipy.special import ndtr, ndtri

from torchdase.sensitivity.modes import FARTHEST, Mode, distance_of, failure_modes

# From independent uniform numbers (a, k) to the output (a,), which is larger towards the event.
Evaluate = Callable[[np.ndarray], np.ndarray]

# Each level of subset simulation keeps one in this many of the last level's points.
_CHAIN = 10
# So it stops at probabilities of about 1e-16.
_MAX_LEVELS = 16
# If the first, plain level expects this many events, it has met every mode of a like size, and no
# runs go to a search for more.
_EVENTS_THAT_SHOW_MODES = 20
# That search reaches modes with this share of the probability found. A smaller share takes the
# simulator to more extreme inputs.
_LEAST_MODE = 0.03
# A mode that rests on fewer families than this, in effect, may be off by a third or more, and gets
# a stratum of its own. With more, nearly every mode would cost those runs.
_ENOUGH_FAMILIES = 10
# A mode's stratum has this many times the mode's probability. More leaves room for a curved mode,
# but then a single point can weigh as much as the whole mode, and most estimates are too low.
_STRATUM_SIZE = 30
# A stratum is aimed anew, up to so many times in all, while the direction of its events has a
# cosine with its own below this. A larger one would spend runs on that direction's chance scatter.
_MOST_AIMS, _WELL_AIMED = 3, 0.99


class Sample(NamedTuple):
    unit: np.ndarray  # (N, k): independent uniform numbers behind the inputs
    values: np.ndarray  # (N,)
    weights: np.ndarray  # (N,), adding up to 1
    family: np.ndarray  # (N,): points with the same first ancestor are correlated


def subset_levels(
    evaluate: Evaluate,
    k: int,
    n: int,
    limit: float,
    rng: np.random.Generator,
    samples: list[Sample],
    probe: Evaluate | None = None,
) -> None:
    """Sample the output so that values above `limit` are met often, by whichever mode.

    After each stage, `samples` gets the whole sample so far, so a stage may be interrupted.

    Args:
        evaluate: Gives the output.
        k: The number of inputs.
        n: The points in each level. A mode that the levels missed takes half as many.
        limit: The event is an output above this.
        rng: Draws the points.
        samples: Takes the results.
        probe: Gives the output at the extreme points of the search for modes, which enter no
            sample. It may give NaN. By default it is `evaluate`.
    """
    _climb(evaluate, k, n, limit, rng, samples)
    _, values, weights, family = samples[-1]
    by_family = np.bincount(family, weights * (values > limit))
    probability = by_family.sum()
    if n * probability >= _EVENTS_THAT_SHOW_MODES or probability > 1 / _CHAIN:
        return

    def excess(normals: np.ndarray) -> np.ndarray:
        return (probe or evaluate)(ndtr(normals)) - limit

    # One lucky chain can make the probability far too large, and the search would then end short.
    without_luck = max(probability - by_family.max(), _LEAST_MODE * probability)
    for mode in failure_modes(excess, k, distance_of(_LEAST_MODE * without_luck), rng):
        if not _is_missed(mode, samples[-1], limit):
            continue
        aim = mode
        for _ in range(_MOST_AIMS):
            samples.append(_with_stratum(samples[-1], aim, evaluate, n // 2, rng))
            recentred = _recentred(aim, samples[-1], limit)
            if recentred.direction @ aim.direction > _WELL_AIMED:
                break
            aim = recentred


def _climb(
    evaluate: Evaluate,
    k: int,
    n: int,
    limit: float,
    rng: np.random.Generator,
    samples: list[Sample],
) -> None:
    """Work towards values above `limit` through ever rarer subsets, by Markov chains.

    After each level, `samples` gets all levels' points as one stratified sample.
    """
    normals = rng.standard_normal((n, k))
    values = evaluate(ndtr(normals))
    family = np.arange(n)
    mass = 1.0
    spread = 0.6
    strata = list[Sample]()
    for level in range(_MAX_LEVELS + 1):
        this = Sample(ndtr(normals), values, np.full(len(values), mass / len(values)), family)
        samples.append(_joined(*strata, this))
        bar = np.quantile(values, 1 - 1 / _CHAIN, method="lower")
        kept = values > bar
        if bar >= limit or not kept.any() or level == _MAX_LEVELS:
            return
        strata.append(Sample(*(part[~kept] for part in this)))
        mass *= kept.mean()
        chain = [(normals[kept], values[kept])]
        for _ in range(max(2, round(n / kept.sum())) - 1):
            here, value = chain[-1]
            # This move keeps the normal distribution, so only leaving the subset is rejected.
            moved = np.sqrt(1 - spread**2) * here + spread * rng.standard_normal(here.shape)
            tried = evaluate(ndtr(moved))
            accepted = tried > bar
            chain.append(
                (np.where(accepted[:, None], moved, here), np.where(accepted, tried, value))
            )
            spread = min(0.99, spread * np.exp((accepted.mean() - 0.44) / 2))
        normals, values = map(np.concatenate, zip(*chain, strict=True))
        family = np.tile(family[kept], len(chain))


def _joined(*samples: Sample) -> Sample:
    return Sample(*map(np.concatenate, zip(*samples, strict=True)))


def _scores(sample: Sample) -> np.ndarray:
    """The normal scores of the sample's points, (N, k)."""
    return ndtri(sample.unit).clip(-FARTHEST, FARTHEST)


def _stratum_start(mode: Mode) -> float:
    return distance_of(min(0.5, _STRATUM_SIZE * ndtr(-mode.distance)))


def _in_stratum(mode: Mode, sample: Sample) -> np.ndarray:
    """Which of the sample's points are in the half-space that surrounds the mode."""
    return _scores(sample) @ mode.direction > _stratum_start(mode)


def _is_missed(mode: Mode, sample: Sample, limit: float) -> bool:
    """Whether the sample has under half of the mode's probability, or has it from few chains.

    With the probability mᵢ from family i, the mode rests on (Σmᵢ)² / Σmᵢ² families in effect.
    """
    in_mode = _in_stratum(mode, sample) & (sample.values > limit)
    by_family = np.bincount(sample.family, sample.weights * in_mode)
    if by_family.sum() < ndtr(-mode.distance) / 2:
        return True
    return bool(by_family.sum() ** 2 / (by_family @ by_family) < _ENOUGH_FAMILIES)


def _recentred(mode: Mode, sample: Sample, limit: float) -> Mode:
    """The half-space with the mean direction and the probability of the mode's sampled events."""
    weights = sample.weights * (_in_stratum(mode, sample) & (sample.values > limit))
    if not weights.any():
        return mode
    centre = weights @ _scores(sample)
    return Mode(centre / np.linalg.norm(centre), distance_of(weights.sum()))


def _with_stratum(
    sample: Sample, mode: Mode, evaluate: Evaluate, n: int, rng: np.random.Generator
) -> Sample:
    """The sample, with its points around the mode replaced by n new ones.

    The stratum is a half-space, whose probability is known. It is cut into n slabs that are
    thinnest at the mode's edge. Each gets one point, which weighs the slab's probability. So a
    poorly placed mode costs precision, and brings no bias.
    """
    start = _stratum_start(mode)
    cuts = scipy.stats.truncnorm.ppf(
        np.linspace(0, 1, n + 1), start - mode.distance, np.inf, loc=mode.distance
    )
    beyond_cuts = ndtr(-cuts)
    weights = -np.diff(beyond_cuts)
    along = -ndtri(beyond_cuts[:-1] - weights * rng.random(n))
    normals = rng.standard_normal((n, len(mode.direction)))
    normals += np.outer(along - normals @ mode.direction, mode.direction)
    family = sample.family.max() + 1 + np.arange(n)
    stratum = Sample(ndtr(normals), evaluate(ndtr(normals)), weights, family)

    outside = ~_in_stratum(mode, sample)
    rest = Sample(*(part[outside] for part in sample))
    rest_weights = rest.weights * ndtr(start) / rest.weights.sum()
    return _joined(rest._replace(weights=rest_weights), stratum)
