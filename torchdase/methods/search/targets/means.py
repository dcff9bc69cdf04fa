"""A robust goal as a question about means, which the search of a random simulator can answer.

To that search the environment is part of a run's randomness: each stream has one environment, which
all the runs on that stream share. A chance constraint is a limit on the mean of a flag.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchdase._numerics.streams import Purpose, sobol_points, stream
from torchdase.methods.answers.confirmation import PURPOSES
from torchdase.methods.history import History, Run
from torchdase.methods.method import Context, Proposal, Stop, stream_label
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.targets.target import Target
from torchdase.robust.goals import Chance, Goal, MaxMean, MinMean
from torchdase.space.region import read_limits
from torchdase.space.space import coding


def is_about_means(goal: Goal) -> bool:
    """Whether the goal's value is a mean, and its limits are on means or on chances."""
    return isinstance(goal, MinMean | MaxMean) and goal.max_std is None


def flag_name(chance: Chance) -> str:
    ends = {">=": chance.low, "<=": chance.high}
    wanted = " and ".join(f"{side} {end:g}" for side, end in ends.items() if end is not None)
    return f"share of runs with {chance.output} {wanted}"


def objectives_of(goal: Goal, asked: Objectives) -> Objectives:
    """The study's objectives and limits, with the goal's direction and its chances."""
    limits = {name: asked.constraints[name] for name in asked.limited}
    for chance in goal.chances:
        if chance.probability is not None:
            limits[flag_name(chance)] = (chance.probability, math.inf)
            continue
        low, high = read_limits("Chance", (chance.low, chance.high))
        least, most = limits.get(chance.output, (low, high))
        limits[chance.output] = (max(low, least), min(high, most))
    return Objectives(asked.objectives, (isinstance(goal, MaxMean),) * len(asked.maximized), limits)


class RobustMeans(Target):
    """For a random simulator."""

    def __init__(self, context: Context, goal: Goal) -> None:
        super().__init__(_view(context, goal))
        self._whole = context

    def placed(self, following: Proposal | Stop) -> Proposal | Stop:
        return _in_environments(self._whole, following)


def _with_flags(run: Run, chances: list[Chance]) -> Run:
    flags = {}
    for chance in chances:
        value, (low, high) = (
            run.number(chance.output),
            read_limits("Chance", (chance.low, chance.high)),
        )
        flags[flag_name(chance)] = float(low <= value <= high) if math.isfinite(value) else math.nan
    return run._replace(outputs=run.outputs | flags)


def _view(context: Context, goal: Goal) -> Context:
    """The study of the decisions alone, with a simulator that also gives the flags."""
    chances = [chance for chance in goal.chances if chance.probability is not None]
    runs = [_with_flags(run, chances) for run in context.history.runs]
    history = History(runs, coding(context.space).decision_columns)
    history.discarded = context.history.discarded
    return replace(
        context,
        space=context.region.space,
        history=history,
        goal=objectives_of(goal, context.goal),
    )


def _in_environments(context: Context, following: Proposal | Stop) -> Proposal | Stop:
    """A proposal of the `_view`, with an environment for each run.

    A search's new streams go on along one quasi-random sequence, so that a few of them already
    stand for the whole environment. Confirmation runs draw theirs at random, as their intervals
    assume.
    """
    if isinstance(following, Stop):
        return following
    space, history, count = coding(context.space), context.history, len(following.X)
    labels = (
        -1 - np.arange(count)
        if following.streams is None
        else stream_label(following.streams[:count])
    )
    streams = history.column("stream")
    known = dict(zip(streams[streams >= 0].tolist(), history.X[streams >= 0], strict=True))
    new = [label for label in dict.fromkeys(labels.tolist()) if label not in known]
    unit = context.rng(5).random((len(new), len(context.space)))
    if new and following.purpose not in PURPOSES:
        rng = stream(context.seed, Purpose.ENVIRONMENT)
        unit = sobol_points(len(known) + len(new), len(context.space), rng)[len(known) :]
    known |= dict(zip(new, space.draw(unit), strict=True)) if new else {}
    X = np.array([known[label] for label in labels.tolist()])
    X[:, space.decision_columns] = following.X
    return replace(following, X=X)
