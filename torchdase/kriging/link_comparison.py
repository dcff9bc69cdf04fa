"""The contest between an output's link and the identity, where the runs alone do not settle it.

The presumed one has been fitted: the link if the noise suggests it, and otherwise the identity. The
other challenges it with one short descent from its parameters. Both are judged in the output's
units, by their likelihood and by their leave-one-out errors. The likelihood alone would prefer the
logarithm for being right about the small values, even where it overshoots the large ones.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import to_numpy
from torchdase.kriging.fitting.fit import refit
from torchdase.kriging.fitting.scoring import ROUGH_MODE, at_mode
from torchdase.kriging.link_evidence import LARGE_NOISE
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet
from torchdase.metamodel.links import RangeLink

# The log likelihood that a link must gain, and that the identity must gain over a link which the
# noise calls for. The identity has that much where a mean with little noise runs straight to zero.
_LEAST_GAIN, _LEAST_GAIN_OF_IDENTITY = 3.0, 6.0
# The share of the leave-one-out error that a challenger may leave: to win, and to win clearly.
# Allowing more would let luck decide between equals.
_ERROR_TO_WIN, _CLEAR_ERROR = 0.65, 0.25
# Single runs are noisy if the identity's nugget has this share of their variance, and the link's
# error is at most so many times the identity's.
_NOISE_SHARE, _LEVEL_ERROR = 0.02, 1.1
# More points than this would make the contest slower, and its verdict no surer.
_MOST_POINTS = 200
# The challenger's nugget starts at least here, since at a tiny one the likelihood has no slope.
_FIRST_LOG_NUGGET = -2.0
# Its lengthscales start within these, since the likelihood has no slope at an extreme one.
_FIRST_LOG_LENGTHSCALES = (-1.5, 1.0)


class Challenge(NamedTuple):
    """How the challenger did. Each field is (..., 1, m)."""

    gain: Tensor  # in log likelihood
    error_ratio: Tensor  # its leave-one-out error over the fitted model's
    is_replicated: Tensor  # then both errors are mostly noise, and their ratio says little
    shows_large_noise: Tensor  # whether single runs turn out to have noise that an end holds in

    def wins(self, is_identity: Tensor) -> Tensor:
        """`is_identity` says for which outputs the challenger is the identity."""
        is_closer = self.error_ratio < _ERROR_TO_WIN
        as_link = (self.gain > _LEAST_GAIN) & (is_closer | self.is_replicated)
        # Had the runs shown that noise before the fit, the link would have been the one to beat.
        as_link |= self.shows_large_noise & (self.gain > -_LEAST_GAIN_OF_IDENTITY)
        as_identity = (self.gain > _LEAST_GAIN_OF_IDENTITY) & is_closer
        return (as_identity | (self.error_ratio < _CLEAR_ERROR)).where(is_identity, as_link)

    def wins_clearly(self) -> Tensor:
        return (self.gain > _LEAST_GAIN) & (self.error_ratio < _CLEAR_ERROR)


def challenge(state: KrigingState, plain: TrainingSet, link: RangeLink) -> Challenge:
    """Hold a quick fit with another link against the state. `plain` has its runs without a link.

    Replications keep the noise that the state gives them, so that only the means are compared.
    """
    is_replicated = plain.points.run_variances.any(-2, keepdim=True)
    has_runs = plain.rows.noise is None and bool(is_replicated.any())
    rows = state.data.given_rows_of_means() if has_runs else plain.rows
    data = TrainingSet.of(rows, plain.options, link=link)
    correlation, log_variance, log_nugget = state.parameters
    if plain.options.user_kernel is None and not plain.options.has_powers:
        correlation = correlation.clamp(*_FIRST_LOG_LENGTHSCALES)
    log_nugget = log_nugget.clamp_min(_FIRST_LOG_NUGGET)
    start, search = Parameters(correlation, 0 * log_variance, log_nugget).packed(), data.search()
    start = start.clamp(search.lower.view_as(start), search.upper.view_as(start))
    challenger = refit(KrigingState.of(data, start, state.choice))
    if data.is_scored.any():
        challenger = refit(at_mode(challenger, ROUGH_MODE))
    gain = data.outputs_last((challenger.log_likelihood() - state.log_likelihood())[..., None])
    error_ratio = _typical_error(challenger) / _typical_error(state)
    # A nugget may also be only what the link cannot follow, but then the identity needs none. Yet
    # the identity may take a few wild runs for signal, and then it is far less likely.
    spread = plain.points.means.var(-2, keepdim=True)
    are_noisy = (state.nugget_variance > _NOISE_SHARE * spread) | (gain > _LEAST_GAIN)
    has_large_nugget = challenger.nugget_variance >= LARGE_NOISE**2
    is_large = are_noisy & has_large_nugget & (error_ratio < _LEVEL_ERROR)
    return Challenge(gain, error_ratio, is_replicated, is_large)


def _typical_error(state: KrigingState) -> Tensor:
    """The squared mean root of the leave-one-out errors.

    A higher power would be decided by the one largest output, which neither model can predict once
    it is left out.
    """
    return state.left_out_errors().abs().sqrt().mean(-2, keepdim=True).square()


def part_of(plain: TrainingSet) -> TrainingSet:
    """The training set itself, or if it is large the runs at an even part of its points."""
    n, k = plain.points.X.shape[-2:]
    if n <= _MOST_POINTS:
        return plain
    # Points are ranked along a fixed direction, so that the order of the rows does not matter.
    X = to_numpy(plain.points.X).reshape(-1, n, k)[0]
    direction = np.random.default_rng(0).normal(size=k)
    ranked = ((X - X.min(0)) / np.ptp(X, axis=0).clip(1e-300) @ direction).argsort()
    chosen = ranked[np.linspace(0, n - 1, _MOST_POINTS).round().astype(int)]
    index = np.flatnonzero(np.isin(to_numpy(plain.points.point_of_row), chosen))
    rows = plain.rows.take(torch.as_tensor(index, device=plain.device))
    # A part may lack the replications that a model of the noise needs.
    noise = "joint" if plain.options.noise == "joint" else "sample"
    return TrainingSet.of(rows, replace(plain.options, inducing_points=None, noise=noise))
