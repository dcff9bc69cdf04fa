import json
import sys

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.study.test_workers import gone
from torchdase.errors import InputError, SimulatorError
from torchdase.simulators.outputs import parse_outputs


def program(code, *arguments, **options):
    return td.Command(
        [sys.executable, "-S", "-c", f"import json, sys\n{code}", *arguments], **options
    )


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def test_an_external_program_is_optimised_and_keeps_its_logs(tmp_path):
    (tmp_path / "model.py").write_text(
        "import sys\nprint('starting')\nprint('a note', file=sys.stderr)\n"
        "print((float(sys.argv[1][4:]) - 0.3) ** 2)"
    )
    command = td.Command([sys.executable, "model.py", "--a={a}"])
    result = td.minimize(command, {"a": (0, 1)}, 8, method=td.EGO(2), workers=2, storage="my.db")
    assert result.x["a"] == pytest.approx(0.3, abs=0.02)
    assert (result.history["y"] == (result.history["a"] - 0.3) ** 2).all()
    assert (tmp_path / "my-runs" / "run-000007" / "stderr.txt").read_text() == "a note\n"


def test_a_template_is_filled_and_otherwise_left_as_it_is(tmp_path):
    (tmp_path / "in.json").write_bytes(
        b'{"n": {n}, "a": {a:.2f}, "seed": {seed}, "x": "{caf\xe9}"}\r\n'
    )
    code = "d = json.load(open('in.json', encoding='latin-1'))\n"
    code += "open('out.csv', 'w').write('n,seed\\n%d,%d' % (2 * d['n'], d['seed']))"
    command = program(code, templates=["in.json"], output="out.csv", directory="runs")
    history = td.evaluate(command, {"n": [3, 4], "a": [0.126, 1.0]}, 2, crn=True)
    assert history["n_output"].tolist() == [6, 6, 8, 8]
    first, second = history["seed"][:2].astype(int)
    assert history["seed"].tolist() == [first, second] * 2
    assert first != second
    written = (tmp_path / "runs" / "run-000000" / "in.json").read_bytes()
    assert written == b'{"n": 3, "a": 0.13, "seed": %d, "x": "{caf\xe9}"}\r\n' % first


def test_values_reach_the_program_as_text(tmp_path):
    levels = ["a b; touch made", "$(touch made)", "{n}", "'\"*"]
    command = program("print(json.dumps(dict(y=1, got=sys.argv[1])))", "{rule}")
    assert td.evaluate(command, pd.DataFrame({"rule": levels, "n": 1}))["got"].tolist() == levels
    assert not list(tmp_path.rglob("made"))


def test_each_kind_of_failure_has_its_reason():
    code = "n = int(sys.argv[1])\nif n == 1: sys.exit('bad mesh')\n"
    code += "print(['1', '', 'done', 'nan', ''][n])"
    assert td.evaluate(program(code, "{n}"), {"n": range(5)})["failure"].tolist() == [
        "",
        "The program ended with exit code 1: bad mesh",
        "The output ends in 'done', which is not JSON, a number, or CSV with a header and one row",
        "The output 'y' is nan",
        "The program gave no output",
    ]
    with pytest.raises(SimulatorError, match="Cannot start"):
        td.evaluate(td.Command(["./absent"]), [[1]])


def test_an_old_runs_output_is_never_read():
    options = {"output": "out", "directory": "runs"}
    assert td.evaluate(program("open('out', 'w').write('1')", **options), [[1]])["y"][0] == 1
    with pytest.raises(SimulatorError, match="did not write out"):
        td.evaluate(program("pass", **options), [[1]])


@pytest.mark.parametrize("where", ["command", "study"])
def test_a_time_out_ends_the_whole_process_tree(tmp_path, where):
    code = (
        "import subprocess, time\nfor own in (False, True):\n"
        "  sleeper = [sys.executable, '-c', 'import time; time.sleep(600)']\n"
        "  child = subprocess.Popen(sleeper, start_new_session=own)\n"
        "  print(child.pid, flush=True)\ntime.sleep(600)"
    )
    limits = [{"timeout": 3}, {}][:: 1 if where == "command" else -1]
    with pytest.raises(SimulatorError, match="Timed out after 3 s"):
        td.evaluate(program(code, directory="runs", **limits[0]), [[1]], **limits[1])
    pids = (tmp_path / "runs" / "run-000000" / "stdout.txt").read_text().split()
    assert [gone(int(pid)) for pid in pids] == [True, True]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" 1.5D+03 \n\n", 1500),
        ("step 1\nstep 2\n-2", -2),
        ('[info] go\n{\n "a": 1,\n "b": [1,\n2]\n}\n', {"a": 1, "b": [1, 2]}),
        ("loading\na,b\r\n1,2e1\r\n", {"a": 1, "b": 20}),
        ("a;b\n1,5;2", {"a": 1.5, "b": 2}),
        ("name,value\na,1\nb,2", {"a": 1, "b": 2}),
        ("case,cost\nbase,2", {"case": "base", "cost": 2}),
        ("starting\n3", 3),
    ],
)
def test_outputs_are_read_as_programs_write_them(text, expected):
    assert parse_outputs(text) == expected


@pytest.mark.parametrize("text", ["3,5", "a,b\n1,2\n3,4", "cost 3", '{"a": 1', "1_000"])
def test_an_ambiguous_output_is_never_guessed(text):
    with pytest.raises(SimulatorError):
        parse_outputs(text)


@given(
    st.dictionaries(
        st.from_regex(r"out_[a-z]{1,5}", fullmatch=True), st.floats(allow_nan=False), min_size=1
    )
)
def test_json_and_csv_keep_every_digit(outputs):
    assert parse_outputs(json.dumps(outputs)) == outputs
    assert parse_outputs(pd.DataFrame([outputs]).to_csv(index=False), table=True) == outputs


def test_a_bad_command_is_refused():
    with pytest.raises(InputError, match="must be a list"):
        td.Command("simulate --fast")
    with pytest.raises(InputError, match="inside the run's own folder"):
        td.Command(["simulate"], output="../out")
    with pytest.raises(InputError, match=r"Did you mean \{speed\}"):
        td.evaluate(td.Command(["simulate", "{sped}"]), {"speed": [1]})
