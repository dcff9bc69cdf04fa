"""`Calibration`: a way to describe a search by measurements."""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchdase._numerics.devices import CPU
from torchdase.errors import (
    DataWarning,
    InputError,
    NotFittedError,
    check_count,
    check_flag,
    check_positive,
    listing,
)
from torchdase.methods.calibration.conclusion import Conclusion
from torchdase.methods.calibration.errors import Assumptions
from torchdase.methods.calibration.measurements import Measurements
from torchdase.methods.calibration.parameters import Parameters
from torchdase.methods.calibration.results import Calibrated
from torchdase.methods.calibration.search import NO_CURVE, CalibrationSearch
from torchdase.methods.calibration.target import MeasuredTarget
from torchdase.methods.calibration.values import Values
from torchdase.methods.history import Run
from torchdase.methods.method import Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.options import Options
from torchdase.space.region import Region
from torchdase.space.space import Space

_MOST_RUNS_A_STEP = 1024


@dataclass(frozen=True, eq=False)
class Calibration(Method):
    """Fit the inputs to measurements. It is the method behind `calibrate`, for use in a `Study`.

    Args:
        measured: By output, a number or a curve; or a table, or its path. A column with the name of
            an input is a known condition, and the other inputs are the parameters. NaN is a gap.
        error: The standard deviation of a measurement: a number, a percentage such as "5%", one for
            each value, or the name of a column that has them; or a dict of those by output. Where
            none is given, it is estimated.
        time: The column of `measured` with its times, if that is not called "time" or "t". The
            simulator may give times of its own under that name.
        discrepancy: Allow the simulator to be off by a smooth function of time and conditions.
        autocorrelated: Allow neighbouring errors on a curve to be alike.
        measured_runs: For a random simulator, how many of its runs the measurements are worth, so
            that their noise is added to `error`. By default that is 1 for an output without an
            `error`, and a given error is taken to be the whole.
        batch_size: The runs in each step, which can be simulated at the same time. For a random
            simulator a step may hold several such batches.
        start: A guess of the parameters, which is run first.
    """

    measured: Any = field(repr=False)
    error: Any = field(default=None, repr=False)
    _: KW_ONLY
    time: str | None = None
    discrepancy: bool = False
    autocorrelated: bool = False
    measured_runs: float | None = None
    batch_size: int = 1
    start: Any = None

    _sets_environment = True
    _optimizes = False

    def __post_init__(self) -> None:
        if check_count("batch_size", self.batch_size) > _MOST_RUNS_A_STEP:
            raise InputError(f"batch_size can be at most {_MOST_RUNS_A_STEP} in a calibration.")
        check_flag("discrepancy", self.discrepancy)
        check_flag("autocorrelated", self.autocorrelated)
        if self.measured_runs is not None:
            check_positive("measured_runs", self.measured_runs)

    @property
    def _batch_size(self) -> int:
        return self.batch_size

    def _adapt(self, goal: Objectives) -> Objectives:
        return replace(goal, takes_curves=True)

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if goal.outputs or any(goal.maximized):
            raise InputError(
                "The measurements say what a calibration is after; leave out objective, maximize "
                "and constraints."
            )
        measurements = Measurements.read(self.measured, self.error, self.time, space)
        parameters = Parameters(space, region, measurements, CPU)
        if self.start is not None:
            parameters.region.read_start(self.start)
        if self.autocorrelated and not any(s.is_curve for s in measurements.series.values()):
            raise InputError(NO_CURVE)

    def _measurements(self, space: Space) -> Measurements:
        """Read them without repeating the warnings of `_check`."""
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return Measurements.read(self.measured, self.error, self.time, space)

    def _search(self, context: Context) -> CalibrationSearch:
        if context.crn:
            raise InputError(
                "A calibration needs the mean over all random numbers, which common ones would "
                "bias. Leave out crn."
            )
        measurements = self._measurements(context.space)
        target = MeasuredTarget(context, measurements, self.start)
        if not context.random:
            self._check_without_noise(measurements, len(target.parameters))
        assumptions = Assumptions(self.discrepancy, self.autocorrelated, self.measured_runs)
        return CalibrationSearch(Options(self.batch_size), target, assumptions)

    def _check_without_noise(self, measurements: Measurements, parameters: int) -> None:
        if self.measured_runs is not None:
            raise InputError("measured_runs is for a random simulator; give random=True if it is.")
        counts = {name: np.isfinite(s.values).sum() for name, s in measurements.series.items()}
        lacking = [name for name, series in measurements.series.items() if not series.has_error]
        has_spare_values = sum(counts.values()) > parameters + 1
        if few := [name for name in lacking if counts[name] < 3 or not has_spare_values]:
            raise InputError(
                f"There are too few measurements to estimate the error of {listing(few)}. Give it "
                "as error=, in the output's units or as a percentage such as '5%'."
            )

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        return self._search(context).propose(min(count, _MOST_RUNS_A_STEP))

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Calibrated:
        search = self._search(context)
        if not search.is_informed():
            raise NotFittedError(
                f"A calibration needs {len(search.parameters) + 1} successful runs at different "
                "settings, whose outputs differ, before it has a result."
            )
        return Conclusion(search).result(history, stop_reason)


def first_conditions(method: Calibration, space: Space) -> dict[str, float]:
    """The first experiment's conditions for a trial run, with a category as its index."""
    measurements = method._measurements(space)
    return dict(zip(measurements.conditions or (), measurements.experiments[0], strict=True))


def check_comparable(method: Calibration, space: Space, trial: Run) -> None:
    """Refuse the outputs of a trial run if they cannot be compared with the measurements."""
    measurements = method._measurements(space)
    Values.of(measurements, trial.outputs).slots_of_run(trial.outputs, 0)
