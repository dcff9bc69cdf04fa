import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import torchdase as td
from tests.support import close
from torchdase.errors import InputError, StudyWarning
from torchdase.methods.selection.comparisons import Standing
from torchdase.methods.selection.elimination import survivors

TABLE = pd.DataFrame(
    {"rule": ["fifo", "spt", "edd", "=cr"], "mean": [1.0, 0.0, 0.6, 3.0]}, index=list("ABCD")
)


def simulate(x, rng):
    own = rng.normal(size=4)[TABLE["rule"].tolist().index(x["rule"])]
    return x["mean"] + 5 * rng.normal() + 0.7 * own


def eliminate(runs, delta, level, tolerances=()):
    """The survivors among runs (alternatives, replications, outputs), and the runs they took."""
    taken = np.zeros(len(runs), int)

    def observe(counts):
        taken[:] = counts
        kept = np.arange(counts.max()) < counts[:, None]
        return np.where(kept[..., None], runs[:, : counts.max()], np.nan)

    *_, alive = survivors(observe, len(runs), 10, delta, np.array(tolerances, float), level)
    return np.flatnonzero(alive).tolist(), taken.sum()


def kim_and_nelson(costs, delta, alpha, n0):
    k = len(costs)
    h2 = (n0 - 1) * ((2 * alpha / (k - 1)) ** (-2 / (n0 - 1)) - 1)
    variances = (costs[:, None, :n0] - costs[:, :n0]).var(-1, ddof=1)
    alive, r, total = np.ones(k, bool), n0, k * n0
    while True:
        means = costs[:, :r].mean(1)
        margin = (delta / (2 * r) * (h2 * variances / delta**2 - r)).clip(0)
        alive &= ~((means[:, None] - means > margin) & alive).any(1)
        if alive.sum() == 1:
            return total
        r, total = r + 1, total + alive.sum()


@pytest.mark.parametrize("k", [2, 6])
def test_the_least_favourable_configuration_takes_fewer_runs_than_kim_and_nelson(k):
    rng, right, runs = np.random.default_rng(k), [], []
    for _ in range(400):
        costs = rng.normal(size=(k, 1500)) + 0.35 * (np.arange(k) != 1)[:, None]
        alive, taken = eliminate(costs[..., None], 0.35, 0.9)
        right.append(alive == [1])
        runs.append([taken, *(kim_and_nelson(costs, 0.35, 0.1, n0) for n0 in (10, 20))])
    assert 0.9 - 2 * scipy.stats.sem(right) <= np.mean(right) < 0.99
    assert np.mean(runs, 0).argmin() == 0


def test_intervals_allow_for_stopping_at_a_clear_difference():
    def covers(seed):
        rng = np.random.default_rng(seed)
        choice = td.select_best(
            lambda x: rng.normal(x[0]), [[0], [0.5]], indifference=0.5, level=0.8
        )
        table = choice.to_frame()
        return table["x1"].between(table["lower"], table["upper"]).all()

    assert 0.8 <= np.mean([covers(seed) for seed in range(200)]) < 0.99


def test_the_guarantee_holds_under_a_constraint():
    # The cheapest misses its limit by the tolerance, and the best meets it by as much.
    means = np.array([[-1, -0.5], [0, 0.5], [0.5, 0.5], [0.5, 2]])[:, None]
    rng = np.random.default_rng(0)
    found = [eliminate(means + rng.normal(size=(4, 900, 2)), 0.5, 0.9, [0.5]) for _ in range(300)]
    assert 0.9 <= np.mean([alive == [1] for alive, _ in found]) < 1


def test_adaptive_intervals_hold_together_and_the_allocation_beats_an_equal_one():
    rng, means, found = np.random.default_rng(0), np.array([0, 0.3, 0.3, 1, 2, 2, 2, 2]), []
    for _ in range(300):
        costs, made = (means[:, None] + rng.normal(size=(8, 200)))[..., None], np.full(8, 10)
        for extra in [20] * 8 + [0]:
            standing = Standing(
                np.where((np.arange(200) < made[:, None])[..., None], costs, np.nan)
            )
            made = made + standing.allocate(made, extra)
        contending, _, (lower, upper) = standing.verdicts(0.9)
        covered = contending[0] and (lower <= means).all() and (means <= upper).all()
        equal = costs[:, :30].mean(1).argmin()
        found.append([covered, standing.leader(contending) == 0, equal == 0])
    coverage, right, right_if_equal = np.mean(found, 0)
    assert coverage >= 0.9
    assert right > right_if_equal + 0.05


def test_an_indifference_zone_gives_the_best_row_on_common_streams():
    choice = td.select_best(simulate, TABLE, indifference=0.5)
    assert choice.contenders == [choice.x] == [{"rule": "spt", "mean": 0.0}]
    assert choice.stop_reason == "finished"
    assert choice.history["stream"].equals(choice.history["replication"])
    table = choice.to_frame()
    assert table.index.tolist() == list("ABCD")
    assert table["runs"]["D"] == 10 < table["runs"]["B"] < 80
    close(choice.value, choice.history.query("rule == 'spt'")["y"].mean())
    assert "row 'B'" in repr(choice)
    axes = choice.plot(Figure().subplots())
    axes.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert axes.has_data()


def test_a_budget_is_spent_on_the_close_ones_and_resumes(tmp_path):
    options = {"maximize": True, "storage": tmp_path / "study.db"}
    rows = TABLE.assign(mean=[1.0, 0.0, 0.02, 3.0]).to_dict("records")
    td.select_best(lambda x, rng: -simulate(x, rng), rows, budget=60, **options)
    choice = td.select_best(lambda x, rng: -simulate(x, rng), rows, budget=200, **options)
    table = choice.to_frame()
    assert len(choice.history) == 200
    assert {x["rule"] for x in choice.contenders} == {"spt", "edd"}
    assert table["runs"][[1, 2]].min() > 3 * table["runs"][3]
    assert (table["lower"] <= table["mean"]).all()
    assert (table["mean"] <= table["upper"]).all()


@pytest.mark.parametrize("mode", [{"indifference": 0.3}, {"budget": 200}])
def test_a_constraint_on_another_output_is_heeded(mode):
    def staffed(x, rng):
        return {"cost": x[0] + 0.1 * rng.normal(), "wait": rng.normal(6 / x[0], 0.3)}

    agents = np.arange(1, 7)[:, None]
    choice = td.select_best(staffed, agents, constraints={"wait": (None, 1.75)}, **mode)
    assert (choice.x.tolist(), choice.feasible) == ([4], True)
    with pytest.warns(StudyWarning, match="No alternative"):
        choice = td.select_best(staffed, agents, constraints={"wait": (None, 0)}, **mode)
    assert (choice.x.tolist(), choice.feasible) == ([6], False)


def test_a_budget_that_ends_before_the_guarantee_says_so():
    choice = td.select_best(simulate, TABLE.assign(mean=0.0), indifference=0.01, budget=60)
    assert (choice.stop_reason, len(choice.contenders)) == ("budget spent", 4)


def test_ties_failures_and_simulators_without_noise():
    def flat(x):
        return np.nan if x[0] == 0 else 1.0

    with pytest.warns(StudyWarning, match="Row 0 is left out"):
        choice = td.select_best(flat, [[0], [1], [2]], indifference=1)
    assert (choice.x.tolist(), len(choice.history)) == ([1], 30)
    choice = td.select_best(lambda x: x["mean"], TABLE, budget=4, random=False)
    close(choice.to_frame()[["lower", "upper"]].T, [TABLE["mean"]] * 2)


def test_uncertain_inputs_are_drawn_alike_for_all():
    space = {"order": (0, 10), "demand": td.Uncertain(scipy.stats.norm(6, 1))}
    choice = td.select_best(
        lambda x: (x["order"] - x["demand"]) ** 2, {"order": [4, 6, 8]}, budget=60, space=space
    )
    assert choice.x == {"order": 6}
    assert choice.history.groupby("replication")["demand"].nunique().max() == 1


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {}, "indifference"),
        (TABLE, {"indifference": 0}, "positive"),
        (TABLE, {"budget": 7}, "at least 8"),
        (TABLE, {"budget": 40, "level": 95}, "level"),
        (TABLE, {"budget": 40, "tolerance": {"wait": 1}}, "tolerance"),
        (TABLE.iloc[[0, 1, 0]], {"budget": 40}, "same alternative"),
    ],
)
def test_bad_arguments_are_named(table, options, message):
    with pytest.raises(InputError, match=message):
        td.select_best(simulate, table, **options)


def test_a_winner_whose_bad_runs_crash_is_said_to_be_judged_on_the_rest():
    def simulate(x, rng):
        draw = rng.normal()
        return 10 + 0.1 * draw if x[0] == 0 else np.nan if draw > 0.6 else 10.5 + 3 * draw

    with pytest.warns(StudyWarning, match="chosen row 1 failed"):
        td.select_best(simulate, [[0], [1]], indifference=0.3)


def test_runs_that_are_too_few_for_a_rare_loss_say_so():
    def simulate(x, rng, noise=0):
        return x[0] + 200 * (rng.random() < 0.05) * (x[0] == 0) + noise * rng.normal()

    with pytest.warns(StudyWarning, match="first_runs to 60"):
        assert td.select_best(simulate, [[0], [1], [2]], indifference=0.5, seed=1).x == [0]
    noisy = td.select_best(
        lambda x, rng: simulate(x, rng, 0.1), [[0], [1]], indifference=0.5, seed=1
    )
    assert "A loss in fewer than 26% of runs may not have shown." in str(noisy)
