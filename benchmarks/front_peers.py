"""Other solvers for two noisy objectives. Each returns its Pareto set, (settings, inputs)."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import optuna
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import is_non_dominated
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

from benchmarks.solved_simulators import Solved
from benchmarks.traces import kept

_REPLICATIONS, _BATCH = 4, 4


def _qlognehvi(
    problem: Solved, reference: tuple[float, float], budget: int, seed: int
) -> np.ndarray:
    """Means of a few runs with inferred noise. Its answer is the runs that its model puts first."""
    torch.manual_seed(seed)
    rng, (low, high) = np.random.default_rng(seed), np.transpose(problem.space)

    def gains(unit: np.ndarray) -> np.ndarray:
        x = low + unit * (high - low)
        return -np.mean([problem.draw(x, rng) for _ in range(_REPLICATIONS)], 0)

    k, points = len(low), budget // _REPLICATIONS
    X = qmc.LatinHypercube(k, rng=seed).random(2 * k + 2)
    Y, cube = np.array([*map(gains, X)]), torch.tensor([[0.0] * k, [1.0] * k]).double()
    while True:
        model = SingleTaskGP(torch.tensor(X), torch.tensor(Y))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) == points:
            break
        criterion = qLogNoisyExpectedHypervolumeImprovement(
            model,
            [-end for end in reference],
            torch.tensor(X),
            SobolQMCNormalSampler(torch.Size([64])),
            prune_baseline=True,
        )
        size = min(_BATCH, points - len(X))
        new = optimize_acqf(criterion, cube, size, 4, 128, {"maxiter": 40}, sequential=True)[0]
        X, Y = np.vstack([X, new.numpy()]), np.vstack([Y, *map(gains, new.numpy())])
    with torch.no_grad():
        is_best = is_non_dominated(model.posterior(torch.tensor(X)).mean).numpy()
    return low + X[is_best] * (high - low)


def _tpe(problem: Solved, reference: tuple[float, float], budget: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)

    def objective(trial: optuna.Trial) -> tuple[float, float]:
        x = [trial.suggest_float(f"x{j}", *ends) for j, ends in enumerate(problem.space)]
        return problem.draw(np.array(x), rng)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True)
    study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
    study.optimize(objective, budget)
    return np.array([list(trial.params.values()) for trial in study.best_trials])


FRONT_PEERS = {"qLogNEHVI": ("botorch", _qlognehvi), "Optuna": ("optuna", _tpe)}


def pareto_set(
    peer: str, problem: Solved, reference: tuple[float, float], budget: int, seed: int
) -> np.ndarray:
    package, solver = FRONT_PEERS[peer]
    solve = partial(solver, problem, reference, budget, seed)
    key = {"solver": peer, "problem": problem.names, "reference": reference, "budget": budget}
    with warnings.catch_warnings(action="ignore"):
        return np.array(kept(package, lambda: solve().round(5).tolist(), seed=seed, **key))
