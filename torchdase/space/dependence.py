"""Finding which columns of a table depend on each other, and whether a normal copula can say how.

A table is `X`, with n rows and k columns that all vary. Links are a symmetric (k, k) matrix of
flags, one for each pair of columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtr

from torchdase._numerics.streams import Purpose, sobol_points, stream
from torchdase.space.copula import connected, correlation_root, nearest_correlation

# The chance that a sample of independent inputs is called correlated. A larger one would find
# weaker correlations, and put needless doubt on more tables' Sobol indices.
_FALSE_CORRELATIONS = 0.01
# The same where a false alarm costs more: it takes an even design for a sample, or gives up a
# copula for the bare rows, which are less precise.
_COSTLY_FALSE_ALARMS = 0.001
# With fewer rows, the χ² distribution is too rough a guide to the tests of a dependence's shape.
_LEAST_ROWS_FOR_SHAPE = 30
# The points that show what a copula predicts. Their error must be small beside the table's.
_COPULA_POINTS = 2**14
# Columns are collinear if some direction has only this share of the variance that chance would
# leave it. A larger share would take in strong but ordinary correlations.
COLLINEAR = 0.003


class Dependence(NamedTuple):
    correlation: np.ndarray  # (k, k): a normal copula's, with zeros between independent blocks
    irregular: list[np.ndarray]  # blocks of columns whose dependence no normal copula describes

    @property
    def exists(self) -> bool:
        return bool(self.irregular) or bool(np.triu(self.correlation, 1).any())


def dependence_in(
    X: np.ndarray, categorical: np.ndarray, even: bool, patterned: bool
) -> Dependence:
    """The dependence that a table shows beyond chance.

    Columns that are linked, directly or through others, form a block, which keeps all its
    correlations. An `even` table is probably a design, so then only a clear dependence counts. A
    `patterned` one is surely a design, whose points may form shapes that mean nothing.
    """
    n, k = X.shape
    if k < 2 or n < 4:
        return Dependence(np.eye(k), [])
    pairs = k * (k - 1) / 2
    numeric = np.outer(~categorical, ~categorical)
    level = _COSTLY_FALSE_ALARMS if even else _FALSE_CORRELATIONS
    correlated = numeric & (_correlation_p_values(X) < level / pairs)
    estimate = copula_correlation(X, np.full(n, 1 / n))
    correlation = _within(estimate, connected(correlated))

    misfits = np.zeros((k, k), bool)
    shares = np.flatnonzero(~categorical)[collinear_columns(X[:, ~categorical], COLLINEAR)]
    misfits[np.ix_(shares, shares)] = True
    if n >= _LEAST_ROWS_FOR_SHAPE:
        misfits |= _category_p_values(X, categorical) < level / pairs
    if n >= _LEAST_ROWS_FOR_SHAPE and not patterned:
        misfits |= numeric & (_misfit_p_values(X, correlation) < _COSTLY_FALSE_ALARMS / pairs)
    np.fill_diagonal(misfits, False)

    blocks = connected(correlated | misfits)
    regular = [block for block in blocks if not misfits[block].any()]
    irregular = [block for block in blocks if misfits[block].any()]
    return Dependence(_within(estimate, regular), irregular)


def copula_correlation(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(k, k): the correlation of the normal variables behind the columns, for weighted rows.

        ρᵢⱼ = cov(sᵢ, sⱼ) / (var sᵢ · var sⱼ)

    s is a column's normal scores. Their variance is nearly 1 without ties. With ties it is less,
    and the divisor undoes, to first order in ρ, what they take from the covariance.
    """
    scores = np.column_stack([normal_scores(column, weights) for column in X.T])
    covariance = (scores.T * weights) @ scores
    variances = covariance.diagonal()
    correlation = (covariance / np.outer(variances, variances)).clip(-1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


def normal_scores(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the mean of a standard normal variable over the quantiles of its value."""
    index = np.unique(column, return_inverse=True)[1]
    masses = np.bincount(index, weights)
    edges = ndtri(np.r_[0, masses.cumsum()[:-1].clip(max=1), 1])
    densities = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    return (-np.diff(densities) / masses.clip(1e-300))[index]


def collinear_columns(X: np.ndarray, share: float) -> np.ndarray:
    """The columns in a direction that has less than this share of the variance due by chance."""
    n, k = X.shape
    if not 1 < k <= n / 2:
        return np.zeros(0, int)
    variances, directions = np.linalg.eigh(np.corrcoef(X.T))
    # Marchenko and Pastur's least eigenvalue is about what independent columns would have.
    by_chance = (1 - (k / n) ** 0.5) ** 2
    flat = directions[:, variances < share * by_chance]
    return np.flatnonzero(np.linalg.norm(flat, axis=1) > 0.1)


def _within(correlation: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    kept = np.eye(len(correlation))
    for block in blocks:
        kept[np.ix_(block, block)] = nearest_correlation(correlation[np.ix_(block, block)])
    return kept


def _correlation_p_values(X: np.ndarray) -> np.ndarray:
    """(k, k): Student's test that two columns' normal scores are uncorrelated."""
    n = len(X)
    scores = [normal_scores(column, np.full(n, 1 / n)) for column in X.T]
    squares = np.square(np.corrcoef(scores)).clip(max=1 - 1e-12)
    return 2 * stdtr(n - 2, -np.sqrt((n - 2) * squares / (1 - squares)))


def _standardized_basis(features: np.ndarray) -> np.ndarray:
    """Uncorrelated columns of mean 0 and variance 1, from the first feature on."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(features)), features]))[0]
    return basis[:, 1:] * len(features) ** 0.5


def _slope_and_bend(column: np.ndarray) -> np.ndarray:
    """(n, 2): a line and a parabola in the column's ranks. With two values the latter is zero."""
    _, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    ranks = ((counts.cumsum() - counts / 2) / len(column))[index]
    return _standardized_basis(np.column_stack([ranks, ranks**2])) * [1, len(counts) > 2]


def _contrasts(column: np.ndarray) -> np.ndarray:
    """(n, contrasts) between a categorical column's levels.

    Levels in fewer than √n rows count as one, since two of them are not expected to meet even once.
    """
    values, counts = np.unique(column, return_counts=True)
    common = values[counts >= len(column) ** 0.5]
    # One level is the reference, unless the rare ones are.
    contrasted = common[1:] if len(common) == len(values) else common
    return _standardized_basis(column[:, None] == contrasted)


def _category_p_values(X: np.ndarray, categorical: np.ndarray) -> np.ndarray:
    """(k, k): the χ² test that a categorical column is independent of another; 1 for other pairs.

    The statistic is n times the sum of squared correlations between the two columns' contrasts.
    """
    n, k = X.shape
    p_values = np.ones((k, k))
    bases = [(_contrasts if categorical[j] else _slope_and_bend)(X[:, j]) for j in range(k)]
    for i in np.flatnonzero(categorical):
        for j in range(k):
            degrees = bases[i].any(0).sum() * bases[j].any(0).sum()
            statistic = np.square(bases[i].T @ bases[j]).sum() / n
            p_values[i, j] = p_values[j, i] = chdtrc(max(degrees, 1), statistic)
    return p_values


def _misfit_p_values(X: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """(k, k): a test that a pair of columns has the shape that the normal copula gives it.

    It compares the table's mean products of slope with bend, bend with slope and bend with bend to
    those of points from the copula. They show a curve, a funnel, and a cross or a ring.
    """
    n, k = X.shape
    features = np.array([_slope_and_bend(column) for column in X.T])
    unit = sobol_points(_COPULA_POINTS, k, stream(0, Purpose.SAMPLE))
    normals = ndtri(unit.clip(1e-12, 1 - 1e-12)) @ correlation_root(correlation).T
    ranks = (n * ndtr(normals)).astype(int).clip(max=n - 1)
    rows = np.take_along_axis(X.argsort(0), ranks, 0)
    simulated = features[np.arange(k)[:, None], rows.T]

    statistic = np.zeros((k, k))
    for first, second in ((0, 1), (1, 0), (1, 1)):
        observed = features[..., first] @ features[..., second].T / n
        expected = simulated[..., first] @ simulated[..., second].T / _COPULA_POINTS
        squares = simulated[..., first] ** 2 @ simulated[..., second].T ** 2 / _COPULA_POINTS
        variance = (squares - expected**2) * (1 / n + 1 / _COPULA_POINTS)
        statistic += np.square(observed - expected) / variance.clip(1e-12)
    return chdtrc(3, statistic)
