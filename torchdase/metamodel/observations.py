"""The runs that a metamodel was fitted to."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._data.columns import Inputs, Outputs
from torchdase._data.observations import Points, Rows, pool
from torchdase._data.scales import OutputScale
from torchdase._numerics.devices import Device, as_float64, grad_mode, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.metamodel.links import IDENTITY, Link
from torchdase.space.space import SpaceLike, coding, space_of

# With more inputs than this, a box has too many corners to look at each.
_MOST_CORNER_INPUTS = 6


@grad_mode(True)
def read_rows(X: Any, y: Any, space: SpaceLike | None, device: Device, name: str = "y") -> Rows:
    known = space_of(X, space)
    return Rows.read(X, y, device, None if known is None else coding(known).inputs, name=name)


@dataclass(frozen=True, eq=False)
class Observations:
    rows: Rows  # on the scale of the fit, like the points
    points: Points
    inputs: Inputs  # of a prediction; the rows may have a block beyond them
    quantile: float | None = None  # which the points hold in place of their means
    scale: OutputScale | None = None  # of the fit, unless that is the outputs' own
    link: Link = IDENTITY  # which gives the outputs' range, and how their noise follows their mean

    @property
    def outputs(self) -> Outputs:
        return self.rows.outputs

    @property
    def device(self) -> torch.device:
        return self.rows.y.device

    @property
    def batch_shape(self) -> torch.Size:
        return self.rows.y.shape[:-2]

    @property
    def X(self) -> Tensor:
        """The distinct points, (..., n, k)."""
        return self.points.X[..., : len(self.inputs.names)]

    @property
    def replicated(self) -> bool:
        """Whether every point has several runs, and some of them differ."""
        return bool(self.points.counts.min() > 1 and self.points.run_variances.any())

    @property
    def has_runs(self) -> bool:
        """Whether there are differing replications, and not only their summaries."""
        return self.rows.counts is None and bool(self.points.run_variances.any())

    def read(self, X: Any) -> Tensor:
        """A user's points as (..., a, k)."""
        return self.inputs.read(X, self.device, batch=self.batch_shape)

    def restore(self, values: Tensor) -> Tensor:
        """From the scale of the fit to the outputs' own."""
        return values if self.scale is None else self.scale.restore(values)

    def responses(self) -> Tensor:
        """(..., n, m): each point's mean or quantile, on the outputs' own scale."""
        if self.scale is None or self.quantile is not None:
            return self.restore(self.points.means)
        return pool(replace(self.rows, y=self.restore(self.rows.y))).means

    def spread(self, count: int, rng: np.random.Generator) -> Tensor:
        """Even points over the range of the runs, with its corners if they are few."""
        k = len(self.inputs.names)
        X, unit = to_numpy(self.X).reshape(-1, k), sobol_points(count, k, rng)
        if k <= _MOST_CORNER_INPUTS:
            unit = np.vstack([unit, list(itertools.product([0, 1], repeat=k))])
        low, high, logs = X.min(0), X.max(0), np.array(self.inputs.logs)
        ratio = np.where(logs, high, 1) / np.where(logs, low, 1)
        points = np.where(logs, low * ratio**unit, low + unit * (high - low))
        categorical = [bool(own) for own in self.inputs.levels]
        return as_float64(np.where(categorical, points.round(), points), self.device)
