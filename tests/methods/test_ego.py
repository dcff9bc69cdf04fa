import functools
import itertools

import botorch
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.spatial.distance import pdist

import torchdase as td
from tests.methods.support import trapped_study
from tests.support import close
from torchdase.errors import InputError, StudyWarning

BRANIN = td.problems.branin
SQUARE = [(0, 1), (0, 1)]


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


@pytest.mark.parametrize(
    ("name", "budget"), [("branin", 28), ("hartmann3", 30), ("goldstein_price", 50)]
)
def test_the_classic_problems_are_solved_in_few_runs(name, budget):
    problem = getattr(td.problems, name)
    results = [td.minimize(problem, problem.space, budget, seed=seed) for seed in range(3)]
    close(np.median([result.value for result in results]), problem.minimum, 0.01)
    result = results[0]
    assert (len(result.history), result.stop_reason) == (budget, "budget spent")
    assert result.value == problem(result.x) == result.history["y"].min()


def test_maximising_in_other_units_makes_the_same_runs():
    plain = td.minimize(bowl, SQUARE, 9)
    other = td.maximize(lambda x: 5e6 - 1e4 * bowl(x / 100), [(0, 100)] * 2, 9)
    close(other.history[["x1", "x2"]] / 100, plain.history[["x1", "x2"]], atol=1e-3)
    close(other.model.predict(other.x).mean, other.value)


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "believer"},
        {"strategy": "liar"},
        {"strategy": "thompson"},
        {"strategy": "joint"},
        {"acquisition": "bootstrap_ei"},
        {"acquisition": botorch.acquisition.LogExpectedImprovement},
        {"acquisition": botorch.acquisition.qLogNoisyExpectedImprovement},
        {"acquisition": functools.partial(botorch.acquisition.UpperConfidenceBound, beta=2.0)},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::torchdase.errors.FitWarning")
def test_every_criterion_and_strategy_makes_distinct_useful_batches(options):
    result = td.minimize(
        lambda x: bowl(x) + 0.1 * np.sin(5 * x[0]) ** 2, SQUARE, 18, method=td.EGO(3, **options)
    )
    assert result.history["iteration"].value_counts().tolist() == [6, 3, 3, 3, 3]
    assert pdist(result.history[["x1", "x2"]]).min() > 1e-7
    assert result.value < 0.085


def test_the_users_criterion_decides_the_runs():
    class Rightmost(botorch.acquisition.AcquisitionFunction):
        def forward(self, X):
            return X[..., 0, 0]

    method = td.EGO(acquisition=Rightmost, trust_region=False)
    assert (td.minimize(bowl, SQUARE, 8, method=method).history["x1"][6:] == 1).all()


def test_a_large_batch_is_distinct_and_better_than_a_blind_one():
    problem, study = td.problems.hartmann6, td.Study([(0, 1)] * 6)
    first = study.ask(100)
    study.tell(first.assign(y=problem(first)))
    batch = study.ask(300)
    assert len(batch) == 300
    assert pdist(batch).min() > 1e-3
    assert problem(batch).min() < -2.9
    assert np.median(problem(batch)) < np.quantile(problem(first), 0.1)


def test_pending_runs_are_not_proposed_again():
    study = td.Study(BRANIN.space)
    assert len(study.ask(4).merge(study.ask(4), "outer")) == 8
    study.tell(study.pending.assign(y=BRANIN(study.pending)))
    assert pdist(np.vstack([study.ask(4), study.ask(4)])).min() > 0.015


def test_a_search_leaves_a_basin_that_is_spent():
    assert trapped_study().run(td.problems.hartmann6, 90).value < -3.25


def test_a_trust_region_makes_progress_in_25_inputs():
    def f(x):
        return np.sum((x - 0.3) ** 2) + 0.3 * np.sum(np.abs(np.diff(x)))

    start = 0.5 + 0.7 * (-1) ** np.arange(25)
    result = td.minimize(f, [(-1, 4)] * 25, 300, method=td.EGO(10), start=start)
    # Every point of the initial design is poor.
    assert result.history.query("purpose == 'initial'")["y"].min() == f(start)
    assert result.value < 0.2 * f(start)


def test_the_stop_on_expected_improvement_does_not_depend_on_units():
    method = td.EGO(tolerance=0.01)
    results = [
        td.minimize(lambda x, s=s: s * (BRANIN(x) + 1e3), BRANIN.space, 80, method=method)
        for s in (2.0**-20, 2.0**20)
    ]
    assert [result.stop_reason for result in results] == ["converged"] * 2
    assert len(results[0].history) == pytest.approx(len(results[1].history), abs=6)
    assert BRANIN(results[0].x) < 0.45


@pytest.mark.parametrize("fault", [np.nan, -np.inf, "raise"])
def test_a_region_of_failures_is_recorded_and_avoided(fault):
    def f(x):
        if x[0] < 0.2:
            return 1 / 0 if fault == "raise" else fault
        return x[0] + (x[1] - 0.6) ** 2

    result = td.minimize(f, SQUARE, 40)
    failed = result.history["status"] == "failed"
    assert failed.equals(result.history["x1"] < 0.2)
    assert 0.2 <= result.value < 0.24
    # The outputs lure the search into that region, whose edge holds the optimum.
    assert (result.history["x1"][15:] < 0.15).sum() <= 3


def test_few_runs_fail_when_the_optimum_is_elsewhere():
    result = td.minimize(lambda x: np.nan if x[0] > 7 else BRANIN(x), BRANIN.space, 40)
    assert (result.history["status"] == "failed").mean() <= 0.15
    close(result.value, BRANIN.minimum, 0.01)


def test_a_small_grid_is_exhausted_without_repeats():
    result = td.minimize(bowl, [td.Integer(0, 3)] * 2, 25, method=td.EGO(3))
    assert len(result.history) == len(result.history.drop_duplicates(["x1", "x2"])) == 16
    assert result.stop_reason == "space exhausted"
    assert result.x.tolist() == [0, 0]


@pytest.mark.parametrize("limit", [lambda x: 9 - x.sum(), td.LinearConstraint([1] * 4, high=9)])
def test_integer_proposals_meet_an_input_constraint(limit):
    result = td.minimize(
        lambda x: ((x - [5, 4, 2, 2]) ** 2).sum(),
        [td.Integer(0, 6)] * 4,
        30,
        input_constraints=[limit],
    )
    X = result.history[["x1", "x2", "x3", "x4"]]
    assert (X.dtypes == np.int64).all()
    assert (X.sum(axis=1) <= 9).all()
    assert result.x.tolist() == [4, 3, 1, 1]


def test_a_mixture_stays_on_its_simplex():
    whole = td.LinearConstraint({"a": 1, "b": 1, "c": 1}, 1, 1)
    space = dict.fromkeys("abc", (0, 1))
    result = td.minimize(
        lambda x: x["a"] ** 2 + 2 * x["b"] ** 2 + 2 * x["c"] ** 2,
        space,
        22,
        input_constraints=[whole],
    )
    close(result.history[["a", "b", "c"]].sum(axis=1), 1)
    close(list(result.x.values()), [0.5, 0.25, 0.25], atol=0.01)


def test_an_optimum_on_a_curved_input_constraint_is_reached():
    result = td.maximize(np.sum, SQUARE, 22, input_constraints=[lambda x: 0.5 - x @ x])
    assert 0.998 < result.value <= 1


def test_mixed_inputs_with_a_huge_grid():
    space = {
        "rate": td.Real(1e-5, 1, log=True),
        "size": td.Integer(1, 10**9),
        "rule": td.Categorical(["fifo", "spt", "edd"]),
    }

    def f(x):
        assert isinstance(x["size"], int)
        return (np.log10(x["rate"]) + 3) ** 2 + (x["size"] / 2e8 - 1) ** 2 + (x["rule"] != "edd")

    result = td.minimize(f, space, 40, method=td.EGO(2))
    assert result.x["rule"] == "edd"
    assert result.value < 0.01
    assert not result.history.duplicated(list(space)).any()


def test_output_constraints_hold_at_the_answer():
    problem = td.problems.constrained_quadratic
    result = td.minimize(lambda x: problem(x), problem.space, 30, constraints=problem.constraints)
    assert result.history["cost"].min() < problem.minimum <= result.value < 1.005 * problem.minimum
    assert result.feasible


def test_a_narrow_two_sided_constraint_is_found_from_an_infeasible_start():
    result = td.minimize(
        lambda x: {"f": x[0], "g": bowl(x)}, SQUARE, 25, constraints={"g": (0.001, 0.002)}
    )
    assert not result.history["g"][:6].between(0.001, 0.002).any()
    close(result.value, 0.3 - 0.002**0.5, atol=3e-3)


def test_the_result_says_when_nothing_is_feasible():
    with pytest.warns(StudyWarning, match="No setting"):
        result = td.minimize(
            lambda x: {"f": x[0], "g": bowl(x)}, SQUARE, 24, constraints={"g": (None, -1)}
        )
    assert not result.feasible
    assert "No feasible setting" in repr(result)
    close(result.x, 0.3, atol=0.05)


def test_a_noisy_optimum_is_confirmed_and_its_interval_covers():
    def f(x, rng):
        return bowl(x) + 0.05 * rng.normal()

    results = [
        td.minimize(f, [(0, 1)], 30, method=td.EGO(8, confirmation=6), seed=s) for s in range(60)
    ]
    errors = [result.value - bowl(result.x) for result in results]
    covered = [r.interval(0.9)[0] < bowl(r.x) < r.interval(0.9)[1] for r in results]
    assert abs(np.mean(errors)) < 3 * scipy.stats.sem(errors)
    assert 0.8 <= np.mean(covered) < 1
    assert np.median([bowl(result.x) for result in results]) < 0.005
    last = results[0].history.tail(6)
    assert (last["purpose"] == "confirmation").all()
    close(last["y"].mean(), results[0].value)


def test_a_noisy_search_both_replicates_and_explores():
    result = td.minimize(lambda x, rng: bowl(x) + 0.1 * rng.normal(), SQUARE, 90, method=td.EGO(4))
    search = result.history.query("purpose == 'search'")
    assert 0.1 < (search["replication"] > 0).mean() < 0.95
    assert bowl(result.x) < 0.03
    assert isinstance(result.model, td.StochasticKriging)


def test_uncertain_inputs_are_drawn_and_not_chosen():
    space = {"order": (0, 10), "demand": td.Uncertain(scipy.stats.norm(6, 0.5))}
    result = td.minimize(lambda x: (x["order"] - x["demand"]) ** 2, space, 80, method=td.EGO(4))
    demands = result.history.groupby("stream")["demand"].first()
    assert scipy.stats.kstest(demands, scipy.stats.norm(6, 0.5).cdf).pvalue > 0.01
    assert result.x == {"order": pytest.approx(6, abs=0.4)}


@pytest.mark.parametrize("seed", range(3))
def test_a_concave_front_does_not_shrink_to_its_first_point(seed):
    def zdt2(x):
        distance = 1 + 9 * x[1:].mean()
        return {"a": x[0], "b": distance - x[0] ** 2 / distance}

    method = td.EGO(8, initial_points=24)
    found = td.minimize(zdt2, [(0, 1)] * 4, 48, objective=["a", "b"], method=method, seed=seed)
    front = found.to_frame().query("b < 1.02 - a**2")["a"]
    assert np.diff([0, *sorted(front), 1]).max() < 0.4


def test_several_objectives_give_the_pareto_set():
    def f(x):
        return {"near": bowl(x), "far": -bowl(x - 0.4), "height": x[1]}

    study = td.Study(
        SQUARE,
        method=td.EGO(3),
        objective=["near", "far"],
        maximize=["far"],
        constraints={"height": (None, 0.9)},
    )
    result = study.run(f, 27)
    # The exact front is the segment between the two centres.
    lengths = np.sqrt(np.abs(result.value))
    assert len(result.x) == len(result.to_frame()) >= 12
    close(np.median(lengths.sum(1)), 0.4 * 2**0.5, 0.01)
    assert np.ptp(lengths[:, 0]) > 0.45


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.EGO(0), "batch_size"),
        (lambda: td.EGO(strategy="believe"), "Did you mean 'believer'"),
        (lambda: td.EGO(64, strategy="joint"), "at most 32"),
        (lambda: td.minimize(bowl, SQUARE, 0), "budget"),
        (lambda: td.minimize(bowl, SQUARE, 5, worker=2), "Did you mean 'workers'"),
        (lambda: td.minimize(bowl, SQUARE, 5, method=td.EGO), "method"),
        (lambda: td.minimize(bowl, SQUARE, 5, constraints={"g": 3}), r"\(low, high\)"),
        (lambda: td.minimize(lambda x: {"a": 1, "b": 2}, SQUARE, 5), "name one as objective"),
        (lambda: td.minimize(lambda x: {"cost": 1}, SQUARE, 5, objective="cots"), "'cost'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_confirmation_runs_that_break_a_constraint_make_the_answer_infeasible():
    calls = itertools.count()

    def simulate(x, rng):
        return {"cost": x[0], "load": rng.normal(0.5 if next(calls) < 27 else 1.1, 0.01)}

    with pytest.warns(td.errors.StudyWarning, match="meets the constraints"):
        result = td.minimize(
            simulate, [(0, 1)], 30, objective="cost", constraints={"load": (None, 1)}
        )
    assert result.confirmations == 3
    assert not result.feasible


@pytest.mark.parametrize("penalty", [lambda x: 1e10, lambda x: 1e6 * (1 + x[2])])
def test_a_huge_penalty_is_no_worse_than_a_failure(penalty):
    def f(x):
        return penalty(x) if x[0] + x[1] > 1.3 else bowl(x)

    assert np.median([td.minimize(f, [(0, 1)] * 3, 30, seed=s).value for s in range(3)]) < 1e-6


@pytest.mark.parametrize("method", [td.EGO(), td.KrIMP()], ids=["EGO", "KrIMP"])
@pytest.mark.parametrize("random", [False, True])
def test_added_runs_that_all_lie_outside_the_bounds_lead_to_runs_inside(method, random):
    study = td.Study({"T": (20, 30)}, method=method, random=random)
    study.add(pd.DataFrame({"T": np.arange(10.0, 20), "y": np.arange(10.0) ** 2}))
    for _ in range(3):
        runs = study.ask(10)
        assert len(runs) > 0
        assert runs["T"].between(20, 30).all()
        study.tell(runs.assign(y=(runs["T"] - 10) ** 2))
    assert 20 <= study.result().x["T"] < 23
