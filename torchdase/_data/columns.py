"""The names and kinds of a metamodel's inputs and outputs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data import arrays
from torchdase._files.tables.values import Expected
from torchdase.errors import InputError, listing

Level = str | int | float | bool


class Details(NamedTuple):
    """What is needed to read and show points, and not to model them."""

    words: tuple[tuple[str, tuple[Level, ...]], ...] = ()  # by name; a tensor has their positions
    fixed: tuple[tuple[int, str, Level], ...] = ()  # the place, name and value of each constant


def same_value(cell: Any, value: Level) -> bool:
    """Equal, but for the last digits that a trip through a text file can change."""
    if isinstance(cell, numbers.Real) and not isinstance(value, str):
        return math.isclose(cell, value, rel_tol=1e-6)
    return bool(cell == value)


def units_of(table: Any, names: Sequence[str]) -> dict[str, str]:
    """As `read_table` leaves them on a table and its columns."""
    units = getattr(table, "attrs", {}).get("units")
    return {n: str(units[n]) for n in names if n in units} if isinstance(units, Mapping) else {}


@dataclass(frozen=True)
class Inputs:
    """In a tensor, a categorical input is the index of its level."""

    names: tuple[str, ...]
    named: bool  # whether the user chose the names
    logs: tuple[bool, ...]
    levels: tuple[tuple[Level, ...], ...]  # empty for a numeric input
    # The space that they come from, if any: a `KnownSpace`, or what that stores in a file.
    space: Any = field(default=None, compare=False, repr=False)
    details: Details = field(default=Details(), compare=False, repr=False)

    def stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("names", "named", "logs", "levels")}

    @classmethod
    def infer(cls, X: Any, device: torch.device) -> Inputs:
        """Columns of text, or of pandas' categorical type, are categorical."""
        X = _as_table(X)
        if isinstance(X, pd.Series):
            X = X.to_frame("x1" if X.name is None else X.name)
        if isinstance(X, pd.DataFrame):
            names = arrays.column_names("X", X)
            levels = tuple(_levels(label, column) for label, column in X.items())
            return cls(names, True, (False,) * len(names), levels)
        shape = arrays.read_numbers("X", X, device).shape
        k = shape[-1] if len(shape) > 1 else 1
        return cls(arrays.numbered("x", k), False, (False,) * k, ((),) * k)

    def read(
        self, X: Any, device: torch.device, name: str = "X", batch: tuple[int, ...] = ()
    ) -> Tensor:
        """Points as (..., points, k). A vector or a dict is one point, if it can be.

        Their batch shape must broadcast with `batch`.
        """
        X, k = _as_table(X), len(self.names)
        if isinstance(X, pd.Series) and set(self.names) <= set(map(str, X.index)):
            X = pd.DataFrame([X.to_dict()])
        elif isinstance(X, pd.Series) and k == 1:
            X = X.to_frame(self.names[0])
        if isinstance(X, pd.DataFrame):
            X = self._without_fixed(X, name)
            if self.named or X.shape[1] != k or set(self.names) == set(map(str, X.columns)):
                X = arrays.select_columns(name, X, self.names)
            X = self._with_codes(X, name)
        values = arrays.read_numbers(name, X, device)
        if self.details.fixed and self._has_fixed(values):
            places = {place for place, *_ in self.details.fixed}
            values = values[..., [j for j in range(values.shape[-1]) if j not in places]]
        if values.ndim < 2:
            values = values.reshape(-1, 1) if k == 1 else values.reshape(1, -1)
        if values.shape[-1] != k:
            raise InputError(
                f"{name} has {values.shape[-1]} columns, but there are {k} inputs: "
                f"{listing(self.names)}. Give a row for each point and a column for each input."
            )
        arrays.check_finite(name, values, self.names)
        self._check_kinds(values, name)
        sizes = zip(values.shape[-3::-1], batch[::-1], strict=False)
        if values.ndim > 2 and any(a != b and 1 not in (a, b) for a, b in sizes):
            raise InputError(
                f"{name}'s batch shape {tuple(values.shape[:-2])} does not broadcast with the "
                f"model's, {tuple(batch)}."
            )
        return values

    def frame(self, X: np.ndarray) -> pd.DataFrame:
        """Points as a table, with each level in place of its index."""
        columns = zip(self.names, self.words, X.T, strict=True)
        return pd.DataFrame(
            {
                name: pd.Categorical.from_codes(x.astype(int), list(own)) if own else x
                for name, own, x in columns
            }
        )

    @property
    def words(self) -> tuple[tuple[Level, ...], ...]:
        """For each input, the levels or the ordered words whose indices a tensor holds."""
        ordered = dict(self.details.words)
        return tuple(ordered.get(n, own) for n, own in zip(self.names, self.levels, strict=True))

    def expected(self, low: Any, high: Any) -> dict[str, Expected]:
        """How to read each input's column in a file, given where its values mostly lie."""
        spans = zip(map(float, low), map(float, high), strict=True)
        found = dict(zip(self.names, map(Expected, self.words, spans), strict=True))
        for _, name, value in self.details.fixed:
            found[name] = Expected((value,)) if isinstance(value, str | bool) else Expected()
        return found

    def _without_fixed(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        fixed = self.details.fixed
        if not fixed:
            return frame
        if not self.named and frame.shape[1] == len(self.names) + len(fixed):
            whole = list(self.names)
            for place, label, _ in fixed:
                whole.insert(place, label)
            frame = frame if set(whole) == set(frame) else frame.set_axis(whole, axis=1)
        for _, label, value in fixed:
            for row, cell in enumerate(frame[label].tolist() if label in frame else ()):
                if not same_value(cell, value):
                    raise InputError(
                        f"{name} has {cell!r} in row {row}, but {label!r} is fixed at {value!r}."
                    )
        return frame.drop(columns=[label for _, label, _ in fixed], errors="ignore")

    def _has_fixed(self, values: Tensor) -> bool:
        """Whether an array is as the simulator gets it, with the constants in their places."""
        fixed = self.details.fixed
        return values.shape[-1:] == (len(self.names) + len(fixed),) and all(
            isinstance(value, str) or ((values[..., j] - value).abs() <= 1e-6 * abs(value)).all()
            for j, _, value in fixed
        )

    def _with_codes(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        codes = {}
        for label, levels in zip(self.names, self.words, strict=True):
            if levels:
                index = {level: code for code, level in enumerate(levels)}
                codes[label] = [index.get(cell, -1) for cell in frame[label]]
                if -1 in codes[label]:
                    row = codes[label].index(-1)
                    raise InputError(
                        f"{name} has {frame[label].tolist()[row]!r} in row {row}, column "
                        f"{label!r}, whose levels are {listing(levels)}."
                    )
        if codes:
            frame = frame.copy()
            for label, column in codes.items():
                frame[label] = column
        return frame

    def _check_kinds(self, values: Tensor, name: str) -> None:
        for j, label in enumerate(self.names):
            column, title = values[..., j : j + 1], f"{name}[{label!r}]"
            if self.logs[j]:
                arrays.check_cells(title, column > 0, (), "not positive", "It has a log scale.")
            if self.levels[j]:
                good = (column == column.round()) & (column >= 0) & (column < len(self.levels[j]))
                remedy = "In an array, give a categorical input as the index of its level."
                arrays.check_cells(title, good, (), "not a level", remedy)

    @property
    def feature_names(self) -> tuple[str, ...]:
        names: list[str] = []
        for name, log, levels in zip(self.names, self.logs, self.levels, strict=True):
            names += [f"{name}[{level}]" for level in levels] or [f"log({name})" if log else name]
        return tuple(names)

    @property
    def feature_sources(self) -> tuple[int, ...]:
        """The input that each feature comes from."""
        return tuple(j for j, levels in enumerate(self.levels) for _ in levels or (None,))

    def features(self, X: Tensor) -> Tensor:
        """What a metamodel measures distance in: logarithms, and an indicator for each level."""
        if not any(self.logs) and not any(self.levels):
            return X
        parts = []
        for column, log, levels in zip(X.split(1, -1), self.logs, self.levels, strict=True):
            if levels:
                codes = torch.arange(len(levels), dtype=X.dtype, device=X.device)
                # Adding the column's zero keeps the result in autograd's graph.
                parts.append((column.round() == codes) + 0 * column)
            else:
                parts.append(column.log() if log else column)
        return torch.cat(parts, -1)


def _as_table(X: Any) -> Any:
    if isinstance(X, Mapping):
        try:
            return pd.DataFrame(X if any(map(np.ndim, X.values())) else [X])
        except ValueError as error:
            raise InputError(f"X must have columns of one length: {error}") from error
    return X.to_frame() if not isinstance(X, pd.Series) and hasattr(X, "to_frame") else X


def _levels(label: object, column: pd.Series) -> tuple[Level, ...]:
    cells = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return tuple(cells.cat.remove_unused_categories().cat.categories.tolist())
    if pd.api.types.is_numeric_dtype(column) or not all(isinstance(cell, str) for cell in cells):
        return ()
    if pd.to_numeric(cells, errors="coerce").notna().mean() > 0.5:
        raise InputError(
            f"X has numbers stored as text in column {label!r}. Convert them with pd.to_numeric, "
            "or use astype('category') if they are labels."
        )
    return tuple(sorted(set(cells)))


@dataclass(frozen=True)
class Outputs:
    names: tuple[str, ...]
    flat: bool  # whether y was a vector, so that results have no dimension for outputs

    @classmethod
    def infer(cls, y: Any, device: torch.device) -> Outputs:
        if isinstance(y, pd.DataFrame):
            return cls(arrays.column_names("y", y), False)
        if isinstance(y, pd.Series):
            return cls(("y" if y.name is None else str(y.name),), True)
        shape = arrays.read_numbers("y", y, device).shape
        if len(shape) < 2 or shape[-1] == 1:
            return cls(("y",), len(shape) < 2)
        return cls(arrays.numbered("y", shape[-1]), False)

    def read(self, y: Any, rows: int, device: torch.device, name: str = "y") -> Tensor:
        """Values as (..., rows, outputs)."""
        m = len(self.names)
        if isinstance(y, pd.DataFrame) and (y.shape[1] > 1 or m > 1):
            y = arrays.select_columns(name, y, self.names)
        values = arrays.read_numbers(name, y, device)
        given = tuple(values.shape)
        if values.ndim < 2:
            values = values.reshape(1, -1) if rows == 1 else values.reshape(-1, 1)
        if values.shape[-2:] != (rows, m):
            raise InputError(
                f"{name} has shape {given}, but X has {rows} rows. Give {name} a row for each row "
                f"of X: shape ({rows},) for one output, or else (..., {rows}, outputs)."
            )
        arrays.check_finite(name, values, self.names)
        return values

    def shaped(self, values: Tensor, dim: int = -1) -> Tensor:
        """Drop the outputs' dimension if y had none."""
        return values.squeeze(dim) if self.flat else values
