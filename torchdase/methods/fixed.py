"""Running a design that is given in advance."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchdase.errors import check_count
from torchdase.methods.method import FINISHED, Context, Method, Proposal, Stop


@dataclass(frozen=True, eq=False)
class FixedDesign(Method):
    X: np.ndarray
    replications: int
    _sets_environment: bool = True

    _optimizes = False
    _needs_budget = False

    def __post_init__(self) -> None:
        check_count("replications", self.replications)

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        """The runs that the history lacks, so that more rows or replications can follow later."""
        made = Counter(map(tuple, context.history.X.tolist()))
        missing = []
        for point in map(tuple, self.X.repeat(self.replications, 0).tolist()):
            made[point] -= 1
            if made[point] < 0:
                missing.append(point)
        return Proposal(np.array(missing), "design") if missing else Stop(FINISHED)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> pd.DataFrame:
        return history
