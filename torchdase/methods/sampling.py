"""Monte Carlo studies of a simulator: what they share, and the output's distribution."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import (
    InputError,
    NotFittedError,
    StudyWarning,
    check_count,
    listing,
    warn,
)
from torchdase.methods.method import FINISHED, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import Interruption, Lab, following, studied_outputs
from torchdase.sensitivity.input_data import estimated_inputs
from torchdase.sensitivity.risk import Risk, oriented, read_event
from torchdase.sensitivity.subset import Sample, subset_levels
from torchdase.space.region import Region
from torchdase.space.space import Space, coding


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
    # A probe enters no estimate, and lies where the simulator need not work.
    runs = (run for run in context.history.runs if run.purpose != "probe")
    failed = [run for run in runs if run.status == "failed"]
    if failed:
        raise InputError(
            f"Run {listing(run.id for run in failed)} gave no number (first: "
            f"{str(failed[0].failure).splitlines()[0]}). {reason} Mend the simulator and resume "
            "with retries=1, or fit a metamodel to the other runs."
        )


@dataclass(frozen=True, eq=False)
class RiskSampling(Analysis):
    """The runs for an output's distribution; see `risk`.

    With a threshold, further levels of n runs follow for as long as it is passed too seldom.
    Probes then look for failure modes that those levels missed.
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

        def observe(unit: np.ndarray, purpose: str = "probe") -> np.ndarray:
            X = coding(space).draw(unit.round(12))
            return sign * lab.observe(X, 1, purpose, fresh=context.random)[:, 0, 0]

        def evaluate(unit: np.ndarray) -> np.ndarray:
            values = observe(unit, "risk")
            if np.isnan(values).any():
                raise Interruption(Stop(FINISHED))
            return values

        rng = stream(context.seed, Purpose.METHOD)
        subset_levels(evaluate, len(space), self.n, limit, rng, found, probe=observe)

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
                    "The study stopped before the rare event was reached by every failure mode, so "
                    "its probability may be too low. Resume it with a larger budget.",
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
