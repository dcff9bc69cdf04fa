"""The model of a robust goal: its figures, taken over draws of the outputs in all scenarios.

A block model of single runs predicts each scenario's outputs at each decision. Its means alone
would understate a tail, since a scenario that was run far away is predicted to be about average.
So each figure is computed on joint posterior draws, whose spread is then also the figure's error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import as_float64, chunks, to_numpy
from torchdase.acquisition.improvement import log_improvement, log_probability
from torchdase.methods.answers.estimates import ASSURANCE
from torchdase.methods.method import Context
from torchdase.methods.objectives import Objectives
from torchdase.methods.search import tuning
from torchdase.methods.search.models.block_fit import BlockModelling
from torchdase.methods.search.models.draws import ScenarioDraws
from torchdase.methods.search.models.exact import ExactModel
from torchdase.methods.search.models.links import Ties
from torchdase.methods.search.models.protocol import Comparison, UncertainModel
from torchdase.methods.search.options import Options
from torchdase.methods.search.regions.trust_region import TrustRegion
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.search.targets.goals import GoalTarget, objectives_of
from torchdase.methods.search.targets.scenarios import FIRST_LABEL
from torchdase.methods.surrogate.fitting import fit_surrogate
from torchdase.robust.figures import Figure, outcomes_of
from torchdase.robust.goals import Outputs
from torchdase.space.region import Region

# The figures' spreads are taken over at most so many decisions, and a goal's ideal is sought among
# so many.
_SPREAD_POINTS, _IDEAL_POINTS = 24, 256
# An error below this share of a figure's spread is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _ComparisonOfDraws(Comparison):
    differences: Tensor  # (draws, points): the objective's

    @property
    def log_improvement(self) -> Tensor:
        """As if the draws were normal, with the median and the spread of their better half.

        A goal such as a square has a long tail on its bad side, which promises nothing.
        """
        median = self.differences.quantile(0.5, 0)
        std = (2 * (self.differences - median).clamp_min(0).square().mean(0)).sqrt()
        std = std.maximum(_ROUNDING * self.std[0])
        return log_improvement(median / std) + std.log()


@dataclass(frozen=True, kw_only=True)
class GoalModel(UncertainModel):
    """Its outputs are the figures. A gain is minus an objective over its spread, and a limited
    figure as it is. A target is no limit here, but a penalty on each objective."""

    draws: ScenarioDraws
    figures: Sequence[Figure]
    spreads: Tensor  # (figures,): over the decisions that were run

    @cached_property
    def _signs(self) -> Tensor:
        return as_float64(objectives_of(list(self.figures)).signs, self.spreads.device)

    def affordable(self, count: int) -> int:
        return math.ceil(tuning.GOAL_EFFORT * count)

    def thorough(self, rng: np.random.Generator) -> Self:
        return replace(self, draws=self.draws.redrawn(tuning.SELECTION_DRAWS, rng))

    def of_latent(self, latent: Tensor) -> Tensor:
        """The signed figures (figures, draws, points) from `ScenarioDraws.latent`."""
        draws, count, values = self.draws, self.objectives, self.draws.in_units(latent)
        figures = draws.figures(self.figures[:count], values, resampled=False)
        if limited := self.figures[count:]:
            # All decisions share the scenarios' luck. So it hardly matters to which is better, but
            # it does to whether a limit is met.
            figures = torch.cat([figures, draws.figures(limited, values, resampled=True)])
        return self._signs[:, None, None] * figures

    def _signed_figures(self, z: np.ndarray) -> Tensor:
        parts = chunks(len(z), self.draws.elements_a_point, self.spreads.device)
        return torch.cat([self.of_latent(self.draws.latent(z[part])) for part in parts], -1)

    def output_gains(self, figures: Tensor) -> Tensor:
        """(outputs, draws, points), from the signed figures."""
        costs = figures[: self.objectives] / self.spreads[: self.objectives, None, None]
        limited = []
        for figure, values, spread in zip(self.figures, figures, self.spreads, strict=True):
            if figure.limit is not None and figure.limit[0] == figure.limit[1]:
                costs = (
                    costs + tuning.OFF_TARGET_PENALTY * (values - figure.limit[0]).abs() / spread
                )
            elif figure.limit is not None:
                limited.append(values[None])
        return torch.cat([-costs, *limited])

    def aimed_gains(self, z: np.ndarray) -> Tensor:
        """(rows, draws, points)."""
        gains = self.output_gains(self._signed_figures(z))
        if self.aim is None:
            return gains
        costs = to_numpy(-gains[: self.objectives] * self.spreads[: self.objectives, None, None])
        merits = self.aim.merit(costs.reshape(self.objectives, -1)).reshape(1, *costs.shape[1:])
        return torch.cat([as_float64(merits, gains.device), gains[self.objectives :]])

    def _errors(self, draws: Tensor) -> Tensor:
        sizes = 1 + draws.detach().abs().amax((1, 2))[:, None]
        return draws.std(1).maximum(_ROUNDING * sizes)

    def gains(self, z: np.ndarray) -> Tensor:
        return self.aimed_gains(z).mean(1)

    def compare(self, z: np.ndarray, reference: np.ndarray) -> Comparison:
        gains = self.aimed_gains(np.vstack([reference, z]))
        gains = torch.cat([gains[:1] - gains[:1, :, :1], gains[1:]])[..., 1:]
        return _ComparisonOfDraws(gains.mean(1), self._errors(gains), self.limits, gains[0])

    def log_feasibility(self, z: np.ndarray) -> Tensor:
        gains = self.output_gains(self._signed_figures(z))
        means, errors = gains.mean(1), self._errors(gains)
        limits = self.output_limits.items()
        return sum(
            (log_probability(means[j], errors[j], *ends) for j, ends in limits), 0 * means[0]
        )

    def outputs(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        figures = self._signed_figures(z)
        return to_numpy(figures.mean(1).T), to_numpy(self._errors(figures).T)

    def cost_at(self, gain: float) -> float:
        return -gain * float(self.spreads[0])

    def typical_cost(self, first: Cells) -> float:
        return self.cost_at(float(self.gains(first.z)[0].median()))

    def signal_to_noise(self, z: np.ndarray, replications: int, cheapness: float) -> float:
        """A step adds little to the runs behind a figure, so its error now stands for the noise."""
        comparison = self.compare(z[1:], z[0])
        ratio = comparison.mean[0].square().mean() / comparison.std[0].square().mean()
        return float(ratio.sqrt()) / tuning.GOAL_SIGNAL

    def of_decisions(self, rng: np.random.Generator) -> ExactModel:
        """Kriging of the estimated figures at the decisions that were run, for the user's criteria.

        An objective's variance is that of its difference from the best decision's.
        """
        cells = self.cells.take(
            distinct_rows(self.cells.z)[0][-tuning.MODEL_OF_MEANS.most_global :]
        )
        count, draws = self.objectives, self.output_gains(self._signed_figures(cells.z))
        means = draws.mean(1)
        best = means[0].argmax()
        errors = self._errors(
            torch.cat([draws[:count] - draws[:count, :, best, None], draws[count:]])
        )
        limits = {str(j): ends for j, ends in self.output_limits.items()}
        goal = Objectives(tuple(map(str, range(count))), (False,) * count, limits)
        cells = replace(cells, means=to_numpy(torch.cat([-means[:count], means[count:]]).T))
        options: dict[str, Any] = {"objectives": count, "random": True, "warp": False, "rng": rng}
        surrogate = fit_surrogate(cells.as_data(goal), self.region, means.device, None, **options)
        scales = as_float64([warp.spread for warp in surrogate.warps], means.device)
        model = ExactModel.of(cells, self.region, goal, surrogate)
        return replace(model, variances=(errors.T / scales).square())


class GoalModelling(BlockModelling):
    def __init__(
        self, options: Options, context: Context, state: SearchState, target: GoalTarget
    ) -> None:
        super().__init__(options, context, state, Ties({}, []))
        self.target, self.size = target, tuning.MODEL_OF_SCENARIOS
        self.models_single_runs = target.has_noise or not context.random
        self.cells = self.read_cells("run")
        self.labels = self._labels()
        if target.scenarios.has_environment:
            self.cells_a_point = tuning.RUNS_A_DECISION

    def _labels(self) -> np.ndarray:
        """The streams of the scenarios.

        Without an environment they are the latest that were run, and enough unseen ones for a step.
        When a stream was first run does not depend on its luck, so they are a fair sample.
        """
        if self.target.scenarios.has_environment:
            return FIRST_LABEL + np.arange(len(self.target.scenarios))
        if not self.target.has_streams:
            return FIRST_LABEL + np.arange(tuning.ENVIRONMENTS)
        seen = list(dict.fromkeys(self.cells.blocks.tolist()))[-tuning.MOST_SCENARIOS :]
        step = np.clip(self.options.batch_size, tuning.GOAL_STEP, tuning.MOST_SCENARIOS)
        count, made = (
            max(tuning.LEAST_STREAMS - len(seen), step),
            self.context.history.column("stream"),
        )
        unseen = np.setdiff1d(FIRST_LABEL + np.arange(len(made) + count), made)[:count]
        return np.append(seen, unseen)

    def features(self, region: Region, cells: Cells) -> Tensor:
        as_run = self.context.history.as_run[cells.first_runs]
        return self.target.scenarios.features_of_runs(region, as_run)

    def always_modelled(self, trust: TrustRegion) -> np.ndarray:
        """Each scenario's nearest run. A mild one is never run again, and would be forgotten."""
        if not self.target.has_streams:
            return np.arange(0)
        order = trust.nearest(self.cells.z, self.context.region)[0]
        streams, first = np.unique(self.cells.blocks[order], return_index=True)
        return order[first[np.isin(streams, self.labels)]]

    def _draws(self, move: Move, cells: Cells, refit: bool) -> ScenarioDraws:
        fit, region = self.fit_blocks(move, cells, refit), self.context.region
        return ScenarioDraws.draw(self.target, region, fit, self.labels, tuning.DRAWS, self.rng)

    @cached_property
    def figures(self) -> list[Figure]:
        """Ready to evaluate."""

        def everywhere() -> Outputs:
            cells, most = self.cells, self.size.most_global
            some = cells.take(np.sort(self.rng.permutation(len(cells))[:most]))
            draws = self._draws(Move.GLOBAL, some, True)
            z = np.vstack([some.allowed_points(), draws.region.sample(_IDEAL_POINTS, self.rng)])
            # A pair of opposite draws, as more scenarios, has the outputs' errors in its spread.
            pair = draws.in_units(draws.latent(z)[:, :: tuning.DRAWS // 2])
            values, weights = pair.transpose(1, 2).flatten(2), draws.weights.repeat(2) / 2
            return outcomes_of(self.context.goal.outputs, values, weights)

        outputs = cache(everywhere)
        return [figure.prepared(outputs) for figure in self.target.figures]

    def fit(self, move: Move, cells: Cells, refit: bool = True) -> GoalModel:
        figures, draws = self.figures, self._draws(move, cells, refit)
        z = cells.z[self.rng.permutation(len(cells))[:_SPREAD_POINTS]]
        values = draws.figures(figures, draws.in_units(draws.latent(z)), resampled=False).flatten(1)
        count, memory = sum(figure.limit is None for figure in figures), draws.fit.memory
        limits = [f.limit for f in figures if f.limit is not None and f.limit[0] < f.limit[1]]
        return GoalModel(
            cells=cells,
            region=self.context.region,
            objectives=count,
            output_limits=dict(enumerate(limits, count)),
            log_lengthscales=np.array(memory["log_lengthscales"]),
            assurance=self.options.assurance or ASSURANCE,
            draws=draws,
            figures=figures,
            spreads=(values.quantile(0.75, 1) - values.quantile(0.25, 1))
            .maximum(1e-3 * values.std(1))
            .maximum(_ROUNDING * values.abs().amax(1) + 1e-150),
        )
