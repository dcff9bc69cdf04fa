"""What a bootstrap says about predictions and gradients."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchdase._numerics.devices import joined, retry_on_oom
from torchdase.results import Prediction, long_table, percentiles


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapPrediction(Prediction):
    """The original model's predictions, with the bootstrap's variance and intervals."""

    # Samples are made again for each question, some points at a time, to keep memory bounded.
    _draw: Callable[[], Iterator[Tensor]]
    _point_dim: int  # counted from the end
    _normal: bool  # whether intervals are normal, not percentile

    @property
    def samples(self) -> Tensor:
        """A value for each resample, in a new first dimension."""
        return self._over_points(lambda samples: samples)

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        """Percentiles; for Kriging's method="parametric", normal ends with the variance."""
        if self._normal:
            return super()._ends(tail)
        lower, upper = self._over_points(lambda samples: percentiles(samples, tail))
        return lower, upper

    @retry_on_oom
    def _over_points(self, statistic: Callable[[Tensor], Tensor]) -> Tensor:
        return joined(
            map(statistic, self._draw()), self.mean.shape[self._point_dim], self._point_dim
        )


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapGradient(BootstrapPrediction):
    """As a prediction, with one more dimension for the inputs."""

    _inputs: tuple[str, ...]

    @property
    def p_value(self) -> Tensor:
        """Two-sided, for the hypothesis that the slope is zero. It agrees with `interval`."""
        if self._normal:
            return (self.mean.abs() / (2 * self.variance).sqrt()).erfc().nan_to_num(1)

        def two_sided(samples: Tensor) -> Tensor:
            rarer = torch.minimum((samples <= 0).sum(0), (samples >= 0).sum(0))
            return (2 * (rarer.to(samples.dtype) + 1) / (len(samples) + 1)).clamp_max(1)

        return self._over_points(two_sided)

    def to_frame(self) -> pd.DataFrame:
        columns = {"mean": self.mean, "std": self.std, "p_value": self.p_value}
        return long_table(columns, self._outputs, self._inputs)
