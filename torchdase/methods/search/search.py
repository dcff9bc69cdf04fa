"""The phases of a search: a first design, steps, a selection, and the answer's confirmation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.streams import torch_generators
from torchdase.errors import NotFittedError
from torchdase.methods.answers import answer, confirmation
from torchdase.methods.answers.estimates import ASSURANCE, Estimates, estimate_points
from torchdase.methods.answers.results import Optimum, ParetoSet
from torchdase.methods.method import (
    BUDGET_SPENT,
    CONVERGED,
    EXHAUSTED,
    WAITING,
    Proposal,
    Stop,
    new_stream,
)
from torchdase.methods.search import fronts, goal_estimates, selection, tuning
from torchdase.methods.search.criteria import level_choice
from torchdase.methods.search.criteria.improvement import ByImprovement
from torchdase.methods.search.criteria.information import ByInformation
from torchdase.methods.search.criteria.protocol import Chooser
from torchdase.methods.search.criteria.scenarios import ByScenarios
from torchdase.methods.search.fidelities import with_cost
from torchdase.methods.search.models.block_fit import BlockModelling
from torchdase.methods.search.models.exact import ExactModelling
from torchdase.methods.search.models.goals import GoalModelling
from torchdase.methods.search.models.means import MeansModelling
from torchdase.methods.search.models.protocol import Modelling
from torchdase.methods.search.options import Options
from torchdase.methods.search.regions.basins import Basins
from torchdase.methods.search.runs.levels import Levels
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.search.step import Step
from torchdase.methods.search.targets.goals import GoalTarget
from torchdase.methods.search.targets.target import Target
from torchdase.methods.surrogate.data import succeeded
from torchdase.methods.surrogate.failures import usable
from torchdase.methods.surrogate.initial import initial_design, points_inside, unrun_start
from torchdase.space.space import coding


class Search:
    """A search as it stands after the runs so far. It serves one call of the study's."""

    def __init__(self, options: Options, target: Target) -> None:
        self.options, self.target, self.levels = options, target, None
        # What the models see has the runs of all levels, and the answer only those of the last.
        self.context, self.answered = target.modelled, target.answered
        if options.fidelity is not None:
            self.levels = Levels.read(self.context.space, options.fidelity, options.costs)
            self.levels.check_outputs(self.context)
            self.context = self.levels.pooled(target.modelled)
            self.answered = self.levels.last(target.answered)
        self._has_front = len(self.context.goal.objectives) > 1

    def _basins(self, state: SearchState) -> Basins:
        """With the model that suits the target and the simulator."""
        options, context = self.options, self.context
        modelling: Modelling
        if isinstance(self.target, GoalTarget):
            modelling = GoalModelling(options, context, state, self.target)
        elif context.random or context.cheap_levels:
            modelling = MeansModelling(options, context, state)
        else:
            modelling = ExactModelling(options, context, state)
        return Basins(modelling)

    def _chooser(self, basins: Basins) -> Chooser:
        if isinstance(self.target, GoalTarget):
            return ByScenarios(basins)
        return ByImprovement(basins) if basins.is_exact else ByInformation(basins)

    def _placed(self, following: Proposal | Stop) -> Proposal | Stop:
        if self.levels is not None:
            following = self.levels.placed(self.target.modelled, following)
        return self.target.placed(following)

    def propose(self, count: int) -> Proposal | Stop:
        return self._placed(self._next_runs(count))

    def _next_runs(self, count: int) -> Proposal | Stop:
        state, wanted = SearchState.restored(self.context.state), self.options.confirmation
        settings, runs = confirmation.plan(self.answered, self.target.confirmation(wanted))
        reserve = settings * runs
        room, recommend = self.context.remaining - reserve, partial(self._recommend, settings)
        is_converged = state.steps_below_tolerance >= tuning.STEPS_BELOW_TOLERANCE
        if room < 1 - 1e-9 or is_converged:
            ending = confirmation.propose(self.answered, reserve, recommend)
            return ending or Stop(CONVERGED if is_converged else BUDGET_SPENT)
        with self._for_botorch():
            following = self._first_design(state, count) or self._step(state, count, room)
        if isinstance(following, Stop):
            return following
        if len(following.X) == 0:
            return confirmation.propose(self.answered, reserve, recommend) or Stop(EXHAUSTED)
        following = replace(following, state=state.stored())
        return following.first(room) if reserve else following

    @contextmanager
    def _for_botorch(self) -> Iterator[None]:
        """Its code makes some tensors on the default device, and draws from torch's generators."""
        options, device = self.options, self.context.device
        if options.acquisition == "ei" and options.strategy != "joint" and options.model is None:
            yield
            return
        with device, torch_generators(self.context.rng(4), device):
            yield

    @property
    def _first_size(self) -> int:
        return self.options.initial_points or self.target.first_design_size(len(self.context.space))

    def is_informed(self) -> bool:
        """Whether enough different runs have succeeded to fit a model, one of them allowed."""
        context, good = self.context, usable(self.context)
        if not good[context.history.cheapness == 0].any():
            return False
        X, values = context.history.X[good], context.history.values(context.goal.outputs)[good]
        needed = min(self._first_size, len(context.space) + 1, coding(context.space).size)
        is_enough = len(distinct_rows(X)[0]) >= needed and np.ptp(values, axis=0).any()
        return bool(is_enough and context.region.allows(X, rounded=True).any())

    def _first_design(self, state: SearchState, count: int) -> Proposal | None:
        """Space-filling runs, until enough are made or under way, and enough have succeeded."""
        context, replications = self.context, self.options.replications
        is_informed, points = self.is_informed(), math.ceil(count / replications)
        lacking = self._first_size - len(points_inside(context))
        if lacking <= 0 and is_informed and not len(unrun_start(context)):
            return None
        X = initial_design(context, points * max(1, math.ceil(lacking / points)), context.rng(1))
        if len(X) == 0 and self.answered.random:
            # A small grid is covered, and only replications can say more.
            X = context.region.decode(context.region.sample(points, context.rng(1)))
            return None if is_informed else Proposal(X, "initial", fresh=True)
        if context.cheap_levels and len(X):
            return level_choice.first_design(context, state, X, replications, lacking > 0)
        if not self.answered.random:
            return Proposal(X, "initial")
        if lacking <= 0 or len(state.streams) != replications:
            state.streams = [new_stream(context) + i for i in range(replications)]
        streams = np.repeat(state.streams, len(X)) if context.crn else None
        return Proposal(np.tile(X, (replications, 1)), "initial", streams=streams)

    def _step(self, state: SearchState, count: int, room: float) -> Proposal | Stop:
        context, basins = self.context, self._basins(state)
        selects = context.random and not self._has_front
        searching = room - selection.selection_size(context.budget) * selects
        if searching < 1 - 1e-9:
            if confirmation.awaits_results(context):
                return Stop(WAITING)
            return selection.select(self._chooser(basins), count, int(room + 1e-9))
        state.contenders, modelling = [], basins.modelling
        if isinstance(modelling, BlockModelling) and modelling.is_scale_due:
            latest = np.flatnonzero(basins.everywhere)[-tuning.FITTED_CELLS :]
            if modelling.review_scale(basins.cells.take(latest)):
                basins = self._basins(state)
        step = Step(self._chooser(basins))
        proposal = step.propose(count, searching)
        if self.options.tolerance is not None and step.expected_improvement is not None:
            is_below = step.expected_improvement < self.options.tolerance
            state.steps_below_tolerance = state.steps_below_tolerance + 1 if is_below else 0
        return proposal.first(searching) if searching < context.remaining else proposal

    def _recommend(self, settings: int) -> np.ndarray:
        """The point to confirm, or up to so many settings of a Pareto set."""
        estimates = self.estimate(settings)
        if self._has_front:
            return estimates.X[estimates.candidates()[:settings]]
        return estimates.best_point()

    def estimate(self, settings: int = 0) -> Estimates:
        """So many `settings` of a Pareto set are about to be run, and need not have been yet."""
        state, target = SearchState.restored(self.context.state), self.target
        if (
            isinstance(target, GoalTarget)
            and len(distinct_rows(self.context.history.as_run[usable(self.context)])[0]) < 3
        ):
            raise NotFittedError("Fewer than three runs have succeeded, so there is no result yet.")
        if not isinstance(target, GoalTarget) and not (self.context.random and self.is_informed()):
            estimates = estimate_points(self.context, state.warm_starts.get(Move.GLOBAL))
            return replace(estimates, assurance=self.options.assurance or ASSURANCE)
        basins = self._basins(state)
        estimates, models = (
            fronts.estimate(basins, settings)
            if self._has_front
            else selection.estimate(basins, settings > 0)
        )
        if isinstance(target, GoalTarget):
            return goal_estimates.with_statistics(estimates, models, basins, self.answered)
        return estimates

    def conclude(self, history: pd.DataFrame, stop_reason: str) -> Optimum | ParetoSet:
        if self.levels is not None and not succeeded(self.answered).any():
            raise NotFittedError(f"No run at {self.levels.labels[-1]!r} has succeeded yet.")
        result = answer.conclude(self.answered, history, stop_reason, self.estimate)
        if self.levels is None:
            return result
        return with_cost(
            result, self.levels.views(self.target.answered), self.target.answered.spent
        )

    def reconfirm(self) -> Proposal | Stop:
        return self._placed(answer.reconfirm(self.answered, self.estimate()))
