"""Kriging of a random simulator whose runs come in blocks of common random numbers.

An observation is the mean of m runs at a point x, on the streams of a block. It is

    f(x) + (offset + smooth(x) + white(x)) / √m

where f is the expected output, and the other three are drawn anew for each block. With ρ the
Matérn 5/2 correlation and δ = 1 between equal points, the covariance over σ² is

    ρ + nugget · δ + [same block] · (offset + smooth · ρ + white · δ) / max(m, m′)

The likelihood thus finds out how well the streams synchronise: perfectly if `white` is 0, and not
at all if `offset` and `smooth` are. The nugget is roughness of f, which no replication removes.

A row is the features, the block's label, and 1/m. For f itself the last is 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.kriging.correlations import FAMILIES, Correlation, Family, Pullback, TunedFamily
from torchdase.kriging.fitting.likelihood import Likelihood, Prior, Samples
from torchdase.kriging.fitting.search import Estimate, Search
from torchdase.kriging.fitting.warm_start import WarmStart
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Predictor, factorize, kriging_mean

_MATERN = FAMILIES["matern52"]
assert isinstance(_MATERN, TunedFamily)

# Means and deviations of the priors. The inputs' lengthscales are held close together, since
# noisy data would otherwise declare inputs irrelevant by chance.
_LOG_LENGTHSCALE, _LOG_ANISOTROPY = (-1.0, 0.5), (0.0, 0.3)
_LOG_VARIANCES = {"offset": (-2, 3), "smooth": (-1.5, 1.5), "white": (-4, 3), "nugget": (-6, 3)}
# The range of those log variances, and the value that switches one off.
_LOG_VARIANCE_BOUNDS, _LOG_ABSENT = (-16.0, 6.0), -100.0
# For an output with many ties, which would otherwise drive it to 0.
_LEAST_LOG_WHITE = -2.0
# The fixed parameters of a flag's logit.
_LOGIT_LENGTHSCALE, _LOGIT_VARIANCE = 0.5, 25.0
# On the diagonal, for cells that the model cannot tell apart.
_JITTER = 1e-9
# In log likelihood. The next step's fit goes on from here.
_TOLERANCE = 0.1


class BlockParameters(NamedTuple):
    """Each has the members' shape, and the first also a dimension for the features."""

    log_lengthscales: Tensor
    offset: Tensor
    smooth: Tensor
    white: Tensor
    nugget: Tensor

    @classmethod
    def unpacked(cls, x: Tensor) -> BlockParameters:
        """From a common log lengthscale, each feature's deviation, and four log variances."""
        return cls(x[..., :1] + x[..., 1:-4], *x[..., -4:].exp().unbind(-1))

    def covariance(self, correlation: Tensor, overlap: Tensor) -> Tensor:
        """For ρ and the factor [same block] / max(m, m′), which have two more dimensions."""
        offset, smooth, white, nugget = (part[..., None, None] for part in self[1:])
        same = _coincidence(correlation)
        return (
            correlation + nugget * same + overlap * (offset + smooth * correlation + white * same)
        )


def _coincidence(correlation: Tensor) -> Tensor:
    """δ, as a correlation of so short a range that only rounding error lies within it."""
    return ((correlation.detach() - 1) * 1e10).clamp(-100, 0).exp()


def _overlap(A: Tensor, B: Tensor) -> Tensor:
    same_block = A[..., :, None, -2] == B[..., None, :, -2]
    return same_block * torch.minimum(A[..., :, None, -1], B[..., None, :, -1])


class BlockFamily(Family):
    name = "blocks"
    extra_columns = 2

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        named = BlockParameters.unpacked(parameters)
        correlation = _MATERN.matrix(named.log_lengthscales, A[..., :-2], B[..., :-2])
        return named.covariance(correlation, _overlap(A, B))

    def diagonal(self, parameters: Tensor, A: Tensor) -> Tensor:
        overlap = A[..., None, :, -1]
        return BlockParameters.unpacked(parameters).covariance(torch.ones_like(overlap), overlap)[
            ..., 0, :
        ]


class _BlockLikelihood(Likelihood):
    overlap: Tensor  # (n, n)

    def _tuned(
        self, parameters: Tensor, design: Tensor, choice: Tensor, added: Tensor
    ) -> tuple[Tensor, Pullback]:
        named, overlap = BlockParameters.unpacked(parameters), self.overlap
        pairs, by_lengthscales = _MATERN.pairs(named.log_lengthscales, self.pairs, design)
        correlation = self.pairs.unpack(pairs)
        correlation.diagonal(dim1=-2, dim2=-1).fill_(1)
        matrix = named.covariance(correlation, overlap)
        matrix.diagonal(dim1=-2, dim2=-1).add_(added)

        def pullback(weights: Tensor) -> Tensor:
            shared, same = weights * overlap, _coincidence(correlation)
            own = by_lengthscales(self.pairs.pack(weights + named.smooth[:, None, None] * shared))
            terms = (shared, shared * correlation, shared * same, weights * same)
            sums = torch.stack([term.sum((-2, -1)) for term in terms], -1)
            by_variances = sums * parameters[:, -4:].exp() / 2
            return torch.cat([own.sum(-1, keepdim=True), own, by_variances], -1)

        return matrix, pullback


@dataclass(frozen=True, kw_only=True)
class _BlockSearch(Search):
    overlap: Tensor

    def likelihood(self, samples: Samples) -> Likelihood:
        likelihood = _BlockLikelihood(samples, self.families, "reml", True, self.prior)
        likelihood.overlap = self.overlap
        return likelihood


def block_prior(features: int, extent: float, device: torch.device) -> Prior:
    """For points that span `extent` in a typical feature. Its mean is a fit's first start."""
    level = _LOG_LENGTHSCALE[0] + math.log(extent * math.sqrt(features))
    parts = [(level, _LOG_LENGTHSCALE[1]), *[_LOG_ANISOTROPY] * features, *_LOG_VARIANCES.values()]
    mean, std = as_float64([*parts, (0, math.inf), (math.log(_JITTER), math.inf)], device).T
    return Prior(mean, std**-2)


def estimate_blocks(
    rows: Tensor,
    y: Tensor,
    starts: Tensor,
    prior: Prior,
    shared: bool,
    tied: list[int],
    max_rounds: int,
) -> Estimate:
    """The posterior mode by restricted likelihood, for each row of y (members, n) from its start.

    Unless streams are `shared`, a block has no effect. The `tied` members have white noise, and
    no nugget.
    """
    (members, n), k = y.shape, rows.shape[-1] - 2
    lower, upper = prior.mean.clone(), prior.mean.clone()
    lower[: k + 1] -= 4
    upper[: k + 1] += 4
    lower[k + 1 : -2], upper[k + 1 : -2] = _LOG_VARIANCE_BOUNDS
    if not shared:
        lower[k + 1 : k + 3] = upper[k + 1 : k + 3] = _LOG_ABSENT
    lower, upper = (end.repeat(members, 1) for end in (lower, upper))
    lower[tied, k + 3], lower[tied, k + 4], upper[tied, k + 4] = (
        _LEAST_LOG_WHITE,
        _LOG_ABSENT,
        _LOG_ABSENT,
    )
    search = _BlockSearch(
        (_MATERN,), "reml", True, lower, upper, prior, overlap=_overlap(rows, rows)
    )
    samples = Samples.ordinary(rows[:, :-2], y)
    curvature = as_float64([n / 4, *[n / k] * k, 1, 2, 2, 0.5, 1, 1], y.device) + prior.precision
    hessian = curvature.diag().expand(members, -1, -1)
    start = WarmStart(starts, samples.design, _TOLERANCE, hessian, max_rounds=max_rounds)
    return start.estimate(samples, search)


def logit_parameters(features: int, device: torch.device) -> Tensor:
    """For the logit of a probability on the unit cube, whose few events could not estimate them."""
    white = math.log(4 / _LOGIT_VARIANCE)
    variances = [_LOG_ABSENT, _LOG_ABSENT, white, _LOG_ABSENT, math.log(_LOGIT_VARIANCE)]
    level = math.log(_LOGIT_LENGTHSCALE * math.sqrt(features))
    return as_float64([level, *[0] * features, *variances, math.log(_JITTER)], device)


def block_predictor(rows: Tensor, y: Tensor, x: Tensor, noise: Tensor) -> Predictor:
    """For outputs y (members, n) with further known `noise`, and x from `estimate_blocks`."""
    choice, named = torch.zeros(len(y), dtype=torch.long, device=y.device), Parameters.of(x)
    correlation = Correlation((BlockFamily(),), choice, named.correlation)
    variance = named.log_variance.exp()
    added = named.log_nugget[:, None].exp() + noise / variance[:, None]
    factors = factorize(correlation, rows, torch.ones_like(rows[:, :1]), y, added)
    return Predictor(correlation, rows, variance, factors)


def expected_at_rows(predictor: Predictor) -> Callable[[Predictor], Tensor]:
    """From a predictor with these rows and parameters to its f at the rows, (members, n)."""
    rows = predictor.X
    cross = predictor.correlation.matrix(torch.cat([rows[:, :-1], 0 * rows[:, -1:]], -1), rows)
    basis = torch.ones_like(rows[:, :1])
    return lambda own: kriging_mean(cross, basis, own.factors.coefficients, own.factors.weights)
