"""Improving a Latin hypercube by exchanging two values of a column, which keeps it one.

Each function changes points in the unit cube in place, and leaves the first `fixed` rows alone.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

# How many exchanges are compared at a time.
_PARTNERS = 32


def _energy(squared: np.ndarray, unit: float) -> np.ndarray:
    """distance⁻¹⁶, which the closest pairs dominate."""
    energy = unit / squared
    for _ in range(3):
        energy *= energy
    return energy


def spread_out(X: np.ndarray, rng: np.random.Generator, fixed: int = 0, effort: float = 1) -> None:
    """Maximin: threshold accepting on the pairs' energy, moving the crowded points most often."""
    n, k = X.shape
    if n - fixed < 2 or k < 2:
        return
    squared = cdist(X, X, "sqeuclidean") + 1e-12
    np.fill_diagonal(squared, np.inf)
    unit = float(np.median(squared.min(1)))
    energy = _energy(squared, unit)
    steps = int(effort * min(20_000, 500 + 8 * (n - fixed) * k))
    partners = rng.integers(fixed, n, (steps, min(_PARTNERS, n - fixed)))
    rows, load = np.arange(partners.shape[1]), energy.sum(1)
    for step, (others, draw, slack) in enumerate(
        zip(partners, *rng.random((2, steps)), strict=True)
    ):
        if step % n == 0:
            # Updating the sums in place loses digits while the energy falls.
            load = energy.sum(1)
        totals = load[fixed:].cumsum()
        i, column = min(fixed + int(totals.searchsorted(draw * totals[-1])), n - 1), X[:, step % k]
        shift = (column[others, None] - column) ** 2 - (column[i] - column) ** 2
        shift[rows, others] = shift[:, i] = 0
        moved = np.stack([squared[i] + shift, squared[others] - shift])
        energies = _energy(moved, unit)
        change = energies.sum((0, 2)) - load[i] - load[others]
        change[others == i] = np.inf
        best = change.argmin()
        if change[best] < 0.3 * slack * (1 - step / steps) * totals[-1] / (n - fixed):
            pair = [i, others[best]]
            column[pair] = column[pair[::-1]]
            load += (energies[:, best] - energy[pair]).sum(0)
            squared[pair], energy[pair] = moved[:, best], energies[:, best]
            squared[:, pair], energy[:, pair] = moved[:, best].T, energies[:, best].T
            load[pair] = energies[:, best].sum(1)


def cover(X: np.ndarray, rng: np.random.Generator, fixed: int = 0) -> None:
    """Minimax: shorten the way from the remotest of many probes to its nearest run."""
    n, k = X.shape
    if n - fixed < 2 or k < 2:
        return
    # The remotest places are mostly on the boundary, so push some probes onto it.
    probes = (1.2 * qmc.Sobol(k, rng=rng).random(1024 if n < 128 else 4096) - 0.1).clip(0, 1)
    squared = cdist(X, probes, "sqeuclidean")
    for step in range(min(3000, 200 + 5 * n * k)):
        nearest, column = squared.min(0), X[:, step % k]
        weights = nearest**8
        probe = rng.choice(len(probes), p=weights / weights.sum())
        i = fixed + squared[fixed:, probe].argmin()
        others = rng.choice(np.delete(np.arange(fixed, n), i - fixed), min(8, n - fixed - 1), False)
        along = probes[:, step % k]
        shift = (column[others, None] - along) ** 2 - (column[i] - along) ** 2
        rest = np.delete(squared, [i, *others], 0).min(0, initial=np.inf)
        tried = squared[others]
        first, second = np.sort(np.vstack([tried, rest]), 0)[:2]
        rest = np.where(tried == first, second, first)
        scores = (np.minimum(rest, np.minimum(squared[i] + shift, tried - shift)) ** 8).sum(1)
        best = scores.argmin()
        if scores[best] < weights.sum():
            column[[i, others[best]]] = column[[others[best], i]]
            squared[i] += shift[best]
            squared[others[best]] -= shift[best]


def decorrelate(X: np.ndarray, rng: np.random.Generator, fixed: int = 0) -> None:
    """Nearly orthogonal: reduce the sum of the columns' squared correlations."""
    n, k = X.shape
    if n - fixed < 2 or k < 2:
        return
    scores = X - X.mean(0)
    scores /= np.linalg.norm(scores, axis=0)
    for step, i in enumerate(rng.integers(fixed, n, min(20_000, 20 * n * k))):
        j, gaps = step % k, scores[i] - scores[fixed:]
        changed = scores[:, j] @ scores - gaps[:, j, None] * gaps
        changed[:, j] = 0
        other = fixed + np.einsum("ij,ij->i", changed, changed).argmin()
        for table in (X, scores):
            table[[i, other], j] = table[[other, i], j]


def even_out(X: np.ndarray, rng: np.random.Generator, fixed: int = 0) -> None:
    """Uniform: reduce the centred L2 discrepancy, which is a sum of products over the inputs."""
    n, k = X.shape
    if n - fixed < 2 or k < 2:
        return

    def factors(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return 1 + (np.abs(a - 0.5) + np.abs(b - 0.5) - np.abs(a - b)) / 2

    def shares(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The part of n² times the squared discrepancy that involves two rows (..., 2, k)."""
        gaps = np.abs(rows - 0.5)
        alone = (1 + gaps).prod(-1) - 2 * n * (1 + gaps / 2 - gaps**2 / 2).prod(-1)
        crossed = factors(rows[..., None, :], others).prod(-1).sum(-1)
        return (alone + 2 * crossed).sum(-1) + 2 * factors(*np.moveaxis(rows, -2, 0)).prod(-1)

    for step in range(min(20_000, 30 * n * k)):
        pair, j = fixed + rng.choice(n - fixed, 2, replace=False), step % k
        both = np.stack([X[pair], X[pair]])
        both[1, :, j] = X[pair[::-1], j]
        X[pair] = both[shares(both, np.delete(X, pair, 0)).argmin()]
