"""BoTorch's criteria, and the user's own, as scores for a search."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.acquisition.multi_objective.analytic import ExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.sampling import MCSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from scipy.stats import qmc
from torch import Tensor

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.improvement import BootstrapExpectedImprovement, LogExpectedImprovement
from torchdase.acquisition.pool import Moments
from torchdase.acquisition.search import Score, Searcher, ascend
from torchdase.errors import InputError
from torchdase.kriging.model import Kriging
from torchdase.methods.ego.batches import AcquisitionFactory
from torchdase.methods.surrogate.data import nondominated
from torchdase.methods.surrogate.fitting import IndexedLimits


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


def _feasibility(model: Kriging, limits: IndexedLimits) -> Score:
    criterion, moments = LogExpectedImprovement(model, None, constraints=limits), Moments(model)
    return lambda z: criterion._from_moments(*moments(z))


def from_factory(
    factory: Callable[..., AcquisitionFunction], limits: IndexedLimits, seed: int
) -> AcquisitionFactory:
    """The factory gets the objective's model, and what it names of the usual arguments."""
    wanted = inspect.signature(factory).parameters

    def build(model: Kriging, imagined: np.ndarray, best: float | None) -> Score:
        feasibility = _feasibility(model, limits)
        if best is None:
            return feasibility
        offered = {
            "best_f": model.train_targets.new_tensor(best),
            "X_baseline": model._points.X,
            "sampler": _Sampler(seed),
            # Both draw from torch's global generator, or need BoTorch's own samplers.
            "prune_baseline": False,
            "cache_root": False,
        }
        bound = getattr(factory, "keywords", {})
        options = {name: v for name, v in offered.items() if name in wanted and name not in bound}
        objective = model.subset_output([0]) if limits else model
        try:
            inspect.signature(factory).bind(objective, **options)
        except TypeError as error:
            raise InputError(
                f"acquisition needs more than the model, best_f and X_baseline ({error}). Give "
                "the rest with functools.partial."
            ) from error
        criterion = factory(objective, **options)
        if not limits:
            return lambda z: criterion(z[:, None])
        # A criterion of unknown scale cannot be weighted, so it is confined to likely points.
        return lambda z: criterion(z[:, None]) + 1e3 * (feasibility(z) - math.log(0.5)).clamp_max(0)

    return build


def bootstrapped(limits: IndexedLimits, noisy: bool, seed: int) -> AcquisitionFactory:
    def build(model: Kriging, imagined: np.ndarray, best: float | None) -> Score:
        criterion = BootstrapExpectedImprovement(
            model, best, constraints=limits, noisy=noisy, seed=seed
        )
        return lambda z: criterion(z[:, None])

    return build


def hypervolume(objectives: int, limits: IndexedLimits, allowed: np.ndarray) -> AcquisitionFactory:
    """The log expected gain in hypervolume. `allowed` marks the real runs inside the region."""

    def build(model: Kriging, imagined: np.ndarray, best: float | None) -> Score:
        feasibility, z = _feasibility(model, limits), model._points.X
        counted = np.zeros(len(z), bool)
        counted[: len(allowed) + len(imagined)] = np.append(allowed, np.ones(len(imagined)))
        counted &= to_numpy(feasibility(z)) > math.log(0.5)
        if not counted.any():
            return feasibility
        gains = to_numpy(Moments(model)(z)[0])[counted, :objectives]
        front = gains[nondominated(-gains)]
        # A little beyond the front's worst corner, so that its ends are worth extending.
        reference = as_float64(
            front.min(0) - np.maximum(0.25 * np.ptp(front, axis=0), 0.1), z.device
        )
        cells = FastNondominatedPartitioning(reference, as_float64(front, z.device))
        subset = model.subset_output(list(range(objectives))) if limits else model
        criterion = ExpectedHypervolumeImprovement(subset, reference.tolist(), cells)
        return lambda z: (criterion(z[:, None]).clamp_min(0) + 1e-100).log() + feasibility(z)

    return build


def improve_jointly(
    improvement: LogExpectedImprovement,
    searcher: Searcher,
    z: np.ndarray,
    pending: np.ndarray,
) -> np.ndarray:
    """Move a whole batch uphill on BoTorch's qLogEI. It stays as it is if that breaks a rule."""
    model, best, limits = improvement.model, improvement.best_f, improvement.constraints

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
        model.train_targets.new_tensor(best),
        sampler=_Sampler(int(searcher.rng.integers(2**31))),
        objective=GenericMCObjective(lambda samples, X: samples[..., 0]),
        X_pending=searcher.tensor(pending) if len(pending) else None,
        constraints=constraints or None,
        # As plain numbers, these would be rounded to the default dtype.
        eta=searcher.tensor(np.full(len(constraints), 1e-3)),
        tau_max=searcher.tensor(np.array(1e-2)),
        tau_relu=searcher.tensor(np.array(1e-6)),
    )
    region = searcher.region
    low, high = (np.where(region.real, end, z) for end in region.box)
    start, lower, upper = (searcher.tensor(part).view(1, -1) for part in (z, low, high))
    found = ascend(
        lambda points: criterion(points.view(-1, *z.shape)), start, lower, upper, rounds=50
    )
    moved = region.repair(to_numpy(found).reshape(z.shape))
    others = np.vstack([to_numpy(model._points.X), pending])
    fresh = len(np.unique(np.vstack([others, moved]).round(6), axis=0)) - len(
        np.unique(others.round(6), axis=0)
    )
    return moved if fresh == len(z) else z
