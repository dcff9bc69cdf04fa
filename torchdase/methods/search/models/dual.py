"""The `DualResponse` of a robust search's runs, for its answer and for the user's further goals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchdase._data.columns import Outputs
from torchdase.errors import NotFittedError
from torchdase.kriging.noise.runs import Of
from torchdase.kriging.stochastic import as_model
from torchdase.methods.history import History
from torchdase.methods.method import Context
from torchdase.methods.objectives import Objectives
from torchdase.methods.surrogate.data import Data, succeeded
from torchdase.methods.surrogate.fitting import SEPARABLE, fit_surrogate, in_original_units
from torchdase.robust.dual import DualResponse
from torchdase.space.region import Region
from torchdase.space.space import coding

# A model of first visits alone needs so many of them for each input.
_RUNS_AN_INPUT = 5


def without_revisits(context: Context) -> Context:
    """Without the runs that repeat an earlier step's stream, which were chosen for being bad."""
    history, first_steps = context.history, dict[int, int]()
    runs = [
        run
        for run in history.runs
        if first_steps.setdefault(run.stream, run.iteration) == run.iteration
    ]
    if len(runs) < _RUNS_AN_INPUT * (len(context.space) + 1):
        return context
    return replace(context, history=History(runs, range(len(context.space))))


def dual_of_runs(
    context: Context, outputs: Sequence[str], tolerances: Mapping[str, Any] | None, of: Of
) -> DualResponse:
    """On one Kriging model of the decisions and the environment, for a study with all inputs."""
    box, names = Region(coding(context.space).box), tuple(dict.fromkeys(outputs))
    goal = Objectives(names, (False,) * len(names), {})
    context = replace(context, region=box, goal=goal, crn=False)
    if len(np.unique(context.history.X[succeeded(context)], axis=0)) < 3:
        raise NotFittedError("Fewer than three runs have succeeded, so there is no result yet.")
    data = Data.read(context)
    surrogate = fit_surrogate(
        data,
        box,
        context.device,
        None,
        objectives=1,
        random=context.random,
        warp=False,
        rng=context.rng(1),
        kinds=SEPARABLE,
    )
    model = as_model(in_original_units(surrogate, data, box, Outputs(names, len(names) == 1)))
    return DualResponse(model, context.space, tolerances=tolerances, of=of).fit(context.seed)
