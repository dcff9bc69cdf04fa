"""Kriging for given data and parameters. It is immutable, and knows nothing of GPyTorch.

Points are (..., a, k) and results (..., a, m), unless they are said to be by member. Points are in
the user's units. So are results, unless the output has a link: then they are latent values.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._data.observations import Rows, borrow_variances, stack_rows
from torchdase._numerics import linalg
from torchdase._numerics.devices import grad_mode, joined, to_numpy
from torchdase._numerics.recompute import tracked
from torchdase.kriging.correlations import Correlation, Family
from torchdase.kriging.noise.variances import is_smoothed
from torchdase.kriging.options import Options
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Factors, Predictor, Projection, factorize
from torchdase.kriging.training import Scaling, TrainingSet, by_output
from torchdase.kriging.variants import inducing
from torchdase.kriging.variants.gradient_enhanced import GradientPredictor
from torchdase.metamodel.links import RangeLink
from torchdase.metamodel.protocol import leave_one_out_weights


@dataclass(frozen=True, eq=False)
class KrigingState:
    """The two variances are in the output's units, exactly as GPyTorch's modules hold them."""

    data: TrainingSet
    choice: Tensor  # (*members), an index into the families
    correlation: Tensor  # (*members, p − 2)
    log_process_variance: Tensor  # (*members)
    log_nugget_variance: Tensor
    noise_model: KrigingState | None = None  # of the log variance of a run
    real_points: int | None = None  # if those after them were only conditioned on
    # Inside autograd's graph: the same state outside it, whose factorisation serves.
    origin: KrigingState | None = None

    @classmethod
    def of(
        cls, data: TrainingSet, x: Tensor, choice: Tensor, noise_model: KrigingState | None = None
    ) -> KrigingState:
        """From packed `Parameters` by member."""
        named, choice = Parameters.of(x.expand(*data.members, -1)), choice.expand(data.members)
        log_variance = named.log_variance + 2 * data.trend.scale.log()
        variances = (log_variance, named.log_nugget + log_variance)
        return cls(data, choice, named.correlation, *variances, noise_model)

    @cached_property
    def parameters(self) -> Parameters:
        log_variance = self.log_process_variance - 2 * self.data.trend.scale.log()
        log_nugget = self.log_nugget_variance - self.log_process_variance
        return Parameters(self.correlation, log_variance, log_nugget)

    def stored(self) -> dict[str, Tensor]:
        """All that a fit determines, with the outputs last. These names are those in files."""
        last, x = self.data.outputs_last, self.parameters.packed().detach()
        chosen = {"parameters": last(x), "choice": last(self.choice[..., None])}
        if (link := self.data.range_link) is not None:
            fields = {f"link_{name}": field for name, field in vars(link).items()}
            chosen |= fields | {"latent": self.data.latent.detach()}
        return self.data.scaling()._asdict() | chosen

    @classmethod
    def restored(
        cls,
        rows: Rows,
        options: Options,
        stored: Mapping[str, Any],
        noise_model: KrigingState | None = None,
    ) -> KrigingState:
        scaling = Scaling(*(stored[name] for name in Scaling._fields))
        log_dispersion = noise_model.mean if noise_model else None
        link, latent = stored_link(stored), stored.get("latent")
        data = TrainingSet.of(rows, options, scaling, log_dispersion, link, latent)
        x, choice = by_output(stored["parameters"]), by_output(stored["choice"])[..., 0]
        return cls.of(data, x, choice, noise_model)

    def like(self, rows: Rows, latent: Tensor | None = None) -> KrigingState:
        """For other given rows, with these parameters. A link is linearised at `latent`."""
        stored = {**self.stored(), "latent": latent}
        state = self.restored(rows, self.data.options, stored, self.noise_model)
        return replace(state, real_points=self.real_points)

    def of_outputs(self, index: list[int]) -> KrigingState:
        stored = {
            name: part if name.startswith("input") else part[..., index]
            for name, part in self.stored().items()
        }
        rows = self.data.given_rows.of_outputs(index)
        options = self.data.options.of_outputs(index)
        noise_model = self.noise_model and self.noise_model.of_outputs(index)
        state = self.restored(rows, options, stored, noise_model)
        return replace(state, real_points=self.real_points)

    def conditioned(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> KrigingState:
        """With further means y in the outputs' own units.

        Their whole variance is `noise`, in those units too; by default it is that of one run.
        """
        old, latent = self.data.given_rows_of_means(), None
        if (link := self.data.range_link) is None:
            total = self.run_variance(X) if noise is None else noise
            known = (total - self.nugget_variance).clamp_min(0)
        else:
            tangent = self._likely_latent(link, X, y, noise)
            squared_slopes = link.slope(tangent).square()
            total = self.run_variance(X, tangent) * squared_slopes if noise is None else noise
            known = (total - self.nugget_variance * squared_slopes).clamp_min(0)
            latent = stack_rows(self.data.latent, tangent)
        y, known = torch.broadcast_tensors(y, known)
        state = self.like(old.extended(Rows(old.inputs, old.outputs, X, y, noise=known)), latent)
        return replace(state, real_points=self.real_points or len(self.data.points.counts))

    def _likely_latent(self, link: RangeLink, X: Tensor, y: Tensor, noise: Tensor | None) -> Tensor:
        """Where to linearise the link for new means: between each and its prediction."""
        latent, variance = self.moments(X)
        slopes = link.slope(latent)
        noise = self.run_variance(X, latent) if noise is None else noise / slopes.square()
        weight = (variance + 1e-300) / (variance + noise + 1e-300)
        weight = weight.where(self.data.is_scored | (noise > 2 * self.nugget_variance), 1)
        blend = link(torch.lerp(*torch.broadcast_tensors(link.inverse(latent), y, weight)))
        return blend.where(blend.isfinite(), latent)

    def system(self) -> tuple[Tensor, ...]:
        """What `solve` takes. K has the last one or two beyond the correlations."""
        data, (_, log_variance, log_nugget) = self.data, self.parameters
        noise, correlation = data.scaled_noise()
        noise = noise / log_variance[..., None].exp()
        added = [log_nugget[..., None].exp() + noise]
        if correlation is not None:
            std = noise.clamp_min(1e-300).sqrt()
            added.append(std[..., None] * correlation * std[..., None, :])
        return self.correlation, self.choice, *data.design(), data.targets(), *added

    @cached_property
    def _solved(self) -> tuple[Tensor, Sequence[Tensor]]:
        """The design's scaled rows, and their factors."""
        function = partial(solve, self.data.families, self.data.inducing)
        if self.origin is not None:
            system = self.system()
            return system[2], tracked(self.origin._solved[1], function, *system)
        with grad_mode(False):
            system = self.system()
            return system[2], function(*system)

    @cached_property
    def predictor(self) -> Predictor:
        with grad_mode(self.origin is not None):
            return self.predictor_from(*self._solved)

    def predictor_from(self, unit: Tensor, solved: Sequence[Tensor]) -> Predictor:
        data, size = self.data, len(Factors._fields)
        correlation = Correlation(data.families, self.choice, self.correlation).pruned()
        variance, factors = self.parameters.log_variance.exp(), Factors(*solved[:size])
        if data.inducing is not None:
            centres, residuals = unit[..., data.inducing, :], inducing.Residuals(*solved[size:])
            return inducing.InducingPredictor(correlation, centres, variance, factors, residuals)
        if data.gradients is not None:
            return GradientPredictor(correlation, unit, variance, factors, data.gradients.rows)
        return Predictor(correlation, unit, variance, factors)

    @property
    def scale(self) -> Tensor:
        """(*members, 1): the outputs' standard deviations."""
        return self.data.trend.scale[..., None]

    @property
    def process_variance(self) -> Tensor:
        """By member."""
        return self.log_process_variance.exp()

    @property
    def least_variance(self) -> Tensor:
        """By member. Less is rounding error, and dividing by it would spread that error."""
        return 1e3 * linalg.EPSILON * self.process_variance

    @property
    def nugget_variance(self) -> Tensor:
        """(..., 1, m)."""
        return self.data.outputs_last(self.log_nugget_variance[..., None].exp())

    def project(self, X: Tensor) -> tuple[Tensor, Projection]:
        """By member: the points scaled, and as the data see them."""
        X, trend = self.data.add_output_dim(X), self.data.trend
        unit = trend.cube(X)
        return unit, self.predictor.project(unit, trend.basis(X))

    def mean_by_member(self, X: Tensor) -> Tensor:
        """For points that have the outputs' dimension."""
        trend = self.data.trend
        return trend.restore(self.predictor.mean(trend.cube(X), trend.basis(X)))

    def mean(self, X: Tensor) -> Tensor:
        data = self.data
        parts = (self.mean_by_member(data.add_output_dim(part)) for part in data.chunks_of(X))
        return data.outputs_last(joined(parts, X.shape[-2], -1))

    def moments_of(self, unit: Tensor, seen: Projection) -> tuple[Tensor, Tensor]:
        variance = self.scale.square() * self.predictor.variance(unit, seen)
        last = self.data.outputs_last
        return last(self.data.trend.restore(seen.mean)), last(variance)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The predictor and its variance, at a few points."""
        return self.moments_of(*self.project(X))

    def chunked_moments(self, X: Tensor) -> Tensor:
        """The same, stacked, at any number of points."""
        parts = (torch.stack(self.moments(part)) for part in self.data.chunks_of(X))
        return joined(parts, X.shape[-2], -2)

    def covariance(self, A: Tensor, of_A: Projection, B: Tensor, of_B: Projection) -> Tensor:
        """(*members, a, b), between two results of `project`."""
        return self.scale[..., None].square() * self.predictor.covariance(A, of_A, B, of_B)

    def kriging_weights(self, X: Tensor) -> Tensor:
        """(*members, n, a): each prediction as a linear function of the outputs."""
        return self.predictor.kriging_weights(self.project(X)[1])

    def run_variance(self, X: Tensor, latent: Tensor | None = None) -> Tensor:
        """Of one more run at each point, the nugget included. It broadcasts to (..., a, m).

        With a link it is that of the run's working response, for the predictions or these `latent`
        values.
        """
        data, link = self.data, self.data.range_link
        if link is None:
            if self.noise_model is None:
                return self.nugget_variance + self._nearby_dispersion(X)
            return self.nugget_variance + self._smoothed_dispersion(X)
        dispersion = self._nearby_dispersion(X)
        if self.noise_model is not None:
            smoothed = self._smoothed_dispersion(X)
            dispersion = smoothed.where(is_smoothed(link, data.options), dispersion)
        latent = self.mean(X) if latent is None else latent
        return self.nugget_variance + dispersion * link.latent_variance_function(latent)

    def _smoothed_dispersion(self, X: Tensor) -> Tensor:
        assert self.noise_model is not None
        mean, variance = self.noise_model.chunked_moments(X)
        return (mean + variance.clamp_max(1) / 2).exp()

    def _nearby_dispersion(self, X: Tensor) -> Tensor:
        """That of the points, with the near ones first."""
        data, real = self.data, slice(self.real_points)
        if not data.noise[..., real].any():
            return torch.zeros_like(self.nugget_variance)
        dispersions = data.outputs_last(data.noise) * data.points.counts[:, None]
        if data.linearization is not None:
            dispersions = dispersions / data.linearization.latent_variance_function
        near, known = (
            data.drop_output_dim(data.trend.cube(data.add_output_dim(part)))
            for part in (X, data.points.X[..., real, :])
        )
        return borrow_variances(near, known, dispersions[..., real, :], data.points.counts[real])

    def output_run_variance(self, X: Tensor) -> Tensor:
        """The variance of one more run in the outputs' own units."""
        if (link := self.data.range_link) is None:
            return self.run_variance(X)
        latent = self.mean(X)
        return self.run_variance(X, latent) * link.slope(latent).square()

    def log_likelihood(self) -> Tensor:
        """By member: −½[n log 2πσ² + e′K⁻¹e/σ² + log|K|] − Σ log h′, with e = y − Fβ̂.

        The last term is a link's Jacobian, which makes it the density of the given means.
        """
        n, squares, half_log_det = self.predictor.misfit()
        spread = n * (2 * math.pi * self.process_variance).log()
        value = -(spread + squares / self.predictor.process_variance) / 2 - half_log_det
        if (linearization := self.data.linearization) is None:
            return value
        return value - by_output(linearization.slopes.log()).sum(-1)

    def left_out_errors(self) -> Tensor:
        """(..., n, m): each given mean less its prediction from the others, in its own units."""
        data, errors = self.data, self.leave_one_out()[0]
        if data.linearization is None:
            return errors
        return data.given_points.means - data.link.inverse(data.points.means - errors)

    def leave_one_out(self, refit_trend: bool = True) -> tuple[Tensor, Tensor]:
        """(..., n, m): each point's error when predicted from the others, and its variance."""
        (errors, variances), last = (
            self.predictor.leave_one_out(refit_trend),
            self.data.outputs_last,
        )
        return last(self.scale * errors), last(self.scale**2 * variances)

    def leave_one_out_weights(self) -> np.ndarray:
        """(members, n, n): those errors as linear functions of the outputs."""
        self.data.check_plain("This check")
        precision = to_numpy(self.predictor.precision())
        return leave_one_out_weights(precision.reshape(-1, *precision.shape[-2:]))


def stored_link(stored: Mapping[str, Tensor]) -> RangeLink | None:
    """The link among the tensors that `KrigingState.stored` gives."""
    fields = {
        name.removeprefix("link_"): field
        for name, field in stored.items()
        if name.startswith("link_")
    }
    return RangeLink(**fields) if fields else None


def solve(
    families: tuple[Family, ...],
    chosen: Tensor | None,
    parameters: Tensor,
    choice: Tensor,
    *system: Tensor,
) -> Sequence[Tensor]:
    """The factors of a `KrigingState.system`, exactly or through the `chosen` inducing points."""
    correlation = Correlation(families, choice, parameters).pruned()
    if chosen is None:
        return factorize(correlation, *system)
    return inducing.factorize(correlation, *system, chosen)  # type: ignore[call-arg]
