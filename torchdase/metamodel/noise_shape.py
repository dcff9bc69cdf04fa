"""The shape of a run's noise: the distribution of (run − expectation)/σ, from the residuals.

Few residuals say little about the tails, so the shape starts from Pearson's type III distribution
with their skewness, and follows their own quantiles as far as there are enough of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammainccinv, gammaincinv, ndtr, ndtri, stdtrit
from torch import Tensor

from torchdase._data.skewness import Skewness
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.metamodel.observations import Observations

# The quantiles are tabulated at these normal scores, which have these probabilities.
_SCORES = np.sinh(np.linspace(-1, 1, 129) * np.arcsinh(8.0))
_MASSES = np.diff(ndtr(np.r_[-np.inf, (_SCORES[1:] + _SCORES[:-1]) / 2, np.inf]))
# With fewer residuals than this, the noise is taken for normal.
_LEAST = 10
# A quantile with so many residuals beyond it is trusted by half.
_HALF_TRUST = 8
_MOST_SKEWNESS = 6.0
# A future run's quantiles are tabulated for these arctangents of the prediction's error over σ.
_ANGLES = np.linspace(0, 1.55, 24)
# The error of σ blurs a quantile by this many times √((kurtosis − 1)/runs). One σ for all runs
# would give ½, but σ is estimated locally.
_BLUR_OF_SIZE = 0.7


class Residuals(NamedTuple):
    """What a model makes of its points' means, on the scale of the fit. Each is (..., n, m)."""

    observations: Observations
    fitted: Tensor
    shares: Tensor  # 1 − leverage
    run_variances: Tensor  # zero, if the model takes the simulator for deterministic
    crn: bool


@dataclass(frozen=True, eq=False)
class NoiseShape:
    scores: np.ndarray  # (..., m, N): standardised residuals; NaN where there is no noise
    attenuation: np.ndarray  # (..., m, 1): their skewness over the noise's
    prior_skewness: np.ndarray  # (..., m, 1): an estimate that does not rest on the variances
    size: float  # how many independent runs they are worth

    @classmethod
    def normal(cls, own: Observations) -> NoiseShape:
        ones = np.ones((*own.batch_shape, len(own.outputs.names), 1))
        return cls(ones[..., :0], ones, 0 * ones, np.inf)

    @classmethod
    def of(cls, residuals: Residuals) -> NoiseShape:
        """Well replicated points are their own best fit, which no lack of fit can spoil."""
        own, fitted, shares, variances, crn = residuals
        rows, points = own.rows, own.points
        index, counts = points.point_of_row, points.counts[:, None]
        is_run = np.ones(len(index), bool) if rows.counts is None else to_numpy(rows.counts == 1)
        replicated = is_run & (to_numpy(points.counts[index]) > 2)
        if 2 * replicated.sum() >= is_run.sum():
            fitted, shares, is_run = points.means, 0 * shares, replicated
        if own.quantile is not None or is_run.sum() < _LEAST or not variances.any():
            return cls.normal(own)

        def of_runs(values: Tensor) -> np.ndarray:
            return to_numpy(values.expand_as(points.means)[..., index, :]).mT[..., is_run]

        leverage = of_runs((1 - shares) / counts).clip(0, 1)
        spread = np.sqrt(of_runs(variances) * (1 - leverage))
        residuals = to_numpy(rows.y).mT[..., is_run] - of_runs(fitted)
        scores = residuals / np.where(spread > 0, spread, np.nan)
        kept = ((1 - 2 * leverage) / np.sqrt(1 - leverage + 1e-9)).clip(0.4)
        size = 2 * float(counts.median()) if crn else float((1 - leverage).sum(-1).mean())
        skewness = to_numpy(Skewness.of(rows, points, crn).value).mT
        return cls(scores, kept.mean(-1, keepdims=True), skewness, max(size, 2))

    def resampled(self, count: int, rng: np.random.Generator) -> NoiseShape:
        """This shape, and then those of `count` resamples, in a new first dimension."""
        n = self.scores.shape[-1]
        picks = np.vstack([np.arange(n), rng.integers(max(n, 1), size=(count, n))])
        return replace(self, scores=np.moveaxis(self.scores[..., picks], -2, 0))

    @cached_property
    def _table(self) -> np.ndarray:
        """(..., m, scores): the quantiles, with mean 0 and variance 1."""
        if self.scores.shape[-1] == 0:
            return np.broadcast_to(_SCORES, (*self.scores.shape[:-1], len(_SCORES)))
        scores = np.ma.masked_invalid(self.scores)
        scores = scores - scores.mean(-1, keepdims=True)
        scores = scores / np.ma.sqrt((scores**2).mean(-1, keepdims=True))
        seen = (scores**3).mean(-1, keepdims=True).filled(0)
        evidence = seen**2 * self.size / 6
        skewness = seen / self.attenuation * evidence / (1 + evidence)
        skewness = np.where(abs(skewness) > abs(self.prior_skewness), skewness, self.prior_skewness)
        n, ordered = scores.count(-1, keepdims=True), np.sort(scores.filled(np.nan))
        places = (ndtr(_SCORES) * n - 0.5).clip(0, (n - 1).clip(0))
        departure = np.nan_to_num(_between(ordered, places) - _pearson(seen))
        beyond = np.minimum(n, self.size) * ndtr(-abs(_SCORES))
        trust = beyond / (beyond + _HALF_TRUST) * self.attenuation
        table = np.sort(_pearson(skewness) + trust * departure)
        table = table - (table @ _MASSES)[..., None]
        return table / np.sqrt(table**2 @ _MASSES)[..., None]

    @property
    def variance_error(self) -> np.ndarray:
        """(..., m): the relative variance of σ̂² from all the runs, (kurtosis − 1)/runs."""
        return (self._table**4 @ _MASSES - 1) / self.size

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """(..., m, probabilities)."""
        normals = ndtri(probabilities.clip(1e-15, 1 - 1e-15))
        if self.scores.shape[-1] == 0:
            return np.broadcast_to(normals, (*self.scores.shape[:-1], len(normals)))
        places, table = np.interp(normals, _SCORES, np.arange(len(_SCORES))), self._table
        return _between(table, places[(None,) * (table.ndim - 1)])

    def local_quantiles(self, probabilities: np.ndarray, device: torch.device) -> LocalQuantiles:
        """For a shape that `resampled` gave, at a probability for each of a points."""
        l_skewness, family = _pearson_by_l_skewness()
        normals = ndtri(probabilities.clip(1e-15, 1 - 1e-15))
        places = np.interp(normals, _SCORES, np.arange(len(_SCORES)))
        parts = (
            self.quantiles(probabilities).mT,
            _l_skewness(self._table)[..., None, :],
            _between(family, places[None]).T,
            l_skewness,
        )
        return LocalQuantiles(*(as_float64(part, device) for part in parts))

    def run_ends(self, tail: float, ratios: Tensor) -> Tensor:
        """The two quantiles of a future run around the prediction, in deviations of both.

        `ratios` (2, ..., a, m) are the prediction's error over σ. That blurs the noise, as does the
        error of σ itself, and so matters most where the noise has a sharp edge.
        """
        if self.scores.shape[-1] == 0:
            return torch.stack([torch.full_like(ratios[0], z * ndtri(tail)) for z in (1, -1)])
        student = stdtrit(self.size, tail) / ndtri(tail)
        table, blurs = self._table[..., None, :], np.tan(_ANGLES)[:, None]
        of_size = _BLUR_OF_SIZE * np.sqrt(self.variance_error[..., None, None])
        ends, spread = [], np.hypot(blurs, of_size.clip(0.02, 0.5))
        for side, own in zip((-1, 1), to_numpy(ratios), strict=True):
            # Bisection for each blur, on the scale of the whole deviation.
            end, step = np.zeros((*table.shape[:-2], len(blurs), 1)), 32.0
            for _ in range(24):
                step /= 2
                beyond = ndtr((side * table - (end + step) * np.hypot(1, blurs)) / spread) @ _MASSES
                end = end + step * (beyond > tail)[..., None]
            end = end * np.hypot(student, blurs) / np.hypot(1, blurs)
            places = (np.nan_to_num(np.arctan(own)) / _ANGLES[1]).clip(0, len(blurs) - 1).mT
            end = end[..., 0][(None,) * (places.ndim + 1 - end.ndim)]
            ends.append(side * _between(end, places).mT)
        return as_float64(np.stack(ends), ratios.device)


class LocalQuantiles(NamedTuple):
    """The standardised noise at a quantile for each of a points, for any local asymmetry."""

    pooled: Tensor  # (versions, a, m)
    l_skewness: Tensor  # (versions, 1, m), of the pooled shape
    family: Tensor  # (a, G): Pearson's quantile for each L-skewness of the grid
    grid: Tensor  # (G,), evenly spaced

    def of_versions(self, index: Tensor | slice) -> LocalQuantiles:
        return self._replace(pooled=self.pooled[index], l_skewness=self.l_skewness[index])

    def __call__(self, asymmetry: Tensor | None) -> Tensor:
        """(versions, a, m), where the L-skewness exceeds the pooled one by so much."""
        if asymmetry is None:
            return self.pooled
        local = self._pearson(self.l_skewness + asymmetry)
        return self.pooled + local - self._pearson(self.l_skewness)

    def _pearson(self, l_skewness: Tensor) -> Tensor:
        places = (l_skewness - self.grid[0]) / (self.grid[1] - self.grid[0])
        places = places.clamp(0, len(self.grid) - 1 - 1e-9)
        rows, below = torch.arange(len(self.family), device=places.device)[:, None], places.long()
        return self.family[rows, below].lerp(self.family[rows, below + 1], places - below)


def _l_skewness(quantiles: np.ndarray) -> np.ndarray:
    """λ₃/λ₂ for quantiles (..., scores): their integrals against Legendre's polynomials."""
    u = ndtr(_SCORES)
    return quantiles @ (_MASSES * (6 * u**2 - 6 * u + 1)) / (quantiles @ (_MASSES * (2 * u - 1)))


@cache
def _pearson_by_l_skewness() -> tuple[np.ndarray, np.ndarray]:
    """An even grid of L-skewnesses (G,), and the standardised quantiles (G, scores) for each."""
    skewness = np.linspace(-_MOST_SKEWNESS, _MOST_SKEWNESS, 61)
    l_skewness = _l_skewness(_pearson(skewness[:, None]))
    grid = np.linspace(l_skewness[0], l_skewness[-1], 25)
    return grid, _pearson(np.interp(grid, l_skewness, skewness)[:, None])


def _between(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Linear interpolation along the last axis, at fractional indices."""
    below, above = (
        np.take_along_axis(values, end.astype(int), -1)
        for end in (np.floor(places), np.ceil(places))
    )
    return below + (above - below) * (places % 1)


def _pearson(skewness: np.ndarray) -> np.ndarray:
    """(..., scores): the quantiles of a standardised gamma distribution, or of its mirror image."""
    shape, tails = 4 / abs(skewness).clip(1e-2, _MOST_SKEWNESS) ** 2, ndtr(-abs(_SCORES))
    half = len(_SCORES) // 2
    values = np.concatenate(
        [gammaincinv(shape, tails[:half]), gammainccinv(shape, tails[half:])], -1
    )
    values = (values - shape) / np.sqrt(shape)
    return np.where(skewness < 0, -values[..., ::-1], values)
