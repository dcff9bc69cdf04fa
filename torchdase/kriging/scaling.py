"""From the user's units to those of a fit: inputs in the unit cube, and standardised outputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchdase._data import arrays
from torchdase._data.columns import Inputs
from torchdase._data.terms import Term, all_terms, expansion, term_name, term_values
from torchdase._numerics.devices import to_numpy
from torchdase.errors import InputError

TrendName = Literal["constant", "linear", "quadratic"]
TrendFunction = Callable[[Tensor], Tensor]

TREND_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


@dataclass(frozen=True, eq=False)
class UnitCube:
    """Scales the inputs' features to 0..1 on the training points. A constant one becomes 0."""

    inputs: Inputs
    offset: Tensor  # (..., 1, features)
    factor: Tensor

    @classmethod
    def around(cls, inputs: Inputs, X: Tensor) -> UnitCube:
        low, high = inputs.features(X.detach()).aminmax(dim=-2, keepdim=True)
        return cls(inputs, low, torch.where(high - low > 1e-14 * high.abs(), 1 / (high - low), 0))

    def __call__(self, X: Tensor) -> Tensor:
        return (self.inputs.features(X) - self.offset) * self.factor


@dataclass(frozen=True, eq=False)
class Trend:
    """offset + scale · f(x)′β, where offset and scale standardise the output."""

    kind: TrendName | TrendFunction
    cube: UnitCube
    terms: list[Term]
    column_scale: Tensor  # (..., 1, q), by which f is divided
    is_constant: Tensor  # (*members), like the next two
    scale: Tensor
    offset: Tensor
    intercept: Tensor  # (..., q): the β that gives 1 everywhere, or zeros

    @classmethod
    def around(
        cls, kind: TrendName | TrendFunction, cube: UnitCube, X: Tensor, y: Tensor, noise: Tensor
    ) -> Trend:
        X, y = X.detach(), y.detach()
        varying = to_numpy(cube.factor.flatten(0, -2).amax(0)).nonzero()[0].tolist()
        terms = [] if callable(kind) else all_terms(cube.inputs, varying, TREND_DEGREES[kind])
        low, high = _columns(kind, cube, terms, X).detach().aminmax(dim=-2, keepdim=True)
        size = torch.maximum(low.abs(), high.abs())
        constant = (high - low <= 1e-12 * size) & (size > 0)
        centre, spread = y.mean(-1), (y.var(-1, correction=0) + noise.detach().mean(-1)).sqrt()
        is_constant = spread <= 1e-14 * centre.abs()
        scale = torch.where(is_constant, centre.abs() + 1, spread)
        # Without an intercept to absorb it, centring would change the model.
        offset = centre * constant.any(-1).squeeze(-1)
        intercept = torch.where(constant, 1 / low, 0).squeeze(-2)
        size = size.masked_fill(size == 0, 1)
        return cls(kind, cube, terms, size, is_constant, scale, offset, intercept)

    def basis(self, X: Tensor) -> Tensor:
        """(..., points, q) for points in the user's units."""
        return _columns(self.kind, self.cube, self.terms, X) / self.column_scale

    def standardize(self, y: Tensor) -> Tensor:
        return (y - self.offset[..., None]) / self.scale[..., None]

    def restore(self, y: Tensor) -> Tensor:
        return self.offset[..., None] + self.scale[..., None] * y

    def term_names(self) -> list[str]:
        if callable(self.kind):
            return list(arrays.numbered("f", self.column_scale.shape[-1]))
        names = self.cube.inputs.feature_names
        return [term_name(term, names) for term in self.terms]

    def in_original_units(self, coefficients: Tensor) -> Tensor:
        """β for the terms as `term_names` gives them, on unscaled inputs and outputs."""
        scaled = self.scale[..., None] * coefficients / self.column_scale[..., 0, :]
        if callable(self.kind):
            return scaled + self.offset[..., None] * self.intercept
        slope = 2 * self.cube.factor[..., 0, :]
        shift = -slope * self.cube.offset[..., 0, :] - 1
        result = (expansion(self.terms, slope, shift) @ scaled[..., None]).squeeze(-1)
        result[..., 0] += self.offset
        return result


def _columns(
    kind: TrendName | TrendFunction, cube: UnitCube, terms: list[Term], X: Tensor
) -> Tensor:
    if callable(kind):
        return _user_columns(kind, X)
    if len(terms) == 1:
        return X.new_ones(*X.shape[:-1], 1)
    return term_values(2 * cube(X) - 1, terms)


def _user_columns(function: TrendFunction, X: Tensor) -> Tensor:
    rows = X.reshape(-1, X.shape[-1])
    columns = arrays.read_numbers("trend's result", function(rows), X.device)
    if columns.ndim != 2 or len(columns) != len(rows) or columns.shape[1] == 0:
        raise InputError(
            f"trend must map points (n, k) to basis values (n, q), but for "
            f"{tuple(rows.shape)} it gave {tuple(columns.shape)}."
        )
    arrays.check_finite("trend's result", columns, ())
    return columns.reshape(*X.shape[:-1], columns.shape[-1])
