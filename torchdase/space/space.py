"""The inputs of a simulator together, and their map to the unit cube."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchdase._data import arrays
from torchdase._data.columns import Inputs
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, listing
from torchdase.space.copula import correlation_root, read_correlation
from torchdase.space.inputs import Categorical, Input, Integer, Real, Uncertain, shrink, stretch
from torchdase.space.scenarios import Marginal, Scenarios
from torchdase.space.storage import restored_inputs, stored_inputs


class Space(Mapping[str, Input]):
    """Named inputs. A pair (low, high) stands for `Real(low, high)`.

    From a dict, the simulator gets a dict by name. From a list, it gets a 1-D array, and tables
    call the inputs x1, x2, and so on.

    Args:
        inputs: The inputs, by name or in order.
        correlation: Between `Uncertain` inputs, as a dict by pairs of names or a matrix over them.
            It is that of a normal copula, and so for normal inputs the ordinary correlation.
    """

    def __init__(self, inputs: SpaceLike, *, correlation: Any = None) -> None:
        inherited = inputs._correlation if isinstance(inputs, Space) else None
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
        self._uncertain = [j for j, item in enumerate(self.values()) if isinstance(item, Uncertain)]
        self._correlation: np.ndarray | None = inherited
        if correlation is not None:
            names = [self.names[j] for j in self._uncertain]
            matrix = read_correlation("correlation", correlation, names)
            self._correlation = matrix if np.triu(matrix, 1).any() else None
            joint = [
                j
                for columns in self._coding.scenarios.values()
                if len(columns) > 1
                for j in columns
            ]
            if (np.abs(matrix[np.isin(self._uncertain, joint)]).sum(1) > 1).any():
                raise InputError(
                    "Inputs from joint scenarios have their dependence from the table."
                )

    def __getitem__(self, name: str) -> Input:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return f"Space({self._items if self._named else list(self.values())})"

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self._items)

    def from_unit(self, unit: Any) -> pd.DataFrame:
        """The points, in their own units, for rows of numbers from 0 to 1."""
        cube = to_numpy(arrays.read_numbers("unit", unit, CPU))
        if cube.ndim != 2 or cube.shape[1] != len(self) or not ((cube >= 0) & (cube <= 1)).all():
            raise InputError(f"unit must be a table of {len(self)} columns of numbers from 0 to 1.")
        return self._coding.frame(self._coding.from_unit(cube))

    def to_unit(self, X: Any) -> np.ndarray:
        """The inverse of `from_unit`."""
        return self._coding.to_unit(to_numpy(self._coding.inputs.read(X, CPU)))

    @cached_property
    def _coding(self) -> Coding:
        return Coding(self)


class Coding:
    """A space's points as float arrays in which a level is its index, as the package has them."""

    def __init__(self, space: Space) -> None:
        self._space, self._items = space, list(space.values())
        self.named, self.correlation = space._named, space._correlation
        self.uncertain = space._uncertain

    @cached_property
    def inputs(self) -> Inputs:
        logs = tuple(getattr(item, "log", False) for item in self._items)
        levels = tuple(getattr(item, "levels", ()) for item in self._items)
        return Inputs(self._space.names, self.named, logs, levels, KnownSpace(self._space))

    @cached_property
    def decisions(self) -> Space:
        """The inputs that are not `Uncertain`."""
        chosen = {
            name: item for name, item in self._space.items() if not isinstance(item, Uncertain)
        }
        if not chosen:
            raise InputError("Every input is Uncertain, so there is nothing to choose.")
        space = Space(chosen)
        space._named = self.named
        return space

    @property
    def of_decisions(self) -> Coding:
        return self.decisions._coding

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.stack([item._from_unit(unit[..., j]) for j, item in enumerate(self._items)], -1)

    def to_unit(self, X: np.ndarray) -> np.ndarray:
        return np.stack([item._to_unit(X[..., j]) for j, item in enumerate(self._items)], -1)

    @cached_property
    def scenarios(self) -> dict[Scenarios, list[int]]:
        """The inputs that come from each table of scenarios."""
        found: dict[Scenarios, list[int]] = {}
        for j, item in enumerate(self._items):
            if isinstance(item, Uncertain) and isinstance(item.distribution, Marginal):
                found.setdefault(item.distribution.scenarios, []).append(j)
        return found

    @property
    def dependent(self) -> bool:
        return self.correlation is not None or any(len(own) > 1 for own in self.scenarios.values())

    def joined(self, unit: np.ndarray) -> np.ndarray:
        """Independent uniform numbers, made as dependent as the inputs are."""
        if not self.dependent:
            return unit
        unit, items = unit.copy(), self._items
        if self.correlation is not None:
            normals = ndtri(unit[..., self.uncertain].clip(1e-15, 1 - 1e-15))
            unit[..., self.uncertain] = ndtr(normals @ correlation_root(self.correlation).T)
        for scenarios, columns in self.scenarios.items():
            table = scenarios.table[scenarios.rows(unit[..., columns[0]])]
            for j in columns:
                marginal = items[j].distribution  # type: ignore[union-attr]
                unit[..., j] = marginal.cdf(table[..., marginal.column])
        return unit

    def draw(self, unit: np.ndarray) -> np.ndarray:
        """Points from the inputs' joint distribution, for independent uniform numbers."""
        return self.from_unit(self.joined(unit))

    @cached_property
    def decision_columns(self) -> list[int]:
        return sorted(set(range(len(self._items))) - set(self.uncertain))

    @cached_property
    def box(self) -> Space:
        """With each `Uncertain` input as the range that holds nearly all of it."""
        tails = np.array([1e-3, 1 - 1e-3])
        ends = {
            name: item._from_unit(tails)
            for name, item in self._space.items()
            if isinstance(item, Uncertain)
        }
        ranges = {
            name: Real(low, high if high > low else low + abs(low) + 1)
            for name, (low, high) in ends.items()
        }
        box = Space({**self._space, **ranges})
        box._named = self.named
        return box

    def from_coded(self, coded: np.ndarray) -> np.ndarray:
        """Coded values are −1 and 1 at an input's ends, and may lie beyond them.

        An `Uncertain` input's ends are the quantiles that lie one normal deviation out.
        """
        X = np.empty(coded.shape)
        for j, item in enumerate(self._items):
            if isinstance(item, Uncertain):
                X[:, j] = item._from_unit(ndtr(coded[:, j]))
            elif not isinstance(item, Categorical) and (item.low, item.high, item.log) == (
                -1,
                1,
                False,
            ):
                X[:, j] = coded[:, j]
            else:
                X[:, j] = stretch((coded[:, j] + 1) / 2, *_ends(item))
            if isinstance(item, Integer | Categorical):
                X[:, j] = np.floor(X[:, j] + 0.5)
        return X

    @cached_property
    def levels(self) -> np.ndarray:
        """(3, k): each input's low level, its high level, and its centre."""
        return self.from_coded(np.outer([-1.0, 1.0, 0.0], np.ones(len(self._items))))

    def to_coded(self, X: np.ndarray) -> np.ndarray:
        columns = [
            ndtri(item._to_unit(x).clip(1e-12, 1 - 1e-12))
            if isinstance(item, Uncertain)
            else 2 * shrink(x, *_ends(item)) - 1
            for x, item in zip(X.T, self._items, strict=True)
        ]
        return np.column_stack(columns)

    def frame(self, X: np.ndarray) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for (name, item), column in zip(self._space.items(), X.T, strict=True):
            if isinstance(item, Categorical):
                columns[name] = pd.Categorical.from_codes(column.astype(int), list(item.levels))
            else:
                columns[name] = column.astype(np.int64 if isinstance(item, Integer) else np.float64)
        return pd.DataFrame(columns)

    def point(self, x: np.ndarray) -> dict[str, Any] | np.ndarray:
        """One point as the simulator gets it."""
        if not self.named:
            return x.copy()
        point = dict(zip(self._space.names, x.tolist(), strict=True))
        for name, item in self._space.items():
            if isinstance(item, Categorical):
                point[name] = item.levels[int(point[name])]
            elif isinstance(item, Integer):
                point[name] = int(point[name])
        return point

    @property
    def size(self) -> float:
        """How many distinct points there are."""
        return math.prod(_count(item) for item in self._items)


class KnownSpace:
    """The space that a model's inputs come from, as the model carries it."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def stored(self) -> dict[str, Any]:
        """For a model's file, as JSON without code."""
        matrix = None if self.space._correlation is None else self.space._correlation.tolist()
        return stored_inputs(self.space) | {"named": self.space._named, "correlation": matrix}

    def __deepcopy__(self, memo: object) -> KnownSpace:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled model keeps its space as a file does, whatever code its distributions are."""
        return dict, (self.stored(),)


def coding(space: Space) -> Coding:
    """It is no member of `Space`, which users see."""
    return space._coding


def space_behind(inputs: Inputs) -> Space | None:
    """The space that a model's inputs come from, if it was given one."""
    stored = inputs.space
    if not isinstance(stored, dict):
        return stored and stored.space
    space = Space(restored_inputs(stored), correlation=stored["correlation"])
    space._named = stored["named"]
    return space


SpaceLike = Space | Mapping[str, Any] | Sequence[Any] | np.ndarray | Tensor


# (low, high) by name, with None for an open end.
Limits = Mapping[str, tuple[float | None, float | None]]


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
