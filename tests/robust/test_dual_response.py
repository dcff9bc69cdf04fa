import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from scipy.stats import norm, uniform

import torchdase as td
from tests.support import close
from torchdase.errors import InputError, StudyWarning

robust, ORDER = td.robust, td.problems.order_quantity
QUANTITIES = pd.DataFrame({"quantity": np.linspace(15_000, 45_000, 10)})


def exact(quantity):
    return 8000 * (12_000 / quantity + 10) + 0.15 * quantity, 800 * (12_000 / quantity + 10)


def line(space=None, **options):
    """y = 10 + (d − 1)² + (2 − d)e, whose mean is 10 + (d − 1)² and deviation |2 − d|."""
    runs = pd.DataFrame({"d": np.repeat([0, 1, 2, 3.0], 3), "e": [-1, 0, 1.0] * 4})
    y = 10 + (runs["d"] - 1) ** 2 + (2 - runs["d"]) * runs["e"]
    space = {"d": (0, 3), "e": td.Uncertain(norm())} | (space or {})
    return td.DualResponse(runs, y, "polynomial", space=space, **options).fit()


def test_the_printing_ink_optima(reference):
    data = reference("printing_ink.csv").melt(["x1", "x2", "x3"])
    dual = td.DualResponse(data[["x1", "x2", "x3"]], data["value"], metamodel="polynomial").fit()
    loss = dual.solve(robust.SquaredLoss(target=500))
    steady = dual.solve(robust.MinVariance(target=500))
    close(loss.value, 2005.92, atol=0.005)
    close(list(loss.x.values()), [1, 0.0715, -0.2503], atol=1e-4)
    close([steady.mean, steady.std], [500, 45.109], atol=5e-4)
    close(list(steady.x.values()), [1, 0.116, -0.258], atol=5e-4)


@pytest.mark.parametrize("route", ["two_models", "integrated"])
def test_each_kriging_route_finds_the_exact_frontier(route):
    demands = td.designs.latin_hypercube({"demand": ORDER.space["demand"]}, 400, centered=True)
    runs = QUANTITIES.merge(demands.to_frame(), how="cross")
    if route == "integrated":
        runs = td.designs.latin_hypercube(ORDER.space, 40).to_frame()
    frontier = (
        td.DualResponse(runs, ORDER(runs), space=ORDER.space, route=route)
        .fit()
        .frontier(8, n_resamples=20)
    )
    close([frontier.mean, frontier.std], exact(frontier.x["quantity"]), 0.005)
    close(frontier.x["quantity"].iloc[[0, -1]], [45_000, 25_298.2], 0.005)
    assert (frontier.std <= frontier.max_std).all()
    # The last limit does not bind: there the mean is flat, and its place is checked above.
    close(frontier.std[:-1], frontier.max_std[:-1], 1e-6)


@pytest.mark.parametrize("route", ["two_models", "integrated"])
def test_regions_cover_the_exact_frontier_when_demand_is_observed(route):
    hits, grid = [], QUANTITIES.merge(pd.DataFrame({"demand": [5e3, 7e3, 9e3, 11e3]}), how="cross")
    for seed in range(60):
        observed = pd.DataFrame({"demand": np.random.default_rng(seed).normal(8000, 800, 100)})
        runs = grid if route == "integrated" else QUANTITIES.merge(observed, how="cross")
        space = {**ORDER.space, "demand": td.Uncertain(observed["demand"])}
        found = (
            td.DualResponse(runs, ORDER(runs), space=space, route=route)
            .fit()
            .evaluate([30_000])
            .interval(0.9)
        )
        hits.append(
            (found["lower"][:2] < list(exact(30_000))) & (found["upper"][:2] > list(exact(30_000)))
        )
    assert 0.83 < np.mean(hits) < 0.97


def test_the_band_and_the_regions_cover_with_independent_replications():
    X, hits = np.linspace(0, 2, 7).repeat(40)[:, None], []
    for seed in range(200):
        y = X[:, 0] + (3 - X[:, 0]) * np.random.default_rng(seed).normal(size=len(X))
        frontier = (
            td.DualResponse(X, y, "polynomial", degree=1)
            .fit()
            .frontier(max_std=[2.0], n_resamples=150)
        )
        (low, high) = frontier.band().iloc[0]
        region = frontier.region().iloc[0]
        x = frontier.x.iloc[0, 0]
        hits.append(
            [
                low < 1 < high,
                region.mean_lower < x < region.mean_upper
                and region.std_lower < 3 - x < region.std_upper,
            ]
        )
    close(np.mean(hits, 0), 0.9, atol=0.06)


def test_the_regression_route_uses_a_general_covariance():
    inputs = {"e": td.Uncertain(norm(1, 2)), "d": (-1, 1), "f": td.Uncertain(norm(-1, 3))}
    space = td.Space(inputs, correlation={("e", "f"): 0.6})
    runs = td.designs.latin_hypercube(space, 200).to_frame()
    e, d, f = runs.to_numpy().T
    close(np.corrcoef(e, f)[0, 1], 0.6, atol=0.05)
    y = d**2 + (1 + d) * e + (2 - d) * f
    for metamodel, tolerance in [("polynomial", 1e-7), ("kriging", 1e-3)]:
        prediction = td.DualResponse(runs, y, metamodel, space=space).fit().predict([0.5])
        close(prediction.mean, 0.25, atol=tolerance)
        close(prediction.std**2, 1.5**2 * (4 + 9 + 2 * 0.6 * 6), tolerance)


TAIL = norm.pdf(norm.ppf(0.9)) / 0.1


@pytest.mark.parametrize(
    ("goal", "cost"),
    [
        (robust.MinMean(), lambda m, s: m),
        (robust.MinMean(max_std=0.4), lambda m, s: m + 1e3 * (s > 0.4)),
        (robust.MaxMean(max_std=0.5), lambda m, s: -m + 1e3 * (s > 0.5)),
        (robust.MinVariance(max_mean=10.25), lambda m, s: s + 1e3 * (m > 10.25)),
        (robust.SquaredLoss(9), lambda m, s: (m - 9) ** 2 + s**2),
        (robust.WeightedMetric(0.7, 3), lambda m, s: 0.7 * s**3 + 0.3 * (m - 10) ** 3),
        (robust.WeightedMetric(0.7, np.inf), lambda m, s: np.maximum(0.7 * s, 0.3 * (m - 10))),
        (robust.SignalToNoise("smaller"), lambda m, s: m**2 + s**2),
        (robust.SignalToNoise("larger"), lambda m, s: -m),
        (robust.SignalToNoise("nominal"), lambda m, s: s / m),
        (robust.Quantile(0.9), lambda m, s: m + norm.ppf(0.9) * s),
        (robust.CVaR(0.9), lambda m, s: m + TAIL * s),
        (robust.CVaR(0.9, maximize=True), lambda m, s: TAIL * s - m),
        (
            robust.MinMean(chances=[robust.Chance("y", 9.5, None, 0.9)]),
            lambda m, s: m + 1e3 * (m - norm.ppf(0.9) * s < 9.5),
        ),
    ],
    ids=lambda item: repr(item)[:12],
)
def test_each_goal_has_the_optimum_of_its_formula(goal, cost):
    d = np.linspace(0, 3, 30_001)
    close(line().solve(goal).x["d"], d[cost(10 + (d - 1) ** 2, np.abs(2 - d)).argmin()], atol=0.01)


def test_the_worst_case_reaches_the_ends_and_scenarios_have_their_weights():
    worst = line({"e": td.Uncertain(uniform(-1, 2))}).solve(robust.WorstCase())
    close([worst.x["d"], worst.value], [1.5, 10.75], 1e-5)
    prediction = line({"e": td.Uncertain([-1, 3], weights=[3, 1])}).predict([0.0])
    close([prediction.mean[0], prediction.std[0]], [11, 2 * 3**0.5])


def test_weighted_and_joint_scenarios_agree_across_routes():
    table, weights = pd.DataFrame({"e": [0, 1, 2, 4.0], "f": [1, 0, 3, 2.0]}), [0.1, 0.2, 0.3, 0.4]
    space = {"d": (0, 3), **td.Uncertain.jointly(table, weights)}
    runs = pd.DataFrame({"d": [0, 1, 2, 3.0]}).merge(table, how="cross")
    y, at_one = runs["d"] * (runs["e"] + 2 * runs["f"]), table["e"] + 2 * table["f"]
    for options in ({}, {"weights": weights * 4}):
        prediction = (
            td.DualResponse(runs, y, "polynomial", space=space, **options).fit().predict([1.0])
        )
        close(
            [prediction.mean[0], prediction.std[0] ** 2],
            [weights @ at_one, np.cov(at_one, aweights=weights, ddof=0)],
            1e-6,
        )
    assert len(td.designs.sobol(space, 64).to_frame().merge(table)) == 64


def test_a_tolerance_moves_the_optimum_from_a_narrow_well_to_a_wide_one():
    x = np.linspace(-0.2, 1.2, 60)
    y = -1.3 * np.exp(-((x - 0.25) ** 2) / 0.003) - np.exp(-((x - 0.75) ** 2) / 0.05)
    dual = td.DualResponse(
        x,
        y,
        space={"x": (0, 1)},
        route="integrated",
        tolerances={"x": norm(0, 0.05)},
        n_environments=64,
    )
    table = dual.fit().versus_nominal(robust.MinMean())
    close(table["x"], [0.75, 0.25], atol=0.005)
    close(table.loc["robust", "mean"], -((1 + 2 * 0.05**2 / 0.05) ** -0.5), 5e-3)
    close(table["nominal"], [-1, -1.307], atol=0.005)


def test_integer_decisions_and_input_constraints():
    assert line({"d": td.Integer(0, 3)}).solve(robust.MinMean(max_std=0.4)).x == {"d": 2}
    for limit in (lambda x: 1.2 - x["d"], td.LinearConstraint([1], high=1.2)):
        assert (
            1.2 - 1e-5 < line().solve(robust.MinVariance(), input_constraints=[limit]).x["d"] <= 1.2
        )
    runs = td.designs.full_factorial(
        {"n": td.Integer(0, 40), "d": (0, 1), "e": td.Uncertain(norm())}, 3
    )
    n, d, e = np.asarray(runs).T
    dual = td.DualResponse(runs, (n - 20) ** 2 / 100 + d + (4 - n / 10 - d) * e, "polynomial").fit()
    found = dual.solve(
        robust.MinMean(max_std=0.75), input_constraints=[td.LinearConstraint([1, 0], high=24)]
    )
    assert found.x == {"n": 24, "d": pytest.approx(0.85, abs=1e-4)}


def test_chance_constraints_on_the_truss_hold_as_often_as_asked():
    truss = td.problems.two_bar_truss
    design = td.designs.latin_hypercube(truss.space, 120)
    dual = td.DualResponse(
        design, pd.DataFrame(truss(design.to_frame())), n_environments=1024
    ).fit()
    x = dual.solve(
        robust.MinMean(
            chances=[robust.Chance("stress", high=400), robust.Chance("buckling", high=1)]
        )
    ).x
    outputs = truss(td.designs.sobol(truss.space, 8192).to_frame().assign(**x))
    close((outputs["stress"] < 400).mean(), 0.95, atol=0.01)
    assert (outputs["buckling"] < 1).mean() > 0.94


def test_an_impossible_limit_says_what_is_attainable():
    with pytest.warns(StudyWarning, match="standard deviation comes is 0.5, where 0.1"):
        found = line({"d": (0, 1.5)}).solve(robust.MinMean(max_std=0.1))
    assert (found.feasible, found.x) == (False, {"d": 1.5})
    assert not line().evaluate({"d": 0}, robust.MinMean(max_std=1)).feasible


@pytest.mark.parametrize("metamodel", ["polynomial", "kriging"])
def test_zero_variances_work_and_no_deviation_is_negative(metamodel):
    X = np.linspace(0, 1, 8).repeat(5)[:, None]
    y = X[:, 0] + np.maximum(X[:, 0] - 0.6, 0) * np.random.default_rng(0).normal(size=40)
    dual = td.DualResponse(X, y, metamodel).fit()
    assert (dual.predict(np.linspace(-1, 2, 200)).std >= 0).all()
    assert dual.frontier(5, maximize=True).to_frame().notna().all(axis=None)


@pytest.mark.parametrize(
    ("metamodel", "route"), [("polynomial", "auto"), ("kriging", "auto"), ("kriging", "two_models")]
)
def test_every_route_is_differentiable(metamodel, route):
    runs = QUANTITIES.merge(pd.DataFrame({"demand": [7e3, 8e3, 9e3]}), how="cross")
    dual = td.DualResponse(runs, ORDER(runs), metamodel, space=ORDER.space, route=route).fit()
    x = torch.tensor([[30_000.0]], dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(dual.predict(x).std.sum(), x)[0]
    close(slope[0], dual.predict([29_900, 30_100]).std.diff() / 200, 1e-3)


def cvxpy_worst(ambiguity, f, variance):
    import cvxpy as cp

    q = ambiguity.frequencies
    p = cp.Variable(len(q), nonneg=True)
    divergence = {
        "kullback_leibler": cp.sum(cp.rel_entr(p, q)),
        "burg": cp.sum(cp.rel_entr(q, p)),
        "chi_squared": q**2 @ cp.inv_pos(p) - 1,
        "modified_chi_squared": cp.sum(cp.square(p - q) / q),
        "hellinger": 2 - 2 * np.sqrt(q) @ cp.sqrt(p),
    }[ambiguity.divergence]
    objective = f**2 @ p - cp.square(f @ p) if variance else f @ p
    return cp.Problem(
        cp.Maximize(objective), [cp.sum(p) == 1, divergence <= ambiguity.radius]
    ).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "divergence", ["kullback_leibler", "burg", "chi_squared", "modified_chi_squared", "hellinger"]
)
def test_the_worst_case_agrees_with_cvxpy_and_beats_the_nominal_solution(divergence):
    rng = np.random.default_rng(0)
    data = rng.normal(size=60)
    for ambiguity in (
        robust.DivergenceSet(data[:5], divergence, cells=5),
        robust.DivergenceSet(data, divergence),
    ):
        for f in rng.normal(size=(3, len(ambiguity.frequencies))):
            close(ambiguity.worst_mean(f), cvxpy_worst(ambiguity, f, False), atol=1e-5)
            close(ambiguity.worst_variance(f), cvxpy_worst(ambiguity, f, True), atol=1e-5)
    dual, e = line({"e": td.Uncertain(data)}), ambiguity.scenarios[0].to_numpy()
    safe = dual.solve(robust.MinMean(), ambiguity=ambiguity)
    assert (
        safe.value < dual.evaluate(dual.solve(robust.MinMean()).x, ambiguity=ambiguity).value - 0.01
    )
    best = scipy.optimize.minimize_scalar(
        lambda d: cvxpy_worst(ambiguity, 10 + (d - 1) ** 2 + (2 - d) * e, False), bounds=(0, 3)
    )
    close(safe.value, best.fun, atol=1e-5)


def test_the_least_worst_variance_under_a_limit_on_the_worst_mean():
    ambiguity = robust.DivergenceSet(
        pd.DataFrame({"e": np.random.default_rng(0).normal(size=200)}), "chi_squared"
    )
    found = line().solve(robust.MinVariance(max_mean=10.6), ambiguity=ambiguity)
    d = found.x["d"]
    f = 10 + (d - 1) ** 2 + (2 - d) * ambiguity.scenarios["e"].to_numpy()
    close(
        [cvxpy_worst(ambiguity, f, False), cvxpy_worst(ambiguity, f - 10, True)],
        [10.6, found.value],
        atol=1e-5,
    )
    assert d > 1.5


def test_a_divergence_set_holds_the_true_distribution_as_often_as_promised():
    rng, true = np.random.default_rng(0), np.array([0.2, 0.3, 0.4, 0.1])
    sets = [robust.DivergenceSet(rng.choice(4, 300, p=true), "hellinger") for _ in range(400)]
    close(
        np.mean([((true**0.5 - s.frequencies**0.5) ** 2).sum() <= s.radius for s in sets]),
        0.9,
        atol=0.035,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.DualResponse([0, 1, 2], [1, 2, 3]).fit(), "two or more runs"),
        (lambda: line().solve(robust.MinMean), "goal must be"),
        (lambda: line(route="integrated"), "metamodel='kriging'"),
        (lambda: line(tolerances={"e": 1}), "tolerances"),
        (lambda: robust.CVaR(95), "probability"),
        (
            lambda: td.Space(
                {"a": (0, 1), "e": td.Uncertain(norm())}, correlation={("a", "e"): 0.5}
            ),
            "'e'",
        ),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
