"""The points that a move considers, and the best of them by its model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.methods.search import tuning
from torchdase.methods.search.models.protocol import UncertainModel
from torchdase.methods.search.regions.basins import Basin
from torchdase.methods.search.schedule import Move
from torchdase.methods.surrogate.failures import RULED_OUT, Success
from torchdase.space.region import Box


@dataclass(frozen=True)
class Candidates:
    model: UncertainModel
    box: Box
    success: Success | None
    rng: np.random.Generator
    device: torch.device

    @property
    def _trials(self) -> int:
        return self.model.affordable(tuning.CHALLENGER_TRIALS)

    def log_success(self, z: np.ndarray) -> Tensor:
        points = as_float64(z, self.device)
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
        multipliers = np.ones((self._trials, len(gradients)))
        for j, (low, high) in model.limits.items():
            inwards = 1 if gains[j, 0] - low < high - gains[j, 0] else -1
            multipliers[:, j] = (
                inwards * np.exp(rng.normal(size=self._trials)) * (rng.random(self._trials) < 0.7)
            )
        lengths = np.exp(rng.uniform(-4, 1, (self._trials, 1))) * math.sqrt(len(z))
        onwards = np.linspace(-0.8, 1, 8)[:, None] * (z - centre) * (widths > 0)
        return self._admissible(
            z, z + np.vstack([lengths * (multipliers @ gradients) * widths, onwards])
        )

    def challenger(self, centre: np.ndarray, caution: float, rounds: int) -> np.ndarray:
        """The point that is best with caution, among those that are likely to be feasible."""
        best = centre
        for _ in range(rounds):
            z = np.vstack(
                [
                    self._along_gradients(best, centre),
                    self.scattered(best, self._trials),
                ]
            )
            best = z[self.model.leader(z, centre, caution)]
        return best


class Survey(NamedTuple):
    challenger: np.ndarray
    ranked: np.ndarray  # the candidates, from the greatest expected improvement on the challenger
    expected_improvement: float | None  # that greatest one, in gains, if anything is feasible

    @property
    def is_feasible(self) -> bool:
        """Whether any candidate is more likely than not to meet the limits."""
        return self.expected_improvement is not None


def survey(
    basin: Basin,
    success: Success | None,
    rng: np.random.Generator,
    device: torch.device,
    further: int = 0,
) -> Survey:
    """Of points around the centre and around the challenger, with so many `further` ones at each.

    A global move also has points all over its box.
    """
    model, centre = basin.model, basin.centre
    assert isinstance(model, UncertainModel)
    size = model.affordable(tuning.CANDIDATES // 2)
    spread = model.region.sample(size, rng, basin.box) if basin.move == Move.GLOBAL else centre
    candidates = Candidates(model, basin.box, success, rng, device)
    challenger = candidates.challenger(centre, tuning.CAUTION, tuning.CHALLENGER_ROUNDS)
    around = [candidates.scattered(point, size + further) for point in (centre, challenger)]
    z = np.vstack([spread, *around])
    z = z[distinct_rows(z)[0]]
    comparison = model.compare(z, challenger)
    # Until something is feasible, there is nothing to improve on.
    is_feasible = bool(comparison.log_feasibility.max() > math.log(0.5))
    log_merits = comparison.log_feasibility + is_feasible * comparison.log_improvement
    log_merits = log_merits + candidates.log_success(z)
    ranked = z[to_numpy(log_merits).argsort()[::-1]]
    return Survey(challenger, ranked, float(log_merits.max().exp()) if is_feasible else None)
