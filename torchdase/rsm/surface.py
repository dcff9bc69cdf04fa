"""The shape of a first-order or second-order polynomial, in coded and in original values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.stats

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import (
    InputError,
    check_choice,
    check_count,
    check_level,
    check_probability,
    listing,
)
from torchdase.metamodel.protocol import Resampling, snapshot_of
from torchdase.regression.fitted import FittedPolynomial
from torchdase.regression.model import Polynomial
from torchdase.results import Result
from torchdase.rsm.steps import adapted_descent, least_on_sphere


class Surface:
    """One output of a polynomial in numeric inputs, of degree at most two."""

    def __init__(self, model: Polynomial, output: str | None) -> None:
        fitted = snapshot_of(model)
        if (
            not isinstance(fitted, FittedPolynomial)
            or model.batch_shape
            or fitted.design.options.ranked_inputs
        ):
            raise InputError(
                "model must be a Polynomial without batch dimensions or ranked inputs."
            )
        self.model, basis = fitted, fitted.design.basis
        self.names = list(model.input_names)
        k = len(model.input_names)
        if any(fitted.observations.inputs.levels) or max(map(len, basis.terms)) > 2:
            raise InputError("model must be of degree one or two, in numeric inputs.")
        if output is None and len(model.output_names) > 1:
            raise InputError(f"The outputs are {listing(model.output_names)}; name one as output=.")
        check_choice("output", output or model.output_names[0], model.output_names)
        self.column = model.output_names.index(output) if output else 0
        self.slope, self.shift = to_numpy(basis.slope)[:k], to_numpy(basis.shift)[:k]
        self.coefficients = to_numpy(fitted.fit.coefficients)[:, self.column]

    def parts(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b and B of b′x + x′Bx, for coefficients (..., q)."""
        k, batch = len(self.names), coefficients.shape[:-1]
        slopes, curvature = np.zeros((*batch, k)), np.zeros((*batch, k, k))
        for term, value in zip(
            self.model.design.basis.terms, np.moveaxis(coefficients, -1, 0), strict=True
        ):
            if len(term) == 1 and term[0] < k:
                slopes[..., term[0]] = value
            elif len(term) == 2:
                curvature[..., term[0], term[1]] = value
        return slopes, (curvature + curvature.mT) / 2

    def resampled(self, count: int, seed: int | None) -> np.ndarray:
        """Coded coefficients (count, q); none if the data leave nothing to resample."""
        if len(self.model.observations.rows.y) == len(self.coefficients):
            return np.empty((0, len(self.coefficients)))
        # Resamples of few runs vary too little, where these are scaled as Student's t is.
        method = "parametric" if self.model.observations.quantile is None else "auto"
        asked = Resampling(check_count("n_resamples", count, minimum=2), method)
        refits: Any = self.model.refits(asked, stream(seed, Purpose.BOOTSTRAP))
        return to_numpy(refits.coefficients)[..., self.column]

    def original(self, coded: np.ndarray) -> np.ndarray:
        features = (coded - self.shift) / self.slope
        logs = np.array(self.model.observations.inputs.logs)
        return np.where(logs, np.exp((features * logs).clip(-700, 700)), features)

    def table(self, coded: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """Points in their own units, with the prediction there and its standard error."""
        X = self.original(coded)
        prediction = self.model.predict(X)
        mean, std = (
            to_numpy(part).reshape(len(X), -1)[:, self.column]
            for part in (prediction.mean, prediction.std)
        )
        return pd.DataFrame(
            np.column_stack([X, mean, std]), index, [*self.names, "prediction", "std_error"]
        )


def _percentiles(samples: np.ndarray, level: float, index: Sequence[Any]) -> pd.DataFrame:
    tail = check_level(level)
    ends = np.quantile(samples, [tail, 1 - tail], axis=0).T if len(samples) else np.nan
    return pd.DataFrame(ends, list(index), ["lower", "upper"])


@dataclass(frozen=True, repr=False, eq=False)
class Direction(Result):
    """Where a first-order polynomial improves fastest.

    Attributes:
        direction: A unit vector in coded values, by input.
        origin: Where the path starts, in the inputs' units: the centre, or for the adapted
            direction the point that is predicted best.
        step: For the adapted direction, the coded distance at which the confidence bound is best.
            It is infinite if the slopes are clear; then search along `path`.
    """

    direction: pd.Series
    origin: pd.Series
    step: float
    _surface: Surface
    _start: np.ndarray
    _samples: np.ndarray

    def path(self, distances: Sequence[float] = (0, 1, 2, 3, 4)) -> pd.DataFrame:
        """The settings at these coded distances, with their predictions."""
        if not np.isfinite(distances).all():
            raise InputError(f"distances must be finite, not {distances!r}.")
        coded = self._start + np.outer(distances, self.direction)
        return self._surface.table(coded, pd.Index(distances, name="distance"))

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Bootstrapped intervals for the direction's components."""
        return _percentiles(self._samples, level, self.direction.index)

    def angle(self, level: float = 0.9) -> float:
        """The half-angle in degrees of a cone around the direction that holds the true one."""
        angles = np.degrees(np.arccos((self._samples @ self.direction.to_numpy()).clip(-1, 1)))
        return (
            float(np.quantile(angles, check_probability("level", level))) if len(angles) else np.nan
        )

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"origin": self.origin, "direction": self.direction}).join(
            self.interval()
        )

    def _heading(self) -> str:
        return f"Coded direction, within {self.angle():.3g}° with 90% confidence"


@grad_mode(False)
def steepest_descent(
    model: Polynomial,
    *,
    maximize: bool = False,
    adapted: bool = False,
    alpha: float = 0.1,
    output: str | None = None,
    n_resamples: int = 1000,
    seed: int | None = 0,
) -> Direction:
    """The direction of steepest descent, or ascent, at the centre of a local polynomial.

    Args:
        model: A fitted polynomial.
        maximize: Go uphill.
        adapted: Allow for the slopes' covariance, which also frees the path from how the inputs
            are scaled. It needs a first-order model.
        alpha: The error rate of the one-sided confidence bound that sets the adapted step.
        output: Which output, if there are several.
        n_resamples: The size of the bootstrap behind the intervals.
        seed: Reproduces it.
    """
    surface, sign = Surface(model, output), -1 if maximize else 1
    slopes = (
        sign
        * surface.parts(np.vstack([surface.coefficients, surface.resampled(n_resamples, seed)]))[0]
    )
    if not slopes[0].any():
        raise InputError("The model has no slope at its centre, so there is no direction.")
    start, vectors, step = np.zeros(len(surface.names)), -slopes, np.inf
    if adapted:
        terms, fit = surface.model.design.basis.terms, surface.model.fit
        wanted = [(), *((j,) for j in range(len(start)))]
        if max(map(len, terms)) > 1 or not set(wanted) <= set(terms):
            raise InputError("adapted=True needs a first-order model with every input.")
        rows = [terms.index(term) for term in wanted]
        root = to_numpy(fit.root)[surface.column, rows]
        t = scipy.stats.t.isf(check_probability("alpha", alpha), float(fit.freedom.sum()))
        if not np.isfinite(root).all() or np.linalg.matrix_rank(root[1:]) < len(start):
            # The noise is unknown, but the design's own shape still holds.
            root, t = (
                to_numpy(fit.operator[0, rows] / surface.model.observations.points.counts.sqrt()),
                0.0,
            )
        start, direction, size = adapted_descent(root @ root.T, slopes[0], t)
        vectors = -np.linalg.solve(root[1:] @ root[1:].T, slopes.T).T
        step = size * np.linalg.norm(direction)
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)
    direction, origin = (
        pd.Series(part, surface.names) for part in (vectors[0], surface.original(start))
    )
    return Direction(direction, origin, float(step), surface, start, vectors[1:])


@dataclass(frozen=True, repr=False, eq=False)
class Canonical(Result):
    """The stationary point of a second-order polynomial, and its shape there.

    Attributes:
        x: The stationary point, by input, in their own units.
        value: The prediction there.
        kind: "minimum", "maximum" or "saddle"; "ridge" if an axis has almost no curvature, or
            its 90% interval holds 0.
        eigenvalues: The coded curvature along each axis, from greatest to least.
        eigenvectors: The axes, as columns, in coded values.
        inside: Whether x lies within the range of the runs, where the model can be trusted.
    """

    x: pd.Series
    value: float
    kind: Literal["minimum", "maximum", "saddle", "ridge"]
    eigenvalues: np.ndarray
    eigenvectors: pd.DataFrame
    inside: bool
    _samples: np.ndarray

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Bootstrapped intervals for the stationary point, and then for the eigenvalues."""
        labels = [*self.x.index, *(f"eigenvalue {i + 1}" for i in range(len(self.x)))]
        return _percentiles(self._samples, level, labels)

    def to_frame(self) -> pd.DataFrame:
        table = self.interval()
        table.insert(0, "estimate", [*self.x, *self.eigenvalues])
        return table

    def _heading(self) -> str:
        place = "" if self.inside else ", outside the runs' range"
        return f"A {self.kind} of {self.value:.6g}{place}; 90% intervals"


def _second_order(model: Polynomial, output: str | None) -> Surface:
    surface = Surface(model, output)
    if max(map(len, surface.model.design.basis.terms)) < 2:
        raise InputError("model must have second-order terms; fit it with degree=2.")
    return surface


@grad_mode(False)
def canonical_analysis(
    model: Polynomial, *, output: str | None = None, n_resamples: int = 1000, seed: int | None = 0
) -> Canonical:
    """Where a second-order polynomial is flat, and whether that is an optimum."""
    surface = _second_order(model, output)
    slopes, curvature = surface.parts(
        np.vstack([surface.coefficients, surface.resampled(n_resamples, seed)])
    )
    coded = -(np.linalg.pinv(curvature, rtol=1e-9, hermitian=True) @ slopes[..., None])[..., 0] / 2
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(curvature))
    X, runs = surface.original(coded), to_numpy(surface.model.observations.X)
    kind: Any = "minimum" if values[0, -1] > 0 else "maximum" if values[0, 0] < 0 else "saddle"
    # Along the estimated axes, since sorting each resample's eigenvalues would push them apart.
    along = np.einsum("ij,bik,kj->bj", vectors[0], curvature, vectors[0])
    unclear = (
        _percentiles(along[1:], 0.9, range(along.shape[1])).prod(axis=1, skipna=False) < 0
    ).any()
    if unclear or np.abs(values[0]).min() < 0.01 * np.abs(values[0]).max():
        kind = "ridge"
    return Canonical(
        pd.Series(X[0], surface.names),
        float(surface.table(coded[:1], pd.Index([0])).iloc[0, -2]),
        kind,
        values[0].copy(),
        pd.DataFrame(vectors[0], surface.names),
        bool(((runs.min(0) <= X[0]) & (X[0] <= runs.max(0))).all()),
        np.hstack([X, along])[1:],
    )


@grad_mode(False)
def ridge_analysis(
    model: Polynomial,
    radii: Sequence[float] = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5),
    *,
    maximize: bool = False,
    output: str | None = None,
) -> pd.DataFrame:
    """The best setting at each coded distance from the centre, with its prediction."""
    surface, sign = _second_order(model, output), -1 if maximize else 1
    if not all(0 <= radius < np.inf for radius in radii):
        raise InputError(f"radii must be finite and not negative, not {radii!r}.")
    slopes, curvature = surface.parts(sign * surface.coefficients)
    coded = np.array([least_on_sphere(slopes, curvature, radius) for radius in radii])
    return surface.table(coded, pd.Index(radii, name="radius"))
