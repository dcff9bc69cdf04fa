"""Where the simulator fails, so that a search keeps away."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import as_float64
from torchdase.acquisition.improvement import log_cdf
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import Data, succeeded
from torchdase.methods.surrogate.fitting import MAX_MODELLED, Surrogate, fit_surrogate
from torchdase.space.region import Region

# Outputs are penalties when they lie this many times the others' whole range beyond them.
_PENALTY_GAP = 1e3
# `Success` puts a point below this log probability to rule it out.
RULED_OUT = -10.0


def usable(context: Context) -> np.ndarray:
    """Which runs a search learns from: those that succeeded, without a penalty such as 1e10.

    A simulator that answers an impossible setting with a huge number means what NaN means, and
    beside that number no model could tell the other runs apart.
    """
    goal, good = context.goal, succeeded(context)
    if not good.any():
        return good
    values = (context.history.values(goal.outputs) * goal.signs)[good]
    (low, high), count = goal.limits, len(goal.objectives)
    harms = [*values.T[:count], *values.T[count:][high < np.inf], *-values.T[count:][low > -np.inf]]
    penalised = np.any([_penalties(harm, 2 * len(context.space) + 2) for harm in harms], 0)
    if not penalised.all():
        good[good] = ~penalised
    return good


def _penalties(values: np.ndarray, spread: int) -> np.ndarray:
    """Of `values`, whose first `spread` come from all over the space.

    A search that converges also leaves its best values far below the others. So the rest must hold
    three of those first ones, unless the penalty is always the same number.
    """
    levels = np.unique(values)
    for last in (
        np.flatnonzero(np.diff(levels)[1:] / _PENALTY_GAP > (levels[1:-1] - levels[:1])) + 1
    ):
        above = values > levels[last]
        repeated = last == len(levels) - 2 and above.sum() > 1
        if repeated or len(np.unique(values[:spread][~above[:spread]])) >= 3:
            return above
    return np.zeros(len(values), bool)


def failed_points(context: Context, rows: np.ndarray | bool = True) -> np.ndarray:
    """The latest distinct points with a finished run that is of no use, in the coordinates."""
    history = context.history
    failed = context.region.encode(history.X[~history.pending & ~usable(context) & rows])
    return failed[distinct_rows(failed)[0]][-MAX_MODELLED:]


def success_of_level(
    context: Context, cheapness: float, rng: np.random.Generator
) -> Success | None:
    """The model of where one level of fidelity works, or None if it has never failed.

    A coarse mesh may diverge where a fine one does not, and a fine one run out of memory where a
    coarse one does not. So each level goes by its own runs, once some of them have worked.
    """
    is_level, good = context.history.cheapness == cheapness, usable(context)
    failed = failed_points(context, is_level)
    if len(failed) == 0:
        return None
    worked = good & is_level if (good & is_level).any() else good
    data = Data.read(context, worked)
    data = data.take(np.sort(data.ranking()[:MAX_MODELLED]))
    return Success(data, failed, context.region, context.device, rng, not context.random)


class Success:
    """The log probability that a run succeeds, with a steep penalty where it is unlikely."""

    def __init__(
        self,
        data: Data,
        failed: np.ndarray,
        region: Region,
        device: torch.device,
        rng: np.random.Generator,
        is_exact: bool = False,
    ) -> None:
        """`data` are the runs that succeeded, and `failed` is in the region's coordinates.

        A model of a few runs takes failures for chance. If the simulator `is_exact`, a point is
        also ruled out when it is nearer to two failures than to any success.
        """
        surrogate = _fit_success(data, failed, region, device, rng)
        worked = as_float64(data.z, device)
        self._runs = (worked, as_float64(failed, device)) if is_exact and len(failed) > 1 else None
        self._moments = surrogate.model.moments
        self._border = float(surrogate.warps[0](np.array(0.5)))
        self._noise = surrogate.model.nugget_variance[0, 0]
        # Without a cut, the promise of a region that was never modelled outweighs any risk.
        self._least = self._log_probability(worked).median() + math.log(0.85)

    def _log_probability(self, z: Tensor) -> Tensor:
        mean, variance = self._moments(z)
        return log_cdf((mean[:, 0] - self._border) / (variance[:, 0] + self._noise).sqrt())

    def __call__(self, z: Tensor) -> Tensor:
        value = self._log_probability(z)
        return self._outside_failures(value - 1e3 * (self._least - value).clamp_min(0), z)

    def without_cut(self, z: Tensor) -> Tensor:
        """For a calibration, whose truth may lie just beside the settings that fail."""
        return self._outside_failures(self._log_probability(z), z)

    def _outside_failures(self, value: Tensor, z: Tensor) -> Tensor:
        if self._runs is None:
            return value
        to_worked, to_failed = (torch.cdist(z.detach(), points) for points in self._runs)
        is_amid_failures = to_failed.kthvalue(2).values < to_worked.amin(-1)
        return value + 2 * RULED_OUT * is_amid_failures


def _fit_success(
    data: Data, failed: np.ndarray, region: Region, device: torch.device, rng: np.random.Generator
) -> Surrogate:
    """A model of where the simulator works: its gain is positive there, and negative elsewhere."""
    z = np.vstack([data.z, failed])
    labels = np.repeat([0.0, 1.0], [len(data), len(failed)])[:, None]
    ones = np.ones(len(z))
    both = replace(
        data,
        X=z,
        z=z,
        means=labels,
        variances=0 * labels,
        counts=ones,
        allowed=ones > 0,
        violation=0 * ones,
        shared=0 * labels,
    )
    return fit_surrogate(both, region, device, None, objectives=1, random=True, warp=False, rng=rng)
