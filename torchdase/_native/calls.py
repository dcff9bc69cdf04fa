"""Calling a compiled kernel with tensors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdase._native import loader

# A kernel gives each matrix one thread. Beyond this order, LAPACK's many threads do better.
MAX_ORDER = 512


def serves(*tensors: Tensor) -> bool:
    """Whether the kernels are in use, can read these tensors, and would lose no gradient."""
    recording = torch.is_grad_enabled()
    return (
        all(type(own) is Tensor and own.is_cpu for own in tensors)
        and not (recording and any(own.requires_grad for own in tensors))
        and loader.instruction_set() is not None
    )


def run(kernel: str, arguments: Mapping[str, Any], **shapes: Sequence[int]) -> list[Tensor]:
    """The kernel's outputs, whose names and shapes are given."""
    outputs = {name: np.zeros(shape) for name, shape in shapes.items()}
    arrays = {
        name: np.ascontiguousarray(own.numpy(force=True)) if isinstance(own, Tensor) else own
        for name, own in arguments.items()
    }
    module: Any = loader.extension()
    module.run(loader.instruction_set(), kernel, torch.get_num_threads(), arrays | outputs)
    return [torch.from_numpy(own) for own in outputs.values()]
