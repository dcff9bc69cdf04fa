"""EGO on random simulators."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import torchdase as td
from tests.methods.support import trapped_study
from tests.support import close

SQUARE = [(0, 1), (0, 1)]


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def unsynchronised(x, rng):
    """A generator that depends on the point too, so that common streams are of no use."""
    return np.random.default_rng([rng.integers(2**60), *np.asarray(x, float).view(np.uint64)])


def network(x, rng):
    """The longest of three paths, each of three tasks, and the cost of short tasks."""
    return (x * rng.exponential(size=9)).reshape(3, 3).sum(1).max() + (1 / x).sum()


def expected_network(x):
    rng = np.random.default_rng(1)
    return np.mean([network(x, rng) for _ in range(3000)])


def test_it_does_not_stall_far_from_a_poor_first_point():
    # The first point costs 24.4, and the best 12.9. Near the lower bounds the cost explodes.
    first, best = expected_network(np.full(9, 5.0)), expected_network(np.full(9, 1.4))
    answers = [td.minimize(network, [(0.01, 10)] * 9, 200, seed=s).x for s in range(3)]
    assert np.mean([*map(expected_network, answers)]) - best < 0.25 * (first - best)


@pytest.mark.parametrize("sign", [1, -1])
def test_inputs_that_act_by_their_ratios_are_found_near_either_bound(sign):
    def cost(x):
        return np.sum(np.log(sign * x / np.geomspace(0.3, 2, 6)) ** 2)

    def simulate(x, rng):
        return cost(x) + 0.1 * unsynchronised(x, rng).normal()

    def regret(method):
        space = [sorted((0.1 * sign, 10 * sign))] * 6
        return np.mean(
            [cost(td.minimize(simulate, space, 120, method=method, seed=s).x) for s in (0, 1)]
        )

    assert regret(td.EGO()) < 0.5 * regret(td.EGO(transform=False))


def test_the_mean_is_optimised_and_not_the_median():
    def simulate(x, rng):
        # The median is least at 0.74, and the mean at 0.3.
        spread = 0.1 + 1.2 * x[0]
        return (1 + 4 * bowl(x)) * unsynchronised(x, rng).lognormal(-(spread**2) / 2, spread)

    answers = [td.minimize(simulate, [(0, 1)], 200, seed=seed).x[0] for seed in range(4)]
    close(np.median(answers), 0.3, atol=0.1)


def test_common_streams_are_the_default_and_cancel_shared_noise():
    result = td.minimize(lambda x, rng: bowl(x) + 10 * rng.normal(), SQUARE, 80)
    search = result.history.query("purpose != 'confirmation'")
    assert search.groupby("stream").size().mean() > 3
    assert not search.duplicated(["x1", "x2", "stream"]).any()
    assert bowl(result.x) < 1e-3


def test_streams_are_renewed_as_often_as_they_mislead():
    def streams(scale):
        def simulate(x, rng):
            return np.sin(9 * x).sum() + bowl(x) + scale * rng.normal(size=5) @ x

        history = td.minimize(simulate, [(0, 1)] * 5, 100).history
        return history.query("purpose == 'search'")["stream"]

    assert streams(1e-6).nunique() < streams(3.0).nunique()


@pytest.mark.parametrize("kind", ["seedless", "crn=False", "one generator", "unsynchronised"])
def test_it_is_strong_without_common_random_numbers(kind):
    own = np.random.default_rng(0)
    simulate, options = {
        "seedless": (lambda x: bowl(x) + 0.05 * own.normal(), {"random": True}),
        "crn=False": (lambda x, rng: bowl(x) + 0.05 * rng.normal(), {"crn": False}),
        "one generator": (
            td.vectorized(
                lambda X, rng: ((X - 0.3) ** 2).sum(1).numpy() + rng.normal(0, 0.05, len(X))
            ),
            {},
        ),
        "unsynchronised": (lambda x, rng: bowl(x) + 0.05 * unsynchronised(x, rng).normal(), {}),
    }[kind]
    results = [td.minimize(simulate, [(0, 1)] * 3, 120, seed=seed, **options) for seed in range(3)]
    assert results[0].history["stream"].is_unique == (kind != "unsynchronised")
    # The first point has 0.12.
    assert np.median([bowl(result.x) for result in results]) < 0.02


def test_the_search_ends_with_a_selection_and_then_a_confirmation():
    result = td.minimize(lambda x, rng: bowl(x) + 0.1 * rng.normal(size=2) @ x, SQUARE, 160)
    purposes = [name for name, _ in itertools.groupby(result.history["purpose"])]
    assert purposes == ["initial", "search", "selection", "confirmation"]
    selection = result.history.query("purpose == 'selection'")
    assert selection.groupby("iteration")["x1"].nunique().tolist() == [4, 2]
    assert result.x[0] in set(selection["x1"])
    assert set(selection["stream"]).isdisjoint(result.history.drop(selection.index)["stream"])


def test_points_get_more_runs_only_where_noise_limits_progress():
    def most_runs(noise):
        history = td.minimize(
            lambda x, rng: bowl(x) + noise * rng.normal(), SQUARE, 420, method=td.EGO(24), crn=False
        ).history.query("purpose == 'search'")
        return history.groupby(["iteration", "x1"]).size().groupby("iteration").min().max()

    assert most_runs(1e-9) == 1 < most_runs(0.5)


def test_it_leaves_a_basin_that_is_spent():
    problem, study = td.problems.hartmann6, trapped_study()
    result = study.run(lambda x, rng: problem(x) + 1e-3 * rng.normal(), 260)
    assert problem(result.x) < -3.25


def test_results_that_arrive_late_and_out_of_order_serve():
    study, rng = td.Study(SQUARE, random=True), np.random.default_rng(0)
    study.ask(8)
    for _ in range(90):
        run = study.pending.sample(1, random_state=rng)
        x, noise = run.to_numpy()[0], study.rng(run.index[0]).normal(size=2)
        study.tell(run.assign(y=bowl(x) + 0.05 * noise @ x))
        study.ask(1)
    assert not study.history.duplicated(["x1", "x2", "stream"]).any()
    result = study.result()
    assert bowl(result.x) < 0.005
    assert result.interval(0.999)[0] < bowl(result.x) < result.interval(0.999)[1]


def test_a_resumed_search_makes_the_same_runs(tmp_path):
    def simulate(x, rng):
        if next(calls) in (21, 50, 55):
            raise KeyboardInterrupt
        return bowl(x) + 0.1 * rng.normal(size=2) @ x

    calls, options = itertools.count(), {"storage": tmp_path / "study.db", "start": [0.9, 0.9]}
    for _ in range(3):
        with pytest.warns(td.errors.StudyWarning, match="Interrupted"):
            td.minimize(simulate, SQUARE, 64, **options)
    resumed = td.minimize(simulate, SQUARE, 64, **options)
    straight = td.minimize(simulate, SQUARE, 64, start=[0.9, 0.9])
    pd.testing.assert_frame_equal(resumed.history, straight.history, check_exact=True)
    assert len(td.minimize(simulate, SQUARE, 100, **options).history) == 100


def test_maximising_in_other_units_makes_the_same_runs():
    def simulate(x, rng):
        return bowl(x) + 0.1 * rng.normal(size=2) @ x

    plain = td.minimize(simulate, SQUARE, 20)
    other = td.maximize(lambda x, rng: 5e6 - 1e4 * simulate(x / 100, rng), [(0, 100)] * 2, 20)
    close(other.history[["x1", "x2"]] / 100, plain.history[["x1", "x2"]], atol=1e-6)


def test_mixed_inputs_failures_and_an_input_constraint():
    space = {
        "rate": td.Real(1e-3, 1, log=True),
        "size": td.Integer(1, 30),
        "rule": td.Categorical(["fifo", "spt", "edd"]),
    }

    def simulate(x, rng):
        cost = (np.log10(x["rate"]) + 2) ** 2 + (x["size"] / 10 - 2) ** 2 + (x["rule"] != "edd")
        return np.nan if x["rate"] > 0.3 else cost + 0.05 * x["size"] / 10 * rng.normal()

    result = td.minimize(simulate, space, 120, input_constraints=[lambda x: 15 - x["size"]])
    assert result.history["size"].max() == 15
    assert (result.history["status"] == "failed").mean() < 0.1
    assert result.x == {"rate": pytest.approx(0.01, rel=0.5), "size": 15, "rule": "edd"}


@pytest.mark.parametrize("batch_size", [1, 8, 300])
def test_a_tiny_grid_is_replicated(batch_size):
    def simulate(x, rng):
        return x.sum() + unsynchronised(x, rng).normal()

    budget = max(80, 3 * batch_size)
    result = td.minimize(simulate, [td.Integer(0, 1)] * 2, budget, method=td.EGO(batch_size))
    assert (len(result.history), result.x.tolist()) == (budget, [0, 0])


@pytest.mark.parametrize("budget", [1, 2, 5, 9])
def test_a_tiny_budget_gives_an_answer(budget):
    result = td.minimize(lambda x, rng: bowl(x) + rng.normal(), SQUARE, budget, start=[0.5, 0.4])
    assert len(result.history) == budget
    assert result.improvement.value >= 0


def test_answers_under_a_noisy_constraint_are_truly_feasible_and_near_the_limit():
    def simulate(x, rng):
        return {"cost": x[0] + 2 * x[1], "g": x[0] * x[1] + 0.3 * rng.normal()}

    goal = {"objective": "cost", "constraints": {"g": (2, None)}, "method": td.EGO(8)}
    X = np.array([td.minimize(simulate, [(0, 4)] * 2, 120, seed=s, **goal).x for s in range(8)])
    assert (X.prod(1) >= 2).sum() >= 7
    assert np.median(X @ [1, 2]) < 4.25


def test_a_limit_on_the_mean_of_a_flag_is_met():
    def simulate(x, rng):
        return {"cost": x.sum(), "short": float((rng.normal(0.3, 0.15, 2) > x).any())}

    goal = {"objective": "cost", "constraints": {"short": (None, 0.1)}, "method": td.EGO(8)}
    results = [td.minimize(simulate, SQUARE, 160, seed=seed, **goal) for seed in range(4)]
    X = np.array([result.x for result in results])
    assert (scipy.stats.norm(0.3, 0.15).cdf(X).prod(1) >= 0.9).all()
    # The least feasible cost is 1.09.
    assert np.median(X.sum(1)) < 1.4
    # Sixteen runs cannot show a probability below 0.1, even if all agree.
    assert all(result.undecided == ("short",) for result in results)


def test_the_tolerance_ends_a_noisy_search():
    method = td.EGO(tolerance=0.01)
    result = td.minimize(lambda x, rng: bowl(x) + 1e-3 * rng.normal(), SQUARE, 300, method=method)
    assert (result.stop_reason, result.confirmations) == ("converged", 30)
    assert len(result.history) < 150


@pytest.mark.parametrize(
    "options", [{"trust_region": False}, {"transform": False}, {"strategy": "thompson"}], ids=str
)
def test_the_other_options_serve_a_random_simulator(options):
    method = td.EGO(4, replications=2, **options)
    result = td.minimize(lambda x, rng: bowl(x) + 0.02 * rng.normal(), SQUARE, 80, method=method)
    assert bowl(result.x) < 0.01
