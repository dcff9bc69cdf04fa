"""A cache for an expensive tensor function that autograd still sees through."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdase._numerics.devices import grad_mode

Function = Callable[..., Sequence[Tensor]]


class Memo:
    """Remembers a function's last result. Only a backward pass to its inputs computes it again.

    Inputs are compared by value, because optimisers and GPyTorch change parameters in place.
    """

    def __init__(self) -> None:
        self._inputs: list[Tensor] = []
        self._outputs: Sequence[Tensor] = ()

    @property
    def result(self) -> object:
        """The same object for as long as the inputs are the same."""
        return self._outputs

    def __call__(self, function: Function, *inputs: Tensor) -> Sequence[Tensor]:
        if not self._inputs or not all(map(_same, inputs, self._inputs)):
            with grad_mode(False):
                copies = [item.detach().clone() for item in inputs]
                self._outputs, self._inputs = function(*copies), copies
        if torch.is_grad_enabled() and any(item.requires_grad for item in inputs):
            known = self._outputs
            return _Recompute.apply(lambda: known, function, *inputs)
        return self._outputs


def _same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first, second)


class _Recompute(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(known: Function, function: Function, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.detach() for output in known())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.function = inputs[1]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        higher_order = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh views keep one input's dependence on another from being counted twice.
            inputs = [item.view_as(item) for item in ctx.saved_tensors]
            pairs = zip(ctx.function(*inputs), slopes, strict=True)
            outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            wanted = [item for item in inputs if item.requires_grad]
            found = iter(
                torch.autograd.grad(
                    outputs, wanted, weights, create_graph=higher_order, allow_unused=True
                )
            )
        return None, None, *(next(found) if item.requires_grad else None for item in inputs)
