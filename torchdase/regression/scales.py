"""The scales on which a polynomial is fitted: logarithms, ranks, and coded values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchdase._data.arrays import check_cells
from torchdase._data.columns import Inputs
from torchdase._data.terms import Term, expansion, term_name, term_values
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
    def __init__(self, kind: Transform | None, y: Tensor, names: tuple[str, ...]) -> None:
        if kind == "log":
            check_cells(
                "y", y > 0, names, "not positive", "transform='log' needs positive outputs."
            )
        self.kind, self._ranks = kind, Ranks(y, [True] * len(names)) if kind == "rank" else None

    def __call__(self, y: Tensor) -> Tensor:
        if self._ranks:
            return self._ranks(y)
        return y.log() if self.kind else y

    def restore(self, y: Tensor) -> Tensor:
        if self._ranks:
            return self._ranks(y, inverse=True)
        return y.exp() if self.kind else y


@dataclass(frozen=True)
class Basis:
    """Terms in coded features, which are slope · feature + shift."""

    inputs: Inputs
    ranks: Ranks | None
    terms: list[Term]
    slope: Tensor  # (..., features)
    shift: Tensor

    @classmethod
    def around(cls, inputs: Inputs, X: Tensor, ranked: bool, given: Any) -> Basis:
        """Coded from −1 to 1 between the given ends, or else the data's; as yet without terms."""
        ranks = Ranks(X, [not levels for levels in inputs.levels]) if ranked else None
        features = inputs.features(X.detach() if ranks is None else ranks(X.detach()))
        low, high = features.aminmax(dim=-2)
        if given is not None and not ranked:
            ends = np.pad(given, ((0, 0), (0, len(inputs.names) - len(given[0]))))
            given = inputs.features(as_float64(ends, X.device))
            # An uncertain input's lower end can fall where its logarithm does not exist.
            low, high = (
                end.where(given.isfinite().all(0), own)
                for end, own in zip(given, (low, high), strict=True)
            )
        numeric = [not inputs.levels[source] for source in inputs.feature_sources]
        coded = torch.tensor(numeric, device=X.device) & (high > low)
        slope = torch.where(coded, 2 / (high - low), 1)
        return cls(inputs, ranks, [], slope, torch.where(coded, (high + low) / (low - high), 0))

    def with_terms(self, terms: list[Term]) -> Basis:
        """Centring an input would change a model that lacks its lower powers, so it is left out."""
        present = set(terms)
        lacking = {
            j
            for term in terms
            for i, j in enumerate(term)
            if term[:i] + term[i + 1 :] not in present
        }
        shift = self.shift.clone()
        shift[..., sorted(lacking)] = 0
        return replace(self, terms=terms, shift=shift)

    @property
    def names(self) -> list[str]:
        names = self.inputs.feature_names
        if self.ranks is not None:
            levels = (self.inputs.levels[source] for source in self.inputs.feature_sources)
            names = tuple(
                name if own else f"rank({name})" for name, own in zip(names, levels, strict=True)
            )
        return [term_name(term, names) for term in self.terms]

    def features(self, X: Tensor) -> Tensor:
        return self.inputs.features(X if self.ranks is None else self.ranks(X))

    def __call__(self, X: Tensor) -> Tensor:
        coded = self.features(X) * self.slope[..., None, :] + self.shift[..., None, :]
        return term_values(coded, self.terms)

    def to_original(self) -> Tensor:
        """(..., q, q): from coded coefficients to those in the inputs' own units."""
        return expansion(self.terms, self.slope, self.shift)
