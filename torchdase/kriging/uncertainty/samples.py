"""Many versions of a predictor, of which those with a known shape can be kept."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import as_float64, chunks, joined, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.errors import FitError, InputError, check_choice, check_count
from torchdase.kriging.correlations import Correlation
from torchdase.kriging.predictor import kriging_mean
from torchdase.results import Prediction, percentiles
from torchdase.space.region import read_limits

if TYPE_CHECKING:
    from torchdase.kriging.model import Kriging

_LEAST_ACCEPTED = 20
_CHECKED_POINTS = 256


class PredictorSamples(NamedTuple):
    """Each is f′β + r′a on the standardised scale, with its own parameters."""

    parameters: Tensor  # (B, *members, p), laid out as in `likelihood`
    coefficients: Tensor  # (B, *members, q)
    weights: Tensor  # (B, *members, c)
    centres: Tensor  # (..., c, features)

    def take(self, index: Tensor | slice) -> PredictorSamples:
        return PredictorSamples(
            self.parameters[index], self.coefficients[index], self.weights[index], self.centres
        )


def aligned(values: Tensor, ndim: int) -> Tensor:
    """(B, *members, p) with room after B for the new points' own batch dimensions."""
    return values.reshape(len(values), *[1] * (ndim - values.ndim), *values.shape[1:])


class Ensemble:
    """Tensors have the versions first, then the model's members."""

    def __init__(self, model: Kriging, versions: PredictorSamples) -> None:
        self.model, self.versions, self._original = model, versions, model._predictor()
        self.kept = torch.ones(len(versions.weights), dtype=torch.bool, device=model.device)

    def parameters(self) -> dict[str, Tensor]:
        """Each estimated parameter as (B, ..., m), in the user's units."""
        model, x = self.model, self.versions.parameters
        found: dict[str, Tensor] = {}
        if not model._options.user_kernel:
            names = model._rows.inputs.feature_names
            lengthscales = x[..., : len(names)].exp() / model.cube.factor[..., 0, :]
            found |= {f"lengthscale {name}": lengthscales[..., j] for j, name in enumerate(names)}
            if model._options.has_powers:
                found |= {f"power {name}": x[..., len(names) + j] for j, name in enumerate(names)}
        found["process variance"] = x[..., -2].exp() * model.mean_module.scale.square()
        if model._options.fits_nugget:
            found["nugget"] = x[..., -1].exp()
        return {name: model._lower(values[..., None])[..., 0, :] for name, values in found.items()}

    def predictions(self, X: Tensor, slopes: bool) -> Tensor:
        """Each version's values (B, ..., a, m), or its gradient (B, ..., a, m, k)."""
        return self._evaluate(
            self._standardized, X, slopes, self.model.mean_module.offset[..., None]
        )

    def _standardized(self, points: Tensor, part: slice) -> Tensor:
        """Points have a first dimension for the versions, which may be of size one."""
        x, coefficients, weights = (
            aligned(values[part], points.ndim - 1) for values in self.versions[:3]
        )
        original = self._original.correlation
        correlation = Correlation(original.families, original.choice, x[..., :-2])
        cross = correlation.matrix(self.model.cube(points), self.versions.centres)
        return kriging_mean(cross, self.model.mean_module.basis(points), coefficients, weights)

    def _evaluate(self, function: Any, X: Tensor, slopes: bool, offset: Tensor | float) -> Tensor:
        model, count = self.model, len(self.versions.weights)
        X = model._lift(X)
        X = X.expand(1, *torch.broadcast_shapes(X.shape[:-2], model._members), -1, -1)
        each = X[..., 0].numel() * self.versions.weights.shape[-1] * (X.shape[-1] if slopes else 1)
        scale = model.mean_module.scale[..., None]

        def of_versions(part: slice) -> Tensor:
            if not slopes:
                return model._lower(offset + scale * function(X, part))
            points = X.expand(part.stop - part.start, *X.shape[1:])
            values = pointwise_gradient(lambda x: function(x, part), points)
            return model._lower_gradient(scale[..., None] * values)

        return joined(map(of_versions, chunks(count, each, X.device)), count)


class Resampled(Protocol):
    """Many versions of either kind of metamodel."""

    model: Any

    def predictions(self, X: Tensor, slopes: bool) -> Tensor: ...


@dataclass(frozen=True)
class ShapeConstraint:
    """What is known of every output."""

    signs: list[int]  # for each input: 1 if the output never falls with it, −1 if it never rises
    low: float | None
    high: float | None
    n_resamples: int

    @classmethod
    def read(cls, monotone: Any, bounds: Any, count: int, rows: Rows) -> ShapeConstraint | None:
        if monotone is None and bounds is None:
            return None
        if rows.y.ndim > 2:
            raise InputError("monotone and output_bounds take data without batch dimensions.")
        names, ways = rows.inputs.names, {"increasing": 1, "decreasing": -1}
        given = dict.fromkeys(names, monotone) if isinstance(monotone, str) else monotone or {}
        if not isinstance(given, Mapping):
            raise InputError(
                "monotone must be 'increasing', 'decreasing', or a dict of those by input."
            )
        for name, way in given.items():
            check_choice(
                "A key of monotone",
                name,
                [n for n, own in zip(names, rows.inputs.levels, strict=True) if not own],
            )
            check_choice(f"monotone[{name!r}]", way, ways)
        ends = (-np.inf, np.inf) if bounds is None else read_limits("output_bounds", bounds)
        low, high = (end if np.isfinite(end) else None for end in ends)
        return cls(
            [ways.get(given.get(name, ""), 0) for name in names],
            low,
            high,
            check_count("n_resamples", count, _LEAST_ACCEPTED),
        )

    def holds(self, versions: Resampled, rng: np.random.Generator) -> Tensor:
        """Which versions have the shape at the runs, at the corners, and at points between."""
        model = versions.model
        runs = model._points.X[:_CHECKED_POINTS, : len(self.signs)]
        X = torch.cat([spread_over(model, _CHECKED_POINTS, rng), runs])
        values = versions.predictions(X, False).flatten(1)
        good, slack = values.isfinite().all(1), 1e-6 * model._rows.y.std()
        for end, side in ((self.low, 1), (self.high, -1)):
            if end is not None:
                good &= (side * (values - end) >= -slack).all(1)
        if any(self.signs):
            slopes = versions.predictions(X, True) * as_float64(self.signs, X.device)
            good &= (slopes >= 0).flatten(1).all(1)
        if good.sum() < _LEAST_ACCEPTED:
            raise FitError(
                f"Only {int(good.sum())} of {len(good)} resamples have the known shape, and "
                f"{_LEAST_ACCEPTED} are needed. Check the shape against the data, add runs, try "
                "a more flexible model, or raise n_resamples."
            )
        return good


def spread_over(model: Kriging, count: int, rng: np.random.Generator) -> Tensor:
    """Even points over the range of the runs, with its corners if they are few."""
    inputs, k = model._inputs, len(model._inputs.names)
    X, unit = to_numpy(model._points.X[..., :k]).reshape(-1, k), sobol_points(count, k, rng)
    if k <= 6:
        unit = np.vstack([unit, list(itertools.product([0, 1], repeat=k))])
    low, high, logs = X.min(0), X.max(0), np.array(inputs.logs)
    ratio = np.where(logs, high, 1) / np.where(logs, low, 1)
    points = np.where(logs, low * ratio**unit, low + unit * (high - low))
    categorical = [bool(own) for own in inputs.levels]
    return as_float64(np.where(categorical, points.round(), points), model.device)


def median(samples: Tensor) -> Tensor:
    """The lower of the middle two, so that it is one version's own value."""
    return samples.median(0).values


@dataclass(frozen=True, repr=False, eq=False)
class ShapedPrediction(Prediction):
    """The median and the variance of the accepted versions, with their percentiles as intervals."""

    _ensemble: Ensemble
    _X: Tensor

    @classmethod
    def of(cls, ensemble: Ensemble, X: Tensor) -> ShapedPrediction:
        model = ensemble.model
        mean, variance = _over_points(ensemble, X, lambda s: torch.stack([median(s), s.var(0)]))
        return cls(
            mean, variance, model._rows.outputs, ensemble, X, _noise=lambda: model._noise_of_run(X)
        )

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        lower, upper = _over_points(
            self._ensemble, self._X, lambda samples: percentiles(samples, tail)
        )
        return lower, upper


def _over_points(ensemble: Ensemble, X: Tensor, statistic: Any) -> Tensor:
    parts = chunks(X.shape[-2], len(ensemble.kept) * X.shape[:-2].numel(), X.device)
    found = joined(
        (statistic(ensemble.predictions(X[..., part, :], False)) for part in parts), X.shape[-2], -2
    )
    return ensemble.model._rows.outputs.shaped(found)
