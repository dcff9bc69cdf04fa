"""The cells that one step has picked, and the random streams that each of them gets.

A block is a range of consecutive streams, one for each replication, which several cells share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchdase.methods.method import Context, Proposal, new_stream, stream_label
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.state import SearchState
from torchdase.methods.surrogate.data import exact_points


class Pick(NamedTuple):
    z: np.ndarray
    block: int  # the first of its streams, which are consecutive


class Picks:
    """One step's cells, which all have the same replications and the same level of fidelity."""

    def __init__(self, context: Context, state: SearchState, replications: int) -> None:
        self._context, self._state, self.replications = context, state, replications
        self._made = Cells.read(context, np.ones(len(context.history), bool))
        self.all: list[Pick] = []

    def __len__(self) -> int:
        return len(self.all)

    @property
    def block(self) -> int:
        """The first stream of the block that the latest runs share."""
        return self._state.streams[0]

    @property
    def has_block(self) -> bool:
        """Whether there is a block that these picks can share."""
        return self._context.crn and len(self._state.streams) == self.replications

    @property
    def block_size(self) -> int:
        """How many cells of earlier steps that block has."""
        return int((self._made.blocks == stream_label(self.block)).sum())

    @property
    def block_picks(self) -> int:
        """How many of this step's cells that block has."""
        return sum(pick.block == self.block for pick in self.all)

    def open_block(self) -> None:
        first = self._unused_stream()
        self._state.streams = list(range(first, first + self.replications))

    def _unused_stream(self) -> int:
        """Each pick owns the numbers of two blocks: one that it may open, and one for itself."""
        return new_stream(self._context) + 2 * self.replications * len(self)

    def add_shared(self, z: np.ndarray) -> None:
        self.all.append(Pick(z, self.block))

    def add_alone(self, z: np.ndarray) -> None:
        """On streams that no other run has."""
        self.all.append(Pick(z, self._unused_stream() + self.replications))

    def would_repeat(self, z: np.ndarray) -> np.ndarray:
        """At which of the points (a, k) a shared pick would give a result that is already known."""
        made, context = self._made, self._context
        if context.random:
            seen = [*made.z[(made.blocks == stream_label(self.block)) & context.crn]]
            seen += [pick.z for pick in self.all if pick.block == self.block]
        else:
            seen = [*made.z[made.cheapness == self._state.cheapness], *(p.z for p in self.all)]
        return (z[:, None] == np.reshape(seen, (-1, z.shape[1]))).all(-1).any(-1)

    def proposal(self) -> Proposal:
        context, turns = self._context, np.arange(self.replications)
        z = np.array([pick.z for pick in self.all]).reshape(-1, len(context.region.space))
        blocks = np.array([pick.block for pick in self.all], int)
        streams = (turns[:, None] + blocks).ravel() if context.crn else None
        X = np.tile(exact_points(context, z), (self.replications, 1))
        return Proposal(X, "search", {}, True, streams, self._state.cheapness)
