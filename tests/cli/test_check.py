"""The trial runs that come before a study."""

import json
import sys
from pathlib import Path

import pytest

PROGRAM = """
import random, sys
speed = float(open("in.txt").read().split()[-1])
print("cost:", speed**2 + random.Random(*sys.argv[2:]).random() * float(sys.argv[1]))
"""


def write(*arguments, simulator="patterns = { cost = 'cost: (\\S+)' }", task=""):
    Path("m.py").write_text(PROGRAM)
    Path("in.txt").write_text("a title\nspeed {speed}\n")
    command = json.dumps([sys.executable, "m.py", *arguments])
    Path("s.toml").write_text(
        f"budget = 9\n[inputs]\nspeed = [1, 5]\n[simulator]\ncommand = {command}\n"
        f'templates = ["in.txt"]\n{simulator}\n[task]\nkind = "minimize"\n{task}'
    )


def test_it_shows_the_command_the_files_the_outputs_and_the_time(cli):
    write("0")
    text = cli("check s.toml")
    for part in ("m.py 0", "Filled in in.txt\n  speed 3.0\n", "cost = 9", "took", "same outputs"):
        assert part in text
    assert not Path("s.db").exists()
    write("0", task="start = { speed = 2 }")
    found = cli("check s.toml --once --json")
    assert (found["outputs"], found["differs"]) == ({"cost": 4}, None)
    write("0", task='input_constraints = ["speed >= 4"]')
    assert cli("check s.toml --json")["inputs"]["speed"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("arguments", "differs", "said"),
    [(["1"], True, "random = true"), (["1", "{seed}"], True, ""), (["0", "{seed}"], False, "seed")],
)
def test_it_tells_whether_the_simulator_is_as_random_as_the_file_says(
    cli, arguments, differs, said
):
    write(*arguments)
    found = cli("check s.toml --json")
    assert found["differs"] == differs
    assert [said in note for note in found["notes"]] == [True] * bool(said)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": ""}, "give patterns"),
        ({"task": 'output = "cots"'}, "Did you mean 'cost'"),
        ({"task": "constraints = { wait = { high = 1 } }"}, "not 'wait'"),
        (
            {"simulator": "patterns = { y = { file = 'log', pattern = '(.)' } }"},
            "did not write log",
        ),
    ],
)
def test_it_fails_on_what_would_stop_the_study(cli, options, message):
    write("0", **options)
    assert message in cli("check s.toml", fails=True)


def test_it_tries_a_python_function_too(cli):
    Path("m.py").write_text("def f(x, rng): return x['a'] + rng.random()")
    Path("s.toml").write_text(
        '[inputs]\na = [0, 2]\n[simulator]\nfunction = "m.py:f"\n[task]\nkind = "morris"'
    )
    found = cli("check s.toml --json")
    assert found["differs"]
    assert 1 < found["outputs"]["y"] < 2
