import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import close, replicated, sample
from torchdase.errors import InputError

NEW = sample(5, seed=7)[0]
FORMULA = "y ~ x1 + x2 + x1:x2 + I(x1**2) + I(x2**2)"


def frame(X, **columns):
    return pd.DataFrame(X, columns=["x1", "x2"]).assign(**columns)


@pytest.mark.parametrize(
    ("name", "degree", "digits"),
    [("longley", 1, 9), ("pontius", 2, 9), ("wampler1", 5, 9), ("filip", 10, 6)],
)
def test_nists_certified_values(reference, name, degree, digits):
    data = reference(f"nist_{name}.csv")
    certified = reference("nist_certified_coefficients.csv").query("dataset == @name")
    model = td.Polynomial(data.drop(columns="y"), data["y"], degree, inference="classic").fit()
    close(model.coefficients, certified["estimate"], 10.0**-digits, 0)
    close(
        model.effects()["std_error"],
        certified["std_error"],
        10.0**-digits,
        1e-8 * (name == "wampler1"),
    )


def test_the_chemical_reaction(reference):
    data, published = reference("rsm_chemreact.csv"), reference("rsm_chemreact_coefficients.csv")
    space, block = {"Time": (80, 90), "Temp": (170, 180)}, data[:7]
    first = td.Polynomial(block, block["Yield"], space=space).fit()
    second = td.Polynomial(data, data["Yield"], 2, blocks="Block", space=space).fit()
    found = pd.concat([first.effects(coded=True), second.effects(coded=True)])
    close(found[["estimate", "std_error"]], published[["estimate", "std_error"]], atol=6e-6)
    close(found["t"], published["t"], atol=6e-4)
    close(td.validation.lack_of_fit_test(first).statistic, 95.7335, atol=5e-5)
    close(td.validation.lack_of_fit_test(second).statistic, 0.5307, atol=5e-5)
    close(td.rsm.steepest_descent(first, maximize=True).direction, [0.81373, 0.58124], atol=5e-6)
    canonical = td.rsm.canonical_analysis(second)
    close(canonical.x, [86.86148, 176.67190], atol=5e-6)
    close(canonical.eigenvalues, [-0.92330, -1.31869], atol=5e-6)
    assert (canonical.kind, canonical.inside) == ("maximum", True)


@pytest.mark.parametrize(
    ("inference", "covariance"), [("classic", "nonrobust"), ("sandwich", "HC3")]
)
def test_statsmodels_agrees(inference, covariance):
    X, y = sample(25)
    theirs = smf.ols(FORMULA, frame(3 + X, y=y)).fit(cov_type=covariance, use_t=True)
    ours = td.Polynomial(3 + X, y, 2, inference=inference).fit()
    assert list(ours.coefficients.index) == ["intercept", "x1", "x2", "x1:x2", "x1^2", "x2^2"]
    expected = [
        theirs.params,
        theirs.bse,
        theirs.tvalues,
        theirs.pvalues,
        *theirs.conf_int(0.1).to_numpy().T,
    ]
    close(ours.effects().T, np.array(expected))
    close(ours.covariance, theirs.cov_params())
    close(
        torch.stack(ours.predict(3 + NEW).interval(0.9), 1),
        theirs.get_prediction(frame(3 + NEW)).conf_int(alpha=0.1),
    )


def test_weighted_and_generalised_estimates_equal_statsmodels():
    X, y = replicated(m=20)
    runs = y.reshape(12, 20)
    means = frame(X[::20], y=runs.mean(1))
    close(
        td.Polynomial(X, y, 2, inference="ewls").fit().coefficients,
        smf.wls(FORMULA, means, weights=1 / runs.var(1)).fit().params,
    )
    close(
        td.Polynomial(X, y, 2, inference="gls").fit().coefficients,
        smf.gls(FORMULA, means, sigma=np.cov(runs)).fit().params,
    )


@pytest.mark.parametrize("inference", ["replications", "jackknife", "jackknifed_ewls"])
def test_estimates_by_replication_equal_a_loop(inference):
    X, y = replicated()
    runs, F = y.reshape(12, 6), np.column_stack([np.ones(12), X[::6]])

    def fit(table):
        weights = 1 / table.std(1) if inference == "jackknifed_ewls" else np.ones(12)
        return np.linalg.lstsq(F * weights[:, None], table.mean(1) * weights)[0]

    values = np.array([6 * fit(runs) - 5 * fit(np.delete(runs, r, 1)) for r in range(6)])
    effects = td.Polynomial(X, y, inference=inference).fit().effects()
    close(effects["estimate"], values.mean(0))
    close(effects["upper"], values.mean(0) + scipy.stats.t.isf(0.05, 5) * scipy.stats.sem(values))


def queue_runs(traffic, m, crn, repetitions=1000):
    """M/M/1 waits by Lindley's recursion, as (repetitions, runs, 1)."""
    rng, load = np.random.default_rng(0), traffic[:, None]
    shape = (repetitions, 1 if crn else len(traffic), m)
    wait, total = np.maximum(0, (rng.exponential(size=shape) + np.log(load)) / (1 - load)), 0
    for _ in range(300):
        total += wait
        wait = np.maximum(
            0, wait + rng.exponential(size=shape) - rng.exponential(size=shape) / load
        )
    return (total / 300).reshape(repetitions, -1, 1)


@pytest.mark.parametrize(
    ("inference", "crn", "m"),
    [
        ("auto", True, 10),
        ("jackknife", True, 10),
        ("gls", True, 100),
        ("bootstrap", True, 40),
        ("auto", False, 10),
        ("jackknifed_ewls", False, 25),
        ("ewls", False, 40),
    ],
)
def test_90_percent_intervals_cover_on_the_queue(inference, crn, m):
    traffic = np.array([0.2, 0.3, 0.4, 0.5])
    # The expected wait is exactly this input, so the true line is known.
    X, y = (traffic / (1 - traffic)).repeat(m)[:, None], queue_runs(traffic, m, crn)
    model = td.Polynomial(
        X, y, inference=inference, n_resamples=300, streams=np.arange(4 * m) % (m if crn else 4 * m)
    ).fit()
    table = model.effects().reset_index()
    true = table["term"].map({"intercept": 0, "x1": 1})
    assert (
        ((table["lower"] < true) & (true < table["upper"]))
        .groupby(table["term"])
        .mean()
        .between(0.87, 0.93)
        .all()
    )
    lower, upper = model.predict([0.8]).interval(0.9)
    assert 0.87 <= ((lower < 0.8) & (upper > 0.8)).double().mean() <= 0.93


def test_the_default_suits_the_data_and_the_summary_says_so():
    X, y = replicated()
    common = y + np.tile([1, -1, 0, 2, -2, 0.5], 12)
    for data, words in [
        ((X[::6], y[::6]), "white noise"),
        ((X, y), "sandwich"),
        ((X, common), "each replication"),
    ]:
        assert words in str(td.Polynomial(*data).fit().summary())


def test_a_quantiles_bootstrap_interval_covers():
    X = np.repeat([1.0, 2, 3], 100)[:, None]
    y = X * np.random.default_rng(0).exponential(size=(300, 300, 1))
    slopes = (
        td.Polynomial(X, y, quantile=0.8, n_resamples=200).fit().effects().xs("x1", level="term")
    )
    assert 0.85 < ((slopes["lower"] < np.log(5)) & (np.log(5) < slopes["upper"])).mean() < 0.96
    quantiles = np.quantile(y[0].reshape(3, 100), 0.8, axis=1, method="median_unbiased")
    close(slopes["estimate"].iloc[0], np.polyfit([1, 2, 3], quantiles, 1)[0])


@pytest.mark.parametrize(
    ("method", "inference"),
    [
        ("replications", "sandwich"),
        ("parametric", "sandwich"),
        ("residuals", "classic"),
        ("parametric", "classic"),
    ],
)
def test_each_bootstrap_has_the_variance_of_its_formula(method, inference):
    X, y = replicated(m=10)
    model = td.Polynomial(X, np.column_stack([y, -5 * y]), 2, inference=inference).fit()
    boot = td.bootstrap(model, 5000, method=method)
    close(boot.predict(NEW).variance, model.predict(NEW).variance, 0.1)
    close(
        boot.to_frame().xs("y2", level="output").std(), model.effects().loc["y2", "std_error"], 0.05
    )
    slopes = boot.gradient(NEW)
    assert ((slopes.samples.mean(0) - model.gradient(NEW)).abs() < 4 * slopes.std / 5000**0.5).all()


def test_leave_one_out_equals_refitting():
    X, y = replicated()
    left_out = td.Polynomial(X, y, 2).fit().leave_one_out()
    refitted = td.Polynomial(X[6:], y[6:], 2).fit().predict(X[0])
    close([left_out.mean[0], left_out.variance[0]], [refitted.mean[0], refitted.variance[0]])


def test_batches_and_autograd():
    X, y = (
        torch.tensor(np.stack(parts), requires_grad=True)
        for parts in zip(sample(9), sample(9, seed=1), strict=True)
    )
    new = torch.tensor(NEW[:2], requires_grad=True)

    def outputs(X, y, new):
        model = td.Polynomial(X, y[..., None], 2).fit()
        return model.predict(new).mean, model.predict(new).variance, model.gradient(new)

    assert torch.autograd.gradcheck(outputs, (X, y, new), fast_mode=True)
    close(outputs(X, y, new)[1][1, :, 0], td.Polynomial(X[1], y[1], 2).fit().predict(new).variance)


def test_chosen_terms_categories_and_blocks_equal_statsmodels():
    X, y = sample(30)
    data = frame(5 + X, rule=["a", "b", "c"] * 10, day=np.repeat([1, 2], 15), y=y)
    ours = td.Polynomial(
        data.drop(columns="y"), y, terms=["x1^2", "rule", "x2", "rule:x2"], blocks="day"
    ).fit()
    theirs = smf.ols("y ~ C(day) + I(x1**2) + rule * x2", data).fit()
    close(np.sort(ours.coefficients), np.sort(theirs.params))
    close(ours.coefficients["x2:rule[c]"], theirs.params["rule[T.c]:x2"])
    close(ours.predict(data).mean, theirs.predict(data.assign(day=1)))


def test_logarithms_give_elasticities_and_ranks_follow_a_monotone_curve():
    X = 1 + sample(20)[0]
    y = 3 * X[:, 0] ** 2 / X[:, 1]
    model = td.Polynomial(X, y, transform="log", input_transform="log").fit()
    close(model.coefficients[["log(x1)", "log(x2)"]], [2, -1])
    close(model.gradient(X), y[:, None] * [2, -1] / X)
    ranked = td.Polynomial(
        X[:, 0], np.exp(9 * X[:, 0]), transform="rank", input_transform="rank"
    ).fit()
    close(ranked.coefficients, [0, 1], atol=1e-9)
    close(ranked.predict(X[:, 0]).mean, np.exp(9 * X[:, 0]))


def test_backward_elimination_keeps_the_true_terms_and_their_parents():
    X = np.asarray(td.designs.central_composite(3)).repeat(4, 0)
    y = 2 * X[:, 0] * X[:, 1] + X[:, 0] ** 2 + 0.1 * np.random.default_rng(0).normal(size=len(X))
    reduced = td.Polynomial(X, y, 2).fit().eliminate(0.001)
    assert list(reduced.coefficients.index) == ["intercept", "x1", "x2", "x1:x2", "x1^2"]


def test_a_saturated_design_gives_coefficients_and_no_tests():
    design = td.designs.fractional_factorial(7)
    model = td.Polynomial(design, np.asarray(design) @ np.arange(7)).fit()
    close(model.coefficients[1:], np.arange(7), atol=1e-12)
    assert model.effects()["p_value"].isna().all()
    assert "tests and intervals are undefined" in str(model.summary())


def test_a_collinear_design_names_the_aliased_terms():
    design = td.designs.fractional_factorial(4, resolution=4)
    with pytest.raises(InputError, match="'x2:x3' with 'x1:x4'"):
        td.Polynomial(design, np.arange(8), 2, powers=False)
    with pytest.raises(InputError, match=r"'x1\^2' with 'intercept'"):
        td.Polynomial(td.designs.full_factorial(3), np.arange(8), 2)


@given(st.integers(-9, 9), st.floats(-1e5, 1e5), st.integers(-9, 9))
def test_units_do_not_matter(x_power, shift, y_power):
    X, y = replicated()
    plain = td.Polynomial(X, y, 3).fit().effects(coded=True)
    changed = td.Polynomial((X + shift) * 10.0**x_power, y * 10.0**y_power, 3).fit()
    close(changed.effects(coded=True)["t"], plain["t"], 1e-6)


def test_saving_keeps_everything(tmp_path):
    X, y = replicated()
    model = td.Polynomial(
        X, y + 3, 2, blocks=np.arange(72) % 2, transform="log", inference="bootstrap"
    ).fit(5)
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(td.load(tmp_path / "model").effects(), model.effects())


def test_a_version_1_polynomial_opens_whole():
    folder = Path(__file__).parents[1] / "fixtures"
    expected = json.loads((folder / "polynomial-v1.json").read_text())
    close(td.load(folder / "polynomial-v1.safetensors").effects(), expected)


def test_stepwise_adds_the_true_terms_and_skips_those_that_the_design_aliases():
    X = np.asarray(td.designs.full_factorial(4, [3, 3, 2, 2])).repeat(3, 0)
    y = 3 * X[:, 0] + 2 * X[:, 2] + X[:, 0] * X[:, 2] + 2 * X[:, 0] ** 2
    y += 0.1 * np.random.default_rng(0).normal(size=len(X))
    model = td.Polynomial(X, y, 0).fit().stepwise(alpha=0.001)
    assert set(model.coefficients.index) == {"intercept", "x1", "x3", "x1:x3", "x1^2"}


def test_a_bootstrap_keeps_only_the_polynomials_of_a_known_shape():
    x, new = np.linspace(0, 1, 6).repeat(4), np.linspace(0, 1, 50)
    model = td.Polynomial(x, x**2 + 0.25 * np.random.default_rng(1).normal(size=24), 2).fit()
    assert (model.predict(new).mean.diff() < 0).any()
    boot = td.bootstrap(model, 2000, monotone="increasing", output_bounds=(0, None))
    found = boot.predict(new)
    assert 0 < boot.n_failed == 2000 - len(found.samples) == 2000 - len(boot.to_frame())
    assert (found.samples.diff() >= 0).all()
    assert (found.mean.diff() >= 0).all()
    assert found.samples.min() >= -1e-6


@pytest.mark.parametrize("inference", ["ewls", "jackknifed_ewls"])
def test_estimated_weights_leave_skewed_noise_unbiased(inference):
    X = np.linspace(0, 1, 12).repeat(6)[:, None]
    y = (1 + 3 * X) * np.random.default_rng(0).exponential(size=(1000, 72, 1))
    found = td.Polynomial(X, y, inference=inference).fit().predict([[0.0], [1.0]]).mean
    close(found.mean(0)[:, 0], [1, 4], 0.03)
