"""Expected improvement of a robust goal, and the run that teaches most about it."""

from __future__ import annotations

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from torchdase._numerics.devices import as_float64, grad_mode
from torchdase.acquisition.pool import Moments
from torchdase.kriging.model import Kriging
from torchdase.robust.goals import Goal
from torchdase.robust.outcomes import Outcomes
from torchdase.robust.responses import Integrated, whole_points
from torchdase.space.space import Space

# A limit that is broken by its spread over the decisions costs this many spreads of the goal.
_PENALTY = 10.0


class RobustImprovement(AcquisitionFunction):
    """Maps decisions (..., 1, k) to the log of a goal's expected improvement over the incumbent.

    The goal is never observed, so each posterior path compares a decision with the incumbent on
    that same path. A broken limit counts as a penalty.
    """

    def __init__(self, model: Kriging, response: Integrated, goal: Goal, decisions: Tensor) -> None:
        """The best of `decisions`, averaged over the paths, is the incumbent."""
        super().__init__(model)
        self.response, self.goal = response, goal
        outputs = response(decisions)
        cost, limits = goal._evaluate(outputs)
        columns = torch.stack([cost, *(limit.value for limit in limits)], -1)
        self._scale = (columns.quantile(0.75, 0) - columns.quantile(0.25, 0)).clamp_min(
            1e-12 * columns.abs().amax(0) + 1e-150
        )
        shortlist = decisions[self._loss(outputs).argsort()[:16]]
        losses = self.losses(shortlist)
        best = losses.mean(0).argmin()
        self.incumbent, self._baseline = shortlist[best], losses[:, best, None]

    def _loss(self, outputs: dict[str, Outcomes]) -> Tensor:
        cost, limits = self.goal._evaluate(outputs)
        total = cost / self._scale[0]
        for limit, scale in zip(limits, self._scale[1:], strict=True):
            gap = (limit.value - limit.bound) / scale
            total = total + _PENALTY * (
                (limit.side * gap).clamp_min(0) if limit.side else gap.abs()
            )
        return total

    def losses(self, decisions: Tensor) -> Tensor:
        """(paths, decisions)."""
        return self._loss(self.response.on_draws(decisions)).view(-1, len(decisions))

    def forward(self, X: Tensor) -> Tensor:
        gains = self._baseline - self.losses(X.reshape(-1, X.shape[-1]))
        # A soft hinge still ranks the decisions that no path favours.
        softness = 0.1 * gains.std(0) + 1e-12
        values = (softness * torch.nn.functional.softplus(gains / softness)).mean(0)
        return (values + 1e-300).log().view(X.shape[:-2])

    def runs_at(self, decision: Tensor, space: Space) -> tuple[Tensor, Tensor]:
        """The runs (S, k) at a decision, and by how much each would reduce the goal's variance.

        On each path the goal is linearised in the outputs over the environment.
        """
        environment, device, model = self.response.environment, decision.device, self.model
        d = decision + as_float64(
            0 * environment.noise[:, None] if environment.errors is None else environment.errors,
            device,
        )
        X = whole_points(space, d, as_float64(environment.values, device))
        paths = self.response.on_draws(decision[None])
        with grad_mode(True):
            leaves = [outcomes.values.detach().requires_grad_() for outcomes in paths.values()]
            pairs = zip(paths.items(), leaves, strict=True)
            loss = self._loss(
                {name: Outcomes(leaf.clone, own.weights) for (name, own), leaf in pairs}
            )
            slopes = torch.stack(
                torch.autograd.grad(loss.sum(), leaves, allow_unused=True, materialize_grads=True)
            )
        moments = Moments(model)
        unit, seen = moments.project(X)
        covariance = moments.covariance(unit, seen, unit, seen).reshape(len(slopes), len(X), len(X))
        spread = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0) + model._future_noise(X).mT
        floor = 1e-13 * model.covar_module.outputscale.reshape(-1, 1)
        return X, ((slopes @ covariance).square().mean(1) / (spread + floor)).sum(0)
