"""A simulator together with its inputs and what is known about it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdase._numerics.devices import to_numpy
from torchdase.errors import InputError, listing
from torchdase.space.space import Limits, Space, SpaceLike


class Problem:
    """Call it with one point, as a dict or an array; a deterministic one also takes many.

    Attributes:
        space: Its inputs.
        minimum: The least value of its output in that space, where that is known.
        objective: The output that is usually minimised, if there are several.
        constraints: The limits on the other outputs that `minimum` is subject to.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        space: SpaceLike,
        minimum: float | None,
        objective: str | None,
        constraints: Limits,
    ) -> None:
        # This also shows the function's signature, whose `rng` marks a random simulator.
        functools.update_wrapper(self, function)
        self._function, self.space, self.minimum = function, Space(space), minimum
        self.objective, self.constraints = objective, dict(constraints)

    def __call__(self, x: Any, *arguments: Any, **options: Any) -> Any:
        names = self.space.names
        if isinstance(x, Mapping | pd.DataFrame):
            if missing := [name for name in names if name not in x]:
                raise InputError(f"x lacks the input {listing(missing)}.")
            x = np.stack([np.asarray(x[name]) for name in names], -1)
        x = np.asarray(to_numpy(x) if isinstance(x, Tensor) else x, dtype=np.float64)
        if x.shape[-1:] != (len(names),):
            raise InputError(f"x has shape {x.shape}; it needs a value for {listing(names)}.")
        return self._function(np.moveaxis(x, -1, 0), *arguments, **options)

    def __reduce__(self) -> str:
        # The function's name now stands for this object, so it is pickled by that name.
        return self._function.__name__

    def __repr__(self) -> str:
        return f"Problem({self._function.__name__}, {self.space})"


def problem(
    space: SpaceLike,
    minimum: float | None = None,
    objective: str | None = None,
    **constraints: tuple[float | None, float | None],
) -> Callable[[Callable[..., Any]], Problem]:
    """Make a problem of a function that takes an array with the inputs first."""
    return lambda function: Problem(function, space, minimum, objective, constraints)
