"""Kriging's predictions, with calibrated intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, Self

import torch
from torch import Tensor

from torchdase._data.columns import Outputs
from torchdase._numerics.devices import as_float64, chunks, joined
from torchdase.kriging.state import KrigingState
from torchdase.kriging.uncertainty.calibration import calibration_of
from torchdase.kriging.uncertainty.samples import Ensemble
from torchdase.metamodel.discrete import discrete_quantiles
from torchdase.metamodel.error_law import ErrorParts, check_replications
from torchdase.metamodel.links import Link, RangeLink
from torchdase.metamodel.shapes import median
from torchdase.results import Prediction, RunNoise


@dataclass(frozen=True, repr=False, eq=False)
class LatentPrediction(Prediction):
    """One whose error is normal on the scale of a link, so its intervals stay within the range."""

    _link: Link
    _latent: Tensor  # (2, ..., a, m): the latent value and its variance

    @classmethod
    def through(
        cls,
        link: Link,
        latent: Tensor,
        outputs: Outputs,
        *fields: Any,
        noise: RunNoise | None = None,
    ) -> Self:
        """From latent moments, and any further `fields` of a subclass."""
        mean, variance = map(outputs.shaped, link.moments(*latent))
        return cls(mean, variance, outputs, link, latent, *fields, _noise=noise)

    def _ends_at(self, down: Tensor, up: Tensor) -> tuple[Tensor, Tensor]:
        """The ends that lie so far from the latent value."""
        lower, upper = (self._link.inverse(self._latent[0] + offset) for offset in (down, up))
        return self._outputs.shaped(lower), self._outputs.shaped(upper)

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        half_width = -NormalDist().inv_cdf(tail) * self._latent[1].sqrt()
        return self._ends_at(-half_width, half_width)

    def _textbook_ends(self, tail: float) -> tuple[Tensor, Tensor]:
        ends = torch.stack(super()._textbook_ends(tail))
        lower, upper = self._outputs.shaped(self._link.clamp(self._with_outputs(ends)))
        return lower, upper

    def _with_outputs(self, values: Tensor) -> Tensor:
        """Values that are shaped like y, with a last dimension for the outputs."""
        return values[..., None] if self._outputs.flat else values

    def _run_ends(self, ends: Tensor, z: float, tail: float | None) -> tuple[Tensor, Tensor]:
        run_ends, link = super()._run_ends(ends, z, tail), self._link
        if not isinstance(link, RangeLink):
            return run_ends
        parts = torch.stack([*run_ends, self.mean, self.variance + self.noise_variance])
        lower, upper, mean, variance = self._with_outputs(parts)
        both = link.clamp(torch.stack([lower, upper]))
        tails = as_float64([NormalDist().cdf(-z), NormalDist().cdf(z)], mean.device)
        whole = discrete_quantiles(link, mean, variance, tails.view(2, *[1] * mean.ndim))
        lower, upper = self._outputs.shaped(whole.where(link.is_discrete, both))
        return lower, upper


@dataclass(frozen=True, repr=False, eq=False)
class KrigingPrediction(LatentPrediction):
    """`mean` and `variance` are the textbook's; `interval` allows for more."""

    _state: KrigingState
    _X: Tensor

    @cached_property
    def _errors(self) -> ErrorParts:
        data = self._state.data
        check_replications(data.observations, data.options.crn)
        return calibration_of(self._state).errors(self._state, self._X.detach())

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        return self._ends_at(*self._errors.offsets(tail))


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
        mean, variance = joined(map(moments, parts), X.shape[-2], -2)
        link = state.data.link
        latent = link(mean)
        latent = torch.stack([latent, variance / link.slope(latent).square()])
        shaped = outputs.shaped(mean), outputs.shaped(variance)
        return cls(*shaped, outputs, link, latent, state, X, _noise=noise)

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        shape = self._state.data.shape
        assert shape is not None
        lower, upper = map(shape.clamp, super()._ends(tail))
        return lower, upper
