"""Kriging's predictive distribution in BoTorch's protocol."""

from __future__ import annotations

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, LinearOperator
from torch import Tensor

from torchdase._numerics.linalg import safe_cholesky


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
