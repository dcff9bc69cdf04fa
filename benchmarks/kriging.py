"""Fitting and bootstrapping Kriging, beside the peers."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pylibkriging

import torchdase as td
from benchmarks import peers
from benchmarks.functions import FUNCTIONS
from benchmarks.measure import reference, timed


def rmse(predicted: np.ndarray, true: np.ndarray) -> float:
    return float(np.sqrt(np.mean((predicted - true) ** 2)))


def _bootstrap_row(name: str, n: int) -> dict[str, float]:
    X, y = FUNCTIONS[name].sample(n, 0)
    model = td.Kriging(X, y, correlation="gaussian", estimator="ml").fit()
    ours, boot = timed(lambda: td.bootstrap(model, 1000))
    start = {"theta": model.lengthscales.numpy()[None]}
    resamples = boot.resamples.numpy()
    theirs, fits = timed(
        lambda: [pylibkriging.Kriging(row, X, "gauss", parameters=start) for row in resamples], 2
    )
    lengthscales = boot.to_frame().filter(like="lengthscale").to_numpy()
    gains = np.array(
        [
            fit.logLikelihoodFun(row, False, False)[0] - fit.logLikelihood()
            for fit, row in zip(fits, lengthscales, strict=True)
        ]
    )
    return {
        "torchdase s": ours,
        "libKriging s": theirs,
        "times as fast": theirs / ours,
        "mean gain in log likelihood": gains.mean(),
        "% better by 0.1": 100 * (gains > 0.1).mean(),
        "% worse by 0.1": 100 * (gains < -0.1).mean(),
    }


def bootstrap() -> pd.DataFrame:
    """1,000 bootstrap refits.

    Gaussian correlation and maximum likelihood. libKriging refits the same resamples in a loop,
    starting from the same parameters. Both likelihoods are computed by libKriging.
    """
    cases = [("Hartmann 3", 40), ("Ishigami", 40), ("borehole", 80), ("robot arm", 80)]
    labels = [f"{name}, n = {n}, k = {FUNCTIONS[name].k}" for name, n in cases]
    return pd.DataFrame([_bootstrap_row(*case) for case in cases], labels)


def fit() -> pd.DataFrame:
    """One fit.

    The borehole function, k = 8. torchdase and libKriging use the Gaussian correlation, and the
    others their defaults. The error is the RMSE at 2,000 new points.
    """
    new, true = FUNCTIONS["borehole"].sample(2000, 999)
    fitters = {
        "torchdase": partial(peers.fit_torchdase, correlation="gaussian"),
        "libKriging": peers.fit_libkriging,
        "egobox": peers.fit_egobox,
        "BoTorch": peers.fit_botorch,
    }
    rows = {}
    for n in (80, 400):
        X, y = FUNCTIONS["borehole"].sample(n, 0)
        fits = {name: timed(partial(fitter, X, y)) for name, fitter in fitters.items()}
        for name, (seconds, predict) in fits.items():
            ratio = seconds / fits["torchdase"][0]
            rows[f"n = {n}, {name}"] = [seconds, ratio, rmse(predict(new), true)]
    return pd.DataFrame(rows, ["seconds", "times torchdase's", "error"]).T


def _errors(X: np.ndarray, y: np.ndarray, new: np.ndarray, true: np.ndarray) -> pd.Series:
    fitters = {"torchdase": peers.fit_torchdase, **peers.PEERS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.Series({name: rmse(f(X, y)(new), true) for name, f in fitters.items()})


def accuracy() -> pd.DataFrame:
    """Accuracy of the default model.

    Test RMSE over the best peer's, so below 1 is better than every peer. Functions have 10 points
    for each input and 2,000 test points; the RMSE is the geometric mean over five designs. `irsn5d`
    is the MORET criticality data of Y. Richet (IRSN), whose test set extrapolates.
    """
    errors = {}
    for name, function in FUNCTIONS.items():
        test = function.sample(2000, 999)
        designs = [_errors(*function.sample(10 * function.k, seed), *test) for seed in range(5)]
        errors[name] = np.exp(np.log(pd.DataFrame(designs)).mean())
    tables = (reference(f"irsn5d_{part}.csv") for part in ("train", "test"))
    parts = ((table.drop(columns="keff").to_numpy(), table["keff"].to_numpy()) for table in tables)
    errors["irsn5d"] = _errors(*(array for part in parts for array in part))
    table = pd.DataFrame(errors).T
    table = table.div(table.drop(columns="torchdase").min(axis=1), axis=0)
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return table


def ato() -> pd.DataFrame:
    """Stochastic Kriging on the assemble-to-order simulator.

    The data of Binois and Gramacy: 1,000 sites in 8 inputs with 1 to 10 replications. The error is
    the RMSE on the means of 1,000 test sites. The peers get torchdase's variance of each mean.
    """
    train, test = reference("ato_train.csv"), reference("ato_test.csv").groupby("site").mean()
    inputs = [name for name in train if name.startswith("b")]
    seconds, model = timed(lambda: td.StochasticKriging(train[inputs], train["y"]).fit(), 1)
    true = test["y"].to_numpy()
    rows = {"torchdase": [seconds, rmse(model.predict(test).mean.numpy(), true)]}
    X, y = model.train_inputs[0].numpy(), model.train_targets.numpy()
    low, width, noise = X.min(0), np.ptp(X, axis=0), model.likelihood.noise.detach().numpy()
    new = (test[inputs].to_numpy() - low) / width
    for name, fitter in peers.NOISY_PEERS.items():
        seconds, predict = timed(partial(fitter, (X - low) / width, y, noise), 1)
        rows[name] = [seconds, rmse(predict(new), true)]
    return pd.DataFrame(rows, ["seconds", "error"]).T
