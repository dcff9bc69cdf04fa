import numpy as np
import pytest
import scipy.stats

import torchdase as td
from tests.support import close

NEW = np.linspace(0.02, 0.98, 25)[:, None]


def rising(X):
    return 1 + X[..., 0] + 2 * X[..., 0] ** 2


def grid(points, runs):
    return np.linspace(0, 1, points).repeat(runs)[:, None]


def means(model):
    return model.fit().predict(NEW).mean[..., 0].numpy()


@pytest.mark.parametrize("points", [6, 20])
def test_exponential_noise_leaves_the_mean_unbiased(points):
    X = grid(points, 10)
    y = (rising(X) * np.random.default_rng(0).exponential(size=(150, len(X))))[..., None]
    known = td.StochasticKriging.from_summary(
        X[::10], y.reshape(150, -1, 10, 1).mean(2), mean_variances=rising(X[::10]) ** 2 / 10
    )
    models = td.StochasticKriging(X, y), td.StochasticKriging(X, y, noise="sample"), known
    default, sample, best = ((means(own) / rising(NEW)).mean() - 1 for own in models)
    # Smoothing towards a constant trend leaves some bias even with the true variances.
    assert abs(default) < abs(best) + 0.02
    assert sample < best - 0.04


def test_counts_that_are_equal_by_luck_are_not_taken_for_exact():
    X = grid(15, 5)
    y = np.random.default_rng(0).poisson(0.2 * rising(X), size=(100, len(X)))[..., None]
    assert abs((means(td.StochasticKriging(X, y)) / (0.2 * rising(NEW))).mean() - 1) < 0.12


def test_a_point_without_noise_stays_exact():
    X = grid(9, 4)
    y = rising(X) + X[:, 0] * np.random.default_rng(0).normal(size=len(X))
    close(td.StochasticKriging(X, y).fit().predict([[0.0]]).mean, 1, 1e-6)


def test_a_mean_that_rises_with_shared_noise_is_not_smoothed_away():
    X, rng = grid(10, 5), np.random.default_rng(0)
    noise = 0.9 * np.tile(rng.normal(size=(150, 5)), 10) + 0.4 * rng.normal(size=(150, 50))
    y = rising(X) ** 2 * (1 + 0.3 * noise)
    model = td.StochasticKriging(X, y[..., None], streams=np.tile(np.arange(5), 10))
    assert abs((means(model) / rising(NEW) ** 2).mean() - 1) < 0.03
    close(model.predict(NEW).noise_variance.mean() / (0.0873 * rising(NEW) ** 4).mean(), 1, 0.2)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["kriging", "polynomial", "logarithms"])
def test_a_future_runs_interval_has_the_shape_of_the_noise(kind, sign):
    X = grid(10, 20)
    errors = np.random.default_rng(0).exponential(size=(40, len(X)))
    y = (10 + rising(X) + sign * errors)[..., None]
    transform = "log" if kind == "logarithms" else None
    model = (
        td.StochasticKriging(X, y)
        if kind == "kriging"
        else td.Polynomial(X, y, 2, transform=transform)
    )
    ends = model.fit().predict(NEW).interval(0.8, future_run=True)
    short, long = (sign * (end[..., 0].numpy() - 10 - rising(NEW)) for end in ends[::sign])
    misses = scipy.stats.expon.cdf(short).mean(), scipy.stats.expon.sf(long).mean()
    close(misses, 0.1, atol=0.045)
