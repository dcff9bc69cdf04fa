"""Priors for the parameters of outputs whose noise follows a link.

On the scale of a link an output has no unit, so something is known before any run: a rate seldom
changes by a factor of a million. Flags and small counts need that knowledge, since the likelihood
alone calls a few events either a constant or a set of spikes.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchdase.kriging.fitting.likelihood import Prior
from torchdase.kriging.fitting.search import Search
from torchdase.kriging.parameters import Parameters

# The mean and the deviation of a log lengthscale in the unit cube, less ½ log k for k inputs.
# Longer ones gain on smooth responses, and lose on those that turn more than once.
LOG_LENGTHSCALE = [-0.5, 0.7]
# The same for the log process variance. Its middle is a deviation of 3 on the link's scale.
LOG_VARIANCE = [2.2, 1.5]


def latent_prior(search: Search, features: int, scale: Tensor, applies: Tensor) -> Prior:
    """A prior for each of the S samples, which is flat unless it `applies` (S,).

    `scale` (S,) is what their working responses were divided by. `features` counts the
    lengthscales, which are the first parameters.
    """
    mean, precision = torch.zeros_like(search.lower), torch.zeros_like(search.lower)
    mean[:, :features] = LOG_LENGTHSCALE[0] + math.log(max(features, 1)) / 2
    precision[:, :features] = LOG_LENGTHSCALE[1] ** -2
    Parameters.of(mean).log_variance.copy_(LOG_VARIANCE[0] - 2 * scale.log())
    Parameters.of(precision).log_variance.fill_(LOG_VARIANCE[1] ** -2 * (not search.profiled))
    return Prior(mean, precision * applies[:, None] * (search.lower < search.upper))
