"""The space that a table of runs stands for, where nobody gave one."""

from __future__ import annotations

import numpy as np

from torchdase._data.columns import Inputs
from torchdase.errors import listing
from torchdase.space.assumption import EVEN, Assumption
from torchdase.space.dependence import Dependence, dependence_in
from torchdase.space.evenness import (
    even_input,
    has_levels,
    is_classical_design,
    is_even,
    is_gridded,
    is_hypercube,
    is_search,
    is_sequence,
)
from torchdase.space.inputs import Categorical, Input, Integer, Real, Uncertain, UncertainLevel
from torchdase.space.scenarios import Marginal, Scenarios
from torchdase.space.space import Space, assumed_space, coding


def range_of(inputs: Inputs, X: np.ndarray) -> Space:
    """Each input as even between its extremes in X, or over its levels."""
    items: dict[str, Input] = {}
    for name, levels, log, column in zip(
        inputs.names, inputs.levels, inputs.logs, X.T, strict=True
    ):
        low, high = column.min(), column.max()
        if low == high:
            # An input that never varied gets a range too small to matter.
            high += 1e-9 * (abs(low) or 1)
        items[name] = Categorical(levels) if levels else Real(low, high, log=log)
    return assumed_space(items, EVEN)


def space_of_runs(inputs: Inputs, points: np.ndarray, counts: np.ndarray, noisy: bool) -> Space:
    """A design's range, or else the distribution of which the runs are a sample.

    Args:
        inputs: The columns' names and levels.
        points: The distinct points (n, k), in the order in which they were first run.
        counts: The number of runs at each.
        noisy: Whether the runs at a point differ.
    """
    box = range_of(inputs, points)
    varied = np.flatnonzero(np.ptp(points, axis=0) > 0)
    if not len(varied):
        return box
    if _repeats_are_frequencies(points[:, varied], counts, noisy):
        points = points.repeat(counts, 0)
    X = points[:, varied]
    categorical = np.array([bool(inputs.levels[j]) for j in varied])

    numeric = X[:, ~categorical]
    patterned = is_classical_design(X) or (
        is_hypercube(numeric) and _has_even_levels(X, categorical)
    )
    even = patterned or is_even(X, categorical)
    if not even and is_search(numeric):
        return _designed_space(box, points, "a search")
    dependence = dependence_in(X, categorical, even, patterned)
    if even and (not dependence.exists or is_sequence(numeric)):
        return _designed_space(box, points, "an even design")
    return _sampled_space(box, points, varied, dependence)


def search_space(inputs: Inputs, points: np.ndarray) -> Space:
    """The range of points that are known to be a search's, however they crowd within it."""
    return assumed_space(
        range_of(inputs, points), Assumption(f"The runs are a search. {EVEN.text}")
    )


def _has_even_levels(X: np.ndarray, categorical: np.ndarray) -> bool:
    """Whether the columns that a hypercube cannot judge are even too."""
    discrete = categorical | [has_levels(column) for column in X.T]
    return not discrete.any() or is_even(X[:, discrete], categorical[discrete])


def _repeats_are_frequencies(points: np.ndarray, counts: np.ndarray, noisy: bool) -> bool:
    """Repeated rows are replications, except where a sample of discrete inputs would have them."""
    one_count = points.shape[1] == 1 and not (points % 1).any()
    if not (is_gridded(points) or one_count) or not np.ptp(counts):
        return False
    replicated = counts.min() > 1 or is_classical_design(points)
    return not (noisy and replicated)


def _designed_space(box: Space, points: np.ndarray, kind: str) -> Space:
    items = dict(box)
    gridded = is_gridded(points)
    for (name, item), column in zip(box.items(), points.T, strict=True):
        if isinstance(item, Real) and np.ptp(column) > 0:
            items[name] = even_input(column, item.log, gridded)
    text = f"The runs look like {kind}. {EVEN.text}"
    if logs := [name for name, item in items.items() if getattr(item, "log", False)]:
        text += f" On a log scale: {listing(logs)}."
    if whole := [name for name, item in items.items() if isinstance(item, Integer)]:
        text += f" In whole numbers: {listing(whole)}."
    return assumed_space(items, Assumption(text))


def _sampled_space(
    box: Space, points: np.ndarray, varied: np.ndarray, dependence: Dependence
) -> Space:
    """Each column that varies has its own values, joined by a copula or by their rows."""
    items = dict(box)
    joint = [varied[block] for block in dependence.irregular]
    single = [np.array([j]) for j in varied if not any(j in block for block in joint)]
    for block in joint + single:
        scenarios = Scenarios.read(points[:, block], None)
        for place, j in enumerate(block):
            marginal = Marginal(scenarios, place)
            levels = coding(box).inputs.levels[j]
            items[box.names[j]] = (
                UncertainLevel(marginal, levels) if levels else Uncertain(marginal)
            )
    assumption = Assumption(_describe_sample(box, len(points), varied, dependence), points)
    return assumed_space(items, assumption, dependence.correlation)


def _describe_sample(box: Space, size: int, varied: np.ndarray, dependence: Dependence) -> str:
    names = np.array(box.names, dtype=object)[varied]
    sentences = [
        f"The {size:,} rows are taken for a sample: each input has its column's distribution."
    ]
    correlation = np.triu(dependence.correlation, 1)
    if correlation.any():
        i, j = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
        correlated = names[correlation.any(0) | correlation.any(1)]
        strongest = f", most strongly {names[i]!r} and {names[j]!r}" if len(correlated) > 2 else ""
        sentences.append(
            f"{listing(correlated)} are correlated{strongest} ({correlation[i, j]:.2f})."
        )
    for block in dependence.irregular:
        sentences.append(f"{listing(names[block])} depend on each other as they do in the rows.")
    if not dependence.exists and len(varied) > 1:
        sentences.append("They show no dependence.")
    return " ".join(sentences)
