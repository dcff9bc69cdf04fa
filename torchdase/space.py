"""The inputs of a simulator, and their map to the unit cube."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, listing
from torchdase.tables import arrays
from torchdase.tables.columns import Inputs, Level


def _check_range(kind: str, low: Any, high: Any, log: bool) -> None:
    if not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in (low, high)):
        raise InputError(f"{kind} needs finite numbers as bounds, not ({low!r}, {high!r}).")
    if low >= high:
        raise InputError(
            f"{kind} needs low < high, not ({low}, {high}). Keep a constant inside the simulator."
        )
    if log and low <= 0:
        raise InputError(f"{kind} with log=True needs positive bounds, not ({low}, {high}).")


def _stretch(unit: np.ndarray, low: float, high: float, log: bool) -> np.ndarray:
    if log:
        return low ** (1 - unit) * high**unit
    return low * (1 - unit) + high * unit


def _shrink(values: np.ndarray, low: float, high: float, log: bool) -> np.ndarray:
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
        return _stretch(unit, self.low, self.high, self.log).clip(self.low, self.high)

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return _shrink(values, self.low, self.high, self.log)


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
        values = _stretch(unit, self.low - 0.5, self.high + 0.5, self.log)
        return np.floor(values + 0.5).clip(self.low, self.high)

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return _shrink(values, self.low - 0.5, self.high + 0.5, self.log)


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


@dataclass(frozen=True)
class Uncertain:
    """An input that the environment draws, from a SciPy distribution such as `norm(0, 1)`."""

    distribution: Any

    def __post_init__(self) -> None:
        try:
            usable = np.isfinite(self._from_unit(np.array([0.25, 0.75]))).all()
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                "Uncertain needs a SciPy distribution of one variable with valid parameters, such "
                f"as scipy.stats.norm(0, 1), not {self.distribution!r}."
            )

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        quantile = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        return np.asarray(quantile(unit.clip(1e-12, 1 - 1e-12)), dtype=np.float64)

    def _to_unit(self, values: np.ndarray) -> np.ndarray:
        return self.distribution.cdf(values)


Input = Real | Integer | Categorical | Uncertain


class Space(Mapping[str, Input]):
    """Named inputs. A pair (low, high) stands for `Real(low, high)`.

    From a dict, the simulator gets a dict by name. From a list, it gets a 1-D array, and tables
    call the inputs x1, x2, and so on.
    """

    def __init__(self, inputs: SpaceLike) -> None:
        if isinstance(inputs, Tensor):
            inputs = to_numpy(inputs)
        if not isinstance(inputs, Mapping | list | tuple | np.ndarray) or len(inputs) == 0:
            raise InputError(f"space must be a dict or a list of inputs, not {inputs!r}.")
        self._named: bool = (
            inputs._named if isinstance(inputs, Space) else isinstance(inputs, Mapping)
        )
        if not isinstance(inputs, Mapping):
            inputs = dict(zip(arrays.numbered("x", len(inputs)), inputs, strict=True))
        self._items = {name: _as_input(name, item) for name, item in inputs.items()}
        if not self._named and any(isinstance(item, Categorical) for item in self.values()):
            raise InputError("A space with a Categorical input must be a dict, to name its inputs.")

    def __getitem__(self, name: str) -> Input:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return f"Space({self._items if self._named else list(self.values())})"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._items)

    def from_unit(self, unit: Any) -> pd.DataFrame:
        """The points, in their own units, for rows of numbers from 0 to 1."""
        cube = to_numpy(arrays.read_numbers("unit", unit, CPU))
        if cube.ndim != 2 or cube.shape[1] != len(self) or not ((cube >= 0) & (cube <= 1)).all():
            raise InputError(f"unit must be a table of {len(self)} columns of numbers from 0 to 1.")
        return self._frame(self._from_unit(cube))

    def to_unit(self, X: Any) -> np.ndarray:
        """The inverse of `from_unit`."""
        return self._to_unit(to_numpy(self._inputs.read(X, CPU)))

    # Inside the package, points are float arrays in which a level is its index.
    @cached_property
    def _inputs(self) -> Inputs:
        logs = tuple(getattr(item, "log", False) for item in self.values())
        levels = tuple(getattr(item, "levels", ()) for item in self.values())
        return Inputs(self.names, self._named, logs, levels)

    @cached_property
    def _decisions(self) -> Space:
        """The inputs that are not `Uncertain`."""
        chosen = {name: item for name, item in self.items() if not isinstance(item, Uncertain)}
        if not chosen:
            raise InputError("Every input is Uncertain, so there is nothing to choose.")
        space = Space(chosen)
        space._named = self._named
        return space

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.stack([item._from_unit(unit[..., j]) for j, item in enumerate(self.values())], -1)

    def _to_unit(self, X: np.ndarray) -> np.ndarray:
        return np.stack([item._to_unit(X[..., j]) for j, item in enumerate(self.values())], -1)

    def _from_coded(self, coded: np.ndarray) -> np.ndarray:
        """Coded values are −1 and 1 at an input's ends, and may lie beyond them.

        An `Uncertain` input's ends are the quantiles that lie one normal deviation out.
        """
        X = np.empty(coded.shape)
        for j, item in enumerate(self.values()):
            if isinstance(item, Uncertain):
                X[:, j] = item._from_unit(ndtr(coded[:, j]))
            elif not isinstance(item, Categorical) and (item.low, item.high, item.log) == (
                -1,
                1,
                False,
            ):
                X[:, j] = coded[:, j]
            else:
                X[:, j] = _stretch((coded[:, j] + 1) / 2, *_ends(item))
            if isinstance(item, Integer | Categorical):
                X[:, j] = np.floor(X[:, j] + 0.5)
        return X

    def _to_coded(self, X: np.ndarray) -> np.ndarray:
        columns = [
            ndtri(item._to_unit(x).clip(1e-12, 1 - 1e-12))
            if isinstance(item, Uncertain)
            else 2 * _shrink(x, *_ends(item)) - 1
            for x, item in zip(X.T, self.values(), strict=True)
        ]
        return np.column_stack(columns)

    def _frame(self, X: np.ndarray) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for (name, item), column in zip(self.items(), X.T, strict=True):
            if isinstance(item, Categorical):
                columns[name] = pd.Categorical.from_codes(column.astype(int), list(item.levels))
            else:
                columns[name] = column.astype(np.int64 if isinstance(item, Integer) else np.float64)
        return pd.DataFrame(columns)

    def _point(self, x: np.ndarray) -> dict[str, Any] | np.ndarray:
        """One point as the simulator gets it."""
        if not self._named:
            return x.copy()
        return {
            name: item.levels[int(value)]
            if isinstance(item, Categorical)
            else (int(value) if isinstance(item, Integer) else value)
            for (name, item), value in zip(self.items(), x.tolist(), strict=True)
        }

    @property
    def _size(self) -> float:
        """How many distinct points there are."""
        return math.prod(_count(item) for item in self.values())


SpaceLike = Space | Mapping[str, Any] | Sequence[Any] | np.ndarray | Tensor


def as_space(space: SpaceLike) -> Space:
    return space if isinstance(space, Space) else Space(space)


def space_of(X: Any, space: SpaceLike | None) -> Space | None:
    """The space that was given, or else a design's own."""
    if space is not None:
        return as_space(space)
    return X.space if isinstance(getattr(X, "space", None), Space) else None


def _count(item: Input) -> float:
    if isinstance(item, Categorical):
        return float(len(item.levels))
    return float(item.high - item.low + 1) if isinstance(item, Integer) else math.inf


def _ends(item: Real | Integer | Categorical) -> tuple[float, float, bool]:
    if isinstance(item, Categorical):
        return 0, len(item.levels) - 1, False
    return item.low, item.high, item.log


def _as_input(name: object, item: Any) -> Input:
    if not isinstance(name, str) or not name:
        raise InputError(f"The names in space must be strings that are not empty, not {name!r}.")
    if isinstance(item, Input):
        return item
    if isinstance(item, np.ndarray | Tensor):
        item = item.tolist()
    if not isinstance(item, tuple | list) or len(item) != 2:
        kinds = listing(["Real", "Integer", "Categorical", "Uncertain"])
        raise InputError(f"space[{name!r}] must be (low, high) or one of {kinds}, not {item!r}.")
    try:
        return Real(*item)
    except InputError as error:
        raise InputError(f"space[{name!r}]: {error}") from None
