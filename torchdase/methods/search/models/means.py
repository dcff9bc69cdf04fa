"""The model of a random simulator's means: Kriging of cells that come in blocks of streams."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import numbered
from torchdase._data.columns import Outputs
from torchdase._data.observations import Rows
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import log_probability
from torchdase.kriging.options import NO_NUGGET
from torchdase.kriging.options import Options as KrigingOptions
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Predictor, Projection
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import Scaling, TrainingSet
from torchdase.kriging.variants.blocks import (
    BlockFamily,
    BlockParameters,
    features_of,
)
from torchdase.methods.answers.estimates import ASSURANCE
from torchdase.methods.method import Context
from torchdase.methods.search import tuning
from torchdase.methods.search.models.block_fit import BlockModelling, block_rows, features_at
from torchdase.methods.search.models.links import GainScale, Ties, exact_outputs
from torchdase.methods.search.models.protocol import Comparison, UncertainModel
from torchdase.methods.search.options import Options
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.surrogate.failures import usable
from torchdase.methods.surrogate.fitting import standard_limits
from torchdase.space.space import coding

# An exact output that just meets its limit is moved so far inside it, in gains.
_INSIDE = 1e-4
# A variance below this share of the process's is rounding error.
_ROUNDING = 1e-14


@dataclass(frozen=True, kw_only=True)
class MeansModel(UncertainModel):
    predictor: Predictor  # its members are the outputs
    links: list[GainScale]
    exact: Sequence[int] = ()  # the outputs without noise

    @property
    def process_variances(self) -> Tensor:
        """(rows,), for judging what is rounding error."""
        return self.predictor.process_variance[self.objectives - 1 :]

    def rows(self, z: Any, blocks: Any = 0, counts: Any = math.inf, cheapness: Any = 0.0) -> Tensor:
        """For cells at the points z; by default for the last level's expected outputs there."""
        points = as_float64(z, self.predictor.X.device)
        return block_rows(features_at(self.region, points), blocks, counts, cheapness)

    def cost_at(self, gain: float) -> float:
        return float(self.links[0].inverse(gain))

    def log_feasibility(self, z: np.ndarray) -> Tensor:
        rows = self.rows(z)
        seen = self.project(rows)
        gains, variance = self._with_exact_limits(z, seen.mean, self.predictor.variance(rows, seen))
        stds = variance.maximum(_ROUNDING * self.predictor.process_variance[:, None]).sqrt()
        limits = self.output_limits.items()
        return sum((log_probability(gains[j], stds[j], *ends) for j, ends in limits), 0 * stds[0])

    def project(self, rows: Tensor) -> Projection:
        return self.predictor.project(rows, torch.ones_like(rows[:, :1]))

    def gains(self, z: Any) -> Tensor:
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
        named = BlockParameters.of(predictor)
        growth = (named.growth[:, None] * as_float64(self.cells.cheapness, rows.device)).exp()
        noise = named.white[:, None] * growth * predictor.X[:, -1]
        seen = self.project(rows)
        gains = seen.mean + noise * predictor.factors.weights
        variances = predictor.process_variance[:, None] * noise + predictor.variance(rows, seen)
        return as_float64(self.cells.z, rows.device), gains.T, variances.T

    def as_kriging(self) -> KrigingState:
        """The same predictor, with the blocks' effects and the nugget as correlated noise."""
        predictor, rows, factors = self.predictor, self.predictor.X, self.predictor.factors
        logs = BlockParameters.of(predictor).log_lengthscales
        features, variance = features_of(rows), predictor.process_variance
        whole = factors.cholesky @ factors.cholesky.mT
        gains = (whole @ factors.weights[..., None])[..., 0] + factors.coefficients
        base = BlockFamily.of(predictor).base
        noise = whole - base.matrix(logs, features, features)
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
        data = TrainingSet.of(runs, KrigingOptions.plain([base.name], k, m), scaling)
        x = Parameters(logs, variance.log(), torch.full_like(variance, NO_NUGGET)).packed()
        return KrigingState.of(
            data, x.view(*data.members, -1), predictor.correlation.choice.view(data.members)
        )

    def outputs(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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

    def signal_to_noise(self, z: np.ndarray, replications: int, cheapness: float) -> float:
        """The least over the objective, and the limited outputs whose limit is near."""
        gains, matrix = to_numpy(self.gains(z)), self.predictor.correlation.matrix
        cells, rows = (self.rows(z, 0, runs, cheapness) for runs in (replications, math.inf))
        shared = matrix(cells, cells[:1])[..., 0] - matrix(rows, rows[:1])[..., 0]
        variances = shared[:, 0].clone()
        variances[0] = 2 * (shared[0, 0] - shared[0, 1:].mean())
        noise = to_numpy((self.predictor.process_variance * variances).sqrt())
        ratios = np.sqrt(((gains - gains[:, :1]) ** 2).mean(1)) / (noise + 1e-300)
        near = [
            j
            for j, ends in self.limits.items()
            if any(gains[j].min() - noise[j] < end < gains[j].max() + noise[j] for end in ends)
        ]
        return float(ratios[[0, *near]].min())


class MeansModelling(BlockModelling):
    def __init__(self, options: Options, context: Context, state: SearchState) -> None:
        good = usable(context)
        ties = Ties.find(context, good)
        # The mean of an output with ties is learnt from many streams, not from differences.
        super().__init__(options, replace(context, crn=context.crn and not any(ties)), state, ties)
        self.cells, self.size = self.read_cells("step"), tuning.MODEL_OF_MEANS
        self._exact = exact_outputs(context, good)

    def fit(self, move: Move, cells: Cells, refit: bool = True) -> MeansModel:
        predictor, links, memory = self.fit_blocks(move, cells, refit)
        return MeansModel(
            cells=cells,
            region=self.context.region,
            objectives=len(self.context.goal.objectives),
            output_limits=standard_limits(links, self.context.goal),
            log_lengthscales=np.array(memory["log_lengthscales"]),
            assurance=self.options.assurance or ASSURANCE,
            predictor=predictor,
            links=links,
            exact=self._exact,
        )
