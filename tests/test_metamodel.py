"""Models from outside the package: a `CustomMetamodel`, and BoTorch's own."""

import numpy as np
import pytest
import scipy.stats
import torch
from botorch import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Log
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib.figure import Figure

import torchdase as td
from examples.custom_metamodel import CubicSpline
from tests.support import close, replicated, sample
from torchdase.errors import InputError

SQUARE, NEW = [(0, 1)] * 2, sample(4, seed=5)[0]


class Plane(td.CustomMetamodel):
    def refit(self, X, y):
        beta = np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), y.numpy())[0]
        return lambda points: beta[0] + points.detach().numpy() @ beta[1:]


def test_every_kind_is_a_metamodel():
    for kind in (td.Kriging, td.Polynomial, Plane):
        assert isinstance(kind(*sample()), td.Metamodel)
    with pytest.raises(InputError, match="fitted metamodel"):
        td.bootstrap("model")


@pytest.mark.parametrize("runs", [1, 6])
def test_a_custom_plane_is_validated_as_the_polynomial_is(runs):
    X, y = replicated(14, runs)
    y = np.column_stack([y, y**2])
    ours, theirs = Plane(X, y), td.Polynomial(X, y).fit()
    close(td.validate(ours).to_frame(), td.validate(theirs).to_frame(), 1e-5)
    close(*(td.validation.cross_validate(own, 4).mean for own in (ours, theirs)))


def test_a_custom_plane_is_bootstrapped_as_the_polynomial_is():
    X, y = replicated(14, 6)
    ours, theirs = (
        td.bootstrap(own, 200).predict(NEW) for own in (Plane(X, y), td.Polynomial(X, y).fit())
    )
    close(ours.samples, theirs.samples)
    close(ours.mean - ours.interval()[0], theirs.mean - theirs.interval()[0], 0.06)
    with pytest.raises(InputError, match="uses torch"):
        td.bootstrap(Plane(X, y), 5).gradient(NEW)
    with pytest.raises(InputError, match="coefficients"):
        td.validation.influence(Plane(X, y))


def test_the_example_gets_sensitivity_gradients_plots_and_a_report(tmp_path):
    X = sample(60)[0]
    model = CubicSpline(X, 2 * X[:, 0] + X[:, 1] ** 2, smoothing=1e-6)
    # The variances of the two terms are 1/3 and 4/45.
    close(td.sobol(model, SQUARE).first_order, [15 / 19, 4 / 19], atol=0.01)
    close(td.bootstrap(model, 20).gradient([0.5, 0.5]).mean, [[2, 1]], atol=0.02)
    assert (
        td.validation.compare([model, td.Polynomial(X, 2 * X[:, 0] + X[:, 1] ** 2).fit()]).index[0]
        == "0: CubicSpline"
    )
    line = model.plot(Figure().subplots(), inputs="x1", at={"x2": 0.5}).lines[0]
    close(line.get_ydata(), 2 * line.get_xdata() + 0.25, atol=0.01)
    td.write_report(model, tmp_path / "report.html")
    assert "depends most on x1" in (tmp_path / "report.html").read_text()


def gp(X, y, **options):
    model = SingleTaskGP(torch.tensor(X), torch.tensor(y).view(len(X), -1), **options)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def additive(X):
    return 1 + 2 * X[..., 0] + X[..., 1] ** 2


MODELS = {
    "single": lambda X: gp(X, additive(X)),
    "log": lambda X: gp(X, additive(X), outcome_transform=Log()),
    "list": lambda X: ModelListGP(gp(X, additive(X)), gp(X, X[:, 0])),
    "exact": lambda X: GenericDeterministicModel(lambda x: additive(x)[..., None]),
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_botorch_model_gets_sobol_indices_and_risk(name):
    model = MODELS[name](sample(40)[0])
    output, before = "y1" if name == "list" else None, torch.get_rng_state()
    close(td.sobol(model, SQUARE, 1024, output=output).total, [15 / 19, 4 / 19], atol=0.02)
    # 2x + u² > 2 where x > 1 − u²/2, which has probability 1/6.
    close(
        td.risk(model, SQUARE, 4096, above=3, output=output).probability().value, 1 / 6, atol=0.01
    )
    assert torch.equal(before, torch.get_rng_state())


def test_the_intervals_have_the_botorch_models_own_uncertainty():
    model = gp(*sample(8))
    points = torch.tensor(sample(300, seed=1)[0])
    std = model.posterior(points).distribution.covariance_matrix.mean().sqrt().item()
    _, lower, upper = td.risk(model, SQUARE, 2**14).mean()
    close(upper - lower, 2 * 1.645 * std, 0.25)
    with pytest.raises(InputError, match="give their space"):
        td.sobol(model)
    with pytest.raises(InputError, match="3 inputs"):
        td.sobol(model, [(0, 1)] * 3)


@pytest.mark.parametrize("kind", ["botorch", "spline", "radial", "separable"])
def test_a_fitted_model_serves_in_dual_response(kind):
    space = {"d": (0, 1), "e": td.Uncertain(scipy.stats.uniform())}
    X = sample(40)[0]
    y = (X[:, 0] - 0.8) ** 2 + X[:, 0] * (X[:, 1] - 0.5)
    model = {
        "botorch": lambda: gp(X, y),
        "spline": lambda: CubicSpline(X, y, smoothing=1e-8),
        "radial": lambda: td.Kriging(X, y, correlation="matern52").fit(),
        "separable": lambda: td.Kriging(X, y, correlation="gaussian").fit(),
    }[kind]()
    dual = td.DualResponse(model, space, n_environments=64).fit()
    # The deviation is d/√12.
    solution = dual.solve(td.robust.MinMean(max_std=0.5 / 12**0.5))
    close([solution.x["d"], solution.mean], [0.5, 0.09], atol=0.015)
    lower, upper = solution.interval().iloc[0, -2:]
    assert lower - 0.005 < 0.09 < upper + 0.005 < lower + 0.05
    close(dual.frontier(max_std=[0.5 / 12**0.5], n_resamples=8).mean, [solution.mean], atol=1e-4)
    assert td.DualResponse(X, y, model, space=space).fit().model is model
