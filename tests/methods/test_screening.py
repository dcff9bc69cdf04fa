import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import close
from torchdase.errors import InputError, StudyWarning
from torchdase.methods.screening.group_tests import sequential_test


def cube(k):
    return [(0, 1)] * k


def names(indices):
    return {f"x{j + 1}" for j in indices}


def sparse(k, indices):
    effects = np.zeros(k)
    effects[list(indices)] = 5.0 + np.arange(len(indices))
    return effects


@given(st.sets(st.integers(0, 127), min_size=8, max_size=8))
def test_8_of_128_are_found_in_at_most_50_runs_without_repeats(indices):
    effects = sparse(128, indices) + 0.005
    result = td.screen(lambda x: 3 + x @ effects, cube(128), threshold=2.0)
    assert set(result.important) == set(result.space) == names(indices)
    assert len(result.history) == len(result.history.drop_duplicates(list(names(range(128))))) <= 50
    close(result.effects[result.important], np.sort(effects)[:-9:-1])
    assert (result.upper_bounds <= 2).all()


def test_10_000_inputs():
    effects = sparse(10_000, [17, 5000, 9999])
    result = td.screen(lambda x: x @ effects, cube(10_000), 1)
    assert result.important == ["x10000", "x5001", "x18"]
    assert len(result.history) < 40


def test_signs_known_unknown_and_wrong():
    effects = np.array([0, -6, 0, 6, 0, 0, -4, 0.0])
    result = td.screen(lambda x: x @ effects, cube(8), 1, signs={"x2": -1, "x7": 0})
    assert result.effects[result.important].to_dict() == {"x2": -6, "x4": 6, "x7": -4}
    with pytest.warns(StudyWarning, match="wrong sign"):
        td.screen(lambda x: x @ effects, cube(8), 1)


def test_mirror_runs_remove_the_bias_of_interactions():
    def f(x):
        return 5 * x[1] + 4 * x[5] + 3 * x[1] * x[5] + x[1] ** 2

    plain, mirrored = (td.screen(f, [(-1, 1)] * 8, 1, mirror=mirror) for mirror in (False, True))
    close(mirrored.effects[["x2", "x6"]], [10, 8])
    close(plain.effects[["x2", "x6"]], [4, 14])
    assert len(mirrored.history) == 2 * len(plain.history) - 2


def test_the_users_order_and_groups_save_runs():
    indices = [3, 20, 41, 60]

    def runs(**options):
        result = td.screen(lambda x: x @ sparse(64, indices), cube(64), 1, **options)
        assert set(result.important) == names(indices)
        return len(result.history)

    assert runs(groups=[sorted(names(indices))]) < runs(order=sorted(names(indices))) < runs()


def test_several_outputs_with_opposite_signs():
    def f(x):
        return {
            "cost": 5 * x[0] + 5 * x[3],
            "speed": 40 * x[0] - 40 * x[3] - 30 * x[6] + x[1],
            "other": 99 * x[2],
        }

    against = {"cost": 1, "speed": -1}
    result = td.screen(f, cube(8), {"cost": 1, "speed": 10}, signs={"x4": against, "x7": against})
    assert set(result.important) == {"x1", "x4", "x7"}
    assert result.effects.loc["x4"].to_dict() == {"cost": 5, "speed": -40}


def test_a_budget_leaves_true_bounds_and_the_study_can_go_on(tmp_path):
    effects, options = sparse(64, [3, 20, 41, 60]), {"storage": tmp_path / "study.db"}
    early = td.screen(lambda x: x @ effects, cube(64), 1, budget=8, **options)
    assert (early.stop_reason, len(early.history)) == ("budget spent", 8)
    assert names([3, 20, 41, 60]) <= set(early.unresolved)
    assert (
        early.upper_bounds >= pd.Series(effects, list(td.Space(cube(64))))[early.upper_bounds.index]
    ).all()
    assert early.upper_bounds.max() == 8
    assert len(td.screen(lambda x: x @ effects, cube(64), 1, **options).history) == 21


def test_it_works_by_ask_and_tell_and_around_a_failure():
    study = td.Study(cube(16), method=td.Bifurcation(1))
    while len(runs := study.ask(100)):
        study.tell(
            runs.assign(y=np.where(runs.sum(axis=1) == 8, np.nan, runs @ sparse(16, [2, 12])))
        )
    assert study.result().important == ["x13", "x3"]


@pytest.mark.parametrize(("mean", "important"), [(2, False), (4, True)])
def test_the_sequential_test_errs_at_most_as_promised(mean, important):
    rng = np.random.default_rng(0)
    found = [sequential_test(mean + 3 * rng.normal(size=3000), 5, 2, 4, 0.05) for _ in range(4000)]
    assert not any(decision.wanted for decision in found)
    assert 0.02 < np.mean([decision.important != important for decision in found]) <= 0.05


@pytest.mark.filterwarnings("ignore::torchdase.errors.StudyWarning")
@pytest.mark.parametrize("options", [{"detect": 4, "power": 0.9, "replications": 5}, {}])
def test_false_positives_and_power_under_noise(options):
    effects = np.array([2, 0, 4, 0, 2, 0, 0, 4.0])
    simulate = td.vectorized(lambda X, rng: X.numpy() @ effects + rng.normal(size=len(X)))
    results = [
        td.screen(simulate, cube(8), 2, crn=False, seed=seed, **options) for seed in range(200)
    ]
    found = np.array([[f"x{j + 1}" in result.important for j in range(8)] for result in results])
    assert found[:, effects == 2].mean() <= 0.05 + 2 * (0.05 * 0.95 / 400) ** 0.5
    assert found[:, effects == 4].mean() >= 0.9


def test_common_random_numbers_save_runs():
    def f(x, rng):
        return 4 * x[2] + (3 + 0.1 * x.sum()) * rng.normal()

    common, independent = (td.screen(f, cube(8), 1, detect=3, crn=crn) for crn in (None, False))
    assert common.important == independent.important == ["x3"]
    assert 2 * len(common.history) < len(independent.history)


def test_validation_catches_a_hidden_quadratic_effect():
    def f(bend):
        return lambda x, rng: 9 * x[0] + bend * x[5] ** 2 + 0.2 * rng.normal()

    options = {"validate": True, "crn": False}
    assert not td.screen(f(0), [(-1, 1)] * 8, 1, **options).validation["rejected"].any()
    with pytest.warns(StudyWarning, match="do matter"):
        result = td.screen(f(2), [(-1, 1)] * 8, 1, **options)
    close(result.validation.loc["curvature", "estimate"], -2, atol=0.3)
    assert result.fixed["x6"] == 0


def test_morris_needs_no_signs_and_shows_interactions():
    space = {
        "a": (0, 2),
        "b": (0, 1),
        "c": (0, 1),
        "on": td.Categorical([False, True]),
        "n": td.Integer(1, 9),
        "idle": (0, 1),
    }

    def f(x, rng):
        return (
            -3 * x["a"]
            + 20 * (x["b"] - 0.5) * (x["c"] - 0.5)
            + 2 * x["on"]
            + x["n"]
            + 50 * rng.normal()
        )

    result = td.morris(f, space, trajectories=20)
    table = result.to_frame()
    close(
        table.loc[["a", "on", "n", "idle"], ["mu", "sigma"]],
        [[-6, 0], [2, 0], [8, 0], [0, 0]],
        atol=1e-9,
    )
    assert table.loc["b", "sigma"] > 4
    assert (len(result.history), set(result.fixed)) == (140, {"idle"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signs": {"x9": 1}}, "signs"),
        ({"detect": 0.5}, "larger"),
        ({"miror": True}, "'mirror'"),
        ({"groups": [["x1"], ["x1"]]}, "two of them"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        td.screen(np.sum, cube(4), 1, **options)


def test_a_result_with_no_important_input_prints_one_line():
    result = td.screen(lambda x: 0.0, [(0, 1)] * 20, threshold=1)
    assert str(result) == "0 of 20 inputs are important, after 2 runs"
