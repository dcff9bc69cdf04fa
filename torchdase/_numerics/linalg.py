"""Batched Cholesky factors and solves."""

from __future__ import annotations

import torch
from torch import Tensor

EPSILON = torch.finfo(torch.float64).eps
# Below this order, LAPACK's inverse is slower than a triangular solve and a product.
_SMALL_ORDER = 128


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def rounding_jitter(n: int) -> float:
    """A diagonal term that outweighs the rounding errors in an n × n correlation matrix."""
    return 10 * n * EPSILON


def safe_cholesky(
    matrix: Tensor, scale: Tensor | float = 1.0, margin: Tensor | float = 1e3
) -> tuple[Tensor, Tensor]:
    """Factor each matrix after adding the smallest jitter that works, in steps of ten.

    Returns the lower factors and each member's jitter, as a multiple of `scale`. To work without
    jitter, the pivots must be `margin` times rounding error. A member that nothing mends is NaN.
    """
    floor = rounding_jitter(matrix.shape[-1])
    jitter = matrix.new_zeros(matrix.shape[:-2])
    factor, info = torch.linalg.cholesky_ex(matrix)
    pivots = factor.detach().diagonal(dim1=-2, dim2=-1).square().amin(-1)
    failed = (info != 0) | ~(pivots > margin * floor * scale)
    while failed.any():
        if floor > 1:
            return factor.masked_fill(failed[..., None, None], torch.nan), jitter
        jitter = jitter.masked_fill(failed, floor)
        shift = (jitter * scale)[..., None, None] * identity(matrix)
        factor, info = torch.linalg.cholesky_ex(matrix + shift)
        failed, floor = info != 0, 10 * floor
    return factor, jitter


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """L⁻¹B. Leading dimensions that only B has become columns, so that L is never copied."""
    extra = right.ndim - factor.ndim
    if extra <= 0:
        return torch.linalg.solve_triangular(factor, right, upper=False)
    columns = right.flatten(0, extra - 1).movedim(0, -2)
    solved = torch.linalg.solve_triangular(factor, columns.flatten(-2), upper=False)
    return solved.unflatten(-1, columns.shape[-2:]).movedim(-2, 0).unflatten(0, right.shape[:extra])


def solve_transposed(factor: Tensor, right: Tensor) -> Tensor:
    """L⁻ᵀB."""
    if factor.ndim == right.ndim == 3 and len(factor) == 1 < len(right):
        # As columns of one system, the members need no copies of L.
        columns = solve_transposed(factor[0], right.transpose(0, 1).flatten(1))
        return columns.unflatten(1, (len(right), -1)).transpose(0, 1)
    return torch.linalg.solve_triangular(factor.mT, right, upper=True)


def inverse_from_factor(factor: Tensor) -> Tensor:
    """(LLᵀ)⁻¹."""
    # On CUDA, `cholesky_inverse` waits for the host to check for errors.
    if factor.shape[-1] > _SMALL_ORDER and factor.is_cpu:
        # The result is symmetric and stored by columns, so its transpose is contiguous.
        return torch.cholesky_inverse(factor).mT
    inverse = torch.linalg.solve_triangular(factor, identity(factor), upper=False)
    return inverse.mT @ inverse


def solve_and_invert(factor: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """L⁻¹B and (LLᵀ)⁻¹; and L⁻¹ if L is small, where one solve for both saves LAPACK's overhead."""
    if factor.shape[-1] > _SMALL_ORDER or len(factor) < len(right):
        return solve_lower(factor.squeeze(0), right), inverse_from_factor(factor), None
    rows = torch.cat([right.mT, identity(factor).expand_as(factor)], -2)
    solved, root = solve_lower(factor, rows.mT).split([right.shape[-1], factor.shape[-1]], -1)
    return solved, root.mT @ root, root


def qr(matrix: Tensor, orthonormal: bool = True) -> tuple[Tensor, Tensor]:
    """The reduced Q and R. Q is empty unless it is asked for.

    On CUDA torch takes a batch's members one by one. So there, for more members than columns,
    each of Householder's reflections I − vv′ is applied to them all at once.
    """
    n, q = matrix.shape[-2:]
    if matrix.is_cpu or matrix.shape[:-2].numel() <= q:
        return torch.linalg.qr(matrix, mode="reduced" if orthonormal else "r")
    axes, reflections = torch.eye(n, min(n, q), dtype=matrix.dtype, device=matrix.device), []
    for j in range(min(n - 1, q)):
        v = torch.nn.functional.pad(matrix[..., j:, j : j + 1], (0, 0, j, 0))
        length = torch.linalg.vector_norm(v, dim=-2, keepdim=True)
        v = v + axes[:, j : j + 1] * length.copysign(v[..., j : j + 1, :])
        v = v * (v.square().sum(-2, keepdim=True) / 2).clamp_min(1e-300).rsqrt()
        matrix = matrix - v * (v.mT @ matrix)
        reflections.append(v)
    columns = axes.expand(*matrix.shape[:-2], -1, -1) if orthonormal else axes[:0, 0]
    for v in reversed(reflections) if orthonormal else ():
        columns = columns - v * (v.mT @ columns)
    return columns, matrix[..., : min(n, q), :].triu()


def dependent_columns(matrix: Tensor) -> list[int]:
    """The columns that are combinations of earlier ones, in any member of the batch."""
    norms = torch.linalg.vector_norm(matrix.detach(), dim=-2, keepdim=True)
    scaled = matrix.detach() / norms.clamp_min(1e-300)
    n, q = matrix.shape[-2:]
    kept, dependent = list(range(q)), list[int]()
    while True:
        # Pivots after a zero one mean nothing, so such columns go one at a time.
        pivots = qr(scaled[..., kept], False)[1].diagonal(dim1=-2, dim2=-1).abs()
        small = (pivots < 1e-11).reshape(-1, min(n, len(kept))).any(0).nonzero()
        if len(small) == 0:
            return dependent + kept[n:]
        dependent.append(kept.pop(int(small[0])))
        if not kept:
            return dependent


def log_diagonal_sum(triangle: Tensor) -> Tensor:
    """log |det| of triangular matrices."""
    return triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def quadratic_forms(matrix: Tensor, columns: Tensor) -> Tensor:
    """c′Mc for each column c."""
    return (columns * (matrix @ columns)).sum(-2)
