"""The error of averaging over a finite set of environments.

With a very smooth output it is most of the error, since the metamodel has hardly any.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchdase._numerics.streams import Purpose, stream
from torchdase.robust.environment import Environment
from torchdase.robust.responses import Response
from torchdase.robust.routes import Route

# So many other sets of the same size are held against one that is so many times as large.
_REPEATS, _LARGER = 8, 16
_MOST_POINTS = 2**15


@dataclass(frozen=True)
class Quadrature:
    build: Callable[[int, np.random.Generator], Environment]
    size: int
    route: Route
    seed: int

    def errors(self, statistic: Callable[[Response], np.ndarray], count: int) -> np.ndarray:
        """(count, ...): what a statistic's true value may be, less its estimate.

        They mix the other sets' errors in the same way for any statistic, and so keep correlations.
        """

        def on(key: int, size: int) -> np.ndarray:
            rng = stream(self.seed, Purpose.ENVIRONMENT, key)
            return statistic(self.route.response(self.build(size, rng), 0, rng))

        truth = on(_REPEATS, max(self.size, min(_LARGER * self.size, _MOST_POINTS)))
        errors = np.nan_to_num([truth - on(key, self.size) for key in range(_REPEATS)])
        rng = stream(self.seed, Purpose.ENVIRONMENT, _REPEATS + 1)
        mixtures = (
            rng.standard_normal((count, _REPEATS)) / rng.chisquare(_REPEATS, (count, 1)) ** 0.5
        )
        return np.tensordot(mixtures, errors, 1)
