"""Whole deterministic optimisations. An instance fixes a shifted box and the first point."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cocoex
import numpy as np

import torchdase as td
from benchmarks.functions import FUNCTIONS
from benchmarks.optimizers import OPTIMIZERS, PROPOSERS, trace
from benchmarks.traces import kept

# The problem, and the budget within which to come within 1% of its minimum.
CLASSICS = {
    "Branin": (td.problems.branin, 60),
    "Hartmann 3": (td.problems.hartmann3, 60),
    "Goldstein-Price": (td.problems.goldstein_price, 60),
    "Hartmann 6": (td.problems.hartmann6, 120),
}


def _kept(library: str, compute: Callable[[], Any], **key: Any) -> Any:
    package, _, settings = OPTIMIZERS[library]
    return compute() if package == "torchdase" else kept(package, compute, settings=settings, **key)


def _search(
    library: str,
    name: str,
    f: Callable[[np.ndarray], float],
    box: np.ndarray,
    rng: np.random.Generator,
    budget: int,
    target: float = -np.inf,
) -> tuple[int, float]:
    """How many runs were made, and the best of them."""
    (low, high), first, seed = (
        box,
        rng.uniform(0.05, 0.95, box.shape[1]).round(3),
        rng.integers(999),
    )

    def search() -> tuple[int, float]:
        found = trace(
            library, lambda x: f(low + x * (high - low)), first, budget, int(seed), target
        )
        return len(found), min(found)

    instance = {"box": box.tolist(), "first": first.tolist(), "seed": int(seed)}
    return _kept(library, search, problem=name, budget=budget, **instance)


def runs_to_one_percent(library: str, name: str, instance: int) -> float:
    """Infinite if the budget did not suffice. Each bound moves by up to a tenth of the range."""
    (problem, budget), rng = CLASSICS[name], np.random.default_rng([instance, *name.encode()])
    box = np.array([(item.low, item.high) for item in problem.space.values()], dtype=float).T
    box = (box + np.ptp(box, axis=0) * rng.uniform(-0.1, 0.1, box.shape)).round(3)
    target = problem.minimum + 0.01 * abs(problem.minimum)
    runs, best = _search(library, name, problem, box, rng, budget, target)
    return runs if best <= target else np.inf


def bbob_regret(library: str, number: int, instance: int) -> float:
    """The best of 75 runs above the minimum, on a function of COCO's in 5 dimensions.

    Each bound of [−5, 5] moves outwards by up to 2, so the centre is nothing special.
    """
    problem = cocoex.BareProblem("bbob", number, 5, instance)
    rng = np.random.default_rng([number, instance])
    box = (np.array([[-1], [1]]) * rng.uniform(5, 7, (2, 5))).round(2)
    best = _search(library, f"bbob f{number}, instance {instance}", problem, box, rng, 75)[1]
    return best - problem.best_value()


def batch_regret(library: str, seed: int) -> float:
    """The best run above Hartmann 6's minimum, after 30 shared points and five batches of 16."""
    function, sizes = FUNCTIONS["Hartmann 6"], [30, *[16] * 5]

    def search() -> float:
        X, y = function.sample(sizes[0], seed)
        for step, size in enumerate(sizes[1:]):
            new = PROPOSERS[library](X, y, size, 10 * seed + step).clip(0, 1)
            X, y = np.vstack([X, new]), np.append(y, function.evaluate(new))
        return y.min()

    best = _kept(library, search, problem="Hartmann 6", batches=sizes, seed=seed)
    return best - td.problems.hartmann6.minimum
