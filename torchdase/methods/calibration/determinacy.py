"""What a sample of the posterior shows the measurements to leave open."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

# Where the measurements bound a quantity, the deviance of the samples in its outer tenth is above
# the average by E[z² | z > 1.28] − 1 = 2.25. Where only a range or a prior does, it is not above.
_TAIL, _LEAST_RISE = 0.1, 1.0
# With fewer distinct values than this, a parameter has no tails to compare. It is undetermined if
# its posterior and its prior have this much probability in common.
_FEW_VALUES, _LEAST_OVERLAP = 8, 0.85
# A combination is tied if its deviation is below this share of its terms' own.
_TIGHT = 0.3
# One with simple weights is preferred if it is at most this much wider than the tightest.
_SIMPLE_ALLOWANCE = 1.2
_MOST_TERMS, _MOST_SUBSETS = 4, 2000
# Separate settings are sought among so many samples, each joined to so many of its nearest.
_NODES, _NEIGHBOURS = 400, 8
# Between two of them the log density falls by more than this, and each has this share at least.
_VALLEY, _LEAST_SHARE = 4.0, 0.02


class Deviances(NamedTuple):
    """Of the samples. Islands differ in their errors, so each is only compared within its own."""

    values: np.ndarray
    islands: np.ndarray

    def open_sides(self, quantity: np.ndarray) -> tuple[bool, bool]:
        """Whether the measurements fail to bound it from below, and from above."""
        groups = pd.DataFrame({"value": self.values, "quantity": quantity}).groupby(self.islands)
        rises = self.values - groups["value"].transform("mean")
        ranks = groups["quantity"].rank("first", pct=True)
        below, above = rises[ranks <= _TAIL].mean(), rises[ranks > 1 - _TAIL].mean()
        return bool(below < _LEAST_RISE), bool(above < _LEAST_RISE)

    def open_sides_of_parameter(
        self, samples: np.ndarray, of_prior: np.ndarray
    ) -> tuple[bool, bool]:
        """A parameter with few values is open if they are about as frequent as under its prior."""
        values, counts = np.unique(samples, return_counts=True)
        if len(values) >= _FEW_VALUES:
            return self.open_sides(samples)
        overlap = np.minimum(counts / len(samples), (values[:, None] == of_prior).mean(1)).sum()
        return (bool(overlap > _LEAST_OVERLAP),) * 2


class Combination(NamedTuple):
    """Π xⱼ^wⱼ if it `is_product`, and otherwise Σ wⱼ xⱼ."""

    columns: tuple[int, ...]
    weights: np.ndarray
    is_product: bool

    def __call__(self, X: np.ndarray) -> np.ndarray:
        terms = X[:, self.columns]
        return np.exp(np.log(terms) @ self.weights) if self.is_product else terms @ self.weights

    def text(self, names: tuple[str, ...]) -> str:
        words = []
        for column, weight in zip(self.columns, self.weights, strict=True):
            size, name = f"{abs(weight):.3g}", names[column]
            if self.is_product:
                words += ["*" if weight > 0 else "/", name if size == "1" else f"{name}^{size}"]
            else:
                words += ["+" if weight > 0 else "-", name if size == "1" else f"{size} * {name}"]
        return " ".join(words[1:])


def tied_combinations(X: np.ndarray, deviances: Deviances, columns: list[int]) -> list[Combination]:
    """The smallest sets of those columns of the samples X whose product or sum is determined."""
    ties: list[Combination] = []
    for size in range(2, _MOST_TERMS + 1):
        for subset in islice(combinations(columns, size), _MOST_SUBSETS):
            # A set that is joined already has no further tie to tell.
            if any(len(set(tie.columns) & set(subset)) > 1 for tie in ties):
                continue
            tie = _tightest(X, subset)
            if tie is not None and not any(deviances.open_sides(tie(X))):
                ties.append(tie)
    return ties


def _tightest(X: np.ndarray, subset: tuple[int, ...]) -> Combination | None:
    """The product or sum along the least principal component, if that is tight."""
    candidates = []
    for is_product in [True] * bool((X[:, subset] > 0).all()) + [False]:
        terms = np.log(X[:, subset]) if is_product else X[:, subset]
        stds = terms.std(0)
        exact = np.linalg.eigh(np.corrcoef(terms.T))[1][:, 0] / stds
        exact /= exact[0] or 1
        halves = np.round(2 * exact) / 2
        for weights, allowance in ((halves, _SIMPLE_ALLOWANCE), (exact, 1.0)):
            if weights.all():
                width = (terms @ weights).std() / np.linalg.norm(weights * stds)
                candidates.append((width / allowance, Combination(subset, weights, is_product)))
    width, tightest = min(candidates, key=lambda pair: pair[0], default=(1.0, None))
    return tightest if width < _TIGHT else None


def separate_settings(
    u: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """A label for each sample: 0 for the likeliest group, 1 for the next, and −1 for strays.

    Near samples are joined unless the density has a valley between them. So a long, curved ridge is
    one group, and two peaks are two, however close they are.
    """
    nodes = np.unique(u[rng.permutation(len(u))[:_NODES]], axis=0)
    spectrum, axes = np.linalg.eigh(np.atleast_2d(np.cov(u.T)))
    whitening = axes / np.sqrt(spectrum.clip(1e-20))
    distances = cdist(nodes @ whitening, nodes @ whitening)
    is_edge = distances.argsort(1).argsort(1) <= _NEIGHBOURS
    first, second = np.nonzero(is_edge | (minimum_spanning_tree(distances).toarray() > 0))
    shares = np.array([0.25, 0.5, 0.75])[:, None, None]
    between = log_density(
        (shares * nodes[first] + (1 - shares) * nodes[second]).reshape(-1, u.shape[1])
    )
    heights = log_density(nodes)
    floors = np.minimum(heights[first], heights[second]) - _VALLEY
    is_joined = np.zeros_like(is_edge)
    is_joined[first, second] = between.reshape(3, -1).min(0) > floors
    of_nodes = connected_components(is_joined, directed=False)[1]
    groups = of_nodes[cdist(u @ whitening, nodes @ whitening).argmin(1)]
    sizes = np.bincount(groups)
    ranks = (-sizes).argsort(stable=True).argsort()
    return np.where((sizes >= _LEAST_SHARE * len(u)) | (ranks == 0), ranks, -1)[groups]
