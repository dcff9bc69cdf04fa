"""Gradient-enhanced Kriging: observed slopes as further rows of the Kriging system.

Such a row has one more column than a point: 0 for a value, and j + 1 for the slope in input j.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data import arrays
from torchdase._data.observations import Points, Rows
from torchdase._numerics import linalg
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import to_numpy
from torchdase.errors import InputError
from torchdase.kriging.correlations import FAMILIES, Family
from torchdase.kriging.predictor import Predictor
from torchdase.kriging.scaling import Trend

SMOOTH = ("matern52", "gaussian")


def read_gradients(given: Any, rows: Rows) -> Tensor:
    """(..., runs, outputs, k), in which NaN is a slope that is not known."""
    if any(rows.inputs.levels):
        raise InputError("gradients cannot go with categorical inputs.")
    if isinstance(given, pd.DataFrame) and rows.inputs.named:
        given = arrays.select_columns("gradients", given, rows.inputs.names)
    values = arrays.read_numbers("gradients", given, rows.y.device)
    (n, m) = rows.y.shape[-2:]
    k = rows.X.shape[-1]
    shape = tuple(values.shape)
    if m == 1 and shape in ((n, k), (n,) * (k == 1)):
        values = values.reshape(n, 1, k)
    if values.shape != (*rows.y.shape, k) or values.isinf().any():
        raise InputError(
            f"gradients has shape {shape}. It needs the shape of y and then a finite number or NaN "
            f"for each of the {k} inputs."
        )
    return values


@dataclass(frozen=True)
class WithGradients(Family):
    """A radial family ρ(s) of the squared distance s, with its derivatives between slopes."""

    name: str
    extra_columns = 1

    def _derivatives(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.name == "gaussian":
            value = (-s / 2).exp()
            return value, -value / 2, value / 4
        t = (5 * s).clamp_min(1e-200).sqrt()
        decay = (-t).exp()
        return (1 + t + 5 * s / 3) * decay, -5 / 6 * (1 + t) * decay, 25 / 12 * decay

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        k = parameters.shape[-1]
        if A.shape[-1] == B.shape[-1] == k:
            return FAMILIES[self.name].matrix(parameters, A, B)
        rates = (-2 * parameters).exp()[..., None, :]
        (A, of_A), (B, of_B) = _split(A, k), _split(B, k)
        s = sum(
            rates[..., j, None] * (A[..., j, None] - B[..., None, :, j]).square() for j in range(k)
        )
        value, first, second = self._derivatives(s)  # type: ignore[arg-type]
        # How s changes along each row's own direction, and along both together.
        by_A = 2 * ((of_A * rates * A).sum(-1, keepdim=True) - (of_A * rates) @ B.mT)
        by_B = 2 * ((of_B * rates * B).sum(-1)[..., None, :] - A @ (of_B * rates).mT)
        plain_A, plain_B = 1 - of_A.sum(-1, keepdim=True), 1 - of_B.sum(-1)[..., None, :]
        mixed = by_A * plain_B + plain_A * by_B - 2 * (of_A * rates) @ of_B.mT
        return value * plain_A * plain_B + first * mixed + second * by_A * by_B


def _split(rows: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The points, and for each row its direction as a unit vector, or zeros for a value."""
    if rows.shape[-1] == k:
        return rows, torch.zeros_like(rows)
    return rows[..., :k], (rows[..., k:] == torch.arange(1, k + 1, device=rows.device)).to(
        rows.dtype
    )


@dataclass(frozen=True, eq=False)
class ObservedGradients:
    """The partial derivatives at a model's distinct points that all its members know."""

    values: Tensor  # (..., n, m, k)
    point: Tensor  # for each derivative
    input: Tensor
    rows: Tensor  # (n, 1 + k): each point's rows in the system; −1 where a derivative is missing

    @classmethod
    def of(cls, gradients: Tensor, points: Points, trend: Trend) -> ObservedGradients:
        first = np.unique(to_numpy(points.point_of_row), return_index=True)[1].tolist()
        values = gradients[..., first, :, :]
        n, _, k = values.shape[-3:]
        known = values.isfinite().transpose(-3, -2).reshape(-1, n, k).all(0)
        point, column = (known & (trend.cube.factor.reshape(-1, k) > 0).all(0)).nonzero().T
        rows = point.new_full((n, 1 + k), -1)
        rows[:, 0] = torch.arange(n, device=known.device)
        rows[point, 1 + column] = n + torch.arange(len(point), device=known.device)
        return cls(values, point, column, rows)

    def _scaled(self, gradients: Tensor, X: Tensor, trend: Trend) -> Tensor:
        """The known ones among gradients (..., n, k), per unit of the scaled inputs."""
        logs, factor = torch.tensor(trend.cube.inputs.logs, device=X.device), trend.cube.factor
        stretch = X.where(logs, 1) / factor.where(factor > 0, 1)
        return (gradients * stretch)[..., self.point, self.input]

    def design(self, X: Tensor, unit: Tensor, basis: Tensor, trend: Trend) -> tuple[Tensor, Tensor]:
        kinds = torch.cat([0 * self.rows[:, 0], 1 + self.input])
        unit = torch.cat([unit, unit[..., self.point, :]], -2)
        unit = torch.cat([unit, kinds[:, None].to(unit).expand(*unit.shape[:-1], 1)], -1)
        derivatives = basis.new_zeros(*basis.shape[:-2], len(self.point), basis.shape[-1])
        if trend.terms != [()]:
            X = X.expand(*basis.shape[:-1], -1)

            def term(j: int, x: Tensor) -> Tensor:
                return trend.basis(x)[..., j] + 0 * x[..., 0]

            columns = (pointwise_gradient(partial(term, j), X) for j in range(basis.shape[-1]))
            derivatives = torch.stack([self._scaled(own, X, trend) for own in columns], -1)
        return unit, torch.cat([basis, derivatives], -2)

    def targets(self, X: Tensor, trend: Trend) -> Tensor:
        """(*members, derivatives), standardised."""
        values = self.values.transpose(-3, -2).squeeze(-3)
        return self._scaled(values, X, trend) / trend.scale[..., None]


@dataclass(frozen=True)
class GradientPredictor(Predictor):
    rows: Tensor

    def leave_one_out(self, refit_trend: bool) -> tuple[Tensor, Tensor]:
        """A point is left out together with its slopes."""
        present, index = self.rows >= 0, self.rows.clamp_min(0)
        both = present[:, :, None] & present[:, None]

        def first_rows(matrix: Tensor) -> Tensor:
            blocks = matrix[..., index[:, :, None], index[:, None]].where(
                both, torch.diag_embed(~present).to(matrix)
            )
            return torch.linalg.inv(blocks)[..., 0, :]

        with_trend = first_rows(self.precision())
        chosen = (
            with_trend
            if refit_trend
            else first_rows(linalg.inverse_from_factor(self.factors.cholesky))
        )
        errors = (chosen * self.factors.weights[..., index] * present).sum(-1)
        return errors, self.process_variance[..., None] * with_trend[..., 0]
