"""Space-filling designs: Latin hypercubes and Sobol sequences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from torchdase._numerics.streams import Purpose, sobol_points, stream
from torchdase.designs import exchange
from torchdase.designs.design import Design, Factors, check_size, read_factors
from torchdase.errors import InputError, check_choice, check_count
from torchdase.space.copula import correlation_root, normal_correlation, read_correlation
from torchdase.space.space import coding

Criterion = Literal["maximin", "minimax", "orthogonal", "uniform"]

_SEARCHES: dict[str, Callable[..., None]] = {
    "maximin": exchange.spread_out,
    "minimax": exchange.cover,
    "orthogonal": exchange.decorrelate,
    "uniform": exchange.even_out,
}
_MAX_OPTIMIZED = 5000


def latin_hypercube(
    factors: Factors,
    n: int,
    *,
    criterion: Criterion | None = None,
    centered: bool = False,
    rank_correlation: Any = None,
    seed: int | None = 0,
) -> Design:
    """n runs, one in each of n equally likely intervals of every input.

    Args:
        factors: A space, or the number of inputs from 0 to 1. An `Uncertain` input gets its own
            distribution, and correlated ones their dependence.
        n: The number of runs.
        criterion: "maximin" keeps the runs far from each other, "minimax" leaves no place far
            from a run, "orthogonal" makes the inputs nearly uncorrelated, and "uniform" lowers the
            discrepancy. None pairs the intervals at random.
        centered: Take each interval's middle, not a random place in it.
        rank_correlation: A matrix of Spearman correlations that the inputs should have. The values
            are re-paired as Iman and Conover do, so their distributions stay.
        seed: Reproduces the design.
    """
    space, rng = read_factors(factors, 0.0), stream(seed, Purpose.DESIGN)
    check_size(check_count("n", n), len(space))
    unit = random_hypercube(n, len(space), rng, centered)
    keeps_strata = rank_correlation is None and criterion is None and not coding(space).scenarios
    correlation = coding(space).correlation
    if keeps_strata and correlation is not None and n > len(space) + 1:
        rank_correlation = np.eye(len(space))
        rank_correlation[np.ix_(coding(space).uncertain, coding(space).uncertain)] = (
            6 / np.pi * np.arcsin(correlation / 2)
        )
    if rank_correlation is not None:
        if criterion is not None:
            raise InputError("rank_correlation and criterion both pair the values; give one.")
        unit = _correlated(
            unit, read_correlation("rank_correlation", rank_correlation, space.names)
        )
    _improve(unit, criterion, rng)
    if rank_correlation is None:
        unit = coding(space).joined(unit)
    name = f"Latin hypercube{f' ({criterion})' if criterion else ''}"
    return Design(name, space, coding(space).from_unit(unit), unit, True)


def extend(
    design: Design, n: int, *, criterion: Criterion | None = "maximin", seed: int | None = 0
) -> Design:
    """A design's runs, and then n more in intervals of each input that are still empty.

    A Latin hypercube stays one if its size is multiplied by a whole number.
    """
    if not isinstance(design, Design):
        raise InputError("design must be a Design; from_table makes one from a table.")
    old = design._coded if design._filling else coding(design.space).to_unit(design._X)
    rng = stream(seed, Purpose.DESIGN, len(design))
    total = len(old) + check_count("n", n)
    check_size(total, old.shape[1])
    taken = np.minimum(np.floor(old * total), total - 1)
    cells = [rng.permutation(np.setdiff1d(np.arange(total), column))[:n] for column in taken.T]
    unit = np.vstack([old, (np.column_stack(cells) + rng.random((n, old.shape[1]))) / total])
    _improve(unit, criterion, rng, fixed=len(old))
    X = np.vstack([design._X, coding(design.space).from_unit(unit[len(old) :])])
    return Design(f"{design.name}, extended", design.space, X, unit, True)


def sobol(factors: Factors, n: int, *, scramble: bool = True, seed: int | None = 0) -> Design:
    """The first n points of Sobol's sequence, which are most even if n is a power of two."""
    space = read_factors(factors, 0.0)
    check_size(check_count("n", n), len(space))
    unit = sobol_points(n, len(space), stream(seed, Purpose.DESIGN) if scramble else None)
    unit = coding(space).joined(unit)
    return Design("Sobol sequence", space, coding(space).from_unit(unit), unit, True)


def _correlated(unit: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Iman and Conover's re-pairing, repeated with the aim corrected for what it missed."""
    n, k = unit.shape
    if n <= k + 1:
        raise InputError(f"rank_correlation needs more than {k + 1} runs.")
    ranks, aim = unit.argsort(0).argsort(0), normal_correlation(wanted)
    scores = ndtri((ranks + 1) / (n + 1))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(scores.T)))
    white, least = scores @ vectors / np.sqrt(values.clip(1e-12)), np.inf
    for _ in range(20):
        trial = (white @ correlation_root(aim).T).argsort(0).argsort(0)
        missed = wanted - np.corrcoef(trial.T)
        if np.abs(missed).max() < least:
            ranks, least = trial, np.abs(missed).max()
        aim = aim + 0.7 * missed
    return np.take_along_axis(np.sort(unit, 0), ranks, 0)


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
