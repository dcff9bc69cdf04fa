"""Efficient global optimisation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.streams import torch_generators
from torchdase.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_probability,
)
from torchdase.methods.answers import answer, confirmation
from torchdase.methods.answers.estimates import Estimates, estimate_points
from torchdase.methods.method import (
    BUDGET_SPENT,
    CONVERGED,
    EXHAUSTED,
    WAITING,
    Context,
    Method,
    Proposal,
    Stop,
    new_stream,
)
from torchdase.methods.objectives import Objectives
from torchdase.methods.search import fidelities, random_front, selection
from torchdase.methods.search.criteria import level_choice
from torchdase.methods.search.noisy import NoisyStep
from torchdase.methods.search.options import Options, Strategy, has_own_criterion
from torchdase.methods.search.regions.basins import Basins
from torchdase.methods.search.runs.levels import Levels
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.search.step import Step
from torchdase.methods.surrogate.data import Data, exact_points
from torchdase.methods.surrogate.failures import usable
from torchdase.methods.surrogate.initial import initial_design, points_inside, unrun_start
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

# The most points in a step, and in one that is optimised jointly.
MAX_BATCH, _MAX_JOINT = 4096, 32
# Expected improvement must be below the tolerance this many times in a row.
_STEPS_BELOW_TOLERANCE = 3


@dataclass(frozen=True)
class EGO(Options, Method):
    """Simulate where a Kriging model expects the most improvement.

    A random simulator is searched in blocks of common random numbers, with a final selection among
    the contenders. Its answer is then run afresh.

    Args:
        batch_size: The points in each step, which can be simulated at the same time. For a random
            simulator a step may hold several such batches.
        acquisition: "ei" for log expected improvement; "bootstrap_ei" for that with the
            bootstrapped variance; or a class or function that makes a BoTorch acquisition function
            from a model, and from `best_f` or `X_baseline` if it names them.
        strategy: How a batch is chosen. "believer" takes each pick's prediction for its result,
            and "liar" the best value so far. "thompson" takes the optima of posterior samples.
            "joint" maximises BoTorch's qLogEI over up to 32 points together.
        initial_points: The size of the first, space-filling design. Added runs count towards it.
        transform: Whether to model a transformation of the objective, chosen by likelihood. For a
            random simulator it is one of each output's mean, and of the real inputs' scale.
        trust_region: True to keep most runs near the best point, False for none. By default, half
            of the runs stay near it, and most of them from 10 inputs on or under noise.
        tolerance: Stop when the expected improvement stays below this many standard deviations of
            the modelled objective.
        replications: For a random simulator, the least runs each time that a point is chosen.
        confirmation: For a random simulator, how many runs at the end of the budget estimate the
            optimum's value afresh. By default a tenth of the budget, from 3 to 30. A `start` gets
            as many again, and the default is then a fifteenth. Each setting of a Pareto set gets
            this many, by default at least 3, and all together get 30% of the budget.
        assurance: The wanted probability that the answer meets all its limits; 0.9 by default. A
            higher one gives a safer answer with a worse objective.
        model: A function `(X, Y, Yvar)` that gives a fitted BoTorch model, in place of Kriging.
            X is scaled to the unit cube, with a level as its index. Y has a standardised column for
            each objective, where more is better, and then for each constrained output. Yvar has the
            variances of Y for a random simulator, and is otherwise None.
        fidelity: The name of an input whose few levels make the simulator cheaper and coarser. The
            search chooses each run's level, and optimises the costliest.
        costs: A run's cost at each level, as a dict or in the input's order. The budget is then in
            these units.
    """

    def __post_init__(self) -> None:
        self._check_count(check_count("batch_size", self.batch_size))
        check_choice("strategy", self.strategy, get_args(Strategy))
        if hasattr(self.acquisition, "model"):
            raise InputError(
                "acquisition must be a class or function, as each step has a new model."
            )
        if not callable(self.acquisition):
            check_choice("acquisition", self.acquisition, ["ei", "bootstrap_ei"])
        if self.acquisition != "ei" and self.strategy in ("thompson", "joint"):
            raise InputError(f"strategy={self.strategy!r} has its own criterion; drop acquisition.")
        if self.model is not None and (
            not callable(self.model) or hasattr(self.model, "posterior")
        ):
            raise InputError("model must be a function (X, Y, Yvar), as each step needs a new fit.")
        if self.model and (self.strategy == "thompson" or self.acquisition == "bootstrap_ei"):
            raise InputError("'thompson' and 'bootstrap_ei' need Kriging; leave out model.")
        if self.initial_points is not None:
            check_count("initial_points", self.initial_points, minimum=2)
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
            if callable(self.acquisition):
                raise InputError("tolerance is about expected improvement; drop acquisition.")
        confirmation.check_size(self.confirmation)
        check_count("replications", self.replications)
        check_flag("transform", self.transform)
        check_flag("trust_region", self.trust_region)
        if (self.fidelity is None) != (self.costs is None):
            raise InputError("fidelity and costs go together.")
        if self.assurance is not None:
            check_probability("assurance", self.assurance)

    def _check_count(self, count: int) -> None:
        limit = _MAX_JOINT if self.strategy == "joint" else MAX_BATCH
        if count > limit:
            raise InputError(
                f"strategy={self.strategy!r} takes at most {limit} points a step, not {count}."
            )

    @property
    def _batch_size(self) -> int:
        return self.batch_size * self.replications

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if self.fidelity is not None:
            Levels.read(space, self.fidelity, self.costs)
        if self.assurance is not None and not goal.limited:
            raise InputError("assurance is the chance of meeting the limits; give constraints too.")
        special = self.acquisition != "ei" or self.strategy != "believer" or self.tolerance
        if len(goal.objectives) > 1 and special:
            raise InputError(
                "Several objectives go by expected hypervolume improvement; leave out acquisition, "
                "strategy and tolerance."
            )

    @property
    def _adapts_to_crn(self) -> bool:
        return True

    def _levels(self, space: Space) -> Levels | None:
        return None if self.fidelity is None else Levels.read(space, self.fidelity, self.costs)

    def _costs(self, space: Space) -> Callable[[np.ndarray], np.ndarray] | None:
        if (levels := self._levels(space)) is None:
            return None
        return lambda X: levels.costs[levels.of(space, X)]

    def _searches_in_blocks(self, context: Context) -> bool:
        """Whether the search for random simulators serves.

        It takes a deterministic one as the case without noise, where the options need that.
        """
        has_front = len(context.goal.objectives) > 1
        if self.fidelity is None:
            return context.random or (has_front and bool(self.trust_region))
        has_options = has_own_criterion(self) or self.tolerance or self.trust_region is not None
        return bool(context.random or has_front or has_options)

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        self._check_count(math.ceil(count / self.replications))
        if (levels := self._levels(context.space)) is None:
            return self._next_runs(context, context, count)
        levels.check_outputs(context)
        if not self._searches_in_blocks(context):
            return fidelities.Search(self, context).propose(count)
        following = self._next_runs(levels.pooled(context), levels.last(context), count)
        return levels.placed(context, following)

    def _next_runs(self, context: Context, last: Context, count: int) -> Proposal | Stop:
        """`last` has the runs of the last level alone, which without fidelities are all."""
        state, points = SearchState.restored(context.state), math.ceil(count / self.replications)
        settings, runs = confirmation.plan(last, self.confirmation)
        reserve = settings * runs
        room = context.remaining - reserve
        is_converged = state.steps_below_tolerance >= _STEPS_BELOW_TOLERANCE
        if room < 1 - 1e-9 or is_converged:
            ending = confirmation.propose(last, reserve, lambda: self._recommend(context, settings))
            return ending or Stop(CONVERGED if is_converged else BUDGET_SPENT)
        with self._for_botorch(context):
            following = self._initial(context, state, points) or (
                self._in_blocks(context, state, count, room)
                if self._searches_in_blocks(context)
                else self._by_criterion(context, state, points)
            )
        if isinstance(following, Stop):
            return following
        if len(following.X) == 0:
            return Stop(EXHAUSTED)
        following = replace(following, state=state.stored())
        return following.first(room) if reserve else following

    @contextmanager
    def _for_botorch(self, context: Context) -> Iterator[None]:
        """Its code makes some tensors on the default device, and draws from torch's generators."""
        if self.acquisition == "ei" and self.strategy != "joint" and self.model is None:
            yield
            return
        with context.device, torch_generators(context.rng(4), context.device):
            yield

    def _is_informed(self, context: Context) -> bool:
        """Whether enough different runs have succeeded to fit a model, one of them allowed."""
        good, k = usable(context), len(context.space)
        if not good[context.history.cheapness == 0].any():
            return False
        X, values = context.history.X[good], context.history.values(context.goal.outputs)[good]
        enough = len(distinct_rows(X)[0]) >= min(
            self._initial_size(k), k + 1, coding(context.space).size
        )
        return bool(
            enough and np.ptp(values, axis=0).any() and context.region.allows(X, rounded=True).any()
        )

    def _initial_size(self, k: int) -> int:
        return self.initial_points or min(2 * k + 2, k + 12)

    def _initial(self, context: Context, state: SearchState, count: int) -> Proposal | None:
        """Space-filling runs, until enough are made or under way, and enough have succeeded."""
        region, informed = context.region, self._is_informed(context)
        lacking = self._initial_size(len(context.space)) - len(points_inside(context))
        if lacking <= 0 and informed and not len(unrun_start(context)):
            return None
        X = initial_design(context, count * max(1, math.ceil(lacking / count)), context.rng(1))
        if len(X) == 0 and context.random:
            # A small grid is covered, and only replications can say more.
            X = region.decode(region.sample(count, context.rng(1)))
            return None if informed else Proposal(X, "initial", fresh=True)
        if context.cheap_levels and len(X):
            return level_choice.first_design(context, state, X, self.replications, lacking > 0)
        if not context.random:
            return Proposal(X, "initial")
        if lacking <= 0 or len(state.streams) != self.replications:
            state.streams = [new_stream(context) + i for i in range(self.replications)]
        streams = np.repeat(state.streams, len(X)) if context.crn else None
        return Proposal(np.tile(X, (self.replications, 1)), "initial", streams=streams)

    def _in_blocks(
        self, context: Context, state: SearchState, count: int, room: float
    ) -> Proposal | Stop:
        selects = context.random and len(context.goal.objectives) == 1
        selecting = selection.selection_size(context.budget) * selects
        if room - selecting >= 1 - 1e-9:
            state.contenders = []
            step = NoisyStep(self, context, state)
            proposal = step.propose(count, room - selecting)
            self._note(state, step.expected_improvement)
            return proposal.first(room - selecting)
        if confirmation.awaits_results(context):
            return Stop(WAITING)
        return selection.select(Basins(self, context, state), count, int(room + 1e-9))

    def _by_criterion(self, context: Context, state: SearchState, points: int) -> Proposal:
        step = Step(self, context, Data.read(context, usable(context)), state)
        X = exact_points(context, step.choose(points))
        self._note(state, step.expected_improvement)
        return Proposal(X, "search")

    def _note(self, state: SearchState, expected_improvement: float | None) -> None:
        if self.tolerance is not None and expected_improvement is not None:
            below = expected_improvement < self.tolerance
            state.steps_below_tolerance = state.steps_below_tolerance + 1 if below else 0

    def _recommend(self, context: Context, settings: int) -> np.ndarray:
        """The point to confirm, or up to so many settings of a Pareto set."""
        if len(context.goal.objectives) == 1:
            return self._estimate(context).best_point()
        estimates = self._estimate(context, settings)
        return estimates.X[estimates.candidates()[:settings]]

    def _estimate(self, context: Context, settings: int = 0) -> Estimates:
        """So many `settings` of a Pareto set are about to be run, and need not have been yet."""
        state = SearchState.restored(context.state)
        if not (context.random and self._is_informed(context)):
            return estimate_points(context, state.warm_starts.get(Move.GLOBAL))
        basins = Basins(self, context, state)
        if len(context.goal.objectives) > 1:
            return random_front.estimate(basins, settings)
        return selection.estimate(basins)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Any:
        if (levels := self._levels(context.space)) is None:
            return answer.conclude(context, history, stop_reason, lambda: self._estimate(context))
        estimate = partial(self._estimate, levels.pooled(context))
        return fidelities.conclude(levels, context, history, stop_reason, estimate)

    def _reconfirm(self, context: Context) -> Proposal | Stop:
        if (levels := self._levels(context.space)) is None:
            return answer.reconfirm(context, self._estimate(context))
        last, estimates = levels.last(context), self._estimate(levels.pooled(context))
        return levels.placed(context, answer.reconfirm(last, estimates))
