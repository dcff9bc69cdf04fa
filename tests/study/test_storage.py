import os
import shutil
import sqlite3
import subprocess
import sys
import textwrap
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import torchdase as td
from tests.support import python
from torchdase.errors import InputError, StorageError

SPACE = {"a": (0, 1), "b": (0, 2)}
FIXTURES = Path(__file__).parents[1] / "fixtures"


def f(x):
    return np.sin(7 * x["a"]) + (x["b"] - 1) ** 2


@pytest.fixture
def path(tmp_path):
    return tmp_path / "it's a study?.db"


@pytest.mark.parametrize("batch_size", [1, 5])
def test_eight_runs_and_then_four_are_twelve_straight_ones(path, batch_size):
    calls, options = [], {"method": td.EGO(batch_size), "storage": path}
    td.minimize(f, SPACE, 8, **options)
    for _ in range(2):
        resumed = td.minimize(lambda x: calls.append(x) or f(x), SPACE, 12, **options)
    straight = td.minimize(f, SPACE, 12, method=td.EGO(batch_size))
    pd.testing.assert_frame_equal(resumed.history, straight.history, check_exact=True)
    assert len(calls) == 4
    assert os.listdir(path.parent) == [path.name]


def test_a_larger_budget_confirms_a_noisy_optimum_again(path):
    for budget in (30, 50):
        result = td.minimize(
            lambda x, rng: f(x) + rng.normal(), SPACE, budget, method=td.EGO(5), storage=path
        )
    assert (len(result.history), result.confirmations) == (50, 5)
    assert td.Study(SPACE, storage=path).result().interval() == result.interval()


def test_a_study_can_be_opened_anew_for_every_step(path):
    for _ in range(10):
        runs = td.Study(SPACE, storage=path).ask()
        td.Study(SPACE, storage=path).tell({runs.index[0]: f(runs.iloc[0])})
    pd.testing.assert_frame_equal(
        td.Study(SPACE, storage=path).history, td.minimize(f, SPACE, 10).history
    )


def test_evaluate_makes_only_the_runs_that_are_missing(path):
    calls, design = [], np.arange(4.0)[:, None]
    td.evaluate(lambda x: 1, design[:3], 2, storage=path)
    history = td.evaluate(lambda x: calls.append(x) or 1, design, 3, storage=path)
    assert (len(calls), history.groupby("x1").size().tolist()) == (6, [3] * 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": {"a": (0, 1), "b": (0, 3)}}, "'b' is Real.*high=2.0.*high=3.0"),
        ({"space": {"a": (0, 1), "b": (0, 2), "c": (0, 1)}}, "the inputs 'a', 'b', not"),
        ({"space": {"a": (0, 1), "b": td.Uncertain(scipy.stats.norm())}}, "Uncertain"),
        ({"objective": "time"}, "objective is .*cost.*time"),
        ({"maximize": True}, "minimized"),
        ({"seed": 1}, "seed is 0, not 1"),
        ({"crn": True}, "crn"),
    ],
)
def test_another_study_is_refused_with_the_difference(path, change, message):
    options = {"objective": "cost", "crn": False, "storage": path}
    td.minimize(lambda x: {"cost": f(x), "time": 1}, SPACE, 2, **options)
    before = path.read_bytes()
    with pytest.raises(StorageError, match=message):
        td.Study(**{"space": SPACE, "objective": "cost", "storage": path} | change)
    assert path.read_bytes() == before


def test_a_misspelt_objective_costs_one_run_and_loses_none(path):
    calls = []

    def simulate(x):
        calls.append(x)
        return {"cost": f(x), "time": 1}

    with pytest.raises(InputError, match="Did you mean 'cost'"):
        td.minimize(simulate, SPACE, 5, objective="cots", storage=path)
    assert len(calls) == 1
    assert (
        len(td.minimize(simulate, SPACE, 5, objective="cost", storage=path).history)
        == len(calls)
        == 5
    )


def sql(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda p: p.write_text("a,b\n1,2\n" * 50), "not a torchdase study"),
        (lambda p: p.write_text("x"), "not a torchdase study"),
        (lambda p: (p.unlink(), sql(p, "CREATE TABLE runs (x)")), "not a torchdase study"),
        (lambda p: sql(p, "PRAGMA user_version = 3"), "version 3.*Upgrade"),
        (lambda p: p.write_bytes(p.read_bytes()[:6000]), "damaged"),
        (lambda p: p.write_bytes(p.read_bytes().replace(b'"y":0', b'"y":7')), "checksum"),
        (lambda p: sql(p, "DELETE FROM runs WHERE id = 1"), "run 1 is missing"),
    ],
)
def test_a_bad_file_is_refused_and_left_untouched(path, harm, message):
    td.minimize(f, SPACE, 6, storage=path)
    harm(path)
    before = path.read_bytes()
    with pytest.raises(StorageError, match=message):
        td.minimize(f, SPACE, 8, storage=path)
    assert path.read_bytes() == before


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_full_disk_loses_nothing(path):
    code = """
        import resource, signal, sys, numpy as np, torchdase as td
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        td.evaluate
        resource.setrlimit(resource.RLIMIT_FSIZE, (80_000, -1))
        calls = []
        def simulate(x):
            calls.append(x)
            return {"y": x[0], "log": "." * 3000}
        try:
            td.evaluate(simulate, np.arange(50.0)[:, None], storage=sys.argv[1])
        except td.errors.StorageError as error:
            print(len(calls), (error.history["status"] == "ok").sum())
    """
    made, returned = map(int, python(code, path).split())
    assert 3 < made == returned < 50
    calls = []
    history = td.evaluate(lambda x: calls.append(x) or x[0], np.arange(50.0)[:, None], storage=path)
    assert len(calls) == 50 - made
    assert history["y"].tolist() == list(range(50))


def test_several_processes_ask_and_tell_on_one_file(path):
    code = """
        import sys, torchdase as td
        study = td.Study({"a": (0, 1), "b": (0, 2)}, storage=sys.argv[1])
        print(flush=True), input()
        for _ in range(8):
            runs = study.ask(2)
            study.tell(runs.assign(y=runs.a**2 + runs.b))
            print(*runs.index)
    """
    command, pipe = [sys.executable, "-c", textwrap.dedent(code), path], subprocess.PIPE
    processes = [subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    ids = [
        int(word) for process in processes for word in process.communicate(timeout=200)[0].split()
    ]
    history = td.Study(SPACE, storage=path).history
    assert sorted(ids) == history.index.tolist() == list(range(48))
    assert (history["y"] == history["a"] ** 2 + history["b"]).all()
    assert not history.duplicated(["a", "b"]).any()


KILLED = """
    import os, signal, sys, time, numpy as np, torch, torchdase as td
    torch.set_num_threads(1)
    folder, rng = sys.argv[1], np.random.default_rng(0)

    def simulate(x, rng):
        value = np.sin(7 * x["a"]) + (x["b"] - 1) ** 2 + 0.01 * rng.normal()
        with open(f"{folder}/calls", "a") as log:
            print(float(value), file=log)
        time.sleep(0.01)
        return value

    def study(name):
        return td.Study({"a": (0, 1), "b": (0, 2)}, method=td.EGO(3), storage=f"{folder}/{name}")

    study("straight").run(simulate, 150).history.to_csv(f"{folder}/straight.csv")
    os.remove(f"{folder}/calls")
    for attempt in range(20):
        # A fork spares each victim the imports, so that it dies while it works.
        if not (child := os.fork()):
            study("killed").run(simulate, 150)
            os._exit(0)
        time.sleep(rng.uniform(0.002, 0.2))
        os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
        history = study("killed").history
        with open(f"{folder}/calls", "a") as log:
            print("stored", *history.get("y", history["a"][:0]).dropna(), file=log)
    study("killed").run(simulate, 150).history.to_csv(f"{folder}/killed.csv")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_sigkill_at_20_random_moments_loses_and_repeats_nothing(tmp_path):
    python(KILLED, tmp_path)
    assert (tmp_path / "killed.csv").read_text() == (tmp_path / "straight.csv").read_text()
    stored, calls, sizes = set(), Counter(), []
    for line in (tmp_path / "calls").read_text().splitlines():
        if line.startswith("stored"):
            now = set(line.split()[1:])
            assert now >= stored
            # Only the run that was under way may be missing.
            assert len(set(calls) - now) <= 1
            stored = now
            sizes.append(len(now))
        else:
            assert line not in stored
            calls[line] += 1
    assert (len(sizes), len(calls)) == (20, 150)
    assert len(set(sizes)) > 3


def test_a_version_1_study_opens_whole_and_goes_on(path):
    shutil.copy(FIXTURES / "study-v1.db", path)
    space = {
        "rate": td.Real(0.01, 1, log=True),
        "servers": td.Integer(1, 9),
        "rule": td.Categorical(["fifo", "spt"]),
        "load": td.Uncertain(scipy.stats.uniform(1, 1)),
    }
    study = td.Study(space, objective="cost", seed=7, storage=path)
    assert study.history.to_csv(lineterminator="\n") == (FIXTURES / "study-v1.csv").read_text()
    # The streams are part of the format.
    assert study.rng(0).random() == study.history["draw"][0]
    assert len(study.run(lambda x: {"cost": x["servers"]}, 30).history) == 30


def test_sqlite_gets_its_options_by_name_as_newer_pythons_demand(monkeypatch):
    connect = sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda database, **options: connect(database, **options)
    )
    assert len(td.Study(SPACE).ask(2)) == 2
