"""Sequential robust optimisation: the next decision, and the environment to try it in."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, cast, get_args

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from torchdase._data.columns import Outputs
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.acquisition.search import Searcher
from torchdase.errors import InputError, NotFittedError, check_choice, check_count
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.model import Kriging
from torchdase.kriging.noise.runs import NoiseModel, Of, noise_of
from torchdase.kriging.state import KrigingState
from torchdase.kriging.stochastic import as_model
from torchdase.methods.history import History
from torchdase.methods.method import EXHAUSTED, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.surrogate.data import Data, succeeded
from torchdase.methods.surrogate.failures import Success
from torchdase.methods.surrogate.fitting import SEPARABLE, fit_surrogate, in_original_units
from torchdase.methods.surrogate.initial import initial_design, unrun_start
from torchdase.robust.dual import DualResponse, prepared
from torchdase.robust.environment import Environment, read_tolerances
from torchdase.robust.goals import Chance, Goal, MinMean, check_goal
from torchdase.robust.improvement import ENVIRONMENTS, PathImprovement
from torchdase.robust.results import Solution, gains
from torchdase.sensitivity.risk import Estimate
from torchdase.space.region import Region
from torchdase.space.space import Space, coding


@dataclass(frozen=True, repr=False, eq=False)
class RobustOptimum(Solution):
    """As any robust solution, with the study behind it.

    Attributes:
        improvement: How much better the goal's value is than at `start`, as `value`, `lower` and
            `upper` of a bootstrapped 90% interval. None without a start.
        stop_reason: Why the search ended.
        history: A row for each run.
        dual: The fitted `DualResponse`, for other goals and the frontier.
        model: Its Kriging model of decisions and environment.
    """

    stop_reason: str
    history: pd.DataFrame
    dual: DualResponse
    _gains: tuple[float, Callable[[], np.ndarray]] | None

    @cached_property
    def improvement(self) -> Estimate | None:
        if self._gains is None:
            return None
        return Estimate(self._gains[0], *np.quantile(self._gains[1](), [0.05, 0.95]).tolist())

    @property
    def model(self) -> Kriging:
        return cast(Kriging, self.dual.model)

    def _heading(self) -> str:
        return f"{super()._heading()} after {len(self.history)} runs ({self.stop_reason})"


@dataclass(frozen=True, eq=False)
class RobustEGO(Method):
    """Optimise a goal of `td.robust`, choosing for each run both decision and environment.

    One Kriging model covers all inputs. The decision is the one with the greatest
    `td.acquisition.RobustImprovement`, and the environment the one that says most about the goal
    there. The study's `constraints` apply to the outputs' means.

    Args:
        goal: What to optimise; by default the least mean.
        batch_size: The runs in each step.
        tolerances: As for `DualResponse`. The simulator gets the decisions with their errors, but
            within their bounds.
        initial_points: The size of the first, space-filling design.
        of: For a random simulator, whether the goal is about one "run", with noise that may depend
            on the inputs, or about its "mean" in each environment.
    """

    goal: Goal = MinMean()  # noqa: RUF009
    batch_size: int = 1
    _: KW_ONLY
    tolerances: Mapping[str, Any] | None = None
    initial_points: int | None = None
    of: Of = "run"

    _sets_environment = True

    def __post_init__(self) -> None:
        check_goal(self.goal)
        check_choice("of", self.of, get_args(Of))
        check_count("batch_size", self.batch_size)
        if self.initial_points is not None:
            check_count("initial_points", self.initial_points, minimum=3)

    @property
    def _batch_size(self) -> int:
        return self.batch_size

    def _adapt(self, goal: Objectives) -> Objectives:
        """Every output that the robust goal looks at must be modelled."""
        watched = {chance.output: (-math.inf, math.inf) for chance in self.goal.chances}
        objectives = goal.objectives or ((self.goal.output,) if self.goal.output else ())
        return replace(goal, objectives=objectives, constraints=watched | goal.constraints)

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if len(goal.objectives) > 1 or any(goal.maximized):
            raise InputError(
                "RobustEGO takes one objective, and its goal says which way: use minimize."
            )
        if not read_tolerances(self.tolerances, region.space) and not coding(space).uncertain:
            raise InputError("RobustEGO needs Uncertain inputs or tolerances. Otherwise use EGO.")

    def _goal(self, context: Context) -> Goal:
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

    def _dual(self, context: Context, state: KrigingState, size: int = 512) -> DualResponse:
        options: dict[str, Any] = {
            "tolerances": self.tolerances,
            "n_environments": size,
            "of": self.of,
        }
        return DualResponse(as_model(state), context.space, **options).fit(context.seed)

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        space, history, rng = context.space, context.history, context.rng()
        wanted = self.initial_points or 2 * len(space) + 4
        good = succeeded(context)
        if (
            len(history) < wanted
            or len(unrun_start(_on_decisions(context)))
            or len(np.unique(history.X[good], axis=0)) <= min(len(space), wanted - 1)
        ):
            size = count * max(1, math.ceil((wanted - len(history)) / count))
            return Proposal(self._initial(context, size, rng), "initial", context.state)
        model, data, state = self._fit(context)
        dual, names = (
            partial(self._dual, context, model, ENVIRONMENTS),
            model.data.rows.outputs.names,
        )
        goal, success = prepared(self._goal(context), names, dual, context.region), None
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
        return Proposal(np.array(picks), "search", state) if picks else Stop(EXHAUSTED)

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

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> RobustOptimum:
        if len(np.unique(context.history.X[succeeded(context)], axis=0)) < 3:
            raise NotFittedError("Fewer than three runs have succeeded, so there is no result yet.")
        dual = self._dual(context, self._fit(context)[0])
        found = dual.solve(self._goal(context), input_constraints=context.region)  # type: ignore[arg-type]
        goal, gained = self._goal(context), None
        if context.start is not None:
            start = dual.evaluate(context.start, goal)
            worse = gains(goal, found, start)[0] < 0 or not found.feasible
            found = start if worse and start.feasible else found
            gained = gains(goal, found, start)
        shared = (getattr(found, item.name) for item in fields(found))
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
