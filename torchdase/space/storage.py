"""Inputs as JSON. A distribution is code, so its quantiles or its table stand for it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from torchdase.space.inputs import (
    KINDS,
    Fixed,
    Input,
    Uncertain,
    from_unit,
    has_density,
    options_of,
)
from torchdase.space.scenarios import Marginal, Scenarios

# Quantiles are stored at these normal scores.
_SCORES = np.linspace(-7, 7, 281)
# A discrete distribution is looked at in so many places.
_PROBES = 20_001


class Tabulated:
    """A continuous distribution that is interpolated between its quantiles."""

    def __init__(self, quantiles: np.ndarray) -> None:
        # Workers import this package, and SciPy's interpolation would slow their start.
        from scipy.interpolate import PchipInterpolator

        self.quantiles, self._curve = quantiles, PchipInterpolator(_SCORES, quantiles)

    @classmethod
    def through(cls, probabilities: np.ndarray, quantiles: np.ndarray) -> Tabulated:
        """From a few quantiles; beyond them it is linear in the normal score."""
        from scipy.interpolate import PchipInterpolator

        scores = ndtri(probabilities)
        inside, slopes = _SCORES.clip(scores[0], scores[-1]), np.diff(quantiles) / np.diff(scores)
        beyond = (_SCORES - inside) * np.where(_SCORES < 0, slopes[0], slopes[-1])
        return cls(PchipInterpolator(scores, quantiles)(inside) + beyond)

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return self._curve(ndtri(unit).clip(_SCORES[0], _SCORES[-1]))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return ndtr(np.interp(x, self.quantiles, _SCORES))

    def pdf(self, x: np.ndarray) -> np.ndarray:
        scores = np.interp(x, self.quantiles, _SCORES)
        return np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / self._curve(scores, 1)

    def __repr__(self) -> str:
        return "a stored distribution"


def stored_inputs(inputs: Mapping[str, Input | Fixed]) -> dict[str, Any]:
    tables: dict[Scenarios, int] = {}

    def stored(item: Input | Fixed) -> dict[str, Any]:
        if not isinstance(item, Uncertain):
            return options_of(item)
        if has_density(item):
            return {"kind": "quantiles", "values": from_unit(item, ndtr(_SCORES)).tolist()}
        own = item.distribution if isinstance(item.distribution, Marginal) else _as_table(item)
        table = tables.setdefault(own.scenarios, len(tables))
        return {"kind": "table", "table": table, "column": own.column}

    items = [[name, stored(item)] for name, item in inputs.items()]
    rows = [[own.table.tolist(), own.probabilities.tolist(), own.observed] for own in tables]
    return {"inputs": items, "tables": rows}


def _as_table(item: Uncertain) -> Marginal:
    values = np.unique(from_unit(item, ndtr(np.linspace(-7, 7, _PROBES))))
    masses = np.diff(item.distribution.cdf(values), prepend=0)
    return Marginal(Scenarios(values[:, None], masses / masses.sum(), False), 0)


def restored_inputs(stored: Mapping[str, Any]) -> dict[str, Input]:
    tables = [Scenarios(np.array(a), np.array(b), observed) for a, b, observed in stored["tables"]]

    def restored(kind: str, **options: Any) -> Input:
        if kind == "quantiles":
            return Uncertain(Tabulated(np.array(options["values"])))
        if kind == "table":
            return Uncertain(Marginal(tables[options["table"]], options["column"]))
        return KINDS[kind](**options)

    return {name: restored(**item) for name, item in stored["inputs"]}
