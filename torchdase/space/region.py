"""The part of a space that the constraints on its inputs allow.

A search moves in coordinates z: from 0 to 1 for a numeric input, and the index of its level for a
categorical one.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, milp
from scipy.optimize import LinearConstraint as _Rows

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, check_choice
from torchdase.space.inputs import (
    Integer,
    Ordered,
    Ordinal,
    Real,
    bounds,
    count_of,
    has_words,
    is_stepped,
    nearest,
)
from torchdase.space.space import Space, coding

# Grids up to this size are listed in full; larger ones are only sampled.
MAX_LISTED = 200_000
# A point that so many projections do not bring inside is dropped.
_PROJECTION_ROUNDS = 50
# By this share of their ranges, rounded inputs may miss an equality, and any other limit.
_ROUNDING, _FINE_ROUNDING = 1e-3, 1e-6


def read_limits(name: str, limits: Any) -> tuple[float, float]:
    """A pair (low, high) in which None is no limit."""
    if not isinstance(limits, tuple | list) or len(limits) != 2 or list(limits) == [None, None]:
        raise InputError(f"{name} must be (low, high), with None for an open end, not {limits!r}.")
    if not all(end is None or (isinstance(end, numbers.Real) and end == end) for end in limits):
        raise InputError(f"{name} must have numbers or None as its ends, not {limits!r}.")
    low = -math.inf if limits[0] is None else float(limits[0])
    high = math.inf if limits[1] is None else float(limits[1])
    if low > high:
        raise InputError(f"{name} has its low end above its high end; swap them.")
    return low, high


@dataclass(frozen=True)
class LinearConstraint:
    """low ≤ Σ coefficient · input ≤ high. Equal ends make an equality.

    Args:
        coefficients: A dict by input name, or a number for each input.
        low: The least value, or None.
        high: The greatest value, or None.
    """

    coefficients: Mapping[str, float] | Sequence[float]
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        read_limits("LinearConstraint's (low, high)", (self.low, self.high))

    def _row(self, space: Space) -> list[float]:
        given: Any = self.coefficients
        own, space = coding(space), coding(space).whole
        if isinstance(given, Mapping):
            for name in given:
                check_choice("A key of LinearConstraint", name, space.names)
            given = [given.get(name, 0) for name in space]
        finite = all(isinstance(item, numbers.Real) and math.isfinite(item) for item in given)
        if len(given) != len(space) or not finite or not any(given):
            raise InputError(
                f"LinearConstraint needs a finite coefficient for each of the {len(space)} inputs, "
                f"not all zero; it has {self.coefficients!r}."
            )
        if any(c and has_words(item) for c, item in zip(given, space.values(), strict=True)):
            raise InputError("LinearConstraint cannot weigh a categorical input; use a function.")
        if not any(varied := [given[j] for j in own.columns]):
            raise InputError("LinearConstraint has only Fixed inputs, so it constrains nothing.")
        constant = own.widened(np.zeros(len(varied))) @ given
        limits = read_limits("LinearConstraint", (self.low, self.high))
        return [*varied, *(end - constant for end in limits)]


InputConstraint = LinearConstraint | Callable[[Any], Any]


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def holds(self, z: np.ndarray) -> np.ndarray:
        return ((z >= self.low - 1e-12) & (z <= self.high + 1e-12)).all(-1)


class Region:
    """Draws, repairs and checks points. Functions among the constraints are feasible where ≥ 0."""

    def __init__(self, space: Space, constraints: Sequence[InputConstraint] | None = None) -> None:
        if callable(constraints) or isinstance(constraints, LinearConstraint):
            constraints = [constraints]
        constraints = list(constraints or [])
        if not all(callable(item) or isinstance(item, LinearConstraint) for item in constraints):
            raise InputError("input_constraints must be a list of functions and LinearConstraints.")
        self.space, self.constraints, self.constrained = space, constraints, bool(constraints)
        self._functions = [item for item in constraints if callable(item)]
        items: list[Any] = list(space.values())
        self._stepped: dict[int, Ordered] = {j: o for j, o in enumerate(items) if is_stepped(o)}
        self.stepped = np.array([j in self._stepped for j in range(len(items))])
        self.real = np.array([isinstance(item, Real) for item in items]) & ~self.stepped
        self.levels = np.array([len(levels) for levels in coding(space).inputs.levels])
        self.box = Box(np.zeros(len(items)), np.where(self.levels, self.levels - 1.0, 1.0))
        self.low, self.high = np.array([*map(bounds, items)], dtype=float).T
        # The distance between a stepped input's values, in the coordinates.
        self.notch = self.stepped / np.array([*map(count_of, items)])
        rows = [item._row(space) for item in constraints if isinstance(item, LinearConstraint)]
        table = np.array(rows, dtype=float).reshape(-1, len(items) + 2)
        self._matrix, self._least, self._most = table[:, :-2], table[:, -2], table[:, -1]
        self._slack = 1e-12 * np.abs(self._matrix) @ np.maximum(abs(self.low), abs(self.high))

    def encode(self, X: np.ndarray) -> np.ndarray:
        return np.where(self.levels, X, coding(self.space).to_unit(X))

    def decode(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.levels, z, coding(self.space).from_unit(z))

    def allows(self, X: np.ndarray, rounded: bool = False) -> np.ndarray:
        """Which points, in their own units, are inside the space and meet every constraint.

        Points that a user has run may be `rounded`, as shares of 0.333 are.
        """
        sums, slack, play = X @ self._matrix.T, self._slack, 0.0
        if rounded:
            sizes = self.real * (self.high - self.low)
            equal = self._least == self._most
            slack = slack + np.where(equal, _ROUNDING, _FINE_ROUNDING) * (abs(self._matrix) @ sizes)
            play = _FINE_ROUNDING * sizes
        good = ((sums >= self._least - slack) & (sums <= self._most + slack)).all(-1)
        good &= ((self.low - play <= X) & (self.high + play >= X)).all(-1)
        if rounded:
            good &= (coding(self.space).rounded(X) == X).all(-1)
        if self._functions:
            good[good] = [self.margin(x) >= 0 for x in X[good]]
        return good

    def read_start(self, start: Any) -> np.ndarray:
        """A user's setting as one allowed point, in its own units."""
        x = to_numpy(coding(self.space).inputs.read(start, CPU, "start"))
        if x.shape != (1, len(self.space)):
            raise InputError(f"start must be one point, not {len(x)}.")
        broken = (x[0] < self.low) | (x[0] > self.high)
        if broken.any():
            name = self.space.names[broken.argmax()]
            raise InputError(
                f"start must be inside the space, but has {x[0, broken.argmax()]:g} as {name!r}, "
                f"which is {self.space[name]}."
            )
        steps = coding(self.space).rounded(x)
        if (off := np.abs(x[0] - steps[0]) > 1e-9 * self.notch * (self.high - self.low)).any():
            name, value = self.space.names[off.argmax()], x[0, off.argmax()]
            whole = isinstance(self.space[name], Integer)
            wanted = "a whole number" if whole else f"a value of {self.space[name]}"
            raise InputError(f"start must have {wanted} as {name!r}, not {value:g}.")
        if not self.allows(x := steps, rounded=True)[0]:
            raise InputError("start must be a point that meets input_constraints.")
        return x[0]

    @property
    def has_equalities(self) -> bool:
        return bool((self._least == self._most).any())

    def slacks(self, z: np.ndarray) -> np.ndarray:
        """How well points (..., k) meet each constraint, with steps left unrounded."""
        x = self.decode(z)
        for j, item in self._stepped.items():
            x[..., j] = item._value(z[..., j] / self.notch[j] - 0.5)
        sums, sizes = x @ self._matrix.T, np.abs(self._matrix) @ (self.high - self.low)
        margins = np.full((*x.shape[:-1], 1), np.inf)
        if self._functions:
            margins = np.apply_along_axis(self.margin, -1, x)[..., None]
        slacks = [(sums - self._least) / sizes, (self._most - sums) / sizes, margins]
        return np.concatenate(slacks, -1).clip(-1e6, 1e6)

    def margin(self, x: np.ndarray) -> float:
        """The least value of the constraint functions at one point."""
        point, least = coding(self.space).point(x), math.inf
        for function in self._functions:
            value = function(point)
            if not isinstance(value, float):
                if value is None or np.asarray(value).dtype.kind not in "iuf":
                    raise InputError(
                        "A function in input_constraints must return a number that is at least 0 "
                        f"where x is feasible, such as limit - use, not {value!r}."
                    )
                value = float(np.min(value))
            if not value >= least:
                least = value if value == value else -math.inf
        return least

    def repair(self, z: np.ndarray) -> np.ndarray:
        """The allowed points among z, after rounding and a move onto the linear constraints."""
        if not self.constrained and self.real.all():
            return z.clip(0, 1)
        X = self.decode(z.clip(*self.box))
        if len(self._matrix):
            X = self.project(X, self.real | self.stepped)
            if self.stepped.any():
                X = self.project(self._round(X), self.real)
        return self.encode(X[self.allows(X)] if self.constrained else X)

    def project(self, X: np.ndarray, movable: np.ndarray) -> np.ndarray:
        """Least-norm moves onto the broken constraints; an input that meets a bound stays there."""
        X, free = X.copy(), np.tile(movable * (self.high - self.low) ** 2, (len(X), 1))
        active = np.tile(self._least == self._most, (len(X), 1))
        todo = np.arange(len(X))
        for _ in range(_PROJECTION_ROUNDS):
            sums = X[todo] @ self._matrix.T
            # Aim a little inside, so that rounding does not break an inequality.
            inset = np.where(self._least < self._most, self._slack, 0)
            gaps = sums.clip(self._least + inset, self._most - inset) - sums
            broken = np.abs(gaps) > self._slack / 2
            keep = broken.any(-1) & free[todo].any(-1)
            todo, gaps = todo[keep], gaps[keep]
            if len(todo) == 0:
                break
            active[todo] |= broken[keep]
            rows = self._matrix * active[todo, :, None]
            weighted = rows * free[todo, None]
            multipliers = np.linalg.pinv(weighted @ rows.mT, hermitian=True) @ gaps[..., None]
            moved = X[todo] + (weighted * multipliers).sum(1)
            X[todo] = moved.clip(self.low, self.high)
            free[todo] *= X[todo] == moved
            todo = todo[np.abs(multipliers).any((1, 2))]
        return X

    def _round(self, X: np.ndarray) -> np.ndarray:
        """Carry each rounding error on to the next stepped input, to keep their sum."""
        X, carried = X.copy(), np.zeros(len(X))
        for j, item in self._stepped.items():
            wanted = X[:, j] + carried * self._matrix[:, j].any()
            rounded = nearest(item, wanted).clip(self.low[j], self.high[j])
            carried, X[:, j] = carried + X[:, j] - rounded, rounded
        return X

    def from_cube(self, unit: np.ndarray, box: Box | None = None) -> np.ndarray:
        """Points of the unit cube spread over the box, before any repair."""
        low, high = box or self.box
        codes = np.minimum(np.floor(unit * self.levels), self.levels - 1)
        return np.where(self.levels, codes, low + unit * (high - low))

    def sample(self, count: int, rng: np.random.Generator, box: Box | None = None) -> np.ndarray:
        """Up to `count` allowed points; at least one, if no box is given."""
        z = self.repair(self.from_cube(rng.random((count, len(self.space))), box))
        if box is None and len(z) < max(1, count // 8):
            # The region is thin: walk through it from the points that are known.
            z = np.vstack([z, self._anchors])
            for _ in range(8):
                z = np.vstack([z, self.around(z, count, rng, (0.01, 0.5))])
                z = z[distinct_rows(z)[0]]
                if len(z) >= count // 2:
                    break
        return z[:count]

    def walked(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points in their own units that fill even a thin region evenly, as repaired ones do not.

        Many walkers take Metropolis steps that keep to the equalities.
        """
        X = self.decode(self.sample(count, rng))
        X = X[rng.integers(len(X), size=count)]
        inner = np.where(self.real, (X + X[rng.permutation(count)]) / 2, X)
        X = np.where(self.allows(inner)[:, None], inner, X)
        if self.real.any():
            equal = self._matrix[self._least == self._most][:, self.real]
            free = np.eye(self.real.sum()) - np.linalg.pinv(equal) @ equal
            for _ in range(30 if self._functions else 20 * len(free)):
                # The difference of two walkers has the region's own shape and size.
                gaps = (X[rng.permutation(count)] - X[rng.permutation(count)])[:, self.real]
                moved = X.copy()
                moved[:, self.real] += gaps @ free * rng.random((count, 1)) ** 2
                X = np.where(self.allows(moved)[:, None], moved, X)
        return X

    def around(
        self,
        centres: np.ndarray,
        count: int,
        rng: np.random.Generator,
        scales: tuple[float, float],
        box: Box | None = None,
    ) -> np.ndarray:
        """Allowed points among `count` random moves from the centres, of sizes within `scales`."""
        return self.repair(
            self.perturbed(centres[rng.integers(len(centres), size=count)], rng, scales, box)
        )

    def perturbed(
        self,
        z: np.ndarray,
        rng: np.random.Generator,
        scales: tuple[float, float],
        box: Box | None = None,
    ) -> np.ndarray:
        """One such move from each point, before any repair."""
        count = len(z)
        size = np.exp(rng.uniform(math.log(scales[0]), math.log(scales[1]), (count, 1)))
        # Moving a few inputs at a time keeps a good point good in many dimensions.
        draws = rng.random(z.shape)
        moving = draws <= np.maximum(rng.random((count, 1)) * 1.5, draws.min(1, keepdims=True))
        steps = rng.normal(size=z.shape)
        # A stepped input moves by a whole step, also when the scale is smaller than one.
        notch = self.notch * (rng.random(z.shape) < 0.5)
        moved = (z + moving * steps * np.maximum(size, notch)).clip(*(box or self.box))
        if self.levels.any():
            switch = moving & (rng.random(z.shape) < 0.3)
            other = self.from_cube(rng.random(z.shape))
            moved = np.where(self.levels, np.where(switch, other, z), moved)
        return moved

    @cached_property
    def grid(self) -> np.ndarray | None:
        """Every allowed point, if there are few enough to list."""
        if coding(self.space).size > MAX_LISTED:
            return None
        axes = [np.arange(count) for count in self.levels]
        for j, item in self._stepped.items():
            axes[j] = item._value(np.arange(count_of(item)))
        X = np.array(list(itertools.product(*axes)))
        return self.encode(X[self.allows(X)])

    @cached_property
    def _anchors(self) -> np.ndarray:
        """Some allowed points, found with more effort than sampling takes."""
        rng, k = np.random.default_rng(0), len(self.space)
        found = self.grid
        if found is None:
            found = self.repair(self.from_cube(rng.random((20_000, k))))
        if len(found) == 0 and self.grid is None:
            found = self._solve_linear(rng) if not self._functions else self._climb(rng)
        if len(found) == 0:
            raise InputError(
                "No point was found that meets input_constraints. A function there must be at "
                "least 0 where x is feasible, and an equality must be a LinearConstraint."
            )
        return found[rng.permutation(len(found))[:1000]]

    def _solve_linear(self, rng: np.random.Generator) -> np.ndarray:
        """In which an input with regular steps is the number of them."""
        step, whole = np.ones(len(self.space)), ~self.real
        for j, item in self._stepped.items():
            whole[j] = not isinstance(item, Ordinal)
            step[j] = getattr(item, "step", 1)
        start, sizes = self._matrix @ self.low, (self.high - self.low) / step
        rows = _Rows(self._matrix * step, self._least - start, self._most - start)
        limits = Bounds(0, np.where(whole, sizes.round(), sizes))
        costs = rng.normal(size=(20, len(self.space))) / sizes
        solved = (milp(c, constraints=rows, bounds=limits, integrality=whole).x for c in costs)
        X = np.array([x for x in solved if x is not None]).reshape(-1, len(self.space))
        return self.repair(self.encode(self.low + step * np.where(whole, X.round(), X)))

    def _climb(self, rng: np.random.Generator) -> np.ndarray:
        """Raise the constraint functions' least value until it is not negative."""
        linear = Region(self.space)
        linear.__dict__.update(self.__dict__, _functions=[])
        z = linear.sample(500, rng)
        for _ in range(100):
            margins = np.array([self.margin(x) for x in self.decode(z)])
            if margins.max() >= 0:
                return z[margins >= 0]
            z = z[np.argsort(-margins)[:10]]
            z = np.vstack([z, linear.around(z, 200, rng, (1e-4, 0.3))])
        return z[:0]
