"""A study's runs, as far as they can be compared with the measurements."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdase.methods.calibration.measurements import Measurements
from torchdase.methods.calibration.values import MismatchError, Values
from torchdase.methods.history import History


@dataclass(frozen=True)
class Runs:
    """Each array has a row for each run."""

    index: np.ndarray  # its place in the history
    X: np.ndarray  # its parameters, in their own units
    conditions: np.ndarray
    experiment: np.ndarray  # the index of the experiment with those conditions, or −1
    slots: np.ndarray  # (runs, slots), what it gave

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray) -> Runs:
        return replace(self, **{name: part[rows] for name, part in vars(self).items()})

    def rms_residuals(self, values: Values, scales: np.ndarray) -> np.ndarray:
        """The root mean square of each one's residuals in its experiment, over the values' scales.

        A run under other conditions is held against all the experiments.
        """
        is_mine = (self.experiment[:, None] == values.experiment) | (self.experiment[:, None] < 0)
        is_mine |= ~is_mine.any(1, keepdims=True)
        residuals = (self.slots[:, values.slot] - values.measured) / scales
        return np.sqrt(np.square(residuals.clip(-1e150, 1e150)).mean(1, where=is_mine))


def read_runs(
    history: History, measurements: Measurements, columns: list[int]
) -> tuple[Values, Runs] | None:
    """The measured values and the runs that give them, or None before any run has succeeded.

    `columns` are the parameters' among the inputs. A run whose curve ends early or has no finite
    value where one was measured is left out, as a failure is. If no run is left, the set-up is at
    fault, and the error says how.
    """
    succeeded = np.flatnonzero(history.ok)
    if len(succeeded) == 0:
        return None
    conditions = np.delete(history.X, columns, 1)
    is_same = np.isclose(conditions[:, None], measurements.experiments, 1e-12, 0).all(-1)
    experiment = np.where(is_same.any(1), is_same.argmax(1), -1)
    values, slots, faults = None, {}, []
    for index in succeeded:
        outputs = history.runs[index].outputs
        try:
            layout = values or Values.of(measurements, outputs)
            slots[index], values = layout.slots_of_run(outputs, experiment[index]), layout
        except MismatchError as fault:
            faults.append(fault)
    if values is None:
        raise faults[0]
    kept = np.array(list(slots))
    X, rows = history.X[kept][:, columns], np.array(list(slots.values()))
    return values, Runs(kept, X, conditions[kept], experiment[kept], rows)
