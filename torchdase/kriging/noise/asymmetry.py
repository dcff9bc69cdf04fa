"""How the shape of the noise varies between the points.

A newsvendor's cost has its long tail upwards if stock is short, and downwards if it is plentiful,
so one shape for all points gets the tail wrong just where a decision is chosen. The shape is
measured by Hosking's L-skewness τ = λ₃/λ₂, which a few runs estimate with little bias. Its
departure δ(x) from the average is a Kriging model, and the standardised noise at a point is

    z(u) + P(u; τ̄ + δ(x)) − P(u; τ̄)

Here z is the pooled quantile function, τ̄ its L-skewness, and P that of Pearson's type III family.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchdase._data import replications
from torchdase._data.observations import Rows
from torchdase.kriging.noise.evidence import noise_rows
from torchdase.metamodel.observations import Observations

# Fewer runs at a point, or fewer such points, say too little about how a shape varies.
_LEAST_RUNS, _LEAST_POINTS = 5, 8


def asymmetry_rows(observations: Observations) -> Rows | None:
    """Each point's sample L-skewness with the variance of its error, if enough points have one."""
    rows, points = observations.rows, observations.points
    usable = points.counts >= _LEAST_RUNS
    if not observations.has_runs or observations.quantile or usable.sum() < _LEAST_POINTS:
        return None
    ordered = replications.padded_runs(rows, points)[usable].sort(-2).values
    counts = points.counts[usable, None, None]
    ranks = torch.arange(ordered.shape[-2], dtype=ordered.dtype, device=ordered.device)[:, None]
    # The unbiased estimates of E[y·F(y)] and E[y·F(y)²] have these weights.
    first = ranks / (counts - 1)
    second = first * (ranks - 1) / (counts - 2)
    centred = (ordered - points.means[usable, None]).nan_to_num(0)
    spread = ((2 * first - 1) * centred).sum(-2)
    varies = points.run_variances[usable] > 0
    l_skewness = ((6 * second - 6 * first + 1) * centred).sum(-2) / spread.where(varies, torch.inf)
    errors = _sampling_variance(counts[:, 0]).where(varies, 1)
    like = replace(rows, inputs=observations.inputs)
    return noise_rows(like, observations.X[usable], l_skewness, errors)


def _sampling_variance(counts: Tensor) -> Tensor:
    """Of a sample L-skewness under normal noise, to within a tenth from 5 runs on."""
    return 0.19 / (counts - 3)
