"""A design: the runs of an experiment, in coded and in original values."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdase.errors import check_count
from torchdase.space import Space, SpaceLike, as_space
from torchdase.tables.results import Result

Factors = int | SpaceLike


def read_factors(factors: Factors, low: float) -> Space:
    """The space, where a count stands for that many inputs from `low` to 1."""
    if isinstance(factors, numbers.Number):
        return Space([(low, 1.0)] * check_count("The number of inputs", factors))
    return as_space(factors)  # type: ignore[arg-type]


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """A row for each run. `np.asarray(design)` and `to_frame()` give the original values.

    Attributes:
        name: What kind of design it is.
        space: Its inputs.
    """

    name: str
    space: Space
    _X: np.ndarray
    _coded: np.ndarray

    @property
    def coded(self) -> np.ndarray:
        """The runs from −1 to 1 between each input's ends; from 0 to 1 if space-filling."""
        return self._coded.copy()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._X.shape

    def __len__(self) -> int:
        return len(self._X)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = (
            self.space._frame(self._X).to_numpy() if any(self.space._inputs.levels) else self._X
        )
        return np.array(values, dtype=dtype)

    def to_frame(self) -> pd.DataFrame:
        return self.space._frame(self._X)

    def _heading(self) -> str:
        return f"{self.name}: {len(self)} runs of {len(self.space)} inputs"
