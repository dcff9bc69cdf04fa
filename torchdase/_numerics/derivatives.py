"""Derivatives of functions that treat each point on its own."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchdase._numerics.devices import grad_mode


def pointwise_gradient(function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """The gradient (..., points, k) of a function from (..., points, k) to (..., points).

    X must have the result's whole batch shape. The gradient is differentiable if X is.
    """
    differentiable = X.requires_grad and torch.is_grad_enabled()
    with grad_mode(True):
        points = X.clone() if differentiable else X.detach().clone().requires_grad_()
        return torch.autograd.grad(function(points).sum(), points, create_graph=differentiable)[0]
