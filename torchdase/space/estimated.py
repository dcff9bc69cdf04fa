"""A distribution whose parameters were estimated from data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdase._data import arrays
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError

_LEAST_DATA = 5
# Of a parameter, for the differences that stand for its derivative.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Estimated:
    family: Any
    parameters: tuple[float, ...]  # the shapes, the location and the scale
    free: tuple[int, ...]
    size: int  # of the data

    @classmethod
    def read(cls, family: Any, data: Any, fixed: dict[str, float]) -> Estimated:
        if not (hasattr(family, "fit") and hasattr(family, "shapes")):
            raise InputError(
                f"family must be a continuous one such as scipy.stats.norm, not {family!r}."
            )
        values = arrays.read_numbers("data", data, CPU)
        if values.ndim != 1 or len(values) < _LEAST_DATA or values.min() == values.max():
            raise InputError(f"data must be a list of {_LEAST_DATA} or more numbers that differ.")
        arrays.check_finite("data", values[:, None], ())
        try:
            parameters = tuple(map(float, family.fit(to_numpy(values), **fixed)))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{family.name} cannot be fitted to the data: {error}") from error
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        free = (j for j, n in enumerate(names) if not {f"f{j}", f"f{n}", f"fix_{n}"} & set(fixed))
        return cls(family, parameters, tuple(free), len(values))

    def resampled(self, rng: np.random.Generator) -> Estimated:
        """The family fitted to as many values from this distribution: a parametric bootstrap."""
        names = [*(f"f{j}" for j in range(len(self.parameters) - 2)), "floc", "fscale"]
        fixed = {name: self.parameters[j] for j, name in enumerate(names) if j not in self.free}
        try:
            with np.errstate(all="ignore"):
                parameters = self.family.fit(self.ppf(rng.random(self.size)), **fixed)
        except (ValueError, RuntimeError):
            # A value may round to the end of the family's support, where no fit exists.
            return self
        return replace(self, parameters=tuple(map(float, parameters)))

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return self.family.ppf(unit, *self.parameters)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self.family.cdf(x, *self.parameters)

    def pdf(self, x: np.ndarray) -> np.ndarray:
        return self.family.pdf(x, *self.parameters)

    def support(self) -> tuple[float, float]:
        return self.family.support(*self.parameters)

    def scores(self, x: np.ndarray) -> np.ndarray:
        """(points, free parameters): the log density's derivatives, each up to a factor."""
        centre = np.array(self.parameters)
        steps = _STEP * np.diag([*np.maximum(abs(centre[:-2]), 1e-3), centre[-1], centre[-1]])
        with np.errstate(invalid="ignore"):
            columns = [
                self.family.logpdf(x, *(centre + step)) - self.family.logpdf(x, *(centre - step))
                for step in steps[list(self.free)]
            ]
        return np.nan_to_num(np.column_stack(columns) / _STEP, posinf=0, neginf=0)

    def __repr__(self) -> str:
        return f"{self.family.name}, fitted to {self.size} values"
