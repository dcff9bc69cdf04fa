"""The columns of regular two-level fractions.

In a design of 2^m runs, a column is a number whose bits say which of m basic factors it is the
product of. A word is a set of columns whose exclusive or is zero.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from torchdase.designs.resolution_v import COLUMNS

MAX_BITS = 16
# Up to here the search has been checked against the published minimum-aberration designs.
MAX_SEARCHED = 15
# The search for minimum aberration keeps so many designs at each step.
_BEAM = 40


@cache
def least_aberration(k: int, bits: int) -> tuple[tuple[int, ...], int]:
    """The columns and their resolution, by a beam search that adds one column at a time."""
    basic, every = tuple(1 << j for j in range(bits)), np.arange(2**bits)
    # A partial design: its columns, its word-length pattern, and for each product of its added
    # columns, the basic factors in it and how many columns it took.
    beam = [(basic, np.zeros(k + 1, int), np.zeros(1, int), np.zeros(1, int))]
    for _ in range(k - bits):
        patterns = []
        for _, pattern, masks, sizes in beam:
            lengths = np.bitwise_count(every[:, None] ^ masks) + sizes + 1
            counts = np.bincount(
                (lengths + (k + 1) * every[:, None]).ravel(), minlength=len(every) * (k + 1)
            )
            patterns.append(pattern + counts.reshape(-1, k + 1))
        table = np.vstack(patterns)
        order = np.lexsort(table.T[::-1])
        distinct = order[np.append(True, np.diff(table[order], axis=0).any(1))]
        grown = []
        for index in distinct[~table[distinct, :3].any(1)][:_BEAM].tolist():
            (columns, _, masks, sizes), column = beam[index >> bits], index % 2**bits
            products = np.append(masks, masks ^ column), np.append(sizes, sizes + 1)
            grown.append(((*columns, column), table[index], *products))
        beam = grown
    columns, pattern = beam[0][:2]
    return columns, int(pattern.nonzero()[0].min(initial=k + 1))


def _greedy(k: int, bits: int, resolution: int) -> list[int]:
    """Each column is the first that no `resolution` − 2 earlier ones multiply to."""
    every, columns = np.arange(2**bits), list[int]()
    needed = np.where(every, resolution, 0)
    while len(columns) < k and needed.max() > resolution - 2:
        basic = len(columns) < bits
        columns.append(1 << len(columns) if basic else int((needed > resolution - 2).argmax()))
        needed = np.minimum(needed, needed[every ^ columns[-1]] + 1)
    return columns


def _basic_first(columns: list[int]) -> list[int]:
    """The same design in a basis of its own columns, which then come first."""
    span = np.zeros(1, int)
    for column in columns:
        if column not in span:
            span = np.append(span, span ^ column)
    renamed = dict(zip(span.tolist(), range(len(span)), strict=True))
    return sorted((renamed[column] for column in columns), key=lambda c: (c.bit_count() > 1, c))


def with_resolution(k: int, bits: int, resolution: int) -> list[int] | None:
    """k columns of at least that resolution in 2^bits runs, if they can be found."""
    if k >= 2**bits or (resolution > 3 and k > 2 ** (bits - 1)):
        return None
    if k <= MAX_SEARCHED:
        best, reached = least_aberration(k, bits)
        return list(best) if reached >= min(resolution, k + 1) else None
    every = np.arange(1, 2**bits)
    weights = np.bitwise_count(every)
    if resolution <= 4:
        # Columns of odd weight make no word of three, and so come first.
        columns = every[np.lexsort((-weights.astype(int), weights > 1, weights % 2 == 0))].tolist()
    elif resolution == 5 and bits in COLUMNS:
        columns = _basic_first([*map(int, COLUMNS[bits].split())])
    elif resolution == 6 and bits - 1 in COLUMNS:
        top = 1 << (bits - 1)
        columns = _basic_first([top, *(top + int(c) for c in COLUMNS[bits - 1].split())])
    else:
        columns = _greedy(k, bits, resolution)
    return columns[:k] if len(columns) >= k else None


def signs(columns: list[int], bits: int) -> np.ndarray:
    """The runs in standard order, with the first basic factor alternating fastest."""
    lows = np.bitwise_count(~np.arange(2**bits)[:, None] & np.array(columns))
    return 1.0 - 2.0 * (lows % 2)
