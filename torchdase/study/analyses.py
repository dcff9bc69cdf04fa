"""Which inputs matter, and what may happen: each from a simulator or from a metamodel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from botorch.models.model import Model

from torchdase._data.arrays import select_columns
from torchdase.errors import InputError, check_choice, check_count
from torchdase.kriging.stochastic import kriging_for
from torchdase.metamodel.observations import read_rows
from torchdase.metamodel.protocol import Metamodel
from torchdase.methods.history import BOOKKEEPING
from torchdase.methods.method import Method
from torchdase.methods.sampling import RiskSampling, SobolSampling
from torchdase.methods.screening.bifurcation import Bifurcation, PerOutput
from torchdase.methods.screening.morris import ElementaryEffects, Morris
from torchdase.methods.screening.results import Screening
from torchdase.methods.sequential import Exploration, SequentialDesign
from torchdase.sensitivity.excursion import metamodel_risk
from torchdase.sensitivity.indices import Plan, SobolIndices, analyse
from torchdase.sensitivity.risk import Risk, read_event
from torchdase.sensitivity.sources import Source
from torchdase.space.space import SpaceLike, as_space
from torchdase.study.api import run_study

Names = str | Sequence[str] | None


def _run(
    kind: type[Method],
    simulate: Any,
    space: Any,
    output: Names,
    options: dict[str, Any],
    **own: Any,
) -> Any:
    """Options that the method has go to it, and the others to the study."""
    if space is None:
        raise InputError("A simulator needs a space.")
    names = {item.name for item in fields(kind)}  # type: ignore[arg-type]
    method = kind(**own, **{name: value for name, value in options.items() if name in names})
    rest = {name: value for name, value in options.items() if name not in {*names, "budget"}}
    fixed = {name: rest.pop(name) for name in ["input_constraints"] if name in rest}
    return run_study(
        simulate,
        space,
        options.get("budget"),
        rest,
        hints=names,
        method=method,
        objective=output,
        **fixed,
    )


def screen(
    simulate: Any, space: SpaceLike, threshold: PerOutput, *, output: Names = None, **options: Any
) -> Screening:
    """Find the few important inputs among many, by sequential bifurcation.

    It needs to know which way each input moves the output; `morris` does not.

    Args:
        simulate: As for `minimize`.
        space: The inputs. Their ends are the low and high levels.
        threshold: An input is important if going from low to high changes the output by more.
        output: The outputs to screen; by default all.
        **options: Those of `Bifurcation`, such as `signs`, `mirror` and `detect`; `budget`; and
            those of `evaluate`.
    """
    return _run(Bifurcation, simulate, space, output, options, threshold=threshold)


def morris(
    simulate: Any,
    space: SpaceLike,
    threshold: float | None = None,
    *,
    output: Names = None,
    **options: Any,
) -> ElementaryEffects:
    """Screen by elementary effects. Arguments are as for `screen`, with `Morris`'s options."""
    return _run(Morris, simulate, space, output, options, threshold=threshold)


def explore(
    simulate: Any, space: SpaceLike, budget: int, *, output: Names = None, **options: Any
) -> Exploration:
    """Build an accurate Kriging model by choosing runs in turn.

    Args:
        simulate: As for `minimize`.
        space: The inputs.
        budget: The most simulator calls.
        output: The outputs to model; by default all.
        **options: Those of `SequentialDesign`, such as `criterion`, `threshold` and `tolerance`;
            `input_constraints`; and those of `evaluate`.
    """
    return _run(SequentialDesign, simulate, space, output, options | {"budget": budget})


def _as_model(
    source: Any, space: SpaceLike | None, output: Names, options: dict[str, Any]
) -> Metamodel | None:
    """None for a simulator. A table of runs is never taken for a special sample."""
    if not isinstance(source, Metamodel | Model | pd.DataFrame | tuple):
        return None
    for name in options:
        check_choice("For a metamodel, an option", name, ["seed", "device"])
    if isinstance(source, Metamodel | Model):
        return source
    if isinstance(source, pd.DataFrame):
        columns = [name for name in source if name not in BOOKKEEPING]
        inputs = [] if space is None else list(as_space(space))
        outputs = [output] if isinstance(output, str) else list(output or ())
        if not inputs and not outputs:
            raise InputError("For a table of runs, give a space or name the output.")
        inputs = inputs or [name for name in columns if name not in outputs]
        outputs = outputs or [name for name in columns if name not in inputs]
        source = (
            select_columns("The table", source, inputs),
            select_columns("The table", source, outputs).squeeze(axis=1),
        )
    if len(source) != 2:
        raise InputError("Runs must be a DataFrame, or a pair (X, y).")
    rows = read_rows(source[0], source[1], space, options.get("device"))
    return kriging_for(rows).fit(options.get("seed", 0))


def sobol(
    source: Any,
    space: SpaceLike | None = None,
    n: int = 4096,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
    second_order: bool = False,
    output: Names = None,
    n_resamples: int = 1000,
    **options: Any,
) -> SobolIndices:
    """The share of the output's variance that each input causes.

    Args:
        source: A simulator; a fitted metamodel; any BoTorch model of the space's inputs; or runs,
            as a DataFrame or a pair (X, y), to which Kriging is fitted.
        space: The inputs, which must be independent. Those that are not `Uncertain` are spread
            evenly. For a metamodel it is by default the range of its runs.
        n: The base samples. A simulator runs n (k + 2) times, or n (2k + 2) for `second_order`.
        groups: By name, lists of inputs that get their indices together.
        second_order: Also measure each pair's interaction.
        output: The outputs of a simulator or table; by default all.
        n_resamples: The size of the bootstrap behind the intervals.
        **options: `seed`; and for a simulator, `budget` and those of `evaluate`.
    """
    own: dict[str, Any] = {
        "n": n,
        "groups": groups,
        "second_order": second_order,
        "n_resamples": n_resamples,
    }
    model = _as_model(source, space, output, options)
    if model is None:
        return _run(SobolSampling, source, space, output, options, **own)
    cheap = Source(model, space, options.get("seed", 0))
    plan = Plan.read(cheap.space, n, groups, second_order, cheap.seed)
    outputs, sums = cheap.outputs, cheap.block_sums(plan)
    if output is not None:
        chosen = [output] if isinstance(output, str) else list(output)
        outputs = type(outputs)(tuple(chosen), len(chosen) == 1)
        sums = sums[:, :, np.array([*map(cheap.column, chosen)])]
    return analyse(plan, sums, outputs, check_count("n_resamples", n_resamples, 2), None, model)


def risk(
    source: Any,
    space: SpaceLike | None = None,
    n: int | None = None,
    *,
    above: float | None = None,
    below: float | None = None,
    output: str | None = None,
    **options: Any,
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
        **options: As for `sobol`.
    """
    model = _as_model(source, space, output, options)
    if model is None:
        return _run(
            RiskSampling,
            source,
            space,
            output,
            options,
            n=1000 if n is None else n,
            above=above,
            below=below,
        )
    return metamodel_risk(
        model,
        space,
        2**18 if n is None else n,
        read_event(above, below),
        output,
        options.get("seed", 0),
    )
