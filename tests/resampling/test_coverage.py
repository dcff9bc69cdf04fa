"""Of 90% intervals, over repetitions that are one batch."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import torchdase as td
from tests.support import close, sample
from torchdase.methods.answers.intervals import Mean

NEW = np.linspace(0.05, 0.95, 10)[:, None]


def covered(estimate, true):
    lower, upper = (end.numpy().reshape(-1, true.size) for end in estimate.interval(0.9))
    return ((lower <= true.ravel()) & (true.ravel() <= upper)).mean()


def curve(X):
    return 1 + X[..., 0] + 2 * X[..., 0] ** 2


def noisy(points, runs, count, law="normal", shared=0.0):
    X, rng = np.linspace(0, 1, points).repeat(runs)[:, None], np.random.default_rng(0)
    own = (
        rng.normal(size=(count, len(X)))
        if law == "normal"
        else rng.exponential(size=(count, len(X))) - 1
    )
    noise = own + shared * np.tile(rng.normal(size=(count, runs)), points)
    streams = np.arange(len(X)) % (runs if shared else len(X))
    return X, (curve(X) + 0.5 * noise)[..., None], streams


@pytest.mark.parametrize("law", ["normal", "exponential"])
def test_stochastic_krigings_bootstrap_covers_values_and_slopes(law):
    X, y, _ = noisy(10, 5, 150, law)
    boot = td.bootstrap(td.StochasticKriging(X, y).fit(), 50)
    assert 0.86 < covered(boot.predict(NEW), curve(NEW)) < 0.95
    assert 0.86 < covered(boot.gradient(NEW), 1 + 4 * NEW) < 0.96


def test_three_common_streams_get_the_wide_interval_that_they_need():
    X, y, streams = noisy(8, 3, 300, shared=2)
    model = td.StochasticKriging(X, y, streams=streams, correlation="gaussian").fit()
    with pytest.warns(td.errors.FitWarning, match="3 streams"):
        assert 0.86 < covered(model.predict(NEW), curve(NEW)) < 0.95


@pytest.mark.parametrize(("runs", "shared"), [(2, 0), (5, 2)])
def test_a_polynomials_bootstrap_covers_where_its_plain_percentiles_do_not(runs, shared):
    X, y, streams = noisy(4, runs, 1000, shared=shared)
    model = td.Polynomial(X, y, 2, streams=streams).fit()
    boot, plain = (td.bootstrap(model, 200, calibrate=flag) for flag in (True, False))
    assert 0.87 < covered(boot.predict(NEW), curve(NEW)) < 0.94
    assert 0.87 < covered(boot.gradient(NEW), 1 + 4 * NEW) < 0.94
    assert covered(plain.predict(NEW), curve(NEW)) < 0.85


def test_plain_intervals_are_the_resamples_percentiles():
    X, y, _ = noisy(6, 5, 1)
    found = td.bootstrap(td.StochasticKriging(X, y[0]).fit(), 199, calibrate=False).predict(NEW)
    close(np.stack(found.interval(0.9)), found.samples.sort(0).values[[9, -10]])


def test_a_slopes_p_value_is_where_its_interval_touches_zero():
    X, y, _ = noisy(6, 5, 1, "exponential")
    slope = td.bootstrap(td.StochasticKriging(X, y[0, :, 0]).fit(), 100).gradient([0.05])
    close(slope.interval(1 - float(slope.p_value))[0], 0, atol=1e-5)


def test_a_smooth_simulator_is_covered_with_the_gaussian_correlation():
    def simulate(X):
        return np.sin(6 * X[..., 0]) + 2 * (X[..., 1] - 0.3) ** 2 + X[..., 0] * X[..., 1]

    X, new = np.stack([sample(20, seed=s)[0] for s in range(40)]), sample(50, seed=99)[0]
    model = td.Kriging(X, simulate(X)[..., None], correlation="gaussian").fit()
    assert 0.83 < covered(model.predict(new), simulate(new)) < 0.95
    assert 0.83 < covered(td.bootstrap(model, 30).predict(new), simulate(new)) < 0.95


def test_monotone_kriging_covers_skewed_runs():
    X, y, _ = noisy(7, 5, 50, "exponential")
    models = (td.StochasticKriging(X, own, monotone="increasing", n_resamples=100) for own in y)
    assert 0.84 < np.mean([covered(own.fit().predict(NEW), curve(NEW)) for own in models]) < 0.97


def test_more_resamples_are_drawn_if_few_have_the_shape(tmp_path):
    X, y, _ = noisy(7, 5, 1)
    y = y[0, :, 0] - curve(X)
    y -= (np.polyfit(X[:, 0], y, 1)[0] + 0.2) * X[:, 0]
    model = td.StochasticKriging(X, y, monotone="increasing", trend="linear", n_resamples=20).fit()
    assert model.acceptance_rate < 0.5
    model.save(tmp_path / "model")
    assert td.load(tmp_path / "model").acceptance_rate == model.acceptance_rate
    boot = td.bootstrap(td.Polynomial(X, y).fit(), 20, monotone="increasing")
    assert boot.n_resamples - boot.n_failed >= 20 > 20 * (1 - boot.n_failed / boot.n_resamples)


def test_a_simulator_that_one_family_suits_far_better_than_the_others_is_covered():
    def simulate(X):
        a, b, c = np.moveaxis(X, -1, 0)
        bowl = 4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2
        return bowl + 16 * np.sqrt(c + 1) * (2 * c - 1) ** 2

    X = np.stack([qmc.LatinHypercube(3, rng=seed).random(30) for seed in range(80)])
    new = qmc.LatinHypercube(3, rng=999).random(256)
    model = td.Kriging(X, simulate(X)[..., None]).fit()
    assert 0.85 < covered(model.predict(new), simulate(new)) < 0.95


@pytest.mark.parametrize(
    ("law", "least", "most"), [(stats.norm(), 0.89, 0.925), (stats.expon(), 0.86, 0.925)]
)
def test_the_interval_of_five_runs_mean_is_near_its_level(law, least, most):
    samples = law.rvs((4000, 5), random_state=0)
    lower, upper = np.array([Mean.of(runs).interval(0.9) for runs in samples]).T
    assert least < np.mean((lower < law.mean()) & (law.mean() < upper)) < most
