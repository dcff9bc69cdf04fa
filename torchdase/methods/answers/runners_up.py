"""The settings beside an answer under limits, and the further runs that decide among them.

A near miss would be better than the answer, but is less sure to meet the limits. A fallback is
worse, but so far inside them that a few runs can show it.
"""

from __future__ import annotations

import math

import numpy as np

from torchdase.errors import InputError
from torchdase.methods.answers import confirmation
from torchdase.methods.answers.confirmation import RECONFIRMATION
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.answers.settings import Setting, measured
from torchdase.methods.method import WAITING, Context, Proposal, Stop
from torchdase.methods.surrogate.data import nondominated

DECIDED = "limits decided"

_MOST_NEAR_MISSES = 3
# A near miss has at least this chance to meet the limits. For a deterministic simulator, it breaks
# them by at most so many of the outputs' standard deviations.
_LEAST_CHANCE, _GREATEST_VIOLATION = 0.05, 0.25
# Further runs are spent on a near miss from this chance on.
_WORTHWHILE_CHANCE = 0.5
# A verdict needs about so many standard errors. A fallback lies one more inside its limits, so that
# it is likely to get its verdict.
_ERRORS_FOR_VERDICT = 3.0
# The first round gives each setting at least so many runs. Later ones double what it has.
_FIRST_RUNS = 8


def near_misses(context: Context, estimates: Estimates, answer: Setting) -> np.ndarray:
    """The indices of a few near misses of the answer, from the surest to the best."""
    index, chances = estimates.index(answer.x), estimates.log_feasibility
    if index is None or not context.goal.limited:
        return np.arange(0)
    least = math.log(_LEAST_CHANCE) if context.random else -1 - _GREATEST_VIOLATION
    costs = estimates.means[:, 0]
    # The answer's measured objective may differ from the model's, and they are to beat both.
    to_beat = min(costs[index], context.goal.signs[0] * answer.values[context.goal.objectives[0]])
    is_near = (costs < to_beat) & (least <= chances) & (chances < chances[index])
    near = np.flatnonzero(is_near & estimates.allowed)
    near = near[nondominated(np.column_stack([-chances[near], costs[near]]))]
    places = np.linspace(0, len(near) - 1, min(len(near), _MOST_NEAR_MISSES))
    return near[places.round().astype(int)]


def _fallback(context: Context, estimates: Estimates, answer: Setting, runs: float) -> list[int]:
    """The index of the best point whose limits so many runs could show, or else of the safest."""
    goal, history = context.goal, context.history
    count, (low, high) = len(goal.objectives), goal.limits
    # A run's deviation near the answer, from the runs that are nearest to it.
    gaps = np.linalg.norm(
        context.region.encode(history.X) - context.region.encode(answer.x), axis=1
    )
    values = history.values(goal.outputs)[:, count:]
    nearest = np.where(np.isfinite(values).all(1), gaps, np.inf).argsort(stable=True)
    stds = np.nanstd(values[nearest[: max(len(answer.confirming), _FIRST_RUNS)]], axis=0)
    if estimates.statistics is not None:
        stds = estimates.statistics.run_deviations(answer.x)
    means = estimates.means[:, count:]
    slacks = np.minimum(means - low, high - means) - estimates.errors[:, count:]
    margins = (slacks / (stds / math.sqrt(runs) + 1e-300)).min(1)
    margins[~estimates.allowed] = -np.inf
    safe = np.flatnonzero(margins >= min(_ERRORS_FOR_VERDICT + 1, margins.max()))
    return [int(safe[estimates.means[safe, 0].argmin()])] if margins.max() > 0 else []


def _with_fallback(
    context: Context, estimates: Estimates, answer: Setting, X: np.ndarray, runs: float
) -> np.ndarray:
    """The contenders X and a fallback for so many runs, if it comes after the last of them."""
    fallback, last = _fallback(context, estimates, answer, runs), estimates.index(X[-1])
    if not fallback or (estimates.X[fallback] == X).all(1).any():
        return X
    is_dearer = last is None or estimates.means[fallback[0], 0] > estimates.means[last, 0]
    return np.vstack([X, estimates.X[fallback]]) if is_dearer else X


def _contenders(context: Context, estimates: Estimates, answer: Setting) -> np.ndarray:
    """From the best to the safest: a near miss with a fair chance, the answer, and fallbacks.

    While no setting is met and none is likely to be, each round brings a fallback for the runs that
    are left.
    """
    X, room = confirmation.confirmed_points(context, RECONFIRMATION), context.remaining
    if len(X) == 0:
        if answer.verdict == "met" and len(answer.confirming):
            return X
        near = near_misses(context, estimates, answer)
        near = near[estimates.log_feasibility[near] >= math.log(_WORTHWHILE_CHANCE)][-1:]
        X = np.vstack([estimates.X[near], answer.x])
        return _with_fallback(context, estimates, answer, X, room / (1 + len(X)))
    settings = [measured(context, estimates, x) for x in X]
    if any(_may_be_shown(setting, room / len(X), 0) for setting in settings):
        return X
    return _with_fallback(context, estimates, answer, X, room / 2)


def winner(context: Context, estimates: Estimates, answer: Setting) -> Setting:
    """The answer once `Study.confirm` has run its contenders.

    That is the best of them whose limits are met. Without one, the search's own answer stays unless
    it broke a limit and a safer one has not.
    """
    X = confirmation.confirmed_points(context, RECONFIRMATION)
    settings = [setting for x in X if (setting := measured(context, estimates, x))]
    if met := [setting for setting in settings if setting.verdict == "met"]:
        return met[0]
    feasible = [setting for setting in settings if setting.feasible]
    return feasible[-1] if feasible and not answer.feasible else answer


def _may_be_shown(setting: Setting | None, runs: float, luck: float) -> bool:
    """Whether so many more runs would show its limits met, were it `luck` standard errors safer."""
    if setting is None:
        return True
    narrowing = math.sqrt(len(setting.confirming) / (len(setting.confirming) + runs))
    share = narrowing - luck / _ERRORS_FOR_VERDICT
    return all(
        (limit.high is None or limit.value + share * (limit.upper - limit.value) <= limit.high)
        and (limit.low is None or limit.value - share * (limit.value - limit.lower) >= limit.low)
        for limit in setting.limits
    )


def next_round(context: Context, estimates: Estimates, answers: list[Setting]) -> Proposal | Stop:
    """The next runs of `Study.confirm`, for one answer or for the settings of a Pareto set."""
    if confirmation.awaits_results(context):
        return Stop(WAITING)
    X, room = np.array([answer.x for answer in answers]), int(context.remaining)
    needed = estimates.least_runs * sum(len(answer.confirming) == 0 for answer in answers)
    if len(answers) > 1 and room < needed:
        raise InputError(
            f"The Pareto set has {len(answers)} settings, and each needs {estimates.least_runs} "
            f"fresh runs or it would be left out. Make runs at least {needed}."
        )
    if not context.goal.limited:
        # Only the intervals are left to narrow.
        return confirmation.in_turns(context, X, room, RECONFIRMATION)
    if len(context.goal.objectives) == 1:
        X = _contenders(context, estimates, answers[0])
    settings = [measured(context, estimates, x) for x in X]
    verdicts = [setting.verdict if setting else "undecided" for setting in settings]
    undecided = [i for i, verdict in enumerate(verdicts) if verdict == "undecided"]
    if len(context.goal.objectives) == 1:
        # Runs go to the settings that are better than one which is met, and that they may yet show.
        better = [i for i in undecided if "met" not in verdicts[:i]]
        hopeful = [i for i in better if _may_be_shown(settings[i], room, 1)]
        undecided = hopeful if hopeful or "met" in verdicts else better
    if not undecided:
        return Stop(DECIDED)
    made = (len(setting.confirming) for i in undecided if (setting := settings[i]))
    size = len(undecided) * max([_FIRST_RUNS, estimates.least_runs, *made])
    # A last round of a few runs would spend more of the error rate than it gains.
    size = room if room < 2 * size else size
    return confirmation.in_turns(context, X[undecided], size, RECONFIRMATION)
