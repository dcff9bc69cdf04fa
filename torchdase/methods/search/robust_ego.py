"""`RobustEGO`: a way to describe a search by a robust goal."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from torchdase.errors import InputError, check_choice, check_count, listing
from torchdase.kriging.noise.runs import Of
from torchdase.methods.answers import confirmation
from torchdase.methods.answers.results import ParetoSet, evidence_of
from torchdase.methods.method import BUDGET_SPENT, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.search import scenarios
from torchdase.methods.search.ego import EGO
from torchdase.methods.search.integrated import IntegratedSearch
from torchdase.methods.search.results import RobustOptimum, robust_mean
from torchdase.methods.search.runs.levels import Levels
from torchdase.methods.search.targets import means
from torchdase.robust.environment import read_tolerances
from torchdase.robust.goals import Goal, MinMean, check_goal
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

# The options that only the search of means takes.
_OF_MEANS = (
    *("replications", "confirmation", "assurance", "trust_region", "transform"),
    *("model", "fidelity", "costs"),
)


@dataclass(frozen=True, eq=False)
class RobustEGO(Method):
    """Optimise a goal of `td.robust`, over an uncertain environment or a simulator's own noise.

    The least or the greatest mean of a random simulator is searched as by `EGO`, with a
    quasi-random environment for each stream. For a tail or a spread of its own noise, each stream
    is a scenario, and the bad ones are run again. Otherwise one Kriging model of all inputs chooses
    both the decision and the environment of each run. The study's `constraints` are on means.

    Args:
        goal: What to optimise; by default the least mean.
        batch_size: The runs in each step.
        tolerances: As for `DualResponse`. The simulator gets the decisions with their errors, but
            within their bounds.
        initial_points: The size of the first, space-filling design.
        of: For a random simulator, whether the goal is about one "run", with noise that may depend
            on the inputs, or about its "mean" in each environment.
        replications: As for `EGO`, like the options after it. They need `MinMean` or `MaxMean`
            without `max_std`, and no tolerances; so do several objectives.
    """

    goal: Goal = MinMean()  # noqa: RUF009
    batch_size: int = 1
    _: KW_ONLY
    tolerances: Mapping[str, Any] | None = None
    initial_points: int | None = None
    of: Of = "run"
    replications: int = 1
    confirmation: int | None = None
    assurance: float | None = None
    trust_region: bool | None = None
    transform: bool = True
    model: Callable[..., Any] | None = None
    fidelity: str | None = None
    costs: Mapping[Any, float] | Sequence[float] | None = None

    _sets_environment = True

    def __post_init__(self) -> None:
        check_goal(self.goal)
        check_choice("of", self.of, get_args(Of))
        if self.initial_points is not None:
            check_count("initial_points", self.initial_points, minimum=3)
        _ = self._of_means  # which checks its own options
        if self._given_options and not self._is_about_means:
            raise InputError(
                f"RobustEGO takes {listing(self._given_options)} only with MinMean or MaxMean, "
                "without max_std or tolerances, and with chances that are of one run."
            )

    @cached_property
    def _of_means(self) -> EGO:
        options = {name: getattr(self, name) for name in _OF_MEANS}
        return EGO(self.batch_size, initial_points=self.initial_points, **options)

    @cached_property
    def _integrated(self) -> IntegratedSearch:
        return IntegratedSearch(self.goal, self.tolerances, self.initial_points, self.of)

    @property
    def _given_options(self) -> list[str]:
        """Those of `_OF_MEANS` that the user has set."""
        defaults = EGO()
        return [
            name
            for name in _OF_MEANS
            if name != "costs" and getattr(self, name) != getattr(defaults, name)
        ]

    @property
    def _has_chances(self) -> bool:
        return any(chance.probability is not None for chance in self.goal.chances)

    @property
    def _is_about_means(self) -> bool:
        has_flags = self.of == "run" or not self._has_chances
        return means.is_about_means(self.goal) and has_flags and not self.tolerances

    def _searches_means(self, context: Context) -> bool:
        """Whether `EGO`'s search serves.

        Unless an option asks for it, a deterministic simulator and chances over `Uncertain` inputs
        go to the model of the environment, which needs fewer runs for them.
        """
        if self._given_options or len(context.goal.objectives) > 1:
            return True
        is_modelled = self._has_chances and bool(coding(context.space).uncertain)
        return self._is_about_means and context.random and not is_modelled

    @property
    def _batch_size(self) -> int:
        return self.batch_size * self.replications

    @property
    def _adapts_to_crn(self) -> bool:
        return not self.tolerances and self.of == "run"

    def _costs(self, space: Space) -> Callable[[np.ndarray], np.ndarray] | None:
        return self._of_means._costs(space)

    def _adapt(self, goal: Objectives) -> Objectives:
        """Every output that the robust goal looks at must be modelled."""
        watched = {chance.output: (-math.inf, math.inf) for chance in self.goal.chances}
        objectives = goal.objectives or ((self.goal.output,) if self.goal.output else ())
        return replace(goal, objectives=objectives, constraints=watched | goal.constraints)

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if any(goal.maximized):
            raise InputError("RobustEGO's goal says which way is better: use minimize.")
        if len(goal.objectives) > 1 and not self._is_about_means:
            raise InputError(
                "RobustEGO takes several objectives only with MinMean or MaxMean, without max_std "
                "or tolerances. For the mean against the spread, use the result's dual.frontier."
            )
        read_tolerances(self.tolerances, region.space)
        self._of_means._check(region.space, region, means.objectives_of(self.goal, goal))

    def _check_variation(self, context: Context) -> None:
        has_noise = context.random and self.of == "run"
        if not (has_noise or self.tolerances or coding(context.space).uncertain):
            raise InputError(
                "RobustEGO needs Uncertain inputs or tolerances, or the runs of a random simulator "
                "(random=True, and of='run'). Otherwise use EGO."
            )

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        self._check_variation(context)
        if self._searches_means(context):
            following = self._of_means._propose(means.view(context, self.goal), count)
            return means.in_environments(context, following)
        if self._has_scenarios(context) and (runs := self._on_scenarios(context, count)):
            return runs
        return self._integrated.propose(self._for_integrated(context), count)

    def _for_integrated(self, context: Context) -> Context:
        """Its runs are independent. It may follow a search on scenarios, whose revisits are not."""
        has_environment = self.tolerances or coding(context.space).uncertain
        is_fair = has_environment or not context.crn
        return replace(context, crn=False) if is_fair else scenarios.unbiased(context)

    def _has_scenarios(self, context: Context) -> bool:
        """Whether the spread is all the simulator's own, and its streams can be run again.

        A step of the integrated search leaves no scenarios in the state, which then stays so.
        """
        is_all_noise = not (self.tolerances or coding(context.space).uncertain)
        return is_all_noise and context.crn and ("scenarios" in context.state or not context.state)

    def _on_scenarios(self, context: Context, count: int) -> Proposal | Stop | None:
        reserve = confirmation.reserve(context, None)
        room, search = context.remaining - reserve, self._scenario_search(context)
        if room <= 0:
            return confirmation.propose(context, reserve, search.best) or Stop(BUDGET_SPENT)
        runs = search.propose(count, room, self.initial_points)
        return runs and runs.first(room)

    def _scenario_search(self, context: Context) -> scenarios.ScenarioSearch:
        is_named = bool(context.goal.objectives)
        goal = self._integrated.goal_in(context) if is_named else self.goal
        return scenarios.ScenarioSearch(goal, context)

    def _reconfirm(self, context: Context) -> Proposal | Stop:
        if not self._searches_means(context):
            raise InputError(
                "confirm is for RobustEGO's search of means, which MinMean and MaxMean get with a "
                "random simulator or with confirmation=. Check this answer with td.risk on the "
                "simulator."
            )
        following = self._of_means._reconfirm(means.view(context, self.goal))
        return means.in_environments(context, following)

    def _conclude_on_scenarios(
        self, context: Context, history: pd.DataFrame, stop_reason: str
    ) -> RobustOptimum:
        integrated, search = self._integrated, self._scenario_search(context)
        dual = integrated.dual_of_runs(scenarios.unbiased(context))
        confirmed = confirmation.confirmed_points(context)
        x = confirmed[0] if len(confirmed) else search.best()
        goal = integrated.goal_in(context)
        solution, start = search.figures(dual.evaluate(x, goal), x), None
        if context.start is not None:
            start = search.figures(dual.evaluate(context.start, goal), context.start, is_start=True)
        return integrated.optimum(context, dual, solution, start, history, stop_reason)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Any:
        if not self._searches_means(context) and "scenarios" in context.state:
            return self._conclude_on_scenarios(context, history, stop_reason)
        if not self._searches_means(context):
            return self._integrated.conclude(self._for_integrated(context), history, stop_reason)
        optimum = self._of_means._conclude(means.view(context, self.goal), history, stop_reason)
        if isinstance(optimum, ParetoSet):
            return optimum
        last = replace(context, crn=False)
        if self.fidelity is not None:
            last = Levels.read(context.space, self.fidelity, self.costs).views(last)[-1]
        dual = self._integrated.dual_of_runs(last)
        solution = dual.evaluate(evidence_of(optimum).answers[0].x, self._integrated.goal_in(last))
        return robust_mean(optimum, solution, dual)
