from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import torchdase as td
from tests.support import close, sample
from torchdase.errors import InputError

PROBLEM = td.problems.constrained_quadratic
START = np.array([2.55, -0.95])
BOX = [(0, 10), (0, 10)]


def valley(x):
    a, b = x[..., 0] - 7, x[..., 1] - 6
    return a**2 + 2 * b**2 + a * b


@pytest.mark.parametrize("direction", ["adapted", "steepest"])
def test_a_deterministic_search_descends_and_then_turns_second_order(direction):
    result = td.minimize(
        lambda x: np.log1p(valley(x)),
        BOX,
        300,
        method=td.RSM([1, 1], width=0.05, direction=direction),
    )
    close(result.x, [7, 6], atol=1e-3)
    assert result.stop_reason == "converged"
    assert result.path["stage"].unique().tolist() == [
        "start",
        f"{direction} descent",
        "second order",
    ]
    assert td.rsm.canonical_analysis(result.model).kind == "minimum"


@pytest.mark.parametrize("crn", [False, True])
def test_a_noisy_search_is_confirmed(crn):
    result = td.maximize(
        lambda x, rng: rng.normal() - valley(x), BOX, 200, method=td.RSM([1, 1]), crn=crn
    )
    assert valley(result.x) < 0.15
    assert result.confirmations == 20
    assert result.interval(0.99)[0] < -valley(result.x) < result.interval(0.99)[1]


def test_restarts_escape_a_local_optimum():
    def wells(x):
        return min(np.sum((x - 1) ** 2), np.sum((x - 7) ** 2) / 4 - 3)

    values = [
        td.minimize(wells, BOX, 600, method=td.RSM([0.5, 0.5], width=0.03, restarts=n)).value
        for n in (0, 2)
    ]
    close(values, [0, -3], atol=1e-5)


def test_grsm_ends_feasible_and_near_the_optimum():
    results = [
        td.minimize(
            PROBLEM,
            PROBLEM.space,
            300,
            method=td.RSM(START),
            constraints=PROBLEM.constraints,
            seed=seed,
        )
        for seed in range(100, 120)
    ]
    true = pd.DataFrame(PROBLEM(np.array([result.x for result in results])))
    assert (
        (true["first"] <= 4) & (true["second"] <= 9) & (true["cost"] < 1.05 * PROBLEM.minimum)
    ).sum() >= 16
    assert "GRSM" in set(results[0].path["stage"])


def test_grsm_finds_its_way_from_an_infeasible_start():
    result = td.minimize(
        lambda x: PROBLEM(x),
        PROBLEM.space,
        300,
        method=td.RSM([0.3, 0.8]),
        constraints=PROBLEM.constraints,
    )
    assert result.feasible
    close(result.value, PROBLEM.minimum, 1e-3)


@pytest.mark.parametrize("constrained", [False, True])
def test_the_search_does_not_depend_on_units(constrained):
    def history(stretch, scale):
        def simulate(x, rng):
            return {name: scale * value for name, value in PROBLEM(x / stretch, rng).items()}

        limits = {"first": (None, 4 * scale), "second": (None, 9 * scale)} if constrained else None
        space = np.array([[0, 3], [-2, 1]]) * stretch[:, None]
        result = td.minimize(
            simulate,
            space,
            100,
            method=td.RSM(START * stretch),
            objective="cost",
            constraints=limits,
        )
        return result.history[["x1", "x2"]] / stretch

    close(history(np.array([1e4, 1e-3]), 1e-5), history(np.ones(2), 1), atol=1e-4)


def test_integers_input_constraints_and_failures():
    def simulate(x):
        return np.nan if x[1] > 8 else valley(x)

    options = {
        "method": td.RSM([1, 7]),
        "input_constraints": [td.LinearConstraint([1, 1], high=11)],
    }
    result = td.minimize(simulate, [td.Integer(0, 10), (0, 10)], 300, **options)
    assert (result.history["x1"] + result.history["x2"] <= 11 + 1e-9).all()
    close(result.value, 4, atol=0.01)


def test_it_resumes_and_works_by_ask_and_tell(tmp_path):
    options = {"method": td.RSM([1, 1]), "storage": tmp_path / "study.db"}
    td.minimize(valley, BOX, 7, **options)
    study = td.Study(BOX, **options)
    while len(runs := study.ask(100)):
        assert study.ask().empty
        study.tell(runs.assign(y=valley(runs.to_numpy())))
    pd.testing.assert_frame_equal(
        study.history, td.minimize(valley, BOX, 500, method=options["method"]).history
    )


def test_the_adapted_step_minimises_the_upper_confidence_bound_in_any_units():
    X = sample(8)[0] ** 2
    y = 0.3 * X.sum(1) + np.random.default_rng(0).normal(size=8)
    model = td.Polynomial(X, y).fit()
    found = td.rsm.steepest_descent(model, adapted=True, alpha=0.05)
    best = scipy.optimize.minimize(
        lambda x: float(model.predict(x).interval(0.9)[1]), [0.5, 0.5], tol=1e-9
    ).x
    close(found.path([found.step]).iloc[0, :2], best, atol=1e-4)
    other = td.Polynomial(X * [1e3, 1], y, space=[(0, 5), (0, 1)]).fit()
    found = td.rsm.steepest_descent(other, adapted=True, alpha=0.05)
    close(found.path([found.step]).iloc[0, :2] / [1e3, 1], best, atol=1e-4)


def test_bootstrapped_intervals_cover_the_direction_and_the_optimum():
    X = np.asarray(td.designs.central_composite([(5, 8), (4, 7)])).repeat(10, 0)
    rng = np.random.default_rng(0)
    slope, hits = np.array([1.5, 2.5]) / np.hypot(1.5, 2.5), []
    for _ in range(150):
        model = td.Polynomial(X, valley(X) + rng.normal(size=len(X)), 2).fit()
        ends = td.rsm.canonical_analysis(model, n_resamples=300).interval(0.9)
        found = td.rsm.steepest_descent(model, n_resamples=300)
        hits.append(
            [
                ends.loc["x1", "lower"] < 7 < ends.loc["x1", "upper"],
                np.degrees(np.arccos(found.direction @ slope)) < found.angle(0.9),
            ]
        )
    close(np.mean(hits, 0), 0.9, atol=0.06)


@pytest.mark.parametrize("slopes", [[0.5, -1], [1, 0]])
def test_the_ridge_is_the_best_point_on_each_circle(slopes):
    def saddle(X):
        return X @ slopes + X[:, 0] ** 2 - 2 * X[:, 1] ** 2

    X = np.asarray(td.designs.central_composite(2))
    model, angles = td.Polynomial(X, saddle(X), 2).fit(), np.linspace(0, 2 * np.pi, 20_000)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    close(
        td.rsm.ridge_analysis(model, [0, 0.1, 1])["prediction"],
        [saddle(r * circle).min() for r in (0, 0.1, 1)],
        atol=1e-6,
    )
    assert td.rsm.canonical_analysis(model).kind == "saddle"


def kkt(x, seed, **options):
    X = (x + 0.3 * np.asarray(td.designs.central_composite(2, axial="rotatable"))).repeat(6, 0)
    model = td.Polynomial(
        X, pd.DataFrame(PROBLEM(X, np.random.default_rng(seed), noise=0.3)), 2
    ).fit()
    return td.rsm.kkt_test(
        model, x, **{"constraints": PROBLEM.constraints, "n_resamples": 500} | options
    )


@pytest.mark.parametrize(
    ("x", "reason"),
    [
        ([1.24113, 0.51588], None),
        ([1.64582, -2.50914], "leaving a constraint"),
        ([2.0, 0.22999], "along the binding"),
        ([2.0, -0.8], "along the binding"),
        ([1.0, 0.8], "breaks"),
    ],
)
def test_the_kkt_test_holds_its_size_and_has_power(x, reason):
    verdicts = [kkt(np.array(x), seed) for seed in range(100 if reason is None else 20)]
    if reason is None:
        assert 0 < np.mean([verdict.rejected for verdict in verdicts]) <= 0.1
        assert verdicts[0].binding == ("first <= 4", "second <= 9")
    else:
        assert np.mean([reason in verdict.reason for verdict in verdicts]) >= 0.8


def test_the_kkt_test_knows_bounds_on_inputs():
    # On the line x2 = 1, the cost is least at x1 = 0.6.
    options = {"objective": "cost", "constraints": {"x2": (None, 1)}}
    assert np.mean([kkt(np.array([0.6, 1]), seed, **options).rejected for seed in range(50)]) <= 0.1
    close(kkt(np.array([0.6, 1]), 0, **options).multipliers, 5.6, 0.1)


def test_what_rsm_cannot_do_is_refused():
    with pytest.raises(InputError, match="start must be"):
        td.Study(BOX, method=td.RSM([11, 1]))
    with pytest.raises(InputError, match="numeric inputs"):
        td.Study({"a": td.Categorical([1, 2])}, method=td.RSM())


def test_a_plane_is_not_followed_across_a_curved_region():
    def stages(curvature):
        def simulate(x, rng):
            return x[0] + curvature * (x[1] - 5) ** 2 + 0.05 * rng.normal()

        history = td.minimize(simulate, BOX, 40, method=td.RSM([5, 5])).history
        return history["purpose"].unique()[:3].tolist()

    assert stages(0) == ["start", "first order", "step"]
    assert stages(5) == ["start", "first order", "second order"]


def test_steps_on_pure_noise_are_accepted_about_as_often_as_alpha():
    def moves(seed):
        result = td.minimize(
            lambda x, rng: rng.normal(), BOX, 24, method=td.RSM(confirmation=0), seed=seed
        )
        return (result.path["stage"] == "adapted descent").any()

    assert np.mean([moves(seed) for seed in range(60)]) < 0.25


def test_generalised_rsm_reports_the_kkt_test_of_its_answer():
    def search(budget):
        options = {"method": td.RSM(START), "constraints": PROBLEM.constraints}
        return td.minimize(
            lambda x, rng: PROBLEM(x, rng, noise=0.1), PROBLEM.space, budget, **options
        )

    early, late = search(20), search(400)
    assert early.kkt.rejected
    assert "KKT test. Rejected" in repr(early)
    assert set(late.kkt.binding) <= {"first <= 4", "second <= 9"}
    assert late.kkt.reason in repr(late)


def test_a_converged_search_goes_on_while_the_kkt_test_rejects(monkeypatch):
    def runs(rejected):
        verdict = SimpleNamespace(rejected=rejected)
        monkeypatch.setattr("torchdase.methods.rsm.descent.check_optimality", lambda *_: verdict)
        result = td.minimize(lambda x, rng: valley(x) + rng.normal(), BOX, 9999, method=td.RSM())
        assert result.stop_reason == "converged"
        return len(result.history)

    assert runs(True) > runs(False) + 500


def test_an_eigenvalue_whose_interval_holds_zero_makes_a_ridge():
    X = np.asarray(td.designs.central_composite(2)).repeat(2, 0)
    y = X[:, 0] ** 2 + 0.3 * np.random.default_rng(0).normal(size=(60, len(X)))
    found = [td.rsm.canonical_analysis(td.Polynomial(X, own, 2).fit()) for own in y]
    for own in found:
        lower, upper = own.interval().loc["eigenvalue 2"]
        assert own.kind == "ridge" or lower * upper > 0
    assert np.mean([own.kind == "ridge" for own in found]) > 0.8
