"""The searches' criteria as BoTorch acquisition functions, and BoTorch's parts in the searches."""

from functools import partial

import numpy as np
import pytest
import scipy.stats
import torch
from botorch import acquisition, fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchdase as td
from tests.support import close, sample
from torchdase.acquisition.search import Searcher
from torchdase.errors import InputError
from torchdase.kriging.stochastic import as_model
from torchdase.methods import krimp
from torchdase.methods.search.criteria import batches, botorch_adapters, information

SQUARE = [(0, 1)] * 2
BOX = torch.tensor(SQUARE, dtype=torch.float64).T
NEW = torch.tensor(sample(8, seed=5)[0])
LIMITED = {"objective": "cost", "constraints": {"size": (0.8, None)}}


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def limited(x):
    return {"cost": bowl(x), "size": x.sum()}


def spy(monkeypatch, owner, name):
    """The arguments and the result of each call."""
    calls, original = [], getattr(owner, name)

    def recorded(*arguments):
        calls.append((*arguments, original(*arguments)))
        return calls[-1][-1]

    monkeypatch.setattr(owner, name, recorded)
    return calls


def test_ego_scores_points_as_its_criterion_does(monkeypatch):
    calls = spy(monkeypatch, batches.Batch, "_score")
    td.minimize(limited, SQUARE, 12, method=td.EGO(3), **LIMITED)
    assert len(calls) > 2
    for _, state, own, *_, scored in calls:
        public = td.acquisition.LogExpectedImprovement(
            as_model(state), own.best_f, constraints=own.constraints
        )
        close(scored.score(NEW), public(NEW[:, None]), 1e-6)


def test_noisy_ego_scores_points_as_its_criterion_does(monkeypatch):
    calls = spy(monkeypatch, information.ByInformation, "spend")
    td.minimize(
        lambda x, rng: {n: v + 0.2 * rng.normal() * x[0] for n, v in limited(x).items()},
        SQUARE,
        50,
        **LIMITED,
    )
    model, centre = calls[-1][1].model, calls[-1][1].centre
    # The search counts the nugget as part of the function, and Kriging counts it as noise.
    model.predictor.correlation.parameters[:, -4] = -100
    found = model.compare(NEW, centre)
    public = td.acquisition.LogImprovementOnIncumbent(
        as_model(model.as_kriging()), torch.tensor(centre), constraints=model.limits
    )
    close(found.log_improvement + found.log_feasibility, public(NEW[:, None]), 1e-5)


def test_krimp_scores_points_as_its_criterion_does(monkeypatch):
    programs, scores = (
        spy(monkeypatch, krimp, "solve_program"),
        spy(monkeypatch, Searcher, "values"),
    )
    td.minimize(limited, SQUARE, 13, method=td.KrIMP(), **LIMITED)
    surrogate = programs[-1][1]
    limits = {1: (None, surrogate.warps[1](np.array(0.8)).item())}
    public = td.acquisition.ConstrainedMean(as_model(surrogate.model), constraints=limits)
    close(scores[-1][1](NEW), public(NEW[:, None]))


SPACE = {"d": (0, 1), "e": td.Uncertain(scipy.stats.uniform())}


def robust(x):
    return (x["d"] - 0.8) ** 2 + x["d"] * x["e"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::botorch.exceptions.BotorchWarning")
def test_stock_botorch_maximises_each_criterion():
    torch.manual_seed(0)
    X = sample(20)[0]
    model = td.Kriging(
        X, np.column_stack([[*map(bowl, X)], X.sum(1)]), correlation="matern52"
    ).fit()
    goal = {"maximize": False, "constraints": {1: (0.8, None)}}
    for criterion in (
        td.acquisition.LogExpectedImprovement(model, 0.1, **goal),
        td.acquisition.LogImprovementOnIncumbent(model, BOX[1] / 2, **goal),
        td.acquisition.ConstrainedMean(model, **goal),
    ):
        close(optimize_acqf(criterion, BOX, 1, 8, 256)[0], [[0.4, 0.4]], atol=0.03)
    few = X[:9]
    model = td.Kriging(few, robust({"d": few[:, 0], "e": few[:, 1]}), correlation="gaussian").fit()
    criterion = td.acquisition.RobustImprovement(model, SPACE)
    decision, value = optimize_acqf(criterion, BOX[:, :1], 1, 8, 128)
    assert value >= criterion(torch.linspace(0, 1, 50)[:, None, None]).max() - 1e-3
    close(decision, [[0.55]], atol=0.1)


class Ensemble(SingleTaskGP):
    """As BoTorch's fully Bayesian models, it has its members in the last batch dimension."""

    _is_ensemble = True

    def posterior(self, X, **options):
        return GaussianMixturePosterior(super().posterior(X.unsqueeze(-3), **options).distribution)


def test_an_ensembles_members_are_averaged():
    X, y = (torch.tensor(part) for part in sample(10))
    model = Ensemble(X.expand(3, -1, -1), torch.stack([y, y / 2, -y])[..., None])
    kinds = (td.acquisition.LogExpectedImprovement, acquisition.LogExpectedImprovement)
    close(*(kind(model.eval(), y.max())(NEW[:, None]) for kind in kinds), 1e-6)


def test_the_knowledge_gradient_is_scored_as_its_forward_does():
    torch.manual_seed(0)
    X, y = (torch.tensor(part) for part in sample(8))
    model = td.StochasticKriging.from_summary(X, y, mean_variances=0.05).fit()
    criterion = acquisition.qKnowledgeGradient(model, 8)
    found = botorch_adapters._knowledge_gradient(criterion, X)(NEW[:1])
    options = torch.cat([NEW[:1], X])
    means = model.fantasize(NEW[None, :1], criterion.sampler).posterior(options).mean
    close(found, criterion(torch.cat([NEW[:1], options[means[:, 0, :, 0].argmax(1)]])[None]))


@pytest.mark.parametrize("random", [False, True])
def test_ego_takes_the_knowledge_gradient(random):
    simulate = (lambda x, rng: bowl(x) + 0.01 * rng.normal()) if random else bowl
    before, method = torch.get_rng_state(), td.EGO(2, acquisition=acquisition.qKnowledgeGradient)
    assert bowl(td.minimize(simulate, SQUARE, 20 + 10 * random, method=method).x) < 2e-3
    assert torch.equal(before, torch.get_rng_state())


def test_a_users_criterion_gets_the_noisy_searchs_trust_region_and_streams(monkeypatch):
    calls = spy(monkeypatch, batches.Batch, "extend")
    method = td.EGO(4, acquisition=partial(acquisition.UpperConfidenceBound, beta=1.0))
    result = td.minimize(
        lambda x, rng: bowl(x) + 10 * rng.normal(), [(0, 1)] * 4, 80, method=method
    )
    assert bowl(result.x) < 0.01
    assert min(np.ptp(call[4].box, axis=0).max() for call in calls) < 0.45
    assert not result.history.duplicated(["x1", "x2", "x3", "x4", "stream"]).any()


@pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.BotorchWarning", "ignore::gpytorch.utils.warnings.NumericalWarning"
)
@pytest.mark.parametrize("kind", ["plain", "batches", "limited", "random", "criterion"])
def test_ego_takes_a_users_model(kind):
    seen = []

    def factory(X, Y, Yvar):
        seen.append((X, Y, Yvar))
        model = SingleTaskGP(X, Y, Yvar)
        return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model

    simulate, budget, options, goal = {
        "plain": (bowl, 13, {}, {}),
        "batches": (bowl, 15, {"batch_size": 3}, {}),
        "limited": (limited, 16, {"batch_size": 2}, LIMITED),
        "random": (lambda x, rng: bowl(x) + 0.01 * rng.normal(), 24, {"batch_size": 2}, {}),
        "criterion": (bowl, 13, {"acquisition": acquisition.qLogNoisyExpectedImprovement}, {}),
    }[kind]
    result = td.minimize(simulate, SQUARE, budget, method=td.EGO(model=factory, **options), **goal)
    close(result.x, [0.4, 0.4] if goal else [0.3, 0.3], atol=0.07)
    X, Y, Yvar = seen[0]
    assert (Yvar is None) == (kind != "random")
    assert Y.shape == (len(X), 1 + bool(goal))


def test_the_users_model_decides_the_runs():
    def rightwards(X, Y, Yvar):
        return SingleTaskGP(X, X[:, :1], Yvar).eval()

    greedy = td.EGO(model=rightwards, acquisition=acquisition.PosteriorMean, trust_region=False)
    assert td.minimize(bowl, SQUARE, 8, method=greedy).history["x1"].iloc[6:].min() > 0.8
    with pytest.raises(InputError, match="fitted BoTorch model"):
        td.minimize(bowl, SQUARE, 8, method=td.EGO(model=lambda X, Y, Yvar: None))
