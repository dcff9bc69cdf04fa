"""What a study costs beside its simulator."""

from __future__ import annotations

import tempfile
import time
import warnings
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


def reading() -> pd.DataFrame:
    """Reading ten times the rows.

    Seconds for a table with a counter, five columns of numbers, a status and a row of totals.
    `pandas.read_csv` and `read_excel` only parse it, and take the totals for a run.
    """
    rows = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for suffix, n in [(".csv", 10_000), (".csv", 100_000), (".xlsx", 2_000), (".xlsx", 20_000)]:
            numbers = pd.DataFrame(np.random.default_rng(0).random((n, 5)), columns=[*"abcdy"])
            table = numbers.assign(status="ok").rename_axis("No.")
            table.loc["Total"] = [*numbers.sum(), ""]
            path, is_text = Path(folder) / f"runs{suffix}", suffix == ".csv"
            (table.to_csv if is_text else table.to_excel)(path)
            seconds, read = timed(partial(td.read_table, path), 3)
            rows[f"{n:,} rows of {suffix}"] = {
                "runs found": len(read),
                "read_table": seconds,
                "Study.add": timed(lambda path=path: _study().add(path), 1)[0],
                "pandas": timed(partial(pd.read_csv if is_text else pd.read_excel, path), 3)[0],
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def _study() -> td.Study:
    return td.Study(dict.fromkeys("abcd", (0, 1)), objective="y")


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
