"""What a fit of Kriging estimates, and what it finds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._numerics.optimize import Minimum
from torchdase.kriging.correlations import Family
from torchdase.kriging.fitting.compiled import CompiledLikelihood
from torchdase.kriging.fitting.likelihood import (
    Adjustment,
    Estimator,
    Likelihood,
    Prior,
    Samples,
    Solved,
)


@dataclass(frozen=True)
class Search:
    """A box of packed `Parameters` for each of S samples, and the criterion to minimise there."""

    families: tuple[Family, ...]
    estimator: Estimator
    profiled: bool
    lower: Tensor  # (S, p)
    upper: Tensor
    prior: Prior | None = None
    adjust: Adjustment | None = None
    # (S, families): minus the log of each family's prior probability, for choosing among them.
    family_costs: Tensor | float = 0.0

    def likelihood(self, samples: Samples) -> Likelihood:
        arguments = (self.estimator, self.profiled, self.prior, self.adjust)
        compiled = CompiledLikelihood(samples, self.families, *arguments)
        return compiled if compiled.serves else Likelihood(samples, self.families, *arguments)

    def repeated(self, count: int) -> Search:
        return replace(self, lower=self.lower.repeat(count, 1), upper=self.upper.repeat(count, 1))


class Estimate(NamedTuple):
    x: Tensor  # (S, p), with a profiled σ² filled in
    choice: Tensor  # (S,), an index into the families
    value: Tensor  # (S,); infinite where no parameters worked
    converged: Tensor  # (S,)
    coefficients: Tensor  # (S, q)
    weights: Tensor  # (S, n)


def finish(likelihood: Likelihood, found: Minimum, choice: Tensor) -> Estimate:
    """Solve at the search's next point, which costs no more, or at its last if that is better."""
    order = choice.argsort(stable=True)
    back = order.argsort()
    solved = likelihood.solve(found.untried[order], order, choice[order])
    solved = Solved(*(part[back] for part in solved))
    worse = order[(solved.value > found.value)[order]]
    if len(worse):
        mended = likelihood.solve(found.x[worse], worse, choice[worse])
        for part, own in zip(solved, mended, strict=True):
            part[worse] = own
    value, x, coefficients, weights = solved
    return Estimate(x, choice, value, found.converged, coefficients, weights)


def curvature(samples: Samples, search: Search, x: Tensor, choice: Tensor) -> Tensor:
    """Each sample's Hessian at x from differences of gradients, made positive definite."""
    count, p = x.shape
    step, order = 1e-2, choice.argsort(stable=True)
    moves = step * torch.eye(p, dtype=x.dtype, device=x.device)
    points = x[order, None] + torch.cat([moves, -moves])
    sample = order.repeat_interleave(2 * p)
    gradients = search.likelihood(samples).evaluate(points.flatten(0, 1), sample, choice[sample])
    ahead, behind = gradients.gradient.view(count, 2, p, p)[order.argsort()].unbind(1)
    return _definite((ahead - behind) / (2 * step), search)


def information(gradients: Tensor, search: Search) -> Tensor:
    """Fisher's information (S, p, p), from the gradients (B, S, p) for draws from the model."""
    scores = gradients.nan_to_num(0, 0, 0).transpose(0, 1)
    return _definite(scores.mT @ scores / len(gradients), search)


def _definite(hessian: Tensor, search: Search) -> Tensor:
    free = search.lower < search.upper
    hessian = hessian.nan_to_num(0, 0, 0) * (free[:, None] & free[..., None])
    values, vectors = torch.linalg.eigh((hessian + hessian.mT) / 2)
    return (vectors * values.abs().clamp_min(0.5)[:, None]) @ vectors.mT
