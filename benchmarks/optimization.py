"""EGO beside the peers: how few runs it needs, and how fast it proposes."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import searches
from benchmarks.functions import FUNCTIONS
from benchmarks.measure import raced
from benchmarks.optimizers import OPTIMIZERS, PROPOSERS, trace


def classics() -> pd.DataFrame:
    """Runs to within 1% of the optimum.

    The median of 10 instances with default settings, initial design included, and in brackets the
    instances that got there within the budget: 120 runs for Hartmann 6, and 60 for the others. An
    instance moves each bound by up to a tenth of the range, and gives all the same random first
    point. Only torchdase transforms the output, so "untransformed" is it with `transform=False`.
    """

    def cell(library: str, name: str) -> str:
        runs = np.array([searches.runs_to_one_percent(library, name, i) for i in range(10)])
        median = f"{np.median(runs):g}" if np.isfinite(np.median(runs)) else "not reached"
        return f"{median} ({np.isfinite(runs).sum()})"

    names = list(searches.CLASSICS)
    return pd.DataFrame({lib: [cell(lib, name) for name in names] for lib in OPTIMIZERS}, names)


def bbob() -> pd.DataFrame:
    """COCO's 24 bbob functions.

    The best of 75 runs above the minimum, in 5 dimensions: the median over instances 1, 3 and 4.
    The defaults were chosen on instance 2. Each bound is moved outwards by up to 2, and all start
    at the same random point. Ranks are means over all 72 searches, with differences below 1e-8 as
    ties: first for torchdase among the peers, and then for it with `transform=False`.
    """
    cases = pd.MultiIndex.from_product([range(1, 25), (1, 3, 4)])
    regrets = {lib: [searches.bbob_regret(lib, *case) for case in cases] for lib in OPTIMIZERS}
    found = pd.DataFrame(regrets, cases).clip(lower=1e-8)
    table = found.groupby(level=0).median().rename(lambda number: f"f{number}")
    for label, other in [("mean rank", "untransformed"), ("untransformed rank", "torchdase")]:
        table.loc[label] = found.drop(columns=other).rank(axis=1).mean()
    return table


def batches() -> pd.DataFrame:
    """Five batches of 16.

    The best run above Hartmann 6's minimum, after 30 shared points, over ten seeds. A regret of
    0.119 is the local minimum. BoTorch picks greedily with qLogEI.
    """
    regrets = {lib: [searches.batch_regret(lib, seed) for seed in range(10)] for lib in PROPOSERS}
    return pd.DataFrame(regrets).agg(["median", "mean", "min", "max"]).T


def _seconds_a_step(library: str, seed: int) -> float:
    function, stamps = FUNCTIONS["Hartmann 6"], []

    def f(x: np.ndarray) -> float:
        stamps.append(time.perf_counter())
        return function.evaluate(x.clip(0, 1)[None])[0]

    trace(library, f, np.full(6, 0.5), 80, seed)
    return float(np.diff(stamps[29:]).mean())


def proposals() -> pd.DataFrame:
    """The time to propose.

    On Hartmann 6, fitting included. A step is the mean over runs 30 to 80 of an optimisation, and
    then over five seeds. The batch is 64 points from 200 runs; Optuna has no batches.
    """
    X, y = FUNCTIONS["Hartmann 6"].sample(200, 0)
    libraries = [*PROPOSERS, "Optuna"]
    steps = [{lib: _seconds_a_step(lib, seed) for lib in libraries} for seed in range(5)]
    calls = {lib: partial(propose, X, y, 64, 0) for lib, propose in PROPOSERS.items()}
    slowest = {"BoTorch": calls.pop("BoTorch")}
    batch = {lib: found[0] for lib, found in (raced(calls, 5) | raced(slowest, 1)).items()}
    table = pd.DataFrame({"a step, s": pd.DataFrame(steps).mean(), "64 points, s": batch})
    table = table.loc[libraries]
    for j, column in enumerate(list(table)):
        ratios = table[column] / table[column]["torchdase"]
        table.insert(2 * j + 1, column.replace(", s", ", times torchdase's"), ratios)
    return table
