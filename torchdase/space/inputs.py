"""The kinds of input that a simulator can have."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data import arrays
from torchdase._data.columns import Level
from torchdase.errors import InputError
from torchdase.space.estimated import Estimated
from torchdase.space.scenarios import Marginal, Scenarios


def _check_range(kind: str, low: Any, high: Any, log: bool) -> None:
    if not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in (low, high)):
        raise InputError(f"{kind} needs finite numbers as bounds, not ({low!r}, {high!r}).")
    if low >= high:
        raise InputError(
            f"{kind} needs low < high, not ({low}, {high}). Keep a constant inside the simulator."
        )
    if log and low <= 0:
        raise InputError(f"{kind} with log=True needs positive bounds, not ({low}, {high}).")


def stretch(unit: np.ndarray, low: float, high: float, log: bool) -> np.ndarray:
    if log:
        return low ** (1 - unit) * high**unit
    return low * (1 - unit) + high * unit


def shrink(values: np.ndarray, low: float, high: float, log: bool) -> np.ndarray:
    if log:
        return np.log(values / low) / math.log(high / low)
    return (values - low) / (high - low)


@dataclass(frozen=True)
class Real:
    """A number from `low` to `high`. With `log`, each decade gets the same attention."""

    low: float
    high: float
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        _check_range("Real", self.low, self.high, self.log)
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        return stretch(unit, self.low, self.high, self.log).clip(self.low, self.high)

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return shrink(values, self.low, self.high, self.log)


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included."""

    low: int
    high: int
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        _check_range("Integer", self.low, self.high, self.log)
        if self.low % 1 or self.high % 1 or max(-self.low, self.high) > 2**50:
            raise InputError(
                f"Integer needs whole bounds within ±2^50, not ({self.low}, {self.high})."
            )
        object.__setattr__(self, "low", int(self.low))
        object.__setattr__(self, "high", int(self.high))

    # Each value owns the stretch of half a step to either side, also at the ends.
    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        values = stretch(unit, self.low - 0.5, self.high + 0.5, self.log)
        return np.floor(values + 0.5).clip(self.low, self.high)

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return shrink(values, self.low - 0.5, self.high + 0.5, self.log)


@dataclass(frozen=True, init=False)
class Categorical:
    """One of several levels that have no order: strings, numbers or booleans."""

    levels: tuple[Level, ...]

    def __init__(self, levels: Iterable[Level]) -> None:
        if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
            raise InputError(f"Categorical needs a list of levels, not {levels!r}.")
        plain = tuple(level.item() if isinstance(level, np.generic) else level for level in levels)
        if not all(isinstance(level, str | int | float) and level == level for level in plain):
            raise InputError(
                f"Categorical's levels must be strings, numbers or booleans, not {plain!r}. Name "
                "them, and look the name up in the simulator."
            )
        if len(plain) < 2 or len(set(plain)) < len(plain):
            raise InputError(f"Categorical needs two or more distinct levels, not {plain!r}.")
        object.__setattr__(self, "levels", plain)

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.floor(unit * len(self.levels)).clip(0, len(self.levels) - 1)

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return (values + 0.5) / len(self.levels)


@dataclass(frozen=True, init=False)
class Uncertain:
    """An input that the environment draws.

    Args:
        distribution: A SciPy distribution such as `norm(0, 1)`, or a list of values: historical
            data, or scenarios.
        weights: How likely each scenario is. Without them the values are taken for a sample, whose
            own error enters the intervals of `risk` and of a robust analysis.
    """

    distribution: Any

    @classmethod
    def jointly(cls, table: pd.DataFrame, weights: Any = None) -> dict[str, Uncertain]:
        """An input for each column, whose values occur together as in the rows."""
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"table must be a DataFrame, not {type(table).__name__}.")
        scenarios, names = Scenarios.read(table, weights), arrays.column_names("table", table)
        return {name: cls(Marginal(scenarios, j)) for j, name in enumerate(names)}

    @classmethod
    def fitted(cls, family: Any, data: Any, **fixed: float) -> Uncertain:
        """A SciPy family such as `lognorm`, fitted to data by maximum likelihood.

        Unlike the data themselves it has tails. Its parameters' error enters the intervals of
        `risk`. `fixed` are as for SciPy's `fit`, such as `floc=0`.
        """
        return cls(Estimated.read(family, data, fixed))

    def __init__(self, distribution: Any, weights: Any = None) -> None:
        if np.ndim(distribution) == 1:
            distribution = Marginal(Scenarios.read(distribution, weights), 0)
        elif weights is not None:
            raise InputError("weights go with a list of values, not with a distribution.")
        object.__setattr__(self, "distribution", distribution)
        try:
            usable = np.isfinite(self._from_unit(np.array([0.25, 0.75]))).all()
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                "Uncertain needs a SciPy distribution of one variable with valid parameters, such "
                f"as scipy.stats.norm(0, 1), or a list of values, not {self.distribution!r}."
            )

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        quantile = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        return np.asarray(quantile(unit.clip(1e-12, 1 - 1e-12)), dtype=np.float64)

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return self.distribution.cdf(values)


Input = Real | Integer | Categorical | Uncertain


def from_unit(item: Input, unit: np.ndarray) -> np.ndarray:
    """The input's quantiles, with a level as its index."""
    return item._from_unit(unit)


def to_unit(item: Input, values: np.ndarray) -> np.ndarray:
    """The inverse of `from_unit`."""
    return item._to_unit(values)


def has_density(item: Uncertain) -> bool:
    """SciPy's newer discrete distributions have a `pdf` too, which is infinite."""
    pdf = getattr(item.distribution, "pdf", None)
    return pdf is not None and bool(np.isfinite(pdf(item._from_unit(np.array([0.3, 0.7])))).all())
