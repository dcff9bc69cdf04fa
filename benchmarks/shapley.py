"""Shapley effects, and the distribution of a table's inputs, against closed forms."""

from __future__ import annotations

import itertools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

import torchdase as td

NORMAL = td.Uncertain(scipy.stats.norm())


class Case(NamedTuple):
    truth: Any
    # From a seed to a table with the columns estimate, lower and upper.
    analyse: Callable[[int], pd.DataFrame]
    seeds: int = 12


def shapley_values(explained: Callable[[list[int]], float], k: int) -> np.ndarray:
    """By their definition, from the variance that each set of inputs explains."""
    values = np.zeros(k)
    for i in range(k):
        others = [j for j in range(k) if j != i]
        for size in range(k):
            for known in itertools.combinations(others, size):
                gain = explained([*known, i]) - (explained(list(known)) if known else 0)
                values[i] += gain / (k * math.comb(k - 1, size))
    return values / values.sum()


def gaussian_linear(slopes: Any, covariance: np.ndarray) -> np.ndarray:
    """The effects of normal inputs on a linear output."""
    with_output = covariance @ slopes

    def explained(known: list[int]) -> float:
        inner = covariance[np.ix_(known, known)]
        return with_output[known] @ np.linalg.solve(inner, with_output[known])

    return shapley_values(explained, len(slopes))


def gaussian_exponential(slopes: Any, covariance: np.ndarray) -> np.ndarray:
    """The same for the exponential of that output, whose conditional mean is lognormal."""
    with_output = covariance @ slopes

    def explained(known: list[int]) -> float:
        inner = covariance[np.ix_(known, known)]
        return np.expm1(with_output[known] @ np.linalg.solve(inner, with_output[known]))

    return shapley_values(explained, len(slopes))


def correlation(k: int, pairs: dict[tuple[int, int], float]) -> np.ndarray:
    matrix = np.eye(k)
    for (i, j), value in pairs.items():
        matrix[i, j] = matrix[j, i] = value
    return matrix


def _normals(matrix: np.ndarray, n: int) -> Callable[[np.random.Generator], np.ndarray]:
    return lambda rng: rng.multivariate_normal(np.zeros(len(matrix)), matrix, n)


def _of_table(draw: Callable, f: Callable, analysis: Callable = td.shapley) -> Callable:
    def analyse(seed: int) -> pd.DataFrame:
        X = draw(np.random.default_rng(seed))
        return analysis((X, f(X)), seed=seed, n=2048).interval()

    return analyse


def _of_design(f: Callable, space: td.Space, runs: int) -> Callable:
    def analyse(seed: int) -> pd.DataFrame:
        design = td.designs.latin_hypercube(space, runs, seed=seed)
        model = td.Kriging(design, f(np.asarray(design))).fit(seed)
        return td.shapley(model, space, seed=seed).interval()

    return analyse


def _of_simulator(f: Callable, space: td.Space, n: int, **options: Any) -> Callable:
    return lambda seed: td.shapley(
        td.vectorized(f), space, n, seed=seed, progress=False, **options
    ).interval()


def _risk_of_sum(matrix: np.ndarray) -> Case:
    """The mean and the 95% quantile."""

    def analyse(seed: int) -> pd.DataFrame:
        X = _normals(matrix, 300)(np.random.default_rng(seed))
        risk = td.risk((X, X.sum(1)), n=2**13, seed=seed)
        return pd.DataFrame([risk.mean(), risk.quantile(0.95)]).rename(
            columns={"value": "estimate"}
        )

    return Case([0, scipy.stats.norm.ppf(0.95) * matrix.sum() ** 0.5], analyse, 20)


def _sum(X: np.ndarray) -> np.ndarray:
    return X.sum(1)


def _unlike_columns(rng: np.random.Generator) -> np.ndarray:
    """Each has the variance 1."""
    columns = rng.normal(size=300), rng.exponential(size=300), rng.uniform(0, 12**0.5, 300)
    return np.column_stack(columns)


def _named_cases() -> dict[str, Case]:
    cases = {
        "table, independent: mean and 95% quantile": _risk_of_sum(np.eye(3)),
        "table, ρ = −0.7: mean and 95% quantile": _risk_of_sum(correlation(3, {(0, 1): -0.7})),
        "table, three distributions: Sobol": Case(
            1 / 3, _of_table(_unlike_columns, _sum, td.sobol)
        ),
    }
    for rho in (0.5, -0.7):
        matrix = correlation(3, {(0, 1): rho})
        truth = gaussian_linear(np.ones(3), matrix)
        space = td.Space([NORMAL] * 3, correlation=matrix)
        cases[f"150 runs with their space, ρ = {rho}"] = Case(truth, _of_design(_sum, space, 150))
        for rows in (150, 300):
            cases[f"table of {rows}, ρ = {rho}"] = Case(
                truth, _of_table(_normals(matrix, rows), _sum)
            )
    return cases


def _curved_pair(rng: np.random.Generator) -> np.ndarray:
    X = rng.normal(size=(300, 3))
    X[:, 1] = X[:, 0] ** 2 + X[:, 1] / 2
    return X


def _shifted_by_site(rng: np.random.Generator) -> pd.DataFrame:
    site = rng.choice(3, 250, p=[0.6, 0.3, 0.1])
    load = site + rng.normal(size=250)
    return pd.DataFrame(
        {"site": np.array(list("abc"))[site], "load": load, "n": rng.poisson(1, 250)}
    )


def _new_cases() -> dict[str, Case]:
    chain = 0.6 ** np.abs(np.subtract.outer(range(8), range(8)))
    falling = np.array([3, -2, 2, 1, -1, 0.5, 0, 0])
    chain_space = td.Space([NORMAL] * 8, correlation=chain)
    chain_truth = gaussian_linear(falling, chain)

    mixed = correlation(4, {(0, 1): 0.6, (1, 2): -0.4, (2, 3): 0.3})
    powers = np.array([0.4, 0.2, -0.3, 0.1])
    mixed_space = td.Space([NORMAL] * 4, correlation=mixed)
    product_truth = gaussian_exponential(powers, mixed)
    weak = np.full((4, 4), 0.15) + 0.85 * np.eye(4)

    ishigami = td.problems.ishigami
    alone, second, pair = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    ishigami_truth = np.array([alone + pair / 2, second, pair / 2]) / (alone + second + pair)

    def noisy(X: Any, rng: np.random.Generator) -> np.ndarray:
        return np.exp(X.numpy() @ powers) * rng.gamma(4, 1 / 4, len(X))

    return {
        "8 inputs in a chain, simulator, n = 256": Case(
            chain_truth, _of_simulator(lambda X: X.numpy() @ falling, chain_space, 256), 20
        ),
        "8 inputs in a chain, 150 runs": Case(
            chain_truth, _of_design(lambda X: X @ falling, chain_space, 150), 8
        ),
        "Ishigami, 150 runs": Case(ishigami_truth, _of_design(ishigami, ishigami.space, 150)),
        "exponential of 4 inputs, 60 runs": Case(
            product_truth, _of_design(lambda X: np.exp(X @ powers), mixed_space, 60)
        ),
        "the same with gamma noise, simulator, n = 512": Case(
            product_truth, _of_simulator(noisy, mixed_space, 512), 20
        ),
        "table of 200, a product of lognormal inputs": Case(
            product_truth,
            _of_table(
                lambda rng: np.exp(_normals(mixed, 200)(rng) / 2),
                lambda X: (X ** (2 * powers)).prod(1),
            ),
        ),
        "table of 150, all ρ = 0.15": Case(
            gaussian_linear(falling[:4], weak),
            _of_table(_normals(weak, 150), lambda X: X @ falling[:4]),
        ),
        # x₁ explains 3 of the first two inputs' 3.25, and x₂ its own 2.25.
        "table of 300, x₂ = x₁² + noise": Case(
            np.array([2, 1.25, 1]) / 4.25, _of_table(_curved_pair, _sum), 8
        ),
        # The site explains 0.45 of the load's 1.45, and has no effect beyond that.
        "table of 250, a category that shifts a load": Case(
            np.array([0.225, 1.225, 1]) / 2.45,
            _of_table(_shifted_by_site, lambda X: X.load + X.n),
            8,
        ),
    }


def _measured(case: Case) -> dict[str, Any]:
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables = [case.analyse(seed)[["estimate", "lower", "upper"]] for seed in range(case.seeds)]
    estimates, lower, upper = np.moveaxis(np.array(tables), 2, 0)
    errors = np.abs(estimates - case.truth).max(1)
    return {
        "seeds": case.seeds,
        "median error": np.median(errors),
        "worst error": errors.max(),
        "% covered": 100 * ((lower <= case.truth) & (case.truth <= upper)).mean(),
        "mean half-width": (upper - lower).mean() / 2,
        "CPU seconds": (time.process_time() - start) / case.seeds,
    }


def shapley() -> pd.DataFrame:
    """Shapley effects, and tables of sampled inputs.

    Every truth is a closed form. An error is the largest over a result's numbers, and the intervals
    are at 90%. A table has no space, so its error is mostly that of its own sample. "Runs" are a
    hypercube with its space, and Kriging. The time includes the fit.

    The first nine rows are the sum of three inputs, of which two have the correlation ρ; the method
    was developed on those. The nine after them were held out: their errors were first measured when
    it was finished, though tables like the last two had been tried once. With so few seeds, one
    row's coverage has a standard error of about 6 points. Where noise hides the inputs' part, an
    interval is unbounded and warns.
    """
    cases = _named_cases() | _new_cases()
    return pd.DataFrame({name: _measured(case) for name, case in cases.items()}).T
