"""A metamodel's inputs beside those of a space, over which it is analysed."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import InputError, listing
from torchdase.metamodel.observations import Observations
from torchdase.space.inputs import Categorical
from torchdase.space.space import Space, SpaceLike, as_space, coding


def space_for(own: Observations, space: SpaceLike | None) -> Space:
    """The given space, if it has the model's inputs; by default, the range of its runs."""
    inputs = own.inputs
    if own.batch_shape:
        raise InputError("This analysis takes a model without batch dimensions.")
    if space is None:
        X = to_numpy(own.X)
        items = [
            Categorical(levels) if levels else (x.min(), x.max())
            for levels, x in zip(inputs.levels, X.T, strict=False)
        ]
        return Space(dict(zip(inputs.names, items, strict=True)))
    space = as_space(space)
    by_name = inputs.named and coding(space).named
    if len(space) != len(inputs.names) or (by_name and set(space) != set(inputs.names)):
        raise InputError(
            f"space has the inputs {listing(space)}, but the model {listing(inputs.names)}."
        )
    return space


def for_model(own: Observations, space: Space, X: np.ndarray) -> Tensor:
    """Points of the space, with the model's own order of inputs and of levels."""
    inputs = own.inputs
    if (
        inputs.named
        and coding(space).named
        and (inputs.names, inputs.levels) != (space.names, coding(space).inputs.levels)
    ):
        return own.read(coding(space).frame(X))
    return own.read(as_float64(X, own.device))
