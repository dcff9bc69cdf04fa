"""Timing, peak memory, and the reference data."""

from __future__ import annotations

import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pandas as pd

Value = TypeVar("Value")


class Unavailable(Exception):
    """A benchmark cannot run here."""


def timed(function: Callable[[], Value], repeats: int = 3) -> tuple[float, Value]:
    """The least seconds of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        # Another library's threads spin for a while after their work.
        time.sleep(0.2)
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def in_new_process(setup: str, work: str) -> dict[str, float]:
    """The seconds that `work` takes, and the whole process's peak memory."""
    code = "\n".join(
        [
            "import time, numpy as np, torchdase as td",
            "from benchmarks.functions import FUNCTIONS",
            textwrap.dedent(setup),
            "start = time.perf_counter()",
            textwrap.dedent(work),
            "status = open('/proc/self/status').read().split('VmHWM:')[1]",
            "print(time.perf_counter() - start, int(status.split()[0]) * 1024 / 1e9)",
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
