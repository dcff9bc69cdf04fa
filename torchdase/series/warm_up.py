"""Where a run has forgotten its start.

A start is cut in two steps. What stands out of the noise is found by MSER, whatever its shape.
What is fainter, but lasts long enough to bias the mean, is found by fitting a decay.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchdase.series.batch_means import centred
from torchdase.series.trend import Trend, fit_trend

# MSER works on means of this many observations, as published.
_BATCH = 5
# What is left of a transient hides in the noise for a while, so the cut goes this much further.
# A larger margin leaves less bias, and fewer observations.
_MARGIN = 1.5
# The largest swing is part of the start if it is among this first share of the swings. A steady run
# loses its largest swing about as often; a smaller share misses an overshoot in a short run.
_EARLY_SHARE = 0.04
# A fitted decay is cut for this many time constants, which leaves 5% of its bias. With more, fewer
# decays would end by the middle of the run.
_TIME_CONSTANTS_CUT = 3


class WarmUp(NamedTuple):
    """How much of a series to leave out, and how the series goes on."""

    length: int
    is_over: bool  # false if the start still shows at the middle, beyond which nothing is cut
    trend: Trend  # of what follows the part that is known to be a transient


def find_warm_up(values: np.ndarray, counts: np.ndarray) -> WarmUp:
    """The warm-up of a series, each of whose values is the mean of `counts` replications."""
    half = len(values) // 2
    visible_end, is_over = _visible_transient(values)
    if not is_over:
        # What has no end may be no transient at all, so its shape is judged from the start.
        _, trend = _skip_decays(values, counts, 0)
        return WarmUp(half, False, trend)
    cut, trend = _skip_decays(values, counts, visible_end)
    with_margin = min(int(_MARGIN * visible_end), half)
    if cut < with_margin:
        cut = with_margin
        trend = fit_trend(values[cut:], counts[cut:])
    return WarmUp(cut, True, trend)


def _skip_decays(values: np.ndarray, counts: np.ndarray, cut: int) -> tuple[int, Trend]:
    """Move the cut past each decay that ends by the middle, and give the trend that remains."""
    while True:
        trend = fit_trend(values[cut:], counts[cut:])
        decay_end = cut + math.ceil(_TIME_CONSTANTS_CUT * trend.time_constant)
        if not trend.levels_off or decay_end > len(values) // 2:
            return cut, trend
        cut = decay_end


def mser(values: np.ndarray) -> tuple[int, bool]:
    """MSER-5: the cut, within the first half, that leaves the mean with the least standard error.

        argmin over d of  Σ_{k > d} (yₖ − ȳ_d)² / (K − d)²

    yₖ are the K means of five observations, and ȳ_d is the mean of those after the cut. It also
    says whether the cut is at the half's end, as for a run that has not settled.
    """
    batches = values[: len(values) // _BATCH * _BATCH].reshape(-1, _BATCH).mean(1)
    half = len(batches) // 2
    # Measured from the end, a wild start cannot cancel the digits of what follows.
    backwards = centred(batches, since=half)[::-1]
    remaining = np.arange(1, len(batches) + 1)
    errors = ((backwards**2).cumsum() - backwards.cumsum() ** 2 / remaining) / remaining**2
    cut = int(errors[::-1][: half + 1].argmin())
    return _BATCH * cut, cut >= 0.98 * half


def _visible_transient(values: np.ndarray) -> tuple[int, bool]:
    """MSER's cut, but no later than the swings of the start; and whether that ends the transient.

    By itself MSER also cuts a queue's early busy periods, which are no transient, and so leaves a
    mean that is too low. The swings are those of the smoothed run around its mean after that cut.
    The transient is not over if they, or MSER's cut, reach the middle of the run.
    """
    cut, is_at_half = mser(values)
    if cut == 0:
        return 0, True
    window = max(_BATCH, cut // 10)
    sums = np.concatenate([[0], centred(values, since=cut).cumsum()])
    moving_sums = sums[window:] - sums[:-window]
    swings_end = _end_of_first_swings(moving_sums)
    if swings_end + window < cut:
        return swings_end + window, True
    return cut, not is_at_half and swings_end <= len(values) // 2


def _end_of_first_swings(deviations: np.ndarray) -> int:
    """Where the swings end that are due to the start. A swing is a stretch of one sign.

    The first swing is, unless the run starts exactly at its level. So is the largest of the rest,
    by area, if it follows at once: in a steady run it could be any of them. Repeating this takes in
    an overshoot, a damped oscillation, and a transient that an outlier interrupts.
    """
    if deviations[0] == 0:
        return 0
    crossings = np.flatnonzero(np.diff(np.sign(deviations))) + 1
    edges = np.concatenate([[0], crossings, [len(deviations)]])
    areas = np.add.reduceat(np.abs(deviations), edges[:-1])
    first_kept = 1
    while first_kept < len(areas):
        largest = first_kept + int(areas[first_kept:].argmax())
        if largest - first_kept + 1 > _EARLY_SHARE * (len(areas) - first_kept):
            break
        first_kept = largest + 1
    return int(edges[first_kept])
