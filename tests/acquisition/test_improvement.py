import botorch
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import close, sample
from torchdase.acquisition.improvement import log_improvement, log_probability
from torchdase.acquisition.pool import Pool

NEW = torch.tensor(sample(30, seed=2)[0])


def test_a_mean_at_the_best_value_with_unit_deviation_gives_0_39894():
    options = {"correlation": "gaussian", "lengthscales": 0.01, "process_variance": 2 / 3}
    # Far from two runs, the mean is their average and the variance is 1.5 times the process's.
    model = td.Kriging([0.0, 1.0], [1.0, 3.0], **options).fit()
    value = td.acquisition.LogExpectedImprovement(model, 2.0, maximize=False)(
        torch.tensor([[[0.5]]])
    )
    close(value.exp(), [0.39894], 1e-5)


def test_value_and_gradient_are_finite_at_design_points():
    X, y = sample()
    criterion = td.acquisition.LogExpectedImprovement(
        td.Kriging(X, y).fit(), y.max(), constraints={0: (0, 1)}
    )
    points = torch.tensor(X[:, None], requires_grad=True)
    value = criterion(points)
    assert value.isfinite().all()
    assert torch.autograd.grad(value.sum(), points)[0].isfinite().all()


@given(st.floats(-4, 6))
def test_the_log_improvement_equals_its_integral_far_into_the_tail(power):
    for z in (-(10.0**power), min(10.0**power, 5)):
        rate = max(1, -z)
        integral = scipy.integrate.quad(
            lambda t, z=z, r=rate: t * np.exp(z * t / r - (t / r) ** 2 / 2), 0, 60
        )[0]
        expected = np.log(integral / rate**2) + scipy.stats.norm.logpdf(z)
        close(log_improvement(torch.tensor(z, dtype=torch.float64)), expected, 1e-9, 1e-5)


@pytest.mark.parametrize("limits", [(-np.inf, 1.0), (1.0, np.inf), (0.5, 0.7)])
def test_the_probability_of_feasibility_is_the_normal_one(limits):
    mean, normal = np.linspace(-2, 3, 11), scipy.stats.norm
    expected = np.log(normal.cdf(limits[1], mean, 0.8) - normal.cdf(limits[0], mean, 0.8))
    close(
        log_probability(torch.tensor(mean), torch.tensor(0.8, dtype=torch.float64), *limits),
        expected,
    )


def test_it_agrees_with_botorchs_and_works_in_its_optimiser():
    X, y = sample(10)
    model = td.Kriging(X, y, correlation="matern52").fit()
    ours = td.acquisition.LogExpectedImprovement(model, y.max())
    theirs = botorch.acquisition.LogExpectedImprovement(model, torch.tensor(y.max()))
    close(ours(NEW[:, None]), theirs(NEW[:, None]))
    torch.manual_seed(0)
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    assert botorch.optim.optimize_acqf(ours, bounds, 1, 4, 64)[1] >= ours(NEW[:, None]).max()


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("outputs", [1, 2])
def test_low_rank_updates_equal_conditioning_the_model(outputs, stride):
    X, y = sample(10)
    y = np.column_stack([y, 30 * y**2])[:, :outputs]
    model = td.Kriging(X, y, correlation="matern32", trend="linear").fit().requires_grad_(False)
    values, noise = torch.tensor(y[:3] + 1), torch.full((3, outputs), 0.01, dtype=torch.float64)
    pool = Pool(model.snapshot().state, NEW, 3)
    for index in torch.arange(3).split(stride):
        pool.observe(index, noise[index], values[index])
    expected = model.condition_on_observations(NEW[:3], values, noise).posterior(NEW)
    close(pool.mean, expected.mean, 1e-6)
    # A block's factor has a jitter of 1e-8 of the variance before.
    close(pool.variance, expected.variance, 1e-6, 1e-10 if stride == 1 else 1e-5)
