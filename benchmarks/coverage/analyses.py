"""The intervals of sensitivity, risk and robust analyses."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import norm, qmc

import torchdase as td
from benchmarks.coverage.cases import NOISES, Case
from benchmarks.coverage.trials import (
    REPETITIONS,
    SEARCHES,
    Experiment,
    cycled,
    intervals,
    noting_warnings,
    verdicts,
)
from benchmarks.functions import FUNCTIONS, HELD_OUT, Function

Tables = Iterator[pd.DataFrame]
_DETERMINISTIC = [FUNCTIONS["Ishigami"], *HELD_OUT.values()]


@cache
def _even(k: int) -> np.ndarray:
    return qmc.Sobol(k, rng=1).random(2**18)


@cache
def _exact_indices(function: Function) -> tuple[np.ndarray, float]:
    """The first-order and total indices by a large sample, and the variance."""
    A, B = np.hsplit(_even(2 * function.k), 2)
    a, b = function.evaluate(A), function.evaluate(B)
    changes = np.array([function.evaluate(np.where(own, B, A)) - a for own in np.eye(function.k)])
    return np.r_[((b - b.mean()) * changes).mean(1), (changes**2).mean(1) / 2] / a.var(), a.var()


def _sobol_rows(name: str, group: str, found: Any, true: np.ndarray, case: object) -> pd.DataFrame:
    table = found.interval().iloc[: len(true)]
    return intervals(
        name, group, table["estimate"], (table["lower"], table["upper"]), true, 1, case
    )


def _risk_rows(
    name: str, group: str, found: Any, limit: float, true: Any, case: object = "", warned: Any = ()
) -> Tables:
    """`true` is the probability above the limit, the 0.9 quantile and the mean."""
    estimates = found.probability(above=limit), found.quantile(0.9), found.mean()
    for label, (value, *ends), own in zip(
        ("probability", "quantile", "mean"), estimates, true, strict=True
    ):
        yield intervals(f"Risk, {name}: {label}", group, value, ends, own, 1, case, warned)


def _risk_of(values: np.ndarray) -> tuple[float, tuple[float, ...]]:
    limit = float(np.quantile(values, 0.9))
    return limit, (0.1, limit, values.mean())


def from_deterministic_kriging() -> Tables:
    """Ten runs for each input."""
    grid = np.linspace(0, 1, 3)
    for seed in range(REPETITIONS):
        function = _DETERMINISTIC[case := seed % len(_DETERMINISTIC)]
        k = function.k
        space, values = [(0, 1)] * k, function.evaluate(_even(k))
        X, y = function.sample(10 * k, seed)
        model, values = td.Kriging(X, y / values.std()).fit(), values / values.std()
        found = td.sobol(model, space, 512, seed=seed)
        yield _sobol_rows(
            "Sobol indices, Kriging", "none", found, _exact_indices(function)[0], case
        )
        limit, true = _risk_of(values)
        yield from _risk_rows(
            "Kriging", "none", td.risk(model, space, 2**13, seed=seed), limit, true, case
        )
        volume = td.sensitivity.excursion_set(model, space, above=limit, n=2**13, seed=seed).volume
        yield intervals("Excursion set's volume", "none", volume.value, volume[1:], 0.1, 1, case)
        curves = td.sensitivity.main_effects(model, space, points=3, n=64, seed=seed).to_frame()
        some = _even(k)[: 2**12]
        exact = [
            function.evaluate(np.where(own, x, some)).mean() for own in np.eye(k) for x in grid
        ]
        ends, scale = (curves["lower"], curves["upper"]), _exact_indices(function)[1] ** 0.5
        yield intervals(
            "Main effects", "none", curves["mean"], ends, np.array(exact) / scale, 1, case
        )


@cache
def _runs_of(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """A large sample of single runs, and the indices as shares of their variance."""
    unit, function = _even(case.own.k + 1), Function(case.own.k, case.own.mean)
    X = unit[:, :-1]
    runs = case.own.mean(X) + case.std(X) * case.errors(ndtri(unit[:, -1]))
    indices, variance = _exact_indices(function)
    return runs, indices * variance / (variance + (case.std(X) ** 2).mean())


def from_stochastic_kriging(group: str) -> Tables:
    for seed, case, rng in cycled(group):
        (X, (y,), streams), space = case.runs(1, rng), [(0, 1)] * case.own.k
        model, (runs, indices) = td.StochasticKriging(X, y, streams=streams).fit(), _runs_of(case)
        found = td.sobol(model, space, 512, seed=seed)
        yield _sobol_rows("Sobol indices, stochastic Kriging", group, found, indices, case)
        with noting_warnings() as caught:
            found = td.risk(model, space, 2**13, seed=seed)
        yield from _risk_rows("stochastic Kriging", group, found, *_risk_of(runs), case, caught)


def from_simulators(group: str) -> Tables:
    for seed, case, rng in cycled(group):

        @td.vectorized
        def simulate(X: Any, rng: np.random.Generator, case: Case = case) -> np.ndarray:
            X = X.numpy()
            return case.own.mean(X) + case.std(X) * case.errors(rng.normal(size=len(X)))

        space, (runs, indices) = [(0, 1)] * case.own.k, _runs_of(case)
        options: dict[str, Any] = {"seed": seed, "progress": False}
        found = td.sobol(simulate, space, 256, **options)
        yield _sobol_rows("Sobol indices, simulator", group, found, indices, "")
        yield from _risk_rows(
            "simulator", group, td.risk(simulate, space, 500, **options), *_risk_of(runs)
        )

        law = NOISES["normal" if group == "normal" else "exponential"]
        data, total = law.rvs(50, random_state=rng), td.vectorized(lambda X: X.sum(1))
        true = _risk_of(law.ppf(_even(2)[:, 0]) + ndtri(_even(2)[:, 1]))
        items = {"50 data": td.Uncertain(data)}
        if hasattr(td.Uncertain, "fitted"):
            fixed = {} if group == "normal" else {"floc": 0}
            items["family fitted to 50 data"] = td.Uncertain.fitted(law.dist, data, **fixed)
        for name, item in items.items():
            found = td.risk(total, [item, td.Uncertain(norm())], 1000, **options)
            yield from _risk_rows(name, group, found, *true)


_SPACE = {"d": (0, 1), "e": td.Uncertain(norm())}


def _noise(case: Case, d: Any) -> Any:
    return 0.3 + 0.9 * d if case.varying else 0.7 + 0 * d


def _moments(case: Case, d: Any) -> np.ndarray:
    """Of 2 − 3d + d² + (0.3 + 0.7d)e, plus the case's noise."""
    return np.array([2 - 3 * d + d**2, np.hypot(0.3 + 0.7 * d, _noise(case, d))])


def _output(case: Case, d: Any, e: Any, scores: Any) -> Any:
    return 2 - 3 * d + d**2 + (0.3 + 0.7 * d) * e + _noise(case, d) * scores


def _solution_rows(name: str, group: str, found: Any, true: Any, case: object = "") -> Tables:
    with noting_warnings() as caught:
        ends = found.interval()
    for label, own in zip(("mean", "std"), true, strict=True):
        yield intervals(
            f"{name}: {label}", group, getattr(found, label), ends.loc[label], own, 1, case, caught
        )


def robust(route: str, group: str) -> Tables:
    """Twenty points, or for two models eight decisions whose runs draw their own environment."""
    for seed, case, rng in cycled(group):
        n, m = 8 if route == "two_models" else 20, case.replications
        unit = qmc.LatinHypercube(2, rng=seed).random(n)
        d, e = unit[:, 0].repeat(m), ndtri(unit[:, 1]).repeat(m)
        options: dict[str, Any] = {"space": _SPACE, "streams": case.streams(n)}
        if route == "two_models":
            d, e = np.linspace(0, 1, n).repeat(m), rng.normal(size=n * m)[case.streams(n)]
            options["space"] = {"d": (0, 1)}
        X = pd.DataFrame({"d": d, "e": e})[list(options["space"])]
        y, kind = _output(case, d, e, case.scores(1, n, rng)[0]), route == "regression"
        dual = td.DualResponse(X, y, "polynomial" if kind else "kriging", **options).fit(seed)
        found = dual.solve(td.robust.MinMean(max_std=1.05))
        name = f"Robust solution, {route.replace('_', ' ')}"
        yield from _solution_rows(name, group, found, _moments(case, found.x["d"]), case)
        if route == "integrated":
            yield from _frontier_rows(
                group, case, dual.frontier(max_std=[1.0, 1.1], n_resamples=100)
            )


def _frontier_rows(group: str, case: Case, frontier: Any) -> Tables:
    region, (mean, std) = frontier.region(), _moments(case, frontier.x["d"].to_numpy())
    inside = (region["mean_lower"] <= mean) & (mean <= region["mean_upper"])
    inside &= (region["std_lower"] <= std) & (std <= region["std_upper"])
    yield verdicts("Frontier: region", group, [~inside], case)
    means, stds = _moments(case, np.linspace(0, 1, 2001))
    best = [means[stds <= limit].min() for limit in frontier.max_std]
    with noting_warnings() as caught:
        band = frontier.band()
    inside = (band["lower"] <= best) & (best <= band["upper"])
    yield verdicts("Frontier: band", group, [~inside], case).assign(warned=bool(caught))


def robust_without_noise() -> Tables:
    """An output so smooth that averaging is most of the error, and one with a kink."""
    space, e = {"d": (0, 1), "e": td.Uncertain(norm(0, 0.5))}, 0.5 * ndtri(_even(1)[:, 0])
    outputs = {
        "smooth": lambda d, e: (d - 0.3) ** 2 + (1 + d) * e + 0.5 * np.cos(2 * e),
        "kink": lambda d, e: (d - 0.3) ** 2 + abs(e + d - 0.3),
    }
    for seed in range(REPETITIONS):
        case, output = list(outputs.items())[seed % 2]
        X = qmc.LatinHypercube(2, rng=seed).random(40) * [1, 4] - [0, 2]
        y, true = output(*X.T), output(0.5, e)
        duals = {
            "a table": td.DualResponse(X, y, space=space),
            "Kriging": td.DualResponse(td.Kriging(X, y).fit(), space),
        }
        for name, dual in duals.items():
            found, moments = dual.fit(seed).evaluate({"d": 0.5}), [true.mean(), true.std()]
            yield from _solution_rows(f"Robust solution from {name}", "none", found, moments, case)


def robust_ego() -> Tables:
    for seed, case, _ in cycled("normal", SEARCHES):

        def simulate(x: Any, rng: np.random.Generator, case: Case = case) -> float:
            return _output(case, x["d"], x["e"], rng.normal())

        method = td.RobustEGO(td.robust.MinMean(max_std=1.05), 4, initial_points=56)
        found = td.minimize(simulate, _SPACE, 60, method=method, seed=seed, progress=False)
        yield from _solution_rows("RobustEGO", "normal", found, _moments(case, found.x["d"]))


_GROUPS = ("normal", "skewed")
EXPERIMENTS: list[Experiment] = [
    from_deterministic_kriging,
    *(partial(own, g) for own in (from_stochastic_kriging, from_simulators) for g in _GROUPS),
    robust_without_noise,
    *(partial(robust, r, g) for r in ("integrated", "regression", "two_models") for g in _GROUPS),
    robust_ego,
]
