"""The one interface of the bootstrap, validation, sensitivity analysis, plots and reports.

A `Metamodel` may be trained further or changed, so an analysis takes a snapshot of it. That
`FittedModel` has observations, predictions, leave-one-out weights, refits and draws.

Shapes have n distinct points, a new points, k inputs, m outputs and B resamples.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from torchdase._data.observations import Points, Rows
from torchdase._numerics.devices import chunks, joined
from torchdase.errors import InputError
from torchdase.metamodel.error_law import ErrorLaw
from torchdase.metamodel.links import RangeLink
from torchdase.metamodel.noise_shape import Residuals
from torchdase.metamodel.observations import Observations
from torchdase.metamodel.shapes import ShapeConstraint
from torchdase.results import Prediction

# The indices of the points to fit, (folds, fitted), and of those to predict, (folds, left out).
Folds = Iterable[tuple[Tensor, Tensor]]


@runtime_checkable
class Metamodel(Protocol):
    """What every analysis takes: `Kriging`, `Polynomial`, or a subclass of `CustomMetamodel`."""

    def snapshot(self) -> FittedModel:
        """The model as it is now, outside autograd. Later changes to the model leave it alone."""


class FittedModel(Metamodel, Protocol):
    @property
    def name(self) -> str: ...

    @property
    def observations(self) -> Observations: ...

    @property
    def smoother(self) -> Smoother: ...

    def predict(self, X: Any) -> Prediction: ...

    def gradient(self, X: Any) -> Tensor: ...

    def leave_one_out(self) -> Prediction:
        """Each distinct point predicted from the others, with the parameters kept."""

    def cross_validate(self, folds: Folds, seed: int) -> Prediction:
        """Each distinct point predicted by a model that is fitted anew without its fold."""

    def residuals(self) -> Residuals: ...

    def refits(self, resampling: Resampling, rng: np.random.Generator) -> Refits: ...

    def draws(self, count: int, sample: Callable[[int], Tensor], rng: np.random.Generator) -> Draws:
        """`sample` gives that many points from where the draws will be used."""


def snapshot_of(model: Any) -> FittedModel:
    if not isinstance(model, Metamodel):
        raise InputError(f"model must be a fitted metamodel, not {type(model).__name__}.")
    return model.snapshot()


class ProcessErrors(NamedTuple):
    """The leave-one-out errors of a model that expects some even without noise; each (n, m)."""

    errors: np.ndarray
    variances: np.ndarray
    noise: np.ndarray | None  # the known variance of each mean, if that is independent and exact


class Working(NamedTuple):
    """The working responses of a model with a link, of which that model is a linear function."""

    link: RangeLink
    rows: Rows
    points: Points
    latent: Tensor  # (n, m): where the link is linearised
    # At new points (a, k): the latent value, its variance, and that of a run's working response.
    at: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Smoother:
    """The model as a linear function of the points' means, on the scale of the fit."""

    fitted: np.ndarray  # (n, m)
    residual_shares: np.ndarray  # (n, m): 1 − leverage, the residual over the leave-one-out error
    leave_one_out_weights: Callable[[], np.ndarray]  # (m, n, n), from the means to those errors
    crn: bool  # whether the runs used common random numbers
    white_noise: bool = False  # whether the model takes all runs' noise for the same
    process: ProcessErrors | None = None  # None for a regression, to which all error is noise
    # For a regression at new points (a, k): its mean, variance and degrees of freedom, and a run's
    # variance; each (a, m).
    at: Callable[[Tensor], tuple[Tensor, Tensor, Tensor, Tensor]] | None = None
    working: Working | None = None  # in place of the observations' own rows and points


def leave_one_out_weights(residual_weights: np.ndarray, least: float = 0.0) -> np.ndarray:
    """From I − H, or Kriging's precision P, each row over its diagonal: Allen's PRESS identity.

    A point whose diagonal is not above `least` cannot be left out, and has NaN.
    """
    own = np.einsum("mii->mi", residual_weights)[..., None]
    return residual_weights / np.where(own > least, own, np.nan)


def over_folds(folds: Folds, predict: Callable[[Tensor, Tensor], Tensor], like: Tensor) -> Tensor:
    """Means and variances (2, ..., n, m), from each batch of folds' (2, folds, ..., left, m)."""
    moments = like.new_empty(2, *like.shape)
    for fitted, left_out in folds:
        moments[..., left_out, :] = predict(fitted, left_out).movedim(1, -3)
    return moments


def in_folds(values: Tensor, index: Tensor, like: Tensor) -> Tensor:
    """Rows of (..., n, columns) as (folds, ..., rows, columns), with the batch shape of `like`."""
    return values.expand(*like.shape[:-2], -1, -1)[..., index, :].movedim(-3, 0)


class Resampling(NamedTuple):
    """What the user asked of `bootstrap`."""

    count: int  # type: ignore[assignment]
    method: str = "auto"
    crn: bool | None = None
    shape: ShapeConstraint | None = None


class Refits(ABC):
    """A metamodel fitted to many resamples, which are the first dimension of every tensor."""

    method: str
    crn: bool
    kept: Tensor  # (resamples,): which of them are among the B refits
    means: Tensor  # (B, ..., n, m): what each was fitted to
    normal_intervals = False  # in place of percentiles
    predicts_median = False  # of the refits, in place of the model's own prediction

    @property
    def drawn(self) -> int:
        return len(self.kept)

    @abstractmethod
    def predictions(self, X: Tensor, gradient: bool) -> Tensor:
        """Each refit's values (B, ..., a, m), or its gradient (B, ..., a, m, k)."""

    @abstractmethod
    def parameters(self) -> dict[str, Tensor]:
        """Each estimated parameter as (B, ..., m), in the user's units."""

    def samples(self, X: Tensor, centre: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """What the truth may be where the model itself says `centre`, and the error's variance."""
        samples = self.predictions(X, gradient)
        return samples, (samples - samples.mean(0)).square().sum(0) / (len(samples) - 1)

    def error_law(
        self, X: Tensor, centre: Tensor, variance: Tensor, gradient: bool
    ) -> ErrorLaw | None:
        """For calibrated intervals around `centre`, where the resamples have this `variance`.

        None if their percentiles are calibrated already.
        """
        return None


class Accepted(Refits):
    """The refits that have a known shape."""

    method, predicts_median = "accepted", True

    def __init__(self, refits: Refits, kept: Tensor, shape: ShapeConstraint) -> None:
        self._refits, self.kept, self.crn, self.means = refits, kept, refits.crn, refits.means[kept]
        self._shape = shape

    @classmethod
    def among(
        cls,
        draw: Callable[[int], Refits],
        asked: Resampling,
        observations: Observations,
        rng: np.random.Generator,
    ) -> Refits:
        """Or all the refits, if no shape is known."""
        if asked.shape is None:
            return draw(asked.count)
        refits, kept, _ = asked.shape.accept(draw, asked.count, observations, rng)
        return cls(refits, kept, asked.shape)

    def error_law(
        self, X: Tensor, centre: Tensor, variance: Tensor, gradient: bool
    ) -> ErrorLaw | None:
        """The accepted ones alone vary too little, since a truth at the shape's edge is cut off."""
        whole = self._refits.samples(X, centre, gradient)[1]
        law = self._refits.error_law(X, centre, whole, gradient)
        return law if law is None or gradient else law.within(self._shape.clamp)

    def predictions(self, X: Tensor, gradient: bool) -> Tensor:
        return self._refits.predictions(X, gradient)[self.kept]

    def parameters(self) -> dict[str, Tensor]:
        return {name: values[self.kept] for name, values in self._refits.parameters().items()}


@dataclass(frozen=True, eq=False)
class Draws:
    """The predictor, and then `count` functions that the truth may plausibly be."""

    count: int
    at: Callable[[Tensor], Tensor]  # from points (a, k) to (1 + count, a, m)
    width: int  # the size of the arrays that one point needs

    def __call__(self, X: Tensor) -> Tensor:
        parts = (self.at(X[part]) for part in chunks(len(X), self.width, X.device))
        return joined(parts, len(X), 1)
