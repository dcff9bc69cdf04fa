"""Studies that a release left half finished resume, with all that they held."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.study.half_finished import CASES, counting, run

FOLDER = Path(__file__).parents[1] / "fixtures" / "half-finished-v1"


def finished_runs(path):
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("select run from runs").fetchall()
    return {text for (text,) in rows if json.loads(text)["status"] == "ok"}


@pytest.mark.filterwarnings("ignore:32 base samples")
@pytest.mark.parametrize("name", CASES)
def test_a_half_finished_study_resumes_to_the_right_answer(name, tmp_path):
    case, path, calls = CASES[name], shutil.copy(FOLDER / f"{name}.db", tmp_path), []
    before = finished_runs(path)
    result = run(case, counting(case, calls.append), path)
    after = finished_runs(path)
    assert len(before) == case.interrupted_after
    assert before < after
    assert len(calls) == len(after - before)
    assert case.is_right(result)
