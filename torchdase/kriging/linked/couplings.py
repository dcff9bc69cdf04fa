"""The ways in which a response may rest on others, and their combinations into candidate models.

    response t = βₜ + Σ ρₜₛ · response s + Mₜ(x)

The sum is over the response's *parents* s, and Mₜ is a Gaussian process of its own. A *coupling* is
one choice of parents, slopes ρ and process. A response may have several, each with a weight. A
*candidate* is a whole model, with one coupling for each response.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

# A coupling with less weight is dropped: it would cost as much as any other, and barely show.
_LEAST_WEIGHT = 0.005


class Coupling(NamedTuple):
    """One model of one response, as plain numbers. Without parents it is plain Kriging."""

    task: int
    parents: Sequence[int]
    slopes: Sequence[float]  # ρ, between standardised responses
    family: str
    parameters: Sequence[float]  # the log lengthscales, in the unit cube
    variance: float  # of the process
    nugget: float  # a variance
    weight: float = 1.0  # those of a task add up to 1


class Scored(NamedTuple):
    """A coupling with the logarithm of its weight, up to a constant for its task."""

    coupling: Coupling
    score: float


def weighed(alternatives: Sequence[Scored], temperature: float = 1.0) -> list[Coupling]:
    """One task's couplings, the heaviest first, with weights in proportion to exp(score / T)."""
    weights = softmax(np.array([score for _, score in alternatives]) / temperature)
    heavy = [j for j in np.argsort(-weights, stable=True) if weights[j] >= _LEAST_WEIGHT]
    total = weights[heavy].sum()
    return [alternatives[j].coupling._replace(weight=float(weights[j] / total)) for j in heavy]


def tasks_of(couplings: Sequence[Coupling]) -> list[int]:
    """The tasks that have these couplings, in order of appearance."""
    return list(dict.fromkeys(coupling.task for coupling in couplings))


class Candidates(NamedTuple):
    """Whole models, in which the responses take their couplings independently of each other."""

    couplings: list[Coupling]  # those that some candidate uses
    choice: np.ndarray  # (C, T): for each task in turn, an index into the couplings
    weights: np.ndarray  # (C,), adding up to 1

    @classmethod
    def of(cls, couplings: Sequence[Coupling], most: int) -> Candidates:
        """All combinations of the couplings, or a sample of them if there are more than `most`.

        The sample is a Latin hypercube, so each coupling keeps its weight to within 1 / most.
        """
        task = np.array([coupling.task for coupling in couplings])
        shares = np.array([coupling.weight for coupling in couplings])
        options = [np.flatnonzero(task == number) for number in tasks_of(couplings)]
        if math.prod(map(len, options)) <= most:
            choice = np.array([*itertools.product(*options)])
            weights = shares[choice].prod(1)
        else:
            columns = []
            for place, indices in enumerate(options):
                # An irrational step of its own shuffles each task, alike in any version of NumPy.
                order = np.argsort(np.arange(most) * math.sqrt(4 * place + 2) % 1)
                columns.append(indices[shares[indices].cumsum().searchsorted(order / most)])
            choice, weights = np.unique(np.column_stack(columns), axis=0, return_counts=True)
        used = np.unique(choice)
        return cls([couplings[j] for j in used], used.searchsorted(choice), weights / weights.sum())

    def loadings(self, task_count: int) -> np.ndarray:
        """(C, T, tasks): how much of each process, scaled to unit variance, each response has."""
        loadings = np.zeros((*self.choice.shape, task_count))
        for (candidate, process), index in np.ndenumerate(self.choice):
            coupling = self.couplings[index]
            of_parents = loadings[candidate][:, list(coupling.parents)]
            loadings[candidate, :, coupling.task] = of_parents @ np.array(coupling.slopes)
            loadings[candidate, process, coupling.task] = coupling.variance**0.5
        return loadings
