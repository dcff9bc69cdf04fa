"""Kriging's predictions, with calibrated intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdase._numerics.devices import chunks, joined
from torchdase.kriging.state import KrigingState
from torchdase.kriging.uncertainty.calibration import calibration_of
from torchdase.kriging.uncertainty.samples import Ensemble
from torchdase.metamodel.error_law import ErrorParts, check_replications
from torchdase.metamodel.shapes import median
from torchdase.results import Prediction, RunNoise


@dataclass(frozen=True, repr=False, eq=False)
class KrigingPrediction(Prediction):
    """`mean` and `variance` are the textbook's; `interval` allows for more."""

    _state: KrigingState
    _X: Tensor

    @cached_property
    def _errors(self) -> ErrorParts:
        data = self._state.data
        check_replications(data.observations, data.options.crn)
        errors = calibration_of(self._state).errors(self._state, self._X.detach())
        return errors.map(self._outputs.shaped)

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        down, up = self._errors.offsets(tail)
        return self.mean + down, self.mean + up


@dataclass(frozen=True, repr=False, eq=False)
class ShapedPrediction(KrigingPrediction):
    """The median and the variance of the accepted resamples, with an interval within the bounds."""

    @classmethod
    def of(cls, ensemble: Ensemble, X: Tensor, noise: RunNoise) -> ShapedPrediction:
        state, outputs = ensemble.state, ensemble.state.data.rows.outputs

        def moments(part: slice) -> Tensor:
            samples = ensemble.predictions(X[..., part, :], False)
            return torch.stack([median(samples), samples.var(0)])

        parts = chunks(X.shape[-2], len(ensemble.kept) * X.shape[:-2].numel(), X.device)
        mean, variance = outputs.shaped(joined(map(moments, parts), X.shape[-2], -2))
        return cls(mean, variance, outputs, state, X, _noise=noise)

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        shape = self._state.data.options.shape
        assert shape is not None
        lower, upper = map(shape.clamp, super()._ends(tail))
        return lower, upper
