"""The scales on which outputs are fitted: their own, logarithms, or ranks."""

from __future__ import annotations

from typing import Literal

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchdase._data.arrays import check_cells
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import InputError

Transform = Literal["log", "rank"]


class Ranks:
    """The average ranks of each column's values, with straight lines between and beyond them."""

    def __init__(self, table: Tensor, columns: list[bool]) -> None:
        if table.ndim > 2:
            raise InputError(
                "A rank transformation takes no batch dimensions; fit each on its own."
            )
        self._knots: list[Tensor | None] = []
        for column, ranked in zip(to_numpy(table).T, columns, strict=True):
            values, first = np.unique(column, return_index=True)
            pair = [values, scipy.stats.rankdata(column)[first]]
            self._knots.append(
                as_float64(pair, table.device) if ranked and len(values) > 1 else None
            )

    def __call__(self, table: Tensor, inverse: bool = False) -> Tensor:
        columns = []
        for column, knots in zip(table.unbind(-1), self._knots, strict=True):
            if knots is not None:
                source, target = knots.flip(0) if inverse else knots
                right = torch.searchsorted(source, column.detach().contiguous()).clamp(
                    1, len(source) - 1
                )
                share = (column - source[right - 1]) / (source[right] - source[right - 1])
                column = target[right - 1].lerp(target[right], share)
            columns.append(column)
        return torch.stack(columns, -1)


class OutputScale:
    def __init__(self, kind: Transform, y: Tensor, names: tuple[str, ...]) -> None:
        if kind == "log":
            check_cells(
                "y", y > 0, names, "not positive", "transform='log' needs positive outputs."
            )
        self.kind, self._ranks = kind, Ranks(y, [True] * len(names)) if kind == "rank" else None

    def __call__(self, y: Tensor) -> Tensor:
        if self._ranks:
            return self._ranks(y)
        return y.log()

    def restore(self, y: Tensor) -> Tensor:
        if self._ranks:
            return self._ranks(y, inverse=True)
        return y.exp()
