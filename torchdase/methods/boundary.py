"""Where a sequential design looks for a threshold: its candidates, and its probes of the tails.

Both are laid out in independent standard normal scores, with a column for each of the k inputs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri, softmax

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.streams import sobol_points
from torchdase.sensitivity.modes import FARTHEST, failure_modes
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

# From points (a, k) in their own units to how far the prediction is above the threshold, (a,).
Above = Callable[[np.ndarray], np.ndarray]

# More candidates place a run more exactly, and make each step slower.
_CANDIDATES = 8192
# Failures lie in the tails, so uncertain inputs are drawn this much wider, and weighted back.
_WIDER = 2.0
# With fewer candidates than this on the rarer side, its probability is off by a tenth or more. So
# this many more are drawn around each of the model's failure modes.
_ENOUGH_CANDIDATES, _CANDIDATES_BY_MODE = 200, 1024
# A probe is left out if a run is this near it in every input, as a share of the input's range.
_SAME_PLACE = 0.02


def boundary_candidates(
    space: Space, region: Region, above: Above, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Allowed points (a, k), their probabilities (a,), and how far above the threshold they are.

    The points come from a mixture q of normal distributions: a wide one, and if that meets the
    rarer side too seldom, one around each failure mode of the model. Each weighs φ/q.
    """
    if region.constrained:
        X = region.decode(region.sample(_CANDIDATES, rng))
        return X, np.full(len(X), 1 / len(X)), above(X)
    k = len(space)
    uncertain = coding(space).uncertain
    spreads = np.ones(k)
    # In many dimensions, less widening keeps the weights from degenerating.
    spreads[uncertain] = _WIDER ** min(1, 2 / max(1, len(uncertain)))
    scores = (spreads * ndtri(sobol_points(_CANDIDATES, k, rng))).clip(-FARTHEST, FARTHEST)
    X = _drawn(space, scores)
    heights = above(X)
    weights = softmax(_log_density(scores) - _log_density(scores, spreads=spreads))
    sign = 1 if weights @ (heights > 0) < 0.5 else -1
    if (sign * heights > 0).sum() >= _ENOUGH_CANDIDATES:
        return X, weights, heights

    modes = failure_modes(lambda points: sign * above(_drawn(space, points)), k, FARTHEST, rng)
    centres = [mode.distance * mode.direction for mode in modes]
    clouds = [centre + ndtri(sobol_points(_CANDIDATES_BY_MODE, k, rng)) for centre in centres]
    scores = np.vstack([scores, *clouds]).clip(-FARTHEST, FARTHEST)
    components = [np.log(_CANDIDATES) + _log_density(scores, spreads=spreads)]
    components += [np.log(_CANDIDATES_BY_MODE) + _log_density(scores - at) for at in centres]
    X = _drawn(space, scores)
    return X, softmax(_log_density(scores) - logsumexp(components, axis=0)), above(X)


def tail_probes(space: Space, region: Region, radius: float, taken: np.ndarray) -> np.ndarray:
    """New points, in their own units, that show a failure mode within `radius` normal scores.

    Two lie at the ends of each input, for a mode of that input alone. The others are the corners
    of a two-level orthogonal design with its mirror image, for a mode of several inputs. With
    entries ±c, their scores along any direction have the root mean square c, and the largest is
    about 2c in many inputs. So c is radius/2, or more where the corners then still lie within
    the radius. `taken` has the region's coordinates of the points that were run.
    """
    k = len(space)
    signs = scipy.linalg.hadamard(1 << (k - 1).bit_length())[:, :k]
    half = np.vstack([np.eye(k), signs / min(np.sqrt(k), 2)])
    X = _drawn(space, radius * np.vstack([half, -half]))
    if region.constrained:
        X = region.decode(region.repair(region.encode(X)))
    X = X[distinct_rows(X)[0]]
    gaps = cdist(region.encode(X), taken, "chebyshev").min(1)
    return X[gaps > _SAME_PLACE]


def _drawn(space: Space, scores: np.ndarray) -> np.ndarray:
    return coding(space).draw(ndtr(scores))


def _log_density(scores: np.ndarray, spreads: np.ndarray | float = 1.0) -> np.ndarray:
    """Of independent normal scores (a, k) with these standard deviations, up to a constant."""
    return (-((scores / spreads) ** 2) / 2 - np.log(spreads)).sum(1)
