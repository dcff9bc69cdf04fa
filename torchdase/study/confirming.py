"""Setting a study up to confirm its answer, in place of searching on."""

from __future__ import annotations

import copy
from dataclasses import replace

from torchdase.errors import InputError, NotFittedError
from torchdase.methods.answers.confirmation import PURPOSES
from torchdase.methods.surrogate.data import succeeded
from torchdase.space.space import coding
from torchdase.study.planner import Planner


def confirming(planner: Planner, runs: int) -> tuple[Planner, float]:
    """A planner that proposes only confirmation runs, and the budget that allows so many more."""
    context, ledger = planner.context(), planner.ledger
    if not planner.hooks.confirms:
        name = type(planner.hooks.method).__name__
        raise InputError(f"confirm is for the answer of a search, and {name} is none. Use run.")
    if not succeeded(context).any():
        raise NotFittedError("No run has succeeded yet, so there is no answer to confirm.")
    has_tolerances = getattr(planner.hooks.method, "tolerances", None)
    if not (context.random or has_tolerances or coding(planner.space).uncertain):
        raise InputError(
            "The simulator is deterministic, so further runs at the answer would only repeat it. "
            "To search on, run with a larger budget."
        )
    with ledger.editing():
        # The search's own runs that were never handed out would otherwise come first.
        queued = (ledger.runs[number] for number in ledger.queued)
        stale = [run for run in queued if run.purpose not in PURPOSES]
        ledger.database.write(run._replace(status="cancelled") for run in stale)
    hooks = copy.copy(planner.hooks)
    hooks.propose = lambda context, count: planner.hooks.reconfirm(context)
    # The answer is at the costliest level of fidelity.
    cost = 1 if planner.costs is None else planner.costs(context.history.X).max()
    return replace(planner, hooks=hooks), planner.spent + runs * cost
