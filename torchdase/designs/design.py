"""A design: the runs of an experiment, in coded and in original values."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchdase._data.columns import Inputs
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.designs import aliasing, quality
from torchdase.designs.information import Information, Intent
from torchdase.errors import (
    InputError,
    check_choice,
    check_count,
    check_positive,
    check_probability,
    listing,
)
from torchdase.results import Result
from torchdase.space.inputs import Categorical
from torchdase.space.space import Space, SpaceLike, as_space, coding

Factors = int | SpaceLike

MAX_CELLS = 50_000_000


def read_factors(factors: Factors, low: float = -1.0) -> Space:
    """The space, where a count stands for that many inputs from `low` to 1."""
    if isinstance(factors, numbers.Number):
        return Space([(low, 1.0)] * check_count("The number of inputs", factors))
    return as_space(factors)  # type: ignore[arg-type]


def check_size(runs: int, k: int) -> None:
    if runs * k > MAX_CELLS:
        raise InputError(
            f"That design has {runs:,} runs of {k} inputs, and at most {MAX_CELLS:,} values are "
            "made. Use a fraction, or fewer runs."
        )


def from_coded(name: str, space: Space, coded: np.ndarray) -> Design:
    """A classic design. Rounding an integer input changes its coded value too."""
    for column, (label, item) in zip(coded.T, space.items(), strict=True):
        if isinstance(item, Categorical) and len(np.unique(column)) != len(item.levels):
            raise InputError(
                f"{label!r} has {len(item.levels)} levels, but this design gives each input "
                f"{len(np.unique(column))}. Use full_factorial or orthogonal_array."
            )
    X = coding(space).from_coded(coded)
    exact = coding(space).to_coded(X)
    return Design(name, space, X, np.where(np.abs(exact - coded) < 1e-9, coded, exact) + 0.0)


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """A row for each run. `np.asarray(design)` and `to_frame()` give the original values.

    Attributes:
        name: What kind of design it is.
        space: Its inputs.
    """

    name: str
    space: Space
    _X: np.ndarray
    _coded: np.ndarray
    _filling: bool = False
    _intent: Intent = Intent()  # noqa: RUF009

    def __post_init__(self) -> None:
        object.__setattr__(self, "space", coding(self.space).whole)

    @property
    def _varied(self) -> Space:
        return as_space(self.space)

    @property
    def coded(self) -> np.ndarray:
        """The runs from −1 to 1 between each input's ends; from 0 to 1 if space-filling.

        `Fixed` inputs have no column here.
        """
        return self._coded.copy()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self._X), len(self.space)

    def __len__(self) -> int:
        return len(self._X)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = (
            coding(self._varied).frame(self._X).to_numpy()
            if any(coding(self.space).inputs.words)
            else coding(self.space).widened(self._X)
        )
        return np.array(values, dtype=dtype)

    def to_frame(self, coded: bool = False) -> pd.DataFrame:
        return (
            pd.DataFrame(self.coded, columns=self._varied.names)
            if coded
            else coding(self._varied).frame(self._X)
        )

    def _heading(self) -> str:
        return f"{self.name}: {len(self)} runs of {len(self._varied)} inputs"

    @property
    def _signed(self) -> np.ndarray:
        return 2 * self._coded - 1 if self._filling else self._coded

    def _followed_by(self, name: str, signed: np.ndarray) -> Design:
        coded = (signed + 1) / 2 if self._filling else signed + 0.0
        X = (
            coding(self._varied).from_unit(coded)
            if self._filling
            else coding(self._varied).from_coded(coded)
        )
        if not self._filling:
            exact = coding(self._varied).to_coded(X)
            coded = np.where(np.abs(exact - coded) < 1e-9, coded, exact)
        return replace(
            self, name=name, _X=np.vstack([self._X, X]), _coded=np.vstack([self._coded, coded])
        )

    def foldover(self, inputs: Sequence[str] | None = None) -> Design:
        """These runs, and then their mirror images in all inputs or in the named ones.

        Mirroring all turns resolution III into IV.
        """
        names = (
            self._varied.names
            if inputs is None
            else [inputs]
            if isinstance(inputs, str)
            else inputs
        )
        for name in names:
            check_choice("inputs", name, self._varied.names)
        flips = [-1 if name in names else 1 for name in self._varied]
        return self._followed_by(f"{self.name}, folded over", self._signed * flips)

    def with_center_points(self, n: int = 1) -> Design:
        """These runs, and then n at the centre. Categories take their levels in turn."""
        centre = np.zeros((check_count("n", n, minimum=0), len(self._varied)))
        for j, levels in enumerate(coding(self._varied).inputs.levels):
            if levels:
                centre[:, j] = np.resize(np.linspace(-1, 1, len(levels)), n)
        return self._followed_by(self.name, centre)

    @cached_property
    def _cube(self) -> np.ndarray:
        """The two-level runs as ±1, without centre and axial points."""
        size = np.abs(self._signed)
        corners = self._signed[(size > 1e-9).all(1)]
        if len(corners) == 0 or any(len(np.unique(column)) != 2 for column in corners.T):
            raise InputError(
                f"This is for two-level designs, and {self.name!r} is none. Use alias_matrix."
            )
        return np.where(corners > corners.min(0), 1, -1)

    @property
    def resolution(self) -> float:
        """The length of the shortest word; infinite for a full factorial.

        For a design that is not orthogonal it is the resolution, up to 5, whose effects can be
        estimated. Centre and axial points do not count.
        """
        return aliasing.resolution(self._cube)

    @property
    def word_length_pattern(self) -> tuple[float, ...]:
        """The number of words of length 1, 2, and so on; fractional in a non-regular design."""
        return tuple(aliasing.word_counts(self._cube))

    @property
    def generators(self) -> tuple[str, ...]:
        """How each added input follows from the basic ones, such as "x4 = x1:x2:x3"."""
        return aliasing.generators(self._cube, self._varied.names)

    @property
    def defining_relation(self) -> tuple[str, ...]:
        """The interactions that are constant in the design, the shortest first."""
        return aliasing.defining_relation(self._cube, self._varied.names)

    def aliases(self, order: int = 2) -> aliasing.Aliases:
        """What the estimate of each effect includes, among interactions of up to `order` inputs."""
        return aliasing.alias_table(self._cube, self._varied.names, check_count("order", order))

    def alias_matrix(
        self, fitted: Sequence[str] | None = None, omitted: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """A = (X₁′X₁)⁻¹X₁′X₂ in coded values, so that E(b₁) = β₁ + Aβ₂.

        Args:
            fitted: The terms that are estimated beside the intercept; by default the main effects.
            omitted: The terms that may bias them; by default the other two-factor interactions.
        """
        k, levels = len(self._varied), coding(self._varied).inputs.levels
        many = tuple(own if len(own) > 2 else () for own in levels)
        inputs = Inputs(self._varied.names, True, (False,) * k, many)
        values = np.where([bool(own) for own in many], self._X, self._signed)
        return aliasing.alias_matrix(values, inputs, fitted, omitted)

    def _information(self, degree: int | None, terms: Sequence[str] | None) -> Information:
        intent = self._intent
        if degree is not None or terms is not None:
            intent = intent._replace(degree=1 if degree is None else degree, terms=terms)
        return Information(self._varied, intent)

    def efficiency(
        self, degree: int | None = None, *, terms: Sequence[str] | None = None
    ) -> pd.Series:
        """How well the runs suit a polynomial: by default an optimal design's own, or a plane.

        An efficiency of 0.8 means that ideally spread runs would need only 80% as many: for the
        coefficients (D), for the average prediction (I), or for the worst (G). The variances are
        those of predictions over the region, in units of one run's.
        """
        return self._information(degree, terms).efficiency(self._X)

    def power(
        self,
        effect: float = 2.0,
        degree: int | None = None,
        *,
        noise: float = 1.0,
        alpha: float = 0.05,
        terms: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """How likely each term's t test is to find an effect, and that effect's standard error.

        Args:
            effect: The change in the output from a term's least value to its greatest.
            degree: As for `efficiency`, like `terms`.
            noise: The standard deviation of a run.
            alpha: The size of the tests.
        """
        ratio = check_positive("effect", effect) / check_positive("noise", noise)
        alpha = check_probability("alpha", alpha)
        return self._information(degree, terms).power(self._X, ratio, alpha) * [1, noise]

    def quality(self) -> pd.Series:
        """How well the runs fill the unit cube, and how well they estimate main effects."""
        return quality.measures((self._signed + 1) / 2)


def replicated(design: Design, times: int, first: int = 0) -> Design:
    """With each run from the `first` on made so many times."""
    rows = np.arange(len(design)).repeat(np.where(np.arange(len(design)) < first, 1, times))
    return replace(design, _X=design._X[rows], _coded=design._coded[rows])


def from_table(table: Any, space: SpaceLike | None = None) -> Design:
    """Any runs as a design, to study their aliasing and quality.

    Without a space, each input's least and greatest value are its ends.
    """
    inputs = Inputs.infer(table, CPU) if space is None else coding(as_space(space)).inputs
    X = to_numpy(inputs.read(table, CPU, "table"))
    if space is None:
        if constant := [
            name for name, column in zip(inputs.names, X.T, strict=True) if not np.ptp(column)
        ]:
            raise InputError(
                f"table has a single value of {listing(constant)}; drop it, or give a space."
            )
        items = [
            Categorical(own) if own else (x.min(), x.max())
            for own, x in zip(inputs.levels, X.T, strict=True)
        ]
        space = dict(zip(inputs.names, items, strict=True)) if inputs.named else items
    space = as_space(space)
    return Design("Design", space, X, coding(space).to_coded(X).round(12))
