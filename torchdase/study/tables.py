"""From a table of runs to a metamodel, for the analyses and the command line alike."""

from __future__ import annotations

from typing import Any

from torchdase._files.tables.roles import Runs
from torchdase._numerics.devices import Device
from torchdase.errors import check_choice
from torchdase.kriging.model import Kriging
from torchdase.kriging.stochastic import StochasticKriging, kriging_for
from torchdase.metamodel.observations import read_rows
from torchdase.metamodel.separate import separately
from torchdase.regression.model import Polynomial
from torchdase.space.space import SpaceLike


def fit_model(
    runs: Runs,
    space: SpaceLike | None,
    seed: int | None,
    device: Device,
    kind: str = "auto",
    degree: int = 2,
    **options: Any,
) -> Any:
    """`options` are those of the model's class."""
    check_choice("--model", kind, ["auto", "kriging", "stochastic", "polynomial"])
    placed: dict[str, Any] = options | {"space": space, "device": device}

    def make(X: Any, y: Any, streams: Any) -> Any:
        if kind == "polynomial":
            return Polynomial(X, y, degree, streams=streams, **placed)
        if kind == "stochastic":
            return StochasticKriging(X, y, streams=streams, **placed)
        if kind == "kriging":
            return Kriging(X, y, **placed)
        return kriging_for(read_rows(X, y, space, device).with_streams(streams), **options)

    y = runs.y.squeeze(axis=1)
    return (separately(make, runs.X, y, streams=runs.streams) or make(runs.X, y, runs.streams)).fit(
        seed
    )
