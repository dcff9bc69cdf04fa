"""How far into the output's tails a metamodel's runs reach, and what they leave undecided.

A metamodel's own error says little where no run lies: it assumes that the output goes on as it did
among the runs. So a tail is judged by the runs themselves, by their outputs and by their inputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchdase.metamodel.evidence import beyond_runs, probability_beyond_runs
from torchdase.metamodel.observations import Observations
from torchdase.space.space import Space, coding

# A run is near a tail if it is in the one that is this many times as likely. With less, runs just
# on the safe side of a threshold would not count. With more, far extrapolations would pass.
_NEAR = 3
# With this many runs near it, a tail is no longer a matter of where the design happened to end.
_ENOUGH_RUNS = 3
# Runs that leave out less of the inputs' probability than this cover their tails: about ±5σ. With
# less, even a design for the tails could not show that an event does not happen.
_NEGLIGIBLE = 1e-6
# Outputs that differ by less than this share of their spread differ by rounding.
_ROUNDING = 1e-6


class Tail(NamedTuple):
    """The outputs beyond a value, on its rarer side."""

    sign: int  # 1 for those above the value, and −1 for those below
    value: float
    probability: float


@dataclass(frozen=True, eq=False)
class Reach:
    """The runs of a metamodel, beside a sample of N of its predictions.

    Attributes:
        run_values: The output at the runs, (r,). A run with noise is spread over many values.
        run_counts: How many runs each of those values stands for, (r,).
        is_beyond: Which of the sample's points have inputs beyond the runs, (N,).
        outside: The probability that some input is outside the range that was run.
        far_outside: The same beyond the margin within which a model is trusted.
        has_tails: Whether some input is `Uncertain`, so that a design can cover its tails.
        has_noise: Whether the output has a run's own noise, whose tails no design covers.
    """

    run_values: np.ndarray
    run_counts: np.ndarray
    is_beyond: np.ndarray
    outside: float
    far_outside: float
    has_tails: bool
    has_noise: bool

    @classmethod
    def of(
        cls,
        observations: Observations,
        space: Space,
        X: np.ndarray,
        run_values: np.ndarray,
        run_counts: np.ndarray,
    ) -> Reach:
        """For a sample whose points in the space are X, (N, k)."""
        return cls(
            run_values,
            run_counts,
            beyond_runs(observations, space, X),
            probability_beyond_runs(observations, space, margin=0),
            probability_beyond_runs(observations, space),
            has_tails=bool(coding(space).uncertain),
            has_noise=len(run_values) > len(observations.X),
        )

    def undecided(self, tail: Tail, samples: np.ndarray, weights: np.ndarray) -> float | None:
        """The probability that could be in the tail or not, unless the runs decide that tail.

        It is that of the inputs beyond the runs, and of predictions more extreme than any run.
        """
        values = tail.sign * samples
        run_values = tail.sign * self.run_values
        near = tail.sign * tail.value
        if tail.probability > 0:
            share = min(_NEAR * tail.probability, 0.5)
            near = min(near, _passed_by(share, values, weights))
        near -= _ROUNDING * np.ptp(run_values)
        is_near = values >= near
        runs_near = self.run_counts @ (run_values >= near)
        if tail.probability == 0:
            # Runs that tie with the threshold, as losses of zero do, say nothing of passing it.
            runs_near = self.run_counts @ (run_values > tail.sign * tail.value)

        is_possible = tail.probability > 0 or self.outside > _NEGLIGIBLE or self.has_noise
        none_reaches = runs_near < 1 and is_possible
        # What lies past the design's ends could then outweigh all that the few runs show.
        few_reach = runs_near < _ENOUGH_RUNS and (
            self.far_outside > max(tail.probability, _NEGLIGIBLE)
        )
        mostly_beyond = weights @ (is_near & self.is_beyond) > weights @ is_near / 2
        if not (none_reaches or few_reach or mostly_beyond):
            return None
        most_extreme_run = _passed_by(1, run_values, self.run_counts)
        by_inputs = max(self.outside, weights @ self.is_beyond)
        return min(1.0, float(by_inputs + weights @ (values > most_extreme_run)))

    def remedy(self, threshold: float) -> str:
        """The calls that would settle a tail that begins at the threshold."""
        explore = f"td.explore(simulate, space, budget, threshold={threshold:.6g}).model"
        design = ", or a model of runs at td.designs.tail_covering(space, n)"
        noise = " If a run's own noise decides it, use td.risk on the simulator, with a larger n."
        return f"To settle it, use {explore}{design * self.has_tails}.{noise * self.has_noise}"


def _passed_by(total: float, values: np.ndarray, weights: np.ndarray) -> float:
    """The greatest value that, with those above it, has at least that total weight."""
    order = np.argsort(-values)
    index = int(np.searchsorted(weights[order].cumsum(), total))
    return float(values[order[min(index, len(order) - 1)]])
