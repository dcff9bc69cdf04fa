"""The model that steers the search of a random simulator.

Its observations are `Cells`. Each output has the likeliest of a few links, which tames a heavy
tail.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import numbered
from torchdase._data.columns import Outputs
from torchdase._data.observations import Rows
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
    features_of,
    logit_parameters,
    runs_on_blocks,
)
from torchdase.methods.answers.estimates import ASSURANCE
from torchdase.methods.method import Context
from torchdase.methods.search.models.links import GainScale, Ties, linked_predictor
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.targets.aims import Aim
from torchdase.methods.surrogate.fitting import standard_limits
from torchdase.methods.surrogate.warps import Warp
from torchdase.space.region import Region
from torchdase.space.space import coding

# The links to choose from, as shifts of a warp: none, and one for each tail.
_LINKS = (0.0, 1.0, -1.0)
# The links are compared again when the runs have grown by this factor.
_REVIEW_GROWTH = 1.3
# BlockParameters come from at most this many cells, in so many rounds of a review and of a refit.
_FITTED_CELLS, _REVIEW_ROUNDS, _REFIT_ROUNDS = 120, 12, 5
# An exact output that just meets its limit is moved so far inside it, in gains.
_INSIDE = 1e-4
# A variance below this share of the process's is rounding error.
_ROUNDING = 1e-14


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
    """With an `aim`, its methods merge the several objectives into one: the first of their rows."""

    cells: Cells
    region: Region
    predictor: Predictor  # its members are the outputs
    links: list[GainScale]
    output_limits: IndexedLimits  # by the index of their output, as gains
    memory: dict[str, Any]  # for the next fit
    exact: Sequence[int] = ()  # the outputs without noise
    assurance: float = ASSURANCE
    aim: Aim | None = None

    @property
    def limits(self) -> IndexedLimits:
        """By the index of their row."""
        return dict(enumerate(self.output_limits.values(), 1))

    @property
    def objectives(self) -> int:
        return len(self.links) - len(self.output_limits)

    @property
    def process_variances(self) -> Tensor:
        """(rows,), for judging what is rounding error."""
        return self.predictor.process_variance[self.objectives - 1 :]

    @property
    def relative_bias(self) -> float:
        """The variance of a cheap level's bias across the points, over the objective's."""
        named = BlockParameters.unpacked(self.predictor.correlation.parameters)
        return float(named.bias[: self.objectives].max())

    @property
    def unshared_noise(self) -> float:
        """The share of the first output's noise that a stream does not carry to other points."""
        named = BlockParameters.unpacked(self.predictor.correlation.parameters)
        return float((named.white / (named.offset + named.smooth + named.white))[0])

    def runs_on(self, z: np.ndarray, streams: np.ndarray) -> tuple[Tensor, Tensor]:
        """Means and deviations (outputs, points, streams) of one run, for a model without links."""
        means, variances = runs_on_blocks(
            self.predictor, self.rows(z), as_float64(streams, self.predictor.X.device)
        )
        _, pole, centre, spread = as_float64(self.links, means.device).T[..., None, None]
        return pole - centre - spread * means, spread * variances.sqrt()

    def rows(self, z: Any, blocks: Any = 0, counts: Any = math.inf, cheapness: Any = 0.0) -> Tensor:
        """For cells at the points z; by default for the last level's expected outputs there."""
        points = as_float64(z, self.predictor.X.device)
        return _rows(self.region, points, blocks, counts, cheapness)

    def aiming_at(self, aim: Aim) -> CellModel:
        return replace(self, aim=aim)

    def log_feasibility(self, z: np.ndarray) -> Tensor:
        """The log probability that each point meets all the limits."""
        rows = self.rows(z)
        seen = self.project(rows)
        gains, variance = self._with_exact_limits(z, seen.mean, self.predictor.variance(rows, seen))
        stds = variance.maximum(_ROUNDING * self.predictor.process_variance[:, None]).sqrt()
        limits = self.output_limits.items()
        return sum((log_probability(gains[j], stds[j], *ends) for j, ends in limits), 0 * stds[0])

    def project(self, rows: Tensor) -> Projection:
        return self.predictor.project(rows, torch.ones_like(rows[:, :1]))

    def gains(self, z: Any) -> Tensor:
        """(rows, points), at a fraction of the cost of `compare`."""
        rows = self.rows(z)
        return self._merged_gains(self.predictor.mean(rows, torch.ones_like(rows[:, :1])))

    def _merged_gains(self, gains: Tensor) -> Tensor:
        if self.aim is None:
            return gains
        merits = self.aim.merit(self._in_units(to_numpy(gains[: self.objectives])))
        return torch.cat([as_float64(merits[None], gains.device), gains[self.objectives :]])

    def _merged_variances(self, variances: Tensor, gains: Tensor) -> Tensor:
        """Σ wⱼ²·variances[j] for the objectives, with the aim's slopes w at the first point."""
        if self.aim is None:
            return variances
        count = self.objectives
        costs = self._in_units(to_numpy(gains[:count, :1]))
        slopes = self.aim.slopes(costs[:, 0]) * self._units_a_gain(costs)[:, 0]
        merged = torch.tensordot(as_float64(slopes**2, gains.device), variances[:count], 1)
        return torch.cat([merged[None], variances[count:]])

    def _in_units(self, gains: np.ndarray) -> np.ndarray:
        """The first outputs (outputs, points), in the units and signs of the cells."""
        return np.array([link.inverse(row) for link, row in zip(self.links, gains, strict=False)])

    def _units_a_gain(self, means: np.ndarray) -> np.ndarray:
        pairs = zip(self.links, means, strict=False)
        return np.array([np.exp(-link.log_derivatives(row)) for link, row in pairs])

    def covariance(self, rows: Tensor) -> Tensor:
        """(rows of the model, points, points). The first point should be the reference."""
        seen = self.project(rows)
        return self._merged_variances(self.predictor.covariance(rows, seen, rows, seen), seen.mean)

    def compare(self, z: Any, reference: np.ndarray) -> Comparison:
        points = np.vstack([reference, z])
        predictor, rows, count = self.predictor, self.rows(points), self.objectives
        seen = self.project(rows)
        first = Projection(*(part[..., :1] for part in seen))
        gains, variance = self._with_exact_limits(points, seen.mean, predictor.variance(rows, seen))
        shared = predictor.covariance(rows[:1], first, rows, seen)[:count, 0]
        of_differences = variance[:count] + variance[:count, :1] - 2 * shared
        variance = self._merged_variances(torch.cat([of_differences, variance[count:]]), gains)
        mean = self._merged_gains(gains)
        mean = torch.cat([mean[:1] - mean[:1, :1], mean[1:]])
        least = _ROUNDING * self.process_variances[:, None]
        return Comparison(mean[:, 1:], variance.maximum(least).sqrt()[:, 1:], self.limits)

    def _measured_exactly(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the points that were run at the last level, and those cells' outputs."""
        cells = self.cells
        is_there = (z[:, None] == cells.z).all(-1) & (cells.cheapness == 0)
        points = np.flatnonzero(is_there.any(1))
        return points, cells.means[is_there[points].argmax(1)]

    def _with_exact_limits(
        self, z: np.ndarray, gains: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where an exact output was run, its limit is met or not, even if it lies just on it."""
        limited = [j for j in self.exact if j in self.output_limits]
        if not limited:
            return gains, variance
        (points, means), gains, variance = (
            self._measured_exactly(z),
            gains.clone(),
            variance.clone(),
        )
        for j in limited:
            known, (low, high) = self.links[j](means[:, j]), self.output_limits[j]
            inside = known.clip(low + _INSIDE, high - _INSIDE)
            known = np.where((low <= known) & (known <= high), inside, known)
            gains[j, points.tolist()] = as_float64(known, gains.device)
            variance[j, points.tolist()] = 0
        return gains, variance

    def independent_runs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The cells' points, gains (n, outputs) and variances, for a model that knows no streams.

        What a cell shares with its block or its level is taken out of its gain. Its variance is
        that of the noise which is left, plus the doubt about what was taken out.
        """
        predictor, rows = self.predictor, self.rows(self.cells.z)
        named = BlockParameters.unpacked(predictor.correlation.parameters)
        growth = (named.growth[:, None] * as_float64(self.cells.cheapness, rows.device)).exp()
        noise = named.white[:, None] * growth * predictor.X[:, -1]
        seen = self.project(rows)
        gains = seen.mean + noise * predictor.factors.weights
        variances = predictor.process_variance[:, None] * noise + predictor.variance(rows, seen)
        return as_float64(self.cells.z, rows.device), gains.T, variances.T

    def as_kriging(self) -> KrigingState:
        """The same predictor, with the blocks' effects and the nugget as correlated noise."""
        predictor, rows, factors = self.predictor, self.predictor.X, self.predictor.factors
        logs = BlockParameters.unpacked(predictor.correlation.parameters).log_lengthscales
        features, variance = features_of(rows), predictor.process_variance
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
        means = self._in_units(gains)
        means, errors = means.T, (stds * self._units_a_gain(means)).T
        if self.exact:
            points, known = self._measured_exactly(z)
            exact = np.ix_(points, np.array(self.exact))
            means[exact], errors[exact] = known[:, self.exact], 0
        return means, errors


def _rows(region: Region, z: Tensor, blocks: Any, counts: Any, cheapness: Any) -> Tensor:
    inputs = replace(coding(region.space).inputs, logs=(False,) * z.shape[-1])
    extra = np.broadcast_arrays(cheapness, blocks, 1 / np.asarray(counts), np.empty(len(z)))[:-1]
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
    z, has_levels = as_float64(cells.z, device), bool(context.cheap_levels)
    rows = _rows(context.region, z, cells.blocks, cells.counts, cells.cheapness)
    # Another set of outputs, or other streams, need other parameters.
    kind = [list(context.goal.outputs), context.crn, link, ties.atoms, list(ties.flags), has_levels]
    memory = memory if memory and memory["kind"] == kind else None
    if memory is None or refit:
        memory = {**_estimate(context, cells, rows, ties, memory, link, rng), "kind": kind}
    links = [ties.flags.get(j) or Warp.fit(cells.means[:, j], memory["links"][j]) for j in range(m)]
    predictor = linked_predictor(
        rows, cells.means, links, as_float64(memory["x"], device), has_levels
    )
    limits = standard_limits(links, context.goal)
    named = BlockParameters.unpacked(predictor.correlation.parameters)
    memory = memory | {
        "log_lengthscales": named.log_lengthscales[: len(context.goal.objectives)].mean(0).tolist()
    }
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
    extents = to_numpy(features_of(rows).amax(0) - features_of(rows).amin(0))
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
    estimate = estimate_blocks(
        rows[used.tolist()],
        gains,
        starts,
        prior,
        context.crn,
        bool(context.cheap_levels),
        tied,
        rounds,
    )
    costs = to_numpy(estimate.value) - [warp.log_jacobian(y) for warp, y in warps]
    outputs = np.array([j for j, _ in members])
    best = [int(np.where(outputs == j, costs, np.inf).argmin()) for j in fitted]
    if not np.isfinite(costs[best]).all():
        raise FitError("No Kriging model could be fitted to the runs so far.")
    for j, i in zip(fitted, best, strict=True):
        links[j], x[j] = members[i][1], estimate.x[i]
    return {"links": links, "x": x.tolist(), "reviewed": reviewed, "cost": costs[best].sum().item()}
