"""What is known of a robust goal's figures at the settings that could be the answer.

Where a run's noise is part of the goal, they are predicted from the search's scenarios. Where the
environment is nearly all, `DualResponse` does that on far more of its points, and also refines the
answer. Enough fresh runs at a setting measure them without any model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.methods.answers.confirmation import CONFIRMATION, confirmed_points, fresh_runs_at
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.answers.intervals import Sampled
from torchdase.methods.method import Context
from torchdase.methods.search import tuning
from torchdase.methods.search.models.draws import ScenarioDraws
from torchdase.methods.search.models.goals import GoalModel
from torchdase.methods.search.models.protocol import UncertainModel
from torchdase.methods.search.regions.basins import Basins
from torchdase.methods.surrogate.warps import Warp
from torchdase.robust.assurance import assured_solution, figure_at
from torchdase.robust.figures import Deviation, Figure, outcomes_of, values_of
from torchdase.robust.goals import MinMean
from torchdase.robust.resampled_runs import resampled_figures
from torchdase.robust.results import Solution, grounds_of
from torchdase.space.space import coding

# The names of the first objective's mean and deviation, beside the figures. No output has them.
MEAN, STD = "\0mean", "\0std"
# Fresh runs are resampled so many times, which suffices for the far tails that `confirm` needs.
_RESAMPLES = 4000


class GoalStatistics:
    """The `Statistics` of a robust goal."""

    def __init__(self, models: Sequence[GoalModel], context: Context) -> None:
        """The first model is the best basin's, and any other is the start's."""
        self._models, self._context, self.target = models, context, models[0].draws.target
        self.figures = list(models[0].figures)
        # The answer of `DualResponse`, if that chose it.
        self.solution: Solution | None = None
        self._draws = cache(self._many_draws)
        self._predictions: dict[bytes, dict[str, Sampled]] = {}

    @property
    def least_runs(self) -> int:
        return max(figure.least_runs for figure in self.figures)

    @property
    def description(self) -> str:
        goal = replace(self.figures[0].statistic, output=None, chances=())
        return f"Each objective is the value of {goal} for that output."

    def _with_moments(self) -> list[Figure]:
        output = self.figures[0].output
        return [
            *self.figures,
            Figure(MEAN, MinMean(output=output)),
            Figure(STD, Deviation(output=output)),
        ]

    def _many_draws(self, index: int) -> ScenarioDraws:
        return self._models[index].draws.redrawn(tuning.FINAL_DRAWS, self._context.rng(6))

    def _is_start(self, x: np.ndarray) -> bool:
        return self._context.start is not None and bool((x == self._context.start).all())

    def drawn_at(self, x: np.ndarray) -> tuple[Tensor, ScenarioDraws]:
        """The outputs (outputs, draws, 1, scenarios) at x, and what drew them."""
        draws = self._draws(len(self._models) - 1 if self._is_start(x) else 0)
        return draws.in_units(draws.latent(draws.region.encode(x[None]))), draws

    @property
    def is_by_dual_response(self) -> bool:
        """Its model has no link, and would misjudge an output that needs one."""
        model = self._models[0]
        is_linked = any(isinstance(link, Warp) and link.side for link in model.draws.fit.links)
        is_quiet = model.draws.noise_share < tuning.MINOR_NOISE
        return model.objectives == 1 and is_quiet and not is_linked

    def solve(self, leader: np.ndarray) -> np.ndarray:
        """`DualResponse`'s answer as a row, or no row if the search's `leader` is clearly better.

        Its model was not the one that chose the runs, and may see an optimum where there are none.
        """
        model, region = self._models[0], self._context.region
        solution, self.figures = assured_solution(
            self.target.dual, self.target.figures, region, model.assurance
        )
        X = decision_of(solution)[None]
        comparison = model.compare(model.region.encode(X), leader)
        is_far = np.abs(model.region.encode(X) - leader).max() > tuning.FIRST_RADIUS
        better, *within_limits = comparison.log_probabilities.exp()[:, 0].tolist()
        # An answer on a binding limit is as likely to seem beyond it as not.
        is_unlikely = better < 0.5 or math.prod(within_limits) < tuning.LEAST_CHANCE
        if is_far and is_unlikely and model.log_feasibility(leader[None]) > math.log(0.5):
            return X[:0]
        self.solution = solution
        return X

    def predicted(self, x: np.ndarray) -> dict[str, Sampled]:
        by_name = self.all_predicted(x)
        return {figure.name: by_name[figure.name] for figure in self.figures}

    def all_predicted(self, x: np.ndarray) -> dict[str, Sampled]:
        """With `MEAN` and `STD`."""
        if x.tobytes() not in self._predictions:
            predict = self._by_dual_response if self.is_by_dual_response else self._by_scenarios
            rows = fresh_runs_at(self._context, x)
            # The search was not near a start, so its own few runs say more than the scenarios do.
            is_far = self._is_start(x) and len(rows) >= 2 and not self.is_by_dual_response
            self._predictions[x.tobytes()] = self.all_measured(rows) if is_far else predict(x)
        return self._predictions[x.tobytes()]

    def _by_dual_response(self, x: np.ndarray) -> dict[str, Sampled]:
        is_answer = self.solution is not None and (x == decision_of(self.solution)).all()
        of_goal = self.solution if is_answer else None
        return {
            figure.name: Sampled(*figure_at(self.target.dual, x, figure, of_goal))
            for figure in self._with_moments()
        }

    def _by_scenarios(self, x: np.ndarray) -> dict[str, Sampled]:
        (values, draws), figures = self.drawn_at(x), self._with_moments()
        estimates = to_numpy(draws.figures(figures, values, resampled=False)).mean((1, 2))
        samples = draws.figures(figures, values, resampled=True)[..., 0]
        return _by_name(figures, estimates, to_numpy(samples))

    def measured(self, rows: np.ndarray) -> dict[str, Sampled]:
        by_name = self.all_measured(rows)
        return {figure.name: by_name[figure.name] for figure in self.figures if not figure.is_mean}

    def all_measured(self, rows: np.ndarray) -> dict[str, Sampled]:
        names, figures = self.target.modelled.goal.outputs, self._with_moments()
        runs = as_float64(self._context.history.values(names)[rows].T, self._context.device)[
            :, None
        ]
        even = torch.full_like(runs[0], 1 / len(rows))
        estimates = to_numpy(values_of(figures, outcomes_of(names, runs, even)))[:, 0]
        # The generator does not depend on the step, so a verdict stays as it is until runs come.
        rng = np.random.default_rng([self._context.seed, len(rows)])
        samples = resampled_figures(figures, names, runs.expand(-1, _RESAMPLES, -1), rng)
        return _by_name(figures, estimates, to_numpy(samples))

    def run_deviations(self, x: np.ndarray) -> np.ndarray:
        """Each limited figure's standard error times √runs, by bootstrapping the scenarios."""
        (values, draws), names = self.drawn_at(x), self.target.modelled.goal.outputs
        limited = [figure for figure in self.figures if figure.limit is not None]
        weights = draws.weights * draws.luck
        one_draw = values[:, :1].expand_as(values)
        outcomes = outcomes_of(names, one_draw, weights / weights.sum(-1, keepdim=True))
        errors = values_of(limited, outcomes).std(1)[:, 0]
        return to_numpy(errors / draws.weights.square().sum().sqrt())


def _by_name(figures: list[Figure], values: np.ndarray, samples: np.ndarray) -> dict[str, Sampled]:
    parts = zip(figures, values.tolist(), samples, strict=True)
    return {figure.name: Sampled(value, drawn.copy) for figure, value, drawn in parts}


def decision_of(solution: Solution) -> np.ndarray:
    decisions = coding(grounds_of(solution).space).of_decisions
    return to_numpy(decisions.inputs.read(solution.x, torch.device("cpu"), "x"))[0]


def with_statistics(
    estimates: Estimates, models: Sequence[UncertainModel], basins: Basins, context: Context
) -> Estimates:
    """The estimates of a goal's models, with what has been run afresh as the chosen points."""
    of_goal = [model for model in models if isinstance(model, GoalModel)]
    model, statistics = of_goal[0], GoalStatistics(of_goal, context)
    X = confirmed_points(context, CONFIRMATION)
    if model.objectives == 1 and len(X):
        return replace(estimates, statistics=statistics)
    if len(X) == 0 and statistics.is_by_dual_response:
        X = statistics.solve(basins.region.encode(estimates.best_point()))
    if len(X) == 0:
        return replace(estimates, statistics=statistics)
    z, others = basins.region.encode(X), ~(estimates.X[:, None] == X).all(-1).any(-1)
    log_feasibility = to_numpy(model.log_feasibility(z))
    if statistics.solution is not None:
        log_feasibility[:] = np.log(model.assurance if statistics.solution.feasible else 1e-300)
    new = (X, *model.outputs(z), log_feasibility, np.ones(len(X), bool))
    old = (
        estimates.X,
        estimates.means,
        estimates.errors,
        estimates.log_feasibility,
        estimates.allowed,
    )
    X, means, errors, log_feasibility, allowed = (
        np.concatenate([first, rest[others]]) for first, rest in zip(new, old, strict=True)
    )
    chosen = np.arange(len(z))
    return Estimates(
        X, means, errors, log_feasibility, allowed, model.assurance, chosen, statistics
    )
