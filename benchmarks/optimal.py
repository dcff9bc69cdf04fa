"""Optimal designs in constrained regions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import pydoe

import torchdase as td
from benchmarks.measure import timed

Slack = Callable[[np.ndarray], np.ndarray]
# The inputs, the runs, the levels of the peer's grid, and what must not be negative.
REGIONS: dict[str, tuple[int, int, int, Slack]] = {
    "two corners cut": (2, 8, 21, lambda x: np.minimum(1 - x.sum(-1), x.sum(-1) + 0.5)),
    "disc": (2, 12, 21, lambda x: 1 - (x**2).sum(-1)),
    "under a parabola": (2, 9, 21, lambda x: 0.6 - 1.2 * x[..., 0] ** 2 - x[..., 1]),
    "three inputs, a budget": (3, 14, 9, lambda x: 1 - x @ [1, 2, 1]),
    "four inputs, a budget": (4, 20, 5, lambda x: 1 - x.sum(-1)),
}


def _quadratic(X: np.ndarray) -> np.ndarray:
    columns = np.c_[np.ones(len(X)), X].T
    return np.array([a * b for a, b in combinations_with_replacement(columns, 2)]).T


def _merit(X: np.ndarray, criterion: str, region: np.ndarray) -> float:
    F, G = _quadratic(X), _quadratic(region)
    if criterion == "D":
        return np.linalg.det(F.T @ F) ** (1 / F.shape[1])
    return len(G) / np.linalg.solve(F.T @ F, G.T @ G).trace()


def optimal_designs() -> pd.DataFrame:
    """Optimal designs for a quadratic in a constrained region, beside pydoe's.

    pydoe chooses among the feasible points of a grid with 21, 9 or 5 levels, and may repeat them.
    They are shuffled, and for D scaled by 100, since its search stalls at a tiny determinant. Its
    design is the better of its modified Fedorov and DETMAX searches, and its time the lesser.
    Its I criterion averages over that grid, which is coarse with three or four inputs. Both designs
    are rated by the textbook formulas, on 200,000 random points of the region.
    """
    rows, rng = {}, np.random.default_rng(0)
    for (name, (k, n, levels, slack)), criterion in product(REGIONS.items(), "DI"):
        grid = np.array([*product(np.linspace(-1, 1, levels), repeat=k)])
        region = rng.uniform(-1, 1, (10**6, k))
        grid, region = rng.permutation(grid[slack(grid) >= -1e-12]), region[slack(region) >= 0]
        seconds, design = timed(
            partial(td.designs.optimal, k, n, criterion=criterion, input_constraints=[slack]), 1
        )
        ours, rated = design.to_frame().to_numpy(), region[:200_000]
        if slack(ours).min() < -1e-9:
            raise AssertionError(f"A run is outside the region {name!r}.")
        scale = 100 if criterion == "D" else 1
        search = partial(pydoe.optimal_design, scale * grid, n, 2, criterion, replicates=True)
        theirs = [timed(partial(search, way), 1) for way in ("modified_fedorov", "detmax")]
        best = max(_merit(found[0] / scale, criterion, rated) for _, found in theirs)
        rows[f"{name}: {criterion}"] = {
            "runs": f"{n}",
            "efficiency over pydoe's": f"{_merit(ours, criterion, rated) / best:.3f}",
            "seconds": seconds,
            "pydoe, seconds": min(own for own, _ in theirs),
        }
    return pd.DataFrame(rows).T
