import copy

import botorch
import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

import torchdase as td
from tests.support import close, replicated, sample, wavy

NEW = torch.tensor(sample(4, seed=5)[0])
FIXED = {"lengthscales": 0.4, "process_variance": 1.0, "correlation": "matern52"}


def test_the_models_are_gpytorchs_and_botorchs():
    model = td.StochasticKriging(*replicated()).fit()
    assert isinstance(model, gpytorch.models.ExactGP)
    assert isinstance(model, botorch.models.model.Model)
    with gpytorch.settings.fast_pred_var(False):
        close(model(NEW).mean, model.predict(NEW).mean, 1e-6)
    close(copy.deepcopy(model).predict(NEW).variance, model.predict(NEW).variance)


@pytest.mark.parametrize("family", ["gaussian", "matern52", "product_matern52"])
def test_gradients_and_hessians_in_the_new_points_equal_differences(family):
    X, y = sample(12)
    model = td.Kriging(X, y, **FIXED | {"correlation": family}, trend="quadratic").fit()

    def moments(points):
        prediction = model.predict(points)
        return prediction.mean, prediction.variance

    points = NEW.clone().requires_grad_()
    assert torch.autograd.gradcheck(moments, points)
    assert torch.autograd.gradgradcheck(moments, points)
    close(model.gradient(NEW), torch.autograd.grad(moments(points)[0].sum(), points)[0])


def test_autograd_reaches_the_training_data():
    X, y = (torch.tensor(part, requires_grad=True) for part in sample(8))

    def moments(X, y):
        prediction = td.Kriging(X, y, **FIXED).fit(n_starts=1).predict(NEW)
        return prediction.mean, prediction.variance

    assert torch.autograd.gradcheck(moments, (X, y), atol=1e-6)


def test_autograd_reaches_the_parameters():
    model = td.Kriging(*sample(12), **FIXED).fit()
    raw = model.covar_module.base_kernel.raw_lengthscale
    slope = torch.autograd.grad(model.posterior(NEW).mean.sum(), raw)[0][0, 0]
    ends = [
        td.Kriging(*sample(12), **FIXED | {"lengthscales": [0.4 * np.exp(step), 0.4]}).fit()
        for step in (1e-5, -1e-5)
    ]
    close(slope, (ends[0].predict(NEW).mean - ends[1].predict(NEW).mean).sum() / 2e-5, 1e-5)


def test_adam_on_gpytorchs_likelihood_reaches_the_tuned_fit():
    X, y = replicated(m=10)
    model = td.StochasticKriging(X, 100 * y, correlation="matern52", estimator="ml").train()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    adam = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(200):
        adam.zero_grad()
        loss = -likelihood(model(*model.train_inputs), model.train_targets)
        loss.backward()
        adam.step()
    tuned = td.StochasticKriging(X, 100 * y, correlation="matern52", estimator="ml").fit()
    close(-12 * loss, tuned.log_likelihood, atol=1e-3)
    close(model.eval().predict(NEW).mean, tuned.predict(NEW).mean, atol=0.1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::botorch.exceptions.BotorchWarning")
@pytest.mark.parametrize("noisy", [False, True])
def test_botorchs_own_criteria_find_the_maximum(noisy):
    X, y = replicated(20, 4, noise=0.02) if noisy else sample(20)
    torch.manual_seed(0)
    if noisy:
        model = td.StochasticKriging(X, y).fit()
        criterion = qLogNoisyExpectedImprovement(model, torch.tensor(X[::4]))
    else:
        criterion = qLogExpectedImprovement(td.Kriging(X, y).fit(), y.max())
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    points, _ = optimize_acqf(criterion, bounds, q=2, num_restarts=3, raw_samples=64)
    assert wavy(points.numpy()).max() > wavy(sample(5000)[0]).max() - 0.15


def test_fantasies_average_to_the_prediction_and_reduce_the_variance():
    X, y = sample(10)
    model = td.Kriging(X, np.column_stack([y, y**2]), **FIXED).fit()
    fantasy = model.fantasize(NEW[:2], SobolQMCNormalSampler(torch.Size([256]), seed=0))
    before, after = model.posterior(NEW), fantasy.posterior(NEW)
    close(after.mean.mean(0), before.mean, atol=5e-3)
    close(after.mean.var(0) + after.variance[0], before.variance, 0.05)
