import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import FAMILIES, basis, close, correlation, replicated, sample, textbook

LENGTHSCALES = np.array([0.25, 0.4])
FIXED = {"correlation": "matern52", "lengthscales": LENGTHSCALES, "process_variance": 2.5}
NEW = sample(7, seed=9)[0] * 1.4 - 0.2


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
@pytest.mark.parametrize("family", FAMILIES)
def test_prediction_and_posterior_equal_the_textbook(family, trend):
    X, y = sample(15)
    powers = 1.5 if family == "power_exponential" else None
    options = FIXED | {"correlation": family, "trend": trend, "powers": powers}
    model = td.Kriging(X, y, **options).fit()
    mean, covariance = textbook(X, y, NEW, family, LENGTHSCALES, 2.5, trend)
    close(model.predict(NEW).mean, mean, 1e-8)
    close(model.predict(NEW).variance, covariance.diagonal(), 1e-8)
    close(model.posterior(torch.tensor(NEW)).distribution.covariance_matrix, covariance, 1e-8)


def test_known_noise_with_outputs_of_size_500_equals_the_textbook():
    X, y = sample(15)
    y, noise = 500 * y, np.linspace(0, 900, 15)
    options = FIXED | {"process_variance": 9e4}
    model = td.StochasticKriging.from_summary(X, y, mean_variances=noise, **options).fit()
    mean, covariance = textbook(X, y, NEW, "matern52", LENGTHSCALES, 9e4, noise=noise)
    close(model.predict(NEW).mean, mean, 1e-8)
    close(model.predict(NEW).variance, covariance.diagonal(), 1e-8)


def test_replications_give_each_mean_its_sample_variance_over_its_count():
    X, y = replicated()
    runs = y.reshape(12, 6)
    noise = runs.var(1, ddof=1) / 6
    mean, covariance = textbook(
        X[::6], runs.mean(1), NEW, "matern52", LENGTHSCALES, 2.5, noise=noise
    )
    prediction = td.StochasticKriging(X, y, noise="sample", **FIXED).fit().predict(NEW)
    close(prediction.mean, mean, 1e-8)
    close(prediction.variance, covariance.diagonal(), 1e-8)


def test_trend_coefficients_and_likelihood_are_in_the_users_units():
    X, y = sample(20)
    X = 3 + 2 * X
    model = td.Kriging(X, y, trend="quadratic", **FIXED).fit()
    K, F = 2.5 * correlation("matern52", X, X, LENGTHSCALES), basis(X, "quadratic")
    beta = np.linalg.solve(F.T @ np.linalg.solve(K, F), F.T @ np.linalg.solve(K, y))
    close(model.trend_coefficients, beta, 1e-6)
    close(model.log_likelihood, scipy.stats.multivariate_normal(F @ beta, K).logpdf(y))


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_leave_one_out_equals_leaving_each_point_out(noise):
    X, y = sample(12)
    options = FIXED | {"trend": "linear", "mean_variances": noise}
    found = td.StochasticKriging.from_summary(X, y, **options).fit().leave_one_out()
    for i in range(12):
        rest = np.arange(12) != i
        mean, variance = textbook(
            X[rest], y[rest], X[[i]], "matern52", LENGTHSCALES, 2.5, "linear", noise
        )
        close(found.mean[i], mean[0])
        close(found.variance[i], variance[0, 0])


def test_added_points_keep_the_parameters():
    X, y = sample(18)
    old = td.Kriging(X[:12], y[:12], correlation="matern32").fit()
    model = old.add(X[12:], y[12:])
    parameters = old.lengthscales.numpy(), float(old.process_variance)
    mean, covariance = textbook(X, y, NEW, "matern32", *parameters)
    close(model.predict(NEW).mean, mean)
    close(model.predict(NEW).variance, covariance.diagonal())
    close(
        model.fit().predict(NEW).mean,
        td.Kriging(X, y, correlation="matern32").fit().predict(NEW).mean,
    )


def test_added_replications_pool_with_the_old_ones():
    X, y = replicated()
    late = np.arange(len(X)) % 6 >= 4
    model = (
        td.StochasticKriging(X[~late], y[~late], noise="sample", **FIXED)
        .fit()
        .add(X[late], y[late])
    )
    whole = td.StochasticKriging(X, y, noise="sample", **FIXED).fit()
    close(model.predict(NEW).variance, whole.predict(NEW).variance)


def test_samples_have_the_posteriors_moments():
    X, y = sample(10)
    mean, covariance = textbook(X, y, NEW, "matern52", LENGTHSCALES, 2.5)
    draws = td.Kriging(X, y, **FIXED).fit().sample(NEW, 40_000, seed=1).numpy()
    close(draws.mean(0), mean, atol=0.04)
    close(np.cov(draws.T), covariance, atol=0.08)


def test_intervals_cover_a_process_with_the_models_parameters():
    X, rng = sample(16)[0], np.random.default_rng(0)
    K = 2.5 * correlation("matern52", X, X, LENGTHSCALES)
    y = 7 + rng.multivariate_normal(np.zeros(16), K, 2000)[..., None]
    lower, upper = td.Kriging(X[1:], y[:, 1:], **FIXED).fit(n_starts=1).predict(X[:1]).interval(0.9)
    assert 0.88 < np.mean((lower.numpy() < y[:, :1]) & (y[:, :1] < upper.numpy())) < 0.92


def test_dicekriging_is_reproduced(reference):
    table = reference("dicekriging_branin4x4.csv")
    options = {
        "correlation": "product_matern52",
        "estimator": "ml",
        "lengthscale_bounds": (None, 2),
    }
    model = td.Kriging(table[["x1", "x2"]], table["y"], **options).fit()
    close(model.trend_coefficients, [306.5783], 1e-5)
    close(model.process_variance, 145556.6, 1e-4)
    close(model.lengthscales, [0.8254355, 2], 1e-5)
    left_out = model.leave_one_out(refit_trend=False)
    close(left_out.mean, table["m1_loo_mean"], 1e-4)
    close(left_out.std, table["m1_loo_sd"], 1e-4)

    def interaction(X):
        return torch.cat([torch.ones_like(X[..., :1]), X, X.prod(-1, keepdim=True)], -1)

    universal = td.Kriging(table[["x1", "x2"]], table["y"], trend=interaction, **options).fit()
    left_out = universal.leave_one_out(refit_trend=False)
    close(left_out.mean, table["m2_loo_mean"], 1e-4)
    close(left_out.std, table["m2_loo_sd"], 1e-4)


def test_assemble_to_order_is_predicted_well(reference):
    train, test = reference("ato_train.csv"), reference("ato_test.csv").groupby("site").mean()
    model = td.StochasticKriging(train.filter(like="b"), train["y"]).fit()
    assert np.sqrt(np.mean((model.predict(test).mean.numpy() - test["y"]) ** 2)) < 3.4


@given(st.integers(-8, 8), st.integers(-8, 8), st.floats(-100, 100), st.integers(0, 100))
def test_units_and_row_order_do_not_matter(x_power, y_power, shift, seed):
    X, y = sample(14)
    order, stretch = np.random.default_rng(seed).permutation(14), np.array([10.0**x_power, 3.0])
    scale = (-1) ** seed * 10.0**y_power
    plain = td.Kriging(X, y, correlation="matern52").fit().predict(NEW)
    model = td.Kriging(
        (X[order] + shift) * stretch, (y[order] + shift) * scale, correlation="matern52"
    )
    changed = model.fit().predict((NEW + shift) * stretch)
    close(changed.mean / scale - shift, plain.mean, atol=1e-4)
    close(changed.std / abs(scale), plain.std, 1e-3)
