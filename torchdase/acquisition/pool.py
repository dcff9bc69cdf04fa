"""A Kriging model's moments on bare tensors, and their updates as runs are chosen."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase.kriging.interop.process import by_output
from torchdase.kriging.model import Kriging
from torchdase.kriging.predictor import Projection


class Moments:
    """Mean and variance (points, outputs), without the checks and wrappers of `posterior`."""

    def __init__(self, model: Kriging) -> None:
        self.model, self.predictor = model, model._predictor()
        self.scale = model.mean_module.scale[..., None]

    def project(self, X: Tensor) -> tuple[Tensor, Projection]:
        return self.model._project(self.predictor, self.model._lift(X))

    def covariance(self, A: Tensor, of_A: Projection, B: Tensor, of_B: Projection) -> Tensor:
        """(*members, a, b), between two results of `project`."""
        return self.scale[..., None].square() * self.predictor.covariance(A, of_A, B, of_B)

    @property
    def least_variance(self) -> Tensor:
        """Below this, a variance is rounding error, and dividing by it would spread that error."""
        return 1e3 * linalg.EPSILON * self.model.covar_module.outputscale

    def of(self, unit: Tensor, projection: Projection) -> tuple[Tensor, Tensor]:
        mean = self.model.mean_module.restore(projection.mean)
        variance = self.scale.square() * self.predictor.variance(unit, projection)
        return self.model._lower(mean), self.model._lower(variance)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self.of(*self.project(X))


class Pool:
    """Candidates whose moments follow each imagined run by a rank-one update, not a refit."""

    def __init__(self, moments: Moments, X: Tensor, capacity: int) -> None:
        self._moments = moments
        self._unit, self._projection = moments.project(X)
        self.mean, self.variance = moments.of(self._unit, self._projection)
        self._updates = X.new_zeros(*moments.model._members, capacity, len(X))
        self._count = 0

    def _covariance(self, part: slice) -> Tensor:
        """(*members, points, some): with some of the points, given the real runs only."""
        chosen = Projection(*(values[..., part] for values in self._projection))
        unit = self._unit
        return self._moments.covariance(unit, self._projection, unit[..., part, :], chosen)

    def observe(self, index: int, noise: Tensor, value: Tensor | None = None) -> None:
        """Imagine a run at a candidate. Its outputs are `value`, or else their predicted means."""
        model, earlier = self._moments.model, self._updates[..., : self._count, :]
        column = self._covariance(slice(index, index + 1)) - earlier.mT @ earlier[..., index, None]
        spread = (self.variance[index] + noise + self._moments.least_variance).sqrt()
        update = model._lower(column[..., 0]) / spread
        if value is not None:
            self.mean = self.mean + update * (value - self.mean[index]) / spread
        self.variance = (self.variance - update.square()).clamp_min(0)
        self._updates[..., self._count, :] = by_output(update)
        self._count += 1

    def sample(self, normals: Tensor) -> Tensor:
        """Joint draws (samples, points, outputs), from normals of that shape."""
        model = self._moments.model
        factor = linalg.safe_cholesky(
            self._covariance(slice(None)), model.covar_module.outputscale
        )[0]
        draws = factor @ by_output(normals).movedim(0, -1)
        return self.mean + model._lower(torch.movedim(draws, -1, 0))
