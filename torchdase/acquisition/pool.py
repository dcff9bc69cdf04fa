"""A Kriging model's moments at candidates, as runs among them are imagined."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase.kriging.predictor import Projection
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import by_output


class Pool:
    """Candidates whose moments follow each imagined run by a rank-one update, not a refit."""

    def __init__(self, state: KrigingState, X: Tensor, capacity: int) -> None:
        self._state = state
        self._unit, self._projection = state.project(X)
        self.mean, self.variance = state.moments_of(self._unit, self._projection)
        self._updates = X.new_zeros(*state.data.members, capacity, len(X))
        self._count = 0

    def _covariance(self, part: slice) -> Tensor:
        """(*members, points, some): with some of the points, given the real runs only."""
        chosen = Projection(*(values[..., part] for values in self._projection))
        unit = self._unit
        return self._state.covariance(unit, self._projection, unit[..., part, :], chosen)

    def observe(self, index: int, noise: Tensor, value: Tensor | None = None) -> None:
        """Imagine a run at a candidate. Its outputs are `value`, or else their predicted means."""
        data, earlier = self._state.data, self._updates[..., : self._count, :]
        column = self._covariance(slice(index, index + 1)) - earlier.mT @ earlier[..., index, None]
        spread = (self.variance[index] + noise + self._state.least_variance).sqrt()
        update = data.outputs_last(column[..., 0]) / spread
        if value is not None:
            self.mean = self.mean + update * (value - self.mean[index]) / spread
        self.variance = (self.variance - update.square()).clamp_min(0)
        self._updates[..., self._count, :] = by_output(update)
        self._count += 1

    def sample(self, normals: Tensor) -> Tensor:
        """Joint draws (samples, points, outputs), from normals of that shape."""
        data = self._state.data
        factor = linalg.safe_cholesky(self._covariance(slice(None)), self._state.process_variance)[
            0
        ]
        draws = factor @ by_output(normals).movedim(0, -1)
        return self.mean + data.outputs_last(torch.movedim(draws, -1, 0))
