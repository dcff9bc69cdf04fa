"""Dual-response optimisation: the mean and the standard deviation of an output, by decision."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
import torch
from botorch.models.model import Model
from torch import Tensor

from torchdase._data import arrays
from torchdase._data.observations import Rows
from torchdase._numerics.devices import (
    CPU,
    Device,
    chunks,
    detached,
    grad_mode,
    joined,
    retry_on_oom,
    to_numpy,
)
from torchdase._numerics.streams import Purpose, resolve_seed, stream
from torchdase.designs.design import from_table
from torchdase.errors import (
    InputError,
    NotFittedError,
    StudyWarning,
    check_choice,
    check_count,
    warn,
)
from torchdase.kriging.interop.external import fitted_over
from torchdase.kriging.noise.runs import Of
from torchdase.metamodel.observations import read_rows
from torchdase.metamodel.protocol import Metamodel
from torchdase.robust import frontiers, goals, routes
from torchdase.robust.divergence import DivergenceSet, WorstOutcomes
from torchdase.robust.environment import Environment, read_tolerances
from torchdase.robust.extrapolation import warn_if_beyond_runs
from torchdase.robust.goals import Chance, Goal, MaxMean, MinMean, MinVariance
from torchdase.robust.limits import assess, attained, cases, shortfalls
from torchdase.robust.outcomes import Outcomes
from torchdase.robust.quadrature import Quadrature
from torchdase.robust.resamples import Choice, Resamples, numbers_of, ranges_of
from torchdase.robust.responses import Response
from torchdase.robust.results import DualPrediction, Frontier, Grounds, Solution
from torchdase.robust.route_plan import RouteName, RoutePlan
from torchdase.robust.solver import Solver
from torchdase.space.region import InputConstraint, Region
from torchdase.space.space import Space, SpaceLike, coding, space_of

Constraints = Sequence[InputConstraint] | None


class DualResponse:
    """Metamodels of how an output's mean and standard deviation depend on the decisions.

    Args:
        X: Inputs, (runs, k), or a design. Without `Uncertain` inputs, repeats give the spread.
            Or a fitted metamodel or BoTorch model of all inputs, followed by their space.
        y: Outputs, (runs,) or (runs, outputs).
        metamodel: "polynomial" or "kriging"; or a fitted model, as for X.
        space: The decisions' bounds, and the distributions of `Uncertain` inputs. By default it is
            the design's, or else the range of X.
        route: "regression" is one polynomial that is linear in the environment. "integrated" is
            one Kriging model of all inputs, averaged over the environment. "two_models" models each
            decision's sample mean and deviation, from a crossed or replicated design. "auto" is
            the last if no input is `Uncertain`, and else the metamodel's own.
        degree: Of a polynomial in the decisions.
        tolerances: By decision, the distribution of the error with which it is set, or a number t
            for an even spread over ±t. "5%" is such a spread in proportion to the decision.
        weights: For "two_models", the probability of each run's scenario.
        streams: An integer for each run. Runs with the same one share their random numbers.
        of: For a random simulator, "run" takes the spread and the chances of one run's output, with
            the simulator's own noise. "mean" takes those of its expectation in each environment.
        n_environments: How many quasi-random points stand for the environment.
        device: Where to work; by default, where the data are.
    """

    def __init__(
        self,
        X: Any,
        y: Any = None,
        metamodel: Literal["polynomial", "kriging"] | Metamodel | Model = "kriging",
        *,
        space: SpaceLike | None = None,
        route: RouteName = "auto",
        degree: int = 2,
        tolerances: Mapping[str, Any] | None = None,
        weights: Any = None,
        streams: Any = None,
        of: Of = "run",
        n_environments: int = 512,
        device: Device = None,
    ) -> None:
        check_choice("route", route, get_args(RouteName))
        check_choice("of", of, get_args(Of))
        self._of = of
        self._given: routes.Route | None = None
        if isinstance(X, Metamodel | Model):
            metamodel, X, space = X, None, y if space is None else space
        if isinstance(metamodel, Metamodel | Model):
            if (
                (space := space_of(X, space)) is None
                or route not in ("auto", "integrated")
                or weights is not None
            ):
                raise InputError(
                    "A fitted model needs its space, and takes only the integrated route."
                )
            self._given = routes.given_route(metamodel, space, of)
            runs = fitted_over(metamodel, space).observations
            X, metamodel = Rows(runs.inputs, runs.outputs, runs.X, runs.points.means), "kriging"
            route, streams = "integrated", None
        check_choice("metamodel", metamodel, ["polynomial", "kriging"])
        self._space = space = space_of(X, space) or from_table(X).space
        if y is None and self._given is None:
            raise InputError("DualResponse needs the outputs y, or a fitted model.")
        rows = X if isinstance(X, Rows) else detached(read_rows(X, y, space, device))
        if rows.y.ndim > 2:
            raise InputError("DualResponse takes data without batch dimensions.")
        self._rows = rows.with_streams(streams)
        self._plan = RoutePlan.read(route, metamodel, self._rows, space, degree, weights, of)
        self.route = self._plan.name
        self._tolerances = read_tolerances(tolerances, coding(space).decisions)
        self._given_tolerances = dict(tolerances or {})
        self._size = check_count("n_environments", n_environments, minimum=8)
        self._fitted: routes.Route | None = None

    @retry_on_oom
    def fit(self, seed: int | None = 0) -> Self:
        """Fit the metamodels. The seed also fixes the environment's points and the resamples."""
        seed = resolve_seed(seed)
        return self._take(self._given or self._plan.fit(self._rows, self._space, seed), seed)

    @grad_mode(False)
    def _take(self, route: routes.Route, seed: int) -> Self:
        self._fitted, self._seed = route, seed
        build = partial(Environment.build, route.space, self._tolerances, random=route.random)
        self._environment = build(self._size, stream(seed, Purpose.ENVIRONMENT))
        self._quadrature = Quadrature(build, self._size, route, seed)
        self._estimate = self._response(0)
        return self

    @property
    def _route(self) -> routes.Route:
        if self._fitted is None:
            raise NotFittedError("This DualResponse is not fitted yet; call .fit().")
        return self._fitted

    @property
    def model(self) -> Metamodel | Model:
        """The fitted metamodel. For "two_models", it has the means and then the deviations."""
        return self._route.model

    def _response(self, resamples: int, environment: Environment | None = None) -> Response:
        return self._route.response(
            environment or self._environment, resamples, stream(self._seed, Purpose.BOOTSTRAP)
        )

    def _read(self, x: Any) -> Tensor:
        return coding(self._space).of_decisions.inputs.read(x, self._rows.y.device, "x")

    @retry_on_oom
    def predict(self, X: Any) -> DualPrediction:
        """Mean and standard deviation at decisions (..., a, k). Both are differentiable in X."""
        points, response = self._read(X), self._estimate
        flat = points.flatten(0, -2)

        def moments(part: slice) -> Tensor:
            return torch.stack(
                [torch.stack([o.mean, o.std]) for o in response(flat[part]).values()], -1
            )

        with grad_mode(points.requires_grad and torch.is_grad_enabled()):
            both = joined(
                map(moments, chunks(len(flat), response.cost(False), flat.device)), len(flat), 1
            )
            mean, std = self._rows.outputs.shaped(both.unflatten(1, points.shape[:-1]))
        return DualPrediction(mean, std, self._rows.outputs)

    def _under(self, ambiguity: DivergenceSet | None, resamples: int = 0) -> tuple[Any, Response]:
        """A function from decisions and versions to the outputs' outcomes, and its response."""
        if ambiguity is None:
            response = (
                self._response(resamples) if resamples or self._fitted is None else self._estimate
            )
            return response, response
        if (
            not isinstance(ambiguity, DivergenceSet)
            or self.route == "two_models"
            or self._tolerances
        ):
            raise InputError(
                "ambiguity must be a td.robust.DivergenceSet, and needs a metamodel of the "
                "Uncertain inputs (route 'regression' or 'integrated') without tolerances."
            )
        values = _scenarios_of(ambiguity, self._space)
        response = self._response(resamples, self._environment.at(values, ambiguity.frequencies))
        return lambda *at: {
            n: WorstOutcomes(o, ambiguity) for n, o in response(*at).items()
        }, response

    def _named(self, goal: Goal) -> Goal:
        return goals.check_goal(goal)._named(self._rows.outputs.names)

    def _range_of(self, goal: Goal) -> tuple[float, float]:
        return self._route.range_of(self._rows.outputs.names.index(str(goal.output)))

    def _solver(
        self, goal: Goal, outcomes: Any, response: Response, constraints: Constraints
    ) -> Solver:
        region = (
            constraints
            if isinstance(constraints, Region)
            else Region(coding(self._space).decisions, constraints)
        )
        by_moments = isinstance(goal, MinMean | MaxMean | MinVariance) and not goal.chances
        rng = stream(self._seed, Purpose.METHOD)
        return Solver(
            lambda d, v: goal._evaluate(outcomes(d, v)),
            response.cost(not by_moments),
            region,
            rng,
            response.device,
        )

    def _at_best(
        self, goal: Goal, outcomes: Any, response: Response, constraints: Constraints
    ) -> Outcomes:
        """The goal's output at its best decision."""
        return outcomes(self._best(goal, outcomes, response, constraints)[1])[goal.output]

    def _best(
        self, goal: Goal, outcomes: Any, response: Response, constraints: Constraints
    ) -> tuple[Goal, Tensor, Choice]:
        """The goal, ready to evaluate; the decision (1, k); and how it was found."""
        goal = goal._prepared(lambda other: self._at_best(other, outcomes, response, constraints))
        solver = self._solver(goal, outcomes, response, constraints)
        optimum = solver.solve()
        return goal, solver.decisions(optimum), Choice(solver, optimum)

    @retry_on_oom
    @grad_mode(False)
    def solve(
        self,
        goal: Goal,
        *,
        input_constraints: Constraints = None,
        ambiguity: DivergenceSet | None = None,
    ) -> Solution:
        """The best decision for a goal of `td.robust`.

        Args:
            goal: What to optimise.
            input_constraints: On the decisions, as for `minimize`.
            ambiguity: Take the worst case over these distributions of the environment.
        """
        goal, d, choice = self._best(self._named(goal), *self._under(ambiguity), input_constraints)
        solution = self._solution(goal, d, ambiguity, choice)
        if not choice.is_feasible:
            warn(f"No decision meets the goal's limits: {solution.message}", StudyWarning)
        elif ambiguity is None:
            self._check_evidence(goal, d)
        return solution

    def _check_evidence(self, goal: Goal, d: Tensor) -> None:
        """Warn if the answer d is decided where no run lies."""
        route, outcomes = self._route, self._estimate(d)[str(goal.output)]
        environment = route.needs_runs_in(self._environment)
        warn_if_beyond_runs(route.observations, route.space, environment, d, goal, outcomes)

    @retry_on_oom
    @grad_mode(False)
    def evaluate(
        self, x: Any, goal: Goal | None = None, *, ambiguity: DivergenceSet | None = None
    ) -> Solution:
        """How a given decision fares, by a goal or else by its mean."""
        d, under = self._read(x), self._under(ambiguity)
        if d.shape[:-1] != (1,):
            raise InputError("x must be one decision; predict takes many.")
        named = self._named(MinMean() if goal is None else goal)
        named = named._prepared(lambda other: self._at_best(other, *under, None))
        return self._solution(named, d, ambiguity, None)

    def _solution(
        self, goal: Goal, d: Tensor, ambiguity: DivergenceSet | None, choice: Choice | None
    ) -> Solution:
        """At the decision d, which is the user's own if there was no `choice`."""

        outputs = self._under(ambiguity)[0](d)
        is_feasible = choice is not None and choice.is_feasible
        message = "" if is_feasible else shortfalls(goal._evaluate(outputs)[1], choice is not None)
        mean, std, value = to_numpy(numbers_of(goal, outputs))[0].tolist()
        runs = to_numpy(self._rows.X[:, coding(self._space).decision_columns])
        quadrature = self._quadrature if ambiguity is None else None
        resamples = Resamples(
            self._route, partial(self._under, ambiguity), self._environment, quadrature, runs
        )
        samples = cache(partial(resamples.at, goal, d, choice))
        decisions = coding(self._space).decisions
        return Solution(
            coding(decisions).point(to_numpy(d)[0]),
            mean,
            std,
            value,
            not message,
            message,
            decisions,
            samples,
            self._of if self._route.has_noise else None,
            Grounds(
                self,
                goal,
                self._space,
                self._given_tolerances,
                attained(goal, outputs),
                [chance._probability(outputs) for chance in goal.chances],
                cases(outputs),
                partial(assess, goal, *self._under(ambiguity)),
            ),
            ranges_of(goal, self._range_of(goal)),
        )

    @grad_mode(False)
    def versus_nominal(self, goal: Goal, *, input_constraints: Constraints = None) -> pd.DataFrame:
        """What robustness costs: the robust decision beside the one for the average environment.

        `nominal` is the output if the environment is at its mean, and the decisions are exact.
        """
        robust = self.solve(goal, input_constraints=input_constraints)
        goal, environment = self._named(goal), self._environment
        average = environment.at((environment.weights @ environment.values)[None], np.ones(1))
        response = self._estimate if self.route == "two_models" else self._response(0, average)
        plain = goals.nominal(goal)
        nominal = self.evaluate(self._best(plain, response, response, input_constraints)[1], goal)
        rows = {"robust": robust, "nominal": nominal}
        table = pd.concat([item.to_frame() for item in rows.values()]).set_axis(list(rows))
        table["feasible"] = [item.feasible for item in rows.values()]
        table["nominal"] = [
            float(response(self._read(item.x))[str(goal.output)].mean) for item in rows.values()
        ]
        return table

    @retry_on_oom
    @grad_mode(False)
    def frontier(
        self,
        n: int = 20,
        *,
        max_std: Sequence[float] | None = None,
        maximize: bool = False,
        output: str | None = None,
        chances: Sequence[Chance] = (),
        input_constraints: Constraints = None,
        n_resamples: int = 200,
    ) -> Frontier:
        """The best mean for each limit on the standard deviation, with bootstrapped confidence.

        Args:
            n: How many limits, from the least attainable to the deviation of the best mean.
            max_std: The limits themselves, in place of `n`.
            maximize: Whether a larger mean is better.
            output: Which output, if there are several.
            chances: Further limits, as for a goal.
            input_constraints: On the decisions, as for `minimize`.
            n_resamples: How many resamples solve all the problems again; 0 for none.
        """
        count = check_count("n_resamples", n_resamples, minimum=0)
        free = self._named((MaxMean if maximize else MinMean)(output=output, chances=chances))
        if max_std is None:
            limits = self._even_limits(free, check_count("n", n, 2), input_constraints)
        else:
            limits = np.sort(to_numpy(arrays.read_numbers("max_std", max_std, CPU)).ravel())
            if len(limits) == 0 or not np.isfinite(limits).all():
                raise InputError("max_std must be a list of finite limits.")
        response = self._under(None, count)[1]
        solver = self._solver(replace(free, max_std=1.0), response, response, input_constraints)  # type: ignore[call-arg]
        return frontiers.solve(
            solver,
            response,
            free._sign,
            limits,
            count,
            self._quadrature,
            str(free.output),
            self._range_of(free),
        )

    def _even_limits(self, free: Goal, n: int, constraints: Constraints) -> np.ndarray:
        """From the least deviation that can be had to that of the best mean."""
        ends = MinVariance(output=free.output, chances=free.chances), free
        response = self._estimate
        least, most = (
            float(self._at_best(goal, response, response, constraints).std) for goal in ends
        )
        # The very least deviation is met at one point only, which leaves a solver no room.
        return np.linspace(least + 1e-4 * (most - least), most, n)

    def __repr__(self) -> str:
        state = "not fitted" if self._fitted is None else "fitted"
        source = type(self._given.model).__name__ if self._given else f"{len(self._rows.y)} runs"
        return f"DualResponse({self.route}, {source}, {state})"


def _scenarios_of(ambiguity: DivergenceSet, space: Space) -> np.ndarray:
    """The set's scenarios, with a column for each `Uncertain` input in the space's order."""
    names, table = [space.names[j] for j in coding(space).uncertain], ambiguity.scenarios
    if ambiguity._named:
        table = arrays.select_columns("ambiguity", table, names)
    if table.shape[1] != len(names):
        raise InputError(f"ambiguity needs data on each of the {len(names)} Uncertain inputs.")
    return table.to_numpy()


def prepared(
    goal: Goal, outputs: Sequence[str], dual: Callable[[], DualResponse], constraints: Any
) -> Goal:
    """The goal ready to evaluate. Some first learn the frontier's ends from a fitted `dual`."""

    def at_best(other: Goal) -> Outcomes:
        fitted = dual()
        return fitted._at_best(other, fitted._estimate, fitted._estimate, constraints)

    return goals.check_goal(goal)._named(outputs)._prepared(at_best)
