"""EGO that chooses each run's fidelity."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import torchdase as td
from tests.support import close
from torchdase.errors import InputError

SPACE = {"a": (0, 1), "mesh": td.Ordinal(["coarse", "fine"]), "b": (0, 1)}
COSTS = {"coarse": 0.1, "fine": 1}
METHOD = td.EGO(fidelity="mesh", costs=COSTS)


def wells(x):
    """The least is −1, at (0.7, 0.3). A coarse mesh reads low, and puts it elsewhere."""
    value = -np.exp(-12 * ((x["a"] - 0.7) ** 2 + (x["b"] - 0.3) ** 2))
    return value if x["mesh"] == "fine" else 0.8 * value - 1 + 0.5 * x["a"]


def cost_of(history):
    return history["mesh"].astype(str).map(COSTS).sum()


def test_it_spends_a_budget_of_cost_and_answers_from_the_last_level(tmp_path):
    found = td.minimize(wells, SPACE, 9.5, method=METHOD)
    assert 8.5 < found.cost == pytest.approx(cost_of(found.history))
    assert found.cost <= 9.5 + 1e-9 < len(found.history) / 2
    assert found.x["mesh"] == "fine"
    assert found.value == wells(found.x) < -0.995
    close(found.model.predict(found.x).mean, [found.value], atol=1e-3)
    td.write_report(found, tmp_path / "r.html")
    assert "at the highest fidelity" in (tmp_path / "r.html").read_text()


def test_a_useless_level_still_leads_to_the_optimum():
    def misleading(x):
        return (
            (x["a"] - 0.7) ** 2 + (x["b"] - 0.3) ** 2
            if x["mesh"] == "fine"
            else np.sin(20 * x["a"] * x["b"])
        )

    assert td.minimize(misleading, SPACE, 20, method=METHOD).value < 1e-3


def test_it_resumes_with_a_larger_budget_and_retries_count(tmp_path):
    calls = []

    def flaky(x):
        calls.append(x)
        return np.nan if len(calls) % 7 == 0 else wells(x)

    for budget in (5, 8):
        found = td.minimize(
            flaky, SPACE, budget, method=METHOD, storage=tmp_path / "s.db", retries=1
        )
        assert budget - 1 <= cost_of(found.history) <= budget + 1e-9
    assert len(calls) == len(found.history)


def test_a_stored_half_finished_search_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "fidelities-v2.db", tmp_path)
    calls = []
    found = td.minimize(
        lambda x: calls.append(x) or wells(x), SPACE, 9, method=METHOD, storage=path
    )
    assert len(found.history) - len(calls) == 11
    assert found.value < -0.99


def test_three_levels_in_batches_with_limits_a_start_and_a_maximum():
    def simulate(x):
        return {"y": x[0] + x[1] + x[2] * x[0], "use": x[0] ** 2 + x[1] ** 2 - x[2]}

    space = [(0, 1), (0, 1), td.Ordinal([0, 0.1, 0.4])]
    method = td.EGO(3, fidelity="x3", costs=[25, 5, 1])
    limits = {
        "constraints": {"use": (None, 1)},
        "input_constraints": [td.LinearConstraint([1, 0, 0], None, 0.6)],
    }
    found = td.maximize(simulate, space, 300, method=method, start=[0.2, 0.2, 0], **limits)
    close([*found.x, found.improvement.value], [0.6, 0.8, 0, 1], atol=0.02)
    assert found.history["x3"].nunique() == 3
    assert found.outputs["use"] <= 1


def test_a_random_simulator_s_answer_is_confirmed_at_the_last_level():
    found = td.minimize(lambda x, rng: wells(x) + 0.05 * rng.normal(), SPACE, 16, method=METHOD)
    fresh = found.history[found.history["purpose"] == "confirmation"]
    assert (fresh["mesh"] == "fine").all()
    close([found.confirmations, found.value], [3, fresh["y"].mean()])
    assert wells(found.x) < -0.9
    assert found.cost <= 16 + 1e-9


def test_failures_and_a_tiny_budget():
    found = td.minimize(lambda x: wells(x) if x["a"] > 0.35 else np.nan, SPACE, 12, method=METHOD)
    assert found.value < -0.98
    assert td.minimize(wells, SPACE, 2, method=METHOD).history["mesh"].tolist() == ["fine"] * 2


def test_ask_and_tell():
    study = td.Study(SPACE, method=METHOD)
    for _ in range(9):
        runs = study.ask(4)
        study.tell(runs.assign(y=[wells(x) for x in runs.to_dict("records")]))
    assert study.result().value < -0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fidelity": "mesh"}, "go together"),
        ({"fidelity": "mess", "costs": [1, 2]}, "Did you mean"),
        ({"fidelity": "a", "costs": [1, 2]}, "a few levels"),
        ({"fidelity": "mesh", "costs": {"coarse": 1, "best": 2}}, "each of 'coarse', 'fine'"),
        ({"fidelity": "mesh", "costs": [1, 1]}, "must differ"),
        ({"fidelity": "mesh", "costs": [0, 1]}, "positive"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        td.Study(SPACE, method=td.EGO(**options))


def test_cheap_runs_take_most_of_the_budget_unless_they_mislead():
    def share_and_miss(bias):
        def simulate(x, rng):
            is_short = x["mesh"] == "coarse"
            demand = 0.5 + rng.normal(0, 0.3, (20, 2)) + bias * is_short
            return float(((demand - [x["a"], x["b"]]) ** 2).mean()) - 3 * bias * is_short

        result = td.minimize(simulate, SPACE, 50, method=METHOD)
        short = result.history["mesh"] == "coarse"
        return short.sum() / 500, max(abs(result.x[name] - 0.5) for name in "ab")

    (helping, miss), (misleading, biased_miss) = share_and_miss(0), share_and_miss(0.3)
    assert misleading < 0.3 < 0.5 < helping
    assert max(miss, biased_miss) < 0.1


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_constraint_that_names_the_fidelity_holds_in_every_run(noise):
    def simulate(x, rng):
        return wells(x) + noise * rng.normal()

    def is_stable(x):
        return 0.4 - x["a"] * (x["mesh"] == "coarse")

    options = {"method": METHOD, "input_constraints": [is_stable], "random": bool(noise)}
    result = td.minimize(simulate, SPACE, 24, **options)
    assert result.history.query("mesh == 'coarse'")["a"].max() <= 0.4
    assert result.x["a"] > 0.6


@pytest.mark.parametrize(("failing", "least"), [("coarse", -0.99), ("fine", -0.85)])
def test_each_level_has_its_own_failures(failing, least):
    def simulate(x):
        return np.nan if x["mesh"] == failing and x["a"] > 0.6 else wells(x)

    assert td.minimize(simulate, SPACE, 18, method=METHOD).value < least


def test_a_level_that_lacks_a_limited_output_is_named():
    def simulate(x):
        return {"y": wells(x)} | ({"stress": x["a"]} if x["mesh"] == "fine" else {})

    with pytest.raises(InputError, match="Each level of fidelity"):
        td.minimize(simulate, SPACE, 9, method=METHOD, constraints={"stress": (None, 0.5)})
