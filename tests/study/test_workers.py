import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import psutil
import pytest

import torchdase as td
from torchdase.errors import InputError, SimulatorError

SQUARE = [(0, 1), (0, 1)]
ROWS = np.arange(8.0)[:, None]


def history(**options):
    def simulate(x, rng):
        time.sleep(0.02 * x[0])
        return np.sum((x - 0.3) ** 2) + 0.01 * rng.normal()

    return td.minimize(simulate, SQUARE, 30, method=td.EGO(4), **options).history


def gone(pid):
    for _ in range(200):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def dying_once(marker):
    def simulate(x):
        if x[0] == 3 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.1)
        return x[0]

    return simulate


def test_any_workers_give_the_same_history():
    expected = history()
    pd.testing.assert_frame_equal(history(workers=4), expected, check_exact=True)
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, get_context("spawn"))):
        with pool:
            pd.testing.assert_frame_equal(history(executor=pool), expected, check_exact=True)
            assert pool.submit(abs, -1).result() == 1


def test_workers_are_other_processes_that_end_with_the_study():
    pids = set(td.evaluate(lambda x: time.sleep(0.2) or os.getpid(), ROWS, workers=2)["y"])
    assert len(pids - {os.getpid()}) == 2
    assert all(gone(int(pid)) for pid in pids)


def test_a_killed_worker_fails_only_its_own_run(tmp_path):
    found = td.evaluate(dying_once(tmp_path / "died"), ROWS, workers=3, retries=1)
    assert found.query("status == 'failed'")[["x1", "failure"]].to_numpy().tolist() == [
        [3, "The worker process died"]
    ]
    assert sorted(found["y"].dropna()) == list(range(8))


def test_a_time_out_ends_the_run_and_the_study_goes_on():
    found = td.evaluate(lambda x: time.sleep(600 * (x[0] == 1)) or 1, ROWS[:3], timeout=2)
    assert found["failure"].tolist() == ["", "Timed out after 2 s", ""]


def test_a_broken_executor_leaves_its_runs_for_the_resumed_study(tmp_path):
    simulate, storage = dying_once(tmp_path / "died"), tmp_path / "study.db"
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises(SimulatorError, match="resumed"),
    ):
        td.evaluate(simulate, ROWS, executor=pool, storage=storage)
    assert td.evaluate(simulate, ROWS, storage=storage)["y"].tolist() == list(range(8))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_same_history_and_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        pd.testing.assert_frame_equal(history(executor=client), history(), check_exact=True)
        assert len(history(executor=client, asynchronous=True)) == 30
        found = td.evaluate(dying_once(tmp_path / "died"), ROWS, executor=client)
    assert (tmp_path / "died").exists()
    assert found["y"].tolist() == list(range(8))


def test_an_asynchronous_study_goes_on_around_a_slow_run():
    others_done, calls, lock = threading.Event(), [], threading.Lock()

    def simulate(x):
        with lock:
            calls.append(x)
            number = len(calls)
        if number == 20:
            others_done.set()
        assert number != 8 or others_done.wait(100)
        return np.sum((x - 0.3) ** 2)

    with ThreadPoolExecutor(3) as pool:
        result = td.minimize(simulate, SQUARE, 20, executor=pool, workers=3, asynchronous=True)
    assert result.history["status"].tolist() == ["ok"] * 20
    assert result.value < 1e-3


def test_a_result_is_stored_while_the_method_is_still_thinking(tmp_path):
    thinking, seen = threading.Event(), []

    class Slow(td.EGO):
        def _propose(self, context, count):
            if context.spent == 2:
                thinking.set()
                reader, end = td.Study(SQUARE, storage=tmp_path / "study.db"), time.time() + 60
                while len(reader.pending) and time.time() < end:
                    time.sleep(0.01)
                seen.append(len(reader.pending))
            return super()._propose(context, count)

    def simulate(x):
        return float((x == 0.5).all() or thinking.wait(60))

    with ThreadPoolExecutor(2) as pool:
        options = {
            "executor": pool,
            "workers": 2,
            "asynchronous": True,
            "storage": tmp_path / "study.db",
        }
        td.minimize(simulate, SQUARE, 3, method=Slow(initial_points=2), **options)
    assert seen == [0]


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_its_study(tmp_path, blow):
    code = """
        import os, signal, sys, time, torchdase as td
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def simulate(x):
            if x[0] >= 3:
                os.write(1, f"{os.getpid()}\\n".encode())
                time.sleep(600)
            return x[0]
        td.evaluate(simulate, [[i] for i in range(8)], workers=2, storage=sys.argv[1])
    """
    command = [sys.executable, "-c", textwrap.dedent(code), tmp_path / "study.db"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        pids = [int(process.stdout.readline()) for _ in range(2)]
        process.send_signal(blow)
        errors = process.communicate(timeout=60)[1]
    assert all(map(gone, pids))
    if blow == signal.SIGINT:
        assert "same call again" in errors
        assert "Traceback" not in errors
    assert td.evaluate(lambda x: -1, ROWS, storage=tmp_path / "study.db")["y"].tolist() == [
        0,
        1,
        2,
        *[-1] * 5,
    ]


def test_what_cannot_work_is_refused_before_any_run():
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        td.evaluate(lambda x: lock, ROWS, workers=2)
    with pytest.raises(InputError, match="executor must be"):
        td.evaluate(abs, ROWS, executor=4)
    with ThreadPoolExecutor() as pool:
        with pytest.raises(InputError, match="timeout cannot"):
            td.evaluate(abs, ROWS, executor=pool, timeout=1)
        with pytest.raises(InputError, match="needs workers"):
            td.evaluate(abs, ROWS, executor=pool, asynchronous=True)
