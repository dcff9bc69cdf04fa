"""Measures by which to compare designs of one size."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.stats import qmc

from torchdase.errors import InputError

_MAX_RUNS = 20_000


def measures(unit: np.ndarray) -> pd.Series:
    n, k = unit.shape
    if not 2 <= n <= _MAX_RUNS:
        raise InputError(f"quality takes 2 to {_MAX_RUNS:,} runs, not {n:,}.")
    tree = KDTree(unit)
    probes = (1.2 * qmc.Sobol(k, rng=0).random(8192) - 0.1).clip(0, 1)
    centred = unit - unit.mean(0)
    scores = centred / np.linalg.norm(centred, axis=0).clip(1e-300)
    singular = np.linalg.svd(np.column_stack([np.ones(n), 2 * unit - 1]), compute_uv=False)
    estimable = n > k and singular[-1] > 1e-10 * singular[0]
    return pd.Series(
        {
            "least distance": tree.query(unit, 2)[0][:, 1].min(),
            "largest gap": tree.query(probes)[0].max(),
            "discrepancy": qmc.discrepancy(unit.clip(0, 1)),
            "largest correlation": np.abs(np.triu(scores.T @ scores, 1)).max(),
            "D-efficiency": np.exp(2 * np.log(singular).mean()) / n if estimable else 0.0,
        }
    )
