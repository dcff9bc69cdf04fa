"""The worst case over all distributions that historical data do not rule out."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torchdase._data import arrays
from torchdase._numerics.devices import CPU, as_float64, to_numpy
from torchdase.errors import InputError, check_choice, check_count, check_probability
from torchdase.results import Result
from torchdase.robust.outcomes import Outcomes, safe_sqrt
from torchdase.space.scenarios import Scenarios

Divergence = Literal["kullback_leibler", "burg", "chi_squared", "modified_chi_squared", "hellinger"]
Curve = Callable[[np.ndarray], np.ndarray]

# φ, φ″(1), and the tilt. The dual's conditions make the worst p/q proportional to the tilt of
# t · (max f − f), so one number t is all that must be found.
_DIVERGENCES: dict[str, tuple[Curve, float, Curve]] = {
    "kullback_leibler": (lambda r: scipy.special.kl_div(r, 1), 1, lambda s: np.exp(-s)),
    "burg": (lambda r: r - 1 - np.log(r), 1, lambda s: 1 / (1 + s)),
    "chi_squared": (lambda r: (r - 1) ** 2 / r, 2, lambda s: (1 + s) ** -0.5),
    "modified_chi_squared": (lambda r: (r - 1) ** 2, 2, lambda s: (1 - s).clip(0)),
    "hellinger": (lambda r: (np.sqrt(r) - 1) ** 2, 0.5, lambda s: (1 + s) ** -2.0),
}
# The range in which the log of the worst distribution's tilt is sought.
_LOG_TILTS = (-20.0, 40.0)


class DivergenceSet(Result):
    """The distributions over cells of the data that a φ-divergence test would not reject.

    Pass it to `DualResponse.solve` as `ambiguity`, to optimise against the worst of them.

    Args:
        data: Observations of the uncertain inputs: a DataFrame with their names, or an array.
        divergence: "kullback_leibler", "burg", "chi_squared", "modified_chi_squared" or
            "hellinger".
        level: How sure it is that the set holds the true distribution.
        cells: The intervals of equal width for each input; by default so many that a cell holds
            about ten observations. An input with no more distinct values keeps them.

    Attributes:
        scenarios: The mean of the observations in each cell that has any.
        frequencies: Their shares of the observations.
        radius: The largest divergence from those in the set.
    """

    def __init__(
        self,
        data: Any,
        divergence: Divergence = "kullback_leibler",
        *,
        level: float = 0.9,
        cells: int | None = None,
    ) -> None:
        check_choice("divergence", divergence, _DIVERGENCES)
        table = Scenarios.read(data, None).table
        n, k = table.shape
        count = (
            max(2, min(20, int((n / 10) ** (1 / k))))
            if cells is None
            else check_count("cells", cells, 2)
        )
        codes = []
        for column in table.T:
            distinct, own = np.unique(column, return_inverse=True)
            edges = np.linspace(column.min(), column.max(), count + 1)[1:-1]
            codes.append(own if len(distinct) <= count else edges.searchsorted(column))
        data = data.to_frame() if isinstance(data, pd.Series) and data.name is not None else data
        self._named = isinstance(data, pd.DataFrame)
        groups = pd.DataFrame(
            table, columns=arrays.column_names("data", data) if self._named else None
        ).groupby(codes)
        if groups.ngroups < 2:
            raise InputError("data has a single value, so there is no distribution to doubt.")
        self.divergence, self.scenarios = divergence, groups.mean().reset_index(drop=True)
        self.frequencies = groups.size().to_numpy() / n
        critical = scipy.stats.chi2.ppf(check_probability("level", level), groups.ngroups - 1)
        self.radius = float(_DIVERGENCES[divergence][1] * critical / (2 * n))

    def _read(self, values: Any) -> np.ndarray:
        found = to_numpy(arrays.read_numbers("values", values, CPU))
        if found.shape[-1:] != self.frequencies.shape or not np.isfinite(found).all():
            raise InputError(
                f"values must have a number for each of the {len(self.frequencies)} scenarios."
            )
        return found

    def worst_distribution(self, values: Any) -> np.ndarray:
        """The probabilities in the set that give values (..., scenarios) their largest mean."""
        f, q, (phi, _, tilt) = self._read(values), self.frequencies, _DIVERGENCES[self.divergence]
        gaps = (
            (f.max(-1, keepdims=True) - f) / np.ptp(f, axis=-1, keepdims=True).clip(1e-300)
        ).reshape(-1, len(q))

        def ratios(log_tilt: np.ndarray, row: np.ndarray) -> np.ndarray:
            tilted = tilt(np.exp(log_tilt)[..., None] * gaps[row])
            return tilted / (tilted @ q)[..., None]

        rows = np.arange(len(gaps))
        found = find_root(
            lambda t, row: (
                np.log(phi(ratios(t, row.astype(int))) @ q + 1e-9 * self.radius)
                - np.log(self.radius)
            ),
            _LOG_TILTS,
            args=(rows,),
            tolerances={"xatol": 1e-8, "fatol": 1e-9},
        )
        # Without a root, even all the weight on the largest value is within the set.
        return (q * ratios(np.where(found.success, found.x, _LOG_TILTS[1]), rows)).reshape(f.shape)

    def worst_mean(self, values: Any) -> np.ndarray:
        """The largest mean of values (..., scenarios) over the set."""
        return (self.worst_distribution(values) * self._read(values)).sum(-1)

    def worst_variance(self, values: Any) -> np.ndarray:
        """The largest variance of values (..., scenarios) over the set."""
        f = self._read(values)
        return self.worst_mean((f - self._worst_centre(f)[..., None]) ** 2)

    def _worst_centre(self, f: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The c that minimises the worst mean of (f − c)² + noise: that distribution's own mean."""
        low, width = f.min(-1), np.ptp(f, axis=-1)
        unit = ((f - low[..., None]) / width[..., None].clip(1e-300)).reshape(-1, f.shape[-1])
        added = (noise / width[..., None].clip(1e-100) ** 2 + 0 * f).reshape(unit.shape)

        def excess(centre: np.ndarray, row: np.ndarray) -> np.ndarray:
            own = unit[row.astype(int)]
            losses = (own - centre[..., None]) ** 2 + added[row.astype(int)]
            return centre - (self.worst_distribution(losses) * own).sum(-1)

        found = find_root(
            excess,
            (0.0, 1.0),
            args=(np.arange(len(unit)),),
            tolerances={"xatol": 1e-7, "fatol": 1e-6},
        )
        return low + width * np.nan_to_num(found.x).reshape(low.shape)

    def to_frame(self) -> pd.DataFrame:
        return self.scenarios.assign(frequency=self.frequencies)

    def _heading(self) -> str:
        return f"Distributions within a {self.divergence} divergence of {self.radius:.4g} from"


class WorstOutcomes(Outcomes):
    """Each statistic under its own worst distribution.

    That distribution is held fixed for the gradient, as the envelope theorem allows.
    """

    def __init__(self, plain: Outcomes, ambiguity: DivergenceSet) -> None:
        expected, self._noise = plain.apart()
        super().__init__(lambda: expected, plain.weights)
        self._ambiguity = ambiguity

    def expectation(self, values: Tensor) -> Tensor:
        worst = self._ambiguity.worst_distribution(to_numpy(values))
        return (as_float64(worst, values.device) * values).sum(-1)

    @cached_property
    def low_mean(self) -> Tensor:
        return -self.expectation(-self.values)

    @cached_property
    def std(self) -> Tensor:
        values, noise = map(to_numpy, (self.values, self._noise + 0 * self.values))
        centre = as_float64(self._ambiguity._worst_centre(values, noise), self.values.device)
        return safe_sqrt(self.expectation((self.values - centre[..., None]).square() + self._noise))

    def squared_loss(self, target: float) -> Tensor:
        return self.expectation((self.values - target).square() + self._noise)

    def _ordered(self, values: Tensor) -> tuple[Tensor, Tensor]:
        raise InputError(
            "ambiguity works with means, variances and losses, not with quantiles or chances."
        )
