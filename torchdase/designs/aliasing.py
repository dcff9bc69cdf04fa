"""Which effects a design cannot tell apart. A cube is a two-level design as a matrix of ±1."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from torchdase._data.columns import Inputs
from torchdase._data.terms import MAX_TERMS, Term, all_terms, parse_terms, term_name, term_values
from torchdase._numerics.devices import CPU, as_float64, to_numpy
from torchdase._numerics.linalg import dependent_columns
from torchdase.errors import InputError, listing
from torchdase.results import Result

# A defining relation with more generators has too many words to list.
_MAX_GENERATORS = 16


def _generator_words(cube: np.ndarray) -> list[int] | None:
    """For each added column, the set of columns whose product is constant; None if not regular."""
    basis: list[tuple[int, int]] = []
    words = []
    for j, column in enumerate((cube != cube[0]).T):
        vector, word = int.from_bytes(np.packbits(column).tobytes()), 1 << j
        for other, others in basis:
            if vector ^ other < vector:
                vector, word = vector ^ other, word ^ others
        if vector:
            basis.append((vector, word))
        else:
            words.append(word)
    counts = np.unique(np.packbits(cube > 0, axis=1), axis=0, return_counts=True)[1]
    return words if len(counts) == 2 ** len(basis) and not np.ptp(counts) else None


def word_counts(cube: np.ndarray) -> Iterator[float]:
    """From the distances between runs, by MacWilliams's identities, so no word is listed."""
    k = cube.shape[1]
    # In a regular design, every run sees the same distances.
    origins = cube if _generator_words(cube) is None else cube[:1]
    counts = sum(np.bincount((cube != row).sum(1), minlength=k + 1) for row in origins)
    distances = np.flatnonzero(counts)
    weights, slope = np.array(counts)[distances].astype(object), (k - 2 * distances).astype(object)
    before, krawtchouk = slope * 0 + 1, slope
    for length in range(1, k + 1):
        count = Fraction(int(weights @ krawtchouk), len(origins) * len(cube))
        yield int(count) if count.denominator == 1 else float(count)
        before, krawtchouk = (
            krawtchouk,
            (slope * krawtchouk - (k - length + 1) * before) // (length + 1),
        )


def resolution(cube: np.ndarray) -> float:
    shortest = next(
        (length for length, count in enumerate(word_counts(cube), 1) if count), math.inf
    )
    if shortest >= 3 or _generator_words(cube) is not None:
        return shortest
    k, rank = cube.shape[1], np.linalg.matrix_rank
    if rank(_products(cube, _effects(k, 1))) <= k:
        return 2
    if math.comb(k, 2) > MAX_TERMS:
        return 3
    both = _products(cube, _effects(k, 2))
    if rank(both) == both.shape[1]:
        return 5
    return 4 if rank(both) == k + rank(np.delete(both, range(1, k + 1), 1)) else 3


def _effects(k: int, order: int) -> list[Term]:
    return all_terms(
        Inputs(("",) * k, False, (False,) * k, ((),) * k), range(k), order, powers=False
    )


def _products(values: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    return to_numpy(term_values(as_float64(values, CPU), terms))


def _regular_words(cube: np.ndarray) -> list[int]:
    words = _generator_words(cube)
    if words is None:
        raise InputError("This design is not a regular fraction. Use aliases or alias_matrix.")
    return words


def _members(word: int) -> Term:
    return tuple(j for j in range(word.bit_length()) if word >> j & 1)


def _sign(cube: np.ndarray, term: Term) -> str:
    return "-" if cube[0, list(term)].prod() < 0 else ""


def generators(cube: np.ndarray, names: Sequence[str]) -> tuple[str, ...]:
    terms = map(_members, _regular_words(cube))
    return tuple(f"{names[t[-1]]} = {_sign(cube, t)}{term_name(t[:-1], names)}" for t in terms)


def defining_relation(cube: np.ndarray, names: Sequence[str]) -> tuple[str, ...]:
    independent, words = _regular_words(cube), [0]
    if len(independent) > _MAX_GENERATORS:
        raise InputError(
            f"The defining relation has 2^{len(independent)} − 1 words. Use generators."
        )
    for word in independent:
        words += [other ^ word for other in words]
    terms = sorted(map(_members, words[1:]), key=lambda term: (len(term), term))
    return tuple(_sign(cube, term) + term_name(term, names) for term in terms)


@dataclass(frozen=True, repr=False, eq=False)
class Aliases(Result):
    """For each effect that can be estimated, the sum that its estimate stands for."""

    _sums: dict[str, str]

    def to_frame(self) -> pd.DataFrame:
        return pd.Series(self._sums).rename_axis("effect").to_frame("estimates")

    def __repr__(self) -> str:
        return "\n".join(
            ["Each estimate stands for", *(f"  {text}" for text in self._sums.values())]
        )


def alias_table(cube: np.ndarray, names: Sequence[str], order: int) -> Aliases:
    terms = _effects(len(names), order)
    columns, labels = _products(cube, terms), [term_name(term, names) for term in terms]
    # An effect gets a line unless a simpler one already stands for much of it.
    leaders = list(range(len(names) + 1))
    if _generator_words(cube) is not None:
        leaders = sorted(
            np.unique(np.packbits(columns == columns[0], axis=0), axis=1, return_index=True)[1]
        )
    elif not dependent_columns(as_float64(columns, CPU)) and resolution(cube) >= 5:
        leaders = list(range(len(terms)))
    weights = np.linalg.lstsq(columns[:, leaders], columns)[0].round(9)
    sums = {}
    for leader, row in zip(leaders, weights, strict=True):
        parts = (_summand(row[j], labels[j]) for j in row.nonzero()[0].tolist() if j != leader)
        sums[labels[leader]] = labels[leader] + "".join(parts)
    return Aliases(sums)


def _summand(weight: float, label: str) -> str:
    size = "" if abs(weight) == 1 else f"{abs(weight):.2g} "
    return f" {'+' if weight > 0 else '-'} {size}{label}"


def alias_matrix(
    values: np.ndarray, inputs: Inputs, fitted: Sequence[str] | None, omitted: Sequence[str] | None
) -> pd.DataFrame:
    features, names = to_numpy(inputs.features(as_float64(values, CPU))), inputs.feature_names
    every = range(len(names))
    first = (
        all_terms(inputs, every, 1)
        if fitted is None
        else parse_terms(["intercept", *fitted], inputs, every)
    )
    if omitted is None:
        second = list(
            itertools.filterfalse(set(first).__contains__, all_terms(inputs, every, 2, False))
        )
    else:
        second = parse_terms(omitted, inputs, every)
    labels, both = [term_name(term, names) for term in first], _products(features, first + second)
    if aliased := dependent_columns(as_float64(both[:, : len(first)], CPU)):
        raise InputError(
            f"{listing(labels[j] for j in aliased)} cannot be told from the other fitted terms."
        )
    matrix = np.linalg.lstsq(both[:, : len(first)], both[:, len(first) :])[0].round(12) + 0.0
    return pd.DataFrame(matrix, labels, [term_name(term, names) for term in second])
