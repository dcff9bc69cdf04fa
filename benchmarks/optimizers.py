"""Each library's default optimiser, behind one call, on the unit cube."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable

import egobox
import numpy as np
import optuna
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.optim import optimize_acqf
from scipy.stats import qmc

import torchdase as td
from benchmarks.measure import device
from benchmarks.peers import botorch_model

Objective = Callable[[np.ndarray], float]


class _Finished(BaseException):
    """Gets past the optimisers' own handling of failed runs."""


def _run_torchdase(f: Objective, k: int, budget: int, seed: int) -> None:
    td.minimize(f, [(0, 1)] * k, budget=budget, seed=seed, progress=False, device=device())


def _run_egobox(f: Objective, k: int, budget: int, seed: int) -> None:
    def rows(X: np.ndarray) -> np.ndarray:
        return np.array([[f(x)] for x in X])

    egobox.Egor([[0.0, 1.0]] * k).minimize(rows, max_iters=budget, seed=seed, stop_on_error=True)


def _run_botorch(f: Objective, k: int, budget: int, seed: int) -> None:
    # BoTorch has no default design; its tutorials take twice the inputs, plus a few.
    X = qmc.LatinHypercube(k, rng=seed).random(2 * k + 2)
    y = np.array([f(x) for x in X])
    while len(y) < budget:
        new = propose_botorch(X, y, 1, 1000 * seed + len(y))
        X, y = np.vstack([X, new]), np.append(y, f(new[0]))


def _run_optuna(f: Objective, k: int, budget: int, seed: int) -> None:
    def objective(trial: optuna.Trial) -> float:
        return f(np.array([trial.suggest_float(f"x{j}", 0, 1) for j in range(k)]))

    optuna_study(seed).optimize(objective, budget)


def optuna_study(seed: int) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    return optuna.create_study(sampler=sampler)


OPTIMIZERS = {
    "torchdase": _run_torchdase,
    "egobox": _run_egobox,
    "BoTorch": _run_botorch,
    "Optuna": _run_optuna,
}


def trace(
    library: str, f: Objective, k: int, budget: int, seed: int, target: float = -np.inf
) -> list[float]:
    """The outputs of an optimiser's runs, up to the budget or the first that reaches `target`."""
    values: list[float] = []

    def recorded(x: np.ndarray) -> float:
        if len(values) == budget or (values and values[-1] <= target):
            raise _Finished
        values.append(float(f(x)))
        return values[-1]

    with warnings.catch_warnings(), contextlib.suppress(_Finished):
        warnings.simplefilter("ignore")
        OPTIMIZERS[library](recorded, k, budget, seed)
    return values


def propose_torchdase(X: np.ndarray, y: np.ndarray, count: int, seed: int) -> np.ndarray:
    space = td.Space([(0, 1)] * X.shape[1])
    study = td.Study(space, seed=seed, device=device())
    study.add(space.from_unit(X).assign(y=y))
    return study.ask(count).to_numpy()


def propose_egobox(X: np.ndarray, y: np.ndarray, count: int, seed: int) -> np.ndarray:
    optimizer = egobox.Egor([[0.0, 1.0]] * X.shape[1], qei_config=egobox.QEiConfig(batch=count))
    return optimizer.suggest(X, y[:, None], seed=seed)


def propose_botorch(X: np.ndarray, y: np.ndarray, count: int, seed: int) -> np.ndarray:
    torch.manual_seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind = LogExpectedImprovement if count == 1 else qLogExpectedImprovement
        criterion = kind(botorch_model(X, -y), best_f=-y.min())
        bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, X.shape[1])
        found = optimize_acqf(criterion, bounds, count, 10, raw_samples=512, sequential=True)
    return found[0].numpy()


PROPOSERS = {"torchdase": propose_torchdase, "egobox": propose_egobox, "BoTorch": propose_botorch}
