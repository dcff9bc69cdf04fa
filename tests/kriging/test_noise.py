import gpytorch
import numpy as np
import pytest
import torch

import torchdase as td
from tests.support import basis, close, correlation, replicated, sample, wavy
from torchdase.errors import InputError
from torchdase.kriging.fitting.likelihood import Likelihood

NEW = sample(200, seed=9)[0]
FIXED = {"correlation": "matern52", "lengthscales": 0.4, "process_variance": 1.5}


def deviation(X):
    return 0.03 * np.exp(2.5 * X[:, 0])


def varying(counts, seed=0):
    X = sample(len(counts), seed=seed)[0].repeat(counts, 0)
    return X, wavy(X) + deviation(X) * np.random.default_rng(seed).normal(size=len(X))


def noise_error(model):
    return np.abs(np.log(model.predict(NEW).noise_variance.sqrt().numpy() / deviation(NEW))).mean()


@pytest.mark.parametrize(
    ("counts", "noise"), [([3] * 80, "kriging"), ([1, 1, 1, 4] * 35, "joint"), ([1] * 250, "joint")]
)
def test_a_model_of_the_noise_finds_how_it_varies(counts, noise):
    X, y = varying(counts)
    model = td.StochasticKriging(X, y, noise=noise).fit()
    assert noise_error(model) < min(
        0.2, noise_error(td.StochasticKriging(X, y, noise="sample").fit())
    )
    runs = wavy(NEW) + deviation(NEW) * np.random.default_rng(5).normal(size=(50, 200))
    lower, upper = (end.numpy() for end in model.predict(NEW).interval(0.9, future_run=True))
    for side in (NEW[:, 0] < 0.5, NEW[:, 0] > 0.5):
        assert 0.83 < ((lower < runs) & (runs < upper))[:, side].mean() < 0.96


@pytest.mark.parametrize(
    ("counts", "noise"), [([10] * 10, "sample"), ([3] * 10, "kriging"), ([1, 3] * 10, "joint")]
)
def test_the_default_suits_the_data(counts, noise):
    assert f"noise={noise!r}" in str(td.StochasticKriging(*varying(counts)).fit().summary())


def common(n=10, m=6, seed=0, repetitions=1):
    X, rng = sample(n)[0].repeat(m, 0), np.random.default_rng(seed)
    shared = np.tile(rng.normal(size=(repetitions, m)), n)
    return X, wavy(X) + 0.5 * shared + 0.1 * rng.normal(size=shared.shape), np.tile(np.arange(m), n)


def test_correlated_noise_equals_the_dense_formula():
    X, (y,), streams = common()
    model = td.StochasticKriging(X, y, streams=streams, noise="sample", **FIXED).fit()
    runs, points, coupling = (
        y.reshape(10, 6),
        X[::6],
        model.snapshot().state.data.noise_correlation[0].numpy() + np.eye(10),
    )
    # Six runs cannot give ten points a full-rank sample covariance.
    assert np.linalg.eigvalsh(coupling)[0] > 1e-3
    close(coupling.mean(), np.corrcoef(runs).mean())
    std = runs.std(1, ddof=1) / 6**0.5
    K = 1.5 * correlation("matern52", points, points, 0.4) + np.outer(std, std) * coupling
    F = basis(points, "constant")
    right = np.vstack([1.5 * correlation("matern52", points, NEW, 0.4), np.ones(200)])
    weights = np.linalg.solve(np.block([[K, F], [F.T, np.zeros((1, 1))]]), right)
    close(model.predict(NEW).mean, runs.mean(1) @ weights[:10], 1e-8)
    close(model.predict(NEW).variance, 1.5 - (right * weights).sum(0), 1e-8)
    density = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    close(10 * density(model(*model.train_inputs), model.train_targets), model.log_likelihood)


def test_the_gradient_with_correlated_noise_equals_differences():
    X, (y,), streams = common()
    model, zero = td.StochasticKriging(X, y, streams=streams), torch.zeros(9, dtype=torch.long)
    x = torch.tensor([-1, -0.5, 0.3, -4.0]).double() + 1e-5 * torch.cat(
        [torch.zeros(1, 4), torch.eye(4), -torch.eye(4)]
    )
    data = model._data
    found = Likelihood(data.samples(), data.families, "reml", False).evaluate(x, zero, zero)
    close(found.gradient[0], (found.value[1:5] - found.value[5:]) / 2e-5, 1e-5)


def test_allowing_for_common_random_numbers_predicts_differences_better():
    X, y, streams = common(30, 5, repetitions=30)

    def error(crn):
        model = td.StochasticKriging(
            X, y[..., None], streams=streams, crn=crn, correlation="gaussian", noise="sample"
        )
        return (model.fit().predict(NEW).mean[..., 0].numpy() - wavy(NEW)).std(1).mean()

    assert error(True) < 0.8 * error(False)


def test_a_quantile_is_predicted_and_its_intervals_cover():
    X = np.linspace(0, 1, 8).repeat(100)[:, None]
    y = (1 + X**2) * np.random.default_rng(0).exponential(size=(100, 800, 1))
    model = td.StochasticKriging(X, y, quantile=0.9, correlation="gaussian", trend="linear").fit()
    new = np.linspace(0, 1, 5)[:, None]
    true = np.log(10) * (1 + new**2)
    close(model.predict(new).mean.mean(0), true, 0.06)
    lower, upper = (end.numpy() for end in model.predict(new).interval(0.9))
    assert 0.8 < ((lower < true) & (true < upper)).mean() < 0.98


def test_allocated_runs_lower_the_variance_more_than_other_shares():
    X, y = varying([10] * 12)
    means, variances = y.reshape(12, 10).mean(1), y.reshape(12, 10).var(1, ddof=1)
    added = td.StochasticKriging(X, y, **FIXED).fit().allocate(240, NEW)["runs"].to_numpy()

    def average(extra):
        model = td.StochasticKriging.from_summary(
            X[::10], means, mean_variances=variances / (10 + extra), **FIXED
        )
        return model.fit(n_starts=1).predict(NEW).variance.mean()

    assert added.sum() == 240
    moves = [np.eye(12)[i] - np.eye(12)[added.argmax()] for i in range(12)]
    assert average(added) <= min(average(20), *(average(added + 3 * move) for move in moves))


def with_gradients():
    X, y = sample(12)
    slopes = np.stack([(wavy(X + h) - wavy(X - h)) / 2e-6 for h in 1e-6 * np.eye(2)], -1)
    return td.Kriging(X, y, gradients=slopes)


def increasing():
    X = np.linspace(0, 1, 12).reshape(6, 2).repeat(8, 0) % [1, 0.45]
    return td.StochasticKriging(
        X,
        2 * X[:, 0] + 0.1 * np.random.default_rng(0).normal(size=48),
        monotone={"x1": "increasing"},
        n_resamples=60,
    )


PARTS = {
    "kriging": lambda: td.StochasticKriging(*varying([3] * 15), noise="kriging"),
    "joint": lambda: td.StochasticKriging(*varying([1, 3] * 12)),
    "crn": lambda: td.StochasticKriging(common()[0], common()[1][0], crn=True),
    "quantile": lambda: td.StochasticKriging(*replicated(m=20), quantile=0.7),
    "gradients": with_gradients,
    "monotone": increasing,
    "bounded": lambda: td.Kriging(*sample(), output_bounds=(-2.5, None), n_resamples=60),
    "inducing": lambda: td.StochasticKriging(*replicated(60, 3), inducing_points=30),
    "spline": lambda: td.Kriging(*sample(), correlation="spline"),
}


@pytest.mark.filterwarnings("ignore::torchdase.errors.FitWarning")
@pytest.mark.parametrize("part", PARTS)
def test_every_part_works_with_bootstrap_validation_botorch_and_files(part, tmp_path):
    from botorch.acquisition import qLogExpectedImprovement

    model, new = PARTS[part]().fit(), torch.tensor(0.1 + 0.3 * NEW[:8])
    prediction = model.predict(new)
    boot = td.bootstrap(model, 60).predict(new)
    assert 0.2 < (boot.std / prediction.std).median() < 5
    assert td.validate(model).to_frame().loc["PRESS"].gt(0).all()
    assert td.validation.cross_validate(model, 3).mean.isfinite().all()
    close(model.posterior(new).mean[:, 0], prediction.mean, atol=float(prediction.std.max()) / 2)
    points = new[None, :2].clone().requires_grad_()
    qLogExpectedImprovement(model, prediction.mean.min())(points).backward()
    assert points.grad.isfinite().all()
    model.save(tmp_path / "model")
    loaded = td.load(tmp_path / "model").predict(new)
    close(
        torch.stack(loaded.interval(future_run=True)),
        torch.stack(prediction.interval(future_run=True)),
        1e-5,
    )
    added = model.add(
        new[:1].repeat(3, 1),
        prediction.mean[0] + 0.01 * torch.arange(3.0) * (type(model) is not td.Kriging),
    )
    assert added.predict(new).std[0] < 1.5 * prediction.std[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "het"}, "noise must be"),
        ({"noise": "kriging"}, "three replicated"),
        ({"crn": True}, "runs themselves"),
        ({"quantile": 0.9}, "several runs"),
    ],
)
def test_what_single_runs_cannot_give_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        td.StochasticKriging(*sample(), **options)


def test_a_bend_that_hardly_stands_out_from_the_noise_is_not_taken_for_a_constant():
    def bend(X):
        return 4 * (X[..., 0] - 0.4) ** 2 - 5

    X, new = np.linspace(0, 1, 8).repeat(10)[:, None], np.linspace(0, 1, 11)[:, None]
    y = np.random.default_rng(0).normal(bend(X), 1.5, (150, len(X)))[..., None]
    default, textbook = (
        td.StochasticKriging(X, y, **options).fit().predict(new)
        for options in ({}, {"noise": "sample"})
    )
    errors = [(fit.mean[..., 0].numpy() - bend(new)).std() for fit in (default, textbook)]
    lower, upper = (end[..., 0].numpy() for end in default.interval(0.9))
    assert errors[0] < 0.95 * errors[1]
    assert ((lower < bend(new)) & (bend(new) < upper)).mean() > 0.87
    assert np.ptp(default.mean.numpy(), axis=1).min() > 0.02


def test_precise_means_get_the_likelihoods_own_estimate():
    X = sample(20)[0].repeat(10, 0)
    y = wavy(X) + np.random.default_rng(0).normal(0, 0.01, len(X))
    default, textbook = (
        td.StochasticKriging(X, y, **options).fit() for options in ({}, {"noise": "sample"})
    )
    close(default.lengthscales, textbook.lengthscales, 1e-3)
