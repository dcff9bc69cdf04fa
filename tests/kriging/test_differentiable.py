"""`fit(differentiable=True)` against differences of whole refits."""

import gpytorch
import numpy as np
import pytest
import torch

import torchdase as td
from tests.support import close, replicated, sample
from torchdase.errors import InputError

NEW = sample(4, seed=5)[0]
STREAMS = np.tile(np.arange(5), 12)
LOUD = np.random.default_rng(1).normal(0, 2, 120)


def with_prior(X, y):
    model = td.Kriging(X, y, correlation="matern52")
    model.covar_module.register_prior("prior", gpytorch.priors.GammaPrior(9.0, 3.0), "outputscale")
    return model


def with_prior_under_noise(X, y):
    runs = y.repeat_interleave(2) + torch.tensor(LOUD)
    return td.StochasticKriging(X.repeat_interleave(10, 0), runs, correlation="matern52")


def kriging(**options):
    return lambda X, y: td.Kriging(X, y, **{"correlation": "matern52"} | options)


def stochastic(**options):
    return lambda X, y: td.StochasticKriging(
        X.repeat_interleave(5, 0), y, correlation="matern52", **options
    )


MODELS = {
    "auto": kriging(correlation="auto"),
    "ml, trend": kriging(estimator="ml", trend="linear"),
    "loo": kriging(estimator="loo"),
    "at a bound": kriging(lengthscale_bounds=(0.1, [9, 0.5])),
    "kernel": kriging(correlation=gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2)),
    "prior": with_prior,
    "two outputs": lambda X, y: kriging()(X, torch.stack([y, y.exp()], 1)),
    "sample noise": stochastic(noise="sample"),
    "modelled noise": stochastic(noise="kriging"),
    "loud noise": with_prior_under_noise,
    "crn": stochastic(noise="sample", streams=STREAMS),
}


@pytest.mark.parametrize("name", MODELS)
def test_gradients_by_the_data_equal_differences_of_refits(name, monkeypatch):
    noisy = "noise" in name or name == "crn"
    X, y = (sample(12)[0], replicated(12, 5)[1] + 0.1 * np.sin(STREAMS)) if noisy else sample(16)
    X, y, rng = (
        torch.tensor(X, requires_grad=True),
        torch.tensor(y, requires_grad=True),
        np.random.default_rng(0),
    )

    def answers(X, y, **options):
        model = MODELS[name](X, y).fit(**options)
        found = model.predict(NEW)
        return torch.stack([found.mean.sum(), found.variance.sum(), model.process_variance.sum()])

    found, step = answers(X, y, differentiable=True), 1e-4
    close(found, answers(X.detach(), y.detach()))
    # Differences magnify what a refit leaves unconverged.
    monkeypatch.setattr("torchdase.kriging.fitting.multistart._TOLERANCE", 1e-12)
    for leaf, share in ((X, 1), (y, 0)):
        move = torch.tensor(rng.normal(size=leaf.shape))
        slopes = [
            (torch.autograd.grad(own, leaf, retain_graph=True)[0] * move).sum() for own in found
        ]
        ends = [
            answers(*((X + h * move, y) if share else (X, y + h * move))).detach()
            for h in (step, -step)
        ]
        close(torch.stack(slopes), (ends[0] - ends[1]) / (2 * step), 0.02, 1e-4)


def test_each_prediction_can_be_differentiated():
    X, y = (torch.tensor(part, requires_grad=True) for part in sample(12))
    model = td.Kriging(X, y).fit(differentiable=True)
    first, second = (torch.autograd.grad(model.predict(NEW).variance.sum(), y)[0] for _ in range(2))
    close(first, second)
    # Scaling the outputs by c scales the variance by c².
    close(first @ y, 2 * model.predict(NEW).variance.sum(), 1e-3)


def test_a_fit_without_a_stationary_point_is_refused():
    with pytest.raises(InputError, match="differentiable=True needs"):
        td.StochasticKriging(*replicated(), noise="joint").fit(differentiable=True)
