"""Kriging of several outputs that tell about each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data.columns import Outputs
from torchdase._data.observations import Rows
from torchdase._numerics.devices import Device, grad_mode, to_numpy
from torchdase.errors import InputError, check_choice, listing
from torchdase.kriging.linked.fitted import FittedLinked, Responses
from torchdase.kriging.linked.model import LinkedModel
from torchdase.kriging.options import CorrelationChoice
from torchdase.metamodel.observations import read_rows
from torchdase.space.space import SpaceLike

KIND = "cokriging"
_MOST_OUTPUTS = 12


class CoKriging(LinkedModel):
    """Each output is a linear function of better observed ones, plus a process of its own.

    This is a linear model of coregionalisation. It is a BoTorch model with a joint posterior. If
    outputs are missing, analyses take one at a time, as `model[name]`.

    Args:
        X: Inputs, (runs, k). Repeated rows are replications.
        Y: Outputs, (runs, outputs). NaN marks one that is missing.
        correlation: As for `Kriging`, by name. Each output's process chooses its own.
        noisy: Whether an output without replications has noise. By default the likelihood decides.
        space: The inputs' names, log scales and categories, if X does not tell them.
        device: Where to work; by default, where the data are.
    """

    _kind = KIND

    def __init__(
        self,
        X: Any,
        Y: Any,
        *,
        correlation: CorrelationChoice = "auto",
        noisy: bool | None = None,
        space: SpaceLike | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        Y = Y if isinstance(Y, pd.DataFrame | Tensor) else np.asarray(Y)
        if Y.ndim != 2 or not 2 <= Y.shape[1] <= _MOST_OUTPUTS:
            raise InputError(
                f"Y must have a column for each of 2 to {_MOST_OUTPUTS} outputs. For one use "
                "Kriging, and for a long series CurveKriging."
            )
        absent = to_numpy(Y.isnan()) if isinstance(Y, Tensor) else np.array(pd.isna(Y))
        filled: Any
        if isinstance(Y, Tensor):
            filled = Y.masked_fill(Y.isnan(), 0)
        else:
            filled = Y.fillna(0) if isinstance(Y, pd.DataFrame) else np.where(absent, 0, Y)
        rows = read_rows(X, filled, space, device)
        y = rows.y.masked_fill(torch.as_tensor(absent, device=rows.y.device), torch.nan)
        self._start([replace(rows, y=y)], correlation, noisy)

    def _tasks(self) -> dict[str, Rows]:
        rows = self._given[0]
        return {
            name: replace(rows, outputs=Outputs((name,), True), X=rows.X[known], y=y[known, None])
            for name, y in zip(self.output_names, rows.y.T, strict=True)
            for known in [~y.isnan()]
        }

    def _parents(self) -> Mapping[int, Sequence[int]]:
        order = np.argsort([-len(rows.y) for rows in self._tasks().values()], stable=True).tolist()
        return {task: order[:place] for place, task in enumerate(order)}

    @property
    def is_complete(self) -> bool:
        """Whether every run has every output."""
        return not self._given[0].y.isnan().any()

    def __getitem__(self, name: str) -> FittedLinked:
        check_choice("output", name, self.output_names)
        return self._view([self.output_names.index(name)], self._tasks()[name])

    def _responses(self) -> Responses:
        tasks, rows = range(self.num_outputs), self._given[0]
        if self.is_complete:
            return self._view(tasks, rows)
        return self._kept("all", lambda: Responses(self._fitter, self._state, tasks, rows))

    def snapshot(self) -> FittedLinked:
        """The model as it is now, outside autograd."""
        if not self.is_complete:
            raise InputError(
                f"{listing(self.output_names)} were observed in different runs, so take one at a "
                f"time, as model[{self.output_names[0]!r}]."
            )
        return self._view(range(self.num_outputs), self._given[0])

    def output_correlation(self) -> pd.DataFrame:
        """The correlations between the outputs' predictions, over the runs' points."""
        with grad_mode(False):
            means = to_numpy(self._responses().mean(self._given[0].X))
        return pd.DataFrame(means, columns=list(self.output_names)).corr()
