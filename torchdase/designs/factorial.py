"""Factorial designs and their fractions."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence

import numpy as np

from torchdase.designs import regular
from torchdase.designs.design import Design, Factors, check_size, from_coded, read_factors
from torchdase.designs.fields import hadamard
from torchdase.errors import InputError, check_choice, check_count, listing
from torchdase.space.inputs import Categorical, count_of
from torchdase.space.space import Space, coding

Levels = int | Sequence[int] | Mapping[str, int]

_MAX_HADAMARD = 2048


def read_levels(space: Space, levels: Levels) -> list[int]:
    """The number of levels of each input. A categorical one always has its own."""
    if isinstance(levels, Mapping):
        for name in levels:
            check_choice("A key of levels", name, space.names)
        levels = [levels.get(name, 2) for name in space]
    given = [levels] * len(space) if isinstance(levels, numbers.Number) else list(levels)  # type: ignore[arg-type]
    if len(given) != len(space):
        raise InputError(f"levels must be one number, or one for each of the {len(space)} inputs.")
    counts = []
    for count, (name, item) in zip(given, space.items(), strict=True):
        counts.append(
            len(item.levels) if isinstance(item, Categorical) else check_count("levels", count, 2)
        )
        if counts[-1] > count_of(item):
            raise InputError(f"{name!r} has fewer than {counts[-1]} values; lower its levels.")
    return counts


def from_levels(name: str, space: Space, indices: np.ndarray, counts: Sequence[int]) -> Design:
    return from_coded(name, space, 2 * indices / (np.array(counts) - 1) - 1)


def full_factorial(factors: Factors, levels: Levels = 2) -> Design:
    """Every combination of equally spaced levels: one number of them, or one for each input."""
    space = read_factors(factors)
    counts = read_levels(space, levels)
    check_size(math.prod(counts), len(space))
    indices = np.indices(counts[::-1]).reshape(len(counts), -1)[::-1].T
    return from_levels("Full factorial", space, indices, counts)


def one_at_a_time(factors: Factors) -> Design:
    """All inputs low, and then each high in turn. It is here for comparison.

    Its effects have (k + 1)/2 times the variance of those from an orthogonal design of that size.
    """
    space = read_factors(factors)
    return from_coded("One factor at a time", space, 2 * np.eye(len(space) + 1, len(space), -1) - 1)


def fractional_factorial(
    factors: Factors,
    *,
    resolution: int | None = None,
    n: int | None = None,
    generators: Sequence[str] | None = None,
) -> Design:
    """A regular two-level fraction. Up to 15 inputs, it has minimum aberration.

    Args:
        factors: A space, or the number of inputs from −1 to 1.
        resolution: The least resolution, in as few runs as can be found; 3 if nothing is given.
            At 3 main effects are clear of each other, at 4 also of two-factor interactions, and at
            5 those are clear of each other too.
        n: A power of two, for the highest resolution in that many runs.
        generators: Such as ["x4 = x1:x2", "x5 = -x1:x3"]. Inputs can also be numbered, as in
            "4 = 1.2", or lettered, as in "D = AB".
    """
    space = read_factors(factors)
    k, flips = len(space), np.ones(len(space))
    if generators is not None:
        if resolution is not None or n is not None:
            raise InputError("generators fix the resolution and the runs; give them alone.")
        columns, flips = _parse_generators(
            [generators] if isinstance(generators, str) else generators, space.names
        )
    else:
        columns = _choose_columns(
            k, check_count("resolution", 3 if resolution is None else resolution, 3), n
        )
    bits = max(columns).bit_length()
    check_size(2**bits, k)
    return from_coded(
        f"2^({k}-{k - bits}) fractional factorial", space, regular.signs(columns, bits) * flips
    )


def _choose_columns(k: int, resolution: int, runs: int | None) -> list[int]:
    sizes = range(k.bit_length(), min(k, regular.MAX_BITS) + 1)
    options = [(bits, resolution) for bits in sizes]
    if runs is not None:
        if check_count("n", runs) not in [2**bits for bits in sizes]:
            allowed = listing([2**bits for bits in sizes], 16)
            raise InputError(
                f"n must be one of {allowed} for {k} inputs. See also plackett_burman."
            )
        bits = int(runs).bit_length() - 1
        options = [
            (bits, wanted) for wanted in range(max(bits + 1, resolution), resolution - 1, -1)
        ]
    for bits, wanted in options:
        if columns := regular.with_resolution(k, bits, wanted):
            return columns
    raise InputError(
        f"No design of resolution {resolution} is known for {k} inputs in "
        f"{runs or 2**regular.MAX_BITS:,} runs. Lower the resolution."
    )


def _parse_generators(texts: Sequence[str], names: Sequence[str]) -> tuple[list[int], np.ndarray]:
    def read(text: str) -> list[int]:
        parts = [text] if text in names else [part.strip() for part in re.split(r"[:*.]", text)]
        if len(parts) == 1 and text not in names and text.isalpha():
            parts = list(text)
        found = []
        for part in parts:
            numbered = {str(j + 1): j for j in range(len(names))}
            lettered = {chr(ord("A") + j): j for j in range(min(26, len(names)))}
            known = numbered | lettered | {name: j for j, name in enumerate(names)}
            if part not in known:
                check_choice("An input in generators", part, names)
            found.append(known[part])
        return found

    rules: dict[int, list[int]] = {}
    flips = np.ones(len(names))
    for text in texts:
        left, equals, right = (part.strip() for part in str(text).partition("="))
        if not equals or len(target := read(left)) != 1 or target[0] in rules:
            raise InputError(
                f"generators must each define another input, as 'x4 = x1:x2', not {text!r}."
            )
        rules[target[0]] = read(right.lstrip("+- "))
        flips[target[0]] = -1 if right.startswith("-") else 1
    basic = {j: 1 << bit for bit, j in enumerate(j for j in range(len(names)) if j not in rules)}
    if any(j not in basic for rule in rules.values() for j in rule):
        raise InputError(
            "generators must have only inputs without a generator on their right sides."
        )
    columns = [sum({basic[j] for j in rules.get(i, [i])}) for i in range(len(names))]
    if len(set(columns)) < len(columns):
        raise InputError("generators make two inputs the same column; give each its own product.")
    return columns, flips


def smallest_hadamard(k: int) -> np.ndarray:
    """k orthogonal columns of ±1 that are balanced."""
    for n in range(4 * (k // 4 + 1), _MAX_HADAMARD + 1, 4):
        if (matrix := hadamard(n)) is not None:
            # Columns that are products of each other come last.
            order = np.argsort(np.bitwise_count(np.arange(1, n)) % 2 == 0, stable=True)
            return matrix[:, 1 + order[:k]].astype(float)
    raise InputError(f"That takes over {_MAX_HADAMARD:,} runs. Use fractional_factorial.")


def plackett_burman(factors: Factors) -> Design:
    """An orthogonal two-level design whose runs are the next multiple of four above the inputs.

    Beyond 112 runs a few sizes have no construction here; the name then says that it is larger.
    """
    space = read_factors(factors)
    coded, least = smallest_hadamard(len(space)), 4 * (len(space) // 4 + 1)
    note = f" (enlarged from {least} runs)" if len(coded) > least else ""
    return from_coded(f"Plackett-Burman{note}", space, coded)


def rechtschaffner(factors: Factors) -> Design:
    """Main effects and all two-factor interactions from as many runs as there are effects."""
    space = read_factors(factors)
    k = len(space)
    check_size(k * k // 2, k)
    eye = np.eye(k)
    pairs = [eye[i] + eye[j] for i, j in itertools.combinations(range(k), 2)]
    # With three inputs or fewer, all but one high would repeat other runs.
    highs = np.vstack([np.zeros(k), 1 - eye if k > 3 else eye, *pairs])
    return from_coded("Rechtschaffner", space, 2 * highs - 1)


def crossed(inner: Design, outer: Design) -> Design:
    """Every run of `inner` with every run of `outer`: Taguchi's decisions by environments."""
    if not isinstance(inner, Design) or not isinstance(outer, Design):
        raise InputError("crossed takes two designs; from_table makes one from a table.")
    items = [*inner.space.values(), *outer.space.values()]
    space = Space(
        items
        if not (coding(inner.space).named or coding(outer.space).named)
        else {**inner.space, **outer.space}
    )
    if len(space) < len(items):
        raise InputError(
            f"Both designs have the input {listing(sorted({*inner.space} & {*outer.space}))}."
        )
    check_size(len(inner) * len(outer), len(space))

    def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.hstack([first.repeat(len(second), 0), np.tile(second, (len(first), 1))])

    filling = inner._filling and outer._filling
    coded = cross(inner._coded, outer._coded) if filling else cross(inner._signed, outer._signed)
    return Design(f"{inner.name} × {outer.name}", space, cross(inner._X, outer._X), coded, filling)
