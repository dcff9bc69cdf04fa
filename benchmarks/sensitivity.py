"""Screening, Sobol indices, risk and sequential designs."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample

import torchdase as td
from benchmarks.functions import FUNCTIONS
from benchmarks.measure import timed
from torchdase._data.columns import Outputs
from torchdase.sensitivity.indices import Plan, analyse
from torchdase.sensitivity.shares import BLOCKS

BOREHOLE = FUNCTIONS["borehole"].evaluate
CUBE = td.Space([(0, 1)] * 8)
PROBLEM = {"num_vars": 8, "names": list(CUBE), "bounds": [[0, 1]] * 8}


def _by_sampling(n: int, seed: int = 0) -> tuple[Plan, np.ndarray]:
    plan = Plan.read(CUBE, n, None, False, seed)
    return plan, BOREHOLE(plan.points(plan.pairs())).reshape(n, -1)


def _intervals(plan: Plan, y: np.ndarray) -> np.ndarray:
    """The first-order and total indices, their lower ends, and their upper ends."""
    sums = np.array(
        [plan.sums((y - y.mean())[None, None, block::BLOCKS]) for block in range(BLOCKS)]
    )
    return analyse(plan, sums, Outputs(("y",), True), 1000, None, None).interval().to_numpy().T


def _true_indices() -> np.ndarray:
    return _intervals(*_by_sampling(2**18, 9))[0]


def _salib(y: np.ndarray, resamples: int = 1000) -> np.ndarray:
    found = salib_analyze.analyze(
        PROBLEM, y, calc_second_order=False, num_resamples=resamples, conf_level=0.9, seed=1
    )
    indices, half = (np.append(found[f"S1{part}"], found[f"ST{part}"]) for part in ("", "_conf"))
    return np.array([indices, indices - half, indices + half])


def _salib_runs(n: int, seed: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return BOREHOLE(salib_sample.sample(PROBLEM, n, calc_second_order=False, seed=seed))


def sobol() -> pd.DataFrame:
    """Sobol analysis with 1,000 bootstrap resamples.

    Borehole, 4,096 base samples. The analysis starts from the outputs; the whole call also samples
    and simulates, and for torchdase keeps all 40,960 runs as a study. The error is the largest over
    first-order and total indices, against 262,144 base samples, as a mean over 20 seeds.

    SALib's estimates are more precise, because it spends all runs on one Sobol sequence. torchdase
    spends them on four independent ones, whose spread shows the real error. SALib resamples its
    points as if they were independent, so its 90% intervals are far wider than its error.
    """
    true, (plan, y) = _true_indices(), _by_sampling(4096)
    theirs = _salib_runs(4096, 0)
    batched = td.vectorized(lambda X: BOREHOLE(X.numpy()))
    calls = {
        "torchdase": (
            lambda: _intervals(plan, y),
            lambda: td.sobol(batched, CUBE, 4096, progress=False),
        ),
        "SALib": (lambda: _salib(theirs), lambda: _salib(_salib_runs(4096, 0))),
    }
    found = {
        "torchdase": [_intervals(*_by_sampling(4096, seed)) for seed in range(10, 30)],
        "SALib": [_salib(_salib_runs(4096, seed), 100) for seed in range(10, 30)],
    }
    rows = {}
    for name, (analysis, whole) in calls.items():
        estimates, low, high = np.stack(found[name], 1)
        rows[name] = {
            "analysis, s": timed(analysis)[0],
            "whole call, s": timed(whole)[0],
            "error": np.abs(estimates - true).max(1).mean(),
            "widest interval": (high - low).max(1).mean(),
            "% covered": 100 * ((low <= true) & (true <= high)).mean(),
        }
    return pd.DataFrame(rows).T


def few_runs() -> pd.DataFrame:
    """Answers from few runs.

    Medians over ten seeds. Borehole: the largest error of the first-order and total indices. The
    four-branch system: the error of its failure probability against 50 million plain samples,
    after `td.explore(threshold=0)`. The queue: the RMSE of the mean wait over traffic 0.1 to 0.9,
    from 15 points with 10 replications.
    """
    true, rows = _true_indices(), {}
    system, queue, rng = td.problems.four_branch, td.problems.mm1, np.random.default_rng(0)
    failure = np.mean([(system(rng.standard_normal((10**6, 2))) < 0).mean() for _ in range(50)])
    traffic = np.linspace(0.1, 0.9, 81)

    def queue_error(model: td.Kriging) -> float:
        return np.sqrt(
            np.mean((model.predict(traffic).mean.numpy() - traffic / (1 - traffic)) ** 2)
        )

    for seed in range(10):
        indices = td.sobol(FUNCTIONS["borehole"].sample(150, seed), CUBE, seed=seed)
        model = td.explore(system, system.space, 200, threshold=0, seed=seed, progress=False).model
        sequential = td.explore(
            queue,
            queue.space,
            150,
            criterion="bootstrap",
            replications=10,
            seed=seed,
            progress=False,
        )
        runs = td.evaluate(
            queue,
            td.designs.latin_hypercube(queue.space, 15, seed=seed),
            10,
            seed=seed,
            progress=False,
        )
        rows[seed] = {
            "borehole: Kriging on 150 runs": np.abs(
                np.append(indices.first_order, indices.total) - true
            ).max(),
            "borehole: SALib with 1,500 runs": np.abs(
                _salib(_salib_runs(150, seed), 2)[0] - true
            ).max(),
            "four-branch: 200 runs, error in %": 100
            * abs(td.risk(model, system.space, below=0).probability().value / failure - 1),
            "queue: bootstrapped sequential design": queue_error(sequential.model),
            "queue: Latin hypercube": queue_error(
                td.StochasticKriging(runs[["traffic"]], runs["y"]).fit()
            ),
            "queue: % of sequential runs above traffic 0.7": 100
            * (sequential.history["traffic"] > 0.7).mean(),
        }
    return pd.DataFrame(rows).T.agg(["median", "min", "max"]).T


def screening(repetitions: int = 1000) -> pd.DataFrame:
    """Error rates of sequential bifurcation.

    16 inputs with independent noise of deviation 1, over 1,000 repetitions: two effects exactly at
    the threshold of 2, and two exactly at `detect` = 4. Promised: at most 5% false, and for
    the sequential test at least 90% found.
    """
    effects = np.array([0, 2, 0, 0, 4, 0, 0, 0, 0, 0, 2, 0, 0, 0, 4, 0.0])
    simulate, rows = td.vectorized(lambda X, rng: X.numpy() @ effects + rng.normal(size=len(X))), {}
    for name, options in {
        "sequential": {"detect": 4, "power": 0.9, "replications": 5},
        "10 replications": {},
    }.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", td.errors.StudyWarning)
            results = [
                td.screen(simulate, [(0, 1)] * 16, 2, crn=False, seed=s, progress=False, **options)
                for s in range(repetitions)
            ]
        found = np.array(
            [[f"x{j + 1}" in result.important for j in range(16)] for result in results]
        )
        rows[name] = {
            "% false": 100 * found[:, effects == 2].mean(),
            "% found": 100 * found[:, effects == 4].mean(),
            "mean runs": np.mean([len(r.history) for r in results]),
        }
    return pd.DataFrame(rows).T
