"""The parameters that are calibrated, as the unit cube with a prior on it."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import InputError, listing
from torchdase.methods.calibration.measurements import Measurements
from torchdase.space.inputs import (
    Categorical,
    Input,
    Ordinal,
    Real,
    Uncertain,
    bounds,
    count_of,
    from_unit,
    has_density,
    to_unit,
)
from torchdase.space.region import InputConstraint, LinearConstraint, Region
from torchdase.space.space import Space, coding

# A prior is tabulated at so many points. An input with more values than that counts as real.
_GRID = 2048
# A prior is cut off where this much of it lies beyond.
_TAIL = 1e-4
_LEVELS = np.linspace(_TAIL, 1 - _TAIL, round(1 / _TAIL))
# A prior without a density may have at most so many values.
_MOST_VALUES = 200
# The warp of a scale that is as good as linear.
STRAIGHT = 1e-6


def _range_of(name: str, item: Input) -> Input:
    """The values that a prior allows. A skewed one gets the logarithmic scale that it calls for."""
    if not isinstance(item, Uncertain):
        return item
    if has_density(item):
        low, median, high = from_unit(item, np.array([_TAIL, 0.5, 1 - _TAIL]))
        # The median is then near the middle of the range's logarithms, and far below its own.
        is_skewed = low > 0 and abs(np.log(median**2 / low / high)) < np.log(high / median / 2)
        return Real(low, high, log=bool(is_skewed))
    values = np.unique(from_unit(item, _LEVELS))
    if not 2 <= len(values) <= _MOST_VALUES:
        raise InputError(
            f"The prior of {name!r} has {len(values)} values, but needs from 2 to {_MOST_VALUES}, "
            "or a density. Use td.Uncertain.fitted for a sample."
        )
    return Ordinal(values.tolist())


class Cube:
    """Some inputs as the unit cube, in which each value of a stepped input owns a stretch."""

    def __init__(self, space: Space, device: torch.device) -> None:
        ranges = {name: _range_of(name, item) for name, item in space.items()}
        self.space, self.device = coding(space).with_inputs(ranges), device
        items = list(self.space.values())
        self.is_category = np.array([isinstance(item, Categorical) for item in items])
        self.is_stepped = np.array([count_of(item) <= _GRID for item in items])

    def __len__(self) -> int:
        return len(self.space)

    def encode(self, X: np.ndarray) -> np.ndarray:
        return coding(self.space).to_unit(X)

    def decode(self, u: np.ndarray) -> np.ndarray:
        return coding(self.space).from_unit(u)

    @cached_property
    def _steps(self) -> dict[int, tuple[Tensor, Tensor]]:
        """For each stepped input: the borders between its values, and where those lie."""
        steps, fine = {}, np.linspace(0, 1, 64 * _GRID)
        for j in np.flatnonzero(self.is_stepped).tolist():
            item = self.space[self.space.names[j]]
            values, first = np.unique(from_unit(item, fine), return_index=True)
            parts = (fine[first[1:]], to_unit(item, values))
            steps[j] = tuple(as_float64(part, self.device) for part in parts)
        return steps  # type: ignore[return-value]

    def _indices(self, u: Tensor, j: int) -> Tensor:
        return torch.bucketize(u[..., j].contiguous(), self._steps[j][0], right=True)

    def snapped(self, u: Tensor) -> Tensor:
        """With each stepped input at the value whose stretch it lies in."""
        if not self._steps:
            return u
        u = u.clone()
        for j, (_, places) in self._steps.items():
            u[..., j] = places[self._indices(u, j)]
        return u

    def features(self, u: Tensor) -> Tensor:
        """What distance is measured in: the coordinates, with an indicator for each category."""
        if not self.is_category.any():
            return u
        parts = list(u.split(1, -1))
        for j in np.flatnonzero(self.is_category).tolist():
            levels = torch.arange(len(self._steps[j][1]), device=u.device)
            parts[j] = (self._indices(u, j)[..., None] == levels).to(u)
        return torch.cat(parts, -1)

    @cached_property
    def warps(self) -> np.ndarray:
        """For each input, the c for which log(1 + c·u) is its logarithm, but for a constant.

        A range from zero gets that of a range from a hundredth of its end. Inputs with negative
        values, with categories, or on a logarithmic scale already, are `STRAIGHT`.
        """

        def warp(item: Any) -> float:
            low, high = bounds(item)
            if low < 0 or isinstance(item, Categorical | Ordinal) or getattr(item, "log", False):
                return STRAIGHT
            return high / low - 1 if low > 0 else 99.0

        return np.array([*map(warp, self.space.values())]).clip(STRAIGHT)

    @property
    def feature_warps(self) -> np.ndarray:
        widths = [len(getattr(item, "levels", [0])) for item in self.space.values()]
        return np.repeat(self.warps, widths)


class Parameters(Cube):
    """The inputs that the measurements do not set. Their prior is uniform on the cube, but for
    `Uncertain` ones, and is zero where the constraints on the inputs are broken."""

    def __init__(
        self, whole: Space, region: Region, measurements: Measurements, device: torch.device
    ) -> None:
        items = {n: item for n, item in whole.items() if n not in (measurements.conditions or ())}
        super().__init__(coding(whole).with_inputs(items), device)
        self.columns = [whole.names.index(name) for name in items]
        self._priors = {j: i for j, i in enumerate(items.values()) if isinstance(i, Uncertain)}
        tables = [columns for columns in coding(whole).scenarios.values() if len(columns) > 1]
        if joint := [whole.names[j] for table in tables for j in table if j in self.columns]:
            raise InputError(
                f"Joint scenarios cannot be the prior of {listing(joint)}. Give each a "
                "distribution, and td.Space their correlation."
            )
        self._correlation = coding(whole).full_correlation[np.ix_(self.columns, self.columns)]
        constraints = [_on_parameters(rule, whole, measurements) for rule in region.constraints]
        self.region = Region(self.space, constraints)

    @property
    def has_prior(self) -> np.ndarray:
        return np.isin(np.arange(len(self)), list(self._priors))

    @cached_property
    def _tables(self) -> Tensor:
        """(2, inputs, grid): the prior's log density on the cube, and its normal scores."""
        tables, grid = np.zeros((2, len(self), _GRID)), np.linspace(0, 1, _GRID)
        for j, prior in self._priors.items():
            item = self.space[self.space.names[j]]
            if isinstance(item, Ordinal):
                index = np.searchsorted(item.values, from_unit(item, grid))
                # A table's `cdf` gives the middle of each value's step, so count the quantiles.
                quantiles = from_unit(prior, _LEVELS)
                ends = np.append(0, np.searchsorted(quantiles, item.values, "right") / len(_LEVELS))
                below, above = ends[index], ends[index + 1]
            else:
                edges = (from_unit(item, grid + side / _GRID / 2) for side in (-1, 1))
                below, above = (to_unit(prior, edge) for edge in edges)
                # The cells at the ends reach only half as far.
                below[0], above[-1] = 2 * below[0] - above[0], 2 * above[-1] - below[-1]
            tables[0, j] = np.log((above - below).clip(1e-300))
            tables[1, j] = ndtri(((below + above) / 2).clip(_TAIL, 1 - _TAIL))
        return as_float64(tables, self.device)

    @cached_property
    def prior_spreads(self) -> np.ndarray:
        """Each one's standard deviation on the cube."""
        weights, grid = np.exp(to_numpy(self._tables[0])), np.linspace(0, 1, _GRID)
        means = weights @ grid / weights.sum(1)
        return np.sqrt(weights @ grid**2 / weights.sum(1) - means**2)

    def prior_draws(self, j: int) -> np.ndarray:
        """Evenly spaced quantiles of that parameter's prior, in its own units."""
        item = self._priors.get(j, self.space[self.space.names[j]])
        return from_unit(item, (np.arange(_GRID) + 0.5) / _GRID)

    @cached_property
    def _copula(self) -> Tensor:
        """R⁻¹ − I, for the correlation R of the normal scores."""
        inverse = np.linalg.inv(self._correlation + 1e-9 * np.eye(len(self)))
        return as_float64(inverse - np.eye(len(self)), self.device)

    def log_prior(self, u: Tensor) -> Tensor:
        """The density on the cube, but for a constant and without the constraints."""
        if not self._priors:
            return u.new_zeros(u.shape[:-1])
        place = u.clamp(0, 1) * (_GRID - 1)
        left, inputs = place.floor().clamp_max(_GRID - 2), torch.arange(len(self), device=u.device)
        ends = (self._tables[:, inputs, left.long() + side] for side in (0, 1))
        log_densities, scores = next(ends).lerp(next(ends), place - left)
        return (log_densities - (scores @ self._copula) * scores / 2).sum(-1)

    def allows(self, u: np.ndarray) -> np.ndarray:
        return self.region.allows(self.decode(u))

    def uniform(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points that fill the allowed part of the cube evenly."""
        u = rng.random((count, len(self)))
        if not self.region.constrained:
            return u
        if (is_allowed := self.allows(u)).mean() > 0.2:
            return u[np.resize(np.flatnonzero(is_allowed), count)]
        return self.encode(self.region.walked(count, rng))


def _on_parameters(
    constraint: InputConstraint, whole: Space, measurements: Measurements
) -> InputConstraint:
    """A constraint on all the inputs, as one that must hold in every experiment."""
    if (conditions := measurements.conditions) is None:
        return constraint
    settings = [coding(conditions).point(x) for x in measurements.experiments]
    if not coding(whole).named:
        raise InputError("With conditions and input_constraints, space must be a dict.")
    if not isinstance(constraint, LinearConstraint):
        return partial(_least_margin, constraint, settings)
    given: Any = constraint.coefficients
    weights = (
        given if hasattr(given, "items") else dict(zip(coding(whole).whole, given, strict=True))
    )
    shifts = [
        sum(weights.get(name, 0) * x[name] for name in conditions if weights.get(name))
        for x in settings
    ]
    return LinearConstraint(
        {name: weight for name, weight in weights.items() if name not in conditions},
        None if constraint.low is None else constraint.low - min(shifts),
        None if constraint.high is None else constraint.high - max(shifts),
    )


def _least_margin(function: Any, settings: list[Any], x: dict[str, Any]) -> float:
    return float(np.min([np.min(function(x | setting)) for setting in settings]))
