import gpytorch
import numpy as np
import pytest
import scipy.optimize
import torch

import torchdase as td
from tests.support import FAMILIES, close, correlation, replicated, sample, wavy
from torchdase.errors import InputError
from torchdase.kriging import correlations
from torchdase.kriging.fitting.likelihood import Likelihood, Prior, Samples


def dense_criterion(x, family, X, F, y, noise, estimator):
    """Minus the log likelihood, or the leave-one-out criterion, by explicit inverses."""
    n, q = F.shape
    K = family.matrix(x[:-2], X, X) + x[-1].exp() * torch.eye(n).double()
    if noise is not None:
        K = K + torch.diag(noise / x[-2].exp())
    inverse = torch.linalg.inv(K)
    gram = F.T @ inverse @ F
    P = inverse - inverse @ F @ torch.linalg.inv(gram) @ F.T @ inverse
    if estimator == "loo":
        errors = P @ y / P.diagonal()
        if noise is None:
            return n / 2 * errors.square().sum().log()
        variances = x[-2].exp() / P.diagonal()
        return (errors.square() / variances + variances.log()).sum() / 2
    freedom = n - q if estimator == "reml" else n
    variance = y @ P @ y / freedom if noise is None else x[-2].exp()
    value = freedom * variance.log() + y @ P @ y / variance + K.logdet()
    return (value + (gram.logdet() if estimator == "reml" else 0)) / 2


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("estimator", ["reml", "ml", "loo"])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_tuned_criterion_and_gradient_equal_autograds(name, estimator, noisy):
    X, y = map(torch.tensor, sample(14, 3))
    F, family = torch.cat([torch.ones(14, 1), X[:, :1]], 1), correlations.FAMILIES[name]
    noise = torch.linspace(0, 0.1, 14, dtype=torch.float64) if noisy else None
    powers = [1.3, 1.9, 0.8] if name == "power_exponential" else []
    x = torch.tensor([-1, -0.2, -0.6, *powers, 0.4, -5], dtype=torch.float64, requires_grad=True)
    prior, zero = Prior(torch.zeros_like(x), torch.full_like(x, 0.1)), torch.tensor([0])
    expected = dense_criterion(x, family, X, F, y, noise, estimator) + 0.05 * x.square().sum()
    samples = Samples(X[None], F[None], zero, y[None], None if noise is None else noise[None])
    found = Likelihood(samples, (family,), estimator, not noisy, prior).evaluate(
        x.detach()[None], zero, zero
    )
    close(found.value[0], expected, 1e-9)
    close(found.gradient[0], torch.autograd.grad(expected, x)[0], 1e-7, 1e-8)


def test_the_fit_finds_the_maximum_that_a_global_search_finds():
    X, y = sample(18)

    def cost(logs):
        R = correlation("matern32", X, X, np.exp(logs))
        weights = np.linalg.solve(R, np.ones(18))
        residuals = y - weights @ y / weights.sum()
        variance = residuals @ np.linalg.solve(R, residuals) / 18
        return (18 * (np.log(2 * np.pi * variance) + 1) + np.linalg.slogdet(R)[1]) / 2

    best = scipy.optimize.differential_evolution(cost, [(-3, 3)] * 2, rng=0, tol=1e-8)
    model = td.Kriging(X, y, correlation="matern32", estimator="ml").fit()
    close(model.log_likelihood, -best.fun, atol=1e-5)
    close(model.lengthscales, np.exp(best.x), 1e-2)


@pytest.mark.parametrize("estimator", ["reml", "ml", "loo"])
def test_a_batched_fit_equals_the_separate_fits(estimator):
    X = np.stack([sample(16, seed=seed)[0] for seed in range(3)])
    y = np.stack([wavy(X), 50 * np.abs(X - 0.4).sum(-1)], -1)
    new, options = sample(5, seed=8)[0], {"estimator": estimator, "lengthscale_bounds": (None, 3)}
    together = td.Kriging(X, y, **options).fit()
    prediction = together.predict(new)
    assert prediction.mean.shape == (3, 5, 2)
    for i, j in np.ndindex(3, 2):
        alone = td.Kriging(X[i], y[i, :, j], **options).fit()
        assert together.correlation[i][j] == alone.correlation
        close(prediction.mean[i, :, j], alone.predict(new).mean, 1e-4, 1e-5)
        close(prediction.std[i, :, j], alone.predict(new).std, 1e-3)


def test_auto_tells_a_smooth_function_from_a_rough_one():
    X, y = sample(40)
    assert td.Kriging(X, y).fit().correlation == "gaussian"
    assert td.Kriging(X, np.abs(X - 0.4).sum(1)).fit().correlation.endswith("32")


def test_the_leave_one_out_estimator_has_the_least_leave_one_out_error():
    X, y = sample(18)

    def error(estimator):
        model = td.Kriging(X, y, correlation="matern32", estimator=estimator).fit()
        return np.mean((model.leave_one_out().mean.numpy() - y) ** 2)

    assert error("loo") < min(error("ml"), error("reml"))


def test_parameters_can_be_fixed_and_bounded_by_name():
    X, y = sample(20)
    options = {"lengthscales": {"x1": 0.3}, "lengthscale_bounds": (None, {"x2": 0.2})}
    model = td.Kriging(X, y, process_variance_bounds=(5, 6), **options).fit()
    close(model.lengthscales, [0.3, 0.2])
    assert 5 - 1e-9 <= model.process_variance <= 6 + 1e-9


def test_a_fitted_nugget_recovers_the_noise():
    X, y = sample(250)
    y = y + 0.1 * np.random.default_rng(0).normal(size=250)
    for model in (td.Kriging(X, y, nugget="fit").fit(), td.StochasticKriging(X, y).fit()):
        close((model.nugget * model.process_variance).sqrt(), 0.1, 0.12)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_gpytorch_kernel_gives_the_fit_of_the_same_tuned_family(outputs):
    X, y = replicated()
    y, new = np.column_stack([y, y**2])[:, :outputs], sample(5, seed=3)[0]
    kernel = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=2)
    general = td.StochasticKriging(X, y, correlation=kernel, noise="sample").fit()
    tuned = td.StochasticKriging(X, y, correlation="matern52", noise="sample").fit()
    close(general.lengthscales, tuned.lengthscales, 1e-2)
    close(general.predict(new).mean, tuned.predict(new).mean, atol=1e-3)


def test_the_users_trend_equals_the_same_built_in_one():
    (X, y), new = sample(20), sample(5, seed=3)[0]
    own = td.Kriging(X, y, trend=lambda x: torch.cat([x[:, :1] ** 0, x], 1)).fit()
    linear = td.Kriging(X, y, trend="linear").fit()
    close(own.predict(new).mean, linear.predict(new).mean, atol=1e-5)
    close(own.trend_coefficients, linear.trend_coefficients, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "gausian"}, "Did you mean 'gaussian'"),
        ({"trend": "cubic"}, "trend must be one of"),
        ({"estimator": "mle"}, "estimator"),
        ({"lengthscales": [1, 2, 3]}, "lengthscales must be one number"),
        ({"lengthscales": -1}, "positive"),
        ({"lengthscale_bounds": (2, 1)}, "swap"),
        ({"nugget": "yes"}, "nugget"),
        ({"powers": 1.5}, "power_exponential"),
        ({"trend": lambda x: x[:, [0, 0]]}, "combination of the earlier"),
        ({"device": "gpu"}, "device"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        td.Kriging(*sample(), **options)
