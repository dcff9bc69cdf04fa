"""Whole studies in one call."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdase._numerics.devices import CPU
from torchdase.designs.design import Design
from torchdase.designs.rules import ReplicationRule
from torchdase.errors import InputError, check_choice
from torchdase.inputs import Categorical, Integer, Real
from torchdase.methods.fixed import FixedDesign
from torchdase.space import Space, SpaceLike, as_space
from torchdase.study.intake import read_inputs
from torchdase.study.study import Study
from torchdase.tables.columns import Inputs

_RUNNING = ("workers", "executor", "asynchronous", "timeout", "retries", "progress")
_STUDYING = ("random", "crn", "seed", "storage", "device")
_OPTIMIZING = ("method", "objective", "constraints", "input_constraints", "start")


def run_study(
    simulate: Any,
    space: SpaceLike,
    budget: int | None,
    options: dict[str, Any],
    hints: Collection[str] = (),
    **fixed: Any,
) -> Any:
    """`options` are the user's, for `Study` and its `run`; `fixed` ones are the caller's.

    `hints` are further names that a misspelt option may have meant.
    """
    known = [*_RUNNING, *_STUDYING, *(() if "method" in fixed else _OPTIMIZING)]
    for name in options:
        check_choice("An option", name, [*known, *hints])
    running = {name: value for name, value in options.items() if name in _RUNNING}
    studying = {name: value for name, value in options.items() if name not in _RUNNING}
    study = Study(space, **studying, **fixed)
    try:
        return study.run(simulate, budget, **running)
    finally:
        study._ledger.database.close()


def minimize(simulate: Any, space: SpaceLike, budget: int, **options: Any) -> Any:
    """Find the inputs with the least output, in at most `budget` simulator calls.

    Args:
        simulate: A function from x to a number or a dict of outputs. x is a dict by name, or an
            array if `space` is a list. If it has a parameter `rng`, it is random, and gets a NumPy
            generator. It can also be a `Command`, or `vectorized(f)`.
        space: The inputs.
        budget: The most simulator calls, all included.
        **options: `method`, `objective`, `constraints`, `input_constraints`, `start`, `random`,
            `crn`, `seed`, `storage` and `device` as for `Study`; `workers`, `executor`,
            `asynchronous`, `timeout`, `retries` and `progress` as for `Study.run`.

    Returns:
        The best setting, with `x`, `value`, `stop_reason`, `history` and `model`. For several
        objectives, the Pareto set.
    """
    return run_study(simulate, space, budget, options, maximize=False)


def maximize(simulate: Any, space: SpaceLike, budget: int, **options: Any) -> Any:
    """As `minimize`, for the greatest output."""
    return run_study(simulate, space, budget, options, maximize=True)


def evaluate(
    simulate: Any,
    design: Any,
    replications: int | Sequence[int] | ReplicationRule = 1,
    *,
    space: SpaceLike | None = None,
    budget: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Simulate each row of a design, and return the history.

    Args:
        simulate: As for `minimize`.
        design: A `Design`; a DataFrame, whose rows reach the simulator as dicts; or an array.
        replications: The runs for each row: one number, one for each, or a rule such as
            `designs.RelativePrecision(0.05)`.
        space: The inputs, if the design does not tell them. `Uncertain` ones that it has no
            column for are drawn for each run.
        budget: The most simulator calls.
        **options: As for `minimize`, without those of optimisation.
    """
    if isinstance(design, dict):
        design = pd.DataFrame(design)
    if space is None:
        space = design.space if isinstance(design, Design) else _space_of(design)
    space = as_space(space)
    frame = design.to_frame() if isinstance(design, Design) else design
    width = np.shape(frame)[-1] if np.ndim(frame) == 2 else len(space)
    whole = (
        all(name in frame for name in space)
        if space._named and hasattr(frame, "columns")
        else width == len(space)
    )
    chosen = space if whole else space._decisions
    X = read_inputs(frame, chosen, "design")
    if len(X) == 0:
        raise InputError("design has no rows.")
    return run_study(
        simulate, space, budget, options, method=FixedDesign.read(X, replications, whole)
    )


def _space_of(table: Any) -> Space:
    """Inputs as wide as their kind allows, so that a stored study can take further rows."""
    inputs = Inputs.infer(table, CPU)
    wide = Real(-1e300, 1e300)
    if not isinstance(table, pd.DataFrame):
        return Space([wide] * len(inputs.names))
    items: dict[str, Any] = {}
    for name, levels, (_, column) in zip(inputs.names, inputs.levels, table.items(), strict=True):
        if pd.api.types.is_bool_dtype(column):
            items[name] = Categorical([False, True])
        elif levels:
            # A column with one level still needs a second to be a kind of input.
            items[name] = Categorical([*levels, f"not {levels[0]}"] if len(levels) == 1 else levels)
        else:
            items[name] = (
                Integer(-(2**50), 2**50) if pd.api.types.is_integer_dtype(column) else wide
            )
    return Space(items)
