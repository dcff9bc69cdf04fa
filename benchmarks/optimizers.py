"""Each library's default optimiser, behind one call, on the unit cube."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import egobox
import numpy as np
import optuna
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.optim import optimize_acqf
from pybads import BADS
from scipy.stats import qmc

import torchdase as td
from benchmarks.measure import device
from benchmarks.peers import botorch_model

Objective = Callable[[np.ndarray], float]


class _Finished(BaseException):
    """Gets past the optimisers' own handling of failed runs."""


def _run_torchdase(f: Objective, first: np.ndarray, budget: int, seed: int, **options: Any) -> None:
    running = {"start": first, "seed": seed, "progress": False, "device": device()}
    td.minimize(f, [(0, 1)] * len(first), budget, method=td.EGO(**options), **running)


def _design(first: np.ndarray, size: int, seed: int) -> np.ndarray:
    return np.vstack([first, qmc.LatinHypercube(len(first), rng=seed).random(size - 1)])


def _run_egobox(f: Objective, first: np.ndarray, budget: int, seed: int, **options: Any) -> None:
    def rows(X: np.ndarray) -> np.ndarray:
        return np.array([[f(x)] for x in X])

    # The size of its default design.
    design = _design(first, max(len(first) + 1, 5), seed)
    optimizer = egobox.Egor([[0.0, 1.0]] * len(first), x_doe=design, **options)
    optimizer.minimize(rows, max_iters=budget, seed=seed, stop_on_error=True)


def _run_botorch(f: Objective, first: np.ndarray, budget: int, seed: int, per_input: int) -> None:
    # BoTorch has no default design; its tutorials take twice the inputs, plus a few.
    X = _design(first, per_input * len(first) + 2, seed)
    y = np.array([f(x) for x in X])
    while len(y) < budget:
        new = propose_botorch(X, y, 1, 1000 * seed + len(y))
        X, y = np.vstack([X, new]), np.append(y, f(new[0]))


def _run_optuna(f: Objective, first: np.ndarray, budget: int, seed: int, **options: Any) -> None:
    names = [f"x{j}" for j in range(len(first))]

    def objective(trial: optuna.Trial) -> float:
        return f(np.array([trial.suggest_float(name, 0, 1) for name in names]))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, **options))
    study.enqueue_trial(dict(zip(names, first.tolist(), strict=True)))
    study.optimize(objective, budget)


def _run_pybads(f: Objective, first: np.ndarray, budget: int, seed: int, **options: Any) -> None:
    """It is a local search, so it starts again at a random point while runs are left."""
    rng, low, high = np.random.default_rng(seed), 0 * first, 0 * first + 1
    options |= {"max_fun_evals": budget + 1, "display": "off", "random_seed": rng}
    while True:
        BADS(lambda x: f(np.ravel(x)), first, low, high, low, high, options=options).optimize()
        first = rng.random(len(first))


class Optimizer(NamedTuple):
    package: str
    run: Callable[..., None]
    settings: dict[str, Any]


OPTIMIZERS = {
    "torchdase": Optimizer("torchdase", _run_torchdase, {}),
    "untransformed": Optimizer("torchdase", _run_torchdase, {"transform": False}),
    "egobox": Optimizer("egobox", _run_egobox, {}),
    "BoTorch": Optimizer("botorch", _run_botorch, {"per_input": 2}),
    "Optuna": Optimizer("optuna", _run_optuna, {"deterministic_objective": True}),
    "PyBADS": Optimizer("PyBADS", _run_pybads, {"uncertainty_handling": False}),
}


def trace(
    library: str, f: Objective, first: np.ndarray, budget: int, seed: int, target: float = -np.inf
) -> list[float]:
    """The outputs of a search from `first`, up to the budget or the first that reaches `target`."""
    values: list[float] = []

    def recorded(x: np.ndarray) -> float:
        if len(values) == budget or (values and values[-1] <= target):
            raise _Finished
        values.append(float(f(x)))
        return values[-1]

    optimizer = OPTIMIZERS[library]
    with warnings.catch_warnings(), contextlib.suppress(_Finished):
        warnings.simplefilter("ignore")
        optimizer.run(recorded, first, budget, seed, **optimizer.settings)
    return values


def propose_torchdase(X: np.ndarray, y: np.ndarray, count: int, seed: int) -> np.ndarray:
    space = td.Space([(0, 1)] * X.shape[1])
    outputs = {f"y{j}": column for j, column in enumerate(y.reshape(len(y), -1).T)}
    study = td.Study(space, objective=list(outputs), seed=seed, device=device())
    study.add(space.from_unit(X).assign(**outputs))
    return study.ask(count).to_numpy()


def propose_egobox(X: np.ndarray, y: np.ndarray, count: int, seed: int) -> np.ndarray:
    optimizer = egobox.Egor([[0.0, 1.0]] * X.shape[1], qei_config=egobox.QEiConfig(batch=count))
    return optimizer.suggest(X, y[:, None], seed=seed)


def propose_botorch(
    X: np.ndarray, y: np.ndarray, count: int, seed: int, device: str | torch.device = "cpu"
) -> np.ndarray:
    torch.manual_seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind = LogExpectedImprovement if count == 1 else qLogExpectedImprovement
        criterion = kind(botorch_model(X, -y, device=device), best_f=-y.min()).to(device)
        bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64, device=device).expand(
            2, X.shape[1]
        )
        found = optimize_acqf(criterion, bounds, count, 10, raw_samples=512, sequential=True)
    return found[0].cpu().numpy()


PROPOSERS = {"torchdase": propose_torchdase, "egobox": propose_egobox, "BoTorch": propose_botorch}
