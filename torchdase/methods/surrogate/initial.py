"""Space-filling runs, for a search that has no model yet."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from torchdase._data.arrays import distinct_rows
from torchdase.designs.exchange import spread_out
from torchdase.designs.latin import random_hypercube
from torchdase.methods.method import Context
from torchdase.space.region import Region
from torchdase.space.space import coding


def points_inside(context: Context) -> np.ndarray:
    """The coordinates of the distinct points that were proposed or added, inside the bounds."""
    X, region = context.history.X, context.region
    z = region.encode(X[distinct_rows(X)[0]])
    return z[region.box.holds(z)]


def unrun_start(context: Context) -> np.ndarray:
    """The study's start as a row, if it has one that has not been run; otherwise no row."""
    X, start = context.history.X, context.start
    return X[:0] if start is None or (start == X).all(1).any() else start[None]


def initial_design(context: Context, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` new points in their own units, beginning with a start that has not been run."""
    region, taken, start = context.region, points_inside(context), unrun_start(context)
    if len(start) == 0:
        return region.decode(fill(region, taken, count, rng))
    first = region.encode(start)
    if len(taken):
        others = fill(region, np.vstack([taken, first]), count - 1, rng)
    else:
        others = fill(region, taken, count, rng, first[0])[1:]
    return np.vstack([start, region.decode(others)])


def fill(
    region: Region,
    taken: np.ndarray,
    count: int,
    rng: np.random.Generator,
    first: np.ndarray | None = None,
) -> np.ndarray:
    """Up to `count` allowed points that are new. Fewer means that no more could be found.

    With none taken, they are a Latin hypercube around the centre, or around `first` in its place.
    """
    k = len(region.space)
    chosen = np.empty((0, k))
    if len(taken) == 0:
        unit = np.vstack([np.full(k, 0.5), random_hypercube(count - 1, k, rng)])
        if first is not None:
            unit[0] = np.where(region.levels, (first + 0.5) / region.levels.clip(1), first)
        if count <= 500:
            spread_out(unit, rng, fixed=1, effort=0.1)
        chosen = region.from_cube(unit)
        chosen = (
            region.repair(chosen)
            if first is None
            else np.vstack([first, region.repair(chosen[1:])])
        )
        chosen = chosen[distinct_rows(chosen)[0]]
    if len(chosen) == count:
        return chosen
    # The farthest of a few candidates each: the farthest of many would all be in corners.
    pool = region.sample(20 * count + 200, rng)
    if coding(region.space).size <= 100 * (count + len(taken)) and region.grid is not None:
        pool = rng.permutation(region.grid)
    gaps = cdist(pool, np.vstack([taken, chosen])).min(1, initial=np.inf)
    picks: list[int] = []
    while len(chosen) + len(picks) < count and (gaps > 1e-9).any():
        some = rng.choice(np.flatnonzero(gaps > 1e-9), 10)
        picks.append(some[gaps[some].argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(pool - pool[picks[-1]], axis=1))
    return np.vstack([chosen, pool[picks]])
