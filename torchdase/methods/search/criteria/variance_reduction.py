"""Choosing the runs of a random simulator by what they teach about the promising points.

Expected improvement alone would run the best point and its close neighbours again and again, which
says little about the slope that noise hides. So it only names the prospects r: the points that may
improve on the reference. A cell c has the value

    Σ_r Σ_j  weight(r, j) · corr²(prospect r's output j, cell c's output j)

which is the integrated variance reduction of those prospects. A replication is a cell like any
other, and wins when noise is all that is left to learn.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchdase.methods.search import tuning
from torchdase.methods.search.models.means import MeansModel
from torchdase.methods.search.models.protocol import UncertainModel


def _contrasted(covariance: Tensor) -> Tensor:
    """With the first row taken from every other, for the objective."""
    return torch.cat([covariance[:1] - covariance[:1, :1], covariance[1:]])[:, 1:]


def _contrast_variances(covariance: Tensor) -> Tensor:
    return _contrasted(_contrasted(covariance).mT).diagonal(dim1=-2, dim2=-1)


def block_is_spent(
    model: MeansModel, z: np.ndarray, block: int, count: int, cheapness: float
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
    return bool((noise > tuning.SPENT_BLOCK * ignorance).any())


def most_informative(
    model: MeansModel,
    reference: np.ndarray,
    prospects: np.ndarray,
    cells: Tensor,
    certain: int,
    count: int,
) -> tuple[list[int], float]:
    """Up to `count` of the rows `cells`, chosen in turn, given that the first `certain` are run.

    Also returns their value: the weighted variance that they remove from the prospects.
    """
    n = 1 + len(prospects)
    covariance = model.covariance(torch.cat([model.rows(np.vstack([reference, prospects])), cells]))
    cross, among = _contrasted(covariance[:, :n, n:]), covariance[:, n:, n:]
    weighted = cross * stakes(model, reference, prospects).sqrt()[..., None]
    factors = cells.new_ones(len(cells))
    turns = in_turn(weighted, among, 1e-12 * model.process_variances, factors, certain)
    picks = list(islice(turns, count))
    return [index for index, _ in picks], sum(value for _, value in picks)


def in_turn(
    cross: Tensor, among: Tensor, least_variances: Tensor, factors: Tensor, certain: int
) -> Iterator[tuple[int, float]]:
    """Cells with their values, each the most valuable once the earlier ones are taken as run.

    The first `certain` cells are run anyway. A cell's value is its factor times the variance that
    it removes from some quantities, which is Σ cov² / var over them and over the outputs.

    Args:
        cross: (outputs, quantities, cells), their covariances with each cell's outputs.
        among: (outputs, cells, cells), the covariances of the cells.
        least_variances: (outputs,), below which a cell's variance is rounding error.
        factors: (cells,), such as one over their costs. A cell with 0 is never chosen.
        certain: How many come first, and are not chosen.
    """
    variance, is_open = among.diagonal(dim1=-2, dim2=-1), factors > 0
    updates = among[:, :0]
    for turn in range(certain + int(is_open[certain:].sum())):
        variance = variance.maximum(least_variances[:, None])
        index = turn
        if turn >= certain:
            values = factors * (cross.square().sum(1) / variance).sum(0)
            index = int(values.masked_fill(~is_open, -torch.inf).argmax())
            yield index, float(values[index])
        is_open[index] = False
        std = variance[:, index, None].sqrt()
        update = (among[:, index] - (updates[:, None, :, index] @ updates)[:, 0]) / std
        cross = cross - (cross[:, :, index] / std)[..., None] * update[:, None]
        updates, variance = torch.cat([updates, update[:, None]], 1), variance - update.square()


def stakes(model: UncertainModel, reference: np.ndarray, prospects: np.ndarray) -> Tensor:
    """(outputs, prospects): the squared gain at stake, over each output's variance.

    A prospect's stake goes to its outputs by how undecided each is: whether the prospect is better,
    and whether it meets each constraint.
    """
    comparison = model.compare(prospects, reference)
    probability = comparison.log_probabilities.exp()
    undecided = probability * (1 - probability) + 1e-12
    stake = comparison.std[0].square() + comparison.mean[0].clamp_min(0).square() * bool(
        model.limits
    )
    return stake * undecided / undecided.sum(0) / comparison.std.square()
