"""A fit from known parameters, for searches, resamples and models of the noise."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchdase._numerics.optimize import MAX_ROUNDS, Evaluation, Minimum
from torchdase.kriging.fitting.likelihood import (
    Samples,
)
from torchdase.kriging.fitting.search import Estimate, Search, finish


@dataclass(frozen=True)
class WarmStart:
    """One descent for each sample, within its given family."""

    x: Tensor  # (S, p)
    choice: Tensor  # (S,)
    tolerance: float  # in log likelihood
    hessian: Tensor | None = None  # (S, p, p), a guess of the curvature
    at_start: Evaluation | None = None
    max_rounds: int = MAX_ROUNDS

    def estimate(self, samples: Samples, search: Search) -> Estimate:
        likelihood, choice, at_start = search.likelihood(samples), self.choice, self.at_start
        order = choice.argsort(stable=True)
        found = likelihood.minimize(
            self.x[order],
            order,
            choice[order],
            (search.lower[order], search.upper[order]),
            self.tolerance,
            None if self.hessian is None else self.hessian[order],
            None if at_start is None else Evaluation(*(part[order] for part in at_start)),
            self.max_rounds,
        )
        back = order.argsort()
        return finish(likelihood, Minimum(*(part[back] for part in found)), choice)
