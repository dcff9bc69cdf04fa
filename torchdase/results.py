"""Results that print as a table and give a DataFrame."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypedDict

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data.columns import Outputs
from torchdase._numerics.devices import retry_on_oom, to_numpy
from torchdase.errors import InputError, check_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ModelPlot(TypedDict, total=False):
    """The options of a metamodel's `plot`."""

    kind: Literal["prediction", "leave_one_out", "effects"]
    inputs: str | Sequence[str] | None
    at: Mapping[str, Any] | None
    output: str | None


def drawn(item: object, axes: Any, options: Mapping[str, Any]) -> Any:
    # Pictures are the top layer and slow to import, so they are looked up only when wanted.
    return importlib.import_module("torchdase.plots").draw(item, axes, **options)


class Result(ABC):
    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a table."""

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw it on these matplotlib axes or on new ones, and return them."""
        return drawn(self, ax, options)

    def _heading(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        frame = self.to_frame()
        table = frame.to_string(max_rows=30, float_format=lambda value: f"{value:.6g}")
        return self._heading() if frame.empty else f"{self._heading()}\n{table}"


def heading_of(result: Result) -> str:
    return result._heading()


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Result):
    """A table under a few lines of text."""

    heading: str
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def __repr__(self) -> str:
        cells = self._table.map(lambda cell: cell if isinstance(cell, str) else f"{cell:.6g}")
        return f"{self.heading}\n{cells.to_string(max_rows=200, max_cols=12)}"


def percentiles(samples: Tensor, tail: float) -> Tensor:
    """(2, ...): the order statistics at (B + 1) times `tail` and 1 − `tail`, interpolated."""
    last = len(samples) - 1
    position = min(max(tail * (last + 2) - 1, 0), last)
    inner = min(int(position) + 1, last)
    # Only the tails are sorted.
    tails = (samples.topk(inner + 1, 0, largest).values for largest in (False, True))
    return torch.stack([own[int(position)].lerp(own[inner], position % 1) for own in tails])


def long_table(
    columns: Mapping[str, Tensor], outputs: Outputs, inputs: Sequence[str] | None = None
) -> pd.DataFrame:
    """A row for each element of tensors shaped (..., points, [outputs], [inputs])."""
    axes: dict[str, Sequence[object]] = {} if outputs.flat else {"output": outputs.names}
    if inputs is not None:
        axes["input"] = inputs
    shape = next(iter(columns.values())).shape
    *batch, points = shape[: len(shape) - len(axes)]
    names = ["batch"] if len(batch) == 1 else [f"batch{i + 1}" for i in range(len(batch))]
    axes = {**dict(zip(names, map(range, batch), strict=True)), "point": range(points), **axes}
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    values = {name: to_numpy(column).reshape(-1) for name, column in columns.items()}
    return pd.DataFrame(values, index=index if len(axes) > 1 else index.get_level_values(0))


class RunNoise(NamedTuple):
    """How one more run varies around its expectation. Each is computed when it is needed."""

    variance: Callable[[], Tensor]  # which broadcasts to (..., a, m)
    ends: Callable[[float, Tensor], Tensor] | None = None  # `NoiseShape.run_ends`, unless normal


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Result):
    """A metamodel's predictions, shaped like y.

    Attributes:
        mean: The predicted output; for a random simulator, its expectation.
        variance: The mean squared error of that prediction. A future run's noise is not in it.
    """

    mean: Tensor
    variance: Tensor
    _outputs: Outputs
    _noise: RunNoise | None = field(default=None, kw_only=True)

    @cached_property
    def noise_variance(self) -> Tensor:
        """The variance of one more run around its expectation."""
        if self._noise is None:
            raise InputError("This prediction has no noise variance; use the model's own predict.")
        return self._outputs.shaped(self._noise.variance()).expand_as(self.mean)

    @property
    def std(self) -> Tensor:
        return self.variance.sqrt()

    @retry_on_oom
    def interval(
        self, level: float = 0.9, *, future_run: bool = False, textbook: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper end of a central interval for each prediction.

        Args:
            level: How often it holds the truth.
            future_run: Make it for one more run of a random simulator, not for the expectation.
                The noise has the shape of the residuals, so the interval may be lopsided.
            textbook: Take `variance` and a normal distribution at their word. Kriging's intervals
                then leave out the error of its estimated parameters, and cover too little.
        """
        tail = check_level(level)
        lower, upper = self._textbook_ends(tail) if textbook else self._ends(tail)
        if not future_run:
            return lower, upper
        z = -NormalDist().inv_cdf(tail)
        return self._run_ends(torch.stack([lower, upper]), z, None if textbook else tail)

    def _run_ends(self, ends: Tensor, z: float, tail: float | None) -> tuple[Tensor, Tensor]:
        """From the ends for the expectation. Without a `tail`, the noise is normal."""
        return self._around(self.mean, ends, self.noise_variance.sqrt(), z, tail)

    def _around(
        self, centre: Tensor, ends: Tensor, std: Tensor, z: float, tail: float | None
    ) -> tuple[Tensor, Tensor]:
        errors, flat = (ends - centre).abs() / z, self._outputs.flat
        down, up = errors.hypot(std)
        if tail is None or self._noise is None or self._noise.ends is None:
            return centre - z * down, centre + z * up
        ratios = (errors / std).detach()
        low, high = self._outputs.shaped(
            self._noise.ends(tail, ratios[..., None] if flat else ratios)
        )
        return centre + low * down, centre + high * up

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        return self._textbook_ends(tail)

    def _textbook_ends(self, tail: float) -> tuple[Tensor, Tensor]:
        half_width = -NormalDist().inv_cdf(tail) * self.std
        return self.mean - half_width, self.mean + half_width

    def to_frame(self) -> pd.DataFrame:
        return long_table({"mean": self.mean, "std": self.std}, self._outputs)


def reach(shifts: np.ndarray, tail: float) -> np.ndarray:
    """(2, ...): how far down and up an interval goes, for draws (B, ...) less the estimate.

    Draws add spread of their own, which moves a deviation or a tail's probability one way. The
    truth need not follow, so each side gets at least what their own spread would give it.
    """
    if len(shifts) < 2:
        return np.zeros((2, *shifts.shape[1:]))
    down, middle, up = np.quantile(shifts, [tail, 0.5, 1 - tail], axis=0)
    return np.stack([np.minimum(down, down - middle), np.maximum(up, up - middle)])
