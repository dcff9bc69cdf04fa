"""Batches for several objectives, beside BoTorch's qLogNEHVI."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import DTLZ2, ZDT3
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

from benchmarks.measure import raced
from benchmarks.optimizers import propose_torchdase
from benchmarks.traces import kept

# Each problem, and the point from which its hypervolume is measured.
PROBLEMS = {
    "DTLZ2, 2 objectives": (DTLZ2(6, 2), [1.1] * 2),
    "DTLZ2, 3 objectives": (DTLZ2(6, 3), [1.1] * 3),
    "ZDT3, 2 objectives": (ZDT3(6), [1.1] * 2),
}
_RUNS, _BATCH = 200, 64


def costs(name: str, unit: np.ndarray) -> np.ndarray:
    problem = PROBLEMS[name][0]
    return problem.evaluate_true(torch.lerp(*problem.bounds, torch.tensor(unit).clip(0, 1))).numpy()


def first_runs(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    X = qmc.LatinHypercube(PROBLEMS[name][0].dim, rng=seed).random(_RUNS)
    return X, costs(name, X)


def hypervolume(name: str, X: np.ndarray) -> float:
    reference = -torch.tensor(PROBLEMS[name][1], dtype=torch.float64)
    cells = DominatedPartitioning(reference, -torch.tensor(costs(name, X)))
    return float(cells.compute_hypervolume())


def botorch_hypervolume(name: str, seed: int) -> float:
    def search() -> float:
        X, Y = map(torch.tensor, first_runs(name, seed))
        torch.manual_seed(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = SingleTaskGP(X, -Y)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            reference = [-end for end in PROBLEMS[name][1]]
            criterion = qLogNoisyExpectedHypervolumeImprovement(
                model, reference, X, prune_baseline=True
            )
            bounds, options = torch.stack([0 * X[0], 0 * X[0] + 1]), {"maxiter": 200}
            new = optimize_acqf(criterion, bounds, _BATCH, 10, 512, options, sequential=True)[0]
        return hypervolume(name, torch.cat([X, new]).numpy())

    settings = {"criterion": "qLogNEHVI", "reference": PROBLEMS[name][1]}
    return kept("botorch", search, settings=settings, problem=name, runs=[_RUNS, _BATCH], seed=seed)


def _row(name: str) -> dict[str, float]:
    X, Y = first_runs(name, 0)
    outputs = {"all": Y, "last": Y[:, -1]}
    calls = {key: partial(propose_torchdase, X, own, _BATCH, 0) for key, own in outputs.items()}
    (several, new), (one, _) = raced(calls, 5).values()
    return {
        "seconds": several,
        "times one objective's": several / one,
        "hypervolume before": hypervolume(name, X),
        "after": hypervolume(name, np.vstack([X, new])),
        "after qLogNEHVI": botorch_hypervolume(name, 0),
    }


def pareto() -> pd.DataFrame:
    """64 proposals for several objectives.

    From one design of 200 runs in 6 inputs; the problems are BoTorch's, and the search was tuned
    with them in view. The time includes fitting, and is compared with that for the last objective
    alone. Hypervolumes are the true ones. Only qLogNEHVI is told the reference point.
    """
    return pd.DataFrame({name: _row(name) for name in PROBLEMS}).T
