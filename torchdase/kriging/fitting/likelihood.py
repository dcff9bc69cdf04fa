"""The criteria that Kriging's parameters minimise, with their gradients.

    R   (n, n)  correlations of the points
    K   (n, n)  R + diag(noise / σ² + nugget): the outputs' covariance, over σ²
    L   (n, n)  K = LL′
    F   (n, q)  the trend's basis; L⁻¹F = QT with Q orthonormal
    P   (n, n)  K⁻¹ − L⁻ᵀQQ′L⁻¹: the precision once the trend is estimated
    a   (n,)    Py
    W   (n, n)  twice the criterion's derivative with respect to K

A row of x holds a member's `Parameters`. The trend is always profiled out, and σ² too where there
is no known noise. With W in hand, all the derivatives are one more product, so autograd never goes
through the Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import chunks, grad_mode
from torchdase._numerics.least_squares import LeastSquares
from torchdase._numerics.optimize import MAX_ROUNDS, Evaluation, Minimum, minimize_batch
from torchdase.kriging.correlations import (
    Compact,
    Correlation,
    Family,
    Pairs,
    PowerExponential,
    Pullback,
    TunedFamily,
)
from torchdase.kriging.parameters import MIN_VARIANCE, Parameters

Estimator = Literal["reml", "ml", "loo"]
# From parameters and their samples to those that the user's constraints leave, and minus the log of
# the user's priors there. Autograd must be able to follow it.
Adjustment = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Samples:
    """S sets of standardised outputs, observed on G designs in the unit cube."""

    X: Tensor  # (G, n, k)
    basis: Tensor  # (G, n, q)
    design: Tensor  # (S,), an index into the designs
    y: Tensor  # (S, n)
    noise: Tensor | None  # (S, n), known variances
    noise_correlation: Tensor | None = None  # (C, n, n), for the samples in turn

    @classmethod
    def ordinary(cls, X: Tensor, y: Tensor, noise: Tensor | None = None) -> Samples:
        """On the one design X (n, k), with a constant trend."""
        design = torch.zeros(len(y), dtype=torch.long, device=y.device)
        return cls(X[None], torch.ones_like(X[None, :, :1]), design, y, noise)

    @classmethod
    def joined(cls, parts: Sequence[Samples]) -> Samples:
        """Those of all the parts in turn. The parts differ only in their points."""

        def whole(name: str) -> Any:
            values = [getattr(part, name) for part in parts]
            return None if values[0] is None else torch.cat(values)

        design = torch.cat([part.design + i * len(part.X) for i, part in enumerate(parts)])
        rest = map(whole, ("y", "noise", "noise_correlation"))
        return cls(whole("X"), whole("basis"), design, *rest)

    def repeated(self, count: int) -> Samples:
        noise = None if self.noise is None else self.noise.repeat(count, 1)
        return replace(
            self, design=self.design.repeat(count), y=self.y.repeat(count, 1), noise=noise
        )

    def at(self, rows: Tensor) -> Samples:
        """At these points (G, size) of each design."""
        of_samples, noise_correlation = rows[self.design], self.noise_correlation
        if noise_correlation is not None:
            own = of_samples[: len(noise_correlation)]
            noise_correlation = noise_correlation.take_along_dim(own[..., None], 1).take_along_dim(
                own[:, None], 2
            )
        return replace(
            self,
            X=self.X.take_along_dim(rows[..., None], 1),
            basis=self.basis.take_along_dim(rows[..., None], 1),
            y=self.y.gather(1, of_samples),
            noise=None if self.noise is None else self.noise.gather(1, of_samples),
            noise_correlation=noise_correlation,
        )

    def shared_noise(self, sample: Tensor) -> Tensor:
        """The noise's covariance off the diagonal."""
        assert self.noise is not None
        assert self.noise_correlation is not None
        std = self.noise[sample].sqrt()
        return (
            std[:, :, None]
            * self.noise_correlation[sample % len(self.noise_correlation)]
            * std[:, None]
        )

    def on_designs(self, values: Tensor, design: Tensor) -> Tensor:
        """Each member's slice of `values`, left to broadcast if there is one design."""
        return values if len(values) == 1 else values[design]


class Prior(NamedTuple):
    """Independent normal distributions on the parameters; a precision of zero is none."""

    mean: Tensor  # (p,) for all samples, or (C, p) for the samples in turn
    precision: Tensor

    def of_samples(self, sample: Tensor) -> Prior:
        """The prior of each of these samples."""
        if self.mean.ndim == 1:
            return self
        row = sample % len(self.mean)
        return Prior(self.mean[row], self.precision[row])

    def penalty(self, x: Tensor) -> Tensor:
        return (self.precision * (x - self.mean).square()).sum(-1) / 2


class _Solution(NamedTuple):
    factor: Tensor
    trend: LeastSquares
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


class _Derivatives(NamedTuple):
    weights: Tensor  # W
    by_variance: Tensor  # the derivative in log σ² while K is held fixed
    resolution: Tensor


class _Score(NamedTuple):
    value: Tensor
    variance: Tensor  # σ²
    derivatives: _Derivatives | None = None


class Solved(NamedTuple):
    value: Tensor  # infinite where the factorisation failed
    x: Tensor  # as adjusted, and with a profiled σ² filled in
    coefficients: Tensor  # β
    weights: Tensor  # a


class Likelihood:
    """What a fit minimises: member i fits `sample[i]` with `families[choice[i]]`.

    Members must be sorted by family.
    """

    def __init__(
        self,
        samples: Samples,
        families: tuple[Family, ...],
        estimator: Estimator,
        profiled: bool,
        prior: Prior | None = None,
        adjust: Adjustment | None = None,
    ) -> None:
        self.samples, self.families, self.prior = samples, families, prior
        self.estimator, self.profiled, self.adjust = estimator, profiled, adjust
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
        if len(x) == 1 and self.samples.noise is None and tuned and self.adjust is None:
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

    def minimize(
        self,
        start: Tensor,
        sample: Tensor,
        choice: Tensor,
        box: tuple[Tensor, Tensor],
        tolerance: float,
        hessian: Tensor | None = None,
        at_start: Evaluation | None = None,
        max_rounds: int = MAX_ROUNDS,
    ) -> Minimum:
        """A descent from each row of `start`, within its row of the box's lower and upper ends."""
        return minimize_batch(
            lambda x, member: self.evaluate(x, sample[member], choice[member]),
            start,
            *box,
            hessian=hessian,
            at_start=at_start,
            tolerance=tolerance,
            max_rounds=max_rounds,
        )

    def _chunks(self, count: int) -> list[slice]:
        designs, n, k = self.samples.X.shape
        wide = (Compact, PowerExponential)
        lean = designs == 1 and not any(isinstance(family, wide) for family in self.families)
        return list(chunks(count, n * n * (1 if lean else k), self.samples.X.device))

    def _evaluate(self, x: Tensor, sample: Tensor, choice: Tensor) -> Evaluation:
        if self.adjust is None:
            return self._evaluate_as_given(x, sample, choice)
        with grad_mode(True):
            leaf = x.clone().requires_grad_()
            adjusted, penalty = self.adjust(leaf, sample)
        found = self._evaluate_as_given(adjusted.detach(), sample, choice)
        with grad_mode(True):
            total = (adjusted * found.gradient).sum() + penalty.sum()
            gradient = torch.autograd.grad(total, leaf)[0]
        return Evaluation(found.value + penalty.detach(), gradient, found.resolution)

    def _evaluate_as_given(self, x: Tensor, sample: Tensor, choice: Tensor) -> Evaluation:
        named = Parameters.of(x)
        score, _, pullback = self._score(named, sample, choice, True)
        assert score.derivatives is not None
        weights, by_variance, resolution = score.derivatives
        diagonal = weights.diagonal(dim1=-2, dim2=-1)
        if self.samples.noise is not None:
            noise = (diagonal * self.samples.noise[sample]).sum(-1)
            if self.samples.noise_correlation is not None:
                noise = noise + (weights * self.samples.shared_noise(sample)).sum((-2, -1))
            by_variance = by_variance - noise / (2 * score.variance)
        by_nugget = diagonal.sum(-1) * named.log_nugget.exp() / 2
        value, gradient = (
            score.value,
            Parameters(pullback(weights), by_variance, by_nugget).packed(),
        )
        if self.prior is not None:
            prior = self.prior.of_samples(sample)
            value = value + prior.penalty(x)
            gradient = gradient + prior.precision * (x - prior.mean)
        return Evaluation(value, gradient, resolution.expand_as(value))

    def _solve(self, x: Tensor, sample: Tensor, choice: Tensor) -> Solved:
        x, penalty = (x, 0) if self.adjust is None else self.adjust(x, sample)
        if self.prior is not None:
            penalty = penalty + self.prior.of_samples(sample).penalty(x)
        named = Parameters.of(x)
        score, solution, _ = self._score(named, sample, choice, False)
        return Solved(
            (score.value + penalty).nan_to_num(torch.inf, torch.inf),
            named._replace(log_variance=score.variance.log()).packed(),
            solution.trend.coefficients(solution.projected)[..., 0],
            linalg.solve_transposed(solution.factor, solution.residual)[..., 0],
        )

    def _score(
        self, x: Parameters, sample: Tensor, choice: Tensor, derivative: bool
    ) -> tuple[_Score, _Solution, Pullback]:
        samples = self.samples
        design = samples.design.index_select(0, sample[: len(x.correlation)])
        variance = None if self.profiled else x.log_variance.exp()
        added = x.log_nugget[:, None].exp() + self.jitter
        if samples.noise is not None:
            added = added + samples.noise[sample] / x.log_variance[:, None].exp()
        if isinstance(self.families[0], TunedFamily):
            matrix, pullback = self._tuned(x.correlation, design, choice, added)
        else:
            X = samples.on_designs(samples.X, design)
            correlation = Correlation(self.families, choice, x.correlation).pruned()
            matrix, pullback = _general(correlation, X, added, derivative)
        if samples.noise_correlation is not None:
            matrix += samples.shared_noise(sample) / x.log_variance[:, None, None].exp()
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
        value = score.value.masked_fill(solution.failed, torch.inf)
        return score._replace(value=value), solution, pullback

    def _tuned(
        self, parameters: Tensor, design: Tensor, choice: Tensor, added: Tensor
    ) -> tuple[Tensor, Pullback]:
        sizes = [len(parameters)]
        if len(self.families) > 1:
            # One wait for the host, where `bincount` would add another.
            codes = torch.arange(len(self.families), device=choice.device)
            sizes = (choice[:, None] == codes).sum(0).tolist()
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
) -> tuple[Tensor, Pullback]:
    """K, and its pullback by autograd."""
    with grad_mode(derivative):
        leaf = correlation.parameters.clone().requires_grad_(derivative)
        matrix = replace(correlation, parameters=leaf).matrix(X, X)

    def pullback(weights: Tensor) -> Tensor:
        if not matrix.requires_grad:
            return torch.zeros_like(leaf)
        with grad_mode(True):
            return torch.autograd.grad((matrix * weights).sum() / 2, leaf)[0]

    diagonal = torch.diag_embed(added.expand(-1, X.shape[-2]))
    return matrix.detach() + diagonal, pullback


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
    trend = LeastSquares.of(whitened[..., :-1])
    projected, residual = trend.split(whitened[..., -1:], many=True)
    return _Solution(factor, trend, projected, residual, failed, inverse, root)


def _inverse(solution: _Solution) -> tuple[Tensor, Tensor]:
    """K⁻¹, and how much rounding K's entries disturbs a log likelihood."""
    inverse = solution.inverse
    assert inverse is not None
    return inverse, 0.3 * linalg.EPSILON * inverse.diagonal(dim1=-2, dim2=-1).sum(-1)


def _likelihood(
    solution: _Solution, variance: Tensor | None, restricted: bool, derivative: bool
) -> _Score:
    """Negative log likelihood up to a constant, (members,).

        ½[ν log σ² + e′K⁻¹e/σ² + log|K|],   e = y − Fβ̂

    ML has ν = n. REML has ν = n − q, and adds ½ log|F′K⁻¹F|. A profiled σ² is e′K⁻¹e/ν.
    """
    n, q = solution.trend.orthonormal.shape[-2:]
    freedom = n - q if restricted else n
    squares = solution.residual.square().sum((-2, -1))
    if variance is None:
        variance = (squares / freedom).clamp_min(MIN_VARIANCE)
    misfit = squares / variance
    value = (freedom * variance.log() + misfit) / 2 + linalg.log_diagonal_sum(solution.factor)
    if restricted:
        value = value + linalg.log_diagonal_sum(solution.trend.triangle)
    if not derivative:
        return _Score(value, variance)
    columns = solution.residual * variance.rsqrt()[:, None, None]
    if restricted:
        columns = torch.cat([solution.trend.orthonormal, columns], -1)
    columns = solution.unwhitened(columns)
    inverse, resolution = _inverse(solution)
    weights = inverse.expand(len(columns), -1, -1).contiguous()
    weights.baddbmm_(columns, columns.mT, alpha=-1)
    return _Score(value, variance, _Derivatives(weights, (freedom - misfit) / 2, resolution))


def _leave_one_out(solution: _Solution, variance: Tensor | None, derivative: bool) -> _Score:
    """Cross-validation by Dubrule's errors eᵢ = aᵢ/Pᵢᵢ, (members,): (n/2) log Σ eᵢ².

    Those errors hardly depend on σ². Where it is not profiled, the criterion is therefore Geisser's
    negative log predictive density, ½ Σ [Pᵢᵢeᵢ²/σ² + log(σ²/Pᵢᵢ)].
    """
    n = solution.factor.shape[-1]
    columns = torch.cat([solution.trend.orthonormal, solution.residual], -1)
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
    return _Score(value, variance, _Derivatives(weights, (n - misfit / variance) / 2, resolution))
