"""A whole calibration in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import Device
from torchdase.errors import checks_options
from torchdase.methods.calibration.method import Calibration
from torchdase.methods.calibration.results import Calibrated
from torchdase.space.region import InputConstraint
from torchdase.space.space import SpaceLike
from torchdase.study.api import run_study


@checks_options
def calibrate(
    simulate: Any,
    space: SpaceLike,
    budget: int,
    *,
    measured: Any,
    error: Any = None,
    time: str | None = None,
    discrepancy: bool = False,
    autocorrelated: bool = False,
    measured_runs: float | None = None,
    batch_size: int = 1,
    start: Any = None,
    input_constraints: Sequence[InputConstraint] | None = None,
    random: bool | None = None,
    seed: int | None = 0,
    storage: PathLike | None = None,
    device: Device = None,
    workers: int | None = None,
    executor: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool = True,
) -> Calibrated:
    """Find the inputs that make the simulator agree with measurements, and how sure they are.

    Args:
        simulate: As for `minimize`. It returns numbers or curves under the measurements' names.
        space: The parameters, and any conditions that `measured` has columns for. A range is a
            uniform prior, and an `Uncertain` input is a prior of its own.
        budget: The most simulator calls. Eight for each parameter usually find the best fit.
        measured: As for `Calibration`, like the options up to `start`.
        input_constraints: As for `minimize`, like the options after it.

    Returns:
        The fit, with the best setting `x`, `interval()`, `samples`, and whether it `fits`.
    """
    arguments: dict[str, Any] = locals() | {"crn": None}
    method = Calibration(**{item.name: arguments[item.name] for item in fields(Calibration)})
    return run_study(simulate, space, arguments, method=method, input_constraints=input_constraints)
