"""Correcting a study, and going on from earlier runs."""

import shlex
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdase as td
from tests.study.half_finished import CASES, run
from tests.support import close
from torchdase.errors import DataWarning, InputError, StorageError, StudyWarning
from torchdase.study.storage.database import Database
from torchdase.study.storage.ledger import Ledger

FIXTURES = Path(__file__).parents[1] / "fixtures"
SPACE = {"a": (0.0, 10.0), "b": (0.0, 10.0)}
THREE = pd.DataFrame({"a": [1.0, 4, 9], "b": [2.0, 7, 3], "y": [3.0, 1, 2]})
TOML = (
    '[inputs]\na = [0, 10]\nb = [0, 10]\n[task]\nkind = "minimize"\noutput = "y"\nbatch_size = 6\n'
)


def bowl(x):
    return 1 + (x["a"] - 3) ** 2 + (x["b"] - 4) ** 2


def told(**options):
    study = td.Study(SPACE, **options)
    runs = study.ask(6)
    study.tell(runs := runs.assign(y=bowl(runs)))
    return study, runs


def test_notes_and_counters_are_no_outputs_and_fail_no_run():
    study = td.Study(SPACE)
    study.add(THREE.assign(notes=["first try", np.nan, np.nan], Seed=[11, 12, 13]))
    assert study.result().value == 1
    assert study.history["status"].tolist() == ["ok"] * 3
    assert study.history["notes"][0] == "first try"


def test_a_status_counts_in_any_case_and_an_unknown_one_is_refused():
    study = td.Study(SPACE)
    with pytest.raises(InputError, match="'odd', which is unknown"):
        study.add(THREE.assign(status=["ok", "odd", "ok"]))
    study.add(THREE.assign(y=[3, -999, 2], Status=["OK", "FAILED", "Done"]))
    assert study.result().value == 2


def test_an_output_that_the_goal_does_not_need_may_be_missing():
    study = td.Study(SPACE, objective="y")
    study.add(THREE.assign(time=[5, np.nan, 6], y=[3, 1, np.nan]))
    assert study.history["status"].tolist() == ["ok", "ok", "failed"]


def test_rounded_shares_count_and_a_run_outside_is_said_not_to(caplog):
    space = dict.fromkeys("abc", (0, 1))
    study = td.Study(space, input_constraints=[td.LinearConstraint([1, 1, 1], 1, 1)])
    rows = [[1, 0, 0, 5], [0.333333, 0.333333, 0.333333, 1], [0, 0.5, 0.5, 3], [0.5, 0.5, 0.5, 0]]
    study.add(pd.DataFrame(rows, columns=[*space, "y"]))
    assert "row 3 are outside" in caplog.text
    assert study.result().value == 1


def test_a_table_that_has_grown_and_the_study_s_own_history_add_only_what_is_new():
    study, _ = told()
    study.add(THREE)
    study.add(pd.concat([THREE, THREE[:1].assign(y=8.0)]))
    study.add(study.history)
    assert study.history["y"].tolist()[6:] == [3, 1, 2, 8]


def test_a_result_is_replaced_and_the_old_one_kept(tmp_path):
    study, runs = told(storage=tmp_path / "s.db")
    typo = runs.assign(y=runs["y"].where(runs.index != 3, 0.01))
    with pytest.raises(InputError, match="replace=True"):
        study.tell(typo)
    study.tell(typo, replace=True)
    assert study.result().value == 0.01
    study.tell({3: runs["y"][3]}, replace=True)
    again = td.Study(SPACE, storage=tmp_path / "s.db")
    assert again.result().value == runs["y"].min()
    assert list(again.replaced["y"].items()) == [(3, runs["y"][3]), (3, 0.01)]


def test_a_discarded_result_stays_out_when_its_sheet_is_told_again():
    study, runs = told()
    best = runs["y"].idxmin()
    study.discard([best])
    study.tell(runs)
    assert best not in study.history.index
    assert study.result().value == runs["y"].nsmallest(2).iloc[1]
    assert study.replaced.index.tolist() == [best]
    study.tell(runs, replace=True)
    assert study.result().value == runs["y"].min()


@pytest.mark.filterwarnings("ignore:32 base samples")
@pytest.mark.parametrize("name", CASES)
def test_any_method_goes_on_after_a_run_is_discarded(name, tmp_path):
    case, path = CASES[name], shutil.copy(FIXTURES / "half-finished-v1" / f"{name}.db", tmp_path)
    ledger = Ledger(Database(path), [])
    with ledger.editing():
        ledger.correct([ledger.runs[1]._replace(status="discarded")])
    # RSM's whole path follows from its first design, so the runs along the old one are spent.
    case = case._replace(budget=case.budget + case.interrupted_after) if name == "rsm" else case
    result = run(case, case.simulate, path)
    assert 1 not in getattr(result, "history", result).index
    assert case.is_right(result)


@pytest.mark.parametrize("method", [td.EGO(), td.KrIMP(), td.RSM()])
@pytest.mark.parametrize("random", [False, True])
def test_the_settings_that_were_really_run_are_stored(method, random):
    study, rng = td.Study(SPACE, method=method, random=random), np.random.default_rng(0)
    while len(study.history) < 30 * (1 + 4 * (random and method == td.KrIMP())) and len(
        runs := study.ask(5).round(1)
    ):
        study.tell(runs.assign(y=bowl(runs) + 0.01 * random * rng.normal(size=len(runs))))
        pd.testing.assert_frame_equal(study.history.loc[runs.index, ["a", "b"]], runs)
    assert bowl(study.result().x) < 1.6


def test_a_design_is_finished_by_runs_at_rounded_settings(cli):
    Path("s.toml").write_text('[inputs]\nheat = [20, 80]\n[task]\nkind = "design"\nruns = 5\n')
    runs = pd.DataFrame(cli("ask s.toml --json")).round()
    runs.assign(y=runs["heat"] ** 2).to_csv("done.csv", index=False)
    for _ in range(2):
        cli("tell s.toml done.csv")
    assert [row["heat"] for row in cli("export s.toml --json")] == runs["heat"].tolist()
    assert cli("ask s.toml --json") == []


def test_settings_that_were_sorted_without_their_ids_are_refused():
    study = td.Study(SPACE)
    runs = study.ask(6)
    with pytest.raises(InputError, match="asked for run"):
        study.tell(runs.assign(y=1.0).set_axis(runs.index[::-1]))


def test_statuses_and_typing_mistakes_from_the_command_line(cli):
    Path("s.toml").write_text(TOML)
    runs = pd.DataFrame(cli("ask s.toml --json")).assign(y=[5, 0, 0, 0, 0, 0.07])
    words = ["ok", "error", "crashed", "FAIL", "timeout", "ok"]
    runs.assign(status=[*words[:5], "hm"]).to_csv("done.csv", index=False)
    assert "unknown" in cli("tell s.toml done.csv", fails=True)
    runs.assign(status=words).to_csv("done.csv", index=False)
    cli("tell s.toml done.csv")
    assert cli("status s.toml --json")["runs"] == {"ok": 2, "failed": 4}
    Path("right.csv").write_text("run,y\n5,7\n")
    assert "--replace" in cli("tell s.toml right.csv", fails=True)
    cli("tell s.toml right.csv --replace")
    assert cli("status s.toml --json")["value"] == 5
    cli("discard s.toml 0")
    assert cli("status s.toml --json")["value"] == 7
    assert [row["y"] for row in cli("export s.db --replaced --json")] == [0.07, 5]


def test_runs_carry_over_to_wider_bounds_a_new_input_and_another_objective(tmp_path):
    def simulate(x):
        return {"y": bowl(x), "z": x["a"] + x["c"]}

    old = tmp_path / "old.db"
    first = td.minimize(simulate, SPACE | {"c": td.Fixed(2)}, 8, objective="y", storage=old)
    content, space = old.read_bytes(), {"a": (-5, 20), "b": (0, 10), "c": (0, 4), "d": (0, 1)}
    with pytest.raises(StorageError, match=r"\.add\(.*old\.db.*fill=\{'d': \.\.\.\}"):
        td.Study(space, storage=old)
    study = td.Study(space, objective="z", storage=tmp_path / "new.db")
    with pytest.raises(InputError, match="fill="):
        study.add(old)
    for _ in range(2):
        study.add(str(old), fill={"d": 0.5})
    close(study.history[["a", "c", "d", "z"]], first.history.assign(d=0.5)[["a", "c", "d", "z"]])
    assert study.result().value == first.history["z"].min()
    assert old.read_bytes() == content
    with pytest.raises(InputError, match="vary 'b'"):
        td.Study({"a": (0, 10)}).add(old)


def test_runs_at_levels_that_are_gone_are_left_out():
    old = td.Study({"a": (0, 10), "rule": td.Categorical(["x", "y", "z"])})
    old.add(THREE[["a", "y"]].assign(rule=["z", "y", "x"]))
    new = td.Study({"a": (0, 10), "rule": td.Categorical(["z", "x"])})
    with pytest.warns(DataWarning, match="run 1"):
        new.add(old)
    assert new.history[["rule", "y"]].to_numpy().tolist() == [["z", 3], ["x", 2]]


def test_the_error_names_the_one_command_that_carries_over(cli):
    Path("s.toml").write_text(TOML)
    THREE.to_csv("earlier.csv", index=False)
    assert cli("add s.toml earlier.csv --json") == {"added": 3}
    Path("s.toml").write_text(TOML.replace("b = [0, 10]", "b = [0, 20]\nc = [0, 1]"))
    remedy = cli("ask s.toml", fails=True).split("torchdase ")[-1]
    assert "--fill" in cli("add s.toml s.db", fails=True)
    cli(remedy.replace("...", "0.5"))
    assert cli("status s.toml --json")["x"] == {"a": 4, "b": 7, "c": 0.5}
    assert [row["y"] for row in cli("export s-1.db --json")] == [3, 1, 2]
    assert sorted(path.name for path in Path().glob("s*db*")) == ["s-1.db", "s.db"]


@pytest.mark.parametrize("name", CASES)
def test_any_released_database_is_exported_by_itself_and_left_alone(cli, name):
    path = Path(shutil.copy(FIXTURES / "half-finished-v1" / f"{name}.db", "."))
    content, rows = path.read_bytes(), cli(f"export {path} --json")
    assert sum(row["status"] == "ok" for row in rows) == CASES[name].interrupted_after
    assert path.read_bytes() == content


def version(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


KILLED = """
import os, signal, sys
from torchdase.study.storage.database import Database
database, seen = Database(sys.argv[1]), []
# Without a cache, changes reach the file before they are committed.
database._connection.execute("PRAGMA cache_size = 1")
def trace(statement):
    if statement.startswith(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
database._connection.set_trace_callback(trace)
with database.transaction():
    database.set("padding", "x" * 10**5)
"""


@pytest.mark.parametrize("statement", ["PRAGMA user_version =", "COMMIT"])
def test_the_migration_survives_being_killed(cli, statement):
    path = shutil.copy(FIXTURES / "half-finished-v1" / f"{next(iter(CASES))}.db", "s.db")
    before = cli("export s.db --json")
    done = subprocess.run([sys.executable, "-c", KILLED, path, statement])
    assert done.returncode == -signal.SIGKILL
    assert (cli("export s.db --json"), version(path)) == (before, 1)
    subprocess.run([sys.executable, "-c", KILLED, path, "never"], check=True)
    assert (cli("export s.db --json"), version(path)) == (before, 2)


def test_a_changed_template_is_noticed_and_the_user_chooses(cli):
    Path("model.in").write_text("print({a})")
    command = f'command = [{shlex.quote(sys.executable)!r}, "model.in"]\ntemplates = ["model.in"]'
    Path("s.toml").write_text(
        f'[inputs]\na = [0, 1]\n[simulator]\n{command}\n[task]\nkind = "minimize"'
    )
    cli("run s.toml --budget 2")
    Path("model.in").write_text("print(2 * {a})")
    assert "the template model.in changed" in cli("run s.toml --budget 3", fails=True)
    assert cli("status s.toml --json")["runs"] == {"ok": 2}
    cli("run s.toml --budget 3 --accept-changes")
    assert cli("run s.toml --budget 4 --json")["runs"] == {"ok": 4}


def test_changed_arguments_are_refused_and_a_changed_script_is_warned_of(tmp_path):
    script, study = tmp_path / "model.py", td.Study({"a": (0, 1)})
    script.write_text("raise SystemExit(1)")
    with pytest.raises(td.errors.SimulatorError):
        study.run(td.Command([sys.executable, script, "{a}", "--broken"]), 1)
    script.write_text("import sys; print(sys.argv[1])")
    study.run(td.Command([sys.executable, script, "{a}"]), 2)
    with pytest.raises(StorageError, match="the command changed"):
        study.run(td.Command([sys.executable, script, "{a}", "--fine"]), 3)
    script.write_text("print(1)")
    with pytest.warns(StudyWarning, match=r"model\.py changed"):
        study.run(td.Command([sys.executable, script, "{a}"]), 3)


def test_a_corrected_study_of_version_2_opens_whole(tmp_path):
    """Its run 1 was told as 70 and replaced, run 2 discarded, and run 3 made at other settings."""
    path = shutil.copy(FIXTURES / "study-v2.db", tmp_path)
    study = td.Study(SPACE | {"c": td.Fixed("x"), "d": td.Real(0, 1, step=0.25)}, storage=path)
    assert study.history["y"].to_dict() == {0: 5, 1: 7, 3: 9, 8: 3}
    assert study.history.loc[3, ["a", "c"]].tolist() == [2, "x"]
    assert study.replaced["y"].to_dict() == {1: 70, 2: 8}
    assert len(study.run(bowl, 6).history) == 6
