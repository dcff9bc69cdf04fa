"""Fitting Kriging of blocks to a search's cells, for means and for scenarios alike.

Each output has the likeliest of a few links, which tames a heavy tail. The real inputs have the
likeliest of a few `scales`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import FitError
from torchdase.kriging.predictor import Predictor
from torchdase.kriging.variants.blocks import (
    BlockFamily,
    BlockParameters,
    block_predictor,
    block_prior,
    estimate_blocks,
    features_of,
    logit_parameters,
)
from torchdase.methods.method import Context
from torchdase.methods.search import tuning
from torchdase.methods.search.models.links import GainScale, Ties, linked_predictor
from torchdase.methods.search.models.protocol import Modelling
from torchdase.methods.search.options import Options
from torchdase.methods.search.regions.scales import SCALES, on_scale
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import RULED_OUT, success_of_level, usable
from torchdase.methods.surrogate.warps import Warp
from torchdase.space.region import Region
from torchdase.space.space import coding

# The links to choose from, as shifts of a warp: none, and one for each tail.
_LINKS = (0.0, 1.0, -1.0)


def features_at(region: Region, z: Tensor) -> Tensor:
    """The points with an indicator for each level of a category."""
    inputs = replace(coding(region.space).inputs, logs=(False,) * z.shape[-1])
    return inputs.features(z)


def block_rows(features: Tensor, blocks: Any, counts: Any, cheapness: Any) -> Tensor:
    """The block model's rows, for cells of so many runs."""
    extra = np.broadcast_arrays(cheapness, blocks, 1 / np.asarray(counts), np.empty(len(features)))
    return torch.cat([features, as_float64(np.transpose(extra[:-1]), features.device)], -1)


class BlockFit(NamedTuple):
    predictor: Predictor  # its members are the simulator's outputs
    links: list[GainScale]
    memory: dict[str, Any]

    @property
    def parameters(self) -> BlockParameters:
        return BlockParameters.of(self.predictor)


class BlockModelling(Modelling):
    """Its `context` is on the state's scale."""

    # Whether a cell is one run, which is modelled as itself and not for its expectation.
    models_single_runs = False

    def __init__(self, options: Options, context: Context, state: SearchState, ties: Ties) -> None:
        super().__init__(options, on_scale(context, state.scale), state)
        self.ties, self._linear = ties, context

    def read_cells(self, by: Literal["step", "run"]) -> Cells:
        """Levels that do not help are left out, once the last has enough runs to do without.

        A cheap run cannot lead the search where the last level is expected to fail.
        """
        context = self.context
        good, is_last = usable(context), context.history.cheapness == 0
        is_enough = (good & is_last).sum() > 2 * len(context.space) + 2
        cells = Cells.read(
            context, good & is_last if self.state.levels_dropped and is_enough else good, by
        )
        success = success_of_level(context, 0.0, self.rng) if context.cheap_levels else None
        if success is None:
            return cells
        may_work = to_numpy(success(as_float64(cells.z, context.device))) > RULED_OUT
        allowed = cells.allowed & (may_work | (cells.cheapness == 0))
        return replace(cells, allowed=allowed) if allowed.any() else cells

    def features(self, region: Region, cells: Cells) -> Tensor:
        return features_at(region, as_float64(region.encode(cells.X), self.context.device))

    def rows(self, cells: Cells, region: Region | None = None) -> Tensor:
        features = self.features(region or self.context.region, cells)
        return block_rows(features, cells.blocks, cells.counts, cells.cheapness)

    def last_log_lengthscales(self, move: Move) -> np.ndarray | None:
        memory = self.state.block_warm_starts.get(move)
        return None if memory is None else np.array(memory["log_lengthscales"])

    def fit_blocks(self, move: Move, cells: Cells, refit: bool) -> BlockFit:
        context, rows = self.context, self.rows(cells)
        memory = self._parameters(cells, rows, self.state.block_warm_starts.get(move), refit)
        links = [
            self.ties.flags.get(j) or Warp.fit(values, memory["links"][j])
            for j, values in enumerate(cells.means.T)
        ]
        x, family = as_float64(memory["x"], context.device), self._family(rows, memory["base"])
        predictor = linked_predictor(rows, cells.means, links, x, family)
        logs = BlockParameters.of(predictor).log_lengthscales
        of_region = len(coding(context.region.space).inputs.feature_sources)
        of_objectives = logs[: len(context.goal.objectives), :of_region].mean(0)
        memory = memory | {"log_lengthscales": of_objectives.tolist()}
        self.state.block_warm_starts[move] = memory
        return BlockFit(predictor, links, memory)

    def _family(self, rows: Tensor, base: str) -> BlockFamily:
        centre = features_of(rows).mean(0) if self.models_single_runs else None
        return BlockFamily(bool(self.context.cheap_levels), centre, base)

    def _parameters(
        self, cells: Cells, rows: Tensor, memory: dict[str, Any] | None, refit: bool
    ) -> dict[str, Any]:
        context, ties, link = self.context, self.ties, self.options.transform
        # Another set of outputs, or other streams, need other parameters.
        kind = [list(context.goal.outputs), context.crn, link, ties.atoms, list(ties.flags)]
        kind += [bool(context.cheap_levels), rows.shape[-1], self.models_single_runs]
        memory = memory if memory and memory["kind"] == kind else None
        if memory is not None and not refit:
            return memory
        # Exact runs can show that a function is smoother than Matérn's, which pays at once.
        bases = ["matern52"] if context.random else ["matern52", "gaussian"]
        if memory is not None and not _is_review_due(context, memory):
            bases = [memory["base"]]
        fits: list[dict[str, Any]] = [
            _estimate(context, cells, rows, ties, memory, link, self.rng, self._family(rows, base))
            | {"base": base, "kind": kind}
            for base in bases
        ]
        return min(fits, key=lambda fit: fit.get("cost", 0))

    @property
    def is_scale_due(self) -> bool:
        """Whether to compare the scales now. A flag's model has no likelihood to judge by."""
        state, runs = self.state, len(self.context.history)
        is_free = self.options.transform and self.context.region.real.any() and not self.ties.flags
        has_grown = runs >= tuning.REVIEW_GROWTH * state.scale_reviewed
        return bool(is_free and has_grown and Move.LOCAL in state.trust_regions)

    def review_scale(self, cells: Cells) -> bool:
        """Whether these cells make another scale clearly likelier. The state then moves to it."""
        state, runs = self.state, len(self.context.history)
        state.scale_reviewed = runs
        regions = {scale: on_scale(self._linear, scale).region for scale in SCALES}
        # From the global model's parameters and links, a few rounds suffice.
        memory = state.block_warm_starts.get(Move.GLOBAL)
        memory = memory and memory | {"reviewed": runs}
        costs = {
            scale: self._parameters(cells, self.rows(cells, region), memory, True)["cost"]
            for scale, region in regions.items()
        }
        costs[state.scale] -= tuning.SCALE_EVIDENCE
        likeliest = min(costs, key=costs.__getitem__)
        if likeliest == state.scale:
            return False

        def moved(z: list[float]) -> list[float]:
            X = exact_points(self.context, np.array([z]))
            return regions[likeliest].encode(X)[0].tolist()

        state.scale, state.block_warm_starts = likeliest, {}
        state.abandoned = [*map(moved, state.abandoned)]
        for move, trust in state.trust_regions.items():
            state.trust_regions[move] = replace(trust, centre=moved(trust.centre))
        return True


def _is_review_due(context: Context, memory: dict[str, Any]) -> bool:
    return len(context.history) >= tuning.REVIEW_GROWTH * memory["reviewed"]


def _estimate(
    context: Context,
    cells: Cells,
    rows: Tensor,
    ties: Ties,
    memory: dict[str, Any] | None,
    link: bool,
    rng: np.random.Generator,
    family: BlockFamily,
) -> dict[str, Any]:
    """Each output's link and parameters. Between reviews, only the chosen link is refitted.

    The result, which is the next call's `memory`, has each output's shift of `Warp.fit` in "links"
    and its parameters in "x". "reviewed" is the number of runs at the last review, and "cost" the
    negative log posterior. Unless `link`, outputs stay as they are.
    """
    device, m, runs = context.device, cells.means.shape[1], len(context.history)
    extents = to_numpy(features_of(rows).amax(0) - features_of(rows).amin(0))
    extent = np.exp(np.log(extents.clip(1e-2 * extents.max() or 1.0)).mean())
    # Exact runs show which inputs matter. And an environment's may matter far less than decisions.
    noisy_features = len(coding(context.region.space).inputs.feature_sources) * context.random
    prior = block_prior(
        len(extents), float(extent), device, family.centre is not None, noisy_features
    )
    fitted = [j for j in range(m) if j not in ties.flags]
    of_flags = logit_parameters(len(extents), device) if ties.flags else prior.mean
    links, x = [0.0] * m, of_flags.repeat(m, 1)
    if not fitted:
        return {"links": links, "x": x.tolist(), "reviewed": runs}
    # The likelihoods of links cannot be compared where outputs tie.
    members = [(j, s) for j in fitted for s in (_LINKS if link and j not in ties.atoms else (0.0,))]
    starts, rounds, reviewed = prior.mean.repeat(len(members), 1), tuning.REVIEW_ROUNDS, runs
    if memory is not None:
        last, warm = (
            as_float64(memory["x"], device)[fitted],
            [(j, memory["links"][j]) for j in fitted],
        )
        if not _is_review_due(context, memory):
            members, starts, rounds, reviewed = warm, last, tuning.REFIT_ROUNDS, memory["reviewed"]
        else:
            members, starts = members + warm, torch.cat([starts, last])
    # The latest cells keep their blocks whole, and some earlier ones keep the extent.
    older = len(cells) - 2 * tuning.FITTED_CELLS // 3
    used = np.arange(len(cells))
    if len(cells) > tuning.FITTED_CELLS:
        used = np.append(rng.choice(older, tuning.FITTED_CELLS // 3, replace=False), used[older:])
    warps = [(Warp.fit(cells.means[:, j], shift), cells.means[used, j]) for j, shift in members]
    gains = as_float64([warp(y) for warp, y in warps], device)
    tied = [i for i, (j, _) in enumerate(members) if j in ties.atoms]
    estimate = estimate_blocks(
        rows[used.tolist()],
        gains,
        starts,
        prior,
        context.crn,
        family,
        tied,
        rounds,
    )
    costs = to_numpy(estimate.value) - [warp.log_jacobian(y) for warp, y in warps]
    outputs = np.array([j for j, _ in members])
    if not context.random and family.centre is not None:
        predictor = block_predictor(rows[used.tolist()], gains, estimate.x, 0 * gains, family)
        left_out = to_numpy(gains - predictor.leave_one_out(refit_trend=True)[0])
        costs[_idle_links(warps, left_out, outputs)] = np.inf
    best = [int(np.where(outputs == j, costs, np.inf).argmin()) for j in fitted]
    if not np.isfinite(costs[best]).all():
        raise FitError("No Kriging model could be fitted to the runs so far.")
    for j, i in zip(fitted, best, strict=True):
        links[j], x[j] = members[i][1], estimate.x[i]
    return {"links": links, "x": x.tolist(), "reviewed": reviewed, "cost": costs[best].sum().item()}


def _idle_links(
    warps: list[tuple[Warp, np.ndarray]], left_out: np.ndarray, outputs: np.ndarray
) -> np.ndarray:
    """Which links predict exact runs not clearly better than the identity does.

    Each member has a warp with its output's values, the gains that it predicts for them when they
    are left out, and its output's index. The likelihood alone takes a logarithm for a smooth valley
    between high walls, whose floor then turns into a spike.
    """
    pairs = zip(warps, left_out, strict=True)
    errors = np.array([np.median(np.abs(warp.inverse(gain) - y)) for (warp, y), gain in pairs])
    is_link = np.array([warp.side != 0 for warp, _ in warps])
    of_identity = [errors[(outputs == j) & ~is_link].min(initial=np.inf) for j in outputs]
    return is_link & (errors > tuning.LINK_ERROR * np.array(of_identity))
