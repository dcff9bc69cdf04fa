"""What a study was asked, which its result keeps so that a report can state it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdase.methods.method import Method
from torchdase.methods.objectives import Objectives
from torchdase.results import Result
from torchdase.space.region import Region
from torchdase.space.space import Space


@dataclass(frozen=True)
class Question:
    space: Space
    goal: Objectives
    outputs: tuple[str, ...]  # that were studied
    method: Method
    region: Region | None  # of an optimiser's decisions, like `start`
    start: np.ndarray | None
    random: bool

    def attach_to(self, result: Any) -> None:
        if isinstance(result, Result):
            object.__setattr__(result, "_question", self)


def question_of(result: Any) -> Question | None:
    """None for a result that no study gave."""
    return getattr(result, "_question", None)
