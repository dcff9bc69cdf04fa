"""Many predictors of one model, each with its own parameters or outputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._numerics.derivatives import pointwise_gradient
from torchdase._numerics.devices import chunks, joined
from torchdase.kriging.compiled import sums_are_compiled, weighted_sums
from torchdase.kriging.correlations import Correlation
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.state import KrigingState
from torchdase.kriging.uncertainty.calibration import calibration_of
from torchdase.metamodel.error_law import ErrorLaw
from torchdase.metamodel.protocol import Refits


class PredictorSamples(NamedTuple):
    """Each is f′β + r′a on the standardised scale."""

    parameters: Tensor  # (B, *members, p), packed
    coefficients: Tensor  # (B, *members, q)
    weights: Tensor  # (B, *members, c)
    centres: Tensor  # (..., c, features)
    drawn: Tensor | None = None  # how many there were, before those of a known shape were taken

    def take(self, index: Tensor | slice) -> PredictorSamples:
        return self._replace(
            parameters=self.parameters[index],
            coefficients=self.coefficients[index],
            weights=self.weights[index],
        )


def aligned(values: Tensor, ndim: int) -> Tensor:
    """(B, *members, p) with room after B for the new points' own batch dimensions."""
    return values.reshape(len(values), *[1] * (ndim - values.ndim), *values.shape[1:])


class Ensemble(Refits):
    crn = False

    def __init__(self, state: KrigingState, predictors: PredictorSamples) -> None:
        self.state, self.predictors = state, predictors
        self.kept = torch.ones(len(predictors.weights), dtype=torch.bool, device=state.data.device)

    @property
    def drawn(self) -> int:
        return len(self.kept) if self.predictors.drawn is None else int(self.predictors.drawn)

    def error_law(
        self, X: Tensor, centre: Tensor, variance: Tensor, gradient: bool
    ) -> ErrorLaw | None:
        """With a known shape the model's own, since the accepted resamples vary too little."""
        if (shape := self.state.data.shape) is None:
            return None
        law = self._law_around(X, centre, gradient)
        return law if gradient else law.within(shape.clamp)

    def _law_around(self, X: Tensor, centre: Tensor, gradient: bool) -> ErrorLaw:
        """The model's own errors, around a prediction or a gradient in the outputs' units."""
        state, link = self.state, self.state.data.range_link
        error_model = calibration_of(state)
        parts = error_model.errors(state, X, gradient)
        if link is None:
            return ErrorLaw(centre, parts)
        if not gradient:
            return ErrorLaw(link(centre), parts, link.inverse)
        # The gradient is h′(η)∇η, so the error of η adds to that of ∇η.
        latent = state.mean(X)
        of_level = link.curvature(latent).square() * error_model.errors(state, X).variance
        of_level = of_level[..., None] * centre.square() / parts.variance.clamp_min(1e-300)
        return ErrorLaw(centre, parts.scaled(link.slope(latent).square()[..., None] + of_level))

    def parameters(self) -> dict[str, Tensor]:
        data, named = self.state.data, Parameters.of(self.predictors.parameters)
        found: dict[str, Tensor] = {}
        if not data.options.user_kernel:
            names = data.rows.inputs.feature_names
            logs, powers = named.correlation.tensor_split([len(names)], -1)
            lengthscales = logs.exp() / data.trend.cube.factor[..., 0, :]
            for kind, values in (("lengthscale", lengthscales), ("power", powers)):
                found |= zip((f"{kind} {name}" for name in names), values.unbind(-1), strict=False)
        found["process variance"] = named.log_variance.exp() * data.trend.scale.square()
        if data.options.fits_nugget:
            found["nugget"] = named.log_nugget.exp()
        return {name: data.outputs_last(own[..., None])[..., 0, :] for name, own in found.items()}

    def predictions(self, X: Tensor, gradient: bool) -> Tensor:
        data = self.state.data

        def means(points: Tensor, part: slice) -> Tensor:
            return data.in_output_units(data.trend.restore(self._standardized(points, part)))

        return self._evaluate(means, X, gradient)

    def _standardized(self, points: Tensor, part: slice) -> Tensor:
        """Points have a first dimension for the predictors, which may be of size one."""
        x, coefficients, weights = (
            aligned(values[part], points.ndim - 1) for values in self.predictors[:3]
        )
        original, trend = self.state.predictor.correlation, self.state.data.trend
        correlation = Correlation(original.families, original.choice, Parameters.of(x).correlation)
        sums = weighted_sums(correlation, trend.cube(points), self.predictors.centres, weights)
        return (trend.basis(points) * coefficients[..., None, :]).sum(-1) + sums

    def _evaluate(
        self, function: Callable[[Tensor, slice], Tensor], X: Tensor, gradient: bool
    ) -> Tensor:
        """A function of the points and of some predictors, or its gradient, for all of them."""
        data = self.state.data
        weights, centres = self.predictors.weights, self.predictors.centres
        X = data.add_output_dim(X)
        batch = torch.broadcast_shapes(X.shape[:-2], data.members)
        each, X = batch.numel() * X.shape[-2], X[(None,) * (len(batch) + 3 - X.ndim)]
        if gradient or not sums_are_compiled(self.state.predictor.correlation, X, centres):
            each *= weights.shape[-1] * (X.shape[-1] if gradient else 1)

        def of_some(part: slice) -> Tensor:
            if not gradient:
                return data.outputs_last(function(X, part))
            points = X.expand(part.stop - part.start, *batch, -1, -1)
            values = pointwise_gradient(lambda x: function(x, part), points)
            return data.gradients_by_output(values)

        return joined(map(of_some, chunks(len(weights), each, X.device)), len(weights))
