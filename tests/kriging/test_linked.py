"""Multi-fidelity Kriging and co-Kriging, against dense formulas and known functions."""

import copy
import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.stats import multivariate_normal, norm, qmc

import torchdase as td
from tests.support import close
from torchdase.errors import InputError, NotFittedError
from torchdase.kriging.linked.couplings import Candidates, Coupling
from torchdase.kriging.linked.estimation import Parents, Regression

NEW = np.random.default_rng(1).random((200, 2))


def design(n, seed=0):
    return qmc.LatinHypercube(2, rng=seed).random(n)


def cheap(X):
    return np.sin(7 * X[:, 0]) * np.cos(3 * X[:, 1]) + X[:, 1]


def fine(X):
    return 2 * cheap(X) + X[:, 0] ** 2 - 3


def error(model, true=fine, column=None):
    mean = model.predict(NEW).mean.numpy()
    return np.sqrt(np.mean(((mean if column is None else mean[:, column]) - true(NEW)) ** 2))


def two_levels(**options):
    A, B = design(30), design(8, 1)
    return td.MultiFidelityKriging([A, B], [cheap(A), fine(B)], **options).fit()


def two_outputs(missing=True, **options):
    Y = pd.DataFrame({"b": fine(X := design(28)), "a": cheap(X)})
    Y.loc[: 17 if missing else -1, "b"] = np.nan
    return td.CoKriging(X, Y, **options).fit()


def matern32(coupling, A, B):
    t = 3**0.5 * np.linalg.norm((A[:, None] - B) / np.exp(coupling.parameters), axis=-1)
    return coupling.variance * (1 + t) * np.exp(-t)


def textbook(parent, child, runs, y, new):
    """One candidate's mean and covariance. `runs` and `new` are the child's and parent's points."""
    rho = sum(child.slopes)

    def covariance(b, a, other_b, other_a):
        of_child = rho**2 * matern32(parent, b, other_b) + matern32(child, b, other_b)
        return np.block(
            [
                [of_child, rho * matern32(parent, b, other_a)],
                [rho * matern32(parent, a, other_b), matern32(parent, a, other_a)],
            ]
        )

    F, f = (np.eye(2).repeat([*map(len, points)], 0) for points in (runs, new))
    system = np.block([[covariance(*runs, *runs), F], [F.T, np.zeros((2, 2))]])
    right = np.hstack([covariance(*new, *runs), f])
    weights = np.linalg.solve(system, right.T).T
    return weights[:, :-2] @ y, covariance(*new, *new) - weights @ right.T


def test_the_joint_posterior_is_the_mixture_of_the_textbook_ones():
    X = design(28)
    Y = pd.DataFrame({"b": np.where(np.arange(28) < 22, np.nan, fine(X)), "a": cheap(X)})
    model = td.CoKriging(X, Y, correlation="matern32", noisy=False).fit()
    parent, *children = model._couplings
    assert len(children) > 1
    unit, new = ((points - X.min(0)) / np.ptp(X, axis=0) for points in (X, NEW[:3]))
    outputs = fine(X[22:]), cheap(X)
    y = np.concatenate([(values - values.mean()) / values.std(ddof=1) for values in outputs])
    offset = np.repeat([values.mean() for values in outputs], 3)
    scale = np.repeat([values.std(ddof=1) for values in outputs], 3)
    mean, second_moment = 0, 0
    for child in children:
        centre, spread = textbook(parent, child, (unit[22:], unit), y, (new, new))
        mean += child.weight * centre
        second_moment += child.weight * (spread + np.outer(centre, centre))
    covariance = (second_moment - np.outer(mean, mean)) * np.outer(scale, scale)
    posterior = model.posterior(torch.tensor(NEW[:3]))
    close(posterior.mean.T.ravel(), offset + scale * mean, atol=1e-6)
    close(posterior.distribution.covariance_matrix, covariance, atol=1e-6)
    close(model.predict(NEW[:3]).mean, posterior.mean, atol=1e-6)
    close(model.predict(NEW[:3]).variance, posterior.variance, atol=1e-6)
    close(model["b"].mean(torch.tensor(NEW[:3]))[:, 0], posterior.mean[:, 0], atol=1e-6)


def test_a_coupling_s_likelihood_is_that_of_all_runs_over_that_of_its_parent_s():
    A, B = design(30), design(8, 1)
    model = two_levels(correlation="matern32", noisy=False)
    parent, *children = model._couplings
    runs = model._state.runs
    unit, y = runs.cube(runs.X).numpy(), runs.y.numpy()
    is_fine = runs.task.numpy() == 1

    def restricted(K, F, y):
        contrasts = null_space(F.T)
        density = multivariate_normal(cov=contrasts.T @ K @ contrasts, allow_singular=True)
        constants = len(contrasts.T) * np.log(2 * np.pi) - np.linalg.slogdet(F.T @ F)[1]
        return density.logpdf(contrasts.T @ y) + constants / 2

    of_parent = restricted(
        matern32(parent, unit[: len(A)], unit[: len(A)]), np.ones((len(A), 1)), y[: len(A)]
    )
    expected = []
    for child in children:
        loading = np.where(is_fine, child.slopes[0], 1)
        K = np.outer(loading, loading) * matern32(parent, unit, unit)
        K[-len(B) :, -len(B) :] += matern32(child, unit[is_fine], unit[is_fine])
        expected.append(restricted(K, np.c_[~is_fine, is_fine] * 1.0, y) - of_parent)
    parents = Parents.at(runs.only([1]).X, [0], model._fitter.state(runs, [0], [parent]))
    regression = Regression(1, runs.only([1]), parents, seed=0, n_starts=1)
    close(regression.log_likelihoods(children), expected, atol=1e-3)


def test_a_sample_of_the_candidates_keeps_each_coupling_s_weight():
    shares = [0.6, 0.3, 0.1]
    couplings = [
        Coupling(task, [], [], "gaussian", [0.0], 1.0, 0.0, share)
        for task in range(8)
        for share in shares
    ]
    _, choice, weights = Candidates.of(couplings, 64)
    assert len(weights) <= 64
    close(np.bincount(choice.ravel(), weights.repeat(8)), shares * 8, atol=1 / 64)


def test_six_fine_runs_learn_from_a_cheap_level_that_is_only_roughly_right():
    def bowl(X, stretch=1.0):
        return (stretch * (X[:, 0] - 0.45)) ** 2 + 1.5 * (X[:, 1] - 0.55) ** 2

    errors = []
    for seed in range(10):
        A, B = design(20, seed), design(6, seed + 50)
        rough = bowl(A, 0.6) + 0.7 * (A[:, 0] - 0.5) * (A[:, 1] - 0.5)
        model = td.MultiFidelityKriging([A, B], [rough, bowl(B)]).fit()
        errors.append([error(model, bowl), error(td.Kriging(B, bowl(B)).fit(), bowl)])
    assert np.divide(*np.mean(errors, 0)) < 0.5


def test_intervals_cover_with_five_fine_runs():
    def wave(X):
        return (6 * X[:, 0] - 2) ** 2 * np.sin(12 * X[:, 0] - 4)

    inside = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        B = qmc.LatinHypercube(1, rng=rng).random(5)
        A = np.vstack([qmc.LatinHypercube(1, rng=rng).random(7), B])
        model = td.MultiFidelityKriging([A, B], [wave(A) / 2 + 10 * A[:, 0], wave(B)]).fit()
        lower, upper = (end.numpy() for end in model.predict(NEW[:, :1]).interval(0.9))
        inside.append(np.mean((lower < wave(NEW)) & (wave(NEW) < upper)))
    assert np.mean(inside) > 0.85


def test_a_useless_middle_level_does_not_cut_off_the_cheap_one():
    A, M, B = design(30), design(15, 2), design(8, 1)
    y = [cheap(A), np.cos(9 * M[:, 1] - 4 * M[:, 0]), fine(B)]
    model = td.MultiFidelityKriging([A, M, B], y).fit()
    assert error(model) < 1.2 * error(two_levels())
    assert model.summary().to_frame().loc["weight of coupling to level 0", "level 2"] > 0.95


def test_a_stored_model_with_several_couplings_predicts_as_it_did():
    folder = Path(__file__).parents[1] / "fixtures" / "weighted-couplings"
    expected = json.loads((folder / "predictions.json").read_text())
    prediction = td.load(folder / "multi_fidelity.safetensors").predict(expected["X"])
    close(prediction.mean, expected["mean"], 1e-6)
    close(prediction.variance, expected["variance"], 1e-5)


@pytest.mark.parametrize("nested", [True, False])
def test_a_cheap_level_helps_and_the_last_is_interpolated(nested):
    A = design(40)
    B = A[:8] if nested else design(8, 1)
    model = td.MultiFidelityKriging([A, B], [cheap(A), fine(B)]).fit()
    assert error(model) < 0.05 * error(td.Kriging(B, fine(B)).fit())
    close(model.predict(B).mean, fine(B), atol=1e-3)
    assert error(model.level(0), cheap) < 0.02


def test_three_levels_with_several_outputs_and_a_category():
    def table(n, level):
        X = pd.DataFrame(design(n, level), columns=["a", "b"]).assign(rule=np.resize(["x", "y"], n))
        values = cheap(X[["a", "b"]].to_numpy()) * (1 + level) + level * X["a"] + (X["rule"] == "y")
        return X, pd.DataFrame({"u": values, "v": 5 - values})

    X, y = zip(*map(table, (70, 20, 10), range(3)), strict=True)
    new, true = table(50, 2)
    close(td.MultiFidelityKriging(X, y).fit().predict(new).mean, true, atol=0.15)


def test_a_useless_level_is_ignored_and_that_is_said():
    A, B = design(40), design(15, 1)
    model = td.MultiFidelityKriging([A, B], [np.cos(9 * A[:, 1] - 4 * A[:, 0]), fine(B)]).fit()
    assert error(model) <= 1.1 * error(td.Kriging(B, fine(B)).fit())
    assert "No coupling was found for level 1" in str(model.summary())


@pytest.mark.parametrize("replications", [1, 5])
def test_noisy_levels_are_smoothed(replications):
    errors = []
    for seed in range(4):
        rng, sizes = np.random.default_rng(seed), (240 // replications, 30)
        A, B = (design(n, seed + i).repeat(replications, 0) for i, n in enumerate(sizes))
        y = [f(X) + 0.2 * rng.normal(size=len(X)) for f, X in ((cheap, A), (fine, B))]
        model = td.MultiFidelityKriging([A, B], y).fit()
        errors.append([error(model), error(td.StochasticKriging(B, y[1]).fit())])
    assert np.divide(*np.mean(errors, 0)) < 0.85
    close(model.level(0).predict(NEW).noise_variance.mean().sqrt(), 0.2, rtol=0.2)


def test_a_missing_output_is_learnt_from_the_other():
    model, X = two_outputs(), design(28)[18:]
    assert error(model, column=0) < 0.2 * error(td.Kriging(X, fine(X)).fit())
    table = model.summary().to_frame()
    close(table.loc["slope on a", "b"], 2, rtol=0.05)
    close(table.loc["weight of coupling to a", "b"], 1, atol=0.01)
    true = np.corrcoef(cheap(design(28)), fine(design(28)))
    close(model.output_correlation(), true, atol=0.01)
    with pytest.raises(InputError, match=r"model\['b'\]"):
        td.validate(model)
    assert td.validate(model["b"]).to_frame().loc["leave-one-out R²", "b"] > 0.9


def test_outputs_that_share_no_run_still_inform_each_other():
    X = design(50)
    Y = (
        np.where(np.arange(50)[:, None] < 40, [[1, np.nan]], [[np.nan, 1]])
        * np.c_[cheap(X), fine(X)]
    )
    assert error(td.CoKriging(X, Y).fit(), column=1) < 0.05


def test_intervals_cover():
    inside = []
    for seed in range(16):
        w = np.random.default_rng(seed).normal(size=(2, 2)) * 3
        A, B = design(22, seed), design(10, seed + 99)

        def true(X, w=w):
            return np.sin(X @ w[0]) + 0.2 * np.abs(X @ w[1] - w[1].mean()) ** 1.5

        model = td.MultiFidelityKriging([A, B], [np.sin(A @ w[0]), true(B)]).fit()
        lower, upper = (end.numpy() for end in model.predict(NEW).interval(0.9))
        inside.append(np.mean((lower < true(NEW)) & (true(NEW) < upper)))
    assert 0.83 < np.mean(inside) < 0.96


@settings(max_examples=5)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.sampled_from([-1, 1]))
def test_units_and_order_do_not_matter(scale, shift, sign):
    A, B, options = design(30)[::-1], design(8, 1)[::-1], {"correlation": "matern52"}
    y = [shift - cheap(A) / scale, sign * scale * fine(B) + shift]
    found = td.MultiFidelityKriging([scale * A, scale * B], y, **options).fit().predict(scale * NEW)
    close((found.mean - shift) / scale * sign, two_levels(**options).predict(NEW).mean, atol=2e-3)


def test_leave_one_out_drops_a_point_from_every_response():
    model, X = two_outputs(False, correlation="matern32"), design(28)
    others = td.CoKriging(X[1:], np.c_[fine(X), cheap(X)][1:], correlation="matern32").fit()
    errors = [
        own - np.r_[fine(X[:1]), cheap(X[:1])]
        for own in (model.leave_one_out().mean[0].numpy(), others.predict(X[0]).mean[0].numpy())
    ]
    close(*errors, rtol=0.2)


@pytest.mark.parametrize("make", [two_levels, lambda **options: two_outputs(False, **options)])
def test_autograd_reaches_the_new_points(make):
    model, X = make(correlation="matern52"), torch.tensor(NEW[:3], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model.predict(x).mean, X, eps=1e-4, atol=1e-4)
    assert torch.autograd.gradcheck(lambda x: model.posterior(x).variance, X, eps=1e-4, atol=1e-4)
    (slopes,) = torch.autograd.grad(model.predict(X).mean.reshape(3, -1)[:, 0].sum(), X)
    close(model.gradient(NEW[:3]).reshape(3, -1, 2)[:, 0], slopes, atol=1e-6)


def test_autograd_reaches_the_runs():
    A, B = design(30), design(8, 1)
    y = [torch.tensor(cheap(A), requires_grad=True), torch.tensor(fine(B), requires_grad=True)]
    model = td.MultiFidelityKriging([A, B], y, correlation="matern32").fit()
    weights = torch.autograd.grad(model.predict(NEW[0]).mean.sum(), y)
    # An unbiased predictor's weights add up to 1 on its own level, and to 0 on the others.
    close([own.sum() for own in weights], [0, 1], atol=1e-6)
    assert weights[0].abs().max() > 0.1


def test_botorch_takes_co_kriging():
    model, X = two_outputs(), torch.tensor(design(28))
    objective = LinearMCObjective(torch.tensor([1.0, -1.0], dtype=torch.float64))
    criterion = qLogNoisyExpectedImprovement(model, X[:5], objective=objective, cache_root=False)
    points = torch.tensor(NEW[:8]).view(4, 2, 2).requires_grad_()
    criterion(points).sum().backward()
    assert points.grad.abs().sum() > 0
    assert model.posterior(points, output_indices=[1]).rsample(torch.Size([3])).shape == (
        3,
        4,
        2,
        1,
    )


@pytest.mark.parametrize("make", [two_levels, two_outputs])
def test_it_is_saved_and_copied_whole(make, tmp_path):
    (model := make()).save(tmp_path / "m")
    expected = model.predict(NEW[:5]).interval()[1]
    for other in (td.load(tmp_path / "m"), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert type(other) is type(model)
        close(other.predict(NEW[:5]).interval()[1], expected)


def test_the_analyses_take_it(tmp_path):
    model, box = two_levels(), [(0, 1)] * 2
    true = td.sobol(td.vectorized(lambda X: fine(X.numpy())), box, 512)
    close(td.sobol(model, box, 512).total, true.total, atol=0.03)
    close(td.risk(model, box, 4096).mean().value, fine(design(4096)).mean(), atol=0.02)
    assert td.validation.cross_validate(model, 4).mean.shape == (8,)
    boot = td.bootstrap(model, 200)
    widths = [
        (upper - lower).square().mean().sqrt()
        for lower, upper in (own.predict(NEW).interval() for own in (boot, model))
    ]
    close(*widths, rtol=0.3)
    close(boot.gradient(NEW[:3]).mean, model.gradient(NEW[:3]))
    world = {"x1": (0, 1), "x2": td.Uncertain(norm(0.5, 0.05))}
    found = td.DualResponse(model, world).fit().evaluate({"x1": 0.3})
    close(
        found.mean,
        fine(np.c_[np.full(999, 0.3), norm(0.5, 0.05).ppf(np.linspace(0.001, 0.999, 999))]).mean(),
        atol=0.02,
    )
    td.write_report(two_outputs(), tmp_path / "r.html")
    assert "b depends most on x2" in (tmp_path / "r.html").read_text()


def test_the_picture_has_every_level():
    A = np.linspace(0, 1, 11)
    axes = (
        td.MultiFidelityKriging([A, A[2:9:2]], [np.sin(6 * A), 2 * np.sin(6 * A[2:9:2])])
        .fit()
        .plot()
    )
    curves = {line.get_label(): line.get_xydata().T for line in axes.lines}
    close(curves["level 0"][1], np.sin(6 * curves["level 0"][0]), atol=0.01)
    assert np.ptp(curves["prediction"][0]) == 1
    plt.close(axes.figure)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda X: td.MultiFidelityKriging(X, cheap(X)), "lists of the same"),
        (lambda X: td.MultiFidelityKriging([X, X[:2]], [cheap(X), [1, 2]]), "level 1 needs 3"),
        (lambda X: td.MultiFidelityKriging([X, X[:, :1]], [cheap(X)] * 2), "2 inputs"),
        (lambda X: td.MultiFidelityKriging([X, X], [cheap(X)[1:], cheap(X)]), r"y\[0\] has shape"),
        (lambda X: td.CoKriging(X, cheap(X)), "a column for each"),
        (lambda X: td.CoKriging(X, X * [1, np.nan]), "y2 needs 3"),
        (lambda X: td.CoKriging(X, X * [1, np.inf]), "finite"),
        (lambda X: td.CoKriging(X, X, correlation="power_exponential"), "built-in"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make(design(9))


def test_constant_and_duplicate_outputs_do_no_harm():
    X = design(15)
    model = td.CoKriging(X, np.c_[np.ones(15), cheap(X), cheap(X), 3 * cheap(X)])
    with pytest.raises(NotFittedError):
        model.predict(X)
    found = model.fit().predict(NEW)
    close(found.mean[:, 0], np.ones(200), atol=1e-6)
    close(found.mean[:, 3], 3 * found.mean[:, 1], atol=1e-3)
    assert found.interval()[1].isfinite().all()


def test_four_fine_runs_give_a_narrower_interval_than_the_outputs_range():
    A, B = np.linspace(0, 1, 12), np.array([0.05, 0.4, 0.6, 0.95])
    y = [(6 * x - 2) ** 2 * np.sin(12 * x - 4) for x in (A, B)]
    model = td.MultiFidelityKriging([A, B], [y[0] / 2 + 10 * A, y[1]]).fit()
    lower, upper = model.predict([0.75]).interval()
    assert lower < -5.993 < upper < lower + np.ptp(y[1])
