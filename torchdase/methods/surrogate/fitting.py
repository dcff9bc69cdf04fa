"""The Kriging model that steers a search, fitted quickly enough to do so at every step.

Its inputs are the region's coordinates. Its outputs are standardised, and its objectives are
gains: warped, and larger where better, as BoTorch has it.

A review tries every warp and family afresh. Between reviews, which come as the data grow, only the
chosen ones are refitted, from their last parameters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import numbered
from torchdase._data.columns import Inputs, Outputs
from torchdase._data.observations import Rows
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import IndexedLimits
from torchdase.errors import FitError
from torchdase.kriging.correlations import FAMILIES, Family
from torchdase.kriging.fitting.likelihood import Samples
from torchdase.kriging.fitting.priors import ProcessPrior
from torchdase.kriging.fitting.search import Estimate, Search
from torchdase.kriging.fitting.warm_start import WarmStart
from torchdase.kriging.options import Options, Range
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import Scaling, TrainingSet
from torchdase.methods.objectives import Objectives
from torchdase.methods.surrogate.data import Data
from torchdase.methods.surrogate.warps import SHIFTS, Logit, Warp
from torchdase.space.region import Region
from torchdase.space.space import coding

RADIAL = (FAMILIES["matern52"], FAMILIES["gaussian"])
# These are products over the inputs, so some inputs can be integrated out on their own.
SEPARABLE = (FAMILIES["product_matern52"], FAMILIES["gaussian"])
# With more points than this, a search models only the best.
MAX_MODELLED = 2500
# Bounds, for inputs from 0 to 1 and standardised outputs.
_LENGTHSCALES = (0.01, 100.0)
_NUGGETS = (1e-12, 10.0)
_VARIANCES = (1e-4, 1e6)
# Without it, a search's first few runs would declare some inputs irrelevant by chance.
_PRIOR = ProcessPrior(log_lengthscale=(-1.2, 1.0))
# A review comes when the runs have grown by this factor.
_REVIEW_GROWTH = 1.15
# Parameters come from at most this many points, and reviews use fewer still.
_FIT_POINTS, _REVIEW_POINTS = 400, 100
# In log likelihood. The next step's fit goes on from here.
_TOLERANCE = 0.05


@dataclass(frozen=True)
class Surrogate:
    model: KrigingState
    warps: list[Warp]  # one for each output
    memory: dict[str, Any]  # for the next fit

    @property
    def log_lengthscales(self) -> np.ndarray:
        """The first output's, in the region's coordinates."""
        return np.asarray(Parameters.of(np.array(self.memory["x"][0])).correlation)


@dataclass(frozen=True)
class _Problem:
    """One output under one warp is a column of `gains`."""

    unit: Tensor  # (n, features)
    gains: np.ndarray  # (n, columns)
    noise: np.ndarray  # like gains
    order: np.ndarray  # the points, with those that matter most first
    families: tuple[Family, ...]

    def solve(self, columns: list[int], families: list[int], starts: Tensor, size: int) -> Estimate:
        device, rows = self.unit.device, np.sort(self.order[:size])
        unit, k = self.unit[torch.as_tensor(rows, device=device)], self.unit.shape[-1]
        y, noise = (
            as_float64(part[rows][:, columns].T, device) for part in (self.gains, self.noise)
        )
        noisy, choice = bool(self.noise.any()), torch.tensor(families, device=device)
        ends = np.log([*[_LENGTHSCALES] * k, _VARIANCES if noisy else (1, 1), _NUGGETS]).T
        lower, upper = (as_float64(end, device).expand_as(starts) for end in ends)
        prior = _PRIOR.on(k, k + 2, device)
        curvature = as_float64([*[1 + 2 * len(rows) / k] * k, len(rows) / 4, 0.5], device)
        hessian = curvature.diag().expand(len(starts), -1, -1)
        return WarmStart(starts, choice, _TOLERANCE, hessian, max_rounds=20).estimate(
            Samples.ordinary(unit, y, noise if noisy else None),
            Search(self.families, "reml", not noisy, lower, upper, prior),
        )


def _default_start(k: int, device: torch.device, nugget: float = 1e-8) -> Tensor:
    start = _PRIOR.on(k, k + 2, device).mean.clone()
    Parameters.of(start).log_nugget.fill_(math.log(nugget))
    return start


def fit_surrogate(
    data: Data,
    region: Region,
    device: torch.device,
    memory: dict[str, Any] | None,
    *,
    objectives: int,
    random: bool,
    warp: bool,
    rng: np.random.Generator,
    local: bool = False,
    kinds: tuple[Family, ...] = RADIAL,
) -> Surrogate:
    """A `local` model measures lengthscales against the data's own extent, not the region's."""
    k, m = data.z.shape[1], data.means.shape[1]
    inputs = Inputs(region.space.names, False, (False,) * k, coding(region.space).inputs.levels)
    z = as_float64(data.z, device)
    features = inputs.features(z)
    offset, factor = torch.zeros_like(features[:1]), torch.ones_like(features[:1])
    if local:
        extent = features.amax(0, keepdim=True) - features.amin(0, keepdim=True)
        offset, factor = features[:1], 1 / extent.clamp_min(1e-2 * extent.max())

    pairs = [(j, s) for j in range(m) for s in (SHIFTS if warp and j < objectives else (0.0,))]
    warps = [Warp.fit(data.means[:, j], shift) for j, shift in pairs]
    gains = np.column_stack([w(data.means[:, j]) for w, (j, _) in zip(warps, pairs, strict=True)])
    noise = data.noise(region.levels > 0) if random else np.zeros_like(data.means)
    noise = np.column_stack(
        [noise[:, j] / w.spread / w.spread for w, (j, _) in zip(warps, pairs, strict=True)]
    )
    problem = _Problem((features - offset) * factor, gains, noise, _by_relevance(data, rng), kinds)
    # Remembered lengthscales are in the region's coordinates, which do not change.
    shift = torch.cat([factor[0].log(), factor.new_zeros(2)])

    memory = memory if memory and memory["pairs"] == len(pairs) else None
    seen = int(data.counts.sum())
    if memory is None or memory["age"] >= max(2, (_REVIEW_GROWTH - 1) * memory["seen"]):
        y = data.means[problem.order[:_REVIEW_POINTS]]
        jacobians = [w.log_jacobian(y[:, j]) for w, (j, _) in zip(warps, pairs, strict=True)]
        columns, families, x = _review(problem, pairs, jacobians, memory, shift, random)
        age = 0
    else:
        columns, families = memory["columns"], memory["families"]
        x = as_float64(memory["x"], device) + shift
        age = memory["age"] + max(1, seen - memory["seen"])
    if age or len(data) > _REVIEW_POINTS:
        found = problem.solve(columns, families, x, _FIT_POINTS)
        x = torch.where(found.value.isfinite()[:, None], found.x, x)

    rows = Rows(
        inputs,
        Outputs(numbered("y", m), False),
        z,
        as_float64(gains[:, columns], device),
        noise=as_float64(noise[:, columns], device),
        counts=as_float64(data.counts, device),
    )
    ones = z.new_ones(1, m)
    memory = {"pairs": len(pairs), "seen": seen, "age": age, "columns": columns}
    memory |= {"families": families, "x": (x - shift).tolist()}
    nugget = Range(*np.array(_NUGGETS)[:, None])
    options = Options.plain([kind.name for kind in kinds], features.shape[-1], m, nugget)
    training = TrainingSet.of(rows, options, Scaling(offset, factor, 0 * ones, ones))
    choice = torch.tensor(families, device=device).view(training.members)
    model = KrigingState.of(training, x.view(*training.members, -1), choice)
    return Surrogate(model, [warps[column] for column in columns], memory)


def _by_relevance(data: Data, rng: np.random.Generator) -> np.ndarray:
    """Random, but for a third of the places, which go to the best points."""
    keys = rng.permutation(len(data)).astype(float)
    if len(data) > _REVIEW_POINTS:
        keys = np.minimum(keys, 2.0 * data.ranking().argsort())
    return keys.argsort(stable=True)


def _review(
    problem: _Problem,
    pairs: list[tuple[int, float]],
    log_jacobians: list[float],
    memory: dict[str, Any] | None,
    shift: Tensor,
    random: bool,
) -> tuple[list[int], list[int], Tensor]:
    """The likeliest column, family and parameters for each output."""
    device, k = problem.unit.device, problem.unit.shape[-1]
    members = [
        (column, family) for column in range(len(pairs)) for family in range(len(problem.families))
    ]
    # A rough function and a smooth one have separate maxima, with and without a nugget.
    starts = [_default_start(k, device, 1e-2 if random or f == 0 else 1e-8) for _, f in members]
    if memory is not None:
        last = as_float64(memory["x"], device) + shift
        warm = [(column, memory["families"][j]) for column, (j, _) in enumerate(pairs)]
        members, starts = members + warm, starts + [last[j] for j, _ in pairs]
    columns, families = (list(part) for part in zip(*members, strict=True))
    found = problem.solve(columns, families, torch.stack(starts), _REVIEW_POINTS)
    costs = to_numpy(found.value) - np.array(log_jacobians)[columns]
    outputs = np.array([pairs[column][0] for column in columns])
    best = [int(np.where(outputs == j, costs, np.inf).argmin()) for j in range(outputs.max() + 1)]
    if not np.isfinite(costs[best]).all():
        raise FitError("No Kriging model could be fitted to the runs so far.")
    return [columns[i] for i in best], [families[i] for i in best], found.x[best]


def in_original_units(
    surrogate: Surrogate, data: Data, region: Region, outputs: Outputs
) -> KrigingState:
    """An unwarped surrogate of `data` as a model of the inputs and outputs themselves."""
    model, inputs, device = (
        surrogate.model,
        coding(region.space).inputs,
        surrogate.model.data.device,
    )
    X, y = as_float64(data.X, device), as_float64(data.means, device)
    # The coordinates are linear in the features, so two points fix the map.
    ends = as_float64(region.decode(np.array(region.box)), device)
    features = inputs.features(ends)
    z = model.data.rows.inputs.features(as_float64(region.encode(to_numpy(ends)), device))
    factor = (z.diff(dim=0) / features.diff(dim=0)).nan_to_num(1)
    spread = as_float64([[warp.spread for warp in surrogate.warps]], device)
    scaling = Scaling(features[:1] - z[:1] / factor, factor, y.mean(0, keepdim=True), spread)
    noise = model.data.outputs_last(model.data.noise) * spread**2
    variances = as_float64(data.variances, device)
    rows = Rows(inputs, outputs, X, y, model.data.points.counts, variances, noise)
    return KrigingState.restored(rows, model.data.options, model.stored() | scaling._asdict())


def standard_limits(warps: Sequence[Warp | Logit], goal: Objectives) -> IndexedLimits:
    """The constraints by the index of their output, as gains."""
    limits = enumerate(goal.constraints.values(), len(goal.objectives))
    return {j: tuple(sorted(warps[j](np.array(ends)).tolist())) for j, ends in limits}
