"""Picking the runs of a robust goal: promising decisions, in the scenarios that matter to it.

Near each posterior draw d, a figure is linear in the outputs over the scenarios, with some gradient
w_d. A run y removes cov²(w_d′·outputs, y) / var(y) of that figure's variance, and its value is the
mean of this over the draws, for its cost. So a tail's runs go to the scenarios that are in the
tail, and to new ones as far as they might be.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import as_float64, grad_mode, to_numpy
from torchdase.acquisition.improvement import log_probability
from torchdase.kriging.variants.block_paths import with_environment, without_white_noise
from torchdase.kriging.variants.blocks import BLOCK, INVERSE_COUNT
from torchdase.methods.method import FRESH_LABELS, Proposal, stream_label
from torchdase.methods.search import tuning
from torchdase.methods.search.criteria import level_choice
from torchdase.methods.search.criteria.batches import Batch
from torchdase.methods.search.criteria.improvement import acquire
from torchdase.methods.search.criteria.protocol import SELECTION, Chooser
from torchdase.methods.search.criteria.variance_reduction import in_turn
from torchdase.methods.search.models.block_fit import block_rows
from torchdase.methods.search.models.goals import GoalModel, GoalModelling
from torchdase.methods.search.models.protocol import Model
from torchdase.methods.search.options import has_own_criterion
from torchdase.methods.search.regions.basins import Basin, Basins
from torchdase.methods.search.regions.candidates import Survey, survey
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import usable

# A step has at most so many moves, and a move so many decisions. Larger ones get more scenarios.
_MOST_MOVES, _MOST_DECISIONS = 8, 32
# Rows that are this near to each other are the same run.
_SAME_RUN = 1e-9


class _Run(NamedTuple):
    z: np.ndarray
    label: int  # of its scenario's stream
    cheapness: float
    row: Tensor  # for the model


class ByScenarios(Chooser):
    """Each pick is a run of the last level, or a few of a cheap one."""

    def __init__(self, basins: Basins) -> None:
        super().__init__(basins)
        assert isinstance(basins.modelling, GoalModelling)
        self._target, history = basins.modelling.target, self.context.history
        self._runs: list[_Run] = []
        self._picks = 0.0
        features = self._target.scenarios.features_of_runs(self.region, history.as_run)
        blocks = history.column("stream") if self.context.crn else np.arange(len(history))
        self._made = block_rows(features, blocks, 1, history.cheapness)
        # A failed run counts as made, or its variance would keep calling the search back.
        self._awaited = self._made[
            np.flatnonzero(~usable(self.context))[-tuning.MOST_PENDING :].tolist()
        ]

    def __len__(self) -> int:
        return math.floor(self._picks + 1e-9)

    @property
    def _runs_a_decision(self) -> int:
        return max(self.options.replications, tuning.RUNS_A_DECISION if self.context.random else 1)

    def plan(self, count: int, room: float) -> tuple[int, int]:
        least = tuning.GOAL_STEP if self.context.random else 1
        runs = count * math.ceil(least / count)
        if self.context.random:
            runs = min(runs, math.floor(min(room, 1e9) + 1e-9))
        # A front needs many aims, so there each decision is a move.
        has_front = len(self.context.goal.objectives) > 1
        runs_a_move = self._runs_a_decision if has_front else max(least, self._runs_a_decision)
        return runs, min(math.ceil(runs / runs_a_move), _MOST_MOVES)

    def spend(self, basin: Basin, count: int) -> float | None:
        surveyed = survey(basin, self.success, self.rng, self.context.device)
        wanted, is_users = math.ceil(count / self._runs_a_decision), has_own_criterion(self.options)
        choose = self._by_criterion if is_users else self._by_draws
        decisions = choose(basin, surveyed, min(wanted, _MOST_DECISIONS))
        only_at_z = is_users or self.options.replications > 1
        for z, runs in zip(decisions, np.array_split(range(count), len(decisions)), strict=True):
            self._compare(basin.model, z, surveyed.challenger, len(runs), only_at_z)
        return surveyed.expected_improvement

    def race(self, model: Model, z: np.ndarray, runs: int) -> Proposal:
        others = z[1:] if len(z) > 1 else z
        for other, share in zip(others, np.array_split(range(runs), len(others)), strict=True):
            self._compare(model, other, z[0], len(share), False)
        return replace(self.proposal(), purpose=SELECTION)

    def proposal(self) -> Proposal:
        z = np.array([run.z for run in self._runs]).reshape(-1, len(self.region.space))
        streams = np.array([run.label for run in self._runs], int) - stream_label(0)
        cheapness = np.array([run.cheapness for run in self._runs])
        return Proposal(exact_points(self.context, z), "search", {}, True, streams, cheapness)

    def _by_draws(self, basin: Basin, surveyed: Survey, count: int) -> np.ndarray:
        """The most promising decision, and then the best of each posterior draw."""
        model, ranked = basin.model, surveyed.ranked
        assert isinstance(model, GoalModel)
        others = ranked[(ranked != surveyed.challenger).any(1)][: tuning.PROSPECTS]
        if count == 1 or len(others) == 0:
            return others[:1] if len(others) else ranked[:1]
        gains = to_numpy(model.aimed_gains(others))
        for row, (low, high) in model.limits.items():
            gains[0][(gains[row] < low) | (gains[row] > high)] = -np.inf
        order = dict.fromkeys([0, *gains[0].argmax(1).tolist(), *range(len(others))])
        return others[list(order)[:count]]

    def _by_criterion(self, basin: Basin, surveyed: Survey, count: int) -> np.ndarray:
        """By the user's model, criterion or strategy, on the goal's estimates at the decisions."""
        assert isinstance(basin.model, GoalModel)
        model, history = basin.model.of_decisions(self.rng), self.context.history
        waiting = np.vstack(
            [self.region.encode(history.X[history.pending]), *(r.z for r in self._runs)]
        )
        waiting = waiting[distinct_rows(waiting)[0]]
        batch = Batch(model.cells.z, waiting[:0], waiting, 1, self.options.strategy, self.success)
        basin = replace(basin, model=model)
        acquire(batch, self.basins, basin, basin.centre[None], count, surveyed.is_feasible)
        return np.array(batch.picks or [basin.centre])

    def _compare(
        self, model: Model, z: np.ndarray, reference: np.ndarray, count: int, only_at_z: bool
    ) -> None:
        """Make so many picks at z or the reference, for learning how those two compare."""
        assert isinstance(model, GoalModel)
        pair, predictor = np.vstack([z, reference]), model.draws.fit.predictor
        scenarios, labels = len(model.draws.labels), np.tile(model.draws.labels, 2)
        features = self._target.scenarios.decision_features(self.region, pair)
        features = with_environment(features, self._target.scenarios.environment_features)
        features = features.expand(scenarios, -1, -1).transpose(0, 1).flatten(0, 1)
        # What the figures are taken over. Unless streams count, it is the mean of countless runs.
        outcomes = block_rows(features, labels, 1 if self._target.has_streams else math.inf, 0.0)

        # The candidates are those outcomes at each level, and `places` says which each one is.
        levels = self._levels(model)
        cheapness = np.repeat(levels, len(labels))
        places = np.tile(np.arange(len(labels)), len(levels))
        unshared = -1 - len(self._runs) * len(places) - np.arange(len(places))
        blocks = labels[places] if self.context.crn else unshared
        candidates = block_rows(features[places.tolist()], blocks, 1, cheapness)
        picked = [run.row[None] for run in self._runs]
        is_open = self._is_new(candidates, torch.cat([self._made, *picked]))
        is_open &= np.repeat([self._can_run(pair, level) for level in levels], scenarios)
        # The streams of runs that were made elsewhere, or as fresh ones, cannot be had again.
        is_open &= ((stream_label(0) <= labels) & (labels < FRESH_LABELS))[places]
        is_open &= (places < scenarios) | (not only_at_z and (z != reference).any())

        certain = torch.cat([self._awaited, *picked[-tuning.MOST_PENDING :]])
        rows, shared = torch.cat([certain, candidates]), without_white_noise(predictor)
        of_rows = predictor.project(rows, torch.ones_like(rows[:, :1]))
        of_outcomes = shared.project(outcomes, torch.ones_like(outcomes[:, :1]))
        cross = _gradients(model, pair) @ shared.covariance(outcomes, of_outcomes, rows, of_rows)
        among = predictor.covariance(rows, of_rows, rows, of_rows)
        per_cost = np.append(np.zeros(len(certain)), is_open * np.exp(cheapness))
        least_variances, factors = (
            1e-12 * predictor.process_variance,
            as_float64(per_cost, rows.device),
        )
        turns = in_turn(cross, among, least_variances, factors, len(certain))
        enough = self._picks + count - 1e-9
        while self._picks < enough and (turn := next(turns, None)):
            index = turn[0] - len(certain)
            place, level = places[index], float(cheapness[index])
            self._runs.append(
                _Run(pair[place // scenarios], labels[place], level, candidates[index])
            )
            self._picks += 1 / level_choice.replications_at(self.context, level)

    def _levels(self, model: GoalModel) -> list[float]:
        """The cheapness of those that may be run now."""
        context, predictor = self.context, model.draws.fit.predictor
        cheap = level_choice.cheap_levels_in_use(context, self.state, model.cells, predictor)
        return [0.0] if level_choice.is_last_level_due(context) else [0.0, *cheap]

    def _can_run(self, z: np.ndarray, cheapness: float) -> np.ndarray:
        return level_choice.can_run(self.context, cheapness, z, self.rng)

    def _is_new(self, rows: Tensor, made: Tensor) -> np.ndarray:
        """Which rows would not repeat a result. Without noise, their streams do not matter."""
        columns = slice(INVERSE_COUNT if self.context.random else BLOCK)
        gaps = torch.cdist(rows[:, columns], made[:, columns], torch.inf)
        return to_numpy(gaps.amin(1) > _SAME_RUN)


@grad_mode(True)
def _gradients(model: GoalModel, pair: np.ndarray) -> Tensor:
    """(outputs, quantities · draws, 2 · S), of what is to be learnt about a point and a reference.

    That is the objective's difference, and the levels of the limited figures and of the reference's
    objective. Each is scaled to its own deviation, and weighted by how undecided it is.
    """
    latent = model.draws.latent(pair).detach().requires_grad_()
    figures = model.of_latent(latent)
    gains, count = model.output_gains(figures), model.objectives
    objective = gains[0]
    if model.aim is not None:
        slopes = model.aim.slopes(to_numpy(figures[:count, :, 1].mean(1)))
        weights = as_float64(slopes, gains.device) * model.spreads[:count]
        objective = torch.tensordot(weights, gains[:count], 1)
    quantities = [(objective[:, 0] - objective[:, 1], (0.0, math.inf))]
    quantities += [
        (gains[j, :, i], ends) for j, ends in model.output_limits.items() for i in (0, 1)
    ]
    chances = torch.stack(
        [
            log_probability(q.mean(), q.std() + 1e-300, *ends).exp().detach()
            for q, ends in quantities
        ]
    )
    undecided = chances * (1 - chances) + 1e-12
    stakes = [*undecided / undecided.sum(), tuning.LEVEL_STAKE]
    parts = []
    for stake, values in zip(stakes, [*(q for q, _ in quantities), objective[:, 1]], strict=True):
        gradient = torch.autograd.grad(values.sum(), latent, retain_graph=True)[0]
        parts.append(gradient.flatten(2) * stake**0.5 / (values.detach().std() + 1e-100))
    return torch.cat(parts, 1)
