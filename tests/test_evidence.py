import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, poisson

import torchdase as td
from tests.support import close
from torchdase.metamodel.evidence import beyond_runs, probability_beyond_runs


def observed(X, space=None):
    return td.Polynomial(X, np.arange(len(X)) ** 2.0, space=space).fit().snapshot().observations


@pytest.mark.parametrize(("k", "n"), [(2, 50), (10, 100), (30, 60)])
def test_points_like_the_runs_are_seldom_beyond_them_in_any_number_of_inputs(k, n):
    rng = np.random.default_rng(0)
    runs, new = observed(rng.normal(size=(n, k))), rng.normal(size=(2000, k))
    # Without a margin, each input alone is outside the range of n draws in 2 of n + 1 cases.
    assert beyond_runs(runs, None, new).mean() < 2 * k / (n + 1)
    assert beyond_runs(runs, None, new + 8 * np.eye(k)[0]).all()


def test_a_combination_that_was_never_run_is_beyond_the_runs():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], 100)
    assert beyond_runs(observed(X), None, np.array([[1, 1], [1, -1.0]])).tolist() == [False, True]


def test_points_are_read_by_name_with_logarithms_and_levels():
    model_space = {"rate": td.Real(1e-6, 1, log=True), "rule": td.Categorical(["p", "q", "r"])}
    X = pd.DataFrame({"rate": np.geomspace(1e-3, 1, 12), "rule": ["p", "q"] * 6})
    runs = td.Kriging(X, np.log(X["rate"]), space=model_space).fit().snapshot().observations
    space = td.Space({"rule": td.Categorical(["r", "q", "p"]), "rate": (-1, 1)})
    points = np.array([[2, 0.01], [0, 0.01], [2, 1e-5], [2, -1]])
    assert beyond_runs(runs, space, points).tolist() == [False, True, True, True]


def test_the_probability_beyond_the_runs_is_that_of_the_tails():
    X = np.column_stack([np.linspace(-3, 5, 9), [0, 6, 1, 5, 2, 4, 3, 0, 6]])
    space = td.Space([td.Uncertain(norm()), td.Uncertain(poisson(1.5))])
    true = norm.cdf(-3) + norm.sf(5) + poisson(1.5).sf(6)
    close(probability_beyond_runs(observed(X), space, margin=0), true, 0.03)


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(-6, 6), st.floats(-100, 100))
def test_runs_are_never_beyond_themselves_and_units_do_not_matter(seed, k, exponent, shift):
    rng = np.random.default_rng(seed)
    X, new = rng.exponential(size=(5 * k + 3, k)), 3 * rng.normal(size=(50, k))
    scale = 10 ** (exponent * rng.random(k))
    rescaled = observed((X[::-1] + shift) * scale)
    assert not beyond_runs(observed(X), None, X, margin=0).any()
    assert (
        beyond_runs(observed(X), None, new) == beyond_runs(rescaled, None, (new + shift) * scale)
    ).all()


def test_optima_of_a_polynomial_say_when_they_lie_beyond_the_runs():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], 40)
    near, across = (
        td.rsm.canonical_analysis(td.Polynomial(X, ((X - best) ** 2).sum(1), 2).fit())
        for best in ([1, 1], [1, -1])
    )
    assert (near.inside, across.inside) == (True, False)
    assert "central_composite" in repr(across)

    X = td.designs.full_factorial(2, levels=3).coded
    ridge = td.rsm.ridge_analysis(td.Polynomial(X, (X[:, 0] - 3) ** 2, 2).fit(), [0.5, 1, 1.5])
    assert ridge["inside"].tolist() == [True, True, False]
