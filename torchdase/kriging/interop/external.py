"""A user's own BoTorch model, as far as the analyses over a space need a `FittedModel`."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from torchdase._data.columns import Outputs
from torchdase._data.observations import Rows, keep_apart
from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import CPU, as_float64, grad_mode, joined
from torchdase._numerics.streams import sobol_points, torch_generators
from torchdase.errors import InputError
from torchdase.kriging.uncertainty.paths import Paths
from torchdase.metamodel.noise_shape import Residuals
from torchdase.metamodel.observations import Observations
from torchdase.metamodel.protocol import Draws, FittedModel, Metamodel, snapshot_of
from torchdase.results import Prediction, RunNoise
from torchdase.space.space import Space, SpaceLike, as_space, coding

# Points in one call of `posterior`, whose covariance may grow with their square.
_CHUNK = 512
# Draws are exact at so many points, and interpolated between them.
_ANCHORS = 400


def fitted_over(model: Any, space: SpaceLike | None) -> FittedModel:
    """The snapshot of a metamodel, or a BoTorch model whose columns are the space's inputs."""
    if isinstance(model, Metamodel) or not isinstance(model, Model):
        return snapshot_of(model)
    if space is None:
        raise InputError("A BoTorch model does not know its inputs; give their space.")
    fitted: Any = ExternalModel(model, as_space(space))
    return fitted


def _like(model: Model) -> Tensor:
    """An empty tensor of the model's dtype and device."""
    own = (t for t in itertools.chain(model.parameters(), model.buffers()) if t.is_floating_point())
    return next(own, torch.zeros(0, dtype=torch.float64, device=CPU)).new_empty(0)


def posterior_moment(model: Model, X: Tensor, name: str, noise: bool = False) -> Tensor:
    """The "mean" or "variance" (a, m) at points (a, k), over all members of an ensemble."""

    def of(part: Tensor) -> Tensor:
        found = model.posterior(
            part.to(_like(model)), **({"observation_noise": True} if noise else {})
        )
        values = getattr(found, f"mixture_{name}" if hasattr(found, "mixture_mean") else name)
        if values.shape != (len(part), model.num_outputs):
            raise InputError(
                f"The BoTorch model gives shape {tuple(values.shape)} for {len(part)} points. It "
                "must have no batch dimensions."
            )
        return values.to(X)

    return joined(map(of, X.split(_CHUNK)), len(X))


def run_variance(model: Model, X: Tensor) -> Tensor:
    """(a, m); zero for a model that knows no noise."""
    latent = posterior_moment(model, X, "variance")
    try:
        return (posterior_moment(model, X, "variance", True) - latent).clamp_min(0)
    except (NotImplementedError, UnsupportedError):
        return torch.zeros_like(latent)


class ExternalModel:
    """Its observations stand in for the runs: they are its own means, spread over the space."""

    def __init__(self, model: Model, space: Space) -> None:
        self.model, self.name, codes = model, type(model).__name__, coding(space)
        X = as_float64(
            codes.draw(sobol_points(64, len(space), np.random.default_rng(0))), _like(model).device
        )
        try:
            with grad_mode(False):
                y = posterior_moment(model, X, "mean").squeeze(-1)
        except RuntimeError as error:
            raise InputError(
                f"The model cannot take the space's {len(space)} inputs: {error}"
            ) from error
        rows = Rows.read(X, y, X.device, codes.inputs, Outputs.infer(y, X.device))
        self.observations = Observations(rows, keep_apart(rows), rows.inputs)

    def snapshot(self) -> ExternalModel:
        return self

    def predict(self, X: Any) -> Prediction:
        points, outputs = self.observations.read(X), self.observations.outputs
        mean, variance = (
            outputs.shaped(posterior_moment(self.model, points, n)) for n in ("mean", "variance")
        )
        noise = RunNoise(lambda: run_variance(self.model, points))
        return Prediction(mean, variance, outputs, _noise=noise)

    @grad_mode(False)
    def residuals(self) -> Residuals:
        """Its likelihood's noise counts as known, and as normal."""
        own, noise = self.observations, run_variance(self.model, self.observations.X)
        rows = replace(own.rows, noise=noise, counts=2 * own.points.counts)
        return Residuals(replace(own, rows=rows), rows.y, torch.zeros_like(noise), noise, False)

    def gradient(self, X: Any) -> Tensor:
        points, outputs = self.observations.read(X), self.observations.outputs

        def of_output(j: int) -> Tensor:
            return pointwise_gradient(
                lambda x: posterior_moment(self.model, x, "mean")[:, j], points
            )

        return outputs.shaped(torch.stack([*map(of_output, range(len(outputs.names)))], -2), -2)

    def draws(self, count: int, sample: Callable[[int], Tensor], rng: np.random.Generator) -> Draws:
        """The mean plus errors, which any BoTorch model can draw at a few points."""
        errors = self._errors(count, sample(_ANCHORS), rng) if count else None

        def at(X: Tensor) -> Tensor:
            mean = posterior_moment(self.model, X, "mean")[None]
            return mean if errors is None else torch.cat([mean, mean + errors(X)])

        return Draws(count, at, _ANCHORS)

    def _errors(self, count: int, X: Tensor, rng: np.random.Generator) -> Paths:
        with torch_generators(rng, X.device), warnings.catch_warnings():
            # Many points near the runs make a covariance singular, which GPyTorch's jitter mends.
            warnings.simplefilter("ignore", NumericalWarning)
            drawn = self.model.posterior(X.to(_like(self.model))).rsample(torch.Size([count])).to(X)
        if drawn.ndim > 3:
            drawn = drawn[list(range(count)), rng.integers(drawn.shape[1], size=count).tolist()]
        errors = drawn - posterior_moment(self.model, X, "mean")
        return Paths.through(
            replace(self.observations.rows, X=X, y=errors[0]), errors, ["matern52"]
        )
