"""Some responses of a coupled model, as predictions and analyses hold them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchdase._data.observations import Rows, pool
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import detached, grad_mode, to_numpy
from torchdase.errors import InputError
from torchdase.kriging.linked.calibration import ErrorModel
from torchdase.kriging.linked.fitting import Fitter
from torchdase.kriging.linked.paths import error_paths
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.linked.state import CoupledState
from torchdase.metamodel.drawn import DrawnRefits
from torchdase.metamodel.error_law import ErrorParts
from torchdase.metamodel.noise_shape import Residuals
from torchdase.metamodel.observations import Observations
from torchdase.metamodel.protocol import (
    Draws,
    Folds,
    ProcessErrors,
    Refits,
    Resampling,
    Smoother,
    over_folds,
)
from torchdase.results import ModelPlot, Prediction, RunNoise, drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Draws are exact at so many points. More follow a rough error better, at a cubic cost.
_ANCHORS = 300


@dataclass(frozen=True, repr=False, eq=False)
class _CoupledPrediction(Prediction):
    _errors: Callable[[], ErrorParts]

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        down, up = self._errors().offsets(tail)
        return self.mean + down, self.mean + up


class Responses:
    """Predictions of some tasks, in their own units and with the outputs last."""

    def __init__(
        self, fitter: Fitter, state: CoupledState, tasks: Sequence[int], like: Rows
    ) -> None:
        """`like` has the names of the inputs and outputs."""
        self.fitter, self.state, self.tasks, self._like = fitter, state, list(tasks), like
        self.offset, self.scale = state.runs.offset[self.tasks], state.runs.scale[self.tasks]
        with grad_mode(False):
            state.factors  # noqa: B018

    @cached_property
    def error_model(self) -> ErrorModel:
        return ErrorModel(self.fitter, self.state, self.tasks)

    def mean(self, X: Tensor) -> Tensor:
        return self.offset + self.scale * self.state.mean(X, self.tasks).mT

    def run_variance(self, X: Tensor) -> Tensor:
        return self.scale.square() * self.state.run_variance(X, self.tasks).mT

    def errors(self, X: Tensor) -> ErrorParts:
        standardised = self.error_model.errors(X.detach()).map(lambda part: part.mT)
        return standardised.scaled(self.scale.square())

    def predict(self, X: Any, tracked: Runs | None = None) -> Prediction:
        """`tracked` are the same runs inside autograd's graph."""
        outputs, points = self._like.outputs, self._like.inputs.read(X, self.scale.device).clone()
        with grad_mode(torch.is_grad_enabled() and (points.requires_grad or tracked is not None)):
            state = self.state if tracked is None else CoupledState(tracked, self.state.couplings)
            mean, variance = state.moments(points, self.tasks).mT
            moments = (self.offset + self.scale * mean, self.scale.square() * variance)
            return _CoupledPrediction(
                outputs.shaped(moments[0]),
                outputs.shaped(moments[1]),
                outputs,
                lambda: self.errors(points).map(outputs.shaped),
                _noise=RunNoise(partial(self.run_variance, points)),
            )

    def gradient(self, X: Any) -> Tensor:
        points = self._like.inputs.read(X, self.scale.device)

        def of_output(j: int) -> Tensor:
            return pointwise_gradient(lambda x: self.mean(x)[..., j], points)

        return self._like.outputs.shaped(
            torch.stack([*map(of_output, range(len(self.tasks)))], -2), -2
        )


class FittedLinked(Responses):
    """A `FittedModel` of tasks that were observed at the same points."""

    def __init__(
        self, name: str, fitter: Fitter, state: CoupledState, tasks: Sequence[int], rows: Rows
    ) -> None:
        super().__init__(fitter, state, tasks, rows := detached(rows))
        self.name, self.observations = name, Observations(rows, pool(rows), rows.inputs)

    def snapshot(self) -> FittedLinked:
        return self

    @property
    def all_points(self) -> Tensor:
        """Those of every response, over whose range it predicts well."""
        return self.state.runs.X

    def plot(self, ax: Axes | None = None, **options: Unpack[ModelPlot]) -> Axes:
        return drawn(self, ax, options)

    def _by_output(self, values: Tensor) -> Tensor:
        """(n, m), from a value for each of the state's means."""
        return torch.stack([values[self.state.runs.task == task] for task in self.tasks], -1)

    @cached_property
    @grad_mode(False)
    def _left_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Errors, their variances, and the noise in those. A point takes all its runs along."""
        errors, variances = map(self._by_output, self.state.left_out())
        square = self.scale.square()
        return self.scale * errors, square * variances, square * self._by_output(self.state.noise)

    def _plain(self, mean: Tensor, variance: Tensor) -> Prediction:
        outputs = self.observations.outputs
        return Prediction(outputs.shaped(mean), outputs.shaped(variance), outputs)

    def leave_one_out(self) -> Prediction:
        errors, variances, noise = self._left_out
        return self._plain(
            self.observations.points.means - errors, (variances - noise).clamp_min(0)
        )

    @grad_mode(False)
    def residuals(self) -> Residuals:
        _, variances, noise = self._left_out
        shares = (noise / variances).nan_to_num(0).clamp(0, 1)
        X = self.observations.X
        return Residuals(self.observations, self.mean(X), shares, self.run_variance(X), False)

    @cached_property
    def smoother(self) -> Smoother:
        def refuse() -> np.ndarray:
            raise InputError(f"This check is for a model of one response, not for {self.name}.")

        (errors, variances, _), residuals = self._left_out, self.residuals()
        process = ProcessErrors(to_numpy(errors), to_numpy(variances), None)
        return Smoother(
            to_numpy(residuals.fitted), to_numpy(residuals.shares), refuse, False, process=process
        )

    def cross_validate(self, folds: Folds, seed: int) -> Prediction:
        runs, X = self.state.runs, self.observations.X

        def without(left: Tensor) -> Tensor:
            gone = (runs.X[:, None] == X[left]).all(-1).any(-1)
            if min(int((runs.task[~gone] == task).sum()) for task in self.tasks) < 2:
                raise InputError("Without a fold, too few points are left. Use more folds.")
            return self.fitter.fit(runs.rows(~gone), self.tasks).moments(X[left], self.tasks).mT

        mean, variance = over_folds(
            folds,
            lambda _, left: torch.stack([*map(without, left)], 1),
            self.observations.points.means,
        )
        return self._plain(self.offset + self.scale * mean, self.scale.square() * variance)

    def draws(self, count: int, sample: Callable[[int], Tensor], rng: np.random.Generator) -> Draws:
        width = (len(self.state.runs.y) + _ANCHORS) * len(self.state.tasks)
        if count == 0:
            return Draws(0, lambda X: self.mean(X)[None], width)
        anchors = sample(max(50, _ANCHORS // len(self.tasks)))
        paths = error_paths(self.error_model.doubtful, count, anchors, self.tasks, rng)
        # They spread as far as the intervals do, on average.
        reach = self.errors(anchors).offsets(0.05)[1] / NormalDist().inv_cdf(0.95)
        drawn = paths(anchors).square().mean((0, 2))
        stretch = (reach.square().mean(0) / drawn.clamp_min(1e-300)).sqrt()

        def at(X: Tensor) -> Tensor:
            mean = self.mean(X)[None]
            return torch.cat([mean, mean + stretch * paths(X).mT])

        return Draws(count, at, max(width, count * len(self.tasks)))

    def refits(self, resampling: Resampling, rng: np.random.Generator) -> Refits:
        return DrawnRefits.of(self, resampling, rng)
