"""The model that steers the search of a random simulator.

Its observations are cells: the mean of the runs that one step made at one point. Each output has
the likeliest of a few links, which tames a heavy tail.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows, numbered
from torchdase._data.columns import Outputs
from torchdase._data.observations import Rows, pooled
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import IndexedLimits, log_improvement, log_probability
from torchdase.errors import FitError
from torchdase.kriging.correlations import FAMILIES
from torchdase.kriging.options import NO_NUGGET, Options
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Predictor, Projection
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import Scaling, TrainingSet
from torchdase.kriging.variants.blocks import (
    BlockParameters,
    block_prior,
    estimate_blocks,
    logit_parameters,
)
from torchdase.methods.method import Context
from torchdase.methods.surrogate.fitting import standard_limits
from torchdase.methods.surrogate.links import GainScale, Ties, linked_predictor
from torchdase.methods.surrogate.warps import Warp
from torchdase.space.region import Region
from torchdase.space.space import coding

# The links to choose from, as shifts of a warp: none, and one for each tail.
_LINKS = (0.0, 1.0, -1.0)
# The links are compared again when the runs have grown by this factor.
_REVIEW_GROWTH = 1.3
# BlockParameters come from at most this many cells, in so many rounds of a review and of a refit.
_FITTED_CELLS, _REVIEW_ROUNDS, _REFIT_ROUNDS = 120, 12, 5


@dataclass(frozen=True)
class Cells:
    """In the order in which they were made. Outputs are signed as in `Data`."""

    X: np.ndarray  # (n, k), in the inputs' units
    z: np.ndarray  # (n, k), in the region's coordinates
    means: np.ndarray  # (n, outputs)
    counts: np.ndarray  # (n,)
    blocks: np.ndarray  # (n,): the first stream. Cells that share it share their later ones too.
    allowed: np.ndarray  # (n,): inside the region

    @classmethod
    def read(cls, context: Context, rows: np.ndarray) -> Cells:
        history, goal = context.history, context.goal
        keys = np.column_stack([history.X, history.column("iteration")])[rows]
        first, cell = distinct_rows(keys)
        X, counts = history.X[rows][first], np.bincount(cell)
        values = (history.values(goal.outputs) * goal.signs)[rows]
        means = pooled(values, first, cell)[0]
        blocks = (
            history.column("stream")[rows][first] if context.crn else np.flatnonzero(rows)[first]
        )
        return cls(
            X,
            context.region.encode(X),
            means,
            counts,
            blocks,
            context.region.allows(X, rounded=True),
        )

    def __len__(self) -> int:
        return len(self.z)

    def take(self, index: np.ndarray) -> Cells:
        return replace(self, **{name: values[index] for name, values in vars(self).items()})

    def at(self, z: np.ndarray) -> np.ndarray:
        """Which cells lie at one of the points z (points, k)."""
        return (self.z[:, None] == z).all(-1).any(-1)


@dataclass(frozen=True)
class Comparison:
    """Points against a reference, in gains: the objective's difference, and the others' levels.

    Differences are what common random numbers make precise, while a limit is on a level.
    """

    mean: Tensor  # (outputs, points)
    std: Tensor
    limits: IndexedLimits

    @cached_property
    def log_probabilities(self) -> Tensor:
        """Like `mean`: that the point is better, and that it meets each constraint."""
        ends = {0: (0.0, math.inf), **self.limits}
        return torch.stack([log_probability(self.mean[j], self.std[j], *ends[j]) for j in ends])

    @property
    def log_feasibility(self) -> Tensor:
        return self.log_probabilities[1:].sum(0)

    @property
    def log_improvement(self) -> Tensor:
        """The log of the objective's expected improvement on the reference."""
        return log_improvement(self.mean[0] / self.std[0]) + self.std[0].log()


@dataclass(frozen=True)
class CellModel:
    cells: Cells
    region: Region
    predictor: Predictor  # its members are the outputs
    links: list[GainScale]
    limits: IndexedLimits
    memory: dict[str, Any]  # for the next fit

    def rows(self, z: Any, blocks: Any = 0, counts: Any = math.inf) -> Tensor:
        """For cells at the points z; by default for the expected outputs there."""
        return _rows(self.region, as_float64(z, self.predictor.X.device), blocks, counts)

    def project(self, rows: Tensor) -> Projection:
        return self.predictor.project(rows, torch.ones_like(rows[:, :1]))

    def gains(self, z: Any) -> Tensor:
        """(outputs, points), at a fraction of the cost of `compare`."""
        rows = self.rows(z)
        return self.predictor.mean(rows, torch.ones_like(rows[:, :1]))

    def covariance(self, rows: Tensor) -> Tensor:
        """(outputs, rows, rows)."""
        seen = self.project(rows)
        return self.predictor.covariance(rows, seen, rows, seen)

    def compare(self, z: Any, reference: np.ndarray) -> Comparison:
        predictor, rows = self.predictor, torch.cat([self.rows(reference[None]), self.rows(z)])
        seen = self.project(rows)
        first = Projection(*(part[..., :1] for part in seen))
        mean, variance = seen.mean, predictor.variance(rows, seen)
        shared = predictor.covariance(rows[:1], first, rows, seen)[:1, 0]
        mean = torch.cat([mean[:1] - mean[:1, :1], mean[1:]])
        variance = torch.cat([variance[:1] + variance[:1, :1] - 2 * shared, variance[1:]])
        # Below this a variance is rounding error.
        least = 1e-14 * predictor.process_variance[:, None]
        return Comparison(mean[:, 1:], variance.maximum(least).sqrt()[:, 1:], self.limits)

    def as_kriging(self) -> KrigingState:
        """The same predictor, with the blocks' effects and the nugget as correlated noise."""
        predictor, rows, factors = self.predictor, self.predictor.X, self.predictor.factors
        logs = BlockParameters.unpacked(predictor.correlation.parameters).log_lengthscales
        features, variance = rows[:, :-2], predictor.process_variance
        whole = factors.cholesky @ factors.cholesky.mT
        gains = (whole @ factors.weights[..., None])[..., 0] + factors.coefficients
        noise = whole - FAMILIES["matern52"].matrix(logs, features, features)
        own = noise.diagonal(dim1=-2, dim2=-1)
        correlation = (noise - own.diag_embed()) / (own[..., None] * own[..., None, :]).sqrt()
        m, k = logs.shape
        inputs = replace(
            coding(self.region.space).inputs, named=False, logs=(False,) * len(self.region.space)
        )
        z, counts = (as_float64(part, rows.device) for part in (self.cells.z, self.cells.counts))
        runs = Rows(inputs, Outputs(numbered("y", m), False), z, gains.T, counts)
        runs = replace(runs, noise=(variance[:, None] * own).T, noise_correlation=correlation)
        scaling = Scaling(z.new_zeros(1, k), z.new_ones(1, k), z.new_zeros(1, m), z.new_ones(1, m))
        data = TrainingSet.of(runs, Options.plain(["matern52"], k, m), scaling)
        x = Parameters(logs, variance.log(), torch.full_like(variance, NO_NUGGET)).packed()
        return KrigingState.of(
            data, x.view(*data.members, -1), predictor.correlation.choice.view(data.members)
        )

    def outputs(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and standard errors (points, outputs), in the units and signs of the cells."""
        rows = self.rows(z)
        seen = self.project(rows)
        gains, stds = to_numpy(seen.mean), to_numpy(self.predictor.variance(rows, seen).sqrt())
        means = [np.array([*map(w.inverse, own)]) for w, own in zip(self.links, gains, strict=True)]
        derivatives = [
            np.exp(w.log_derivatives(own)) for w, own in zip(self.links, means, strict=True)
        ]
        return np.transpose(means), (stds / derivatives).T


def _rows(region: Region, z: Tensor, blocks: Any, counts: Any) -> Tensor:
    inputs = replace(coding(region.space).inputs, logs=(False,) * z.shape[-1])
    extra = np.broadcast_arrays(blocks, 1 / np.asarray(counts), np.empty(len(z)))[:2]
    return torch.cat([inputs.features(z), as_float64(np.transpose(extra), z.device)], -1)


def fit_cells(
    context: Context,
    cells: Cells,
    ties: Ties,
    memory: dict[str, Any] | None,
    link: bool,
    rng: np.random.Generator,
    refit: bool = True,
) -> CellModel:
    """Without `refit`, remembered parameters and links stay as they are."""
    device, m = context.device, cells.means.shape[1]
    rows = _rows(context.region, as_float64(cells.z, device), cells.blocks, cells.counts)
    # Another set of outputs, or other streams, need other parameters.
    kind = [list(context.goal.outputs), context.crn, link, ties.atoms, list(ties.flags)]
    memory = memory if memory and memory["kind"] == kind else None
    if memory is None or refit:
        memory = {**_estimate(context, cells, rows, ties, memory, link, rng), "kind": kind}
    links = [ties.flags.get(j) or Warp.fit(cells.means[:, j], memory["links"][j]) for j in range(m)]
    predictor = linked_predictor(rows, cells.means, links, as_float64(memory["x"], device))
    limits = standard_limits(links, context.goal)
    named = BlockParameters.unpacked(predictor.correlation.parameters)
    memory = memory | {"log_lengthscales": named.log_lengthscales[0].tolist()}
    return CellModel(cells, context.region, predictor, links, limits, memory)


def _estimate(
    context: Context,
    cells: Cells,
    rows: Tensor,
    ties: Ties,
    memory: dict[str, Any] | None,
    link: bool,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Each output's link and parameters. Between reviews, only the chosen link is refitted."""
    device, m, runs = context.device, cells.means.shape[1], len(context.history)
    extents = to_numpy(rows[:, :-2].amax(0) - rows[:, :-2].amin(0))
    extent = np.exp(np.log(extents.clip(1e-2 * extents.max() or 1.0)).mean())
    prior = block_prior(len(extents), float(extent), device)
    fitted = [j for j in range(m) if j not in ties.flags]
    links, x = [0.0] * m, logit_parameters(len(extents), device).repeat(m, 1)
    if not fitted:
        return {"links": links, "x": x.tolist(), "reviewed": runs}
    # The likelihoods of links cannot be compared where outputs tie.
    members = [(j, s) for j in fitted for s in (_LINKS if link and j not in ties.atoms else (0.0,))]
    starts, rounds, reviewed = prior.mean.repeat(len(members), 1), _REVIEW_ROUNDS, runs
    if memory is not None:
        last, warm = (
            as_float64(memory["x"], device)[fitted],
            [(j, memory["links"][j]) for j in fitted],
        )
        if runs < _REVIEW_GROWTH * memory["reviewed"]:
            members, starts, rounds, reviewed = warm, last, _REFIT_ROUNDS, memory["reviewed"]
        else:
            members, starts = members + warm, torch.cat([starts, last])
    # The latest cells keep their blocks whole, and some earlier ones keep the extent.
    older = len(cells) - 2 * _FITTED_CELLS // 3
    used = np.arange(len(cells))
    if len(cells) > _FITTED_CELLS:
        used = np.append(rng.choice(older, _FITTED_CELLS // 3, replace=False), used[older:])
    warps = [(Warp.fit(cells.means[:, j], shift), cells.means[used, j]) for j, shift in members]
    gains = as_float64([warp(y) for warp, y in warps], device)
    tied = [i for i, (j, _) in enumerate(members) if j in ties.atoms]
    found = estimate_blocks(rows[used.tolist()], gains, starts, prior, context.crn, tied, rounds)
    costs = to_numpy(found.value) - [warp.log_jacobian(y) for warp, y in warps]
    outputs = np.array([j for j, _ in members])
    best = [int(np.where(outputs == j, costs, np.inf).argmin()) for j in fitted]
    if not np.isfinite(costs[best]).all():
        raise FitError("No Kriging model could be fitted to the runs so far.")
    for j, i in zip(fitted, best, strict=True):
        links[j], x[j] = members[i][1], found.x[i]
    return {"links": links, "x": x.tolist(), "reviewed": reviewed, "cost": costs[best].sum().item()}
