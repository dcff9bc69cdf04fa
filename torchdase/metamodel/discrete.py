"""The distribution of one run of a flag or a count, from its mean and its variance.

A flag is Bernoulli's. A count is negative binomial if its variance exceeds its mean, and otherwise
binomial; the two meet in Poisson's distribution.
"""

from __future__ import annotations

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.metamodel.links import RangeLink

# A variance within this share of the mean is Poisson's, where both other distributions degenerate.
_POISSON_MARGIN = 1e-3


def discrete_quantiles(
    link: RangeLink, means: Tensor, variances: Tensor, probabilities: Tensor
) -> Tensor:
    """Quantiles of the outputs that are flags or counts, and zero for the others.

    The arguments broadcast to (..., points, outputs). The result has no gradient.
    """
    means, variances, probabilities = torch.broadcast_tensors(means, variances, probabilities)
    is_high = probabilities > (link.high - means) / link.width
    quantiles = link.high.where(is_high, link.low).where(link.is_flag, 0)
    is_count = to_numpy((link.is_discrete & ~link.is_flag).expand_as(means))
    if not is_count.any():
        return quantiles
    counts = np.zeros(means.shape)
    parts = (to_numpy(part)[is_count] for part in (means, variances, probabilities))
    counts[is_count] = _count_quantiles(*parts)
    return quantiles + as_float64(counts, means.device)


def _count_quantiles(
    means: np.ndarray, variances: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    means = means.clip(1e-12, 1e9)
    excess = (variances / means - 1).clip(_POISSON_MARGIN - 1, 1e9)
    is_wide = excess > -_POISSON_MARGIN
    excess = np.where(is_wide, excess.clip(_POISSON_MARGIN), excess)
    size = means / abs(excess)
    trials = np.ceil(size)
    laws = [
        (is_wide, scipy.stats.nbinom, size, 1 / (1 + excess)),
        (~is_wide, scipy.stats.binom, trials, means / trials),
    ]
    quantiles = np.zeros_like(means)
    for applies, law, first, second in laws:
        # Most small counts are zero, which is far cheaper to find than another quantile.
        positive = applies.copy()
        positive[applies] = probabilities[applies] > law.pmf(0, first[applies], second[applies])
        wanted = probabilities[positive].clip(max=1 - 1e-12)
        quantiles[positive] = law.ppf(wanted, first[positive], second[positive])
    return quantiles
