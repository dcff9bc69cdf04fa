"""The kinds of input that a simulator can have."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import KW_ONLY, asdict, dataclass
from decimal import Decimal
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from torchdase._data import arrays
from torchdase._data.columns import Level
from torchdase.errors import InputError, check_positive
from torchdase.space.estimated import Estimated
from torchdase.space.scenarios import Marginal, Scenarios


def _check_range(kind: str, low: Any, high: Any, log: bool) -> None:
    if not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in (low, high)):
        raise InputError(f"{kind} needs finite numbers as bounds, not ({low!r}, {high!r}).")
    if low >= high:
        raise InputError(
            f"{kind} needs low < high, not ({low}, {high}). A constant is Fixed({low})."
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
    """A number from `low` to `high`. With `log`, each decade gets the same attention.

    With a `step` it is one of low, low + step, and so on, as far as `high`.
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        _check_range("Real", self.low, self.high, self.log)
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        if self.step is not None:
            object.__setattr__(self, "step", float(check_positive("step", self.step)))
            least = 1e-12 * max(-self.low, self.high)
            if self.step < least or self._count < 2:
                raise InputError(
                    f"step must be from {least:.3g} up to the range, {self.high - self.low:g}, not "
                    f"{self.step}."
                )

    def __repr__(self) -> str:
        step = "" if self.step is None else f", step={self.step}"
        return f"Real(low={self.low}, high={self.high}, log={self.log}{step})"

    @property
    def _count(self) -> float:
        if self.step is None:
            return math.inf
        return math.floor(self._position(np.float64(self.high)) * (1 + 1e-13) + 1e-9) + 1

    def _position(self, values: Any) -> Any:
        return (values - self.low) / self.step

    def _value(self, position: Any) -> Any:
        # Three steps of 0.1 are 0.3, as the user would write it.
        digits = max(-int(Decimal(repr(own)).as_tuple().exponent) for own in (self.low, self.step))
        values = self.low + position * self.step
        return np.where(position % 1 == 0, np.round(values, digits), values) + 0.0

    @property
    def _cells(self) -> tuple[float, float, bool]:
        """Each value owns half a step to either side, also at the ends."""
        if self.step is None:
            return self.low, self.high, self.log
        below = min(self.step, self.low) if self.log else self.step
        return self.low - below / 2, self.low + (self._count - 0.5) * self.step, self.log

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        values = stretch(unit, *self._cells)
        return (values if self.step is None else nearest(self, values)).clip(*bounds(self))

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return shrink(values, *self._cells)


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

    @property
    def _count(self) -> float:
        return self.high - self.low + 1

    def _position(self, values: Any) -> Any:
        return values - self.low

    def _value(self, position: Any) -> Any:
        return self.low + position

    # Each value owns the stretch of half a step to either side, also at the ends.
    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        values = stretch(unit, self.low - 0.5, self.high + 0.5, self.log)
        return np.floor(values + 0.5).clip(self.low, self.high)

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return shrink(values, self.low - 0.5, self.high + 0.5, self.log)


def _read_level(kind: str, level: Any) -> Level:
    level = level.item() if isinstance(level, np.generic) else level
    if not isinstance(level, str | int | float) or level != level:
        raise InputError(
            f"{kind} takes strings, numbers or booleans, not {level!r}. Give it a name, and look "
            "the name up in the simulator."
        )
    return level


def _read_levels(kind: str, levels: Iterable[Level]) -> tuple[Level, ...]:
    if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
        raise InputError(f"{kind} needs a list of levels, not {levels!r}.")
    plain = tuple(_read_level(kind, level) for level in levels)
    if len(plain) < 2 or len(set(plain)) < len(plain):
        raise InputError(f"{kind} needs two or more distinct levels, not {plain!r}.")
    return plain


@dataclass(frozen=True, init=False)
class Ordinal:
    """One of several values in order: numbers such as 16, 32, 64, or words such as "low", "high".

    Designs and searches space them evenly. A metamodel takes a number as it is, and a word as its
    position.
    """

    values: tuple[Level, ...]

    def __init__(self, values: Iterable[Level]) -> None:
        object.__setattr__(self, "values", _read_levels("Ordinal", values))
        if not labels_of(self):
            if not np.isfinite(self.values).all():
                raise InputError(f"Ordinal needs finite numbers, not {self.values!r}.")
            object.__setattr__(self, "values", tuple(sorted(self.values)))

    @property
    def _count(self) -> float:
        return len(self.values)

    @property
    def _numbers(self) -> np.ndarray:
        return np.array(range(len(self.values)) if labels_of(self) else self.values, dtype=float)

    def _position(self, values: Any) -> Any:
        """Beyond its ends it goes on by the last gap, so that such runs stay distinct."""
        own = self._numbers
        below, above = np.minimum(values - own[0], 0), np.maximum(values - own[-1], 0)
        beyond = below / (own[1] - own[0]) + above / (own[-1] - own[-2])
        return np.interp(values, own, np.arange(len(own))) + beyond

    def _value(self, position: Any) -> Any:
        return np.interp(position, np.arange(self._count), self._numbers)

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self._value(np.floor(unit * self._count))

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return (self._position(values) + 0.5) / self._count


@dataclass(frozen=True)
class Fixed:
    """An input that is not varied. The simulator and the tables have it; models leave it out."""

    value: Level

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", _read_level("Fixed", self.value))


@dataclass(frozen=True, init=False)
class Categorical:
    """One of several levels that have no order: strings, numbers or booleans."""

    levels: tuple[Level, ...]

    def __init__(self, levels: Iterable[Level]) -> None:
        object.__setattr__(self, "levels", _read_levels("Categorical", levels))

    @property
    def _count(self) -> float:
        return len(self.levels)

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


@dataclass(frozen=True, init=False)
class UncertainLevel(Uncertain):
    """A categorical column of a sample. Its distribution is that of the levels' indices."""

    levels: tuple[Level, ...]

    def __init__(self, distribution: Marginal, levels: tuple[Level, ...]) -> None:
        super().__init__(distribution)
        object.__setattr__(self, "levels", levels)


Input = Real | Integer | Ordinal | Categorical | Uncertain
# These have an order, and unless they are real without a step, a position for each value.
Ordered = Real | Integer | Ordinal


def count_of(item: Input) -> float:
    """How many values it has."""
    return math.inf if isinstance(item, Uncertain) else float(item._count)


def is_stepped(item: Input) -> TypeGuard[Ordered]:
    return isinstance(item, Ordered) and item._count < math.inf


def labels_of(item: Input) -> tuple[Level, ...]:
    """The words of an `Ordinal`, which arrays hold as their positions."""
    values = item.values if isinstance(item, Ordinal) else ()
    return values if any(isinstance(value, str | bool) for value in values) else ()


def has_words(item: Any) -> bool:
    """Whether an array holds an index in place of its value."""
    if isinstance(item, Fixed):
        return isinstance(item.value, str)
    return isinstance(item, Categorical) or bool(labels_of(item))


def bounds(item: Ordered | Categorical) -> tuple[float, float]:
    """Its least and its greatest value, with a level or a word as its index."""
    if isinstance(item, Categorical):
        return 0, item._count - 1
    if isinstance(item, Real) and item.step is None:
        return item.low, item.high
    return float(item._value(0)), float(item._value(item._count - 1))


def nearest(item: Ordered, values: np.ndarray) -> np.ndarray:
    """Of a stepped input's values. Regular steps go on beyond its bounds."""
    return item._value(np.floor(item._position(values) + 0.5))


def options_of(item: Ordered | Categorical | Fixed) -> dict[str, Any]:
    """As JSON, from which `KINDS[kind](**options)` makes it again."""
    options = {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in asdict(item).items()
        if value is not None
    }
    return {"kind": type(item).__name__, **options}


KINDS: dict[str, Any] = {own.__name__: own for own in (Real, Integer, Ordinal, Fixed, Categorical)}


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
