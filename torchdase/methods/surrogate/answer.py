"""The answer of an optimisation, and the runs that confirm it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import LogExpectedImprovement
from torchdase.acquisition.pool import Moments
from torchdase.errors import (
    NotFittedError,
    StudyWarning,
    check_choice,
    check_count,
    check_level,
    warn,
)
from torchdase.kriging.model import Kriging
from torchdase.methods.method import WAITING, Context, Proposal, Stop
from torchdase.methods.surrogate.data import Data, model_of_runs, nondominated, succeeded
from torchdase.methods.surrogate.fitting import MAX_MODELLED, fit_surrogate, standard_limits
from torchdase.tables.results import Result

CONFIRMATION = "confirmation"
# A noisy point is recommended only if it is this likely to be feasible, as long as one is.
_ASSURANCE = (0.9, 0.5)


@dataclass(frozen=True, repr=False, eq=False)
class Answer(Result):
    stop_reason: str
    history: pd.DataFrame
    _context: Context

    @cached_property
    def model(self) -> Kriging:
        """Kriging of the objectives and constrained outputs, in their own units, on all runs."""
        return model_of_runs(self._context)

    def _ending(self) -> str:
        failed = int((self.history["status"] == "failed").sum())
        note = f", {failed} failed" if failed else ""
        return f"after {len(self.history)} runs{note} ({self.stop_reason})"


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Answer):
    """The best setting that was found.

    Attributes:
        x: The setting, as the simulator gets it, but without `Uncertain` inputs.
        value: The objective there. For a random simulator it is the mean of the confirmation
            runs, or without them a prediction; never the luckiest draw.
        outputs: The objective and the constrained outputs there, by name.
        feasible: False if no setting was found that meets the constraints, or if the confirmation
            runs show that x breaks one. x is then the nearest.
        confirmations: How many fresh runs at x gave `value`.
        stop_reason: Why the search ended.
        history: A row for each run.
        model: A Kriging model of the runs, fitted when it is first used.
    """

    x: Any
    value: float
    outputs: dict[str, float]
    feasible: bool
    confirmations: int
    _errors: dict[str, float]  # standard errors

    def interval(self, level: float = 0.9, output: str | None = None) -> tuple[float, float]:
        """A confidence interval for the expected objective at x, or for another of `outputs`."""
        name = next(iter(self.outputs)) if output is None else output
        check_choice("output", name, self.outputs)
        freedom = self.confirmations - 1 if self.confirmations else math.inf
        half_width = float(scipy.stats.t.isf(check_level(level), freedom)) * self._errors[name]
        return self.outputs[name] - half_width, self.outputs[name] + half_width

    def _surely_broken(self) -> list[str]:
        """The constrained outputs whose 90% interval lies wholly beyond a limit."""
        return [
            name
            for name, (least, most) in self._context.goal.constraints.items()
            if (ends := self.interval(0.9, name))[1] < least or most < ends[0]
        ]

    def to_frame(self) -> pd.DataFrame:
        names = self._context.space.names
        inputs = self.x if isinstance(self.x, dict) else dict(zip(names, self.x, strict=True))
        return pd.concat([pd.DataFrame([inputs]), pd.DataFrame([self.outputs])], axis=1)

    def __repr__(self) -> str:
        title = "Best setting" if self.feasible else "No feasible setting was found; the nearest"
        rows = [(name, column.iloc[0]) for name, column in self.to_frame().items()]
        width, first = max(len(name) for name, _ in rows), len(self._context.space)
        lines = [f"{title} {self._ending()}"]
        for i, (name, value) in enumerate(rows):
            lines.append(
                f"  {name:<{width}}  {f'{value:.6g}' if isinstance(value, float) else value}"
            )
            if i >= first and self._context.random:
                lines[-1] += "  (90% interval {:.6g} to {:.6g})".format(*self.interval(0.9, name))
        return "\n".join(lines)


@dataclass(frozen=True, repr=False, eq=False)
class ParetoSet(Answer):
    """The settings that no other beats in every objective.

    Attributes:
        x: A list of them, each as the simulator gets it.
        value: Their objectives, (settings, objectives); predictions for a random simulator.
        feasible: False if none meets the constraints. The set is then the nearest one.
        stop_reason: Why the search ended.
        history: A row for each run.
        model: A Kriging model of the runs, fitted when it is first used.
    """

    x: list[Any]
    value: np.ndarray
    feasible: bool
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def _heading(self) -> str:
        title = "Pareto set" if self.feasible else "No feasible setting was found; the nearest"
        return f"{title} {self._ending()}"


@dataclass(frozen=True)
class _Estimates:
    """The outputs at the distinct points, signed as in `Data`."""

    data: Data
    means: np.ndarray
    errors: np.ndarray
    doubt: np.ndarray  # minus the log probability of being feasible; 0 or large without noise

    def candidates(self) -> np.ndarray:
        """The points that may be recommended, or else the one nearest to that."""
        for assurance in _ASSURANCE:
            if (sure := self.data.allowed & (self.doubt <= -math.log(assurance))).any():
                return np.flatnonzero(sure)
        return np.lexsort((self.doubt, ~self.data.allowed))[:1]

    def best(self) -> int:
        chosen = self.candidates()
        # Of two equal predictions, the surer one is the better answer.
        return int(chosen[(self.means[chosen, 0] + 0.5 * self.errors[chosen, 0]).argmin()])

    def is_feasible(self, index: int) -> bool:
        return bool(self.data.allowed[index] and self.doubt[index] <= -math.log(_ASSURANCE[-1]))


def _estimate(context: Context) -> _Estimates:
    data = Data.read(context)
    if not context.random or len(data) < 3:
        errors = np.sqrt(data.variances / data.counts[:, None] + data.shared)
        if context.random:
            errors[data.counts == 1] = np.inf
        return _Estimates(
            data, data.means, errors, np.where(data.violation > 0, 1 + data.violation, 0)
        )
    if len(data) > MAX_MODELLED:
        data = data.take(
            np.sort(np.lexsort((data.ranking().argsort(), data.counts == 1))[:MAX_MODELLED])
        )
    surrogate = fit_surrogate(
        data,
        context.region,
        context.device,
        context.state.get("global"),
        objectives=len(context.goal.objectives),
        random=True,
        warp=False,
        rng=context.rng(2),
    )
    mean, variance = Moments(surrogate.model)(as_float64(data.z, context.device))
    criterion = LogExpectedImprovement(
        surrogate.model, None, constraints=standard_limits(surrogate.warps, context.goal)
    )
    poles, centres, spreads = np.array([warp[1:] for warp in surrogate.warps]).T
    variance = variance + as_float64(data.shared / spreads / spreads, context.device)
    doubt = -to_numpy(criterion._from_moments(mean, variance))
    means = poles - centres - spreads * to_numpy(mean)
    return _Estimates(data, means, spreads * to_numpy(variance.sqrt()), doubt)


def check_confirmation(size: int | None) -> None:
    if size not in (None, 0):
        check_count("confirmation", size, minimum=2)


def confirmation_size(context: Context, wanted: int | None) -> int:
    """How many runs of the budget are kept for the end."""
    if not context.random or context.budget is None or len(context.goal.objectives) > 1:
        return 0
    size = min(30, max(3, context.budget // 10)) if wanted is None else wanted
    size = min(size, context.budget // 2)
    return size if size >= 2 else 0


def _confirming(context: Context) -> np.ndarray:
    """The confirmation runs that no search has followed."""
    others = np.flatnonzero(context.history.column("purpose") != CONFIRMATION)
    return np.arange(len(context.history)) > others.max(initial=-1)


def confirm(context: Context, size: int, x: np.ndarray | None = None) -> Proposal | Stop | None:
    """Fresh runs at x or the recommended point, until there are `size`; then None."""
    history, made = context.history, _confirming(context)
    missing = int(min(size - made.sum(), context.remaining))
    if missing <= 0:
        return None
    # Runs that were asked for earlier may never be told, so only the last step's are awaited.
    awaited = history.pending & (history.column("iteration") == context.iteration - 1)
    if made.any():
        x = history.X[-1]
    elif awaited.any() or any(run.owner for run in history.runs) or not succeeded(context).any():
        return Stop(WAITING)
    elif x is None:
        estimates = _estimate(context)
        x = estimates.data.X[estimates.best()]
    return Proposal(np.tile(x, (missing, 1)), CONFIRMATION, context.state, fresh=True)


def conclude(
    context: Context, history: pd.DataFrame, stop_reason: str, x: np.ndarray | None = None
) -> Optimum | ParetoSet:
    """The answer is the confirmed point, or else x, or else the best by the runs."""
    good, goal = succeeded(context), context.goal
    if not good.any():
        raise NotFittedError("No run has succeeded yet, so there is no result.")
    estimates, shared = _estimate(context), (stop_reason, history, context)
    data = estimates.data
    result: Optimum | ParetoSet
    if len(goal.objectives) > 1:
        chosen = estimates.candidates()
        chosen = chosen[nondominated(estimates.means[chosen, : len(goal.objectives)])]
        values = estimates.means[chosen] * goal.signs
        outputs = pd.DataFrame(dict(zip(goal.outputs, values.T, strict=True)))
        table = pd.concat([context.space._frame(data.X[chosen]), outputs], axis=1)
        points = [*map(context.space._point, data.X[chosen])]
        feasible = estimates.is_feasible(chosen[0])
        result = ParetoSet(*shared, points, values[:, : len(goal.objectives)], feasible, table)
    else:
        fresh = _confirming(context) & good
        count = int(fresh.sum()) if fresh.sum() >= 2 else 0
        x = context.history.X[fresh][0] if count else x
        index = estimates.best() if x is None else int(np.abs(data.X - x).sum(1).argmin())
        means, errors = estimates.means[index] * goal.signs, estimates.errors[index]
        if count:
            runs = context.history.values(goal.outputs)[fresh]
            means, errors = runs.mean(0), runs.std(0, ddof=1) / math.sqrt(count)
        means, errors = (
            dict(zip(goal.outputs, part.tolist(), strict=True)) for part in (means, errors)
        )
        point, value = context.space._point(data.X[index]), means[goal.objectives[0]]
        result = Optimum(*shared, point, value, means, estimates.is_feasible(index), count, errors)
        if count and result._surely_broken():
            result = replace(result, feasible=False)
    if not result.feasible:
        warn("No setting was found that meets the constraints; x is the nearest.", StudyWarning)
    return result
