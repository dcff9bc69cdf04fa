"""Intervals that allow for the estimation of Kriging's family and parameters.

The textbook variance takes both as known, and its intervals cover too little. Here the squared
error is averaged over the families and over draws of their parameters. The result is scaled so
that the average's own leave-one-out errors are as large as it expects, and gets Student tails.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, grad_mode
from torchdase.kriging.fitting.search import Search, curvature
from torchdase.kriging.fitting.warm_start import WarmStart
from torchdase.kriging.state import KrigingState
from torchdase.results import Prediction

# Of the parameters, in each family.
_DRAWS = 8
# No family is the true one, so the likelihood's verdict between them is softened this much.
_TEMPERATURE = 5.0
# The scale starts from 1 with the weight of this many points.
_PRIOR_POINTS = 5
# Student's t gets one degree of freedom for so many points.
_POINTS_PER_FREEDOM = 4
# With more rows than this the parameters are known well enough, and only the scale is set.
_MAX_AVERAGED = 400


class Calibration:
    """Holds (draws, *members) parameter sets with their weights, and the resulting scale."""

    @grad_mode(False)
    def __init__(self, state: KrigingState) -> None:
        self._data, search = state.data, state.data.search()
        self._draws: tuple[Tensor, Tensor, Tensor] | None = None
        errors, variances = state.predictor.leave_one_out(True)
        n = errors.shape[-1]
        known = bool((search.lower == search.upper).all()) and not search.profiled
        if (
            not known
            and state.data.inducing is None
            and state.data.targets().shape[-1] <= _MAX_AVERAGED
        ):
            self._draws = self._draw(state, search)
            errors, variances = self._leave_one_out()
        size = (errors.abs() / variances.sqrt()).nan_to_num(0, 0).mean(-1) * math.sqrt(math.pi / 2)
        self.scale = size.clamp_min(1e-3) ** (0 if known else n / (n + _PRIOR_POINTS))
        self.freedom = math.inf if known else max(3.0, n / _POINTS_PER_FREEDOM)

    def _draw(self, state: KrigingState, search: Search) -> tuple[Tensor, Tensor, Tensor]:
        """Laplace's approximation around each family's best parameters."""
        samples = state.data.samples()
        families, (count, p) = len(search.families), search.lower.shape
        noise = None if samples.noise is None else samples.noise.repeat(families, 1)
        samples = replace(
            samples,
            design=samples.design.repeat(families),
            y=samples.y.repeat(families, 1),
            noise=noise,
        )
        search = search.repeated(families)
        sample = torch.arange(families * count, device=state.data.device)
        start = state.parameters.packed().reshape(count, p).repeat(families, 1)
        best = WarmStart(start, sample // count, 1e-3).estimate(samples, search)
        centre = best.x.clamp(search.lower, search.upper)
        root = torch.linalg.cholesky(curvature(samples, search, centre, best.choice))
        normals = as_float64(
            np.random.default_rng(0).standard_normal((p, _DRAWS // 2)), state.data.device
        )
        moves = torch.linalg.solve_triangular(
            root.mT, torch.cat([normals, -normals], 1), upper=True
        ).mT
        x = (
            (centre[:, None] + moves)
            .clamp(search.lower[:, None], search.upper[:, None])
            .flatten(0, 1)
        )
        sample = sample.repeat_interleave(_DRAWS)
        solved = search.likelihood(samples).solve(x, sample, sample // count)
        # Where the approximation strays into implausible parameters, they count for little.
        free = (search.lower < search.upper).sum(-1, keepdim=True)
        excess = (
            (solved.value.view(-1, _DRAWS) - best.value[:, None] - free)
            .clamp_min(0)
            .nan_to_num(1e9, 1e9)
        )
        shares = (-best.value.view(families, count) / _TEMPERATURE).softmax(0)
        weights = shares[..., None] * (-excess).softmax(-1).view(families, count, _DRAWS)

        def by_draw(values: Tensor) -> Tensor:
            return (
                values.reshape(families, count, _DRAWS, -1)
                .transpose(1, 2)
                .reshape(-1, *state.data.members, values.shape[-1])
            )

        x = by_draw(solved.x)
        choice = by_draw(sample[:, None] // count)
        weights = by_draw(weights[..., None])
        return x.nan_to_num(0), choice[..., 0], weights[..., 0].where(weights[..., 0] > 1e-3, 0)

    def _states(self) -> Iterator[tuple[KrigingState, Tensor]]:
        assert self._draws is not None
        for x, choice, weights in zip(*self._draws, strict=True):
            if weights.any():
                yield KrigingState.of(self._data, x, choice), weights[..., None]

    def _leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Without a point, the draws that it had favoured lose their advantage."""
        found = [(*own.predictor.leave_one_out(True), weights) for own, weights in self._states()]
        errors, variances, weights = map(torch.stack, zip(*found, strict=True))
        surprise = (errors.square() / variances + variances.log()) / 2
        typical = surprise.where(weights > 0, torch.nan).nanmedian(0).values
        shares = (
            (weights.log() + (surprise - typical).clamp_max(3))
            .nan_to_num(-torch.inf, neginf=-torch.inf)
            .softmax(0)
        )
        error = (shares * errors).nansum(0)
        return error, (shares * (variances + (errors - error).square())).nansum(0)

    @grad_mode(False)
    def std(self, X: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """(..., a, m): the scale of the errors at points whose textbook moments are given."""
        last = self._data.outputs_last
        if self._draws is not None:
            total, weight = torch.zeros_like(variance), 0 * variance
            for state, weights in self._states():
                own, spread = state.chunked_moments(X)
                total += (last(weights) * (spread + (own - mean).square())).nan_to_num(0)
                weight += last(weights)
            variance = total / weight
        return last(self.scale[..., None]) * variance.sqrt()

    def inflation(self, X: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """(*members): how much wider than the textbook's the 90% intervals typically are at X."""
        ratio = (self.std(X, mean, variance).mean(0) / variance.sqrt().mean(0)).nan_to_num(1, 1)
        return ratio.reshape(self._data.members) * float(
            scipy.stats.t.isf(0.05, self.freedom) / scipy.stats.norm.isf(0.05)
        )


_CALIBRATIONS: WeakKeyDictionary[KrigingState, Calibration] = WeakKeyDictionary()


def calibration_of(state: KrigingState) -> Calibration:
    """It is made when first needed, and kept for as long as the state is."""
    if state not in _CALIBRATIONS:
        _CALIBRATIONS[state] = Calibration(state)
    return _CALIBRATIONS[state]


@dataclass(frozen=True, repr=False, eq=False)
class KrigingPrediction(Prediction):
    """`mean` and `variance` are the textbook's; `interval` allows for more."""

    _state: KrigingState
    _X: Tensor

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        calibration = calibration_of(self._state)
        moments = (self.mean.detach(), self.variance.detach())
        mean, variance = (part[..., None] if self._outputs.flat else part for part in moments)
        std = self._outputs.shaped(calibration.std(self._X.detach(), mean, variance))
        half_width = scipy.stats.t.isf(tail, calibration.freedom) * std
        return self.mean - half_width, self.mean + half_width
