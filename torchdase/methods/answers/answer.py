"""The answer of an optimisation: one setting, or a Pareto set."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from torchdase._data.arrays import distinct_rows
from torchdase.errors import NotFittedError, StudyWarning, warn
from torchdase.methods.answers import runners_up
from torchdase.methods.answers.confirmation import (
    RECONFIRMATION,
    confirmed_answer,
    confirmed_points,
)
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.answers.limits import LEVEL
from torchdase.methods.answers.results import Evidence, Optimum, ParetoSet
from torchdase.methods.answers.settings import Setting, measured, paired_difference, predicted
from torchdase.methods.method import Context, Proposal, Stop
from torchdase.methods.surrogate.data import nondominated, succeeded
from torchdase.sensitivity.risk import Estimate
from torchdase.space.space import coding

# Where failures come by chance, the answer's are counted among at least so many runs near it.
_RUNS_FOR_FAILURES = 20


def conclude(
    context: Context,
    history: pd.DataFrame,
    stop_reason: str,
    estimate: Callable[[], Estimates],
    x: np.ndarray | None = None,
) -> Optimum | ParetoSet:
    """The answer is what was confirmed, or else x, or else the best by the estimates."""
    if not succeeded(context).any():
        raise NotFittedError("No run has succeeded yet, so there is no result.")
    estimates = estimate()
    result: Optimum | ParetoSet
    if len(context.goal.objectives) > 1:
        settings = _front(context, estimates)
        result = _pareto_set(context, history, stop_reason, Evidence(estimates, settings))
    else:
        answer, start = _answer_and_start(context, estimates, x)
        answer, improvement = _against_start(context, answer, start)
        settings = [answer]
        result = Optimum(
            stop_reason,
            history,
            context,
            Evidence(estimates, settings, start),
            coding(context.space).point(answer.x),
            answer.values[context.goal.objectives[0]],
            answer.values,
            answer.feasible,
            len(answer.confirming),
            improvement,
        )
    if not result.feasible:
        warn("No setting was found that meets the constraints; x is the nearest.", StudyWarning)
    _warn_of_failed_draws(context, settings)
    return result


def reconfirm(
    context: Context, estimates: Estimates, x: np.ndarray | None = None
) -> Proposal | Stop:
    """The next runs of `Study.confirm`, for the answer that `conclude` would give."""
    if len(context.goal.objectives) > 1:
        answers = _front(context, estimates)
    else:
        answers = [_against_start(context, *_answer_and_start(context, estimates, x))[0]]
    return runners_up.next_round(context, estimates, answers)


def _front(context: Context, estimates: Estimates) -> list[Setting]:
    """The confirmed settings that are feasible and not clearly beaten, by their first objective.

    Without a confirmation they are the best by the estimates.
    """
    goal = context.goal
    settings = [s for x in confirmed_points(context) if (s := measured(context, estimates, x))]
    if not settings:
        chosen = estimates.candidates()
        chosen = chosen[nondominated(estimates.means[chosen, : len(goal.objectives)])]
        return [predicted(context, estimates, index) for index in chosen]
    settings = [setting for setting in settings if setting.feasible] or settings
    kept = [
        setting
        for setting in settings
        if not any(_clearly_dominates(context, other, setting) for other in settings)
    ]
    return sorted(kept, key=lambda setting: goal.signs[0] * setting.values[goal.objectives[0]])


def _clearly_dominates(context: Context, first: Setting, second: Setting) -> bool:
    """Whether the intervals of their differences show the first no worse in every objective."""
    goal, is_better = context.goal, False
    if first.verdict == "undecided" and second.verdict == "met":
        return False
    for name, sign in zip(goal.objectives, goal.signs, strict=False):
        if sign * (first.values[name] - second.values[name]) > 0:
            return False
        difference = paired_difference(context, name, first, second)
        if difference is None or max(sign * end for end in difference.interval(LEVEL)) > 0:
            return False
        is_better |= difference.value != 0
    return is_better


def _pareto_set(
    context: Context, history: pd.DataFrame, stop_reason: str, evidence: Evidence
) -> ParetoSet:
    settings, objectives = evidence.answers, context.goal.objectives
    points = [coding(context.space).point(setting.x) for setting in settings]
    values = np.array([[setting.values[name] for name in objectives] for setting in settings])
    return ParetoSet(stop_reason, history, context, evidence, points, values, settings[0].feasible)


def _answer_and_start(
    context: Context, estimates: Estimates, x: np.ndarray | None
) -> tuple[Setting, Setting | None]:
    """What is known at the search's own answer, and at the start."""
    confirmed = confirmed_answer(context)
    answer = None if confirmed is None else measured(context, estimates, confirmed)
    if answer is None:
        index = estimates.best() if x is None else int(np.abs(estimates.X - x).sum(1).argmin())
        # Without a confirmation of its own, the search may since have been given one.
        added = confirmed_points(context, RECONFIRMATION)
        point = added[0] if len(added) == 1 else estimates.X[index]
        answer = measured(context, estimates, point) or predicted(context, estimates, index)
    answer = runners_up.winner(context, estimates, answer)
    if context.start is None:
        return answer, None
    start = measured(context, estimates, context.start) if len(answer.confirming) else None
    if start is None and (place := estimates.index(context.start)) is not None:
        start = predicted(context, estimates, place)
    return answer, start


def _against_start(
    context: Context, answer: Setting, start: Setting | None
) -> tuple[Setting, Estimate | None]:
    """The better of the two, and its improvement on the start."""
    if start is None:
        return answer, None
    name, sign = context.goal.objectives[0], context.goal.signs[0]
    gain = float(sign * (start.values[name] - answer.values[name]))
    limits = context.goal.constraints.items()
    is_acceptable = start.feasible and all(a <= start.values[n] <= b for n, (a, b) in limits)
    if len(confirmed_points(context, RECONFIRMATION)) and answer.verdict == "met":
        # The user has asked for a setting that is shown to meet the limits.
        is_acceptable &= start.verdict == "met"
    if (answer.x == start.x).all() or (is_acceptable and (gain < 0 or not answer.feasible)):
        return start, Estimate(0.0, 0.0, 0.0)
    if (paired := paired_difference(context, name, start, answer)) is not None:
        lower, upper = np.sort(sign * (np.array(paired.interval(LEVEL)) - paired.value)) + gain
    else:
        widths = [np.ptp(setting.outputs[name].interval(LEVEL)) / 2 for setting in (start, answer)]
        lower, upper = gain + np.hypot(*widths) * np.array([-1, 1])
    return answer, Estimate(gain, float(lower), float(upper))


def _warn_of_failed_draws(context: Context, answers: list[Setting]) -> None:
    """Warn if runs fail by chance at an answer, whose figures are then only of those that survive.

    Failures are known to come by chance once some point has both failed and succeeded. A few runs
    at the answer may all have been spared, so the nearest others count too.
    """
    history, worked = context.history, succeeded(context)
    failed = ~history.pending & ~worked
    if not (context.random and failed.any()):
        return
    point = distinct_rows(history.X)[1]
    if not np.isin(point[failed], point[worked]).any():
        return
    z, finished = context.region.encode(history.X), np.flatnonzero(~history.pending)
    for answer in answers:
        gaps = np.linalg.norm(z[finished] - context.region.encode(answer.x), axis=1)
        near = finished[gaps.argsort(stable=True)[: max(_RUNS_FOR_FAILURES, (gaps == 0).sum())]]
        if failed[near].any():
            warn(
                f"{failed[near].sum()} of the {len(near)} runs at or nearest to the answer failed, "
                "and its figures are only of those that did not. If the bad runs are the ones that "
                "fail, it is worse than it looks. Return a cost for such a run, or a 0/1 output "
                "with a limit.",
                StudyWarning,
            )
            return
