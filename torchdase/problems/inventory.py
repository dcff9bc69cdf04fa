"""The (s, S) inventory simulation."""

from __future__ import annotations

import numpy as np

from torchdase.errors import check_count
from torchdase.problems.problem import problem
from torchdase.space.inputs import Integer

_MEAN_DEMAND, _MEAN_LEAD_TIME = 100.0, 6.0
_HOLDING_COST, _ORDER_COST, _UNIT_COST = 1.0, 36.0, 2.0
_WARM_UP = 100


@problem(
    {"reorder_point": Integer(900, 1250), "quantity": Integer(1, 500)},
    objective="cost",
    fill_rate=(0.9, None),
)
def inventory(
    x: np.ndarray, rng: np.random.Generator, *, periods: int = 10_000, shortage_cost: float = 0.0
) -> dict[str, float]:
    """Order up to S = `reorder_point` + `quantity` whenever the position falls below the former.

    Demand is exponential with mean 100 a period, and waits if it cannot be met. An order placed at
    the end of period t arrives at the start of t + 1 + a Poisson lead time with mean 6.

    Returns:
        cost: For each period: 1 for a unit on hand at its end, 36 for an order, 2 for a unit
            ordered, and `shortage_cost` for a unit of demand that had to wait.
        fill_rate: The share of demand met from stock.
    """
    reorder_point, quantity = x
    horizon = _WARM_UP + check_count("periods", periods)
    # A lead time belongs to a period, not an order, to keep common random numbers in step.
    demand = rng.exponential(_MEAN_DEMAND, horizon)
    lead_time = rng.poisson(_MEAN_LEAD_TIME, horizon)

    ordered, sold_since = np.zeros(horizon), 0.0
    for period, units in enumerate(demand.tolist()):
        sold_since += units
        if sold_since > quantity:
            ordered[period], sold_since = sold_since, 0.0
    arrivals = np.bincount(np.arange(horizon) + lead_time + 1, ordered)[:horizon]
    closing = reorder_point + quantity + (arrivals - demand).cumsum()
    short = np.clip(-closing, 0, demand)

    cost = _HOLDING_COST * closing.clip(min=0) + shortage_cost * short
    cost += _ORDER_COST * (ordered > 0) + _UNIT_COST * ordered
    return {
        "cost": float(cost[_WARM_UP:].mean()),
        "fill_rate": float(1 - short[_WARM_UP:].sum() / demand[_WARM_UP:].sum()),
    }
