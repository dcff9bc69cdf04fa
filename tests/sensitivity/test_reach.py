"""Answers that are decided beyond a metamodel's runs say so, and others do not."""

import warnings

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy.stats import lognorm, norm, uniform

import torchdase as td
from tests.support import close
from torchdase.errors import FitWarning

NORMALS = [td.Uncertain(norm())] * 2
HAT_PROBABILITY = 2.85e-5
N = 2**12


def hat(X):
    return 0.5 * (X[:, 0] - 2) ** 2 - 1.5 * (X[:, 1] - 5) ** 3 - 3


def beyond():
    return pytest.warns(FitWarning, match="beyond the runs.*td.explore")


def fitted(function, design, kind=td.Kriging):
    X = np.asarray(design)
    model = kind(X, np.asarray(function(X)))
    return model.fit() if kind in (td.Kriging, td.Polynomial) else model


class Smoother(td.CustomMetamodel):
    def refit(self, X, y):
        return lambda new: (-4 * torch.cdist(new, X) ** 2).softmax(1) @ y


@pytest.mark.parametrize("kind", [td.Kriging, td.Polynomial, Smoother])
def test_an_event_that_no_run_is_near_is_warned_of_and_covered(kind):
    model = fitted(hat, td.designs.latin_hypercube(NORMALS, 100), kind)
    with beyond():
        result = td.risk(model, NORMALS, 256, below=-300, of="mean")
    _, lower, upper = result.probability()
    assert lower == 0
    assert 1e-3 < upper < 0.1
    assert "beyond the runs" in repr(result)
    assert "threshold=-300" in repr(result)


def test_a_botorch_model_is_judged_alike():
    X = torch.tensor(td.designs.latin_hypercube(2, 20).coded)
    model = SingleTaskGP(X, X.sum(1, keepdim=True)).eval()
    result = td.risk(model, [(0, 1)] * 2, N, above=1.2, of="mean")
    with beyond():
        assert result.probability(above=1.99).upper > 0.01**2 / 2


def test_the_hat_function_is_beyond_a_hypercube_and_within_a_design_for_the_tails():
    model = fitted(hat, td.designs.latin_hypercube(NORMALS, 200))
    with beyond():
        failing = td.sensitivity.excursion_set(model, NORMALS, below=0, n=N)
    assert failing.volume.lower < HAT_PROBABILITY < failing.volume.upper
    assert "td.designs.tail_covering" in repr(failing)

    model = fitted(hat, td.designs.tail_covering(NORMALS, 60))
    result = td.risk(model, NORMALS, N, below=0)
    close(result.probability().value, HAT_PROBABILITY, 0.25)
    close(result.quantile(HAT_PROBABILITY).value, 0, atol=0.5)
    assert "beyond" not in repr(result)


def test_a_far_quantile_has_no_outer_bound_and_the_complement_is_as_unsure():
    model = fitted(lambda X: X.sum(1) / 2**0.5, td.designs.latin_hypercube(NORMALS, 30))
    result = td.risk(model, NORMALS, 2**14)
    with beyond():
        _, lower, upper = result.quantile(0.9999)
    assert lower < norm.ppf(0.99)
    assert upper == np.inf
    with beyond():
        assert result.quantile(1e-4).lower == -np.inf
    with beyond():
        assert result.probability(below=4).lower < 0.99
    with beyond():
        result.probability(above=4, below=5)
    close(result.probability(above=0, below=5).value, 0.5, 0.01)


def test_runs_in_a_narrow_range_decide_nothing_outside_it():
    design = td.designs.latin_hypercube([(-0.5, 0.5), (-3, 3)], 30)
    with beyond():
        td.risk(fitted(lambda X: X.sum(1), design), NORMALS, N, above=1)


def test_an_event_is_excluded_once_the_tails_are_covered():
    model = fitted(lambda X: 1 + (X**2).sum(1), td.designs.tail_covering(NORMALS, 30))
    assert td.risk(model, NORMALS, N, below=0).probability().value == 0


def test_a_tail_of_the_noise_that_no_run_shows_is_warned_of():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 10).repeat(20)
    result = td.risk(td.StochasticKriging(x, x + rng.normal(size=200)).fit(), n=N, above=2)
    with beyond():
        result.probability(above=6)


@pytest.mark.parametrize(
    ("distribution", "k", "correlation"),
    [(norm(), 12, 0), (lognorm(0.4), 3, 0.6), (uniform(), 4, 0)],
)
def test_rare_events_are_warned_of_and_ordinary_ones_are_not(distribution, k, correlation):
    def output(X):
        return X.sum(1) + X[:, 0] * X[:, 1] / 4

    matrix = correlation + (1 - correlation) * np.eye(k)
    space = td.Space([td.Uncertain(distribution)] * k, correlation=matrix)
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(k), matrix, 100_000)
    ordinary, rare = np.quantile(output(distribution.ppf(norm.cdf(scores))), [0.9, 1 - 2e-4])
    alarms, covered = [], []
    for seed in range(5):
        model = fitted(output, td.designs.latin_hypercube(space, 60, seed=seed))
        result = td.risk(model, space, 2**10, seed=seed)
        result.probability(above=ordinary)
        result.quantile(0.1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            _, lower, upper = result.probability(above=rare)
        alarms.append(len(caught))
        covered.append(lower < 2e-4 < upper)
    assert alarms == [1] * 5
    assert all(covered)


def test_the_report_has_the_caution(tmp_path):
    model = fitted(hat, td.designs.latin_hypercube(NORMALS, 8))
    with beyond():
        result = td.risk(model, NORMALS, 256, below=0)
    td.write_report(result, tmp_path / "risk.html")
    assert "beyond the runs" in (tmp_path / "risk.html").read_text("utf-8")
