"""Any GPyTorch kernel as a correlation family: the general path."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdase._numerics.devices import to_numpy
from torchdase.errors import InputError
from torchdase.kriging.correlations import Family

AnyModule = TypeVar("AnyModule", bound=torch.nn.Module)

# How far the search may move a raw parameter that the kernel itself leaves unbounded.
_RAW_RANGE = 30.0


class _Evaluator(torch.nn.Module):
    """Gives `functional_call` one entry point that is evaluated before it returns."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, batch: torch.Size, A: Tensor, B: Tensor | None) -> Tensor:
        set_batch_shape(self.kernel, batch)
        return self.kernel(A, diag=True) if B is None else self.kernel(A, B).to_dense()


def set_batch_shape(whole: torch.nn.Module, batch: torch.Size) -> None:
    for module in whole.modules():
        if isinstance(module, Kernel):
            module.batch_shape = batch


def train_without_dropout(kernel: Kernel) -> Kernel:
    """Layers then scale by the points that they are given, and the likelihood is not random."""
    for module in kernel.train().modules():
        if "Dropout" in type(module).__name__:
            module.eval()
    return kernel


class UserKernel(Family):
    """A copy of a kernel without a batch shape, in evaluation mode unless it is for `training`.

    The parameters are the kernel's raw ones, flattened and joined.
    """

    def __init__(
        self, kernel: Kernel, k: int, device: torch.device, training: bool = False
    ) -> None:
        if kernel.batch_shape:
            raise InputError(
                f"correlation has batch_shape {tuple(kernel.batch_shape)}. Pass a kernel without "
                "one: it is copied for each output and batch member."
            )
        self.name = type(kernel).__name__
        self.kernel = copy.deepcopy(kernel).to(device=device, dtype=torch.float64)
        self.initial = flatten_parameters(self.kernel, torch.Size(), device).detach()
        own = copy.deepcopy(self.kernel)
        self._evaluator = _Evaluator(train_without_dropout(own) if training else own.eval())
        self._batchable = True
        self._batchable = self._check(k)

    def _check(self, k: int) -> bool:
        """Refuse a kernel that cannot take the inputs, and tell whether it takes batches."""
        points = torch.linspace(0, 1, 5 * k, dtype=torch.float64, device=self.initial.device)
        points = points.view(5, k)
        stack = torch.stack([self.initial, self.initial + 0.1])
        try:
            singly = torch.stack([self.matrix(row, points[:3], points) for row in stack])
        except (RuntimeError, IndexError) as error:
            raise InputError(f"correlation cannot take {k} inputs: {error}") from error
        try:
            together = self.matrix(stack, points[:3], points)
        except (RuntimeError, IndexError):
            return False
        return together.shape == singly.shape and torch.allclose(together, singly)

    def _call(self, parameters: Tensor, A: Tensor, B: Tensor | None) -> Tensor:
        shapes = (item.shape[:-2] for item in (A, B) if item is not None)
        full = torch.broadcast_shapes(parameters.shape[:-1], *shapes)
        parameters, A = parameters.expand(*full, -1), A.expand(*full, -1, -1)
        B = None if B is None else B.expand(*full, -1, -1)
        if full and not self._batchable:
            # A hand-written kernel may ignore GPyTorch's batch convention.
            members = zip(parameters, A, [None] * len(A) if B is None else B, strict=True)
            return torch.stack([self._call(*member) for member in members])
        evaluator = self._evaluator.to(parameters)
        return torch.func.functional_call(evaluator, by_name(evaluator, parameters), (full, A, B))

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        return self._call(parameters, A, B)

    def diagonal(self, parameters: Tensor, A: Tensor) -> Tensor:
        return self._call(parameters, A, None)

    def starts(self, levels: np.ndarray, spread: np.ndarray, k: int) -> np.ndarray:
        return to_numpy(self.initial) + np.linspace(-2, 1, len(levels))[:, None] + spread

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Where the search may go. Constraints without a transform hold only through these."""
        lower, upper = [self.initial[:0]], [self.initial[:0]]
        for _, parameter, constraint in self.kernel.named_parameters_and_constraints():
            low, high = parameter.detach() - _RAW_RANGE, parameter.detach() + _RAW_RANGE
            if constraint is not None and not constraint.enforced:
                low = low.maximum(constraint.lower_bound)
                high = high.minimum(constraint.upper_bound)
            lower.append(low.flatten())
            upper.append(high.flatten())
        return torch.cat(lower), torch.cat(upper)

    def check_batch(self, batch: torch.Size) -> None:
        if batch and not self._batchable:
            raise InputError(
                f"correlation {self.name} does not follow GPyTorch's batch_shape convention, so it "
                "takes one output and no batch dimensions. Fit a model for each output."
            )


def rebatched(
    module: AnyModule, batch: torch.Size, change: Callable[[Tensor], Tensor]
) -> AnyModule:
    """A copy for another batch shape, to which `change` takes each parameter."""
    module = copy.deepcopy(module)
    set_batch_shape(module, batch)
    choices = (part for name, part in module.named_buffers() if name.split(".")[-1] == "choice")
    for tensor in (*module.parameters(), *choices):
        tensor.data, tensor.grad = change(tensor.data).clone(), None
    return module


def flatten_parameters(kernel: Kernel, batch: torch.Size, device: torch.device) -> Tensor:
    """A kernel's raw parameters as (*batch, p)."""
    empty = torch.zeros((*batch, 0), dtype=torch.float64, device=device)
    return torch.cat([empty, *(value.reshape(*batch, -1) for value in kernel.parameters())], -1)


def by_name(module: torch.nn.Module, values: Tensor, dims: int = 0) -> dict[str, Tensor]:
    """The inverse of `flatten_parameters`, for a module whose own have `dims` batch dimensions."""
    shapes = {name: value.shape[dims:] for name, value in module.named_parameters()}
    parts = values.split([shape.numel() for shape in shapes.values()], -1) if shapes else ()
    pairs = zip(shapes.items(), parts, strict=True)
    return {name: part.reshape((*values.shape[:-1], *shape)) for (name, shape), part in pairs}
