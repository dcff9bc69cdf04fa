"""Kriging's accuracy, beside the peers."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import pandas as pd

import torchdase as td
from benchmarks import peers
from benchmarks.functions import FUNCTIONS, FURTHER, Function
from benchmarks.measure import reference, timed


def rmse(predicted: np.ndarray, true: np.ndarray) -> float:
    return float(np.sqrt(np.mean((predicted - true) ** 2)))


def _errors(X: np.ndarray, y: np.ndarray, new: np.ndarray, true: np.ndarray) -> pd.Series:
    fitters = {"torchdase": peers.fit_torchdase, **peers.PEERS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.Series({name: rmse(f(X, y)(new), true) for name, f in fitters.items()})


def accuracy() -> pd.DataFrame:
    """Accuracy of the default model.

    Test RMSE over the best peer's, so below 1 is better than every peer. Functions have 10 points
    for each input and 2,000 test points; the RMSE is the geometric mean over five designs. `irsn5d`
    is the MORET criticality data of Y. Richet (IRSN), whose test set extrapolates. The defaults
    were chosen on the problems down to that one, and not on the eight below it. libKriging gets
    the likelier of two fits: with its default bounds on the lengthscales, and with 100 times those.
    """

    def over_designs(function: Function) -> pd.Series:
        test = function.sample(2000, 999)
        designs = [_errors(*function.sample(10 * function.k, seed), *test) for seed in range(5)]
        return np.exp(np.log(pd.DataFrame(designs)).mean())

    errors = {name: over_designs(function) for name, function in FUNCTIONS.items()}
    tables = (reference(f"irsn5d_{part}.csv") for part in ("train", "test"))
    parts = ((table.drop(columns="keff").to_numpy(), table["keff"].to_numpy()) for table in tables)
    errors["irsn5d"] = _errors(*(array for part in parts for array in part))
    errors |= {name: over_designs(function) for name, function in FURTHER.items()}
    table = pd.DataFrame(errors).T
    table = table.div(table.drop(columns="torchdase").min(axis=1), axis=0)
    for label, names in [("chosen on", [*FUNCTIONS, "irsn5d"]), ("held out", list(FURTHER))]:
        table.loc[f"geometric mean, {label}"] = np.exp(np.log(table.loc[names]).mean())
    return table


def ato() -> pd.DataFrame:
    """Stochastic Kriging on the assemble-to-order simulator.

    The data of Binois and Gramacy: 1,000 sites in 8 inputs with 1 to 10 replications. The error is
    the RMSE on the means of 1,000 test sites. The peers get torchdase's variance of each mean,
    and the product form of the Matérn correlation, which suits these data far better.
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
