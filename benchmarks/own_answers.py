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


def _order_size(order: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The order quantity's cost with lognormal demand, and a normal holding rate."""
    demand, holding = 800 * np.exp(0.35 * normals[..., 0]), 2 + 0.3 * normals[..., 1]
    return 50 * demand / order[..., 0] + holding * order[..., 0] / 2


def _replacement(plan: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The cost rate of five parts that are replaced at a chosen age, and of a chosen quality."""
    age, quality = plan[..., :1], plan[..., 1:]
    lives = 10 * quality * (-np.log(ndtr(normals))) ** (1 / 2.5)
    costs = 1 + quality**2 + 8 * (lives < age)
    return costs.sum(-1) / np.minimum(lives, age).sum(-1)


def _filling(settings: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """A filling line's time and its squared miss, whose scatter grows with the speed."""
    speed, offset = settings[..., 0], settings[..., 1]
    miss = offset - 0.3 * speed + (0.3 + 0.4 * speed) * normals[..., 0]
    return 6 / speed + 2 * miss**2 + 0.5 * normals[..., 1]


SIMULATORS = {
    "newsvendor": Simulator([(0, 160)] * 3, 3, 30, _newsvendor),
    "gamma costs": Simulator([(0, 1)], 1, 8, _gamma_costs),
    "appointments": Simulator([(10, 60)] * 2, 2, 20, _appointments),
    "order size": Simulator([(50, 600)], 2, 10, _order_size),
    "replacement": Simulator([(2, 15), (0.6, 2)], 5, 20, _replacement),
    "filling": Simulator([(0.7, 3), (-1, 2)], 2, 20, _filling),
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

    Each simulator has 40 Latin hypercubes with 10 independent replications, of about ten points an
    input. So coverage has a standard error of about 5. The quantile and the CVaR are at 0.9. The
    estimate, the width and the score, which is the width plus 20 times any miss, are over the true
    value. The method was developed on the first three simulators, with other seeds. The last three
    were tried only at the end.
    """
    tables = {}
    for name, simulator in SIMULATORS.items():
        trials = (_trial(simulator, 1000 + seed) for seed in range(_REPETITIONS))
        table = pd.DataFrame([row for rows in trials for row in rows])
        tables[name] = table.groupby("goal", sort=False).mean()
    table = pd.concat(tables)
    return table.set_axis([f"{name}: {goal}" for name, goal in table.index])
