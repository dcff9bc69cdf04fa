"""Sheets as people keep them and as other programs export them. All hold the same nine runs."""

import datetime
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchdase as td
from tests.support import close
from torchdase.errors import DataWarning, InputError

RUNS = pd.DataFrame(
    {"load": [12, 40, 25, 33, 18, 47, 29, 15, 36], "gap": [3, 8, 1, 6, 9, 2, 4, 5, 7]}
)
RUNS["cost"] = 50 + 0.5 * RUNS["load"] - 2 * RUNS["gap"] + 0.25 * RUNS["gap"] ** 2
SUMS, MEANS = RUNS.sum().tolist(), RUNS.mean().round(2).tolist()
ORDER = [4, 9, 2, 7, 1, 5, 8, 3, 6]
FIT = "fit runs.csv --output cost --model polynomial --save model --json"


def line(*cells):
    return ",".join(map(str, cells)) + "\n"


def sheet(*below, **before):
    table = pd.concat([pd.DataFrame(before), RUNS], axis=1) if before else RUNS
    return table.to_csv(index=False) + "".join(line(*row) for row in below)


def fitted(cli, content, options=""):
    """What the command said, and the runs that it really used."""
    Path("runs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    record = cli(f"{FIT} {options}")
    rows = td.load("model").snapshot().observations.rows
    return record, np.column_stack([rows.X, rows.y])


NUMBERED = [f"Case {i + 1}" for i in range(9)]
NAMED = ["base", "rush", "lean", "night", "low", "peak", "mixed", "idle", "wide"]
HALVES = [RUNS[:5], RUNS[5:]]


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        (sheet(["Total", *SUMS], case=NUMBERED), "row 11"),
        (sheet(["Yhteensä", *SUMS], tapaus=NAMED), "row 11"),
        (sheet([], ["", *SUMS], run=range(1, 10)), "row 12"),
        (sheet(["Keskiarvo", *MEANS], run=range(1, 10)), "row 11"),
        (sheet(SUMS), "row 11"),
        (sheet(MEANS, RUNS.std().round(3).tolist()), "rows 11, 12"),
        (sheet(["Mean", "", MEANS[2]]), "row 11"),
        (sheet(["Total", "", "", 999], case=NAMED), "row 11"),
        (sheet(["Low 95%", 1, 2, 3], ["Avg", *MEANS], ["95%", 7, 8, 9], c=NUMBERED), "11, 12, 13"),
        (sheet(["Min", *RUNS.min()], ["Max", *RUNS.max()], case=NAMED), "rows 11, 12"),
        (sheet(case=NUMBERED).replace("\n", "\n" + line("Total", *SUMS), 1), "row 2"),
        (
            line(*RUNS)
            + "".join(
                own.to_csv(header=False, index=False) + line("Subtotal", *own.sum()[1:])
                for own in HALVES
            ),
            "rows 7, 12",
        ),
        ("".join(own.to_csv(index=False) for own in HALVES), "row 7"),
        (sheet(["Checked by the night shift"]), "row 11"),
    ],
)
def test_summaries_and_remarks_are_left_out_and_named(cli, content, rows):
    close(fitted(cli, content)[1], RUNS)
    assert rows in cli.said
    with pytest.warns(DataWarning, match=rows):
        close(td.read_table("runs.csv")[list(RUNS)], RUNS)


def test_a_totals_row_in_a_data_frame_is_no_run_either():
    frame = pd.concat([RUNS, RUNS.sum().to_frame("All").T])
    study = td.Study({"load": (0, 500), "gap": (0, 50)})
    with pytest.warns(DataWarning, match="row 'All'"):
        study.add(frame)
    assert len(study.history) == 9
    with pytest.warns(DataWarning, match="row 'All'"):
        found = td.sobol(frame, output="cost", n=256)
    close(found.total, td.sobol(RUNS, output="cost", n=256).total)


@pytest.mark.parametrize(
    "design",
    [
        td.designs.full_factorial(2).with_center_points(),
        td.designs.central_composite(3, axial="rotatable"),
        td.designs.latin_hypercube(2, 8, centered=True).with_center_points(),
    ],
)
def test_a_centre_point_is_no_average(tmp_path, design):
    table = design.to_frame()
    table.assign(y=3 + table["x1"] - 2 * table["x2"]).to_csv(tmp_path / "t.csv", index=False)
    assert len(td.read_table(tmp_path / "t.csv")) == len(design)


def test_a_scenario_may_be_called_average_and_any_row_can_be_kept(cli):
    close(fitted(cli, sheet(case=[*NAMED[:-1], "Average"]))[1], RUNS)
    assert len(fitted(cli, sheet(SUMS), "--all-rows")[1]) == 10


def test_runs_are_seldom_taken_for_summaries(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(300):
        n = rng.integers(4, 12)
        table = pd.DataFrame({"a": rng.integers(0, 6, n), "y": rng.normal(10, 2, n).round(1)})
        table.to_csv(tmp_path / "t.csv", index=False)
        assert len(td.read_table(tmp_path / "t.csv")) == n


def quoted(text):
    return re.sub(r"[^,\n]+", lambda cell: f'"{cell[0]}"', text)


NETLOGO = "BehaviorSpace results (NetLogo 6.3.0)\nShop.nlogo\nsweep\n01/02/2025 08:00:00\n"
WORLD = "min-pxcor,max-pxcor,min-pycor,max-pycor\n-16,16,-16,16\n"
COUNT = range(1, 10)


@pytest.mark.parametrize(
    "content",
    [
        quoted(NETLOGO + WORLD + sheet(**{"[run number]": ORDER, "[step]": RUNS["gap"] ** 2})),
        sheet(**{"%eval_id": COUNT, "interface": "SIM"}).replace(",", "    "),
        sheet(StdOrder=ORDER, RunOrder=COUNT, CenterPt=1, Blocks=1),
        sheet(Koe=COUNT),
        sheet(Vakio=COUNT, Ajo=ORDER),
        sheet(version=[3.2] * 9, who=NAMED, day=["2025-01-02"] * 5 + ["2025-01-03"] * 4),
        sheet(started=[f"09:{i * i // 2:02}:{i:02}" for i in range(1, 10)]),
        sheet(Notes=["rerun", 2, *[""] * 6, 3]),
        sheet(extra=["odd", *[""] * 8]),
        ("Prüfstand Süd\n\n" + sheet(Bemerkung=["läuft", *[""] * 8])).encode("cp1252"),
        RUNS.assign(wait=RUNS["load"] ** 2 / 7 + RUNS["gap"]).to_csv(index=False),
    ],
)
def test_only_the_inputs_are_inputs(cli, content):
    record, used = fitted(cli, content)
    assert record["inputs"] == ["load", "gap"]
    assert record["left_out"]
    assert all(name in cli.said for name in record["left_out"])
    close(used, RUNS)


def test_settings_as_wide_as_the_table_are_not_its_header(cli):
    record, used = fitted(cli, quoted(NETLOGO + WORLD + sheet(**{"[run number]": COUNT})))
    assert record["inputs"] == ["load", "gap"]
    close(used, RUNS)


@pytest.mark.parametrize(
    ("name", "values"),
    [("iteration", 50 * RUNS["gap"]), ("index", 1 + RUNS["gap"] / 10), ("servers", COUNT)],
)
def test_an_input_may_look_like_bookkeeping(cli, name, values):
    table = pd.DataFrame({name: values, "load": RUNS["load"]})
    content = table.assign(cost=table["load"] + 3 * table[name]).to_csv(index=False)
    assert fitted(cli, content)[0]["inputs"] == [name, "load"]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Status", "OK", "Failed"),
        ("state", "COMPLETE", "FAIL"),
        ("Ergebnis", "fertig", "Fehler"),
        ("status", "", "timeout (3600 s)"),
        ("converged", "TRUE", "FALSE"),
        ("exit code", 0, 139),
    ],
)
def test_a_failed_run_is_not_fitted(cli, name, good, bad):
    close(fitted(cli, sheet([bad, 20, 2, 0], **{name: [good] * 9}))[1], RUNS)
    assert "row 11" in cli.said


@pytest.mark.parametrize("mark", ["*", "", "-", "#DIV/0!", "n.a.", "crashed", "-999"])
def test_a_missing_output_leaves_its_run_out(cli, mark):
    close(fitted(cli, sheet([20, 2, mark]), "--missing -999")[1], RUNS)
    assert "row 11" in cli.said


def test_a_number_that_may_mark_a_failure_is_pointed_out(cli):
    fitted(cli, sheet([20, 2, -9999]))
    assert "--missing -9999" in cli.said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (sheet(["odd", 20, 2, 0], status=["ok"] * 9), "Row 11.*'odd'.*unknown"),
        (sheet(size=[f"{i}x{i}" for i in ORDER]), "Row 2, column 'size'.*--inputs"),
        (sheet(time=[f"{i}:30" for i in ORDER]), "Row 2, column 'time'.*h:mm:ss"),
        (sheet(R=["1M", *["2k"] * 8]), "mega or milli"),
        (sheet(size=["1 mm", *["2 cm"] * 8]), "Row 2, column 'size'.*one unit"),
        (sheet([20, "2,5", "n.c."]).replace("2,5,n", "2,n"), "Row 11, column 'cost'.*--missing"),
        (sheet(mode=["grün", "rot", "rot"] * 3).encode("cp1252"), "Row 2.*'mode'.*--encoding"),
    ],
)
def test_doubt_is_refused_with_advice_that_fits(cli, content, message):
    Path("runs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    assert re.search(message, said := cli(FIT, fails=True))
    assert "--decimal" not in said


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["12.5%", "0", "100 %"], [0.125, 0, 1], None),
        (["22nF", "4.7uF", "100pF"], [22e-9, 4.7e-6, 1e-10], "F"),
        (["470", "4.7k", "1meg"], [470, 4700, 1e6], None),
        (["5m", "12m", "3m"], [5, 12, 3], "m"),
        (["5 kg", "12 kg", "3kg"], [5, 12, 3], "kg"),
        (["00:02:30", "1:00:00.5", "1 day, 0:00:01"], [150, 3600.5, 86401], "s"),
        (["90 s", "2 min", "1 h"], [90, 120, 3600], "s"),
        (["$1,200.50", "-$3", "$4"], [1200.5, -3, 4], "$"),
    ],
)
def test_quantities_are_numbers_with_a_unit(tmp_path, cells, values, unit):
    pd.DataFrame({"q": cells, "y": [1, 5, 2]}).to_csv(tmp_path / "t.csv", index=False)
    table = td.read_table(tmp_path / "t.csv")
    assert table["q"].tolist() == values
    assert table.attrs["units"].get("q") == unit


def test_a_space_says_whether_a_percentage_is_a_share(tmp_path):
    (tmp_path / "t.csv").write_text("use,y\n20%,1\n85%,2\n")
    for high, expected in [(1, [0.2, 0.85]), (100, [20, 85])]:
        study = td.Study({"use": (0, high)})
        study.add(tmp_path / "t.csv")
        assert study.history["use"].tolist() == expected


@pytest.mark.parametrize(
    ("head", "options"),
    [
        ("load,gap,cost\nkg,mm,EUR\n", ""),
        ("load,gap,cost\n[kg],(mm),[EUR]\n", ""),
        ("Factor 1,Factor 2,Response 1\nload,gap,cost\nkg,mm,EUR\n", ""),
        ("load,gap,cost\nkg,mm,Taler\n", "--header-row 1"),
    ],
)
def test_units_under_the_names_reach_tables_and_pictures(cli, head, options):
    record, used = fitted(cli, head + RUNS.to_csv(header=False, index=False), options)
    close(used, RUNS)
    assert record["units"].items() >= {"load": "kg", "gap": "mm"}.items()
    axes = td.load("model").plot(Figure().subplots())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("load [kg]", "gap [mm]")
    Path("new.csv").write_text("load,gap\nkg,cm\n20,3\n30,4\n")
    assert "is in cm, and was in mm" in cli("predict model new.csv", fails=True)


def test_a_name_with_a_comma_and_levels_in_any_case(cli):
    table = RUNS.rename(columns={"load": "Load, kg"}).assign(rule=["FIFO", "fifo", "spt"] * 3)
    options = "--degree 1 --inputs 'Load, kg' --inputs gap,rule"
    record, used = fitted(cli, table.to_csv(index=False), options)
    assert record["inputs"] == ["Load, kg", "gap", "rule"]
    assert len(np.unique(used[:, 2])) == 2
    assert "'fifo' is taken for 'FIFO'" in cli.said


def test_a_workbook_has_durations_and_may_have_formulas_without_values(tmp_path):
    book = openpyxl.Workbook()
    for row in [["wait", "y"], [datetime.timedelta(seconds=150), 2], [datetime.time(0, 1), 3]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert td.read_table(tmp_path / "t.xlsx")["wait"].tolist() == [150, 60]
    book.active["B3"] = "=B2*2"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"Row 3, column 'y'.*never calculated"):
        td.Study({"wait": (0, 200)}).add(tmp_path / "t.xlsx")


def test_long_names_and_categories_get_legible_curves():
    levels = [f"A rule with a rather long name, number {i}" for i in range(3)]
    X = pd.DataFrame({"A very long name of a rule " * 4: levels * 3, "load": RUNS["load"]})
    axes = td.Polynomial(X, RUNS["cost"]).fit().plot(Figure(layout="constrained").subplots())
    assert len(axes.lines) == len(axes.get_legend().texts) == 3
    assert axes.get_xlabel() == "load"
    axes = td.Polynomial(X, RUNS["cost"]).fit().plot(Figure().subplots(), inputs=X.columns[0])
    axes.figure.draw_without_rendering()
    boxes = [own.get_window_extent() for own in axes.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:], strict=False))  # noqa: RUF007


STUDY = """
[inputs]
k = { low = 1e-4, high = 1, log = true }
u = [0, 4]
e = { distribution = "norm", parameters = { loc = 0, scale = 0.05 } }
[simulator]
function = "model.py:simulate"
[task]
kind = "design"
runs = 40
"""
MODEL = """
from math import log10
def simulate(x):
    return {"peak": x["u"] ** 2, "y": log10(x["k"]) + x["u"] + x["e"], "stop": 3 * x["u"]}
"""


def test_a_study_and_its_export_keep_roles_scales_and_distributions(cli):
    Path("s.toml").write_text(STUDY)
    Path("model.py").write_text(MODEL)
    cli("run s.toml")
    Path("far").mkdir()
    cli("export s.db -o far/all.xlsx")
    Path("piped.csv").write_text(cli("export s.toml"))
    Path("far/alone.csv").write_text(cli("export s.toml"))
    for source in ("s.toml", "s.db", "far/all.xlsx", "piped.csv", "far/alone.csv --study s.db"):
        record = cli(f"sensitivity {source} --output y --json")
        assert record["inputs"] == ["k", "u", "e"]
        close([row["estimate"] for row in record["indices"]][:3], [0.5, 0.5, 0], atol=0.01)
    found = cli("robust s.db --output y --target 1 --json")
    assert set(found["x"]) == {"k", "u"}
    close([found["mean"], found["std"]], [1, 0.05], rtol=0.03)
    cli("report s.toml --output y")
    assert "as the space says" in Path("s.html").read_text()
    assert cli("fit far/alone.csv --output y --json")["inputs"] == ["k", "u", "e"]
    assert "--study" in cli.said
    assert set(json.loads(Path("far/all.space.json").read_text())) == {"space", "outputs"}


def test_robust_will_not_set_what_may_be_an_output(cli):
    table = td.designs.latin_hypercube({"d": (0, 1), "e": (0, 1)}, 30).to_frame()
    table.assign(peak=table["d"] ** 2, y=table.sum(axis=1)).to_csv("runs.csv", index=False)
    assert "--inputs" in cli("robust runs.csv --output y --uncertain e", fails=True)


def test_each_output_is_fitted_to_the_runs_that_have_it(cli):
    table = RUNS.assign(wait=(2 * RUNS["load"] + RUNS["gap"]).where(RUNS["gap"] > 2))
    table.assign(cost=table["cost"].where(table["gap"] != 9)).to_csv("runs.csv", index=False)
    both = "runs.csv --output cost --output wait --model polynomial"
    assert set(cli(f"fit {both} --save model --json")["validation"]) == {"cost", "wait"}
    predicted = pd.DataFrame(cli("predict model runs.csv --json"))
    close(predicted["cost_mean"], RUNS["cost"])
    close(predicted["wait_mean"], 2 * RUNS["load"] + RUNS["gap"])
    assert {row["output"] for row in cli(f"sensitivity {both} --json")["indices"]} == {
        "cost",
        "wait",
    }
    cli(f"report {both}")
    assert "wait depends most on load" in Path("runs.html").read_text()
