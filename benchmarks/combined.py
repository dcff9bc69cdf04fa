"""The search of a random simulator with one more feature: a front, a limit, a level, a tail."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.stats import uniform

import torchdase as td
from benchmarks.measure import device
from benchmarks.solved_simulators import (
    CAPACITIES,
    INVENTORY,
    QUEUES,
    Solved,
    daily_costs,
    newsvendor,
)

_SEEDS = range(100, 110)


def _search(simulate: Any, space: Any, budget: int, seed: int, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return td.minimize(
            simulate, space, budget, seed=seed, progress=False, device=device(), **options
        )


def _averages(trials: dict[str, list[dict[str, float]]]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in trials.items()}).T


def _hypervolume(costs: np.ndarray, reference: tuple[float, float]) -> float:
    costs = costs[(costs < reference).all(1)]
    first, second = costs[costs[:, 0].argsort()].T
    return float(np.diff([*first, reference[0]]) @ (reference[1] - np.minimum.accumulate(second)))


def _front(problem: Solved, reference: tuple[float, float], seed: int) -> dict[str, float]:
    front = _search(problem.run, problem.space, 200, seed, objective=list(problem.names))
    true, (lower, upper) = np.column_stack(problem.expect(np.array(front.x))), front.interval(0.9)
    return {
        "hypervolume": _hypervolume(true, reference) / _hypervolume(problem.front(), reference),
        "settings": len(true),
        "truly dominated, %": 100 * (true[:, None] > true).all(-1).any(1).mean(),
        "covers, %": 100 * ((lower <= true) & (true <= upper))[lower < upper].mean(),
    }


def random_fronts() -> pd.DataFrame:
    """Two objectives of a random simulator.

    Means over ten seeds at 200 runs, confirmation included. The hypervolume is that of the
    settings' true means, as a share of the true front's; the search is not told its reference
    point. Coverage is of the 90% intervals of the noisy outputs. The search was developed on these
    simulators, with other seeds.
    """
    cases = {
        "four queues": (QUEUES, (16, 15)),
        "newsvendor": (newsvendor(5), (250, 300)),
        "(s, S)": (INVENTORY, (550, 0.3)),
    }
    return _averages({name: [_front(*case, s) for s in _SEEDS] for name, case in cases.items()})


def _limited(problem: Solved, limit: float, seed: int) -> dict[str, float]:
    (cost, limited), front = problem.names, problem.front()
    goal = {"objective": cost, "constraints": {limited: (None, limit)}}
    true = problem.mean(_search(problem.run, problem.space, 200, seed, **goal).x)
    return {
        "gap, %": 100 * (true[cost] / front[front[:, 1] <= limit, 0].min() - 1),
        "truly feasible, %": 100.0 * (true[limited] <= limit),
        "share of the limit used": true[limited] / limit,
    }


def binding_limits() -> pd.DataFrame:
    """A binding limit on a noisy mean.

    Means over ten seeds at 200 runs, with the default assurance of 0.9. The gap is the true cost
    above the least that meets the limit. The capacities' limit is on a flag. The search was
    developed on these simulators, with other seeds.
    """
    cases = {
        "four queues": (QUEUES, 8),
        "newsvendor": (newsvendor(5), 50),
        "(s, S)": (INVENTORY, 0.05),
        "capacities": (CAPACITIES, 0.1),
    }
    return _averages({name: [_limited(*case, s) for s in _SEEDS] for name, case in cases.items()})


def _with_short_runs(
    problem: Solved, short: dict[str, Any], long: dict[str, Any], seed: int
) -> dict[str, float]:
    def gap(x: np.ndarray) -> float:
        least = problem.mean(problem.best(problem.weight))["total"]
        return 100 * (problem.mean(x)["total"] / least - 1)

    def at_either_length(x: np.ndarray, rng: np.random.Generator) -> float:
        return problem.run(x[:-1], rng, **(long if x[-1] else short))["total"]

    space = [*problem.space, td.Ordinal([0, 1])]
    method = td.EGO(fidelity=f"x{len(space)}", costs=[0.1, 1])
    mixed = _search(at_either_length, space, 50, seed, method=method)
    alone = _search(lambda x, rng: problem.run(x, rng, **long)["total"], problem.space, 50, seed)
    return {
        "gap, %": gap(mixed.x[:-1]),
        "with long runs alone": gap(alone.x),
        "spent on short runs, %": (mixed.history[method.fidelity] == 0).sum() / 5,
    }


def short_runs() -> pd.DataFrame:
    """Short runs at a tenth of the cost, for a random simulator.

    Means over ten seeds, with a budget of 50 long runs. The queues have 300 customers, or 30 from
    an empty start, which is biased. The newsvendor has 20 days or 2. The search was developed on
    these simulators, with other seeds.
    """
    cases = {
        "four queues": (QUEUES, {"customers": 30, "is_warm": False}, {"customers": 300}),
        "newsvendor": (newsvendor(5), {"days": 2}, {"days": 20}),
    }
    trials = {name: [_with_short_runs(*case, s) for s in _SEEDS] for name, case in cases.items()}
    return _averages(trials)


def _under_uncertain_demand(problem: Solved, seed: int) -> dict[str, float]:
    def total(x: np.ndarray) -> float:
        scales = np.linspace(0.7, 1.3, 41)[1::2]
        return float(np.mean([problem.mean(x, scale=scale)["total"] for scale in scales]))

    def simulate(x: np.ndarray, rng: np.random.Generator) -> float:
        return problem.run(x[:-1], rng, scale=x[-1])["total"]

    least = minimize(total, problem.best(problem.weight)).fun
    space, row = [*problem.space, td.Uncertain(uniform(0.7, 0.6))], {}
    for method in (td.RobustEGO(batch_size=4), td.EGO()):
        start, name = time.process_time(), type(method).__name__
        x = _search(simulate, space, 100, seed, method=method).x
        row[f"{name}: seconds"] = time.process_time() - start
        row[f"{name}: gap, %"] = 100 * (total(x) / least - 1)
    return row


def robust_means() -> pd.DataFrame:
    """The least mean of a random simulator whose demand is uncertain too.

    Means over ten seeds at 100 runs. Demand is scaled by a uniform 0.7 to 1.3, which `EGO` draws at
    random for each stream. The seconds are the processor's.
    """
    cases = {"newsvendor": newsvendor(3), "(s, S)": INVENTORY}
    return _averages({n: [_under_uncertain_demand(p, s) for s in _SEEDS] for n, p in cases.items()})


def _daily_tail(goal: td.robust.Quantile) -> list[dict[str, float]]:
    problem = newsvendor(3)

    def true(x: np.ndarray) -> float:
        # The same days for every setting, so that the least value is well defined.
        totals = np.sort(daily_costs(x, 2**16))
        tail = totals[int(goal.probability * len(totals)) :]
        return float(tail.mean() if isinstance(goal, td.robust.CVaR) else tail[0])

    def simulate(x: np.ndarray, rng: np.random.Generator) -> float:
        return problem.run(x, rng, days=1)["total"]

    least, rows = minimize(true, problem.best(1), method="Nelder-Mead").fun, []
    for seed in range(100, 130):
        start = time.process_time()
        result = _search(simulate, problem.space, 300, seed, method=td.RobustEGO(goal))
        seconds, value = time.process_time() - start, true(result.x)
        lower, upper = result.interval(0.9).loc["value"]
        covers = 100.0 * (lower <= value <= upper)
        rows.append({"gap, %": 100 * (value / least - 1), "covers, %": covers, "seconds": seconds})
    return rows


def tail_objectives() -> pd.DataFrame:
    """The least tail of one day's cost, for a newsvendor with three products.

    Means over 30 seeds at 300 runs, with no `Uncertain` input. The gap is the true tail at the
    answer above the least. Coverage is of the answer's 90% interval. The search was developed on
    this simulator, with other seeds.
    """
    goals = {"CVaR at 0.9": td.robust.CVaR(0.9), "0.9 quantile": td.robust.Quantile(0.9)}
    return _averages({name: _daily_tail(goal) for name, goal in goals.items()})
