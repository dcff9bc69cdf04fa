"""The outputs as functions of the decisions and the environment, along each route.

Version 0 is the estimate, and the others are resamples. Outputs are expectations over the
simulator's own noise, until `WithNoise` adds that.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64
from torchdase.kriging.noise.runs import NoiseDraws
from torchdase.kriging.uncertainty.paths import Paths, RivalPaths
from torchdase.metamodel.links import RangeLink
from torchdase.metamodel.noise_shape import LocalQuantiles
from torchdase.metamodel.protocol import Draws
from torchdase.regression.fitted import FittedPolynomial
from torchdase.robust.environment import Environment
from torchdase.robust.outcomes import Outcomes, RunOutcomes, safe_sqrt
from torchdase.space.space import Space, coding


class Response(ABC):
    def __init__(
        self,
        names: tuple[str, ...],
        environment: Environment,
        weights: np.ndarray,
        device: torch.device,
    ) -> None:
        self.names, self.environment, self.device = names, environment, device
        self._weights = as_float64(weights, device)
        self._inexact, self._as_set = environment.errors is not None, environment.setter(device)

    width = 64  # the size of the arrays that one point needs

    @abstractmethod
    def cost(self, distribution: bool) -> int:
        """The same for one decision: for its whole distribution, or only its moments."""

    @abstractmethod
    def __call__(self, d: Tensor, version: Tensor | None = None) -> dict[str, Outcomes]:
        """At decisions (a, k), each for its own version."""

    def _from_values(self, values: Tensor, weights: Tensor) -> dict[str, Outcomes]:
        return {name: Outcomes(values[..., j].clone, weights) for j, name in enumerate(self.names)}


class _Factored(Response):
    """output = c(decision) · u(environment), so the moments of u are computed only once.

    With a link, that product is the latent value, and the moments need the whole distribution.
    """

    _link: RangeLink | None = None

    def __init__(
        self,
        names: tuple[str, ...],
        environment: Environment,
        weights: np.ndarray,
        features: list[Tensor],
    ) -> None:
        """`features` are u, (S, r), for each output."""
        super().__init__(names, environment, weights, features[0].device)
        self._features = features

    @cached_property
    def _moments(self) -> list[tuple[Tensor, Tensor]]:
        """For each output, the mean of u and a root of its covariance."""
        found = []
        for u in self._features:
            mean = self._weights @ u
            spread = (u - mean[:, None]) * self._weights.sqrt()[..., None]
            found.append((mean, linalg.qr(spread, orthonormal=False)[1]))
        return found

    @abstractmethod
    def _coefficients(self, d: Tensor, version: Tensor) -> list[Tensor]:
        """c, (decisions, r), for each output."""

    def cost(self, distribution: bool) -> int:
        size, r = self._features[0].shape
        if self._inexact:
            return size * self.width
        distribution = distribution or self._link is not None
        return max(self.width, size * distribution, r * r * (len(self._weights) > 1))

    def __call__(self, d: Tensor, version: Tensor | None = None) -> dict[str, Outcomes]:
        version = (
            torch.zeros(len(d), dtype=torch.long, device=d.device) if version is None else version
        )
        own = version if len(self._weights) > 1 else version.new_zeros(1)
        weights = self._weights[own]
        if self._inexact:
            return self._from_values(self._values(self._as_set(d), version), weights)
        return self._from_coefficients(self._coefficients(d, version), own)

    def _values(self, d: Tensor, version: Tensor) -> Tensor:
        """(a, S, m), for decisions (a, S, k) that differ between the environment's points."""
        parts = self._coefficients(d.flatten(0, 1), version.repeat_interleave(d.shape[1]))
        pairs = zip(parts, self._features, strict=True)
        return torch.stack([(c.unflatten(0, d.shape[:2]) * u).sum(-1) for c, u in pairs], -1)

    def _from_coefficients(self, coefficients: list[Tensor], own: Tensor) -> dict[str, Outcomes]:
        found, weights = {}, self._weights[own]
        if self._link is not None:
            latent = [c @ u.T for c, u in zip(coefficients, self._features, strict=True)]
            return self._from_values(self._link.inverse(torch.stack(latent, -1)), weights)
        for name, c, u, (mean, root) in zip(
            self.names, coefficients, self._features, self._moments, strict=True
        ):
            root = root[own]
            spread = c @ root[0].T if len(root) == 1 else (root @ c[..., None])[..., 0]
            moments = (c * mean[own]).sum(-1), safe_sqrt(spread.square().sum(-1))
            found[name] = Outcomes(partial(torch.matmul, c, u.T), weights, moments)
        return found


def _with_ones(columns: Tensor) -> Tensor:
    return torch.nn.functional.pad(columns, (1, 0), value=1.0)


def whole_points(space: Space, d: Tensor, e: Tensor) -> Tensor:
    """Decisions and environments side by side, in the space's order."""
    decisions = coding(space).decision_columns
    return torch.cat([d, e], -1)[..., np.argsort([*decisions, *coding(space).uncertain]).tolist()]


class Regression(_Factored):
    """A polynomial that is linear in the environment: u = (1, e), and c = (level, gradient)."""

    def __init__(
        self,
        model: FittedPolynomial,
        versions: Tensor,
        space: Space,
        environment: Environment,
        weights: np.ndarray,
    ) -> None:
        """`versions` are coefficients (versions, q, m)."""
        self._model, self._versions, self._space = model, versions, space
        device, names = model.observations.device, model.observations.outputs.names
        runs = model.observations.X[:, coding(space).uncertain]
        centre, scale = runs.mean(0), runs.std(0)
        # The polynomial at the centre and one step along each input gives c.
        self._probes = centre + torch.cat([torch.zeros_like(scale)[None], scale.diag()])
        coded = (as_float64(environment.values, device) - centre) / scale
        self.width = versions[0].numel() * len(self._probes)
        super().__init__(names, environment, weights, [_with_ones(coded)] * len(names))

    def _coefficients(self, d: Tensor, version: Tensor) -> list[Tensor]:
        X = whole_points(
            self._space,
            d[:, None].expand(-1, len(self._probes), -1),
            self._probes.expand(len(d), -1, -1),
        )
        values = self._model.design.terms_at(X) @ self._versions[version]
        return list(torch.cat([values[:, :1], values[:, 1:] - values[:, :1]], 1).unbind(-1))


class TwoModels(_Factored):
    """Mean and standard deviation each have a metamodel: u = (1, standardised residual)."""

    def __init__(
        self,
        predict: Callable[[Tensor, Tensor], Tensor],
        width: int,
        names: tuple[str, ...],
        residuals: Tensor,
        environment: Environment,
    ) -> None:
        """`predict` gives all means and then all deviations; `residuals` (S, m) have variance 1."""
        self._predict, self.width = predict, width
        features = [torch.stack([torch.ones_like(column), column], -1) for column in residuals.T]
        super().__init__(names, environment, environment.weights[None], features)

    def _coefficients(self, d: Tensor, version: Tensor) -> list[Tensor]:
        mean, std = self._predict(d, version).chunk(2, -1)
        return list(torch.stack([mean, std.clamp_min(0)], -1).unbind(1))


def _correlations(paths: Paths, X: Tensor, mask: Tensor) -> Tensor:
    """(m, points, centres), in the features that the mask keeps."""
    data = paths.state.data
    if not mask.any():
        return X.new_ones(data.num_outputs, len(X), paths.centres.shape[-2])
    unit = data.trend.cube(data.add_output_dim(X))
    cross = paths.correlation.restricted(mask.nonzero()[:, 0].tolist()).matrix(
        unit[..., mask > 0], paths.centres[..., mask > 0]
    )
    return cross.reshape(-1, *cross.shape[-2:])


def _compressed(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """L and R with as few columns as the matrix's rank, for which it is LR′."""
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    rank = int((values > 1e-15 * values[0]).sum())
    return left[:, :rank], right[:rank].T * values[:rank]


class Integrated(_Factored):
    """One Kriging model whose correlation is a product: that in the decisions goes into c, and
    that in the environment, compressed to its rank, into u."""

    def __init__(
        self,
        paths: Paths | RivalPaths,
        space: Space,
        environment: Environment,
        weights: np.ndarray,
    ) -> None:
        data, device = paths.state.data, paths.state.data.device
        self._paths, self._space, m = paths, space, data.num_outputs
        self._link = data.range_link
        sources = data.rows.inputs.feature_sources
        self._is_decision = as_float64(
            [source not in coding(space).uncertain for source in sources], device
        )
        e, first = as_float64(environment.values, device), data.points.X[:1]
        self._some_environment, self._e = first[:, coding(space).uncertain], e
        decisions = first[:, coding(space).decision_columns]
        X = whole_points(space, decisions.expand(len(e), -1), e)
        # For each term of the paths, and each output.
        factors = [
            [_compressed(matrix) for matrix in _correlations(term, X, 1 - self._is_decision)]
            for term in paths.terms
        ]
        self._maps = [[right for _, right in own] for own in factors]
        features = [_with_ones(torch.cat([own[j][0] for own in factors], -1)) for j in range(m)]
        self.width = sum(term.width for term in paths.terms)
        super().__init__(data.rows.outputs.names, environment, weights, features)

    def _in_decisions(self, term: Paths, d: Tensor) -> Tensor:
        X = whole_points(self._space, d, self._some_environment.expand(len(d), -1))
        return _correlations(term, X, self._is_decision)

    def _coefficients(self, d: Tensor, version: Tensor) -> list[Tensor]:
        terms, trend, m = self._paths.terms, self._paths.state.data.trend, len(self.names)
        levels = torch.stack([term.coefficients[version] for term in terms]).sum(0)
        columns = [[level] for level in trend.restore(levels).reshape(len(d), m).split(1, -1)]
        for term, maps in zip(terms, self._maps, strict=True):
            weights = term.weights[version].reshape(len(d), m, -1) * trend.scale.reshape(m, 1)
            for j, cross in enumerate(self._in_decisions(term, d)):
                columns[j].append((cross * weights[:, j]) @ maps[j])
        return [torch.cat(own, -1) for own in columns]

    def _values(self, d: Tensor, version: Tensor) -> Tensor:
        X = whole_points(self._space, d, self._e.expand(len(d), -1, -1)).flatten(0, 1)
        values = self._paths(X, version.repeat_interleave(d.shape[1]))
        return self._paths.state.data.link.inverse(values).unflatten(0, d.shape[:2])

    def on_draws(self, d: Tensor) -> dict[str, Outcomes]:
        """Every decision on every drawn path, (paths · a), with correlations computed only once."""
        paths, maps, m = self._paths, self._maps[0], len(self.names)
        assert isinstance(paths, Paths)
        if self._inexact:
            X = whole_points(self._space, self._as_set(d), self._e.expand(len(d), -1, -1))
            values = paths(X.flatten(0, 1))[1:].reshape(-1, len(self._e), m)
            return self._from_values(paths.state.data.link.inverse(values), self._weights)
        trend = paths.state.data.trend
        cross, count = self._in_decisions(paths, d), len(paths.weights) - 1
        weights = paths.weights[1:].reshape(count, m, -1) * trend.scale.reshape(m, 1)
        levels = (
            trend.restore(paths.coefficients[1:]).reshape(count, m).repeat_interleave(len(d), 0)
        )
        parts = [(cross[j] @ (weights[:, j, :, None] * maps[j])).flatten(0, 1) for j in range(m)]
        coefficients = [torch.cat([levels[:, j, None], parts[j]], -1) for j in range(m)]
        return self._from_coefficients(coefficients, levels.new_zeros(1, dtype=torch.long))


class Direct(Response):
    """Any metamodel, evaluated at every point of the environment.

    For hundreds of resamples that would be too slow, so these come from an `Integrated` response.
    """

    def __init__(
        self,
        predictor: Draws,
        names: tuple[str, ...],
        device: torch.device,
        space: Space,
        environment: Environment,
        resampled: Integrated | None,
    ) -> None:
        super().__init__(names, environment, environment.weights[None], device)
        self._predictor, self._space, self._resampled = predictor, space, resampled
        self._e = as_float64(environment.values, device)

    def cost(self, distribution: bool) -> int:
        return self._resampled.cost(True) if self._resampled else len(self._e) * self.width

    def _estimate(self, d: Tensor) -> Tensor:
        """(a, S, m)."""
        d = self._as_set(d)
        X = whole_points(self._space, d, self._e.expand(len(d), -1, -1))
        return self._predictor(X.flatten(0, 1))[0].unflatten(0, d.shape[:2])

    def __call__(self, d: Tensor, version: Tensor | None = None) -> dict[str, Outcomes]:
        if self._resampled is None or version is None or not version.any():
            return self._from_values(self._estimate(d), self._weights)
        found, exact = list(self._resampled(d, version).values()), version == 0
        values = torch.stack([own.values for own in found], -1)
        if exact.any():
            values = values.index_put((exact,), self._estimate(d[exact]))
        return self._from_values(values, found[0].weights)


def _stacked(outputs: dict[str, Outcomes]) -> Tensor:
    """(decisions, S, m)."""
    return torch.stack([outcomes.values for outcomes in outputs.values()], -1)


class WithNoise(Response):
    """Single runs: the expected output plus σ(decision, environment) times standardised noise."""

    def __init__(self, expected: Response, noise: NoiseDraws, space: Space) -> None:
        environment, weights = expected.environment, expected.environment.weights[None]
        super().__init__(expected.names, environment, weights, expected.device)
        self._expected, self._noise = expected, noise
        self._quantiles = noise.quantiles(environment.noise)
        self._log_dispersions = Integrated(noise.log_dispersions, space, environment, weights)
        asymmetries = noise.asymmetries
        self._asymmetries = (
            None if asymmetries is None else Integrated(asymmetries, space, environment, weights)
        )

    def cost(self, distribution: bool) -> int:
        return max(self._expected.cost(distribution), self._log_dispersions.cost(True))

    def __call__(self, d: Tensor, version: Tensor | None = None) -> dict[str, Outcomes]:
        quantiles = self._quantiles.of_versions(slice(1) if version is None else version)
        return self._runs(lambda response: response(d, version), quantiles)

    def on_draws(self, d: Tensor) -> dict[str, Outcomes]:
        """As `Integrated.on_draws`."""
        versions = torch.arange(1, len(self._quantiles.pooled), device=d.device)
        quantiles = self._quantiles.of_versions(versions.repeat_interleave(len(d)))
        return self._runs(lambda response: response.on_draws(d), quantiles)

    def _runs(
        self, evaluate: Callable[[Any], dict[str, Outcomes]], quantiles: LocalQuantiles
    ) -> dict[str, Outcomes]:
        """`evaluate` takes any of the responses to the decisions that are wanted."""
        expected = evaluate(self._expected)
        noise, weights = self._noise, next(iter(expected.values())).weights
        log_dispersions = _stacked(evaluate(self._log_dispersions))

        @cache
        def means() -> Tensor:
            return _stacked(expected)

        @cache
        def runs() -> Tensor:
            asymmetries = self._asymmetries
            scores = quantiles(None if asymmetries is None else _stacked(evaluate(asymmetries)))
            values = noise.continuous_runs(means(), log_dispersions, scores)
            if isinstance(link := noise.link, RangeLink) and link.is_flag.any():
                values = self._flags(link, means()).where(link.is_flag, values)
            return values

        if noise.observations.scale is not None:
            return self._from_values(runs(), weights)
        has_link = isinstance(noise.link, RangeLink)
        variances = noise.variance(means(), log_dispersions) if has_link else log_dispersions.exp()
        return {
            name: RunOutcomes(outcomes, partial(lambda j: runs()[..., j], j), variances[..., j])
            for j, (name, outcomes) in enumerate(expected.items())
        }

    def _flags(self, link: RangeLink, means: Tensor) -> Tensor:
        """A flag's runs, with a slope that a solver can follow.

        Each of the S points stands for 1/S of the noise's probability, and has the flag's average
        over that much. So all but about one of them lie at an end.
        """
        uniforms = as_float64(self.environment.noise[:, None], self.device)
        excess = uniforms - (link.high - means) / link.width
        shares = (len(uniforms) * excess + 0.5).clamp(0, 1)
        return link.low.where(link.is_flag, 0) + link.width * shares
