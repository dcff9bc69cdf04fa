import itertools

import numpy as np
import scipy.stats
import torch

import torchdase as td
from tests.support import close
from torchdase.methods.krimp import solve_program
from torchdase.methods.surrogate.data import Data
from torchdase.methods.surrogate.fitting import fit_surrogate

GRID = [td.Integer(0, 30), td.Integer(0, 30)]
GOAL = {"objective": "cost", "constraints": {"service": (150.5, None)}}


def exact(x):
    return {"cost": 100 + 3 * x[0] + 5 * x[1], "service": 50 + x[0] * x[1]}


def noisy(x, rng):
    return {name: value + rng.normal() * (1 + x[0] / 10) for name, value in exact(x).items()}


def test_the_integer_optimum_of_a_deterministic_problem_is_found():
    points = map(exact, itertools.product(range(31), repeat=2))
    best = min(outputs["cost"] for outputs in points if outputs["service"] >= 150.5)
    result = td.minimize(exact, GRID, 100, method=td.KrIMP(patience=5), **GOAL)
    assert (result.value, result.stop_reason) == (best, "converged")
    assert not result.history.duplicated(["x1", "x2"]).any()


def test_points_are_replicated_to_the_precision_with_common_random_numbers():
    method = td.KrIMP(precision=0.015, max_points=20, max_replications=200)
    result = td.minimize(noisy, GRID, 3000, method=method, **GOAL)
    search = result.history.query("purpose != 'confirmation'")
    assert search["stream"].equals(search["replication"])
    groups = search.groupby(["x1", "x2"])[["cost", "service"]]
    ranges = groups.mean().max() - groups.mean().min()
    widths = scipy.stats.t.isf(0.05, groups.count() - 1) * groups.sem() / ranges
    assert (widths <= 0.015).all(axis=None)
    assert groups.size().min() == 5 < groups.size().max()
    assert (len(groups), result.stop_reason) == (20, "point limit reached")
    assert exact(result.x)["cost"] <= 182
    assert result.history["stream"].tail(30).min() > search["stream"].max()


def test_validation_adds_midpoints_only_where_the_model_is_wrong():
    def midpoints(f):
        method = td.KrIMP(initial_points=25, max_points=27, min_replications=10, precision=1)
        history = td.minimize(f, [td.Integer(0, 1000)], 1000, method=method).history
        return history.query("purpose == 'validation'")["x1"]

    assert midpoints(lambda x, rng: 50 + x[0] / 100 + rng.normal() * 0.1).empty
    spike = midpoints(
        lambda x, rng: 50 + x[0] / 100 + 9 * (abs(x[0] - 500) < 3) + rng.normal() * 0.1
    )
    assert len(spike) > 0
    assert (abs(spike - 500) < 50).all()


def test_the_search_on_the_metamodels_is_exact_on_a_small_grid():
    study = td.Study(GRID, method=td.KrIMP(), input_constraints=[lambda x: x[1] - x[0]], **GOAL)
    study.run(exact, 9)
    context = study._planner.context()
    data, region = Data.read(context), context.region
    options = {"objectives": 1, "random": False, "warp": False, "rng": context.rng()}
    surrogate = fit_surrogate(data, region, context.device, None, **options)
    done = set(map(tuple, data.X))
    X = np.array([(a, b) for a in range(31) for b in range(a, 31) if (a, b) not in done], float)
    gain, service = surrogate.model.mean(torch.tensor(region.encode(X))).numpy().T
    gain[[surrogate.warps[1].inverse(value) < 150.5 for value in service]] = -np.inf
    found = region.decode(solve_program(context, surrogate, data, data.z))
    assert found.tolist() == X[gain.argmax()].tolist()


def test_the_call_center_is_staffed_within_a_head_count():
    problem, limit = td.problems.call_center, td.LinearConstraint([1, 1, 1], high=30)
    goal = {"constraints": problem.constraints, "input_constraints": [limit]}
    result = td.minimize(problem, problem.space, 250, method=td.KrIMP(), **goal)
    assert (result.history[list(problem.space)].sum(axis=1) <= 30).all()
    assert result.outputs["service_level"] > 0.79
    assert 22 <= sum(result.x.values()) <= 26


def test_the_search_does_not_depend_on_where_an_outputs_zero_lies():
    def search(shift, seed):
        def simulate(x, rng):
            cost, product = shift + np.array([x[0] + 2 * x[1], x[0] * x[1]]) + rng.normal(0, 0.3, 2)
            return {"cost": cost, "product": product}

        limits = {"product": (2 + shift, None)}
        return td.minimize(
            simulate, [(0, 4)] * 2, 200, method=td.KrIMP(), constraints=limits, seed=seed
        )

    results = [search(0, seed) for seed in range(5)]
    assert all((result.history["purpose"] == "search").sum() >= 40 for result in results)
    assert 4 <= np.median([result.x @ [1, 2] for result in results]) < 4.4
    # The pilot and the first solutions are the same, until rounding error grows.
    plain, shifted = results[0], search(100, 0)
    close(shifted.history[["x1", "x2"]][:60], plain.history[["x1", "x2"]][:60], atol=1e-3)
    close(shifted.x @ [1, 2], plain.x @ [1, 2], 0.05)


def test_a_design_without_an_interior_point_is_validated_too():
    def spike(x, rng):
        return x[0] / 100 + 9 * (abs(x[0] - 500) < 3) + 0.1 * rng.normal()

    method = td.KrIMP(initial_points=25, max_points=27, min_replications=10, precision=1)
    history = td.minimize(
        spike, [td.Integer(0, 1000), td.Integer(0, 1)], 999, method=method
    ).history
    assert (history["purpose"] == "validation").any()


def test_the_surrogate_of_skewed_runs_is_unbiased():
    from torchdase._data.skewness import shown_skewness
    from torchdase.methods.surrogate.data import Data

    z, rng, errors = np.linspace(0, 1, 20)[:, None], np.random.default_rng(0), []
    first, group = 5 * np.arange(20), np.arange(20).repeat(5)
    for runs in rng.exponential(size=(200, 20, 5, 1)):
        means, ones = runs.mean(1), np.ones(20)
        skewness = 0 * means + shown_skewness(runs.reshape(-1, 1), first, group)
        data = Data(
            z, z, means, runs.var(1, ddof=1), 5 * ones, ones > 0, 0 * ones, 0 * means, skewness
        )
        errors.append(np.average(means, weights=1 / data.noise(np.zeros(1, bool))) - 1)
    assert abs(np.mean(errors)) < 0.04
