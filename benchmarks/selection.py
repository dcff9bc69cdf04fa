"""Selecting the best, beside Kim and Nelson's procedure."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchdase.methods.selection.comparisons import Standing
from torchdase.methods.selection.elimination import survivors


def _kim_and_nelson(costs: np.ndarray, delta: float, alpha: float, n0: int) -> tuple[int, int]:
    """The choice among costs (alternatives, replications), and the runs that it takes."""
    k = len(costs)
    h2 = (n0 - 1) * ((2 * alpha / (k - 1)) ** (-2 / (n0 - 1)) - 1)
    variances = (costs[:, None, :n0] - costs[:, :n0]).var(-1, ddof=1)
    alive, sums, total = np.ones(k, bool), costs.cumsum(1), k * n0
    for r in range(n0, costs.shape[1]):
        margin = (h2 * variances / (2 * delta) - delta * r / 2).clip(0)
        alive &= ~((sums[:, None, r - 1] - sums[:, r - 1] > margin) & alive).any(1)
        if alive.sum() == 1:
            break
        total += alive.sum()
    return int(alive.argmax()), total


def _ours(costs: np.ndarray, delta: float) -> tuple[int, int, np.ndarray]:
    """Also the bounds on how much worse than the best each is."""
    seen = [costs]

    def observe(counts: np.ndarray) -> np.ndarray:
        kept = np.arange(counts.max()) < counts[:, None]
        seen[0] = np.where(kept, costs[:, : counts.max()], np.nan)[..., None]
        return seen[0]

    *_, alive = survivors(observe, len(costs), 10, delta, np.empty(0), 0.95)
    return (
        int(alive.argmax()),
        np.isfinite(seen[0]).sum(),
        Standing(seen[0]).verdicts(0.95, True)[2],
    )


def select_best(repetitions: int = 1000) -> pd.DataFrame:
    """Selecting the best at the least favourable configuration.

    One of k normal alternatives leads all others by exactly the indifference δ; the promise is 95%.
    Runs have deviation 1, and correlation 0.5 under CRN. Over 1,000 repetitions of `select_best`'s
    procedure on drawn outputs, so the Monte Carlo error is 0.7 points. Kim and Nelson's gets the
    same outputs, with first stages of 10 and of 20. The last column is for all intervals together.
    """
    rng, rows = np.random.default_rng(0), {}
    for k, delta, correlation in [(2, 0.3, 0), (5, 0.5, 0), (10, 0.3, 0), (10, 0.3, 0.5)]:
        means, found = delta * (np.arange(k) != 1), []
        for _ in range(repetitions):
            shared, own = rng.normal(size=2500), rng.normal(size=(k, 2500))
            costs = means[:, None] + correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
            choice, runs, (lower, upper) = _ours(costs, delta)
            theirs = [_kim_and_nelson(costs, delta, 0.05, n0) for n0 in (10, 20)]
            covered = (lower <= means).all() and (means <= upper).all()
            right = [100 * (choice == 1), 100 * (theirs[0][0] == 1)]
            found.append([*right, runs, theirs[0][1], theirs[1][1], 100 * covered])
        rows[f"k = {k}, δ = {delta}{', CRN' * bool(correlation)}"] = np.mean(found, 0)
    columns = ["% right", "KN: % right", "runs", "KN, 10: runs", "KN, 20: runs", "% covered"]
    return pd.DataFrame(rows, columns).T
