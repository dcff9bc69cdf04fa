"""Intervals, varying noise, known shape and gradients."""

from __future__ import annotations

import warnings

import egobox
import numpy as np
import pandas as pd
import pylibkriging
import torch

import torchdase as td
from benchmarks.functions import FUNCTIONS, HELD_OUT
from benchmarks.kriging import rmse
from benchmarks.measure import reference
from benchmarks.peers import botorch_model

Ends = tuple[np.ndarray, np.ndarray]


def _normal(mean: np.ndarray, std: np.ndarray) -> Ends:
    return mean.ravel() - 1.6449 * std.ravel(), mean.ravel() + 1.6449 * std.ravel()


def _all_intervals(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> dict[str, Ends]:
    prediction, gpx = td.Kriging(X, y).fit().predict(new), egobox.Gpx.builder(seed=0).fit(X, y)
    theirs = botorch_model(X, y)
    with torch.no_grad():
        posterior = theirs.posterior(torch.tensor(new)[:, None])
    found = {
        "torchdase": tuple(end.numpy() for end in prediction.interval(0.9)),
        "torchdase, textbook": tuple(
            end.numpy() for end in prediction.interval(0.9, textbook=True)
        ),
        "egobox": _normal(gpx.predict(new), np.sqrt(gpx.predict_var(new).clip(0))),
        "BoTorch": _normal(posterior.mean.numpy(), posterior.variance.sqrt().numpy()),
    }
    for kernel in ("gauss", "matern5_2", "matern3_2"):
        found[f"libKriging {kernel}"] = _normal(
            *pylibkriging.Kriging(y, X, kernel).predict(new, True, False, False)[:2]
        )
    return found


def intervals() -> pd.DataFrame:
    """Deterministic Kriging's 90% intervals, beside the peers'.

    Thirteen functions with 10 points for each input, ten designs each. The miss is how far a
    function's coverage is from 90%, averaged over them. The interval score is width plus a penalty
    for misses, so less is better; it is a geometric mean, relative to torchdase's. The method was
    chosen on these functions and on `DEVELOPMENT`; the last columns are for twelve that had no part
    in it.
    """
    rows = []
    for name, function in (FUNCTIONS | HELD_OUT).items():
        new, true = function.sample(1000, 999)
        for seed in range(10):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = _all_intervals(*function.sample(10 * function.k, seed), new)
            for library, (low, high) in found.items():
                outside = np.maximum(low - true, true - high).clip(0)
                rows.append(
                    (
                        name,
                        library,
                        100 * (outside == 0).mean(),
                        np.log((high - low + 20 * outside).mean()),
                    )
                )
    means = pd.DataFrame(rows).groupby([0, 1], sort=False).mean()
    coverage, scores = means[2].unstack(sort=False), means[3].unstack(sort=False)
    miss, scores = (coverage - 90).abs(), scores.sub(scores["torchdase"], axis=0)
    familiar, held_out = list(FUNCTIONS), list(HELD_OUT)
    columns = {
        "coverage, %": coverage.loc[familiar].mean(),
        "miss, points": miss.loc[familiar].mean(),
        "interval score": np.exp(scores.loc[familiar].mean()),
    }
    return pd.DataFrame(
        columns
        | {
            "held out: miss": miss.loc[held_out].mean(),
            "held out: score": np.exp(scores.loc[held_out].mean()),
        }
    )


def heteroscedastic() -> pd.DataFrame:
    """Noise that varies, on the assemble-to-order simulator.

    The score is the mean over the test runs of −(z − μ)²/s² − ln s², on standardised outputs, so
    more is better. hetGP's is the figure that Binois and Gramacy published, and was not measured
    here: with its default settings, the Python port stops well short of it.
    """
    train, test = reference("ato_train.csv"), reference("ato_test.csv")
    X, new = ((table.filter(like="b").to_numpy() - 1) / 19 for table in (train, test))
    y, z = ((table["y"].to_numpy() - 43.222804) / 1229.503967**0.5 for table in (train, test))

    found = td.StochasticKriging(X, y).fit().predict(new)
    mean, variance = found.mean.numpy(), (found.variance + found.noise_variance).numpy()
    score = np.mean(-((z - mean) ** 2) / variance - np.log(variance))
    return pd.DataFrame({"score": {"torchdase": score, "hetGP, published": 3.3934}})


def known_shape() -> pd.DataFrame:
    """Monotone Kriging on the M/M/1 queue.

    Five traffic rates from 0.1 to 0.9 with five replications of 1,000 customers, over 100
    repetitions. Coverage is that of 90% intervals for the mean wait at 25 rates. Ordinary Kriging
    is fitted to the averages, with its textbook interval. All have the Gaussian correlation but the
    last. Repetitions with too few accepted resamples are left out of that row, and counted.
    """
    new, rows = np.linspace(0.11, 0.89, 25), []
    true = new / (1 - new)
    for seed in range(100):
        runs = td.evaluate(
            td.problems.mm1, {"traffic": np.linspace(0.1, 0.9, 5)}, 5, seed=seed, progress=False
        )
        X = runs[["traffic"]]
        y = runs["y"]
        means = runs.groupby("traffic", as_index=False)["y"].mean()
        models = {
            "ordinary Kriging": td.Kriging(means[["traffic"]], means["y"], correlation="gaussian"),
            "monotone": td.StochasticKriging(X, y, correlation="gaussian", monotone="increasing"),
            "monotone, default correlation": td.StochasticKriging(X, y, monotone="increasing"),
        }
        for name, model in models.items():
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    prediction = model.fit(seed).predict(new)
            except td.errors.FitError:
                continue
            low, high = (
                end.numpy() for end in prediction.interval(0.9, textbook=name.startswith("ord"))
            )
            rows.append(
                {
                    "model": name,
                    "fitted": 1,
                    "monotone, %": 100.0 * bool((prediction.mean.diff() >= 0).all()),
                    "coverage, %": 100 * np.mean((low < true) & (true < high)),
                    "width": np.mean(high - low),
                    "RMSE": rmse(prediction.mean.numpy(), true),
                }
            )
    groups = pd.DataFrame(rows).groupby("model", sort=False)
    return groups.mean().assign(fitted=groups.size())


def gradients() -> pd.DataFrame:
    """Gradient-enhanced Kriging.

    Test RMSE from 20 runs, with and without their exact gradients; medians over ten designs.
    """
    rows = {}
    for name in ("borehole", "piston", "Hartmann 3"):
        function, errors = FUNCTIONS[name], []
        new, true = function.sample(2000, 999)
        for seed in range(10):
            X, y = function.sample(20, seed)
            steps = 1e-6 * np.eye(function.k)
            slopes = (
                np.column_stack(
                    [function.evaluate(X + h) - function.evaluate(X - h) for h in steps]
                )
                / 2e-6
            )
            errors.append(
                [
                    rmse(td.Kriging(X, y, gradients=g).fit().predict(new).mean.numpy(), true)
                    for g in (None, slopes)
                ]
            )
        rows[name] = [*np.median(errors, 0), np.median([b / a for a, b in errors])]
    return pd.DataFrame(rows, ["without", "with", "ratio"]).T
