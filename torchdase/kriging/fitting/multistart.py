"""A fit from scratch: starts, families and samples are one batch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase._numerics.optimize import Minimum
from torchdase.kriging.fitting.likelihood import (
    Likelihood,
    Samples,
)
from torchdase.kriging.fitting.search import Estimate, Search, finish
from torchdase.kriging.parameters import Parameters

# Log likelihoods closer than this to their maximum give the same predictions for any purpose.
_TOLERANCE = 1e-6
# This is enough to tell which start is best.
_SCOUT_TOLERANCE = 1e-2
# A subset's maximum is whole units away from that of all the points anyway.
_SUBSET_TOLERANCE = 0.1
# With more points than this, the starts are explored on a subset of half as many.
_SCOUT_ABOVE = 200
# Each start is the likeliest of so many, from short to long lengthscales.
_CANDIDATES_PER_START = 4
# Parameters come from a random subset of this many points, where there are more.
MAX_FITTED = 2000
# In each family, unless the user asks for more.
N_STARTS = 3


@dataclass(frozen=True)
class Multistart:
    """The best family and parameters for each sample, from `n_starts` starts in each family."""

    n_starts: int
    rng: np.random.Generator

    def estimate(self, samples: Samples, search: Search) -> Estimate:
        rng = self.rng
        samples = _subset(samples, MAX_FITTED, rng)
        n, k, q = samples.y.shape[-1], samples.X.shape[-1], samples.basis.shape[-1]
        likelihood = search.likelihood(samples)
        subset = samples
        if n > _SCOUT_ABOVE:
            subset = _subset(samples, max(_SCOUT_ABOVE // 2, 3 * q, 5 * k, n // 5), rng)
        scout = likelihood if subset is samples else search.likelihood(subset)
        starts = _best_candidates(scout, search, self.n_starts, rng)
        found = _descend(
            scout,
            search,
            starts,
            None,
            _SCOUT_TOLERANCE if subset is samples else _SUBSET_TOLERANCE,
        )
        found = _take(found, found.value.argmin(-1))
        hessian = found.hessian * (n / subset.y.shape[-1])
        found = _descend(likelihood, search, found.x[:, :, None], hessian[:, :, None], _TOLERANCE)
        found = Minimum(*(part.squeeze(2).transpose(0, 1) for part in found))
        choice = (found.value + search.family_costs).argmin(-1)
        return finish(likelihood, _take(found, choice), choice)


def _members(shape: torch.Size, device: torch.device) -> tuple[Tensor, Tensor]:
    """The sample and the family of each member of a (families, samples, starts) batch."""
    index = torch.arange(shape.numel(), device=device) // shape[2]
    return index % shape[1], index // shape[1]


def _descend(
    likelihood: Likelihood, search: Search, starts: Tensor, hessian: Tensor | None, tolerance: float
) -> Minimum:
    shape = starts.shape[:-1]
    sample, choice = _members(shape, starts.device)
    box = search.lower[sample], search.upper[sample]
    hessian = None if hessian is None else hessian.flatten(0, 2)
    found = likelihood.minimize(starts.flatten(0, 2), sample, choice, box, tolerance, hessian)
    return Minimum(*(part.unflatten(0, shape) for part in found))


def _take(found: Minimum, index: Tensor) -> Minimum:
    """Keep one member along the last batch dimension."""
    where = torch.arange(index.numel(), device=index.device).view_as(index)
    where = where * found.value.shape[-1] + index
    return Minimum(*(part.flatten(0, index.ndim)[where] for part in found))


def _best_candidates(
    likelihood: Likelihood, search: Search, n_starts: int, rng: np.random.Generator
) -> Tensor:
    """(families, samples, starts, p): the best of several candidates for each start."""
    k, p = likelihood.samples.X.shape[-1] - search.families[0].extra_columns, search.lower.shape[-1]
    shape = (n_starts, _CANDIDATES_PER_START)
    # Each start ranges from short to long lengthscales; all but the first are also anisotropic.
    level = np.linspace(-2.2, 0.5, shape[1])[:, None] + math.log(k) / 2
    spread = rng.normal(size=(n_starts, 1, p))
    spread[0] = 0
    points = np.zeros((*shape, p))
    named: Any = Parameters.of(points)
    normals: Any = Parameters.of(spread)
    named.correlation[:] = search.families[0].starts(level, normals.correlation, k)
    named.log_nugget[:] = math.log(1e-3) + 3 * normals.log_nugget
    candidates = as_float64(points.reshape(-1, p), search.lower.device)
    candidates = candidates.clamp(search.lower[:, None], search.upper[:, None])
    candidates = candidates.expand(len(search.families), -1, -1, -1)
    sample, choice = _members(candidates.shape[:-1], candidates.device)
    if search.adjust is not None:
        # Beyond a constraint the likelihood has no slope to follow.
        candidates = search.adjust(candidates.flatten(0, 2), sample)[0].view_as(candidates)
    values = likelihood.solve(candidates.flatten(0, 2), sample, choice).value
    best = values.view(*candidates.shape[:2], *shape).argmin(-1)
    return candidates.unflatten(2, shape).take_along_dim(best[..., None, None], 3).squeeze(3)


def _subset(samples: Samples, size: int, rng: np.random.Generator) -> Samples:
    """A random part of the points that does not depend on their order."""
    _, n, k = samples.X.shape
    if size >= n:
        return samples
    ranked = (samples.X @ as_float64(rng.normal(size=k), samples.X.device)).argsort(-1)
    return samples.at(ranked[:, torch.as_tensor(rng.permutation(n)[:size], device=ranked.device)])
