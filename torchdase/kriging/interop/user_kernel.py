"""Any GPyTorch kernel as a correlation family: the general path."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdase.errors import InputError
from torchdase.kriging.correlations import Family

# How far the search may move a raw parameter that the kernel itself leaves unbounded.
_RAW_RANGE = 30.0


class _Evaluator(torch.nn.Module):
    """Gives `functional_call` one entry point that is evaluated before it returns."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, batch: torch.Size, A: Tensor | None, B: Tensor | None) -> Tensor | float:
        _set_batch_shape(self.kernel, batch)
        if A is None:
            return sum(
                prior.log_prob(value(module)).reshape(*batch, -1).sum(-1)
                for _, module, prior, value, _ in self.kernel.named_priors()
            )
        return self.kernel(A, diag=True) if B is None else self.kernel(A, B).to_dense()


def _set_batch_shape(kernel: Kernel, batch: torch.Size) -> None:
    for module in kernel.modules():
        if isinstance(module, Kernel):
            module.batch_shape = batch


class UserKernel(Family):
    """The parameters are the kernel's raw ones, flattened and joined."""

    def __init__(self, kernel: Kernel, k: int, device: torch.device) -> None:
        if kernel.batch_shape:
            raise InputError(
                f"correlation has batch_shape {tuple(kernel.batch_shape)}. Pass a kernel without "
                "one: it is copied for each output and batch member."
            )
        self.name = type(kernel).__name__
        self.kernel = copy.deepcopy(kernel).to(device=device, dtype=torch.float64)
        self.initial = flatten_parameters(self.kernel, torch.Size(), device).detach()
        self._evaluator = _Evaluator(copy.deepcopy(self.kernel))
        self._shapes = {name: value.shape for name, value in self._evaluator.named_parameters()}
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

    def _call(self, parameters: Tensor, A: Tensor | None, B: Tensor | None) -> Tensor:
        batch = parameters.shape[:-1]
        points = [item for item in (A, B) if item is not None]
        full = torch.broadcast_shapes(batch, *(item.shape[:-2] for item in points))
        if full and not self._batchable:
            # A hand-written kernel may ignore GPyTorch's batch convention.
            members = zip(
                parameters.expand(*full, -1),
                *(_unbound(item, full) for item in (A, B)),
                strict=True,
            )
            return torch.stack([self._call(*member) for member in members])
        A, B = (None if item is None else item.expand(*full, -1, -1) for item in (A, B))
        sizes = [shape.numel() for shape in self._shapes.values()]
        parts = parameters.expand(*full, -1).split(sizes, -1) if sizes else ()
        values = {
            name: part.reshape((*full, *shape))
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
        result = torch.func.functional_call(self._evaluator.to(parameters), values, (full, A, B))
        return result if isinstance(result, Tensor) else parameters.new_zeros(full)

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        return self._call(parameters, A, B)

    def diagonal(self, parameters: Tensor, A: Tensor) -> Tensor:
        return self._call(parameters, A, None)

    def log_prior(self, parameters: Tensor) -> Tensor:
        return self._call(parameters, None, None)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Where the search may go: frozen parameters stay, and plain constraints hold."""
        lower, upper = [self.initial[:0]], [self.initial[:0]]
        for _, parameter, constraint in self.kernel.named_parameters_and_constraints():
            value = parameter.detach()
            reach = _RAW_RANGE if parameter.requires_grad else 0.0
            low, high = value - reach, value + reach
            if constraint is not None and not constraint.enforced:
                low = low.maximum(constraint.lower_bound)
                high = high.minimum(constraint.upper_bound)
            lower.append(low.flatten())
            upper.append(high.flatten())
        return torch.cat(lower), torch.cat(upper)

    def module(self, batch: torch.Size) -> Kernel:
        """A copy of the kernel with its own parameters for each batch member."""
        if batch and not self._batchable:
            raise InputError(
                f"correlation {self.name} does not follow GPyTorch's batch_shape convention, so it "
                "takes one output and no batch dimensions. Fit a model for each output."
            )
        kernel = copy.deepcopy(self.kernel)
        _set_batch_shape(kernel, batch)
        for parameter in kernel.parameters():
            parameter.data = parameter.data.expand((*batch, *parameter.shape)).clone()
        return kernel


def _unbound(points: Tensor | None, batch: torch.Size) -> Iterator[Tensor | None]:
    return iter([None] * batch[0] if points is None else points.expand(*batch, -1, -1))


def flatten_parameters(kernel: Kernel, batch: torch.Size, device: torch.device) -> Tensor:
    """A kernel's raw parameters as (*batch, p)."""
    empty = torch.zeros((*batch, 0), dtype=torch.float64, device=device)
    return torch.cat([empty, *(value.reshape(*batch, -1) for value in kernel.parameters())], -1)


def assign_parameters(kernel: Kernel, values: Tensor) -> None:
    """The inverse of `flatten_parameters`."""
    for parameter in kernel.parameters():
        size = parameter.numel() // values.shape[:-1].numel()
        parameter.copy_(values[..., :size].reshape(parameter.shape))
        values = values[..., size:]
