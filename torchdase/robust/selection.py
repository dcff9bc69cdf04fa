"""The error that comes from choosing a decision by its estimates.

Among decisions that are about as good, the solver takes the one whose estimate happens to be best,
so the truth there tends to be worse than the estimate. Resamples at that fixed decision cannot show
this. Efron's bootstrap of optimism does: each resample stands for an estimate and chooses its own
decision, and the estimate stands for the truth there.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import chunks, to_numpy

# From decisions (a, k) and their versions to some numbers about each, (a, c).
Measure = Callable[[Tensor, Tensor], Tensor]


def selection_errors(
    measure: Measure, decisions: Tensor, versions: Tensor, cost: int
) -> np.ndarray:
    """(a, c): at each resample's own decision, the estimate's numbers less that resample's.

    `cost` is the size of the arrays that one decision needs.
    """

    def errors(part: slice) -> Tensor:
        chosen, version = decisions[part], versions[part]
        return measure(chosen, torch.zeros_like(version)) - measure(chosen, version)

    return to_numpy(torch.cat([*map(errors, chunks(len(decisions), cost, decisions.device))]))


def ranks_of(values: np.ndarray) -> np.ndarray:
    """Each value's place among the B of its column, between 0 and 1."""
    return (values.argsort(0).argsort(0) + 0.5) / len(values)


def allowing_for_selection(shifts: np.ndarray, errors: np.ndarray, worse: np.ndarray) -> np.ndarray:
    """Resamples' shifts from the estimate (B, ...), which reach as far as the selection errors do.

    `worse` broadcasts with them: 1 where more is worse, −1 where less is, and 0 for a number that
    had no part in the choice. In their worse half, the shifts move out to the errors' quantile of
    the same rank. The better half stays, since the choice may have been right.
    """
    shifts_to_worse = shifts * worse
    ranks = ranks_of(shifts_to_worse)
    ordered = np.sort(np.nan_to_num(errors * worse), 0)
    matched = np.take_along_axis(ordered, (ranks * len(ordered)).astype(int), 0)
    with np.errstate(invalid="ignore"):
        excess = np.nan_to_num(matched - shifts_to_worse, neginf=0).clip(0)
    return shifts + worse * excess * (ranks > 0.5)
