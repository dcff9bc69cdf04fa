"""The box around a search's best point, which grows after a success and shrinks after a failure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchdase.methods.search import tuning
from torchdase.space.region import Box, Region
from torchdase.space.space import coding


@dataclass(frozen=True)
class TrustRegion:
    centre: list[float]
    observations: int  # how many its search had when it was last adapted
    radius: float = tuning.FIRST_RADIUS

    def resized(self, radius: float) -> TrustRegion:
        radius = (
            tuning.FIRST_RADIUS
            if radius < tuning.LEAST_RADIUS
            else min(radius, tuning.GREATEST_RADIUS)
        )
        return replace(self, radius=float(radius))

    def after_success(self, distance: float) -> TrustRegion:
        return self.resized(max(self.radius, tuning.GROWTH * distance))

    def after_failures(self, count: int) -> TrustRegion:
        return self.resized(
            self.radius * tuning.SHRINKAGE ** min(2.0, 2 * count / len(self.centre))
        )

    def moved(self, centre: np.ndarray, observations: int) -> TrustRegion:
        return replace(self, centre=centre.tolist(), observations=observations)

    def distance(self, z: np.ndarray, region: Region, stretch: np.ndarray | float = 1.0) -> float:
        """From the centre to z, in the numeric input where that is farthest."""
        return float(np.abs((z - self.centre) / stretch)[region.levels == 0].max(initial=0))

    def box(self, region: Region, stretch: np.ndarray | float = 1.0) -> Box:
        # An integer must be able to move by one, and a level to any other.
        radius = np.maximum(self.radius * stretch, 1.5 * region.notch + region.levels)
        return Box(*(np.clip(self.centre + side * radius, *region.box) for side in (-1, 1)))

    def nearest(self, z: np.ndarray, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The order of the points z by their distance, and their gaps (points, inputs)."""
        gaps = np.where(region.levels, z != self.centre, np.abs(z - self.centre))
        return np.linalg.norm(gaps, axis=1).argsort(stable=True), gaps


def stretch_by(log_lengthscales: np.ndarray, region: Region) -> np.ndarray:
    """Factors on the radius, which make the box longer in the inputs that matter less."""
    sources = coding(region.space).inputs.feature_sources
    logs = np.bincount(sources, log_lengthscales) / np.bincount(sources)
    return np.exp((logs - logs.mean()).clip(-tuning.GREATEST_STRETCH, tuning.GREATEST_STRETCH))


def across_a_ridge(
    z: np.ndarray, gains: np.ndarray, best: np.ndarray, predict: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Which points lie in another basin: on the line to `best`, the gain dips below their own."""
    shares = np.array([0.15, 0.3, 0.5, 0.75])[:, None, None]
    between = predict((z + shares * (best - z)).reshape(-1, z.shape[1])).reshape(len(shares), -1)
    return (between.min(0) < gains - 0.02) & (np.abs(z - best).max(1) > tuning.SAME_BASIN)
