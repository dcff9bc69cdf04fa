"""What a bootstrap says about predictions and gradients."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchdase._numerics.devices import joined, retry_on_oom
from torchdase.metamodel.error_law import ErrorLaw
from torchdase.results import Prediction, long_table, percentiles


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapPrediction(Prediction):
    """The original model's predictions, with the bootstrap's variance and intervals."""

    # Samples are made again for each question, some points at a time, to keep memory bounded.
    _draw: Callable[[], Iterator[Tensor]]
    _point_dim: int  # counted from the end
    _normal: bool  # whether intervals are normal, not percentile
    _laws: Callable[[], list[ErrorLaw] | None]  # for some points at a time, if it is calibrated

    @property
    def samples(self) -> Tensor:
        """A value for each resample, in a new first dimension."""
        return self._over_points(lambda samples: samples)

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        """Calibrated; or else percentiles, or for Kriging's method="parametric" normal ends."""
        if (laws := self._laws()) is not None:
            lower, upper = self._joined(torch.stack(law.ends(tail)) for law in laws)
            return lower, upper
        if self._normal:
            return super()._ends(tail)
        lower, upper = self._over_points(lambda samples: percentiles(samples, tail))
        return lower, upper

    def _joined(self, parts: Iterator[Tensor]) -> Tensor:
        """Of parts that have a dimension for the outputs, just after the points'."""
        shaped = (self._outputs.shaped(part, self._point_dim) for part in parts)
        return joined(shaped, self.mean.shape[self._point_dim], self._point_dim)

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
        if (laws := self._laws()) is not None:
            return self._joined(law.p_value() for law in laws)
        if self._normal:
            return (self.mean.abs() / (2 * self.variance).sqrt()).erfc().nan_to_num(1)

        def two_sided(samples: Tensor) -> Tensor:
            rarer = torch.minimum((samples <= 0).sum(0), (samples >= 0).sum(0))
            return (2 * (rarer.to(samples.dtype) + 1) / (len(samples) + 1)).clamp_max(1)

        return self._over_points(two_sided)

    def to_frame(self) -> pd.DataFrame:
        columns = {"mean": self.mean, "std": self.std, "p_value": self.p_value}
        return long_table(columns, self._outputs, self._inputs)
