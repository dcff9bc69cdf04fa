"""KrIMP's mathematical program: the best prediction, with limits on the other predictions."""

from __future__ import annotations

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from torchdase.acquisition.improvement import (
    IndexedLimits,
    OutputLimits,
    log_probability,
    output_scales,
    read_constraints,
    single_points,
)

# The barrier's width, in standard deviations of the output. A wider one would move the optimum.
_SOFTNESS = 1e-4


def constrained_mean(
    mean: Tensor, limits: IndexedLimits, maximize: bool = True, scale: Tensor | float = 1.0
) -> Tensor:
    """`ConstrainedMean` of given predictions (..., outputs), which is how KrIMP calls it."""
    widths = _SOFTNESS * (scale + 0 * mean.detach())
    value = (mean / scale)[..., 0] * (1 if maximize else -1)
    for j, ends in limits.items():
        value = value + log_probability(mean[..., j], widths[..., j], *ends)
    return value


class ConstrainedMean(AcquisitionFunction):
    """KrIMP's criterion: the first output's prediction, with a steep barrier at each limit.

    It is mean / s + Σ log Φ(slack / (10⁻⁴ s)), where s is each output's standard deviation for
    Kriging, and 1 for another model. It maps points (..., 1, k) to values (...).

    Args:
        model: A BoTorch model whose first output is the objective.
        maximize: As for `LogExpectedImprovement`, like `constraints`.
    """

    def __init__(
        self, model: Model, *, maximize: bool = True, constraints: OutputLimits | None = None
    ) -> None:
        super().__init__(model)
        self.maximize, self.constraints = maximize, read_constraints(constraints, model.num_outputs)

    def forward(self, X: Tensor) -> Tensor:
        posterior = self.model.posterior(single_points(X))
        mean = getattr(posterior, "mixture_mean", posterior.mean)[..., 0, :]
        return constrained_mean(mean, self.constraints, self.maximize, output_scales(self.model))
