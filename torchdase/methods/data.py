"""What an optimiser knows: the distinct points, with the outputs that its goal is about."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdase._numerics.devices import CPU, as_float64, to_numpy
from torchdase.methods.method import Context
from torchdase.tables.arrays import distinct_rows
from torchdase.tables.observations import borrow_variances

# A point's own sample variance is pooled with its neighbours', which count as this many runs.
_BORROWED_FREEDOM = 4


@dataclass(frozen=True)
class Data:
    """Outputs are those of `Goal.outputs`, with objectives signed so that less is better."""

    X: np.ndarray  # (n, k), in the inputs' units
    z: np.ndarray  # (n, k), in the region's coordinates
    means: np.ndarray  # (n, outputs)
    variances: np.ndarray  # like means: the sample variance of a point's runs, or 0
    counts: np.ndarray  # (n,)
    allowed: np.ndarray  # (n,): inside the region
    violation: np.ndarray  # (n,): 0 where the means meet the constraints

    @classmethod
    def read(cls, context: Context, rows: np.ndarray | bool = True) -> Data:
        """From the successful runs among `rows`, of which there must be one."""
        goal, history = context.goal, context.history
        values = history.values(goal.outputs) * goal.signs
        usable = np.isfinite(values).all(-1) & rows
        first, group = distinct_rows(history.X[usable])
        X, values, counts = history.X[usable][first], values[usable], np.bincount(group)

        def totals(table: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(group, column) for column in table.T])

        means = values[first] + totals(values - values[first[group]]) / counts[:, None]
        variances = np.zeros_like(means)
        if counts.max() > 1:
            variances = totals((values - means[group]) ** 2) / np.maximum(counts - 1, 1)[:, None]
        region = context.region
        return cls(
            X, region.encode(X), means, variances, counts, region.allows(X), goal.violation(means)
        )

    def __len__(self) -> int:
        return len(self.z)

    def take(self, index: np.ndarray) -> Data:
        return replace(self, **{name: values[index] for name, values in vars(self).items()})

    def ranking(self) -> np.ndarray:
        """The points from best to worst: feasible ones by objective, and others by violation."""
        return np.lexsort((self.means[:, 0], self.violation, ~self.allowed))

    def noise(self, categorical: np.ndarray) -> np.ndarray:
        """The variance of each mean. A few runs alone would give far too erratic a figure."""
        replicated = self.counts > 1
        if not replicated.any():
            return np.zeros_like(self.means)
        freedom = (self.counts - 1.0)[:, None]
        places = np.where(categorical, self.z / np.maximum(self.z.max(0), 1), self.z)
        # An extra coordinate lifts the points off each other, so that none is its only neighbour.
        lifted = np.column_stack([places, np.full(len(self), 0.1)])
        known = np.column_stack([places, np.zeros(len(self))])[replicated]
        parts = (lifted, known, self.variances[replicated], freedom[replicated, 0])
        with torch.no_grad():
            nearby = to_numpy(borrow_variances(*(as_float64(part, CPU) for part in parts)))
        pooled = (freedom * self.variances + _BORROWED_FREEDOM * nearby) / (
            freedom + _BORROWED_FREEDOM
        )
        return pooled / self.counts[:, None]


def succeeded(context: Context) -> np.ndarray:
    """Which runs gave all the outputs that the goal needs."""
    history = context.history
    return history.ok & np.isfinite(history.values(context.goal.outputs)).all(-1)
