"""How decisions stand against a goal's limits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, chunks, grad_mode, to_numpy
from torchdase.robust.goals import Goal, Limit, Outputs
from torchdase.robust.responses import Response


def shortfalls(limits: Sequence[Limit], searched: bool) -> str:
    """In words, the limits that are broken; `searched` says that nothing comes nearer."""
    wording = "the nearest that {} comes is {:.6g}" if searched else "{} is {:.6g} here"
    parts = []
    for name, value, side, bound in limits:
        gap = float(value) - bound
        if (side * gap if side else abs(gap)) > 1e-9 * abs(bound):
            parts.append(f"{wording.format(name, float(value))}, where {bound:.6g} was asked")
    return "; ".join(parts)


def attained(goal: Goal, outputs: Outputs) -> list[dict[str, Any]]:
    """Each limit at one decision."""
    return [
        {
            "name": name,
            "value": float(value),
            "low": bound if side <= 0 else None,
            "high": bound if side >= 0 else None,
        }
        for name, value, side, bound in goal._evaluate(outputs)[1]
    ]


def cases(outputs: Outputs) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each output's values at one decision, and their probabilities."""
    return {
        name: (to_numpy(own.values).ravel(), to_numpy(own.weights).ravel())
        for name, own in outputs.items()
    }


@grad_mode(False)
def assess(
    goal: Goal, outcomes: Callable[[Tensor], Outputs], response: Response, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At decisions (a, k): the goal's value, and whether its inequalities hold."""
    d, values, met = as_float64(X, response.device), [], []
    for part in chunks(len(d), response.cost(True), d.device):
        cost, limits = goal._evaluate(outcomes(d[part]))
        gaps = [0 * cost, *(own.side * (own.value - own.bound) for own in limits)]
        values.append(to_numpy(goal._sign * cost))
        met.append(to_numpy((torch.stack(gaps) <= 0).all(0)))
    return np.concatenate(values), np.concatenate(met)
