"""Multi-fidelity Kriging with very few fine runs."""

from __future__ import annotations

import hashlib
import importlib
import importlib.metadata
import sys
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import gmean, norm, qmc

import torchdase as td
from benchmarks.fidelity_pairs import Pair
from benchmarks.held_out_pairs import HELD_OUT
from benchmarks.linked import covered, fitted_mfk, relative_error
from benchmarks.measure import device
from benchmarks.traces import kept

_FIRST_SEED = 500


def _published() -> dict[str, Pair]:
    """The bi-fidelity functions of the package `mf2`, on the unit cube."""
    # It asks `pkg_resources` for its own version, and setuptools no longer has that module.
    stand_in = SimpleNamespace(get_distribution=importlib.metadata.distribution)
    with mock.patch.dict(sys.modules, pkg_resources=stand_in):
        functions = importlib.import_module("mf2").bi_fidelity_functions

    def on_cube(function: Any, level: str, X: np.ndarray) -> np.ndarray:
        return function[level](function.l_bound + X * (function.u_bound - function.l_bound))

    return {
        function.name.lower(): Pair(
            function.ndim, partial(on_cube, function, "low"), partial(on_cube, function, "high")
        )
        for function in functions
    }


def _trial(name: str, pair: Pair, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    fine = qmc.LatinHypercube(pair.k, rng=rng).random(3 * pair.k)
    shared = fine if seed % 2 else fine[:0]
    cheap = qmc.LatinHypercube(pair.k, rng=rng).random(10 * pair.k - len(shared))
    X = [np.vstack([cheap, shared]), fine]
    y = [pair.cheap(X[0]), pair.fine(X[1])]
    new = rng.random((500, pair.k))
    true = pair.fine(new)

    def of_mfk() -> dict[str, float]:
        model = fitted_mfk(X, y)
        mean = model.predict_values(new).ravel()
        reach = norm.isf(0.05) * np.sqrt(model.predict_variances(new).ravel().clip(0))
        inside = abs(mean - true) <= reach
        return {"MFK's error": relative_error(mean, true), "MFK's % covered": 100 * inside.mean()}

    runs = hashlib.sha256(np.concatenate(y).astype("<f4").tobytes()).hexdigest()[:12]
    prediction = td.MultiFidelityKriging(X, y, device=device()).fit().predict(new)
    return {
        "error": relative_error(prediction.mean, true),
        "% covered": covered(prediction, true),
        **kept("smt", of_mfk, model="MFK from 1", problem=name, seed=seed, runs=runs),
    }


def _row(name: str, pair: Pair) -> dict[str, float]:
    seeds = range(_FIRST_SEED, _FIRST_SEED + (10 if pair.k <= 3 else 4))
    trials = pd.DataFrame([_trial(name, pair, seed) for seed in seeds])
    mean, median = trials.mean(), trials.median()
    return {
        "error": mean["error"],
        "MFK's error": mean["MFK's error"],
        "ratio": mean["error"] / mean["MFK's error"],
        "ratio of medians": median["error"] / median["MFK's error"],
        "% covered": mean["% covered"],
        "MFK's % covered": mean["MFK's % covered"],
    }


def mf2() -> pd.DataFrame:
    """Multi-fidelity Kriging with three fine runs an input, beside SMT's MFK.

    With k inputs there are 10k cheap runs and 3k fine ones, in Latin hypercubes that are nested
    for half of the seeds. There are ten seeds up to three inputs, and four beyond. The error is the
    RMSE at 500 random points over the output's standard deviation, as a mean over the seeds. MFK
    has its Gaussian correlation and ten starts, from θ = 1. Intervals are for 90%.

    The first eleven functions are those of the package `mf2`, and were used with other seeds while
    the model was designed. The other eleven, from `benchmarks/held_out_pairs.py`, were first tried
    when it was finished. Two changes came later: a floor for the intervals, after friedman's had
    covered 51%, and lower odds of a coupling from k + 5 runs on, for the sake of useless levels.
    The rows "all" have means of the percentages, and else geometric means.
    """
    tables = []
    for label, pairs in (("all of mf2", _published()), ("all held out", HELD_OUT)):
        table = pd.DataFrame({name: _row(name, pair) for name, pair in pairs.items()}).T
        table.loc[label] = table.apply(lambda v: v.mean() if "%" in v.name else gmean(v))
        tables.append(table)
    return pd.concat(tables)
