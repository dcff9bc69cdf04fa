"""What a step asks of the criterion that picks its runs."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from torchdase.methods.answers.confirmation import in_turns
from torchdase.methods.method import Proposal
from torchdase.methods.search.models.protocol import Model
from torchdase.methods.search.regions.basins import Basin, Basins
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import success_of_level

SELECTION = "selection"


class Chooser(ABC):
    """Gathers the runs of one step, move by move. Each pick allows for those before it."""

    def __init__(self, basins: Basins) -> None:
        self.basins, self.options, self.context = basins, basins.options, basins.context
        self.state, self.region, self.rng = basins.state, basins.region, basins.rng
        self.success = success_of_level(self.context, 0.0, self.rng)

    @abstractmethod
    def plan(self, count: int, room: float) -> tuple[int, int]:
        """How many picks give at least `count` runs within the `room`, and in how many moves."""

    @abstractmethod
    def __len__(self) -> int:
        """How many picks have been made."""

    @property
    def replications(self) -> int:
        """How many runs a pick stands for."""
        return 1

    @abstractmethod
    def spend(self, basin: Basin, count: int) -> float | None:
        """Make up to `count` picks there. Returns its greatest expected improvement, in gains.

        That is None if the criterion has no such scale, or nothing feasible to improve on.
        """

    def race(self, model: Model, z: np.ndarray, runs: int) -> Proposal:
        """So many runs that tell the contenders z apart: in turn, on new common streams."""
        X = exact_points(self.context, z)
        return in_turns(self.context, X, runs, SELECTION)

    @abstractmethod
    def proposal(self) -> Proposal: ...
