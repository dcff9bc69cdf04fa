"""The stationary point and the ridges of a second-order polynomial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.regression.model import Polynomial
from torchdase.results import Result
from torchdase.rsm.steps import least_on_sphere
from torchdase.rsm.surface import At, Surface, every_level, percentile_table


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
        inside: Whether x lies among the runs, where the model can be trusted. It does not if it is
            outside an input's range, or combines inputs as no run did.
        at: The level of each categorical input that all this is for.
        by_level: The stationary point, its value and its kind at each combination of levels.
    """

    x: pd.Series
    value: float
    kind: Literal["minimum", "maximum", "saddle", "ridge"]
    eigenvalues: np.ndarray
    eigenvectors: pd.DataFrame
    inside: bool
    at: dict[str, Any]
    by_level: pd.DataFrame
    _samples: np.ndarray

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Bootstrapped intervals for the stationary point, and then for the eigenvalues."""
        labels = [*self.x.index, *(f"eigenvalue {i + 1}" for i in range(len(self.x)))]
        return percentile_table(self._samples, level, labels)

    def to_frame(self) -> pd.DataFrame:
        table = self.interval()
        table.insert(0, "estimate", [*self.x, *self.eigenvalues])
        return table

    def _heading(self) -> str:
        place = "" if self.inside else ", outside the runs' range"
        levels = "".join(f", for {name} = {level}" for name, level in self.at.items())
        return f"A {self.kind} of {self.value:.6g}{levels}{place}; 90% intervals"

    def __repr__(self) -> str:
        others = f"\n\n{self.by_level.to_string(index=False)}" * (len(self.by_level) > 1)
        remedy = "\nTo settle it, run td.designs.central_composite around it, and fit again."
        return super().__repr__() + ("" if self.inside else remedy) + others


def _second_order(model: Polynomial, output: str | None, at: At) -> Surface:
    surface = Surface(model, output, at)
    if surface.degree < 2:
        raise InputError("model must have second-order terms; fit it with degree=2.")
    return surface


@grad_mode(False)
def canonical_analysis(
    model: Polynomial,
    *,
    output: str | None = None,
    at: At = None,
    n_resamples: int = 1000,
    seed: int | None = 0,
) -> Canonical:
    """Where a second-order polynomial is flat, and whether that is an optimum.

    Each level of a categorical input has its own stationary point. Unless `at` names a level, the
    result is for the one with the least value, or with the greatest if the surface is concave.
    """
    surfaces = [_second_order(model, output, own) for own in every_level(model, at)]
    versions = np.vstack([surfaces[0].coefficients, surfaces[0].resampled(n_resamples, seed)])
    found = [_canonical(surface, versions) for surface in surfaces]
    sign = -1 if all(own.eigenvalues.sum() < 0 for own in found) else 1
    rows = [{**own.at, **own.x, "value": own.value, "kind": own.kind} for own in found]
    return replace(min(found, key=lambda own: sign * own.value), by_level=pd.DataFrame(rows))


def _canonical(surface: Surface, versions: np.ndarray) -> Canonical:
    slopes, curvature = surface.parts(versions)
    coded = -(np.linalg.pinv(curvature, rtol=1e-9, hermitian=True) @ slopes[..., None])[..., 0] / 2
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(curvature))
    X = surface.original(coded)
    kind: Any = "minimum" if values[0, -1] > 0 else "maximum" if values[0, 0] < 0 else "saddle"
    # Along the estimated axes, since sorting each resample's eigenvalues would push them apart.
    along = np.einsum("ij,bik,kj->bj", vectors[0], curvature, vectors[0])
    unclear = (
        percentile_table(along[1:], 0.9, range(along.shape[1])).prod(axis=1, skipna=False) < 0
    ).any()
    if unclear or np.abs(values[0]).min() < 0.01 * np.abs(values[0]).max():
        kind = "ridge"
    return Canonical(
        pd.Series(X[0], surface.names),
        float(surface.table(coded[:1], pd.Index([0])).iloc[0, -2]),
        kind,
        values[0].copy(),
        pd.DataFrame(vectors[0], surface.names),
        bool(surface.inside(coded[:1])[0]),
        surface.at,
        pd.DataFrame(),
        np.hstack([X, along])[1:],
    )


@grad_mode(False)
def ridge_analysis(
    model: Polynomial,
    radii: Sequence[float] = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5),
    *,
    maximize: bool = False,
    output: str | None = None,
    at: At = None,
) -> pd.DataFrame:
    """The best setting at each coded distance from the centre, with its prediction.

    The column `inside` says whether a setting lies among the runs. Where it does not, the
    prediction is an extrapolation, which only runs at that setting can confirm. `at` gives a level
    of each categorical input.
    """
    surface, sign = _second_order(model, output, at), -1 if maximize else 1
    if not all(0 <= radius < np.inf for radius in radii):
        raise InputError(f"radii must be finite and not negative, not {radii!r}.")
    slopes, curvature = surface.parts(sign * surface.coefficients)
    coded = np.array([least_on_sphere(slopes, curvature, radius) for radius in radii])
    table = surface.table(coded, pd.Index(radii, name="radius"))
    return table.assign(inside=surface.inside(coded))
