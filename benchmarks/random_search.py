"""The search of random simulators, beside SimOpt's ASTRO-DF, PyBADS and BoTorch's qLogNEI."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

import torchdase as td
from benchmarks.measure import device, raced
from benchmarks.noisy_peers import ASTRO_DF, PYBADS, QLOGNEI
from benchmarks.simulators import CONSTRAINED, HELD_OUT, NAMED, Simulator

_PEERS = {"ASTRO-DF": ASTRO_DF, "PyBADS": PYBADS}


def _search(simulator: Simulator, budget: int, seed: int, **options: Any) -> Any:
    """Without a start, torchdase's first point is the centre, as the peers' is."""
    if simulator.first is not None:
        options["start"] = simulator.start
    goal = {"objective": "cost", "constraints": simulator.limits}
    running = {"seed": seed, "progress": False, "device": device()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.errors.StudyWarning)
        return td.minimize(simulator, simulator.space, budget, **goal, **running, **options)


def _costs(
    instances: Sequence[Simulator], budget: int, solver: str | dict[str, Any]
) -> list[float]:
    """The true cost of each instance's answer, by a peer or by torchdase with those options."""
    if isinstance(solver, str):
        return [_PEERS[solver].truth(own, budget, i)["cost"] for i, own in enumerate(instances)]
    answers = ((own, _search(own, budget, i, **solver).x) for i, own in enumerate(instances))
    return [own.truth(x)["cost"] for own, x in answers]


def _gaps(
    simulators: Mapping[str, Simulator], costs: dict[str, dict[str, list[float]]]
) -> pd.DataFrame:
    columns = {}
    for name, simulator in simulators.items():
        low, high = np.transpose(simulator.bounds)
        spread = low + qmc.LatinHypercube(len(low), rng=0).random(31) * (high - low)
        typical = np.median([simulator.truth(x, 50)["cost"] for x in spread])
        best = min(min(own[name]) for own in costs.values())
        gaps = {row: (np.mean(own[name]) - best) / (typical - best) for row, own in costs.items()}
        columns[name] = gaps | {"typical cost": typical, "best cost": best}
    table = pd.DataFrame(columns)
    return table.assign(mean=table.iloc[:-2].mean(axis=1)).round(3)


def simopt() -> pd.DataFrame:
    """SimOpt's random simulators.

    The gap is (answer − best) / (typical − best), as a mean over five seeds, or three at 1,000
    runs. Costs are means over 400 fresh streams. "Typical" is the median of 31 spread settings, and
    "best" the best single answer in the table. All start at the centre of the box, and torchdase's
    budget includes its confirmation runs. ASTRO-DF has common random numbers, and the gradients
    that a problem gives. PyBADS is told the noise at the first point. The defaults were chosen with
    these problems in view.
    """
    batches = {"method": td.EGO(8)}
    ours: dict[int, dict[str, dict[str, Any]]] = {
        300: {"torchdase": {}, "batches of 8": batches, "crn=False": {"crn": False}},
        100: {"torchdase": {}},
        1000: {"torchdase, batches of 8": batches},
    }
    costs = {
        f"{budget:,} runs: {label}": {
            name: _costs([simulator] * (3 if budget == 1000 else 5), budget, solver)
            for name, simulator in NAMED.items()
        }
        for budget, own in ours.items()
        for label, solver in (own | {peer: peer for peer in _PEERS}).items()
    }
    return _gaps(NAMED, costs)


def held_out() -> pd.DataFrame:
    """Random simulators that had no part in choosing the defaults.

    Gaps as above, at 300 runs. Each of five instances moves the upper bounds by up to a fifth of
    the range, and gives all the same random first point, which torchdase gets as `start`. Four
    simulators are SimOpt's, two of them with integers, which the peers round. In the flow line,
    common random numbers soon fall out of step.
    """
    costs = {
        label: {
            name: _costs([simulator.shifted(i) for i in range(5)], 300, solver)
            for name, simulator in HELD_OUT.items()
        }
        for label, solver in ({"torchdase": {}} | {peer: peer for peer in _PEERS}).items()
    }
    return _gaps(HELD_OUT, costs)


def search_time() -> pd.DataFrame:
    """The computing time of a noisy search.

    Seconds for one search of 300 runs, with the simulator's own time, which is the same for both.
    """
    rows = {}
    for name, simulator in NAMED.items():
        solvers = {"torchdase": _search, "PyBADS": PYBADS.solve}
        calls = {label: partial(solve, simulator, 300, 0) for label, solve in solvers.items()}
        rows[name] = {label: found[0] for label, found in raced(calls, 1).items()}
    table = pd.DataFrame(rows).T
    table.loc["all"] = table.sum()
    return table.assign(**{"times as fast": table["PyBADS"] / table["torchdase"]})


def noisy_constraints() -> pd.DataFrame:
    """Random simulators with a noisy constraint.

    The true cost, as a mean over ten seeds at 200 runs, and how many answers are truly feasible.
    The first two have integer inputs. FACSIZE-1 limits the probability of a stockout, of which a
    run gives only a flag. SAN-2 has 13 inputs and two constraints. qLogNEI has pairs of points with
    four runs each, and answers with its cheapest point that is feasible with probability 0.9.
    """
    rows = {}
    for name, simulator in CONSTRAINED.items():
        truths = {
            type(method).__name__: [
                simulator.truth(_search(simulator, 200, seed, method=method).x)
                for seed in range(10)
            ]
            for method in (td.EGO(), td.KrIMP())
        }
        truths["qLogNEI"] = [QLOGNEI.truth(simulator, 200, seed) for seed in range(10)]
        rows[name] = {}
        for label, found in truths.items():
            rows[name][f"{label}: cost"] = f"{np.mean([own['cost'] for own in found]):.5g}"
            rows[name][f"{label}: feasible"] = sum(map(simulator.feasible, found))
    return pd.DataFrame(rows).T


def answer_intervals(repetitions: int = 400) -> pd.DataFrame:
    """Coverage of the answer's 90% intervals.

    400 searches of 40 runs from a poor start, with 10 confirmation runs at the answer and 10 at the
    start. The output is a bowl in two inputs times a random factor, half of whose variance comes
    from a stream that does not synchronise. The Monte Carlo error is 1.5 points.
    """

    def mean(x: np.ndarray) -> float:
        return 1 + 4 * float(((x - 0.3) ** 2).sum())

    def simulate(law: str, x: np.ndarray, rng: np.random.Generator) -> float:
        own = np.random.default_rng([rng.integers(2**60), *x.view(np.uint64)])
        if law == "normal":
            return mean(x) * (rng.normal(0.5, 0.2) + own.normal(0.5, 0.2))
        return mean(x) * (rng.exponential(0.5) + own.exponential(0.5))

    rows, start = {}, np.array([0.9, 0.8])
    options = {"method": td.EGO(8, confirmation=10), "start": start, "progress": False}
    for law in ("normal", "exponential"):
        hits = []
        for seed in range(repetitions):
            result = td.minimize(partial(simulate, law), [(0, 1)] * 2, 40, seed=seed, **options)
            (low, high), gain, true = result.interval(0.9), result.improvement, mean(result.x)
            hits.append([low <= true <= high, gain.lower <= mean(start) - true <= gain.upper])
        rows[law] = 100 * np.mean(hits, 0)
    return pd.DataFrame(rows, ["the value, %", "the improvement, %"]).T
