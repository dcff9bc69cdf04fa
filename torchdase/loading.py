"""Opening saved models."""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import Kernel

from torchdase._files.archive import read_archive
from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import Device, grad_mode, resolve_device
from torchdase.errors import StorageError
from torchdase.kriging import storage
from torchdase.kriging.linked import cokriging, fidelities
from torchdase.kriging.linked import model as linked
from torchdase.kriging.scaling import TrendFunction
from torchdase.kriging.stochastic import as_model
from torchdase.kriging.variants import curves
from torchdase.metamodel import separate
from torchdase.regression import model as polynomial

_LINKED: dict[str, type[linked.LinkedModel]] = {
    cokriging.KIND: cokriging.CoKriging,
    fidelities.KIND: fidelities.MultiFidelityKriging,
}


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

    def restore(header: dict[str, Any], tensors: dict[str, Any]) -> Any:
        where = resolve_device(device)
        if header["kind"] == separate.KIND:
            return separate.restore(header, tensors, restore)
        if header["kind"] == polynomial.KIND:
            return polynomial.restore(header, tensors, where)
        if header["kind"] in _LINKED:
            return linked.restore(_LINKED[header["kind"]], header, tensors, where)
        if header["kind"] == curves.KIND:
            return curves.restore(header, tensors, where)
        if header["kind"] not in storage.KINDS:
            raise StorageError(f"{path} holds a {header['kind']!r} model. Upgrade torchdase.")
        return as_model(*storage.restore(header, tensors, where, correlation, trend))

    return restore(*read_archive(path))
