"""Opening saved models."""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import Kernel

from torchdase._files.archive import PathLike, read_archive
from torchdase._numerics.devices import Device, grad_mode, resolve_device
from torchdase.errors import StorageError
from torchdase.kriging import storage
from torchdase.kriging.interop.modules import TrendFunction
from torchdase.kriging.model import Kriging
from torchdase.kriging.stochastic import StochasticKriging
from torchdase.regression.model import Polynomial

_KINDS = {kind._kind: kind for kind in (Kriging, StochasticKriging)}


@grad_mode(False)
def load(
    path: PathLike,
    *,
    device: Device = None,
    correlation: Kernel | None = None,
    trend: TrendFunction | None = None,
) -> Any:
    """Open a model that `save` wrote. Nothing in the file is executed.

    A model with its own GPyTorch kernel or trend function needs that again, as `correlation` or
    `trend`; the fitted parameters come from the file.
    """
    header, tensors = read_archive(path)
    if header["kind"] == Polynomial._kind:
        return Polynomial._restore(header, tensors, resolve_device(device))
    if header["kind"] not in _KINDS:
        raise StorageError(f"{path} holds a {header['kind']!r} model. Upgrade torchdase.")
    kind = _KINDS[header["kind"]]
    return storage.restore(kind, header, tensors, resolve_device(device), correlation, trend)
