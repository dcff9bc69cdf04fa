"""A second device that is backed by the CPU, to check device code without a GPU.

Like CUDA, it refuses to mix its tensors with the host's, or to give them to NumPy. It counts
operations and reads by the host, and can run out of memory. It says nothing about speed.
"""

from collections import Counter
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import torch
import torch.utils.backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_flatten, tree_map

aten = torch.ops.aten
NAME = "standin"
POSSIBLE = hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")
MEMORY = SimpleNamespace(free=2**31, largest_array=float("inf"))
COUNTS = Counter()
# On CUDA, the host waits for these, to learn a value or the size of a result.
_WAITS = {
    *("_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
    "cholesky_inverse",
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Backend:
    def __getattr__(self, name):
        answers = {"is_initialized": True, "is_available": True, "device_count": 1}
        answers |= dict.fromkeys(["current_device", "memory_reserved", "memory_allocated"], 0)
        answers |= {"_is_in_bad_fork": False, "manual_seed_all": None, "synchronize": None}
        answers |= {"get_rng_state": None, "set_rng_state": None}
        answers |= {"mem_get_info": (MEMORY.free, MEMORY.free)}
        if name not in answers:
            raise AttributeError(name)
        return lambda *_: answers[name]


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, backing):
        remote = torch.Tensor._make_wrapper_subclass(
            cls,
            backing.shape,
            strides=backing.stride(),
            storage_offset=backing.storage_offset(),
            dtype=backing.dtype,
            device=device(),
        )
        remote.backing = backing
        return remote

    def __repr__(self):
        return f"Remote({self.backing})"

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        return _run(function, arguments, options or {})


def _run(function, arguments, options):
    name = function.overloadpacket.__name__
    tensors = [x for x in tree_flatten((arguments, options))[0] if isinstance(x, torch.Tensor)]
    local = [x for x in tensors if not isinstance(x, Remote) and x.ndim]
    if name in _INDEXING and isinstance(arguments[0], Remote):
        local = [x for x in local if x.is_floating_point()]
    if local and name not in ("copy_", "_to_copy"):
        raise RuntimeError(f"{function} got tensors on two devices")
    if name == "lift_fresh":
        return arguments[0]
    target = options.get("device") or device()
    leaves = target.type == "cpu" or (name == "copy_" and not isinstance(arguments[0], Remote))
    masked = name in _INDEXING and any(x.dtype == torch.bool for x in arguments[1] if x is not None)
    # On CUDA, QR loops over its batch, and `index_add` adds in an order that varies.
    COUNTS["operations"] += arguments[0].shape[:-2].numel() if name == "linalg_qr" else 1
    COUNTS["irreproducible"] += name in ("index_add", "index_add_")
    COUNTS["waits"] += name in _WAITS or masked or (leaves and name in ("copy_", "_to_copy"))

    def unwrapped(x):
        if isinstance(x, torch.device):
            return torch.device("cpu")
        return x.backing if isinstance(x, Remote) else x

    def wrapped(x):
        if not isinstance(x, torch.Tensor):
            return x
        if x.untyped_storage().nbytes() > MEMORY.largest_array:
            COUNTS["refusals"] += 1
            raise torch.cuda.OutOfMemoryError(f"{function} needs an array of {tuple(x.shape)}")
        return Remote(x)

    result = function(*tree_map(unwrapped, arguments), **tree_map(unwrapped, options))
    if leaves:
        return result
    return return_and_correct_aliasing(function, arguments, options, tree_map(wrapped, result))


class _Factories(TorchDispatchMode):
    """Catches the operations that make a tensor on the device from none that is there."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options = options or {}
        if getattr(options.get("device"), "type", None) == NAME:
            return _run(function, arguments, options)
        return function(*arguments, **options)


@cache
def device():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    found = torch.device(NAME, 0)
    library = MEMORY.library = torch.library.Library("aten", "IMPL")

    def empty(size, stride=None, dtype=None, **_):
        if stride is None:
            return Remote(torch.empty(size, dtype=dtype, device="cpu"))
        return Remote(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))

    def copy(source, target, non_blocking=False):
        getattr(target, "backing", target).copy_(getattr(source, "backing", source))
        return target

    # torch.tensor() bypasses the mode, and needs these.
    library.impl("empty.memory_format", empty, "PrivateUse1")
    library.impl("empty_strided", empty, "PrivateUse1")
    library.impl("_copy_from", copy, "PrivateUse1")
    return found


def is_registered():
    return hasattr(torch, NAME)


@contextmanager
def activated():
    COUNTS.clear()
    with _Factories(), torch.autograd.set_multithreading_enabled(False):
        yield device()
