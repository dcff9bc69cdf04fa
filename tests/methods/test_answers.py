"""What every optimiser promises: the start, the intervals, and the verdict on constraints."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import close
from torchdase.errors import InputError
from torchdase.methods.answers.intervals import Mean, TwoValuedMean

SPACE = {"a": (0, 3), "b": td.Integer(0, 9)}
TODAY = {"a": 2.7182818284590455, "b": 8}
METHODS = pytest.mark.parametrize(
    "method", [td.EGO(), td.EGO(4), td.KrIMP(), td.RSM()], ids=lambda m: type(m).__name__
)


def cost(x):
    return (x["a"] - 1) ** 2 + (x["b"] - 3) ** 2 / 9


def noisy(x, rng):
    return cost(x) + 0.1 * x["a"] * rng.normal()


@METHODS
def test_the_start_is_run_first_and_an_exact_improvement_has_no_width(method):
    result = td.maximize(lambda x: -cost(x), SPACE, 25, method=method, start=TODAY)
    assert result.history.iloc[0][list(SPACE)].to_dict() == TODAY
    close(result.improvement, [cost(TODAY) - cost(result.x)] * 3)
    assert result.improvement.value > 3


@METHODS
def test_a_noisy_improvement_is_confirmed_on_as_many_runs_at_the_start(method):
    result = td.minimize(noisy, SPACE, 150, method=method, start=TODAY)
    runs = result.history.query("purpose == 'confirmation'")
    at_start = runs["a"] == TODAY["a"]
    assert at_start.sum() == result.confirmations == 10
    gain = result.improvement
    close(gain.value, runs["y"][at_start].mean() - result.value)
    close(gain.value, cost(TODAY) - cost(result.x), atol=gain.upper - gain.lower)
    assert "Improvement on the start" in repr(result)


def test_the_interval_of_the_improvement_covers():
    def covers(seed):
        method = td.EGO(confirmation=6)
        result = td.minimize(noisy, SPACE, 12, method=method, start=TODAY, seed=seed)
        return result.improvement.lower <= cost(TODAY) - cost(result.x) <= result.improvement.upper

    close(np.mean([covers(seed) for seed in range(120)]), 0.91, atol=0.06)


def test_a_start_that_the_confirmation_favours_is_the_answer():
    calls = itertools.count()

    def simulate(x, rng):
        # The search is misled: the truth shows only in the last runs.
        return noisy(x, rng) * (1 if next(calls) < 34 else -1)

    result = td.minimize(simulate, SPACE, 40, start=TODAY)
    assert (result.x, result.improvement) == (TODAY, (0, 0, 0))
    close(result.value, -cost(TODAY), 0.1)


def test_an_infeasible_start_is_not_the_answer():
    def simulate(x, rng):
        return {"cost": -x["a"], "load": x["a"] + 0.01 * rng.normal()}

    result = td.minimize(simulate, SPACE, 40, start=TODAY, constraints={"load": (None, 1)})
    close(result.improvement.value, 1 - TODAY["a"], atol=0.1)


def test_the_start_is_stored_and_can_join_a_running_study(tmp_path):
    options = {"storage": tmp_path / "study.db"}
    assert td.minimize(cost, SPACE, 10, **options).improvement is None
    history = td.minimize(cost, SPACE, 12, start=pd.Series(TODAY), **options).history
    assert history["a"][10] == TODAY["a"]
    assert td.Study(SPACE, **options).result().improvement.value > 3


def test_robust_ego_and_several_objectives_take_a_start():
    space = {"d": (0, 1), "e": td.Uncertain(scipy.stats.norm(0.3, 0.1))}
    result = td.minimize(
        lambda x: (x["d"] - x["e"]) ** 2, space, 12, method=td.RobustEGO(), start={"d": 0.9}
    )
    assert result.history["d"][0] == 0.9
    gain = result.improvement
    close(gain.value, 0.36, 0.05)
    assert 0.3 < gain.lower < gain.upper < 0.42
    pareto = td.minimize(
        lambda x: {"f": cost(x), "g": -x["a"]}, SPACE, 7, objective=["f", "g"], start=TODAY
    )
    assert pareto.history["a"][0] == TODAY["a"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"a": 4, "b": 1}}, "has 4 as 'a'"),
        ({"start": {"a": 1, "b": 1.5}}, "whole number as 'b'"),
        ({"start": {"a": 1}}, "'b'"),
        ({"start": [[1, 1], [2, 2]]}, "one point"),
        ({"start": TODAY, "input_constraints": [lambda x: 1 - x["a"]]}, "input_constraints"),
        ({"start": TODAY, "method": td.RSM(TODAY)}, "not to both"),
        ({"start": TODAY, "method": td.Morris()}, "for optimisers"),
    ],
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        td.Study(SPACE, **options)


@pytest.mark.parametrize(("last", "undecided"), [([0.5, 0.51], ()), ([0.9, 1.2], ("load",))])
def test_a_constraint_that_is_neither_shown_nor_refuted_is_undecided(last, undecided):
    loads = itertools.chain(np.linspace(0.4, 0.5, 26), last, last)

    def simulate(x, rng):
        return {"cost": x[0], "load": next(loads)}

    method = td.EGO(confirmation=4)
    result = td.minimize(simulate, [(0, 1)], 30, method=method, constraints={"load": (None, 1)})
    assert (result.feasible, result.undecided) == (True, undecided)
    assert ("undecided whether load" in repr(result)) == bool(undecided)


@pytest.mark.parametrize(
    ("law", "n"), [("norm", 10), ("expon", 10), ("expon", 30), ("lognorm", 30)]
)
def test_the_interval_of_a_mean_covers_skewed_runs(law, n):
    law = scipy.stats.lognorm(1) if law == "lognorm" else getattr(scipy.stats, law)()
    ends = np.array([Mean.of(runs).interval(0.9) for runs in law.rvs((3000, n), random_state=0)])
    close(np.mean((ends[:, 0] < law.mean()) & (law.mean() < ends[:, 1])), 0.9, atol=0.03)


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=12))
def test_the_interval_of_a_mean_holds_students_and_mirrors_with_the_runs(numbers):
    runs = np.array(numbers, float)
    low, high = Mean.of(runs).interval(0.9)
    half = scipy.stats.t.isf(0.05, len(runs) - 1) * scipy.stats.sem(runs)
    assert low - 1e-9 <= runs.mean() - half <= runs.mean() + half <= high + 1e-9
    close(Mean.of(7 - 2 * runs).interval(0.9), [7 - 2 * high, 7 - 2 * low], atol=1e-6)


def test_a_rare_loss_that_the_confirmation_missed_is_undecided():
    losses = itertools.chain(itertools.islice(itertools.cycle([0, 0.3, 0, 0, 0.9]), 36), [0] * 4)

    def simulate(x, rng):
        return {"cost": x[0], "loss": next(losses)}

    result = td.minimize(simulate, [td.Integer(0, 3)], 40, constraints={"loss": (None, 0.3)})
    assert (result.outputs["loss"], result.undecided) == (0, ("loss",))


def test_a_flag_that_never_showed_has_wilsons_bound():
    z = scipy.stats.norm.isf(0.05)
    close(TwoValuedMean(1, 3, 0, 20).interval(0.9), [1, 1 + 2 * z**2 / (20 + z**2)])


@pytest.mark.filterwarnings("ignore:No setting was found")
@pytest.mark.parametrize("confirmation", [6, 0])
@pytest.mark.parametrize("events", [(), (1,)], ids=["never", "once, at a point with one run"])
def test_runs_without_an_event_cannot_show_that_a_flag_is_rare(events, confirmation):
    numbers = itertools.count()

    def simulate(x, rng):
        return {"cost": x[0] + rng.normal(0, 0.1), "out": float(next(numbers) in events)}

    method, limits = td.EGO(10, confirmation=confirmation), {"out": (None, 0.01)}
    result = td.minimize(simulate, [(0, 1)], 30, method=method, constraints=limits)
    assert result.undecided == ("out",)
    if confirmation:
        close(result.interval(0.9, output="out"), [0, 0.311], atol=1e-3)
