"""Telling a designed table, which stands for its range, from a sample of the inputs.

A table is `X`, with a row for each of n points and a column for each of k inputs. A categorical
column holds the indices of its levels.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import helmert
from scipy.special import chdtrc, ndtr

from torchdase._numerics.streams import Purpose, stream
from torchdase.space.inputs import Integer, Real

# The chance that uniform random points are taken for a sample of another distribution. A larger
# one would recognise smaller samples, and make the answers for more random designs less precise.
_FALSE_ALARMS = 0.01
# The test of evenness looks for a tilt, a hump and so on, up to this degree. Each further degree
# sees finer shapes, and blunts the test for the common ones.
_DEGREE = 4
# A column has levels if its values occur this often on average. Fewer ties may be mere rounding.
_RUNS_PER_LEVEL = 3
# A design may space so many levels as it likes. More values must be evenly spaced, or else a sample
# that was crossed with a design would pass for one.
_MOST_LEVELS = 20
# A column is log-spaced if its logarithms are this many times nearer to equal steps than its
# values. A smaller ratio would find narrower log scales, and also invent some.
_LOG_ADVANTAGE = 10
# A classical design is still recognised with so many failed runs. Samples pass too if it is large.
_MISSING_RUNS = 2
# Fewer points than this always look like a hypercube.
_LEAST_INITIAL_POINTS = 5
# No longer initial design is looked for, because each length costs a sort.
_MOST_INITIAL_POINTS = 500
# The first points are an initial design only if none of so many random choices of points is as
# even. Fewer would be quicker, and take more samples for searches.
_RANDOM_CHOICES = 2000
# A crowd is this much tighter than the bulk of the points. Even Cauchy's distribution has 0.1, so a
# larger share would soon take samples for searches.
_CROWD_RADIUS = 0.02
# Fewer points than this may be that close by chance.
_LEAST_CROWD = 4


def has_levels(column: np.ndarray) -> bool:
    """Whether a column repeats a few values."""
    return len(np.unique(column)) <= min(len(column) / _RUNS_PER_LEVEL, _MOST_LEVELS)


def is_gridded(X: np.ndarray) -> bool:
    """Whether no column has a value of its own for most points."""
    return all(2 * len(np.unique(column)) <= len(X) + 1 for column in X.T)


def even_input(column: np.ndarray, log: bool, gridded: bool) -> Real | Integer:
    """The range of a design's numeric column, on the scale on which the column is even.

    A grid's levels stand for all that lies between them. Beside a continuous column, whole numbers
    that repeat and leave no gap are all the values that their input has.
    """
    values = np.unique(column)
    whole = not (values % 1).any() and np.ptp(values) == len(values) - 1
    if whole and len(values) < len(column) and not gridded and not log:
        return Integer(int(values[0]), int(values[-1]))
    return Real(values[0], values[-1], log=log or _is_log_spaced(values))


def is_even(X: np.ndarray, categorical: np.ndarray) -> bool:
    """Whether each column is as even as uniform random numbers would be.

    One test finds a single column that is far from even, and one many that are a little off. The
    third finds humps in all columns, the commonest case, from the fewest rows.
    """
    deviates = [_deviates(column, flag) for column, flag in zip(X.T, categorical, strict=True)]
    statistics = np.array([np.square(column).sum() for column in deviates])
    degrees = np.array([len(column) for column in deviates]).clip(1)
    worst_column = chdtrc(degrees, statistics).min() * len(deviates)
    all_columns = chdtrc(degrees.sum(), statistics.sum())
    bends = [
        column[1]
        for column, flag in zip(deviates, categorical, strict=True)
        if len(column) > 1 and not flag
    ]
    humps = ndtr(sum(bends) / len(bends) ** 0.5) if bends else 1.0
    return bool(min(worst_column, all_columns, humps) > _FALSE_ALARMS / 3)


def is_classical_design(X: np.ndarray) -> bool:
    """Whether it is a factorial, a composite design or the like, or varies one input at a time.

    The former use each level as often as its mirror image, which a sample hardly ever does.
    """
    tallies = [np.unique(column, return_counts=True) for column in X.T]
    base_point = [values[counts.argmax()] for values, counts in tallies]
    if X.shape[1] > 1 and (np.not_equal(X, base_point).sum(1) <= 1).all():
        return True
    asymmetry = max(np.abs(counts - counts[::-1]).sum() / 2 for _, counts in tallies)
    most_levels = max(len(values) for values, _ in tallies)
    return is_gridded(X) and most_levels <= _MOST_LEVELS and asymmetry <= _MISSING_RUNS


def is_hypercube(X: np.ndarray) -> bool:
    """Whether there are continuous columns, and each has one value in each of n intervals."""
    positions = _positions(X)
    return bool(positions.size) and _offset(positions) <= 1


def is_sequence(X: np.ndarray) -> bool:
    """Whether the first 8, 16, 32 or more points are an exact hypercube, as Sobol's are.

    A short sequence has pairs of columns that are strongly correlated, though nobody meant that.
    """
    positions = _positions(X)
    sizes = (2**power for power in range(3, len(X).bit_length() - 1))
    # The runs' range lacks up to 1/n of the true one at each end.
    return any(_starts_evenly(positions, size, 0.5 + size / len(X)) for size in sizes)


def is_search(X: np.ndarray) -> bool:
    """Whether the points crowd at one place, or crowd after beginning as a hypercube.

    Where a search went says nothing of how the inputs vary.
    """
    positions = _positions(X)
    sizes = range(_LEAST_INITIAL_POINTS, min(len(X), _MOST_INITIAL_POINTS))
    return _has_crowd(positions) or any(_starts_evenly(positions, size, 1) for size in sizes)


def _positions(X: np.ndarray) -> np.ndarray:
    """(n, 2, continuous columns): from 0 to 1, on a linear scale and if possible on a log scale."""
    X = X[:, [not has_levels(column) for column in X.T]]
    logs = np.where(X.min(0) > 0, np.log(X.clip(1e-300)), X)
    return np.stack([_scaled(X), _scaled(logs)], 1)


def _offset(positions: np.ndarray) -> float:
    """How many of its n intervals the worst value is from a hypercube's, on the better scale."""
    middles = np.arange(len(positions))[:, None, None] + 0.5
    offsets = np.abs(len(positions) * np.sort(positions, 0) - middles)
    return float(offsets.max(0).min(0).max())


def _starts_evenly(positions: np.ndarray, size: int, tolerance: float) -> bool:
    """Whether the first points are a hypercube over the range of all, and not by chance."""
    if not positions.size or _offset(positions[:size]) > tolerance:
        return False
    rng = stream(0, Purpose.SAMPLE)
    choices = (rng.choice(len(positions), size, replace=False) for _ in range(_RANDOM_CHOICES))
    return all(_offset(positions[rows]) > tolerance for rows in choices)


def _has_crowd(positions: np.ndarray) -> bool:
    """Whether, on both scales, a fifth of the points are far nearer to one of them than most."""
    n = len(positions)
    if not positions.size or n < 5 * _LEAST_CROWD:
        return False
    # Any crowd holds one of every so many points along the first column.
    for centre in positions[positions[:, 0, 0].argsort()[:: n // 20]]:
        distances = np.abs(positions - centre).max(2)
        near, far = np.quantile(distances, [0.2, 0.8], axis=0)
        if ((near > 0) & (near < _CROWD_RADIUS * far)).all():
            return True
    return False


def _scaled(values: np.ndarray) -> np.ndarray:
    return (values - values.min(0)) / np.ptp(values, axis=0)


def _is_log_spaced(values: np.ndarray) -> bool:
    """`values` are sorted and distinct."""
    if values[0] <= 0 or len(values) < 3:
        return False
    steps = np.linspace(0, 1, len(values))
    linear_error = np.square(_scaled(values) - steps).sum()
    log_error = np.square(_scaled(np.log(values)) - steps).sum()
    return bool(linear_error > _LOG_ADVANTAGE * log_error + 1e-12)


def _deviates(column: np.ndarray, categorical: bool) -> np.ndarray:
    """The parts of Neyman's smooth test, which are standard normal for an even column.

        √n · mean of hⱼ(x)

    The hⱼ are orthonormal under the even distribution: a line, a parabola and so on. For a
    category they are contrasts, and the squares add up to Pearson's statistic.
    """
    values, counts = np.unique(column, return_counts=True)
    size = len(values)
    degree = min(_DEGREE, size - 1)
    if categorical:
        return helmert(size) @ counts / counts.mean() ** 0.5
    if has_levels(column):
        orthonormal, triangle = np.linalg.qr(legvander(np.linspace(-1, 1, size), degree))
        orthonormal = orthonormal * np.sign(triangle.diagonal()) * size**0.5
        return counts @ orthonormal[:, 1:] / len(column) ** 0.5
    positions = 2 * _scaled(np.log(values) if _is_log_spaced(values) else values) - 1
    if size > 2 and not np.ptp(counts):
        # The extremes set the range, and only the values between them are random.
        positions = positions[1:-1]
        counts = np.ones_like(counts[1:-1])
    else:
        # Each extreme is the middle of the outermost of `size` intervals.
        positions = positions * (size - 1) / size
    orthonormal = legvander(positions, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    return counts @ orthonormal[:, 1:] / counts.sum() ** 0.5
