"""The inputs of a simulator together, and their map to the unit cube."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchdase._data import arrays
from torchdase._data.columns import Details, Inputs
from torchdase._files.tables.values import Expected
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, listing
from torchdase.space.assumption import Assumption
from torchdase.space.copula import connected, correlation_root, read_correlation
from torchdase.space.inputs import (
    Categorical,
    Fixed,
    Input,
    Integer,
    Ordered,
    Ordinal,
    Real,
    Uncertain,
    UncertainLevel,
    bounds,
    count_of,
    has_words,
    is_stepped,
    labels_of,
    nearest,
    shrink,
    stretch,
)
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
        inherited = None
        if isinstance(inputs, Space):
            inputs, inherited = coding(inputs).whole, inputs._correlation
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
        if not self._named and any(map(has_words, self.values())):
            raise InputError(
                "A space with a Categorical input or words must be a dict, to name its inputs."
            )
        varied = {name: item for name, item in self.items() if not isinstance(item, Fixed)}
        if not varied:
            raise InputError("Every input is Fixed, so there is nothing to vary.")
        self._uncertain = [j for j, own in enumerate(varied.values()) if isinstance(own, Uncertain)]
        self._assumption: Assumption | None = None
        self._correlation: np.ndarray | None = inherited
        if correlation is not None:
            names = [name for name, item in varied.items() if isinstance(item, Uncertain)]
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
        return self._coding.frame(self._coding.from_unit(cube[:, self._coding.columns]))

    def to_unit(self, X: Any) -> np.ndarray:
        """The inverse of `from_unit`."""
        unit = self._coding.to_unit(to_numpy(self._coding.inputs.read(X, CPU)))
        return self._coding.widened(unit, 0.5)

    @cached_property
    def _coding(self) -> Coding:
        return Coding(self)


class Coding:
    """A space's points as float arrays in which a level is its index, as the package has them.

    They lack the `Fixed` inputs. So does `varied`, which is the space that `as_space` gives to the
    rest of the package. Those inputs come back in whatever goes to users or their simulators.
    """

    def __init__(self, whole: Space) -> None:
        self.whole = self.varied = whole
        self.named, self.correlation = whole._named, whole._correlation
        self.uncertain = whole._uncertain
        self.assumption = whole._assumption
        self.fixed = {name: item.value for name, item in whole.items() if isinstance(item, Fixed)}
        self.columns = [j for j, name in enumerate(whole) if name not in self.fixed]
        if self.fixed:
            own = self.varied = copy.copy(whole)
            own._items = {name: item for name, item in whole.items() if name not in self.fixed}
            own.__dict__.update(_coding=self, names=tuple(own._items))
        self._items = list(self.varied.values())

    @cached_property
    def inputs(self) -> Inputs:
        logs = tuple(getattr(item, "log", False) for item in self._items)
        levels = tuple(getattr(item, "levels", ()) for item in self._items)
        words = {name: labels_of(item) for name, item in self.varied.items() if labels_of(item)}
        fixed = [(j, n, self.fixed[n]) for j, n in enumerate(self.whole) if n in self.fixed]
        details = Details(tuple(words.items()), tuple(fixed))
        return Inputs(self.varied.names, self.named, logs, levels, KnownSpace(self.whole), details)

    @cached_property
    def expected(self) -> dict[str, Expected]:
        """How to read each input's column in a table."""
        ends = self.from_unit(np.outer([1e-9, 1 - 1e-9], np.ones(len(self._items))))
        return self.inputs.expected(*ends)

    def with_inputs(self, items: Mapping[str, Input]) -> Space:
        """Some of the varied inputs, or others by their names, with the same fixed ones."""
        kept = (name for name in self.whole if name in items or name in self.fixed)
        space = Space({name: items.get(name, self.whole[name]) for name in kept})
        space._named = self.named
        return as_space(space)

    @cached_property
    def decisions(self) -> Space:
        """The inputs that are not `Uncertain`."""
        chosen = {n: item for n, item in self.varied.items() if not isinstance(item, Uncertain)}
        if not chosen:
            raise InputError("Every input is Uncertain, so there is nothing to choose.")
        return self.with_inputs(chosen)

    @property
    def of_decisions(self) -> Coding:
        return self.decisions._coding

    def widened(self, X: np.ndarray, filler: float | None = None) -> np.ndarray:
        """With columns for the fixed inputs, in which text is 0, as the index of its only level."""
        if not self.fixed:
            return X
        values = (self.fixed.get(name, 0) if filler is None else filler for name in self.whole)
        row = [0.0 if isinstance(value, str) else float(value) for value in values]
        wide = np.tile(row, (*X.shape[:-1], 1))
        wide[..., self.columns] = X
        return wide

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

    def marginal(self, column: int) -> Marginal:
        """The distribution of an input that comes from a table of scenarios."""
        return self._items[column].distribution  # type: ignore[union-attr]

    @cached_property
    def full_correlation(self) -> np.ndarray:
        """(k, k): the copula's correlation, with zeros for the inputs that it leaves out."""
        matrix = np.eye(len(self._items))
        if self.correlation is not None:
            matrix[np.ix_(self.uncertain, self.uncertain)] = self.correlation
        return matrix

    @cached_property
    def correlated_blocks(self) -> list[np.ndarray]:
        """The sets of columns that the copula joins."""
        return connected(self.full_correlation != 0)

    @cached_property
    def correlated_pairs(self) -> dict[tuple[str, str], float]:
        """The correlations that are not zero, as `Space` takes them."""
        names, matrix = self.varied.names, self.full_correlation
        return {(names[i], names[j]): matrix[i, j] for i, j in np.argwhere(np.triu(matrix, 1))}

    @cached_property
    def links(self) -> np.ndarray:
        """(k, k): whether two inputs are correlated, or come from the same scenarios."""
        links = self.full_correlation != 0
        for columns in self.scenarios.values():
            links[np.ix_(columns, columns)] = True
        return links

    @property
    def dependent(self) -> bool:
        return self.correlation is not None or any(len(own) > 1 for own in self.scenarios.values())

    def correlated(self, unit: np.ndarray) -> np.ndarray:
        """A copy of independent uniform numbers, with the copula's correlation."""
        unit = unit.copy()
        if self.correlation is not None:
            normals = ndtri(unit[..., self.uncertain].clip(1e-15, 1 - 1e-15))
            unit[..., self.uncertain] = ndtr(normals @ correlation_root(self.correlation).T)
        return unit

    def joined(self, unit: np.ndarray) -> np.ndarray:
        """Independent uniform numbers, made as dependent as the inputs are."""
        if not self.dependent:
            return unit
        unit = self.correlated(unit)
        for scenarios, columns in self.scenarios.items():
            table = scenarios.table[scenarios.rows(unit[..., columns[0]])]
            for j in columns:
                marginal = self.marginal(j)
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
            for name, item in self.varied.items()
            if isinstance(item, Uncertain)
        }
        ranges = {
            name: Real(low, high if high > low else low + abs(low) + 1)
            for name, (low, high) in ends.items()
        }
        levels = {
            name: Categorical(item.levels)
            for name, item in self.varied.items()
            if isinstance(item, UncertainLevel)
        }
        return self.with_inputs({**self.varied, **ranges, **levels})

    def from_coded(self, coded: np.ndarray) -> np.ndarray:
        """Coded values are −1 and 1 at an input's ends, and may lie beyond them.

        An `Uncertain` input's ends are the quantiles that lie one normal deviation out.
        """
        X = np.empty(coded.shape)
        for j, item in enumerate(self._items):
            if isinstance(item, Uncertain):
                X[:, j] = item._from_unit(ndtr(coded[:, j]))
            elif isinstance(item, Ordinal):
                X[:, j] = item._value(np.floor((coded[:, j] + 1) / 2 * (item._count - 1) + 0.5))
            elif _ends(item) == (-1, 1, False):
                X[:, j] = coded[:, j]
            else:
                X[:, j] = stretch((coded[:, j] + 1) / 2, *_ends(item))
            if isinstance(item, Categorical):
                X[:, j] = np.floor(X[:, j] + 0.5)
        return self.rounded(X)

    def rounded(self, X: np.ndarray) -> np.ndarray:
        """With each stepped input at its nearest step."""
        X = X.copy()
        for j, item in enumerate(self._items):
            if is_stepped(item):
                X[..., j] = nearest(item, X[..., j])
        return X

    @cached_property
    def levels(self) -> np.ndarray:
        """(3, k): each input's low level, its high level, and its centre."""
        return self.from_coded(np.outer([-1.0, 1.0, 0.0], np.ones(len(self._items))))

    def to_coded(self, X: np.ndarray) -> np.ndarray:
        columns = [
            ndtri(item._to_unit(x).clip(1e-12, 1 - 1e-12))
            if isinstance(item, Uncertain)
            else 2 * item._position(x) / (item._count - 1) - 1
            if isinstance(item, Ordinal)
            else 2 * shrink(x, *_ends(item)) - 1
            for x, item in zip(X.T, self._items, strict=True)
        ]
        return np.column_stack(columns)

    def frame(self, X: np.ndarray) -> pd.DataFrame:
        columns: dict[str, Any] = {name: [value] * len(X) for name, value in self.fixed.items()}
        for (name, item), column in zip(self.varied.items(), X.T, strict=True):
            if words := getattr(item, "levels", labels_of(item)):
                ordered = isinstance(item, Ordinal)
                columns[name] = pd.Categorical.from_codes(column.astype(int), list(words), ordered)
            else:
                whole = _is_whole(item) and not (column % 1).any()
                columns[name] = column.astype(np.int64 if whole else np.float64)
        return pd.DataFrame({name: columns[name] for name in self.whole})

    def point(self, x: np.ndarray) -> dict[str, Any] | np.ndarray:
        """One point as the simulator gets it."""
        if not self.named:
            return self.widened(x).copy()
        point = dict(zip(self.varied.names, x.tolist(), strict=True))
        for name, words in self._converted.items():
            if words or point[name] % 1 == 0:
                point[name] = words[int(point[name])] if words else int(point[name])
        return {n: point.get(n, self.fixed.get(n)) for n in self.whole} if self.fixed else point

    @cached_property
    def _converted(self) -> dict[str, tuple[Any, ...]]:
        """The inputs that are not floats, with any levels or words."""
        words = {n: getattr(item, "levels", labels_of(item)) for n, item in self.varied.items()}
        return {name: own for name, own in words.items() if own or _is_whole(self.varied[name])}

    @property
    def size(self) -> float:
        """How many distinct points there are."""
        return math.prod(map(count_of, self._items))


class KnownSpace:
    """The space that a model's inputs come from, as the model carries it."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def stored(self) -> dict[str, Any]:
        """For a model's file, as JSON without code."""
        matrix = None if self.space._correlation is None else self.space._correlation.tolist()
        record = stored_inputs(self.space) | {"named": self.space._named, "correlation": matrix}
        assumption = assumption_of(self.space)
        return record if assumption is None else record | {"assumption": assumption}

    def __deepcopy__(self, memo: object) -> KnownSpace:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled model keeps its space as a file does, whatever code its distributions are."""
        return dict, (self.stored(),)


def coding(space: Space) -> Coding:
    """It is no member of `Space`, which users see."""
    return space._coding


def assumption_of(space: Space) -> str | None:
    """For a space that was read from runs, the sentences that a result should print; else None."""
    assumption = coding(space).assumption
    return None if assumption is None else assumption.text


def space_behind(inputs: Inputs) -> Space | None:
    """The space that a model's inputs come from, if it was given one."""
    stored = inputs.space
    return stored and as_space(restored_space(stored) if isinstance(stored, dict) else stored.space)


def restored_space(stored: Mapping[str, Any]) -> Space:
    """From what `KnownSpace` stores."""
    assumption = Assumption(stored["assumption"]) if "assumption" in stored else None
    return assumed_space(
        restored_inputs(stored), assumption, stored["correlation"], stored["named"]
    )


def assumed_space(
    items: Mapping[str, Input],
    assumption: Assumption | None,
    correlation: Any = None,
    named: bool = True,
) -> Space:
    """A space that the package has made, with what it assumed in doing so."""
    space = Space(items, correlation=correlation)
    space._named = named
    space._assumption = assumption
    space.__dict__.pop("_coding", None)
    return space


SpaceLike = Space | Mapping[str, Any] | Sequence[Any] | np.ndarray | Tensor


# (low, high) by name, with None for an open end.
Limits = Mapping[str, tuple[float | None, float | None]]


def as_space(space: SpaceLike) -> Space:
    """Without its `Fixed` inputs, which its coding keeps."""
    return coding(space if isinstance(space, Space) else Space(space)).varied


def space_of(X: Any, space: SpaceLike | None) -> Space | None:
    """The space that was given, or else a design's own."""
    if space is not None:
        return as_space(space)
    return as_space(X.space) if isinstance(getattr(X, "space", None), Space) else None


def _is_whole(item: Input) -> bool:
    if isinstance(item, Ordinal):
        return all(type(value) is int for value in item.values)
    return isinstance(item, Integer)


def _ends(item: Ordered | Categorical) -> tuple[float, float, bool]:
    return *bounds(item), getattr(item, "log", False)


def _as_input(name: object, item: Any) -> Input:
    if not isinstance(name, str) or not name:
        raise InputError(f"The names in space must be strings that are not empty, not {name!r}.")
    if isinstance(item, Input | Fixed):
        return item  # type: ignore[return-value]
    if isinstance(item, np.ndarray | Tensor):
        item = item.tolist()
    if not isinstance(item, tuple | list) or len(item) != 2:
        kinds = listing(["Real", "Integer", "Ordinal", "Categorical", "Fixed", "Uncertain"])
        raise InputError(f"space[{name!r}] must be (low, high) or one of {kinds}, not {item!r}.")
    try:
        return Real(*item)
    except InputError as error:
        raise InputError(f"space[{name!r}]: {error}") from None
