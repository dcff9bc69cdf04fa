"""Random simulators with a cost to minimise: SimOpt's, torchdase's own, and a flow line."""

from __future__ import annotations

import heapq
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

import torchdase as td

os.environ.setdefault("MRG32K3A_BACKEND", "rust")

Outputs = dict[str, float]


@dataclass(frozen=True)
class Simulator:
    """One instance of a problem. `run` gives "cost", and the outputs that `limits` names."""

    name: str
    run: Callable[[np.ndarray, np.random.Generator], Outputs]
    bounds: tuple[tuple[float, float], ...]
    integers: tuple[int, ...] = ()
    limits: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    truth_runs: int = 400
    first: tuple[float, ...] | None = None  # the first point, if it is not the centre

    def __call__(self, x: Any, rng: np.random.Generator) -> Outputs:
        return self.run(self.rounded(x), rng)

    def rounded(self, x: Any) -> np.ndarray:
        x = np.clip(np.array(x, dtype=float), *np.transpose(self.bounds))
        x[list(self.integers)] = x[list(self.integers)].round()
        return x

    @property
    def space(self) -> list[Any]:
        ends = enumerate(self.bounds)
        return [td.Integer(*map(int, pair)) if j in self.integers else pair for j, pair in ends]

    @property
    def start(self) -> np.ndarray:
        return self.rounded(np.mean(self.bounds, 1) if self.first is None else self.first)

    @property
    def key(self) -> dict[str, Any]:
        """What a kept trace depends on."""
        box = {"bounds": self.bounds, "start": self.start.tolist(), "limits": dict(self.limits)}
        return {"problem": self.name, "truth_runs": self.truth_runs, **box}

    def shifted(self, instance: int) -> Simulator:
        """With each upper bound moved by up to a fifth of the range, and a random first point."""
        rng = np.random.default_rng([instance, *self.name.encode()])
        low, high = np.transpose(self.bounds)
        high = (high + (high - low) * rng.uniform(-0.2, 0.2, len(low))).round(2)
        high[list(self.integers)] = high[list(self.integers)].round()
        first = rng.uniform(low + 0.05 * (high - low), high - 0.05 * (high - low)).round(3)
        bounds = tuple(zip(low.tolist(), high.tolist(), strict=True))
        return replace(self, bounds=bounds, first=tuple(first.tolist()))

    def truth(self, x: Any, runs: int | None = None) -> Outputs:
        """The mean outputs over streams that are the same for all points, and no search's."""
        rngs = (np.random.default_rng([2**40, i]) for i in range(runs or self.truth_runs))
        found = [self(x, rng) for rng in rngs]
        return {name: float(np.mean([run[name] for run in found])) for name in found[0]}

    def feasible(self, outputs: Outputs) -> bool:
        return all(
            (low is None or outputs[name] >= low) and (high is None or outputs[name] <= high)
            for name, (low, high) in self.limits.items()
        )


@cache
def _simopt_problem(name: str) -> Any:
    from simopt.directory import problem_directory

    return problem_directory[name]()


def _simopt(
    name: str,
    bounds: list[tuple[float, float]],
    integers: tuple[int, ...] = (),
    shares: bool = False,
    **options: Any,
) -> Simulator:
    """`shares` divides the inputs by their sum."""

    def run(x: np.ndarray, rng: np.random.Generator) -> Outputs:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        problem, x = _simopt_problem(name), x / x.sum() if shares else x
        point = tuple(int(v) if j in integers else v for j, v in enumerate(x.tolist()))
        solution = Solution(point, problem)
        seeds = rng.integers(1, 2**31, (problem.model.n_rngs, 6)).tolist()
        solution.attach_rngs([MRG32k3a(tuple(seed)) for seed in seeds], copy=False)
        problem.simulate(solution, 1)
        outputs = {"cost": -problem.minmax[0] * float(solution.objectives[0, 0])}
        for j in range(problem.n_stochastic_constraints):
            outputs[f"excess{j + 1}"] = float(solution.stoch_constraints[0, j])
        return outputs

    return Simulator(name, run, tuple(bounds), integers, **options)


def _own(problem: td.problems.Problem, name: str) -> Simulator:
    bounds = tuple((item.low, item.high) for item in problem.space.values())
    return Simulator(name, problem, bounds, tuple(range(len(bounds))), problem.constraints)


def _flow_line(speeds: np.ndarray, rng: np.random.Generator) -> Outputs:
    """150 jobs through stations in series, where haste causes rework.

    Every event draws from one generator, so common random numbers soon fall out of step.
    """
    arrivals = rng.exponential(1, 150).cumsum().tolist()
    events, free, in_system = [(time, 0) for time in arrivals], [0.0] * len(speeds), -sum(arrivals)
    while events:
        time, station = heapq.heappop(events)
        if station == len(speeds):
            in_system += time
            continue
        speed = speeds[station]
        free[station] = max(time, free[station]) + rng.lognormal(-0.5, 1) / speed
        heapq.heappush(events, (free[station], station + (rng.random() > 0.04 * speed)))
    return {"cost": in_system / len(arrivals) + speeds @ np.linspace(0.3, 1.8, len(speeds))}


def _by_name(*simulators: Simulator) -> dict[str, Simulator]:
    return {simulator.name: simulator for simulator in simulators}


NAMED = _by_name(
    _simopt("SSCONT-1", [(0, 2000)] * 2),
    _simopt("SAN-1", [(0.01, 10)] * 13),
    _simopt("DYNAMNEWS-1", [(0, 12)] * 10),
    _simopt("IRONORECONT-1", [(0, 200)] * 3),
    _simopt("PARAMESTI-1", [(0.1, 10)] * 2),
    _simopt("AMBULANCE-1", [(0, 20)] * 4),
)
# No default was chosen with these in view.
HELD_OUT = _by_name(
    _simopt("CNTNEWS-1", [(0, 1)], truth_runs=4000),
    _simopt("DUALSOURCING-1", [(0, 150), (0, 200)], (0, 1), truth_runs=100),
    _simopt("RMITD-1", [(0, 200)] * 3, (0, 1, 2), truth_runs=4000),
    _simopt("NETWORK-1", [(0.01, 1)] * 10, shares=True, truth_runs=100),
    Simulator("flow line", _flow_line, ((1, 8),) * 6),
)
_AT_MOST_0 = (None, 0.0)
CONSTRAINED = _by_name(
    _own(td.problems.inventory, "inventory"),
    _own(td.problems.call_center, "call center"),
    _simopt("FACSIZE-1", [(100, 300)] * 3, limits={"excess1": _AT_MOST_0}, truth_runs=10_000),
    _simopt(
        "SAN-2",
        [(0.01, 3)] * 13,
        limits={"excess1": _AT_MOST_0, "excess2": _AT_MOST_0},
        truth_runs=4000,
    ),
)
