"""What was assumed about inputs for which nobody gave a space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Assumption:
    """A space that was read from runs carries this, and the results of its analyses print it."""

    text: str
    # The runs (rows, inputs), if they were taken for a sample of the inputs' distribution.
    sample: np.ndarray | None = None


EVEN = Assumption("The inputs are taken to vary evenly and independently over the runs' range.")
