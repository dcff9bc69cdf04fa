"""Robust optimisation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.optimize
import torch
from scipy.stats import norm, uniform

import torchdase as td
from benchmarks.measure import timed

ORDER = td.problems.order_quantity
QUANTITIES = td.designs.full_factorial({"quantity": ORDER.space["quantity"]}, 10)


def exact_moments(quantity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unit_cost = 12_000 / quantity + 10
    return 8000 * unit_cost + 0.15 * quantity, 800 * unit_cost


def order_model(route: str, sampled: bool, seed: int) -> td.DualResponse:
    """From the demand's distribution, or if `sampled` from 100 observations of it."""
    demand = {"demand": ORDER.space["demand"]}
    observed = np.random.default_rng(seed).normal(8000, 800, 100)
    space = {**ORDER.space, "demand": td.Uncertain(observed)} if sampled else ORDER.space
    if route == "integrated":
        runs = td.designs.latin_hypercube(ORDER.space, 40, seed=seed).to_frame()
    else:
        outer = (
            pd.DataFrame({"demand": observed})
            if sampled
            else td.designs.latin_hypercube(demand, 400, centered=True).to_frame()
        )
        runs = QUANTITIES.to_frame().merge(outer, how="cross")
    return td.DualResponse(runs, ORDER(runs), space=space, route=route).fit(seed)


def order_quantity(repetitions: int = 200) -> pd.DataFrame:
    """The robust order quantity.

    The two-model route has 10 quantities crossed with 400 even demands, or with 100 observed ones.
    The integrated route has 40 runs, and the true distribution or 100 observations. The error is
    the largest along a 10-point frontier, in mean or deviation; its median over the repetitions.
    Coverage is that of the 90% regions, over those points and 200 repetitions.
    """
    rows = {}
    for route in ("two_models", "integrated"):
        for sampled in (False, True):
            errors, hits = [], []
            for seed in range(repetitions if sampled or route == "integrated" else 1):
                frontier = order_model(route, sampled, seed).frontier(10)
                mean, std = exact_moments(frontier.x["quantity"].to_numpy())
                errors.append(np.abs([frontier.mean / mean - 1, frontier.std / std - 1]).max())
                low_mean, high_mean, low_std, high_std = frontier.region().to_numpy().T
                hits.append(
                    (low_mean <= mean) & (mean <= high_mean) & (low_std <= std) & (std <= high_std)
                )
            label = f"{route}, {'observed' if sampled else 'known'} demand"
            rows[label] = {
                "error, %": 100 * np.median(errors),
                "coverage, %": 100 * np.mean(hits) if len(hits) > 1 else np.nan,
            }
    return pd.DataFrame(rows).T


class Case(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]
    decisions: int
    environment: list[Any]
    goal: Any
    measure: Callable[[np.ndarray], np.ndarray]  # the goal, over the last axis
    crossed: tuple[int, int]  # decisions and environments of the one-shot design


def _two_wells(x: np.ndarray) -> np.ndarray:
    a, b, e, f = np.moveaxis(x, -1, 0)
    narrow = 1.5 * np.exp(-((a + 0.2 * e - 0.25) ** 2 + (b - 0.3) ** 2) / 0.04)
    return (
        0.1 * f * b - narrow - 1.2 * np.exp(-((a + 0.05 * e - 0.75) ** 2 + (b - 0.7) ** 2) / 0.12)
    )


def _branin(x: np.ndarray) -> np.ndarray:
    a, b, e, f = np.moveaxis(x, -1, 0)
    return td.problems.branin(np.stack([15 * a - 5 + e, 15 * b + 2 * f * a], -1)) + 3 * a * (1 - a)


def _process(x: np.ndarray) -> np.ndarray:
    a, b, c, d, e, f, g = np.moveaxis(x, -1, 0)
    level = (
        4 * (a - 0.3) ** 2 + 3 * (b - 0.6 * a - 0.2) ** 2 + np.sin(3 * c + 2) + 2 * (d - 0.7) ** 2
    )
    return level + e * (0.9 - a) + 0.8 * f * np.sin(2 * c) * d + 0.4 * g**2 * (1 - b)


def _tail(values: np.ndarray) -> np.ndarray:
    return np.sort(values, -1)[..., -values.shape[-1] // 8 :].mean(-1)


CASES = {
    "two wells, mean (2 + 2 inputs)": Case(
        _two_wells, 2, [norm()] * 2, td.robust.MinMean(), lambda v: v.mean(-1), (20, 9)
    ),
    "Branin, squared loss (2 + 2)": Case(
        _branin,
        2,
        [uniform(-1, 2)] * 2,
        td.robust.SquaredLoss(0),
        lambda v: (v**2).mean(-1),
        (20, 9),
    ),
    "process, CVaR (4 + 3)": Case(
        _process, 4, [norm(), norm(), uniform(-1.5, 3)], td.robust.CVaR(0.875), _tail, (30, 10)
    ),
}


def regrets(case: Case, seeds: range) -> dict[str, float]:
    inner, outer = [(0, 1)] * case.decisions, [td.Uncertain(item) for item in case.environment]
    scenarios = np.asarray(td.designs.sobol(outer, 4096))

    def true(d: np.ndarray, e: np.ndarray = scenarios) -> float:
        return float(case.measure(case.function(np.hstack([np.tile(d, (len(e), 1)), e]))))

    def least(f: Callable[[np.ndarray], float]) -> Any:
        starts = np.asarray(td.designs.sobol(inner, 16))
        return min(
            (scipy.optimize.minimize(f, x, bounds=inner) for x in starts), key=lambda r: r.fun
        )

    best, found = least(true).fun, []
    nominal = least(lambda d: float(case.function(np.append(d, scenarios.mean(0))))).x
    for seed in seeds:
        design = td.designs.crossed(
            td.designs.latin_hypercube(inner, case.crossed[0], criterion="maximin", seed=seed),
            td.designs.latin_hypercube(outer, case.crossed[1], criterion="maximin", seed=seed),
        )
        y = case.function(np.asarray(design))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            answers = [
                td.DualResponse(design, y, route=route).fit().solve(case.goal)
                for route in ("two_models", "integrated")
            ]
            answers.append(
                td.minimize(
                    case.function,
                    design.space,
                    len(design) // 3,
                    method=td.RobustEGO(case.goal),
                    seed=seed,
                    progress=False,
                )
            )
        found.append([true(answer.x) - best for answer in answers])
    names = ["crossed, two models", "crossed, integrated", "RobustEGO, a third of the runs"]
    return {"crossed runs": len(design), "nominal optimum": true(nominal) - best} | dict(
        zip(names, np.median(found, 0), strict=True)
    )


def robust_ego() -> pd.DataFrame:
    """RobustEGO against one-shot crossed designs.

    The goal's true value at the answer, above its optimum; medians over ten seeds. The crossed
    designs are maximin Latin hypercubes, analysed by both Kriging routes.
    """
    return pd.DataFrame({name: regrets(case, range(10)) for name, case in CASES.items()}).T


def frontier() -> pd.DataFrame:
    """A 50-point frontier with 500 resamples.

    Second-order polynomials for the mean and the deviation in 3 decisions. The loop gives SLSQP
    the same resampled coefficients, NumPy functions with exact gradients, and the estimate's
    solution as its start. The difference is that of the best means, over their range.
    """
    X, rng = np.asarray(td.designs.full_factorial(3, 3)).repeat(10, 0), np.random.default_rng(0)
    y = ((X - 0.5) ** 2).sum(1) + (2 + X @ [0.6, 0.4, 0.2] + 0.5 * X[:, 0] ** 2) * rng.normal(
        size=len(X)
    ) / 4
    dual = td.DualResponse(X, y, "polynomial").fit()
    ours, found = timed(lambda: dual.frontier(50, n_resamples=500))

    probes = torch.tensor(np.asarray(td.designs.central_composite(3)))
    first, second = np.triu_indices(3)
    terms = np.hstack([np.ones((len(probes), 1)), probes, probes[:, first] * probes[:, second]])
    response = dual._response(500)

    def quadratic(values: torch.Tensor, sign: int, offset: float = 0) -> dict[str, Any]:
        beta, B = sign * np.linalg.lstsq(terms, values.numpy())[0], np.zeros((3, 3))
        B[first, second] = beta[4:]
        return {
            "fun": lambda x: offset + beta[0] + x @ (beta[1:4] + B @ x),
            "jac": lambda x: beta[1:4] + (B + B.T) @ x,
        }

    def loop() -> np.ndarray:
        means, starts = np.full((500, 50), np.inf), found.x.to_numpy()
        for b in range(500):
            outcomes = response(probes, torch.full((len(probes),), b + 1))["y"]
            mean, std = quadratic(outcomes.mean, 1), quadratic(outcomes.std, -1)
            for j, limit in enumerate(found.max_std):
                rule = {
                    "type": "ineq",
                    "fun": lambda x, t=limit, f=std["fun"]: t + f(x),
                    "jac": std["jac"],
                }
                solved = scipy.optimize.minimize(
                    x0=starts[j], method="SLSQP", bounds=[(-1, 1)] * 3, constraints=rule, **mean
                )
                means[b, j] = solved.fun if solved.success else np.inf
        return means

    theirs, means = timed(loop, 1)
    both = np.isfinite(means) & np.isfinite(found._solved)
    gaps = np.abs(means[both] - found._solved[both]) / np.ptp(found.mean)
    row = {
        "torchdase s": ours,
        "SciPy s": theirs,
        "times as fast": theirs / ours,
        "99th percentile of the difference": np.quantile(gaps, 0.99),
    }
    return pd.DataFrame(
        {
            "25,000 problems": row
            | {
                "% agreeing on feasibility": 100
                * np.mean(np.isfinite(means) == np.isfinite(found._solved))
            }
        }
    ).T
