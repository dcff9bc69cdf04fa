"""Which couplings each response may have, and how much weight each gets.

The responses are taken in turn, parents first. Weight is given in two steps.

1. Each set of parents, the empty one included, is weighted by its greatest likelihood, less a price
   for each slope. Without parents the response is plain Kriging.
2. A set's weight is shared among processes for what the parents leave unexplained. One has its
   lengthscales estimated. A handful of runs cannot do that, since some slope then lets the rest
   seem to depend on one input alone. So it competes with a *ladder* of processes that estimate no
   lengthscale: they have the parent's family, and multiples of its typical lengthscale.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import log_softmax
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, detached, grad_mode, to_numpy
from torchdase.kriging.fitting.multistart import N_STARTS
from torchdase.kriging.linked.couplings import Coupling, Scored, tasks_of, weighed
from torchdase.kriging.linked.estimation import Parents, Regression
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.linked.state import CoupledState

# What a parent leaves unexplained tends to be smoother than the parent, by about this much in log
# lengthscale. A larger shift gains on smooth differences between levels, and loses on rough ones.
_SHIFT = 1.0
# The prior's deviations around that: for each estimated lengthscale, and for the ladder's one,
# whose prior is flat on the smooth side. Larger ones let few runs overrule the parent.
_DEVIATION, _LADDER_DEVIATION = 1.5, 1.0
# Beyond this log lengthscale a parent's input is as good as unused, which its child's need not be.
_LONGEST_INHERITED = 3.0
# The ladder's steps from the parent's log lengthscale. High ones predict alike, so they are sparse.
_RUNGS = (-2, -1, 0, 1, 2, 3, 5, 8)
# At this log lengthscale a process is a polynomial for any purpose; longer ones only lose digits.
_HIGHEST_RUNG = 6.0
# With more points for each input than this, estimated lengthscales win, and the ladder is spared.
_LADDER_POINTS = 20
# The log odds that a response has parents, before its runs are seen. Up to k + 4 runs can neither
# prove a coupling nor do without one, so it is expected. From k + 6 on, plain Kriging may be good,
# and a coupling must show itself. Higher odds gain on weak parents, and lose on useless ones.
_POINTS_BEYOND_INPUTS = (4, 6)
_LOG_ODDS = (2.0, -2.0)
# ρ₀: standardised slopes well below this need more evidence. A larger one drops useless parents
# sooner, and weak ones too.
_SMALL_SLOPE = 0.5
# So many of the possible parents are each tried alone. Each costs a fit.
_SINGLE_PARENTS = 3
# Parents are tried together only with this many points for each slope.
_POINTS_PER_SLOPE = 5
# A parent's variance below this is not carried along, which spares a second fit.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Fitter:
    """How the couplings are estimated, whatever the runs."""

    parents: Mapping[int, Sequence[int]]  # that each task may have, in the order of fitting
    families: Sequence[str]
    noisy: bool | None  # whether runs that are not replicated have noise; None to find out
    seed: int
    n_starts: int = N_STARTS

    def ancestry(self, tasks: Sequence[int]) -> list[int]:
        """Those tasks and all that they may rest on, in order."""
        needed = set(tasks)
        for task in reversed(list(self.parents)):
            if task in needed:
                needed |= set(self.parents[task])
        return [task for task in self.parents if task in needed]

    @grad_mode(False)
    def fit(self, runs: Runs, tasks: Sequence[int]) -> CoupledState:
        """The weighted couplings of those tasks, and of all that they may rest on."""
        runs = detached(runs)
        couplings: list[Coupling] = []
        for task in self.ancestry(tasks):
            couplings += weighed(self.alternatives(runs, task, couplings))
        return self.state(runs, tasks, couplings)

    def state(
        self, runs: Runs, tasks: Sequence[int], couplings: Sequence[Coupling]
    ) -> CoupledState:
        """The part of the runs and the couplings that those tasks may rest on."""
        needed = self.ancestry(tasks)
        kept = [coupling for coupling in couplings if coupling.task in needed]
        return CoupledState(runs.only(tasks_of(kept)), kept)

    def alternatives(self, runs: Runs, task: int, earlier: Sequence[Coupling]) -> list[Scored]:
        """The task's couplings with their scores, given the couplings of the tasks before it."""
        task_runs = runs.only([task])
        alone = Regression(task, task_runs, Parents.none(task_runs.X), self.seed, self.n_starts)
        plain = alone.estimate(self.families, self._nuggets(task_runs))
        alternatives = [Scored(plain, alone.log_likelihoods([plain])[0])]
        if not (possible := list(self.parents[task])):
            return alternatives
        known = self.state(runs, possible, earlier)
        parent_sets = _parent_sets(known.mean(task_runs.X, possible).T, task_runs.y, possible)
        for parents in parent_sets:
            regression = replace(alone, parents=Parents.at(task_runs.X, parents, known))
            likeliest = next(coupling for coupling in earlier if coupling.task == parents[0])
            log_prior = self._log_odds(task_runs) - math.log(len(parent_sets))
            for coupling, score in self._coupled(regression, likeliest):
                alternatives.append(Scored(coupling, score + log_prior))
        return alternatives

    def _log_odds(self, runs: Runs) -> float:
        """The prior log odds that the response with these runs has parents."""
        beyond = len(runs.y) - int((runs.cube.factor != 0).sum())
        return float(np.interp(beyond, _POINTS_BEYOND_INPUTS, _LOG_ODDS))

    def _nuggets(self, runs: Runs) -> list[bool]:
        """Whether to fit without a nugget, with one, or both."""
        if runs.noise.any():
            return [False]
        return [False, True] if self.noisy is None else [self.noisy]

    def _coupled(self, regression: Regression, parent: Coupling) -> list[Scored]:
        """The couplings to one set of parents, of which `parent` is the chief one's likeliest."""
        size = len(regression.runs.y)
        inherited = np.array(parent.parameters)[to_numpy(regression.runs.cube.factor)[0] != 0]
        estimated, carried = self._estimated(regression, parent)
        couplings = [estimated]
        log_priors = np.zeros(1)
        if size <= _LADDER_POINTS * (len(inherited) + 1):
            rungs, rung_log_priors = _ladder(inherited)
            family = parent.family if parent.family in self.families else self.families[0]
            couplings += regression.with_lengthscales(family, rungs, estimated.nugget > 0, carried)
            freedom = size - 1 - len(estimated.slopes)
            log_priors = np.append(
                -_price_of_lengthscales(len(inherited), freedom), rung_log_priors
            )
        log_likelihoods = regression.log_likelihoods(couplings)
        log_posteriors = log_likelihoods + log_priors
        if not np.isfinite(log_posteriors.max()):
            return []
        likeliest = couplings[int(log_likelihoods.argmax())]
        of_parents = log_likelihoods.max() - _price_of_slopes(likeliest.slopes, size)
        scores = of_parents + log_softmax(log_posteriors)
        return [*map(Scored, couplings, scores)]

    def _estimated(
        self, regression: Regression, parent: Coupling
    ) -> tuple[Coupling, Tensor | None]:
        """The coupling with estimated lengthscales, and the variance that its parents carry in."""
        prior_mean = np.minimum(parent.parameters, _LONGEST_INHERITED) + _SHIFT
        settings = (self.families, self._nuggets(regression.runs), prior_mean, _DEVIATION)
        coupling = regression.estimate(*settings)
        slopes = as_float64(coupling.slopes, regression.runs.y.device)
        carried = regression.parents.carried(slopes).diagonal().clamp_min(0)
        if carried.mean() <= _NEGLIGIBLE:
            return coupling, None
        return regression.estimate(*settings, carried), carried


def _ladder(inherited: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rungs for a parent with these log lengthscales, and the prior's log mass on each.

    The parent's typical lengthscale ℓ keeps the mean squared distance: ℓ⁻² is the mean of ℓⱼ⁻².
    """
    typical = -np.log(np.mean(np.exp(-2 * inherited))) / 2 if len(inherited) else 0.0
    typical = min(typical, _LONGEST_INHERITED)
    rungs = np.unique(np.minimum(typical + np.array(_RUNGS), _HIGHEST_RUNG))
    too_rough = np.minimum(rungs - typical - _SHIFT, 0) / _LADDER_DEVIATION
    return rungs, log_softmax(np.log(np.gradient(rungs)) - too_rough**2 / 2)


def _price_of_slopes(slopes: Sequence[float], size: int) -> float:
    """What slopes that are estimated from n points take from a log likelihood.

        Σ [½ log n + log(1 + ρ₀²/ρ²)]

    The first term is Schwarz's. The second is a prior that vanishes at ρ = 0, where a coupling is
    none. Without it, a useless parent would lose its weight only as fast as 1/√n.
    """
    squares = np.maximum(np.square(slopes), linalg.EPSILON)
    return float(np.sum(math.log(size) / 2 + np.log1p(_SMALL_SLOPE**2 / squares)))


def _price_of_lengthscales(count: int, freedom: int) -> float:
    """By how much estimating k lengthscales from ν degrees of freedom overstates a log likelihood.

        kν / (ν − k − 2)

    This is Akaike's k, enlarged for small samples as in AICc. With too few it is infinite.
    """
    spare = freedom - count - 2
    return count * freedom / spare if spare > 0 else math.inf


def _parent_sets(means: Tensor, y: Tensor, possible: list[int]) -> list[list[int]]:
    """The parents that follow y best, each alone, and together as far as its points allow.

    `means` (n, q) are the possible parents' predictions at the n points of y.
    """
    centred = means - means.mean(0)
    sizes = torch.linalg.vector_norm(centred, dim=0)
    agreement = to_numpy(((y - y.mean()) @ centred / sizes).abs().where(sizes > 1e-6, -1))
    ranking = [j for j in np.argsort(-agreement).tolist() if agreement[j] >= 0]
    sets = [[possible[j]] for j in ranking[:_SINGLE_PARENTS]]
    together = ranking[: len(y) // _POINTS_PER_SLOPE]
    dependent = linalg.dependent_columns(centred[:, together]) if together else []
    together = [possible[j] for place, j in enumerate(together) if place not in dependent]
    return [*sets, together] if len(together) > 1 else sets
