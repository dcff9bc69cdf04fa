"""Kriging's predictive distribution in BoTorch's protocol."""

from __future__ import annotations

from functools import partial

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    BlockDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from torchdase._numerics.linalg import safe_cholesky
from torchdase.kriging.correlations import Correlation, Family
from torchdase.kriging.predictor import Projection
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import by_output
from torchdase.metamodel.links import RangeLink

# A posterior over more points than this leaves its covariance matrix unevaluated.
_DENSE_POINTS = 1024


class _Covariance(DenseLinearOperator):
    """BoTorch's cached roots factor it. Its jitter is a share of the process variance."""

    scale: Tensor | None = None

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        if self.scale is None:
            return super()._cholesky(upper)
        factor = safe_cholesky(self.tensor, self.scale)[0]
        return TriangularLinearOperator(factor.mT if upper else factor, upper=upper)


class KrigingPosterior(GPyTorchPosterior):
    """Independent outputs, each a joint normal over the points.

    GPyTorch floors variances and adds jitter in absolute terms. Variances and samples are
    computed here instead, so that they hold for outputs of any size.
    """

    def __init__(
        self, mean: Tensor, variance: Tensor, covariance: LinearOperator, scale: Tensor
    ) -> None:
        """Mean and variance are (..., q, m); the others have m in their batch only if m > 1."""
        if mean.shape[-1] == 1:
            super().__init__(MultivariateNormal(mean.squeeze(-1), covariance))
        else:
            blocks = BlockDiagLinearOperator(covariance)
            super().__init__(MultitaskMultivariateNormal(mean, blocks, interleaved=False))
        self._marginal, self._covariance, self._scale = variance, covariance, scale

    @classmethod
    def at(
        cls, state: KrigingState, X: Tensor, outputs: list[int] | None, noise: bool | Tensor
    ) -> KrigingPosterior:
        """Of some `outputs` or all. `noise` adds that of a run, or the given variances."""
        unit, seen = state.project(X)
        (mean, variance), scale = state.moments_of(unit, seen), state.process_variance
        covariance = _covariance(state, unit, seen)
        added, link = (
            state.output_run_variance(X) if noise is True else noise,
            state.data.range_link,
        )
        if outputs is not None and state.data.num_outputs > 1:
            if isinstance(added, Tensor) and (noise is True or added.shape[-1] > len(outputs)):
                added = added[..., outputs]
            member = outputs[0] if len(outputs) == 1 else torch.tensor(outputs, device=X.device)
            mean, variance, scale = mean[..., outputs], variance[..., outputs], scale[..., member]
            covariance, link = covariance[..., member, :, :], link and link.of_outputs(outputs)
        run_noise = added.to(variance).expand_as(variance) if isinstance(added, Tensor) else None
        if link is not None:
            return LinkedPosterior(link, mean, variance, covariance, scale, run_noise)
        return cls(mean, *_with_noise(variance, covariance, run_noise), scale)

    @property
    def variance(self) -> Tensor:
        return self._marginal

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        mean = self.mean
        factor = safe_cholesky(self._covariance.to_dense(), self._scale.detach())[0]
        if mean.shape[-1] == 1:
            factor = factor.unsqueeze(-3)
            if base_samples.ndim < len(sample_shape) + mean.ndim:
                base_samples = base_samples.unsqueeze(-1)
        # With the samples as columns, one product serves them all.
        columns = base_samples.reshape(-1, *base_samples.shape[len(sample_shape) :])
        draws = (factor @ columns.movedim(0, -1).transpose(-3, -2)).transpose(-3, -2)
        return mean + draws.movedim(-1, 0).reshape(*sample_shape, *draws.shape[:-1])

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Draws from torch's global generator, as BoTorch expects; see `Kriging.sample`."""
        shape, mean = torch.Size([1] if sample_shape is None else sample_shape), self.mean
        normals = torch.randn(shape + mean.shape, dtype=mean.dtype, device=mean.device)
        return self.rsample_from_base_samples(shape, normals)


class LinkedPosterior(KrigingPosterior):
    """The posterior of outputs with a link, in their own units.

    Samples go through the link, and so stay within the outputs' range. `distribution` is the normal
    one with the same means and variances as `predict`, which is what analytic criteria take.
    """

    def __init__(
        self,
        link: RangeLink,
        latent: Tensor,
        latent_variance: Tensor,
        covariance: LinearOperator,
        scale: Tensor,
        noise: Tensor | None,
    ) -> None:
        """The covariance and the scale are the latent process's. The noise is in output units."""
        mean, variance = link.moments(latent, latent_variance)
        slopes = link.slope(latent)
        ratios = (variance / latent_variance.clamp_min(1e-300)).where(
            latent_variance > 1e-30, slopes.square()
        )
        stretch = DiagLinearOperator(by_output(ratios.clamp_min(1e-300).sqrt()))
        stretched = MatmulLinearOperator(stretch, MatmulLinearOperator(covariance, stretch))
        super().__init__(mean, *_with_noise(variance, stretched, noise), scale)
        latent_noise = None
        if noise is not None:
            # Under the logarithm, this lognormal noise has the run's mean and its variance.
            latent_noise = noise / slopes.square()
            latent_noise = latent_noise.where(link.is_identity, latent_noise.log1p())
            latent = latent - link.curvature(latent) * latent_noise / 2
        self._link = link
        self._latent = KrigingPosterior(
            latent, *_with_noise(latent_variance, covariance, latent_noise), scale
        )

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return self._link.inverse(
            self._latent.rsample_from_base_samples(sample_shape, base_samples)
        )

    def quantile(self, value: Tensor) -> Tensor:
        return self._link.inverse(self._latent.quantile(value))


def _with_noise(
    variance: Tensor, covariance: LinearOperator, noise: Tensor | None
) -> tuple[Tensor, LinearOperator]:
    if noise is None:
        return variance, covariance
    return variance + noise, covariance + DiagLinearOperator(by_output(noise))


def _covariance(state: KrigingState, unit: Tensor, seen: Projection) -> LinearOperator:
    if unit.shape[-2] <= _DENSE_POINTS:
        covariance = _Covariance(state.covariance(unit, seen, unit, seen))
        covariance.scale = state.process_variance.detach()
        return covariance
    correlation, variance = state.predictor.correlation, state.process_variance[..., None, None]
    left = torch.cat([-seen.explained, seen.trend], -2).mT
    right = variance * torch.cat([seen.explained, seen.trend], -2)
    unit = unit.expand(*left.shape[:-1], -1)
    # As arguments, the parameters are indexed together with the points.
    prior = KernelLinearOperator(
        unit,
        unit,
        partial(_prior, correlation.families),
        variance=variance,
        choice=correlation.choice[..., None, None].to(unit),
        parameters=correlation.parameters[..., None, :],
    )
    return prior + MatmulLinearOperator(left, right)


def _prior(
    families: tuple[Family, ...],
    A: Tensor,
    B: Tensor,
    variance: Tensor,
    choice: Tensor,
    parameters: Tensor,
) -> Tensor:
    return variance * Correlation(families, choice[..., 0, 0], parameters[..., 0, :]).matrix(A, B)
