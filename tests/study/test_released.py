"""Studies that a release left half finished resume, with all that they held."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.study.half_finished import cases_of, counting, run

FIXTURES = Path(__file__).parents[1] / "fixtures"


def finished_runs(path):
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("select run from runs").fetchall()
    return {text for (text,) in rows if json.loads(text)["status"] == "ok"}


# An answer lies near its limits, so one confirmation in twenty may call it broken.
@pytest.mark.filterwarnings("ignore:32 base samples", "ignore:No setting was found")
@pytest.mark.parametrize(("version", "name"), [(v, name) for v in (1, 2) for name in cases_of(v)])
def test_a_half_finished_study_resumes_to_the_right_answer(version, name, tmp_path):
    case, calls = cases_of(version)[name], []
    path = shutil.copy(FIXTURES / f"half-finished-v{version}" / f"{name}.db", tmp_path)
    before = finished_runs(path)
    result = run(case, counting(case, calls.append), path)
    after = finished_runs(path)
    assert len(before) == case.interrupted_after
    assert before < after
    assert len(calls) == len(after - before)
    assert case.is_right(result)
