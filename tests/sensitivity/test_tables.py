"""What the analyses take a table's inputs to be, where no space says so."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import torchdase as td
from tests.support import close
from torchdase._data.arrays import distinct_rows
from torchdase._data.columns import Inputs
from torchdase._numerics.devices import CPU
from torchdase.errors import FitWarning
from torchdase.metamodel.spaces import space_for
from torchdase.space.observed import space_of_runs
from torchdase.space.space import assumption_of, coding


def normals(rho, n=300, seed=0):
    covariance = [[1, rho, 0], [rho, 1, 0], [0, 0, 1]]
    X = np.random.default_rng(seed).multivariate_normal([0, 0, 0], covariance, n)
    return pd.DataFrame(X, columns=list("abc"))


def line(X, y=None):
    return td.Polynomial(X, X.sum(axis=1) if y is None else y, 1).fit()


def space_of(X, noisy=False):
    inputs = Inputs.infer(X, CPU)
    rows = inputs.read(X, CPU).numpy()
    first, group = distinct_rows(rows)
    return space_of_runs(inputs, rows[first], np.bincount(group), noisy)


def is_sample(X):
    return "taken for a sample" in assumption_of(space_of(X))


def test_each_column_keeps_its_distribution_and_the_result_says_so():
    rng = np.random.default_rng(0)
    X = normals(0).assign(b=rng.exponential(size=300), c=rng.poisson(1, 300))
    model, shares = line(X), X.var() / X.var().sum()
    _, lower, upper = mean = td.risk(model, n=4096).mean()
    close(mean.value, X.sum(axis=1).mean(), atol=0.01)
    close((upper - lower) / 2, 1.645 * (X.var().sum() / 300) ** 0.5, 0.15)
    indices, curves = td.sobol(model, n=1024), td.sensitivity.main_effects(model, points=3)
    close(indices.total, shares, atol=0.015)
    close(curves["a"]["mean"] - curves["a"]["value"], (X.b + X.c).mean(), atol=0.02)
    close(td.sensitivity.derivative_measures(model)["total_bound"], shares, atol=0.015)
    for result in (indices, curves):
        assert "300 rows are taken for a sample" in result.assumption
        assert result.assumption in str(result)


@pytest.mark.parametrize("rho", [0.5, -0.7])
def test_a_correlation_is_sampled_by_risk_and_named_by_sobol(rho):
    X = normals(rho)
    model = line(X)
    close(td.risk(model, n=4096).samples.std(), X.sum(axis=1).std(), 0.04)
    with pytest.warns(FitWarning, match="'a', 'b' depend on each other.*td.shapley"):
        assert "td.shapley" in str(td.sobol(model, n=256))
    with pytest.warns(FitWarning, match="td.shapley"):
        td.sensitivity.main_effects(model, points=2, n=16)
    pair = (X.a + X.b).var()
    grouped = td.sobol(model, n=512, groups={"ab": ["a", "b"]})
    close(grouped.total["ab"], pair / (pair + X.c.var()), atol=0.03)


def test_shapley_intervals_include_the_error_of_the_table():
    exact, hits = np.array([1.5, 1.5, 1]) / 4, []
    for seed in range(12):
        table = td.shapley(line(normals(0.5, 150, seed)), n=256, seed=seed).interval()
        hits.append((table["lower"] < exact) & (exact < table["upper"]))
        assert (table["upper"] - table["lower"]).max() < 0.2
    assert np.mean(hits) > 0.8


def test_a_dependence_that_is_no_correlation_is_kept_too():
    rng = np.random.default_rng(0)
    a = rng.uniform(-1, 1, 200)
    X = pd.DataFrame({"a": a, "side": np.where(a > 0, "right", "left"), "b": rng.normal(size=200)})
    result = td.shapley(line(X, X.a), n=512)
    # The side explains three quarters of a uniform variable's variance.
    close(result.effects, [5 / 8, 3 / 8, 0], atol=0.05)
    assert "'a', 'side' depend on each other" in result.assumption
    bowl = pd.DataFrame({"a": a, "b": a**2 + rng.normal(0, 0.05, 200)})
    drawn = coding(space_of(bowl)).draw(rng.random((500, 2)))
    assert np.std(drawn[:, 1] - drawn[:, 0] ** 2) < 0.06


def test_categories_and_counts_keep_their_frequencies():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"kind": rng.choice(list("uvw"), 300, p=[0.8, 0.15, 0.05])})
    X["count"] = rng.poisson(0.5, 300)
    y = 10.0 * (X.kind == "w") + X["count"]
    close(td.risk(line(X, y), n=4096).mean().value, y.mean(), atol=0.01)


def test_ties_do_not_weaken_a_correlation():
    X = normals(0.6, 2000).assign(b=lambda table: 1.0 * (table.b > 0.5))
    close(coding(space_of(X)).correlation[0, 1], 0.6, atol=0.05)


@pytest.mark.parametrize(
    "design",
    [
        td.designs.latin_hypercube(8, 20),
        td.designs.full_factorial(2, 7),
        td.designs.central_composite(5),
        td.designs.box_behnken(4),
        td.designs.plackett_burman(11),
        td.designs.one_at_a_time(6),
        *(td.designs.sobol(8, 32, seed=seed) for seed in range(4)),
    ],
)
def test_a_design_keeps_meaning_its_range(design):
    X = np.asarray(design)
    replicated = X.repeat(np.random.default_rng(0).integers(2, 9, len(X)), 0)
    for space in (space_of(X), space_of(replicated, noisy=True)):
        assert list(space.values()) == [td.Real(x.min(), x.max()) for x in X.T]


def test_a_design_keeps_its_log_scales_whole_numbers_and_levels():
    given = {"a": td.Real(1, 1e3, log=True), "n": td.Integer(1, 5), "c": td.Categorical(["u", "v"])}
    space = space_of(td.designs.latin_hypercube(given, 20).to_frame())
    assert (space["a"].log, space["n"], space["c"]) == (True, given["n"], given["c"])
    grid = np.array([[a, b] for a in (1, 10, 100) for b in (1, 2, 3)])
    assert list(space_of(grid).values()) == [td.Real(1, 100, log=True), td.Real(1, 3)]


@pytest.mark.parametrize("high", [5, 100])
def test_replications_of_whole_numbers_are_no_sample(high):
    X = np.asarray(td.designs.latin_hypercube([td.Integer(1, high)] * 4, 20))
    for counts in (10, np.arange(2, 22)):
        assert "an even design" in assumption_of(space_of(X.repeat(counts, 0), noisy=True))


def test_a_sample_that_is_crossed_with_a_design_is_still_a_sample():
    assert is_sample(np.array([[level, x] for level in (1, 2, 3) for x in normals(0).a]))


def test_a_search_keeps_meaning_its_range():
    rng = np.random.default_rng(0)
    start = np.asarray(td.designs.latin_hypercube(3, 10))
    converged = rng.permutation(np.vstack([start, rng.normal(0.3, 1e-3, (20, 3))]))
    for X in (converged, np.vstack([start, rng.normal(0.3, 0.05, (40, 3))])):
        assert "look like a search" in assumption_of(space_of(X))
    history = normals(0, 60).assign(y=lambda table: table.a + table.b, purpose="search")
    history = history.assign(status="ok", replication=0, stream=0, iteration=0, failure=None)
    assert "are a search" in td.sobol(history, output="y", n=256).assumption


def test_samples_are_told_from_random_designs_with_few_mistakes():
    rng = np.random.default_rng(0)
    assert sum(is_sample(rng.random((40, 3))) for _ in range(100)) <= 4
    assert sum(is_sample(rng.normal(size=(40, 3))) for _ in range(30)) >= 29
    assert sum(coding(space_of(normals(0, 100, seed))).dependent for seed in range(50)) <= 2
    assert coding(space_of(norm.cdf(normals(0.5)))).dependent


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, 120), st.sampled_from([1e-8, 3.3, 1e9]))
def test_the_reading_does_not_depend_on_units_or_a_samples_order(seed, n, scale):
    X = normals(0.7, n, seed).assign(still=1.0)
    other = scale * X.sample(frac=1, random_state=seed)
    assert assumption_of(space_of(other)) == assumption_of(space_of(X))


def test_a_model_of_several_responses_reads_its_table_too(tmp_path):
    X = normals(0, 40)
    td.CoKriging(X, X[["a", "b"]].add_prefix("y"), correlation="gaussian").fit().save(
        tmp_path / "m"
    )
    observations = td.load(tmp_path / "m").snapshot().observations
    assert "taken for a sample" in assumption_of(space_for(observations, None))


def test_the_command_line_and_the_report_give_shapley_effects_for_dependent_inputs(cli):
    X = normals(-0.7, 100).rename(columns={"a": "<a>"})
    X.assign(y=X.sum(axis=1)).to_csv("runs.csv", index=False)
    flags = "runs.csv --output y --model polynomial --degree 1"
    record = cli(f"sensitivity {flags} --json")
    assert "'<a>', 'b' are correlated" in record["assumption"]
    close(pd.DataFrame(record["shapley"])["estimate"], [3 / 16, 3 / 16, 10 / 16], atol=0.12)
    assert record["indices"]
    assert "td.shapley" in cli.said
    even = cli(f"sensitivity {flags} --even --shapley --json")
    squares = (X.max() - X.min()) ** 2
    close(pd.DataFrame(even["shapley"])["estimate"], squares / squares.sum(), atol=0.01)
    cli(f"report {flags}")
    page = Path("runs.html").read_text()
    assert "y depends most on c" in page
    assert "Shapley effects" in page
    assert "&#39;&lt;a&gt;&#39;, &#39;b&#39; are correlated" in page
