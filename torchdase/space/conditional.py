"""Drawing some inputs of a point anew, from their distribution given the others.

Everything here works on quantiles: an input's value is `from_unit` of a number from 0 to 1. Shapes
have p points and d inputs that depend on each other.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from torchdase._numerics.devices import CPU, chunks
from torchdase.space.inputs import Input, Uncertain, from_unit, has_density
from torchdase.space.scenarios import Marginal, Scenarios
from torchdase.space.space import Space, coding

# Gibbs sweeps over the discrete inputs of a copula. One is exact for one such input. More serve
# several that are strongly correlated, and each costs a pass over the points.
SWEEPS = 4
# An input whose values all have less probability than this counts as continuous. That saves the
# sweeps, and overstates what it tells about the others by a negligible amount.
_NEGLIGIBLE_MASS = 0.03
# A row of N observed ones has √N times this many neighbours. More would lie further from it, and
# fewer would show less of the spread around it.
_NEIGHBOURS_PER_ROOT = 0.25
# Neighbours are sought among at most so many rows, since each costs a distance for each point.
_MOST_CANDIDATES = 1000
# Two levels of a category are as far apart as values that differ by this many deviations times √2,
# so that a neighbour has the same level wherever one does.
_LEVEL_DISTANCE = 3.0
_TINY = 1e-12


def redrawn(space: Space, uniforms: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Copies of random points, each of which keeps some inputs and draws the others given those.

    All copies of a point take their new values from one second point, so that they differ no more
    than they must. For independent inputs, they simply are that point's values.

    Args:
        space: The inputs' joint distribution.
        uniforms: (points, 2 + SWEEPS, k), independent. They give the point itself, the second
            point, and the sweeps.
        kept: (points, copies, k), the inputs that each copy keeps.

    Returns:
        (points, copies, k), in the inputs' own units.
    """
    codes = coding(space)
    items = list(space.values())
    first, second = codes.joined(uniforms[:, :2]).swapaxes(0, 1)
    # Unlike those, these are not moved to the middle of a discrete value's quantiles.
    scores = _normal(codes.correlated(uniforms[:, :2]))
    origin = np.arange(len(kept)).repeat(kept.shape[1])
    keeps = kept.reshape(-1, len(space))
    unit = second[origin]
    for block in codes.correlated_blocks:
        moved = _given_copula(
            codes.full_correlation[np.ix_(block, block)],
            [items[j] for j in block],
            scores[:, 0, block][origin],
            scores[:, 1, block][origin],
            keeps[:, block],
            uniforms[:, 2:, block][origin],
        )
        unit[:, block] = np.where(keeps[:, block].any(1, keepdims=True), moved, unit[:, block])
    for scenarios, columns in codes.scenarios.items():
        split = np.flatnonzero(keeps[:, columns].any(1) & ~keeps[:, columns].all(1))
        if not len(split):
            continue
        choices = uniforms[origin[split], :2, columns[0]]
        rows = _given_rows(space, scenarios, columns, choices, keeps[split][:, columns])
        for j in columns:
            marginal = codes.marginal(j)
            unit[split, j] = marginal.cdf(scenarios.table[rows, marginal.column])
    unit = np.where(keeps, first[origin], unit)
    # A resumed study finds its runs by their inputs, which must not hang on a product's last bit.
    return codes.from_unit(unit.round(12)).reshape(kept.shape)


def _normal(unit: np.ndarray) -> np.ndarray:
    return ndtri(unit.clip(_TINY, 1 - _TINY))


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row of bytes, and for each row which of those it is."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _given_copula(
    correlation: np.ndarray,
    items: list[Input],
    first: np.ndarray,
    second: np.ndarray,
    kept: np.ndarray,
    sweeps: np.ndarray,
) -> np.ndarray:
    """(p, d): the second points' quantiles, moved to agree with the first in the kept inputs K.

        z = b + Σ[:, K] Σ[K, K]⁻¹ (a[K] − b[K])

    a and b are the two points' normal scores, and Σ is their correlation. What b has beyond its
    regression on b[K] is independent of b[K], so z has the conditional distribution given a[K].
    """
    d = len(items)
    cells = {j: ends for j in range(d) if (ends := _cell(items[j], first[:, j])) is not None}
    examples, patterns = _distinct(np.packbits(kept, axis=1))
    # Points that keep the same inputs stand together, so that they share one inverse.
    in_order = patterns.argsort(stable=True)
    moved = np.empty_like(first)
    for chunk in chunks(len(first), d * d, CPU):
        part = in_order[chunk]
        pattern = patterns[part]
        masks = kept[examples[pattern[0] : pattern[-1] + 1]]
        both = masks[:, :, None] & masks[:, None, :]
        # The small ridge lets inputs be perfectly correlated.
        inverses = np.linalg.inv(np.where(both, correlation, np.eye(d)) + 1e-9 * np.eye(d))
        precision = (inverses * both)[pattern - pattern[0]]
        given, fresh = first[part], second[part]
        for sweep in range(SWEEPS if len(cells) > 1 else 1):
            for j, ends in cells.items():
                inside = _within_cell(given, j, precision, ends[:, part], sweeps[part, sweep, j])
                given[:, j] = np.where(kept[part, j], inside, given[:, j])
        moved[part] = fresh + (precision @ (given - fresh)[..., None])[..., 0] @ correlation
    return ndtr(moved)


def _cell(item: Input, scores: np.ndarray) -> np.ndarray | None:
    """(2, p): the normal scores between which a discrete input has each value; else None."""
    assert isinstance(item, Uncertain)
    distribution = item.distribution
    if isinstance(distribution, Marginal):
        masses = distribution.steps[1]
        scenarios = distribution.scenarios
        without_ties = scenarios.observed and len(masses) == len(scenarios.table)
        # Resampling's uneven weights must not turn a continuous column into a discrete one.
        if (1 / len(masses) if without_ties else masses.max()) < _NEGLIGIBLE_MASS:
            return None
        upper = masses.cumsum()
        index = upper.searchsorted(ndtr(scores)).clip(max=len(masses) - 1)
        return _normal(np.array([upper[index] - masses[index], upper[index]]))
    if has_density(item) or not hasattr(distribution, "pmf"):
        return None
    values = from_unit(item, ndtr(scores))
    upper = distribution.cdf(values)
    return _normal(np.array([upper - distribution.pmf(values), upper]))


def _within_cell(
    scores: np.ndarray, j: int, precision: np.ndarray, ends: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """(p,): a new normal score for input j that gives it the same value, given the other scores.

    Keeping the score itself would tell the other inputs more than the discrete value does.
    """
    variance = 1 / precision[:, j, j].clip(_TINY)
    mean = scores[:, j] - variance * (precision[:, j] * scores).sum(1)
    low, high = ndtr((ends - mean) / variance**0.5)
    return (mean + variance**0.5 * _normal(low + uniform * (high - low))).clip(*ends)


def _given_rows(
    space: Space, scenarios: Scenarios, columns: list[int], choices: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """(p,): rows of joint scenarios that agree with a first row in the kept columns.

    `choices` (p, 2) are uniform numbers for the first row and for the new one. Weighted scenarios
    are the whole distribution, so they must agree exactly. Observed rows are a sample in which no
    two may agree, so there a row's nearest neighbours serve.
    """
    candidates = scenarios.table[:, 0].argsort(stable=True)
    if scenarios.observed:
        candidates = candidates[:: -(-len(candidates) // _MOST_CANDIDATES)]
    neighbours = int(np.ceil(_NEIGHBOURS_PER_ROOT * len(candidates) ** 0.5))
    coordinates, owners = _coordinates(space, scenarios, columns)
    others = coordinates[candidates]

    first_rows = scenarios.rows(choices[:, 0])
    row_bytes = first_rows.astype(np.int64)[:, None].view(np.uint8)
    examples, case = _distinct(np.hstack([row_bytes, np.packbits(kept, axis=1)]))
    chosen = np.empty(len(kept), int)
    for part in chunks(len(examples), len(candidates), CPU):
        rows, masks = first_rows[examples[part]], kept[examples[part]][:, owners]
        here = coordinates[rows] * masks
        distances = (here**2).sum(1)[:, None] - 2 * here @ others.T + masks @ (others**2).T
        near = distances < 1e-10
        if scenarios.observed:
            radius = np.partition(distances, neighbours, axis=1)[:, neighbours, None]
            # Among a few neighbours, the row itself would understate their spread.
            apart = (radius < 1e-10) | (candidates != rows[:, None])
            near = (distances < radius + 1e-10) & apart
        cumulative = (near * (scenarios.probabilities[candidates] + 1e-300)).cumsum(1)
        # With case i's cumulative probabilities from i to i + 1, one search serves all cases.
        ladder = cumulative / cumulative[:, -1:] + np.arange(len(rows))[:, None]
        points = np.flatnonzero((case >= part.start) & (case < part.stop))
        targets = case[points] - part.start + choices[points, 1].clip(1e-9, 1 - 1e-9)
        chosen[points] = candidates[ladder.ravel().searchsorted(targets) % len(candidates)]
    return chosen


def _coordinates(
    space: Space, scenarios: Scenarios, columns: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row lies (rows, coordinates), and which of the columns each coordinate is of.

    A number lies at the normal score of its rank, whatever its units. Each level is a coordinate.
    """
    parts = []
    for j in columns:
        values = scenarios.table[:, coding(space).marginal(j).column]
        _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
        if coding(space).inputs.levels[j]:
            parts.append(_LEVEL_DISTANCE * np.eye(len(counts))[index])
        else:
            parts.append(ndtri((counts.cumsum() - counts / 2) / len(values))[index, None])
    owners = np.arange(len(columns)).repeat([part.shape[1] for part in parts])
    return np.hstack(parts), owners
