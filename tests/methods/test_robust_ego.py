import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.stats import norm, uniform

import torchdase as td
from tests.support import close
from torchdase.errors import InputError

ORDER = td.problems.order_quantity
ON_TARGET = td.robust.MinVariance(target=5)


@pytest.mark.parametrize("batch_size", [1, 4])
def test_the_robust_order_quantity_is_found_in_few_runs(batch_size):
    method = td.RobustEGO(td.robust.MinMean(max_std=8300), batch_size)
    result = td.minimize(ORDER, ORDER.space, 24, method=method)
    close(result.x["quantity"], 32_000, 0.01)
    assert not result.history.duplicated(["quantity", "demand"]).any()
    assert result.dual.versus_nominal(method.goal).loc["nominal", "std"] > 8350


def test_the_answer_for_an_output_with_a_pole_comes_from_the_model_with_a_link():
    def queues(x):
        a, b, first_load, second_load = np.moveaxis(x, -1, 0)
        waits = 1 / (0.45 + 2 * a - 0.4 * first_load) + 2 / (0.35 + 2 * b - 0.3 * second_load)
        return waits + 2 * a + 3 * b

    loads = np.random.default_rng(0).uniform(-1, 1, (4000, 2))

    def true_cvar(decision):
        return np.sort(queues(np.hstack([np.tile(decision, (4000, 1)), loads])))[-500:].mean()

    space = [(0, 1), (0, 1), td.Uncertain(uniform(-1, 2)), td.Uncertain(uniform(-1, 2))]
    result = td.minimize(queues, space, 40, method=td.RobustEGO(td.robust.CVaR(0.875)), seed=23)
    least = scipy.optimize.minimize(true_cvar, [0.5, 0.5], bounds=[(0, 1)] * 2).fun
    assert true_cvar(result.x) < least + 0.02
    close(result.value, true_cvar(result.x), rtol=0.02)


def test_it_resumes_exactly(tmp_path):
    options = {"method": td.RobustEGO(td.robust.CVaR(), 2), "storage": tmp_path / "study.db"}
    td.minimize(ORDER, ORDER.space, 11, **options)
    straight = td.minimize(ORDER, ORDER.space, 14, method=options["method"])
    pd.testing.assert_frame_equal(
        td.minimize(ORDER, ORDER.space, 14, **options).history, straight.history
    )


def test_a_chance_constraint_on_the_truss_is_met():
    truss = td.problems.two_bar_truss
    goal = td.robust.MinMean(chances=[td.robust.Chance("stress", high=400)])
    result = td.minimize(
        truss, truss.space, 50, method=td.RobustEGO(goal, 2), constraints={"buckling": (None, 1)}
    )
    outputs = truss(td.designs.sobol(truss.space, 4096).to_frame().assign(**result.x))
    close((outputs["stress"] < 400).mean(), 0.95, atol=0.015)
    assert result.value < 0.7


def test_tolerances_noise_integers_and_failures_together():
    def simulate(x, rng):
        if x["a"] > 0.9:
            return np.nan
        return (x["a"] - 0.4) ** 2 + (x["n"] - 3) ** 2 / 20 + 0.1 * x["e"] + 0.002 * rng.normal()

    space = {"a": (0, 1), "n": td.Integer(0, 6), "e": td.Uncertain(norm())}
    result = td.minimize(
        simulate, space, 30, method=td.RobustEGO(batch_size=5, tolerances={"a": 0.1})
    )
    assert result.x == {"a": pytest.approx(0.4, abs=0.03), "n": 3}
    close(result.std, 0.1, 0.1)


def test_a_goal_that_needs_the_frontiers_ends_finds_the_compromise():
    quantity = np.linspace(25_298, 45_000, 2000)
    std = 800 * (12_000 / quantity + 10)
    mean = 10 * std + 0.15 * quantity
    distance = np.hypot(*((part - part.min()) / np.ptp(part) for part in (mean, std)))
    result = td.minimize(ORDER, ORDER.space, 24, method=td.RobustEGO(td.robust.WeightedMetric(), 4))
    close(result.x["quantity"], quantity[distance.argmin()], 0.01)


def test_a_deterministic_simulators_limit_has_an_interval_and_can_be_confirmed(tmp_path):
    def simulate(x):
        return {"cost": x["size"], "load": x["e"] - x["size"]}

    goal = td.robust.MinMean(chances=[td.robust.Chance("load", high=0, probability=0.8)])
    space = {"size": (0, 4), "e": td.Uncertain(norm(1, 0.5))}
    options = {"method": td.RobustEGO(goal, 4, tolerances={"size": 0.2}), "storage": tmp_path / "s"}
    predicted = td.minimize(simulate, space, 16, **options)
    (limit,) = predicted.limits.itertuples()
    assert limit.lower < limit.value < limit.upper < 0.1
    close(predicted.x["size"], 1 + norm.ppf(0.8) * np.hypot(0.5, 0.2 / 3**0.5), atol=0.05)
    with td.Study(space, **options) as study:
        confirmed = study.confirm(simulate, 200)
    assert (confirmed.source, *confirmed.limits["verdict"]) == ("measured", "met")
    assert confirmed.x["size"] > predicted.x["size"]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (td.RobustEGO(td.robust.CVaR(output="wait")), {}, "only one of the two"),
        (td.RobustEGO(ON_TARGET), {"constraints": {"y": (None, 4)}}, "contradict"),
        (td.RobustEGO(ON_TARGET, assurance=0.99), {}, "assurance"),
    ],
)
def test_options_that_could_not_all_have_an_effect_are_refused(method, options, message):
    with pytest.raises(InputError, match=message):
        td.Study(ORDER.space, method=method, objective="y", **options)


def test_runs_that_a_bound_cuts_off_still_count_for_the_setting_that_was_meant():
    method = td.RobustEGO(batch_size=4, tolerances={"x1": 0.2}, confirmation=8)
    result = td.minimize(lambda x: (x[0] - 0.06) ** 2, [(0, 1)], 32, method=method, start=[0.0])
    fresh = result.history.query("purpose == 'confirmation'")
    assert (fresh["x1"] == 0).sum() > 2
    assert min(abs(result.value - fresh["y"].iloc[turn::2].mean()) for turn in (0, 1)) < 1e-12
