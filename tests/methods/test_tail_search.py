"""Tails and spreads of a random simulator's own runs, with no uncertain input."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import uniform

import torchdase as td
from tests.support import close
from torchdase.errors import InputError
from torchdase.robust import CVaR, MinMean

SQUARE = [(0, 1)] * 2
GRID = np.linspace(0, 1, 1001)


def deviation(a):
    return 0.05 + 0.5 * (1 - a) ** 2


def true_cvar(a, b=0.5):
    """At 0.9, which for normal noise is the mean plus 1.755 deviations."""
    return (a - 0.3) ** 2 + (b - 0.5) ** 2 + 1.755 * deviation(a)


def simulate(x, rng):
    """The mean is least at a = 0.3, and the noise falls with a."""
    return (x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2 + deviation(x[0]) * rng.normal()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_least_cvar_is_found_by_running_the_bad_streams_again(sign):
    method = td.RobustEGO(CVaR(0.9, maximize=sign < 0))
    result = td.minimize(lambda x, rng: sign * simulate(x, rng), SQUARE, 160, method=method)
    assert true_cvar(*result.x) < 1.05 * true_cvar(GRID).min()
    lower, upper = result.interval(0.95).loc["value"]
    assert lower < sign * true_cvar(*result.x) < upper
    runs = result.history
    luck = sign * runs["y"] - (runs["x1"] - 0.3) ** 2 - (runs["x2"] - 0.5) ** 2
    is_revisit = runs["iteration"] > runs.groupby("stream")["iteration"].transform("min")
    # Streams that were taken at random would have a mean of 0.
    assert (luck / deviation(runs["x1"]))[is_revisit].mean() > 0.5


def test_a_limit_on_the_spread_gets_an_interval_and_a_margin():
    result = td.minimize(simulate, SQUARE, 160, method=td.RobustEGO(MinMean(max_std=0.15)))
    limit = result.limits.loc["the standard deviation"]
    assert 0.1 < deviation(result.x[0]) < 0.16
    assert limit["lower"] < limit["value"] < limit["upper"]
    assert result.feasible


@pytest.mark.parametrize("crn", [None, False])
def test_without_streams_in_step_the_tail_still_follows_the_noises_size(crn):
    def out_of_step(x, rng):
        return simulate(x, np.random.default_rng([rng.integers(2**60), *x.view(np.uint64)]))

    result = td.minimize(out_of_step, SQUARE, 120, method=td.RobustEGO(CVaR(0.9)), crn=crn)
    assert true_cvar(*result.x) < 1.2 * true_cvar(GRID).min() < true_cvar(0.3)


def test_the_improvement_on_a_start_is_that_of_the_tail():
    result = td.minimize(simulate, SQUARE, 160, method=td.RobustEGO(CVaR(0.9)), start=[0.1, 0.1])
    gain = result.improvement
    assert 0 < gain.lower < true_cvar(0.1, 0.1) - true_cvar(*result.x) < gain.upper


def test_a_small_grid_is_explored():
    method = td.RobustEGO(CVaR(0.9))
    result = td.minimize(
        lambda x, rng: simulate([x[0] / 4, 0.5], rng), [td.Integer(0, 4)], 100, method=method
    )
    assert result.x[0] in (2, 3)


def test_an_interrupted_search_makes_the_same_runs(tmp_path):
    calls, options = [], {"method": td.RobustEGO(CVaR(0.9))}

    def interrupted(x, rng):
        calls.append(x)
        if len(calls) == 35:
            raise KeyboardInterrupt
        return simulate(x, rng)

    with pytest.warns(td.errors.StudyWarning, match="Interrupted"):
        td.minimize(interrupted, SQUARE, 60, storage=tmp_path / "s.db", **options)
    resumed = td.minimize(interrupted, SQUARE, 60, storage=tmp_path / "s.db", **options)
    straight = td.minimize(simulate, SQUARE, 60, **options)
    pd.testing.assert_frame_equal(resumed.history, straight.history)
    close(resumed.value, straight.value)


def test_a_simulator_without_spread_is_refused():
    with pytest.raises(InputError, match="Otherwise use EGO"):
        td.minimize(lambda x: x[0], SQUARE, 10, method=td.RobustEGO(CVaR(0.9)))


def test_enough_fresh_runs_measure_a_tail_without_the_model():
    with td.Study(SQUARE, method=td.RobustEGO(CVaR(0.8))) as study:
        assert study.run(simulate, 50).source == "predicted"
        result = study.confirm(simulate, 35)
    fresh = result.history[result.history["purpose"].str.endswith("confirmation")]
    assert (result.source, len(fresh)) == ("measured", 40)
    close([result.value, result.mean], [fresh["y"].nlargest(8).mean(), fresh["y"].mean()])


def test_a_higher_assurance_keeps_further_inside_a_limit_on_the_spread():
    def deviation_at_answer(assurance):
        method = td.RobustEGO(MinMean(max_std=0.15), assurance=assurance)
        return deviation(td.minimize(simulate, SQUARE, 80, method=method, seed=2).x[0])

    assert deviation_at_answer(0.999) < min(0.15, 0.95 * deviation_at_answer(0.8))


def test_the_front_of_two_tails_is_not_that_of_the_means():
    def two_outputs(x, rng):
        return {"y": simulate([x[0], 0.5], rng), "price": x[0]}

    method = td.RobustEGO(CVaR(0.9))
    front = td.minimize(two_outputs, [(0, 1)], 100, method=method, objective=["y", "price"])
    a = np.array(front.x)[:, 0]
    lower, upper = front.interval(0.99, "y")
    assert 0.4 < a.max() < 0.75
    assert ((lower < true_cvar(a)) & (true_cvar(a) < upper)).mean() > 0.7
    assert "CVaR" in repr(front)


def test_a_tail_of_expected_outputs_cannot_be_confirmed():
    space = [(0, 1), td.Uncertain(uniform())]
    with td.Study(space, method=td.RobustEGO(CVaR(0.9), 4, of="mean")) as study:
        assert "confirmation" not in set(study.run(simulate, 16).history["purpose"])
        with pytest.raises(InputError, match="of='mean'"):
            study.confirm(simulate, 60)
