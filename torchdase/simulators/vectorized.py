"""Simulators that take a whole batch of runs as one tensor."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import CPU, as_float64, to_numpy
from torchdase.errors import InputError, SimulatorError, check_count
from torchdase.simulators.function import Simulator, Task, has_parameter
from torchdase.space.space import Space


class Vectorized(Simulator):
    def __init__(self, function: Callable[..., Any], max_batch: int) -> None:
        self._function, self._batch_limit, self._device = function, max_batch, CPU
        self._one_rng, self._each_rng = (has_parameter(function, name) for name in ("rng", "rngs"))
        self._can_share_streams = not self._one_rng

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._function(*arguments, **options)

    @property
    def _random(self) -> bool:
        return self._one_rng or self._each_rng

    def _prepared(self, space: Space, device: Any, crn: bool, folder: str | None) -> Simulator:
        if crn and self._one_rng:
            raise InputError(
                "Common random numbers need a generator for each run. Give the vectorized "
                "simulator a parameter `rngs` in place of `rng`, or pass crn=False."
            )
        prepared = copy.copy(self)
        prepared._device = device
        return prepared

    def _simulate(self, tasks: Sequence[Task]) -> list[Any]:
        options: dict[str, Any] = {}
        if self._one_rng:
            options["rng"] = tasks[0].rng()
        if self._each_rng:
            options["rngs"] = [task.rng() for task in tasks]
        returned = self._function(as_float64([task.row for task in tasks], self._device), **options)
        if not hasattr(returned, "columns") and not isinstance(returned, Mapping):
            return _rows(returned, len(tasks))
        columns = {name: _rows(values, len(tasks)) for name, values in returned.items()}
        return [{name: rows[i] for name, rows in columns.items()} for i in range(len(tasks))]


def _rows(values: Any, count: int) -> list[Any]:
    array = to_numpy(values) if isinstance(values, Tensor) else np.asarray(values)
    if array.shape[:1] != (count,):
        raise SimulatorError(
            f"The vectorized simulator returned shape {array.shape} for {count} runs; it must "
            "return a row for each."
        )
    return array.tolist()


def vectorized(function: Callable[..., Any], *, max_batch: int = 65_536) -> Vectorized:
    """Mark a simulator that takes a float64 tensor (runs, inputs), on the study's device.

    A categorical input is the index of its level. The simulator returns (runs,), (runs, outputs)
    or a dict of (runs,). A random one has a parameter `rng`, for one generator that serves the
    batch, or `rngs`, for a list with each run's own.

    Args:
        function: The simulator.
        max_batch: The most runs in one call.
    """
    if not callable(function):
        raise InputError(f"vectorized needs a function, not {function!r}.")
    return Vectorized(function, check_count("max_batch", max_batch))
