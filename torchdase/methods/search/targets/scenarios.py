"""The scenarios over which a robust goal is taken.

A scenario is all that chance decides in one run: the `Uncertain` inputs, the errors with which the
decisions are set, and a random simulator's stream. Since it can be run again at any decision, the
search spends its runs on the scenarios that matter to the goal. For a tail those are the bad ones,
where only a few independent runs would fall.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase._numerics.streams import Purpose, stream
from torchdase.methods.method import Context, stream_label
from torchdase.methods.search import tuning
from torchdase.methods.search.models.block_fit import features_at
from torchdase.robust.environment import Environment, read_tolerances
from torchdase.space.inputs import from_unit
from torchdase.space.region import Region
from torchdase.space.space import coding

# Scenario j runs on the stream with this label plus j, which no other stream of a search reaches.
FIRST_LABEL = stream_label(4 * 10**8)


class Scenarios:
    """The environment's part of each scenario, for a study with all its inputs."""

    def __init__(
        self, context: Context, tolerances: Mapping[str, Any] | None, fidelity: str | None
    ) -> None:
        self._context, self._coding = context, coding(context.space)
        self._tolerances = read_tolerances(tolerances, self._coding.decisions)
        names = self._coding.decisions.names
        # Among the decisions, those that the search moves.
        self._moved = [j for j, name in enumerate(names) if name != fidelity]
        self.has_environment = bool(self._tolerances or self._coding.uncertain)
        self.has_tolerances = bool(self._tolerances)

    @cached_property
    def environment(self) -> Environment:
        """Quasi-random points, which are the same at every step. Streams need more of them."""
        context, size = self._context, tuning.ENVIRONMENTS
        if context.random and (context.budget or 0) > 3 * size:
            size = tuning.MOST_SCENARIOS
        rng = stream(context.seed, Purpose.ENVIRONMENT)
        whole = Environment.build(context.space, self._tolerances, size, rng, context.random)
        if np.count_nonzero(whole.weights) <= tuning.MOST_SCENARIOS:
            return whole
        # A long table is sampled. Its extremes have no weight, but count for the worst case.
        sample = rng.choice(len(whole.weights), tuning.MOST_SCENARIOS, p=whole.weights)
        rows = np.concatenate([sample, whole.values.argmin(0), whole.values.argmax(0)])
        errors = None if whole.errors is None else whole.errors[rows]
        weights = (np.arange(len(rows)) < len(sample)) / len(sample)
        return replace(whole, values=whole.values[rows], errors=errors, weights=weights)

    @property
    def are_complete(self) -> bool:
        """Whether they are all that can happen, as the rows of a table of scenarios are."""
        tables = self._coding.scenarios
        if self.has_tolerances or [*map(len, tables.values())] != [len(self._coding.uncertain)]:
            return False
        (table,) = tables
        return not table.observed and len(table.table) <= tuning.MOST_SCENARIOS

    def __len__(self) -> int:
        return len(self.environment.weights)

    def fresh(self, count: int, rng: np.random.Generator) -> Environment:
        """So many independent draws."""
        values = self._coding.draw(rng.random((count, len(self._context.space))))
        errors = np.zeros((count, len(self._coding.decisions)))
        for j, error in self._tolerances.items():
            errors[:, j] = from_unit(error, rng.random(count))
        return replace(self.environment, values=values[:, self._coding.uncertain], errors=errors)

    def as_run(self, X: np.ndarray, environment: Environment, rows: np.ndarray) -> np.ndarray:
        """All the inputs of runs at the decisions X, each in that row of the environment."""
        region, whole = self._context.region, np.empty((len(X), len(self._context.space)))
        if self.has_tolerances:
            X = _with_errors(X, environment, rows, range(X.shape[1])).clip(region.low, region.high)
        whole[:, self._coding.decision_columns] = X
        whole[:, self._coding.uncertain] = environment.values[rows]
        return whole

    def _features_of(self, values: np.ndarray) -> Tensor:
        """(n, features) for the `Uncertain` inputs' values, each from 0 to 1 over its range."""
        box, uncertain = Region(self._coding.box), self._coding.uncertain
        whole = np.tile(box.low, (len(values), 1))
        whole[:, uncertain] = values
        features = features_at(box, as_float64(box.encode(whole), self._context.device))
        sources = coding(box.space).inputs.feature_sources
        return features[:, [j for j, source in enumerate(sources) if source in uncertain]]

    def features_of_runs(self, region: Region, as_run: np.ndarray) -> Tensor:
        """(n, features) for the model: first of the region's decisions, then of the environment."""
        X = as_run[:, self._coding.decision_columns][:, self._moved]
        decisions = features_at(region, as_float64(region.encode(X), self._context.device))
        environment = self._features_of(as_run[:, self._coding.uncertain])
        return torch.cat([decisions, environment], -1)

    @cached_property
    def environment_features(self) -> Tensor | None:
        """(scenarios, features), or None without `Uncertain` inputs."""
        return self._features_of(self.environment.values) if self._coding.uncertain else None

    def decision_features(self, region: Region, z: np.ndarray) -> Tensor:
        """(scenarios, points, features) as they are set, or with one row if they are exact."""
        points = z[None]
        if self.has_tolerances:
            rows = np.arange(len(self))[:, None]
            X = _with_errors(region.decode(z), self.environment, rows, self._moved)
            # The goal is about the whole error, though runs stay in the bounds. A log has no values
            # below zero.
            is_log = np.array(coding(region.space).inputs.logs)
            points = region.encode(np.where(is_log, X.clip(region.low / 10), X))
        return features_at(region, as_float64(points, self._context.device))


def _with_errors(
    X: np.ndarray, environment: Environment, rows: np.ndarray, columns: Any
) -> np.ndarray:
    """X has these `columns` of the decisions. A relative error is a share of its decision."""
    assert environment.errors is not None
    errors = environment.errors[:, list(columns)][rows]
    return X + errors * np.where(np.isin(columns, environment.relative), X, 1)
