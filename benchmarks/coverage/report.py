"""Runs the experiments, and sums them up."""

from __future__ import annotations

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import torch

from benchmarks.coverage import analyses, decisions, metamodels
from benchmarks.coverage.trials import REPETITIONS, Experiment

EXPERIMENTS = [*metamodels.EXPERIMENTS, *analyses.EXPERIMENTS, *decisions.EXPERIMENTS]


def run(experiment: Experiment) -> pd.DataFrame:
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.concat(experiment())


def _coverage_without_warning(trials: pd.DataFrame) -> float | str:
    """Of a row in which some trials warn and others do not."""
    silent = trials[trials["warned"] == 0]
    if len(silent) in (0, len(trials)):
        return ""
    weights = 1 / trials.groupby("case")["case"].transform("size")[trials["warned"] == 0]
    return round(100 * np.average(silent["covered"], weights=weights), 1)


def summary(trials: pd.DataFrame) -> pd.DataFrame:
    """Each case counts equally, whatever its number of repetitions."""
    columns = ["below", "above", "wrong", "error", "squared", "width", "score", "warned"]
    trials = trials.reindex(columns=["name", "group", "case", *columns])
    trials["covered"] = 1 - trials["wrong"].fillna(trials["below"] + trials["above"])
    trials[columns] = trials[columns].astype(float).replace([np.inf, -np.inf], np.nan)
    rows = {}
    order = {name: place for place, name in enumerate(trials["name"].unique())}
    groups = trials.groupby(["name", "group"])
    for (name, group), own in sorted(groups, key=lambda item: order[item[0][0]]):
        cases = own.groupby("case")
        means, sizes = cases[["covered", *columns]].mean(), cases.size()
        error = np.sqrt((cases["covered"].var() / sizes).sum()) / len(sizes)
        ends = f"{100 * means['covered'].min():.0f} to {100 * means['covered'].max():.0f}"
        rows[name, group] = {
            "noise": group,
            "covers, %": f"{100 * means['covered'].mean():.1f} ± {100 * error:.1f}",
            "by case": ends if len(sizes) > 1 and sizes.min() >= REPETITIONS / 6 else "",
            "below": round(100 * means["below"].mean(), 1),
            "above": round(100 * means["above"].mean(), 1),
            "bias": round((means["error"] / np.sqrt(means["squared"])).mean(), 2),
            "width": np.exp(np.log(means["width"]).mean()),
            "score": np.exp(np.log(means["score"]).mean()),
            "warned, %": round(100 * means["warned"].mean()) or "",
            "covers unwarned, %": _coverage_without_warning(own),
        }
    table = pd.DataFrame(rows.values())
    return table.set_axis([name for name, _ in rows])


def coverage() -> pd.DataFrame:
    """Coverage of every 90% interval, and size of every test.

    Random simulators come from 18 cases, which cross normal, exponential and lognormal noise with
    3, 5 and 20 replications, with and without common random numbers (CRN). Noise that is constant
    or in proportion to the mean, and smooth, rough and queue-like responses, are spread over them.
    "Skewed" has the cases from 5 replications on. Metamodels have at least 300 repetitions of each
    case; other rows have 300 that take the cases in turn, whole searches 120, and deterministic
    Kriging 50 designs of each of twelve functions that had no part in its tuning.

    Coverage has its Monte Carlo error, and its range over the cases. "Below" and "above" say in
    percent where the truth lay when it was missed. Bias is over the root mean squared error. The
    score is the width plus 20 times any miss; both are geometric means over the cases. A test
    covers when it keeps a true hypothesis at α = 0.1; Bonferroni's inequality makes some
    conservative. The intervals were developed on the random cases.
    """
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return summary(pd.concat(pool.map(run, EXPERIMENTS)))
