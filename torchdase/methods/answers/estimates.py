"""What the runs say about the outputs at the points that could be an answer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import Improvement
from torchdase.methods.answers.intervals import Sampled
from torchdase.methods.method import Context
from torchdase.methods.surrogate.data import Data
from torchdase.methods.surrogate.failures import usable
from torchdase.methods.surrogate.fitting import MAX_MODELLED, fit_surrogate, standard_limits

# Unless the user asks otherwise, an answer meets its limits with this probability.
ASSURANCE = 0.9
# Where no point is that sure, those count whose probability is this share of the greatest.
_NEARLY_AS_SURE = 0.98


def likely_feasible(log_feasibility: np.ndarray, assurance: float) -> np.ndarray:
    """The indices of the points that meet the limits with that probability, or else the surest."""
    greatest, wanted = log_feasibility.max(), math.log(assurance)
    if greatest >= wanted:
        return np.flatnonzero(log_feasibility >= wanted)
    if greatest < math.log(0.5):
        return np.array([log_feasibility.argmax()])
    return np.flatnonzero(log_feasibility >= greatest + math.log(_NEARLY_AS_SURE))


class Statistics(Protocol):
    """For a goal whose names stand for other statistics of the outputs than their means."""

    @property
    def least_runs(self) -> int:
        """How many fresh runs at a setting measure them."""

    @property
    def description(self) -> str:
        """In a sentence, what the objectives are."""

    def predicted(self, x: np.ndarray) -> Mapping[str, Sampled]: ...

    def measured(self, rows: np.ndarray) -> Mapping[str, Sampled]:
        """Those that are no means, from these runs of the history."""

    def run_deviations(self, x: np.ndarray) -> np.ndarray:
        """For each limited one: its standard error from n fresh runs at x, times √n."""


@dataclass(frozen=True)
class Estimates:
    """At distinct points. Outputs are signed as in `Data`."""

    X: np.ndarray  # (n, k)
    means: np.ndarray  # (n, outputs)
    errors: np.ndarray  # like means: standard errors
    log_feasibility: np.ndarray  # (n,); without noise 0, or below −1 by the violation
    allowed: np.ndarray  # (n,): inside the region
    assurance: float = ASSURANCE
    # The indices of the points that the search itself has chosen, if it has.
    chosen: np.ndarray | None = None
    statistics: Statistics | None = None

    @property
    def least_runs(self) -> int:
        """How many fresh runs measure a setting."""
        return 2 if self.statistics is None else self.statistics.least_runs

    def candidates(self) -> np.ndarray:
        if self.chosen is not None:
            return self.chosen
        inside = np.flatnonzero(self.allowed | ~self.allowed.any())
        if not self.errors.any():
            # Exact runs are feasible or not, whatever the assurance.
            return inside[likely_feasible(self.log_feasibility[inside], 1.0)]
        return inside[likely_feasible(self.log_feasibility[inside], self.assurance)]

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
        least = min(0.5, self.assurance) if self.errors.any() else 0.5
        return bool(self.allowed[index] and self.log_feasibility[index] >= math.log(least))


def estimate_points(context: Context, memory: dict[str, Any] | None = None) -> Estimates:
    """The outputs themselves, or for a random simulator stochastic Kriging's, from `memory` on."""
    is_last = context.history.cheapness == 0
    data = Data.read(context, usable(context) & is_last if context.random else is_last)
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
