"""Whole optimisations, each a trace of outputs that is kept on disk for the peers.

They count runs, not seconds, and the peers' take an hour, so a benchmark that is stopped goes on
where it was. torchdase's own are never kept.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import cocoex
import numpy as np

import torchdase as td
from benchmarks.functions import FUNCTIONS
from benchmarks.optimizers import PROPOSERS, trace

CACHE = Path(__file__).parent / ".cache"
# The minimum, and the budget within which to come within 1% of it.
CLASSICS = {
    "Branin": (td.problems.branin.minimum, 60),
    "Hartmann 3": (td.problems.hartmann3.minimum, 60),
    "Goldstein-Price": (td.problems.goldstein_price.minimum, 60),
    "Hartmann 6": (td.problems.hartmann6.minimum, 120),
}


def _kept(library: str, key: str, compute: Callable[[], list[float]]) -> np.ndarray:
    if library == "torchdase":
        return np.array(compute())
    path = CACHE / f"{library}-{version(library.lower())}-{key}.json"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        path.write_text(json.dumps(compute()))
    return np.array(json.loads(path.read_text()))


def runs_to_one_percent(library: str, name: str, seed: int) -> float:
    """Infinite if the budget did not suffice."""
    (minimum, budget), function = CLASSICS[name], FUNCTIONS[name]
    target = minimum + 0.01 * abs(minimum)

    def f(x: np.ndarray) -> float:
        return function.evaluate(x.clip(0, 1)[None])[0]

    values = _kept(
        library, f"{name}-{seed}", lambda: trace(library, f, function.k, budget, seed, target)
    )
    return len(values) if values[-1] <= target else np.inf


def bbob_regret(library: str, number: int, instance: int) -> float:
    """The best of 100 runs above the minimum, on a function of COCO's in 5 dimensions."""
    problem = cocoex.BareProblem("bbob", number, 5, instance)

    def search() -> list[float]:
        return trace(library, lambda x: problem(10 * x - 5), 5, 100, 100 * instance + number)

    return _kept(library, f"bbob{number}-{instance}", search).min() - problem.best_value()


def batch_regret(library: str, seed: int) -> float:
    """The best run above Hartmann 6's minimum, after 30 shared points and five batches of 16."""
    function = FUNCTIONS["Hartmann 6"]

    def search() -> list[float]:
        X, y = function.sample(30, seed)
        for step in range(5):
            new = PROPOSERS[library](X, y, 16, 10 * seed + step).clip(0, 1)
            X, y = np.vstack([X, new]), np.append(y, function.evaluate(new))
        return y.tolist()

    return _kept(library, f"batches-{seed}", search).min() - td.problems.hartmann6.minimum
