"""A run's own noise, a model's own space, and estimated inputs, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.stats import norm

import torchdase as td
from tests.support import close, sample
from torchdase.errors import FitWarning, InputError, StudyWarning

NORMAL = [td.Uncertain(norm())]


def linear(noise, runs=40, kind=td.StochasticKriging):
    X = np.linspace(-3.5, 3.5, 15).repeat(runs)[:, None]
    return kind(X, X[:, 0] + noise(X[:, 0], np.random.default_rng(0))).fit()


def white(x, rng):
    return rng.normal(size=len(x))


@pytest.mark.parametrize("kind", [td.StochasticKriging, td.Polynomial])
def test_risk_is_that_of_one_run_unless_the_mean_is_asked_for(kind):
    model = linear(white, kind=kind)
    for of, true, name in [("run", norm.sf(2**0.5), "one run"), ("mean", norm.sf(2), "Expected")]:
        found = td.risk(model, NORMAL, 2**14, above=2, of=of)
        value, lower, upper = found.probability(level=0.99)
        close(value, true, 0.25)
        assert lower < true < upper
        assert name in repr(found)


def test_risk_follows_noise_that_is_skewed_and_varies():
    model = linear(lambda x, rng: np.exp(x / 2) * (rng.exponential(size=len(x)) - 1), 100)
    x = norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    true = scipy.stats.expon.sf((6 - x) / np.exp(x / 2) + 1).mean()
    close(td.risk(model, NORMAL, 2**15, above=6).probability().value, true, 0.25)


def test_a_fit_in_logarithms_has_its_noise_there():
    X = np.linspace(-3, 3, 600)[:, None]
    y = np.exp(X[:, 0] + white(X, np.random.default_rng(0)))
    found = td.risk(td.Polynomial(X, y, transform="log").fit(), NORMAL, 2**14)
    close(np.log(found.quantile(0.9).value), 2**0.5 * norm.ppf(0.9), 0.08)


def test_a_simulators_mean_takes_a_metamodel():
    with pytest.raises(InputError, match="single runs"):
        td.risk(lambda x, rng: rng.normal(), NORMAL, of="mean")


def test_an_excursion_set_is_of_the_mean_unless_a_run_is_asked_for():
    model = linear(white)
    mean, run = (
        td.sensitivity.excursion_set(model, NORMAL, above=2, n=2**13, **options)
        for options in ({}, {"of": "run"})
    )
    close([mean.volume.value, run.volume.value], [norm.sf(2), norm.sf(2**0.5)], 0.25)
    close([mean.probability([[1.0]]), run.probability([[1.0]])], [[0], [norm.sf(1)]], atol=0.04)
    assert "expected" in repr(mean)
    assert "one run" in repr(run)


def out_of_step(x, rng):
    rng.random(int(50 * x[1]))
    return 12**0.5 * x[0] + rng.normal()


SHARED = td.vectorized(lambda X, rng: 12**0.5 * X[:, 0].numpy() + rng.normal(size=len(X)))


@pytest.mark.parametrize("simulate", [out_of_step, SHARED], ids=["draws", "vectorized"])
def test_an_input_that_only_moves_the_random_numbers_has_no_index(simulate):
    found = td.sobol(simulate, [(0, 1)] * 2, 2048)
    close([*found.total, *found.first_order, found.noise], [0.5, 0, 0.5, 0, 0.5], atol=0.07)
    assert "one run" in repr(found)


@pytest.mark.parametrize(("of", "share"), [("run", 0.5), ("mean", 1.0)])
def test_a_simulator_and_its_metamodel_give_the_same_indices(of, share):
    runs = td.evaluate(out_of_step, td.designs.latin_hypercube([(0, 1)] * 2, 30), 20)
    model = td.StochasticKriging(runs[["x1", "x2"]], runs["y"]).fit()
    for source in (model, out_of_step):
        found = td.sobol(source, [(0, 1)] * 2, 4096, of=of)
        close([*found.total, found.noise], [share, 0, 0.5], atol=0.08)


def test_runs_without_the_replications_still_give_a_result():
    study = td.Study([(0, 1)] * 2, method=td.SobolSampling(256), random=False)
    runs = study.ask(1024)
    runs["y"] = runs["x1"]
    other = td.Study([(0, 1)] * 2, method=td.SobolSampling(256), random=True)
    other.add(runs[["x1", "x2", "y"]])
    with pytest.warns(StudyWarning, match="lack the replications"):
        close(other.result().total, [1, 0], atol=0.03)


def by_logarithm():
    space = {"k": td.Real(1e-4, 1, log=True), "u": (0, 4)}
    X = td.designs.latin_hypercube(space, 20).to_frame()
    return X, np.log10(X["k"]) + X["u"], space


@pytest.mark.parametrize("kind", [td.Kriging, td.Polynomial])
def test_analyses_take_the_models_own_space_also_from_its_file(kind, tmp_path):
    X, y, space = by_logarithm()
    model = kind(X, y, space=space).fit()
    model.save(tmp_path / "model")
    for own in (model, td.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        close(td.sobol(own, n=1024).total, 0.5, atol=0.01)
        close(td.risk(own, n=4096, above=2).probability().value, 1 / 8, atol=0.01)


@pytest.mark.parametrize(
    "item",
    [
        td.Uncertain(scipy.stats.gamma(2)),
        td.Uncertain(scipy.stats.poisson(3)),
        td.Uncertain([1, 2, 6], weights=[5, 3, 2]),
        td.Uncertain([1, 2, 6, 3.5, 0.2]),
    ],
)
def test_a_file_keeps_the_distributions(item, tmp_path):
    space = td.Space({"a": item, "b": td.Uncertain(norm())}, correlation={("a", "b"): 0.6})
    X = pd.DataFrame(6 * sample(10)[0], columns=["a", "b"])
    model = td.Polynomial(X, X.a + X.b, space=space).fit()
    model.save(tmp_path / "model")
    found, expected = (td.risk(own, n=1024) for own in (td.load(tmp_path / "model"), model))
    close(found.samples, expected.samples, atol=1e-3)
    close(found.samples, td.risk(model, space, 1024).samples, atol=1e-3)


def test_shares_of_a_whole_are_warned_of():
    table = pd.DataFrame(np.random.default_rng(0).dirichlet([1] * 3, 30), columns=list("abc"))
    table["y"] = table["a"] + 2 * table["b"]
    with pytest.warns(FitWarning, match="'a', 'b'.*'c' depend on each other"):
        td.sobol(table.round(3), output="y", n=256)


def test_a_discrete_distribution_has_no_derivative_bound():
    X = 5 * sample(10)[0]
    space = [td.Uncertain(scipy.stats.Binomial(n=5, p=0.5)), (0, 5)]
    bounds = td.sensitivity.derivative_measures(td.Polynomial(X, X.sum(1)).fit(), space)
    assert bounds["total_bound"].isna().tolist() == [True, False]


@pytest.mark.parametrize("fitted", [False, True])
def test_risk_allows_for_the_data_behind_an_input(fitted):
    rng, hits = np.random.default_rng(0), []
    simulate = td.vectorized(lambda X: X.sum(1))
    for seed in range(300):
        data = rng.normal(size=40)
        item = td.Uncertain.fitted(norm, data) if fitted else td.Uncertain(data)
        found = td.risk(simulate, [item, *NORMAL], 1000, seed=seed, progress=False)
        estimates = found.probability(above=1), found.mean(), found.quantile(0.8)
        true = norm.sf(0.5**0.5), 0, 2**0.5 * norm.ppf(0.8)
        hits.append([own.lower < t < own.upper for own, t in zip(estimates, true, strict=True)])
    close(np.mean(hits, 0), 0.9, atol=0.05)
    close(found.errors(), [(2 / 1000) ** 0.5, 0, data.std() / 40**0.5], 0.2)
    assert list(found.errors(above=1).index) == ["sample", "metamodel", "data on x1"]


def test_a_family_that_cannot_be_fitted_is_refused():
    with pytest.raises(InputError, match="continuous one"):
        td.Uncertain.fitted(scipy.stats.poisson, [1, 2, 3, 4, 5])
    with pytest.raises(InputError, match="cannot be fitted"):
        td.Uncertain.fitted(scipy.stats.lognorm, [-1, 2, 3, 4, 5], floc=0)


def test_risk_warns_if_the_noise_is_known_from_few_common_streams():
    x, streams = np.linspace(0, 1, 8).repeat(10), np.tile(range(10), 8)
    rng = np.random.default_rng(0)
    y = x + rng.normal(size=10)[streams] + 0.3 * rng.normal(size=80)
    model = td.StochasticKriging(x, y, streams=streams).fit()
    assert td.risk(model, n=256, of="mean").mean().value == pytest.approx(y.mean(), abs=0.2)
    with pytest.warns(UserWarning, match="10 streams"):
        td.risk(model, n=256)
