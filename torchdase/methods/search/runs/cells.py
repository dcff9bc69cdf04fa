"""A search's runs as cells: the mean of the runs that one step made at one point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase._data.observations import pooled
from torchdase.methods.method import Context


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

    @classmethod
    def read(cls, context: Context, rows: np.ndarray, by_stream: bool = False) -> Cells:
        """If `by_stream`, each run is a cell of its own."""
        history, goal = context.history, context.goal
        steps = history.column("stream" if by_stream else "iteration")
        keys = np.column_stack([history.X, steps, history.cheapness])[rows]
        first, cell = distinct_rows(keys)
        X, counts = history.X[rows][first], np.bincount(cell)
        values = (history.values(goal.outputs) * goal.signs)[rows]
        means = pooled(values, first, cell)[0]
        blocks = (
            history.column("stream")[rows][first] if context.crn else np.flatnonzero(rows)[first]
        )
        return cls(
            X,
            context.region.encode(X),
            means,
            counts,
            blocks,
            context.region.allows(X, rounded=True),
            history.cheapness[rows][first],
        )

    def __len__(self) -> int:
        return len(self.z)

    def take(self, index: np.ndarray) -> Cells:
        return replace(self, **{name: values[index] for name, values in vars(self).items()})

    def at(self, z: np.ndarray) -> np.ndarray:
        """Which cells lie at one of the points z (points, k)."""
        return (self.z[:, None] == z).all(-1).any(-1)
