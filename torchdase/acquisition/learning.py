"""Criteria for an accurate metamodel. Each maps points (..., 1, k) to values (...).

With several outputs, each counts relative to its own variance.
"""

from __future__ import annotations

import math

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from torchdase.acquisition.improvement import log_cdf
from torchdase.acquisition.pool import Moments
from torchdase.kriging.model import Kriging
from torchdase.resampling.bootstrap import bootstrap


class PredictorVariance(AcquisitionFunction):
    """The Kriging variance."""

    def __init__(self, model: Kriging) -> None:
        super().__init__(model._snapshot())
        model = self.model
        self._moments = Moments(model)
        self._scale = model._lower(self._moments.scale)[0].square()

    def _variances(self, X: Tensor) -> Tensor:
        """(points, outputs)."""
        return self._moments(X)[1]

    def forward(self, X: Tensor) -> Tensor:
        return (
            (self._variances(X.reshape(-1, X.shape[-1])) / self._scale).sum(-1).view(X.shape[:-2])
        )


class BootstrapVariance(PredictorVariance):
    """The variance of the bootstrapped predictor, with all parameters estimated again."""

    def __init__(self, model: Kriging, n_resamples: int = 100, seed: int | None = 0) -> None:
        super().__init__(model)
        self._bootstrap = bootstrap(model, n_resamples, seed=seed)

    def _variances(self, X: Tensor) -> Tensor:
        return self._bootstrap.predict(X).variance.reshape(len(X), -1)


class JackknifeVariance(PredictorVariance):
    """The variance of the pseudovalues from leaving out each point that is not on the rim.

    Unlike the Kriging variance it follows the outputs, and is large where they bend.
    """

    def __init__(self, model: Kriging) -> None:
        super().__init__(model)
        model._check_plain("The jackknife")
        X, predictor = model._points.X, self._moments.predictor
        extreme = ((X.amin(0) == X) | (X.amax(0) == X)).all(-1)
        self._inner = ~extreme if (~extreme).sum() >= 2 else torch.ones_like(extreme)
        self._errors = (predictor.leave_one_out(True)[0] * self._moments.scale)[..., self._inner]

    def _variances(self, X: Tensor) -> Tensor:
        # Leaving out a point moves the predictor by its Kriging weight times its own error.
        weights = self._moments.predictor.kriging_weights(self._moments.project(X)[1])
        moves, n = weights[..., self._inner, :] * self._errors[..., None], self._errors.shape[-1]
        return self.model._lower((n - 1) * moves.var(-2, correction=0))


class IntegratedVariance(PredictorVariance):
    """How much runs at a point would lower the Kriging variance, averaged over `points`."""

    def __init__(self, model: Kriging, points: Tensor, replications: int = 1) -> None:
        super().__init__(model)
        self._reference, self._replications = self._moments.project(points), replications

    def _variances(self, X: Tensor) -> Tensor:
        model, moments = self.model, self._moments
        unit, seen = moments.project(X)
        covariance = moments.covariance(unit, seen, *self._reference)
        noise = model._future_noise(X) / self._replications
        spread = moments.of(unit, seen)[1] + noise + moments.least_variance
        return model._lower(covariance.square().mean(-1)) / spread


class Misclassification(PredictorVariance):
    """The log probability that the first output is predicted on the wrong side of a threshold."""

    def __init__(self, model: Kriging, threshold: float) -> None:
        super().__init__(model)
        self.threshold = threshold

    def forward(self, X: Tensor) -> Tensor:
        mean, variance = (part[:, 0] for part in self._moments(X.reshape(-1, X.shape[-1])))
        std = (variance + 1e-20 * self._scale[0]).sqrt()
        return (
            log_cdf(-(mean - self.threshold).abs() / std).clamp_max(-math.log(2)).view(X.shape[:-2])
        )
