"""What the runs say about the outputs at the points that could be an answer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import Improvement
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import Data
from torchdase.methods.surrogate.failures import usable
from torchdase.methods.surrogate.fitting import MAX_MODELLED, fit_surrogate, standard_limits

# A noisy point is recommended only if its probability of being feasible is this share of the
# greatest, which is usually 1. The search in blocks aims at its own margin, and can afford more.
_ASSURANCE, BLOCK_ASSURANCE = 0.9, 0.98


def likely_feasible(log_feasibility: np.ndarray, assurance: float = _ASSURANCE) -> np.ndarray:
    """The indices of the points that may be recommended, or else of the one nearest to that."""
    greatest = log_feasibility.max()
    if greatest < math.log(0.5):
        return np.array([log_feasibility.argmax()])
    return np.flatnonzero(log_feasibility >= greatest + math.log(assurance))


@dataclass(frozen=True)
class Estimates:
    """At distinct points. Outputs are signed as in `Data`."""

    X: np.ndarray  # (n, k)
    means: np.ndarray  # (n, outputs)
    errors: np.ndarray  # like means: standard errors
    log_feasibility: np.ndarray  # (n,); without noise 0, or below −1 by the violation
    allowed: np.ndarray  # (n,): inside the region

    def candidates(self) -> np.ndarray:
        inside = np.flatnonzero(self.allowed | ~self.allowed.any())
        return inside[likely_feasible(self.log_feasibility[inside])]

    def best(self) -> int:
        chosen = self.candidates()
        # Of two equal predictions, the surer one is the better answer.
        return int(chosen[(self.means[chosen, 0] + 0.5 * self.errors[chosen, 0]).argmin()])

    def best_point(self) -> np.ndarray:
        return self.X[self.best()]

    def index(self, x: np.ndarray) -> int | None:
        found = np.flatnonzero((x == self.X).all(1))
        return int(found[0]) if len(found) else None

    def is_feasible(self, index: int) -> bool:
        return bool(self.allowed[index] and self.log_feasibility[index] >= math.log(0.5))


def estimate_points(context: Context, memory: dict[str, Any] | None = None) -> Estimates:
    """The outputs themselves, or for a random simulator stochastic Kriging's, from `memory` on."""
    data = Data.read(context, usable(context) if context.random else True)
    if not context.random or len(data) < 3:
        errors = np.sqrt(data.variances / data.counts[:, None] + data.shared)
        if context.random:
            errors[data.counts == 1] = np.inf
        log_feasibility = np.where(data.violation > 0, -1 - data.violation, 0)
        return Estimates(data.X, data.means, errors, log_feasibility, data.allowed)
    if len(data) > MAX_MODELLED:
        data = data.take(
            np.sort(np.lexsort((data.ranking().argsort(), data.counts == 1))[:MAX_MODELLED])
        )
    surrogate = fit_surrogate(
        data,
        context.region,
        context.device,
        memory,
        objectives=len(context.goal.objectives),
        random=True,
        warp=False,
        rng=context.rng(2),
    )
    mean, variance = surrogate.model.moments(as_float64(data.z, context.device))
    criterion = Improvement(None, standard_limits(surrogate.warps, context.goal))
    poles, centres, spreads = np.array([warp[1:] for warp in surrogate.warps]).T
    variance = variance + as_float64(data.shared / spreads / spreads, context.device)
    log_feasibility = to_numpy(criterion(mean, variance))
    means, errors = poles - centres - spreads * to_numpy(mean), spreads * to_numpy(variance.sqrt())
    return Estimates(data.X, means, errors, log_feasibility, data.allowed)
