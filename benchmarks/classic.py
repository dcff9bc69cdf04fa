"""Designs, regression and response surface methodology."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.spatial.distance import pdist
from smt.sampling_methods import LHS

import torchdase as td
from benchmarks.measure import timed


def maximin() -> pd.DataFrame:
    """Maximin Latin hypercubes.

    100 runs of 10 inputs; means over five seeds. A larger least distance is better, and a smaller
    φ10, which is the criterion of SMT's ESE.
    """
    makers = {
        "torchdase": lambda s: (
            td.designs.latin_hypercube(10, 100, criterion="maximin", seed=s).coded
        ),
        "SMT": lambda s: LHS(xlimits=np.array([[0.0, 1.0]] * 10), criterion="ese", seed=s)(100),
    }
    rows = {}
    for name, make in makers.items():
        found = [timed(partial(make, seed), 1) for seed in range(5)]
        rows[name] = np.mean(
            [[t, pdist(X).min(), (pdist(X) ** -10).sum() ** 0.1] for t, X in found], 0
        )
    return pd.DataFrame(rows, ["seconds", "least distance", "φ10"]).T


def regression() -> pd.DataFrame:
    """10,000 regression resamples.

    A second-order polynomial in 4 inputs, on a composite design with 10 replications. Each resample
    draws every point's runs anew. The loop fits statsmodels' OLS to the points' means. The error is
    that of the coefficients' standard errors against the exact sandwich formula.
    """
    design, rng = td.designs.central_composite(4), np.random.default_rng(0)
    X = np.asarray(design)
    runs = X.sum(1, keepdims=True) + (2 + X[:, :1]) * rng.normal(size=(len(X), 10))
    model = td.Polynomial(X.repeat(10, 0), runs.ravel(), degree=2).fit()
    first, second = np.triu_indices(4, 1)
    F = np.column_stack([np.ones(len(X)), X, X[:, first] * X[:, second], X**2])

    def loop() -> np.ndarray:
        centre = runs.mean(1)
        picks = (rng.integers(10, size=runs.shape) for _ in range(10_000))
        means = (np.take_along_axis(runs, pick, 1).mean(1) for pick in picks)
        return np.array(
            [sm.OLS(centre + (mean - centre) * (10 / 9) ** 0.5, F).fit().params for mean in means]
        )

    calls = {
        "torchdase": lambda: td.bootstrap(model, 10_000).to_frame().to_numpy(),
        "statsmodels": loop,
    }
    exact, rows = model.effects()["std_error"].to_numpy(), {}
    for name, call in calls.items():
        seconds, samples = timed(call)
        rows[name] = {
            "seconds": seconds,
            "largest error, %": 100 * np.abs(samples.std(0) / exact - 1).max(),
        }
    table = pd.DataFrame(rows).T
    table.insert(1, "times torchdase's", table["seconds"] / table["seconds"]["torchdase"])
    return table


def grsm() -> pd.DataFrame:
    """Generalised RSM.

    `td.problems.constrained_quadratic` with its noise, from (2.55, −0.95), over 20 seeds. Cost and
    feasibility are the true ones at the answer; the optimum is 22.96.
    """
    problem, rows = td.problems.constrained_quadratic, {}
    for budget in (100, 300, 1000):
        search = partial(
            td.minimize,
            problem,
            problem.space,
            budget,
            method=td.RSM([2.55, -0.95]),
            constraints=problem.constraints,
            progress=False,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", td.errors.StudyWarning)
            true = pd.DataFrame([problem(search(seed=seed).x) for seed in range(20)]).astype(float)
        feasible = (true["first"] <= 4) & (true["second"] <= 9)
        good = feasible & (true["cost"] <= 1.05 * problem.minimum)
        rows[f"{budget:,} runs"] = {
            "median cost": true["cost"].median(),
            "feasible": feasible.sum(),
            "feasible and within 5%": good.sum(),
        }
    return pd.DataFrame(rows).T
