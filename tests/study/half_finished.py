"""A study of each method, and how `tests/fixtures/half-finished-v*` came to hold its first half.

`python -m tests.study.half_finished FOLDER VERSION` wrote the files: those of version 1 with the
package of commit 58f7b06, and those of version 2 with that of ee14064.
"""

import contextlib
import inspect
import itertools
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.stats

import torchdase as td

SQUARE = [(0, 1), (0, 1)]
LIMITED = td.problems.constrained_quadratic
WORLD = {"d": (0, 1), "e": td.Uncertain(scipy.stats.norm(0.3, 0.1))}


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def noisy_bowl(x, rng):
    return bowl(x) + 0.02 * rng.normal()


def near(x, distance):
    return lambda result: np.abs(result.x - x).max() < distance


def optimal_within_limits(result):
    true = LIMITED(result.x)
    return true["cost"] < 24.5 and true["first"] < 4.1 and true["second"] < 9.2


class Case(NamedTuple):
    simulate: Callable
    space: object
    options: dict
    budget: int | None
    interrupted_after: int
    is_right: Callable


LIMITS = {"objective": "cost", "constraints": LIMITED.constraints}
CASES = {
    "ego": Case(td.problems.branin, td.problems.branin.space, {}, 45, 36, lambda r: r.value < 0.4),
    "ego-batches": Case(bowl, SQUARE, {"method": td.EGO(4)}, 28, 18, near(0.3, 0.01)),
    "ego-random": Case(noisy_bowl, SQUARE, {"method": td.EGO(2)}, 70, 31, near(0.3, 0.12)),
    "ego-crn": Case(
        noisy_bowl, SQUARE, {"method": td.EGO(2, replications=2), "crn": True}, 60, 26,
        near(0.3, 0.05),
    ),
    "ego-confirming": Case(noisy_bowl, SQUARE, {"method": td.EGO(4)}, 40, 38, near(0.3, 0.2)),
    "ego-limits": Case(
        LIMITED, LIMITED.space, {"method": td.EGO(4), **LIMITS}, 120, 34, optimal_within_limits
    ),
    "ego-pareto": Case(
        lambda x: {"a": bowl(x), "b": bowl(x - 0.4)}, SQUARE, {"objective": ["a", "b"]}, 16, 10,
        lambda result: len(result.x) >= 5,
    ),
    "krimp": Case(noisy_bowl, SQUARE, {"method": td.KrIMP()}, 150, 52, near(0.3, 0.1)),
    "rsm": Case(noisy_bowl, SQUARE, {"method": td.RSM([0.9, 0.9])}, 120, 45, near(0.3, 0.1)),
    "grsm": Case(
        LIMITED, LIMITED.space, {"method": td.RSM([2.55, -0.95]), **LIMITS}, 150, 70,
        optimal_within_limits,
    ),
    "robust-ego": Case(
        lambda x: (x["d"] - x["e"]) ** 2, WORLD, {"method": td.RobustEGO()}, 14, 10,
        lambda result: abs(result.x["d"] - 0.3) < 0.03,
    ),
    "sequential": Case(
        bowl, SQUARE, {"method": td.SequentialDesign()}, 24, 16,
        lambda result: abs(float(result.model.predict([0.6, 0.7]).mean) - 0.25) < 0.01,
    ),
    "bifurcation": Case(
        lambda x, rng: 5 * x[2] + 0.1 * rng.normal(), [(0, 1)] * 8, {"method": td.Bifurcation(1)},
        None, 25, lambda result: list(result.important) == ["x3"],
    ),
    "morris": Case(
        lambda x: 5 * x[1], [(0, 1)] * 3, {"method": td.Morris(1)}, None, 17,
        lambda result: list(result.important) == ["x2"],
    ),
    "sobol": Case(
        lambda x: x[0], SQUARE, {"method": td.SobolSampling(32)}, None, 50,
        lambda result: abs(float(result.total.iloc[0]) - 1) < 0.3,
    ),
    "risk": Case(
        lambda x: x[0], SQUARE, {"method": td.RiskSampling(64, above=0.75)}, None, 30,
        lambda result: (share := result.probability(above=0.75)).lower < 0.25 < share.upper,
    ),
    "design": Case(
        noisy_bowl, None, {"design": np.eye(2), "replications": 6}, None, 7,
        lambda history: history["x1"].value_counts().tolist() == [6, 6],
    ),
}  # fmt: skip


def noisy_trade_off(x, rng):
    return {"a": noisy_bowl(x, rng), "b": noisy_bowl(x - 0.4, rng)}


def meshed(x):
    return (x["a"] - 0.8) ** 2 + (x["b"] - 0.3) ** 2 + (x["mesh"] == "coarse") * (0.2 * x["a"] - 1)


def has_value_below(value):
    return lambda result: meshed({**result.x, "mesh": "fine"}) < value


def further_cases_of_version_2():
    """In a function, since the first release lacks their options."""
    meshes = {"a": (0, 1), "b": (0, 1), "mesh": td.Ordinal(["coarse", "fine"])}
    levels = {"method": td.EGO(fidelity="mesh", costs={"coarse": 1, "fine": 4})}
    return {
        "ego-selecting": Case(noisy_bowl, SQUARE, {"start": [0.9, 0.9]}, 128, 107, near(0.3, 0.1)),
        "ego-joint-random": Case(
            noisy_bowl, SQUARE, {"method": td.EGO(4, strategy="joint")}, 40, 26, near(0.3, 0.2)
        ),
        "ego-pareto-random": Case(
            noisy_trade_off, SQUARE, {"method": td.EGO(4), "objective": ["a", "b"]}, 90, 34,
            lambda result: len(result.x) >= 4,
        ),
        "ego-fidelities": Case(meshed, meshes, levels, 60, 17, has_value_below(0.01)),
        "ego-fidelities-random": Case(
            lambda x, rng: meshed(x) + 0.02 * rng.normal(), meshes, levels, 160, 26,
            has_value_below(0.03),
        ),
        "robust-ego-random": Case(
            lambda x, rng: (x["d"] - x["e"]) ** 2 + 0.01 * rng.normal(), WORLD,
            {"method": td.RobustEGO(batch_size=4)}, 60, 18,
            lambda result: abs(result.x["d"] - 0.3) < 0.15,
        ),
    }  # fmt: skip


def cases_of(version):
    return CASES if version == 1 else CASES | further_cases_of_version_2()


def run(case, simulate, path):
    if case.space is None:
        return td.evaluate(simulate, storage=path, **case.options)
    # The releases that wrote the files have no `Study.close`.
    study = td.Study(case.space, storage=path, **case.options)
    try:
        return study.run(simulate, case.budget)
    finally:
        study._ledger.database.close()


def counting(case, on_call):
    """The case's simulator, which first tells `on_call` how many calls came before."""
    calls = itertools.count()

    def random(x, rng):
        on_call(next(calls))
        return case.simulate(x, rng)

    def deterministic(x):
        on_call(next(calls))
        return case.simulate(x)

    return random if "rng" in inspect.signature(case.simulate).parameters else deterministic


def write(case, path):
    def interrupt(calls):
        if calls == case.interrupted_after:
            raise KeyboardInterrupt

    with warnings.catch_warnings(), contextlib.suppress(td.errors.NotFittedError):
        warnings.simplefilter("ignore")
        run(case, counting(case, interrupt), path)


if __name__ == "__main__":
    for name, case in cases_of(int(sys.argv[2])).items():
        write(case, Path(sys.argv[1]) / f"{name}.db")
