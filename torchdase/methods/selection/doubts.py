"""Warnings that the chosen alternative's runs may not show how bad it can be."""

from __future__ import annotations

import math

import numpy as np

from torchdase.errors import StudyWarning, warn

# A run is a rare loss if it lies so many interquartile ranges above its alternative's median. Of
# exponential noise, one run in 13,000 does.
_RARE_LOSS = 8.0
# By the rule of three, n runs without an event leave its probability anywhere below 3/n.
_RULE_OF_THREE = 3
# With this many runs, an event that never showed is rarer than 5%.
_ENOUGH_RUNS = 60


def unseen_share(costs: np.ndarray) -> float | None:
    """How likely an event can be that one alternative's runs missed, unless that is small."""
    count = int(np.isfinite(costs).sum())
    return 1 - 0.05 ** (1 / max(count, 1)) if count < _ENOUGH_RUNS else None


def warn_of_failed_draws(failed: np.ndarray, label: object) -> None:
    """`failed` says which of the chosen alternative's runs did."""
    if failed.any():
        warn(
            f"{failed.sum()} of the {len(failed)} runs of the chosen row {label!r} failed, and it "
            "is judged on the others. If the bad runs are the ones that fail, it is worse than it "
            "looks. Return a cost for such a run, or a 0/1 output with a limit.",
            StudyWarning,
        )


def warn_of_unseen_tail(costs: np.ndarray, best: int, label: object) -> None:
    """Warn if the costs (alternatives, runs) have rare losses, or could have them unseen.

    The runs show such losses if some lie far beyond their alternative's others. They may hide
    them if all those of the chosen one agree, although the simulator is random.
    """
    counts = np.isfinite(costs).sum(1)
    others = costs[counts > _RULE_OF_THREE]
    if counts[best] < 2 or len(others) == 0:
        return
    low, median, high = np.nanquantile(others, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    losses = int(
        (others > median + _RARE_LOSS * np.maximum(high - low, np.median(high - low))).sum()
    )
    is_constant = np.nanmin(costs[best]) == np.nanmax(costs[best]) and np.ptp(median) > 0
    needed = (
        math.ceil(_RULE_OF_THREE * np.isfinite(others).sum() / losses) if losses else _ENOUGH_RUNS
    )
    if (losses or is_constant) and counts[best] < needed:
        sign = f"{losses} runs are far worse than the others" if losses else "All its runs agree"
        warn(
            f"The {counts[best]} runs of the chosen row {label!r} are too few to show a rare loss, "
            f"which could reverse the choice. {sign}, so there may be one. Set first_runs to "
            f"{needed} or more, or random=False if the simulator has no noise.",
            StudyWarning,
        )
