"""Where a run has forgotten its start."""

from __future__ import annotations

import numpy as np

_BATCH = 5
# What is left of a transient hides in the noise for a while, so the cut goes this much further.
_MARGIN = 1.5


def mser(values: np.ndarray) -> tuple[int, bool]:
    """MSER-5: the cut, within the first half, that leaves the mean with the least standard error.

    It also says whether that is at the half's end, as for a run that has not settled.
    """
    batches = values[: len(values) // _BATCH * _BATCH].reshape(-1, _BATCH).mean(1)
    # Measured from the end, a wild start cannot cancel the digits of what follows.
    late = (batches - batches[len(batches) // 2 :].mean())[::-1]
    left = np.arange(1, len(late) + 1)
    errors = ((late**2).cumsum() - late.cumsum() ** 2 / left) / left**2
    cut = int(errors[::-1][: len(late) // 2 + 1].argmin())
    return _BATCH * cut, cut >= 0.98 * (len(late) // 2)


def warm_up(values: np.ndarray) -> tuple[int, bool]:
    """MSER's cut, but no later than where the smoothed run first reaches its level.

    By itself MSER also cuts a queue's early busy periods, which are no transient, and so leaves a
    mean that is too low.
    """
    cut, unsettled = mser(values)
    window = max(_BATCH, cut // 10)
    sums = np.concatenate([[0], (values[: cut + window] - values[cut:].mean()).cumsum()])
    smoothed = np.sign(sums[window:] - sums[:-window])
    crossings = np.flatnonzero(smoothed * smoothed[0] <= 0)
    if len(crossings) and crossings[0] + window < cut:
        cut, unsettled = int(crossings[0]) + window, False
    return min(int(_MARGIN * cut), len(values) // 2), unsettled
