"""The robust search on one Kriging model of the decisions and the environment.

Each step chooses the decision with the greatest `td.acquisition.RobustImprovement`, and the
environment that says most about the goal there. With the environment as an input, a few runs give
its whole effect, so this serves deterministic simulators, spreads and tails. Without an environment
it serves only where streams are no scenarios.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from torchdase._data.arrays import distinct_rows
from torchdase._data.columns import Outputs
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.acquisition.search import Searcher
from torchdase.errors import NotFittedError
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.noise.runs import NoiseModel, Of, noise_of
from torchdase.kriging.state import KrigingState
from torchdase.kriging.stochastic import as_model
from torchdase.methods.history import History
from torchdase.methods.method import EXHAUSTED, Context, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.results import RobustOptimum
from torchdase.methods.surrogate.data import Data, succeeded
from torchdase.methods.surrogate.failures import Success
from torchdase.methods.surrogate.fitting import SEPARABLE, fit_surrogate, in_original_units
from torchdase.methods.surrogate.initial import initial_design, unrun_start
from torchdase.robust.dual import DualResponse, prepared
from torchdase.robust.environment import Environment, read_tolerances
from torchdase.robust.goals import Chance, Goal
from torchdase.robust.improvement import ENVIRONMENTS, PathImprovement
from torchdase.robust.results import Solution, gains
from torchdase.space.region import Region
from torchdase.space.space import coding

# Without an environment the whole spread is noise, which only replications show well. So each point
# then gets this many runs.
_REPLICATIONS = 5


@dataclass(frozen=True)
class IntegratedSearch:
    """See `RobustEGO` for the options."""

    goal: Goal
    tolerances: Mapping[str, Any] | None
    initial_points: int | None
    of: Of

    def goal_in(self, context: Context) -> Goal:
        limits = context.goal.constraints.items()
        ends = {
            name: [end if math.isfinite(end) else None for end in pair] for name, pair in limits
        }
        means = [
            Chance(name, low, high, None)
            for name, (low, high) in ends.items()
            if (low, high) != (None, None)
        ]
        return replace(
            self.goal, output=context.goal.objectives[0], chances=(*self.goal.chances, *means)
        )

    def _fit(self, context: Context) -> tuple[KrigingState, Data, dict[str, Any]]:
        box = Region(coding(context.space).box)
        names = tuple(dict.fromkeys(context.goal.outputs))
        goal = Objectives(names, (False,) * len(names), {})
        data = Data.read(replace(context, region=box, goal=goal))
        options: dict[str, Any] = {
            "objectives": 1,
            "random": context.random,
            "warp": False,
            "kinds": SEPARABLE,
        }
        surrogate = fit_surrogate(
            data, box, context.device, context.state.get("model"), rng=context.rng(1), **options
        )
        return (
            in_original_units(surrogate, data, box, Outputs(names, len(names) == 1)),
            data,
            {"model": surrogate.memory},
        )

    def dual_of_runs(self, context: Context) -> DualResponse:
        if len(np.unique(context.history.X[succeeded(context)], axis=0)) < 3:
            raise NotFittedError("Fewer than three runs have succeeded, so there is no result yet.")
        return self._dual(context, self._fit(context)[0])

    def _dual(self, context: Context, state: KrigingState, size: int = 512) -> DualResponse:
        options: dict[str, Any] = {
            "tolerances": self.tolerances,
            "n_environments": size,
            "of": self.of,
        }
        return DualResponse(as_model(state), context.space, **options).fit(context.seed)

    def propose(self, context: Context, count: int) -> Proposal | Stop:
        if self.tolerances or coding(context.space).uncertain:
            return self._points(context, count)
        following = self._points(context, math.ceil(count / _REPLICATIONS))
        if isinstance(following, Stop):
            return following
        return replace(following, X=np.tile(following.X, (_REPLICATIONS, 1)))

    def _points(self, context: Context, count: int) -> Proposal | Stop:
        space, history, rng = context.space, context.history, context.rng()
        made = len(distinct_rows(history.X)[0]) if len(history) else 0
        wanted = self.initial_points or 2 * len(space) + 4
        good = succeeded(context)
        if (
            made < min(wanted, coding(space).size)
            or len(unrun_start(_on_decisions(context)))
            or len(np.unique(history.X[good], axis=0)) <= min(len(space), wanted - 1)
        ):
            size = count * max(1, math.ceil((wanted - made) / count))
            return Proposal(self._initial(context, size, rng), "initial", context.state, fresh=True)
        model, data, state = self._fit(context)
        dual, names = (
            partial(self._dual, context, model, ENVIRONMENTS),
            model.data.rows.outputs.names,
        )
        goal, success = prepared(self.goal_in(context), names, dual, context.region), None
        box, failed = Region(coding(space).box), history.X[~history.pending & ~good]
        if len(failed):
            success = Success(data, box.encode(failed), box, context.device, rng)
        environment = Environment.build(
            space,
            read_tolerances(self.tolerances, coding(space).decisions),
            ENVIRONMENTS,
            rng,
            context.random,
        )
        noise = noise_of(FittedKriging(model)) if context.random and self.of == "run" else None
        model = _believing(model, np.vstack([history.X[history.pending], failed]))
        picks = list[np.ndarray]()
        centres = np.array(context.state.get("centres", [])).reshape(-1, len(context.region.space))
        for _ in range(count):
            X, values, centres = self._candidates(
                context, model, goal, environment, noise, centres, rng
            )
            z = box.encode(X)
            if success is not None:
                values = values + to_numpy(success(as_float64(z, context.device)))
            if not context.random:
                values[cdist(z, box.encode(np.vstack([history.X, *picks]))).min(1) < 1e-7] = -np.inf
            if values.max() == -np.inf:
                break
            picks.append(X[values.argmax()])
            model = _believing(model, picks[-1][None])
        state["centres"] = centres.tolist()
        return Proposal(np.array(picks), "search", state, fresh=True) if picks else Stop(EXHAUSTED)

    def _initial(self, context: Context, size: int, rng: np.random.Generator) -> np.ndarray:
        space, region = context.space, context.region
        columns = coding(space).decision_columns
        decisions = initial_design(_on_decisions(context), size, rng)
        X = coding(space).draw(sobol_points(size, len(space), rng))
        if len(decisions) == 0:
            decisions = region.decode(region.sample(size, rng))
        X[:, columns] = np.resize(decisions, (size, len(columns)))
        return X

    def _candidates(
        self,
        context: Context,
        model: KrigingState,
        goal: Goal,
        environment: Environment,
        noise: NoiseModel | None,
        centres: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Runs at the challenger and at the incumbent, their log merit, and those two decisions."""
        space, region = context.space, context.region
        searcher = Searcher(region, rng, context.device)
        # With tolerances a decision costs many times as much, so fewer are looked at.
        z = np.vstack(
            [centres, searcher.candidates(centres, 600 if environment.errors is None else 100)]
        )
        decisions = searcher.tensor(region.decode(z))
        criterion = PathImprovement(model, space, goal, environment, decisions, rng, noise)
        best = int(searcher.values(criterion, to_numpy(decisions), criterion.cost).argmax())
        challenger = decisions[best]
        runs, merits = zip(*map(criterion.runs_at, (challenger, criterion.incumbent)), strict=True)
        X = np.vstack([to_numpy(part) for part in runs])
        columns = coding(space).decision_columns
        X[:, columns] = X[:, columns].clip(region.low, region.high)
        values = np.log(np.concatenate([to_numpy(part) for part in merits]) + 1e-300)
        values[~region.allows(X[:, columns], rounded=True)] = -np.inf
        return (
            X,
            values,
            region.encode(np.array([to_numpy(criterion.incumbent), to_numpy(challenger)])),
        )

    def conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> RobustOptimum:
        dual = self.dual_of_runs(context)
        solution = dual.solve(self.goal_in(context), input_constraints=context.region)  # type: ignore[arg-type]
        start = (
            None if context.start is None else dual.evaluate(context.start, self.goal_in(context))
        )
        return self.optimum(context, dual, solution, start, history, stop_reason)

    def optimum(
        self,
        context: Context,
        dual: DualResponse,
        solution: Solution,
        start: Solution | None,
        history: pd.DataFrame,
        stop_reason: str,
    ) -> RobustOptimum:
        """The solution, or the start if that is better."""
        goal, gained = self.goal_in(context), None
        if start is not None:
            is_worse = gains(goal, solution, start)[0] < 0 or not solution.feasible
            solution = start if is_worse and start.feasible else solution
            gained = gains(goal, solution, start)
        shared = (getattr(solution, item.name) for item in fields(solution))
        return RobustOptimum(*shared, stop_reason, history, dual, gained)  # type: ignore[call-arg]


def _on_decisions(context: Context) -> Context:
    """As if the runs had only the inputs that the region has."""
    history = History(context.history.runs, coding(context.space).decision_columns)
    return replace(context, history=history)


def _believing(model: KrigingState, X: np.ndarray) -> KrigingState:
    if len(X) == 0:
        return model
    points = as_float64(X, model.data.device)
    return model.conditioned(points, model.moments(points)[0])
