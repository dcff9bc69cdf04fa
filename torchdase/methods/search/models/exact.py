"""The model of a target that is known wherever it was run: Kriging that interpolates.

It serves deterministic simulators. The best point is then simply the best run.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.kriging.state import KrigingState
from torchdase.methods.method import Context
from torchdase.methods.objectives import Objectives
from torchdase.methods.search import tuning
from torchdase.methods.search.models.protocol import Model, Modelling
from torchdase.methods.search.options import Options
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.surrogate.failures import usable
from torchdase.methods.surrogate.fitting import Surrogate, fit_surrogate, standard_limits
from torchdase.space.region import Region


def ranking(cells: Cells, goal: Objectives, costs: np.ndarray | None = None) -> np.ndarray:
    """The cells from best to worst: feasible ones by their costs, and others by their violation."""
    costs = cells.means[:, 0] if costs is None else costs
    return np.lexsort((costs, goal.violation(cells.means), ~cells.allowed))


@dataclass(frozen=True, kw_only=True)
class ExactModel(Model):
    """Its cells are distinct points."""

    surrogate: Surrogate
    goal: Objectives
    variances: Tensor | None = None  # (cells, outputs): of the gains, if they are only estimates

    @classmethod
    def of(cls, cells: Cells, region: Region, goal: Objectives, surrogate: Surrogate) -> ExactModel:
        return cls(
            cells=cells,
            region=region,
            objectives=len(goal.objectives),
            output_limits=standard_limits(surrogate.warps, goal),
            log_lengthscales=surrogate.log_lengthscales,
            surrogate=surrogate,
            goal=goal,
        )

    @cached_property
    def _cell_of_point(self) -> dict[bytes, int]:
        return {z.tobytes(): index for index, z in enumerate(self.cells.z + 0.0)}

    def _cells_at(self, z: np.ndarray) -> np.ndarray:
        return np.array([self._cell_of_point[point.tobytes()] for point in z + 0.0], int)

    @cached_property
    def _ranks(self) -> np.ndarray:
        costs = self.cells.means[:, : self.objectives]
        merged = None if self.aim is None else -self.aim.merit(costs.T)
        return ranking(self.cells, self.goal, merged).argsort()

    @property
    def has_feasible_run(self) -> bool:
        return bool((self.cells.allowed & (self.goal.violation(self.cells.means) == 0)).any())

    def gains(self, z: np.ndarray) -> Tensor:
        kriging = self.surrogate.model
        return kriging.chunked_moments(as_float64(z, kriging.data.device))[0].T

    def cost_at(self, gain: float) -> float:
        return float(self.surrogate.warps[0].inverse(gain))

    def leader(self, among: np.ndarray, reference: np.ndarray, caution: float = 0.0) -> int:
        return int(self._ranks[self._cells_at(among)].argmin())

    def by_promise(self, z: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Without those that break a limit, unless all do."""
        z = z[self.feasible_costs(z)[0]]
        return z[self._ranks[self._cells_at(z)].argsort()]

    def feasible_costs(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = self._cells_at(z)
        violations = self.goal.violation(self.cells.means)[cells]
        feasible = np.flatnonzero(violations == violations.min())
        return feasible, self.cells.means[cells[feasible], : self.objectives]

    def as_kriging(self) -> KrigingState:
        return self.surrogate.model

    def independent_runs(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """For the user's model: the points, their gains (points, outputs), and the variances."""
        rows = self.surrogate.model.data.rows
        return rows.X, rows.y, self.variances


class ExactModelling(Modelling):
    def __init__(self, options: Options, context: Context, state: SearchState) -> None:
        super().__init__(options, context, state)
        self.cells = Cells.read(context, usable(context), by="point")
        self.size = tuning.EXACT_MODEL

    def fit(self, move: Move, cells: Cells, refit: bool = True) -> ExactModel:
        context, goal = self.context, self.context.goal
        surrogate = fit_surrogate(
            cells.as_data(goal),
            context.region,
            context.device,
            self.state.warm_starts.get(move),
            objectives=len(goal.objectives),
            random=False,
            warp=self.options.transform,
            rng=self.rng,
            local=move != Move.GLOBAL,
        )
        self.state.warm_starts[move] = surrogate.memory
        return ExactModel.of(cells, context.region, goal, surrogate)

    def last_log_lengthscales(self, move: Move) -> None:
        """Its window is a cube. It has few cells, and a stretch would follow their chance."""
