"""Stock BoTorch gives the numbers that it gives for an equivalent `SingleTaskGP`."""

import pytest
import torch
from botorch import acquisition
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import ConstantKernel, MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean

import torchdase as td
from tests.support import close, replicated, sample

X, Y = (torch.tensor(part) for part in sample(12))
NEW = torch.tensor(sample(6, seed=5)[0])
NOISE = 0.01


def pair(y=Y):
    """Kriging's unknown constant is a constant kernel with a huge variance."""
    options = {"correlation": "matern52", "lengthscales": 0.4, "process_variance": 1.5}
    ours = td.StochasticKriging.from_summary(X, y, mean_variances=NOISE, **options).fit()
    kernel, level = ScaleKernel(MaternKernel(2.5)).double(), ConstantKernel().double()
    for module, name, value in [
        (kernel.base_kernel, "lengthscale", 0.4),
        (kernel, "outputscale", 1.5),
        (level, "constant", 1e6),
    ]:
        setattr(module, name, X.new_tensor(value))
    noise, parts = (
        torch.full_like(y[:, None], NOISE),
        {"covar_module": kernel + level, "mean_module": ZeroMean()},
    )
    return ours, SingleTaskGP(X, y[:, None], noise, outcome_transform=None, **parts).eval()


def sampler(size=64):
    return SobolQMCNormalSampler(torch.Size([size]), seed=0)


def same_posterior(ours, theirs):
    a, b = ours.posterior(NEW), theirs.posterior(NEW)
    close(a.mean, b.mean, atol=1e-4)
    close(a.distribution.covariance_matrix, b.distribution.covariance_matrix, atol=1e-5)


def test_posteriors_fantasies_and_conditioning_agree():
    ours, theirs = pair()
    same_posterior(ours, theirs)
    same_posterior(*(model.fantasize(NEW[:2] + 0.05, sampler(4)) for model in (ours, theirs)))
    y, noise = NEW[:2, :1], torch.full((2, 1), 0.2, dtype=torch.float64)
    same_posterior(
        *(m.condition_on_observations(NEW[:2] + 0.05, y, noise=noise) for m in (ours, theirs))
    )


CRITERIA = {
    "logEI": lambda m: acquisition.LogExpectedImprovement(m, Y.max()),
    "qLogEI": lambda m: acquisition.qLogExpectedImprovement(m, Y.max(), sampler()),
    "qUCB": lambda m: acquisition.qUpperConfidenceBound(m, 2.0, sampler()),
    "cached qLogNEI": lambda m: acquisition.qLogNoisyExpectedImprovement(
        m, X, sampler(), prune_baseline=False, cache_root=True
    ),
    "qKG": lambda m: acquisition.qKnowledgeGradient(m, 4, sampler(4)),
    "qNIPV": lambda m: acquisition.qNegIntegratedPosteriorVariance(m, X + 0.03),
}


@pytest.mark.parametrize("name", CRITERIA)
def test_criteria_and_their_gradients_agree(name):
    points = torch.tensor(sample(15, seed=2)[0]).view(3, 5, 2)
    points = points[:, : {"logEI": 1, "qKG": 5}.get(name, 2)].clone().requires_grad_()
    values = [CRITERIA[name](model)(points) for model in pair()]
    gradients = [torch.autograd.grad(own.sum(), points)[0] for own in values]
    close(*values, 1e-3, 1e-4)
    # BoTorch's fantasies cut part of the graph, so the gradient is also checked by differences.
    criterion, step = CRITERIA[name](pair()[0]), 1e-6 * torch.ones_like(points)
    close(
        gradients[0].sum((1, 2)),
        (criterion(points + step) - criterion(points - step)) / 2e-6,
        1e-3,
        1e-4,
    )
    if name not in ("qKG", "qNIPV"):
        close(*gradients, 1e-2, 1e-2)


@pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
def test_cached_roots_serve_an_interpolator_in_any_units(size):
    model, options = (
        td.Kriging(X, size * Y).fit(),
        {"prune_baseline": False, "tau_max": 1e-9 * size, "tau_relu": 1e-9 * size},
    )
    values = [
        acquisition.qLogNoisyExpectedImprovement(
            model, X, sampler(512), cache_root=cached, **options
        )(NEW[:, None]).exp()
        for cached in (True, False)
    ]
    close(values[0] / size, values[1] / size, 0.05, 2e-3)


def test_model_lists_agree():
    lists = [ModelListGP(*models) for models in zip(pair(), pair(Y**2), strict=True)]
    same_posterior(*lists)
    y, noise = NEW[:2].clone(), torch.full((2, 2), 0.2, dtype=torch.float64)
    same_posterior(
        *(own.condition_on_observations([NEW[:2] + 0.05] * 2, y, noise=noise) for own in lists)
    )
    same_posterior(*(own.fantasize(NEW[:2] + 0.05, sampler(4)) for own in lists))


@pytest.mark.parametrize(
    "correlation", ["gaussian", "matern52", "spherical", MaternKernel(2.5)], ids=str
)
def test_paths_have_the_posteriors_moments(correlation):
    torch.manual_seed(0)
    model = td.Kriging(5 + 10 * X, 30 * Y, correlation=correlation, trend="linear").fit()
    values, expected = (
        draw_matheron_paths(model, torch.Size([8000]))(5 + 10 * NEW),
        model.posterior(5 + 10 * NEW),
    )
    std = expected.variance[:, 0].sqrt()
    close((values.mean(0) - expected.mean[:, 0]) / std, 0 * std, atol=0.05)
    close(
        values.T.cov() / std.outer(std),
        expected.distribution.covariance_matrix / std.outer(std),
        atol=0.06,
    )


def test_paths_agree_with_botorchs_and_serve_as_models():
    torch.manual_seed(0)
    ours, theirs = pair()
    close(
        draw_matheron_paths(ours, torch.Size([8000]))(NEW).std(0),
        theirs.posterior(NEW).variance[:, 0].sqrt(),
        0.04,
    )
    for bounds in (None, (-20, 20)):
        model = td.Kriging(X, torch.stack([Y, Y**2], 1), output_bounds=bounds, n_resamples=30).fit()
        path = get_matheron_path_model(model)
        close(path(X), torch.stack([Y, Y**2], 1), atol=1e-3)
        close(path(NEW[:2]), path(NEW)[:2])


def test_a_fantasy_has_the_noise_of_a_run():
    model = td.StochasticKriging(*replicated(m=20, noise=0.5)).fit()
    fantasy = model.fantasize(NEW[:1], sampler(2))
    conditioned = model.condition_on_observations(NEW[:1], NEW[:1, :1])
    close(fantasy.posterior(NEW).variance[0], conditioned.posterior(NEW).variance)
    close(fantasy.likelihood.noise[0, -1], model.predict(NEW[:1]).noise_variance[0])


def test_only_real_runs_inform_the_noise(tmp_path):
    model = td.StochasticKriging(*replicated(m=20)).fit()
    tiny = torch.full((1, 1), 1e-9, dtype=torch.float64)
    model.condition_on_observations(NEW[:1], NEW[:1, :1], tiny).save(tmp_path / "model")
    near = NEW[:1] + 1e-3
    close(
        td.load(tmp_path / "model").predict(near).noise_variance, model.predict(near).noise_variance
    )


def test_float32_bounds_leave_the_model_unharmed():
    torch.manual_seed(0)
    model = td.Kriging(X, Y).fit()
    before, criterion = model.predict(NEW).mean, acquisition.UpperConfidenceBound(model, 2.0)
    value = optimize_acqf(criterion, torch.tensor([[0.0, 0.0], [1.0, 1.0]]), 1, 3, 32)[1]
    assert value >= criterion(NEW[:, None]).max()
    assert torch.equal(model.float().double().predict(NEW).mean, before)


@pytest.mark.parametrize("count", [6, 1030])
def test_some_outputs_have_their_part_of_the_posterior_and_its_graph(count):
    y = torch.stack([Y, Y**2, -Y], 1).requires_grad_()
    model, points = (
        td.Kriging(X, y, correlation="matern52").fit(),
        torch.tensor(sample(count, seed=1)[0]),
    )
    whole, part = (
        model.posterior(points, index, observation_noise=True) for index in (None, [2, 1])
    )
    close(part.variance, whole.variance[:, [2, 1]])
    single = model.posterior(points, [1]).distribution.covariance_matrix
    close(
        single[:3, :3],
        model.subset_output([1]).posterior(points[:3]).distribution.covariance_matrix,
        atol=1e-9,
    )
    raw = model.covar_module.base_kernel.raw_lengthscale
    found, expected = (
        torch.autograd.grad(m.sum(), (y, raw)) for m in (part.mean, whole.mean[:, 1:])
    )
    close(found[0], expected[0])
    close(found[1], expected[1])
    assert found[1][1:].abs().min() > 0
