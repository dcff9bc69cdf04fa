"""What a robust solution's numbers may truly be, from which its intervals are taken."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import chunks, grad_mode, to_numpy
from torchdase.robust.environment import Environment
from torchdase.robust.extrapolation import allowing_for_turn, change_beyond_hull
from torchdase.robust.goals import CVaR, Goal, MaxMean, MinMean, Quantile, WorstCase
from torchdase.robust.outcomes import Outcomes
from torchdase.robust.quadrature import Quadrature
from torchdase.robust.responses import Response
from torchdase.robust.routes import Route
from torchdase.robust.selection import allowing_for_selection, selection_errors
from torchdase.robust.solver import FEASIBLE, Found, Solver

RESAMPLES = 500
# Some of them also solve the problem, which costs far more than evaluating them. They are between
# these many, and fewer where a decision needs large arrays: at most this many elements for all.
_CHOOSING_RESAMPLES, _CHOOSING_ELEMENTS = (20, 100), 2e6


class Choice(NamedTuple):
    """How a decision was chosen, so that resamples can choose in the same way."""

    solver: Solver
    optimum: Found

    @property
    def is_feasible(self) -> bool:
        return bool(self.optimum.violation <= FEASIBLE)


def numbers_of(goal: Goal, outputs: Mapping[str, Outcomes]) -> Tensor:
    """(decisions, 3): the mean and the deviation of the goal's output, and the goal's value."""
    outcomes = outputs[str(goal.output)]
    mean = outcomes.low_mean if goal._sign < 0 else outcomes.mean
    return torch.stack([mean, outcomes.std, goal._sign * goal._cost(outcomes)], -1)


def ranges_of(goal: Goal, possible: tuple[float, float]) -> np.ndarray:
    """(3, 2): the ends between which those three lie, for an output in the `possible` range."""
    is_an_output = isinstance(goal, MinMean | MaxMean | Quantile | CVaR | WorstCase)
    return np.array([possible, (0, np.inf), possible if is_an_output else (-np.inf, np.inf)])


@dataclass(frozen=True)
class Resamples:
    route: Route
    # From a number of resamples to a function that gives the outputs at decisions and versions,
    # and the response behind it.
    responses: Callable[[int], tuple[Any, Response]]
    environment: Environment
    quadrature: Quadrature | None  # None if the environment is a given set of scenarios
    runs: np.ndarray  # (n, k): the decisions that were simulated

    @grad_mode(False)
    def at(self, goal: Goal, decision: Tensor, choice: Choice | None) -> np.ndarray:
        """(resamples, 3) at a decision (1, k), which without a `choice` is the user's own.

        They have the errors of the metamodel, of the noise, of the environment's data and of its
        finite set of points. A chosen decision also has those of being chosen.
        """
        self.route.check_noise()
        if isinstance(goal, Quantile | CVaR | WorstCase):
            self.route.check_tails()
        outputs_at, response = self.responses(RESAMPLES)
        cost, versions = response.cost(True), torch.arange(1 + RESAMPLES, device=decision.device)

        def measure(decisions: Tensor, version: Tensor) -> Tensor:
            return numbers_of(goal, outputs_at(decisions, version))

        parts = [versions[part] for part in chunks(len(versions), cost, decision.device)]
        drawn = to_numpy(torch.cat([measure(decision.expand(len(v), -1), v) for v in parts]))
        estimate = drawn[0]
        shifts = self.environment.corrected(drawn[1:], estimate) - estimate
        if choice is not None:
            worse = np.array([goal._sign, 1, goal._sign])
            solver = choice.solver.roughly(lambda *at: goal._evaluate(outputs_at(*at)))
            count = int(np.clip(_CHOOSING_ELEMENTS / cost, *_CHOOSING_RESAMPLES))
            optima = solver.resolve(choice.optimum, solver.bounds[None], count)
            choosers = versions[1 : 1 + count]
            errors = selection_errors(measure, solver.decisions(optima), choosers, cost)
            shifts = allowing_for_selection(shifts, errors, worse)
            if self.route.may_hide_turns:
                change = change_beyond_hull(measure, solver, self.runs, to_numpy(decision)[0])
                shifts = allowing_for_turn(shifts, change, worse)
        if self.quadrature is not None:
            shifts += self.quadrature.errors(
                lambda other: to_numpy(numbers_of(goal, other(decision)))[0], len(shifts)
            )
        return estimate + shifts
