"""Expected improvement of a robust goal."""

from __future__ import annotations

import numpy as np
import torch
from botorch.utils.safe_math import log_softplus, logmeanexp
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.kriging.noise.runs import NoiseModel
from torchdase.kriging.state import KrigingState
from torchdase.kriging.uncertainty.paths import Paths
from torchdase.robust.environment import Environment
from torchdase.robust.goals import Goal
from torchdase.robust.outcomes import Outcomes
from torchdase.robust.responses import Integrated, WithNoise, whole_points
from torchdase.space.space import Space

# A limit that is broken by its spread over the decisions costs this many spreads of the goal.
_PENALTY = 10.0
# The criterion averages over so many paths and environments; paths are exact at so many points.
_PATHS, ENVIRONMENTS, _ANCHORS = 32, 128, 128


class PenalizedLoss:
    """A goal's cost plus a penalty for broken limits, each over its spread across decisions."""

    def __init__(self, goal: Goal, outputs: dict[str, Outcomes]) -> None:
        cost, limits = goal._evaluate(outputs)
        columns = torch.stack([cost, *(limit.value for limit in limits)], -1)
        self.has_limits = bool(limits)
        spreads = columns.quantile(0.75, 0) - columns.quantile(0.25, 0)
        self._goal, self._scale = goal, spreads.clamp_min(1e-12 * columns.abs().amax(0) + 1e-150)

    def __call__(self, outputs: dict[str, Outcomes]) -> Tensor:
        cost, limits = self._goal._evaluate(outputs)
        total = cost / self._scale[0]
        for limit, scale in zip(limits, self._scale[1:], strict=True):
            gap = (limit.value - limit.bound) / scale
            excess = (limit.side * gap).clamp_min(0) if limit.side else gap.abs()
            total = total + _PENALTY * excess
        return total


class PathImprovement:
    """Maps decisions (a, k) to the log of a goal's expected improvement over the incumbent.

    The goal is never observed, so each posterior path compares a decision with the incumbent on
    that same path. A broken limit counts as a penalty.
    """

    def __init__(
        self,
        state: KrigingState,
        space: Space,
        goal: Goal,
        environment: Environment,
        decisions: Tensor,
        rng: np.random.Generator,
        noise: NoiseModel | None = None,
    ) -> None:
        """The best of `decisions`, averaged over the paths, is the incumbent.

        With the `noise`, the goal is about single runs.
        """
        # The paths need to be right where the search is, so their anchors are at its decisions.
        index = rng.integers(len(decisions), size=_ANCHORS).tolist()
        scenarios = environment.values[rng.integers(len(environment.values), size=_ANCHORS)]
        anchors = whole_points(space, decisions[index], as_float64(scenarios, decisions.device))
        paths = Paths.draw(state, _PATHS, anchors, rng)
        self.response: Integrated | WithNoise
        self.response = Integrated(paths, space, environment, environment.weights[None])
        if noise is not None:
            self.response = WithNoise(self.response, noise.draw(_PATHS, anchors, rng, False), space)
        self.state, self.space, self.goal = state, space, goal
        self.cost = max(_PATHS * ENVIRONMENTS, self.response.cost(True))
        outputs = self.response(decisions)
        self._loss = PenalizedLoss(goal, outputs)
        shortlist = decisions[self._loss(outputs).argsort()[:16]]
        losses = self.losses(shortlist)
        best = losses.mean(0).argmin()
        self.incumbent, self._baseline = shortlist[best], losses[:, best, None]

    def losses(self, decisions: Tensor) -> Tensor:
        """(paths, decisions)."""
        return self._loss(self.response.on_draws(decisions)).view(-1, len(decisions))

    def __call__(self, decisions: Tensor) -> Tensor:
        gains = self._baseline - self.losses(decisions)
        # A soft hinge still ranks the decisions that no path favours.
        softness = 0.1 * gains.std(0) + 1e-12
        return logmeanexp(log_softplus(gains / softness), 0) + softness.log()
