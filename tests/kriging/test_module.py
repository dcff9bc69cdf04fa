"""What a user does to the GPyTorch module is heeded by every method, or refused."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, LogNormalPrior

import torchdase as td
from tests.support import close, replicated, sample
from torchdase.errors import FitWarning, InputError, NotFittedError

NEW = torch.tensor(sample(5, seed=5)[0])


def matern(**options):
    return td.Kriging(*sample(15), correlation="matern52", **options)


def marginal(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def adam(model, steps=60):
    likelihood, optimizer = marginal(model.train()), torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        (-likelihood(model(*model.train_inputs), model.train_targets).sum()).backward()
        optimizer.step()
    return model.eval()


def scipy_fit(model):
    return fit_gpytorch_mll(marginal(model), optimizer=fit_gpytorch_mll_scipy).model


ROUTES = {
    "fit": lambda model: model.fit(),
    "botorch": lambda model: fit_gpytorch_mll(marginal(model)).model,
    "scipy": scipy_fit,
    "adam": adam,
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_heeds_the_options(route):
    model = matern(lengthscales=[0.4, None], lengthscale_bounds=(0.1, 0.45), nugget=1e-3)
    start = model.covar_module.outputscale.item()
    ROUTES[route](model)
    close(model.lengthscales, [0.4, 0.45])
    close(model.nugget, 1e-3)
    best = matern(
        lengthscales=[0.4, 0.45], nugget=1e-3, estimator="reml" if route == "fit" else "ml"
    )
    close(model.process_variance, best.fit().process_variance, 0.03)
    assert abs(start / model.process_variance - 1) > 0.1


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_heeds_frozen_parameters_and_constraints(route):
    model = matern(nugget=1e-3)
    model.covar_module.base_kernel.register_constraint("raw_lengthscale", Interval(0.1, 0.25))
    model.covar_module.raw_outputscale.requires_grad_(False)
    before = model.covar_module.raw_outputscale.clone()
    ROUTES[route](model)
    assert torch.equal(model.covar_module.raw_outputscale, before)
    close(model.covar_module.base_kernel.lengthscale, [[0.25, 0.25]], 0.03)


@pytest.mark.parametrize("seed", range(8))
def test_botorchs_fit_copes_with_smooth_data(seed):
    X = sample(30, seed=seed)[0]
    model = td.Kriging(X, X[:, 0] ** 2 + np.sin(X[:, 1]), correlation="gaussian")
    fit_gpytorch_mll(marginal(model))
    close(model.predict(NEW).mean, NEW[:, 0] ** 2 + NEW[:, 1].sin(), atol=1e-3)


def test_fit_finds_the_mode_of_gpytorchs_own_posterior():
    X, y = replicated(30, 1)
    model = td.Kriging(X, 10 * y, correlation="matern52", estimator="ml", nugget="fit")
    kernel, noise = model.covar_module, model.likelihood.second_noise_covar
    kernel.base_kernel.register_prior("length", GammaPrior(30.0, 100.0), "lengthscale")
    kernel.register_prior("scale", LogNormalPrior(5.0, 0.1), "outputscale")
    noise.register_prior("noise_prior", LogNormalPrior(0.0, 0.2), "noise")
    likelihood = marginal(model.fit().train())
    (30 * likelihood(model(*model.train_inputs), model.train_targets)).backward()
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 0.02
    close(model.process_variance, np.exp(5), 0.3)


def test_settings_hold_in_resamples_folds_and_derived_models():
    X, y = sample(15)
    model = td.Kriging(X, np.column_stack([y, y**2]), correlation="matern52", nugget="fit").fit()
    model.covar_module.base_kernel.raw_lengthscale.requires_grad_(False)
    model.likelihood.second_noise_covar.register_constraint("raw_noise", GreaterThan(0.05))
    lengthscales = model.lengthscales
    table = td.bootstrap(model.fit(), 20).to_frame()
    close(table["lengthscale x1"].to_numpy().reshape(20, 2), lengthscales[:, 0].expand(20, 2))
    assert (table["nugget"] * table["process variance"]).min() >= 0.05
    close(model.subset_output([1]).fit().lengthscales, lengthscales[1:])
    close(model.add([[0.5, 0.5]], [[0.0, 0.0]]).fit().lengthscales, lengthscales)
    free = td.Kriging(X, np.column_stack([y, y**2]), correlation="matern52").fit()
    spreads = [td.validation.cross_validate(own, 3).variance.mean() for own in (model, free)]
    assert spreads[0] != spreads[1]


def test_a_nugget_that_is_set_by_hand_stays():
    model = matern().fit()
    model.likelihood.second_noise = 0.02
    close(model.fit().nugget * model.process_variance, 0.02, 1e-6)


def test_freezing_the_whole_model_leaves_its_intervals():
    model = matern().fit()
    expected = model.predict(NEW).interval()
    close(model.requires_grad_(False).predict(NEW).interval()[1], expected[1])
    with pytest.warns(FitWarning, match="frozen"):
        model.fit()


@pytest.mark.parametrize("scaled", [True, False])
def test_a_replaced_kernel_is_fitted_used_and_saved(scaled, tmp_path):
    model, kernel = matern(estimator="ml"), MaternKernel(1.5, ard_num_dims=2)
    model.covar_module = ScaleKernel(kernel) if scaled else kernel
    fixed = {} if scaled else {"process_variance": 1.0}
    expected = td.Kriging(*sample(15), correlation="matern32", estimator="ml", **fixed).fit()
    close(model.fit().predict(NEW).mean, expected.predict(NEW).mean, atol=1e-3)
    close(model.lengthscales, expected.lengthscales, 0.02)
    assert td.bootstrap(model, 5).n_failed == 0
    with pytest.warns(FitWarning, match="priors, constraints"):
        model.save(tmp_path / "model")
    loaded = td.load(tmp_path / "model", correlation=MaternKernel(1.5, ard_num_dims=2))
    close(loaded.predict(NEW).variance, model.predict(NEW).variance)


def test_what_cannot_be_heeded_is_refused():
    X, y = sample(10)
    model = td.Kriging(X, np.column_stack([y, y])).fit()
    model.covar_module = ScaleKernel(RBFKernel())
    with pytest.raises(InputError, match="batch_shape"):
        model.predict(NEW)
    model = matern()
    model.mean_module.coefficients.requires_grad_(False)
    with pytest.raises(InputError, match="least squares"):
        model.fit()
    model.likelihood = gpytorch.likelihoods.GaussianLikelihood()
    with pytest.raises(InputError, match="cannot be replaced"):
        model.fit()


class Deep(gpytorch.kernels.Kernel):
    def __init__(self):
        super().__init__()
        layers = (torch.nn.Linear(2, 2), torch.nn.Dropout(0.1), torch.nn.Tanh())
        self.features = torch.nn.Sequential(*layers, gpytorch.utils.grid.ScaleToBounds(-1, 1))
        self.base = MaternKernel()

    def forward(self, x1, x2, **options):
        first = self.features(x1)
        second = first if torch.equal(x1, x2) else self.features(x2)
        return self.base.forward(first, second, **options)


@pytest.mark.filterwarnings("ignore::torchdase.errors.FitWarning")
@pytest.mark.parametrize("route", ["fit", "adam"])
def test_a_deep_kernel_predicts_each_point_as_the_live_module_does(route, tmp_path):
    torch.manual_seed(0)
    model = td.Kriging(*sample(15), correlation=Deep(), nugget=1e-3)
    model = model.fit(n_starts=1) if route == "fit" else adam(model, 20)
    together = model.predict(NEW).mean
    close(torch.cat([model.predict(x).mean for x in NEW]), together)
    with torch.no_grad():
        kernel, X = model.covar_module, model.cube(model.train_inputs[0])
        inverse = (kernel(X).to_dense() + model.likelihood.noise.diag()).inverse()
        level = inverse.sum(0) @ model.train_targets / inverse.sum()
        weights = inverse @ (model.train_targets - level)
        close(together, level + kernel(model.cube(NEW), X).to_dense() @ weights, 1e-6)
    model.save(tmp_path / "model")
    close(td.load(tmp_path / "model", correlation=Deep()).predict(NEW).mean, together)


def test_a_state_dict_makes_a_whole_model():
    fitted, fresh = (td.StochasticKriging(*replicated(m=4)) for _ in range(2))
    copy.deepcopy(fresh).load_state_dict(fresh.state_dict())
    with pytest.raises(NotFittedError):
        fresh.load_state_dict(fresh.state_dict()), fresh.predict(NEW)
    fresh.load_state_dict(fitted.fit().state_dict())
    found, expected = fresh.predict(NEW), fitted.predict(NEW)
    close(found.interval(future_run=True)[1], expected.interval(future_run=True)[1], 1e-9)
    close(fresh.fit().process_variance, fitted.process_variance)


def test_a_state_dict_of_the_first_release_loads():
    fitted, fresh = matern().fit(), matern()
    fresh.load_state_dict({n: v for n, v in fitted.state_dict().items() if n != "seed"})
    close(fresh.predict(NEW).mean, fitted.predict(NEW).mean)


@pytest.mark.parametrize("way", ["set_train_data", "assignment", "in place"])
@pytest.mark.parametrize("bounds", [None, (-20, 20)])
def test_new_targets_reach_predictions_and_files(way, bounds, tmp_path):
    model = matern(output_bounds=bounds, n_resamples=30).fit()
    X, y = sample(15)
    {
        "set_train_data": lambda: model.set_train_data(targets=torch.tensor(y + 3)),
        "assignment": lambda: setattr(model, "train_targets", torch.tensor(y + 3)),
        "in place": lambda: model.train_targets.add_(3),
    }[way]()
    model.save(tmp_path / "model")
    for own in (model, td.load(tmp_path / "model")):
        close(own.predict(X).mean, y + 3, atol=1e-4)


def test_predictions_and_analyses_outlive_changes_to_their_model():
    expected, model = matern().fit(), matern().fit()
    prediction, boot = model.predict(NEW), td.bootstrap(model, 10)
    model.train_targets.mul_(-30)
    model.fit()
    close(prediction.interval(future_run=True)[0], expected.predict(NEW).interval()[0], 1e-6)
    close(boot.predict(NEW).variance, td.bootstrap(expected, 10).predict(NEW).variance)


def test_starting_values_are_not_used_in_silence():
    model = matern()
    model(*model.train_inputs)
    with pytest.warns(FitWarning, match="neither fitted nor trained"):
        model.predict(NEW)
    assert "not fitted" in repr(model)
    close(adam(model, 3).predict(sample(15)[0]).mean, sample(15)[1], atol=1e-3)


def test_assigned_data_stay_the_users_tensors():
    model = matern().fit()
    model.train_targets.requires_grad_()
    model.predict(NEW[:1]).mean.sum().backward()
    close(model.train_targets.grad.sum(), 1)


@pytest.mark.parametrize("kind", [td.StochasticKriging, td.Polynomial])
def test_a_used_model_can_be_pickled(kind):
    model = kind(*replicated()).fit()
    td.validate(model), model.predict(NEW).interval()
    close(pickle.loads(pickle.dumps(model)).predict(NEW).variance, model.predict(NEW).variance)
