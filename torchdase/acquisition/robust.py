"""Expected improvement of a robust goal, for a BoTorch loop of the user's own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from torchdase._numerics.devices import as_float64, grad_mode
from torchdase._numerics.streams import Purpose, resolve_seed, stream
from torchdase.acquisition.improvement import kriging_state, single_points
from torchdase.errors import InputError
from torchdase.kriging.correlations import SEPARABLE
from torchdase.kriging.model import Kriging
from torchdase.kriging.noise.runs import Of, noise_of
from torchdase.robust.dual import DualResponse, prepared
from torchdase.robust.environment import Environment, read_tolerances
from torchdase.robust.goals import Goal, MinMean
from torchdase.robust.improvement import ENVIRONMENTS, PathImprovement
from torchdase.robust.routes import is_separable
from torchdase.space.region import Region
from torchdase.space.space import SpaceLike, as_space, coding

# The incumbent is the best of so many random decisions.
_DECISIONS = 600


class RobustImprovement(AcquisitionFunction):
    """The log of a robust goal's expected improvement.

    It is log E max(0, G(incumbent) − G(d)), where G is the goal on a posterior path, with a penalty
    for broken limits. It maps decisions (..., 1, k), in their own units, to values (...).

    Args:
        model: Kriging of the decisions and the environment, with a constant trend and a correlation
            that is a product: "gaussian", "product_matern52" or "product_matern32".
        space: Its inputs, of which the `Uncertain` ones are the environment.
        goal: One of `td.robust`; by default the least mean.
        tolerances: As for `DualResponse`, like `of`.
        seed: Reproduces the paths.
    """

    @grad_mode(False)
    def __init__(
        self,
        model: Kriging,
        space: SpaceLike,
        goal: Goal | None = None,
        *,
        tolerances: Mapping[str, Any] | None = None,
        of: Of = "run",
        seed: int | None = 0,
    ) -> None:
        super().__init__(model)
        state, space, seed = (
            kriging_state(model, "RobustImprovement"),
            as_space(space),
            resolve_seed(seed),
        )
        if not is_separable(state, space):
            raise InputError(
                "model needs the space's inputs in their order, a constant trend, and "
                f"correlation={list(SEPARABLE)}."
            )
        rng, region = stream(seed, Purpose.METHOD), Region(coding(space).decisions)
        dual = DualResponse(model, space, tolerances=tolerances, of=of, n_environments=ENVIRONMENTS)
        goal = prepared(goal or MinMean(), model.output_names, lambda: dual.fit(seed), None)
        errors = read_tolerances(tolerances, region.space)
        noise = noise_of(model.snapshot()) if of == "run" else None
        environment = Environment.build(space, errors, ENVIRONMENTS, rng, noise is not None)
        decisions = as_float64(region.decode(region.sample(_DECISIONS, rng)), model.device)
        self._improvement = PathImprovement(state, space, goal, environment, decisions, rng, noise)

    def forward(self, X: Tensor) -> Tensor:
        decisions = single_points(X).reshape(-1, X.shape[-1]).to(self._improvement.incumbent)
        return self._improvement(decisions).view(X.shape[:-2])
