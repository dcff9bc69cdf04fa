"""`RobustEGO`: a way to describe a search by a robust goal."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from torchdase.errors import InputError, check_choice, check_count, listing
from torchdase.kriging.noise.runs import Of
from torchdase.methods.answers.results import ParetoSet
from torchdase.methods.method import Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.ego import EGO
from torchdase.methods.search.models.dual import dual_of_runs, without_revisits
from torchdase.methods.search.options import Options, Strategy
from torchdase.methods.search.results import robust_optimum
from torchdase.methods.search.runs.levels import Levels
from torchdase.methods.search.search import Search
from torchdase.methods.search.targets.goals import GoalTarget, objectives_of
from torchdase.methods.search.targets.means import RobustMeans, is_about_means
from torchdase.robust.dual import DualResponse
from torchdase.robust.environment import read_tolerances
from torchdase.robust.figures import figures_of
from torchdase.robust.goals import Chance, Goal, MinMean, check_goal
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

_UNMEASURABLE = (
    "With of='mean' the goal is about expected outputs, whose spread fresh runs cannot tell from "
    "their own noise. So they cannot confirm the answer. Use of='run', or a larger budget."
)
# The options that it hands on to the search as they are.
_SEARCH_OPTIONS = [item.name for item in fields(Options) if item.name != "batch_size"]


@dataclass(frozen=True, eq=False)
class RobustEGO(Method):
    """Optimise a goal of `td.robust`, over an uncertain environment or a simulator's own noise.

    It is `EGO`'s search, and takes its options. A random simulator's `MinMean` or `MaxMean` is
    searched as any mean, unless it has `max_std`, tolerances, or chances over `Uncertain` inputs.
    Every other goal is taken over scenarios: a model predicts each one at each decision, and those
    that matter most are run.
    The study's `constraints` are on means. With several objectives, the goal applies to each.

    Args:
        goal: What to optimise; by default the least mean.
        batch_size: The runs in each step.
        tolerances: As for `DualResponse`. The simulator gets the decisions with their errors, but
            within their bounds.
        initial_points: The size of the first, space-filling design.
        of: For a random simulator, whether the goal is about one "run", with noise that may depend
            on the inputs, or about its "mean" in each environment.
        replications: As for `EGO`, like the options after it. Where the goal is taken over
            scenarios, a `model` and an `acquisition` get its estimates at the decisions that were
            run, and choose the next decisions. A deterministic simulator's answer is only
            confirmed if `confirmation` asks for that.
    """

    goal: Goal = MinMean()  # noqa: RUF009
    batch_size: int = 1
    _: KW_ONLY
    tolerances: Mapping[str, Any] | None = None
    initial_points: int | None = None
    of: Of = "run"
    replications: int = 1
    acquisition: Literal["ei", "bootstrap_ei"] | Callable[..., Any] = "ei"
    strategy: Strategy = "believer"
    tolerance: float | None = None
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
        _ = self._ego  # which checks its own options

    @cached_property
    def _ego(self) -> EGO:
        return EGO(self.batch_size, **{name: getattr(self, name) for name in _SEARCH_OPTIONS})

    @property
    def _batch_size(self) -> int:
        return self._ego._batch_size

    @property
    def _adapts_to_crn(self) -> bool:
        return self.of == "run"

    def _costs(self, space: Space) -> Callable[[np.ndarray], np.ndarray] | None:
        return self._ego._costs(space)

    def _adapt(self, goal: Objectives) -> Objectives:
        """Every output that the robust goal looks at must be modelled."""
        watched = {chance.output: (-math.inf, math.inf) for chance in self.goal.chances}
        objectives = goal.objectives or ((self.goal.output,) if self.goal.output else ())
        return replace(goal, objectives=objectives, constraints=watched | goal.constraints)

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if any(goal.maximized):
            raise InputError("RobustEGO's goal says which way is better: use minimize.")
        if self.goal.output and goal.objectives != (self.goal.output,):
            raise InputError(
                f"The goal is about {self.goal.output!r}, but the objective is "
                f"{listing(goal.objectives)}. Give only one of the two."
            )
        read_tolerances(self.tolerances, region.space)
        figures = figures_of(self.goal, goal.objectives or ("",), goal.constraints)
        # No setting is sure to hit a target, so an assurance is about the other limits.
        others = [figure for figure in figures if not figure.is_target]
        self._ego._check(region.space, region, objectives_of(others))

    def _search(self, context: Context) -> Search:
        has_environment = bool(coding(context.space).uncertain)
        has_noise = context.random and self.of == "run"
        has_chances = any(chance.probability is not None for chance in self.goal.chances)
        # A 0/1 output for meeting a chance makes that a mean too. But it says less than a model of
        # the environment, and nothing of an expected output.
        means_suffice = not has_chances or (has_noise and not has_environment)
        if context.random and is_about_means(self.goal) and means_suffice and not self.tolerances:
            return Search(self._ego, RobustMeans(context, self.goal))
        fit_dual = partial(self._dual, context, revisits_are_fair=not (has_noise and context.crn))
        target = GoalTarget(context, self.goal, self.tolerances, self.of, self.fidelity, fit_dual)
        if self.confirmation and not target.is_measurable:
            raise InputError(_UNMEASURABLE)
        return Search(self._ego, target)

    def _dual(self, context: Context, revisits_are_fair: bool) -> DualResponse:
        if self.fidelity is not None:
            context = Levels.read(context.space, self.fidelity, self.costs).views(context)[-1]
        fair = context if revisits_are_fair else without_revisits(context)
        return dual_of_runs(fair, context.goal.outputs, self.tolerances, self.of)

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        has_noise = context.random and self.of == "run"
        if not (has_noise or self.tolerances or coding(context.space).uncertain):
            raise InputError(
                "RobustEGO needs Uncertain inputs or tolerances, or the runs of a random simulator "
                "(random=True, and of='run'). Otherwise use EGO."
            )
        self._ego._check_count(math.ceil(count / self.replications))
        return self._search(context).propose(count)

    _confirms = True

    def _reconfirm(self, context: Context) -> Proposal | Stop:
        search = self._search(context)
        if isinstance(search.target, GoalTarget) and not search.target.is_measurable:
            raise InputError(_UNMEASURABLE)
        return search.reconfirm()

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Any:
        search = self._search(context)
        optimum = search.conclude(history, stop_reason)
        if isinstance(optimum, ParetoSet):
            return optimum
        target = search.target
        dual = target.dual if isinstance(target, GoalTarget) else self._dual(context, True)
        means = [
            Chance(name, low if low > -math.inf else None, high if high < math.inf else None, None)
            for name, (low, high) in context.goal.constraints.items()
            if math.isfinite(low) or math.isfinite(high)
        ]
        chances = (*self.goal.chances, *means)
        goal = replace(self.goal, output=context.goal.objectives[0], chances=chances)
        return robust_optimum(optimum, goal, dual)
