"""Finite fields, and the Hadamard matrices that are built from them."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import circulant

# Williamson's search takes 2^t steps for order 4t.
_MAX_WILLIAMSON = 23


def prime_powers(number: int) -> dict[int, int]:
    """The exponent of each prime factor."""
    found: dict[int, int] = {}
    prime = 2
    while number > 1:
        while number % prime == 0:
            found[prime], number = found.get(prime, 0) + 1, number // prime
        prime += 1
    return found


def digits(base: int, length: int) -> np.ndarray:
    """Every vector of that length; row i holds the digits of i, the least first."""
    return np.arange(base**length)[:, None] // base ** np.arange(length) % base


@cache
def field(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The tables of sums and products. An element's digits are a polynomial's coefficients."""
    ((prime, degree),) = prime_powers(order).items()
    vectors, places = digits(prime, degree), prime ** np.arange(degree)
    sums = (vectors[:, None] + vectors) % prime @ places
    shifted = np.pad(vectors[:, :-1], ((0, 0), (1, 0)))
    for modulus in vectors[1:]:
        # With a primitive modulus, the powers of x run through all elements but zero.
        times_x = (shifted + vectors[:, -1:] * modulus) % prime @ places
        powers = np.ones(order - 1, dtype=int)
        for exponent in range(1, order - 1):
            powers[exponent] = times_x[powers[exponent - 1]]
        if len(set(powers) - {0}) == order - 1:
            break
    logs = np.zeros(order, dtype=int)
    logs[powers] = np.arange(order - 1)
    products = powers[(logs[:, None] + logs) % (order - 1)]
    products[0] = products[:, 0] = 0
    return sums, products


def _conference(order: int) -> np.ndarray:
    """Paley's matrix of size order + 1: whether a difference is a square, with a border."""
    sums, products = field(order)
    character = np.full(order, -1)
    character[products.diagonal()], character[0] = 1, 0
    matrix = np.pad(character[sums[:, sums.argmin(1)]], ((1, 0), (1, 0)), constant_values=1)
    matrix[0, 0], matrix[1:, 0] = 0, 1 if order % 4 == 1 else -1
    return matrix


def conference(n: int) -> np.ndarray | None:
    """A matrix of ±1 with a zero diagonal and orthogonal columns; None if none is known here."""
    if n > 2 and n % 2 == 0 and len(prime_powers(n - 1)) == 1:
        return _conference(n - 1)
    if n % 8 or (half := conference(n // 2)) is None:
        return None
    # The half is antisymmetric, and so is this.
    eye = np.eye(n // 2, dtype=int)
    return np.block([[half, half + eye], [half - eye, -half]])


def _williamson(size: int) -> np.ndarray | None:
    """From four symmetric sequences whose autocorrelations cancel, found by meeting halfway."""
    halves = 1 - 2 * digits(2, size // 2)
    rows = np.hstack([np.ones_like(halves[:, :1]), halves, halves[:, ::-1]])
    power = np.abs(np.fft.rfft(rows)) ** 2
    rows = rows[power.max(1) <= 4 * size + 1e-6]
    lags = np.stack([(rows * np.roll(rows, lag, 1)).sum(1) for lag in range(1, size // 2 + 1)], 1)
    keys = lags @ 53 ** np.arange(size // 2)
    pairs = np.add.outer(keys, keys).ravel()
    _, first, second = np.intersect1d(pairs, -pairs, return_indices=True)
    if len(first) == 0:
        return None
    a, b, c, d = (
        circulant(rows[i]) for i in (*divmod(first[0], len(rows)), *divmod(second[0], len(rows)))
    )
    return np.block([[a, b, c, d], [-b, a, -d, c], [-c, d, a, -b], [-d, -c, b, a]])


@cache
def hadamard(n: int) -> np.ndarray | None:
    """A matrix of ±1 with orthogonal columns, the first all 1; None if no construction is known."""
    matrix = None
    if n <= 2:
        matrix = np.array([[1, 1], [1, -1]])[:n, :n]
    elif n % 4:
        return None
    elif len(prime_powers(n - 1)) == 1 and n & (n - 1):
        matrix = _conference(n - 1) + np.eye(n, dtype=int)
    elif (half := hadamard(n // 2)) is not None:
        matrix = np.kron([[1, 1], [1, -1]], half)
    elif n % 8 == 4 and len(prime_powers(n // 2 - 1)) == 1:
        blocks = np.kron(_conference(n // 2 - 1), [[1, 1], [1, -1]])
        matrix = blocks + np.kron(np.eye(n // 2, dtype=int), [[1, -1], [-1, -1]])
    elif n % 8 == 4 and n // 4 <= _MAX_WILLIAMSON:
        matrix = _williamson(n // 4)
    return None if matrix is None else matrix * matrix[:, :1]
