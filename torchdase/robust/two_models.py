"""The route with one metamodel of each decision's sample mean, and one of its deviation."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchdase._data import replications
from torchdase._data.observations import Rows, pool, sum_by_point
from torchdase._data.skewness import Skewness, excess_kurtosis
from torchdase._numerics.devices import as_float64, chunks, to_numpy
from torchdase.errors import InputError
from torchdase.kriging.model import Kriging
from torchdase.kriging.noise.runs import NoiseModel, check_streams
from torchdase.kriging.uncertainty.paths import RivalPaths
from torchdase.metamodel.noise_shape import Residuals
from torchdase.metamodel.observations import Observations
from torchdase.regression import inference
from torchdase.regression.model import Polynomial
from torchdase.robust import responses
from torchdase.robust.environment import Environment
from torchdase.robust.routes import ReplicatedRoute, Route, anchors, as_table, means_and_deviations
from torchdase.space.space import Space


def two_model_route(
    rows: Rows, decisions: Space, weights: Tensor | None, kriging: bool, degree: int, seed: int
) -> Route:
    """`rows` have only the decisions as inputs; `weights` are the runs' probabilities."""
    points = pool(rows)
    if points.counts.min() < 2:
        raise InputError(
            "A standard deviation needs two or more runs at every decision. Replicate, cross "
            "the design with the environment, or give a space with Uncertain inputs."
        )
    is_random = bool(points.run_variances.any())
    crn = is_random and replications.has_common_random_numbers(rows, points)
    if kriging and is_random and weights is None and not crn:
        return ReplicatedRoute(rows, decisions, seed)
    return TwoModelRoute(rows, decisions, weights, kriging, crn, degree, seed)


class TwoModelRoute(Route):
    """Polynomials of the sample statistics, or Kriging of them where all share their scenarios.

    Its `model` has the outputs' means, and then their standard deviations.
    """

    random = True

    def __init__(
        self,
        rows: Rows,
        decisions: Space,
        weights: Tensor | None,
        kriging: bool,
        crn: bool,
        degree: int,
        seed: int,
    ) -> None:
        self._rows, self.space, self._points = rows, decisions, pool(rows)
        self._weights, self._kriging, self._crn = weights, kriging, crn
        points = self._points
        self._observed = self._statistics(torch.ones_like(rows.y[:, :1]))
        self._noise = None
        if weights is None and not crn:
            observations, shares = Observations(rows, points, rows.inputs), 0 * points.means
            residuals = Residuals(observations, points.means, shares, points.run_variances, False)
            self._noise = NoiseModel.fit(residuals)
        outputs = means_and_deviations(rows.outputs)
        if kriging:
            # An error that all points share is no noise to smooth away.
            table = Rows(rows.inputs, outputs, points.X, self._observed)
            self._model = Kriging(table, None, nugget="fit").fit(seed)
        else:
            y = as_table(self._observed, outputs)
            self._model = Polynomial(points.X, y, degree, space=decisions).fit()
        self._fitted = self._model.snapshot()

    @property
    def may_hide_turns(self) -> bool:
        return self._kriging and self._crn and self._weights is None

    def check_tails(self) -> None:
        if self._crn and self._weights is None:
            check_streams(float(self._points.counts.median()))

    def _shortfall(self) -> Tensor:
        """(n, m): E(s)/σ, which few runs and long tails keep below 1."""
        assert self._noise is not None
        points, freedom = self._points, self._points.counts[:, None] - 1
        normal = (2 / freedom).sqrt() * (
            ((freedom + 1) / 2).lgamma() - (freedom / 2).lgamma()
        ).exp()
        ratios = points.run_variances / self._noise.state.mean(points.X).exp().clamp_min(1e-300)
        seen = ratios.sqrt().mean(0) / ratios.mean(0).sqrt() / normal.mean()
        return normal * seen.nan_to_num(1).clamp(0.3, 1)

    def _statistics(self, times: Tensor) -> Tensor:
        """(..., n, 2m), when each run counts `times` (..., runs, 1)."""
        points, given = self._points, self._weights
        index, n = points.point_of_row, len(points.counts)
        weights = times if given is None else times * given[:, None]
        residuals = self._rows.y - points.means[index]
        size, total, squares = (sum_by_point(weights * residuals**p, index, n) for p in range(3))
        shift = total / size
        variance = (squares / size - shift.square()).clamp_min(0)
        if given is None:
            variance = variance * size / (size - 1)
        return torch.cat([points.means + shift, variance.sqrt()], -1)

    def _shifts(self, count: int, rng: np.random.Generator) -> Tensor:
        """(count, n, 2m): how the points' statistics move when the runs are resampled."""
        if self._weights is not None or (self._kriging and not self._crn):
            # Weighted scenarios are no sample, and runs that never differ have no error.
            return self._observed.new_zeros(count, *self._observed.shape)
        rows, parts = self._rows, []
        for part in chunks(count, rows.y.numel(), rows.y.device):
            times = replications.resample_counts(
                rows, self._points, part.stop - part.start, self._crn, rng
            )
            parts.append(self._statistics(times))
        drawn, counts = torch.cat(parts), self._points.counts[:, None]
        drawn = drawn.where(drawn.isfinite(), self._observed)
        shifts = (drawn - drawn.mean(0)) * (counts / (counts - 1)).sqrt()
        # Resamples spread as the runs happened to, so each gets a scale as in Student's t.
        freedom = float(counts.median() - 1 if self._crn else (counts - 1).sum() / 2)
        scales = np.sqrt(freedom / rng.chisquare(freedom, (count, 1, 1)))
        shifts = shifts * as_float64(scales, shifts.device)
        if self._crn:
            # What all the deviations share is drawn as a factor.
            stds, own = self._observed.chunk(2, -1)[1], shifts.chunk(2, -1)[1]
            own -= stds * (own.sum(-2, keepdim=True) / stds.sum(-2).clamp_min(1e-300))
        if self._noise is not None:
            # A polynomial is fitted to s as it is, which is the published method.
            bias = self._points.run_variances.sqrt() * (1 / self._shortfall() - 1)
            shifts = shifts + torch.cat([0 * bias, bias], -1)
        return shifts

    def _shared_factors(self, count: int, rng: np.random.Generator) -> Tensor:
        """(count, m): σ/s from one set of streams or scenarios, by χ² for their kurtosis."""
        rows, points = self._rows, self._points
        squares = (rows.y - points.means[points.point_of_row]).square()
        scores = squares / points.run_variances[points.point_of_row].clamp_min(1e-300)
        excess = (scores.square().mean(0) / scores.mean(0).square()).nan_to_num(3) - 3
        excess = excess.maximum(excess_kurtosis(Skewness.of(rows, points, True).value[0]))
        runs = float(points.counts.median())
        freedom = np.maximum(2 / (2 / (runs - 1) + to_numpy(excess) / runs), min(runs - 1, 2))
        return as_float64(
            (freedom / rng.chisquare(freedom, (count, len(freedom)))) ** 0.5, scores.device
        )

    def response(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        model, shifts = self._fitted, self._shifts(count, rng) if count else None
        if self._kriging:
            state = model.state
            X = anchors(self.space, state, rng)
            link = state.data.link
            shifts = None if shifts is None else shifts / link.slope(state.data.latent)
            paths = RivalPaths.draw(state, count, X, rng, shifts)
            width = paths.width

            def predict(X: Tensor, path: Tensor | None = None) -> Tensor:
                return link.inverse(paths(X, path))

        else:
            versions = model.fit.coefficients[None]
            if shifts is not None:
                versions = torch.cat(
                    [versions, versions + inference.apply(model.fit.operator, shifts)]
                )
            width = versions[0].numel()

            def predict(X: Tensor, path: Tensor | None = None) -> Tensor:
                return (model.design.terms_at(X)[..., None] * versions[path]).sum(1)

        names, shape = self._rows.outputs.names, self._shape(environment)
        factors = shape.new_ones(1 + count, 2 * len(names))
        if self._noise is not None:
            factors[:, len(names) :] = (self._noise.level_errors(count, rng) / 2).exp()
        elif self._crn and self._weights is None:
            factors[1:, len(names) :] = self._shared_factors(count, rng)
        return responses.TwoModels(
            lambda X, version: predict(X, version) * factors[version],
            width,
            names,
            shape,
            environment,
        )

    def _shape(self, environment: Environment) -> Tensor:
        """Standardised residuals (S, m): the noise's, or the shared scenarios' if they are many."""
        means, stds = (
            to_numpy(self._observed[self._points.point_of_row])
            .reshape(len(self._rows.y), 2, -1)
            .transpose(1, 0, 2)
        )
        weights = np.ones(len(means)) if self._weights is None else to_numpy(self._weights)
        columns = []
        for j, (y, mean, std) in enumerate(
            zip(to_numpy(self._rows.y).T, means.T, stds.T, strict=True)
        ):
            column, usable = ndtri(environment.noise.clip(1e-12, 1 - 1e-12)), std > 0
            if self._noise is not None:
                column = self._noise.shape.quantiles(environment.noise)[j]
            elif usable.any() and (self._points.counts.min() >= 10 or self._weights is not None):
                scores = (y - mean)[usable] / std[usable]
                column = np.quantile(
                    scores, environment.noise, method="inverted_cdf", weights=weights[usable]
                )
            column = column - environment.weights @ column
            columns.append(column / np.sqrt(environment.weights @ column**2))
        return as_float64(np.column_stack(columns), self._observed.device)
