"""The runs of a simulator that split its output's variance: Sobol's and Shapley's."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Generic, TypeVar, get_args

import numpy as np
import pandas as pd

from torchdase._data.columns import Outputs
from torchdase._numerics.devices import CPU, chunks
from torchdase.errors import NotFittedError, StudyWarning, check_choice, check_count, warn
from torchdase.kriging.noise.runs import Of
from torchdase.methods.method import Context, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import Lab, following, studied_outputs
from torchdase.methods.sampling import Analysis, _refuse_failures
from torchdase.sensitivity.indices import Plan, SobolIndices, analyse
from torchdase.sensitivity.shapley import ShapleyEffects, ShapleyPlan, shapley_effects
from torchdase.sensitivity.shares import BLOCKS
from torchdase.space.region import Region
from torchdase.space.space import Space

# The streams of the replications start here, beyond those of any base sample.
_REPLICATION_STREAMS = 2**29
AnyPlan = TypeVar("AnyPlan", Plan, ShapleyPlan)


class _ShareSampling(Analysis, Generic[AnyPlan]):
    """Runs the base samples of a plan, and sums their outputs."""

    n_resamples: int
    of: Of
    _purpose: ClassVar[str]

    @abstractmethod
    def _plan(self, space: Space, seed: int) -> AnyPlan:
        """The plan for a deterministic simulator."""

    @abstractmethod
    def _streams(self, plan: AnyPlan) -> np.ndarray:
        """Which of a base sample's two streams each of its points has, but for a replication."""

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        super()._check(space, region, goal)
        check_count("n_resamples", self.n_resamples, minimum=2)
        check_choice("of", self.of, get_args(Of))
        self._plan(space, 0)

    def _plan_of(self, context: Context) -> AnyPlan:
        return replace(self._plan(context.space, context.seed), replicated=context.random)

    def _observe(self, context: Context, plan: AnyPlan, partial: bool) -> np.ndarray:
        """(n, size, outputs)."""
        first = 2 * np.arange(plan.n)[:, None]
        replications: list[np.ndarray] = [first + _REPLICATION_STREAMS] * plan.replicated
        streams = np.hstack([first + self._streams(plan), *replications]).ravel()
        points = np.vstack([plan.batch(part).points for part in _parts(plan, np.arange(plan.n))])
        lab = Lab(context, studied_outputs(context), partial=partial)
        X = points.reshape(-1, len(context.space))
        values = lab.observe(X, 1, self._purpose, fresh=context.random, streams=streams)
        return values.reshape(plan.n, plan.size, -1)

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        return following(lambda: self._observe(context, self._plan_of(context), partial=False))

    def _block_sums(self, context: Context) -> tuple[AnyPlan, np.ndarray, Outputs]:
        """The plan that the runs bear out, and their sums (blocks, 1, outputs, statistics)."""
        _refuse_failures(context, "Leaving such runs out would bias the indices.")
        plan = self._plan_of(context)
        names = studied_outputs(context)
        values = self._observe(context, plan, partial=True)
        n = _complete(values) if names else 0
        without_replications = _complete(values[:, :-1]) if names else 0
        if plan.replicated and 2 * n < without_replications:
            warn(
                "These runs lack the replications that tell the simulator's noise from the inputs' "
                "effects, so some shares may be too large. Resume the study to make them.",
                StudyWarning,
            )
            plan = replace(plan, replicated=False)
            values = values[:, :-1]
            n = without_replications
        if n < 2 * BLOCKS:
            raise NotFittedError(
                f"Only {n} base samples are complete, and {2 * BLOCKS} are needed."
            )
        centred = (values[:n] - values[:n, :2].mean((0, 1))).transpose(2, 0, 1)[None]
        blocks = (_parts(plan, np.arange(block, n, BLOCKS)) for block in range(BLOCKS))
        sums = [
            sum(plan.batch(part).sums(centred[:, :, part], None) for part in parts)
            for parts in blocks
        ]
        return plan, np.array(sums), Outputs(names, len(names) == 1)


def _parts(plan: Plan | ShapleyPlan, samples: np.ndarray) -> list[np.ndarray]:
    """Base samples in batches of bounded memory."""
    return [samples[part] for part in chunks(len(samples), plan.size * len(plan.space), CPU)]


def _complete(values: np.ndarray) -> int:
    """How many base samples have all their outputs, before the first that lacks one."""
    return int(np.isfinite(values).all((1, 2)).cumprod().sum())


@dataclass(frozen=True, eq=False)
class SobolSampling(_ShareSampling[Plan]):
    """The runs for Sobol's indices, n (k + 2) of them; see `sobol`.

    A random simulator takes n more, which tell its own noise from the inputs' effects.
    """

    n: int = 4096
    _: KW_ONLY
    groups: Mapping[str, Sequence[str]] | None = None
    second_order: bool = False
    n_resamples: int = 1000
    of: Of = "run"

    _purpose = "sobol"

    def _plan(self, space: Space, seed: int) -> Plan:
        return Plan.read(space, self.n, self.groups, self.second_order, seed)

    def _streams(self, plan: Plan) -> np.ndarray:
        # The copies of A share its random numbers, and those of B share B's.
        g = len(plan.groups)
        return np.array([0, 1, *[0] * g, *[1] * g * plan.second_order])

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> SobolIndices:
        plan, sums, outputs = self._block_sums(context)
        return analyse(plan, sums, outputs, self.n_resamples, history, None, self.of)


@dataclass(frozen=True, eq=False)
class ShapleySampling(_ShareSampling[ShapleyPlan]):
    """The runs for Shapley effects; see `shapley`.

    They are n 2ᵏ for up to four inputs or groups, and 2nk for more. A random simulator takes n
    more, which tell its own noise from the inputs' effects.
    """

    n: int = 4096
    _: KW_ONLY
    groups: Mapping[str, Sequence[str]] | None = None
    n_resamples: int = 1000
    of: Of = "mean"

    _purpose = "shapley"

    def _plan(self, space: Space, seed: int) -> ShapleyPlan:
        return ShapleyPlan.read(space, self.n, self.groups, seed)

    def _streams(self, plan: ShapleyPlan) -> np.ndarray:
        return np.zeros(plan.size - plan.replicated, int)

    def _conclude(
        self, context: Context, history: pd.DataFrame, stop_reason: str
    ) -> ShapleyEffects:
        plan, sums, outputs = self._block_sums(context)
        return shapley_effects(plan, sums, outputs, self.n_resamples, history, None, self.of)
