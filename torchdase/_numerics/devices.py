"""Where work happens, and how much of it is done at once."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdase.errors import InputError

Device = torch.device | str | None

CPU = torch.device("cpu")
# Arrays of 2 MB stay in the processor's cache. Larger ones cost a third more, in page faults.
_CPU_ELEMENTS = 2**18
# A chunk keeps a dozen or so arrays alive; this leaves most of the device's memory free.
_BYTES_PER_ELEMENT = 8 * 64
# After running out of memory, chunks become at most this many times smaller.
_MOST_SHRINKAGE = 4**5
_shrinkage: ContextVar[int | None] = ContextVar("shrinkage", default=None)

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def resolve_device(device: Device, *data: object) -> torch.device:
    """The device that was asked for, or else that of the first tensor among `data`."""
    if device is None:
        return next((item.device for item in data if isinstance(item, Tensor)), CPU)
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device={device!r} is unknown; use 'cpu', 'cuda' or 'auto'.") from error
    if chosen.type == "mps":
        raise InputError("device='mps' has no float64, which Kriging needs; use 'cpu'.")
    if chosen.type != "cuda":
        return chosen
    if not torch.cuda.is_available():
        raise InputError(f"device={device!r} needs CUDA, which is absent; use 'cpu' or 'auto'.")
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={device!r} is beyond the {torch.cuda.device_count()} GPUs here.")
    # Older versions of torch tell the free memory only of a device with an index.
    return chosen if chosen.index is not None else torch.device("cuda", torch.cuda.current_device())


def as_float64(values: Any, device: torch.device) -> Tensor:
    """Numbers as a float64 tensor on `device`. A tensor keeps its autograd history."""
    if isinstance(values, Tensor):
        return values.to(device=device, dtype=torch.float64)
    return torch.as_tensor(np.array(values, dtype=np.float64, order="C"), device=CPU).to(device)


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def map_tensors(item: Value, function: Callable[[Tensor], Tensor]) -> Value:
    """A copy of nested dataclasses and named tuples, with the function applied to each tensor."""
    whole: Any = item
    if isinstance(whole, Tensor):
        return function(whole)  # type: ignore[return-value]
    old = {name: getattr(whole, name) for name in _field_names(type(whole))}  # type: ignore[arg-type]
    new = {name: own for name in old if (own := map_tensors(old[name], function)) is not old[name]}
    if not new:
        return item
    return whole._replace(**new) if isinstance(whole, tuple) else dataclasses.replace(whole, **new)  # type: ignore[attr-defined]


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", ()) if issubclass(kind, tuple) else ()


def detached(item: Value) -> Value:
    """Outside autograd, and safe from an optimiser that changes the originals in place."""
    return map_tensors(item, lambda part: part.detach().clone() if part.requires_grad else part)


def on_device(item: Value, device: torch.device) -> Value:
    return map_tensors(item, lambda part: part.to(device))


def _free_bytes(device: torch.device) -> int | None:
    module = torch.get_device_module(device)
    if not hasattr(module, "mem_get_info"):
        return None
    # What torch's allocator holds without using it is free too.
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    return module.mem_get_info(device)[0] + cached


def chunks(count: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    """Split `count` items so that one array over a chunk's items is of bounded size."""
    free = None if device.type == "cpu" else _free_bytes(device)
    budget = _CPU_ELEMENTS if free is None else free // _BYTES_PER_ELEMENT
    size = max(1, budget // (_shrinkage.get() or 1) // max(1, elements_each))
    for start in range(0, max(1, count), size):
        yield slice(start, min(start + size, count))


def retry_on_oom(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """If the device runs out of memory, start the outermost such call again with smaller chunks."""

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        if _shrinkage.get() is not None:
            return function(*arguments, **options)
        shrinkage = 1
        while True:
            token = _shrinkage.set(shrinkage)
            try:
                return function(*arguments, **options)
            except torch.cuda.OutOfMemoryError:
                if shrinkage == _MOST_SHRINKAGE:
                    raise
                shrinkage *= 4
            finally:
                _shrinkage.reset(token)

    return wrapper


def joined(parts: Iterable[Tensor], size: int, dim: int = 0) -> Tensor:
    """`torch.cat` for parts that are computed in turn, and whose sizes add up to `size`.

    Small results that are kept between large temporaries would fragment the heap without bound.
    """
    whole, start = None, 0
    for part in parts:
        if part.shape[dim] == size:
            return part
        if whole is None:
            shape = list(part.shape)
            shape[dim] = size
            whole = part.new_empty(shape)
        whole.narrow(dim, start, part.shape[dim]).copy_(part)
        start += part.shape[dim]
    assert whole is not None
    return whole


@contextmanager
def grad_mode(enabled: bool) -> Iterator[None]:
    """Set whether autograd records, also for a caller that is in inference mode."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.set_grad_enabled(enabled):
            yield
    elif torch.is_grad_enabled() == enabled:
        yield
    else:
        with torch.set_grad_enabled(enabled):
            yield
