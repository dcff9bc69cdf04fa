"""Sobol's indices from a pick-freeze sample.

A base sample is two independent points, A and B, and copies of A that take some inputs from B.
The base samples come from several independently scrambled Sobol sequences, in turn. Each sequence
is a block, and it is whole blocks that are resampled: the points within one are far from
independent, and treating them so would make the intervals much too wide.

A random simulator runs once more at A, as A′ with random numbers of its own. (y_A − y_A′)²/2 then
estimates the noise's variance, and (y_A − y_A′)(y_A − y_AB) the noise's part in Jansen's total,
however well or badly common random numbers keep A and its copies in step.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from torchdase._data.columns import Outputs
from torchdase._numerics.streams import Purpose, sobol_points, stream
from torchdase.errors import InputError, check_choice, check_count, check_level, warn
from torchdase.kriging.noise.runs import Of
from torchdase.results import Result
from torchdase.space.space import Space, coding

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


def check_independent(space: Space) -> None:
    if coding(space).dependent:
        raise InputError(
            "The inputs are dependent, so the output's variance has no unique split into their "
            "parts. Express them through independent inputs, or use td.risk for the distribution."
        )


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


@dataclass(frozen=True)
class Plan:
    space: Space
    n: int
    groups: dict[str, list[int]]  # what gets indices, and the inputs in it
    second_order: bool
    seed: int
    replicated: bool = False  # whether a base sample ends with A′

    @classmethod
    def read(
        cls,
        space: Space,
        n: int,
        groups: Mapping[str, Sequence[str]] | None,
        second_order: bool,
        seed: int,
    ) -> Plan:
        check_independent(space)
        members = read_groups(space, groups)
        plan = cls(space, check_count("n", n, minimum=4 * BLOCKS), members, second_order, seed)
        if n * plan.size * len(space) > _MAX_VALUES:
            raise InputError(
                f"That is {n * plan.size:,} points of {len(space)} inputs. Lower n, or screen."
            )
        return plan

    @property
    def size(self) -> int:
        """The points in a base sample."""
        return 2 + len(self.groups) * (1 + self.second_order) + self.replicated

    @property
    def from_b(self) -> np.ndarray:
        """(size, k): which inputs each point takes from B."""
        k = len(self.space)
        mixed = np.array([np.isin(np.arange(k), members) for members in self.groups.values()])
        a = np.zeros(k, bool)
        return np.vstack([a, ~a, mixed, *[~mixed] * self.second_order, *[a] * self.replicated])

    def pairs(self) -> np.ndarray:
        """(n, 2, k): A and B. A larger n begins with the same ones."""
        k, pairs = len(self.space), np.empty((self.n, 2, len(self.space)))
        for block in range(BLOCKS):
            unit = sobol_points(
                len(pairs[block::BLOCKS]), 2 * k, stream(self.seed, Purpose.DESIGN, block)
            )
            pairs[block::BLOCKS] = coding(self.space).from_unit(
                unit.reshape(-1, k, 2).transpose(0, 2, 1)
            )
        return pairs

    def points(self, pairs: np.ndarray) -> np.ndarray:
        """(base samples · size, k)."""
        return np.where(self.from_b, pairs[:, 1:], pairs[:, :1]).reshape(-1, len(self.space))

    def sums(self, values: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """(..., statistics), over the base samples in centred values (..., samples, size).

        `noise` (...) is the sum of a run's variance over them, if the values are expectations.
        """
        g, a, b = len(self.groups), values[..., :1], values[..., 1:2]
        ab, ba = values[..., 2 : 2 + g], values[..., 2 + g : 2 + 2 * g]
        change, again = ab - a, (values[..., -1:] - a) * self.replicated
        known = 0 if noise is None else noise[..., None, None] / values.shape[-2]
        columns = [
            np.ones_like(a),
            (a + b) / 2,
            (a * a + b * b) / 2 + known,
            change,
            b * change,
            change * (change / 2 - again),
        ]
        sums = [column.sum(-2) for column in columns]
        if self.second_order:
            first, second = np.triu_indices(g, 1)
            # Each factor changes one input, so the product's mean holds only their interaction.
            products = (ba - b).mT @ change
            sums.append(((products + products.mT) / 2)[..., first, second])
        return np.concatenate([*sums, (again * again / 2 + known).sum(-2)], -1)

    def indices(self, sums: np.ndarray, of: Of) -> np.ndarray:
        """(..., first-order, total and second-order indices, and the noise's share)."""
        g, means = len(self.groups), sums / sums[..., :1]
        centre = means[..., 1:2]
        change, first = means[..., 3 : 3 + g], means[..., 3 + g : 3 + 2 * g]
        rest, noise = means[..., 3 + 2 * g : -1], means[..., -1:]
        parts = np.concatenate([first - centre * change, rest], -1)
        shares = _over(parts, self.variance(sums, of)), _over(noise, self.variance(sums, "run"))
        return np.concatenate(shares, -1)

    @staticmethod
    def variance(sums: np.ndarray, of: Of) -> np.ndarray:
        """(..., 1)."""
        means = sums / sums[..., :1]
        return means[..., 2:3] - means[..., 1:2] ** 2 - means[..., -1:] * (of == "mean")


def _over(parts: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return parts / np.where(variance > 0, variance, np.nan)


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(Result):
    """The shares of the output's variance. Estimates are not clipped to 0..1.

    An input's part is what it does to the output's expectation, so one that only changes the noise
    has none. With several outputs, each attribute has a column for each.

    Attributes:
        first_order: What each input or group explains alone.
        total: What it explains with all its interactions.
        second_order: What each pair explains beyond its two members, if that was asked for.
        n: The number of base samples.
        history: The simulator's runs, or None for a metamodel.
        model: The metamodel, or None for a simulator.
        noise: The share of a run's variance that its own noise causes.
        of: Whether the indices are shares of the variance of one "run", or of its "mean".
    """

    first_order: Any
    total: Any
    second_order: Any
    n: int
    history: pd.DataFrame | None
    model: Any
    _table: pd.DataFrame
    noise: Any
    of: Of

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Every index with its interval, for the sample's error and any metamodel's uncertainty."""
        table = self._table
        half_width = scipy.stats.t.isf(check_level(level), table["freedom"]) * table["error"]
        return table[["estimate"]].assign(
            lower=table["estimate"] - half_width, upper=table["estimate"] + half_width
        )

    def to_frame(self) -> pd.DataFrame:
        return self.interval()

    def _heading(self) -> str:
        whole = "one run" if self.of == "run" else "the expected output"
        shares = f", as shares of the variance of {whole}" * bool(np.any(self.noise))
        return f"Sobol indices from {self.n:,} base samples{shares}, with 90% intervals"


def analyse(
    plan: Plan,
    sums: np.ndarray,
    outputs: Outputs,
    n_resamples: int,
    history: pd.DataFrame | None,
    model: Any,
    of: Of = "run",
    unexplained: np.ndarray | float = 0.0,
) -> SobolIndices:
    """`sums` is (blocks, versions, outputs, statistics); versions after the first are draws.

    `unexplained` is the variance of a metamodel's errors, for each output.
    """
    versions, n = plan.indices(sums.sum(0), of), int(sums[:, 0, 0, 0].sum())
    if n < _SMALL:
        warn(f"{n} base samples are few for Sobol indices, so their intervals are wide. Raise n.")
    if np.isnan(versions[0]).any():
        warn("An output does not vary, so its indices are undefined.")
    times = stream(plan.seed, Purpose.BOOTSTRAP).multinomial(
        BLOCKS, [1 / BLOCKS] * BLOCKS, n_resamples
    )
    resampled = plan.indices(np.tensordot(times, sums[:, 0], 1), of)
    sampling = resampled.var(0) * BLOCKS / (BLOCKS - 1)
    drawn = ((versions[1:] - versions[0]) ** 2).sum(0) / max(1, len(versions) - 1)
    whole = plan.variance(sums.sum(0)[0], of)
    misplaced = _MISPLACED * _over(np.reshape(unexplained, (-1, 1)), whole)
    variance = sampling + _DRAWS_WIDER**2 * drawn + misplaced**2
    freedom = (BLOCKS - 1) * np.maximum(
        variance / np.maximum(sampling, 1e-6 * variance + 1e-300), 1
    ) ** 2
    pairs = [f"{a}:{b}" for a, b in itertools.combinations(plan.groups, 2)] * plan.second_order
    kinds = {"first_order": list(plan.groups), "total": list(plan.groups), "second_order": pairs}
    kinds["noise"] = ["noise"]
    labels = [
        (output, kind, name)
        for output in outputs.names
        for kind, names in kinds.items()
        for name in names
    ]
    columns = {"estimate": versions[0], "error": np.sqrt(variance), "freedom": freedom}
    index = pd.MultiIndex.from_tuples(labels, names=["output", "index", "input"])
    table = pd.DataFrame({name: part.ravel() for name, part in columns.items()}, index)
    parts = np.split(versions[0], [len(plan.groups), 2 * len(plan.groups), -1], -1)
    frames = [
        pd.DataFrame(part.T, names, outputs.names)
        for part, names in zip(parts, kinds.values(), strict=True)
    ]
    first, total, second, noise = (frame.iloc[:, 0] if outputs.flat else frame for frame in frames)
    if not (sums[..., -1] > 0).any():
        table = table.drop("noise", level="index")
    table, share = table.droplevel("output") if outputs.flat else table, noise.iloc[0]
    share = float(share) if outputs.flat else share
    return SobolIndices(
        first, total, second if pairs else None, n, history, model, table, share, of
    )
