"""From a table of runs to a metamodel, for the analyses and the command line alike."""

from __future__ import annotations

from typing import Any

import pandas as pd

from torchdase._data.columns import Inputs
from torchdase._files.tables.roles import Runs, is_history
from torchdase._numerics.devices import CPU, Device, to_numpy
from torchdase.errors import check_choice
from torchdase.kriging.model import Kriging
from torchdase.kriging.stochastic import StochasticKriging, kriging_for
from torchdase.metamodel.observations import read_rows
from torchdase.metamodel.separate import separately
from torchdase.regression.model import Polynomial
from torchdase.space.observed import search_space
from torchdase.space.space import Space, SpaceLike


def space_of_search(table: pd.DataFrame, runs: Runs) -> Space | None:
    """The runs' range, if the table is a study's history and says that a search chose them."""
    if (
        not is_history(list(table))
        or "purpose" not in table
        or "search" not in set(table["purpose"])
    ):
        return None
    inputs = Inputs.infer(runs.X, CPU)
    return search_space(inputs, to_numpy(inputs.read(runs.X, CPU)))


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
