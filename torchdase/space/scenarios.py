"""Distributions that are given by a table of scenarios or of historical data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchdase._data import arrays
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError


@dataclass(frozen=True, eq=False)
class Scenarios:
    table: np.ndarray  # (scenarios, inputs)
    probabilities: np.ndarray
    observed: bool  # whether the rows are a sample, and so themselves uncertain

    @classmethod
    def read(cls, table: Any, weights: Any) -> Scenarios:
        values = arrays.read_numbers("The scenarios", table, CPU)
        if values.ndim not in (1, 2) or len(values) < 2:
            raise InputError("Uncertain needs a SciPy distribution, or two or more values.")
        values = values.reshape(len(values), -1)
        arrays.check_finite("The scenarios", values, ())
        given = (
            np.ones(len(values))
            if weights is None
            else to_numpy(arrays.read_numbers("weights", weights, CPU))
        )
        if (
            given.shape != (len(values),)
            or not (np.isfinite(given) & (given >= 0)).all()
            or not given.any()
        ):
            raise InputError(
                f"weights must be {len(values)} numbers that are not negative or all zero."
            )
        return cls(to_numpy(values), given / given.sum(), weights is None)

    def rows(self, unit: np.ndarray) -> np.ndarray:
        """The scenario for each uniform number. Going by the first column keeps a sample even."""
        order = self.table[:, 0].argsort(stable=True)
        return order[self.probabilities[order].cumsum().searchsorted(unit).clip(max=len(order) - 1)]


@dataclass(frozen=True, eq=False)
class Marginal:
    """One column of the scenarios, with the methods of a SciPy distribution that are needed."""

    scenarios: Scenarios
    column: int

    @cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values in order, and the probability of each."""
        values, index = np.unique(self.scenarios.table[:, self.column], return_inverse=True)
        return values, np.bincount(index, self.scenarios.probabilities)

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        values, masses = self.steps
        return values[masses.cumsum().searchsorted(unit).clip(max=len(values) - 1)]

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The middle of each step, so that `ppf` leads back to the same value."""
        values, masses = self.steps
        return np.interp(x, values, masses.cumsum() - masses / 2)

    def __repr__(self) -> str:
        return f"{len(self.scenarios.table)} scenarios"
