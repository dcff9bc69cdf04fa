"""Searches for the columns that torchdase/designs/resolution_v.py lists.

The columns of a resolution V design, with zero, are a set in which no two pairs have the same
exclusive or. Large ones are symmetric, so this adds whole orbits of a random affine map.
"""

from __future__ import annotations

import math

import numpy as np


def random_symmetry(bits: int, rng: np.random.Generator) -> np.ndarray:
    """A permutation of the points that is affine, and of small order."""
    while True:
        image = rng.integers(2**bits, size=1)
        for column in rng.integers(1, 2**bits, bits):
            image = np.concatenate([image, image ^ column])
        if len(np.unique(image)) == len(image):
            order = math.lcm(*map(len, orbits(image)))
            if divisors := [d for d in range(3, 2 ** (bits // 2 + 1)) if order % d == 0]:
                break
    result, exponent = np.arange(len(image)), order // rng.choice(divisors)
    while exponent:
        result, image, exponent = (
            image[result] if exponent % 2 else result,
            image[image],
            exponent // 2,
        )
    return result


def orbits(permutation: np.ndarray) -> list[list[int]]:
    following, seen, found = permutation.tolist(), set(), []
    for point in range(len(following)):
        orbit = []
        while point not in seen:
            seen.add(point)
            orbit.append(point)
            point = following[point]
        found += [orbit] * bool(orbit)
    return found


def grow(groups: list[list[int]], rng: np.random.Generator) -> list[int]:
    chosen: list[int] = []
    sums: set[int] = set()
    for index in sorted(rng.permutation(len(groups)), key=lambda i: -len(groups[i])):
        points, new = list(chosen), set()
        for point in groups[index]:
            added = {point ^ other for other in points}
            if not (added.isdisjoint(sums) and added.isdisjoint(new)):
                break
            points.append(point)
            new |= added
        else:
            chosen, sums = points, sums | new
    return chosen


def search(bits: int, attempts: int) -> list[int]:
    rng, best = np.random.default_rng(bits), [0]
    for _ in range(attempts):
        groups = orbits(random_symmetry(bits, rng))
        best = max(best, *(grow(groups, rng) for _ in range(4)), key=len)
    return sorted(point ^ best[0] for point in best[1:])


if __name__ == "__main__":
    for bits, attempts in {8: 300, 9: 2000, 10: 300, 11: 1500, 12: 300, 13: 200, 14: 150}.items():
        columns = search(bits, attempts)
        print(f"{bits}: {' '.join(map(str, columns))!r},  # {len(columns)}", flush=True)
