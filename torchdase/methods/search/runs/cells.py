"""A search's runs as cells: the mean of the runs that one step made at one point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase._data.observations import pooled
from torchdase.methods.method import Context
from torchdase.methods.objectives import Objectives
from torchdase.methods.surrogate.data import Data


@dataclass(frozen=True)
class Cells:
    """In the order in which they were made. Outputs are signed as in `Data`."""

    X: np.ndarray  # (n, k), in the inputs' units
    z: np.ndarray  # (n, k), in the region's coordinates
    means: np.ndarray  # (n, outputs)
    counts: np.ndarray  # (n,)
    blocks: np.ndarray  # (n,): the first stream. Cells that share it share their later ones too.
    allowed: np.ndarray  # (n,): inside the region
    cheapness: np.ndarray  # (n,): of its level of fidelity, which is 0 for the last
    first_runs: np.ndarray  # (n,): the index of each one's first run in the history

    @classmethod
    def read(
        cls, context: Context, rows: np.ndarray, by: Literal["step", "point", "run"] = "step"
    ) -> Cells:
        """A cell has one point's runs of one step, or all the runs at a point, or just one."""
        history, goal = context.history, context.goal
        groups = np.arange(len(history)) * (by == "run")
        groups = history.column("iteration") if by == "step" else groups
        keys = np.column_stack([history.X, groups, history.cheapness])[rows]
        first, cell = distinct_rows(keys)
        X, counts = history.X[rows][first], np.bincount(cell)
        values = (history.values(goal.outputs) * goal.signs)[rows]
        means = pooled(values, first, cell)[0]
        first_runs = np.flatnonzero(rows)[first]
        blocks = history.column("stream")[first_runs] if context.crn else first_runs
        return cls(
            X,
            context.region.encode(X),
            means,
            counts,
            blocks,
            context.region.allows(X, rounded=True),
            history.cheapness[first_runs],
            first_runs,
        )

    def __len__(self) -> int:
        return len(self.z)

    def take(self, index: np.ndarray) -> Cells:
        return replace(self, **{name: values[index] for name, values in vars(self).items()})

    def at(self, z: np.ndarray) -> np.ndarray:
        """Which cells lie at one of the points z (points, k)."""
        return (self.z[:, None] == z).all(-1).any(-1)

    def allowed_points(self) -> np.ndarray:
        """The distinct points inside the region."""
        z = self.z[self.allowed]
        return z[distinct_rows(z)[0]]

    def as_data(self, goal: Objectives) -> Data:
        """As plain Kriging takes them, for cells that are distinct points."""
        zeros, violation = np.zeros_like(self.means), goal.violation(self.means)
        parts = (self.X, self.z, self.means, zeros, self.counts, self.allowed, violation)
        return Data(*parts, zeros, zeros)
