import numpy as np
import pytest
import torch

import torchdase as td
from tests.support import close, correlation, replicated, sample, wavy
from torchdase.errors import FitWarning, InputError
from torchdase.kriging.uncertainty import refits as module

NEW = sample(6, seed=4)[0]


@pytest.mark.parametrize("family", ["gaussian", "matern32", "product_matern52"])
def test_each_refit_reaches_the_likelihood_of_a_separate_fit(family):
    X, y = sample(25)
    options = {"correlation": family, "estimator": "ml"}
    boot = td.bootstrap(td.Kriging(X, y, **options).fit(), 60)
    separate = td.Kriging(X, boot.resamples[..., None], **options).fit().log_likelihood[:, 0]
    lengthscales = boot.to_frame().filter(like="lengthscale").to_numpy()
    for row, own, best in list(zip(boot.resamples, lengthscales, separate, strict=True))[:12]:
        assert td.Kriging(X, row, lengthscales=own, **options).fit().log_likelihood > best - 0.03


@pytest.mark.parametrize("method", ["parametric", "conditional"])
def test_with_known_parameters_the_variance_is_krigings_own(method):
    options = {"correlation": "matern52", "lengthscales": 0.3, "process_variance": 2.0}
    model = td.Kriging(*sample(10), trend="linear", **options).fit()
    boot = td.bootstrap(model, 4000, method=method).predict(NEW * 1.5)
    plain = model.predict(NEW * 1.5)
    close(boot.variance, plain.variance, 0.05)
    close(boot.interval(0.9)[1] - boot.mean, 1.645 * plain.std, 0.07)


def test_estimating_the_parameters_adds_to_the_variance():
    model = td.Kriging(*sample(14), correlation="gaussian").fit()
    assert (
        td.bootstrap(model, 500).predict(NEW).variance / model.predict(NEW).variance
    ).mean() > 1.1


def test_conditional_intervals_cover_a_gaussian_process():
    X, rng = sample(45)[0], np.random.default_rng(0)
    y = rng.multivariate_normal(np.zeros(45), correlation("matern52", X, X, 0.35), 60)[..., None]
    model = td.Kriging(X[:25], y[:, :25], correlation="matern52").fit()
    lower, upper = (end.numpy() for end in td.bootstrap(model, 100).predict(X[25:]).interval(0.9))
    assert 0.85 < np.mean((lower < y[:, 25:]) & (y[:, 25:] < upper)) < 0.95


def test_resampled_replications_cover_a_skewed_simulators_mean():
    X, rng = np.linspace(0, 1, 7).repeat(40)[:, None], np.random.default_rng(0)
    y = np.sin(3 * X) + 0.2 * (rng.gamma(4, size=(80, 280, 1)) - 4) / 2
    boot = td.bootstrap(td.StochasticKriging(X, y, correlation="gaussian").fit(), 100)
    new = np.linspace(0.1, 0.9, 5)[:, None]
    lower, upper = (end.numpy() for end in boot.predict(new).interval(0.9))
    assert (boot.method, boot.crn) == ("replications", False)
    assert 0.83 < np.mean((lower < np.sin(3 * new)) & (np.sin(3 * new) < upper)) < 0.96


def test_common_random_numbers_are_noticed_and_kept_intact():
    X, rng = sample(10)[0].repeat(12, 0), np.random.default_rng(0)
    y = wavy(X) + np.tile(rng.normal(size=12), 10)
    streams, order = np.tile(np.arange(12), 10), rng.permutation(120)
    shuffled = td.StochasticKriging(X[order], y[order], streams=streams[order])
    for model in (td.StochasticKriging(X, y), shuffled):
        boot = td.bootstrap(model.fit(), 200)
        # The noise is a common shift, which cancels in every difference between points.
        assert boot.crn
        close((boot.resamples - boot.resamples[:, :1]).std(0), 0, atol=1e-12)
    assert td.bootstrap(model, 200, crn=False).resamples.diff().std(0).min() > 0.1


def test_resampled_means_vary_as_much_as_real_ones():
    X, y = replicated(m=3)
    boot = td.bootstrap(td.StochasticKriging(X, y, correlation="gaussian").fit(), 3000)
    close(boot.resamples.var(0), y.reshape(12, 3).var(1, ddof=1) / 3, 0.12)


def test_the_test_for_a_zero_slope_holds_its_size_and_has_power():
    X, rng = sample(14)[0].repeat(10, 0), np.random.default_rng(1)
    y = 2 * X[:, :1] + 0.3 * rng.normal(size=(60, 140, 1))
    model = td.StochasticKriging(X, y, correlation="gaussian", trend="linear").fit()
    gradient = td.bootstrap(model, 100).gradient([0.5, 0.5])
    active, idle = (gradient.p_value[:, 0, 0] < 0.1).double().mean(0)
    assert active > 0.95
    assert idle < 0.2
    lower, upper = gradient.interval(0.9)
    assert ((lower[..., 0] < 2) & (upper[..., 0] > 2)).double().mean() > 0.78


def test_gradient_intervals_of_a_deterministic_model_hold_the_true_slopes():
    model = td.Kriging(*sample(25)).fit()
    lower, upper = td.bootstrap(model, 200, calibrate=False).gradient(NEW).interval(0.99)
    true = np.stack([(wavy(NEW + h) - wavy(NEW - h)) / 2e-6 for h in 1e-6 * np.eye(2)], -1)
    assert ((lower.numpy() < true) & (true < upper.numpy())).mean() > 0.9
    assert (upper - lower).mean() < 0.5


def test_a_failed_resample_is_counted_and_spoils_no_other(monkeypatch):
    model = td.Kriging(*sample(), correlation="matern52").fit()
    clean, simulate = td.bootstrap(model, 30), module.simulate

    def poisoned(*arguments):
        drawn = simulate(*arguments)
        drawn[7] = torch.nan
        return drawn

    monkeypatch.setattr(module, "simulate", poisoned)
    with pytest.warns(FitWarning, match="1 of 30"):
        boot = td.bootstrap(model, 30)
    assert boot.n_failed == 1
    close(boot.to_frame(), clean.to_frame().drop(7))
    assert "1 failed" in repr(boot)


def test_several_outputs_keep_their_shapes_and_scales():
    X, y = sample()
    boot = td.bootstrap(
        td.Kriging(X, np.column_stack([y, 1e3 * y]), correlation="matern52").fit(), 400
    )
    prediction, gradient = boot.predict(NEW), boot.gradient(NEW)
    assert prediction.samples.shape == (400, 6, 2)
    assert gradient.to_frame().shape == (24, 3)
    close(prediction.std[:, 1], 1e3 * prediction.std[:, 0], 0.15)


def test_bad_requests_are_refused():
    model = td.Kriging(*sample()).fit()
    with pytest.raises(InputError, match="replicated points"):
        td.bootstrap(model, method="replications")
    with pytest.raises(InputError, match="n_resamples"):
        td.bootstrap(model, 1)
    with pytest.raises(InputError, match="not fitted"):
        td.bootstrap(td.Kriging(*sample()))
