"""What Sobol's indices and Shapley effects have in common: their sample, errors and intervals.

Both are shares of the output's variance, estimated from n base samples of several points each. The
base samples come from several independently scrambled Sobol sequences, in turn. Each sequence is a
block, and it is whole blocks that are resampled: the points within one are far from independent,
and treating them so would make the intervals much too wide.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import scipy.stats

from torchdase._numerics.streams import Purpose, sobol_points, stream
from torchdase.errors import InputError, check_choice, check_count, check_level, warn
from torchdase.kriging.noise.runs import Of
from torchdase.space.space import Space

# More blocks would give steadier intervals, but less even samples and so worse estimates.
BLOCKS = 4
# Fewer base samples than this get a warning.
_SMALL = 256
# A metamodel's draws keep its own structure, which is what the indices ask about. So they count as
# this much wider, and an index also has this share of the unexplained variance as an error. Both
# come from the functions of the benchmarks that are not held out.
_DRAWS_WIDER, _MISPLACED = 1.15, 0.3
# A sample of more numbers than this is refused.
_MAX_VALUES = 200_000_000


class Batch(NamedTuple):
    """Some of a plan's base samples."""

    points: np.ndarray  # (samples, size, k); the first of each is the one that the others copy
    # From their centred outputs (..., samples, size) to the sums (..., statistics) over them. The
    # second argument (...) is the sum of a run's variance, if the outputs are expectations.
    sums: Callable[[np.ndarray, np.ndarray | None], np.ndarray]


class SamplingPlan(Protocol):
    """Which points to evaluate, and how their outputs become shares."""

    @property
    def n(self) -> int: ...

    @property
    def seed(self) -> int: ...

    @property
    def size(self) -> int:
        """The points in a base sample."""

    def batch(self, samples: np.ndarray) -> Batch:
        """The base samples with these numbers."""

    def over(self, space: Space, n: int) -> SamplingPlan:
        """The first n base samples, with the same random numbers, for another distribution."""

    def indices(self, sums: np.ndarray, of: Of) -> np.ndarray:
        """(..., shares), of which the last is the noise's."""

    def variance(self, sums: np.ndarray, of: Of) -> np.ndarray:
        """(..., 1): what they are shares of."""


class Shares(NamedTuple):
    """Estimates with their standard errors and degrees of freedom; each (outputs, shares)."""

    estimate: np.ndarray
    error: np.ndarray
    degrees: np.ndarray

    def table(self, index: pd.MultiIndex) -> pd.DataFrame:
        return pd.DataFrame({name: part.ravel() for name, part in self._asdict().items()}, index)


def read_groups(space: Space, groups: Any) -> dict[str, list[int]]:
    """The columns in each group, where an input that is in none is a group of its own."""
    members = {name: [j] for j, name in enumerate(space)}
    if not isinstance(groups, Mapping | None):
        raise InputError("groups must be a dict from each group's name to a list of inputs.")
    for label, names in (groups or {}).items():
        if isinstance(names, str) or not names or label in set(members) - set(names):
            raise InputError(f"groups[{label!r}] must list inputs, under a name of its own.")
        for name in names:
            check_choice(f"An input in groups[{label!r}]", name, [n for n in space if n in members])
        members[label] = [members.pop(name)[0] for name in names]
    return members


def check_size(plan: SamplingPlan, inputs: int) -> None:
    check_count("n", plan.n, minimum=4 * BLOCKS)
    if plan.n * plan.size * inputs > _MAX_VALUES:
        raise InputError(
            f"That is {plan.n * plan.size:,} points of {inputs} inputs. Lower n, or screen."
        )


def uniform_pairs(n: int, k: int, seed: int) -> np.ndarray:
    """(n, 2, k): two independent uniform points for each base sample. A larger n extends them.

    The two are different dimensions of one sequence. Two scrambles of the same dimensions would
    not do: their leading digits are equal or opposite, so their columns are strongly correlated.
    """
    pairs = np.empty((n, 2, k))
    for block in range(BLOCKS):
        unit = sobol_points(len(pairs[block::BLOCKS]), 2 * k, stream(seed, Purpose.DESIGN, block))
        pairs[block::BLOCKS] = unit.reshape(-1, k, 2).transpose(0, 2, 1)
    return pairs


def share_of(parts: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """NaN where there is no variance to share."""
    return parts / np.where(variance > 0, variance, np.nan)


def estimate_shares(
    plan: SamplingPlan,
    sums: np.ndarray,
    n_resamples: int,
    of: Of,
    unexplained: np.ndarray | float = 0.0,
    data_variance: np.ndarray | float = 0.0,
) -> Shares:
    """The shares, with the errors of the sample, of any metamodel and of the inputs' data.

    Args:
        plan: What the sums are of.
        sums: (blocks, versions, outputs, statistics), of which the first statistic is the count.
            Versions after the first are draws of a metamodel.
        n_resamples: Of the blocks.
        of: Whose variance is shared.
        unexplained: (outputs,), the variance of a metamodel's errors.
        data_variance: (outputs, shares), from the estimate of the inputs' distribution.
    """
    versions = plan.indices(sums.sum(0), of)
    n = int(sums[:, 0, 0, 0].sum())
    if n < _SMALL:
        warn(f"{n} base samples are few for shares of variance, so intervals are wide. Raise n.")
    # The noise's share is undefined only if the runs themselves do not vary.
    varies = np.isfinite(versions[0][:, -1:])
    if not varies.all():
        warn("An output does not vary, so its indices are undefined.")
    rng = stream(plan.seed, Purpose.BOOTSTRAP)
    times = rng.multinomial(BLOCKS, [1 / BLOCKS] * BLOCKS, n_resamples)
    resampled = plan.indices(np.tensordot(times, sums[:, 0], 1), of)
    sampling = resampled.var(0) * BLOCKS / (BLOCKS - 1)
    drawn = ((versions[1:] - versions[0]) ** 2).sum(0) / max(1, len(versions) - 1)
    whole = plan.variance(sums.sum(0)[0], of)
    misplaced = _MISPLACED * share_of(np.reshape(unexplained, (-1, 1)), whole)
    variance = sampling + _DRAWS_WIDER**2 * drawn + misplaced**2 + data_variance
    # Satterthwaite's degrees of freedom, where only the blocks' variance rests on few values.
    dilution = variance / np.maximum(sampling, 1e-6 * variance + 1e-300)
    degrees = (BLOCKS - 1) * np.maximum(dilution, 1) ** 2
    # Some blocks or draws may leave no variance to share, and then no share is ruled out.
    unbounded = varies & np.isnan(variance)
    if unbounded.any():
        warn(
            "The sample hardly shows that the inputs move the output at all, so its shares may be "
            "anything. Raise n, or for a noisy simulator fit a metamodel to the runs."
        )
    error = np.where(unbounded, np.inf, np.sqrt(variance))
    return Shares(versions[0], error, np.where(unbounded, BLOCKS - 1, degrees))


def with_intervals(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """From a table of `Shares` to the estimates with their lower and upper ends."""
    half_width = scipy.stats.t.isf(check_level(level), table["degrees"]) * table["error"]
    return table[["estimate"]].assign(
        lower=table["estimate"] - half_width, upper=table["estimate"] + half_width
    )
