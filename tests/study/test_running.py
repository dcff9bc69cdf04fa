"""Runs that hang, files that others hold, and studies that are killed."""

import os
import queue
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import psutil
import pytest

import torchdase as td
from tests.study.test_workers import gone
from torchdase.errors import InputError, StudyWarning
from torchdase.study.execution import loop

SLEEPER = "import os, sys, time; open(sys.argv[1], 'w').write(str(os.getpid())); time.sleep(90)"
STUDY = """
import subprocess, sys
import torchdase as td
program = [sys.executable, "-c", sys.argv[1], sys.argv[2]]
command = td.Command([*program, "{x1}"], directory=sys.argv[2] + "-runs")
simulate = command if sys.argv[3] == "command" else lambda x: subprocess.run(program).returncode
td.evaluate(simulate, [[0.0]], workers=int(sys.argv[4]), storage=sys.argv[2] + ".db")
"""


def wait_for(path):
    for _ in range(2400):
        if path.exists() and path.read_text():
            return path.read_text()
        time.sleep(0.025)
    raise AssertionError(f"{path} did not appear")


@pytest.mark.parametrize(
    ("kind", "workers", "how"),
    [("command", 1, "terminate"), ("command", 2, "kill"), ("function", 1, "kill")],
)
def test_no_simulator_outlives_a_study_that_is_killed(tmp_path, kind, workers, how):
    marker = tmp_path / "pid"
    with subprocess.Popen(
        [sys.executable, "-c", STUDY, SLEEPER, marker, kind, str(workers)]
    ) as study:
        try:
            pid = int(wait_for(marker))
            other = td.Study([(-1e300, 1e300)], storage=f"{marker}.db")
            with pytest.warns(StudyWarning, match=f"being made by process {study.pid}"):
                td.evaluate(abs, [[0.0]], storage=f"{marker}.db")
            assert len(other.pending) == 1
        finally:
            getattr(study, how)()
    assert gone(pid)


def test_a_study_leaves_no_process_and_no_variable_behind():
    before = set(psutil.Process().children()), dict(os.environ)
    td.evaluate(lambda x: x[0], [[0.0]])
    assert (set(psutil.Process().children()), dict(os.environ)) == before


def test_a_time_out_ends_a_worker_that_has_grown(tmp_path):
    def simulate(x):
        sys.ballast = getattr(sys, "ballast", None) or b"x" * 360 * 10**6
        (tmp_path / str(int(x[0]))).write_text(str(os.getpid()))
        time.sleep(1.1 if x[0] < 2 else 60)
        (tmp_path / "finished").write_text(str(x[0]))
        return x[0]

    history = td.evaluate(simulate, [[0], [1], [2]], timeout=4)
    assert history["status"].tolist() == ["ok", "ok", "failed"]
    assert (tmp_path / "finished").read_text() == "1.0"
    assert (tmp_path / "0").read_text() == (tmp_path / "2").read_text()
    assert gone(int((tmp_path / "2").read_text()))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_large_closure_goes_to_dask_once():
    from distributed import Client, LocalCluster

    table, sent = np.random.default_rng(0).random(10**6), []
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, **options) as cluster,
        Client(cluster) as client,
    ):
        send = client._send_to_scheduler

        def counted(message):
            sent.extend(
                len(frame) for own in message.values() for frame in getattr(own, "frames", ())
            )
            send(message)

        client._send_to_scheduler = counted
        history = td.evaluate(lambda x: table[int(x[0])], np.arange(6.0)[:, None], executor=client)
    assert history["y"].tolist() == table[:6].tolist()
    assert table.nbytes < sum(sent) < 2 * table.nbytes


@pytest.mark.parametrize("workers", [1, 2])
def test_results_are_kept_and_ctrl_c_works_while_a_reader_holds_the_file(tmp_path, workers):
    path, design = tmp_path / "s.db", [[0.0], [1.0]]
    study_pid, done = os.getpid(), threading.Event()

    def simulate(x):
        (tmp_path / "started").write_text("yes")
        wait_for(tmp_path / "held")
        return x[0] + 10

    def reader():
        wait_for(tmp_path / "started")
        with closing(sqlite3.connect(path)) as other:
            other.execute("BEGIN")
            other.execute("SELECT * FROM runs").fetchone()
            (tmp_path / "held").write_text("yes")
            while not any(tmp_path.glob("s.db-unsaved-*")) and not done.wait(0.02):
                pass
            if not done.is_set():
                os.kill(study_pid, signal.SIGINT)
            # The study must end while the file is still held.
            (tmp_path / "in time").write_text(str(done.wait(60)))

    (thread := threading.Thread(target=reader)).start()
    try:
        with pytest.warns(StudyWarning, match="Interrupted"):
            history = td.evaluate(simulate, design, storage=path, workers=workers)
    except KeyboardInterrupt:
        pytest.fail("The study did not return its results.")
    finally:
        done.set()
        thread.join()
    assert (tmp_path / "in time").read_text() == "True"
    kept = history["y"].dropna()
    assert len(kept) > 0
    resumed = td.evaluate(lambda x: -1, design, storage=path)
    assert resumed["y"][kept.index].tolist() == kept.tolist()
    assert not any(tmp_path.glob("s.db-unsaved-*"))


def test_commits_are_as_durable_as_sqlite_can_make_them(tmp_path):
    database = td.Study([(0, 1)], storage=tmp_path / "s.db")._ledger.database
    for pragma, value in {"journal_mode": "delete", "synchronous": 3, "fullfsync": 1}.items():
        assert database._connection.execute(f"PRAGMA {pragma}").fetchone() == (value,)


def test_no_wait_for_a_result_is_without_a_time_out(monkeypatch):
    """On Windows, Ctrl-C cannot interrupt one."""
    waits, start = [], loop.Loop.__init__

    class Watched(queue.SimpleQueue):
        def get(self, block=True, timeout=None):
            waits.append(timeout)
            return super().get(block, timeout)

    monkeypatch.setattr(loop.Loop, "__init__", lambda *own: start(*own, _arrivals=Watched()))
    td.evaluate(lambda x: x[0], [[0.0], [1.0]])
    assert waits
    assert None not in waits


def test_an_array_among_the_outputs_is_kept_by_element():
    def simulate(x):
        return {"cost": x[0], "q": np.array([(x[0] - 0.5) ** 2, np.nan])}

    found = td.minimize(simulate, [(0, 1)], 8)
    assert found.x[0] < 0.01
    assert found.history["q1"].tolist() == ((found.history["x1"] - 0.5) ** 2).tolist()
    assert td.minimize(simulate, [(0, 1)], 8, objective="q1").x == pytest.approx([0.5], abs=0.02)


def test_inputs_may_be_named_y_or_have_a_colon(tmp_path):
    space = {"y": (0, 1), "a:b": (0, 1), "a": (0, 1)}
    command = td.Command(
        [sys.executable, "-c", "print({y} + 2 * {a:b} * {a:.17f})"], directory=tmp_path
    )
    found = td.minimize(command, space, 6)
    history = found.history
    assert found.to_frame().columns.tolist() == ["y", "a:b", "a", "y_output"]
    model = td.Polynomial(history[list(space)], history["y_output"], terms=["y", "a:b:a"]).fit()
    assert model.coefficients.tolist() == pytest.approx([0, 1, 2], abs=1e-9)
    (again := td.Study(space)).add(history)
    assert again.result().outputs == found.outputs


def test_an_input_that_reaches_no_placeholder_is_said_before_any_run(tmp_path):
    def run(*arguments):
        command = td.Command([sys.executable, "-c", *arguments], directory=tmp_path / "runs")
        td.evaluate(command, {"R": [1.0, 2.0], "C": [2.0, 1.0]})

    (tmp_path / "model.cir").write_text("r={R} c={C}")
    for arguments, message in [
        (["print({C})", "r={R*1.0}"], r"'R' reaches no placeholder.*\{R\*1.0\}"),
        (["print(1)", tmp_path / "model.cir"], "List it under templates"),
        (["print({C:zz}, {R})"], r"cannot fill in \{C:zz\}"),
    ]:
        with pytest.raises(InputError, match=message):
            run(*arguments)
    assert not (tmp_path / "runs").exists()
    with pytest.warns(StudyWarning, match="No placeholder takes 'R'"):
        run("print({C})")
