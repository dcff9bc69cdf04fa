"""Two more random simulators with exact means, on which no default of the search was chosen."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaincc, ndtr

from benchmarks.solved_simulators import Solved

Pair = tuple[Any, Any]


def _separable(
    space: list[tuple[float, float]],
    names: tuple[str, str],
    weight: float,
    days_at: Callable[[np.ndarray, np.random.Generator, int, float], Pair],
    terms: Callable[[np.ndarray, float], Pair],
) -> Solved:
    """`days_at` gives both outputs on so many days, and `terms` each input's expected part."""
    grid = np.linspace(*np.transpose(space), 2001)
    first, second = terms(grid, 1.0)

    def draw(x: np.ndarray, rng: np.random.Generator, days: int = 5, scale: float = 1.0) -> Pair:
        one, other = days_at(np.asarray(x), rng, days, scale)
        return float(one.mean()), float(other.mean())

    def expect(x: np.ndarray, scale: float = 1.0) -> Pair:
        one, other = terms(x, scale)
        return one.sum(-1), other.sum(-1)

    def best(weight: float) -> np.ndarray:
        return grid[(first + weight * second).argmin(0), range(len(space))]

    return Solved(space, names, weight, draw, expect, best)


_SHAPES, _WORK, _WAGES = (
    np.array([2.0, 4.0, 1.5, 3.0]),
    np.array([6.0, 9.0, 4.0, 12.0]),
    np.array([2.0, 1.0, 3.0, 1.5]),
)
_DEADLINE = 4.0


def deliveries_at(crews: np.ndarray, rng: np.random.Generator, days: int, scale: float) -> Pair:
    """Four crews get gamma amounts of work, and larger ones cost more than in proportion."""
    hours = scale * rng.gamma(_SHAPES, _WORK / _SHAPES, (days, 4)) / crews
    return np.full(days, _WAGES @ crews**1.3), (hours - _DEADLINE).clip(0).sum(1)


def _delivery_terms(crews: np.ndarray, scale: float) -> Pair:
    mean = scale * _WORK / crews
    due = _DEADLINE * _SHAPES / mean
    overtime = mean * gammaincc(_SHAPES + 1, due) - _DEADLINE * gammaincc(_SHAPES, due)
    return _WAGES * crews**1.3, overtime


DELIVERIES = _separable([(0.8, 6)] * 4, ("wages", "overtime"), 5.0, deliveries_at, _delivery_terms)

_LABELS, _VARIATION, _PRICES = (
    np.array([100.0, 250.0, 500.0]),
    np.array([0.04, 0.02, 0.03]),
    np.array([1.0, 0.8, 0.2]),
)
_PACKS = 8


def filling_at(excess: np.ndarray, rng: np.random.Generator, days: int, scale: float) -> Pair:
    """Three lines fill packs above their label by a percentage, with errors in proportion."""
    aim = _LABELS * (1 + excess / 100)
    over = aim * (1 + scale * _VARIATION * rng.standard_normal((days, _PACKS, 3))) - _LABELS
    return over.clip(0).mean(1) @ _PRICES, (over < 0).sum((1, 2)).astype(float)


def _filling_terms(excess: np.ndarray, scale: float) -> Pair:
    over = _LABELS * excess / 100
    std = scale * _VARIATION * (_LABELS + over)
    density = np.exp(-((over / std) ** 2) / 2) / np.sqrt(2 * np.pi)
    return _PRICES * (over * ndtr(over / std) + std * density), _PACKS * ndtr(-over / std)


FILLING = _separable([(0, 12)] * 3, ("giveaway", "light packs"), 4.0, filling_at, _filling_terms)
