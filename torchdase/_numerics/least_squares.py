"""Generalised least squares, for Kriging's trend and for polynomials.

Observations y with covariance LL′ and a basis F come whitened, as L⁻¹y and L⁻¹F = QT. Then

    β = T⁻¹Q′L⁻¹y,    cov β = T⁻¹T⁻ᵀ,    residual = L⁻¹(y − Fβ) = (I − QQ′)L⁻¹y
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._numerics import linalg


class LeastSquares(NamedTuple):
    orthonormal: Tensor  # Q, (..., n, q)
    triangle: Tensor  # T, (..., q, q)

    @classmethod
    def of(cls, basis: Tensor) -> LeastSquares:
        """For the whitened basis. A single column is spared LAPACK's cost for each member."""
        if basis.shape[-1] == 1:
            norm = torch.linalg.vector_norm(basis, dim=-2, keepdim=True)
            return cls(basis / norm, norm)
        return cls(*linalg.qr(basis))

    def split(self, columns: Tensor, many: bool = False) -> tuple[Tensor, Tensor]:
        """Q′ times whitened columns (..., n, c), and their residuals.

        For `many` members with one column each, sums of products beat batched matrix products.
        """
        if many:
            projected = (self.orthonormal * columns).sum(-2, keepdim=True)
            return projected.mT, columns - (self.orthonormal * projected).sum(-1, keepdim=True)
        projected = self.orthonormal.mT @ columns
        return projected, columns - self.orthonormal @ projected

    def coefficients(self, projected: Tensor) -> Tensor:
        """T⁻¹ times (..., q, c)."""
        return torch.linalg.solve_triangular(self.triangle, projected, upper=True)

    def covariance_root(self) -> Tensor:
        """T⁻¹."""
        q, like = self.triangle.shape[-1], self.triangle
        return self.coefficients(torch.eye(q, dtype=like.dtype, device=like.device))
