import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import bernoulli, norm

import torchdase as td
from tests.support import close
from torchdase._data.columns import Outputs
from torchdase.errors import FitWarning, InputError, NotFittedError
from torchdase.sensitivity.shapley import ShapleyPlan, shapley_effects
from torchdase.sensitivity.shares import BLOCKS, uniform_pairs

NORMAL = td.Uncertain(norm())
QUIET = {"progress": False}
PAIR = td.Space({"a": NORMAL, "b": NORMAL, "c": NORMAL}, correlation={("a", "b"): 0.6})


def linear_effects(slopes, covariance):
    """By the definition: each input's gain in explained variance, over every order."""
    k, with_output = len(slopes), covariance @ slopes
    effects = np.zeros(k)
    orders = list(itertools.permutations(range(k)))
    for order in map(list, orders):
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
        effects[order] += np.linalg.solve(root, with_output[order]) ** 2
    return effects / len(orders) / (slopes @ with_output)


def without_study(f, space, n, seed=0):
    plan = ShapleyPlan.read(space, n, None, seed)
    batches = [plan.batch(np.arange(block, n, BLOCKS)) for block in range(BLOCKS)]
    sums = np.array([batch.sums(f(batch.points)[None, None], None) for batch in batches])
    return shapley_effects(plan, sums, Outputs(("y",), True), 200, None, None, "mean")


@settings(max_examples=12)
@given(st.integers(1, 6), st.integers(0, 1000), st.sampled_from([1e-6, 1.0, -1e6]))
def test_linear_effects_are_the_closed_form_whatever_the_units(k, seed, scale):
    rng = np.random.default_rng(seed)
    correlation = np.atleast_2d(np.corrcoef(rng.normal(size=(k, k + 6))))
    slopes = rng.normal(size=k)
    space = td.Space([NORMAL] * k, correlation=correlation)
    effects = without_study(lambda X: scale * (X @ slopes + 100), space, 2048, seed).effects
    close(effects, linear_effects(slopes, correlation), atol=0.03)
    close(effects.sum(), 1)


@pytest.mark.parametrize("k", [3, 5])
def test_90_percent_intervals_hold_the_effects_90_percent_of_the_time(k):
    correlation = (-0.6) ** np.abs(np.subtract.outer(range(k), range(k)))
    slopes = np.arange(1.0, k + 1)
    space, exact = (
        td.Space([NORMAL] * k, correlation=correlation),
        linear_effects(slopes, correlation),
    )
    tables = [without_study(lambda X: X @ slopes, space, 256, s).interval() for s in range(70)]
    hits = [(table["lower"] < exact) & (exact < table["upper"]) for table in tables]
    close(np.mean(hits), 0.9, atol=0.05)


def test_independent_inputs_split_their_interaction_and_an_idle_one_has_nothing():
    effects = without_study(lambda X: X[..., 0] + X[..., :3].prod(-1), td.Space([NORMAL] * 6), 8192)
    close(effects.effects, [2 / 3, 1 / 6, 1 / 6, 0, 0, 0], atol=0.03)
    assert (effects.effects.iloc[3:].abs() < 1e-12).all()


def test_the_two_points_of_a_base_sample_are_independent():
    for seed in range(5):
        correlation = np.corrcoef(uniform_pairs(512, 4, seed).reshape(512, 8).T)
        assert np.abs(np.triu(correlation, 1)).max() < 0.1


@pytest.mark.parametrize("coin", [td.Uncertain(bernoulli(0.5)), td.Uncertain([0, 1], [1, 1])])
def test_a_discrete_input_tells_only_what_its_value_does(coin):
    space = td.Space([coin, NORMAL], correlation=[[1, 0.9], [0.9, 1]])
    # The sign of a normal variable explains 2/π of its variance.
    half = 0.9**2 * 2 / np.pi / 2
    close(without_study(lambda X: X[..., 1], space, 4096).effects, [half, 1 - half], atol=0.015)


def test_perfectly_correlated_inputs_share_evenly():
    space = td.Space([NORMAL] * 3, correlation={("x1", "x2"): 1})
    effects = without_study(lambda X: X[..., 0] + X[..., 2], space, 1024).effects
    close(effects, [0.25, 0.25, 0.5], atol=0.02)


def test_weighted_scenarios_are_conditioned_on_exactly():
    rows = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
    space = td.Space(td.Uncertain.jointly(rows, [4, 1, 1, 4]))
    close(without_study(lambda X: X[..., 0], space, 4096).effects, [0.82, 0.18], atol=0.015)


def test_few_joint_rows_of_many_inputs_are_warned_of():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 5)), columns=list("abcde"))
    with pytest.warns(FitWarning, match="40 rows are few"):
        without_study(lambda X: X.sum(-1), td.Space(td.Uncertain.jointly(rows)), 256)


def test_groups_categories_integers_and_several_outputs():
    others = {"d": td.Categorical(["u", "v"]), "e": td.Integer(0, 1), "f": td.Fixed(3)}
    space = td.Space({"a": NORMAL, "b": NORMAL, **others}, correlation={("a", "b"): 0.5})

    def simulate(x):
        return {"u": x["a"] + x["b"] + 2 * (x["d"] == "u"), "v": 1e6 + x["e"] * x["f"]}

    result = td.shapley(simulate, space, 256, groups={"ab": ["a", "b"]}, **QUIET)
    expected = pd.DataFrame({"u": [0.25, 0, 0.75], "v": [0, 1, 0]}, ["d", "e", "ab"])
    pd.testing.assert_frame_equal(result.effects, expected, atol=0.04, check_dtype=False)
    assert result.assumption is None


@pytest.mark.parametrize(("of", "whole"), [("mean", 1), ("run", 0.5)])
def test_a_random_simulators_effects_add_up_to_1_alone_or_with_the_noise(of, whole):
    def simulate(x, rng):
        return x[0] + rng.normal()

    space = td.Space([NORMAL] * 2, correlation=[[1, 0.6], [0.6, 1]])
    result = td.shapley(simulate, space, 1024, of=of, **QUIET)
    close([*result.effects, result.noise], [0.82 * whole, 0.18 * whole, 0.5], atol=0.06)
    close(result.to_frame()["estimate"].sum(), 1)
    assert "add up to the variance of" in str(result)


def test_noise_that_is_out_of_step_is_no_inputs_doing():
    plan, rng = (
        replace(ShapleyPlan.read(PAIR, 2**16, None, 0), replicated=True),
        np.random.default_rng(0),
    )
    batch = plan.batch(np.arange(plan.n))
    a, _, c = np.moveaxis(batch.points, -1, 0)
    sums = batch.sums(a + c * rng.normal(size=c.shape), None)
    close(plan.indices(sums, "mean"), [0.82, 0.18, 0, 0.5], atol=0.02)


def test_effects_that_drown_in_noise_have_no_bounds():
    simulate = td.vectorized(lambda X, rng: X[:, 0].numpy() + 5 * rng.normal(size=len(X)))
    with pytest.warns(FitWarning, match="shares may be anything"):
        table = td.shapley(simulate, [NORMAL] * 2, 256, **QUIET).interval()
    assert not np.isfinite(table[["lower", "upper"]]).any(axis=None)


def test_a_study_resumes_and_a_larger_sample_reuses_the_runs(tmp_path):
    space, calls = td.Space([NORMAL] * 5, correlation={("x1", "x2"): 0.5}), []

    def simulate(x):
        calls.append(x)
        return x.sum()

    options = {"storage": tmp_path / "study.db", **QUIET}
    with pytest.raises(NotFittedError, match="base samples are complete"):
        td.shapley(simulate, space, 32, budget=25, **options)
    with pytest.warns(FitWarning, match="base samples are few"):
        results = [td.shapley(simulate, space, n, **options) for n in (32, 50)]
    assert len(calls) == 50 * 10
    with pytest.warns(FitWarning, match="base samples are few"):
        close(results[1].effects, without_study(lambda X: X.sum(-1), space, 50).effects)


def test_metamodels_of_150_runs_are_within_3_points():
    design = td.designs.latin_hypercube(PAIR, 150)
    X, slopes = np.asarray(design), np.array([2, -1, 1])
    exact = linear_effects(slopes, np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]))
    theirs = SingleTaskGP(torch.tensor(X / 10 + 0.5), torch.tensor(X @ slopes)[:, None])
    small = td.Space([td.Uncertain(norm(0.5, 0.1))] * 3, correlation={("x1", "x2"): 0.6})
    for model, space in [
        (td.Kriging(design, X @ slopes).fit(), None),
        (td.Polynomial(X, X @ slopes).fit(), PAIR),
        (theirs, small),
    ]:
        close(td.shapley(model, space, 512).effects, exact, atol=0.03)


def test_intervals_include_a_metamodels_error_and_show_its_noise():
    hits = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(40, 3))
        model = td.Polynomial(X, X[:, 0] + X[:, 2] + rng.normal(size=40) / 2, 1).fit()
        result = td.shapley(model, PAIR, 256, seed=seed)
        table = result.interval()
        hits.append((table["lower"] < [0.41, 0.09, 0.5]) & (table["upper"] > [0.41, 0.09, 0.5]))
    assert 0.82 < np.mean(hits) < 0.99
    assert 0.03 < result.noise < 0.25


@pytest.mark.parametrize("fitted", [False, True])
def test_intervals_include_the_error_of_an_inputs_data(fitted):
    rng = np.random.default_rng(0)
    X, data = rng.normal(size=(10, 2)), rng.normal(size=100)
    item = td.Uncertain.fitted(norm, data) if fitted else td.Uncertain(data)
    table = td.shapley(td.Polynomial(X, X.sum(1), 1).fit(), [item, NORMAL], 1024).interval()
    # A share of a half has a quarter of the variance's relative error, √(2/100).
    close((table["upper"] - table["lower"]) / 2, 1.645 * 0.02**0.5 / 4, 0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 3}, "n must be"),
        ({"n": 10**9}, "Lower n"),
        ({"of": "all"}, "of must be"),
        ({"groups": {"g": ["z"]}}, "An input in groups"),
        ({"second_order": True}, "An option"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        td.shapley(lambda x: 0.0, PAIR, **options)


def test_a_study_file_declares_correlations_and_gives_effects(cli):
    Path("model.py").write_text("def simulate(x):\n    return x['<a>'] + x['c']\n")
    text = """
        [inputs]
        "<a>" = { distribution = "norm" }
        b = { distribution = "norm", correlation = { "<a>" = 0.6 } }
        c = { distribution = "norm" }
        [simulator]
        function = "model.py:simulate"
        [task]
        kind = "shapley"
        samples = 256
    """
    Path("s.toml").write_text(text)
    close(list(cli("run s.toml --json")["effects"].values()), [0.41, 0.09, 0.5], atol=0.04)
    cli("report s.toml")
    page = Path("s.html").read_text()
    assert "Shapley effects, and add up to 100%" in page
    assert "&lt;a&gt;" in page
    assert "<a>" not in page.split("<script")[0]
    Path("t.toml").write_text(text.replace('"shapley"', '"sobol"'))
    assert "kind = 'shapley'" in cli("run t.toml", fails=True)
    Path("t.toml").write_text(text.replace("0.6", "1.6"))
    assert "must be a correlation matrix" in cli("run t.toml", fails=True)
