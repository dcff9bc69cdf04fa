"""What runs tell about a polynomial over a region, before any of them is made.

    f(x)   the q terms at x, in coded values
    M      Σ f(x) f(x)′ over the runs
    W      the mean of f(x) f(x)′ over the region

D-optimal runs have the greatest |M|, and so the most precise coefficients. I-optimal ones have the
least tr(M⁻¹W), the mean variance of a prediction.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from torchdase._data.arrays import distinct_rows
from torchdase._data.columns import Outputs
from torchdase._data.observations import Rows
from torchdase._numerics import linalg
from torchdase._numerics.devices import CPU, as_float64, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.errors import InputError, check_count, listing
from torchdase.regression.basis import Basis
from torchdase.regression.setup import choose_terms
from torchdase.space.inputs import Real, Uncertain
from torchdase.space.region import InputConstraint, Region
from torchdase.space.space import Space, coding

Criterion = Literal["D", "I"]

# So many points stand for the region, and at most so many are candidates for a run.
_SAMPLE, _CANDIDATES = 8192, 3000
_MOST_TERMS = 500


class Intent(NamedTuple):
    """What a design is for."""

    degree: int = 1
    terms: Sequence[str] | None = None
    input_constraints: Sequence[InputConstraint] | None = None


class Information:
    def __init__(self, space: Space, intent: Intent) -> None:
        own = coding(space)
        # As in the classic designs, an uncertain input ends one deviation from its median.
        ranges = {
            name: Real(*ends)
            for (name, item), ends in zip(space.items(), own.levels[:2].T, strict=True)
            if isinstance(item, Uncertain)
        }
        self.region = Region(own.with_inputs({**space, **ranges}), intent.input_constraints)
        self._rng = np.random.default_rng(0)
        X = as_float64(self.even, CPU)
        rows = Rows(own.inputs, Outputs(("y",), True), X, X[:, :1])
        degree = check_count("degree", intent.degree)
        terms = choose_terms(rows, False, degree, True, intent.terms, None)
        if len(terms) > _MOST_TERMS:
            raise InputError(f"That is {len(terms):,} terms, and at most {_MOST_TERMS} are taken.")
        basis = Basis.around(own.inputs, X, False, own.levels[:2].tolist()).with_terms(terms)
        # An input with two values has no square, and shares whose sum is fixed no free one.
        dependent = linalg.dependent_columns(basis(X[:2000]))
        if dependent and intent.terms is not None:
            aliased = listing(basis.names[j] for j in dependent)
            raise InputError(f"No runs in this region can separate {aliased} from the other terms.")
        self._basis = basis.with_terms([own for j, own in enumerate(terms) if j not in dependent])
        self.names, self.degree = self._basis.names, max(map(len, self._basis.terms))

    def terms(self, X: np.ndarray) -> np.ndarray:
        return to_numpy(self._basis(as_float64(X, CPU)))

    @cached_property
    def even(self) -> np.ndarray:
        """Points that fill the region evenly."""
        region, k = self.region, len(self.region.space)
        if coding(region.space).size <= _SAMPLE and region.grid is not None and len(region.grid):
            return region.decode(region.grid)
        X = region.decode(region.from_cube(sobol_points(4 * _SAMPLE, k, self._rng)))
        inside = X[region.allows(X)]
        if len(inside) >= _SAMPLE / 2:
            return inside[:_SAMPLE]
        return region.walked(_SAMPLE, self._rng)

    @cached_property
    def candidates(self) -> np.ndarray:
        """Corners, the middles of edges and faces, and some points inside."""
        region, k = self.region, len(self.region.space)
        if len(self.even) <= _CANDIDATES:
            return self.even
        count = _CANDIDATES // 3
        unit = np.vstack(
            [
                self._rng.integers(levels, size=(count, k)) / (levels - 1)
                for levels in (2, self.degree + 1)
            ]
        )
        z = region.repair(
            np.where(region.levels, region.from_cube(self._rng.random(unit.shape)), unit)
        )
        X = np.vstack([region.decode(z), self.even[:count]])
        return X[distinct_rows(X.round(12))[0]]

    @cached_property
    def moments(self) -> np.ndarray:
        """W."""
        F = self.terms(self.even)
        return F.T @ F / len(F)

    def inverse(self, X: np.ndarray) -> np.ndarray:
        """M⁻¹."""
        F = self.terms(X)
        if dependent := linalg.dependent_columns(as_float64(F, CPU)):
            raise InputError(
                f"These {len(X)} runs cannot separate {listing(self.names[j] for j in dependent)} "
                "from the other terms. Add runs, or name fewer terms."
            )
        root = np.linalg.inv(np.linalg.qr(F, "r"))
        return root @ root.T

    def efficiency(self, X: np.ndarray) -> pd.Series:
        inverse, n, q = self.inverse(X) * len(X), len(X), len(self.names)
        F = self.terms(np.vstack([X[self.region.allows(X, rounded=True)], self.candidates]))
        best = {criterion: self._ideal(F, criterion) for criterion in ("D", "I")}
        mean = np.vdot(inverse, self.moments)
        largest = ((F @ inverse) * F).sum(1).max()
        ratio = np.exp((np.linalg.slogdet(best["D"])[1] - np.linalg.slogdet(inverse)[1]) / q)
        shares = {"D": ratio, "I": np.vdot(best["I"], self.moments) / mean, "G": q / largest}
        inside = self.region.allows(X, rounded=True).all()
        table = {
            f"{name}-efficiency": min(own, 1) if inside else own for name, own in shares.items()
        }
        return pd.Series(table | {"mean variance": mean / n, "largest variance": largest / n})

    def _ideal(self, F: np.ndarray, criterion: str) -> np.ndarray:
        """M⁻¹ of the best weights on these points, by the multiplicative algorithm."""
        weights = np.full(len(F), 1 / len(F))
        for _ in range(2000):
            inverse = np.linalg.inv(F.T * weights @ F)
            form = inverse if criterion == "D" else inverse @ self.moments @ inverse
            gains = ((F @ form) * F).sum(1)
            gains /= weights @ gains
            # By the equivalence theorem, these weights are then within that share of the best.
            if gains.max() < 1.001:
                break
            weights *= gains if criterion == "D" else np.sqrt(gains)
            kept = (weights > 1e-6 / len(F)) | (gains > 1)
            F, weights = F[kept], weights[kept] / weights[kept].sum()
        return inverse

    def power(self, X: np.ndarray, effect: float, alpha: float) -> pd.DataFrame:
        errors, freedom = np.sqrt(self.inverse(X).diagonal()), len(X) - len(self.names)
        if freedom < 1:
            raise InputError(f"{len(X)} runs leave none to test {len(self.names)} terms. Add runs.")
        ranges = np.ptp(self.terms(self.candidates), axis=0)
        critical = scipy.stats.f.isf(alpha, 1, freedom)
        tested = ranges > 0
        ratios = effect / ranges[tested] / errors[tested]
        columns = {
            "power": scipy.stats.ncf.sf(critical, 1, freedom, ratios**2),
            "standard error": (errors * ranges)[tested],
        }
        return pd.DataFrame(columns, pd.Index(np.array(self.names, object)[tested], name="term"))
