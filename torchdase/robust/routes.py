"""The routes with one metamodel of decisions and environment: fitting it, and resampling it."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data.columns import Inputs, Outputs
from torchdase._data.observations import Rows, pool
from torchdase._data.terms import all_terms, term_name
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.errors import FitWarning, InputError, warn
from torchdase.kriging.correlations import SEPARABLE
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.interop.external import fitted_over
from torchdase.kriging.model import Kriging
from torchdase.kriging.noise.runs import NOISE_ANCHORS, Of, is_noisy, noise_of
from torchdase.kriging.state import KrigingState
from torchdase.kriging.stochastic import StochasticKriging, kriging_for
from torchdase.kriging.uncertainty.paths import Paths, RivalPaths
from torchdase.metamodel.observations import Observations
from torchdase.metamodel.spaces import space_for
from torchdase.regression.fitted import FittedPolynomial
from torchdase.regression.model import Polynomial
from torchdase.robust import responses
from torchdase.robust.environment import Environment
from torchdase.space.space import Space, coding

# Resampled functions are exact at no more points than this.
_MOST_ANCHORS = 400
# Under noise, longer lengthscales than so many ranges times √k would rule out the interactions of
# decisions and environment, which a robust analysis is about.
_LONGEST = 1.0


class Route(ABC):
    """A way from runs to the outputs' distributions at any decision, and to resamples of them."""

    space: Space  # the inputs of its model: the decisions, and any that it is integrated over
    _model: Any
    _fitted: Any  # its snapshot
    has_noise = False  # whether it tells the simulator's own noise from the environment's
    guessed_noise = False  # whether that noise is only what its model cannot follow

    @property
    def model(self) -> Any:
        """For the user, whose changes to it leave the route alone."""
        return self._model

    @property
    def observations(self) -> Observations:
        return self._fitted.observations

    def range_of(self, output: int) -> tuple[float, float]:
        """The least and the greatest value of an output, and so of its mean and its quantiles."""
        return self.observations.link.range_of(output)

    @property
    def may_hide_turns(self) -> bool:
        """Whether it is Kriging of a random simulator, which smooths a bend away with the noise."""
        is_random = self.has_noise and not self.guessed_noise
        return is_random and isinstance(self._fitted, FittedKriging)

    def needs_runs_in(self, environment: Environment) -> Environment:
        """The environment, with its points where runs must lie for an answer to rest on them."""
        return environment

    @abstractmethod
    def check_tails(self) -> None:
        """Warn if the runs cannot have shown the tail of a run's noise."""

    @property
    @abstractmethod
    def random(self) -> bool:
        """Whether the simulator's own noise is part of the outputs' spread."""

    @abstractmethod
    def response(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        """With `count` resamples."""

    def check_band(self) -> None:  # noqa: B027
        """Warn if few streams may have made both the mean and the deviation look small."""

    def check_noise(self) -> None:
        """Noise averages out over the environment, and a kink that is taken for noise does not."""
        if self.guessed_noise:
            warn(
                "No run is repeated, so what the model cannot follow is taken for noise. If the "
                "simulator is deterministic, this interval is too narrow; give DualResponse a "
                "fitted td.Kriging. If it is random, repeat some runs."
            )


class OneModelRoute(Route):
    """One metamodel of the decisions and the environment gives the expected output."""

    def __init__(self, model: Any, space: Space, of: Of) -> None:
        self._model, self.space, self._fitted = model, space, fitted_over(model, space)
        self.has_noise = is_noisy(self._fitted)
        self._noise = noise_of(self._fitted) if of == "run" else None

    @property
    def random(self) -> bool:
        return self._noise is not None

    def check_tails(self) -> None:
        if self._noise is not None:
            self._noise.check_tails()

    def check_band(self) -> None:
        self.check_tails()

    @abstractmethod
    def _expected(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response: ...

    def response(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        expected = self._expected(environment, count, rng)
        if self._noise is None:
            return expected
        drawn = self._noise.draw(count, self._sample(NOISE_ANCHORS, rng), rng)
        return responses.WithNoise(expected, drawn, self.space)

    def _sample(self, size: int, rng: np.random.Generator) -> Tensor:
        X = coding(self.space).draw(sobol_points(size, len(self.space), rng))
        return as_float64(X, self._fitted.observations.device)


def anchors(space: Space, state: KrigingState, rng: np.random.Generator) -> Tensor:
    count = min(max(2 * len(state.data.points.counts), 16 * len(space)), _MOST_ANCHORS)
    return as_float64(coding(space).draw(sobol_points(count, len(space), rng)), state.data.device)


class RegressionRoute(OneModelRoute):
    @classmethod
    def fit(cls, rows: Rows, space: Space, degree: int, of: Of) -> RegressionRoute:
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
        y = as_table(rows.y, rows.outputs)
        return cls(
            Polynomial(rows.X, y, terms=names, space=space, streams=rows.streams).fit(), space, of
        )

    def needs_runs_in(self, environment: Environment) -> Environment:
        """Only at its average, since this route states that the output is linear in it."""
        average = environment.weights @ environment.values
        return replace(environment, values=0 * environment.values + average)

    def _expected(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        model = cast(FittedPolynomial, self._fitted)
        versions, weights = (
            model.drawn_coefficients(count, rng),
            environment.resampled_weights(count, rng),
        )
        return responses.Regression(model, versions, self.space, environment, weights)


class IntegratedRoute(OneModelRoute):
    @classmethod
    def fit(cls, rows: Rows, space: Space, seed: int, of: Of) -> IntegratedRoute:
        options: dict[str, Any] = {"correlation": SEPARABLE}
        if pool(rows).run_variances.any():
            features = to_numpy(rows.inputs.features(rows.X))
            longest = _LONGEST * np.ptp(features, axis=0) * np.sqrt(len(space))
            options["lengthscale_bounds"] = None, [own or None for own in longest.tolist()]
        route = cls(kriging_for(rows, **options).fit(seed), space, of)
        route.guessed_noise = route.has_noise and not route._fitted.observations.has_runs
        return route

    def _expected(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        state = cast(FittedKriging, self._fitted).state
        families = SEPARABLE if coding(self.space).uncertain else None
        paths = RivalPaths.draw(state, count, anchors(self.space, state, rng), rng, None, families)
        weights = environment.resampled_weights(count, rng)
        return responses.Integrated(paths, self.space, environment, weights)


class ReplicatedRoute(IntegratedRoute):
    """For independent replications of each decision, whose whole spread is then noise.

    Its two models are stochastic Kriging's own: that of the mean, and that of the dispersion.
    """

    def __init__(self, rows: Rows, decisions: Space, seed: int) -> None:
        super().__init__(StochasticKriging(rows, None, crn=False).fit(seed), decisions, "run")
        self._seed = seed

    @cached_property
    def model(self) -> Kriging:
        """Kriging of the fitted means and then of the fitted deviations, side by side."""
        observations = self._fitted.observations
        X, means = observations.X, self._fitted.residuals().fitted
        variances = torch.zeros_like(means)
        if self._noise is not None:
            noise = self._noise.draw(0, X, np.random.default_rng(0))
            variances = noise.variance(means, noise.log_dispersions(X)[0])
        outputs = means_and_deviations(observations.outputs)
        table = Rows(observations.inputs, outputs, X, torch.cat([means, variances.sqrt()], -1))
        with warnings.catch_warnings():
            # A deviation that is the same everywhere is no cause for doubt.
            warnings.filterwarnings("ignore", "All values of", FitWarning)
            return Kriging(table, None, nugget="fit").fit(self._seed)


def means_and_deviations(outputs: Outputs) -> Outputs:
    names = [f"{kind} {name}" for kind in ("mean", "std") for name in outputs.names]
    return Outputs(tuple(names), False)


def is_separable(state: KrigingState, space: Space) -> bool:
    """Whether the integrated route can take this model of the space."""
    data, used = state.data, state.predictor.correlation.families
    plain = data.options.trend == "constant" and not (data.shape or data.gradients)
    return plain and _has_inputs(data.rows.inputs, space) and all(f.name in SEPARABLE for f in used)


def _has_inputs(inputs: Inputs, space: Space) -> bool:
    own = coding(space).inputs
    return inputs.levels == own.levels and (
        inputs.names == own.names or not (inputs.named and own.named)
    )


def given_route(model: Any, space: Space, of: Of) -> Route:
    """For a model that the user has fitted."""
    fitted = fitted_over(model, space)
    space_for(fitted.observations, space)
    if isinstance(fitted, FittedKriging) and is_separable(fitted.state, space):
        return IntegratedRoute(model, space, of)
    if not _has_inputs(fitted.observations.inputs, space):
        raise InputError("space must have the model's inputs and their levels in the same order.")
    return DirectRoute(model, space, of)


class DirectRoute(OneModelRoute):
    """The integrated route for any model. Its resamples are interpolated by separable Kriging."""

    def _expected(
        self, environment: Environment, count: int, rng: np.random.Generator
    ) -> responses.Response:
        fitted, space, own = self._fitted, self.space, self._fitted.observations
        sample, resampled = partial(self._sample, rng=rng), None
        if count:
            X = sample(_MOST_ANCHORS)
            values = fitted.draws(count, sample, rng)(X)
            # A model may have fewer draws than were asked for.
            values = values[[0, *np.resize(range(1, len(values)) or [0], count).tolist()]]
            paths = Paths.through(Rows(own.inputs, own.outputs, X, values[0]), values, SEPARABLE)
            weights = environment.resampled_weights(count, rng)
            resampled = responses.Integrated(paths, space, environment, weights)
        predictor, names = fitted.draws(0, sample, rng), own.outputs.names
        return responses.Direct(predictor, names, own.device, space, environment, resampled)


def as_table(values: Tensor, outputs: Outputs) -> pd.DataFrame:
    return pd.DataFrame(to_numpy(values), columns=list(outputs.names))
