"""Expected improvement, in log space so that it keeps a slope where it is tiny."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.model import Kriging
from torchdase.kriging.state import KrigingState
from torchdase.metamodel.protocol import Metamodel
from torchdase.resampling.bootstrap import bootstrap
from torchdase.space.region import read_limits

OutputLimits = Mapping[int, tuple[float | None, float | None]]
IndexedLimits = dict[int, tuple[float, float]]

# Standard deviations are kept above this share of the output's, where rounding hides them anyway.
LEAST_STD = 1e-10
# The normal density's constant, and what makes the terms for the two tails vanish between them.
_LOG_CONSTANT = math.log(1e3**2 / 10 / math.sqrt(2 * math.pi))


class _LogImprovement(torch.autograd.Function):
    """Its slope is Φ(z) over the improvement, which is far cheaper than autograd's way back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor) -> Tensor:
        # φ(z)(1 + z Φ(z)/φ(z)). Above 10 that is z. Below −1000 it cancels, and tends to φ(z)/z².
        inner = z.clamp(-1e3, 10)
        mills = torch.special.erfcx(inner * -math.sqrt(0.5))
        value = (mills * inner * math.sqrt(math.pi / 2)).log1p()
        beyond = (z.clamp_min(10) / z.clamp_max(-1e3).square()).log()
        return (value + beyond).sub(z.clamp_max(10).square(), alpha=0.5) + _LOG_CONSTANT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        z, value = ctx.saved_tensors
        inside, far = z > -1e3, z.clamp_max(-1e3)
        ratio = (torch.special.log_ndtr(z.clamp_min(-1e3)) - value.where(inside, 0)).exp()
        return upstream * torch.where(inside, ratio, -far - 2 / far)


def log_improvement(z: Tensor) -> Tensor:
    """log(φ(z) + zΦ(z)), the log expected improvement of a unit normal whose mean gains z."""
    return _LogImprovement.apply(z) if z.requires_grad else _LogImprovement.forward(z)


def expected_excess(z: Tensor) -> Tensor:
    """φ(z) + zΦ(z) itself, which is cheaper, and underflows below −37."""
    z = z.clamp_min(-37)
    density = (z.square() * -0.5).clamp_min(-700).exp() * (2 * math.pi) ** -0.5
    return density.addcmul(z, (z * -math.sqrt(0.5)).erfc(), value=0.5)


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


def kriging_state(model: Any, user: str) -> KrigingState:
    fitted = model.snapshot() if isinstance(model, Metamodel) else None
    if not isinstance(fitted, FittedKriging):
        raise InputError(f"{user} needs a Kriging model, not a {type(model).__name__}.")
    return fitted.state


def read_constraints(constraints: OutputLimits | None, outputs: int) -> IndexedLimits:
    if not all(index in range(outputs) for index in constraints or {}):
        raise InputError(f"constraints' keys must be indices of the {outputs} outputs.")
    return {j: read_limits(f"constraints[{j}]", ends) for j, ends in (constraints or {}).items()}


def output_scales(model: Model) -> Tensor | float:
    """(..., outputs): Kriging's standard deviations of the outputs, and otherwise 1."""
    if not isinstance(model, Kriging):
        return 1.0
    scale = model.mean_module.scale
    return scale if model.num_outputs > 1 else scale[..., None]


def single_points(X: Tensor) -> Tensor:
    if X.ndim < 2 or X.shape[-2] != 1:
        raise InputError(f"X must have shape (..., 1, k), not {tuple(X.shape)}.")
    return X


@dataclass(frozen=True, eq=False)
class Improvement:
    """`LogExpectedImprovement` of given moments (..., outputs), which is how searches call it."""

    best_f: float | Tensor | None
    constraints: IndexedLimits
    noisy: bool = False
    maximize: bool = True
    scale: Tensor | float = 1.0
    may_lack_best: bool = False

    def std(self, variance: Tensor) -> Tensor:
        return (variance + (LEAST_STD * self.scale) ** 2).sqrt()

    def log_feasibility(self, mean: Tensor, std: Tensor) -> Tensor:
        total = torch.zeros_like(mean[..., 0])
        for index, limits in self.constraints.items():
            total = total + log_probability(mean[..., index], std[..., index], *limits)
        return total

    def is_likely(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Whether each point is more probably feasible than not."""
        return self.log_feasibility(mean, self.std(variance)) > math.log(0.5)

    def after(self, mean: Tensor, variance: Tensor) -> Improvement:
        """An imagined run that is probably feasible is the one to improve on, if it is better.

        The host does not wait to see whether there is one, so `best_f` may become −inf for none.
        """
        gains = mean[:, 0]
        if self.constraints:
            gains = gains.masked_fill(~self.is_likely(mean, variance), -torch.inf)
        best = gains.max() if self.best_f is None else gains.max().clamp_min(self.best_f)
        return replace(self, best_f=best, may_lack_best=self.may_lack_best or self.best_f is None)

    def settled(self) -> Improvement:
        """With `best_f` as a number or None again."""
        best = -math.inf if self.best_f is None else float(self.best_f)
        return replace(self, best_f=None if best == -math.inf else best, may_lack_best=False)

    def __call__(self, mean: Tensor, variance: Tensor, noise: Tensor | None = None) -> Tensor:
        std = self.std(variance)
        value = self.log_feasibility(mean, std)
        if self.best_f is not None:
            gain, own = mean[..., 0] - self.best_f, std[..., 0]
            term = log_improvement((gain if self.maximize else -gain) / own) + own.log()
            value = value + (term.where(gain < torch.inf, 0) if self.may_lack_best else term)
        if noise is not None:
            # 1 − √(noise / total), written so that it does not cancel, for the best output.
            total = std.square() + noise
            taught = std.square() / (total + (total * noise + 1e-300).sqrt())
            value = value + taught.amax(-1).log()
        return value


class LogExpectedImprovement(AcquisitionFunction):
    """EGO's criterion: the log of the expected improvement, times the probability of feasibility.

    That is log(s · (φ(z) + zΦ(z))) + Σ log P(low ≤ output ≤ high), with z = (mean − best_f) / s.
    It maps points (..., 1, k) to values (...). An ensemble's members are averaged.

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
        self.constraints = read_constraints(constraints, model.num_outputs)

    def forward(self, X: Tensor) -> Tensor:
        mean, variance = self._moments(single_points(X))
        noise = self.model.snapshot().state.run_variance(X)[..., 0, :] if self.noisy else None
        options = (self.constraints, self.noisy, self.maximize, output_scales(self.model))
        value = Improvement(self.best_f, *options)(mean, variance, noise)
        if is_ensemble(self.model) and value.ndim > X.ndim - 2:
            return value.logsumexp(-1) - math.log(value.shape[-1])
        return value

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.model.posterior(X)
        return posterior.mean[..., 0, :], posterior.variance[..., 0, :]


class LogImprovementOnIncumbent(LogExpectedImprovement):
    """EGO's criterion for a random simulator, whose best value so far is itself uncertain.

    It is the log expected improvement of f(x) − f(incumbent) on 0, with that difference's own
    variance, times the probability of feasibility. It maps points (..., 1, k) to values (...).

    Args:
        model: A BoTorch model with a normal posterior, whose first output is the objective.
        incumbent: The point to improve on, (k,).
        maximize: As for `LogExpectedImprovement`, like `constraints`.
    """

    def __init__(
        self,
        model: Model,
        incumbent: Tensor,
        *,
        maximize: bool = True,
        constraints: OutputLimits | None = None,
    ) -> None:
        super().__init__(model, 0.0, maximize=maximize, constraints=constraints)
        self.incumbent = incumbent

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        pairs = torch.cat([X, self.incumbent.to(X).expand_as(X)], -2)
        mean, variance = super()._moments(X)
        joint = self.model.posterior(pairs, output_indices=[0]).distribution
        gain, covariance = joint.mean[..., :1] - joint.mean[..., 1:], joint.covariance_matrix
        spread = covariance[..., 0, :1] + covariance[..., 1, 1:] - 2 * covariance[..., 0, 1:]
        return torch.cat([gain, mean[..., 1:]], -1), torch.cat(
            [spread.clamp_min(0), variance[..., 1:]], -1
        )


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
