"""A metamodel's inputs beside those of a space, over which it is analysed."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import InputError, listing, warn
from torchdase.metamodel.observations import Observations
from torchdase.space.assumption import EVEN
from torchdase.space.dependence import COLLINEAR, collinear_columns
from torchdase.space.observed import space_of_runs
from torchdase.space.space import Space, SpaceLike, as_space, assumption_of, coding, space_behind

# Runs that are too few to prove a dependence are still warned of, if they leave some direction only
# this share of the variance that chance would. A larger share would warn of sound small designs.
_CORRELATED = 0.2


def _own_space(observations: Observations) -> Space:
    """The space that the model was given, or else the one that its runs stand for."""
    known = space_behind(observations.inputs)
    if known is not None and assumption_of(known) != EVEN.text:
        return known
    points = observations.points
    counts = to_numpy(points.counts).astype(int)
    noisy = bool(points.run_variances.any())
    space = space_of_runs(observations.inputs, to_numpy(observations.X), counts, noisy)
    # A model of several responses carries the bare range of all their runs, which is wider than
    # one response's. That serves a design, but not a sample.
    return space if known is None or coding(space).uncertain else known


def space_for(own: Observations, space: SpaceLike | None) -> Space:
    """The given space, if it has the model's inputs; or its own; or the one of its runs."""
    inputs = own.inputs
    if own.batch_shape:
        raise InputError("This analysis takes a model without batch dimensions.")
    if space is None:
        return _own_space(own)
    space = as_space(space)
    by_name = inputs.named and coding(space).named
    if len(space) != len(inputs.names) or (by_name and set(space) != set(inputs.names)):
        raise InputError(
            f"space has the inputs {listing(space)}, but the model {listing(inputs.names)}."
        )
    return space


def check_runs_fill(own: Observations, space: SpaceLike | None) -> None:
    """Warn if the runs' inputs depend on each other, where an analysis varies them freely."""
    inputs, X = own.inputs, to_numpy(own.X)
    analysed = coding(space_for(own, space))
    if analysed.dependent:
        return
    numeric = [j for j, levels in enumerate(inputs.levels) if not levels and np.ptp(X[:, j]) > 0]
    # A given space declares the inputs independent, so then it takes collinearity.
    share = COLLINEAR if analysed.assumption is None else _CORRELATED
    if names := [inputs.names[numeric[j]] for j in collinear_columns(X[:, numeric], share)]:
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
