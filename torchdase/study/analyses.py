"""Which inputs matter, from a simulator or from a metamodel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, get_args

from torchdase._data.columns import Outputs
from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import Device
from torchdase._numerics.streams import resolve_seed
from torchdase.errors import (
    check_choice,
    check_count,
    checks_options,
)
from torchdase.kriging.noise.runs import Of
from torchdase.metamodel.protocol import FittedModel
from torchdase.metamodel.spaces import check_runs_fill
from torchdase.methods.screening.bifurcation import Bifurcation, PerOutput
from torchdase.methods.screening.morris import ElementaryEffects, Groups, Morris
from torchdase.methods.screening.results import Screening
from torchdase.methods.shares import ShapleySampling, SobolSampling
from torchdase.sensitivity.independence import independent_space
from torchdase.sensitivity.indices import Plan, SobolIndices, analyse
from torchdase.sensitivity.input_data import variance_from_data
from torchdase.sensitivity.shapley import ShapleyEffects, ShapleyPlan, shapley_effects
from torchdase.sensitivity.shares import read_groups
from torchdase.sensitivity.sources import Source, model_and_space
from torchdase.space.region import InputConstraint
from torchdase.space.space import SpaceLike
from torchdase.study.sources import Names, as_metamodel, run_analysis

Conclusion = TypeVar("Conclusion", SobolIndices, ShapleyEffects)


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
    return run_analysis(Bifurcation, simulate, locals())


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
    return run_analysis(Morris, simulate, locals())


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
        space: The inputs. Those that are not `Uncertain` are spread evenly. Dependent ones must
            be in one group; see `shapley` otherwise. For a metamodel it is by default its own
            space, or else the one that its runs stand for, which the result's `assumption` states.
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
    if (model := as_metamodel(source, space, output, locals())) is None:
        return run_analysis(SobolSampling, source, locals())
    fitted, space = model_and_space(model, space)
    check_runs_fill(fitted.observations, space)
    space = independent_space(space, list(read_groups(space, groups).values()))
    plan = Plan.read(space, n, groups, second_order, resolve_seed(seed))
    return _from_metamodel(analyse, plan, model, fitted, output, n_resamples, of)


@checks_options
def shapley(
    source: Any,
    space: SpaceLike | None = None,
    n: int = 4096,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
    output: Names = None,
    n_resamples: int = 1000,
    of: Of = "mean",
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
) -> ShapleyEffects:
    """Each input's share of the output's variance, also where the inputs depend on each other.

    The shares add up to 1. For independent inputs, each lies between the input's first-order and
    total Sobol index.

    Args:
        source: As for `sobol`.
        space: The inputs, with any correlation or joint scenarios. For a metamodel it is by
            default its own space, or else the one that its runs stand for.
        n: The base samples. A simulator runs n 2ᵏ times for up to four inputs or groups, and 2nk
            times for more; a random one n times more.
        groups: By name, lists of inputs that get one effect together.
        output: The outputs of a simulator or table; by default all.
        n_resamples: The size of the bootstrap behind the intervals.
        of: For a random simulator, "mean" gives shares of the variance of the expected output,
            which add up to 1. "run" gives shares of one run's variance, which add up to 1 with the
            noise's.
        budget: As for `sobol`, like the options after it.
    """
    if (model := as_metamodel(source, space, output, locals())) is None:
        return run_analysis(ShapleySampling, source, locals())
    fitted, space = model_and_space(model, space)
    check_runs_fill(fitted.observations, space)
    plan = ShapleyPlan.read(space, n, groups, resolve_seed(seed))
    return _from_metamodel(shapley_effects, plan, model, fitted, output, n_resamples, of)


def _from_metamodel(
    conclude: Callable[..., Conclusion],
    plan: Plan | ShapleyPlan,
    model: Any,
    fitted: FittedModel,
    output: Names,
    n_resamples: int,
    of: Of,
) -> Conclusion:
    """Evaluate a plan on the user's `model`, whose snapshot is `fitted`, and conclude from that."""
    check_choice("of", of, get_args(Of))
    check_count("n_resamples", n_resamples, 2)
    source = Source(fitted, plan.space, plan.seed, noisy=True)
    outputs = source.outputs
    if output is not None:
        chosen = [output] if isinstance(output, str) else list(output)
        outputs = Outputs(tuple(chosen), len(chosen) == 1)
    columns = [source.column(name) for name in outputs.names]
    sums = source.block_sums(plan)[:, :, columns]
    unexplained = source.unexplained()[columns]
    data_variance = variance_from_data(source, plan, of)[columns]
    return conclude(plan, sums, outputs, n_resamples, None, model, of, unexplained, data_variance)
