"""What an optimiser knows: the distinct points, with the outputs that its goal is about."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.linalg
import torch

from torchdase._data.arrays import distinct_rows
from torchdase._data.observations import borrow_variances, pooled
from torchdase._data.skewness import shown_skewness, unbiased_logs
from torchdase._numerics.devices import CPU, as_float64, to_numpy
from torchdase.kriging.model import Kriging
from torchdase.kriging.state import KrigingState
from torchdase.kriging.stochastic import kriging_for, linked_state
from torchdase.metamodel.observations import read_rows
from torchdase.methods.method import Context

# A point's own sample variance is pooled with its neighbours', which count as this many runs.
_BORROWED_FREEDOM = 4
# How far those neighbours reach, in the region's coordinates: for symmetric noise, and for skewed.
_LIFT, _SKEWED_LIFT = 0.1, 0.5


@dataclass(frozen=True)
class Data:
    """Outputs are those of `Goal.outputs`, with objectives signed so that less is better."""

    X: np.ndarray  # (n, k), in the inputs' units
    z: np.ndarray  # (n, k), in the region's coordinates
    means: np.ndarray  # (n, outputs)
    variances: np.ndarray  # like means: the sample variance of a point's runs, or 0
    counts: np.ndarray  # (n,)
    allowed: np.ndarray  # (n,): inside the region
    violation: np.ndarray  # (n,): 0 where the means meet the constraints
    shared: np.ndarray  # like means: the variance of an error that all points have in common
    skewness: np.ndarray  # like means: the noise's, where the runs show that it has any

    @classmethod
    def read(cls, context: Context, rows: np.ndarray | bool = True, raw: bool = False) -> Data:
        """From the successful runs among `rows`, of which there must be one.

        Unless `raw`, what common random numbers add to all points alike is taken out.
        """
        goal, history = context.goal, context.history
        values = history.values(goal.outputs) * goal.signs
        usable = np.isfinite(values).all(-1) & rows
        first, group = distinct_rows(history.X[usable])
        X, values, counts = history.X[usable][first], values[usable], np.bincount(group)

        shared = np.zeros(values.shape[1])
        if context.crn and context.random and not raw:
            effects, shared = _stream_effects(values, group, history.column("stream")[usable])
            values = values - effects
        means, variances = pooled(values, first, group)
        region = context.region
        return cls(
            X,
            region.encode(X),
            means,
            variances,
            counts,
            region.allows(X, rounded=True),
            goal.violation(means),
            0 * means + shared,
            0 * means + shown_skewness(values, first, group),
        )

    def __len__(self) -> int:
        return len(self.z)

    def take(self, index: np.ndarray) -> Data:
        return replace(self, **{name: values[index] for name, values in vars(self).items()})

    def ranking(self) -> np.ndarray:
        """The points from best to worst: feasible ones by objective, and others by violation."""
        return np.lexsort((self.means[:, 0], self.violation, ~self.allowed))

    def noise(self, categorical: np.ndarray) -> np.ndarray:
        """The variance of each mean. A few runs alone would give far too erratic a figure."""
        replicated = self.counts > 1
        if not replicated.any():
            return np.zeros_like(self.means)
        freedom = (self.counts - 1.0)[:, None]
        places = np.where(categorical, self.z / np.maximum(self.z.max(0), 1), self.z)
        known = np.column_stack([places, np.zeros(len(self))])[replicated]

        def nearby(values: np.ndarray, lift: float) -> np.ndarray:
            """An extra coordinate lifts the points off each other; a higher one smooths more."""
            lifted = np.column_stack([places, np.full(len(self), lift)])
            parts = (lifted, known, values[replicated], freedom[replicated, 0])
            with torch.no_grad():
                return to_numpy(borrow_variances(*(as_float64(part, CPU) for part in parts)))

        borrowed = _BORROWED_FREEDOM * nearby(self.variances, _LIFT)
        blend = (freedom * self.variances + borrowed) / (freedom + _BORROWED_FREEDOM)
        if self.skewness.any():
            # A point's own variance then moves with its error, so it must count for little.
            parts = (self.variances, freedom.clip(1), self.skewness)
            logs = to_numpy(unbiased_logs(*(as_float64(part, CPU) for part in parts))[0])
            blend = np.where(self.skewness != 0, np.exp(nearby(logs, _SKEWED_LIFT)), blend)
        return blend / self.counts[:, None]


def _totals(table: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(group, column) for column in table.T])


def _stream_effects(
    values: np.ndarray, point: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For value = point's mean + stream's effect: each run's effect, and their mean's variance.

    Many runs at one point thus show how lucky the first few streams were for all the others.
    """
    stream = np.unique(labels, return_inverse=True)[1]
    incidence = scipy.sparse.csr_array((np.ones(len(point)), (point, stream)))
    counts, sizes = np.bincount(point), np.bincount(stream)
    if sizes.max() < 2 or counts.max() < 2:
        return 0 * values, 0 * values[0]
    residuals = values - (_totals(values, point) / counts[:, None])[point]
    # The normal equations of the streams, once the points' means are eliminated. A trace of ridge
    # picks the solution whose effects add up to zero.
    system = scipy.sparse.diags_array(sizes + 1e-9) - incidence.T @ (incidence / counts[:, None])
    effects = scipy.sparse.linalg.splu(system.tocsc()).solve(_totals(residuals, stream))
    linked = effects[np.unique(stream[counts[point] > 1])]
    return effects[stream], linked.var(0, ddof=1) / len(linked)


def succeeded(context: Context) -> np.ndarray:
    """Which runs gave all the outputs that the goal needs."""
    history = context.history
    return history.ok & np.isfinite(history.values(context.goal.outputs)).all(-1)


def exact_points(context: Context, z: np.ndarray) -> np.ndarray:
    """The points in their own units; a replication has every digit of its original."""
    X = context.history.X
    originals = dict(zip(map(tuple, context.region.encode(X).tolist()), X, strict=True))
    decoded = context.region.decode(z)
    return np.array(
        [originals.get(tuple(row), x) for row, x in zip(z.tolist(), decoded, strict=True)]
    ).reshape(z.shape)


def model_of_runs(context: Context) -> Kriging:
    """Kriging of the goal's outputs, in their own units, on all the runs that gave them."""
    return _unfitted_model(context).fit(context.seed)


def linked_state_of_runs(context: Context) -> KrigingState | None:
    """That model's state if it has a link. Runs that suggest none cost no fit."""
    return linked_state(_unfitted_model(context), context.seed)


def _unfitted_model(context: Context) -> Kriging:
    history, good = context.history, succeeded(context)
    names = list(dict.fromkeys(context.goal.outputs))
    y = pd.DataFrame(history.values(names)[good], columns=names).squeeze(axis=1)
    rows = read_rows(history.X[good], y, context.space, context.device)
    rows = rows.with_streams(history.column("stream")[good])
    return kriging_for(rows, context.random)


def nondominated(costs: np.ndarray) -> np.ndarray:
    """The rows that no other row beats or equals in every column, in order of the first."""
    kept: list[int] = []
    for row in np.lexsort(costs.T[::-1]):
        if not (costs[kept] <= costs[row]).all(-1).any():
            kept.append(row)
    return np.array(kept, dtype=int)
