"""Kriging of an output that is a long series or a curve, in a reduced basis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import numbered
from torchdase._data.columns import Outputs
from torchdase._data.observations import Rows, pool
from torchdase._files.archive import group, write_archive
from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import Device, detached, grad_mode, on_device, to_numpy
from torchdase.errors import InputError, check_count
from torchdase.kriging import storage
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.options import CorrelationChoice
from torchdase.kriging.stochastic import as_model, kriging_for
from torchdase.metamodel.drawn import DrawnRefits
from torchdase.metamodel.noise_shape import Residuals
from torchdase.metamodel.observations import Observations, read_rows
from torchdase.metamodel.protocol import Draws, Folds, ProcessErrors, Refits, Resampling, Smoother
from torchdase.results import ModelPlot, Prediction, RunNoise, Summary, drawn
from torchdase.space.space import SpaceLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KIND = "curve_kriging"
# By default components are added until this share of the variance is left, up to so many.
_LEFT, _MOST_COMPONENTS = 1e-5, 20
_FOLDS = 10


@dataclass(frozen=True)
class _Basis:
    centre: Tensor  # (T,)
    shapes: Tensor  # (r, T), orthonormal
    lost: Tensor  # (T,): the mean square of what a new curve has outside of them

    @classmethod
    def of(cls, curves: Tensor, count: int | None) -> _Basis:
        """The principal components."""
        _, sizes, shapes = torch.linalg.svd(curves - curves.mean(0), full_matrices=False)
        left = to_numpy(sizes.square().flip(0).cumsum(0).flip(0))
        most = int((left > 1e-24 * left[0]).sum())
        count = min(most, count or min(_MOST_COMPONENTS, int((left > _LEFT * left[0]).sum()))) or 1
        folds, outside = min(_FOLDS, len(curves)), []
        for fold in range(folds):
            others = curves[[i for i in range(len(curves)) if i % folds != fold]]
            own = torch.linalg.svd(others - others.mean(0), full_matrices=False)[2][:count]
            new = curves[fold::folds] - others.mean(0)
            outside.append(new - new @ own.T @ own)
        # A component's sign is arbitrary, and must not differ between devices.
        shapes = shapes[:count]
        signs = shapes.take_along_dim(shapes.abs().argmax(1, keepdim=True), 1).sign()
        return cls(curves.mean(0), signs * shapes, torch.cat(outside).square().mean(0))

    def curves(self, scores: Tensor) -> Tensor:
        return self.centre + scores @ self.shapes

    def variances(self, of_scores: Tensor) -> Tensor:
        return of_scores @ self.shapes.square()


@dataclass(frozen=True, repr=False, eq=False)
class _CurvePrediction(Prediction):
    _scores: Prediction
    _basis: _Basis

    def _ends(self, tail: float) -> tuple[Tensor, Tensor]:
        lower, upper = self._scores.interval(1 - 2 * tail)
        lost = NormalDist().inv_cdf(tail) ** 2 * self._basis.lost
        half_width = (self._basis.variances(((upper - lower) / 2).square()) + lost).sqrt()
        return self.mean - half_width, self.mean + half_width


class FittedCurves:
    """A `FittedModel`, made of that of the scores."""

    name = "CurveKriging"

    def __init__(self, scores: FittedKriging, basis: _Basis, rows: Rows) -> None:
        self.scores, self.basis = scores, basis
        self.observations = Observations(rows, pool(rows), rows.inputs)

    def snapshot(self) -> FittedCurves:
        return self

    def widened(self, found: Prediction) -> Prediction:
        basis, outputs = self.basis, self.observations.outputs
        noise = RunNoise(lambda: basis.variances(found.noise_variance) + self._other_noise)
        variance = basis.variances(found.variance) + basis.lost
        return _CurvePrediction(
            basis.curves(found.mean), variance, outputs, found, basis, _noise=noise
        )

    @cached_property
    def _other_noise(self) -> Tensor:
        """(T,): the variance of a run outside the basis, where replications show it."""
        own, shapes = self.observations, self.basis.shapes
        errors = own.rows.y - own.points.means[own.points.point_of_row]
        outside = errors - errors @ shapes.T @ shapes
        return outside.square().sum(0) / max(1, len(errors) - len(own.X))

    def predict(self, X: Any) -> Prediction:
        return self.widened(self.scores.predict(X))

    def gradient(self, X: Any) -> Tensor:
        return self.basis.shapes.T @ self.scores.gradient(X)

    def leave_one_out(self) -> Prediction:
        return self.widened(self.scores.leave_one_out())

    def cross_validate(self, folds: Folds, seed: int) -> Prediction:
        return self.widened(self.scores.cross_validate(folds, seed))

    def residuals(self) -> Residuals:
        own, basis = self.scores.residuals(), self.basis
        shares = basis.variances(own.shares) / basis.shapes.square().sum(0).clamp_min(1e-300)
        noise = basis.variances(own.run_variances) + self._other_noise
        return Residuals(self.observations, basis.curves(own.fitted), shares, noise, own.crn)

    @cached_property
    def smoother(self) -> Smoother:
        def refuse() -> np.ndarray:
            raise InputError("This check is for a model of single outputs, not for CurveKriging.")

        points, left, residuals = self.observations.points, self.leave_one_out(), self.residuals()
        variances = left.variance + residuals.run_variances / points.counts[:, None]
        process = ProcessErrors(to_numpy(points.means - left.mean), to_numpy(variances), None)
        return Smoother(
            to_numpy(residuals.fitted), to_numpy(residuals.shares), refuse, False, process=process
        )

    def draws(self, count: int, sample: Callable[[int], Tensor], rng: np.random.Generator) -> Draws:
        own = self.scores.draws(count, sample, rng)
        width = max(own.width, (1 + own.count) * len(self.basis.centre))
        return Draws(own.count, lambda X: self.basis.curves(own.at(X)), width)

    def refits(self, resampling: Resampling, rng: np.random.Generator) -> Refits:
        return DrawnRefits.of(self, resampling, rng)


class CurveKriging:
    """Kriging of a few principal components, in place of a long series' many outputs.

    Its variances and intervals include what the components leave out.

    Args:
        X: Inputs, (runs, k). Repeated rows are replications.
        Y: Each run's series, (runs, length), all at the same times or places.
        components: How many; by default enough for all but 0.001% of the variance, up to 20.
        correlation: As for `Kriging`, like the options after it.
    """

    def __init__(
        self,
        X: Any,
        Y: Any,
        *,
        components: int | None = None,
        correlation: CorrelationChoice = "auto",
        space: SpaceLike | None = None,
        device: Device = None,
    ) -> None:
        rows = self._rows = detached(read_rows(X, Y, space, device, "Y"))
        points = pool(rows)
        if rows.y.ndim != 2 or min(points.means.shape) < 3:
            raise InputError(
                "Y must be (runs, length), with three or more of each, and no batches."
            )
        count = None if components is None else check_count("components", components)
        with grad_mode(False):
            basis = self._basis = _Basis.of(points.means, count)
        # Equal runs must have equal scores, which a matrix product does not promise.
        distinct, index = rows.y.unique(dim=0, return_inverse=True)
        scores = ((distinct - basis.centre) @ basis.shapes.T)[index]
        names = Outputs(numbered("component ", len(basis.shapes)), False)
        self._scores = kriging_for(
            replace(rows, outputs=names, y=scores), correlation=correlation, link="identity"
        )

    def fit(self, seed: int | None = 0) -> Self:
        """Estimate each component's parameters, all in one batch."""
        self._scores.fit(seed)
        return self

    def snapshot(self) -> FittedCurves:
        """The model as it is now, outside autograd."""
        return FittedCurves(self._scores.snapshot(), self._basis, self._rows)

    def predict(self, X: Any) -> Prediction:
        """The series at points (..., a, k), as (..., a, length). It is differentiable in X."""
        return self.snapshot().predict(X)

    def gradient(self, X: Any) -> Tensor:
        """(..., a, length, k)."""
        return self.snapshot().gradient(X)

    def leave_one_out(self) -> Prediction:
        """Each distinct point's series from the others, with the same basis and parameters."""
        return self.snapshot().leave_one_out()

    @property
    def components(self) -> Tensor:
        """The basis, (components, length)."""
        return self._basis.shapes.clone()

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._rows.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._rows.outputs.names

    def summary(self) -> Summary:
        """The components' parameters and accuracy, as a printable table."""
        (count, length), total = self._basis.shapes.shape, self._rows.y.var(0).sum()
        lost = float(self._basis.lost.sum() / total.clamp_min(1e-300))
        heading = (
            f"{count} components for {length} outputs; a new series has {lost:.2%} outside them"
        )
        return Summary(heading, self._scores.summary().to_frame())

    def plot(self, ax: Axes | None = None, **options: Unpack[ModelPlot]) -> Axes:
        """Draw the series with its band, `at` given inputs. With `output`, as `Kriging.plot`."""
        return drawn(self, ax, options)

    def save(self, path: PathLike) -> None:
        """Write the runs, the basis and the parameters to one file, for `torchdase.load`."""
        (header, tensors), (inner, parts) = (
            self._rows.stored(),
            storage.contents(self.snapshot().scores.state),
        )
        tensors |= {f"scores.{name}": own for name, own in parts.items()}
        tensors |= {f"basis.{name}": own for name, own in vars(self._basis).items()}
        write_archive(path, header | {"kind": KIND, "scores": inner}, tensors)

    def __repr__(self) -> str:
        count, length = self._basis.shapes.shape
        return f"CurveKriging({len(self._rows.y)} runs, {length} outputs, {count} components)"


def restore(
    header: dict[str, Any], tensors: dict[str, Tensor], device: torch.device
) -> CurveKriging:
    model = CurveKriging.__new__(CurveKriging)
    model._rows = on_device(Rows.restored(header, tensors), device)
    model._basis = on_device(_Basis(**group(tensors, "basis.")), device)
    model._scores = as_model(
        *storage.restore(header["scores"], group(tensors, "scores."), device, None, None)
    )
    return model
