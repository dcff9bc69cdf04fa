"""A prediction, or its slope along one input, as a linear function of the outputs."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase.kriging.predictor import Projection
from torchdase.kriging.state import KrigingState

# The half-width of the difference that stands for the process's slope, as a share of the range.
_STEP = 1e-3


@dataclass(frozen=True)
class Functional:
    """All is by member, (*members, a), and in the outputs' units."""

    state: KrigingState
    seen: Projection
    prior: Tensor  # its variance before any run, over σ²
    least: Tensor | float = 0.0  # below which a variance over σ² is rounding error

    @property
    def mean(self) -> Tensor:
        """Less a constant that is the same for all parameters."""
        return self.state.scale * self.seen.mean

    @property
    def known_trend_variance(self) -> Tensor:
        left = (self.prior - self.seen.explained.square().sum(-2)).clamp_min(self.least)
        return self.state.process_variance[..., None] * left

    @property
    def variance(self) -> Tensor:
        of_trend = self.state.process_variance[..., None] * self.seen.trend.square().sum(-2)
        return self.known_trend_variance + of_trend

    def kriging_weights(self) -> Tensor:
        """(*members, n, a)."""
        return self.state.predictor.kriging_weights(self.seen)


def functional(state: KrigingState, X: Tensor, column: int | None) -> Functional:
    """The prediction at points (..., a, k), or its slope along one of the inputs.

    A slope is a central difference, which also exists for a process that has no derivative.
    """
    correlation = state.predictor.correlation
    if column is None:
        unit, seen = state.project(X)
        return Functional(state, seen, correlation.diagonal(unit))
    inputs, runs = state.data.rows.inputs, state.data.points.X[..., column]
    extent = (runs.amax(-1) - runs.amin(-1))[..., None]
    step = _STEP * (X[..., column] if inputs.logs[column] else extent) * (not inputs.levels[column])
    move = step[..., None] * linalg.identity(X)[column]
    (ahead, there), (behind, here) = state.project(X + move), state.project(X - move)
    rate = state.data.add_output_dim(torch.where(step > 0, 0.5 / step, 0)[..., None])[..., 0]
    rates = (rate, rate[..., None, :], rate[..., None, :])
    seen = Projection(*((a - b) * own for a, b, own in zip(there, here, rates, strict=True)))
    prior = correlation.diagonal(ahead) + correlation.diagonal(behind)
    prior = prior - 2 * correlation.paired(ahead, behind)
    return Functional(state, seen, prior * rate.square(), linalg.EPSILON * rate.square())
