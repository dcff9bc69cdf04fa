"""What a study costs beside its simulator."""

from __future__ import annotations

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import torchdase as td
from benchmarks.measure import timed


def bookkeeping() -> pd.DataFrame:
    """Bookkeeping.

    Milliseconds a run for `td.evaluate` with an instant simulator in 4 inputs, each result
    committed on its own. A file in a RAM disk shows the cost without the disk's sync.
    """

    def evaluate(n: int, folder: str | None) -> None:
        X = np.random.default_rng(0).random((n, 4))
        with tempfile.TemporaryDirectory(dir=folder) as path:
            td.evaluate(np.sum, X, storage=folder and Path(path) / "study.db", progress=False)

    places = {"in memory": None, "file in a RAM disk": "/dev/shm", "file on disk": "."}
    rows = {
        name: {
            f"{n:,} runs": 1e3 * timed(partial(evaluate, n, folder), 1)[0] / n
            for n in ((10_000,) if folder == "." else (10_000, 100_000))
        }
        for name, folder in places.items()
        if folder is None or Path(folder).is_dir()
    }
    return pd.DataFrame(rows).T


def utilization() -> pd.DataFrame:
    """Keeping 16 workers busy.

    EGO with 240 runs of a simulator that sleeps 5 to 15 s. Busy is the time asleep over 16 times
    the whole call's, with the workers' start and the last stragglers.
    """

    def simulate(x: np.ndarray) -> dict[str, float]:
        start = time.perf_counter()
        time.sleep(5 + 10 * (1e6 * x.sum() % 1))
        return {
            "y": np.sum((x - 0.3) ** 2 + 0.1 * np.sin(9 * x)),
            "slept": time.perf_counter() - start,
        }

    rows = {}
    for name, asynchronous in [("asynchronous", True), ("batches of 16", False)]:
        options = {"method": td.EGO(16), "workers": 16, "asynchronous": asynchronous}
        call = partial(td.minimize, simulate, [(0, 1)] * 6, 240, objective="y", **options)
        seconds, result = timed(call, 1)
        busy = 100 * result.history["slept"].sum() / (16 * seconds)
        rows[name] = {"seconds": seconds, "% busy": busy, "best value": result.value}
    return pd.DataFrame(rows).T
