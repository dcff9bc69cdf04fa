"""Whether `DualResponse`'s intervals hold at the decision that it chooses itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from scipy.stats import gamma, qmc

import torchdase as td
from benchmarks.coverage.trials import noting_warnings

_REPETITIONS = 40


class Simulator(NamedTuple):
    space: list[tuple[float, float]]
    normals: int  # how many standard normal numbers one run needs
    points: int
    cost: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of decisions and those numbers


def _newsvendor(stock: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """One day's waste and lost sales of three products with lognormal demand."""
    demand = np.array([23.43, 29.47, 52.05]) * np.exp([0.533, 0.338, 0.473] * normals)
    waste, shortage = (stock - demand).clip(0), (demand - stock).clip(0)
    return waste @ [1.219, 0.740, 1.602] + shortage @ [1.568, 2.956, 3.584]


def _gamma_costs(x: np.ndarray, normals: np.ndarray) -> np.ndarray:
    mean = 2 + 6 * (x[..., 0] - 0.4) ** 2
    return mean * gamma(2).ppf(ndtr(normals[..., 0])) / 2


def _appointments(slots: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Two visits of lognormal length in slots of chosen length: idle time, waiting and overtime."""
    lengths = 20 * np.exp(0.4 * normals)
    wait = (lengths[..., 0] - slots[..., 0]).clip(0)
    overtime = (wait + lengths[..., 1] - slots[..., 1]).clip(0)
    return slots.sum(-1) + 2 * wait + 4 * overtime


SIMULATORS = {
    "newsvendor": Simulator([(0, 160)] * 3, 3, 30, _newsvendor),
    "gamma costs": Simulator([(0, 1)], 1, 8, _gamma_costs),
    "appointments": Simulator([(10, 60)] * 2, 2, 20, _appointments),
}
GOALS = {
    "mean": td.robust.MinMean(),
    "quantile": td.robust.Quantile(0.9),
    "CVaR": td.robust.CVaR(0.9),
}


def _trial(simulator: Simulator, seed: int) -> list[dict[str, float | str]]:
    rng, (low, high) = np.random.default_rng(seed), np.transpose(simulator.space)
    unit = qmc.LatinHypercube(len(low), rng=seed).random(simulator.points)
    X = (low + unit * (high - low)).repeat(10, 0)
    y = simulator.cost(X, rng.normal(size=(len(X), simulator.normals)))
    dual = td.DualResponse(X, y, space=simulator.space).fit(seed)
    many = ndtri(qmc.Sobol(simulator.normals, rng=0).random(2**14))
    rows: list[dict[str, float | str]] = []
    for name, goal in GOALS.items():
        with noting_warnings() as caught:
            solution = dual.solve(goal)
            ends = solution.interval(0.9)
        costs = simulator.cost(np.asarray(solution.x), many)
        quantile = np.quantile(costs, 0.9)
        true = {"mean": costs.mean(), "quantile": quantile, "CVaR": costs[costs >= quantile].mean()}
        (lower, upper), value = ends.loc["value"], true[name]
        rows.append(
            {
                "goal": name,
                "covers, %": 100.0 * (lower <= value <= upper),
                "its deviation, %": 100.0 * (ends.iloc[1, 0] <= costs.std() <= ends.iloc[1, 1]),
                "estimate": solution.value / value,
                "width": (upper - lower) / value,
                "score": (upper - lower + 20 * max(lower - value, value - upper, 0)) / value,
                "warned, %": 100.0 * bool(caught),
            }
        )
    return rows


def own_answers() -> pd.DataFrame:
    """Coverage of `DualResponse`'s 90% intervals at its own answer.

    Each simulator has 40 Latin hypercubes with 10 independent replications: 30 points for one day
    of a newsvendor with three products, 8 for gamma costs in one input, and 20 for two
    appointments. The quantile and the CVaR are at 0.9. The estimate, the width and the score, which
    is the width plus 20 times any miss, are over the true value. The method was developed on the
    newsvendor with other seeds, and its warning of rare runs on the appointments. The gamma costs
    had no part in it.
    """
    tables = {}
    for name, simulator in SIMULATORS.items():
        trials = (_trial(simulator, 1000 + seed) for seed in range(_REPETITIONS))
        table = pd.DataFrame([row for rows in trials for row in rows])
        tables[name] = table.groupby("goal", sort=False).mean()
    table = pd.concat(tables)
    return table.set_axis([f"{name}: {goal}" for name, goal in table.index])
