"""Kriging for given data and parameters. It is immutable, and knows nothing of GPyTorch.

Points are (..., a, k) and results (..., a, m), in the user's units, unless they are said to be by
member.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchdase._data.observations import Rows, borrow_variances
from torchdase._numerics import linalg
from torchdase._numerics.devices import grad_mode, joined, to_numpy
from torchdase._numerics.recompute import tracked
from torchdase.kriging.correlations import Correlation, Family
from torchdase.kriging.options import Options
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.predictor import Factors, Predictor, Projection, factorize
from torchdase.kriging.training import Scaling, TrainingSet, by_output
from torchdase.kriging.variants import inducing
from torchdase.kriging.variants.gradient_enhanced import GradientPredictor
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
        return self.data.scaling()._asdict() | chosen

    @classmethod
    def restored(
        cls,
        rows: Rows,
        options: Options,
        stored: dict[str, Tensor],
        noise_model: KrigingState | None = None,
    ) -> KrigingState:
        scaling = Scaling(*(stored[name] for name in Scaling._fields))
        data = TrainingSet.of(rows, options, scaling, noise_model.mean if noise_model else None)
        x, choice = by_output(stored["parameters"]), by_output(stored["choice"])[..., 0]
        return cls.of(data, x, choice, noise_model)

    def like(self, rows: Rows) -> KrigingState:
        """For other rows, with these parameters."""
        state = self.restored(rows, self.data.options, self.stored(), self.noise_model)
        return replace(state, real_points=self.real_points)

    def of_outputs(self, index: list[int]) -> KrigingState:
        stored = {
            name: part if name.startswith("input") else part[..., index]
            for name, part in self.stored().items()
        }
        rows, options = self.data.rows.of_outputs(index), self.data.options.of_outputs(index)
        noise_model = self.noise_model and self.noise_model.of_outputs(index)
        state = self.restored(rows, options, stored, noise_model)
        return replace(state, real_points=self.real_points)

    def conditioned(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> KrigingState:
        """With further means, whose whole variance is `noise`; by default that of one run."""
        total = self.run_variance(X) if noise is None else noise
        y, known = torch.broadcast_tensors(y, (total - self.nugget_variance).clamp_min(0))
        old = self.data.rows_of_means()
        state = self.like(old.extended(Rows(old.inputs, old.outputs, X, y, noise=known)))
        return replace(state, real_points=self.real_points or len(self.data.points.counts))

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

    def run_variance(self, X: Tensor) -> Tensor:
        """Of one more run at each point, the nugget included. It broadcasts to (..., a, m)."""
        data, real = self.data, slice(self.real_points)
        if self.noise_model is not None:
            mean, variance = self.noise_model.chunked_moments(X)
            return self.nugget_variance + (mean + variance.clamp_max(1) / 2).exp()
        if not data.noise[..., real].any():
            return self.nugget_variance
        counts = data.points.counts[real]
        variances = data.outputs_last(data.noise[..., real]) * counts[:, None]
        near, known = (
            data.drop_output_dim(data.trend.cube(data.add_output_dim(part)))
            for part in (X, data.points.X[..., real, :])
        )
        return self.nugget_variance + borrow_variances(near, known, variances, counts)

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
