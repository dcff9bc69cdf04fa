"""Programs as they come: their logs, their exit codes, their files, and mistakes in the set-up."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.study.test_command import _own_folder, program  # noqa: F401
from torchdase.errors import InputError, SimulatorError, StorageError, StudyWarning
from torchdase.simulators.outputs import parse_outputs

ROWS = {"a": [float(i) for i in range(20)]}


def outputs(code, **options):
    history = td.evaluate(program(code, "{a}", **options), {"a": [2.0]})
    return history.iloc[0].drop("a")[:-6].to_dict()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cost = 1.5\nwait=2\ndone", {"cost": 1.5, "wait": 2}),
        ("r = 9\nr = 0.25D-01\nbye", {"r": 0.025}),
        ("tiny = 0.1234-105\n.", {"tiny": 0.1234e-105}),
        ("peak    =  4.5e-01 at=  1.0e+04\nfc = 1.2e4\nngspice done", {"peak": 0.45, "fc": 12e3}),
        ("a=1 b=2; c = -3\nend", {"a": 1, "b": 2, "c": -3}),
        ("v(out) = 3 V\nTotal  cost = 12.5 EUR\nend", {"v(out)": 3, "Total cost": 12.5}),
        ("Doing analysis at TEMP = 27 and TNOM = 27\ny = 1\nend", {"y": 1}),
        ("R = 2k\nshare = 1,5\nversion = 1.2.3\nday = 2025-01-02\ny = 4.\nend", {"y": 4}),
    ],
)
def test_lines_of_name_and_value_need_no_pattern(text, expected):
    assert parse_outputs(text) == expected


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:.17e}", "{:+.17E} kg", "{!r}, ok"]))
def test_any_number_is_read_from_its_line(value, form):
    line = form.format(value).replace("E", "D")
    assert parse_outputs(f"x = 0\nx = {line}\nend") == {"x": value}


def test_an_echo_of_an_input_is_no_output():
    assert outputs("print('a =', sys.argv[1]); print('y = 3')") == {"y": 3}


def test_patterns_take_the_last_match_of_a_long_log_or_another_file():
    code = (
        "print('mass: 7.0D+01kg'); print('step\\n' * 400000); print('drag 1'); print('drag 2.5')\n"
        "print('lift is 4', file=sys.stderr); open('f.log', 'wb').write(b'T 1.5-101\\r\\n')"
    )
    patterns = {
        "mass": r"mass: (\S+)kg",
        "drag": r"^drag (\S+)",
        "lift": r"lift is (\d)",
        "heat": ("f.log", r"^T (.*)$"),
    }
    assert outputs(code, patterns=patterns) == {
        "mass": 70,
        "drag": 2.5,
        "lift": 4,
        "heat": 1.5e-101,
    }


def test_a_pattern_that_misses_keeps_the_other_outputs_and_says_so():
    code = "print('y: 1'); print(['z: 2', 'z: ****', ''][int(sys.argv[1])])"
    command = program(code, "{n}", patterns={"y": r"y: (\S+)", "z": r"z: (\S+)"})
    history = td.evaluate(command, {"n": [0, 1, 2]})
    assert history["y"].tolist() == [1, 1, 1]
    assert "gives '****', which is no number" in history["failure"][1]
    assert "'z' matches nothing in stdout.txt" in history["failure"][2]


def test_listed_exit_codes_are_no_failures():
    command = program("print(1); sys.exit(int(sys.argv[1]))", "{n}", exit_codes=(0, 1))
    history = td.evaluate(command, {"n": [0, 1, 2]})
    assert history["status"].tolist() == ["ok", "ok", "failed"]


def test_files_and_folders_are_copied_unfilled_and_without_old_results():
    Path("lib/deep").mkdir(parents=True)
    for name, text in {"lib/deep/k": "{a}5", "lib/out": "99", "x.dat": "1", "y.dat": "2"}.items():
        Path(name).write_text(text)
    code = "import os; n = len(open('lib/deep/k').read()); open('x.dat', 'w').write('spoilt')\n"
    code += (
        "print(json.dumps(dict(n=n, y=int(open('y.dat').read()), old=os.path.exists('lib/out'))))"
    )
    assert outputs(code, files=["lib", "*.dat"]) == {"n": 4, "y": 2, "old": 1}
    assert Path("x.dat").read_text() == "1"
    with pytest.raises(SimulatorError, match="did not write lib/out"):
        outputs("", files=["lib"], output="lib/out")


def test_a_changed_pattern_is_refused_and_a_changed_supporting_file_warned_of():
    def run(count, pattern):
        command = program("print(1, 2)", "{a}", files=["k.txt"], patterns={"y": pattern})
        td.evaluate(command, {"a": ROWS["a"][:count]}, storage="s.db")

    Path("k.txt").write_text("1")
    run(2, r"^(\d)")
    with pytest.raises(StorageError, match="pattern of y changed"):
        run(3, r"(\d)$")
    Path("k.txt").write_text("2")
    with pytest.warns(StudyWarning, match="k.txt changed"):
        run(3, r"^(\d)")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patterns": {"y": "y = "}}, "brackets"),
        ({"patterns": {"y": "("}}, "no regular expression"),
        ({"patterns": {"y": ("../log", "(.)")}}, "inside"),
        ({"patterns": ["(.)"]}, "dict"),
        ({"files": ["absent"]}, "does not exist"),
        ({"files": ["."], "directory": "runs"}, "own folders"),
        ({"exit_codes": ["0"]}, "whole numbers"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message):
    with pytest.raises(InputError, match=message):
        outputs("print(1)", **options)


@pytest.mark.parametrize(
    ("code", "options", "message", "runs"),
    [
        ("open('mesh.dat')", {}, "No such file", 3),
        ("print(1)", {"output": "out.csv"}, "did not write", 3),
        ("print('cost: 1')", {}, "give patterns", 3),
        ("print('cost: 1')", {"patterns": {"y": "Cost: (.)"}}, "matches nothing", 3),
        ("print(1); sys.exit(1)", {}, "exit_codes", 3),
        ("sys.exit('diverged')", {}, "diverged", 12),
        ("print('the solver failed')", {}, "not JSON", 12),
    ],
)
def test_a_mistake_stops_a_study_sooner_than_a_failing_model(code, options, message, runs):
    with pytest.raises(SimulatorError, match=message) as caught:
        td.evaluate(program(code, "{a}", **options), ROWS)
    assert len(caught.value.history) == runs


def test_a_missing_program_or_module_costs_few_runs():
    for simulate, runs in [(td.Command(["absent", "{a}"]), 1), (lambda x: __import__("absent"), 3)]:
        with pytest.raises(SimulatorError) as caught:
            td.evaluate(simulate, ROWS)
        assert len(caught.value.history) == runs


def test_running_again_goes_on_through_what_only_looked_like_a_mistake():
    command = program("float(sys.argv[1]) > 4 and print(1)", "{a}")
    with pytest.raises(SimulatorError, match="running again goes on"):
        td.evaluate(command, ROWS, storage="s.db")
    assert td.evaluate(command, ROWS, storage="s.db")["y"].sum() == 15
