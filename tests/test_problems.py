import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import torchdase as td
from tests.support import close


@pytest.mark.parametrize(
    "name", ["branin", "goldstein_price", "hartmann3", "hartmann6", "ishigami"]
)
def test_the_stated_minimum_is_the_functions(name):
    problem = pickle.loads(pickle.dumps(getattr(td.problems, name)))
    bounds = [(item.low, item.high) for item in problem.space.values()]
    starts = np.asarray(td.designs.latin_hypercube(problem.space, 30))
    least = min(scipy.optimize.minimize(problem, x, bounds=bounds).fun for x in starts)
    close(least, problem.minimum, 1e-6)


def test_borehole_has_its_known_flow_at_the_centre():
    close(td.problems.borehole(td.problems.borehole.space.from_unit([[0.5] * 8])), 70.873, 1e-4)


def test_both_constraints_bind_at_the_constrained_optimum():
    f = td.problems.constrained_quadratic
    limits = {"type": "ineq", "fun": lambda x: [4 - f(x)["first"], 9 - f(x)["second"]]}
    found = scipy.optimize.minimize(lambda x: f(x)["cost"], [2, -1], constraints=limits)
    close(found.fun, f.minimum, 1e-5)
    close(found.x, [1.24, 0.515], atol=3e-3)


def test_the_queue_has_the_steady_state_mean():
    rng = np.random.default_rng(0)
    waits = [td.problems.mm1({"traffic": 0.8}, rng, customers=50) for _ in range(8000)]
    assert abs(np.mean(waits) - 4) < 3.5 * scipy.stats.sem(waits)


def test_the_inventory_equals_a_period_by_period_simulation():
    rng = np.random.default_rng(3)
    demands, leads = rng.exponential(100, 600), rng.poisson(6, 600)
    stock, position, due, cost, unmet = 1100.0, 1100.0, np.zeros(700), 0.0, 0.0
    for t, demand in enumerate(demands):
        stock += due[t]
        short, stock, position = max(0, demand - max(stock, 0)), stock - demand, position - demand
        order = 1100 - position if position < 950 else 0
        due[t + leads[t] + 1] += order
        position += order
        if t >= 100:
            cost += max(stock, 0) + 36 * (order > 0) + 2 * order + 5 * short
            unmet += short
    found = td.problems.inventory(
        [950, 150], np.random.default_rng(3), periods=500, shortage_cost=5
    )
    close([found["cost"], found["fill_rate"]], [cost / 500, 1 - unmet / demands[100:].sum()])


def test_the_call_center_loses_the_callers_that_erlang_a_predicts():
    def lost(rate, agents):
        n = np.arange(1, 200)
        waiting = np.maximum(n - agents, 0)
        weights = np.cumprod(rate / (np.minimum(n, agents) / 4 + waiting / 3))
        return 240 * (weights @ waiting / 3) / (1 + weights.sum())

    found = td.problems.call_center([5, 8, 3], np.random.default_rng(0), days=100)
    abandoned = (found["cost"] - 80 * 13 - 100 * 3) / 2
    # Each shift starts with free agents, so it loses a little less than the steady state.
    assert 0.85 < abandoned / (lost(1.5, 5) + lost(2.5, 8) + lost(1, 3)) < 1
