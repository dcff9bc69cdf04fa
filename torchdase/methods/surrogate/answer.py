"""The answer of an optimisation, and the runs that confirm it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdase._data.arrays import distinct_rows
from torchdase.errors import NotFittedError, StudyWarning, check_count, warn
from torchdase.methods.history import output_label
from torchdase.methods.method import WAITING, Context, Proposal, Stop, new_stream
from torchdase.methods.surrogate.data import nondominated, succeeded
from torchdase.methods.surrogate.estimates import Estimates
from torchdase.methods.surrogate.intervals import Expectation, Mean, TwoValuedMean
from torchdase.methods.surrogate.links import varies_at_a_point
from torchdase.methods.surrogate.results import LEVEL, Optimum, ParetoSet, judge
from torchdase.sensitivity.risk import Estimate
from torchdase.space.space import coding

CONFIRMATION = "confirmation"


def check_confirmation(size: int | None) -> None:
    if size not in (None, 0):
        check_count("confirmation", size, minimum=2)


def confirmation_size(context: Context, wanted: int | None) -> int:
    """How many runs of the budget are kept for the end. A start gets as many as the answer."""
    if not context.random or context.budget is None or len(context.goal.objectives) > 1:
        return 0
    points = 1 if context.start is None else 2
    size = min(30, max(3, context.budget // (5 + 5 * points))) if wanted is None else wanted
    size = min(size, context.budget // 2 // points)
    return size * points if size >= 2 else 0


def _confirming(context: Context) -> np.ndarray:
    """The confirmation runs that no search has followed."""
    others = np.flatnonzero(context.history.column("purpose") != CONFIRMATION)
    return np.arange(len(context.history)) > others.max(initial=-1)


def awaits_results(context: Context) -> bool:
    """Runs that were asked for earlier may never be told, so only the last step's are awaited."""
    history = context.history
    awaited = history.pending & (history.column("iteration") == context.iteration - 1)
    return awaited.any() or any(run.owner for run in history.runs) or not succeeded(context).any()


def confirm(
    context: Context, size: int, recommend: Callable[[], np.ndarray]
) -> Proposal | Stop | None:
    """Fresh runs until there are `size`, and then None.

    They are at the recommended point, in turns with the start, which gets the same streams.
    """
    history, made = context.history, _confirming(context)
    missing = int(min(size - made.sum(), context.remaining))
    if missing <= 0:
        return None
    if not made.any() and awaits_results(context):
        return Stop(WAITING)
    x = history.X[made][0] if made.any() else recommend()
    if context.start is None or (x == context.start).all():
        return Proposal(np.tile(x, (missing, 1)), CONFIRMATION, context.state, fresh=True)
    turns = np.arange(missing)
    streams = new_stream(context) + turns // 2 if context.crn else None
    X = np.vstack([x, context.start])[turns % 2]
    return Proposal(X, CONFIRMATION, context.state, streams=streams)


class _Setting(NamedTuple):
    x: np.ndarray
    outputs: dict[str, Expectation]
    feasible: bool
    confirming: np.ndarray  # the rows of the history that `outputs` is from, if it is from any


def conclude(
    context: Context,
    history: pd.DataFrame,
    stop_reason: str,
    estimate: Callable[[], Estimates],
    x: np.ndarray | None = None,
) -> Optimum | ParetoSet:
    """The answer is the confirmed point, or else x, or else the best by the estimates."""
    if not succeeded(context).any():
        raise NotFittedError("No run has succeeded yet, so there is no result.")
    result: Optimum | ParetoSet
    if len(context.goal.objectives) > 1:
        result = _pareto_set(context, history, stop_reason, estimate())
    else:
        answer, improvement = _against_start(context, *_settings(context, estimate(), x))
        values = {name: own.value for name, own in answer.outputs.items()}
        result = Optimum(
            stop_reason,
            history,
            context,
            coding(context.space).point(answer.x),
            values[context.goal.objectives[0]],
            values,
            answer.feasible,
            len(answer.confirming),
            improvement,
            answer.outputs,
        )
    if not result.feasible:
        warn("No setting was found that meets the constraints; x is the nearest.", StudyWarning)
    return result


def _pareto_set(
    context: Context, history: pd.DataFrame, stop_reason: str, estimates: Estimates
) -> ParetoSet:
    goal, chosen = context.goal, estimates.candidates()
    chosen = chosen[nondominated(estimates.means[chosen, : len(goal.objectives)])]
    values = estimates.means[chosen] * goal.signs
    labels = (output_label(name, coding(context.space).whole) for name in goal.outputs)
    outputs = pd.DataFrame(dict(zip(labels, values.T, strict=True)))
    table = pd.concat([coding(context.space).frame(estimates.X[chosen]), outputs], axis=1)
    points = [*map(coding(context.space).point, estimates.X[chosen])]
    feasible, values = estimates.is_feasible(chosen[0]), values[:, : len(goal.objectives)]
    return ParetoSet(stop_reason, history, context, points, values, feasible, table)


def _settings(
    context: Context, estimates: Estimates, x: np.ndarray | None
) -> tuple[_Setting, _Setting | None]:
    """What is known at the search's own answer, and at the start."""
    fresh = _confirming(context) & succeeded(context)
    answer = None
    if fresh.any():
        # The last point is the answer, unless it is the start and took turns with another.
        X = context.history.X[fresh]
        others = X[(context.start != X).any(1)]
        answer = _confirmed(context, others[-1] if len(others) else X[-1], estimates)
    if answer is None:
        index = estimates.best() if x is None else int(np.abs(estimates.X - x).sum(1).argmin())
        answer = _estimated(context, estimates, index)
    if context.start is None:
        return answer, None
    start = _confirmed(context, context.start, estimates) if len(answer.confirming) else None
    if start is None and (place := estimates.index(context.start)) is not None:
        start = _estimated(context, estimates, place)
    return answer, start


def _estimated(context: Context, estimates: Estimates, index: int) -> _Setting:
    goal = context.goal
    means, errors = (estimates.means[index] * goal.signs).tolist(), estimates.errors[index].tolist()
    outputs = dict[str, Expectation](zip(goal.outputs, map(Mean, means, errors), strict=True))
    here = succeeded(context) & (estimates.X[index] == context.history.X).all(1)
    for name in goal.constraints if context.random and here.any() else ():
        runs = context.history.values([name])[here, 0]
        # A model of runs that all agree is too sure of itself.
        if np.ptp(runs) == 0:
            outputs[name] = _as_share(context, name, runs) or outputs[name]
    return _Setting(estimates.X[index], outputs, estimates.is_feasible(index), np.arange(0))


def _as_share(context: Context, name: str, runs: np.ndarray) -> TwoValuedMean | None:
    """The mean of one setting's runs as a share of events, if the output may be of that kind.

    Runs that agree may only have missed a rare event, and so cannot show a limit to be met. An
    output of zeros and ones with a limit between them is therefore a flag even if no run had the
    event.
    """
    good = succeeded(context)
    values = context.history.values([name])[good, 0]
    levels = np.unique(values)
    limits = context.goal.constraints.get(name, ())
    if np.isin(levels, (0, 1)).all() and any(0 <= end <= 1 for end in limits):
        return TwoValuedMean(0.0, 1.0, int(runs.sum()), len(runs))
    at_an_end = np.ptp(runs) == 0 and runs[0] in levels[[0, -1]]
    is_random = varies_at_a_point(values, distinct_rows(context.history.X[good])[1])
    if is_random and (len(levels) == 2 or (limits and at_an_end)):
        low, high = levels[[0, -1]].tolist()
        return TwoValuedMean(low, high, int((runs == high).sum()), len(runs))
    return None


def _confirmed(context: Context, x: np.ndarray, estimates: Estimates) -> _Setting | None:
    """By the confirmation runs at x, if at least two succeeded."""
    history, goal = context.history, context.goal
    rows = np.flatnonzero(_confirming(context) & succeeded(context) & (x == history.X).all(1))
    if len(rows) < 2:
        return None
    outputs = dict[str, Expectation]()
    for name, values in zip(goal.outputs, history.values(goal.outputs).T, strict=True):
        outputs[name] = _as_share(context, name, values[rows]) or Mean.of(values[rows])
    verdicts, index = judge(outputs, goal.constraints).values(), estimates.index(x)
    met = all(low <= outputs[name].value <= high for name, (low, high) in goal.constraints.items())
    likely = met or estimates.is_feasible(estimates.best() if index is None else index)
    inside = bool(context.region.allows(x[None], rounded=True)[0])
    return _Setting(x, outputs, inside and likely and False not in verdicts, rows)


def _against_start(
    context: Context, answer: _Setting, start: _Setting | None
) -> tuple[_Setting, Estimate | None]:
    """The better of the two, and its improvement on the start."""
    if start is None:
        return answer, None
    name, sign = context.goal.objectives[0], context.goal.signs[0]
    gain = Mean(sign * (start.outputs[name].value - answer.outputs[name].value))
    limits = context.goal.constraints.items()
    acceptable = start.feasible and all(a <= start.outputs[n].value <= b for n, (a, b) in limits)
    if (answer.x == start.x).all() or (acceptable and (gain.value < 0 or not answer.feasible)):
        return start, Estimate(0.0, 0.0, 0.0)
    # Runs pair up by their stream, or without common ones by their order.
    streams, values = context.history.column("stream"), context.history.values([name])[:, 0]
    rows = (start.confirming, answer.confirming)
    keys = [streams[own] if context.crn else np.arange(len(own)) for own in rows]
    _, first, second = np.intersect1d(keys[0], keys[1], return_indices=True)
    if len(first) >= 2:
        differences = Mean.of(sign * (values[rows[0][first]] - values[rows[1][second]]))
        lower, upper = np.array(differences.interval(LEVEL)) - differences.value + gain.value
    else:
        widths = [np.ptp(own.outputs[name].interval(LEVEL)) / 2 for own in (start, answer)]
        lower, upper = gain.value + np.hypot(*widths) * np.array([-1, 1])
    return answer, Estimate(float(gain.value), float(lower), float(upper))
