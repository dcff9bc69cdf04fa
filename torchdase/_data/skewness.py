"""The skewness of a simulator's noise, and what it does to sample variances.

Under skewed noise a point's sample variance moves with its mean's error, cov(ȳ, s²) = μ₃/m, so
weights 1/s² pull a fit towards the short tail. s² is also more erratic than under normal noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._data.observations import Points, Rows, grouped, sum_by_point
from torchdase._numerics.devices import CPU, as_float64, to_numpy

# Skewness counts as shown beyond so many standard errors.
_SHOWN = 2.0
# A larger estimate would rest on one run.
_MOST = 4.0


class Skewness(NamedTuple):
    """Each is (..., 1, m)."""

    value: Tensor  # shrunk towards 0, by as much as its own error explains
    shown: Tensor  # whether the runs refute symmetry

    @classmethod
    def of(cls, rows: Rows, points: Points, crn: bool = False) -> Skewness:
        """Summaries of runs show none."""
        zero = torch.zeros_like(points.means[..., :1, :])
        return cls.of_runs(rows.y, points, crn) if rows.counts is None else cls(zero, zero > 0)

    @classmethod
    def of_runs(cls, y: Tensor, points: Points, crn: bool = False) -> Skewness:
        """From the points' sample skewnesses G, which do not depend on how the variance varies.

        With m runs of gamma noise of skewness γ, the mean of G is about γm/(m + 3 + 1.3|γ|).
        """
        index, m, variances = points.point_of_row, points.counts[:, None], points.run_variances
        usable = (m > 2) & (variances > 0)
        scores = (y - points.means[..., index, :]) / variances.where(usable, 1).sqrt()[
            ..., index, :
        ]
        pairs = ((m - 1) * (m - 2)).clamp_min(1)
        samples = sum_by_point(scores**3, index, len(m)) * m / pairs
        # One over the variance of G under normal noise.
        weights = usable * (m - 2) * (m + 1) * (m + 3) / (6 * m * (m - 1).clamp_min(1))
        total = weights.sum(-2, keepdim=True).clamp_min(1e-300)
        mean, size = ((weights * part).sum(-2, keepdim=True) / total for part in (samples, m))
        if crn:
            # Points that share their streams tell little more than two of them would.
            total = total.minimum(2 * weights.amax(-2, keepdim=True))
        z_squared = total * mean.square()
        value = mean * (size + 3) / (size - 1.3 * mean.abs()).clamp_min(1)
        shrunk = value.clamp(-_MOST, _MOST) * z_squared / (1 + z_squared)
        return cls(shrunk, z_squared > _SHOWN**2)


def shown_skewness(values: np.ndarray, first: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(1, m) for runs (N, m) in the groups that `distinct_rows` gives; 0 unless it is shown."""
    if len(group) < len(first) + 2:
        return np.zeros((1, values.shape[1]))
    y = as_float64(values, CPU)
    found = Skewness.of_runs(y, grouped(y, first, group))
    return to_numpy(found.value * found.shown)


def excess_kurtosis(skewness: Tensor) -> Tensor:
    """That of a gamma distribution. Few runs say too little about fourth powers."""
    return 1.5 * skewness.square()


def _log_variance_error(freedom: Tensor, skewness: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of log(s²/σ²), for s² with ν degrees of freedom.

    Under normal noise they are ψ(ν/2) − log(ν/2) and ψ′(ν/2). An excess kurtosis κ adds about
    0.7 log(1 + κ/(ν + 1)) to the variance, and takes half of that from the mean.
    """
    half, extra = freedom / 2, 0.7 * (excess_kurtosis(skewness) / (freedom + 1)).log1p()
    return half.digamma() - half.log() - extra / 2, half.polygamma(1) + extra


def unbiased_logs(variances: Tensor, freedom: Tensor, skewness: Tensor) -> tuple[Tensor, Tensor]:
    """log s² (..., n, m) less its bias, and the variance of its error."""
    # Runs that are equal by luck, as counts often are, have a variance below any that was seen.
    least = variances.where(variances > 0, torch.inf).amin(-2, keepdim=True).nan_to_num(posinf=0)
    floor = (least / 2).maximum(1e-8 * variances.mean(-2, keepdim=True)) + 1e-300
    bias, error = _log_variance_error(freedom, skewness)
    return variances.maximum(floor).log() - bias, error
