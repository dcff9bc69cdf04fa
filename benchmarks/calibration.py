"""Calibration, beside DFO-LS for the best fit and surmise for the intervals."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchdase as td
from benchmarks.calibration_problems import DESK, DEVELOPMENT, HELD_OUT, Curves, Instance, desk
from benchmarks.measure import device
from benchmarks.traces import kept
from torchdase._numerics.tempering import Sampler

_PROBLEMS = {name: DEVELOPMENT[name] for name in ("spill", "epidemic")} | HELD_OUT
_SEEDS, _PEER_SEEDS = range(100, 120), range(100, 106)
_RUNS_A_PARAMETER, _BATCH, _MOST_ROUNDS = 8, 8, 16


def _calibrate(simulate: Any, space: Any, budget: int, seed: int, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return td.calibrate(
            simulate, space, budget, seed=seed, progress=False, device=device(), **options
        )


def _fit(problem: Curves, seed: int, runs_a_parameter: int = _RUNS_A_PARAMETER) -> Any:
    _, measured, error = problem.instance(seed)
    budget = runs_a_parameter * len(problem.bounds)
    return _calibrate(
        problem.simulate, problem.bounds, budget, seed, measured=measured, error=error
    )


def _sampled(
    problem: Curves, log_density: Callable[[np.ndarray], np.ndarray], count: int, moves: int
) -> np.ndarray:
    """Settings (count, k) from a density on the problem's box."""
    (low, high), rng = np.transpose(problem.bounds), np.random.default_rng(0)

    def on_cube(u: torch.Tensor) -> torch.Tensor:
        return torch.tensor(log_density(low + (high - low) * u[0].numpy()))[None]

    warps = torch.tensor(np.where(low > 0, high / low.clip(1e-9) - 1, 1e-6))
    uniform = torch.tensor(rng.random((1, count, len(low))))
    u = Sampler(on_cube, None, warps, rng).sample(uniform, moves, 10 * moves)[0].numpy()
    return low + (high - low) * u


def _exact(problem: Curves, instance: Instance) -> tuple[np.ndarray, float]:
    """The 90% intervals (2, k) from sampling the simulator itself, and the least χ²."""
    X = _sampled(problem, lambda X: -problem.chi_square(X, instance) / 2, 1024, 6)
    best = X[problem.chi_square(X, instance).argmin()]
    return np.quantile(X, [0.05, 0.95], 0), problem.least_chi_square(instance, [best])


def _dfols(problem: Curves, instance: Instance) -> list[float]:
    """The χ² of each of its runs, from the centre of the box."""
    import dfols

    (low, high), values = np.transpose(problem.bounds), []

    def residuals(x: np.ndarray) -> np.ndarray:
        values.append(float(problem.chi_square(x, instance)))
        return problem.residuals(x, instance)

    options = {"bounds": (low, high), "scaling_within_bounds": True, "do_logging": False}
    dfols.solve(residuals, (low + high) / 2, maxfun=_BATCH * _MOST_ROUNDS, **options)
    return values


def _surmise(problem: Curves, seed: int) -> list[list[float]]:
    """Its 90% intervals (2, k), from its emulator and likelihood on a maximin Latin hypercube."""
    import surmise
    from surmise.calibrationmethods._cov_diagnosis import new_cov_diagnosis
    from surmise.calibrationmethods.directbayeswoodbury import loglik

    surmise.set_RNG(np.random.default_rng(seed))
    (_, measured, error), count = problem.instance(seed), _RUNS_A_PARAMETER * len(problem.bounds)
    X = np.asarray(
        td.designs.latin_hypercube(problem.bounds, count, criterion="maximin", seed=seed)
    )
    places = np.arange(len(measured), dtype=float)[:, None]
    with warnings.catch_warnings(action="ignore"):
        emulator = surmise.emulator(x=places, theta=X, f=problem.simulate(X).T, method="PCGPwM")
        setting = {"yvar": np.full(len(measured), error**2), "cov_diagnosis": new_cov_diagnosis()}
        samples = _sampled(
            problem, lambda X: loglik(setting, emulator, X, measured, places)[:, 0], 256, 3
        )
    return np.quantile(samples, [0.05, 0.95], 0).tolist()


def _rounds_of_batches(problem: Curves, seed: int, enough: float) -> int:
    instance = problem.instance(seed)
    method = td.Calibration(instance.measured, instance.error, batch_size=_BATCH)
    study = td.Study(problem.bounds, method=method, seed=seed, device=device())
    for rounds in range(1, _MOST_ROUNDS + 1):
        runs = study.ask()
        study.tell(dict(zip(runs.index, problem.simulate(runs.to_numpy()), strict=True)))
        if problem.chi_square(runs.to_numpy(), instance).min() < enough:
            return rounds
    return _MOST_ROUNDS + 1


def _judged(ends: Any, truth: np.ndarray, exact: np.ndarray, label: str) -> dict[str, float]:
    lower, upper = np.asarray(ends)
    covers = 100 * ((lower <= truth) & (truth <= upper)).mean()
    width = np.exp(np.log((upper - lower) / (exact[1] - exact[0])).mean())
    return {f"covers, %{label}": covers, f"width{label}": width}


def _trial(name: str, seed: int) -> dict[str, float]:
    problem = _PROBLEMS[name]
    instance, fit = problem.instance(seed), _fit(problem, seed)
    exact, least = _exact(problem, instance)
    theirs = np.array(kept("dfo-ls", partial(_dfols, problem, instance), problem=name, seed=seed))
    is_near = np.append(theirs < least + 1, True)
    row = {
        "within 1, %": 100.0 * (problem.chi_square(fit.x, instance) < least + 1),
        "within 1, %: DFO-LS": 100.0 * is_near[: min(len(fit.history), len(theirs))].any(),
        "rounds of 8": _rounds_of_batches(problem, seed, least + 1),
        "rounds: DFO-LS": is_near.argmax() + 1,
        **_judged(fit.interval().T, instance.truth, exact, ""),
        "covers, %: exact": _judged(exact, instance.truth, exact, "")["covers, %"],
        **_judged(_fit(problem, seed, 3).interval().T, instance.truth, exact, ": 3 runs each"),
        "flagged as wrong, %": 100.0 * (not fit.fits),
    }
    if seed in _PEER_SEEDS:
        ends = kept("surmise", partial(_surmise, problem, seed), problem=name, seed=seed)
        row |= _judged(ends, instance.truth, exact, ": surmise")
    return row


def calibration() -> pd.DataFrame:
    """Calibration to a measured curve.

    Twenty instances of each problem, with a random truth and normal errors of 3% of the curve's
    root mean square. There are 8 runs for each parameter, and "within 1" is of the least χ². Rounds
    are those until a run is that near or the search ends, with batches of 8 or DFO-LS's single
    runs. Widths are those of the 90% intervals over the exact ones, which come from sampling the
    simulator itself. Rounds and widths are medians. surmise has six instances, its PCGPwM emulator
    on a Latin hypercube of as many runs, and our sampler. The last three problems had no part in
    choosing the defaults.
    """
    columns = {}
    for name in _PROBLEMS:
        trials = pd.DataFrame([_trial(name, seed) for seed in _SEEDS])
        is_median = trials.columns.str.match("rounds|width")
        columns[name] = trials.median().where(is_median, trials.mean())
    return pd.DataFrame(columns)


def _desk_trial(seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, 1])
    truth = rng.uniform(*np.transpose([*DESK.values()]))
    days = pd.DataFrame([desk(dict(zip(DESK, truth, strict=True)), rng) for _ in range(20)])
    fit = _calibrate(desk, DESK, 150, seed, measured=days)
    lower, upper = fit.interval().to_numpy().T
    covers = ((lower <= truth) & (truth <= upper)).mean()
    return {"random: covers": covers, "random: flagged as wrong": not fit.fits}


def _structure_trial(seed: int) -> dict[str, float]:
    rng, times = np.random.default_rng([seed, 2]), np.linspace(0, 6, 30)
    first, second, rate = rng.uniform([1, 1.5, 0.4], [2.5, 4, 1.2])
    errors = 0.01 * first * second * rng.normal(size=30)
    options = {"error": 0.01 * first * second, "batch_size": 3}
    space = {"a": (0.5, 3), "b": (1, 5), "rate": (0.1, 2)}

    def decay(x: dict[str, float]) -> np.ndarray:
        return x["a"] * x["b"] * np.exp(-x["rate"] * times)

    curve = decay({"a": first, "b": second, "rate": rate})
    slower = decay({"a": first, "b": second, "rate": rate / 8})
    right = _calibrate(decay, space, 24, seed, measured=curve + errors, **options)
    measured = 0.85 * curve + 0.15 * slower + errors
    return {
        "product named": right.combinations.index.tolist() == ["a * b"],
        "right model flagged": not right.fits,
        "wrong model flagged": not _calibrate(
            decay, space, 24, seed, measured=measured, **options
        ).fits,
    }


def calibration_checks() -> pd.DataFrame:
    """What a calibration says of its own fit.

    Shares over 30 instances. The random simulator is a day at a help desk, with two parameters, 20
    measured days and 150 runs; its coverage is that of 90% intervals. The others fit a decay whose
    size is the product of two parameters, in 24 runs, with errors of 1% of that size. For the wrong
    model, 15% of the measured amount decays at an eighth of the rate.
    """
    trials = [_desk_trial(seed) | _structure_trial(seed) for seed in range(100, 130)]
    return (100 * pd.DataFrame(trials).mean()).to_frame("%")
