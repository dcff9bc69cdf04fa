"""Whatever is written is read back the same, and no input ends in anything but a clear error."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import torchdase as td
from torchdase._files.tables.reading import load_table
from torchdase._files.tables.roles import read_runs
from torchdase._files.tables.writing import write_table
from torchdase.errors import InputError, SimulatorError
from torchdase.simulators.outputs import parse_outputs
from torchdase.simulators.templates import check_placeholders, fill
from torchdase.space.space import as_space, coding
from torchdase.study import intake, telling
from torchdase.study.study import planner_of

AWKWARD = ["NA", "007", "1,5", "1e3", "true", "=A1", "'+x", "a;b", "a|b", "x y", 'q"r', "20%", "é"]
AWKWARD += ["Total", "failed", "ok", "-", "#1", "5mm", "a\nb", "A", "a", "2025-01-02", "sep=;"]
WORDS = st.lists(st.sampled_from(AWKWARD), min_size=2, max_size=3, unique=True)
INPUTS = st.one_of(
    st.sampled_from(
        [
            td.Real(-1, 1),
            td.Real(1e-12, 1e-3, log=True),
            td.Real(1000, 2000, step=0.125),
            td.Real(0, 1, step=0.1),
            td.Integer(-3, 10**6),
            td.Ordinal([0.1, 2, 30]),
            td.Categorical([True, False]),
            td.Categorical([1, 2.5, "many"]),
            td.Uncertain(norm()),
            td.Fixed(0.1),
            td.Fixed(True),
        ]
    ),
    WORDS.map(td.Categorical),
    WORDS.map(td.Ordinal),
    st.sampled_from(AWKWARD).map(td.Fixed),
)
NAMES = st.sampled_from(["a b", "Speed, m/s", "y", "1", "=n", "#x", "t:u", "ö", "mm", "id", "seed"])
SPACES = st.dictionaries(NAMES, INPUTS, max_size=3).map(lambda items: items | {"x": (0, 1)})
SUFFIXES = st.sampled_from([".csv", ".tsv", ".txt", ".xlsx"])


def same(first, second):
    # A workbook keeps 16 digits.
    pd.testing.assert_frame_equal(first, second, rtol=1e-15, atol=0)


@settings(max_examples=60)
@given(SPACES, SUFFIXES, st.integers(1, 6))
def test_what_ask_and_export_write_is_told_and_added(tmp_path_factory, space, suffix, n):
    path, study = tmp_path_factory.mktemp("t") / f"t{suffix}", td.Study(space)
    asked, planner = study.ask(n), planner_of(study)
    cost = np.sqrt(np.arange(len(asked)) + 2.0) * 1000
    write_table(asked.reset_index().assign(cost=cost), path)
    expected = intake.expected_columns(planner.space, planner.goal, ())
    assert telling.tell(planner, load_table(path, expected), False) == len(asked)
    same(study.history[[*space, "cost"]], asked.assign(cost=cost))
    write_table(study.history.reset_index(), path)
    (other := td.Study(space)).add(path)
    same(other.history[[*space, "cost"]], asked.assign(cost=cost))


@settings(max_examples=60)
@given(SPACES, SUFFIXES)
def test_a_design_is_read_back_by_its_space(tmp_path_factory, space, suffix):
    path, design = tmp_path_factory.mktemp("t") / f"t{suffix}", td.designs.sobol(space, 8)
    write_table(design.to_frame(), path)
    own = coding(as_space(space))
    same(
        own.frame(intake.read_inputs(load_table(path, own.expected), own.varied)), design.to_frame()
    )


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_every_kind_of_input_from_the_command_line(cli, suffix):
    Path("s.toml").write_text(
        "[inputs]\nflag = { levels = [true, false] }\ngap = { low = 0, high = 1, step = 0.1 }\n"
        "size = { values = [16, 32] }\nmode = { value = '007' }\n"
        "n = { low = 10, high = 50, integer = true, step = 10 }\n"
        "[task]\nkind = 'design'\nruns = 6\n"
    )
    cli(f"ask s.toml -o todo{suffix}")
    asked = cli("ask s.toml --pending --json")
    assert {row["n"] for row in asked} <= {10, 20, 30, 40, 50}
    write_table(td.read_table(f"todo{suffix}").assign(y=np.arange(6.0) ** 3), f"todo{suffix}")
    assert cli(f"tell s.toml todo{suffix} --json") == {"told": 6, "pending": 0}
    assert [{name: row[name] for name in asked[0]} for row in cli("export s.db --json")] == asked
    cli(f"design full_factorial g=0:1:step=0.5 n=8,64:ordered c=2:fixed -o d{suffix}")
    assert td.read_table(f"d{suffix}").to_numpy().tolist() == [
        [0, 8, 2],
        [1, 8, 2],
        [0, 64, 2],
        [1, 64, 2],
    ]


PIECES = [
    *("a", "y", "run", "status", "ok", "Total", "mm", "nF", "%", "*", "-", "#", "é", "stream", "1"),
    *("2", "3.5", "1e999", "1e-400", "inf", "nan", "0", "1,5", "00:01:02", "9" * 400, "1:2", "$"),
    *(",", ",", ",", ";", "\t", " ", '"', "\n", "\n", "\n", "{", "}", "[", "]", ":", "\0", "\\"),
]


def texts(count, start=""):
    """Seeded noise, and a seeded few of a good text's pieces changed."""
    rng, good = np.random.default_rng(0), start.split(",")
    for i in range(count):
        if i % 2 and start:
            changed = (rng.choice(PIECES) if rng.random() < 2 / len(good) else own for own in good)
            yield ",".join(changed)
        else:
            yield "".join(rng.choice(PIECES, rng.integers(40)))


def test_fuzzed_tables_give_runs_or_a_clear_error(tmp_path):
    good = "run,a,b,y,status\n" + "".join(f"{i},{i * i % 7},{i % 3},{i / 4},ok\n" for i in range(7))
    read = 0
    for text in texts(600, good.replace("\n", ",\n,")):
        (tmp_path / "t").write_text(text.replace(",\n,", "\n"), "utf-8")
        with contextlib.suppress(InputError):
            runs = read_runs(load_table(tmp_path / "t", {}), ["y"], [])
            assert np.isfinite(runs.y).all(axis=None)
            read += 1
        with (
            contextlib.suppress(InputError),
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            td.Study({"a": (0, 9)}).add(tmp_path / "t")
    assert read > 20


def test_fuzzed_templates_and_outputs_give_a_result_or_a_clear_error():
    values, filled, parsed = {"a": 1.5, "a:y": "text", "run": 3}, 0, 0
    for text in texts(3000, "{a},{a:,.2f,},{a:y},{run:,03,},1,\n,2"):
        with (
            contextlib.suppress(InputError),
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            check_placeholders([text], values, ["a"], {})
            filled += "{a}" not in fill(text, values)
        with contextlib.suppress(SimulatorError):
            parsed += parse_outputs(text, table=True) is not None
    assert min(filled, parsed) > 20
