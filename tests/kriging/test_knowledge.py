import gpytorch
import numpy as np
import pytest
import torch

import torchdase as td
from tests.support import close, correlation, sample, wavy
from torchdase.errors import FitError, InputError

NEW = sample(300, seed=9)[0]


def slopes(f, X):
    return np.stack([(f(X + h) - f(X - h)) / 2e-6 for h in 1e-6 * np.eye(X.shape[1])], -1)


@pytest.mark.parametrize("trend", ["constant", "quadratic"])
@pytest.mark.parametrize("family", ["gaussian", "matern52"])
def test_a_slope_is_the_limit_of_two_close_values(family, trend):
    X, y = sample(7)
    options = {
        "correlation": family,
        "trend": trend,
        "lengthscales": [0.2, 0.3],
        "process_variance": 2.0,
    }
    enhanced = td.Kriging(X, y, gradients=slopes(wavy, X), **options).fit()
    near = np.vstack([X, *(X + h for h in 1e-4 * np.eye(2))])
    limit = td.Kriging(near, wavy(near), **options).fit().predict(NEW)
    close(enhanced.predict(NEW).mean, limit.mean, atol=2e-3)
    close(enhanced.predict(NEW).std, limit.std, atol=3e-3)
    close(enhanced.gradient(X), slopes(wavy, X), atol=1e-6)


def test_a_point_is_left_out_with_its_slopes_of_which_some_may_be_unknown():
    X, y = sample(9)
    gradients = slopes(wavy, X)
    gradients[::2, 1] = np.nan
    options = {"correlation": "matern52", "lengthscales": 0.5, "process_variance": 1.0}
    left_out = td.Kriging(X, y, gradients=gradients, **options).fit().leave_one_out()
    for i in (0, 1):
        rest = np.arange(9) != i
        alone = (
            td.Kriging(X[rest], y[rest], gradients=gradients[rest], **options).fit().predict(X[i])
        )
        close([left_out.mean[i], left_out.std[i]], [alone.mean[0], alone.std[0]], 1e-6)


def test_gradients_halve_boreholes_error_also_with_log_scales_and_two_outputs():
    problem = td.problems.borehole
    space = {**problem.space, "influence_radius": td.Real(100, 50_000, log=True)}
    X, new = (np.asarray(td.designs.latin_hypercube(space, n, seed=n)) for n in (20, 500))
    gradients = np.stack(
        [(problem(X * (1 + h)) - problem(X * (1 - h))) for h in 1e-6 * np.eye(8)], -1
    ) / (2e-6 * X)
    plain = td.Kriging(X, problem(X), space=space).fit().predict(new).mean.numpy()
    both = td.Kriging(
        X, np.outer(problem(X), [1, -5]), gradients=gradients[:, None] * [[1], [-5]], space=space
    )
    enhanced = both.fit().predict(new).mean.numpy() / [1, -5]
    assert (enhanced - problem(new)[:, None]).std(0).max() < 0.5 * (plain - problem(new)).std()


def queue(seed):
    runs = td.evaluate(td.problems.mm1, {"traffic": np.linspace(0.1, 0.9, 5)}, 5, seed=seed)
    return runs[["traffic"]], runs["y"]


def test_monotone_kriging_is_monotone_and_positive_where_ordinary_kriging_is_not():
    new, wiggles = np.linspace(0.1, 0.9, 100), 0
    for seed in range(6):
        X, y = queue(seed)
        model = td.StochasticKriging(X, y, monotone="increasing", output_bounds=(0, None)).fit()
        prediction = model.predict(new)
        assert (prediction.mean.diff() >= 0).all()
        assert (model.gradient(new) >= 0).all()
        assert (prediction.interval(0.99)[0] >= 0).all()
        assert 0 < model.acceptance_rate <= 1
        ordinary = td.Kriging(
            X[::5], y.groupby(X["traffic"]).mean().to_numpy(), correlation="gaussian"
        )
        wiggles += bool((ordinary.fit().predict(new).mean.diff() < 0).any())
    assert wiggles >= 3
    assert "acceptance rate" in str(model.summary())


def test_a_shape_that_the_data_contradict_is_a_clear_error():
    with pytest.raises(FitError, match="Only 0 of 500 resamples"):
        td.StochasticKriging(*queue(0), monotone="decreasing").fit()
    with pytest.raises(InputError, match="'traffic'"):
        td.StochasticKriging(*queue(0), monotone={"trafic": "increasing"})


def test_intervals_cover_where_the_textbooks_fall_short():
    problems, coverage = [td.problems.ishigami, td.problems.hartmann6, td.problems.borehole], []
    for problem in problems:
        new = np.asarray(td.designs.latin_hypercube(problem.space, 300, seed=99))
        X = np.stack(
            [
                np.asarray(
                    td.designs.latin_hypercube(problem.space, 10 * len(problem.space), seed=200 + s)
                )
                for s in range(6)
            ]
        )
        prediction = td.Kriging(X, problem(X)[..., None]).fit().predict(new)
        true = problem(new)[:, None]
        ends = (prediction.interval(0.9, textbook=textbook) for textbook in (False, True))
        coverage.append(
            [np.mean((low.numpy() < true) & (true < high.numpy())) for low, high in ends]
        )
    honest, textbook = np.mean(coverage, 0)
    assert textbook < 0.82 < 0.84 < honest < 0.95
    close(
        prediction.interval(0.9, textbook=True)[1] - prediction.mean,
        1.644854 * prediction.std,
        1e-6,
    )


def test_inducing_points_give_gpytorchs_covariance_and_its_predictor():
    X, y = sample(80)
    options = {
        "correlation": "matern32",
        "lengthscales": 0.4,
        "process_variance": 2.0,
        "nugget": 0.01,
    }
    model = td.Kriging(X, y, inducing_points=25, **options).fit()
    Z = X[model.snapshot().state.data.inducing]

    def explained(A, B):
        return (
            2
            * correlation("matern32", A, Z, 0.4)
            @ np.linalg.solve(
                correlation("matern32", Z, Z, 0.4), correlation("matern32", Z, B, 0.4)
            )
        )

    K = explained(X, X)
    np.fill_diagonal(K, 2.02)
    with gpytorch.settings.sgpr_diagonal_correction(True):
        close(model.likelihood(model.forward(torch.tensor(X))).covariance_matrix, K, 1e-6, 1e-7)
    residuals, inverse = y - float(model.trend_coefficients), np.linalg.inv(K)
    close(
        model.predict(NEW).mean,
        float(model.trend_coefficients) + explained(NEW, X) @ inverse @ residuals,
        1e-5,
        1e-6,
    )
    close(
        model.predict(NEW).variance,
        2 - (explained(NEW, X) @ inverse * explained(NEW, X)).sum(1),
        0.1,
    )
    close(
        y - model.leave_one_out().mean.numpy(), inverse @ residuals / inverse.diagonal(), 1e-4, 1e-6
    )
    close(
        model.log_likelihood,
        -(residuals @ inverse @ residuals + np.linalg.slogdet(2 * np.pi * K)[1]) / 2,
        1e-6,
    )


def test_too_many_points_are_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr("torchdase.kriging.fitting.multistart.MAX_FITTED", 300)
    X, y = sample(30_000)
    with pytest.raises(InputError, match=r"36 GB.*inducing_points"):
        td.Kriging(X, y)
    model = td.Kriging(X, y, inducing_points=150).fit()
    close(model.predict(NEW).mean, wavy(NEW), atol=1e-3)
