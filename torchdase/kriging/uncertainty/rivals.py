"""Candidate models of the same runs, and their cross-validation. All are one batch.

There are R candidates, K folds and S members. Outputs are standardised.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, chunks
from torchdase.kriging.correlations import FAMILIES, Correlation
from torchdase.kriging.fitting.likelihood import Prior, Samples
from torchdase.kriging.fitting.priors import ProcessPrior
from torchdase.kriging.fitting.search import Search
from torchdase.kriging.fitting.warm_start import WarmStart
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Predictor, factorize
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet

# With more rows than this, the family and the parameters are known well enough.
MAX_ROWS = 400
# Noise can hide a wiggle, so noisy runs also get fits that expect one.
_WIGGLY = ProcessPrior(log_lengthscale=(-1.6, 0.7), log_variance=(0.5, 2.5))
# There are so many folds for up to so many points, and beyond that the last number.
_FOLDS, _FEW_POINTS, _LARGE_FOLDS = 16, 100, 5
# A fit stops at this gain in log likelihood. A smaller one costs time and hardly moves a weight.
_TOLERANCE = 1e-2


@dataclass(frozen=True)
class CandidateModels:
    """A fit for each family under each of the `searches`, which differ in their priors."""

    data: TrainingSet
    searches: list[Search]
    eligible: int  # how many of the first candidates the model itself chooses among
    temperature: Tensor  # (S,), by which log likelihoods are divided to give weights
    x: Tensor  # (R, S, p)
    value: Tensor  # (R, S): minus the log likelihood, with the prior

    @classmethod
    def of(cls, state: KrigingState, temperature: Tensor, wiggly: bool) -> CandidateModels:
        data, options = state.data, state.data.options
        free = options.lengthscales.is_default and options.settings is None
        if options.families == (FAMILIES["gaussian"],) and free and data.gradients is None:
            # Its errors are too few and too much alike to show how sure of itself it is.
            families = (*options.families, FAMILIES["matern52"])
            data = replace(data, options=replace(options, families=families))
        searches = [search := data.search()]
        if wiggly and not (options.user_kernel or options.has_powers or search.adjust):
            searches.append(replace(search, prior=_wiggly_prior(search)))
        start = state.parameters.packed().view_as(search.lower)
        starts = start.expand(len(searches) * len(search.families), -1, -1)
        x, value = _fit(data.samples(), searches, starts)
        return cls(data, searches, len(options.families), temperature.flatten(), x, value)

    @property
    def weights(self) -> Tensor:
        """(R, S): the tempered likelihoods, which add up to 1 over the candidates."""
        return (-self.value / self.temperature).softmax(0)

    def states(self) -> list[tuple[KrigingState, Tensor]]:
        """Each candidate with its weights, (*members, 1)."""
        data = self.data
        weights = self.weights.view(-1, *data.members, 1)
        choices = torch.arange(len(weights), device=data.device) % len(data.families)
        return [
            (KrigingState.of(data, x.view(*data.members, -1).nan_to_num(0), choice), weight)
            for x, choice, weight in zip(self.x, choices, weights, strict=True)
        ]

    @property
    def can_cross_validate(self) -> bool:
        """A fold must leave enough points for the trend, and cannot take its slopes with it."""
        data = self.data
        n, q = data.design()[1].shape[-2:]
        return data.gradients is None and not data.options.user_kernel and 0.8 * n > q + 1

    def cross_validated(self, reweigh: bool) -> tuple[Tensor, Tensor]:
        """(*members, n): each point's leave-one-out error, and its variance over the candidates.

        The point has no part in the parameters or in the choice of the best candidate, so its error
        is like a new point's. The variance has the weights that predictions use, since it is their
        variance that the errors are to scale. With fewer points the weights are more even, and the
        rough candidates' large variances would make the errors look too small. `reweigh` takes each
        fold's weights all the same, as the intervals for noisy runs do.
        """
        samples, (count, size, _) = self.data.samples(), self.x.shape
        n = samples.y.shape[-1]
        folds = min(n, _FOLDS if n <= _FEW_POINTS else _LARGE_FOLDS)
        fold_of_point, others = _without_folds(samples, folds)
        x, value = _fit(others, self.searches, self.x.repeat(1, folds, 1))
        moments = _leave_one_out(samples, self.searches[0], x).view(2, count, folds, size, n)
        fold = fold_of_point[samples.design][None, None]
        errors, variances = moments.take_along_dim(fold[None], 2).squeeze(2)
        value = value.view(count, folds, size, 1).take_along_dim(fold, 1).squeeze(1)
        error = errors.take_along_dim(value[: self.eligible].argmin(0, keepdim=True), 0)[0]
        weights = self.weights[..., None]
        if reweigh:
            weights = (-value / self.temperature[:, None]).softmax(0)
        variance = (weights * (variances + (errors - error).square())).nansum(0)
        return error.view(*self.data.members, n), variance.view(*self.data.members, n)


def _wiggly_prior(search: Search) -> Prior:
    size, is_free = search.lower.shape[-1], (search.lower < search.upper).all(0)
    mean, precision = _WIGGLY.on(size - 2, size, is_free.device)
    return Prior(mean, precision * is_free)


def _fit(samples: Samples, searches: list[Search], starts: Tensor) -> tuple[Tensor, Tensor]:
    """The parameters and their values, from starts (R, samples, p)."""
    families, size = len(searches[0].families), len(samples.y)
    choice = torch.arange(families * size, device=starts.device) // size
    samples = samples.repeated(families)
    estimates = []
    for search, search_starts in zip(searches, starts.split(families), strict=True):
        search = search.repeated(families * size // len(search.lower))
        start = search_starts.flatten(0, 1).nan_to_num(0).clamp(search.lower, search.upper)
        estimates.append(WarmStart(start, choice, _TOLERANCE).estimate(samples, search))
    x = torch.cat([estimate.x for estimate in estimates])
    value = torch.cat([estimate.value for estimate in estimates])
    return x.view(starts.shape), value.view(starts.shape[:2])


def _without_folds(samples: Samples, folds: int) -> tuple[Tensor, Samples]:
    """Each point's fold (designs, n), and the K · S samples that lack one.

    Folds go by the points' order along a fixed direction, so they are spread out, and do not depend
    on the order of the rows. A fold that is one point short loses that of another too.
    """
    _, n, k = samples.X.shape
    direction = as_float64(np.random.default_rng(0).normal(size=k), samples.X.device)
    order = (samples.X @ direction).argsort(-1)
    places, size = np.arange(n), math.ceil(n / folds)
    kept = [np.delete(places, (fold + folds * np.arange(size)) % n) for fold in range(folds)]
    parts = [samples.at(order[:, rows.tolist()]) for rows in kept]
    return order.argsort(-1) % folds, Samples.joined(parts)


def _leave_one_out(samples: Samples, search: Search, x: Tensor) -> Tensor:
    """(2, R · K · S, n): errors and variances on all the points, for parameters (R, K · S, p)."""
    (_, n, k), member = samples.X.shape, torch.arange(x[..., 0].numel(), device=x.device)
    choices = member // x.shape[1] % len(search.families)
    x = x.flatten(0, 1).nan_to_num(0)
    moments = []
    for part in chunks(len(member), n * n * min(k, 4), x.device):
        named, sample = Parameters.of(x[part]), member[part] % len(samples.y)
        variance, design = named.log_variance.exp(), samples.design[sample]
        added, shared = named.log_nugget[:, None].exp(), None
        if samples.noise is not None:
            added = added + samples.noise[sample] / variance[:, None]
        if samples.noise_correlation is not None:
            shared = samples.shared_noise(sample) / variance[:, None, None]
        correlation = Correlation(search.families, choices[part], named.correlation).pruned()
        X = samples.on_designs(samples.X, design)
        basis = samples.on_designs(samples.basis, design)
        factors = factorize(correlation, X, basis, samples.y[sample], added, shared)
        predictor = Predictor(correlation, X, variance, factors)
        moments.append(torch.stack(predictor.leave_one_out(True)))
    return torch.cat(moments, 1)
