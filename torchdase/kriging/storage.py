"""What a saved Kriging model holds. docs/file-formats.md describes it."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._files.archive import PathLike, group, write_archive
from torchdase.errors import InputError
from torchdase.kriging.interop.modules import TrendFunction
from torchdase.kriging.interop.process import Process, State
from torchdase.kriging.options import Options, Range, read_families
from torchdase.kriging.uncertainty.samples import PredictorSamples, ShapeConstraint

AnyProcess = TypeVar("AnyProcess", bound=Process)

_PLAIN = ("inducing_points", "noise", "crn", "quantile")
_RANGES = ("lengthscales", "powers", "process_variance", "nugget")


def save(model: Process, kind: str, path: PathLike) -> None:
    write_archive(path, *_contents(model, kind))


def _contents(model: Process, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    rows, options = model._rows, model._options
    header, tensors = rows.stored()
    header |= {
        "kind": kind,
        "families": [family.name for family in options.families],
        "user_kernel": options.user_kernel is not None,
        "trend": None if callable(options.trend) else options.trend,
        "estimator": options.estimator,
        "options": {name: getattr(options, name) for name in _PLAIN},
        "shape": options.shape and asdict(options.shape),
        "log_noise": None,
    }
    if model._log_noise is not None:
        header["log_noise"], own = _contents(model._log_noise, "kriging")
        tensors |= {f"log_noise.{name}": value for name, value in own.items()}
    if (ensemble := model._ensemble()) is not None:
        tensors |= {
            f"versions.{name}": value for name, value in ensemble.versions._asdict().items()
        }
    tensors |= {f"state.{name}": value for name, value in model._state()._asdict().items()}
    for name in _RANGES:
        if limits := getattr(options, name):
            tensors[f"limits.{name}"] = torch.from_numpy(np.stack([limits.low, limits.high]))
    if options.user_kernel or callable(options.trend):
        tensors["check"] = _fingerprint(model)
    return header, tensors


def restore(
    kind: type[AnyProcess],
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    device: torch.device,
    correlation: Kernel | None,
    trend: TrendFunction | None,
) -> AnyProcess:
    for name, needed, given in [
        ("correlation", header["user_kernel"], correlation),
        ("trend", header["trend"] is None, trend),
    ]:
        if needed and given is None:
            raise InputError(
                f"This model has its own {name}, and files hold no code. Pass it: "
                f"load(path, {name}=...)."
            )
        if given is not None and not needed:
            raise InputError(f"This model's {name} is in the file; leave out {name}=.")

    rows = Rows.restored(header, tensors).to(device)
    limits: dict[str, Any] = {
        name: Range(*tensors[key].numpy()) if (key := f"limits.{name}") in tensors else None
        for name in _RANGES
    }
    chosen = header["families"] if correlation is None else correlation
    families = read_families(chosen, len(rows.inputs.feature_names), device)
    options = Options(
        families,
        header["trend"] if trend is None else trend,
        header["estimator"],
        **limits,
        **header["options"],
        shape=header["shape"] and ShapeConstraint(**header["shape"]),
    )
    state = State(**{name: part.to(device) for name, part in group(tensors, "state.").items()})
    mismatch = InputError("correlation or trend is not the one that this model was saved with.")
    if options.user_kernel and len(options.user_kernel.initial) + 2 != state.parameters.shape[-2]:
        raise mismatch
    log_noise = None
    if header["log_noise"] is not None:
        log_noise = restore(
            kind, header["log_noise"], group(tensors, "log_noise."), device, None, None
        ).requires_grad_(False)
    model = kind._from_rows(rows, options, state, log_noise)
    if header["shape"]:
        model._cache["versions"] = PredictorSamples(**group(tensors, "versions."))
    if "check" in tensors:
        now, then = _fingerprint(model).cpu(), tensors["check"]
        if now.shape != then.shape or not torch.allclose(now, then, rtol=1e-6, atol=1e-9):
            raise mismatch
    return model


def _fingerprint(model: Process) -> Tensor:
    """Values of the user's own code, by which to know it again."""
    predictor, basis = model._predictor(), model._design()[1]
    cross = predictor.correlation.matrix(predictor.X[..., :2, :], predictor.X)
    return torch.cat([cross.flatten(), basis.flatten()]).detach()
