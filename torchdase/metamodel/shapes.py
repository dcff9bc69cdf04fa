"""Known shapes, imposed by Kleijnen and van Beers's acceptance and rejection of resamples."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdase._data.columns import Inputs
from torchdase._numerics.devices import as_float64
from torchdase.errors import FitError, InputError, check_choice, check_count
from torchdase.metamodel.observations import Observations
from torchdase.space.region import read_limits

# Fewer accepted resamples than this give no usable interval.
_LEAST_ACCEPTED = 20
# Until then four times as many are drawn: up to the first number if none passes, or the second.
_MOST_DRAWN = (8_000, 32_000)
# A shape is checked at so many spread points, and as many of the runs.
_CHECKED_POINTS = 256


class _Predictors(Protocol):
    def predictions(self, X: Tensor, gradient: bool) -> Tensor: ...


Drawn = TypeVar("Drawn", bound=_Predictors)


@dataclass(frozen=True)
class ShapeConstraint:
    """What is known of every output."""

    signs: list[int]  # for each input: 1 if the output never falls with it, −1 if it never rises
    low: float | None
    high: float | None
    n_resamples: int

    @classmethod
    def read(
        cls, monotone: Any, bounds: Any, count: int, inputs: Inputs, batch: torch.Size
    ) -> ShapeConstraint | None:
        if monotone is None and bounds is None:
            return None
        if batch:
            raise InputError("monotone and output_bounds take data without batch dimensions.")
        names, ways = inputs.names, {"increasing": 1, "decreasing": -1}
        given = dict.fromkeys(names, monotone) if isinstance(monotone, str) else monotone or {}
        if not isinstance(given, Mapping):
            raise InputError(
                "monotone must be 'increasing', 'decreasing', or a dict of those by input."
            )
        for name, way in given.items():
            check_choice(
                "A key of monotone",
                name,
                [n for n, own in zip(names, inputs.levels, strict=True) if not own],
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

    def accept(
        self,
        draw: Callable[[int], Drawn],
        count: int,
        observations: Observations,
        rng: np.random.Generator,
    ) -> tuple[Drawn, Tensor, int]:
        """Enough refits, which of them have the shape, and how many were drawn."""
        tries = []
        while True:
            refits = draw(count)
            good = self._holds(refits.predictions, observations, rng)
            if (accepted := int(good.sum())) >= _LEAST_ACCEPTED:
                return refits, good, count
            tries.append(f"{accepted} of {count}")
            if count >= _MOST_DRAWN[accepted > 0]:
                raise FitError(
                    f"Only {tries[0]} resamples have the known shape"
                    f"{f', and {tries[-1]} more' * (len(tries) > 1)}; {_LEAST_ACCEPTED} are "
                    "needed. Check the shape against the data, add runs, or try a more flexible "
                    "model."
                )
            count *= 4

    def clamp(self, values: Tensor) -> Tensor:
        """To the known bounds."""
        return values if self.low is self.high is None else values.clamp(self.low, self.high)

    def _holds(
        self,
        predictions: Callable[[Tensor, bool], Tensor],
        observations: Observations,
        rng: np.random.Generator,
    ) -> Tensor:
        """Which refits have the shape at the runs, at the corners, and at points between."""
        X = torch.cat([observations.spread(_CHECKED_POINTS, rng), observations.X[:_CHECKED_POINTS]])
        values = predictions(X, False).flatten(1)
        good, slack = values.isfinite().all(1), 1e-6 * observations.rows.y.std()
        for end, side in ((self.low, 1), (self.high, -1)):
            if end is not None:
                good &= (side * (values - end) >= -slack).all(1)
        if any(self.signs):
            gradients = predictions(X, True) * as_float64(self.signs, X.device)
            good &= (gradients >= 0).flatten(1).all(1)
        return good


def median(samples: Tensor) -> Tensor:
    """The lower of the middle two, so that it is one resample's own value."""
    return samples.median(0).values
