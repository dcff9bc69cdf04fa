"""Doubt about the inputs' distributions, where they were estimated from data.

More runs do not remove it. It needs none either: by the delta method, the variance that N
observations leave in a mean over the runs is that of its projection on their scores, over N.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torchdase.space.estimated import Estimated
from torchdase.space.space import Space, coding


class EstimatedInput(NamedTuple):
    name: str
    size: int  # of the data
    # From the runs' weights and their weighted deviations from a mean, to that mean's variance.
    variance: Callable[[np.ndarray, np.ndarray], float]
    has_tails: bool  # beyond the data


def estimated_inputs(space: Space, X: np.ndarray) -> list[EstimatedInput]:
    """Those of the space, for runs at these points."""
    found = []
    for table, columns in coding(space).scenarios.items():
        if table.observed:
            rows = np.unique(X[:, columns], axis=0, return_inverse=True)[1].ravel()
            name, size = ", ".join(space.names[j] for j in columns), len(table.table)
            found.append(EstimatedInput(name, size, partial(_of_table, rows, size), False))
    for (name, item), x in zip(space.items(), X.T, strict=True):
        if isinstance(own := getattr(item, "distribution", None), Estimated):
            variance = partial(_of_family, own.scores(x), own.size)
            found.append(EstimatedInput(name, own.size, variance, True))
    return found


def _of_table(rows: np.ndarray, size: int, weights: np.ndarray, deviations: np.ndarray) -> float:
    """The variance between the observed values, less what the runs' own scatter adds to it."""
    sums, squares, mass, own = (
        np.bincount(rows, part) for part in (deviations, deviations**2, weights, weights**2)
    )
    # Each product of two different runs at one value estimates that value's squared effect.
    pairs = mass**2 - own
    usable = pairs > 1e-9 * mass**2
    if not usable.any():
        return float((deviations**2 / weights).sum() / (size - 1))
    effects = (sums**2 - squares)[usable] / pairs[usable]
    return max(0.0, float(np.average(effects, weights=mass[usable]))) / (size - 1)


def _of_family(scores: np.ndarray, size: int, weights: np.ndarray, deviations: np.ndarray) -> float:
    """g′I⁻¹g/N, with the gradient g by the parameters and Fisher's information I from the runs."""
    scores = scores - weights @ scores
    inverse = np.linalg.pinv((scores.T * weights) @ scores, rtol=1e-9, hermitian=True)
    terms = deviations[:, None] * scores
    gradient, scatter = terms.sum(0), (terms @ inverse * terms).sum()
    return max(0.0, float(gradient @ inverse @ gradient - scatter)) / (size - scores.shape[1])
