"""Which inputs matter, and what may happen: each from a simulator or from a metamodel."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, get_args

import numpy as np
import pandas as pd
from botorch.models.model import Model

from torchdase._files.atomic import PathLike
from torchdase._files.tables.roles import read_runs
from torchdase._files.tables.table import Table
from torchdase._files.tables.values import Expected
from torchdase._numerics.devices import Device
from torchdase.errors import (
    DataWarning,
    InputError,
    check_choice,
    check_count,
    checks_options,
    warn,
)
from torchdase.kriging.stochastic import kriging_for
from torchdase.kriging.uncertainty.run_noise import Of
from torchdase.metamodel.observations import read_rows
from torchdase.metamodel.protocol import Metamodel
from torchdase.metamodel.separate import parts_of
from torchdase.metamodel.spaces import check_runs_fill
from torchdase.methods.sampling import RiskSampling, SobolSampling
from torchdase.methods.screening.bifurcation import Bifurcation, PerOutput
from torchdase.methods.screening.morris import ElementaryEffects, Groups, Morris
from torchdase.methods.screening.results import Screening
from torchdase.methods.sequential import Criterion, Exploration, SequentialDesign
from torchdase.sensitivity.excursion import metamodel_risk
from torchdase.sensitivity.indices import Plan, SobolIndices, analyse
from torchdase.sensitivity.risk import Risk, read_event
from torchdase.sensitivity.sources import Source
from torchdase.space.region import InputConstraint
from torchdase.space.space import SpaceLike, as_space, coding
from torchdase.study.api import run_study
from torchdase.study.tables import fit_model

Names = str | Sequence[str] | None


def _run(kind: Any, simulate: Any, arguments: Mapping[str, Any]) -> Any:
    """`arguments` are a public function's, which has the fields of the method `kind`."""
    if arguments["space"] is None:
        raise InputError("A simulator needs a space.")
    method = kind(**{item.name: arguments[item.name] for item in fields(kind)})
    goal = {"objective": arguments["output"], "input_constraints": arguments["input_constraints"]}
    return run_study(simulate, arguments["space"], arguments, method=method, **goal)


@checks_options
def screen(
    simulate: Any,
    space: SpaceLike,
    threshold: PerOutput,
    *,
    output: Names = None,
    signs: Mapping[str, Any] | Sequence[int] | None = None,
    order: Sequence[str] = (),
    groups: Sequence[Sequence[str]] = (),
    mirror: bool = False,
    replications: int = 10,
    detect: PerOutput | None = None,
    alpha: float = 0.05,
    power: float = 0.95,
    validate: bool = False,
    budget: int | None = None,
    input_constraints: Sequence[InputConstraint] | None = None,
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
) -> Screening:
    """Find the few important inputs among many, by sequential bifurcation.

    It needs to know which way each input moves the output; `morris` does not.

    Args:
        simulate: As for `minimize`.
        space: The inputs. Their ends are the low and high levels.
        threshold: An input is important if going from low to high changes the output by more.
        output: The outputs to screen; by default all.
        signs: As for `Bifurcation`, like the options up to `validate`.
        budget: As for `minimize`, like the options after it.
    """
    return _run(Bifurcation, simulate, locals())


@checks_options
def morris(
    simulate: Any,
    space: SpaceLike,
    threshold: float | None = None,
    *,
    output: Names = None,
    trajectories: int = 10,
    levels: int = 4,
    groups: Groups = None,
    budget: int | None = None,
    input_constraints: Sequence[InputConstraint] | None = None,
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
) -> ElementaryEffects:
    """Screen by elementary effects. Arguments are as for `screen`, with `Morris`'s options."""
    return _run(Morris, simulate, locals())


@checks_options
def explore(
    simulate: Any,
    space: SpaceLike,
    budget: int,
    *,
    output: Names = None,
    criterion: Criterion = "integrated",
    batch_size: int = 1,
    threshold: float | None = None,
    replications: int = 5,
    initial_points: int | None = None,
    tolerance: float | None = None,
    input_constraints: Sequence[InputConstraint] | None = None,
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
) -> Exploration:
    """Build an accurate Kriging model by choosing runs in turn.

    Args:
        simulate: As for `minimize`.
        space: The inputs.
        budget: The most simulator calls.
        output: The outputs to model; by default all.
        criterion: As for `SequentialDesign`, like the options up to `tolerance`.
        input_constraints: As for `minimize`, like the options after it.
    """
    return _run(SequentialDesign, simulate, locals())


def _as_model(
    source: Any, space: SpaceLike | None, output: Names, arguments: Mapping[str, Any]
) -> Metamodel | None:
    """None for a simulator. A table of runs is never taken for a special sample."""
    if not isinstance(source, Metamodel | Model | pd.DataFrame | tuple):
        return None
    defaults = inspect.signature(sobol).parameters
    for name in list(defaults)[list(defaults).index("budget") :]:
        if arguments[name] is not defaults[name].default:
            check_choice("For a metamodel, an option", name, ["seed", "device"])
    outputs = [output] if isinstance(output, str) else list(output or ())
    if isinstance(source, pd.DataFrame):
        source = _fitted_to_table(source, space, outputs, arguments)
    if len(outputs) == 1 and len(parts_of(source)) > 1:
        return source[outputs[0]]
    if isinstance(source, Metamodel | Model):
        return source
    if len(source) != 2:
        raise InputError("Runs must be a DataFrame, or a pair (X, y).")
    rows = read_rows(source[0], source[1], space, arguments["device"])
    return kriging_for(rows).fit(arguments["seed"])


def _fitted_to_table(
    frame: pd.DataFrame, space: SpaceLike | None, outputs: list[str], arguments: Mapping[str, Any]
) -> Any:
    if space is None and not outputs:
        raise InputError("For a table of runs, give a space or name the output.")
    inputs = {} if space is None else coding(as_space(space)).expected
    table = Table.of_frame(frame, "the table", inputs | dict.fromkeys(outputs, Expected()))
    fixed = {} if space is None else coding(as_space(space)).fixed
    names = [name for name in inputs if name not in fixed or name in table.frame]
    runs = read_runs(table, outputs, names)
    for note in [*runs.notes, *runs.guesses]:
        warn(note, DataWarning)
    return fit_model(runs, space, arguments["seed"], arguments["device"])


@checks_options
def sobol(
    source: Any,
    space: SpaceLike | None = None,
    n: int = 4096,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
    second_order: bool = False,
    output: Names = None,
    n_resamples: int = 1000,
    of: Of = "run",
    budget: int | None = None,
    input_constraints: Sequence[InputConstraint] | None = None,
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
) -> SobolIndices:
    """The share of the output's variance that each input causes.

    Args:
        source: A simulator; a fitted metamodel; any BoTorch model of the space's inputs; or runs,
            as a DataFrame or a pair (X, y), to which Kriging is fitted.
        space: The inputs, which must be independent. Those that are not `Uncertain` are spread
            evenly. For a metamodel it is by default its own space, or the range of its runs.
        n: The base samples. A simulator runs n (k + 2) times, or n (2k + 2) for `second_order`;
            a random one n times more.
        groups: By name, lists of inputs that get their indices together.
        second_order: Also measure each pair's interaction.
        output: The outputs of a simulator or table; by default all.
        n_resamples: The size of the bootstrap behind the intervals.
        of: For a random simulator, "run" gives shares of one run's variance, of which the noise has
            its own. "mean" gives shares of the variance of the expected output.
        budget: As for `minimize`, like the options after it. Of these a metamodel takes only
            `seed` and `device`.
    """
    if (model := _as_model(source, space, output, locals())) is None:
        return _run(SobolSampling, source, locals())
    check_choice("of", of, get_args(Of))
    cheap = Source(model, space, seed, noisy=True)
    check_runs_fill(cheap.observations, space)
    plan = Plan.read(cheap.space, n, groups, second_order, cheap.seed)
    outputs, sums, unexplained = cheap.outputs, cheap.block_sums(plan), cheap.unexplained()
    if output is not None:
        chosen = [output] if isinstance(output, str) else list(output)
        outputs = type(outputs)(tuple(chosen), len(chosen) == 1)
        columns = np.array([*map(cheap.column, chosen)])
        sums, unexplained = sums[:, :, columns], unexplained[columns]
    return analyse(
        plan,
        sums,
        outputs,
        check_count("n_resamples", n_resamples, 2),
        None,
        model,
        of,
        unexplained,
    )


@checks_options
def risk(
    source: Any,
    space: SpaceLike | None = None,
    n: int | None = None,
    *,
    above: float | None = None,
    below: float | None = None,
    output: str | None = None,
    of: Of = "run",
    budget: int | None = None,
    input_constraints: Sequence[InputConstraint] | None = None,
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
) -> Risk:
    """The distribution of an output, with its quantiles and the probability of passing a value.

    Args:
        source: As for `sobol`.
        space: The inputs and their distributions, which may be dependent.
        n: The sample's size; by default 1,000 for a simulator, and 2¹⁸ for a metamodel.
        above: A value whose probability of being passed may be small. Subset simulation then
            follows the sample with one more of n runs for each factor of ten.
        below: The same for the lower tail.
        output: Which output, if there are several.
        of: For a random simulator, the output of one "run", with its own noise; or its "mean" for
            given inputs, which takes a metamodel.
        budget: As for `sobol`, like the options after it.
    """
    if (model := _as_model(source, space, output, locals())) is None:
        if of != "run":
            check_choice("of", of, get_args(Of))
            raise InputError(
                "A simulator gives single runs. For of='mean', pass a metamodel or a table of runs."
            )
        return _run(RiskSampling, source, locals() | {"n": 1000 if n is None else n})
    event = read_event(above, below)
    return metamodel_risk(model, space, 2**18 if n is None else n, event, output, of, seed)
