"""Which route a `DualResponse` takes from its runs, and the fit along that route."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchdase._data import arrays
from torchdase._data.observations import Rows
from torchdase._numerics.devices import to_numpy
from torchdase.errors import InputError, check_count
from torchdase.kriging.noise.runs import Of
from torchdase.robust.routes import IntegratedRoute, RegressionRoute, Route
from torchdase.robust.two_models import two_model_route
from torchdase.space.space import Space, coding

RouteName = Literal["auto", "regression", "two_models", "integrated"]


class RoutePlan(NamedTuple):
    """The user's choices, once they are known to fit together. See `DualResponse` for each."""

    name: str  # never "auto"
    is_kriging: bool
    degree: int
    weights: Tensor | None
    of: Of

    @classmethod
    def read(
        cls, name: str, metamodel: str, rows: Rows, space: Space, degree: int, weights: Any, of: Of
    ) -> RoutePlan:
        has_environment = bool(coding(space).uncertain)
        with_one_model = "integrated" if metamodel == "kriging" else "regression"
        if name == "auto":
            name = with_one_model if has_environment and weights is None else "two_models"
        if name not in (with_one_model, "two_models") or (
            name == "regression" and not has_environment
        ):
            raise InputError(
                "route='regression' needs metamodel='polynomial' and Uncertain inputs, and "
                "route='integrated' needs metamodel='kriging'."
            )
        if of == "mean" and name == "two_models":
            raise InputError(
                "route='two_models' cannot tell the simulator's noise from the environment's, as "
                "of='mean' needs. Give a space with Uncertain inputs, and leave route out."
            )
        if weights is not None:
            weights = arrays.read_numbers("weights", weights, rows.y.device)
            if name != "two_models" or weights.shape != rows.y.shape[:1] or not (weights > 0).all():
                raise InputError(
                    "weights are for route='two_models', and need a positive number for each run."
                )
        return cls(name, metamodel == "kriging", check_count("degree", degree), weights, of)

    def fit(self, rows: Rows, space: Space, seed: int) -> Route:
        if self.name == "regression":
            return RegressionRoute.fit(rows, space, self.degree, self.of)
        if self.name == "integrated":
            return IntegratedRoute.fit(rows, space, seed, self.of)
        rows, decisions = _by_decision(rows, space), coding(space).decisions
        return two_model_route(rows, decisions, self.weights, self.is_kriging, self.degree, seed)


def _by_decision(rows: Rows, space: Space) -> Rows:
    """The runs with only the decisions as inputs.

    The runs of one scenario are to the decisions what a common random stream is, so scenarios take
    the place of streams that were not given.
    """
    columns, streams = coding(space), rows.streams
    if columns.uncertain and streams is None:
        scenarios = arrays.distinct_rows(to_numpy(rows.X[:, columns.uncertain]))[1]
        streams = torch.as_tensor(scenarios, device=rows.y.device)
    X = rows.X[:, columns.decision_columns]
    return replace(rows, inputs=columns.of_decisions.inputs, X=X, streams=streams)
