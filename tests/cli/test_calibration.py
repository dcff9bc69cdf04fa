"""Calibrating from a study file, with a program that writes curves."""

import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import close
from torchdase.errors import SimulatorError
from torchdase.simulators.curves import parse_curves

CURVES = {"time": [0, 0.5], "flow": [1500, 2.5]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,flow\r\n0,1500\r\n0.5,2.5\r\n", CURVES),
        ('"time (s)";"flow [l/s]"\n0;1500\n0,5;2,5\n', CURVES),
        ("Solver 2.1\n# time [s]  flow\n-----\n 0.0  1.5D+03\n 5E-1  2.5\nDone.\n", CURVES),
        (
            "time\tflow\n0\t1\n1\t2\n\ntime\tflow\n0\t1500\n.5\t2.5\npeak = 3\n",
            CURVES | {"peak": 3},
        ),
        ("0 1500\n0.5 2.5\n", {"time": [0, 0.5], "y": [1500, 2.5]}),
        ("flow\n1500\n2.5\n", {"flow": [1500, 2.5]}),
        ("time,flow\n0,1500\n", {"time": 0, "flow": 1500}),
        ('{"flow": [\n1500,\n2.5,\n3\n]}', {"flow": [1500, 2.5, 3]}),
    ],
)
def test_curves_are_read_as_programs_write_them(text, expected):
    assert parse_curves(text) == expected


def test_a_gap_is_kept_and_an_unclear_table_is_refused():
    assert math.isnan(parse_curves("t,a,b\n0,,1\n1,2,3\n")["a"][0])
    assert math.isnan(parse_curves("t\ta\n0\t1\n1\t2\n2\t\ndone [OK]\n")["a"][2])
    for text in ("0 1 2\n3 4 5\n", "flow\n1,5\n2,5\n", "rate in  rate out\n3 1\n2 4\n"):
        with pytest.raises(SimulatorError, match="need a line with their names"):
            parse_curves(text)


def write_study(simulator):
    times = np.arange(6.0).repeat(2)
    table = pd.DataFrame({"time": times, "dose": [1, 2] * 6, "operator": 7})
    table["<b>level</b>"] = table["dose"] * np.exp(-0.5 * times) + 0.01 * np.cos(
        5 * np.arange(12) ** 2
    )
    table.to_csv("measured.csv", index=False, sep=";", decimal=",")
    Path("model.py").write_text(
        "import math, sys\n"
        "rate, dose = map(float, sys.argv[1:])\n"
        "print('time,<b>level</b>')\n"
        "for i in range(151): print(i / 30, dose * math.exp(-rate * i / 30), sep=',')\n"
    )
    Path("s.toml").write_text(
        f"budget = 14\n[inputs]\nrate = [0.1, 2]\ndose = [1, 2]\n{simulator}\n"
        '[task]\nkind = "calibrate"\nmeasured = "measured.csv"\noutput = "<b>level</b>"\n'
        "error = 0.01\nbatch_size = 4\n"
    )
    return table


def test_a_study_file_fits_a_programs_curves_and_follows_changed_measurements(cli):
    table = write_study(
        f"[simulator]\ncommand = ['{sys.executable}', 'model.py', '{{rate}}', '{{dose}}']"
    )
    assert "151 values" in cli("check s.toml --once")
    record = cli("run s.toml --json")
    close(record["x"]["rate"], 0.5, atol=0.01)
    assert (record["fits"], len(record["residuals"])) == (True, 12)
    assert record["intervals"][0]["lower"] < 0.5 < record["intervals"][0]["upper"]

    table.loc[4:7, "<b>level</b>"] += 0.2
    table.to_csv("measured.csv", index=False)
    assert cli("status s.toml --json")["fits"] is False
    cli("report s.toml")
    page = Path("s.html").read_text("utf-8")
    assert "No setting agrees" in page
    assert "<b>level" not in page
    assert page.count("<figure>") == 3

    table.assign(time=table["time"] + 1).to_csv("measured.csv", index=False)
    assert "times go from 0 to 5" in cli("check s.toml --once", fails=True)


def test_runs_by_hand_are_told_with_a_column_for_each_element(cli):
    write_study("")
    for _ in range(3):
        runs = pd.DataFrame(cli("ask s.toml --json"))
        for j in range(6):
            runs[f"<b>level</b>{j + 1}"] = runs["dose"] * np.exp(-runs["rate"] * j)
        runs.to_csv("told.csv", index=False)
        cli("tell s.toml told.csv")
    close(cli("status s.toml --json")["x"]["rate"], 0.5, atol=0.02)
