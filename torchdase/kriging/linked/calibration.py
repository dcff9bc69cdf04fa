"""The size of a linked model's errors, in the manner of Kriging's `Calibration`.

The squared error is averaged with that of a rougher rival, and scaled to match a cross-validation
that estimates the links again without each fold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.kriging.linked.fitting import Fitter
from torchdase.kriging.linked.runs import LEAST_POINTS, Runs
from torchdase.kriging.linked.state import LinkedState
from torchdase.kriging.uncertainty.calibration import error_scale
from torchdase.metamodel.error_law import ErrorParts

_ROUGH = ("matern32", "product_matern32")
# As in Kriging's: what softens the likelihood's verdict, and the errors' degrees of freedom.
_TEMPERATURE, _FREEDOM = 5.0, 5
# With more points than this, the parameters are known well enough to be kept.
_FOLDS, _MOST_REFITTED = 8, 600


def points_of(runs: Runs) -> np.ndarray:
    """For each mean, the number of its distinct point."""
    return distinct_rows(to_numpy(runs.X))[1]


def _folds(runs: Runs, point: np.ndarray, tasks: Sequence[int]) -> list[np.ndarray]:
    """The points of those tasks, dealt out along a fixed direction.

    So folds are spread out, and ignore the order of the rows.
    """
    wanted = np.unique(point[np.isin(to_numpy(runs.task), tasks)])
    unit = to_numpy(runs.cube(runs.X))[np.unique(point, return_index=True)[1][wanted]]
    wanted = wanted[(unit @ np.random.default_rng(0).normal(size=unit.shape[1])).argsort()]
    return [wanted[fold::_FOLDS] for fold in range(min(_FOLDS, len(wanted)))]


class Rivals:
    """A fit and a rougher one, which keep the links of all but these tasks."""

    def __init__(self, fitter: Fitter, state: LinkedState, tasks: Sequence[int]) -> None:
        self.state, self.tasks = state, tasks
        kept = [link for link in state.links if link.task not in tasks]
        self.rough = replace(fitter, families=_ROUGH, n_starts=1).fit(state.runs, tasks, kept)
        gain = (self.rough.log_likelihood - state.log_likelihood) / _TEMPERATURE
        self.share = float(1 / (1 + np.exp(np.clip(-gain, -30, 30))))

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.state.moments(X, self.tasks)
        other, rough = self.rough.moments(X, self.tasks)
        return mean, variance.lerp(rough + (other - mean).square(), self.share)


class Calibration:
    @grad_mode(False)
    def __init__(self, fitter: Fitter, state: LinkedState, tasks: Sequence[int]) -> None:
        state = fitter.fit(state.runs, tasks, state.links)
        self._rivals = Rivals(fitter, state, tasks)
        errors, variances = self._cross_validated(fitter, state, tasks)
        scales, says = [], []
        for task in tasks:
            own = state.runs.task == task
            # Beside its own noise, a point's error has about half as much from its neighbours.
            share = (1 - 1.5 * state.noise[own] / variances[own]).nanmean().nan_to_num(1)
            says.append(((share - 0.3) / 0.5).clamp(0, 1))
            scales.append(error_scale(errors[own].abs() / variances[own].sqrt()) ** says[-1])
        self._scale, self._say = torch.stack(scales)[:, None], torch.stack(says)[:, None]
        self._sizes = torch.stack([state.runs.counts[state.runs.task == t].sum() for t in tasks])

    def _cross_validated(
        self, fitter: Fitter, state: LinkedState, tasks: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        runs, links, point = state.runs, state.links, points_of(state.runs)
        errors, variances = state.left_out(point)
        if len(runs.only(tasks).y) > _MOST_REFITTED:
            return errors, variances
        kept = [link for link in state.links if link.task not in tasks]
        for fold in _folds(runs, point, tasks):
            left = torch.as_tensor(np.isin(point, fold), device=errors.device)
            others = runs.rows(~left)
            # Three points less a level and a slope leave one degree of freedom, and wild errors.
            sizes = (int((others.task == own.task).sum()) - (own.task in tasks) for own in links)
            if min(sizes) < LEAST_POINTS:
                continue
            refitted = replace(fitter, n_starts=1).fit(others, tasks, kept)
            mean, variance = Rivals(fitter, refitted, tasks).moments(runs.X[left])
            for j, task in enumerate(tasks):
                rows, own = left & (runs.task == task), runs.task[left] == task
                noise = (runs.run_variances / runs.counts)[rows] + refitted.nuggets[task]
                errors[rows], variances[rows] = (
                    runs.y[rows] - mean[j, own],
                    variance[j, own] + noise,
                )
        return errors, variances

    @grad_mode(False)
    def errors(self, X: Tensor) -> ErrorParts:
        """Each (..., m, a), standardised."""
        variance = self._scale.square() * self._rivals.moments(X)[1]
        freedom = (_FREEDOM / self._say).minimum((self._sizes[:, None] - 2).clamp_min(_FREEDOM))
        zero = torch.zeros_like(variance)
        return ErrorParts(zero, zero + torch.inf, zero, variance, freedom + zero)
