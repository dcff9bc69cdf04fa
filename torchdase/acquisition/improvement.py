"""Expected improvement, in log space so that it keeps a slope where it is tiny."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.kriging.model import Kriging
from torchdase.resampling.bootstrap import bootstrap
from torchdase.space.region import read_limits

OutputLimits = Mapping[int, tuple[float | None, float | None]]

# Standard deviations are kept above this share of the output's, where rounding hides them anyway.
_LEAST_STD = 1e-10


class _LogImprovement(torch.autograd.Function):
    """Its slope is Φ(z) over the improvement, which is far cheaper than autograd's way back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor) -> Tensor:
        near, far = z.clamp_min(-5), z.clamp(-1e3, -5)
        direct = ((-near.square() / 2).exp() / math.sqrt(2 * math.pi) + near * _cdf(near)).log()
        # Below −5 the two terms cancel, and below −1000 so do those of Mills's ratio.
        mills = (far * math.sqrt(math.pi / 2) * torch.special.erfcx(-far / math.sqrt(2))).log1p()
        beyond = 2 * (z.clamp_max(-1e3) / -1e3).log()
        return torch.where(
            z > -5, direct, mills - beyond - (z.square() + math.log(2 * math.pi)) / 2
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Tensor:
        z, value = ctx.saved_tensors
        inside, far = z > -1e3, z.clamp_max(-1e3)
        ratio = (torch.special.log_ndtr(z.clamp_min(-1e3)) - value.where(inside, 0)).exp()
        return slope * torch.where(inside, ratio, -far - 2 / far)


def log_improvement(z: Tensor) -> Tensor:
    """log(φ(z) + zΦ(z)), the log expected improvement of a unit normal whose mean gains z."""
    return _LogImprovement.apply(z) if z.requires_grad else _LogImprovement.forward(z)


def _cdf(z: Tensor) -> Tensor:
    return (z * -math.sqrt(0.5)).erfc() / 2


def log_cdf(z: Tensor) -> Tensor:
    """log Φ(z). torch's own has no finite slope far in the tail."""
    inner = z.clamp_min(-1e3)
    return torch.special.log_ndtr(inner) + (inner.square() - z.square()) / 2


def log_probability(mean: Tensor, std: Tensor, low: float, high: float) -> Tensor:
    """The log probability that a normal variable lies between the limits."""
    if math.isinf(low) or math.isinf(high):
        return log_cdf((high - mean if math.isinf(low) else mean - low) / std)
    # Mirrored into the lower tail, the difference of the two probabilities does not cancel.
    centre, half = -(mean - (low + high) / 2).abs() / std, (high - low) / 2 / std
    upper, lower = log_cdf(centre + half), log_cdf(centre - half)
    return upper + (-(lower - upper).clamp_max(-1e-300).expm1()).log()


class LogExpectedImprovement(AcquisitionFunction):
    """The log of the expected improvement, times the probability that the constraints hold.

    It maps points (..., 1, k) to values (...).

    Args:
        model: A BoTorch model whose first output is the objective.
        best_f: The value to improve on. None leaves only the probability, which suits a search
            that has no feasible point yet.
        maximize: Whether larger is better, as elsewhere in BoTorch.
        constraints: Limits (low, high) by the index of the output.
        noisy: Discount points where one more noisy run would teach little, as in Huang's
            augmented expected improvement. It needs a Kriging model.
    """

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None,
        *,
        maximize: bool = True,
        constraints: OutputLimits | None = None,
        noisy: bool = False,
    ) -> None:
        super().__init__(model)
        if noisy and not isinstance(model, Kriging):
            raise InputError("noisy=True needs a Kriging model, which knows its noise.")
        self.best_f, self.maximize, self.noisy = best_f, maximize, noisy
        self.constraints = {
            index: read_limits(f"constraints[{index}]", limits)
            for index, limits in (constraints or {}).items()
        }
        if not all(index in range(model.num_outputs) for index in self.constraints):
            raise InputError(
                f"constraints' keys must be indices of the {model.num_outputs} outputs."
            )
        scale = model.mean_module.scale if isinstance(model, Kriging) else 1.0
        self._least_variance = (_LEAST_STD * scale) ** 2

    def _with(self, **changes: Any) -> LogExpectedImprovement:
        """A new criterion, with other values for some of the arguments."""
        names = ("model", "best_f", "maximize", "constraints", "noisy")
        return LogExpectedImprovement(**{name: getattr(self, name) for name in names} | changes)

    def forward(self, X: Tensor) -> Tensor:
        if X.ndim < 2 or X.shape[-2] != 1:
            raise InputError(f"X must have shape (..., 1, k), not {tuple(X.shape)}.")
        noise = self.model._future_noise(X)[..., 0, :] if self.noisy else None
        return self._from_moments(*self._moments(X), noise)

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.model.posterior(X)
        return posterior.mean[..., 0, :], posterior.variance[..., 0, :]

    def _std(self, variance: Tensor) -> Tensor:
        floor = self._least_variance
        if isinstance(floor, Tensor) and self.model.num_outputs == 1:
            floor = floor[..., None]
        return (variance + floor).sqrt()

    def _log_feasibility(self, mean: Tensor, std: Tensor) -> Tensor:
        total = torch.zeros_like(mean[..., 0])
        for index, limits in self.constraints.items():
            total = total + log_probability(mean[..., index], std[..., index], *limits)
        return total

    def _from_moments(self, mean: Tensor, variance: Tensor, noise: Tensor | None = None) -> Tensor:
        """The criterion from means, variances and a run's noise, each (..., outputs)."""
        std = self._std(variance)
        value = self._log_feasibility(mean, std)
        if self.best_f is not None:
            gain, own = mean[..., 0] - self.best_f, std[..., 0]
            value = value + log_improvement((gain if self.maximize else -gain) / own) + own.log()
        if noise is not None:
            # 1 − √(noise / total), written so that it does not cancel, for the best output.
            total = std.square() + noise
            taught = std.square() / (total + (total * noise + 1e-300).sqrt())
            value = value + taught.amax(-1).log()
        return value


class BootstrapExpectedImprovement(LogExpectedImprovement):
    """Log expected improvement with the bootstrapped variance, which allows for the estimation of
    the parameters. It has no gradient.

    Args:
        model: A fitted Kriging model.
        best_f: As for `LogExpectedImprovement`, like `maximize`, `constraints` and `noisy`.
        n_resamples: The size of the bootstrap.
        seed: Reproduces the resamples.
    """

    def __init__(
        self,
        model: Kriging,
        best_f: float | Tensor | None,
        *,
        maximize: bool = True,
        constraints: OutputLimits | None = None,
        noisy: bool = False,
        n_resamples: int = 100,
        seed: int | None = 0,
    ) -> None:
        super().__init__(model, best_f, maximize=maximize, constraints=constraints, noisy=noisy)
        self._bootstrap = bootstrap(model, n_resamples, method="parametric", seed=seed)

    @grad_mode(False)
    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        prediction = self._bootstrap.predict(X.reshape(-1, X.shape[-1]))
        shape = (*X.shape[:-2], self.model.num_outputs)
        return prediction.mean.reshape(shape), prediction.variance.reshape(shape)
