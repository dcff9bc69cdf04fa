"""KrIMP and constrained EGO on the inventory simulation, against its brute-force optimum."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

import torchdase as td

PROBLEM = td.problems.inventory
_FILL_RATE = 0.9
# A method, and the budget that keeps it to 100 distinct points.
METHODS = {
    "KrIMP": (td.KrIMP(max_points=100), 600),
    "EGO": (td.EGO(4, replications=5), 520),
}


def expected_outputs(reorder_points: np.ndarray, quantity: int, periods: int) -> np.ndarray:
    """Cost and fill rate (2, points), by a simulation that shares no code with the problem's.

    The stock's path is the same for every reorder point, but for a shift.
    """
    rng = np.random.default_rng(2**40)
    demand, lead = rng.exponential(100, periods), rng.poisson(6, periods)
    total = demand.cumsum()
    following, ordered = total.searchsorted(total + quantity, "right").tolist(), [0]
    while following[ordered[-1]] < periods:
        ordered.append(following[ordered[-1]])
    when, sizes = np.array(ordered[1:]), np.diff(total[ordered])
    received = np.bincount(when + lead[when] + 1, sizes, periods)[:periods].cumsum()
    closing = (quantity + received - total + total[0])[100:]

    def mean_excess(levels: np.ndarray) -> np.ndarray:
        """The mean of max(0, level + s) for each reorder point s."""
        levels = np.sort(levels)
        start = levels.searchsorted(-reorder_points)
        tails = np.append(levels[::-1].cumsum()[::-1], 0)
        return (tails[start] + reorder_points * (len(levels) - start)) / len(levels)

    held = mean_excess(closing)
    served = mean_excess(closing + demand[100:]) - held
    cost = held + (36 * len(sizes) + 2 * sizes.sum()) / periods
    return np.stack([cost, served / demand[100:].mean()])


@cache
def truth(quantity: int) -> np.ndarray:
    return expected_outputs(np.arange(900, 1251), quantity, 4_000_000)


def brute_force_optimum() -> float:
    """Every policy on a short run, and then the ten best quantities on the long one."""

    def least(outputs: np.ndarray) -> float:
        return outputs[0][outputs[1] >= _FILL_RATE].min(initial=np.inf)

    rough = [least(expected_outputs(np.arange(900, 1251), q, 200_000)) for q in range(1, 501)]
    return min(least(truth(int(quantity) + 1)) for quantity in np.argsort(rough)[:10])


def attempt(name: str, seed: int) -> dict[str, float]:
    method, budget = METHODS[name]
    goal = {"objective": "cost", "constraints": PROBLEM.constraints}
    result = td.minimize(
        PROBLEM, PROBLEM.space, budget, method=method, seed=seed, progress=False, **goal
    )
    cost, fill_rate = truth(result.x["quantity"])[:, result.x["reorder_point"] - 900]
    low, high = result.interval(0.9)
    points = len(result.history.drop_duplicates(list(PROBLEM.space)))
    return {"cost": cost, "fill": fill_rate, "points": points, "covered": low <= cost <= high}


def inventory(seeds: int = 20) -> pd.DataFrame:
    """The inventory problem.

    The least cost with a fill rate of at least 90%, over 20 seeds. A run is 10,000 periods. KrIMP
    has 600 runs, and EGO 520 in batches of 4 points with 5 replications. The optimum and each
    answer's true outputs come from 4 million periods of a separate simulation.
    """
    optimum, rows = brute_force_optimum(), {}
    for name in METHODS:
        runs = pd.DataFrame([attempt(name, seed) for seed in range(seeds)])
        rows[name] = {
            "optimum": optimum,
            "median cost": runs["cost"].median(),
            "feasible and within 2%": (
                (runs["fill"] >= _FILL_RATE) & (runs["cost"] <= 1.02 * optimum)
            ).sum(),
            "most points": runs["points"].max(),
            "90% interval covers": runs["covered"].sum(),
        }
    return pd.DataFrame(rows).T
