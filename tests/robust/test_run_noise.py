"""A run's own noise in robust answers, against closed forms."""

import numpy as np
import pytest
from scipy.stats import expon, norm, qmc

import torchdase as td
from tests.support import close
from torchdase.errors import InputError
from torchdase.robust import Chance, MinMean, Quantile

SPACE = {"d": (0, 1), "e": td.Uncertain(norm())}
# The variance is 0.25 + (0.1 + 2d)², which is 1.5² here.
BEST = (2**0.5 - 0.1) / 2


def simulate(x, rng):
    return -3 * x["d"] + 0.5 * x["e"] + (0.1 + 2 * x["d"]) * rng.normal()


def dual(seed=0, simulator=simulate, points=20, replications=10, **options):
    design = td.designs.latin_hypercube(SPACE, points, seed=seed)
    runs = td.evaluate(simulator, design, replications, seed=seed, progress=False)
    X, y = runs[list(SPACE)], runs["y"]
    if (kind := options.pop("given", None)) is not None:
        return td.DualResponse(kind(X, y).fit(), SPACE, **options).fit()
    return td.DualResponse(X, y, space=SPACE, **options).fit()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metamodel": "polynomial", "degree": 1},
        {"given": td.Polynomial},
        {"points": 200, "replications": 1},
    ],
    ids=["integrated", "regression", "given", "unreplicated"],
)
def test_noise_that_grows_with_the_decision_limits_it(options):
    found = [dual(seed, **options).solve(MinMean(max_std=1.5)) for seed in range(4)]
    close(np.mean([own.x["d"] for own in found]), BEST, atol=0.06)
    assert "one run" in repr(found[0])


def test_the_expected_output_has_only_the_environments_spread():
    found = dual(of="mean").solve(MinMean(max_std=1.5))
    close([found.x["d"], found.std], [1, 0.5], atol=0.2)
    assert "expected output" in repr(found)
    with pytest.raises(InputError, match="cannot tell"):
        dual(of="mean", route="two_models")


def test_chances_and_quantiles_follow_skewed_noise():
    def skewed(x, rng):
        return -x["d"] + 0.05 * x["e"] + (0.5 + 2 * x["d"]) * rng.exponential()

    model = dual(simulator=skewed, replications=100)
    # Normal noise with the same moments would have 1.72.
    close(model.evaluate({"d": 0.5}, Quantile(0.05)).value, 1.5 * expon.ppf(0.05) - 0.5, atol=0.2)
    goal = td.robust.MaxMean(chances=[Chance("y", high=6.4, probability=0.99)])
    close(model.solve(goal).x["d"], (6.4 - 0.5 * 4.605) / (2 * 4.605 - 1), atol=0.08)


def test_the_worst_distribution_still_has_the_runs_noise():
    data = norm.ppf((np.arange(2000) + 0.5) / 2000)
    found = dual().evaluate({"d": 0.9}, ambiguity=td.robust.DivergenceSet(data))
    close(found.std, (0.25 + 1.9**2) ** 0.5, 0.15)


def test_robust_ego_learns_where_the_noise_is_large():
    method = td.RobustEGO(MinMean(max_std=1.5), batch_size=5, initial_points=70)
    found = [td.minimize(simulate, SPACE, 100, method=method, seed=s).x["d"] for s in range(3)]
    close(np.mean(found), BEST, atol=0.13)


def test_two_kriging_models_of_exponential_runs_are_unbiased_and_cover():
    x, rng, found = np.linspace(0, 1, 8).repeat(10)[:, None], np.random.default_rng(0), []
    for _ in range(60):
        model = td.DualResponse(x, (0.4 + x[:, 0]) * rng.exponential(size=80)).fit()
        solution = model.evaluate([0.5])
        ends = solution.interval().loc[["mean", "std"]]
        found.append([solution.mean, solution.std, *((ends.lower < 0.9) & (ends.upper > 0.9))])
    mean, std, *coverage = np.mean(found, 0)
    close([mean, std], 0.9, atol=0.06)
    assert min(coverage) > 0.8


def test_the_error_of_averaging_enters_a_very_smooth_outputs_intervals():
    space = {"d": (0, 1), "e": td.Uncertain(norm(0, 0.5))}
    X = np.asarray(td.designs.latin_hypercube({"d": (0, 1), "e": (-2.5, 2.5)}, 40))
    model = td.Kriging(X, X[:, 0] + X[:, 1] ** 2 + X[:, 1] ** 3, correlation="gaussian").fit()
    true, hits = [0.75, (2 * 0.5**4 + 15 * 0.5**6) ** 0.5], []
    for seed in range(20):
        ends = td.DualResponse(model, space).fit(seed).evaluate({"d": 0.5}).interval().iloc[:2]
        hits.append((ends.lower < true) & (true < ends.upper))
    assert np.mean(hits, 0).min() >= 0.75


def test_intervals_cover_where_the_output_has_a_kink():
    space, e = {"d": (0, 1), "e": td.Uncertain(norm(0, 0.5))}, norm(0.2, 0.5)
    mean = e.expect(abs)
    true, hits = np.array([0.04 + mean, (0.29 - mean**2) ** 0.5]), []
    for seed in range(24):
        X = qmc.LatinHypercube(2, rng=100 + seed).random(40) * [1, 4] - [0, 2]
        y = (X[:, 0] - 0.3) ** 2 + abs(X[:, 1] + X[:, 0] - 0.3)
        model = td.Kriging(X, y, correlation="product_matern52").fit()
        ends = td.DualResponse(model, space).fit(seed).evaluate({"d": 0.5}).interval()[:2]
        hits.append((ends["lower"] <= true) & (true <= ends["upper"]))
    assert np.mean(hits) > 0.78


def test_an_interval_warns_if_roughness_may_have_been_taken_for_noise():
    X = qmc.LatinHypercube(2, rng=1000).random(40) * [1, 4] - [0, 2]
    space = {"d": (0, 1), "e": td.Uncertain(norm(0, 0.5))}
    found = td.DualResponse(X, abs(X.sum(1) - 0.3), space=space).fit().evaluate({"d": 0.5})
    with pytest.warns(UserWarning, match="No run is repeated"):
        found.interval()
