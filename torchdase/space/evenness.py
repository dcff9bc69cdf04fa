"""Telling a designed table, which stands for its range, from a sample of the inputs.

A table is `X`, with a row for each of n points and a column for each of k inputs. A categorical
column holds the indices of its levels.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtrc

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


def has_levels(column: np.ndarray) -> bool:
    """Whether a column repeats a few values."""
    return len(column) >= _RUNS_PER_LEVEL * len(np.unique(column))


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


def is_even(X: np.ndarray, categorical: Sequence[bool]) -> bool:
    """Whether each column is as even as uniform random numbers would be.

    One test finds a single column that is far from even, and another many that are a little off.
    """
    tests = [_unevenness(column, flag) for column, flag in zip(X.T, categorical, strict=True)]
    statistics, degrees = np.transpose(tests)
    worst_column = chdtrc(degrees, statistics).min() * len(tests)
    all_columns = chdtrc(degrees.sum(), statistics.sum())
    return bool(min(worst_column, all_columns) > _FALSE_ALARMS / 2)


def is_classical_design(X: np.ndarray) -> bool:
    """Whether it is a factorial, a composite design or the like, or varies one input at a time.

    The former use each level as often as its mirror image, which a sample hardly ever does.
    """
    tallies = [np.unique(column, return_counts=True) for column in X.T]
    base_point = [values[counts.argmax()] for values, counts in tallies]
    if X.shape[1] > 1 and ((base_point != X).sum(1) <= 1).all():
        return True
    asymmetry = max(np.abs(counts - counts[::-1]).sum() / 2 for _, counts in tallies)
    return is_gridded(X) and asymmetry <= _MISSING_RUNS


def starts_with_hypercube(X: np.ndarray) -> bool:
    """Whether the first points are a hypercube over the range of all, as those of a search are.

    The later points then crowd where the search went, which says nothing of how the inputs vary.
    """
    X = X[:, [not has_levels(column) for column in X.T]]
    if not X.size:
        return False
    logs = np.where(X.min(0) > 0, np.log(X.clip(1e-300)), X)
    unit = np.stack([_scaled(X), _scaled(logs)], 1)
    rng = stream(0, Purpose.SAMPLE)
    for size in range(_LEAST_INITIAL_POINTS, min(len(X), _MOST_INITIAL_POINTS)):
        choices = (rng.choice(len(X), size, replace=False) for _ in range(_RANDOM_CHOICES))
        if _is_hypercube(unit[:size]) and not any(_is_hypercube(unit[rows]) for rows in choices):
            return True
    return False


def _is_hypercube(unit: np.ndarray) -> bool:
    """Whether points (n, scales, k) have one value in each of n intervals, on one of the scales.

    A value may be a whole interval from its own one's middle, since the true bounds are unknown.
    """
    middles = np.arange(len(unit))[:, None, None] + 0.5
    offsets = np.abs(len(unit) * np.sort(unit, 0) - middles).max(0)
    return bool((offsets.min(0) <= 1).all())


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


def _unevenness(column: np.ndarray, categorical: bool) -> tuple[float, int]:
    """Neyman's smooth statistic, and its degrees of freedom as a χ² variable.

        n Σⱼ (mean of hⱼ(x))²

    The hⱼ are polynomials that are orthonormal under the even distribution. With all degrees on a
    column's levels, it is Pearson's statistic for equal frequencies.
    """
    values, counts = np.unique(column, return_counts=True)
    size = len(values)
    if categorical:
        return float(np.square(counts - counts.mean()).sum() / counts.mean()), size - 1
    degree = min(_DEGREE, size - 1)
    if has_levels(column):
        orthonormal = np.linalg.qr(legvander(np.linspace(-1, 1, size), degree))[0] * size**0.5
    else:
        unit = _scaled(np.log(values) if _is_log_spaced(values) else values)
        # Each extreme is the middle of the outermost of `size` intervals.
        positions = (2 * unit - 1) * (size - 1) / size
        orthonormal = legvander(positions, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    return float(np.square(counts @ orthonormal[:, 1:]).sum() / len(column)), degree
