"""The scale on which the search of a random simulator measures its real inputs.

Rates, capacities and mean times often act by their ratios: the output changes fast near one end of
their ranges. On a linear scale the trust region shrinks to suit that end, and crawls elsewhere. So
the search may turn to the logarithm of the distance from the lower or the upper bounds.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchdase.methods.method import Context
from torchdase.space.region import Region

LINEAR, FROM_LOWER, FROM_UPPER = SCALES = (0, 1, -1)
# The logarithm's pole lies this share of the range outside the bound.
_POLE = 0.05
_SPAN = math.log1p(1 / _POLE)


class _LogRegion(Region):
    def __init__(self, region: Region, scale: int) -> None:
        self.__dict__.update(region.__dict__)
        self.__dict__.pop("_anchors", None)
        self._end = float(scale == FROM_UPPER)

    def _bent(self, z: np.ndarray, distances: np.ndarray) -> np.ndarray:
        return np.where(self.real & (z > 0) & (z < 1), np.abs(self._end - distances), z)

    def encode(self, X: np.ndarray) -> np.ndarray:
        z = super().encode(X)
        return self._bent(z, np.log1p(np.abs(z - self._end) / _POLE) / _SPAN)

    def decode(self, z: np.ndarray) -> np.ndarray:
        distances = np.abs(z - self._end).clip(max=1)
        return super().decode(self._bent(z, _POLE * np.expm1(_SPAN * distances)))


def on_scale(context: Context, scale: int) -> Context:
    """From a context on the linear scale."""
    if scale == LINEAR:
        return context
    return replace(context, region=_LogRegion(context.region, scale))
