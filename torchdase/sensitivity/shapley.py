"""Shapley effects: a split of the output's variance that also holds for dependent inputs.

For a set S of the g inputs or groups, c(S) is the variance that is left when all others are known:

    c(S) = E Var(y | the inputs not in S) = E (y − y_S)² / 2

y is the output at a random point A, and y_S that at a copy of A whose inputs in S are drawn anew,
given the others. An input's effect is what it adds to c, averaged over all orders in which the
inputs could join S. The effects add up to c(all inputs), which is the variance. They are those of
Owen (2014), and of Song, Nelson and Staum (2016), as R's `sensitivity` package documents them.

A base sample is A and its copies. A random simulator runs once more at A, as A′ with random numbers
of its own. (y − y′)²/2 then estimates the noise's variance, and (y − y′)(y − y_S) the noise's part
in c(S), however well or badly common random numbers keep A and its copies in step.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import comb

from torchdase._data.columns import Outputs
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import listing, warn
from torchdase.kriging.noise.runs import Of
from torchdase.results import Result
from torchdase.sensitivity.shares import (
    BLOCKS,
    Batch,
    Shares,
    check_size,
    estimate_shares,
    read_groups,
    share_of,
    uniform_pairs,
    with_intervals,
)
from torchdase.space.conditional import SWEEPS, redrawn
from torchdase.space.space import Space, assumption_of, coding

# Up to so many inputs or groups, a base sample has all 2^g sets. Beyond, it has the 2g along one
# random order and its reverse, which cost less and add the error of choosing the orders.
_MOST_FOR_ALL_SETS = 4
# So many successive base samples of a block share an order. More would save conditional
# distributions to work out, and leave fewer orders to average over.
_SAMPLES_PER_ORDER = 8
# Joint rows get a warning if, spread evenly, they would have fewer values than this along each
# input that is conditioned on. Their neighbours are then too far away to stand for them.
_LEAST_ROWS_PER_AXIS = 4


def _all_sets(g: int) -> tuple[np.ndarray, np.ndarray]:
    """Every set as flags (2^g, g), and the weight (2^g, g) of its c in each effect.

    A set of s members has the weight 1 / (g · C(g − 1, s − 1)) for a member, and
    −1 / (g · C(g − 1, s)) for another input.
    """
    members = (np.arange(2**g)[:, None] >> np.arange(g) & 1).astype(bool)
    others = members.sum(1, keepdims=True) - members
    return members, np.where(members, 1, -1) / (g * comb(g - 1, others))


def _sets_along(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same, as (samples, 2g, g), for each input's place (samples, g) in an order.

    The sets are the order's beginnings, from the empty one to the whole, and then its proper ends.
    Averaging an order with its reverse is exact for the interactions of pairs.
    """
    g = places.shape[1]
    places = places[:, None, :]
    cuts = np.arange(g + 1)[:, None]
    beginnings = places < cuts
    # An input joins the beginning when the cut passes it, and leaves the end at the same step.
    forward = ((places == cuts - 1) * 1.0 - (places == cuts)) / 2
    backward = -forward
    # The end after the last cut is the empty set, and that after the first is the whole.
    forward[:, 0] += backward[:, -1]
    forward[:, -1] += backward[:, 0]
    members = np.concatenate([beginnings, ~beginnings[:, 1:-1]], 1)
    return members, np.concatenate([forward, backward[:, 1:-1]], 1)


@dataclass(frozen=True, eq=False)
class ShapleyPlan:
    """The `SamplingPlan` of Shapley effects."""

    space: Space
    n: int
    groups: dict[str, list[int]]  # what gets an effect, and the inputs in it
    seed: int
    replicated: bool = False  # whether a base sample ends with A′

    @classmethod
    def read(
        cls, space: Space, n: int, groups: Mapping[str, Sequence[str]] | None, seed: int
    ) -> ShapleyPlan:
        plan = cls(space, n, read_groups(space, groups), seed)
        check_size(plan, len(space))
        return plan

    @property
    def size(self) -> int:
        g = len(self.groups)
        return (2**g if g <= _MOST_FOR_ALL_SETS else 2 * g) + self.replicated

    def over(self, space: Space, n: int) -> ShapleyPlan:
        return replace(self, space=space, n=n)

    @cached_property
    def _uniforms(self) -> np.ndarray:
        """(n, 2 + SWEEPS, k), as `redrawn` takes them."""
        k = len(self.space)
        sweeps = stream(self.seed, Purpose.DESIGN, BLOCKS).random((self.n, SWEEPS, k))
        return np.concatenate([uniform_pairs(self.n, k, self.seed), sweeps], 1)

    @cached_property
    def _places(self) -> np.ndarray:
        """(n, g): where each input or group stands in each base sample's order."""
        samples = np.arange(self.n)
        order = samples // (BLOCKS * _SAMPLES_PER_ORDER) * BLOCKS + samples % BLOCKS
        rng = stream(self.seed, Purpose.DESIGN, BLOCKS + 1)
        return rng.random((order.max() + 1, len(self.groups))).argsort(1)[order]

    def batch(self, samples: np.ndarray) -> Batch:
        g = len(self.groups)
        if g <= _MOST_FOR_ALL_SETS:
            members, weights = (np.tile(part, (len(samples), 1, 1)) for part in _all_sets(g))
        else:
            members, weights = _sets_along(self._places[samples])
        group_of = np.empty(len(self.space), int)
        for group, columns in enumerate(self.groups.values()):
            group_of[columns] = group
        points = redrawn(self.space, self._uniforms[samples], ~members[..., group_of])
        if self.replicated:
            points = np.concatenate([points, points[:, :1]], 1)
        return Batch(points, partial(self._sums, weights))

    def _sums(
        self, weights: np.ndarray, values: np.ndarray, noise: np.ndarray | None = None
    ) -> np.ndarray:
        """(..., 2 + g): the count, each effect times the variance, and the noise's variance."""
        samples, sets, g = weights.shape
        change = values[..., :sets] - values[..., :1]
        again = (values[..., -1:] - values[..., :1]) * self.replicated
        left = change * (change / 2 - again)
        effects = left.reshape(*left.shape[:-2], -1) @ weights.reshape(-1, g)
        noises = (again**2 / 2).sum(-2) + (0 if noise is None else noise[..., None])
        return np.concatenate([np.full_like(noises, samples), effects, noises], -1)

    def indices(self, sums: np.ndarray, of: Of) -> np.ndarray:
        effects = share_of(sums[..., 1:-1] / sums[..., :1], self.variance(sums, of))
        noise = share_of(sums[..., -1:] / sums[..., :1], self.variance(sums, "run"))
        return np.concatenate([effects, noise], -1)

    def variance(self, sums: np.ndarray, of: Of) -> np.ndarray:
        parts = sums[..., 1:] if of == "run" else sums[..., 1:-1]
        return parts.sum(-1, keepdims=True) / sums[..., :1]


@dataclass(frozen=True, repr=False, eq=False)
class ShapleyEffects(Result):
    """Each input's share of the output's variance. Estimates are not clipped to 0..1.

    Inputs share evenly what they cause together, by an interaction or by their dependence. So an
    input that the simulator ignores has an effect if it is correlated with one that matters.
    With several outputs, `effects` has a column for each, and `noise` an entry.

    Attributes:
        effects: By input or group. They add up to 1, or with `of="run"` to 1 − `noise`.
        noise: The share of a run's variance that its own noise causes.
        of: Whether the effects are shares of the variance of the output's "mean", or of one "run".
        n: The number of base samples.
        history: The simulator's runs, or None for a metamodel.
        model: The metamodel, or None for a simulator.
        assumption: How the inputs were taken to vary, if no space said so; else None.
    """

    effects: Any
    noise: Any
    of: Of
    n: int
    history: pd.DataFrame | None
    model: Any
    assumption: str | None
    _table: pd.DataFrame

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Every effect with its interval, and with `of="run"` any noise's share as a last row.

        It allows for the sample's error. For a metamodel it also allows for the model's, and for
        that of distributions which were estimated from data.
        """
        return with_intervals(self._table, level)

    def to_frame(self) -> pd.DataFrame:
        return self.interval()

    def _heading(self) -> str:
        lines = [f"Shapley effects from {self.n:,} base samples, with 90% intervals"]
        noisy = np.greater(self.noise, 0).any()
        if noisy and self.of == "run":
            lines.append("With the noise, they add up to the variance of one run.")
        elif noisy:
            shares = ", ".join(f"{share:.0%}" for share in np.atleast_1d(self.noise)[:8])
            lines.append(
                "They add up to the variance of the expected output. Noise is left out; its share "
                f"of one run's variance is {shares}."
            )
        return "\n".join(filter(None, [*lines, self.assumption]))


def shapley_effects(
    plan: ShapleyPlan,
    sums: np.ndarray,
    outputs: Outputs,
    n_resamples: int,
    history: pd.DataFrame | None,
    model: Any,
    of: Of,
    unexplained: np.ndarray | float = 0.0,
    data_variance: np.ndarray | float = 0.0,
) -> ShapleyEffects:
    """The result. The sums and the errors are as `estimate_shares` takes them."""
    _check_neighbours(plan)
    shares = estimate_shares(plan, sums, n_resamples, of, unexplained, data_variance)
    effects = pd.DataFrame(shares.estimate[:, :-1].T, list(plan.groups), outputs.names)
    noise = pd.Series(shares.estimate[:, -1], outputs.names, name="noise")

    labels = list(plan.groups)
    if of == "run" and (sums[..., -1] > 0).any():
        labels.append("(noise)" if "noise" in labels else "noise")
    shown = Shares(*(part[:, : len(labels)] for part in shares))
    table = shown.table(
        pd.MultiIndex.from_product([outputs.names, labels], names=["output", "input"])
    )
    return ShapleyEffects(
        effects.iloc[:, 0] if outputs.flat else effects,
        float(noise.iloc[0]) if outputs.flat else noise,
        of,
        int(sums[:, 0, 0, 0].sum()),
        history,
        model,
        assumption_of(plan.space),
        table.droplevel("output") if outputs.flat else table,
    )


def _check_neighbours(plan: ShapleyPlan) -> None:
    for scenarios, columns in coding(plan.space).scenarios.items():
        rows = len(scenarios.table)
        continuous = sum(2 * len(np.unique(column)) > rows for column in scenarios.table.T)
        split = not any(set(columns) <= set(group) for group in plan.groups.values())
        if scenarios.observed and split and rows < _LEAST_ROWS_PER_AXIS ** (continuous - 1):
            warn(
                f"{rows} rows are few to show how {listing(plan.space.names[j] for j in columns)} "
                "vary together, so their effects are rougher than the intervals say. Put them in "
                "one of the groups, or give a space with their correlation."
            )
