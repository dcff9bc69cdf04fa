"""Random functions that the error of a coupled model's predictor may be."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64
from torchdase.kriging.linked.state import CoupledState, scaled_cholesky

# From points (a, k) to each draw's values (count, m, a).
Paths = Callable[[Tensor], Tensor]


def error_paths(
    mixture: CoupledState,
    count: int,
    anchors: Tensor,
    tasks: Sequence[int],
    rng: np.random.Generator,
) -> Paths:
    """Draws of the error's shape, each from a candidate that is drawn by its weight.

    They are exact at the runs and the anchors, and interpolated between those. Every candidate's
    have a mean square of 1 over the anchors, or the few from an unlikely one would dwarf the rest.
    """
    weights = mixture.candidates.weights
    drawn = rng.choice(len(weights), count, p=weights)
    places = torch.as_tensor(drawn.argsort(stable=True).argsort(), device=anchors.device)
    # Candidates get unequal numbers of draws, so a batch would be mostly padding.
    groups = [
        _candidate_paths(mixture.candidate(index), int(size), anchors, tasks, rng)
        for index, size in enumerate(np.bincount(drawn))
        if size
    ]
    return lambda X: torch.cat([paths(X) for paths in groups])[places]


def _candidate_paths(
    state: CoupledState, count: int, anchors: Tensor, tasks: Sequence[int], rng: np.random.Generator
) -> Paths:
    """Draws from one candidate: paths of its prior, less their own predictions."""
    runs, factors = state.runs, state.factors
    size = len(runs.y)
    centres = torch.cat([runs.X, anchors.repeat(len(tasks), 1)])
    anchor_task = runs.task.new_tensor(list(tasks)).repeat_interleave(len(anchors))
    task = torch.cat([runs.task, anchor_task])
    root = scaled_cholesky(state.among(centres, task))[0]
    normals = as_float64(rng.normal(size=(1, len(task), count)), anchors.device)
    noise = as_float64(rng.normal(size=(size, count)), anchors.device)
    observed = (root @ normals)[:, :size] + state.noise.sqrt()[:, None] * noise
    projected, residual = factors.trend.split(linalg.solve_lower(factors.cholesky, observed))
    weights = linalg.solve_transposed(root, normals)
    weights[:, :size] -= linalg.solve_transposed(factors.cholesky, residual)
    constants = state.basis(tasks) @ factors.trend.coefficients(projected)[0]
    variance = state.moments(anchors, tasks)[1].mean(-1)
    deviation = (variance + linalg.EPSILON * state.prior_variances[list(tasks)]).sqrt()

    def paths(X: Tensor) -> Tensor:
        values = (state.across(X, tasks, centres, task) @ weights)[0]
        errors = values.unflatten(0, (len(tasks), len(X))) - constants[:, None]
        return errors.movedim(-1, 0) / deviation[:, None]

    return paths
