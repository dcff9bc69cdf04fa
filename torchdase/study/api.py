"""Whole studies in one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data.arrays import distinct_rows
from torchdase._data.columns import Inputs
from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import CPU, Device
from torchdase.designs.design import Design
from torchdase.designs.rules import ReplicationRule
from torchdase.errors import (
    InputError,
    check_choice,
    check_count,
    check_positive,
    check_probability,
    checks_options,
    listing,
)
from torchdase.methods.answers.results import Optimum, ParetoSet
from torchdase.methods.fixed import FixedDesign
from torchdase.methods.method import Method
from torchdase.methods.search.results import RobustOptimum
from torchdase.methods.selection.method import Choice, SelectBest
from torchdase.space.inputs import Categorical, Integer, Real
from torchdase.space.region import InputConstraint
from torchdase.space.space import Limits, Space, SpaceLike, as_space, coding
from torchdase.study.intake import read_inputs
from torchdase.study.study import Study

_RUNNING = ("workers", "executor", "asynchronous", "timeout", "retries", "progress")
_STUDYING = ("random", "crn", "seed", "storage", "device")
_GOAL = ("method", "objective", "constraints", "input_constraints", "start")

# Which one it is follows from the method and the number of objectives.
Answer = Optimum | ParetoSet | RobustOptimum


def run_study(simulate: Any, space: SpaceLike, arguments: Mapping[str, Any], **own: Any) -> Any:
    """`arguments` are a public function's, which has the options of `Study` and its `run`."""
    with Study(space, **{name: arguments[name] for name in _STUDYING}, **own) as study:
        return study.run(
            simulate, arguments["budget"], **{name: arguments[name] for name in _RUNNING}
        )


def _optimize(arguments: Mapping[str, Any], maximize: bool) -> Answer:
    goal = {name: arguments[name] for name in _GOAL}
    return run_study(
        arguments["simulate"], arguments["space"], arguments, maximize=maximize, **goal
    )


@checks_options
def minimize(
    simulate: Any,
    space: SpaceLike,
    budget: int,
    *,
    method: Method | None = None,
    objective: str | Sequence[str] | None = None,
    constraints: Limits | None = None,
    input_constraints: Sequence[InputConstraint] | None = None,
    start: Any = None,
    random: bool | None = None,
    crn: bool | None = None,
    seed: int | None = 0,
    storage: PathLike | None = None,
    device: Device = None,
    workers: int | None = None,
    executor: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool = True,
) -> Answer:
    """Find the inputs with the least output, in at most `budget` simulator calls.

    Args:
        simulate: A function from x to a number or a dict of outputs. x is a dict by name, or an
            array if `space` is a list. If it has a parameter `rng`, it is random, and gets a NumPy
            generator. It can also be a `Command`, or `vectorized(f)`.
        space: The inputs.
        budget: The most simulator calls, all included.
        method: As for `Study`, like the options up to `device`.
        workers: As for `Study.run`, like the options after it.

    Returns:
        The best setting, with `x`, `value`, `stop_reason`, `history` and `model`. For several
        objectives, the Pareto set.
    """
    return _optimize(locals(), maximize=False)


@checks_options
def maximize(
    simulate: Any,
    space: SpaceLike,
    budget: int,
    *,
    method: Method | None = None,
    objective: str | Sequence[str] | None = None,
    constraints: Limits | None = None,
    input_constraints: Sequence[InputConstraint] | None = None,
    start: Any = None,
    random: bool | None = None,
    crn: bool | None = None,
    seed: int | None = 0,
    storage: PathLike | None = None,
    device: Device = None,
    workers: int | None = None,
    executor: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool = True,
) -> Answer:
    """As `minimize`, for the greatest output."""
    return _optimize(locals(), maximize=True)


@checks_options
def evaluate(
    simulate: Any,
    design: Any,
    replications: int | Sequence[int] | ReplicationRule = 1,
    *,
    space: SpaceLike | None = None,
    budget: int | None = None,
    random: bool | None = None,
    crn: bool | None = None,
    seed: int | None = 0,
    storage: PathLike | None = None,
    device: Device = None,
    workers: int | None = None,
    executor: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool = True,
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
        random: As for `minimize`, like the options after it.
    """
    space, X, whole = _read_design(design, space, "design")
    return run_study(simulate, space, locals(), method=FixedDesign.read(X, replications, whole))


@checks_options
def select_best(
    simulate: Any,
    table: Any,
    *,
    indifference: float | None = None,
    budget: int | None = None,
    level: float = 0.95,
    maximize: bool = False,
    objective: str | None = None,
    constraints: Limits | None = None,
    tolerance: Mapping[str, float] | None = None,
    first_runs: int = 10,
    space: SpaceLike | None = None,
    random: bool | None = True,
    crn: bool | None = None,
    seed: int | None = 0,
    storage: PathLike | None = None,
    device: Device = None,
    workers: int | None = None,
    executor: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool = True,
) -> Choice:
    """Find which of a few alternatives has the best expected output, with common random numbers.

    Args:
        simulate: As for `minimize`. It is taken to be random, unless `random=False`.
        table: A row for each alternative, as `evaluate`'s design; or a list of dicts.
        indifference: The least difference that matters. Runs go on until the best is chosen with
            probability `level`, if it leads by that much and the outputs are normal.
        budget: The most simulator calls. Without `indifference`, all are spent, each where a wrong
            verdict is likeliest.
        level: The probability of a right choice, and that of all the intervals together.
        maximize: Whether more is better.
        objective: The output to compare, unless only one is not constrained.
        constraints: Limits (low, high) on the expectations of other outputs.
        tolerance: With `indifference`, by constrained output: an alternative this near to a limit
            may count either way. By default a fifth of a run's standard deviation.
        first_runs: How many each alternative gets before any is judged. Raise it for rare events.
        space: As for `evaluate`.
        random: As for `minimize`, like the options after it.
    """
    space, method = read_selection(
        table, space, indifference, budget, level, constraints, tolerance, first_runs, random
    )
    goal: dict[str, Any] = {"objective": objective, "constraints": constraints}
    return run_study(simulate, space, locals(), method=method, maximize=maximize, **goal)


def read_selection(
    table: Any,
    space: SpaceLike | None,
    indifference: float | None,
    budget: int | None,
    level: float,
    constraints: Limits | None,
    tolerance: Mapping[str, float] | None,
    first_runs: int,
    random: bool | None,
) -> tuple[Space, SelectBest]:
    if isinstance(table, dict) or (isinstance(table, list) and isinstance([*table, 0][0], dict)):
        table = pd.DataFrame(table)
    space, X, whole = _read_design(table, space, "table")
    labels = table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(X))
    first, group = distinct_rows(X)
    if len(first) < len(X):
        row = np.flatnonzero(first[group] != np.arange(len(X)))[0]
        twins = labels[[first[group[row]], row]].tolist()
        raise InputError(f"table's rows {listing(twins)} are the same alternative; drop one.")
    if indifference is None and budget is None:
        raise InputError("Give indifference, the least difference that matters, or a budget.")
    if indifference is not None:
        check_positive("indifference", indifference)
    if budget is not None:
        check_count("budget", budget, minimum=len(X) * (1 if random is False else 2))
    if not isinstance(tolerance, Mapping | None):
        raise InputError("tolerance must be a dict by constrained output, such as {'wait': 0.1}.")
    for name, margin in (tolerance or {}).items():
        check_choice("A key of tolerance", name, constraints or {})
        check_positive(f"tolerance[{name!r}]", margin)
    level, first_runs = check_probability("level", level), check_count("first_runs", first_runs, 2)
    return space, SelectBest(X, labels, indifference, tolerance or {}, level, first_runs, whole)


def _read_design(design: Any, space: SpaceLike | None, name: str) -> tuple[Space, np.ndarray, bool]:
    """The space, the points, and whether these also set its `Uncertain` inputs."""
    if isinstance(design, dict):
        design = pd.DataFrame(design)
    if space is None:
        space = design.space if isinstance(design, Design) else _space_of(design)
    space = as_space(space)
    fixed = len(coding(space).fixed)
    frame = design.to_frame() if isinstance(design, Design) else design
    width = np.shape(frame)[-1] if np.ndim(frame) == 2 else len(space)
    whole = (
        all(name in frame for name in space)
        if coding(space).named and hasattr(frame, "columns")
        else width in (len(space), len(space) + fixed)
    )
    X = read_inputs(frame, space if whole else coding(space).decisions, name)
    if len(X) == 0:
        raise InputError(f"{name} has no rows.")
    return space, X, whole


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
