"""Latin hypercubes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from torchdase._numerics.streams import Purpose, stream
from torchdase.designs import exchange
from torchdase.designs.design import Design, Factors, read_factors
from torchdase.errors import InputError, check_choice, check_count

Criterion = Literal["maximin", "minimax", "orthogonal"]

_SEARCHES: dict[str, Callable[..., None]] = {
    "maximin": exchange.spread_out,
    "minimax": exchange.cover,
    "orthogonal": exchange.decorrelate,
}
_MAX_OPTIMIZED = 5000


def latin_hypercube(
    factors: Factors,
    n: int,
    *,
    criterion: Criterion | None = None,
    centered: bool = False,
    seed: int | None = 0,
) -> Design:
    """n runs, one in each of n equally likely intervals of every input.

    Args:
        factors: A space, or the number of inputs from 0 to 1. An `Uncertain` input gets its own
            distribution.
        n: The number of runs.
        criterion: "maximin" keeps the runs far from each other, "minimax" leaves no place far
            from a run, and "orthogonal" makes the inputs nearly uncorrelated. None pairs the
            intervals at random.
        centered: Take each interval's middle, not a random place in it.
        seed: Reproduces the design.
    """
    space, rng = read_factors(factors, 0.0), stream(seed, Purpose.DESIGN)
    unit = random_hypercube(check_count("n", n), len(space), rng, centered)
    _improve(unit, criterion, rng)
    name = f"Latin hypercube{f' ({criterion})' if criterion else ''}"
    return Design(name, space, space._from_unit(unit), unit)


def random_hypercube(
    n: int, k: int, rng: np.random.Generator, centered: bool = False
) -> np.ndarray:
    cells = rng.permuted(np.tile(np.arange(n)[:, None], k), axis=0)
    return (cells + (0.5 if centered else rng.random((n, k)))) / n


def _improve(
    unit: np.ndarray, criterion: str | None, rng: np.random.Generator, fixed: int = 0
) -> None:
    if criterion is None:
        return
    check_choice("criterion", criterion, _SEARCHES)
    if len(unit) > _MAX_OPTIMIZED:
        raise InputError(
            f"criterion works on at most {_MAX_OPTIMIZED:,} runs, not {len(unit):,}. Leave it out."
        )
    _SEARCHES[criterion](unit, rng, fixed)
