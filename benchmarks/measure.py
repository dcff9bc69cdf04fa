"""Timing, peak memory, and the reference data."""

from __future__ import annotations

import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import TypeVar

import pandas as pd
import torch

from torchdase._native import calls as compiled
from torchdase._native import loader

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


@cache
def peak_flops() -> float:
    """The additions and multiplications that torch's threads can do in a second."""
    if loader.instruction_set() is None:
        raise Unavailable("the compiled kernels are not in use")
    members, rounds = 100 * torch.get_num_threads(), 10**5
    seconds = timed(lambda: compiled.run("peak", {"rounds": rounds}, sums=[members]), 7)[0]
    return members * rounds * 24 * 8 / seconds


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
