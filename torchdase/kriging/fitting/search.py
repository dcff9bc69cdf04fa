"""The search for Kriging's parameters: starts, families and samples are one batch."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.optimize import Evaluation, Minimum, minimize_batch
from torchdase.kriging.correlations import Compact, Family
from torchdase.kriging.fitting.likelihood import Estimator, Likelihood, Prior, Samples, Solved
from torchdase.kriging.interop.user_kernel import UserKernel

# Log likelihoods closer than this to their maximum give the same predictions for any purpose.
_TOLERANCE = 1e-6
_SCOUT_TOLERANCE = 1e-2
# A subset's maximum is whole units away from that of all the points anyway.
_SUBSET_TOLERANCE = 0.1
# With more points than this, the starts are explored on a subset of half as many.
_SCOUT_ABOVE = 200
_CANDIDATES_PER_START = 4
# Parameters come from a random subset of this many points, where there are more.
MAX_FITTED = 2000


@dataclass(frozen=True)
class Search:
    """What is estimated, and where. Parameters are laid out as in `likelihood`."""

    families: tuple[Family, ...]
    estimator: Estimator
    profiled: bool
    lower: Tensor  # (S, p)
    upper: Tensor
    prior: Prior | None = None

    def likelihood(self, samples: Samples) -> Likelihood:
        return Likelihood(samples, self.families, self.estimator, self.profiled, self.prior)


class Estimate(NamedTuple):
    x: Tensor  # (S, p), with a profiled σ² filled in
    choice: Tensor  # (S,), an index into the families
    value: Tensor  # (S,); infinite where no parameters worked
    converged: Tensor  # (S,)
    coefficients: Tensor  # (S, q)
    weights: Tensor  # (S, n)


def estimate(samples: Samples, search: Search, n_starts: int, rng: np.random.Generator) -> Estimate:
    """The best family and parameters for each sample, from `n_starts` starts in each family."""
    samples = _subset(samples, MAX_FITTED, rng)
    n, k, q = samples.y.shape[-1], samples.X.shape[-1], samples.basis.shape[-1]
    likelihood = search.likelihood(samples)
    subset = samples
    if n > _SCOUT_ABOVE:
        subset = _subset(samples, max(_SCOUT_ABOVE // 2, 3 * q, 5 * k, n // 5), rng)
    scout = likelihood if subset is samples else search.likelihood(subset)
    starts = _best_candidates(scout, search, n_starts, rng)
    found = _descend(
        scout, search, starts, None, _SCOUT_TOLERANCE if subset is samples else _SUBSET_TOLERANCE
    )
    found = _take(found, found.value.argmin(-1))
    hessian = found.hessian * (n / subset.y.shape[-1])
    found = _descend(likelihood, search, found.x[:, :, None], hessian[:, :, None], _TOLERANCE)
    found = Minimum(*(part.squeeze(2).transpose(0, 1) for part in found))
    choice = found.value.argmin(-1)
    return _finish(likelihood, _take(found, choice), choice)


def reestimate(
    samples: Samples,
    search: Search,
    start: Tensor,
    choice: Tensor,
    hessian: Tensor | None,
    tolerance: float,
    at_start: Evaluation | None = None,
    max_rounds: int = 200,
) -> Estimate:
    """Descend from one given start for each sample, within its given family."""
    likelihood, order = search.likelihood(samples), choice.argsort(stable=True)
    found = minimize_batch(
        lambda x, member: likelihood.evaluate(x, order[member], choice[order[member]]),
        start[order],
        search.lower[order],
        search.upper[order],
        hessian=None if hessian is None else hessian[order],
        at_start=None if at_start is None else Evaluation(*(part[order] for part in at_start)),
        tolerance=tolerance,
        max_rounds=max_rounds,
    )
    back = order.argsort()
    return _finish(likelihood, Minimum(*(part[back] for part in found)), choice)


def curvature(samples: Samples, search: Search, x: Tensor, choice: Tensor) -> Tensor:
    """Each sample's Hessian at x from differences of gradients, made positive definite."""
    count, p = x.shape
    step, order = 1e-2, choice.argsort(stable=True)
    moves = step * torch.eye(p, dtype=x.dtype, device=x.device)
    points = x[order, None] + torch.cat([moves, -moves])
    sample = order.repeat_interleave(2 * p)
    slopes = search.likelihood(samples).evaluate(points.flatten(0, 1), sample, choice[sample])
    ahead, behind = slopes.gradient.view(count, 2, p, p)[order.argsort()].unbind(1)
    return _definite((ahead - behind) / (2 * step), search)


def information(gradients: Tensor, search: Search) -> Tensor:
    """Fisher's information (S, p, p), from the gradients (B, S, p) for draws from the model."""
    scores = gradients.nan_to_num(0, 0, 0).transpose(0, 1)
    return _definite(scores.mT @ scores / len(gradients), search)


def _definite(hessian: Tensor, search: Search) -> Tensor:
    free = search.lower < search.upper
    hessian = hessian.nan_to_num(0, 0, 0) * (free[:, None] & free[..., None])
    values, vectors = torch.linalg.eigh((hessian + hessian.mT) / 2)
    return (vectors * values.abs().clamp_min(0.5)[:, None]) @ vectors.mT


def _members(shape: torch.Size, device: torch.device) -> tuple[Tensor, Tensor]:
    """The sample and the family of each member of a (families, samples, starts) batch."""
    index = torch.arange(shape.numel(), device=device) // shape[2]
    return index % shape[1], index // shape[1]


def _descend(
    likelihood: Likelihood, search: Search, starts: Tensor, hessian: Tensor | None, tolerance: float
) -> Minimum:
    shape = starts.shape[:-1]
    sample, choice = _members(shape, starts.device)
    found = minimize_batch(
        lambda x, member: likelihood.evaluate(x, sample[member], choice[member]),
        starts.flatten(0, 2),
        search.lower[sample],
        search.upper[sample],
        hessian=None if hessian is None else hessian.flatten(0, 2),
        tolerance=tolerance,
    )
    return Minimum(*(part.unflatten(0, shape) for part in found))


def _take(found: Minimum, index: Tensor) -> Minimum:
    """Keep one member along the last batch dimension."""
    where = (*torch.meshgrid(*_ranges(index), indexing="ij"), index)
    return Minimum(*(part[where] for part in found))


def _ranges(tensor: Tensor) -> list[Tensor]:
    return [torch.arange(size, device=tensor.device) for size in tensor.shape]


def _finish(likelihood: Likelihood, found: Minimum, choice: Tensor) -> Estimate:
    """Solve at the search's next point, which costs no more, or at its last if that is better."""
    x, order = found.untried.clone(), choice.argsort(stable=True)
    back = order.argsort()
    solved = Solved(*(part[back] for part in likelihood.solve(x[order], order, choice[order])))
    worse = order[(solved.value > found.value)[order]]
    if len(worse):
        x[worse] = found.x[worse]
        for part, mended in zip(
            solved, likelihood.solve(x[worse], worse, choice[worse]), strict=True
        ):
            part[worse] = mended
    x[:, -2] = solved.variance.log()
    return Estimate(x, choice, solved.value, found.converged, solved.coefficients, solved.weights)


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
    family = search.families[0]
    if isinstance(family, UserKernel):
        shift = np.linspace(-2, 1, shape[1])[:, None]
        points[..., :-2] = to_numpy(family.initial) + shift + spread[..., :-2]
    else:
        points[..., :k] = level + spread[..., :k]
        points[..., k:-2] = 1.8
        # A compact family's lengthscale is its whole reach, several times the others'.
        points[..., :k] += 1.2 * isinstance(family, Compact)
    points[..., -1] = math.log(1e-3) + 3 * spread[..., -1]
    candidates = as_float64(points.reshape(-1, p), search.lower.device)
    candidates = candidates.clamp(search.lower[:, None], search.upper[:, None])
    candidates = candidates.expand(len(search.families), -1, -1, -1)
    sample, choice = _members(candidates.shape[:-1], candidates.device)
    values = likelihood.solve(candidates.flatten(0, 2), sample, choice).value
    best = values.view(*candidates.shape[:2], *shape).argmin(-1)
    return candidates.unflatten(2, shape).take_along_dim(best[..., None, None], 3).squeeze(3)


def _subset(samples: Samples, size: int, rng: np.random.Generator) -> Samples:
    """A random part of the points that does not depend on their order."""
    _, n, k = samples.X.shape
    if size >= n:
        return samples
    ranked = (samples.X @ as_float64(rng.normal(size=k), samples.X.device)).argsort(-1)
    rows = ranked[:, torch.as_tensor(rng.permutation(n)[:size], device=ranked.device)]
    of_samples, coupling = rows[samples.design], samples.coupling
    if coupling is not None:
        own = of_samples[: len(coupling)]
        coupling = coupling.take_along_dim(own[..., None], 1).take_along_dim(own[:, None], 2)
    return replace(
        samples,
        X=samples.X.take_along_dim(rows[..., None], 1),
        basis=samples.basis.take_along_dim(rows[..., None], 1),
        y=samples.y.gather(1, of_samples),
        noise=None if samples.noise is None else samples.noise.gather(1, of_samples),
        coupling=coupling,
    )
