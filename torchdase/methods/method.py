"""What a study needs from a method.

A method keeps nothing between calls. All that it knows is in the context, which is stored, so a
resumed study goes on exactly as an uninterrupted one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchdase._numerics.streams import Purpose, stream
from torchdase.methods.history import History
from torchdase.methods.objectives import Objectives
from torchdase.space.region import Region
from torchdase.space.space import Space

BUDGET_SPENT = "budget spent"
CONVERGED = "converged"
EXHAUSTED = "space exhausted"
FINISHED = "finished"
INTERRUPTED = "interrupted"
NOT_STOPPED = "not stopped"
WAITING = "waiting for pending runs"

# Under CRN a stream is a replication's number, so streams that nothing shares start far above.
FRESH_LABELS = 10**9


class CheapLevel(NamedTuple):
    """A fidelity below the one that is optimised."""

    cheapness: float  # the logarithm of how many of its runs cost as much as one of that level
    region: Region  # where the constraints on the inputs allow its runs


@dataclass(frozen=True)
class Context:
    space: Space  # the inputs that the method chooses
    region: Region
    goal: Objectives
    history: History
    random: bool
    crn: bool
    seed: int
    iteration: int
    budget: int | None  # None under ask and tell
    spent: float  # runs, or their cost, like the budget
    state: dict[str, Any]  # what the method left with its last proposal
    device: torch.device
    start: np.ndarray | None = None  # today's setting of the decisions, in their own units
    # In a search's view of several fidelities: the others. The budget is then in runs of the last.
    cheap_levels: tuple[CheapLevel, ...] = ()

    def rng(self, *keys: int) -> np.random.Generator:
        return stream(self.seed, Purpose.METHOD, self.iteration, *keys)

    @property
    def remaining(self) -> float:
        return np.inf if self.budget is None else self.budget - self.spent


@dataclass(frozen=True)
class Proposal:
    """Runs to make. Those beyond the budget wait for a larger one."""

    X: np.ndarray
    purpose: str
    state: dict[str, Any] = field(default_factory=dict)  # must survive JSON unchanged
    fresh: bool = False  # whether they need new random numbers even under CRN
    streams: np.ndarray | None = None  # labels, if the method itself decides which runs share them
    # In a view of several fidelities: that of the level to run them at, for all or for each.
    cheapness: float | np.ndarray = 0.0

    def first(self, budget: float) -> Proposal:
        """Those that this much of the budget pays for."""
        cheapness = np.broadcast_to(self.cheapness, len(self.X))
        count = (np.exp(-cheapness).cumsum() <= budget + 1e-9).sum()
        return replace(self, X=self.X[:count], cheapness=cheapness[:count])


def stream_label(number: Any) -> Any:
    """What the history calls the streams that a method has numbered itself."""
    return 5 * 10**8 + number


def new_stream(context: Context) -> int:
    """A number from which on no run has a stream. A step may take two for each of its runs."""
    return 2 * (len(context.history) + context.history.discarded)


class Stop(NamedTuple):
    """No runs for now. The method is asked again when more results have come."""

    reason: str


class Method(ABC):
    # Whether `Uncertain` inputs are the method's to set. If not, each run draws them at random.
    _sets_environment = False
    _optimizes = True
    _needs_budget = True
    _prefers_crn = False
    # Whether it has an answer that `Study.confirm` can run again, by `_reconfirm`.
    _confirms = False
    # Whether it plans points ahead and finds their runs again, in place of modelling any runs.
    _follows_a_plan = False

    @property
    def _adapts_to_crn(self) -> bool:
        """Whether it takes common random numbers just where the study controls the streams."""
        return False

    @property
    def _batch_size(self) -> int:
        """How many runs to propose when nobody asks for a number."""
        return 1

    def _adapt(self, goal: Objectives) -> Objectives:
        """The study's goal, with any outputs that the method's own settings name."""
        return goal

    def _costs(self, space: Space) -> Callable[[np.ndarray], np.ndarray] | None:
        """From points to what their runs take of a budget, if that is not 1 each."""
        return None

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:  # noqa: B027
        """Refuse a study that the method cannot serve, before any run is made."""

    @abstractmethod
    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        """About `count` runs: more if they belong together, fewer if no more are useful."""

    @abstractmethod
    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Any:
        """The result, as far as the runs allow."""

    def _reconfirm(self, context: Context) -> Proposal | Stop:
        """For a method with an answer: the next runs there and at its runners-up."""
        raise NotImplementedError


class Hooks:
    """A method as a study calls it. Users see the method itself, so there these are private."""

    def __init__(self, method: Method) -> None:
        self.method, self.batch_size = method, method._batch_size
        self.sets_environment, self.optimizes = method._sets_environment, method._optimizes
        self.needs_budget, self.follows_a_plan = method._needs_budget, method._follows_a_plan
        self.prefers_crn, self.adapts_to_crn = method._prefers_crn, method._adapts_to_crn
        self.adapt, self.check, self.costs = method._adapt, method._check, method._costs
        self.propose, self.conclude = method._propose, method._conclude
        self.reconfirm = method._reconfirm
        self.confirms = method._confirms
