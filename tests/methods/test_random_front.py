"""Several objectives of a random simulator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import close
from torchdase.methods.search.targets.aims import aims_along, best_spread

BOTH = {"objective": ["cost", "wait"]}


def truth(X, hollow=False):
    a, b = np.transpose(X)
    return np.column_stack([a, (1 - a**2 if hollow else (1 - a) ** 2) + 2 * (b - 0.4) ** 2])


def simulator(hollow=False, scale=1.0):
    def simulate(x, rng):
        cost, wait = truth([x], hollow)[0]
        return {"cost": cost, "wait": scale * (wait + rng.normal(0, 0.03))}

    return simulate


@pytest.mark.parametrize("hollow", [False, True])
def test_the_front_is_spread_accurate_and_measured(hollow):
    front = td.minimize(simulator(hollow), [(0, 1)] * 2, 140, **BOTH)
    X, fresh = np.array(front.x), front.history.query("purpose == 'confirmation'")
    assert np.diff([0, *X[:, 0], 1]).max() < 0.35
    assert np.median(abs(X[:, 1] - 0.4)) < 0.05
    close(front.value[:, 1], fresh.groupby("x1")["wait"].mean().loc[X[:, 0]])
    lower, upper = front.interval(0.9)
    assert (lower[:, 0] == X[:, 0]).all()
    assert (upper[:, 0] == X[:, 0]).all()
    assert (lower[:, 1] < front.value[:, 1]).all()
    assert (front.value[:, 1] < upper[:, 1]).all()
    assert "measured by 3 fresh runs each" in str(front)


def test_directions_and_units_do_not_matter():
    plain = td.minimize(simulator(), [(0, 1)] * 2, 30, **BOTH)
    study = td.Study([(0, 1)] * 2, maximize=["wait"], **BOTH)
    close(study.run(simulator(scale=-1024), 30).x, plain.x, atol=1e-4)


def test_a_setting_that_the_fresh_runs_show_to_be_beaten_is_dropped():
    calls = []

    def simulate(x, rng):
        calls.append(x)
        outputs = simulator()(x, rng)
        # The search's model cannot know that its dearest settings are about to get worse.
        return outputs | {"wait": outputs["wait"] + (len(calls) > 72 and x[0] > 0.6)}

    front = td.minimize(simulate, [(0, 1)] * 2, 100, **BOTH)
    assert front.history.query("purpose == 'confirmation'")["x1"].max() > 0.6
    assert np.array(front.x)[:, 0].max() <= 0.6


def test_confirm_adds_runs_to_every_setting():
    study = td.Study([(0, 1)] * 2, **BOTH)
    before = study.run(simulator(), 60)
    after = study.confirm(simulator(), 20 * len(before.x))
    widths = [np.ptp(front.interval(0.9, "wait"), axis=0).mean() for front in (before, after)]
    close(after.x, before.x)
    assert widths[1] < widths[0]


@given(st.integers(2, 4), st.integers(0, 99))
def test_an_aim_never_prefers_a_beaten_point_and_the_spread_has_none(objectives, seed):
    costs = np.random.default_rng(seed).random((40, objectives))
    beaten = ((costs[:, None] > costs).all(-1)).any(1)
    assert not beaten[best_spread(costs, 6)].any()
    assert not any(beaten[aim.merit(costs.T).argmax()] for aim in aims_along(costs, seed, 4))


def test_confirm_refuses_too_few_runs_for_a_front_that_has_had_none():
    study = td.Study([(0, 1)] * 2, method=td.EGO(confirmation=0), **BOTH)
    before = study.run(simulator(), 30)
    with pytest.raises(td.errors.InputError, match=f"at least {2 * len(before.x)}"):
        study.confirm(simulator(), len(before.x))
    assert study.confirm(simulator(), 2 * len(before.x)).source == "measured"
