"""EGO's options, as its steps read them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

Strategy = Literal["believer", "liar", "thompson", "joint"]


@dataclass(frozen=True)
class Options:
    batch_size: int = 1
    _: KW_ONLY
    acquisition: Literal["ei", "bootstrap_ei"] | Callable[..., Any] = "ei"
    strategy: Strategy = "believer"
    initial_points: int | None = None
    transform: bool = True
    trust_region: bool | None = None
    tolerance: float | None = None
    replications: int = 1
    confirmation: int | None = None
    assurance: float | None = None
    model: Callable[..., Any] | None = None
    fidelity: str | None = None
    costs: Mapping[Any, float] | Sequence[float] | None = None


def has_own_criterion(options: Options) -> bool:
    """Whether the user's model, criterion or strategy picks the points."""
    is_default = options.acquisition == "ei" and options.strategy == "believer"
    return not is_default or options.model is not None
