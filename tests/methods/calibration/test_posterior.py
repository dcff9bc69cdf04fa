"""The intervals, against closed forms and by their coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson
from scipy.stats import t as student

import torchdase as td
from tests.methods.calibration.support import (
    BASIS,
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

MEASURED = noisy(2 + 0.5 * TIMES, 0.3)
Z = norm.ppf(0.95)


def assert_normal(fit, precision, mean):
    stds = np.sqrt(np.diag(np.linalg.inv(precision)))
    close((fit.samples.mean() - mean) / stds, 0 * mean, atol=0.15)
    close(half_widths(fit), Z * stds, rtol=0.1)


@pytest.mark.parametrize("errors", [np.full(21, 0.3), np.linspace(0.2, 2, 21)])
def test_a_line_gets_the_posterior_of_weighted_least_squares(errors):
    fit = from_design(line, LINE, 14, td.Calibration({"flow": MEASURED}, errors))
    precision = BASIS.T / errors**2 @ BASIS
    estimate = np.linalg.solve(precision, BASIS.T @ (MEASURED / errors**2))
    assert_normal(fit, precision, estimate)
    close(fit.chi_square, np.square((MEASURED - BASIS @ estimate) / errors).sum(), rtol=0.01)
    assert fit.fits
    assert fit.notes == ()


def test_an_estimated_error_gives_students_intervals():
    measured = np.where(np.arange(21) % 4 == 0, MEASURED, np.nan)
    fit = from_design(line, LINE, 14, td.Calibration({"flow": measured}))
    squares = np.linalg.lstsq(BASIS[::4], measured[::4])[1][0]
    close(fit.estimated_errors["flow"], np.sqrt(squares / 4), rtol=0.03)
    stds = np.sqrt(squares / 4 * np.diag(np.linalg.inv(BASIS[::4].T @ BASIS[::4])))
    close(half_widths(fit), student.ppf(0.95, 4) * stds, rtol=0.12)


def test_correlated_normal_priors_combine_with_the_measurements():
    priors = {"level": td.Uncertain(norm(1.8, 0.15)), "slope": td.Uncertain(norm(0.55, 0.05))}
    space = td.Space(priors, correlation={("level", "slope"): 0.6})
    fit = td.calibrate(line, space, 10, measured={"flow": MEASURED}, error=0.3)
    of_prior = np.linalg.inv(np.outer([0.15, 0.05], [0.15, 0.05]) * [[1, 0.6], [0.6, 1]])
    precision = of_prior + BASIS.T @ BASIS / 0.09
    mean = np.linalg.solve(precision, of_prior @ [1.8, 0.55] + BASIS.T @ MEASURED / 0.09)
    assert_normal(fit, precision, mean)
    close([*fit.x.values()], mean, atol=0.02)


def test_a_whole_number_with_a_prior_gets_each_values_probability():
    space = {"count": td.Uncertain(poisson(3))}
    fit = td.calibrate(lambda x: x["count"] ** 1.5, space, 14, measured=9.0, error=3)
    values = np.arange(12)
    expected = poisson(3).pmf(values) * norm.pdf(9, values**1.5, 3)
    shares = fit.samples["count"].value_counts(normalize=True).reindex(values, fill_value=0)
    close(shares, expected / expected.sum(), atol=0.04)
    assert fit.x["count"] == expected.argmax()


def test_repeated_measurements_of_a_number_count_as_many():
    measured = noisy(np.full(12, 4.0), 0.5)
    fit = td.calibrate(lambda x: 2 * x[0], [(0, 5)], 6, measured=measured)
    error = measured.std(ddof=1) / 12**0.5 / 2
    close(fit.interval().to_numpy()[0], student.interval(0.9, 11, measured.mean() / 2, error), 0.01)


def test_autocorrelated_errors_widen_the_intervals_as_generalised_least_squares_does():
    times = np.sort(np.random.default_rng(0).uniform(0, 5, 300))
    covariance = 0.09 * np.exp(-np.abs(times - times[:, None]) / 0.1)
    measured = 2 + 0.5 * times + np.linalg.cholesky(covariance) @ noisy(0 * times, 1, 1)

    def simulate(x):
        return {"time": [0, 5], "flow": [x["level"], x["level"] + 5 * x["slope"]]}

    method = td.Calibration({"time": times, "flow": measured}, 0.3, autocorrelated=True)
    fit = from_design(simulate, LINE, 14, method)
    basis = np.column_stack([1 + 0 * times, times])
    stds = np.sqrt(np.diag(np.linalg.inv(basis.T @ np.linalg.solve(covariance, basis))))
    close(half_widths(fit), Z * stds, rtol=0.2)


def test_a_discrepancy_brings_the_truth_back_into_the_intervals():
    measured = {"flow": noisy(2 + 0.5 * TIMES + 0.3 * np.sin(1.3 * TIMES), 0.03)}
    with pytest.warns(td.errors.FitWarning, match="discrepancy=True"):
        plain = from_design(line, LINE, 14, td.Calibration(measured, 0.03))
    lenient = from_design(line, LINE, 14, td.Calibration(measured, 0.03, discrepancy=True))
    for fit, covers in ((plain, False), (lenient, True)):
        lower, upper = fit.interval().to_numpy().T
        assert ((lower < [2, 0.5]) & (upper > [2, 0.5])).tolist() == [covers] * 2
        assert fit.fits == covers


@pytest.mark.filterwarnings("ignore:No setting fits")
def test_few_runs_give_wide_intervals_and_not_wrong_ones():
    rng, hits = np.random.default_rng(0), []
    for seed in range(10):
        truth = rng.uniform([1, 0.1], [6, 2])
        measured = noisy(truth[0] * np.exp(-truth[1] * TIMES), 0.01, seed)
        fit = td.calibrate(decay, DECAY, 5, measured=measured, error=0.01, seed=seed)
        lower, upper = fit.interval().to_numpy().T
        hits += [*(lower < truth) & (truth < upper)]
        assert any("more runs" in note for note in fit.notes)
    assert np.mean(hits) >= 0.8


def test_a_random_simulators_measurements_vary_as_its_runs_do():
    covariance = np.array([[1, 0.9], [0.9, 1]]) / 4

    def simulate(x, rng):
        first, second = rng.multivariate_normal([x["a"] + x["b"], x["a"] - x["b"]], covariance)
        return {"first": first, "second": second}

    space, measured = {"a": (-3, 3), "b": (-3, 3)}, {"first": 1.0, "second": 0.0}
    one = td.calibrate(simulate, space, 120, measured=measured, batch_size=20)
    slopes = np.array([[1, 1], [1, -1]])
    stds = np.sqrt(np.diag(np.linalg.inv(slopes.T @ np.linalg.solve(covariance, slopes))))
    close(half_widths(one), Z * stds, rtol=0.25)
    assert one.source == "predicted"
    runs = one.history[["a", "b", "first", "second"]]
    for method in (
        td.Calibration(measured, measured_runs=9),
        td.Calibration(pd.DataFrame([measured] * 9)),
    ):
        with td.Study(space, method=method, random=True) as study:
            study.add(runs)
            ratios = half_widths(study.result()) / half_widths(one)
        assert ((ratios > 1 / 3) & (ratios < 0.5)).all()


def test_the_samples_are_an_environment_for_risk_and_for_a_robust_search():
    fit = from_design(line, LINE, 14, td.Calibration({"flow": MEASURED}, 0.3))
    environment = td.Uncertain.jointly(fit.samples)
    later = fit.samples.eval("level + 8 * slope")
    risk = td.risk(lambda x: x["level"] + 8 * x["slope"], environment, 400, above=later.median())
    close(risk.probability().value, 0.5, atol=0.06)

    def miss(x):
        return (x["stock"] - x["level"] - 8 * x["slope"]) ** 2

    robust = td.minimize(
        miss, {"stock": (4, 8)} | environment, 24, method=td.RobustEGO(batch_size=4)
    )
    close(robust.x["stock"], later.mean(), atol=0.05)
