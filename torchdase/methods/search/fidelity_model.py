"""The model that steers a search with several fidelities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._data.columns import Inputs, Outputs
from torchdase._data.observations import Rows
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import log_probability
from torchdase.kriging.linked.fidelities import lower_levels
from torchdase.kriging.linked.fitting import Fitter
from torchdase.kriging.linked.runs import Runs
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import Data
from torchdase.methods.surrogate.failures import usable
from torchdase.space.space import coding

# Every step fits anew, so it tries fewer families and starts than a metamodel does.
_FAMILIES = ("matern52", "gaussian")
_N_STARTS = 2
# A level with more points than this is modelled by its best ones.
_MOST_POINTS = 400


class Preposterior(NamedTuple):
    """What is expected of a run before it is made. Each is (a,), for the last level."""

    mean: Tensor  # of the objective, standardised
    mean_change_std: Tensor  # the deviation of the change that the run will make to that mean
    log_feasibility: Tensor  # the log probability that all limits are met


class FidelityModel:
    """A model of all levels and outputs, in the region's coordinates, with objectives signed."""

    def __init__(self, views: list[Context]) -> None:
        top = views[-1]
        self.output_count = len(top.goal.outputs)
        logs = (False,) * len(top.space)
        inputs = Inputs(top.space.names, False, logs, coding(top.space).inputs.levels)
        tasks = [_rows(view, j, inputs) for view in views for j in range(self.output_count)]
        runs = Runs.of(tasks, ["A level"] * len(tasks))
        parents = lower_levels(len(views), self.output_count)
        # A search keeps its last level's runs few and close together, so it trusts the coupling.
        # The ladder lowers the error over the whole space, but searches with it cost more.
        fitter = Fitter(
            parents, _FAMILIES, top.random, top.seed, _N_STARTS, ladder=False, trusting=True
        )
        self.state = fitter.fit(runs, range(len(tasks)))
        self.top = self.tasks(len(views) - 1)
        offset = to_numpy(runs.offset)[self.top]
        scale = to_numpy(runs.scale)[self.top]
        self.limits = (np.array(top.goal.limits) - offset[1:]) / scale[1:]

    def tasks(self, level: int) -> list[int]:
        """The level's objective, and then its limited outputs."""
        return list(range(level * self.output_count, (level + 1) * self.output_count))

    def believe(self, z: Tensor, level: int) -> None:
        """Take pending runs at these points to give what is predicted."""
        for task in self.tasks(level) if len(z) else ():
            self.state = self.state.believing(z, task)

    def preposterior(self, z: Tensor, level: int) -> Preposterior:
        """What a run at `level` would tell of the last level, at each of the points (a, k).

        A run y changes the mean of f by a normal amount, whose deviation is |cov(f, y)| / sd(y).
        """
        state = self.state
        tasks = [*self.top, self.tasks(level)[0]]
        mean, covariance = state.joint(z.detach()[:, None], tasks)
        mean = mean[..., 0]
        rounding = 1e-12 * state.prior_variances[tasks]
        variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0) + rounding
        run_variance = variance[:, -1] + state.run_variance(z.detach(), tasks[-1:])[0]
        change = covariance[:, 0, -1].abs() / run_variance.sqrt()
        log_feasibility = torch.zeros_like(change)
        for j, ends in enumerate(self.limits.T.tolist(), 1):
            log_feasibility += log_probability(mean[:, j], variance[:, j].sqrt(), *ends)
        return Preposterior(mean[:, 0], change.clamp_min(1e-10), log_feasibility)


def _rows(view: Context, output: int, inputs: Inputs) -> Rows:
    """One output at one level's best points."""
    data = Data.read(view, usable(view))
    data = data.take(np.sort(data.ranking()[:_MOST_POINTS]))
    arrays = (data.z, data.means[:, [output]], data.counts, data.variances[:, [output]])
    z, y, counts, variances = (as_float64(array, view.device) for array in arrays)
    return Rows(inputs, Outputs(("y",), True), z, y, counts, variances)
