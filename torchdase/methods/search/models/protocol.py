"""What the search asks of a model, whichever kind of simulator and target it has."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.improvement import IndexedLimits, log_improvement, log_probability
from torchdase.methods.answers.estimates import ASSURANCE, likely_feasible
from torchdase.methods.method import Context
from torchdase.methods.search import tuning
from torchdase.methods.search.options import Options
from torchdase.methods.search.regions.trust_region import TrustRegion
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.search.targets.aims import Aim
from torchdase.space.region import Region


@dataclass(frozen=True)
class Comparison:
    """Points against a reference, in gains: the objective's difference, and the others' levels.

    Differences are what common random numbers make precise, while a limit is on a level.
    """

    mean: Tensor  # (rows, points)
    std: Tensor
    limits: IndexedLimits

    @cached_property
    def log_probabilities(self) -> Tensor:
        """Like `mean`: that the point is better, and that it meets each constraint."""
        ends = {0: (0.0, math.inf), **self.limits}
        return torch.stack([log_probability(self.mean[j], self.std[j], *ends[j]) for j in ends])

    @property
    def log_feasibility(self) -> Tensor:
        return self.log_probabilities[1:].sum(0)

    @property
    def log_improvement(self) -> Tensor:
        """The log of the objective's expected improvement on the reference."""
        return log_improvement(self.mean[0] / self.std[0]) + self.std[0].log()


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """Predictions of a target's *outputs*: its objectives, and then what it limits.

    Its *rows* are the same, but with the objectives merged into one by the `aim` if there are
    several. Objectives are signed so that less is better, unless they are gains.
    """

    cells: Cells
    region: Region
    objectives: int
    output_limits: IndexedLimits  # by the index of their output, as gains
    log_lengthscales: np.ndarray  # of the objectives, for each of the region's features
    assurance: float = ASSURANCE
    aim: Aim | None = None

    @property
    def limits(self) -> IndexedLimits:
        """By the index of their row."""
        return dict(enumerate(self.output_limits.values(), 1))

    def aiming_at(self, aim: Aim) -> Self:
        return replace(self, aim=aim)

    @abstractmethod
    def gains(self, z: np.ndarray) -> Tensor:
        """The expected gains (rows, points)."""

    @abstractmethod
    def cost_at(self, gain: float) -> float:
        """The first objective's value at that gain, in its own units."""

    @abstractmethod
    def leader(self, among: np.ndarray, reference: np.ndarray, caution: float = 0.0) -> int:
        """The index of the best of the points that are likely to be feasible."""

    @abstractmethod
    def by_promise(self, z: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The points, from the one that promises most over the reference."""

    @abstractmethod
    def feasible_costs(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the points that are likely to meet the limits, and their objectives."""

    def typical_cost(self, first: Cells) -> float:
        """The objective's median over the `first` cells, which fill the space."""
        return float(np.median(first.means[:, 0]))


class UncertainModel(Model):
    """A model whose target is not known exactly even where it was run."""

    def thorough(self, rng: np.random.Generator) -> Self:
        """The same model, with any sampling error of its own made small enough for an answer."""
        return self

    def affordable(self, count: int) -> int:
        """How many points to look at, where a cheap model would take `count`."""
        return count

    @abstractmethod
    def compare(self, z: np.ndarray, reference: np.ndarray) -> Comparison: ...

    @abstractmethod
    def log_feasibility(self, z: np.ndarray) -> Tensor:
        """The log probability that each point meets all the limits."""

    @abstractmethod
    def outputs(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and standard errors (points, outputs), in their own units."""

    @abstractmethod
    def signal_to_noise(self, z: np.ndarray, replications: int, cheapness: float) -> float:
        """How much the points differ from the first, over the error of a step's comparison."""

    def leader(self, among: np.ndarray, reference: np.ndarray, caution: float = 0.0) -> int:
        """By its mean, less `caution` standard errors of its difference from the reference."""
        comparison = self.compare(among, reference)
        likely = likely_feasible(to_numpy(comparison.log_feasibility), self.assurance)
        merits = to_numpy(comparison.mean[0] - caution * comparison.std[0])
        return int(likely[merits[likely].argmax()])

    def by_promise(self, z: np.ndarray, reference: np.ndarray) -> np.ndarray:
        comparison = self.compare(z, reference)
        merits = to_numpy(comparison.log_improvement + comparison.log_feasibility)
        return z[merits.argsort()[::-1]]

    def feasible_costs(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        likely = likely_feasible(to_numpy(self.log_feasibility(z)), self.assurance)
        return likely, self.outputs(z[likely])[0][:, : self.objectives]


class Modelling(ABC):
    """All the cells of one step, and the way to fit a model to some of them."""

    cells: Cells
    size: tuning.ModelSize
    cells_a_point = 1  # that it takes to know the target at one point roughly

    def __init__(self, options: Options, context: Context, state: SearchState) -> None:
        self.options, self.context, self.state = options, context, state
        self.rng = context.rng()

    @abstractmethod
    def fit(self, move: Move, cells: Cells, refit: bool = True) -> Model:
        """From the parameters of that move's last model, which stay as they are unless `refit`."""

    @abstractmethod
    def last_log_lengthscales(self, move: Move) -> np.ndarray | None:
        """Those of that move's last model, if it had one."""

    def always_modelled(self, trust: TrustRegion) -> np.ndarray:
        """The indices of the cells that a model around that trust region needs, however far."""
        return np.arange(0)
