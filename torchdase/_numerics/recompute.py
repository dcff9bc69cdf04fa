"""A known result of an expensive tensor function, which autograd still sees through."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Function = Callable[..., Sequence[Tensor]]


def tracked(known: Sequence[Tensor], function: Function, *inputs: Tensor) -> Sequence[Tensor]:
    """`known` is the function's result. Only a backward pass to its inputs computes it again."""
    if torch.is_grad_enabled() and any(item.requires_grad for item in inputs):
        return _Recompute.apply(lambda: known, function, *inputs)
    return known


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
