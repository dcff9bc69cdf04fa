"""What one repetition says about one interval or test."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.coverage.cases import CASES, Case

REPETITIONS = 300
# For a whole search, which costs far more.
SEARCHES = 120
# Each gives tables, and may be run in a process of its own.
Experiment = Callable[[], Iterator[pd.DataFrame]]


def group_of(case: Case) -> str:
    if case.noise == "normal":
        return "normal"
    return "skewed" if case.replications >= 5 else "skewed, 3 runs"


def cycled(group: str, count: int = REPETITIONS) -> Iterator[tuple[int, Case, np.random.Generator]]:
    """For what cannot be batched: the repetitions take that group's cases in turn."""
    cases = [case for case in CASES if group_of(case) == group]
    for seed in range(count):
        yield seed, cases[seed % len(cases)], np.random.default_rng([seed, len(group)])


@contextmanager
def noting_warnings() -> Iterator[list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def intervals(
    name: str,
    group: str,
    estimate: Any,
    ends: Any,
    true: Any,
    count: int = 1,
    case: object = "",
    warned: Any = False,
) -> pd.DataFrame:
    """A row for each of `count` repetitions, averaged over the intervals that each has."""
    estimate, lower, upper = (
        np.asarray(own, float).reshape(count, -1) for own in (estimate, *ends)
    )
    true = np.asarray(true, float)
    true = true.reshape(count, -1) if true.size == lower.size else true.reshape(1, -1)
    with np.errstate(invalid="ignore"):
        columns = {
            "below": true < lower,
            "above": ~(true <= upper),
            "error": estimate - true,
            "squared": (estimate - true) ** 2,
            "width": upper - lower,
            "score": upper - lower + 20 * np.maximum(lower - true, true - upper).clip(0),
        }
    table = pd.DataFrame({key: values.mean(1) for key, values in columns.items()})
    return table.assign(name=name, group=group, case=str(case), warned=bool(warned))


def verdicts(name: str, group: str, wrong: Any, case: object = "") -> pd.DataFrame:
    """For a test or a region, which is only right or wrong."""
    wrong = np.asarray(wrong, float)
    table = pd.DataFrame(
        {"wrong": wrong.reshape(len(wrong), -1).mean(1) if wrong.ndim else [wrong]}
    )
    return table.astype(float).assign(name=name, group=group, case=str(case), warned=False)
