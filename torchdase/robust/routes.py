"""Fitting each route's metamodels, and resampling them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from torchdase._data import replications
from torchdase._data.columns import Inputs, Outputs
from torchdase._data.observations import Rows, pool, sum_by_point
from torchdase._data.terms import all_terms, term_name
from torchdase._numerics.devices import as_float64, chunks, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.errors import InputError
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.interop.external import fitted_over
from torchdase.kriging.model import Kriging
from torchdase.kriging.state import KrigingState
from torchdase.kriging.stochastic import StochasticKriging, kriging_for
from torchdase.kriging.uncertainty.paths import Paths
from torchdase.metamodel.protocol import FittedModel, Metamodel
from torchdase.metamodel.spaces import space_for
from torchdase.regression import inference
from torchdase.regression.model import Polynomial
from torchdase.robust import responses
from torchdase.robust.environment import Environment
from torchdase.space.space import Space, coding

# These are products over the inputs, so the environment can be integrated out on its own.
SEPARABLE = ("gaussian", "product_matern52", "product_matern32")
# Resampled functions are exact at no more points than this.
_MOST_ANCHORS = 400


class Route(ABC):
    model: Any  # for the user, whose changes to it leave the route alone
    random = True  # whether the simulator's own noise is part of the outputs' spread

    @abstractmethod
    def response(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        """With `count` resamples."""


def anchors(space: Space, state: KrigingState, rng: np.random.Generator) -> Tensor:
    count = min(max(2 * len(state.data.points.counts), 16 * len(space)), _MOST_ANCHORS)
    return as_float64(coding(space).draw(sobol_points(count, len(space), rng)), state.data.device)


@dataclass
class RegressionRoute(Route):
    model: Polynomial
    space: Space

    @classmethod
    def fit(cls, rows: Rows, space: Space, degree: int) -> RegressionRoute:
        """A polynomial in the decisions, plus each uncertain input alone and times a decision."""
        inputs = rows.inputs
        uncertain = [
            j
            for j, source in enumerate(inputs.feature_sources)
            if source in coding(space).uncertain
        ]
        own = all_terms(inputs, set(range(len(inputs.feature_sources))) - set(uncertain), degree)
        terms = [*own, *((*term, j) for j in uncertain for term in own if len(term) <= 1)]
        names = [term_name(term, inputs.feature_names) for term in terms]
        y = _as_table(rows.y, rows.outputs)
        return cls(
            Polynomial(rows.X, y, terms=names, space=space, streams=rows.streams).fit(), space
        )

    def response(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        model = self.model.snapshot()
        versions, variance = model.drawn_coefficients(count, rng), model.residual_variance()
        freedom = len(model.observations.rows.y) - model.design.F.shape[-1]
        ratios = as_float64(
            [1, *(freedom / rng.chisquare(max(freedom, 1), count))], variance.device
        )
        noise = (variance.nan_to_num(0) * ratios[:, None]).sqrt()
        return responses.Regression(
            model,
            versions,
            noise,
            self.space,
            environment,
            environment.resampled_weights(count, rng),
        )


class IntegratedRoute(Route):
    def __init__(self, model: Any, space: Space) -> None:
        self.model, self.space, self._state = model, space, model.snapshot().state
        self.random = bool(self._state.data.noise.any())

    @classmethod
    def fit(cls, rows: Rows, space: Space, seed: int) -> IntegratedRoute:
        return cls(kriging_for(rows, correlation=SEPARABLE).fit(seed), space)

    def response(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        paths = Paths.draw(self._state, count, anchors(self.space, self._state, rng), rng)
        return responses.Integrated(
            paths, self.space, environment, environment.resampled_weights(count, rng)
        )


def is_separable(state: KrigingState, space: Space) -> bool:
    """Whether the integrated route can take this model of the space."""
    data, used = state.data, state.predictor.correlation.families
    plain = data.options.trend == "constant" and not (data.options.shape or data.gradients)
    return plain and _has_inputs(data.rows.inputs, space) and all(f.name in SEPARABLE for f in used)


def _has_inputs(inputs: Inputs, space: Space) -> bool:
    own = coding(space).inputs
    return inputs.levels == own.levels and (
        inputs.names == own.names or not (inputs.named and own.named)
    )


def given_route(model: Any, space: Space) -> Route:
    """For a model that the user has fitted."""
    fitted = fitted_over(model, space)
    space_for(fitted.observations, space)
    if isinstance(fitted, FittedKriging) and is_separable(fitted.state, space):
        return IntegratedRoute(model, space)
    if not _has_inputs(fitted.observations.inputs, space):
        raise InputError("space must have the model's inputs and their levels in the same order.")
    return DirectRoute(model, fitted, space)


class DirectRoute(Route):
    """The integrated route for any model. Its resamples are interpolated by separable Kriging."""

    def __init__(self, model: Any, fitted: FittedModel, space: Space) -> None:
        self.model, self._fitted, self.space = model, fitted, space

    def response(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        fitted, space, own = self._fitted, self.space, self._fitted.observations

        def sample(size: int) -> Tensor:
            return as_float64(coding(space).draw(sobol_points(size, len(space), rng)), own.device)

        X, resampled = sample(_MOST_ANCHORS), None
        noise = fitted.predict(X).noise_variance.reshape(len(X), -1).mean(0).nan_to_num(0).sqrt()
        if count:
            values = fitted.draws(count, sample, rng)(X)
            # A model may have fewer draws than were asked for.
            values = values[[0, *np.resize(range(1, len(values)) or [0], count).tolist()]]
            paths = Paths.through(Rows(own.inputs, own.outputs, X, values[0]), values, SEPARABLE)
            weights = environment.resampled_weights(count, rng)
            resampled = responses.Integrated(paths, space, environment, weights, noise)
        predictor = fitted.draws(0, sample, rng)
        return responses.Direct(predictor, own.outputs.names, noise, space, environment, resampled)


def _as_table(values: Tensor, outputs: Outputs) -> pd.DataFrame:
    return pd.DataFrame(to_numpy(values), columns=list(outputs.names))


class TwoModelRoute(Route):
    """Its `model` has the outputs' means, and then their standard deviations."""

    def __init__(
        self,
        rows: Rows,
        decisions: Space,
        weights: Tensor | None,
        kriging: bool,
        degree: int,
        seed: int,
    ) -> None:
        """`rows` have only the decisions as inputs; `weights` are the runs' probabilities."""
        self._rows, self._decisions, self._points = rows, decisions, pool(rows)
        points, self._weights, self._kriging = self._points, weights, kriging
        if points.counts.min() < 2:
            raise InputError(
                "A standard deviation needs two or more runs at every decision. Replicate, cross "
                "the design with the environment, or give a space with Uncertain inputs."
            )
        self._crn = bool(points.run_variances.any()) and replications.has_common_random_numbers(
            rows, points
        )
        self._observed = self._statistics(torch.ones_like(rows.y[:, :1]))
        names = [f"{kind} {name}" for kind in ("mean", "std") for name in rows.outputs.names]
        self.model = self._fit(Outputs(tuple(names), False), degree, seed)
        self._fitted = self.model.snapshot()

    def _fit(self, outputs: Outputs, degree: int, seed: int) -> Metamodel:
        rows, points, weights, decisions = self._rows, self._points, self._weights, self._decisions
        if not self._kriging:
            return Polynomial(
                points.X, _as_table(self._observed, outputs), degree, space=decisions
            ).fit()
        table = Rows(rows.inputs, outputs, points.X, self._observed)
        if self._crn or weights is not None:
            # An error that all points share is no noise to smooth away.
            return Kriging(table, None, nugget="fit").fit(seed)
        # Each variance is pooled with the average, so that a lucky zero is not taken for exact.
        counts = points.counts[:, None]
        variances = ((counts - 1) * points.run_variances + 2 * points.run_variances.mean(0)) / (
            counts + 1
        )
        noise = torch.cat([variances / counts, variances / (2 * counts - 2)], -1)
        return StochasticKriging(replace(table, noise=noise), None).fit(seed)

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
            # Weighted scenarios are no sample, and stochastic Kriging knows its own noise.
            return self._observed.new_zeros(count, *self._observed.shape)
        rows, parts = self._rows, []
        for part in chunks(count, rows.y.numel(), rows.y.device):
            times = replications.resample_counts(
                rows, self._points, part.stop - part.start, self._crn, rng
            )
            parts.append(self._statistics(times))
        drawn, counts = torch.cat(parts), self._points.counts[:, None]
        drawn = drawn.where(drawn.isfinite(), self._observed)
        return (drawn - drawn.mean(0)) * (counts / (counts - 1)).sqrt()

    def response(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        model, shifts = self._fitted, self._shifts(count, rng) if count else None
        if self._kriging:
            state = model.state
            paths = Paths.draw(state, count, anchors(self._decisions, state, rng), rng, shifts)
            predict, width = paths.__call__, paths.weights[0].numel()
        else:
            versions = model.fit.coefficients[None]
            if shifts is not None:
                versions = torch.cat(
                    [versions, versions + inference.apply(model.fit.operator, shifts)]
                )
            width = versions[0].numel()

            def predict(X: Tensor, path: Tensor | None = None) -> Tensor:
                return (model.design.terms_at(X)[..., None] * versions[path]).sum(1)

        return responses.TwoModels(
            predict, width, self._rows.outputs.names, self._shape(environment), environment
        )

    def _shape(self, environment: Environment) -> Tensor:
        """Standardised residuals (S, m): as the runs have them if they are many, or normal."""
        means, stds = (
            to_numpy(self._observed[self._points.point_of_row])
            .reshape(len(self._rows.y), 2, -1)
            .transpose(1, 0, 2)
        )
        weights = np.ones(len(means)) if self._weights is None else to_numpy(self._weights)
        columns = []
        for y, mean, std in zip(to_numpy(self._rows.y).T, means.T, stds.T, strict=True):
            column, usable = ndtri(environment.noise.clip(1e-12, 1 - 1e-12)), std > 0
            if usable.any() and (self._points.counts.min() >= 10 or self._weights is not None):
                scores = (y - mean)[usable] / std[usable]
                column = np.quantile(
                    scores, environment.noise, method="inverted_cdf", weights=weights[usable]
                )
            column = column - environment.weights @ column
            columns.append(column / np.sqrt(environment.weights @ column**2))
        return as_float64(np.column_stack(columns), self._observed.device)
