"""Outputs that are not Gaussian: waits, flags, counts, and those that span orders of magnitude."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import qmc

import torchdase as td
from benchmarks.functions import FUNCTIONS, HELD_OUT
from benchmarks.measure import timed

Mean = Callable[[np.ndarray], np.ndarray]
_REPETITIONS = 60


class Output(NamedTuple):
    inputs: int
    points: int
    replications: int
    mean: Mean
    draw: Callable[[np.ndarray, np.random.Generator], np.ndarray]  # runs that have these means
    greatest: float = np.inf


def _latent(X: np.ndarray) -> np.ndarray:
    a, b = X[..., 0], X[..., 1]
    return 2 * np.sin(3 * a) + 3 * b**2 + 2 * a * b - 2.8


def _steep(X: np.ndarray) -> np.ndarray:
    return np.exp(3 * X[..., 0] + 2 * X[..., 1])


def _wait(load: np.ndarray) -> np.ndarray:
    return load / (1 - load)


def _queue(customers: int) -> Callable[[np.ndarray, np.random.Generator], np.ndarray]:
    """The average wait of so many customers of a stationary M/M/1 queue, by Lindley's recursion."""

    def draw(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        load = mean / (1 + mean)
        wait = (np.log(load / rng.random(load.shape)) / (1 - load)).clip(0)
        total = np.zeros_like(load)
        for _ in range(customers):
            total += wait
            wait = (wait + rng.exponential(size=load.shape) - rng.exponential(1 / load)).clip(0)
        return total / customers

    return draw


def _exponential(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.exponential(mean)


def _lognormal(sigma: float) -> Callable[[np.ndarray, np.random.Generator], np.ndarray]:
    return lambda mean, rng: mean * rng.lognormal(-(sigma**2) / 2, sigma, mean.shape)


def _flag(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.binomial(1, mean).astype(float)


def _count(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(mean).astype(float)


DEVELOPMENT = {
    "exponential": Output(2, 20, 10, _steep, _exponential),
    "lognormal, σ = 1.2": Output(2, 30, 10, _steep, _lognormal(1.2)),
    "M/M/1, 1,000 customers": Output(
        1, 20, 10, lambda X: _wait(0.2 + 0.75 * X[..., 0]), _queue(1000)
    ),
    "M/M/1, 200 customers": Output(1, 20, 10, lambda X: _wait(0.2 + 0.75 * X[..., 0]), _queue(200)),
    "single flags": Output(2, 200, 1, lambda X: expit(2 * _latent(X)), _flag, 1),
    "flags": Output(2, 30, 10, lambda X: expit(2 * _latent(X)), _flag, 1),
    "rare flags": Output(2, 30, 20, lambda X: expit(_latent(X) - 3.5), _flag, 1),
    "counts": Output(2, 30, 5, lambda X: np.exp(_latent(X) - 1), _count),
    "single lognormal costs": Output(
        3, 100, 1, lambda X: (0.2 + X[..., 0] + X[..., 1]) ** 2 * (1 + X[..., 2]), _lognormal(0.7)
    ),
}
HELD_OUT_OUTPUTS = {
    "Weibull lifetimes": Output(
        3,
        30,
        6,
        lambda X: 20 * np.exp(-2.5 * X[..., 0]) / (0.3 + X[..., 1] * X[..., 2]),
        lambda mean, rng: mean * rng.weibull(0.8, mean.shape) / 1.13300,
    ),
    "repair times around a peak": Output(
        2,
        30,
        8,
        lambda X: 1 + 12 * np.exp(-8 * ((X - 0.6) ** 2).sum(-1)),
        lambda mean, rng: rng.gamma(2, mean / 2),
    ),
    "Pareto claims": Output(
        2,
        25,
        12,
        lambda X: (1 + 3 * X[..., 0]) ** 2 * (0.5 + X[..., 1]),
        lambda mean, rng: 3 * mean * rng.pareto(4, mean.shape),
    ),
    "missed deadlines": Output(
        3, 40, 8, lambda X: np.exp(-6 * (0.1 + X[..., 0]) / (0.6 + X[..., 1] + X[..., 2])), _flag, 1
    ),
    "stockouts on both sides": Output(
        2, 120, 1, lambda X: expit(18 * (X[..., 0] - 0.5) ** 2 + 2 * X[..., 1] - 3), _flag, 1
    ),
    "overdispersed defects": Output(
        4,
        40,
        5,
        lambda X: 0.2 + 6 * X[..., 0] ** 2 * X[..., 1] + X[..., 2],
        lambda mean, rng: _count(rng.gamma(3, mean / 3), rng),
    ),
    "single Erlang delays": Output(
        2,
        90,
        1,
        lambda X: 1 / (1.15 - X[..., 0] * (0.6 + 0.4 * X[..., 1])),
        lambda mean, rng: rng.gamma(3, mean / 3),
    ),
    "fill rates": Output(
        2,
        20,
        5,
        lambda X: 1 - 0.5 * np.exp(-3 * X[..., 0] - X[..., 1]),
        lambda mean, rng: rng.binomial(60, mean) / 60,
        1,
    ),
}


def _designs(inputs: int, points: int, count: int) -> np.ndarray:
    return np.stack([qmc.LatinHypercube(inputs, rng=seed).random(points) for seed in range(count)])


def _measures(output: Output, X: np.ndarray, y: np.ndarray, link: str) -> dict[str, float]:
    new = qmc.Sobol(output.inputs, rng=0).random(256)
    true = output.mean(new)
    top = true > np.quantile(true, 0.8)
    prediction = td.StochasticKriging(X, y[..., None], link=link).fit().predict(new)
    mean, lower, upper = (
        part[..., 0].numpy() for part in (prediction.mean, *prediction.interval())
    )
    covered = (lower <= true) & (true <= upper)
    score = upper - lower + 20 * np.maximum(lower - true, true - upper).clip(0)
    return {
        "error": np.sqrt(((mean - true) ** 2).mean(1)).mean() / true.std(),
        "bias, %": 100 * (mean.mean() / true.mean() - 1),
        "top bias, %": 100 * (mean[:, top].mean() / true[top].mean() - 1),
        "covers, %": 100 * covered.mean(),
        "top covers, %": 100 * covered[:, top].mean(),
        "impossible, %": 100 * ((lower < 0) | (upper > output.greatest)).mean(),
        "score": score.mean() / true.std(),
    }


def links() -> pd.DataFrame:
    """Waits, flags and counts, with the link that the data choose and with the identity.

    Each has 60 Latin hypercubes, of the given points × replications. The error is the RMSE of the
    predicted mean over the true mean's standard deviation. "Top" is the fifth of the test points
    with the largest means. Intervals are at 90%; one is impossible if it leaves the output's range.
    Their score is the width plus 20 times any miss. Each cell has the chosen link's figure, and
    then the identity's. The method was developed on the first nine outputs, and the last eight
    were tried only at the end.
    """
    rows = {}
    for name, output in (DEVELOPMENT | HELD_OUT_OUTPUTS).items():
        X = _designs(output.inputs, output.points, _REPETITIONS).repeat(output.replications, 1)
        y = output.draw(output.mean(X), np.random.default_rng(7))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            chosen, plain = (_measures(output, X, y, link) for link in ("auto", "identity"))
        digits = {key: 1 if "%" in key else 3 for key in chosen}
        rows[f"{name}, {output.points} × {output.replications}"] = {
            key: f"{chosen[key]:.{digits[key]}f} / {plain[key]:.{digits[key]}f}" for key in chosen
        }
    return pd.DataFrame(rows).T


def _error_and_time(make: Callable[[], Any], new: np.ndarray, true: np.ndarray) -> np.ndarray:
    seconds, model = timed(lambda: make().fit(), 2)
    error = np.sqrt(((model.predict(new).mean.numpy() - true) ** 2).mean()) / true.std()
    return np.array([error, seconds, model.link != "identity"])


def link_costs() -> pd.DataFrame:
    """What choosing a link gains and costs, beside the identity.

    Errors are RMSEs over the output's standard deviation. Ratios are geometric means over five
    designs of each function, with 10 points for each input unless the row says otherwise. The
    queue is the exact wait ρ/(1 − ρ) of M/M/1 at evenly spaced loads from 0.1 to 0.99. The row with
    normal noise has five replications, whose deviation is a fifth of the output's.
    """
    cases: dict[str, list[tuple[Any, ...]]] = {}
    loads = np.linspace(0.1, 0.99, 2000)[:, None]
    for points in (20, 40, 80):
        X = np.linspace(0.1, 0.99, points)[:, None]
        queue = (td.Kriging, X, _wait(X[:, 0]), loads, _wait(loads[:, 0]))
        cases[f"the deterministic queue, {points} points"] = [queue]
    for label, functions in [("usual test functions", FUNCTIONS), ("held-out functions", HELD_OUT)]:
        cases[label] = [
            (td.Kriging, *function.sample(10 * function.k, seed), *function.sample(1000, 999))
            for function in functions.values()
            for seed in range(5)
        ]
    rng, noisy = np.random.default_rng(0), []
    for _, X, y, new, true in cases["held-out functions"]:
        runs = rng.normal(y.repeat(5), true.std() / 5)
        noisy.append((td.StochasticKriging, X.repeat(5, 0), runs, new, true))
    cases["held-out functions with normal noise"] = noisy
    rows = {}
    for label, fits in cases.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = np.array(
                [
                    [
                        _error_and_time(partial(kind, X, y, link=link), new, true)
                        for link in ("auto", "identity")
                    ]
                    for kind, X, y, new, true in fits
                ]
            )
        chosen, plain = np.exp(np.log(results[..., :2]).mean(0))
        rows[label] = {
            "links chosen, %": 100 * results[:, 0, 2].mean(),
            "error": chosen[0],
            "over the identity's": chosen[0] / plain[0],
            "time over the identity's": chosen[1] / plain[1],
        }
    return pd.DataFrame(rows).T
