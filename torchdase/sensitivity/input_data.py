"""Doubt about the inputs' distributions, where they were estimated from data.

More runs do not remove it. It needs none either: by the delta method, the variance that N
observations leave in a mean over the runs is that of its projection on their scores, over N.
Shares of variance are no means, so for those a metamodel is analysed again over resampled data.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.streams import Purpose, stream
from torchdase.kriging.noise.runs import Of
from torchdase.sensitivity.shares import SamplingPlan
from torchdase.sensitivity.sources import Source
from torchdase.space.estimated import Estimated
from torchdase.space.space import Space, coding
from torchdase.space.variants import resampled, rests_on_data

# So many resamples of the data give a share's standard error to about a tenth. Each costs an
# analysis of the predictor.
_RESAMPLES = 40
# Their base samples. All resamples have the same random numbers, so few show the differences.
_BASE_SAMPLES = 256
# Joint rows change by jumps, which common random numbers do not cancel. They take this many base
# samples a row, so that the error of sampling is small beside that of the data.
_BASE_SAMPLES_PER_ROW = 4


class EstimatedInput(NamedTuple):
    name: str
    size: int  # of the data
    # From the runs' weights and their weighted deviations from a mean, to that mean's variance.
    variance: Callable[[np.ndarray, np.ndarray], float]
    has_tails: bool  # beyond the data


def estimated_inputs(space: Space, X: np.ndarray) -> list[EstimatedInput]:
    """Those of the space, for runs at these points."""
    assumption = coding(space).assumption
    if assumption and assumption.sample is not None and coding(space).correlation is not None:
        size = len(assumption.sample)
        return [EstimatedInput("the inputs", size, partial(_of_sample, size), False)]
    found = []
    for table, columns in coding(space).scenarios.items():
        if table.observed:
            rows = distinct_rows(X[:, columns])[1]
            name, size = ", ".join(space.names[j] for j in columns), len(table.table)
            found.append(EstimatedInput(name, size, partial(_of_table, rows, size), False))
    for (name, item), x in zip(space.items(), X.T, strict=True):
        if isinstance(own := getattr(item, "distribution", None), Estimated):
            variance = partial(_of_family, own.scores(x), own.size)
            found.append(EstimatedInput(name, own.size, variance, True))
    return found


def variance_from_data(source: Source, plan: SamplingPlan, of: Of) -> np.ndarray:
    """(outputs, shares): the mean squared change in the predictor's shares, over resampled data."""
    if not rests_on_data(source.space):
        return np.zeros((len(source.outputs.names), 1))
    predictor = Source(source.model, source.space, source.seed, count=0, noisy=True)
    tables = coding(source.space).scenarios.items()
    rows = max((len(table.table) for table, columns in tables if len(columns) > 1), default=0)
    n = min(plan.n, max(_BASE_SAMPLES, _BASE_SAMPLES_PER_ROW * rows))

    def shares(space: Space) -> np.ndarray:
        return plan.indices(predictor.block_sums(plan.over(space, n)).sum(0)[0], of)

    rng = stream(source.seed, Purpose.BOOTSTRAP, 1)
    others = np.array([shares(resampled(source.space, rng)) for _ in range(_RESAMPLES)])
    return np.nan_to_num(np.square(others - shares(source.space))).mean(0)


def _of_sample(size: int, weights: np.ndarray, deviations: np.ndarray) -> float:
    """The variance of a plain mean over so many rows, which bounds that of one through a copula.

    The errors of correlated columns are correlated too, so they cannot be added column by column.
    """
    return float((deviations**2 / weights).sum() / (size - 1))


def _of_table(rows: np.ndarray, size: int, weights: np.ndarray, deviations: np.ndarray) -> float:
    """The variance between the observed values, less what the runs' own scatter adds to it."""
    sums, squares, mass, own = (
        np.bincount(rows, part) for part in (deviations, deviations**2, weights, weights**2)
    )
    # Each product of two different runs at one value estimates that value's squared effect.
    pairs = mass**2 - own
    usable = pairs > 1e-9 * mass**2
    if not usable.any():
        return _of_sample(size, weights, deviations)
    effects = (sums**2 - squares)[usable] / pairs[usable]
    return max(0.0, float(np.average(effects, weights=mass[usable]))) / (size - 1)


def _of_family(scores: np.ndarray, size: int, weights: np.ndarray, deviations: np.ndarray) -> float:
    """g′I⁻¹g/N, with the gradient g by the parameters and Fisher's information I from the runs."""
    scores = scores - weights @ scores
    inverse = np.linalg.pinv((scores.T * weights) @ scores, rtol=1e-9, hermitian=True)
    terms = deviations[:, None] * scores
    gradient, scatter = terms.sum(0), (terms @ inverse * terms).sum()
    return max(0.0, float(gradient @ inverse @ gradient - scatter)) / (size - scores.shape[1])
