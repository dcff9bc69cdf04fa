"""The long-run mean and quantiles of a simulation's output series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data import arrays
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, check_count, check_level, check_probability, warn
from torchdase.results import Result
from torchdase.series import warm_up as start
from torchdase.series.batch_means import MeanError

_LEAST_LENGTH = 20
# A run is too short if it is worth fewer independent observations than the first number. The advice
# aims at the second, because a short run also understates its correlation.
_ENOUGH, _ADVISED = 40, 400
# A quantile needs about so many independent observations beyond it.
_ENOUGH_BEYOND = 5


@dataclass(frozen=True, repr=False, eq=False)
class SteadyState(Result):
    """What a series does in the long run.

    Attributes:
        mean: That of the observations after the warm-up.
        warm_up: How many observations at the start of each replication are left out.
        effective_size: How many independent observations the rest are worth.
        too_short: Whether the run has not settled, or is worth too few for its interval to hold.
    """

    mean: float
    warm_up: int
    effective_size: float
    too_short: bool
    _runs: list[np.ndarray]
    _error: MeanError

    @property
    def _kept(self) -> np.ndarray:
        return np.concatenate([run[self.warm_up :] for run in self._runs])

    def quantile(self, probability: float) -> float:
        """The value that this share of the observations stays below, in the long run."""
        return float(np.quantile(self._kept, check_probability("probability", probability)))

    def interval(self, level: float = 0.9, *, quantile: float | None = None) -> tuple[float, float]:
        """A confidence interval for the long-run mean, or for that quantile."""
        tail = check_level(level)
        if quantile is None:
            lower, upper = (self.mean + self._error.offsets(tail)).tolist()
            return lower, upper
        # Woodruff's: the doubt about the share beyond the quantile, turned into values.
        kept, value, high = self._kept, self.quantile(quantile), quantile > 0.5
        rare = min(quantile, 1 - quantile)
        error = MeanError.of(1.0 * (kept > value if high else kept < value))
        if error.effective_size * rare < _ENOUGH_BEYOND:
            warn(f"The run is too short for its {quantile:g} quantile, which it seldom passes.")
        # On the log scale a small share stays positive.
        shares = np.minimum(rare * np.exp(-error.offsets(tail) / rare), 1)
        lower, upper = sorted(np.quantile(kept, 1 - shares if high else shares).tolist())
        return lower, upper

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame([[self.mean, *self.interval()]], ["mean"], ["value", "lower", "upper"])

    def _heading(self) -> str:
        verdict = " The run is too short." * self.too_short
        return (
            f"Steady state after a warm-up of {self.warm_up:,} observations; the other "
            f"{len(self._kept):,} are worth {self.effective_size:,.0f}.{verdict} 90% interval"
        )


def runs_of(result: SteadyState) -> list[np.ndarray]:
    return result._runs


def _read(series: Any) -> list[np.ndarray]:
    if isinstance(series, pd.DataFrame):
        # A shorter replication's column ends in empty cells.
        series = [own[: own.notna().cumsum().argmax() + 1] for _, own in series.items()]
    if not (isinstance(series, list | tuple) and series and np.ndim(series[0])):
        values = to_numpy(arrays.read_numbers("series", series, CPU))
        series = (
            [values] if values.ndim != 2 else values.T if len(values) > len(values.T) else values
        )
    runs = [to_numpy(arrays.read_numbers("series", own, CPU)) for own in series]
    for i, run in enumerate(runs):
        name = f"Replication {i} of series" if len(runs) > 1 else "series"
        if run.ndim != 1 or len(run) < _LEAST_LENGTH:
            raise InputError(f"{name} must be a row of {_LEAST_LENGTH} or more observations.")
        if not np.isfinite(run).all():
            raise InputError(
                f"{name} has no number at {np.isfinite(run).argmin()}; fill or drop it."
            )
    return runs


def steady_state(series: Any, *, warm_up: int | None = None) -> SteadyState:
    """Find a long run's warm-up, and estimate its long-run mean and quantiles.

    Args:
        series: Observations in order, such as each customer's wait. For independent replications, a
            list of series, a table with a column for each, or an array whose longer axis is time.
        warm_up: How many observations to leave out of each; by default it is found.
    """
    runs, unsettled = _read(series), False
    length = min(map(len, runs))
    if warm_up is None:
        warm_up, unsettled = start.warm_up(np.mean([run[:length] for run in runs], 0))
    elif check_count("warm_up", warm_up, minimum=0) > length - _LEAST_LENGTH // 2:
        raise InputError(f"warm_up must leave some of the {length:,} observations.")
    # Independent replications, end to end, are a series whose joins only lack correlation.
    kept = np.concatenate([run[warm_up:] for run in runs])
    error = MeanError.of(kept)
    too_short = bool(unsettled or (error.std > 0 and error.effective_size < _ENOUGH))
    if unsettled:
        warn("The run is too short: it has not settled by its middle, and perhaps never does.")
    elif too_short:
        wanted = float(f"{length * _ADVISED / error.effective_size:.1g}")
        warn(
            f"The run is too short: it is worth only {error.effective_size:.0f} independent "
            f"observations, so its interval may cover too little. Try {wanted:,.0f} observations."
        )
    return SteadyState(
        float(kept.mean()), int(warm_up), error.effective_size, too_short, runs, error
    )
