"""The table that describes a fitted model of coupled responses."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdase._numerics.devices import to_numpy
from torchdase.kriging.linked.state import CoupledState
from torchdase.results import Summary


def summarize(
    name: str, state: CoupledState, labels: Sequence[str], parents: Mapping[int, Sequence[int]]
) -> Summary:
    """A column for each response. The title names those that are more likely uncoupled than not."""
    errors = to_numpy(state.left_out()[0])
    columns, uncoupled = {}, []
    for task, label in enumerate(labels):
        task_errors = errors[to_numpy(state.runs.task) == task]
        columns[label] = _process(state, task, task_errors) | _parents(state, task, labels)
        alone = sum(
            coupling.weight for coupling in state.couplings_of(task) if not coupling.parents
        )
        if parents[task] and alone > 0.5:
            uncoupled.append(label)
    table = pd.DataFrame(columns).astype(object)
    title = f"{name}. No coupling was found for {', '.join(uncoupled)}" if uncoupled else name
    return Summary(title, table.where(table.notna(), ""))


def _process(state: CoupledState, task: int, errors: np.ndarray) -> dict[str, Any]:
    """The rows on the likeliest process and on the leave-one-out errors, in the user's units."""
    runs, likeliest = state.runs, state.couplings_of(task)[0]
    scale = float(runs.scale[task])
    with np.errstate(divide="ignore"):
        lengthscales = np.exp(likeliest.parameters) / to_numpy(runs.cube.factor)[0]
    by_feature = zip(runs.cube.inputs.feature_names, lengthscales, strict=True)
    return {
        "points": len(errors),
        "correlation": likeliest.family,
        **{f"lengthscale {feature}": value for feature, value in by_feature},
        "process variance": likeliest.variance * scale**2,
        "noise variance": float(state.run_variance(runs.X, [task]).mean()) * scale**2,
        "leave-one-out RMSE": scale * np.sqrt(np.mean(errors**2)),
    }


def _parents(state: CoupledState, task: int, labels: Sequence[str]) -> dict[str, float]:
    """The rows on each parent: its mean slope in the user's units, and its weight."""
    scale = to_numpy(state.runs.scale)
    rows: dict[str, float] = defaultdict(float)
    for coupling in state.couplings_of(task):
        for parent, slope in zip(coupling.parents, coupling.slopes, strict=True):
            in_units = slope * scale[task] / scale[parent]
            rows[f"slope on {labels[parent]}"] += coupling.weight * in_units
            rows[f"weight of coupling to {labels[parent]}"] += coupling.weight
    return rows
