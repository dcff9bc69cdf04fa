"""Efficient global optimisation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from torchdase.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_probability,
)
from torchdase.methods.answers import confirmation
from torchdase.methods.method import (
    Context,
    Method,
    Proposal,
    Stop,
)
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.options import Options, Strategy
from torchdase.methods.search.runs.levels import Levels
from torchdase.methods.search.search import Search
from torchdase.methods.search.targets.target import Target
from torchdase.space.region import Region
from torchdase.space.space import Space

# The most points in a step, and in one that is optimised jointly.
MAX_BATCH, _MAX_JOINT = 4096, 32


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

    def _costs(self, space: Space) -> Callable[[np.ndarray], np.ndarray] | None:
        if self.fidelity is None:
            return None
        levels = Levels.read(space, self.fidelity, self.costs)
        return lambda X: levels.costs[levels.of(space, X)]

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        self._check_count(math.ceil(count / self.replications))
        return Search(self, Target(context)).propose(count)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Any:
        return Search(self, Target(context)).conclude(history, stop_reason)

    _confirms = True

    def _reconfirm(self, context: Context) -> Proposal | Stop:
        return Search(self, Target(context)).reconfirm()
