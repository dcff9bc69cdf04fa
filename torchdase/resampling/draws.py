"""Plausible versions of a metamodel, for analyses whose intervals must include its uncertainty."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, chunks, joined, to_numpy
from torchdase.errors import InputError, listing
from torchdase.kriging.model import Kriging
from torchdase.kriging.uncertainty.paths import Paths
from torchdase.kriging.uncertainty.samples import median
from torchdase.regression.refits import Refits
from torchdase.resampling.bootstrap import Metamodel
from torchdase.space.inputs import Categorical
from torchdase.space.space import Space, SpaceLike, as_space, coding


def space_for(model: Metamodel, space: SpaceLike | None) -> Space:
    """The given space, if it has the model's inputs; by default, the range of its runs."""
    inputs = model._inputs
    if model.batch_shape:
        raise InputError("This analysis takes a model without batch dimensions.")
    if space is None:
        X = to_numpy(model._points.X)
        items = [
            Categorical(own) if own else (x.min(), x.max())
            for own, x in zip(inputs.levels, X.T, strict=False)
        ]
        return Space(dict(zip(inputs.names, items, strict=True)))
    space = as_space(space)
    by_name = inputs.named and coding(space).named
    if len(space) != len(inputs.names) or (by_name and set(space) != set(inputs.names)):
        raise InputError(
            f"space has the inputs {listing(space)}, but the model {listing(inputs.names)}."
        )
    return space


def for_model(model: Metamodel, space: Space, X: np.ndarray) -> Tensor:
    """Points of the space, with the model's own order of inputs and of levels."""
    inputs = model._inputs
    if (
        inputs.named
        and coding(space).named
        and (inputs.names, inputs.levels) != (space.names, coding(space).inputs.levels)
    ):
        return model._read_points(coding(space).frame(X))
    return model._read_points(as_float64(X, model.device))


class Draws:
    """The predictor, and then `count` draws: posterior paths, or bootstrapped polynomials."""

    def __init__(
        self,
        model: Metamodel,
        count: int,
        sample: Callable[[int], Tensor],
        rng: np.random.Generator,
    ) -> None:
        """`sample` gives that many points from where the draws will be used."""
        self.model, n = model, len(model._points.counts)
        self._shaped = model._ensemble() if isinstance(model, Kriging) else None
        if self._shaped is not None:
            self._width, self.count = len(self._shaped.kept), min(count, len(self._shaped.kept))
            return
        if isinstance(model, Kriging):
            self._paths = Paths.draw(
                model, count, sample(min(max(3 * n, 100), 600)), rng, calibrated=True
            )
            self._width, self.count = self._paths.weights[0].numel(), count
            return
        beta = model._fit.coefficients[None]
        if count and len(model._rows.y) > beta.shape[1]:
            beta = torch.cat(
                [beta, Refits(model, count, "parametric", model._crn, rng).coefficients]
            )
        self._beta, self._width, self.count = beta, beta[0].numel(), len(beta) - 1

    def __call__(self, X: Tensor) -> Tensor:
        """(1 + count, points, outputs)."""
        parts = (self._at(X[part]) for part in chunks(len(X), self._width, X.device))
        return joined(parts, len(X), 1)

    def _at(self, X: Tensor) -> Tensor:
        if self._shaped is not None:
            samples = self._shaped.predictions(X, False)
            return torch.cat([median(samples)[None], samples[: self.count]])
        if isinstance(self.model, Kriging):
            return self._paths(X)
        return self.model._scale.restore(self.model._terms_at(X) @ self._beta)
