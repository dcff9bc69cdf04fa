"""Queueing simulations."""

from __future__ import annotations

import numpy as np

from torchdase.errors import InputError, check_count
from torchdase.problems.problem import problem


@problem({"traffic": (0.1, 0.9)})
def mm1(x: np.ndarray, rng: np.random.Generator, *, customers: int = 1000) -> float:
    """The average wait in a single-server queue with exponential times and service rate 1.

    The first customer's wait is drawn from the steady state, so the expectation is exactly
    traffic / (1 − traffic).
    """
    traffic = x.item()
    if not 0 < traffic < 1:
        raise InputError(f"traffic must lie between 0 and 1 for a steady state, not {traffic}.")
    service, gaps = rng.exponential(size=(2, check_count("customers", customers) - 1))
    first = max(0.0, (rng.exponential() + np.log(traffic)) / (1 - traffic))
    # Lindley's recursion is a random walk minus its lowest point so far.
    walk = np.concatenate([[first], service - gaps / traffic]).cumsum()
    return float(np.mean(walk - np.minimum.accumulate(np.minimum(walk, 0))))
