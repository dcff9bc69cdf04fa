"""The intervals of Kriging, polynomials and their bootstraps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

import torchdase as td
from benchmarks.coverage.cases import CASES, NOISES, Case
from benchmarks.coverage.trials import (
    REPETITIONS,
    Experiment,
    cycled,
    group_of,
    intervals,
    noting_warnings,
)
from benchmarks.functions import HELD_OUT

Tables = Iterator[pd.DataFrame]
# Under common random numbers all of a repetition's intervals miss together, so it takes more.
_MORE_FOR_CRN = 3


def slopes(function: Callable[[np.ndarray], np.ndarray], X: np.ndarray) -> np.ndarray:
    steps = 1e-6 * np.eye(X.shape[1])
    return np.stack([(function(X + h) - function(X - h)) / 2e-6 for h in steps], -1)


def spread(k: int, count: int) -> np.ndarray:
    return 0.01 + 0.98 * qmc.Sobol(k, rng=0).random(count)


def quadratic(X: np.ndarray) -> np.ndarray:
    return 1 + X[..., 0] + 2 * X[..., -1] ** 2


def _rows(name: str, case: Case, found: Any, true: np.ndarray, **options: Any) -> pd.DataFrame:
    with noting_warnings() as caught:
        ends = found.interval(0.9, **options)
    return intervals(name, group_of(case), found.mean, ends, true, len(found.mean), case, caught)


def _of_model(
    name: str, case: Case, model: Any, mean: Callable[[np.ndarray], np.ndarray], resamples: int
) -> Tables:
    new, rng = spread(case.own.k, 32), np.random.default_rng(1)
    prediction, boot = model.predict(new), td.bootstrap(model, resamples)
    runs = mean(new) + case.std(new) * case.errors(rng.normal(size=(len(prediction.mean), 32)))
    yield _rows(f"{name}: mean", case, prediction, mean(new))
    yield _rows(f"{name}: future run", case, prediction, runs, future_run=True)
    yield _rows(f"{name}: bootstrap", case, boot.predict(new[:16]), mean(new[:16]))
    yield _rows(f"{name}: bootstrap gradient", case, boot.gradient(new[:8]), slopes(mean, new[:8]))


def stochastic_kriging(case: Case) -> Tables:
    count = REPETITIONS * (_MORE_FOR_CRN if case.crn else 1)
    X, y, streams = case.runs(count, np.random.default_rng(CASES.index(case)))
    model = td.StochasticKriging(X, y[..., None], streams=streams).fit()
    yield from _of_model("Stochastic Kriging", case, model, case.own.mean, 40)


def polynomial(case: Case) -> Tables:
    """With the case's noise, and a mean that the polynomial can have."""
    X, y, streams = case.runs(4 * REPETITIONS, np.random.default_rng(CASES.index(case)))
    y = (y - case.own.mean(X) + quadratic(X))[..., None]
    model = td.Polynomial(X, y, 2, streams=streams).fit()
    yield from _of_model("Polynomial", case, model, quadratic, 200)
    kinds = ["auto", "bootstrap", "jackknife"] + ["ewls", "jackknifed_ewls"] * (not case.crn)
    for kind in kinds:
        yield _effects(kind, case, X, y, streams)


def _effects(kind: str, case: Case, X: np.ndarray, y: np.ndarray, streams: Any) -> pd.DataFrame:
    true = td.Polynomial(X, quadratic(X), 2).fit().coefficients
    with noting_warnings() as caught:
        own = td.Polynomial(X, y, 2, streams=streams, inference=kind, n_resamples=200).fit()
        table = own.effects()
    name, ends = f"Polynomial: effects, {kind}", (table["lower"], table["upper"])
    count = len(table) // len(true)
    return intervals(name, group_of(case), table["estimate"], ends, true, count, case, caught)


def generalized(noise: str) -> Tables:
    """It needs more streams than points. Each fit is by itself, to see which ones warn."""
    case = Case(noise, 20, True, True, "queue")
    X, runs, streams = case.runs(REPETITIONS, np.random.default_rng(0))
    for y in runs - case.own.mean(X) + quadratic(X):
        yield _effects("gls", case, X, y, streams)


def monotone(group: str) -> Tables:
    new = spread(1, 16)
    for _, case, rng in cycled(group):
        X = np.linspace(0, 1, 7).repeat(case.replications)[:, None]
        y = quadratic(X) * (1 + 0.25 * case.scores(1, 7, rng)[0])
        options: dict[str, Any] = {"monotone": "increasing", "n_resamples": 100}
        makers = {
            "Stochastic Kriging": lambda X=X, y=y, o=options, c=case: td.StochasticKriging(
                X, y, streams=c.streams(7), **o
            ).fit(),
            "Polynomial": lambda X=X, y=y, o=options, c=case: td.bootstrap(
                td.Polynomial(X, y, 2, streams=c.streams(7)).fit(), **o
            ),
        }
        for name, make in makers.items():
            try:
                found = make().predict(new)
            except td.errors.FitError:
                continue
            with noting_warnings() as caught:
                ends = found.interval()
            yield intervals(
                f"{name}: monotone", group, found.mean, ends, quadratic(new), warned=caught
            )


def quantile() -> Tables:
    case, new = Case("exponential", 100, False, True, "queue"), spread(1, 16)
    X, y, _ = case.runs(REPETITIONS, np.random.default_rng(0))
    found = td.StochasticKriging(X, y[..., None], quantile=0.9).fit().predict(new)
    true = case.own.mean(new) + case.std(new) * (np.log(10) - 1)
    yield _rows("Stochastic Kriging: 0.9 quantile", case, found, true)


def deterministic(name: str) -> Tables:
    """Ten points for each input, and outputs in units of their own deviation."""
    function, count = HELD_OUT[name], REPETITIONS // len(HELD_OUT) * 2
    new = spread(function.k, 128)
    scale = function.evaluate(new).std()
    X, y = map(
        np.stack, zip(*(function.sample(10 * function.k, s) for s in range(count)), strict=True)
    )
    model = td.Kriging(X, y[..., None] / scale).fit()
    boot, true = td.bootstrap(model, 30), function.evaluate(new) / scale
    for label, found, own in [
        ("mean", model.predict(new), true),
        ("bootstrap", boot.predict(new), true),
        (
            "bootstrap gradient",
            boot.gradient(new[:16]),
            slopes(function.evaluate, new[:16]) / scale,
        ),
    ]:
        yield intervals(f"Kriging: {label}", "none", found.mean, found.interval(), own, count, name)


EXPERIMENTS: list[Experiment] = [
    *(partial(deterministic, name) for name in HELD_OUT),
    *(partial(stochastic_kriging, case) for case in CASES),
    quantile,
    *(partial(polynomial, case) for case in CASES),
    *(partial(generalized, noise) for noise in NOISES),
    *(partial(monotone, group) for group in ("normal", "skewed")),
]
