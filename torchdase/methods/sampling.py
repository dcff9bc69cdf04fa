"""Monte Carlo studies of a simulator: Sobol's indices, and the output's distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import get_args

import numpy as np
import pandas as pd

from torchdase._data.columns import Outputs
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import (
    InputError,
    NotFittedError,
    StudyWarning,
    check_choice,
    check_count,
    listing,
    warn,
)
from torchdase.kriging.noise.runs import Of
from torchdase.methods.method import FINISHED, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import Interruption, Lab, following, studied_outputs
from torchdase.sensitivity.indices import BLOCKS, Plan, SobolIndices, analyse
from torchdase.sensitivity.input_data import estimated_inputs
from torchdase.sensitivity.risk import Risk, Sample, oriented, read_event, subset_levels
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

# The streams of Sobol sampling's replications start here, beyond those of any base sample.
_OWN_STREAMS = 2**29


class Analysis(Method):
    """A method that sets every input, and ends by itself."""

    _sets_environment = True
    _optimizes = False
    _needs_budget = False
    _follows_a_plan = True

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if region.constrained or goal.constraints:
            raise InputError(
                f"{type(self).__name__} covers the whole space, and takes no constraints."
            )


def _refuse_failures(context: Context, reason: str) -> None:
    failed = [run for run in context.history.runs if run.status == "failed"]
    if failed:
        raise InputError(
            f"Run {listing(run.id for run in failed)} gave no number (first: "
            f"{str(failed[0].failure).splitlines()[0]}). {reason} Mend the simulator and resume "
            "with retries=1, or fit a metamodel to the other runs."
        )


@dataclass(frozen=True, eq=False)
class SobolSampling(Analysis):
    """The runs for Sobol's indices, n (k + 2) of them; see `sobol`.

    A random simulator takes n more, which tell its own noise from the inputs' effects.
    """

    n: int = 4096
    _: KW_ONLY
    groups: Mapping[str, Sequence[str]] | None = None
    second_order: bool = False
    n_resamples: int = 1000
    of: Of = "run"

    def _plan(self, space: Space, seed: int) -> Plan:
        check_count("n_resamples", self.n_resamples, minimum=2)
        check_choice("of", self.of, get_args(Of))
        return Plan.read(space, self.n, self.groups, self.second_order, seed)

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        super()._check(space, region, goal)
        self._plan(space, 0)

    def _observe(self, context: Context, plan: Plan, partial: bool) -> np.ndarray:
        """(n, size, outputs)."""
        # The copies of A share its random numbers, and those of B share B's.
        own = np.array([0, 1, *[0] * len(plan.groups), *[1] * len(plan.groups) * plan.second_order])
        first = 2 * np.arange(plan.n)[:, None]
        streams = np.hstack([first + own, *[first + _OWN_STREAMS] * plan.replicated]).ravel()
        lab = Lab(context, studied_outputs(context), partial=partial)
        values = lab.observe(
            plan.points(plan.pairs()), 1, "sobol", fresh=context.random, streams=streams
        )
        return values.reshape(plan.n, plan.size, -1)

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        plan = replace(self._plan(context.space, context.seed), replicated=context.random)
        return following(lambda: self._observe(context, plan, partial=False))

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> SobolIndices:
        _refuse_failures(context, "Leaving such runs out would bias the indices.")
        plan = replace(self._plan(context.space, context.seed), replicated=context.random)
        values, names = self._observe(context, plan, partial=True), studied_outputs(context)
        n, alone = (_complete(part) if names else 0 for part in (values, values[:, :-1]))
        if plan.replicated and 2 * n < alone:
            warn(
                "These runs lack the replications that tell the simulator's noise from the inputs' "
                "effects, so total indices may be too large. Resume the study to make them.",
                StudyWarning,
            )
            plan, values, n = replace(plan, replicated=False), values[:, :-1], alone
        if n < 2 * BLOCKS:
            raise NotFittedError(
                f"Only {n} base samples are complete, and {2 * BLOCKS} are needed."
            )
        centred = (values[:n] - values[:n, :2].mean((0, 1))).transpose(2, 0, 1)
        sums = np.array([plan.sums(centred[None, :, block::BLOCKS]) for block in range(BLOCKS)])
        outputs = Outputs(names, len(names) == 1)
        return analyse(plan, sums, outputs, self.n_resamples, history, None, self.of)


def _complete(values: np.ndarray) -> int:
    """How many base samples have all their outputs, before the first that lacks one."""
    return int(np.isfinite(values).all((1, 2)).cumprod().sum())


@dataclass(frozen=True, eq=False)
class RiskSampling(Analysis):
    """The runs for an output's distribution; see `risk`.

    With a threshold, further levels of n runs follow for as long as it is passed too seldom.
    """

    n: int = 1000
    _: KW_ONLY
    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        check_count("n", self.n, minimum=20)
        read_event(self.above, self.below)

    def _replay(self, context: Context, found: list[Sample]) -> None:
        names, space = studied_outputs(context), context.space
        if len(names) > 1:
            raise InputError(f"The outputs are {listing(names)}; name one as output=.")
        lab = Lab(context, names or ("",))
        sign, limit = oriented(read_event(self.above, self.below))

        def evaluate(unit: np.ndarray) -> np.ndarray:
            X = coding(space).draw(unit.round(12))
            values = sign * lab.observe(X, 1, "risk", fresh=context.random)[:, 0, 0]
            if np.isnan(values).any():
                raise Interruption(Stop(FINISHED))
            return values

        subset_levels(
            evaluate, len(space), self.n, limit, stream(context.seed, Purpose.METHOD), found
        )

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        return following(lambda: self._replay(context, []))

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Risk:
        _refuse_failures(context, "Such runs may be the very ones at risk.")
        found = list[Sample]()
        names = studied_outputs(context)
        event = read_event(self.above, self.below)
        sign = oriented(event)[0]
        try:
            self._replay(context, found)
        except Interruption:
            if found:
                warn(
                    "The study stopped before the rare event was reached, so its interval is wide.",
                    StudyWarning,
                )
        if not found:
            # Whatever part of the first level is done is still a plain sample.
            runs, values = context.history, context.history.values(names)
            done = (runs.column("purpose") == "risk") & np.isfinite(values).any(1)
            if (n := int(done.sum())) < 2:
                raise NotFittedError("Too few runs have finished for a result.")
            X = runs.X[done]
            sample = Sample(X, sign * values[done, 0], np.full(n, 1 / n), np.arange(n))
        else:
            sample = found[-1]
            X = coding(context.space).draw(sample.unit)
        return Risk(
            names[0],
            sign * sample.values,
            sample.weights,
            history,
            "run" if context.random else None,
            sample.family,
            np.empty((0, 1)),
            event,
            estimated_inputs(context.space, X),
        )
