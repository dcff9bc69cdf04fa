"""A robust goal as the target of a search: figures of the outputs' distribution over scenarios."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from torchdase.kriging.noise.runs import Of
from torchdase.methods.answers.confirmation import PURPOSES
from torchdase.methods.history import History
from torchdase.methods.method import Context, Proposal, Stop, stream_label
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.targets.scenarios import FIRST_LABEL, Scenarios
from torchdase.methods.search.targets.target import Target
from torchdase.robust.dual import DualResponse
from torchdase.robust.figures import Figure, figures_of
from torchdase.robust.goals import Goal
from torchdase.space.space import coding

# The key in a study's state for the runs whose decisions were set with an error. Each row has the
# run's step, its decisions as they were run, and then as they were meant.
_MEANT = "meant"


def objectives_of(figures: list[Figure]) -> Objectives:
    """The figures as a study's goal."""
    free = [figure for figure in figures if figure.limit is None]
    limits = {figure.name: figure.limit for figure in figures if figure.limit is not None}
    maximized = tuple(figure.is_maximized for figure in free)
    return Objectives(tuple(figure.name for figure in free), maximized, limits)


class GoalTarget(Target):
    """Its views have the decisions as they were meant. In the answer's, each figure's name stands
    for the output that it is a statistic of."""

    def __init__(
        self,
        context: Context,
        goal: Goal,
        tolerances: Mapping[str, Any] | None,
        of: Of,
        fidelity: str | None,
        fit_dual: Callable[[], DualResponse],
    ) -> None:
        self._fit_dual = fit_dual
        self.whole, self.scenarios = context, Scenarios(context, tolerances, fidelity)
        # Whether a run's own noise is part of the distribution.
        self.has_noise = context.random and of == "run"
        # Whether a stream then carries that noise from one decision to another.
        self.has_streams = self.has_noise and context.crn
        asked = context.goal
        self.figures = figures_of(
            goal, asked.objectives, asked.constraints if asked.objectives else {}
        )
        # Before any run has shown the only output's name, the goal names none.
        names = tuple(dict.fromkeys(figure.output for figure in self.figures))
        self._meant: list[list[float]] = context.state.get(_MEANT, [])
        count, unlimited = len(asked.objectives), (-math.inf, math.inf)
        outputs = Objectives(
            names[:count], (False,) * max(count, 1), dict.fromkeys(names[count:], unlimited)
        )
        state = {key: value for key, value in context.state.items() if key != _MEANT}
        self.modelled = replace(
            context,
            space=context.region.space,
            history=self._history(),
            goal=outputs,
            crn=context.crn and context.random,
            state=state,
        )
        answered = objectives_of(self.figures) if count else outputs
        # Even without noise, each turn of fresh runs draws an environment, which its settings
        # share.
        self.answered = replace(self.modelled, goal=answered, random=True, crn=True)

    def _history(self) -> History:
        whole, columns = self.whole.history, coding(self.whole.space).decision_columns
        # Errors are cut off at the bounds, so runs of a step may differ only in what was meant.
        meant, runs = defaultdict(list), []
        for row in self._meant:
            meant[tuple(row[: 1 + len(columns)])].append(tuple(row[1 + len(columns) :]))
        for run, decisions in zip(whole.runs, whole.X[:, columns].tolist(), strict=True):
            in_order = meant[(run.iteration, *decisions)]
            x = in_order.pop(0) if in_order else tuple(decisions)
            aliases = {figure.name: run.number(figure.output) for figure in self.figures}
            runs.append(run._replace(x=x, outputs=run.outputs | aliases))
        history = History(runs, range(len(columns)))
        history.discarded, history.as_run = whole.discarded, whole.X
        return history

    @cached_property
    def dual(self) -> DualResponse:
        return self._fit_dual()

    @property
    def is_blurred(self) -> bool:
        """Whether runs have noise that is no part of the goal, and adds to their spread."""
        return self.whole.random and not self.has_noise

    @property
    def is_measurable(self) -> bool:
        """Whether runs at a decision show its figures."""
        return not self.is_blurred or all(figure.is_mean for figure in self.figures)

    def first_design_size(self, decisions: int) -> int:
        return 2 * (decisions + len(coding(self.whole.space).uncertain)) + 4

    def confirmation(self, wanted: int | None) -> int | None:
        """Without noise, the model knows the figures better than a sample would."""
        return 0 if wanted is None and not (self.whole.random and self.is_measurable) else wanted

    def placed(self, following: Proposal | Stop) -> Proposal | Stop:
        """A step's streams name its scenarios. The first design has one for each run, and each
        stream of a confirmation is a fresh draw."""
        if isinstance(following, Stop):
            return following
        scenarios, count = self.scenarios, len(following.X)
        streams = None if following.streams is None else following.streams[:count]
        X, state = following.X, following.state
        if scenarios.has_environment and following.purpose in PURPOSES:
            rows = (
                np.arange(count) if streams is None else np.unique(streams, return_inverse=True)[1]
            )
            X = scenarios.as_run(X, scenarios.fresh(count, self.whole.rng(5)), rows)
        elif scenarios.has_environment:
            if following.purpose == "initial":
                weighted = np.flatnonzero(scenarios.environment.weights)
                rows = weighted[(len(self.whole.history) + np.arange(count)) % len(weighted)]
                # A proposal holds the streams' numbers, which the history turns into labels.
                streams = FIRST_LABEL - stream_label(0) + rows
            assert streams is not None
            X = scenarios.as_run(X, scenarios.environment, stream_label(streams) - FIRST_LABEL)
        if scenarios.has_tolerances:
            as_run = X[:, coding(self.whole.space).decision_columns]
            table = np.column_stack([np.full(count, self.whole.iteration), as_run, following.X])
            state = state | {_MEANT: self._meant + table.tolist()}
        is_shared = self.modelled.crn or following.purpose in PURPOSES
        return replace(
            following, X=X, state=state, fresh=True, streams=streams if is_shared else None
        )
