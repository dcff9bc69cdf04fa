"""Joint posterior draws of a block model's runs, at any settings and on many streams at once.

In the notation of `blocks`, a draw holds what a stream carries from one setting to another:

    g(x, s) = f(x) + size(x) · (offset_s + smooth_s(x))

A draw from the prior is a sum of waves with random amplitudes, whose frequencies follow ρ's
spectrum. Matheron's rule turns it into one from the posterior: the draw, less its own Kriging
prediction from the cells, is a draw of the predictor's error (Wilson and others, 2020).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, chunks
from torchdase.kriging.predictor import Predictor
from torchdase.kriging.variants.blocks import (
    BLOCK,
    CHEAPNESS,
    BlockFamily,
    BlockParameters,
    features_of,
    shared_parameters,
)

_FREQUENCIES = 96
# Close runs leave only short waves unknown, which a plain sample of the spectrum would lack. So its
# tail probabilities are taken as this power of even ones, and the waves are weighted to match.
_TAIL_POWER = 4


def without_white_noise(predictor: Predictor) -> Predictor:
    """The predictor of g. It has the same data, but new rows get no white noise and no nugget."""
    correlation = predictor.correlation
    shared = replace(correlation, parameters=shared_parameters(correlation.parameters))
    return replace(predictor, correlation=shared)


def with_environment(features: Tensor, environment: Tensor | None) -> Tensor:
    """The features (S or 1, a, k), followed by each scenario's environment (S, e)."""
    if environment is None:
        return features
    in_each = environment[:, None].expand(-1, features.shape[1], -1)
    return torch.cat([features.expand(len(environment), -1, -1), in_each], -1)


@dataclass(frozen=True)
class _Waves:
    frequencies: Tensor  # (outputs, features, waves)
    scales: Tensor  # (waves,), whose squares add up to about 1

    @classmethod
    def draw(cls, family: str, log_lengthscales: Tensor, rng: np.random.Generator) -> _Waves:
        """The Gaussian's spectrum is normal, and Matérn 5/2's is Student's t with 5 degrees."""
        even = (np.arange(_FREQUENCIES) + rng.random(_FREQUENCIES)) / _FREQUENCIES
        k, tails = log_lengthscales.shape[-1], even**_TAIL_POWER + 1e-300
        squares = (
            scipy.stats.chi2.isf(tails, k)
            if family == "gaussian"
            else k * scipy.stats.f.isf(tails.clip(1e-14), k, 5)
        )
        directions = rng.standard_normal((k, _FREQUENCIES))
        radii = np.sqrt(squares) / np.linalg.norm(directions, axis=0)
        weights = even ** (_TAIL_POWER - 1)
        device = log_lengthscales.device
        frequencies = as_float64(directions * radii, device) / log_lengthscales.exp()[..., None]
        return cls(frequencies, as_float64(np.sqrt(weights / weights.sum()), device))

    def __call__(self, features: Tensor) -> Tensor:
        """From (groups, points, k) to (outputs, groups, points, 2·waves + 1).

        Features beyond the first k count as 0. The last column is 1, for a stream's offset.
        """
        phases = features @ self.frequencies[:, None, : features.shape[-1]]
        waves = [phases.cos() * self.scales, phases.sin() * self.scales]
        return torch.cat([*waves, torch.ones_like(phases[..., :1])], -1)

    def shifted(self, amplitudes: Tensor, last_features: Tensor) -> Tensor:
        """The amplitudes (outputs, S, ·, draws) that stand for those values (S, e) of the last
        features, by cos(a + b) = cos a·cos b − sin a·sin b and its twin for the sine."""
        phases = (last_features @ self.frequencies[:, -last_features.shape[-1] :])[..., None]
        of_cosines, of_sines, offsets = amplitudes.split(_FREQUENCIES, -2)
        cosines, sines = phases.cos(), phases.sin()
        turned = [of_cosines * cosines + of_sines * sines, of_sines * cosines - of_cosines * sines]
        return torch.cat([*turned, offsets.expand(-1, len(last_features), -1, -1)], -2)


@dataclass(frozen=True)
class BlockPaths:
    """Draws of g in S scenarios, for a predictor whose cells are single runs.

    A scenario has a stream, or values of the last features, which are its environment, or both.
    """

    predictor: Predictor
    waves: _Waves
    # The amplitudes (outputs, 2·waves + 1, S or 1, draws) of the prior's draws of f and of streams.
    of_f: Tensor
    of_streams: Tensor | None
    environment: Tensor | None  # (S, e)
    # The Kriging weights (outputs, cells, 1 + draws) and constants (outputs, 1 + draws): first of
    # the data, and then of the prior's draws at the cells.
    weights: Tensor
    constants: Tensor
    stream_of_cells: Tensor | None  # (cells,): each one's place among the S, or S if it has none

    @classmethod
    def draw(
        cls,
        predictor: Predictor,
        streams: np.ndarray | None,
        environment: Tensor | None,
        pairs: int,
        rng: np.random.Generator,
    ) -> BlockPaths:
        """So many `pairs` of draws on the streams with these labels. Without any, they are of f."""
        rows, factors = predictor.X, predictor.factors
        named = BlockParameters.of(predictor)
        waves, outputs = (
            _Waves.draw(BlockFamily.of(predictor).base.name, named.log_lengthscales, rng),
            len(factors.weights),
        )

        def normals(*shape: int) -> Tensor:
            return as_float64(rng.standard_normal((outputs, *shape, pairs)), rows.device)

        asked = as_float64([] if streams is None else streams, rows.device)
        labels, places = torch.cat([asked, rows[:, BLOCK]]).unique(return_inverse=True)
        of_asked, of_cells = places[: len(asked)], places[len(asked) :]
        width = 2 * _FREQUENCIES + 1
        of_f = normals(1, width)
        of_f[:, :, -1] = 0
        variances = torch.cat(
            [named.smooth[:, None].expand(-1, width - 1), named.offset[:, None]], 1
        )
        of_streams = variances.sqrt()[:, None, :, None] * normals(len(labels), width)

        sizes = named.noise_sizes(features_of(rows))[..., None]
        at_rows = waves(features_of(rows)[:, None])
        at_cells = (
            at_rows[:, :, 0] @ of_f[:, 0] + sizes * (at_rows @ of_streams[:, of_cells])[:, :, 0]
        )
        at_cells = at_cells + _root_of_the_rest(predictor) @ normals(len(rows))
        projected, residual = factors.trend.split(linalg.solve_lower(factors.cholesky, at_cells))
        weights = linalg.solve_transposed(factors.cholesky, residual)
        constants = factors.trend.coefficients(projected)[:, 0]
        weights = torch.cat([factors.weights[..., None], weights], -1)
        constants = torch.cat([factors.coefficients, constants], -1)
        place_of_label = torch.full_like(labels, len(asked), dtype=torch.long)
        place_of_label[of_asked] = torch.arange(len(asked), device=rows.device)

        def by_wave(amplitudes: Tensor) -> Tensor:
            shifted = amplitudes if environment is None else waves.shifted(amplitudes, environment)
            return shifted.transpose(1, 2).contiguous()

        paths = cls(predictor, waves, by_wave(of_f), None, environment, weights, constants, None)
        if streams is None:
            return paths
        return replace(
            paths,
            of_streams=by_wave(of_streams[:, of_asked]),
            stream_of_cells=place_of_label[of_cells],
        )

    def __call__(self, features: Tensor) -> Tensor:
        """(outputs, 2·pairs, a, S) at the first features (S, a, k), or (1, a, k) if all share them.

        Each draw of the error is added to the mean and then subtracted, so they average to it.
        """
        outputs, cells, draws = self.weights.shape
        scenarios = max(
            len(features), (self.of_f if self.of_streams is None else self.of_streams).shape[2]
        )
        groups = len(features) if self.environment is None else scenarios
        cost = outputs * max(groups * cells, max(cells, scenarios) * draws)
        parts = chunks(features.shape[1], cost, features.device)
        return torch.cat([self._at(features[:, part]) for part in parts], 2)

    def noise_sizes(self, features: Tensor) -> Tensor:
        """(outputs, S or 1, a): the factor on the noise, at features as for a call."""
        whole = with_environment(features, self.environment)
        sizes = BlockParameters.of(self.predictor).noise_sizes(whole.flatten(0, 1))
        return sizes.unflatten(1, whole.shape[:2])

    def _at(self, features: Tensor) -> Tensor:
        """Its arrays are (outputs, S or 1, a, draws), with predictions of the data first."""
        named, cells = BlockParameters.of(self.predictor), features_of(self.predictor.X)
        whole, waves = with_environment(features, self.environment), self.waves(features)
        flat = BlockFamily.of(self.predictor).base.matrix(
            named.log_lengthscales, whole.flatten(0, 1), cells
        )
        correlation = flat.unflatten(1, whole.shape[:2])
        prior = _sum_of_waves(waves, self.of_f)
        predicted = (flat @ self.weights).unflatten(1, whole.shape[:2]) + self.constants[
            :, None, None
        ]
        if self.of_streams is not None:
            sizes = self.noise_sizes(features)[..., None]
            prior = prior + sizes * _sum_of_waves(waves, self.of_streams)
            predicted = predicted + sizes * self._predicted_streams(
                correlation, self.of_streams.shape[2]
            )
        std = self.predictor.process_variance.sqrt()[:, None, None, None]
        mean, errors = predicted[..., :1], std * (prior - predicted[..., 1:])
        return torch.cat([mean + errors, mean - errors], -1).transpose(1, 3)

    def _predicted_streams(self, correlation: Tensor, count: int) -> Tensor:
        """A stream's part comes only from its own cells. Correlations are (outputs, ·, a, n)."""
        named, places = BlockParameters.of(self.predictor), cast(Tensor, self.stream_of_cells)
        cells = torch.arange(len(places), device=places.device)
        groups = places.clamp_max(correlation.shape[1] - 1)
        on_own_stream = correlation.transpose(2, 3)[:, groups, cells]
        shared = named.offset[:, None, None] + named.smooth[:, None, None] * on_own_stream
        weights = self.weights * named.noise_sizes(features_of(self.predictor.X))[..., None]
        terms = shared[..., None] * weights[:, :, None]
        sums = terms.new_zeros(len(terms), count + 1, *terms.shape[2:])
        return sums.index_add_(1, places, terms)[:, :count]


def _sum_of_waves(waves: Tensor, amplitudes: Tensor) -> Tensor:
    """Where all scenarios share the points, that is one product for each output."""
    if waves.shape[1] > 1:
        return waves @ amplitudes.transpose(1, 2)
    sums = waves[:, 0] @ amplitudes.flatten(2)
    return sums.unflatten(2, amplitudes.shape[2:]).transpose(1, 2)


def _root_of_the_rest(predictor: Predictor) -> Tensor:
    """A root of the cells' covariance beyond g's: white noise, and a cheap level's errors."""
    rows, cholesky = predictor.X.clone(), predictor.factors.cholesky
    rows[:, CHEAPNESS] = 0
    rest = cholesky @ cholesky.mT - without_white_noise(predictor).correlation.matrix(rows, rows)
    variances, axes = (
        torch.linalg.eigh(rest) if predictor.X[:, CHEAPNESS].any() else _diagonalised(rest)
    )
    return axes * variances.clamp_min(0).sqrt()[:, None]


def _diagonalised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """With one level the rest is diagonal, but for the nugget between repeats of a point."""
    axes = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return matrix.diagonal(dim1=-2, dim2=-1), axes
