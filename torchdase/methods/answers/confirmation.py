"""The fresh runs that end the search of a random simulator, and those that a user adds later.

A search's own confirmation is one sample of a fixed size. `Study.confirm` then adds rounds, and
stops as soon as the limits are decided. Looking again and again would sooner or later show a wrong
verdict, so the later rounds share one further error rate among them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase.errors import check_count
from torchdase.methods.method import WAITING, Context, Proposal, Stop, new_stream
from torchdase.methods.surrogate.data import succeeded

# The purposes of a search's own runs, and of those that a user adds.
CONFIRMATION, RECONFIRMATION = PURPOSES = ("confirmation", "reconfirmation")

# One answer gets a tenth of the budget, within these numbers of runs.
_LEAST_RUNS, _MOST_RUNS = 3, 30
# A Pareto set gets this share of the budget, for between so many settings.
_FRONT_SHARE, _LEAST_SETTINGS, _MOST_SETTINGS = 0.3, 4, 30


def check_size(size: int | None) -> None:
    if size not in (None, 0):
        check_count("confirmation", size, minimum=2)


def reserve(context: Context, wanted: int | None) -> int:
    """How many runs of the budget are kept for the end, if each setting is to get `wanted`."""
    settings, runs = plan(context, wanted)
    return settings * runs


def plan(context: Context, wanted: int | None) -> tuple[int, int]:
    """How many settings are confirmed, and with how many runs each. A start counts as one."""
    if not context.random or context.budget is None or wanted == 0:
        return 0, 0
    budget = int(context.budget)
    if len(context.goal.objectives) > 1:
        share = int(_FRONT_SHARE * budget)
        runs = wanted or int(np.clip(share // _MOST_SETTINGS, _LEAST_RUNS, _MOST_RUNS))
        settings = int(np.clip(share // runs, _LEAST_SETTINGS, _MOST_SETTINGS))
    else:
        settings = 1 if context.start is None else 2
        runs = wanted or int(np.clip(budget // (5 + 5 * settings), _LEAST_RUNS, _MOST_RUNS))
    runs = min(runs, budget // 2 // settings)
    return (settings, runs) if runs >= 2 else (0, 0)


def is_confirming(context: Context) -> np.ndarray:
    """Which runs are confirmations that no search has followed."""
    purposes = context.history.column("purpose")
    others = np.flatnonzero(~np.isin(purposes, PURPOSES))
    return np.arange(len(purposes)) > others.max(initial=-1)


def fresh_runs_at(context: Context, x: np.ndarray) -> np.ndarray:
    """The indices of those that succeeded at x."""
    return np.flatnonzero(
        is_confirming(context) & succeeded(context) & (x == context.history.X).all(1)
    )


def confirmed_points(context: Context, purpose: str | None = None) -> np.ndarray:
    """The distinct points of those runs, or of the ones with this purpose, in their order."""
    history, chosen = context.history, is_confirming(context)
    if purpose is not None:
        chosen &= history.column("purpose") == purpose
    X = history.X[chosen]
    return X[np.sort(distinct_rows(X)[0])] if len(X) else X


def confirmed_answer(context: Context) -> np.ndarray | None:
    """The one setting that the search has confirmed, if it has. A start only took turns with it."""
    X = confirmed_points(context, CONFIRMATION)
    others = X[np.any(context.start != X, axis=1)]
    return (others if len(others) else X)[-1] if len(X) else None


def awaits_results(context: Context) -> bool:
    """Runs that were asked for earlier may never be told, so only the last step's are awaited."""
    history = context.history
    awaited = history.pending & (history.column("iteration") == context.iteration - 1)
    return awaited.any() or any(run.owner for run in history.runs) or not succeeded(context).any()


def in_turns(context: Context, X: np.ndarray, runs: int, purpose: str) -> Proposal:
    """So many runs on new streams, at the points X in turn. Under CRN each turn shares a stream."""
    turns = np.arange(runs)
    streams = new_stream(context) + turns // len(X) if context.crn and len(X) > 1 else None
    return Proposal(X[turns % len(X)], purpose, context.state, fresh=True, streams=streams)


def propose(
    context: Context, size: int, recommend: Callable[[], np.ndarray]
) -> Proposal | Stop | None:
    """Fresh runs until there are `size`, and then None.

    They are at the recommended point (k,) or Pareto set (settings, k). One point takes turns with
    the start.
    """
    missing = int(min(size - is_confirming(context).sum(), context.remaining))
    if missing <= 0:
        return None
    X = confirmed_points(context)
    if len(X) == 0:
        if awaits_results(context):
            return Stop(WAITING)
        X = np.atleast_2d(recommend())
    is_single = len(context.goal.objectives) == 1
    if is_single and context.start is not None and not (context.start == X).all(1).any():
        X = np.vstack([X, context.start])
    return in_turns(context, X, missing, CONFIRMATION)


def error_share(context: Context, rows: np.ndarray) -> float:
    """The share of the error rate that the intervals from one setting's `rows` may have.

    It is 1 for the search's own confirmation. In the j-th round of `Study.confirm`, each of its c
    settings has 1 / (j·(j + 1)·c). Over all rounds and settings that adds up to at most 1 again.
    Without limits nothing stops early, and there is nothing to allow for.
    """
    history = context.history
    is_added = is_confirming(context) & (history.column("purpose") == RECONFIRMATION)
    if not (is_added[rows].any() and context.goal.limited):
        return 1.0
    iterations = history.column("iteration")
    last = iterations[rows].max()
    rounds = len(np.unique(iterations[is_added & (iterations <= last)]))
    settings = len(distinct_rows(history.X[iterations == last])[0])
    return 1 / (rounds * (rounds + 1) * settings)
