"""The error model of coupled responses, from which their intervals come.

No candidate is the true model, and the weights overstate what the runs can tell. So a prediction's
error is taken as that which a more doubtful mixture expects, one with rougher processes too and
flatter weights. This is then scaled to match a cross-validation, which estimates the couplings
again without each fold. It is never less than what the predicting mixture itself expects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.kriging.linked.couplings import Coupling, weighed
from torchdase.kriging.linked.fitting import Fitter
from torchdase.kriging.linked.runs import LEAST_POINTS, Runs
from torchdase.kriging.linked.state import CoupledState
from torchdase.kriging.uncertainty.calibration import error_scale
from torchdase.metamodel.error_law import ErrorParts

_ROUGH = ("matern32", "product_matern32")
# As for Kriging: the log weights are divided by this. A higher one makes intervals wider wherever
# an unlikely candidate disagrees.
_TEMPERATURE = 5.0
# As for Kriging, interpolation errors are Student's t with the first so many degrees of freedom. A
# few points leave fewer, once a constant, a slope and a lengthscale are fitted; but with less than
# the second, intervals would say nothing.
_FREEDOM, _LEAST_FREEDOM = 5, 2
_FITTED = 3
# Cross-validation starts to count, and counts fully, when interpolation has these shares of its
# errors' variance. The rest is noise, which says little about the predictor's own error.
_SHARES = (0.3, 0.8)
# So many errors are often all small by luck. They may widen the intervals, but it takes more to
# narrow them. A larger number leaves intervals too wide where the errors truly are small.
_FEW_ERRORS = 6
# More folds leave out less at a time, and each costs two fits.
_FOLDS = 8
# With more points than this, the parameters are known well enough to be kept in every fold.
_MOST_REFITTED = 600


@dataclass(frozen=True)
class _Mixtures:
    """The mixture that predicts, and the more doubtful one that judges it."""

    predicting: CoupledState
    doubtful: CoupledState

    @classmethod
    def fit(
        cls, fitter: Fitter, runs: Runs, tasks: Sequence[int], state: CoupledState
    ) -> _Mixtures:
        """Fit both for those tasks. What they rest on keeps its couplings from `state`."""
        rough = replace(fitter, families=_ROUGH, n_starts=1)
        predicting: list[Coupling] = []
        doubtful: list[Coupling] = []
        for task in fitter.ancestry(tasks):
            if task not in tasks:
                predicting += state.couplings_of(task)
                doubtful += state.couplings_of(task)
                continue
            usual = fitter.alternatives(runs, task, predicting)
            doubtful += weighed(usual + rough.alternatives(runs, task, predicting), _TEMPERATURE)
            predicting += weighed(usual)
        return cls(fitter.state(runs, tasks, predicting), fitter.state(runs, tasks, doubtful))

    def squared_errors(self, X: Tensor, tasks: Sequence[int]) -> Tensor:
        """(..., m, a): the square of the error that the doubtful mixture expects."""
        return self.doubtful.expected_error(self.predicting, X, tasks).square()


class ErrorModel:
    """The distribution of a state's errors in some of its tasks."""

    @grad_mode(False)
    def __init__(self, fitter: Fitter, state: CoupledState, tasks: Sequence[int]) -> None:
        state = fitter.state(state.runs, tasks, state.couplings)
        runs = state.runs
        self._tasks = tasks
        self._mixtures = replace(_Mixtures.fit(fitter, runs, tasks, state), predicting=state)
        errors, variances, held_out = self._cross_validated(replace(fitter, n_starts=1))
        sizes = errors.abs() / variances.sqrt()
        scales, freedoms = [], []
        for task in tasks:
            rows = runs.task == task
            # Beside its own noise, a point's error has about half as much from its neighbours.
            share = (1 - 1.5 * state.noise[rows] / variances[rows]).nanmean().nan_to_num(1)
            weight = ((share - _SHARES[0]) / (_SHARES[1] - _SHARES[0])).clamp(0, 1)
            scales.append(_scale(sizes[rows & held_out]) ** weight)
            of_runs = (runs.counts[rows].sum() - _FITTED).clamp_min(_LEAST_FREEDOM)
            freedoms.append((_FREEDOM / weight).minimum(of_runs))
        self._scale = torch.stack(scales)[:, None]
        self._freedom = torch.stack(freedoms)[:, None]

    @property
    def doubtful(self) -> CoupledState:
        """The mixture that gives the errors their shape."""
        return self._mixtures.doubtful

    def _cross_validated(self, fitter: Fitter) -> tuple[Tensor, Tensor, Tensor]:
        """(N,): each mean's error when its point is left out, its variance, and whether it counts.

        It does not count where too few points are left for a fit. It then comes from slopes that
        were fitted to that very point, and is far too small.
        """
        state, tasks = self._mixtures.predicting, self._tasks
        runs = state.runs
        errors, variances = state.left_out()
        held_out = torch.ones_like(errors, dtype=torch.bool)
        if len(runs.only(tasks).y) > _MOST_REFITTED:
            return errors, variances, held_out
        point = runs.point_numbers()
        for fold in _folds(runs, point, tasks):
            left = torch.as_tensor(np.isin(point, fold), device=errors.device)
            others = runs.rows(~left)
            # Three points less a constant and a slope leave one degree of freedom, and wild errors.
            sizes = (int((others.task == task).sum()) - (task in tasks) for task in state.tasks)
            if min(sizes) < LEAST_POINTS:
                held_out &= ~left
                continue
            refitted = _Mixtures.fit(fitter, others, tasks, state)
            mean = refitted.predicting.mean(runs.X[left], tasks)
            variance = refitted.squared_errors(runs.X[left], tasks)
            for j, task in enumerate(tasks):
                rows = left & (runs.task == task)
                noise = runs.noise[rows] + refitted.predicting.nuggets[task]
                errors[rows] = runs.y[rows] - mean[j, rows[left]]
                variances[rows] = variance[j, rows[left]] + noise
        return errors, variances, held_out

    @grad_mode(False)
    def errors(self, X: Tensor) -> ErrorParts:
        """The parts of the standardised errors at points (..., a, k), each (..., m, a)."""
        variance = self._scale.square() * self._mixtures.squared_errors(X, self._tasks)
        # A fold's smaller fit may be in far more doubt than the whole, and then the scale is small.
        # It may take back the added doubt, but not what the predicting mixture itself expects.
        predicting = self._mixtures.predicting
        variance = variance.maximum(predicting.expected_error(predicting, X, self._tasks).square())
        zero = torch.zeros_like(variance)
        return ErrorParts(zero, zero + torch.inf, zero, variance, self._freedom + zero)


def _scale(sizes: Tensor) -> Tensor:
    """The scale of Student's t for n standardised errors of these sizes.

    It is at least 1 up to n₀ errors, and at least (n₀/n)² beyond.
    """
    if len(sizes) < 2:
        return sizes.new_ones(())
    return error_scale(sizes).clamp_min(min(1, (_FEW_ERRORS / len(sizes)) ** 2))


def _folds(runs: Runs, point: np.ndarray, tasks: Sequence[int]) -> list[np.ndarray]:
    """The points of those tasks, dealt out along a fixed direction.

    So folds are spread out, and ignore the order of the rows.
    """
    wanted = np.unique(point[np.isin(to_numpy(runs.task), tasks)])
    unit = to_numpy(runs.cube(runs.X))[np.unique(point, return_index=True)[1][wanted]]
    wanted = wanted[(unit @ np.random.default_rng(0).normal(size=unit.shape[1])).argsort()]
    return [wanted[fold::_FOLDS] for fold in range(min(_FOLDS, len(wanted)))]
