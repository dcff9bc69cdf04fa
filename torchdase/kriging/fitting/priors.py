"""Priors on the parameters of a process, for fits whose runs are too few or too noisy alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.kriging.fitting.likelihood import Prior
from torchdase.kriging.fitting.search import Search
from torchdase.kriging.parameters import Parameters


class ProcessPrior(NamedTuple):
    """Normal priors on a process's log parameters, each as a mean and a standard deviation.

    Lengthscales are in the unit cube. Points lie further apart in more inputs, so for k of them the
    mean of a log lengthscale rises by ½ log k. The nugget's prior is flat.
    """

    log_lengthscale: tuple[float, float]
    log_variance: tuple[float, float] = (0.0, math.inf)

    def on(self, features: int, size: int, device: torch.device) -> Prior:
        """For `size` packed parameters, of which the first `features` are lengthscales."""
        level, spread = self.log_lengthscale
        lengthscales = [(level + math.log(max(features, 1)) / 2, spread)] * features
        flat = (0.0, math.inf)
        others = [*[flat] * (size - features - 2), self.log_variance, flat]
        mean, std = as_float64([*lengthscales, *others], device).T
        return Prior(mean, std**-2)


# For outputs that are made of events, as flags and counts are. The likelihood alone calls a few
# events either a constant or a set of spikes. But on a link's scale an output has no unit, so
# something is known before any run: the middle here is a deviation of 4.5. Longer lengthscales gain
# on smooth responses, and lose on those that turn more than once.
_OF_EVENTS = ProcessPrior(log_lengthscale=(-0.2, 0.5), log_variance=(3.0, 1.2))
# For means that hardly stand out from their noise. The likelihood alone often calls them a
# constant, with intervals that are far too narrow, or follows one lucky point. The process variance
# is relative to the spread, which is the means' variance plus their average noise.
_UNDER_NOISE = ProcessPrior(log_lengthscale=(0.0, 0.8), log_variance=(3.0, 1.5))
# That prior counts in full if the noise is this share of that spread, and fades below it.
_FULL_PRIOR_SHARE = 0.25
# Events say little about roughness, so the likelihood would pick a family by luck. Any other than
# the Gaussian must gain so much log likelihood.
_COST_OF_ROUGHNESS = 1.0


def with_prior_under_noise(search: Search, features: int, means: Tensor, noise: Tensor) -> Search:
    """The search with the prior `_UNDER_NOISE` for those of its S samples that have no other.

    `means` and their `noise` variances are standardised, and (S, n). Autograd can follow the prior
    back to both. Its precision is in proportion to the noise's share, so precise means get the
    likelihood's own estimate.
    """
    average_noise = noise.mean(-1, keepdim=True)
    spread = (means.var(-1, correction=0, keepdim=True) + average_noise).clamp_min(1e-300)
    weight = (average_noise / spread / _FULL_PRIOR_SHARE).clamp_max(1)
    mean, precision = _UNDER_NOISE.on(features, search.lower.shape[-1], means.device)
    is_variance = torch.zeros_like(mean)
    Parameters.of(is_variance).log_variance.fill_(1)
    mean = mean + is_variance * spread.log()
    precision = precision * weight * (search.lower < search.upper)
    if (other := search.prior) is not None:
        has_other = other.precision.any(-1, keepdim=True)
        mean = other.mean.where(has_other, mean)
        precision = other.precision.where(has_other, precision)
    return replace(search, prior=Prior(mean, precision))


def with_priors_for_events(
    search: Search, features: int, scale: Tensor, has_events: Tensor
) -> Search:
    """The search with priors for those of its S samples that are made of events.

    `scale` (S,) is what their working responses were divided by. `features` counts the
    lengthscales, which are the first parameters.
    """
    mean, precision = _OF_EVENTS.on(features, search.lower.shape[-1], scale.device)
    mean = mean.repeat(len(scale), 1)
    Parameters.of(mean).log_variance.sub_(2 * scale.log())
    prior = Prior(mean, precision * has_events[:, None] * (search.lower < search.upper))
    costs = [_COST_OF_ROUGHNESS * (family.name != "gaussian") for family in search.families]
    family_costs = has_events[:, None] * as_float64(costs, has_events.device)
    return replace(search, prior=prior, family_costs=family_costs)
