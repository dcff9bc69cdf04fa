"""The terms of a polynomial in a table's inputs.

A term is a sorted tuple of features, as `Inputs.features` has them: () is the intercept, and
(0, 0, 1) is x1²·x2.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchdase._data.columns import Inputs
from torchdase.errors import InputError, check_choice

Term = tuple[int, ...]

# More terms than this are refused, before they fill the memory.
MAX_TERMS = 10_000


def all_terms(
    inputs: Inputs, features: Collection[int], degree: int, powers: bool = True
) -> list[Term]:
    """Products of up to `degree` features: by degree, and pure powers after interactions.

    The first level of a categorical input among the features is its baseline.
    """
    sources = inputs.feature_sources
    baselines = {sources[j]: j for j in sorted(features, reverse=True) if inputs.levels[sources[j]]}
    usable = sorted(set(features) - set(baselines.values()))
    count = (
        math.comb(len(usable) + degree, degree)
        if powers
        else sum(math.comb(len(usable), d) for d in range(degree + 1))
    )
    if count > MAX_TERMS:
        raise InputError(
            f"That is {count:,} terms, and at most {MAX_TERMS:,} are taken. Lower the degree."
        )
    products = itertools.combinations_with_replacement if powers else itertools.combinations
    terms = []
    for order in range(degree + 1):
        for term in sorted(products(usable, order), key=lambda term: -len(set(term))):
            categorical = [sources[j] for j in term if inputs.levels[sources[j]]]
            if len(set(categorical)) == len(categorical):
                terms.append(term)
    return terms


def term_name(term: Term, names: Sequence[str]) -> str:
    factors = (names[j] + f"^{power}" * (power > 1) for j, power in Counter(term).items())
    return ":".join(factors) or "intercept"


def parse_terms(texts: Sequence[str], inputs: Inputs, features: Collection[int]) -> list[Term]:
    """From names such as "a", "a:b" and "a^2". A categorical input stands for all its levels."""
    if isinstance(texts, str) or not all(isinstance(text, str) for text in texts):
        raise InputError(f"terms must be a list such as ['a', 'a:b', 'a^2'], not {texts!r}.")
    meanings = {name: [j] for j, name in enumerate(inputs.feature_names)}
    for i, name in enumerate(inputs.names):
        own = [j for j, source in enumerate(inputs.feature_sources) if source == i]
        meanings[name] = [j for j in own if j in features][1:] if inputs.levels[i] else own
    terms: list[Term] = []
    for text in texts:
        factors: list[list[int]] = []
        for part in [] if text == "intercept" else _factors(text, meanings):
            match = re.fullmatch(r"(.*?)\^(\d{1,2})", part.strip())
            name, power = (match[1], int(match[2])) if match and part not in meanings else (part, 1)
            name = name if name in meanings else name.strip()
            check_choice(f"A factor of the term {text!r}", name, meanings)
            factors += [meanings[name]] * power
        terms += [tuple(sorted(term)) for term in itertools.product(*factors)]
    return list(dict.fromkeys(terms))


def _factors(text: str, names: Collection[str]) -> list[str]:
    """The parts between colons, where a name may itself have colons."""
    parts, found = text.split(":"), []
    while parts:
        starts = (":".join(parts[:size]) for size in range(len(parts), 0, -1))
        known = (own for own in starts if {own, re.sub(r"\^\d+$", "", own.strip())} & {*names})
        found.append(next(known, parts[0]))
        parts = parts[found[-1].count(":") + 1 :]
    return found


def term_values(features: Tensor, terms: Sequence[Term]) -> Tensor:
    """(..., points, terms) from features (..., points, features)."""
    padded = torch.cat([features, torch.ones_like(features[..., :1])], -1)
    degree = max(1, *map(len, terms))
    values = None
    for index in zip(*((*term, *[-1] * degree)[:degree] for term in terms), strict=True):
        values = padded[..., list(index)] if values is None else values * padded[..., list(index)]
    assert values is not None
    return values


def expansion(terms: Sequence[Term], slope: Tensor, shift: Tensor) -> Tensor:
    """(..., q, q): from coefficients for the features slope · x + shift to those for x.

    A feature may be shifted only if the terms hold all the lower powers that this makes.
    """
    position = {term: i for i, term in enumerate(terms)}
    matrix = slope.new_zeros(*slope.shape[:-1], len(terms), len(terms))
    for column, term in enumerate(terms):
        powers = Counter(term)
        for kept in itertools.product(*(range(power + 1) for power in powers.values())):
            lower = tuple(j for j, count in zip(powers, kept, strict=True) for _ in range(count))
            if lower in position:
                weight = torch.ones_like(slope[..., 0])
                for (j, power), count in zip(powers.items(), kept, strict=True):
                    weight = (
                        weight
                        * math.comb(power, count)
                        * slope[..., j] ** count
                        * shift[..., j] ** (power - count)
                    )
                matrix[..., position[lower], column] = weight
    return matrix
