"""Sobol's indices from a pick-freeze sample.

A base sample is two independent points, A and B, and copies of A that take some inputs from B.

A random simulator runs once more at A, as A′ with random numbers of its own. (y_A − y_A′)²/2 then
estimates the noise's variance, and (y_A − y_A′)(y_A − y_AB) the noise's part in Jansen's total,
however well or badly common random numbers keep A and its copies in step.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data.columns import Outputs
from torchdase.kriging.noise.runs import Of
from torchdase.results import Result
from torchdase.sensitivity.independence import check_independent
from torchdase.sensitivity.shares import (
    Batch,
    check_size,
    estimate_shares,
    read_groups,
    share_of,
    uniform_pairs,
    with_intervals,
)
from torchdase.space.space import Space, assumption_of, coding
from torchdase.space.variants import separated


@dataclass(frozen=True, eq=False)
class Plan:
    """The `SamplingPlan` of Sobol's indices. Its groups are independent of each other."""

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
        members = read_groups(space, groups)
        check_independent(space, list(members.values()))
        plan = cls(space, n, members, second_order, seed)
        check_size(plan, len(space))
        return plan

    def over(self, space: Space, n: int) -> Plan:
        return replace(self, space=separated(space, list(self.groups.values())), n=n)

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
        return self._pairs

    @cached_property
    def _pairs(self) -> np.ndarray:
        codes = coding(self.space)
        unit = uniform_pairs(self.n, len(self.space), self.seed)
        # A resumed study finds its runs by their inputs, so a product's last bit must not count.
        return codes.from_unit(codes.joined(unit).round(12) if codes.dependent else unit)

    def batch(self, samples: np.ndarray) -> Batch:
        points = self.points(self._pairs[samples])
        return Batch(points.reshape(len(samples), self.size, -1), self.sums)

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
        shares = (
            share_of(parts, self.variance(sums, of)),
            share_of(noise, self.variance(sums, "run")),
        )
        return np.concatenate(shares, -1)

    @staticmethod
    def variance(sums: np.ndarray, of: Of) -> np.ndarray:
        """(..., 1)."""
        means = sums / sums[..., :1]
        return means[..., 2:3] - means[..., 1:2] ** 2 - means[..., -1:] * (of == "mean")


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
        assumption: How the inputs were taken to vary, if no space said so; else None.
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
    assumption: str | None = None

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Every index with its interval.

        It allows for the sample's error. For a metamodel it also allows for the model's, and for
        that of distributions which were estimated from data.
        """
        return with_intervals(self._table, level)

    def to_frame(self) -> pd.DataFrame:
        return self.interval()

    def _heading(self) -> str:
        whole = "one run" if self.of == "run" else "the expected output"
        shares = f", as shares of the variance of {whole}" * bool(np.any(self.noise))
        title = f"Sobol indices from {self.n:,} base samples{shares}, with 90% intervals"
        return "\n".join(filter(None, [title, self.assumption]))


def analyse(
    plan: Plan,
    sums: np.ndarray,
    outputs: Outputs,
    n_resamples: int,
    history: pd.DataFrame | None,
    model: Any,
    of: Of = "run",
    unexplained: np.ndarray | float = 0.0,
    data_variance: np.ndarray | float = 0.0,
) -> SobolIndices:
    """The result. The sums and the errors are as `estimate_shares` takes them."""
    shares = estimate_shares(plan, sums, n_resamples, of, unexplained, data_variance)
    n = int(sums[:, 0, 0, 0].sum())
    pairs = [f"{a}:{b}" for a, b in itertools.combinations(plan.groups, 2)] * plan.second_order
    kinds = {"first_order": list(plan.groups), "total": list(plan.groups), "second_order": pairs}
    kinds["noise"] = ["noise"]
    labels = [
        (output, kind, name)
        for output in outputs.names
        for kind, names in kinds.items()
        for name in names
    ]
    index = pd.MultiIndex.from_tuples(labels, names=["output", "index", "input"])
    table = shares.table(index)
    parts = np.split(shares.estimate, [len(plan.groups), 2 * len(plan.groups), -1], -1)
    frames = [
        pd.DataFrame(part.T, names, outputs.names)
        for part, names in zip(parts, kinds.values(), strict=True)
    ]
    first, total, second, noise = (frame.iloc[:, 0] if outputs.flat else frame for frame in frames)
    if not (sums[..., -1] > 0).any():
        table = table.drop("noise", level="index")
    table, share = table.droplevel("output") if outputs.flat else table, noise.iloc[0]
    share = float(share) if outputs.flat else share
    assumption = assumption_of(plan.space)
    return SobolIndices(
        first, total, second if pairs else None, n, history, model, table, share, of, assumption
    )
