"""A polynomial's terms, in coded values of the inputs, their logarithms or their ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._data.columns import Inputs
from torchdase._data.scales import Ranks
from torchdase._data.terms import Term, expansion, term_name, term_values
from torchdase._numerics.devices import as_float64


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
