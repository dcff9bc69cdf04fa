"""The measured values in one vector, and what each run gives for them.

A *slot* is an output at a time. A run gives every slot, under that run's conditions. A *value* is
what was measured in one slot of one experiment; repeated measurements are averaged into it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from torchdase.errors import InputError, listing
from torchdase.methods.calibration.measurements import TIME_NAMES, Measurements
from torchdase.simulators.function import UNNAMED

# A time may lie beyond the simulated ones by this share of their range, as rounding leaves it.
_ROUNDING = 1e-6
# As a share of the measured values' spread.
_LEAST_ERROR = 1e-4


class MismatchError(InputError):
    """A run's outputs cannot be compared with the measurements."""


def _curve(outputs: Mapping[str, Any], name: str) -> np.ndarray | None:
    """The output of that name, or its numbered elements as a table or a bare array has them."""
    cells = outputs.get(name)
    if cells is None:
        labels = takewhile(outputs.__contains__, (f"{name}{number}" for number in count(1)))
        cells = [outputs[label] for label in labels] or None
    try:
        return None if cells is None else np.ravel(np.array(cells, dtype=float))
    except (TypeError, ValueError):
        raise MismatchError(f"The output {name!r} must be a number or an array of them.") from None


def simulated_curve(
    measurements: Measurements, outputs: Mapping[str, Any], name: str
) -> tuple[np.ndarray | None, np.ndarray]:
    """One run's times for that output, if it gives any, and its values."""
    curve = _curve(outputs, name)
    if curve is None and len(measurements.series) == 1:
        # Either side may leave its only output unnamed.
        only = [label for label in outputs if isinstance(outputs[label], list)] or list(outputs)
        only = [label for label in only if label not in TIME_NAMES]
        curve = _curve(outputs, only[0] if name == UNNAMED and len(only) == 1 else UNNAMED)
    if curve is None:
        raise MismatchError(
            f"measured has {name!r}, but the simulator's outputs are {listing(outputs)}. Rename or "
            "drop it. If it is the time, name it as time=; if a condition, add it to the inputs."
        )
    if measurements.series[name].times is None or len(curve) == 1:
        return None, curve
    labels = [
        measurements.time,
        *(label for label in TIME_NAMES if label not in measurements.series),
    ]
    times = next(
        (t for label in labels if label and (t := _curve(outputs, label)) is not None), None
    )
    if times is not None and len(times) != len(curve):
        raise MismatchError(f"The simulator gives {len(times)} times for {len(curve)} of {name!r}.")
    return times, curve


@dataclass(frozen=True)
class Values:
    """Each array has an element for each value. They are in order of output, experiment and time.

    Attributes:
        output: The index of its output among `outputs`.
        experiment: The index of its conditions among the measurements' `experiments`.
        time: Its time, or without times its position in the curve.
        slot: The index of its output and time among all that occur.
        measured: The mean of its measurements.
        counts: How many those are.
        scatter: Their sum of squares about that mean.
        error: The standard error of that mean; NaN unless given in the output's units.
        relative_error: That of a single measurement as a share; NaN unless given so.
    """

    measurements: Measurements
    output: np.ndarray
    experiment: np.ndarray
    time: np.ndarray
    slot: np.ndarray
    measured: np.ndarray
    counts: np.ndarray
    scatter: np.ndarray
    error: np.ndarray
    relative_error: np.ndarray

    @classmethod
    def of(cls, measurements: Measurements, example: Mapping[str, Any]) -> Values:
        """The outputs of an `example` run show whether rows without times are a curve, or are
        repeated measurements of one number."""
        parts = []
        for index, (name, series) in enumerate(measurements.series.items()):
            times = series.times
            if times is None:
                is_curve = len(simulated_curve(measurements, example, name)[1]) > 1
                times = is_curve * pd.Series(series.values).groupby(series.experiments).cumcount()
            part = {"output": index, "experiment": series.experiments, "time": times}
            part["variance"] = np.nan if series.errors is None else series.errors**2
            part["relative"] = series.relative_error or np.nan
            parts.append(pd.DataFrame(part | {"value": series.values}))
        rows = pd.concat(parts).dropna(subset="value")
        rows["weight"] = (1 / rows["variance"]).fillna(1)
        rows["weighted"] = rows["weight"] * rows["value"]
        groups = rows.groupby(["output", "experiment", "time"])
        totals, first = groups[["weight", "weighted"]].sum(), groups.first().reset_index()
        weights, counts = totals["weight"].to_numpy(), groups.size().to_numpy()
        return cls(
            measurements,
            first["output"].to_numpy(copy=True),
            first["experiment"].to_numpy(copy=True),
            first["time"].to_numpy(float),
            first.groupby(["output", "time"]).ngroup().to_numpy(copy=True),
            totals["weighted"].to_numpy() / weights,
            counts,
            groups["value"].var(ddof=0).to_numpy() * counts,
            np.where(first["variance"].isna(), np.nan, weights**-0.5),
            first["relative"].to_numpy(),
        )

    def __len__(self) -> int:
        return len(self.measured)

    @property
    def outputs(self) -> list[str]:
        return list(self.measurements.series)

    @cached_property
    def first_of_slots(self) -> np.ndarray:
        """For each slot, the index of a value in it."""
        return np.unique(self.slot, return_index=True)[1]

    @cached_property
    def has_error(self) -> np.ndarray:
        return np.isfinite(self.error) | np.isfinite(self.relative_error)

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether each value is on the same curve as the one before."""
        is_same = (np.diff(self.output) == 0) & (np.diff(self.experiment) == 0)
        return np.append(False, is_same)

    @cached_property
    def least_errors(self) -> np.ndarray:
        """For each value, a floor for an estimated error. Measurements that were made by the
        simulator itself have none, and the search would chase its own rounding."""
        deviations = self.measured - self.by_output(self.measured)
        spreads = np.sqrt(self.by_output(np.square(deviations)))
        return _LEAST_ERROR * np.where(spreads > 0, spreads, np.abs(self.measured)) + 1e-100

    def given_errors(self, simulated: np.ndarray) -> np.ndarray:
        """Each value's standard error, or NaN if it is not given.

        A relative error is a share of the simulated value, as far as that is plausible. A share of
        the measured one would give more weight to those that came out low.
        """
        sizes, leeway = np.abs(self.measured), 1 + 3 * self.relative_error
        relative = self.relative_error * np.abs(simulated).clip(sizes / leeway, sizes * leeway)
        return np.where(np.isfinite(self.error), self.error, relative / np.sqrt(self.counts))

    def by_output(self, numbers: np.ndarray) -> np.ndarray:
        """For each value, the mean of the numbers over its output."""
        return (np.bincount(self.output, numbers) / np.bincount(self.output))[self.output]

    def slots_of_run(self, outputs: Mapping[str, Any], experiment: int | None) -> np.ndarray:
        """What a run gives for each slot. Its conditions may be those of no `experiment`."""
        parts = []
        for index, (name, series) in enumerate(self.measurements.series.items()):
            wanted = self.time[self.first_of_slots][self.output[self.first_of_slots] == index]
            times, curve = simulated_curve(self.measurements, outputs, name)
            is_mine = series.experiments == experiment
            is_mine = is_mine if is_mine.any() else series.experiments == series.experiments[0]
            if series.times is None:
                # A curve has an element for each row, and a single number serves all rows.
                rows = is_mine.sum() if wanted.any() or len(curve) > 1 else 1
                times = _by_position(name, np.arange(rows), curve)
            elif len(curve) == len(wanted) == 1:
                times = wanted
            elif times is None:
                times = _by_position(name, pd.unique(series.times[is_mine]), curve)
            needed = self.time[(self.output == index) & (self.experiment == experiment)]
            parts.append(_interpolated(name, times, curve, wanted, needed))
        return np.concatenate(parts)


def _by_position(name: str, times: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """The measured times, for a simulator that gives none of its own."""
    if len(times) != len(curve):
        raise MismatchError(
            f"measured has {len(times)} values of {name!r}, and the simulator gives {len(curve)}. "
            "If their times differ, give both an array named 'time'. If a run is for one time "
            "only, make that an input."
        )
    return times


def _interpolated(
    name: str, times: np.ndarray, curve: np.ndarray, wanted: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    """The curve at the `wanted` times, by monotone cubics. It must reach the `needed` ones, and is
    constant beyond its ends for the others, which only other experiments have measured."""
    if np.array_equal(times, wanted) and np.isfinite(curve).all():
        return curve
    # Of several values at one time, as at an event, the last counts.
    times, last = np.unique(times[::-1], return_index=True)
    curve = curve[::-1][last]
    is_finite = np.isfinite(times) & np.isfinite(curve)
    if not is_finite.any() or np.interp(needed, times, ~is_finite).any():
        raise MismatchError(f"The simulator's {name!r} is not finite where it was measured.")
    times, curve = times[is_finite], curve[is_finite]
    slack = _ROUNDING * (np.ptp(times) or abs(times[0]))
    if (is_beyond := (needed < times[0] - slack) | (needed > times[-1] + slack)).any():
        raise MismatchError(
            f"{name!r} was measured at time {needed[is_beyond][0]:g}, but the simulator's times go "
            f"from {times[0]:g} to {times[-1]:g}."
        )
    if len(times) == 1:
        return np.full(len(wanted), curve[0])
    return PchipInterpolator(times, curve)(wanted.clip(times[0], times[-1]))
