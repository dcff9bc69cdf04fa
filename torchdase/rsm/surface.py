"""The shape of a first-order or second-order polynomial, in coded and in original values."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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
from torchdase.metamodel.evidence import beyond_runs
from torchdase.metamodel.protocol import FittedModel, Resampling, snapshot_of
from torchdase.regression.fitted import FittedPolynomial
from torchdase.regression.model import Polynomial
from torchdase.results import Result
from torchdase.rsm.steps import adapted_descent

At = Mapping[str, Any] | None


def _levels(model: FittedModel) -> dict[str, tuple[Any, ...]]:
    inputs = model.observations.inputs
    return {name: own for name, own in zip(inputs.names, inputs.levels, strict=True) if own}


def every_level(model: Polynomial, at: At) -> list[dict[str, Any]]:
    """All combinations of the levels that `at` leaves open."""
    levels = _levels(snapshot_of(model)) | {name: (own,) for name, own in (at or {}).items()}
    return [dict(zip(levels, own, strict=True)) for own in itertools.product(*levels.values())]


class Surface:
    """One output of a polynomial of degree at most two, at one level of each categorical input."""

    def __init__(self, model: Polynomial, output: str | None, at: At = None) -> None:
        fitted = snapshot_of(model)
        if (
            not isinstance(fitted, FittedPolynomial)
            or model.batch_shape
            or fitted.design.options.ranked_inputs
        ):
            raise InputError(
                "model must be a Polynomial without batch dimensions or ranked inputs."
            )
        self.model, basis, inputs = fitted, fitted.design.basis, fitted.observations.inputs
        self.at, levels = dict(at or {}), _levels(fitted)
        for name in self.at:
            check_choice("A key of at", name, levels)
        if unknown := [name for name, own in levels.items() if self.at.get(name) not in own]:
            raise InputError(
                f"model has the categorical input {unknown[0]!r}; give one of its levels, as "
                f"at={{{unknown[0]!r}: {levels[unknown[0]][0]!r}}}."
            )
        self._codes = np.array(
            [levels[n].index(self.at[n]) if n in levels else 0.0 for n in inputs.names]
        )
        self.numeric = [j for j, own in enumerate(inputs.levels) if not own]
        self.names, sources = [inputs.names[j] for j in self.numeric], inputs.feature_sources
        features = [sources.index(j) for j in self.numeric]
        active = {sources.index(j) + int(self._codes[j]) for j in range(len(inputs.names))}
        # Each term in the numeric inputs alone; None if it is for another level, or a block.
        self.terms = [
            tuple(features.index(j) for j in term if j in features) if set(term) <= active else None
            for term in basis.terms
        ]
        self.degree = max(len(term or ()) for term in self.terms)
        if self.degree > 2 or not self.names:
            raise InputError("model must be of degree one or two, in numeric inputs.")
        if output is None and len(model.output_names) > 1:
            raise InputError(f"The outputs are {listing(model.output_names)}; name one as output=.")
        check_choice("output", output or model.output_names[0], model.output_names)
        self.column = model.output_names.index(output) if output else 0
        self.slope, self.shift = to_numpy(basis.slope)[features], to_numpy(basis.shift)[features]
        self.coefficients = to_numpy(fitted.fit.coefficients)[:, self.column]

    def parts(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b and B of b′x + x′Bx, for coefficients (..., q)."""
        k, batch = len(self.names), coefficients.shape[:-1]
        slopes, curvature = np.zeros((*batch, k)), np.zeros((*batch, k, k))
        for term, value in zip(self.terms, np.moveaxis(coefficients, -1, 0), strict=True):
            if term:
                own: Any = slopes if len(term) == 1 else curvature
                own[..., *term] += value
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
        logs = np.array(self.model.observations.inputs.logs)[self.numeric]
        return np.where(logs, np.exp((features * logs).clip(-700, 700)), features)

    def _with_levels(self, X: np.ndarray) -> np.ndarray:
        """Values of the numeric inputs as whole points of the model."""
        whole = np.tile(self._codes, (len(X), 1))
        whole[:, self.numeric] = X
        return whole

    def inside(self, coded: np.ndarray) -> np.ndarray:
        """Whether each point lies among the runs, by each input's range and by their combination.

        A local polynomial is trusted no further than its design, so there is no margin.
        """
        points = self._with_levels(self.original(coded))
        return ~beyond_runs(self.model.observations, None, points, margin=0)

    def table(self, coded: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """Points in their own units, with the prediction there and its standard error."""
        X = self.original(coded)
        prediction = self.model.predict(self._with_levels(X))
        mean, std = (
            to_numpy(part).reshape(len(X), -1)[:, self.column]
            for part in (prediction.mean, prediction.std)
        )
        return pd.DataFrame(
            np.column_stack([X, mean, std]), index, [*self.names, "prediction", "std_error"]
        )


def percentile_table(samples: np.ndarray, level: float, index: Sequence[Any]) -> pd.DataFrame:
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
        return percentile_table(self._samples, level, self.direction.index)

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
    at: At = None,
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
        at: A level of each categorical input.
        n_resamples: The size of the bootstrap behind the intervals.
        seed: Reproduces it.
    """
    surface, sign = Surface(model, output, at), -1 if maximize else 1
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
        if surface.at or max(map(len, terms)) > 1 or not set(wanted) <= set(terms):
            raise InputError(
                "adapted=True needs a first-order model with every input, all numeric."
            )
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
