"""A model with a link is still a GPyTorch and a BoTorch model, and can be stored and extended."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

import torchdase as td
from tests.kriging.test_links import NEW, latent, runs, steep
from tests.support import close

POINTS = torch.tensor(NEW[:6])
FIXTURES = Path(__file__).parents[1] / "fixtures"


def several():
    y = pd.DataFrame({kind: runs(kind)[1] for kind in ("waits", "flags")})
    return td.StochasticKriging(runs("waits")[0], y)


@pytest.fixture(scope="module")
def waits():
    return td.StochasticKriging(*runs("waits")).fit()


def test_the_posterior_has_the_predictions_moments_and_samples_in_range():
    model = several().fit()
    posterior, prediction = model.posterior(POINTS), model.predict(POINTS)
    close(posterior.mean, prediction.mean)
    close(posterior.variance, prediction.variance)
    close(posterior.distribution.variance, prediction.variance, 1e-6, 1e-9)
    sampler = SobolQMCNormalSampler(torch.Size([2048]), seed=0)
    samples = sampler(posterior)
    close(samples.median(0).values, prediction.mean, 0.02)
    close((samples - prediction.mean).square().mean(0), prediction.variance, 0.15)
    noisy = sampler(model.posterior(POINTS, observation_noise=True))
    assert noisy.min() > 0
    assert noisy[..., 1].max() < 1
    close(noisy[..., 0].mean(0), samples[..., 0].mean(0), 0.05)
    total = ScalarizedPosteriorTransform(torch.ones(2, dtype=torch.float64))
    close(model.posterior(POINTS, posterior_transform=total).mean[:, 0], prediction.mean.sum(1))


@pytest.mark.parametrize("name", ["logEI", "qLogEI", "qLogNEI", "qKG"])
def test_botorchs_criteria_take_it_and_have_its_gradient(waits, name):
    sampler = SobolQMCNormalSampler(torch.Size([4 if name == "qKG" else 256]), seed=0)
    criterion = {
        "logEI": lambda: LogExpectedImprovement(waits, 30.0),
        "qLogEI": lambda: qLogExpectedImprovement(waits, 30.0, sampler),
        "qLogNEI": lambda: qLogNoisyExpectedImprovement(
            waits, POINTS, sampler, prune_baseline=False
        ),
        "qKG": lambda: qKnowledgeGradient(waits, 4, sampler),
    }[name]()
    X = (0.7 + 0.2 * POINTS[: 5 if name == "qKG" else 1])[None].requires_grad_()
    assert torch.autograd.gradcheck(criterion, X, atol=1e-4, rtol=1e-3)


def test_paths_are_in_the_outputs_units(waits):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        paths = draw_matheron_paths(waits, torch.Size([400]))
    close(paths(POINTS).median(0).values, waits.predict(POINTS).mean, 0.05)


@pytest.mark.parametrize("kind", ["waits", "flags"])
def test_autograd_follows_the_mode_back_to_the_runs(kind):
    X, y = runs(kind, 30, 1)
    fixed = {"link": "log" if kind == "waits" else "logit", "correlation": "matern52"}
    fixed |= {"lengthscales": 1.0, "process_variance": 4.0, "nugget": 0.25}

    def prediction(X):
        return td.Kriging(X, y, **fixed).fit().predict(POINTS).mean.sum()

    leaf = torch.tensor(X, requires_grad=True)
    direction = torch.tensor(np.random.default_rng(0).normal(size=X.shape))
    # The outermost points set the scaling, which autograd holds still.
    direction[[*X.argmin(0), *X.argmax(0)]] = 0
    slope = (torch.autograd.grad(prediction(leaf), leaf)[0] * direction).sum()
    ahead, behind = (prediction(leaf.detach() + h * direction) for h in (1e-3, -1e-3))
    close(slope, (ahead - behind) / 2e-3, 1e-2)


def test_new_runs_are_in_the_outputs_units():
    X, new = NEW[:12], NEW[12:15]
    model, y = td.Kriging(X, np.exp(2 * latent(X))).fit(), 1.2 * np.exp(2 * latent(new))
    moved = model.add(new, y), model.condition_on_observations(new, torch.tensor(y)[:, None])
    replaced = pickle.loads(pickle.dumps(model))
    replaced.set_train_data(torch.tensor(new), torch.tensor(y), strict=False)
    for other in (*moved, replaced):
        assert other.link == "log"
        close(other.predict(new).mean, y, 1e-3)


def test_added_flags_move_the_mode_as_a_new_fit_would():
    X, y = runs("flags", 24, 6)
    fixed = {"link": "logit", "correlation": "matern52", "lengthscales": 1, "process_variance": 9}
    added = td.StochasticKriging(X[:96], y[:96], **fixed).fit().add(X[96:], y[96:])
    whole = td.StochasticKriging(X, y, **fixed).fit()
    close(added.predict(NEW).mean, whole.predict(NEW).mean, 1e-5)


def test_a_new_run_beyond_a_chosen_range_makes_the_model_choose_again():
    model = td.Kriging(NEW[:12], steep(NEW[:12])).fit()
    y = torch.tensor([[-1.0]], dtype=torch.float64)
    for other in (model.add(NEW[12:13], [-1.0]), model.condition_on_observations(NEW[12:13], y)):
        assert other.link == "identity"
        close(other.predict(NEW[12:13]).mean, -1, 1e-3)


def test_a_refit_keeps_the_link_on_whose_scale_a_parameter_was_frozen():
    model = td.Kriging(NEW[:12], steep(NEW[:12])).fit()
    variance = model.process_variance
    model.covar_module.raw_outputscale.requires_grad_(False)
    assert model.fit().link == "log"
    close(model.process_variance, variance)


def test_files_and_state_dicts_keep_the_link(tmp_path):
    model, path = several().fit(), tmp_path / "model"
    model.save(path)
    fresh = several()
    fresh.load_state_dict(model.state_dict())
    for other in (td.load(path), fresh):
        assert other.link == ["log", "logit"]
        close(other.predict(NEW).mean, model.predict(NEW).mean, 1e-6)
        close(other.predict(NEW).noise_variance, model.predict(NEW).noise_variance, 1e-6)


def test_only_a_file_with_a_link_needs_the_newer_version(tmp_path):
    for link, version in [("identity", "1"), ("log", "2")]:
        td.Kriging(NEW[:12], steep(NEW[:12]), link=link).fit().save(tmp_path / link)
        with safetensors.safe_open(tmp_path / link, "pt") as file:
            assert file.metadata()["version"] == version


def test_a_version_2_model_opens_whole():
    expected = json.loads((FIXTURES / "model-v2.json").read_text("utf-8"))
    prediction = td.load(FIXTURES / "model-v2.safetensors").predict(expected["X"])
    for name in ("mean", "variance", "noise_variance"):
        close(getattr(prediction, name), expected[name], 1e-6)
