"""The points that a move of the noisy search considers, and the best of them by its model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.methods.answers.estimates import likely_feasible
from torchdase.methods.search.models.cell_model import CellModel
from torchdase.methods.surrogate.failures import RULED_OUT, Success
from torchdase.space.region import Box

# The challenger is the best by its mean less this many standard errors, as in adapted steepest
# descent: it moves far in the inputs whose slope is clear, and hardly in the others.
_CAUTION = 0.6
# It is found in so many rounds, each with this many points along gradients and as many at random.
_ROUNDS, _TRIALS = 3, 48


@dataclass(frozen=True)
class Candidates:
    model: CellModel
    box: Box
    success: Success | None
    rng: np.random.Generator

    def log_success(self, z: np.ndarray) -> Tensor:
        points = as_float64(z, self.model.predictor.X.device)
        return torch.zeros_like(points[:, 0]) if self.success is None else self.success(points)

    def _admissible(self, centre: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The centre, and then those of z that are allowed and not expected to fail."""
        z = self.model.region.repair(z.clip(*self.box))
        if self.success is not None and len(z):
            z = z[to_numpy(self.log_success(z)) > RULED_OUT]
        return np.vstack([centre, z])

    def scattered(self, centre: np.ndarray, count: int) -> np.ndarray:
        """Points in the box. Half are drawn towards the centre, and many share some inputs."""
        region, rng = self.model.region, self.rng
        z = region.from_cube(rng.random((count, len(centre))), self.box)
        scales = np.exp(rng.uniform(-3, 3, (count, 1)).clip(max=0))
        draws = rng.random(z.shape)
        moving = draws <= np.maximum(1.5 * rng.random((count, 1)), draws.min(1, keepdims=True))
        z = np.where(region.levels, z, centre + scales * (z - centre))
        return self._admissible(centre, np.where(moving, z, centre))

    def _along_gradients(self, z: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Steps of all lengths up the Lagrangian, with random multipliers, and off the centre."""
        model, rng = self.model, self.rng
        widths = np.where(model.region.levels, 0, self.box.high - self.box.low)
        # Differences to both sides, which the nugget at z itself does not enter.
        steps = 1e-2 * np.diag(widths)
        gains = to_numpy(model.gains(np.vstack([z + steps, z - steps])))
        gradients = gains[:, : len(z)] - gains[:, len(z) :]
        gradients /= np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
        multipliers = np.ones((_TRIALS, len(gradients)))
        for j, (low, high) in model.limits.items():
            inwards = 1 if gains[j, 0] - low < high - gains[j, 0] else -1
            multipliers[:, j] = (
                inwards * np.exp(rng.normal(size=_TRIALS)) * (rng.random(_TRIALS) < 0.7)
            )
        lengths = np.exp(rng.uniform(-4, 1, (_TRIALS, 1))) * math.sqrt(len(z))
        onwards = np.linspace(-0.8, 1, 8)[:, None] * (z - centre) * (widths > 0)
        return self._admissible(
            z, z + np.vstack([lengths * (multipliers @ gradients) * widths, onwards])
        )

    def challenger(self, centre: np.ndarray) -> np.ndarray:
        """The point that is best with caution, among those that are likely to be feasible."""
        best = centre
        for _ in range(_ROUNDS):
            z = np.vstack([self._along_gradients(best, centre), self.scattered(best, _TRIALS)])
            best = z[leader(self.model, z, centre, _CAUTION)]
        return best


def leader(model: CellModel, among: np.ndarray, reference: np.ndarray, caution: float = 0.0) -> int:
    """The best of the points that are likely to be feasible, by its mean less `caution` errors."""
    found = model.compare(among, reference)
    likely = likely_feasible(to_numpy(found.log_feasibility), model.assurance)
    return int(likely[to_numpy(found.mean[0] - caution * found.std[0])[likely].argmax()])
