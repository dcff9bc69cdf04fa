"""Turning whatever holds numbers into checked float64 tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import InputError, listing


def read_numbers(name: str, values: Any, device: torch.device) -> Tensor:
    """`values` as a float64 tensor. It is a copy, unless autograd must reach the original."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{name} is complex; pass real numbers.")
        converted = as_float64(values, device)
        return converted if values.requires_grad else converted.clone()
    if isinstance(values, pd.DataFrame | pd.Series):
        return as_float64(_read_frame(name, values), device)
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            return torch.stack([as_float64(row, device) for row in values])
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return as_float64(values, device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular table of numbers: {error}") from error


def _read_frame(name: str, table: pd.DataFrame | pd.Series) -> np.ndarray:
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    for label, column in frame.items():
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            continue
        for row, cell in enumerate(column):
            if not (isinstance(cell, int | float | np.integer | np.floating) or pd.isna(cell)):
                raise InputError(
                    f"{name} has {cell!r} in row {row}, column {label!r}; it must be a number."
                )
    return table.to_numpy(dtype=np.float64, na_value=np.nan)


def check_cells(name: str, good: Tensor, columns: Sequence[str], fault: str, remedy: str) -> None:
    """Name the rows of a (..., rows, columns) table in which `good` is false."""
    if good.all():
        return
    bad = to_numpy((~good).reshape(-1, *good.shape[-2:]).any(0))
    rows = np.flatnonzero(bad.any(1)).tolist()
    place = f"row{'s' * (len(rows) > 1)} {listing(rows)} (counting from 0)"
    if len(columns) > 1:
        place += f", column {listing(columns[j] for j in np.flatnonzero(bad.any(0)).tolist())}"
    raise InputError(f"{name} is {fault} in {place}. {remedy}")


def check_finite(name: str, values: Tensor, columns: Sequence[str]) -> None:
    # The sum is a much quicker way to see that all is well.
    if not values.sum().isfinite():
        check_cells(
            name, values.isfinite(), columns, "NaN or infinite", "Correct or drop those rows."
        )


def column_names(name: str, frame: pd.DataFrame) -> tuple[str, ...]:
    names = tuple(map(str, frame.columns))
    if len(set(names)) < len(names):
        repeated = sorted({label for label in names if names.count(label) > 1})
        raise InputError(f"{name} has several columns named {listing(repeated)}; rename them.")
    return names


def select_columns(name: str, frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """The wanted columns, in that order."""
    present = column_names(name, frame)
    missing = [label for label in wanted if label not in present]
    if missing:
        raise InputError(f"{name} lacks the column {listing(missing)}; it has {listing(present)}.")
    return frame.iloc[:, [present.index(label) for label in wanted]].set_axis(list(wanted), axis=1)


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{j + 1}" for j in range(count))


def row_bytes(rows: np.ndarray) -> np.ndarray:
    """Each row as one item, which is equal for equal numbers and far quicker to compare."""
    # Adding zero turns -0.0 into 0.0.
    numbers = np.ascontiguousarray(rows + 0.0) if rows.shape[1] else np.zeros((len(rows), 1))
    return numbers.view(f"V{numbers.itemsize * numbers.shape[1]}").ravel()


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first appears, and for every row the number of its group."""
    _, first, group = np.unique(row_bytes(rows), return_index=True, return_inverse=True)
    order = first.argsort()
    return first[order], order.argsort()[group.reshape(-1)]
