"""Rank correlations between inputs, by way of a normal copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data.arrays import read_numbers
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, check_choice


def read_correlation(name: str, given: Any, labels: Sequence[str]) -> np.ndarray:
    """From a matrix, a DataFrame by name, or a dict by pairs of names."""
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns) <= set(labels):
        given = {(a, b): given.loc[a, b] for a in given.index for b in given.columns if a != b}
    if isinstance(given, Mapping):
        pairs, given = given, np.eye(len(labels))
        for pair, value in pairs.items():
            if not isinstance(pair, tuple) or len(set(pair)) != 2:
                raise InputError(f"The keys of {name} must be pairs of names, not {pair!r}.")
            for label in pair:
                check_choice(f"A name in {name}", label, labels)
            i, j = map(labels.index, pair)
            given[i, j], given[j, i] = value, pairs.get(pair[::-1], value)
    matrix = to_numpy(read_numbers(name, given, CPU))
    square = matrix.shape == (len(labels),) * 2 and np.allclose(matrix, matrix.T)
    if not square or not np.allclose(matrix.diagonal(), 1) or np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise InputError(
            f"{name} must be a correlation matrix of the {len(labels)} inputs: symmetric, with "
            "ones on its diagonal, and positive semi-definite."
        )
    return matrix


def normal_correlation(rank: np.ndarray) -> np.ndarray:
    """The correlation of normal variables that have this Spearman correlation."""
    return 2 * np.sin(np.pi * rank / 6)


def correlation_root(matrix: np.ndarray) -> np.ndarray:
    """R with RR′ the matrix, or a correlation matrix near it if it is not quite one."""
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def nearest_correlation(matrix: np.ndarray) -> np.ndarray:
    """A valid correlation matrix near an estimate, which may have negative eigenvalues."""
    root = correlation_root(matrix)
    valid = root @ root.T
    np.fill_diagonal(valid, 1)
    return valid


def connected(links: np.ndarray) -> list[np.ndarray]:
    """The sets of two or more inputs that a symmetric matrix of flags joins, directly or not."""
    # Workers import this package, and SciPy's graphs would slow their start.
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(links, directed=False)
    members = (np.flatnonzero(labels == label) for label in range(count))
    return [block for block in members if len(block) > 1]
