"""What a saved Kriging model holds. docs/file-formats.md describes it."""

from __future__ import annotations

import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._files.archive import group, write_archive
from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import on_device
from torchdase.errors import InputError, warn
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.options import Options, Range, read_families
from torchdase.kriging.scaling import TrendFunction
from torchdase.kriging.state import KrigingState
from torchdase.kriging.uncertainty.samples import PredictorSamples
from torchdase.metamodel.shapes import ShapeConstraint

KINDS = DETERMINISTIC, RANDOM = "kriging", "stochastic_kriging"
_PLAIN = ("inducing_points", "noise", "crn", "capped_crn", "quantile")
_RANGES = ("lengthscales", "powers", "process_variance", "nugget")


def save(fitted: FittedKriging, path: PathLike) -> None:
    (header, tensors), settings = contents(fitted.state), fitted.state.data.options.settings
    if (ensemble := fitted.ensemble) is not None:
        parts = ensemble.predictors._asdict().items()
        tensors |= {f"versions.{name}": own for name, own in parts if own is not None}
    if settings is not None and (settings.modules.is_built_in or settings.sets_scale):
        warn(
            "The file has this model's predictions, but not the priors, constraints and frozen "
            "parameters of its modules. Set them again before another fit or a bootstrap."
        )
    write_archive(path, header, tensors)


def contents(state: KrigingState) -> tuple[dict[str, Any], dict[str, Tensor]]:
    rows, options = state.data.given_rows, state.data.options
    header, tensors = rows.stored()
    header |= {
        "kind": RANDOM if options.random else DETERMINISTIC,
        "families": [family.name for family in options.families],
        "user_kernel": options.user_kernel is not None,
        "trend": None if callable(options.trend) else options.trend,
        "estimator": options.estimator,
        "options": {name: getattr(options, name) for name in _PLAIN},
        "shape": options.shape and asdict(options.shape),
        "link": list(options.link),
        "textbook_noise": options.textbook_noise,
        # A reader of version 1 knows no link, and would predict on the wrong scale.
        "version": 1 if state.data.range_link is None else 2,
        "log_noise": None,
        "real_points": state.real_points,
    }
    if state.noise_model is not None:
        header["log_noise"], own = contents(state.noise_model)
        tensors |= {f"log_noise.{name}": value for name, value in own.items()}
    if options.user_kernel:
        tensors |= {
            f"kernel.{name}": own for name, own in options.user_kernel.kernel.named_buffers()
        }
    tensors |= {f"state.{name}": value for name, value in state.stored().items()}
    for name in _RANGES:
        if limits := getattr(options, name):
            tensors[f"limits.{name}"] = torch.from_numpy(np.stack([limits.low, limits.high]))
    if options.user_kernel or callable(options.trend):
        tensors["check"] = _fingerprint(state)
    return header, tensors


def restore(
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    device: torch.device,
    correlation: Kernel | None,
    trend: TrendFunction | None,
) -> tuple[KrigingState, PredictorSamples | None]:
    """The state, and the accepted resamples of a known shape."""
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

    rows = on_device(Rows.restored(header, tensors), device)
    limits: dict[str, Any] = {
        name: Range(*tensors[key].numpy()) if (key := f"limits.{name}") in tensors else None
        for name in _RANGES
    }
    chosen = header["families"] if correlation is None else _with_buffers(correlation, tensors)
    families = read_families(chosen, len(rows.inputs.feature_names), device)
    options = Options(
        families,
        header["trend"] if trend is None else trend,
        header["estimator"],
        **limits,
        **header["options"],
        shape=header["shape"] and ShapeConstraint(**header["shape"]),
        random=header["kind"] == RANDOM,
        link=tuple(header.get("link", ["identity"])),
        textbook_noise=header.get("textbook_noise", False),
    )
    stored = {name: part.to(device) for name, part in group(tensors, "state.").items()}
    mismatch = InputError("correlation or trend is not the one that this model was saved with.")
    if (
        options.user_kernel
        and len(options.user_kernel.initial) + 2 != stored["parameters"].shape[-2]
    ):
        raise mismatch
    noise_model = None
    if header["log_noise"] is not None:
        noise_model = restore(
            header["log_noise"], group(tensors, "log_noise."), device, None, None
        )[0]
    state = KrigingState.restored(rows, options, stored, noise_model)
    state = replace(state, real_points=header.get("real_points"))
    if "check" in tensors:
        now, then = _fingerprint(state).cpu(), tensors["check"]
        if now.shape != then.shape or not torch.allclose(now, then, rtol=1e-6, atol=1e-9):
            raise mismatch
    accepted = PredictorSamples(**group(tensors, "versions.")) if state.data.shape else None
    return state, on_device(accepted, device)


def _with_buffers(kernel: Kernel, tensors: dict[str, Tensor]) -> Kernel:
    """A copy with what its layers had learnt beside their parameters, where that fits."""
    kernel, stored = copy.deepcopy(kernel).double(), group(tensors, "kernel.")
    for name, buffer in kernel.named_buffers():
        if name in stored and stored[name].shape == buffer.shape:
            buffer.data = stored[name].to(buffer.device, copy=True)
    return kernel


def _fingerprint(state: KrigingState) -> Tensor:
    """Values of the user's own code, by which to know it again."""
    predictor, basis = state.predictor, state.data.design()[1]
    cross = predictor.correlation.matrix(predictor.X[..., :2, :], predictor.X)
    return torch.cat([cross.flatten(), basis.flatten()]).detach()
