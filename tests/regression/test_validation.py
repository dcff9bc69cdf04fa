import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import torchdase as td
from tests.support import basis, close, correlation, replicated, sample, wavy
from torchdase.errors import InputError

validation = td.validation
POINTS = np.asarray(td.designs.full_factorial(2, 3))


def many_runs(bend, noise, m=10, repetitions=400):
    """A plane with `bend` times a square added. Each repetition is an output."""
    rng = np.random.default_rng(1)
    errors = rng.normal(size=(9, m, repetitions))
    if noise == "common":
        errors = 0.6 * errors + 0.8 * rng.normal(size=(m, repetitions))
    if noise != "white":
        errors = errors * (1 + 0.7 * POINTS[:, 0, None, None])
    X = POINTS.repeat(m, 0)
    return X, (X.sum(1) + bend * X[:, 1] ** 2)[:, None] + errors.reshape(9 * m, -1)


INFERENCE = {"white": "classic", "unequal": "sandwich", "common": "replications"}


@pytest.mark.parametrize("noise", INFERENCE)
@pytest.mark.parametrize("test", [validation.studentized_test, validation.lack_of_fit_test])
def test_size_and_power_against_a_missing_term(test, noise):
    right, wrong = (
        td.Polynomial(*many_runs(bend, noise, m=12), inference=INFERENCE[noise]).fit()
        for bend in (0, 1.2)
    )
    assert 0.03 < test(right).rejected.mean() < 0.13
    assert test(wrong).rejected.mean() > 0.9


def test_the_test_on_new_scenarios_has_size_and_power():
    model = td.Polynomial(*many_runs(0, "unequal")).fit()
    X = np.array([[0.5, 0.5], [-0.5, 0.9], [0, 0]]).repeat(8, 0)
    y = X.sum(1)[:, None] + np.random.default_rng(5).normal(size=(24, 400))
    assert 0.04 < validation.new_scenario_test(model, X, y).rejected.mean() < 0.13
    assert validation.new_scenario_test(model, X, y + 2 * X[:, 1:] ** 2).rejected.mean() > 0.9


def test_kriging_passes_on_its_own_process_and_fails_on_a_spike():
    X, rng = sample(25)[0], np.random.default_rng(0)
    y = rng.multivariate_normal(np.zeros(25), correlation("matern52", X, X, 0.5), 200).T
    options = {"correlation": "matern52", "lengthscales": 0.5, "process_variance": 1}
    spike = 6 * (np.arange(25) == np.abs(X - 0.5).sum(1).argmin())[:, None]
    noise = 0.3 * rng.normal(size=(250, 200))
    for added, low, high in [(0, 0.01, 0.14), (spike, 0.95, 1)]:
        exact = td.Kriging(X, y + added, **options).fit(n_starts=1)
        noisy = td.StochasticKriging(
            X.repeat(10, 0), (y + added).repeat(10, 0) + noise, **options
        ).fit(n_starts=1)
        assert low <= validation.studentized_test(exact).rejected.mean() <= high
        assert validation.studentized_test(noisy).rejected.mean() <= high
        assert low <= validation.lack_of_fit_test(noisy).rejected.mean() <= high + 0.03
    assert validation.studentized_test(noisy).rejected.mean() > 0.95


@pytest.mark.parametrize("m", [1, 15])
def test_the_assumptions_tests_have_size_and_power(m):
    X, rng = sample(10 if m > 1 else 150)[0].repeat(m, 0), np.random.default_rng(0)
    normal, skewed = rng.normal(size=(150, 600)), rng.exponential(size=(150, 100))

    def rate(test, errors):
        return test(td.Polynomial(X, 10 * X[:, :1] + errors, crn=False).fit()).rejected.mean()

    for test, wrong in [
        (validation.normality_test, skewed),
        (validation.equal_variance_test, normal[:, :100] * (0.3 + X[:, :1])),
    ]:
        assert 0.03 < rate(test, normal) < 0.14
        assert rate(test, wrong) > 0.9


def test_accuracy_and_influence_equal_statsmodels():
    X, y = sample(25)
    model, theirs = td.Polynomial(X, y, 2).fit(), sm.OLS(y, basis(X, "quadratic")).fit()
    influence = theirs.get_influence()
    expected = [
        influence.hat_matrix_diag,
        influence.resid_studentized_external,
        influence.cooks_distance[0],
        influence.dffits[0],
        influence.dfbetas,
    ]
    close(validation.influence(model), np.column_stack(expected))
    close(validation.studentized_test(model).p_value, theirs.outlier_test()[:, 2].min())
    expected = [
        theirs.rsquared,
        theirs.rsquared_adj,
        np.sqrt(theirs.ssr / 25),
        np.abs(theirs.resid).max() / y.std(),
        np.sqrt(influence.ess_press / 25),
    ]
    close(validation.accuracy(model)["y"][:5], expected)


@pytest.mark.filterwarnings("ignore::torchdase.errors.FitWarning")
def test_uncorrelated_kriging_has_the_influence_of_regression():
    X, y = sample(25)
    kriging = td.Kriging(X, y, trend="linear", correlation="gaussian", lengthscales=1e-3).fit()
    close(validation.influence(kriging), validation.influence(td.Polynomial(X, y).fit()), 1e-6)


def test_cross_validation_refits_each_fold():
    (X, y), options = replicated(11), {"correlation": "matern52", "noise": "sample"}
    polynomial = td.Polynomial(X, y, 2).fit()
    close(validation.cross_validate(polynomial, None).mean, polynomial.leave_one_out().mean)
    found = validation.cross_validate(td.StochasticKriging(X, y, **options).fit(), None)
    alone = td.StochasticKriging(X[6:], y[6:], **options).fit().predict(X[0])
    close([found.mean[0], found.std[0]], [alone.mean[0], alone.std[0]], 1e-3)
    assert not np.allclose(
        validation.cross_validate(polynomial, 4).mean, polynomial.leave_one_out().mean
    )


def test_the_bootstrap_gives_the_spread_of_r_squared():
    X, y = many_runs(0.5, "unequal", m=30)
    true = validation.accuracy(td.Polynomial(X, y).fit()).T
    for model in (td.Polynomial(X, y[:, 0]).fit(), td.StochasticKriging(X, y[:, 0]).fit()):
        resampled = validation.bootstrap_accuracy(model, 300)
        assert (resampled["adjusted R²"] <= resampled["R²"]).all()
    spread = np.mean(
        [
            validation.bootstrap_accuracy(td.Polynomial(X, column).fit(), 200)["R²"].std()
            for column in y.T[:20]
        ]
    )
    close(spread, true["R²"].std(), 0.25)


def test_comparing_ranks_models_and_refuses_other_data():
    X, y = sample(30)
    models = {
        "plane": td.Polynomial(X, y).fit(),
        "kriging": td.Kriging(X, y).fit(),
        "cubic": td.Polynomial(X, y, 3).fit(),
    }
    assert list(validation.compare(models).index) == ["kriging", "cubic", "plane"]
    with pytest.raises(InputError, match="other runs"):
        validation.compare([models["plane"], td.Polynomial(X, -y).fit()])


def test_validate_gives_a_verdict_in_words():
    X, y = replicated(20, noise=0.05)
    new = sample(10, seed=3)[0]
    assert "is rejected" in str(td.validate(td.Polynomial(X, y).fit()))
    report = td.validate(
        td.StochasticKriging(X, pd.DataFrame({"a": y, "b": -y})).fit(),
        new,
        np.outer(wavy(new), [1, -1]),
    )
    assert "is not rejected" in str(report)
    assert report.to_frame().loc["new scenarios' R²", "b"] > 0.95


@pytest.mark.parametrize(("runs", "shared"), [(5, 0), (5, 2), (20, 2)])
def test_the_test_of_equal_variances_has_its_size_with_few_runs_and_common_streams(runs, shared):
    rng, X = np.random.default_rng(0), POINTS.repeat(runs, 0)
    errors = rng.normal(size=(9, runs, 200)) + shared * rng.normal(size=(runs, 200))
    model = td.Polynomial(X, errors.reshape(len(X), -1), crn=bool(shared)).fit()
    assert 0.03 < validation.equal_variance_test(model).rejected.mean() < 0.15


def test_the_studentized_test_has_its_size_with_five_runs():
    X = sample(24)[0].repeat(5, 0)
    y = np.random.default_rng(0).normal(size=(len(X), 1000))
    model = td.Polynomial(X, y, 2, inference="sandwich", crn=False).fit()
    assert 0.03 < validation.studentized_test(model).rejected.mean() < 0.12


def test_the_lack_of_fit_test_has_its_size_under_skewed_common_noise():
    rng, X = np.random.default_rng(0), sample(24)[0].repeat(20, 0)
    normals = 0.45 * rng.normal(size=(24, 20, 1000)) + 0.9 * rng.normal(size=(20, 1000))
    model = td.Polynomial(X, np.exp(0.8 * normals).reshape(len(X), -1), 2, crn=True).fit()
    assert 0.07 < validation.lack_of_fit_test(model).rejected.mean() < 0.13


# The link, the points, the runs at each, and how runs are drawn from their latent values.
LINKED = {
    "single flags": ("logit", 120, 1, lambda rng, latent: rng.binomial(1, expit(1.5 * latent))),
    "flags": ("logit", 30, 10, lambda rng, latent: rng.binomial(1, expit(1.5 * latent))),
    "rare events": ("logit", 30, 30, lambda rng, latent: rng.binomial(1, expit(1.5 * latent - 4))),
    "counts": ("log", 30, 5, lambda rng, latent: rng.poisson(np.exp(latent))),
    "exponential": ("log", 30, 5, lambda rng, latent: rng.exponential(np.exp(latent))),
}


def linked_runs(kind, repetitions, seed, shift=0.0):
    """Each repetition is an output."""
    _, points, runs, draw = LINKED[kind]
    X = sample(points, seed=seed)[0].repeat(runs, 0)
    latent = np.sin(5 * X[:, :1]) + X[:, 1:] - 0.5 + np.full(repetitions, shift)
    return X, draw(np.random.default_rng(seed), latent).astype(float)


@pytest.mark.filterwarnings("ignore::torchdase.errors.FitWarning")
@pytest.mark.parametrize("kind", LINKED)
def test_the_tests_of_a_model_with_a_link_have_size_and_power(kind):
    (X, y), options = linked_runs(kind, 24, 0), {"link": LINKED[kind][0], "correlation": "matern52"}
    right = td.StochasticKriging(X, y, **options).fit(n_starts=1)
    flat = td.StochasticKriging(X, y, lengthscales=10, process_variance=1e-3, **options)
    flat.fit(n_starts=1)
    new, shifted = linked_runs(kind, 24, 1), linked_runs(kind, 24, 1, shift=1.5)
    assert validation.studentized_test(right).rejected.mean() < 0.2
    assert validation.lack_of_fit_test(right).rejected.mean() < 0.2
    assert validation.new_scenario_test(right, *new).rejected.mean() < 0.25
    assert validation.lack_of_fit_test(flat).rejected.mean() > 0.6
    assert validation.new_scenario_test(right, *shifted).rejected.mean() > 0.8


def test_a_flag_is_not_tested_for_normality_or_equal_variances():
    X, flags = linked_runs("flags", 1, 0)
    model = td.StochasticKriging(X, flags[:, 0]).fit()
    tests = [row for row in td.validate(model).to_frame().index if row.startswith("p of")]
    assert tests == ["p of Studentized errors", "p of lack of fit"]
    assert np.isfinite(validation.influence(model)).all(axis=None)
    assert np.isfinite(validation.bootstrap_accuracy(model, 20)).all(axis=None)
    outputs = pd.DataFrame({"flag": flags[:, 0], "cost": sample(len(X))[1]})
    table = td.validate(td.StochasticKriging(X, outputs).fit(), X, outputs).to_frame()
    assert table.loc["p of normality"].isna().tolist() == [True, False]
    assert table.loc[["p of lack of fit", "p of new scenarios"]].notna().all(axis=None)
