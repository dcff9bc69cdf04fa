"""Predictions in the compiled kernels: faster ways to the same numbers, without autograd."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdase._native import calls
from torchdase.kriging.correlations import Correlation, are_compiled, compiled_codes
from torchdase.kriging.predictor import Predictor
from torchdase.kriging.state import KrigingState


def sums_are_compiled(correlation: Correlation, X: Tensor, centres: Tensor) -> bool:
    """Whether `weighted_sums` needs no memory for the correlations."""
    shared = X.shape[:-2].numel() == centres.shape[:-2].numel() == 1
    plain = shared and are_compiled(correlation.families)
    return plain and calls.serves(correlation.parameters, X, centres)


def weighted_sums(correlation: Correlation, X: Tensor, centres: Tensor, weights: Tensor) -> Tensor:
    """r′a as (..., points), for the correlations r with the centres and weights a (..., n)."""
    if not (sums_are_compiled(correlation, X, centres) and calls.serves(weights)):
        return (correlation.matrix(X, centres) @ weights[..., None]).squeeze(-1)
    parameters, (n, k) = correlation.parameters, centres.shape[-2:]
    batch = weights.shape[:-1]
    arguments = {
        "family": compiled_codes(correlation.families, correlation.choice.expand(batch)),
        "log_lengthscales": parameters.expand(*batch, k).reshape(-1, k),
        "weights": weights.reshape(-1, n),
        "centres": centres.reshape(n, k),
        "points": X.reshape(-1, k),
    }
    [sums] = calls.run("weighted_sums", arguments, sums=[batch.numel(), X.shape[-2]])
    return sums.view(*batch, X.shape[-2])


@dataclass(frozen=True)
class CompiledKriging:
    """Ordinary Kriging as the kernels take it, in the inputs' features and the outputs' units."""

    state: KrigingState
    arguments: dict[str, Any]

    @classmethod
    def of(cls, state: KrigingState) -> CompiledKriging | None:
        """None for a model that the kernels do not cover."""
        data, predictor, trend = state.data, state.predictor, state.data.trend
        factors, m, n = predictor.factors, data.num_outputs, predictor.X.shape[-2]
        plain = type(predictor) is Predictor and trend.kind == "constant" and n <= calls.MAX_ORDER
        plain = plain and data.members.numel() == m and are_compiled(data.families)
        if not (plain and calls.serves(factors.weights)):
            return None
        features, scale = data.rows.inputs.features(data.points.X), trend.scale.view(m)
        arguments = {
            "family": compiled_codes(data.families, state.choice),
            "log_lengthscales": state.correlation.view(m, -1) - trend.cube.factor.view(1, -1).log(),
            "centres": features.view(n, -1),
            "upper_factor": factors.cholesky.mT.reshape(m, n, n),
            "orthonormal": factors.orthonormal.reshape(m, n),
            "triangle": factors.triangle.view(m),
            "weights": factors.weights.reshape(m, n) * scale[:, None],
            "constant": trend.restore(factors.coefficients).view(m),
            "process_variance": state.process_variance.view(m),
        }
        return cls(state, arguments)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """As the state's, which takes over for batches of points and for autograd."""
        if X.ndim != 2 or (X.requires_grad and torch.is_grad_enabled()):
            return self.state.moments(X)
        data = self.state.data
        points, shape = {"points": data.rows.inputs.features(X)}, [len(X), data.num_outputs]
        mean, variance = calls.run("moments", self.arguments | points, mean=shape, variance=shape)
        return mean, variance
