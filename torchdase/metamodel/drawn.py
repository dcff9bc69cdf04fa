"""Draws from a model's posterior, in the place of its bootstrap's refits."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.metamodel.protocol import Accepted, FittedModel, Refits, Resampling

# Gradients are central differences over this share of each input's range. A smaller one would
# magnify the rounding errors of draws with long lengthscales.
_STEP = 1e-3


class DrawnRefits(Refits):
    method, crn = "conditional", False

    def __init__(self, model: FittedModel, count: int, rng: np.random.Generator) -> None:
        own = self._observations = model.observations
        self._draws = model.draws(count, lambda size: own.spread(size, rng), rng)
        self.means = self._draws(own.X)[1:]
        self.kept = torch.ones(len(self.means), dtype=torch.bool, device=own.device)

    @classmethod
    def of(cls, model: FittedModel, asked: Resampling, rng: np.random.Generator) -> Refits:
        if asked.method not in ("auto", cls.method) or asked.crn:
            raise InputError(f"{model.name} takes only method='conditional', without crn.")
        return Accepted.among(lambda count: cls(model, count, rng), asked, model.observations, rng)

    @grad_mode(False)
    def predictions(self, X: Tensor, gradient: bool) -> Tensor:
        if not gradient:
            return self._draws(X.flatten(0, -2))[1:].unflatten(1, X.shape[:-1])
        own = self._observations
        ranges = own.X.amax(0) - own.X.amin(0)
        columns = []
        for j, unit in enumerate(torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)):
            size = X[..., j : j + 1] if own.inputs.logs[j] else ranges[j].clamp_min(1e-300)
            ahead, behind = (
                self.predictions(X + side * _STEP * size * unit, False) for side in (1, -1)
            )
            columns.append((ahead - behind) / (2 * _STEP * size))
        return torch.stack(columns, -1)

    def parameters(self) -> dict[str, Tensor]:
        return {"mean output": self.means.mean(1)}
