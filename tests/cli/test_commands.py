import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import close, python
from torchdase.cli.study_file import StudyFile
from torchdase.errors import InputError

EXAMPLE = Path(__file__).parents[2] / "examples" / "external"
INPUTS = "[inputs]\na = [0, 1]\nn = { low = 1, high = 5, integer = true }\n"
MODEL = "def simulate(x):\n    return {'cost': (x['a'] - 0.3) ** 2 + 3 * x['n']}\n"


def test_help_does_not_import_torch():
    code = """
        import sys
        from torchdase.cli.main import main
        for arguments in (["--help"], ["fit", "--help"]):
            try:
                main(arguments)
            except SystemExit:
                print("torch" in sys.modules)
    """
    printed = python(code)
    assert printed.split().count("False") == 2
    assert "--decimal" in printed


def test_design_fit_predict_sensitivity_and_report(cli):
    cli("design latin_hypercube speed=1:2 n=1:9:int rule=<b>$x$,spt --runs 30 -o runs.xlsx")
    runs = td.read_table("runs.xlsx")
    runs["<i>Cost"] = runs["speed"] ** 2 + runs["n"] + (runs["rule"] == "spt")
    runs.rename(columns=str.upper).to_csv("runs.csv", sep=";", decimal=",", encoding="utf-16")
    assert "Inputs: SPEED, N, RULE" in cli("fit runs.csv --output <i>cost --save model")
    predicted = pd.DataFrame(cli("predict model runs.xlsx --json"))
    close(predicted["<i>cost_mean"], runs["<i>Cost"], atol=1e-2)
    indices = pd.DataFrame(cli("sensitivity model --json")["indices"])
    assert indices.loc[indices["estimate"].idxmax(), "input"] == "N"
    assert (
        cli("fit runs.csv --output <i>cost --model polynomial --json")["validation"]["<i>cost"][
            "R²"
        ]
        > 0.9999
    )
    cli("report runs.csv --output <i>cost")
    page = Path("runs.html").read_text()
    assert "&lt;i&gt;cost depends most on N" in page
    assert not any(text in page for text in ("<i>", "<b>", "http:", "https:"))
    assert page.index("depends most") < page.index("How far to trust") < page.index("<img")


def test_robust_settings_from_replications_or_an_uncertain_column(cli):
    runs = pd.DataFrame({"d": np.repeat([0, 1, 2, 3.0], 3), "e": [-1, 0, 1.0] * 4})
    runs.assign(y=(runs["d"] - 1) ** 2 + (4 - runs["d"]) * runs["e"]).to_csv(
        "runs.csv", index=False
    )
    close(
        cli("robust runs.csv --output y --inputs d --model polynomial --max-std 2 --json")["x"][
            "d"
        ],
        2,
        1e-4,
    )
    frontier = cli("robust runs.csv --output y --uncertain e --model polynomial --json")["frontier"]
    close([frontier[0]["d"], frontier[-1]["d"]], [3, 1], atol=1e-2)


def test_the_example_drives_its_program_and_resumes(cli):
    shutil.copytree(EXAMPLE, "example", ignore=shutil.ignore_patterns("*.db", "*-runs"))
    cli("run example/study.toml --budget 24")
    result = cli("run example/study.toml --budget 48 --json")
    assert result["runs"] == {"ok": 48} == {"ok": len(list(Path("example/study-runs").iterdir()))}
    assert result["feasible"]
    assert result["value"] < 125
    assert cli("status example/study.toml --json") == result
    cli("report example/study.toml")
    assert "fresh runs" in Path("example/study.html").read_text()


def test_runs_by_hand_from_ask_to_report(cli):
    Path("s.toml").write_text(f'{INPUTS}[task]\nkind = "design"\nruns = 12\n')
    cli("ask s.toml -o todo.csv --seed 3")
    assert "may hold results" in cli("ask s.toml -o todo.csv", fails=True)
    runs = td.read_table("todo.csv")
    runs["Cost"] = runs["a"] + runs["n"] ** 2
    runs.assign(Cost=runs["Cost"].where(runs["run"] < 8)).to_excel("done.xlsx", index=False)
    assert cli("tell s.toml done.xlsx --json") == {"told": 8, "pending": 4}
    assert [row["run"] for row in cli("ask s.toml --pending --json")] == [8, 9, 10, 11]
    runs.assign(status=["ok"] * 11 + ["failed"]).to_csv("done.csv", index=False)
    cli("tell s.toml done.csv")
    assert cli("status s.toml --json") == {"runs": {"ok": 11, "failed": 1}}
    cli("export s.toml -o all.csv")
    assert cli("fit all.csv --output cost --json")["inputs"] == ["a", "n"]
    cli("report s.toml")
    assert "Cost depends most on n" in Path("s.html").read_text()


@pytest.mark.parametrize(
    ("task", "key", "expected"),
    [
        ('kind = "screen"\nthreshold = 2', "important", ["n"]),
        ('kind = "maximize"\nmethod = "krimp"', "x", {"a": 1, "n": 5}),
    ],
)
def test_a_python_function_on_workers(cli, task, key, expected):
    Path("model.py").write_text(MODEL)
    Path("s.toml").write_text(
        f'budget = 12\n{INPUTS}[simulator]\nfunction = "model.py:simulate"\n[task]\n{task}\n'
    )
    assert cli("run s.toml --workers 2 --json")[key] == expected
    cli("report s.toml")


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_address(cli):
    from distributed import LocalCluster

    Path("model.py").write_text(MODEL)
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        workers = f'[workers]\ndask = "{cluster.scheduler_address}"\n'
        Path("s.toml").write_text(
            f'{INPUTS}[simulator]\nfunction = "model.py:simulate"\n'
            f'[task]\nkind = "design"\nruns = 4\n{workers}'
        )
        assert cli("run s.toml --json") == {"runs": {"ok": 4}}


def test_errors_are_one_clear_message(cli):
    Path("runs.csv").write_text("Title\n\na,y\n1,2\n2,\n3,1\n")
    cli("init")
    for line, message in [
        ("fit absent.csv --output y", "Cannot read absent.csv"),
        ("fit runs.csv --output yy", "Did you mean 'y'"),
        ("fit runs.csv --output y", "Row 5, column 'y'"),
        ("predict runs.csv runs.csv", "not a torchdase model"),
        ("design latin a=0:1", "latin_hypercube"),
        ("design sobol a=1", "must look like"),
        ("init", "exists already"),
        ("status study.toml", "no runs yet"),
        ("run study.toml", "Cannot start './simulate'"),
        ("run study.toml --device gpu", "device"),
    ]:
        assert message in cli(line, fails=True)


KEYS = [
    "budget",
    "inputs",
    "integer",
    "simulator",
    "command",
    "templates",
    "timeout",
    "constraints",
    "batch_size",
    "workers",
    "high",
]


@given(st.sampled_from(KEYS), st.integers(0, 3), st.booleans())
def test_a_misspelt_key_gets_its_suggestion(tmp_path_factory, key, place, doubled):
    path, text = tmp_path_factory.mktemp("study") / "s.toml", (EXAMPLE / "study.toml").read_text()
    typo = key[:place] + key[place] * 2 * doubled + key[place + 1 :]
    path.write_text(text.replace(f"{key} =", f"{typo} =").replace(f"[{key}]", f"[{typo}]"))
    with pytest.raises(InputError, match=f"{typo} is unknown. Did you mean '{key}'"):
        StudyFile(path)


@given(
    st.sampled_from(["a = [0, 1]", "low = 1", 'kind = "design"', "runs = 4"]),
    st.sampled_from(['"text"', "-1", "nan", "[]", "{}", "[3, 2]", ""]),
)
def test_a_wrong_value_is_a_clear_error(tmp_path_factory, line, value):
    path = tmp_path_factory.mktemp("study") / "s.toml"
    text = f'{INPUTS}[task]\nkind = "design"\nruns = 4\n'
    path.write_text(
        text.replace(
            line, f"{line.split(' =')[0]} = {'9' if (line, value) == ('low = 1', '-1') else value}"
        )
    )
    with pytest.raises(InputError, match=r"s\.toml"):
        StudyFile(path)


def test_a_design_never_replaces_a_file_with_results(cli):
    for _ in range(2):
        cli("design sobol a=0:1 b=0:1 --runs 4 -o runs.csv")
    pd.read_csv("runs.csv").assign(y=1.0).to_csv("runs.csv", index=False)
    assert "may hold results" in cli("design sobol a=0:1 b=0:1 --runs 4 -o runs.csv", fails=True)
    assert "y" in pd.read_csv("runs.csv")


def test_a_random_search_by_hand_ends_with_confirmation_runs(cli):
    Path("s.toml").write_text(
        "budget = 30\n[inputs]\na = [0, 1]\n[simulator]\nrandom = true\n"
        '[task]\nkind = "minimize"\noutput = "cost"\nbatch_size = 12\n'
        "constraints = { fixed = { high = 2 }, edge = { high = 1 } }\n"
    )
    rng, sizes = np.random.default_rng(0), []
    while len(runs := pd.DataFrame(cli("ask s.toml --json"))):
        sizes.append(len(runs))
        cost = (runs["a"] - 0.3) ** 2 + rng.normal(0, 0.01, len(runs))
        edge = np.resize([0.5, 0.6, 1.3], len(runs))
        runs.assign(cost=cost, fixed=1.0, edge=edge).to_csv("done.csv", index=False)
        cli("tell s.toml done.csv")
    assert sizes == [12, 12, 3, 3]
    assert cli("status s.toml --json")["stop_reason"] == "budget spent"
    cli("ask s.toml -o none.csv")
    assert not Path("none.csv").exists()
    cli("report s.toml")
    page = Path("s.html").read_text("utf-8")
    assert "3 fresh runs" in page
    assert "fixed is 1, and no noise shows in these digits. So it meets its constraint." in page
    assert "So it is undecided whether it meets its constraint" in page


def test_the_version(cli):
    assert td.__version__ in cli("--version")
