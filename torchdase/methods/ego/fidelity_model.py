"""The model that steers a search with several fidelities."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdase._data.columns import Inputs, Outputs
from torchdase._data.observations import Rows
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import log_probability
from torchdase.kriging.linked.fidelities import chains
from torchdase.kriging.linked.fitting import Fitter
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.linked.state import LinkedState
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import Data
from torchdase.methods.surrogate.failures import usable
from torchdase.space.space import coding

_FAMILIES = ("matern52", "gaussian")
# Three runs can seldom prove a link, and whoever gives a cheap level expects one.
_LINK_GAIN = -3.0
# A level with more points than this is modelled by its best ones.
_MOST_POINTS = 400


class FidelityModel:
    """Of all levels and outputs, in the region's coordinates, with objectives signed."""

    def __init__(self, views: list[Context]) -> None:
        top = views[-1]
        self.goal, self.m, k = top.goal, len(top.goal.outputs), len(top.space)
        inputs = Inputs(top.space.names, False, (False,) * k, coding(top.space).inputs.levels)
        tasks = [self._rows(view, j, inputs) for view in views for j in range(self.m)]
        runs = Runs.of(tasks, ["A level"] * len(tasks))
        fitter = Fitter(chains(len(views), self.m), _FAMILIES, top.random, top.seed, 2, _LINK_GAIN)
        self.state, self.top = fitter.fit(runs, range(len(tasks))), self.tasks(len(views) - 1)
        offset, scale = (to_numpy(own)[self.top] for own in (runs.offset, runs.scale))
        self.limits = (np.array(self.goal.limits) - offset[1:]) / scale[1:]

    @staticmethod
    def _rows(view: Context, output: int, inputs: Inputs) -> Rows:
        data = Data.read(view, usable(view))
        data = data.take(np.sort(data.ranking()[:_MOST_POINTS]))
        z, y, counts, variances = (
            as_float64(own, view.device)
            for own in (data.z, data.means[:, [output]], data.counts, data.variances[:, [output]])
        )
        return Rows(inputs, Outputs(("y",), True), z, y, counts, variances)

    def tasks(self, level: int) -> list[int]:
        return list(range(level * self.m, (level + 1) * self.m))

    def believe(self, z: Tensor, level: int) -> None:
        for task in self.tasks(level) if len(z) else ():
            self.state = self.state.believing(z, task)

    def outlook(self, z: Tensor, level: int) -> tuple[Tensor, Tensor, Tensor]:
        """The last level's objective, how far a run at `level` may move it, log P(feasible)."""
        state: LinkedState = self.state
        tasks = [*self.top, level * self.m]
        mean, covariance = state.joint(z.detach()[:, None], tasks)
        mean, variance = mean[..., 0], covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0)
        floor = 1e-12 * state.loadings[:, tasks].square().sum(0)
        noise = state.run_variance(z.detach(), tasks[-1:])[0] + floor[-1]
        moves = covariance[:, 0, -1].abs() / (variance[:, -1] + noise).sqrt()
        feasibility = torch.zeros_like(moves)
        for j, ends in enumerate(self.limits.T.tolist(), 1):
            feasibility += log_probability(mean[:, j], (variance[:, j] + floor[j]).sqrt(), *ends)
        return mean[:, 0], moves.clamp_min(1e-10), feasibility
