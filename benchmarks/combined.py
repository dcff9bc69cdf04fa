"""The search of a random simulator with one more feature: a front, a limit, a level, a tail."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.stats import uniform

import torchdase as td
from benchmarks.front_peers import FRONT_PEERS, pareto_set
from benchmarks.held_out_simulators import DELIVERIES, FILLING, deliveries_at, filling_at
from benchmarks.measure import device
from benchmarks.solved_simulators import (
    CAPACITIES,
    INVENTORY,
    QUEUES,
    Solved,
    daily_costs,
    newsvendor,
)

_SEEDS, _PEER_SEEDS = range(100, 110), range(100, 105)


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


FRONTS = {
    "four queues": (QUEUES, (16, 15)),
    "newsvendor": (newsvendor(5), (250, 300)),
    "(s, S)": (INVENTORY, (550, 0.3)),
    "deliveries": (DELIVERIES, (50, 12)),
    "filling": (FILLING, (35, 10)),
}


def _peers_front(peer: str, problem: Solved, reference: tuple[float, float], seed: int) -> float:
    true = np.column_stack(problem.expect(pareto_set(peer, problem, reference, 200, seed)))
    return _hypervolume(true, reference) / _hypervolume(problem.front(), reference)


def random_fronts() -> pd.DataFrame:
    """Two objectives of a random simulator.

    Means over ten seeds at 200 runs, confirmation included, and over five for the peers. The
    hypervolume is that of the settings' true means, as a share of the true front's. Only qLogNEHVI
    is told its reference point; it has batches of four points with four runs each. Optuna has its
    multivariate TPE. Coverage is of the 90% intervals of the noisy outputs. In this table and the
    next four, the search was developed on all simulators but the deliveries and the filling.
    """
    table = _averages({name: [_front(*case, s) for s in _SEEDS] for name, case in FRONTS.items()})
    for column, peer in enumerate(FRONT_PEERS, 1):
        shares = [[_peers_front(peer, *case, s) for s in _PEER_SEEDS] for case in FRONTS.values()]
        table.insert(column, peer, np.mean(shares, 1))
    return table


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
    above the least that meets the limit. The capacities' limit is on a flag.
    """
    cases = {
        "four queues": (QUEUES, 8),
        "newsvendor": (newsvendor(5), 50),
        "(s, S)": (INVENTORY, 0.05),
        "capacities": (CAPACITIES, 0.1),
        "deliveries": (DELIVERIES, 2),
        "filling": (FILLING, 2),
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
    an empty start, which is biased. The others have 20 days or 2.
    """
    cases = {
        "four queues": (QUEUES, {"customers": 30, "is_warm": False}, {"customers": 300}),
        "newsvendor": (newsvendor(5), {"days": 2}, {"days": 20}),
        "deliveries": (DELIVERIES, {"days": 2}, {"days": 20}),
        "filling": (FILLING, {"days": 2}, {"days": 20}),
    }
    trials = {name: [_with_short_runs(*case, s) for s in _SEEDS] for name, case in cases.items()}
    return _averages(trials)


def _under_uncertain_demand(problem: Solved, limit: float, seed: int) -> dict[str, float]:
    def mean(x: np.ndarray, name: str = "total") -> float:
        scales = np.linspace(0.7, 1.3, 41)[1::2]
        return float(np.mean([problem.mean(x, scale=scale)[name] for scale in scales]))

    def simulate(x: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
        return problem.run(x[:-1], rng, scale=x[-1])

    least = minimize(mean, problem.best(problem.weight), bounds=problem.space).fun
    space, row = [*problem.space, td.Uncertain(uniform(0.7, 0.6))], {}
    robust, (cost, limited) = td.RobustEGO(batch_size=4), problem.names
    for method in (robust, td.EGO()):
        start, name = time.process_time(), type(method).__name__
        x = _search(simulate, space, 100, seed, method=method, objective="total").x
        row[f"{name}: seconds"] = time.process_time() - start
        row[f"{name}: gap, %"] = 100 * (mean(x) / least - 1)
    goal = {"objective": cost, "constraints": {limited: (None, limit)}}
    x = _search(simulate, space, 100, seed, method=robust, **goal).x
    return row | {"truly feasible under a limit, %": 100.0 * (mean(x, limited) <= limit)}


def robust_means() -> pd.DataFrame:
    """The least mean of a random simulator whose demand is uncertain too.

    Means over ten seeds at 100 runs. The demand, the work or the filling error is scaled by a
    uniform 0.7 to 1.3, which `EGO` draws at random for each stream. The seconds are the
    processor's. The last column is for `RobustEGO` with a binding limit on the second output's
    mean.
    """
    cases = {
        "newsvendor": (newsvendor(3), 50),
        "(s, S)": (INVENTORY, 0.05),
        "deliveries": (DELIVERIES, 2),
        "filling": (FILLING, 2),
    }
    return _averages(
        {name: [_under_uncertain_demand(*case, s) for s in _SEEDS] for name, case in cases.items()}
    )


def _daily_tail(
    problem: Solved, days: Callable[[np.ndarray], np.ndarray], goal: td.robust.Quantile, seed: int
) -> dict[str, float]:
    """`days` gives the totals on many days, which are the same for every setting."""

    def true(x: np.ndarray) -> float:
        totals = np.sort(days(x))
        tail = totals[int(goal.probability * len(totals)) :]
        return float(tail.mean() if isinstance(goal, td.robust.CVaR) else tail[0])

    def simulate(x: np.ndarray, rng: np.random.Generator) -> float:
        return problem.run(x, rng, days=1)["total"]

    start = time.process_time()
    result = _search(simulate, problem.space, 300, seed, method=td.RobustEGO(goal))
    seconds, value = time.process_time() - start, true(result.x)
    options = {"method": "Nelder-Mead", "bounds": problem.space, "options": {"maxfev": 150}}
    least = minimize(true, problem.best(2 * problem.weight), **options).fun
    lower, upper = result.interval(0.9).loc["value"]
    covers = 100.0 * (lower <= value <= upper)
    return {"gap, %": 100 * (value / least - 1), "covers, %": covers, "seconds": seconds}


def _totals(problem: Solved, days_at: Callable[..., Any], x: np.ndarray) -> np.ndarray:
    first, second = days_at(x, np.random.default_rng(0), 2**14, 1.0)
    return first + problem.weight * second


def tail_objectives() -> pd.DataFrame:
    """The least tail of one day's cost.

    Means over ten seeds at 300 runs, with no `Uncertain` input. The newsvendor has three products.
    The gap is the true tail at the answer above the least. Coverage is of its 90% interval.
    """
    cases = {
        "newsvendor": (newsvendor(3), partial(daily_costs, days=2**16)),
        "deliveries": (DELIVERIES, partial(_totals, DELIVERIES, deliveries_at)),
        "filling": (FILLING, partial(_totals, FILLING, filling_at)),
    }
    goals = {"CVaR at 0.9": td.robust.CVaR(0.9), "0.9 quantile": td.robust.Quantile(0.9)}
    return _averages(
        {
            f"{name}, {label}": [_daily_tail(*case, goal, seed) for seed in _SEEDS]
            for name, case in cases.items()
            for label, goal in goals.items()
        }
    )
