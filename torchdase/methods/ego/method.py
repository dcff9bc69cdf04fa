"""Efficient global optimisation."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from torchdase.errors import InputError, check_choice, check_count, check_flag, check_positive
from torchdase.methods.ego.options import Options, Strategy
from torchdase.methods.ego.state import SearchState
from torchdase.methods.ego.step import Step
from torchdase.methods.method import CONVERGED, EXHAUSTED, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.surrogate import answer
from torchdase.methods.surrogate.data import Data, succeeded
from torchdase.methods.surrogate.initial import fill
from torchdase.region import Region
from torchdase.space import Space
from torchdase.tables.arrays import distinct_rows

MAX_BATCH, _MAX_JOINT = 4096, 32
# Expected improvement must be below the tolerance this many times in a row.
_QUIET_STEPS = 3


@dataclass(frozen=True)
class EGO(Options, Method):
    """Simulate where a Kriging model expects the most improvement.

    Args:
        batch_size: The points in each step, which can be simulated at the same time.
        acquisition: "ei" for log expected improvement; "bootstrap_ei" for that with the
            bootstrapped variance; or a class or function that makes a BoTorch acquisition function
            from a model, and from `best_f` or `X_baseline` if it names them.
        strategy: How a batch is chosen. "believer" takes each pick's prediction for its result,
            and "liar" the best value so far. "thompson" takes the optima of posterior samples.
            "joint" maximises BoTorch's qLogEI over up to 32 points together.
        initial_points: The size of the first, space-filling design. Added runs count towards it.
        transform: Whether to model a transformation of the objective, chosen by likelihood.
        trust_region: True to keep most runs near the best point, False for none. By default, half
            of the runs stay near it, and most of them from 10 inputs on.
        tolerance: Stop when the expected improvement stays below this many standard deviations of
            the modelled objective.
        replications: For a random simulator, the runs each time that a point is chosen.
        confirmation: For a random simulator, how many runs at the end of the budget estimate the
            optimum's value afresh. By default a tenth of the budget, from 3 to 30.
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
        if self.initial_points is not None:
            check_count("initial_points", self.initial_points, minimum=2)
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
            if callable(self.acquisition):
                raise InputError("tolerance is about expected improvement; drop acquisition.")
        answer.check_confirmation(self.confirmation)
        check_count("replications", self.replications)
        check_flag("transform", self.transform)
        check_flag("trust_region", self.trust_region)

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
        special = self.acquisition != "ei" or self.strategy != "believer" or self.tolerance
        if len(goal.objectives) > 1 and special:
            raise InputError(
                "Several objectives go by expected hypervolume improvement; leave out acquisition, "
                "strategy and tolerance."
            )

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        replications = self.replications if context.random else 1
        points = math.ceil(count / self.replications)
        self._check_count(points)
        reserve = answer.confirmation_size(context, self.confirmation)
        state = SearchState.restored(context.state)
        if context.remaining <= reserve or state.steps_below_tolerance >= _QUIET_STEPS:
            return answer.confirm(context, reserve) or Stop(CONVERGED)
        good = succeeded(context)
        data = Data.read(context) if good.any() else None
        proposal = self._initial(context, data, points)
        if proposal is None:
            assert data is not None
            step = Step(self, context, data, state)
            own = self.acquisition == "ei" and self.strategy != "joint"
            # BoTorch makes some tensors on the default device.
            with nullcontext() if own and len(context.goal.objectives) == 1 else context.device:
                X = _exact(context, step.choose(points)).repeat(replications, 0)
            if self.tolerance is not None and step.expected_improvement is not None:
                below = step.expected_improvement < self.tolerance
                state.steps_below_tolerance = state.steps_below_tolerance + 1 if below else 0
            proposal = Proposal(X, "search", state.stored())
        if len(proposal.X) == 0:
            return Stop(EXHAUSTED)
        return proposal.first(context.remaining - reserve) if reserve else proposal

    def _initial(self, context: Context, data: Data | None, count: int) -> Proposal | None:
        """Space-filling runs, until enough are made or under way, and enough have succeeded."""
        region, history, k = context.region, context.history, len(context.space)
        wanted = self.initial_points or min(2 * k + 2, k + 12)
        taken = region.encode(history.X[distinct_rows(history.X)[0]])
        informative = (
            data is not None
            and len(data) >= min(wanted, k + 1)
            and np.ptp(data.means, axis=0).any()
        )
        if len(taken) >= wanted and informative:
            return None
        size = count * max(1, math.ceil((wanted - len(taken)) / count))
        X = region.decode(fill(region, taken, size, context.rng(1)))
        if not context.random:
            return Proposal(X, "initial", context.state)
        if len(X) == 0:
            # A small grid is covered, and only replications can say more.
            return (
                None
                if informative
                else Proposal(region.decode(region.sample(count, context.rng(1))), "initial")
            )
        # Two runs at each point tell noise from signal. The second come last, for a small budget.
        return Proposal(np.tile(X, (max(2, self.replications), 1)), "initial", context.state)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Any:
        return answer.conclude(context, history, stop_reason)


def _exact(context: Context, z: np.ndarray) -> np.ndarray:
    """The points in their own units; a replication has every digit of its original."""
    X = context.history.X
    originals = dict(zip(map(tuple, context.region.encode(X).tolist()), X, strict=True))
    decoded = context.region.decode(z)
    return np.array(
        [originals.get(tuple(row), x) for row, x in zip(z.tolist(), decoded, strict=True)]
    ).reshape(z.shape)
