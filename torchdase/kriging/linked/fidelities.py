"""Kriging of a slow simulator, helped by its cheaper versions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from torchdase._data.columns import Inputs
from torchdase._data.observations import Rows
from torchdase._numerics.devices import Device, resolve_device
from torchdase.errors import InputError
from torchdase.kriging.linked.fitted import FittedLinked
from torchdase.kriging.linked.model import LinkedModel
from torchdase.kriging.options import CorrelationChoice
from torchdase.space.space import SpaceLike, coding, space_of

KIND = "multi_fidelity"


def lower_levels(levels: int, outputs: int) -> dict[int, list[int]]:
    """Each task's possible parents: the same output at every lower level.

    A task is numbered level · outputs + output.
    """
    return {task: list(range(task % outputs, task, outputs)) for task in range(levels * outputs)}


class MultiFidelityKriging(LinkedModel):
    """Kennedy and O'Hagan's model: each level is ρ times a lower one, plus a process of its own.

    It predicts the last level, as a weighted average over the ways in which the levels may be
    coupled. The levels may have been run at any points. A level that does not help gets little
    weight, and `summary()` says so. It is a BoTorch model.

    Args:
        X: Each level's inputs (runs, k), from the cheapest to the most faithful. Repeated rows
            are replications.
        y: Each level's outputs, (runs,) or (runs, outputs).
        correlation: As for `Kriging`, by name. Each level chooses its own.
        noisy: Whether a level without replications has noise. By default the likelihood decides.
        space: The inputs' names, log scales and categories, if X does not tell them.
        device: Where to work; by default, where the data are.
    """

    _kind = KIND

    def __init__(
        self,
        X: Sequence[Any],
        y: Sequence[Any],
        *,
        correlation: CorrelationChoice = "auto",
        noisy: bool | None = None,
        space: SpaceLike | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        lists = isinstance(X, list | tuple) and isinstance(y, list | tuple)
        if not lists or len(X) != len(y) or len(X) < 2:
            raise InputError(
                "X and y must be lists of the same two or more levels, as [X_coarse, X_fine]."
            )
        device, known = resolve_device(device, *X, *y), space_of(X[0], space)
        # A level of a category may occur only in some of the tables.
        tables = all(isinstance(table, pd.DataFrame) and set(table) == set(X[0]) for table in X)
        whole = pd.concat(X) if tables else X[0]
        inputs = Inputs.infer(whole, device) if known is None else coding(known).inputs
        last = Rows.read(X[-1], y[-1], device, inputs, name=f"y[{len(y) - 1}]")
        lower = [
            Rows.read(X[i], y[i], device, inputs, last.outputs, f"y[{i}]")
            for i in range(len(X) - 1)
        ]
        self._start(
            [*(replace(rows, units=last.units) for rows in lower), last], correlation, noisy
        )

    def _tasks(self) -> dict[str, Rows]:
        names = self.output_names
        return {
            f"level {level}{f' of {name}' * (len(names) > 1)}": rows.of_outputs([j])
            for level, rows in enumerate(self._given)
            for j, name in enumerate(names)
        }

    def _parents(self) -> Mapping[int, Sequence[int]]:
        return lower_levels(len(self._given), self.num_outputs)

    @property
    def num_levels(self) -> int:
        return len(self._given)

    def level(self, index: int) -> FittedLinked:
        """The metamodel of one level, counting from 0, with its own `predict`."""
        count, m = len(self._given), self.num_outputs
        if index not in range(-count, count):
            raise InputError(f"index must be a level from 0 to {count - 1}, not {index!r}.")
        return self._view(range(index % count * m, (index % count + 1) * m), self._given[index])

    def snapshot(self) -> FittedLinked:
        """The last level as it is now, outside autograd."""
        return self.level(-1)

    _responses = snapshot
