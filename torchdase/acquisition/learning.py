"""Criteria for an accurate metamodel. Each maps points (..., 1, k) to values (...).

With several outputs, each counts relative to its own variance.
"""

from __future__ import annotations

import math

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from torchdase.acquisition.improvement import kriging_state, log_cdf
from torchdase.kriging.model import Kriging
from torchdase.kriging.training import by_output
from torchdase.resampling.bootstrap import bootstrap


class PredictorVariance(AcquisitionFunction):
    """The Kriging variance σ²(1 − r′R⁻¹r + u′(F′R⁻¹F)⁻¹u), with u = f − F′R⁻¹r.

    With a link, this and the criteria that follow are in the outputs' own units: an error on the
    link's scale counts by the link's slope.
    """

    def __init__(self, model: Kriging) -> None:
        super().__init__(model)
        self._state = state = kriging_state(model, type(self).__name__)
        self._scale = state.data.outputs_last(state.scale)[0].square()
        if (link := state.data.range_link) is not None:
            spread = state.data.given_points.means.var(0, correction=0).clamp_min(1e-300)
            self._scale = self._scale.where(link.is_identity[0], spread)

    def _squared_slopes(self, X: Tensor) -> Tensor | float:
        """(points, outputs): what turns a variance on the link's scale into the output's."""
        link = self._state.data.range_link
        return 1.0 if link is None else link.slope(self._state.mean(X)).square()

    def _variances(self, X: Tensor) -> Tensor:
        """(points, outputs)."""
        return self._state.data.link.moments(*self._state.moments(X))[1]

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

    For n such points it is (n − 1)/n · Σ (ŷ₋ᵢ − their mean)², by Kleijnen and van Beers.
    Unlike the Kriging variance it follows the outputs, and is large where they bend.
    """

    def __init__(self, model: Kriging) -> None:
        super().__init__(model)
        state = self._state
        state.data.check_plain("The jackknife")
        X, predictor = state.data.points.X, state.predictor
        extreme = ((X.amin(0) == X) | (X.amax(0) == X)).all(-1)
        self._inner = ~extreme if (~extreme).sum() >= 2 else torch.ones_like(extreme)
        self._errors = (predictor.leave_one_out(True)[0] * state.scale)[..., self._inner]

    def _variances(self, X: Tensor) -> Tensor:
        # Leaving out a point moves the predictor by its Kriging weight times its own error.
        weights = self._state.kriging_weights(X)
        moves, n = weights[..., self._inner, :] * self._errors[..., None], self._errors.shape[-1]
        variances = self._state.data.outputs_last((n - 1) * moves.var(-2, correction=0))
        return variances * self._squared_slopes(X)


class IntegratedVariance(PredictorVariance):
    """How much runs at a point would lower the Kriging variance, averaged over `points`.

    This is the reduction in IMSE, or Cohn's ALC: the mean of cov²(x, p) / (var x + noise).
    """

    def __init__(self, model: Kriging, points: Tensor, replications: int = 1) -> None:
        super().__init__(model)
        self._reference, self._replications = self._state.project(points), replications
        slopes = self._squared_slopes(points)
        self._weights = by_output(slopes)[..., None, :] if isinstance(slopes, Tensor) else slopes

    def _variances(self, X: Tensor) -> Tensor:
        state = self._state
        unit, seen = state.project(X)
        covariance = state.covariance(unit, seen, *self._reference)
        noise = state.run_variance(X) / self._replications
        spread = state.moments_of(unit, seen)[1] + noise + state.least_variance
        return state.data.outputs_last((self._weights * covariance.square()).mean(-1)) / spread


class Misclassification(PredictorVariance):
    """The log probability that the first output is predicted on the wrong side of a threshold.

    It is log Φ(−U), for the U = |mean − threshold| / std of Echard's AK-MCS.
    """

    def __init__(self, model: Kriging, threshold: float) -> None:
        super().__init__(model)
        self.threshold = threshold

    def forward(self, X: Tensor) -> Tensor:
        latent, variance = self._state.moments(X.reshape(-1, X.shape[-1]))
        threshold = self._state.data.link(torch.full_like(latent, self.threshold))
        # A threshold beyond the output's range is infinitely far away on the link's scale.
        distance = (latent - threshold.clamp(-1e100, 1e100))[:, 0].abs()
        std = (variance[:, 0] + 1e-20 * self._state.scale.flatten()[0].square()).sqrt()
        return log_cdf(-distance / std).clamp_max(-math.log(2)).view(X.shape[:-2])
