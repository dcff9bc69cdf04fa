"""Kriging of a random simulator whose runs come in blocks of common random numbers.

An observation is the mean of m runs at a point x, on the streams of a block. It is

    f(x) + (offset + smooth(x) + white(x)) / √m

where f is the expected output, and the other three are drawn anew for each block. With ρ the
correlation, Matérn 5/2 or Gaussian, and δ = 1 between equal points, the covariance over σ² is

    ρ + nugget · δ + [same block] · (offset + smooth · ρ + white · δ) / max(m, m′)

The likelihood thus finds out how well the streams synchronise: perfectly if `white` is 0, and not
at all if `offset` and `smooth` are. The nugget is roughness of f, which no replication removes.

A cheap level of fidelity has a cheapness c, the logarithm of how many of its runs cost as much as
one of the last level. Its expected output is f plus a bias of its own, which adds

    [same cheap level] · (shift + bias · ρ)

to the covariance. Its noise is exp(growth · c) times as large: growth is 1 for a shorter run, and 0
for a coarser mesh.

Where single runs matter, as for a tail, the noise's size must be free to vary too. With a centre
c₀, it is then multiplied by exp(slopes · (x − c₀)).

A row is the features, c, the block's label, and 1/m. For f itself the first and the last are 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.kriging.correlations import FAMILIES, Correlation, Family, Pullback
from torchdase.kriging.fitting.likelihood import Likelihood, Prior, Samples
from torchdase.kriging.fitting.search import Estimate, Search
from torchdase.kriging.fitting.warm_start import WarmStart
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Predictor, factorize, kriging_mean

# Means and deviations of the priors. The inputs' lengthscales are held close together, since
# noisy data would otherwise declare inputs irrelevant by chance.
_LOG_LENGTHSCALE, _LOG_ANISOTROPY = (-1.0, 0.5), (0.0, 0.3)
_LOG_VARIANCES = {"offset": (-2, 3), "smooth": (-1.5, 1.5), "white": (-4, 3), "nugget": (-6, 3)}
_FREE_LOG_LENGTHSCALE, _OF_EXACT_RUNS = 1.0, {"white": (-16, 1), "nugget": (-14, 5)}
# A few runs of the last level show that a cheap one is off long before they show how that varies.
# So the bias is expected to be about as large as the shift.
_OF_LEVELS = {"log shift": (-3, 3), "log of bias over shift": (-0.5, 1), "growth": (0.5, 0.5)}
_GROWTH_BOUNDS = (-1.0, 1.5)
# The deviation of the prior for the slopes of the log noise, on the unit cube.
_NOISE_SLOPE = 1.5
# The columns of a row that follow its features.
EXTRA_COLUMNS = 3
CHEAPNESS, BLOCK, INVERSE_COUNT = range(-EXTRA_COLUMNS, 0)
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
    shift: Tensor
    bias: Tensor
    growth: Tensor
    slopes: Tensor  # with a dimension for the features, or for none if the noise's size is constant
    centre: Tensor | None

    @classmethod
    def unpacked(cls, x: Tensor, centre: Tensor | None = None) -> BlockParameters:
        """From the slopes if there is a centre, a common log lengthscale, each feature's deviation
        from that, and the priors' parameters."""
        count = 0 if centre is None else len(centre)
        slopes, x = x[..., :count], x[..., count:]
        *of_noise, shift, bias_over_shift = x[..., -7:-1].exp().unbind(-1)
        offset, smooth, white, nugget = of_noise
        lengthscales, bias = x[..., :1] + x[..., 1:-7], shift * bias_over_shift
        return cls(
            lengthscales, offset, smooth, white, nugget, shift, bias, x[..., -1], slopes, centre
        )

    @classmethod
    def of(cls, predictor: Predictor) -> BlockParameters:
        return cls.unpacked(predictor.correlation.parameters, BlockFamily.of(predictor).centre)

    def noise_sizes(self, features: Tensor) -> Tensor:
        """(members, points) for features (points, k): the factor on the noise there."""
        if self.centre is None:
            return features.new_ones(1, len(features))
        return (self.slopes @ (features - self.centre).mT).exp()

    def noise_factor(self, overlap: _Overlap) -> Tensor:
        """[same block] / max(m, m′), times the noise's sizes and a cheap level's growth."""
        factor = overlap.of_blocks
        if self.centre is not None:
            first, second = map(self.noise_sizes, overlap.features)
            factor = factor * first[..., :, None] * second[..., None, :]
        if overlap.cheapness is None:
            return factor
        return factor * (self.growth[..., None, None] * overlap.cheapness).exp()

    def covariance(self, correlation: Tensor, overlap: _Overlap) -> Tensor:
        """For ρ, which has two more dimensions."""
        offset, smooth, white, nugget, shift, bias = (part[..., None, None] for part in self[1:7])
        same = _coincidence(correlation)
        noise = self.noise_factor(overlap) * (offset + smooth * correlation + white * same)
        covariance = correlation + nugget * same + noise
        if overlap.cheapness is None:
            return covariance
        return covariance + (overlap.cheapness > 0) * (shift + bias * correlation)


class _Overlap(NamedTuple):
    """What each pair of rows has in common."""

    of_blocks: Tensor  # [same block] / max(m, m′)
    cheapness: Tensor | None  # c if both are of that level, and else 0; None with a single level
    features: tuple[Tensor, Tensor]  # of the first rows, and of the second

    @classmethod
    def of(cls, A: Tensor, B: Tensor, has_levels: bool) -> _Overlap:
        first, second = A[..., :, None, -EXTRA_COLUMNS:], B[..., None, :, -EXTRA_COLUMNS:]
        of_blocks = (first[..., 1] == second[..., 1]) * first[..., 2].minimum(second[..., 2])
        cheapness = (first[..., 0] == second[..., 0]) * first[..., 0] if has_levels else None
        return cls(of_blocks, cheapness, (features_of(A), features_of(B)))


def features_of(rows: Tensor) -> Tensor:
    return rows[..., :-EXTRA_COLUMNS]


def _coincidence(correlation: Tensor) -> Tensor:
    """δ, as a correlation of so short a range that only rounding error lies within it."""
    return ((correlation.detach() - 1) * 1e10).clamp(-100, 0).exp()


class BlockFamily(Family):
    name = "blocks"
    extra_columns = EXTRA_COLUMNS

    def __init__(
        self, has_levels: bool = False, centre: Tensor | None = None, base: str = "matern52"
    ) -> None:
        """A `centre` is for single runs. Their noise has slopes, and as the levels then share
        streams, a cheap run has the last level's noise and more. `base` names ρ."""
        self.has_levels, self.centre = has_levels, centre
        self.base = FAMILIES[base]

    @staticmethod
    def of(predictor: Predictor) -> BlockFamily:
        return cast(BlockFamily, predictor.correlation.families[0])

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        named = BlockParameters.unpacked(parameters, self.centre)
        correlation = self.base.matrix(named.log_lengthscales, features_of(A), features_of(B))
        return named.covariance(correlation, _Overlap.of(A, B, self.has_levels))

    def diagonal(self, parameters: Tensor, A: Tensor) -> Tensor:
        cheapness = A[..., None, :, -EXTRA_COLUMNS] if self.has_levels else None
        named = BlockParameters.unpacked(parameters, self.centre)
        inverse_counts = A[..., None, :, -1]
        if self.centre is not None:
            inverse_counts = inverse_counts * named.noise_sizes(features_of(A))[:, None].square()
        overlap = _Overlap(inverse_counts, cheapness, (A, A))
        ones = torch.ones_like(inverse_counts)
        return named._replace(centre=None).covariance(ones, overlap)[..., 0, :]


class _BlockLikelihood(Likelihood):
    overlap: _Overlap  # (n, n)
    family: BlockFamily

    def _tuned(
        self, parameters: Tensor, design: Tensor, choice: Tensor, added: Tensor
    ) -> tuple[Tensor, Pullback]:
        named, overlap = BlockParameters.unpacked(parameters, self.family.centre), self.overlap
        pairs, by_lengthscales = self.family.base.pairs(named.log_lengthscales, self.pairs, design)
        correlation = self.pairs.unpack(pairs)
        correlation.diagonal(dim1=-2, dim2=-1).fill_(1)
        matrix = named.covariance(correlation, overlap)
        matrix.diagonal(dim1=-2, dim2=-1).add_(added)

        def pullback(weights: Tensor) -> Tensor:
            shared, same = weights * named.noise_factor(overlap), _coincidence(correlation)
            of_correlation = weights + named.smooth[:, None, None] * shared
            terms = [shared, shared * correlation, shared * same, weights * same]
            by_growth = torch.zeros_like(parameters[:, :1])
            by_slopes = parameters[:, :0]
            if overlap.cheapness is not None or self.family.centre is not None:
                noise_terms = zip(named[1:4], terms, strict=False)
                noise = sum(variance[:, None, None] * term for variance, term in noise_terms)
            if self.family.centre is not None:
                by_slopes = cast(Tensor, noise).sum(-1) @ (overlap.features[0] - self.family.centre)
            if overlap.cheapness is not None:
                of_level = weights * (overlap.cheapness > 0)
                of_correlation = of_correlation + named.bias[:, None, None] * of_level
                by_growth = (overlap.cheapness * noise).sum((-2, -1))[:, None] / 2
                terms += [of_level, of_level * correlation]
            sums = torch.stack([term.sum((-2, -1)) for term in terms], -1)
            sums = torch.nn.functional.pad(sums, (0, 6 - len(terms)))
            by_variances = sums * torch.stack(named[1:7], -1) / 2
            by_variances[:, -2] += by_variances[:, -1]
            by_features = by_lengthscales(self.pairs.pack(of_correlation))
            by_level = by_features.sum(-1, keepdim=True)
            return torch.cat([by_slopes, by_level, by_features, by_variances, by_growth], -1)

        return matrix, pullback


@dataclass(frozen=True, kw_only=True)
class _BlockSearch(Search):
    overlap: _Overlap
    family: BlockFamily

    def likelihood(self, samples: Samples) -> Likelihood:
        likelihood = _BlockLikelihood(samples, self.families, "reml", True, self.prior)
        likelihood.overlap, likelihood.family = self.overlap, self.family
        return likelihood


def block_prior(
    features: int,
    extent: float,
    device: torch.device,
    has_slopes: bool = False,
    noisy_features: int | None = None,
) -> Prior:
    """For points that span `extent` in a typical feature. Its mean is a fit's first start.

    The lengthscales of the first `noisy_features`, by default all, are held close together. If
    there are none, the runs are exact: they then need hardly any prior, and have no white noise.
    """
    tied = features if noisy_features is None else noisy_features
    level = _LOG_LENGTHSCALE[0] + math.log(extent * math.sqrt(features))
    anisotropies = [_LOG_ANISOTROPY] * tied + [(0.0, _FREE_LOG_LENGTHSCALE)] * (features - tied)
    variances = _LOG_VARIANCES if tied else _LOG_VARIANCES | _OF_EXACT_RUNS
    parts = [
        (level, _LOG_LENGTHSCALE[1] if tied else _FREE_LOG_LENGTHSCALE),
        *anisotropies,
        *variances.values(),
    ]
    parts = [(0.0, _NOISE_SLOPE)] * features * has_slopes + parts + [*_OF_LEVELS.values()]
    mean, std = as_float64([*parts, (0, math.inf), (math.log(_JITTER), math.inf)], device).T
    return Prior(mean, std**-2)


def estimate_blocks(
    rows: Tensor,
    y: Tensor,
    starts: Tensor,
    prior: Prior,
    shared: bool,
    family: BlockFamily,
    tied: list[int],
    max_rounds: int,
) -> Estimate:
    """The posterior mode by restricted likelihood, for each row of y (members, n) from its start.

    Unless streams are `shared`, a block has no effect. The `tied` members have white noise, and
    no nugget.
    """
    (members, n), k = y.shape, rows.shape[-1] - EXTRA_COLUMNS
    slopes = 0 if family.centre is None else k
    offset, smooth, white, nugget, shift, _, growth = range(slopes + k + 1, slopes + k + 8)
    lower, upper = prior.mean.clone(), prior.mean.clone()
    lower[:offset] -= 4
    upper[:offset] += 4
    lower[offset:growth], upper[offset:growth] = _LOG_VARIANCE_BOUNDS
    if family.has_levels:
        lower[growth], upper[growth] = _GROWTH_BOUNDS
        lower[growth] *= family.centre is None
    else:
        lower[shift:growth] = upper[shift:growth] = prior.mean[shift:growth]
    if not shared:
        lower[offset : smooth + 1] = upper[offset : smooth + 1] = _LOG_ABSENT
    lower, upper = (end.repeat(members, 1) for end in (lower, upper))
    lower[tied, white] = _LEAST_LOG_WHITE
    lower[tied, nugget] = upper[tied, nugget] = _LOG_ABSENT
    overlap = _Overlap.of(rows, rows, family.has_levels)
    search = _BlockSearch(
        (family.base,), "reml", True, lower, upper, prior, overlap=overlap, family=family
    )
    samples = Samples.ordinary(features_of(rows), y)
    curvature = [*[n / 20] * slopes, n / 4, *[n / k] * k, 1, 2, 2, 0.5, 0.5, 1, n / 4, 1, 1]
    hessian = (as_float64(curvature, y.device) + prior.precision).diag().expand(members, -1, -1)
    start = WarmStart(starts, samples.design, _TOLERANCE, hessian, max_rounds=max_rounds)
    return start.estimate(samples, search)


def fixed_parameters(
    features: int, lengthscale: float, variance: float, white: float, device: torch.device
) -> Tensor:
    """For a latent function with that variance, whose runs have only `white` noise."""
    shift, bias, _ = (mean for mean, _ in _OF_LEVELS.values())
    of_noise = [_LOG_ABSENT, _LOG_ABSENT, math.log(white / variance), _LOG_ABSENT]
    level = math.log(lengthscale * math.sqrt(features))
    correlation = [level, *[0] * features, *of_noise, shift, bias, 0]
    return as_float64([*correlation, math.log(variance), math.log(_JITTER)], device)


def logit_parameters(features: int, device: torch.device) -> Tensor:
    """For the logit of a probability on the unit cube, whose few events could not estimate them."""
    return fixed_parameters(features, _LOGIT_LENGTHSCALE, _LOGIT_VARIANCE, 4, device)


def block_predictor(
    rows: Tensor, y: Tensor, x: Tensor, noise: Tensor, family: BlockFamily
) -> Predictor:
    """For outputs y (members, n) with further known `noise`, and x from `estimate_blocks`."""
    choice, named = torch.zeros(len(y), dtype=torch.long, device=y.device), Parameters.of(x)
    correlation = Correlation((family,), choice, named.correlation)
    variance = named.log_variance.exp()
    added = named.log_nugget[:, None].exp() + noise / variance[:, None]
    factors = factorize(correlation, rows, torch.ones_like(rows[:, :1]), y, added)
    return Predictor(correlation, rows, variance, factors)


def expected_at_rows(predictor: Predictor) -> Callable[[Predictor], Tensor]:
    """From a predictor with these rows and parameters to each row's expectation, (members, n)."""
    rows = predictor.X
    cross = predictor.correlation.matrix(torch.cat([rows[:, :-1], 0 * rows[:, -1:]], -1), rows)
    basis = torch.ones_like(rows[:, :1])
    return lambda own: kriging_mean(cross, basis, own.factors.coefficients, own.factors.weights)


def shared_parameters(parameters: Tensor) -> Tensor:
    """The correlation's parameters, with the white noise and the nugget switched off."""
    shared = parameters.clone()
    shared[..., -5:-3] = _LOG_ABSENT
    return shared
