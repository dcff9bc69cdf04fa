"""Priors for the parameters of outputs that are made of events, as flags and counts are.

On the scale of a link an output has no unit, so something is known before any run: a rate seldom
changes by a factor of a million. Flags and small counts need that knowledge, since the likelihood
alone calls a few events either a constant or a set of spikes.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.kriging.fitting.likelihood import Prior
from torchdase.kriging.fitting.search import Search
from torchdase.kriging.parameters import Parameters

# The mean and the deviation of a log lengthscale in the unit cube, less ½ log k for k inputs.
# Longer ones gain on smooth responses, and lose on those that turn more than once.
_LOG_LENGTHSCALE = (-0.2, 0.5)
# The same for the log process variance. Its middle is a deviation of 4.5 on the link's scale.
_LOG_VARIANCE = (3.0, 1.2)
# Events say little about roughness, so the likelihood would pick a family by luck. Any other than
# the Gaussian must gain so much log likelihood.
_COST_OF_ROUGHNESS = 1.0


def with_latent_priors(search: Search, features: int, scale: Tensor, applies: Tensor) -> Search:
    """The search with priors for those of its S samples to which `applies` (S,) says they do.

    `scale` (S,) is what their working responses were divided by. `features` counts the
    lengthscales, which are the first parameters.
    """
    mean, precision = torch.zeros_like(search.lower), torch.zeros_like(search.lower)
    mean[:, :features] = _LOG_LENGTHSCALE[0] + math.log(max(features, 1)) / 2
    precision[:, :features] = _LOG_LENGTHSCALE[1] ** -2
    Parameters.of(mean).log_variance.copy_(_LOG_VARIANCE[0] - 2 * scale.log())
    Parameters.of(precision).log_variance.fill_(_LOG_VARIANCE[1] ** -2)
    prior = Prior(mean, precision * applies[:, None] * (search.lower < search.upper))
    costs = [_COST_OF_ROUGHNESS * (family.name != "gaussian") for family in search.families]
    family_costs = applies[:, None] * as_float64(costs, applies.device)
    return replace(search, prior=prior, family_costs=family_costs)
