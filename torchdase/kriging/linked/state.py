"""The joint predictor of coupled responses, averaged over the candidate models.

In one candidate, each response is a sum of independent processes with *loadings*, so one linear
system holds all the runs, wherever they were made. The candidates are a batch of such systems. With
weights w, means μ and covariances Σ, their mixture has

    mean        μ̄ = Σ wμ
    covariance  Σ w [Σ + (μ − μ̄)(μ − μ̄)′]

    C  candidates                 N  means of runs, of all responses together
    T  responses in the state     m  responses that are asked for
    P  couplings that are in use  a  new points

Outputs are standardised. Results are (..., m, a).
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
from torchdase.kriging.linked.couplings import Candidates, Coupling, tasks_of
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.predictor import Factors, solved

# More candidates follow the weights more closely, and each costs a factorisation. So C · T is at
# most the first number, and C · T · N² the second. What stored models predict depends on both.
_MOST_PROCESSES = 64
_MOST_ELEMENTS = 20_000_000


class Projection(NamedTuple):
    """As the predictor's, for each candidate, with the responses' points one after another."""

    mean: Tensor  # (..., C, m · a)
    explained: Tensor  # (..., C, N, m · a)
    trend: Tensor  # (..., C, T, m · a)


class Expansion(NamedTuple):
    """The mean as constants + Σₚ Σᵢ weightsₚᵢ Rₚ(x, xᵢ), over the couplings p and the runs i."""

    constants: Tensor  # (m,)
    weights: Tensor  # (P, N, m)


@dataclass(frozen=True, eq=False)
class CoupledState:
    """Runs with their couplings. It is immutable, and factorises when first used."""

    runs: Runs  # of the couplings' tasks alone
    couplings: Sequence[Coupling]  # with parents before their children

    @cached_property
    def tasks(self) -> list[int]:
        return tasks_of(self.couplings)

    def couplings_of(self, task: int) -> list[Coupling]:
        """The task's couplings, the heaviest first."""
        return [coupling for coupling in self.couplings if coupling.task == task]

    @cached_property
    def candidates(self) -> Candidates:
        processes = min(_MOST_PROCESSES, _MOST_ELEMENTS // len(self.runs.y) ** 2)
        return Candidates.of(self.couplings, max(1, processes // len(self.tasks)))

    def candidate(self, index: int) -> CoupledState:
        """The state that has only this candidate."""
        couplings = [self.candidates.couplings[j] for j in self.candidates.choice[index]]
        return replace(self, couplings=couplings)

    def _tensor(self, values: Sequence[Sequence[float]] | np.ndarray) -> Tensor:
        return as_float64(values, self.runs.y.device)

    @cached_property
    def weights(self) -> Tensor:
        """(C,): the candidates' weights."""
        return self._tensor(self.candidates.weights)

    @cached_property
    def _choice(self) -> Tensor:
        return torch.as_tensor(self.candidates.choice, device=self.runs.y.device)

    @cached_property
    def _parameters(self) -> Tensor:
        return self._tensor([coupling.parameters for coupling in self.candidates.couplings])

    @cached_property
    def loadings(self) -> Tensor:
        """(C, T, tasks): how much of each process each response has."""
        return self._tensor(self.candidates.loadings(len(self.runs.scale)))

    @cached_property
    def prior_variances(self) -> Tensor:
        """(tasks,): each response's variance before any run, which sets the rounding errors."""
        return self.weights @ self.loadings.square().sum(1)

    @cached_property
    def _nuggets(self) -> Tensor:
        """(C, tasks)."""
        couplings, choice, _ = self.candidates
        nuggets = np.zeros((len(choice), len(self.runs.scale)))
        nuggets[:, self.tasks] = np.array([coupling.nugget for coupling in couplings])[choice]
        return self._tensor(nuggets)

    @cached_property
    def nuggets(self) -> Tensor:
        """(tasks,): the variance of a run that no replications show."""
        return self.weights @ self._nuggets

    @cached_property
    def noise(self) -> Tensor:
        """(N,): the variance of each mean."""
        return self.runs.noise + self.nuggets[self.runs.task]

    def run_variance(self, X: Tensor, tasks: Sequence[int]) -> Tensor:
        """The variance of a single run at points (..., a, k)."""
        variances = [self.runs.run_variance(task, X) + self.nuggets[task] for task in tasks]
        return torch.stack(variances, -2)

    def _correlations(self, A: Tensor, B: Tensor) -> Tensor:
        """(..., P, a, b): each coupling's, computed once for all the candidates that share it."""
        left = self.runs.cube(A)
        right = left if A is B else self.runs.cube(B)
        matrices = [
            FAMILIES[coupling.family].matrix(parameters, left, right)
            for coupling, parameters in zip(
                self.candidates.couplings, self._parameters, strict=True
            )
        ]
        return torch.stack(matrices, -3)

    def _by_coupling(self, values: Tensor) -> Tensor:
        """(P, ...): for each coupling, the weighted sum of its candidates' values (C, T, ...)."""
        couplings = torch.arange(len(self._parameters), device=values.device)
        shares = (self._choice == couplings[:, None, None]) * self.weights[:, None]
        return torch.tensordot(shares, values, 2)

    def among(self, X: Tensor, task: Tensor) -> Tensor:
        """(C, n, n): the prior covariance of n points that each have their own task."""
        loadings = self.loadings[..., task]
        correlations = self._correlations(X, X)[self._choice]
        return (loadings[..., None] * correlations * loadings[..., None, :]).sum(1)

    def across(self, X: Tensor, tasks: Sequence[int], centres: Tensor, task: Tensor) -> Tensor:
        """(..., C, m · a, n): the prior covariance of those tasks at X with n such points."""
        correlations = self._correlations(X, centres)[..., self._choice, :, :]
        right = correlations * self.loadings[:, :, None, task]
        product = self.loadings[..., list(tasks)].mT @ right.flatten(-2)
        return product.unflatten(-1, right.shape[-2:]).flatten(-3, -2)

    def basis(self, task: Tensor | Sequence[int]) -> Tensor:
        """(n, T): the trend's basis, which gives each response a constant."""
        task = torch.as_tensor(task, device=self.runs.y.device)
        return (task[:, None] == task.new_tensor(self.tasks)).to(self.runs.y)

    @cached_property
    def factors(self) -> Factors:
        """The candidates' Kriging systems, solved as one batch."""
        runs = self.runs
        noise = runs.noise + self._nuggets[:, runs.task]
        cholesky, jitter = scaled_cholesky(self.among(runs.X, runs.task) + noise.diag_embed())
        columns = torch.cat([self.basis(runs.task), runs.y[:, None]], 1)
        whitened = linalg.solve_lower(cholesky, columns)
        return solved(cholesky, LeastSquares.of(whitened[..., :-1]), whitened[..., -1:], jitter)[0]

    def expansion(self, tasks: Sequence[int]) -> Expansion:
        """The mean of those tasks, in a form that needs no candidates."""
        constants = self.basis(tasks) @ (self.weights @ self.factors.coefficients)
        of_runs = self.loadings[..., self.runs.task] * self.factors.weights[:, None]
        weights = of_runs[..., None] * self.loadings[:, :, None, list(tasks)]
        return Expansion(constants, self._by_coupling(weights))

    def process_variances(self, tasks: Sequence[int]) -> Tensor:
        """(P, m): what each coupling's process adds to the prior variance of those tasks."""
        return self._by_coupling(self.loadings[..., list(tasks)].square())

    def _project(self, X: Tensor, tasks: Sequence[int]) -> Projection:
        factors = self.factors
        cross = self.across(X, tasks, self.runs.X, self.runs.task)
        basis = self.basis(tasks).repeat_interleave(X.shape[-2], 0)
        mean = (cross * factors.weights[:, None]).sum(-1) + factors.coefficients @ basis.T
        explained = linalg.solve_lower(factors.cholesky, cross.mT)
        trend = linalg.solve_lower(factors.triangle.mT, basis.T)
        return Projection(mean, explained, trend - factors.orthonormal.mT @ explained)

    def _chunked(self, function: Callable[[Tensor], Tensor], X: Tensor, width: int) -> Tensor:
        """The function of all points, where one point needs so many correlations with each run."""
        each = width * len(self.runs.y) * X.shape[:-2].numel()
        parts = (function(X[..., part, :]) for part in chunks(X.shape[-2], each, X.device))
        return joined(parts, X.shape[-2], -1)

    def mean(self, X: Tensor, tasks: Sequence[int]) -> Tensor:
        """The predictions at points (..., a, k)."""
        constants, weights = self.expansion(tasks)

        def at(part: Tensor) -> Tensor:
            return (self._correlations(part, self.runs.X) @ weights).sum(-3).mT

        return self._chunked(at, X, len(weights)) + constants[:, None]

    def _candidate_moments(self, X: Tensor, tasks: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Each candidate's means and variances, (..., C, m · a)."""
        means, explained, trend = self._project(X, tasks)
        prior = self.loadings[..., list(tasks)].square().sum(1).repeat_interleave(X.shape[-2], 1)
        variances = prior + trend.square().sum(-2) - explained.square().sum(-2)
        return means, variances.clamp_min(0)

    def moments(self, X: Tensor, tasks: Sequence[int]) -> Tensor:
        """(2, ..., m, a): the means and the variances, stacked."""

        def at(part: Tensor) -> Tensor:
            moments = self._mixed(*self._candidate_moments(part, tasks))
            return torch.stack(moments).unflatten(-1, (len(tasks), part.shape[-2]))

        return self._chunked(at, X, self._choice.numel())

    def expected_error(self, other: CoupledState, X: Tensor, tasks: Sequence[int]) -> Tensor:
        """How far off these candidates expect another state's predictions p to be.

            Σ w √(s² + (μ − p)²)

        Roots are averaged, and not squares, as an interval's ends are: the squares would let one
        unlikely candidate with a huge error set the width.
        """

        def at(part: Tensor) -> Tensor:
            means, variances = self._candidate_moments(part, tasks)
            prediction = other.mean(part, tasks).flatten(-2)[..., None, :]
            errors = self.weights @ (variances + (means - prediction).square()).sqrt()
            return errors.unflatten(-1, (len(tasks), part.shape[-2]))

        return self._chunked(at, X, self._choice.numel())

    def _mixed(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The mixture's mean and variance (..., n), from the candidates' (..., C, n)."""
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean[..., None, :]).square())

    def joint(self, X: Tensor, tasks: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The means, and their covariance (..., m · a, m · a)."""
        means, explained, trend = self._project(X, tasks)
        mean = self.weights @ means
        disagreement = (means - mean[..., None, :])[..., None, :]

        def weighted_products(rows: Tensor) -> Tensor:
            stacked = (self.weights.sqrt()[:, None, None] * rows).flatten(-3, -2)
            return stacked.mT @ stacked

        loadings = self.loadings[..., list(tasks)]
        between_tasks = self._by_coupling(loadings[..., None] * loadings[..., None, :])
        prior = torch.einsum("pst,...pab->...satb", between_tasks, self._correlations(X, X))
        covariance = prior.flatten(-4, -3).flatten(-2) - weighted_products(explained)
        covariance = covariance + weighted_products(torch.cat([trend, disagreement], -2))
        return mean.unflatten(-1, (len(tasks), X.shape[-2])), covariance

    def left_out(self) -> tuple[Tensor, Tensor]:
        """(N,): each mean's error and its variance, when all runs at its point are left out.

        For the rows I of a point, a candidate's errors are (Pᵢᵢ)⁻¹aᵢ, with covariance (Pᵢᵢ)⁻¹. P is
        the precision once the constants are estimated, and a = Py. The weights stay as they are.
        """
        factors = self.factors
        trend = linalg.solve_transposed(factors.cholesky, factors.orthonormal)
        precision = linalg.inverse_from_factor(factors.cholesky) - trend @ trend.mT
        errors = torch.empty_like(factors.weights)
        variances = torch.empty_like(factors.weights)
        point = self.runs.point_numbers()
        order = point.argsort(stable=True)
        sizes = np.bincount(point)
        for size in np.unique(sizes):
            rows = self.runs.task.new_tensor(order[sizes[point[order]] == size].reshape(-1, size))
            blocks = torch.linalg.inv_ex(precision[:, rows[:, :, None], rows[:, None]])[0]
            errors[:, rows] = (blocks * factors.weights[:, rows[:, None]]).sum(-1)
            variances[:, rows] = blocks.diagonal(dim1=-2, dim2=-1)
        return self._mixed(errors, variances)


def scaled_cholesky(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors and their jitter, which is a share of each row's own variance."""
    deviations = covariance.detach().diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
    cholesky, jitter = linalg.safe_cholesky(covariance / deviations / deviations.mT)
    return deviations * cholesky, jitter
