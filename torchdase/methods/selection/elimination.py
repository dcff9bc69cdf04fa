"""Kim and Nelson's fully sequential procedure, with Andradóttir and Kim's check of constraints.

Each question is whether a mean is above δ or below −δ. With S the sum of its n observations and s²
their variance, it is settled by the sign of S once

    |S| ≥ h²s² / (2δ) − nδ / 2,     h² = f · ((2β)^(−2/f) − 1)

which errs with probability at most β. Kim and Nelson keep the s² of the first n₀ runs, with
f = n₀ − 1 degrees of freedom. Here s² is from all n, which narrows the boundary, but a later run
adds only a quarter of a degree: counted in full, as in their KN++, it would exceed β by up to 40%.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from torchdase.methods.selection.comparisons import Sample, is_working

# The degrees of freedom that each run after the first stage counts for.
_LATER_FREEDOM = 0.25
# A round adds one run to each survivor, and one more for every so many that it has.
_RUNS_A_ROUND = 40
# The default tolerance of a limit, in standard deviations of a run.
_TOLERANCE = 0.2


def settled(sample: Sample, delta: np.ndarray | float, beta: float, first: int) -> np.ndarray:
    """Where the sign of the mean is known."""
    n = sample.size
    f = (np.minimum(n, first) - 1 + _LATER_FREEDOM * (n - first).clip(0)).clip(1)
    h2 = f * ((2 * min(beta, 0.5)) ** (-2 / f) - 1)
    # Multiplied by δ, which is 0 for a limit on an output without noise.
    return (n > 1) & (
        2 * delta * n * abs(sample.mean) + n * delta**2 >= h2 * sample.variance.clip(max=1e290)
    )


def survivors(
    observe: Callable[[np.ndarray], np.ndarray],
    count: int,
    first: int,
    indifference: float,
    tolerances: np.ndarray,
    level: float,
) -> Iterator[np.ndarray]:
    """Which of `count` alternatives are left after each round: at last one, or none if none is
    feasible.

    `observe` gives that many runs of each. `tolerances` has one for each limit, or NaN.
    """
    # The best can lose to each other one, and fail each of its own limits.
    beta = (1 - level) / max(1, count - 1 + len(tolerances))
    counts = np.full(count, first)
    runs = observe(counts)
    alive, spread = is_working(runs), np.sqrt(Sample.of_slacks(runs[..., 1:]).variance)
    margins = np.where(
        np.isnan(tolerances), _TOLERANCE * np.nan_to_num(spread, posinf=0), tolerances
    )
    met, beats = np.zeros(margins.shape, bool), np.zeros((count, count), bool)
    while True:
        left = np.flatnonzero(alive)
        slacks = Sample.of_slacks(runs[..., 1:])
        known = settled(slacks, margins, beta, first) & ~met
        met |= known & (slacks.mean >= 0)
        alive &= ~(known & (slacks.mean < 0)).any(1)
        pairs, differences = np.ix_(left, left), Sample.of_differences(runs[left, :, 0])
        cheaper = (differences.mean < 0) | ((differences.mean == 0) & (left[:, None] < left))
        # The first verdict on a pair stands, also while the winner's feasibility is open.
        beats[pairs] |= settled(differences, indifference, beta, first) & cheaper & ~beats[pairs].T
        beaten = beats[alive & met.all(1)].any(0)
        if (alive & ~beaten).any():
            alive &= ~beaten
        elif alive.any():
            # Failed runs can make verdicts circular.
            alive &= (
                np.arange(count) == np.where(alive, Sample.of(runs[..., 0]).mean, np.inf).argmin()
            )
        yield alive.copy()
        if alive.sum() <= 1 and met[alive].all():
            return
        counts[alive] += 1 + counts.max() // _RUNS_A_ROUND
        runs = observe(counts)
        # One whose runs have begun to fail would never be settled.
        alive &= 4 * np.isfinite(runs[..., 0]).sum(1) >= counts
