"""The criteria that Kriging's parameters minimise, with their gradients.

    R   (n, n)  correlations of the points
    K   (n, n)  R + diag(noise / σ² + nugget): the outputs' covariance, over σ²
    L   (n, n)  K = LL′
    F   (n, q)  the trend's basis; L⁻¹F = QT with Q orthonormal
    P   (n, n)  K⁻¹ − L⁻ᵀQQ′L⁻¹: the precision once the trend is estimated
    a   (n,)    Py
    W   (n, n)  twice the criterion's derivative with respect to K

A member's parameters are the correlation's, then log σ², then log nugget. The trend is always
profiled out, and σ² too where there is no known noise. With W in hand, all the derivatives are
one more product, so autograd never goes through the Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import chunks, grad_mode
from torchdase._numerics.optimize import Evaluation
from torchdase.kriging.correlations import (
    Compact,
    Correlation,
    Family,
    Pairs,
    PowerExponential,
    Pullback,
    TunedFamily,
)

Estimator = Literal["reml", "ml", "loo"]

# Outputs that the trend explains exactly leave no variance, and its logarithm must stay finite.
MIN_VARIANCE = 1e-24


@dataclass(frozen=True)
class Samples:
    """S sets of standardised outputs, observed on G designs in the unit cube."""

    X: Tensor  # (G, n, k)
    basis: Tensor  # (G, n, q)
    design: Tensor  # (S,), an index into the designs
    y: Tensor  # (S, n)
    noise: Tensor | None  # (S, n), known variances
    coupling: Tensor | None = None  # (C, n, n): the noise's correlations, for the samples in turn

    def shared_noise(self, sample: Tensor) -> Tensor:
        """The noise's covariance off the diagonal."""
        assert self.noise is not None
        assert self.coupling is not None
        std = self.noise[sample].sqrt()
        return std[:, :, None] * self.coupling[sample % len(self.coupling)] * std[:, None]

    def on_designs(self, values: Tensor, design: Tensor) -> Tensor:
        """Each member's slice of `values`, left to broadcast if there is one design."""
        return values if len(values) == 1 else values[design]


class Prior(NamedTuple):
    """Independent normal distributions on the parameters; a precision of zero is none."""

    mean: Tensor  # (p,)
    precision: Tensor

    def penalty(self, x: Tensor) -> Tensor:
        return (self.precision * (x - self.mean).square()).sum(-1) / 2


class _Solution(NamedTuple):
    factor: Tensor
    orthonormal: Tensor
    triangle: Tensor
    projected: Tensor  # Q′L⁻¹y, as a column
    residual: Tensor  # L⁻¹(y − Fβ), as a column
    failed: Tensor
    inverse: Tensor | None  # K⁻¹, if it was asked for
    root: Tensor | None  # L⁻¹, if that came with it

    def unwhitened(self, columns: Tensor) -> Tensor:
        """L⁻ᵀ times the columns."""
        if self.root is None:
            return linalg.solve_transposed(self.factor, columns)
        return self.root.mT @ columns


class _Slopes(NamedTuple):
    weights: Tensor  # W
    by_variance: Tensor  # the derivative in log σ² while K is held fixed
    resolution: Tensor


class _Score(NamedTuple):
    value: Tensor
    variance: Tensor  # σ²
    slopes: _Slopes | None = None


class Solved(NamedTuple):
    value: Tensor  # infinite where the factorisation failed
    variance: Tensor
    coefficients: Tensor  # β
    weights: Tensor  # a


class Likelihood:
    """An objective for `minimize_batch`: member i fits `sample[i]` with `families[choice[i]]`.

    Members must be sorted by family.
    """

    def __init__(
        self,
        samples: Samples,
        families: tuple[Family, ...],
        estimator: Estimator,
        profiled: bool,
        prior: Prior | None = None,
    ) -> None:
        self.samples, self.families, self.prior = samples, families, prior
        self.estimator, self.profiled = estimator, profiled
        self.jitter = linalg.rounding_jitter(samples.y.shape[-1])

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.samples.X)

    def evaluate(self, x: Tensor, sample: Tensor, choice: Tensor) -> Evaluation:
        """The value and gradient at each row of x."""
        parts = [self._evaluate(x[i], sample[i], choice[i]) for i in self._chunks(len(x))]
        return Evaluation(*map(_join, zip(*parts, strict=True)))

    def evaluate_repeated(self, x: Tensor, choice: Tensor) -> Evaluation:
        """Every sample, with the rows of x taken in turn. Any order of families will do."""
        sample = torch.arange(len(self.samples.y), device=x.device)
        tuned = isinstance(self.families[0], TunedFamily) and self.estimator != "loo"
        if len(x) == 1 and self.samples.noise is None and tuned:
            # The samples share K, so one factorisation serves a whole chunk.
            parts = [self._evaluate(x, sample[i], choice) for i in self._chunks(len(sample))]
            return Evaluation(*map(_join, zip(*parts, strict=True)))
        order = choice[sample % len(x)].argsort(stable=True)
        found = self.evaluate(x[order % len(x)], order, choice[order % len(x)])
        return Evaluation(*(part[order.argsort()] for part in found))

    def solve(self, x: Tensor, sample: Tensor, choice: Tensor) -> Solved:
        """The value and the predictor at each row of x, at about half the cost."""
        parts = [self._solve(x[i], sample[i], choice[i]) for i in self._chunks(len(x))]
        return Solved(*map(_join, zip(*parts, strict=True)))

    def _chunks(self, count: int) -> list[slice]:
        designs, n, k = self.samples.X.shape
        wide = (Compact, PowerExponential)
        lean = designs == 1 and not any(isinstance(family, wide) for family in self.families)
        return list(chunks(count, n * n * (1 if lean else k), self.samples.X.device))

    def _evaluate(self, x: Tensor, sample: Tensor, choice: Tensor) -> Evaluation:
        score, _, pullback = self._score(x, sample, choice, True)
        assert score.slopes is not None
        weights, by_variance, resolution = score.slopes
        diagonal = weights.diagonal(dim1=-2, dim2=-1)
        if self.samples.noise is not None:
            noise = (diagonal * self.samples.noise[sample]).sum(-1)
            if self.samples.coupling is not None:
                noise = noise + (weights * self.samples.shared_noise(sample)).sum((-2, -1))
            by_variance = by_variance - noise / (2 * score.variance)
        by_nugget = diagonal.sum(-1) * x[:, -1].exp() / 2
        gradient = torch.cat([pullback(weights), by_variance[:, None], by_nugget[:, None]], -1)
        if self.prior is not None:
            gradient = gradient + self.prior.precision * (x - self.prior.mean)
        return Evaluation(score.value, gradient, resolution.expand_as(score.value))

    def _solve(self, x: Tensor, sample: Tensor, choice: Tensor) -> Solved:
        score, solution, _ = self._score(x, sample, choice, False)
        trend = torch.linalg.solve_triangular(solution.triangle, solution.projected, upper=True)
        weights = linalg.solve_transposed(solution.factor, solution.residual)
        value = score.value.nan_to_num(torch.inf, torch.inf)
        return Solved(value, score.variance, trend[..., 0], weights[..., 0])

    def _score(
        self, x: Tensor, sample: Tensor, choice: Tensor, derivative: bool
    ) -> tuple[_Score, _Solution, Pullback]:
        samples = self.samples
        design = samples.design.index_select(0, sample[: len(x)])
        variance = None if self.profiled else x[:, -2].exp()
        added = x[:, -1:].exp() + self.jitter
        if samples.noise is not None:
            added = added + samples.noise[sample] / x[:, -2:-1].exp()
        family = self.families[0]
        penalty: Tensor | None
        if not isinstance(family, TunedFamily):
            X = samples.on_designs(samples.X, design)
            correlation = Correlation(self.families, choice, x[:, :-2])
            matrix, pullback, penalty = _general(correlation.pruned(), X, added, derivative)
        else:
            matrix, pullback = self._tuned(x[:, :-2], design, choice, added)
            penalty = None if self.prior is None else self.prior.penalty(x)
        if samples.coupling is not None:
            matrix += samples.shared_noise(sample) / x[:, -2, None, None].exp()
        solution = _factorize(
            matrix,
            samples.on_designs(samples.basis, design),
            samples.y.index_select(0, sample),
            derivative or self.estimator == "loo",
        )
        # The next large array can then take its place, and touch no new memory.
        del matrix
        if self.estimator == "loo":
            score = _leave_one_out(solution, variance, derivative)
        else:
            score = _likelihood(solution, variance, self.estimator == "reml", derivative)
        value = score.value if penalty is None else score.value + penalty
        value = value.masked_fill(solution.failed, torch.inf)
        return score._replace(value=value), solution, pullback

    def _tuned(
        self, parameters: Tensor, design: Tensor, choice: Tensor, added: Tensor
    ) -> tuple[Tensor, Pullback]:
        sizes = [len(parameters)]
        if len(self.families) > 1:
            sizes = choice.bincount(minlength=len(self.families)).tolist()
        groups = zip(self.families, parameters.split(sizes), design.split(sizes), strict=True)
        results = [
            family.pairs(part, self.pairs, designs)
            for family, part, designs in groups
            if len(part) and isinstance(family, TunedFamily)
        ]
        matrix = self.pairs.unpack(_join([values for values, _ in results]))
        matrix.diagonal(dim1=-2, dim2=-1).copy_(1 + added)

        def pullback(weights: Tensor) -> Tensor:
            # A pair stands for two entries of the matrix, which cancels W's factor of two.
            packed = self.pairs.pack(weights)
            parts = packed.split([size for size in sizes if size]) if results[1:] else [packed]
            return _join([pull(part) for (_, pull), part in zip(results, parts, strict=True)])

        return matrix, pullback


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _general(
    correlation: Correlation, X: Tensor, added: Tensor, derivative: bool
) -> tuple[Tensor, Pullback, Tensor]:
    """K, its pullback by autograd, and minus the log of the kernel's priors."""
    with grad_mode(derivative):
        leaf = correlation.parameters.clone().requires_grad_(derivative)
        matrix = replace(correlation, parameters=leaf).matrix(X, X)
        penalty = -correlation.families[0].log_prior(leaf)

    def pullback(weights: Tensor) -> Tensor:
        if not matrix.requires_grad:
            return torch.zeros_like(leaf)
        with grad_mode(True):
            total = (matrix * weights).sum() / 2 + penalty.sum()
            return torch.autograd.grad(total, leaf)[0]

    diagonal = torch.diag_embed(added.expand(-1, X.shape[-2]))
    return matrix.detach() + diagonal, pullback, penalty.detach()


def _factorize(matrix: Tensor, basis: Tensor, y: Tensor, invert: bool) -> _Solution:
    # A symmetric matrix's transpose is already in LAPACK's order. The upper factor is faster.
    upper, info = torch.linalg.cholesky_ex(matrix.mT, upper=True)
    factor, failed = upper.mT, info != 0
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed[:, None], 1)
    right = torch.cat([basis.expand(len(y), -1, -1), y[..., None]], -1)
    if invert:
        whitened, inverse, root = linalg.solve_and_invert(factor, right)
    else:
        whitened, inverse, root = linalg.solve_lower(factor, right), None, None
    orthonormal, triangle = linalg.orthonormalize(whitened[..., :-1])
    outputs = whitened[..., -1:]
    projected = (orthonormal * outputs).sum(-2, keepdim=True)
    residual = outputs - (orthonormal * projected).sum(-1, keepdim=True)
    return _Solution(factor, orthonormal, triangle, projected.mT, residual, failed, inverse, root)


def _inverse(solution: _Solution) -> tuple[Tensor, Tensor]:
    """K⁻¹, and how much rounding K's entries disturbs a log likelihood."""
    inverse = solution.inverse
    assert inverse is not None
    return inverse, 0.3 * linalg.EPSILON * inverse.diagonal(dim1=-2, dim2=-1).sum(-1)


def _likelihood(
    solution: _Solution, variance: Tensor | None, restricted: bool, derivative: bool
) -> _Score:
    """Minus the log likelihood, or the restricted one, without its constant."""
    n, q = solution.orthonormal.shape[-2:]
    freedom = n - q if restricted else n
    squares = solution.residual.square().sum((-2, -1))
    if variance is None:
        variance = (squares / freedom).clamp_min(MIN_VARIANCE)
    misfit = squares / variance
    value = (freedom * variance.log() + misfit) / 2 + linalg.log_diagonal_sum(solution.factor)
    if restricted:
        value = value + linalg.log_diagonal_sum(solution.triangle)
    if not derivative:
        return _Score(value, variance)
    columns = solution.residual * variance.rsqrt()[:, None, None]
    if restricted:
        columns = torch.cat([solution.orthonormal, columns], -1)
    columns = solution.unwhitened(columns)
    inverse, resolution = _inverse(solution)
    weights = inverse.expand(len(columns), -1, -1).contiguous()
    weights.baddbmm_(columns, columns.mT, alpha=-1)
    return _Score(value, variance, _Slopes(weights, (freedom - misfit) / 2, resolution))


def _leave_one_out(solution: _Solution, variance: Tensor | None, derivative: bool) -> _Score:
    """n/2 times the log of the squared leave-one-out errors.

    Those errors hardly depend on σ². Where it is not profiled, the criterion is therefore minus
    the log density of each output given the others.
    """
    n = solution.factor.shape[-1]
    columns = torch.cat([solution.orthonormal, solution.residual], -1)
    columns = solution.unwhitened(columns)
    trend, a = columns[..., :-1], columns[..., -1]
    inverse, resolution = _inverse(solution)
    precision = inverse.baddbmm_(trend, trend.mT, alpha=-1)
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    errors = a / diagonal
    misfit = (errors * a).sum(-1)
    if variance is None:
        squares = errors.square().sum(-1, keepdim=True) + n * MIN_VARIANCE
        value, variance = n / 2 * squares[:, 0].log(), (misfit / n).clamp_min(MIN_VARIANCE)
        by_a = n * errors / (diagonal * squares)
        by_diagonal = -by_a * errors
    else:
        value = (misfit / variance + n * variance.log() - diagonal.log().sum(-1)) / 2
        by_a = errors / variance[:, None]
        by_diagonal = -(by_a * errors + 1 / diagonal) / 2
    if not derivative:
        return _Score(value, variance)
    outer = (precision @ by_a[..., None]) * a[:, None]
    weights = -(outer + outer.mT + 2 * (precision * by_diagonal[:, None]) @ precision)
    return _Score(value, variance, _Slopes(weights, (n - misfit / variance) / 2, resolution))
