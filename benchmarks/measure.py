"""Timing, peak memory, and the reference data."""

from __future__ import annotations

import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TypeVar
from unittest.mock import patch

import pandas as pd
import torch

from torchdase._numerics import linalg

Value = TypeVar("Value")
DEVICE = "TORCHDASE_BENCHMARK_DEVICE"


class Unavailable(Exception):
    """A benchmark cannot run here."""


def device() -> str:
    """Where torchdase works: what --device said. The peers stay on the CPU."""
    return os.environ.get(DEVICE, "cpu")


def _clock() -> float:
    if device() != "cpu":
        torch.get_device_module(torch.device(device())).synchronize()
    return time.perf_counter()


def raced(calls: Mapping[str, Callable[[], Value]], repeats: int) -> dict[str, tuple[float, Value]]:
    """Each call's least seconds and last result. They take turns, so drift hits all alike."""
    found: dict[str, tuple[float, Value]] = {}
    for _ in range(repeats):
        for name, call in calls.items():
            # Another library's threads spin for a while after their work.
            time.sleep(0.2)
            start = _clock()
            result = call()
            seconds = _clock() - start
            found[name] = min(seconds, found.get(name, [seconds])[0]), result
    return found


def timed(function: Callable[[], Value], repeats: int = 3) -> tuple[float, Value]:
    return raced({"": function}, repeats)[""]


def floor(function: Callable[[], object], solves: bool = False) -> float:
    """The seconds of a call that go to Cholesky factors and inverses, or to triangular solves."""
    targets = [(torch.linalg, "cholesky_ex"), (linalg, "solve_and_invert")]
    totals = [0.0] * 3

    def clocked(original: Callable[..., Value], *arguments: object, **options: object) -> Value:
        start = _clock()
        result = original(*arguments, **options)
        totals[turn] += _clock() - start
        return result

    with ExitStack() as stack:
        for owner, name in [(linalg, "solve_lower")] if solves else targets:
            stack.enter_context(patch.object(owner, name, partial(clocked, getattr(owner, name))))
        for turn in range(len(totals)):  # noqa: B007
            function()
    return min(totals)


def in_new_process(setup: str, work: str) -> dict[str, float]:
    """The seconds that `work` takes, and the whole process's peak memory."""
    code = "\n".join(
        [
            "import numpy as np, torchdase as td",
            "from benchmarks.functions import FUNCTIONS",
            "from benchmarks.measure import _clock, device",
            textwrap.dedent(setup),
            "start = _clock()",
            textwrap.dedent(work),
            "status = open('/proc/self/status').read().split('VmHWM:')[1]",
            "print(_clock() - start, int(status.split()[0]) * 1024 / 1e9)",
        ]
    )
    if sys.platform != "linux":
        raise Unavailable("peak memory is read from Linux's /proc")
    printed = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE
    ).stdout
    seconds, gigabytes = map(float, printed.split()[-2:])
    return {"seconds": seconds, "peak GB": gigabytes}


def reference(name: str) -> pd.DataFrame:
    folder = os.environ.get("TORCHDASE_REFERENCE_DATA")
    if not folder:
        raise Unavailable("TORCHDASE_REFERENCE_DATA does not name the folder of reference data")
    return pd.read_csv(Path(folder) / name)
