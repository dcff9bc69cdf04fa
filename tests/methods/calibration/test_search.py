"""Finding the best fit, and what is said about it."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import torchdase as td
from tests.methods.calibration.support import (
    DECAY,
    LINE,
    TIMES,
    decay,
    from_design,
    half_widths,
    line,
    noisy,
)
from tests.support import close
from torchdase.errors import FitWarning

MEASURED = noisy(4 * np.exp(-0.7 * TIMES), 0.05)
DATA = {"measured": {"flow": MEASURED}, "error": 0.05}
LEAST = least_squares(lambda p: (p[0] * np.exp(-p[1] * TIMES) - MEASURED) / 0.05, [4, 0.7])


def excess(x):
    return np.square((decay(x)["flow"] - MEASURED) / 0.05).sum() - 2 * LEAST.cost


@pytest.mark.parametrize("batch_size", [1, 4])
def test_eight_runs_a_parameter_find_the_least_chi_square(batch_size):
    fit = td.calibrate(decay, DECAY, 16, **DATA, batch_size=batch_size)
    assert excess(fit.x) < 0.3
    close(fit.chi_square, excess(fit.x) + 2 * LEAST.cost)
    assert (fit.source, len(fit.history)) == ("measured", 16)
    assert fit.history.groupby("iteration").size().iloc[1:].eq(batch_size).all()
    close(half_widths(fit), 1.645 * np.diag(np.linalg.inv(LEAST.jac.T @ LEAST.jac)) ** 0.5, 0.12)


def test_it_resumes_exactly_and_its_runs_serve_other_measurements(tmp_path):
    storage = tmp_path / "study.db"
    td.calibrate(decay, DECAY, 4, **DATA, storage=storage, start={"size": 2, "rate": 1})
    options = {**DATA, "start": {"size": 2, "rate": 1}, "batch_size": 3}
    td.calibrate(decay, DECAY, 7, **options, storage=storage)
    resumed = td.calibrate(decay, DECAY, 10, **options, storage=storage)
    assert resumed.history.loc[0, ["size", "rate"]].tolist() == [2, 1]
    again = td.calibrate(pytest.fail, DECAY, 10, **options, storage=storage)
    pd.testing.assert_frame_equal(again.samples, resumed.samples)
    other = td.calibrate(
        pytest.fail, DECAY, 10, measured=1.1 * MEASURED, error=0.06, storage=storage
    )
    close(other.x["size"], 1.1 * resumed.x["size"], rtol=0.02)


def test_results_that_are_told_late_serve():
    study = td.Study(DECAY, method=td.Calibration(**DATA))
    study.ask(3)
    for _ in range(14):
        number, x = next(study.pending.iterrows())
        study.tell({number: decay(x)})
        study.ask()
    assert not study.history.duplicated(["size", "rate"]).any()
    assert excess(study.result().x) < 1


def test_units_do_not_matter():
    def in_other_units(x):
        return {"flow": -1e9 * decay({"size": 1e6 * x["size"], "rate": x["rate"]})["flow"]}

    space = {"size": (1e-6, 6e-6), "rate": (0.1, 2)}
    fit = td.calibrate(in_other_units, space, 16, measured=-1e9 * MEASURED, error=5e7, batch_size=4)
    assert excess({"size": 1e6 * fit.x["size"], "rate": fit.x["rate"]}) < 0.3


def test_the_truth_is_found_beside_failures_among_categories_and_whole_numbers():
    def simulate(x):
        if x["size"] + x["rate"] > 4.85:
            return {"flow": np.full(21, np.nan)}
        return {"flow": decay(x)["flow"] / (1 + TIMES * (x["law"] == "fast"))}

    space = DECAY | {"size": td.Integer(1, 6), "law": td.Categorical(["fast", "plain"])}
    fit = td.calibrate(simulate, space, 32, **DATA, batch_size=2)
    assert (fit.x["size"], fit.x["law"]) == (4, "plain")
    close(fit.x["rate"], 0.7, atol=0.02)
    assert "failed" in set(fit.history["status"])
    assert "runs failed" in repr(fit)


def test_runs_and_samples_keep_to_the_constraints():
    limits = [td.LinearConstraint({"size": 1, "rate": 1}, 4.7, 4.7), lambda x: x["size"] - 3.2]
    fit = td.calibrate(decay, DECAY, 10, **DATA, input_constraints=limits)
    for table in (fit.history, fit.samples):
        close(table["size"] + table["rate"], np.full(len(table), 4.7))
        assert table["size"].min() >= 3.2
    close(fit.x["rate"], 0.7, atol=0.02)


def test_a_table_of_experiments_needs_fewer_runs_than_a_sweep_of_it_for_each_setting():
    def rate(x):
        return x["scale"] * np.exp(-x["energy"] * (1 / x["heat"] - 1 / 330)) * x["feed"]

    table = pd.DataFrame({"heat": np.repeat([300, 320, 340, 360], 3), "feed": [0.5, 1, 2] * 4})
    table["rate"] = rate(dict(table, scale=2, energy=3000)) * noisy(np.ones(12), 0.02)
    space = {"scale": (0.5, 5), "heat": (300, 360), "energy": (1000, 6000), "feed": (0.5, 2)}
    fit = td.calibrate(rate, space, 44, measured=table, error="2%", batch_size=4)
    least = least_squares(
        lambda p: table["rate"] / rate(dict(table, scale=p[0], energy=p[1])) - 1, [2, 3000]
    )
    close([*fit.x.values()], least.x, rtol=0.005)
    assert list(fit.samples) == ["scale", "energy"]
    assert list(fit.residuals)[:3] == ["output", "heat", "feed"]
    assert len(fit.history.merge(table, on=["heat", "feed"])) == 44


def test_a_curve_of_thousands_of_values_is_compared_at_other_times_than_its_own():
    fine, times = np.linspace(0, 5, 4001), np.sort(np.random.default_rng(0).uniform(0, 5, 3000))
    measured = pd.Series(noisy(4 * np.exp(-0.7 * times), 0.5), times)

    def simulate(x):
        return {"t": fine, "flow": x["size"] * np.exp(-x["rate"] * fine)}

    fit = td.calibrate(simulate, DECAY, 16, measured={"flow": measured}, error=0.5, batch_size=3)
    least = least_squares(lambda p: (p[0] * np.exp(-p[1] * times) - measured) / 0.5, [4, 0.7])
    assert fit.chi_square < 2 * least.cost + 1
    close(half_widths(fit), 1.645 * np.diag(np.linalg.inv(least.jac.T @ least.jac)) ** 0.5, 0.12)


def test_measurements_without_any_error_are_fitted_and_not_called_a_misfit():
    fit = td.calibrate(decay, DECAY, 24, measured=4 * np.exp(-0.7 * TIMES), batch_size=2)
    close([*fit.x.values()], [4, 0.7], rtol=1e-3)
    assert fit.fits


@pytest.mark.parametrize(("join", "text"), [(np.multiply, "a * b"), (np.subtract, "a - b")])
def test_parameters_that_act_only_together_are_named(join, text):
    def simulate(x):
        return decay({"size": join(x["a"], x["b"]), "rate": x["rate"]})

    space = {"a": (1, 8), "b": (0.5, 4), "rate": (0.1, 2)}
    fit = td.calibrate(simulate, space, 28, **DATA, batch_size=3)
    assert (fit.undetermined, fit.combinations.index.tolist()) == (("a", "b"), [text])
    assert fit.combinations.loc[text, "lower"] < LEAST.x[0] < fit.combinations.loc[text, "upper"]
    assert f"They determine {text}" in fit.notes[0]
    assert fit.alternatives.empty


def test_separate_settings_and_an_idle_parameter_are_named():
    def simulate(x):
        return decay({"size": x["root"] ** 2, "rate": 0.7})

    fit = td.calibrate(simulate, {"root": (-3, 3), "idle": (0, 1)}, 20, **DATA, batch_size=2)
    close(np.sort(fit.alternatives["root"]), [-2, 2], atol=0.03)
    close(fit.alternatives["share"], [0.5, 0.5], atol=0.12)
    assert fit.undetermined == ("idle",)


@pytest.mark.parametrize("error", [0.1, None])
def test_a_misfit_is_flagged_with_its_place(error):
    measured = noisy(2 + 0.5 * TIMES + 0.8 * (abs(TIMES - 2.4) < 0.5), 0.1)
    method = td.Calibration({"time": TIMES, "flow": measured}, error)
    with pytest.warns(FitWarning, match="'flow' from time 2 to 2.75, where they lie above"):
        assert not from_design(line, LINE, 14, method).fits


@pytest.mark.parametrize("count", [td.Integer(1, 20), (1, 7)])
def test_a_residual_that_a_step_or_a_bound_leaves_is_no_misfit(count):
    fit = td.calibrate(lambda x: 10 * x["n"], {"n": count}, 7, measured=72, error=2)
    assert (fit.x["n"], fit.fits) == (7, True)


def test_repeated_measurements_that_belie_their_error_are_named():
    with pytest.warns(FitWarning, match="scatter 40 times as much"):
        td.calibrate(lambda x: x[0], [(0, 10)], 4, measured=[1, 5, 9], error=0.1)


def test_an_idle_parameter_with_few_values_is_held_against_its_prior():
    space = {"size": (1, 6), "idle": td.Uncertain([0, 1], [0.8, 0.2])}
    fit = td.calibrate(lambda x: x["size"], space, 10, measured=3, error=0.2, batch_size=3)
    assert fit.undetermined == ("idle",)
