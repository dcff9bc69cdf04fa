"""Orthogonal arrays: any two inputs take each pair of their levels equally often."""

from __future__ import annotations

import itertools
import math

import numpy as np

from torchdase.designs.design import Design, Factors, check_size, read_factors
from torchdase.designs.factorial import Levels, from_levels, read_levels, smallest_hadamard
from torchdase.designs.fields import digits, field, prime_powers
from torchdase.errors import InputError

_MAX_LEVELS = 256


def orthogonal_array(factors: Factors, levels: Levels = 3) -> Design:
    """An array of strength two, such as Taguchi's L8, L9, L12, L16, L18, L25 and L27.

    For unusual mixtures of levels, a smaller array may exist.

    Args:
        factors: A space, or the number of inputs from −1 to 1.
        levels: The number of levels: one for all inputs, or one for each.
    """
    space = read_factors(factors)
    counts = read_levels(space, levels)
    if max(counts) > _MAX_LEVELS:
        raise InputError(f"levels can be at most {_MAX_LEVELS}. Use latin_hypercube for more.")
    indices = _by_primes(counts)
    if len(indices) > 18 and (small := _eighteen(counts)) is not None:
        indices = small
    return from_levels(f"Orthogonal array L{len(indices)}", space, indices, counts)


def _by_primes(counts: list[int]) -> np.ndarray:
    """An array for each prime in the numbers of levels, crossed with the others."""
    indices = np.zeros((1, len(counts)), dtype=int)
    for prime in prime_powers(math.lcm(*counts)):
        exponents = np.array([prime_powers(count).get(prime, 0) for count in counts])
        array = _for_prime(prime, exponents[exponents > 0].tolist())
        check_size(len(indices) * len(array), len(counts))
        part = np.zeros((len(array), len(counts)), dtype=int)
        part[:, exponents > 0] = array
        indices = (indices[:, None] * prime**exponents + part).reshape(-1, len(counts))
    return indices


def _for_prime(prime: int, exponents: list[int]) -> np.ndarray:
    """Columns with prime^exponent levels."""
    k, order = len(exponents), prime ** max(exponents)
    if order == 2 and k > 1:
        return (smallest_hadamard(k) < 0).astype(int)
    # Rao and Hamming: the linear forms over a field, one from each line through zero.
    length = next(t for t in itertools.count(1) if (order**t - 1) // (order - 1) >= k)
    for shorter in range(sum(sorted(exponents)[-2:]), min(length * max(exponents), 9)):
        if (packed := _packed(prime, exponents, shorter)) is not None:
            return packed
    check_size(order**length, k)
    (sums, products), vectors = field(order), digits(order, length)
    leading = vectors[np.arange(len(vectors)), (vectors > 0).argmax(1)]
    forms = vectors[leading == 1]
    forms = forms[np.argsort((forms > 0).sum(1) > 1, stable=True)][:k]
    array = np.zeros((len(vectors), k), dtype=int)
    for runs, weights in zip(vectors.T, forms.T, strict=True):
        array = sums[array, products[runs[:, None], weights]]
    return array % prime ** np.array(exponents)


def _packed(prime: int, exponents: list[int], length: int) -> np.ndarray | None:
    """Mixed levels in prime^length runs: each column takes a subspace of forms of its own."""
    vectors, places = digits(prime, length), prime ** np.arange(length)
    used, array = {0}, np.zeros((len(vectors), len(exponents)), dtype=int)
    for j in np.argsort(exponents, stable=True)[::-1]:
        span = vectors[:1]
        for _ in range(exponents[j]):
            for form in vectors:
                new = ((span + np.arange(1, prime)[:, None, None] * form) % prime).reshape(
                    -1, length
                )
                if used.isdisjoint(labels := (new @ places).tolist()):
                    break
            else:
                return None
            used.update(labels)
            span, array[:, j] = np.vstack([span, new]), array[:, j] * prime + vectors @ form % prime
    return array


def _eighteen(counts: list[int]) -> np.ndarray | None:
    """Seven inputs of three levels and one of two, or six and one of six."""
    # A difference matrix: any two columns differ by 0, 1 and 2 equally often. It is Paley's
    # conference matrix of order 6, read modulo 3.
    residues = np.array([0, 1, 2, 2, 1])
    differences = np.pad(residues[np.subtract.outer(range(5), range(5)) % 5], ((1, 0), (1, 0)))
    threes = (differences[:, None] + np.arange(3)[:, None]).reshape(18, 6) % 3
    row = np.arange(6).repeat(3)
    spare = (
        {3: list(threes.T), 6: [row]} if 6 in counts else {3: [row % 3, *threes.T], 2: [row // 3]}
    )
    if any(counts.count(count) > len(spare.get(count, [])) for count in counts):
        return None
    return np.column_stack([spare[count].pop(0) for count in counts])
