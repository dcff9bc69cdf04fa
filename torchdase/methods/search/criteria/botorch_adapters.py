"""BoTorch's criteria, and the user's own, as scores for a search."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, qKnowledgeGradient, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.sampling import MCSampler
from scipy.stats import qmc
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.ascent import Score, ascend
from torchdase.acquisition.improvement import (
    BootstrapExpectedImprovement,
    Improvement,
    IndexedLimits,
)
from torchdase.acquisition.search import Searcher
from torchdase.errors import InputError
from torchdase.methods.search.criteria.batches import AcquisitionFactory
from torchdase.methods.search.models.users import (
    SearchModel,
    UsersModel,
    botorch_model,
    points_of,
)
from torchdase.methods.search.options import Options

# The knowledge gradient looks for a fantasy's maximum among so many of the best runs.
_KNOWN_MAXIMA = 24


class _Sampler(MCSampler):
    """Quasi-normal base samples from the study's own generator, not torch's global one."""

    def __init__(self, seed: int, size: int = 256) -> None:
        super().__init__(torch.Size([size]), seed=seed)
        self._normals: dict[int, np.ndarray] = {}

    def forward(self, posterior: Any) -> Tensor:
        *batch, q, m = posterior.mean.shape
        if q * m not in self._normals:
            engine = qmc.MultivariateNormalQMC(np.zeros(q * m), rng=self.seed)
            self._normals[q * m] = engine.random(self.sample_shape[0])
        normals = as_float64(self._normals[q * m], posterior.mean.device)
        return posterior.rsample_from_base_samples(
            self.sample_shape, normals.view(-1, *[1] * len(batch), q, m)
        )


def _feasibility(model: SearchModel, limits: IndexedLimits) -> Score:
    return lambda z: Improvement(None, limits)(*model.moments(z))


def factory_for(
    options: Options, limits: IndexedLimits, noisy: bool, rng: np.random.Generator
) -> AcquisitionFactory | None:
    """Of the criterion that takes the place of expected improvement, if one does."""
    if options.acquisition == "ei":
        return None
    seed = int(rng.integers(2**31))
    if isinstance(options.acquisition, str):
        return _bootstrapped(limits, noisy, seed)
    return _from_factory(options.acquisition, limits, seed)


def _knowledge_gradient(criterion: qKnowledgeGradient, runs: Tensor) -> Score:
    """Its fantasies' maxima are sought among the best runs and the new point, as in Scott's KGCP.

    A fantasy's mean is linear in its draw, so no model has to be conditioned for each candidate.
    """
    model = criterion.model
    if criterion.objective is not None or criterion.posterior_transform is not None:
        raise InputError("EGO's qKnowledgeGradient takes no objective or posterior_transform.")
    best = runs[model.posterior(runs).mean[:, 0].argsort(descending=True)[:_KNOWN_MAXIMA]]

    def score(z: Tensor) -> Tensor:
        run = model.posterior(z[:, None], observation_noise=True)
        surprises = ((criterion.sampler(run) - run.mean) / run.variance.clamp_min(1e-20))[..., 0]
        joint = model.posterior(
            torch.cat([z[:, None], best.expand(len(z), -1, -1)], 1)
        ).distribution
        return (joint.mean + surprises * joint.covariance_matrix[:, 0]).amax(-1).mean(0)

    return score


def _from_factory(
    factory: Callable[..., AcquisitionFunction], limits: IndexedLimits, seed: int
) -> AcquisitionFactory:
    """The factory gets the objective's model, and what it names of the usual arguments."""
    wanted = inspect.signature(factory).parameters

    def build(model: SearchModel, imagined: np.ndarray, best: float | None) -> Score:
        feasibility = _feasibility(model, limits)
        if best is None:
            return feasibility
        offered = {
            "best_f": points_of(model).new_tensor(best),
            "X_baseline": points_of(model),
            "sampler": _Sampler(seed),
            # Both draw from torch's global generator, or need BoTorch's own samplers.
            "prune_baseline": False,
            "cache_root": False,
        }
        if "num_fantasies" in wanted or isinstance(model, UsersModel):
            # These need BoTorch's own sampler, which the search seeds.
            del offered["sampler"]
        bound = getattr(factory, "keywords", {})
        options = {name: v for name, v in offered.items() if name in wanted and name not in bound}
        objective = botorch_model(model).subset_output([0]) if limits else botorch_model(model)
        try:
            inspect.signature(factory).bind(objective, **options)
        except TypeError as error:
            raise InputError(
                f"acquisition needs more than the model, best_f and X_baseline ({error}). Give "
                "the rest with functools.partial."
            ) from error
        criterion = factory(objective, **options)

        def score(z: Tensor) -> Tensor:
            return criterion(z[:, None])

        own: Score = score
        if isinstance(criterion, qKnowledgeGradient):
            own = _knowledge_gradient(criterion, points_of(model))
        if not limits:
            return own
        # A criterion of unknown scale cannot be weighted, so it is confined to likely points.
        return lambda z: own(z) + 1e3 * (feasibility(z) - math.log(0.5)).clamp_max(0)

    return build


def _bootstrapped(limits: IndexedLimits, noisy: bool, seed: int) -> AcquisitionFactory:
    def build(model: SearchModel, imagined: np.ndarray, best: float | None) -> Score:
        criterion = BootstrapExpectedImprovement(
            botorch_model(model), best, constraints=limits, noisy=noisy, seed=seed
        )
        return lambda z: criterion(z[:, None])

    return build


def improve_jointly(
    state: SearchModel,
    improvement: Improvement,
    searcher: Searcher,
    z: np.ndarray,
    pending: np.ndarray,
) -> np.ndarray:
    """Move a whole batch uphill on BoTorch's qLogEI. It stays as it is if that breaks a rule."""
    model, best, limits = botorch_model(state), improvement.best_f, improvement.constraints

    def excess(index: int, end: float, sign: int) -> Callable[[Tensor], Tensor]:
        return lambda samples: sign * (samples[..., index] - end)

    constraints = [
        excess(index, end, sign)
        for index, ends in limits.items()
        for end, sign in zip(ends, (-1, 1), strict=True)
        if math.isfinite(end)
    ]
    criterion = qLogExpectedImprovement(
        model,
        points_of(state).new_tensor(best),
        sampler=None
        if isinstance(state, UsersModel)
        else _Sampler(int(searcher.rng.integers(2**31))),
        objective=GenericMCObjective(lambda samples, X: samples[..., 0]),
        X_pending=searcher.tensor(pending) if len(pending) else None,
        constraints=constraints or None,
        # As plain numbers, these would be rounded to the default dtype.
        eta=searcher.tensor(np.full(len(constraints), 1e-3)),
        tau_max=searcher.tensor(np.array(1e-2)),
        tau_relu=searcher.tensor(np.array(1e-6)),
    )
    region = searcher.region
    low, high = (np.where(region.real, end, z) for end in searcher.box or region.box)
    start, lower, upper = (searcher.tensor(part).view(1, -1) for part in (z, low, high))
    found = ascend(
        lambda points: criterion(points.view(-1, *z.shape)), start, lower, upper, rounds=50
    )
    moved = region.repair(to_numpy(found).reshape(z.shape))
    others = np.vstack([to_numpy(points_of(state)), pending])
    fresh = len(np.unique(np.vstack([others, moved]).round(6), axis=0)) - len(
        np.unique(others.round(6), axis=0)
    )
    return moved if fresh == len(z) else z
