"""Choosing the runs of a random simulator by what they teach about the promising points.

Expected improvement alone would run the best point and its close neighbours again and again, which
says little about the slope that noise hides. So it only names the targets r: the points that may
improve on the reference. A cell c has the value

    Σ_r Σ_j  weight(r, j) · corr²(target r's output j, cell c's output j)

which is the integrated variance reduction of those targets. A replication is a cell like any
other, and wins when noise is all that is left to learn.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdase.methods.search.models.cell_model import CellModel

# A block is spent when its own noise is this share of what is unknown about the targets.
_SPENT_BLOCK = 0.5


def _contrasted(covariance: Tensor) -> Tensor:
    """With the first row taken from every other, for the objective."""
    return torch.cat([covariance[:1] - covariance[:1, :1], covariance[1:]])[:, 1:]


def _contrast_variances(covariance: Tensor) -> Tensor:
    return _contrasted(_contrasted(covariance).mT).diagonal(dim1=-2, dim2=-1)


def block_is_spent(
    model: CellModel, z: np.ndarray, block: int, count: int, cheapness: float
) -> bool:
    """Whether to compare the points z with the first of them on new streams.

    While they differ by far more than their noise, the old streams serve, and cost no runs to
    learn their effects anew.
    """
    n = len(z)
    both = model.covariance(torch.cat([model.rows(z), model.rows(z, block, count, cheapness)]))
    of_means = both[:, :n, :n]
    of_noise = of_means + both[:, n:, n:] - both[:, :n, n:] - both[:, n:, :n]
    noise, ignorance = (_contrast_variances(part).sum(-1) for part in (of_noise, of_means))
    return bool((noise > _SPENT_BLOCK * ignorance).any())


def most_informative(
    model: CellModel,
    reference: np.ndarray,
    targets: np.ndarray,
    cells: Tensor,
    certain: int,
    count: int,
) -> tuple[list[int], float]:
    """Up to `count` of the rows `cells`, chosen in turn, given that the first `certain` are run.

    Also returns their value: the weighted variance that they remove from the targets.
    """
    n = 1 + len(targets)
    covariance = model.covariance(torch.cat([model.rows(np.vstack([reference, targets])), cells]))
    cross, among = _contrasted(covariance[:, :n, n:]), covariance[:, n:, n:]
    weights = _weights(model, reference, targets)
    variance = among.diagonal(dim1=-2, dim2=-1).clone()
    least = 1e-12 * model.process_variances[:, None]
    total = min(len(cells), certain + count)
    updates, chosen = cells.new_zeros(len(among), total, len(cells)), []
    closed, value = cells.new_zeros(len(cells)), cells.new_zeros(())
    for turn in range(total):
        variance = variance.maximum(least)
        index = turn
        if turn >= certain:
            values = ((weights[:, None] @ cross.square())[:, 0] / variance).sum(0)
            index = int((values + closed).argmax())
            chosen.append(index)
            value = value + values[index]
        closed[index] = -torch.inf
        std = variance[:, index, None].sqrt()
        update = (among[:, index] - (updates[:, None, :, index] @ updates)[:, 0]) / std
        cross = cross - (cross[:, :, index] / std)[..., None] * update[:, None]
        updates[:, turn], variance = update, variance - update.square()
    return chosen, float(value)


def _weights(model: CellModel, reference: np.ndarray, targets: np.ndarray) -> Tensor:
    """(outputs, targets): the squared gain at stake, over each output's variance.

    A target's stake goes to its outputs by how undecided each is: whether the target is better, and
    whether it meets each constraint.
    """
    found = model.compare(targets, reference)
    probability = found.log_probabilities.exp()
    undecided = probability * (1 - probability) + 1e-12
    stake = found.std[0].square() + found.mean[0].clamp_min(0).square() * bool(model.limits)
    return stake * undecided / undecided.sum(0) / found.std.square()
