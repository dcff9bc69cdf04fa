"""What each special rule of the search under noise is worth."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import torchdase as td
from benchmarks.simulators import NAMED
from benchmarks.solved_simulators import INVENTORY, QUEUES, Solved, newsvendor, out_of_step
from torchdase.methods.search import tuning

_BUDGET, _SEEDS = 150, range(200, 204)
# Added to each gap before its logarithm is taken, since far smaller ones are all equally good.
_LEAST_GAP = 0.005
# The constants that switch each rule off.
RULES: dict[str, dict[str, Any]] = {
    "global moves come first": {"GLOBAL_POINTS": 0},
    "and stop before the end": {"LAST_GLOBAL": 1},
    "a block of streams has a greatest size": {"BLOCK_CELLS": (0, math.inf)},
    "escapes from a spent basin": {"SPENT": -math.inf},
    "trust regions follow the lengthscales": {"GREATEST_STRETCH": 0},
    "they shrink only under a clear signal": {"CLEAR_SIGNAL": 0},
    "they widen under a faint one": {"WIDENING": 1},
    "they keep off the bounds": {"TOWARDS_BOUND": 1},
    "global moves keep off the bounds": {"GLOBAL_MARGIN": 0},
    "inputs may take a log scale": {"SCALE_EVIDENCE": math.inf},
    "challengers are cautious": {"CAUTION": 0},
    "contenders race": {"SELECTION_SHARE": 0},
    "the answer is refined on the model": {"FINAL_ROUNDS": 0},
}


def _answer(simulate: Any, space: Any, seed: int, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return td.minimize(simulate, space, _BUDGET, seed=seed, progress=False, **options).x


def _of_simopt(name: str, typical: float, best: float, seed: int) -> float:
    simulator = NAMED[name]
    x = _answer(simulator, simulator.space, seed)
    return (simulator.truth(x)["cost"] - best) / (typical - best)


def _of_total(problem: Solved, is_in_step: bool, seed: int) -> float:
    simulate = problem.run if is_in_step else out_of_step(problem.run)
    x = _answer(lambda x, rng: simulate(x, rng)["total"], problem.space, seed)
    return problem.mean(x)["total"] / problem.mean(problem.best(problem.weight))["total"] - 1


def _of_limit(problem: Solved, limit: float, seed: int) -> float:
    """The distance from the least feasible cost, to either side."""
    (cost, limited), front = problem.names, problem.front()
    goal = {"objective": cost, "constraints": {limited: (None, limit)}}
    x = _answer(problem.run, problem.space, seed, **goal)
    return abs(problem.mean(x)[cost] / front[front[:, 1] <= limit, 0].min() - 1)


def _of_wells(seed: int) -> float:
    problem = td.problems.hartmann6
    simulate = out_of_step(lambda x, rng: problem(x) + 0.1 * rng.normal())
    return 1 - problem(_answer(simulate, [(0, 1)] * 6, seed)) / problem.minimum


# The typical and the best costs are those of the `simopt` benchmark.
_GAPS: dict[str, Callable[[int], float]] = {
    "SAN-1": partial(_of_simopt, "SAN-1", 42.4, 18.3),
    "DYNAMNEWS-1": partial(_of_simopt, "DYNAMNEWS-1", 21.6, -169),
    "SSCONT-1": partial(_of_simopt, "SSCONT-1", 1022, 516),
    "IRONORECONT-1": partial(_of_simopt, "IRONORECONT-1", -3278, -250_108),
    "queues": partial(_of_total, QUEUES, False),
    "newsvendor": partial(_of_total, newsvendor(5), True),
    "(s, S)": partial(_of_limit, INVENTORY, 0.05),
    "Hartmann 6": _of_wells,
}


def _log_gaps(rule: str | None) -> np.ndarray:
    """(problems, seeds) without that rule."""
    torch.set_num_threads(1)
    with patch.dict(vars(tuning), RULES[rule] if rule else {}):
        gaps = np.array([[gap(seed) for seed in _SEEDS] for gap in _GAPS.values()])
    return np.log(gaps.clip(0) + _LEAST_GAP)


def ablation() -> pd.DataFrame:
    """The search under noise, without each of its special rules.

    The gap without the rule over the gap with it, so above 1 the rule helps. It is a geometric mean
    over eight problems and four seeds at 150 runs, with half a percent added to each gap. The
    problems are four of SimOpt's, a newsvendor, an (s, S) policy under a limit, and the queues and
    Hartmann 6 on streams that are out of step. The error is that of the logarithm. All were used to
    develop the search. So few seeds cannot show a rule that only prevents rare bad answers, or that
    acts in longer searches.
    """
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        complete, *without = pool.map(_log_gaps, [None, *RULES])
    rows = {}
    for rule, log_gaps in zip(RULES, without, strict=True):
        changes = log_gaps - complete
        by_problem = changes.mean(1)
        rows[rule] = {
            "gap without it": math.exp(changes.mean()),
            "standard error": changes.std(ddof=1) / math.sqrt(changes.size),
            "where it helps most": list(_GAPS)[by_problem.argmax()],
            "gap there": math.exp(by_problem.max()),
        }
    return pd.DataFrame.from_dict(rows, "index")
