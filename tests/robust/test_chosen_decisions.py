"""A decision that was chosen by its estimates, and what its numbers can be trusted to say."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri
from scipy.stats import expon, norm, qmc

import torchdase as td
from tests.support import close
from torchdase.errors import ExtrapolationWarning, FitWarning
from torchdase.robust import CVaR, MinMean, Quantile

LINE = {"d": (0, 1)}


def replicated(points, runs):
    return pd.DataFrame({"d": np.linspace(0, 1, points).repeat(runs)})


def test_the_best_of_equal_decisions_is_covered_despite_its_luck():
    """Twelve levels have the same mean of 0, so the chosen one's estimate is always too low."""
    space = {"plan": td.Categorical(list("abcdefghijkl"))}
    X = pd.DataFrame({"plan": np.repeat(list("abcdefghijkl"), 12)})
    chosen, given = [], []
    for seed in range(16):
        y = np.random.default_rng(seed).normal(size=len(X))
        dual = td.DualResponse(X, y, "polynomial", space=space, degree=1, n_environments=16).fit()
        solution = dual.solve(MinMean())
        chosen.append(solution.interval().loc["mean", "upper"] > 0)
        given.append(dual.evaluate(solution.x).interval().loc["mean", "upper"] > 0)
    assert np.mean(given) < 0.7
    assert np.mean(chosen) >= 0.85


def test_an_answer_past_the_outermost_runs_allows_for_a_hidden_turn():
    X = qmc.LatinHypercube(2, rng=0).random(16).repeat(6, 0)
    y = X.sum(1) + np.random.default_rng(0).normal(0, 0.4, len(X))
    dual = td.DualResponse(X, y, space=[(0, 1)] * 2, n_environments=16).fit()
    solution = dual.solve(MinMean())
    chosen, given = (
        result.interval().loc["mean"] - solution.mean
        for result in (solution, dual.evaluate(solution.x))
    )
    assert np.sum(solution.x) < 0.1
    assert chosen["upper"] > 1.5 * given["upper"]
    close(chosen["lower"], given["lower"], 0.1)


def test_an_answer_or_a_tail_that_no_run_is_near_warns():
    space = {"d": (0, 1), "e": td.Uncertain(norm())}
    unit = qmc.LatinHypercube(2, rng=0).random(20)

    def fitted(X):
        return td.DualResponse(X, np.sin(X[:, 1]) + (X[:, 0] - 0.9) ** 2, space=space).fit()

    with pytest.warns(ExtrapolationWarning, match="td.evaluate"):
        fitted(unit * [0.4, 6] - [0, 3]).solve(MinMean())
    near_the_centre = fitted(unit * [1, 2.4] - [0, 1.2])
    near_the_centre.solve(MinMean())
    with pytest.warns(ExtrapolationWarning):
        near_the_centre.solve(CVaR(0.95))


def test_a_tail_and_a_frontiers_band_from_few_streams_warn():
    space = {"d": (0, 1), "e": td.Uncertain(norm())}
    X = (qmc.LatinHypercube(2, rng=0).random(12) * [1, 5] - [0, 2.5]).repeat(5, 0)
    streams, rng = np.tile(np.arange(5), 12), np.random.default_rng(0)
    y = X[:, 0] * (X[:, 1] - 1) + rng.normal(size=5)[streams] + rng.normal(0, 0.2, 60)
    dual = td.DualResponse(X, y, space=space, streams=streams, n_environments=16).fit()
    with pytest.warns(FitWarning, match="5 streams"):
        dual.evaluate([0.5], Quantile(0.9)).interval()
    with pytest.warns(FitWarning, match="5 streams"):
        dual.frontier(2, n_resamples=5).band()


def test_the_noises_tail_has_its_own_side_at_each_decision():
    """The noise is exponential at d = 0, and its mirror image at d = 1."""
    X, rng = replicated(16, 30), np.random.default_rng(0)
    upward, downward = rng.exponential(size=(2, len(X))) - 1
    d = X["d"].to_numpy()
    y = ((1 - d) * upward - d * downward) / np.hypot(d, 1 - d)
    dual = td.DualResponse(X, y, space=LINE).fit()
    for decision, true in [(0.0, np.log(10)), (1.0, 1 - expon.expect(ub=expon.ppf(0.1)) / 0.1)]:
        solution = dual.evaluate([decision], CVaR(0.9))
        close((solution.value - solution.mean) / solution.std, true, atol=0.25)


def test_a_flags_numbers_follow_from_its_probability():
    X = replicated(12, 20)
    y = 1.0 * np.random.default_rng(0).binomial(1, expit(2 - 7 * X["d"]))
    dual = td.DualResponse(X, y, space=LINE).fit()
    solution = dual.evaluate([0.9], CVaR(0.9))
    close(solution.mean, expit(2 - 6.3), atol=0.02)
    close(solution.std**2, solution.mean * (1 - solution.mean), 1e-6)
    close(solution.value, solution.mean / 0.1, atol=0.02)
    assert ((solution.interval() >= 0) & (solution.interval() <= 1)).all(axis=None)
    close(dual.model.predict([0.9]).mean, [[solution.mean, solution.std]], atol=0.005)


def test_a_skewed_wait_is_integrated_over_the_environment_without_bias():
    space = {"d": (0, 1), "e": td.Uncertain(norm(0, 0.5))}
    X = qmc.LatinHypercube(2, rng=0).random(30).repeat(20, 0) * [1, 3.6] - [0, 1.8]
    y = np.random.default_rng(0).exponential(np.exp(2 * X[:, 0] + X[:, 1]))
    solution = td.DualResponse(X, y, space=space).fit().evaluate([0.5], Quantile(0.9))
    unit = qmc.Sobol(2, rng=0).random(2**14)
    runs = np.exp(1 + 0.5 * ndtri(unit[:, 0])) * expon.ppf(unit[:, 1])
    true = [runs.mean(), runs.std(), np.quantile(runs, 0.9)]
    close([solution.mean, solution.std, solution.value], true, 0.12)


def test_a_tail_warns_where_large_runs_are_too_rare_for_some_points_to_show():
    X, rng = replicated(12, 10), np.random.default_rng(0)
    slots = 10 + 50 * X["d"]
    overtime = (20 * np.exp(0.4 * rng.normal(size=len(X))) - slots).clip(lower=0)
    dual = td.DualResponse(X, slots + 4 * overtime, space=LINE).fit()
    dual.evaluate([0.4], MinMean()).interval()
    with pytest.warns(FitWarning, match="every run gave the same value"):
        dual.evaluate([0.4], CVaR(0.9)).interval()


def test_a_nugget_that_leaves_no_residuals_does_not_blow_up_the_deviations_interval():
    X = qmc.LatinHypercube(2, rng=21).random(40) * [1, 4] - [0, 2]
    y = (X[:, 0] - 0.3) ** 2 + abs(X.sum(1) - 0.3)
    dual = td.DualResponse(X, y, space={"d": (0, 1), "e": td.Uncertain(norm(0, 0.5))}).fit(21)
    with pytest.warns(FitWarning, match="No run is repeated"):
        assert dual.evaluate([0.5]).interval().loc["std", "upper"] < 0.6
