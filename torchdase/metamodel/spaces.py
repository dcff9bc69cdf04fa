"""A metamodel's inputs beside those of a space, over which it is analysed."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchdase._data.columns import Inputs
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import InputError, listing, warn
from torchdase.metamodel.observations import Observations
from torchdase.space.inputs import Categorical, Real
from torchdase.space.space import Space, SpaceLike, as_space, coding, space_behind

# The runs' correlations count as dependence if they leave some direction this share of the variance
# that chance would. A known space declares the inputs independent, so then it takes collinearity.
_CORRELATED, _COLLINEAR = 0.2, 0.003


def range_of(inputs: Inputs, X: np.ndarray) -> Space:
    # An input that never varied gets a range too small to matter.
    ranges = [(x.min(), x.max() + 1e-9 * (abs(x[0]) or 1) * (not np.ptp(x))) for x in X.T]
    items = (
        Categorical(levels) if levels else Real(*ends, log=True) if log else ends
        for levels, log, ends in zip(inputs.levels, inputs.logs, ranges, strict=True)
    )
    return Space(dict(zip(inputs.names, items, strict=True)))


def space_for(own: Observations, space: SpaceLike | None) -> Space:
    """The given space, if it has the model's inputs; or its own; or the range of its runs."""
    inputs = own.inputs
    if own.batch_shape:
        raise InputError("This analysis takes a model without batch dimensions.")
    if space is None:
        return space_behind(inputs) or range_of(inputs, to_numpy(own.X))
    space = as_space(space)
    by_name = inputs.named and coding(space).named
    if len(space) != len(inputs.names) or (by_name and set(space) != set(inputs.names)):
        raise InputError(
            f"space has the inputs {listing(space)}, but the model {listing(inputs.names)}."
        )
    return space


def check_runs_fill(own: Observations, space: SpaceLike | None) -> None:
    """Warn if the runs' inputs depend on each other, where an analysis varies them freely."""
    inputs, known = own.inputs, space_behind(own.inputs) if space is None else as_space(space)
    X = to_numpy(own.X)
    numeric = [j for j, levels in enumerate(inputs.levels) if not levels and np.ptp(X[:, j]) > 0]
    if (known and coding(known).dependent) or not 1 < len(numeric) <= len(X) / 2:
        return
    values, vectors = np.linalg.eigh(np.corrcoef(X[:, numeric].T))
    # Marchenko and Pastur's least eigenvalue is about what independent columns would have.
    least = (1 - (len(numeric) / len(X)) ** 0.5) ** 2
    if values[0] < least * (_COLLINEAR if known else _CORRELATED):
        names = [
            inputs.names[j] for j, v in zip(numeric, vectors[:, 0], strict=True) if abs(v) > 0.1
        ]
        warn(
            f"In the runs, {listing(names)} depend on each other, as shares of a whole do. This "
            "analysis varies them freely, where the model knows nothing, so its answer is "
            "arbitrary. Leave one of them out, or express them through independent inputs."
        )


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
