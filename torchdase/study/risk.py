"""What may happen to an output, and the runs that tell it best."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, get_args

from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import Device
from torchdase.errors import (
    InputError,
    check_choice,
    checks_options,
)
from torchdase.kriging.noise.runs import Of
from torchdase.methods.sampling import RiskSampling
from torchdase.methods.sequential import Criterion, Exploration, SequentialDesign
from torchdase.sensitivity.excursion import metamodel_risk
from torchdase.sensitivity.risk import Risk, read_event
from torchdase.space.region import InputConstraint
from torchdase.space.space import SpaceLike
from torchdase.study.sources import Names, as_metamodel, run_analysis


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
    if (model := as_metamodel(source, space, output, locals())) is None:
        if of != "run":
            check_choice("of", of, get_args(Of))
            raise InputError(
                "A simulator gives single runs. For of='mean', pass a metamodel or a table of runs."
            )
        return run_analysis(RiskSampling, source, locals() | {"n": 1000 if n is None else n})
    event = read_event(above, below)
    return metamodel_risk(model, space, 2**18 if n is None else n, event, output, of, seed)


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
    return run_analysis(SequentialDesign, simulate, locals())
