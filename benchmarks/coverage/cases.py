"""Random simulators with known answers, in a fractional design."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from scipy.special import ndtr
from scipy.stats import qmc

NOISES = {
    "normal": scipy.stats.norm(),
    "exponential": scipy.stats.expon(),
    "lognormal": scipy.stats.lognorm(0.8),
}
REPLICATIONS = (3, 5, 20)
# Under common random numbers, the normal scores of a stream's runs have this correlation.
_SHARED = 0.8


class Response(NamedTuple):
    points: np.ndarray
    mean: Callable[[np.ndarray], np.ndarray]
    std: float  # of a run, on average

    @property
    def k(self) -> int:
        return self.points.shape[1]


def _filling(n: int) -> np.ndarray:
    unit = qmc.LatinHypercube(2, optimization="random-cd", rng=0).random(n)
    return (unit - unit.min(0)) / np.ptp(unit, axis=0)


RESPONSES = {
    "smooth": Response(_filling(20), lambda X: 2 + np.sin(4 * X[..., 0]) + X[..., 1] ** 2, 0.5),
    "rough": Response(
        _filling(24),
        lambda X: 1 + abs(3 * X[..., 0] - 1.2) + np.minimum(2 * X[..., 1], 1.1),
        0.3,
    ),
    "queue": Response(
        np.linspace(0, 1, 10)[:, None], lambda X: 1 / (0.9 - 0.75 * X[..., 0]) - 1, 0.5
    ),
}


@dataclass(frozen=True)
class Case:
    noise: str
    replications: int
    crn: bool
    varying: bool
    response: str

    def __str__(self) -> str:
        kind = f"{'varying' if self.varying else 'constant'} {self.noise}"
        return f"{self.response}, {kind}, {self.replications} runs{', CRN' * self.crn}"

    @property
    def own(self) -> Response:
        return RESPONSES[self.response]

    def std(self, X: np.ndarray) -> np.ndarray:
        """Varying noise is in proportion to the mean."""
        mean = self.own.mean
        return self.own.std * (mean(X) / mean(self.own.points).mean()) ** self.varying

    def errors(self, normals: np.ndarray) -> np.ndarray:
        """With mean 0 and variance 1."""
        law: Any = NOISES[self.noise]
        return (law.ppf(ndtr(normals)) - law.mean()) / law.std()

    def scores(self, count: int, n: int, rng: np.random.Generator) -> np.ndarray:
        """(count, n · replications): the errors of runs in the order of `np.repeat`."""
        normals, shared = rng.standard_normal((count, n, self.replications)), _SHARED * self.crn
        common = rng.standard_normal((count, 1, self.replications))
        return self.errors(shared**0.5 * common + (1 - shared) ** 0.5 * normals).reshape(count, -1)

    def streams(self, n: int) -> np.ndarray:
        runs = np.arange(n * self.replications)
        return runs % self.replications if self.crn else runs

    def runs(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Inputs (runs, k), outputs (count, runs) and streams (runs,)."""
        n, X = len(self.own.points), self.own.points.repeat(self.replications, 0)
        return X, self.own.mean(X) + self.std(X) * self.scores(count, n, rng), self.streams(n)


# Noise, replications and CRN are fully crossed; the other two factors are spread over them.
CASES = [
    Case(noise, runs, bool(crn), (i + j + crn) % 2 == 0, list(RESPONSES)[(i + j + crn) % 3])
    for (i, noise), (j, runs), crn in itertools.product(
        enumerate(NOISES), enumerate(REPLICATIONS), (0, 1)
    )
]
