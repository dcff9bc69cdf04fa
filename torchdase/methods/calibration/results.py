"""The result of a calibration."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdase.errors import check_level
from torchdase.methods.calibration.misfit import SIGNIFICANCE
from torchdase.results import Result

LEVEL = 0.9


@dataclass(frozen=True, repr=False, eq=False)
class Calibrated(Result):
    """The parameters that fit the measurements, and how well the measurements determine them.

    Attributes:
        x: The best fit, as the simulator gets it, without any conditions.
        samples: A row for each of many equally plausible settings. They allow for the measurements'
            errors, the priors, and the metamodel's error.
        chi_square: The sum of the squared standardised residuals at `x`. Where errors are
            correlated, it is r′S⁻¹r for their covariance S.
        source: "measured" if `x` was run and that run gives `chi_square`. It is "predicted" for a
            random simulator, under several conditions, and if no run is nearly as good as `x`.
        p_value: How often a right model would leave residuals as large or as patterned as those
            at the metamodel's optimum.
        residuals: A row for each measured value, with its standard `error`, the `simulated` value
            at `x`, the 90% band from `lower` to `upper` around that, and the standardised
            `residual`. Repeated measurements are averaged.
        estimated_errors: The standard deviation of a measurement, for the outputs given none.
        undetermined: The parameters that the measurements bound on neither side.
        combinations: Products or sums of parameters that are determined although their terms are
            not, with their medians and 90% intervals.
        alternatives: If separate settings fit, a row for each with its share of the samples.
        notes: What a reader should know, in sentences.
        stop_reason: Why the search ended.
        history: Every run.
    """

    x: dict[str, Any] | np.ndarray
    samples: pd.DataFrame
    chi_square: float
    source: Literal["measured", "predicted"]
    p_value: float
    residuals: pd.DataFrame
    estimated_errors: dict[str, float]
    undetermined: tuple[str, ...]
    combinations: pd.DataFrame
    alternatives: pd.DataFrame
    notes: tuple[str, ...]
    stop_reason: str
    history: pd.DataFrame
    _best: pd.Series
    _conditions: tuple[str, ...]
    _time: str | None

    @property
    def fits(self) -> bool:
        """False if the residuals show, at the 5% level, that no setting fits the measurements."""
        return self.p_value >= SIGNIFICANCE

    def interval(self, level: float = LEVEL) -> pd.DataFrame:
        """A row for each parameter, with the `lower` and `upper` end of its central interval.

        A parameter whose values are words has none; count its values in `samples`.
        """
        tail, numeric = check_level(level), self.samples.select_dtypes("number")
        ends = numeric.quantile([tail, 1 - tail], interpolation="nearest")
        return ends.T.set_axis(["lower", "upper"], axis=1).reindex(self.samples.columns)

    def to_frame(self) -> pd.DataFrame:
        return pd.concat([self._best.rename("best fit"), self.interval()], axis=1)

    def _heading(self) -> str:
        return (
            f"Best fit after {len(self.history)} runs ({self.stop_reason}), with 90% intervals.\n"
            f"Chi-square is {self.chi_square:.4g} for {len(self.residuals)} values "
            f"({self.source}), and the test of fit has p = {self.p_value:.3g}."
        )

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *(textwrap.fill(note, 100) for note in self.notes)])


def best_row(fit: Calibrated) -> pd.Series:
    """The best fit by name, also for a space without names."""
    return fit._best


def places_of(fit: Calibrated) -> list[str]:
    """The columns of its `residuals` that say where a value was measured."""
    return [*fit._conditions, *filter(None, [fit._time])]


def time_of(fit: Calibrated) -> str | None:
    """The one among those that runs along a curve, if there is any."""
    return fit._time
