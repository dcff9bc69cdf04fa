"""Whether points lie where no run does, so that a metamodel can only extrapolate to them.

The test uses only the runs' inputs, and so serves every metamodel. Shapes have n distinct points
that were run, a new points, k inputs and f features: logarithms, and an indicator for each level.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, softmax

from torchdase._numerics.devices import to_numpy
from torchdase.metamodel.observations import Observations
from torchdase.metamodel.spaces import for_model
from torchdase.space.space import Space, coding

# A model is trusted this far past its outermost run, in standard deviations of the runs. With less,
# the rim of a box counts as beyond a hypercube that fills it. With more, a tail that is several
# times rarer than any run counts as covered.
MARGIN = 0.25
# Differences below this share of a feature's size are rounding.
_ROUNDING = 1e-9
# Runs whose correlation matrix has an eigenvalue below this lie in a plane, and points off that
# plane are beyond them. A smaller value would take the rounding of a table for a step off it.
_THINNEST = 1e-4
# Each input's distribution is summed over these normal scores, which reach as far as any draw.
_SCORES = np.linspace(-7, 7, 1401)


def beyond_runs(
    observations: Observations, space: Space | None, X: np.ndarray, margin: float = MARGIN
) -> np.ndarray:
    """Which of the points X (a, k) lie beyond the runs, as booleans (a,).

    A point does if one of its inputs is outside the range that was run, or at a level that was not.
    It also does if it combines inputs as no run did, which is called hidden extrapolation: its
    Mahalanobis distance from the runs exceeds that of every run from the others. As the runs set
    that limit, a typical point passes in any number of inputs.

    Args:
        observations: The runs of a model without batch dimensions.
        space: The space whose order of inputs and of levels X has; None for the model's own.
        X: The points in their own units, with each level as its index.
        margin: How far beyond a point must be, in standard deviations of the runs.
    """
    runs = _run_features(observations)
    points = _features(observations, space, X)
    outside = _outside_range(runs, points, margin).any(1)
    inputs = observations.inputs
    numeric = np.array([not inputs.levels[source] for source in inputs.feature_sources])
    varied = numeric & (np.ptp(runs, axis=0) > 0)
    return outside | _outside_ellipsoid(runs[:, varied], points[:, varied], margin)


def probability_beyond_runs(
    observations: Observations, space: Space, margin: float = MARGIN
) -> float:
    """How likely some input is to fall outside the range that was run.

    It is the sum over the inputs, at most 1, and so an upper bound however they depend on each
    other. It needs no sample, and resolves tails down to 1e-12.
    """
    unit = np.outer(ndtr(_SCORES), np.ones(len(space)))
    quantiles = _features(observations, space, coding(space).from_unit(unit))
    outside = _outside_range(_run_features(observations), quantiles, margin)
    masses = softmax(-(_SCORES**2) / 2)
    return min(1.0, float(masses @ outside.sum(1)))


def _run_features(observations: Observations) -> np.ndarray:
    """The runs' features, (n, f)."""
    return to_numpy(observations.inputs.features(observations.X))


def _features(observations: Observations, space: Space | None, X: np.ndarray) -> np.ndarray:
    """The points' features, (a, f). A value that has no logarithm gets a very low one."""
    inputs = observations.inputs
    logs = np.array(inputs.logs)
    if space is not None and inputs.named and coding(space).named:
        logs = logs[[inputs.names.index(name) for name in space.names]]
    X = np.where(logs, X.clip(1e-300), X)
    points = observations.read(X) if space is None else for_model(observations, space, X)
    return to_numpy(inputs.features(points))


def _outside_range(runs: np.ndarray, points: np.ndarray, margin: float) -> np.ndarray:
    """Which features of which points are outside the runs' range, (a, f)."""
    slack = margin * runs.std(0) + _ROUNDING * np.abs(runs).max(0)
    return (points < runs.min(0) - slack) | (points > runs.max(0) + slack)


def _outside_ellipsoid(runs: np.ndarray, points: np.ndarray, margin: float) -> np.ndarray:
    """Which points are further from the runs than each run is from the others, (a,).

    A point at the Mahalanobis distance d has the leverage h = (1 + d²)/n. A run with the leverage
    h has h/(1 − h) among the others, and that is what compares with a new point's.
    """
    n, width = runs.shape
    if width < 2 or n < width + 2:
        return np.zeros(len(points), dtype=bool)
    variances, axes = np.linalg.eigh(np.corrcoef(runs.T))
    whitening = axes / np.sqrt(variances.clip(_THINNEST)) / runs.std(0)[:, None]

    def distances(features: np.ndarray) -> np.ndarray:
        return np.linalg.norm((features - runs.mean(0)) @ whitening, axis=1)

    leverage = (1 + distances(runs).max() ** 2) / n
    left_out = leverage / max(1 - leverage, _ROUNDING)
    return distances(points) > np.sqrt(n * left_out - 1) + margin
