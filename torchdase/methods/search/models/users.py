"""A user's own BoTorch model in the place of Kriging."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from torch import Tensor

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.kriging.interop import external
from torchdase.kriging.state import KrigingState
from torchdase.kriging.stochastic import as_model

ModelFactory = Callable[[Tensor, Tensor, Tensor | None], Model]


@dataclass(frozen=True, eq=False)
class UsersModel:
    """It answers a search's questions as a `KrigingState` does."""

    factory: ModelFactory
    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    model: Model

    @classmethod
    def fit(cls, factory: ModelFactory, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> UsersModel:
        with grad_mode(True):
            model = factory(X.clone(), Y.clone(), None if Yvar is None else Yvar.clone())
        if not isinstance(model, Model) or model.num_outputs != Y.shape[-1]:
            raise InputError(
                f"model must return a fitted BoTorch model with the {Y.shape[-1]} outputs of Y, "
                f"not {type(model).__name__} with {getattr(model, 'num_outputs', 'none')}."
            )
        return cls(factory, X, Y, Yvar, model)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = (external.posterior_moment(self.model, X, n) for n in ("mean", "variance"))
        return mean, variance

    def run_variance(self, X: Tensor) -> Tensor:
        return external.run_variance(self.model, X)

    def conditioned(self, X: Tensor, y: Tensor, noise: Tensor) -> UsersModel:
        """BoTorch's models differ in how they take further runs, so most are fitted anew."""
        if type(self.model) is SingleTaskGP and self.Yvar is None:
            like = self.model.train_targets
            model = self.model.condition_on_observations(X.to(like), y.to(like))
            return replace(self, X=torch.cat([self.X, X]), model=model)
        Yvar = None if self.Yvar is None else torch.cat([self.Yvar, noise])
        return self.fit(self.factory, torch.cat([self.X, X]), torch.cat([self.Y, y]), Yvar)


SearchModel = KrigingState | UsersModel


def botorch_model(model: SearchModel) -> Model:
    return model.model if isinstance(model, UsersModel) else as_model(model).requires_grad_(False)


def points_of(model: SearchModel) -> Tensor:
    """Those of its runs, the imagined ones included."""
    return model.X if isinstance(model, UsersModel) else model.data.points.X
