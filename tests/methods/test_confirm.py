"""Verdicts on limits, near misses, the assurance, and the runs that decide them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import torchdase as td
from tests.support import close
from torchdase.cli.main import main
from torchdase.errors import InputError, NotFittedError, StudyWarning

LINE = {"staff": (0, 1)}
LIMIT = {"objective": "cost", "constraints": {"wait": (None, 0.5)}}


def shop(x, rng):
    """The limit is met from a staff of 0.5 on."""
    return {"cost": 10 * x["staff"], "wait": 1 - x["staff"] + rng.normal(0, 0.1)}


def test_confirm_decides_the_limit(tmp_path):
    with td.Study(LINE, storage=tmp_path / "s.db", **LIMIT) as study:
        before = study.run(shop, 40)
        after = study.confirm(shop, 600)
    assert before.limits.loc["wait", "verdict"] == "undecided"
    assert (after.limits.loc["wait", "verdict"], after.undecided) == ("met", ())
    assert 0.5 < after.x["staff"] < 0.6
    added = after.history.iloc[40:]
    assert set(added["purpose"]) == {"reconfirmation"}
    assert added["staff"].nunique() <= 5
    assert "Limit on wait (at most 0.5): met" in str(after)
    again = td.minimize(shop, LINE, 40, storage=tmp_path / "s.db", **LIMIT)
    pd.testing.assert_frame_equal(again.limits, after.limits)


def test_confirm_stops_as_soon_as_the_limit_is_decided():
    def simulate(x, rng):
        return shop({"staff": [0.3, 0.55, 0.9][x["plan"]]}, rng)

    study = td.Study({"plan": td.Integer(0, 2)}, method=td.EGO(confirmation=0), **LIMIT)
    assert study.run(simulate, 40).source == "predicted"
    result = study.confirm(simulate, 1000)
    assert (result.x, result.undecided, result.stop_reason) == ({"plan": 1}, (), "limits decided")
    assert len(result.history) < 200


@pytest.mark.filterwarnings("ignore:No setting was found")
def test_a_limit_that_is_just_broken_is_seldom_shown_to_be_met_however_long_confirm_looks():
    def simulate(x, rng):
        return {"cost": x["plan"], "wait": 0.5 + 1e-6 + 9 * x["plan"] + rng.normal()}

    verdicts = []
    for seed in range(60):
        study = td.Study({"plan": td.Integer(0, 1)}, method=td.KrIMP(), seed=seed, **LIMIT)
        runs = pd.DataFrame({"plan": [0, 0, 1, 1], "cost": [0, 0, 1, 1], "wait": [0, 1, 9, 10]})
        study.add(runs)
        verdicts.append(study.confirm(simulate, 256).limits.loc["wait", "verdict"])
    assert verdicts.count("met") <= 5
    assert verdicts.count("undecided") > 45


def test_without_limits_confirm_narrows_the_interval():
    def simulate(x, rng):
        return (x["staff"] - 0.3) ** 2 + rng.normal(0, 0.05)

    study = td.Study(LINE)
    before, after = study.run(simulate, 40), study.confirm(simulate, 60)
    assert (after.x, after.confirmations) == (before.x, before.confirmations + 60)
    assert np.ptp(after.interval()) < np.ptp(before.interval())


def test_confirm_is_refused_where_it_means_nothing():
    with pytest.raises(NotFittedError, match="no answer to confirm"):
        td.Study(LINE).confirm(shop, 10)
    study = td.Study(LINE)
    study.run(lambda x: x["staff"], 5)
    with pytest.raises(InputError, match="deterministic"):
        study.confirm(lambda x: x["staff"], 10)
    with pytest.raises(InputError, match="Morris is none"):
        td.Study(LINE, method=td.Morris()).confirm(shop, 10)


def test_the_assurance_is_the_share_of_answers_that_are_feasible():
    def answers(assurance):
        method = td.EGO(8, assurance=assurance, confirmation=0)
        searches = (td.minimize(shop, LINE, 32, method=method, seed=s, **LIMIT) for s in range(20))
        return np.array([result.x["staff"] for result in searches])

    bold, careful = answers(0.5), answers(0.99)
    assert 0.35 < (bold >= 0.5).mean() < 0.8
    assert (careful >= 0.5).mean() > 0.93
    assert bold.mean() + 0.03 < careful.mean()
    with pytest.raises(InputError, match="give constraints"):
        td.Study(LINE, method=td.EGO(assurance=0.9))


def test_near_misses_are_cheaper_and_less_sure():
    result = td.minimize(shop, LINE, 60, **LIMIT)
    misses = result.near_misses
    assert 1 <= len(misses) <= 3
    assert (misses["cost"] < result.value).all()
    assert misses["chance"].is_monotonic_decreasing
    assert misses["chance"].max() < 0.99
    close(misses["wait"], 1 - misses["staff"], atol=0.06)


def test_a_deterministic_near_miss_breaks_its_limit_narrowly():
    def simulate(x):
        return {"cost": x["staff"], "wait": 10.2 / x["staff"]}

    result = td.minimize(simulate, {"staff": td.Integer(5, 40)}, 20, **LIMIT)
    assert (result.x, result.limits["verdict"].tolist()) == ({"staff": 21}, ["met"])
    assert result.near_misses["staff"].iloc[0] == 20


def test_an_exact_output_may_lie_just_on_its_limit():
    def simulate(x, rng):
        return {"cost": 100 * x["staff"], "wait": 10 / x["staff"] + rng.normal(0, 0.02)}

    goal = {"objective": "wait", "constraints": {"cost": (None, 700)}}
    result = td.minimize(simulate, {"staff": td.Integer(1, 12)}, 60, **goal)
    assert result.x == {"staff": 7}
    assert result.limits.loc["cost", ["lower", "upper", "verdict"]].tolist() == [700, 700, "met"]


def test_a_chance_constraint_needs_no_uncertain_input():
    goal = td.robust.MinMean(chances=[td.robust.Chance("wait", high=0.5, probability=0.8)])
    study = td.Study(LINE, method=td.RobustEGO(goal, 4), objective="cost")
    assert 0.8 < norm.cdf(study.run(shop, 120).x["staff"], 0.5, 0.1) < 0.95
    result = study.confirm(shop, 300)
    assert norm.cdf(result.x["staff"], 0.5, 0.1) > 0.8
    assert result.limits["verdict"].to_dict() == {"share of runs with wait <= 0.5": "met"}
    assert result.interval().loc["share of runs with wait <= 0.5", "lower"] > 0.8


def test_a_broken_limit_on_a_robust_mean_is_not_called_feasible():
    space, limits = LINE | {"e": td.Uncertain(norm())}, {"wait": (None, -0.5)}
    with pytest.warns(StudyWarning, match="No setting"):
        result = td.minimize(
            shop, space, 60, method=td.RobustEGO(), objective="cost", constraints=limits
        )
    assert (result.feasible, result.limits.loc["wait", "verdict"]) == (False, "broken")


def test_an_answer_whose_bad_runs_crash_says_so():
    def simulate(x, rng):
        draw = rng.normal()
        return np.nan if x["staff"] * draw > 0.3 else x["staff"] * draw

    with pytest.warns(StudyWarning, match="only of those that did not"):
        td.minimize(simulate, {"staff": (0.5, 1)}, 80)


def test_a_stored_fidelity_study_keeps_its_levels_or_is_refused(tmp_path):
    space = {"a": (0, 1), "mesh": td.Ordinal(["fine", "coarse"])}

    def simulate(x):
        return (x["a"] - 0.3) ** 2 - (x["mesh"] == "coarse")

    method = td.EGO(fidelity="mesh", costs={"coarse": 1, "fine": 4})
    first = td.minimize(simulate, space, 30, method=method, storage=tmp_path / "s.db")
    with td.Study(space, storage=tmp_path / "s.db") as study:
        assert (study.result().x, study.result().cost) == (first.x, first.cost)
    older = Path(__file__).parents[1] / "fixtures" / "half-finished-v2" / "ego-fidelities.db"
    meshes = {"a": (0, 1), "b": (0, 1), "mesh": td.Ordinal(["coarse", "fine"])}
    with pytest.raises(InputError, match="several fidelities"):
        td.Study(meshes, storage=shutil.copy(older, tmp_path))


def test_the_command_line_confirms_and_gives_the_same_verdict_as_json(tmp_path, capsys):
    (tmp_path / "shop.py").write_text(
        "def shop(x, rng):\n"
        "    return {'cost': 10 * x['staff'], 'wait': 1 - x['staff'] + rng.normal(0, 0.1)}\n"
    )
    (study := tmp_path / "s.toml").write_text(
        "budget = 40\n[inputs]\nstaff = { low = 0, high = 1 }\n"
        '[simulator]\nfunction = "shop.py:shop"\n'
        '[task]\nkind = "minimize"\noutput = "cost"\nassurance = 0.8\n'
        "constraints = { wait = { high = 0.5 } }\n"
    )
    records = []
    for command in (["run"], ["confirm", "--runs", "200"], ["status"]):
        with pytest.raises(SystemExit, match="0"):
            main([*command, str(study), "--json"])
        records.append(json.loads(capsys.readouterr().out))
    assert [record["limits"][0]["verdict"] for record in records] == ["undecided", "met", "met"]
    assert records[1]["source"] == "measured"


def test_an_undecided_start_does_not_displace_a_setting_that_confirm_has_shown():
    def simulate(x, rng):
        # The start's runs average just inside the limit, and never show it.
        calls.append(x)
        swing = 0.3 * (-1) ** sum(call == x for call in calls)
        return {"cost": x["plan"], "wait": (0.499 + swing, rng.normal(0.2, 0.05))[x["plan"]]}

    calls, method = [], td.EGO(confirmation=4)
    study = td.Study({"plan": td.Integer(0, 1)}, method=method, start={"plan": 0}, **LIMIT)
    assert study.run(simulate, 40).x == {"plan": 0}
    result = study.confirm(simulate, 64)
    assert (result.x, result.undecided) == ({"plan": 1}, ())
