"""Reading the measurements and their errors as the user gives them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdase._files.tables.reading import read_table
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import DataWarning, InputError, check_choice, listing, read_percentage, warn
from torchdase.simulators.function import UNNAMED
from torchdase.space.space import Space, coding

# The names that are taken for the time, unless `time` gives another. "T" is often a temperature.
TIME_NAMES = ("time", "Time", "TIME", "t")


@dataclass(frozen=True)
class MeasuredOutput:
    """One output's rows. An array has an element for each, with NaN for a gap."""

    values: np.ndarray
    times: np.ndarray | None
    experiments: np.ndarray  # each row's index among the distinct conditions
    errors: np.ndarray | None  # standard deviations, unless they are relative or to be estimated
    relative_error: float | None

    @property
    def is_curve(self) -> bool:
        """Whether some experiment has several rows."""
        return bool(np.bincount(self.experiments).max() > 1)

    @property
    def has_error(self) -> bool:
        return self.errors is not None or self.relative_error is not None


@dataclass(frozen=True)
class Measurements:
    series: dict[str, MeasuredOutput]  # by output
    time: str | None  # the name of their times, if they have one
    conditions: Space | None  # the inputs that the experiments set
    experiments: np.ndarray  # (experiments, conditions), with a level as its index

    @classmethod
    def read(cls, measured: Any, error: Any, time: str | None, space: Space) -> Measurements:
        columns = _columns(measured, time)
        if fixed := [name for name in columns if name in coding(space).fixed]:
            raise InputError(
                f"measured has {listing(fixed)}, which space fixes. Give it a range there if it "
                "differs between experiments, and otherwise leave it out of measured."
            )
        names = [name for name in space if name in columns]
        if len(names) == len(space):
            raise InputError("measured has a column for every input, so none is left to calibrate.")
        time = _time_name(time, {name: columns[name] for name in columns if name not in names})
        conditions = coding(space).with_inputs({n: space[n] for n in names}) if names else None
        experiments, of_rows = _experiments(columns, conditions)
        errors = dict(error.items()) if isinstance(error, Mapping | pd.DataFrame) else None
        given = errors.values() if errors is not None else [error]
        others = {time, *names, *(spec for spec in given if isinstance(spec, str))}
        outputs = _numeric({name: cells for name, cells in columns.items() if name not in others})
        for name in errors or ():
            check_choice("A key of error", name, outputs)
        series, all_times = {}, _times({name: _time_cells(columns, name, time) for name in outputs})
        for name, values in outputs.items():
            times = all_times.get(name)
            rows = np.zeros(1, int) if of_rows is None else of_rows
            series[name] = MeasuredOutput(
                values,
                None if times is None else _for_each_row(f"{time!r}", times, name, values),
                _for_each_row("the conditions", rows, name, values),
                *_read_error(error if errors is None else errors.get(name), columns, name, values),
            )
        return cls(series, time, conditions, experiments)


def _columns(measured: Any, time: str | None) -> dict[str, Any]:
    """By name. An index becomes a column if it has a name."""
    if isinstance(measured, str | os.PathLike):
        measured = read_table(measured)
    if isinstance(measured, pd.Series):
        is_by_name = all(isinstance(label, str) for label in measured.index)
        name = UNNAMED if measured.name is None else measured.name
        measured = measured.to_dict() if is_by_name else measured.to_frame(name)
    if isinstance(measured, pd.DataFrame):
        if not measured.columns.is_unique:
            raise InputError("measured has two columns of the same name; rename one.")
        if (index := measured.index).nlevels > 1 or index.name not in (None, "run", *measured):
            measured = measured.reset_index()
        elif time is not None and time not in measured and not isinstance(index, pd.RangeIndex):
            measured = measured.rename_axis(time).reset_index()
    if not isinstance(measured, Mapping | pd.DataFrame):
        measured = {UNNAMED: measured}
    return {str(name): cells for name, cells in measured.items()}


def _time_name(given: str | None, columns: dict[str, Any]) -> str | None:
    """The name of the column of times, or else that of the Series' index."""
    indices = [cells.index.name for cells in columns.values() if isinstance(cells, pd.Series)]
    of_indices = [name for name in indices if isinstance(name, str) and name != "run"]
    if given is None:
        return next(iter([name for name in columns if name in TIME_NAMES] + of_indices), None)
    check_choice("time", given, [*columns, *of_indices])
    return given


def _time_cells(columns: dict[str, Any], name: str, time: str | None) -> pd.Index | None:
    """An output's times, if it has any. A single number beside curves has none, and nor has a
    Series whose index only numbers its rows."""
    cells = columns[name]
    if time is not None and time in columns:
        times = pd.Index(np.ravel(_on_host(columns[time])))
        return None if np.size(_on_host(cells)) == 1 < len(times) else times
    if not isinstance(cells, pd.Series) or cells.index.inferred_type == "string":
        return None
    is_numbering = pd.api.types.is_integer_dtype(cells.index) and cells.index.name in (None, "run")
    return None if is_numbering else cells.index


def _times(cells: dict[str, pd.Index | None]) -> dict[str, np.ndarray]:
    """By output. Dates and durations become days, and the first date of all is day 0."""
    indices = {name: index for name, index in cells.items() if index is not None}
    dates = {
        name: pd.DatetimeIndex(index)
        for name, index in indices.items()
        if index.inferred_type in ("date", "datetime", "datetime64")
    }
    first = min((index.min() for index in dates.values()), default=None)
    times = {}
    for name, index in (indices | {name: index - first for name, index in dates.items()}).items():
        days = index / pd.Timedelta(days=1) if isinstance(index, pd.TimedeltaIndex) else index
        if not pd.api.types.is_numeric_dtype(days) or not np.isfinite(days.to_numpy(float)).all():
            raise InputError("The times in measured must all be numbers, or all be dates.")
        times[name] = days.to_numpy(float)
    return times


def _on_host(cells: Any) -> Any:
    return to_numpy(cells) if isinstance(cells, Tensor) else cells


def _experiments(
    columns: dict[str, Any], conditions: Space | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The distinct conditions, and each row's index among them."""
    if conditions is None:
        return np.empty((1, 0)), None
    table = {name: _on_host(columns[name]) for name in conditions}
    X = to_numpy(coding(conditions).inputs.read(table, CPU, "measured"))
    experiments, rows = np.unique(X, axis=0, return_inverse=True)
    return experiments, rows.ravel()


def _numeric(columns: dict[str, Any]) -> dict[str, np.ndarray]:
    """The outputs. A column without any number is a label, and is left out."""
    outputs = {}
    for name, cells in columns.items():
        flat = pd.Series(np.ravel(np.array(_on_host(cells), dtype=object)))
        values = pd.to_numeric(flat, errors="coerce").to_numpy(float, na_value=np.nan)
        if (is_wrong := np.isinf(values) | (np.isnan(values) & flat.notna())).all():
            continue
        if is_wrong.any() and np.isfinite(values).any():
            row = int(is_wrong.argmax())
            raise InputError(
                f"measured[{name!r}] has {flat[row]!r} in row {row}, but it must be a finite "
                "number, or NaN for a gap."
            )
        if np.isfinite(values).any():
            outputs[name] = values
    if not outputs:
        raise InputError("measured must have an output with numbers, such as {'flow': curve}.")
    if labels := [name for name in columns if name not in outputs]:
        warn(f"measured has no number in {listing(labels)}, which is left out.", DataWarning)
    return outputs


def _for_each_row(what: str, cells: np.ndarray, name: str, values: np.ndarray) -> np.ndarray:
    if len(cells) not in (1, len(values)):
        raise InputError(
            f"measured[{name!r}] has {len(values)} values, but there are {len(cells)} for {what}. "
            "Give one for each, with NaN for a gap."
        )
    return np.broadcast_to(cells, len(values))


def _read_error(
    spec: Any, columns: dict[str, Any], name: str, values: np.ndarray
) -> tuple[np.ndarray | None, float | None]:
    """An output's absolute errors or its relative one. Neither means that they are estimated."""
    if spec is None:
        return None, None
    if percentage := read_percentage(spec):
        if (values == 0).any():
            raise InputError(
                f"measured[{name!r}] has a zero, whose relative error would be zero too. Give an "
                "error for each value."
            )
        return None, percentage / 100
    try:
        errors = np.ravel(_on_host(columns[spec] if isinstance(spec, str) else spec)).astype(float)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"The error of {name!r} must be a number, a percentage such as '5%', a number for each "
            f"value, or the name of a column of measured that has them, not {spec!r}."
        ) from None
    errors = _for_each_row("its error", errors, name, values)
    if (is_wrong := np.isfinite(values) & ~((errors > 0) & np.isfinite(errors))).any():
        row = int(is_wrong.argmax())
        raise InputError(f"The error of {name!r} must be positive, not {errors[row]} in row {row}.")
    return errors, None
