"""Space-filling runs, for a search that has no model yet."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from torchdase.designs.exchange import spread_out
from torchdase.designs.latin import random_hypercube
from torchdase.region import Region
from torchdase.tables.arrays import distinct_rows


def fill(region: Region, taken: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` allowed points that are new. Fewer means that no more could be found."""
    k = len(region.space)
    chosen = np.empty((0, k))
    if len(taken) == 0:
        unit = np.vstack([np.full(k, 0.5), random_hypercube(count - 1, k, rng)])
        if count <= 500:
            spread_out(unit, rng, fixed=1, effort=0.1)
        chosen = region.repair(region.from_cube(unit))
        chosen = chosen[distinct_rows(chosen)[0]]
    if len(chosen) == count:
        return chosen
    # The farthest of a few candidates each: the farthest of many would all be in corners.
    pool = region.sample(20 * count + 200, rng)
    if region.space._size <= 100 * (count + len(taken)) and region.grid is not None:
        pool = rng.permutation(region.grid)
    gaps = cdist(pool, np.vstack([taken, chosen])).min(1, initial=np.inf)
    picks: list[int] = []
    while len(chosen) + len(picks) < count and (gaps > 1e-9).any():
        some = rng.choice(np.flatnonzero(gaps > 1e-9), 10)
        picks.append(some[gaps[some].argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(pool - pool[picks[-1]], axis=1))
    return np.vstack([chosen, pool[picks]])
