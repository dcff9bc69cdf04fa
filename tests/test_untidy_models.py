"""Outputs that are partly missing, mixtures, and categories in screening and RSM."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import torchdase as td
from tests.support import close, replicated
from torchdase.errors import InputError


@pytest.mark.parametrize("kind", [td.StochasticKriging, td.Polynomial])
def test_partly_missing_outputs_are_each_fitted_to_their_own_runs(kind, tmp_path):
    X, y = replicated()
    Y, streams = np.column_stack([y, X[:, 0] - y]), np.arange(len(y))
    Y[:6, 0] = Y[20:32, 1] = np.nan
    kind(X, Y, streams=streams).fit().save(tmp_path / "model")
    model = td.load(tmp_path / "model")
    for j, known in enumerate(np.isfinite(Y).T):
        alone = kind(X[known], Y[known, j], streams=streams[known]).fit()
        close(model.predict(X).mean[:, j], alone.predict(X).mean)
        close(model.predict(X).interval()[1][:, j], alone.predict(X).interval()[1])
        close(model.gradient(X)[:, j], alone.gradient(X))
    close(td.sobol(model, n=256, output="y2").total, td.sobol(alone, n=256).total)
    assert "y2" in repr(model.summary())
    with pytest.raises(InputError, match=r"model\['y1'\]"):
        td.validate(model)


def test_a_deterministic_model_interpolates_what_is_known():
    design = td.designs.latin_hypercube({"a": (0, 1), "k": td.Real(1, 100, log=True)}, 14)
    X = design.to_frame()
    Y = pd.DataFrame({"u": X["a"] + np.log(X["k"]), "v": X["a"] ** 2})
    model = td.Kriging(design, Y.mask(np.eye(14, 2, dtype=bool))).fit()
    close(model.predict(design).mean, Y, atol=2e-3)


LATTICE = [own for own in itertools.product(range(4), repeat=3) if sum(own) == 3]
SHARES = pd.DataFrame(LATTICE, columns=list("abc")) / 3


@pytest.mark.parametrize(("digits", "options"), [(16, {}), (3, {}), (16, {"intercept": False})])
def test_a_mixture_gets_scheffe_s_polynomial(digits, options):
    X = SHARES.round(digits)
    terms = X.assign(**{f"{u}:{v}": X[u] * X[v] for u, v in itertools.combinations(X, 2)})
    y = terms @ [3, 5, 2, 4, 0, -6] + np.random.default_rng(0).normal(0, 0.1, len(X))
    found, peer = td.Polynomial(X, y, 2, **options).fit().effects(), sm.OLS(y, terms).fit()
    assert found.index.tolist() == list(terms)
    close(found[["estimate", "std_error"]].T, [peer.params, peer.bse])


def test_a_mixture_with_a_process_input():
    X = pd.concat([SHARES.assign(heat=heat) for heat in (20, 30, 50)], ignore_index=True)
    y = 3 * X["a"] + X["b"] * X["heat"] + X["heat"] ** 2 / 100
    model = td.Polynomial(X, y, 2).fit()
    assert {"intercept", "heat", "a^2"}.isdisjoint(model.coefficients.index)
    close(model.predict(X).mean, y)
    assert td.validate(model).to_frame().loc["R²"].iloc[0] == pytest.approx(1)


def test_a_line_through_the_origin():
    x, y = np.array([1.0, 2, 4]), np.array([2.1, 3.9, 8.2])
    close(td.Polynomial(x, y, intercept=False).fit().coefficients, [x @ y / (x @ x)])


def test_canonical_analysis_at_each_level_of_a_category():
    space = {"a": (0, 4), "rule": td.Categorical(["p", "q", "r"]), "b": (-1, 1)}
    X = td.designs.full_factorial(space, 3).to_frame()
    best, least = ({"p": 1, "q": 3, "r": 2}, {"p": 5, "q": 2, "r": 9})
    rule = X["rule"].astype(str)
    y = (X["a"] - rule.map(best)) ** 2 + 2 * (X["b"] - 0.5) ** 2 + rule.map(least)
    model = td.Polynomial(X, y, 2).fit()
    found = td.rsm.canonical_analysis(model)
    assert (found.at, found.kind) == ({"rule": "q"}, "minimum")
    close([*found.x, found.value], [3, 0.5, 2])
    close(found.by_level[["a", "value"]].T, [[*best.values()], [*least.values()]])
    close(td.rsm.canonical_analysis(model, at={"rule": "p"}).x, [1, 0.5])
    assert td.rsm.steepest_descent(model, at={"rule": "p"}).direction["a"] < 0
    with pytest.raises(InputError, match=r"at=\{'rule'"):
        td.rsm.ridge_analysis(model)


def test_morris_with_groups_and_categories():
    space = {**dict.fromkeys("abcd", (0, 1)), "rule": td.Categorical(["p", "q", "r"])}

    def simulate(x):
        return 5 * x["a"] + 0.01 * x["c"] + {"p": 0, "q": 0, "r": 3}[x["rule"]]

    groups = {"front": ["a", "b"], "back": ["c", "d"]}
    found = td.morris(simulate, space, groups=groups, trajectories=150)
    assert len(found.history) <= 150 * 4
    assert found.important == ["front", "rule"]
    # Two of the three pairs of levels differ by 3.
    close(found.effects[["front", "back", "rule"]], [5, 0.01, 2], rtol=0.15)
    assert list(found.space) == ["a", "b", "rule"]
    assert found.to_frame()["mu"].isna().all()
    assert td.morris(simulate, space, groups=[["a", "b"]]).important[0] == "a + b"
