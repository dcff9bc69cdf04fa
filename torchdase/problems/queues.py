"""Queueing simulations."""

from __future__ import annotations

import heapq

import numpy as np

from torchdase.errors import InputError, check_count
from torchdase.problems.problem import problem
from torchdase.space.inputs import Integer

# Calls a minute in each four-hour shift, and the mean minutes of talk and of patience.
_CALL_RATES, _SHIFT_MINUTES = (1.5, 2.5, 1.0), 240.0
_TALK, _PATIENCE, _PROMPT = 4.0, 3.0, 1 / 3
_WAGES = (80.0, 80.0, 100.0)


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


@problem(
    {"morning": Integer(3, 18), "afternoon": Integer(3, 18), "evening": Integer(3, 18)},
    objective="cost",
    service_level=(0.8, None),
)
def call_center(x: np.ndarray, rng: np.random.Generator, *, days: int = 5) -> dict[str, float]:
    """The agents in each of three four-hour shifts, with 1.5, 2.5 and 1 Poisson calls a minute.

    Calls take 4 minutes on average, and callers hang up after waiting 3; both are exponential.
    Agents finish their call when their shift ends, and the next shift takes over the queue.

    Returns:
        cost: For a day: 80 for an agent, 100 in the evening, and 2 for a caller who hangs up.
        service_level: The share of all calls that are answered within 20 seconds.
    """
    if (x < 1).any() or (x % 1).any():
        raise InputError(f"Each shift needs a whole number of agents from 1, not {x.tolist()}.")
    calls = prompt = lost = 0
    for _ in range(check_count("days", days)):
        counts = rng.poisson(_SHIFT_MINUTES * np.array(_CALL_RATES))
        arrivals = np.sort(np.repeat([0, 1, 2], counts) + rng.random(counts.sum())) * _SHIFT_MINUTES
        talks, patience = rng.exponential([[_TALK], [_PATIENCE]], (2, len(arrivals))).tolist()
        shift, free = 0, [0.0] * int(x[0])
        for arrival, talk, limit in zip(arrivals.tolist(), talks, patience, strict=True):
            while shift < 2 and max(arrival, free[0]) >= (shift + 1) * _SHIFT_MINUTES:
                shift += 1
                free = [shift * _SHIFT_MINUTES] * int(x[shift])
            wait = max(0.0, free[0] - arrival)
            if wait > limit:
                lost += 1
            else:
                prompt += wait <= _PROMPT
                heapq.heapreplace(free, arrival + wait + talk)
        calls += len(arrivals)
    return {"cost": float(x @ _WAGES + 2 * lost / days), "service_level": prompt / calls}
