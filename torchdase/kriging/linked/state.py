"""The joint predictor of linked responses, for given parameters.

    response t = βₜ + Σ ρₜₛ · response s + Mₜ(x)

The sum is over its parents s, and the Gaussian processes M are independent. So each response is a
sum of processes with *loadings*, and one linear system holds all the runs, wherever they were made.
Outputs are standardised. With m responses at a points, results are (..., m, a).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, chunks, joined
from torchdase._numerics.least_squares import LeastSquares
from torchdase.kriging.correlations import FAMILIES
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.predictor import Factors, solved


class Link(NamedTuple):
    """One response's parameters, as plain numbers."""

    task: int
    parents: Sequence[int]
    slopes: Sequence[float]  # ρ
    family: str
    parameters: Sequence[float]  # of the correlation
    variance: float
    nugget: float  # a variance


class Projection(NamedTuple):
    """As the predictor's, with the responses' points one after another."""

    mean: Tensor  # (..., m, a)
    explained: Tensor  # (..., N, m · a)
    trend: Tensor


@dataclass(frozen=True, eq=False)
class LinkedState:
    runs: Runs  # of the linked tasks alone
    links: Sequence[Link]  # with parents before their children

    @cached_property
    def loadings(self) -> Tensor:
        """(processes, tasks)."""
        found = np.zeros((len(self.links), len(self.runs.scale)))
        for p, link in enumerate(self.links):
            found[:, link.task] = found[:, list(link.parents)] @ np.array(link.slopes)
            found[p, link.task] = link.variance**0.5
        return as_float64(found, self.runs.y.device)

    @cached_property
    def nuggets(self) -> Tensor:
        """(tasks,)."""
        known = {link.task: link.nugget for link in self.links}
        return as_float64(
            [known.get(t, 0.0) for t in range(len(self.runs.scale))], self.runs.y.device
        )

    @cached_property
    def noise(self) -> Tensor:
        """(N,): the variance of each mean."""
        runs = self.runs
        return runs.run_variances / runs.counts + self.nuggets[runs.task]

    def run_variance(self, X: Tensor, tasks: Sequence[int]) -> Tensor:
        return torch.stack([self.runs.run_variance(t, X) + self.nuggets[t] for t in tasks], -2)

    @cached_property
    def _parameters(self) -> Tensor:
        return as_float64([link.parameters for link in self.links], self.runs.y.device)

    def correlations(self, A: Tensor, B: Tensor) -> Tensor:
        """(..., processes, a, b)."""
        same, A = A is B, self.runs.cube(A)
        B = A if same else self.runs.cube(B)
        pairs = zip(self.links, self._parameters, strict=True)
        return torch.stack([FAMILIES[link.family].matrix(own, A, B) for link, own in pairs], -3)

    def _among(self, X: Tensor, task: Tensor) -> Tensor:
        """The prior covariance of points that each have their own task."""
        own = self.loadings[:, task]
        return (own[:, :, None] * self.correlations(X, X) * own[:, None]).sum(0)

    def _across(self, X: Tensor, tasks: Sequence[int], centres: Tensor, task: Tensor) -> Tensor:
        """(..., m, a, centres): the same between those tasks at X, and such points."""
        right = self.correlations(X, centres) * self.loadings[:, None, task]
        return (self.loadings[:, list(tasks)].T @ right.flatten(-2)).unflatten(-1, right.shape[-2:])

    def _basis(self, task: Tensor) -> Tensor:
        return (task[:, None] == task.new_tensor([link.task for link in self.links])).to(
            self.runs.y
        )

    @cached_property
    def factors(self) -> Factors:
        runs = self.runs
        matrix = self._among(runs.X, runs.task) + self.noise.diag()
        size = matrix.detach().diagonal().sqrt()
        cholesky, jitter = linalg.safe_cholesky(matrix / size / size[:, None])
        cholesky = cholesky * size[:, None]
        whitened = linalg.solve_lower(
            cholesky, torch.cat([self._basis(runs.task), runs.y[:, None]], 1)
        )
        return solved(cholesky, LeastSquares.of(whitened[:, :-1]), whitened[:, -1:], jitter)[0]

    @property
    def log_likelihood(self) -> float:
        """The restricted one, without its constant."""
        own = self.factors
        misfit = (own.cholesky.mT @ own.weights).square().sum() / 2
        return -float(
            misfit + linalg.log_diagonal_sum(own.cholesky) + linalg.log_diagonal_sum(own.triangle)
        )

    def levels(self, tasks: Sequence[int]) -> Tensor:
        """(m,): the estimated constants."""
        return self._basis(self.runs.task.new_tensor(list(tasks))) @ self.factors.coefficients

    def project(self, X: Tensor, tasks: Sequence[int]) -> Projection:
        factors, cross = self.factors, self._across(X, tasks, self.runs.X, self.runs.task)
        explained = linalg.solve_lower(factors.cholesky, cross.flatten(-3, -2).mT)
        basis = self._basis(self.runs.task.new_tensor(list(tasks))).repeat_interleave(
            X.shape[-2], 0
        )
        trend = (
            linalg.solve_lower(factors.triangle.mT, basis.mT) - factors.orthonormal.mT @ explained
        )
        return Projection(cross @ factors.weights + self.levels(tasks)[:, None], explained, trend)

    def _chunked(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        each = len(self.runs.y) * len(self.links) * X.shape[:-2].numel()
        parts = (function(X[..., part, :]) for part in chunks(X.shape[-2], each, X.device))
        return joined(parts, X.shape[-2], -1)

    def mean(self, X: Tensor, tasks: Sequence[int]) -> Tensor:
        def at(part: Tensor) -> Tensor:
            return self._across(part, tasks, self.runs.X, self.runs.task) @ self.factors.weights

        return self._chunked(at, X) + self.levels(tasks)[:, None]

    def moments(self, X: Tensor, tasks: Sequence[int]) -> Tensor:
        """The means and the variances, stacked."""
        prior = self.loadings[:, list(tasks)].square().sum(0)[:, None]

        def at(part: Tensor) -> Tensor:
            seen = self.project(part, tasks)
            change = seen.trend.square().sum(-2) - seen.explained.square().sum(-2)
            return torch.stack([seen.mean, (prior + change.view_as(seen.mean)).clamp_min(0)])

        return self._chunked(at, X)

    def joint(self, X: Tensor, tasks: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The means, and their covariance (..., m · a, m · a)."""
        seen, own, size = (
            self.project(X, tasks),
            self.loadings[:, list(tasks)],
            len(tasks) * X.shape[-2],
        )
        blocks = (
            own[:, :, None, None, None]
            * own[:, None, None, :, None]
            * self.correlations(X, X)[..., None, :, None, :]
        )
        prior = blocks.sum(-5).reshape(*X.shape[:-2], size, size)
        return seen.mean, prior + seen.trend.mT @ seen.trend - seen.explained.mT @ seen.explained

    def believing(self, X: Tensor, task: int) -> LinkedState:
        """As if runs there had given what is predicted."""
        return replace(self, runs=self.runs.extended(X, task, self.mean(X, [task])[0]))

    def left_out(self, point: np.ndarray) -> tuple[Tensor, Tensor]:
        """(N,): each mean's error and its variance, when all with its `point` are left out."""
        factors = self.factors
        trend = linalg.solve_transposed(factors.cholesky, factors.orthonormal)
        precision = linalg.inverse_from_factor(factors.cholesky) - trend @ trend.mT
        errors, variances = torch.empty_like(self.noise), torch.empty_like(self.noise)
        order, sizes = point.argsort(stable=True), np.bincount(point)
        for size in np.unique(sizes):
            rows = self.runs.task.new_tensor(order[sizes[point[order]] == size].reshape(-1, size))
            blocks = torch.linalg.inv_ex(precision[rows[:, :, None], rows[:, None]])[0]
            errors[rows] = (blocks * factors.weights[rows][:, None]).sum(-1)
            variances[rows] = blocks.diagonal(dim1=-2, dim2=-1)
        return errors, variances

    def error_paths(
        self, count: int, anchors: Tensor, tasks: Sequence[int], rng: np.random.Generator
    ) -> Callable[[Tensor], Tensor]:
        """Draws (count, m, a) of the predictor's error: prior paths, less their own predictions.

        They are exact at the runs and the anchors, and interpolated between those.
        """
        runs, factors, device = self.runs, self.factors, anchors.device
        centres = torch.cat([runs.X, anchors.repeat(len(tasks), 1)])
        task = torch.cat(
            [runs.task, runs.task.new_tensor(list(tasks)).repeat_interleave(len(anchors))]
        )
        matrix = self._among(centres, task)
        size = matrix.diagonal().sqrt()[:, None]
        root = size * linalg.safe_cholesky(matrix / size / size.T)[0]
        normals, noise = (
            as_float64(rng.normal(size=(n, count)), device) for n in (len(task), len(runs.y))
        )
        observed = (root @ normals)[: len(runs.y)] + self.noise.sqrt()[:, None] * noise
        projected, residual = factors.trend.split(linalg.solve_lower(factors.cholesky, observed))
        weights = linalg.solve_transposed(root, normals)
        weights[: len(runs.y)] -= linalg.solve_transposed(factors.cholesky, residual)
        levels = self._basis(task.new_tensor(list(tasks))) @ factors.trend.coefficients(projected)
        return lambda X: (
            self._across(X, tasks, centres, task) @ weights - levels[:, None]
        ).movedim(-1, 0)
