"""A series or its replications, from whatever form they come in."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torchdase._data import arrays
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError

# Fewer observations than this show neither a warm-up nor a correlation.
LEAST_LENGTH = 20


def read_runs(series: Any) -> list[np.ndarray]:
    """Each replication as a vector of finite numbers. Their lengths may differ."""
    runs = [_numbers(replication) for replication in _replications(series)]
    for index, run in enumerate(runs):
        name = f"Replication {index} of series" if len(runs) > 1 else "series"
        if run.ndim != 1 or len(run) < LEAST_LENGTH:
            raise InputError(f"{name} must be a row of {LEAST_LENGTH} or more observations.")
        if not np.isfinite(run).all():
            raise InputError(
                f"{name} has no number at {np.isfinite(run).argmin()}; fill or drop it."
            )
    return runs


def _replications(series: Any) -> list[Any]:
    if isinstance(series, pd.DataFrame) and not series.empty:
        # A shorter replication's column ends in empty cells.
        return [column.iloc[: column.notna().cumsum().argmax() + 1] for _, column in series.items()]
    if isinstance(series, list | tuple) and series and np.ndim(series[0]):
        return list(series)
    values = _numbers(series)
    if values.ndim != 2 or values.size == 0:
        return [values]
    return list(values.T if len(values) > len(values.T) else values)


def _numbers(values: Any) -> np.ndarray:
    return to_numpy(arrays.read_numbers("series", values, CPU))
