import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import close
from torchdase.errors import InputError
from torchdase.space.region import Region

MIXED = td.Space(
    {
        "speed": (0.5, 2.0),
        "rate": td.Real(1e-3, 10, log=True),
        "servers": td.Integer(1, 4),
        "rule": td.Categorical(["fifo", "spt", "edd"]),
        "demand": td.Uncertain(scipy.stats.norm(8000, 800)),
    }
)


@given(st.lists(st.floats(0.001, 0.999), min_size=5, max_size=5))
def test_a_point_survives_the_trip_through_the_unit_cube(unit):
    point = MIXED.from_unit([unit])
    again = MIXED.from_unit(MIXED.to_unit(point))
    assert again["rule"].equals(point["rule"])
    close(again.drop(columns="rule"), point.drop(columns="rule"))


def test_each_kind_of_input_is_evenly_covered():
    frame = MIXED.from_unit(np.tile((np.arange(1200)[:, None] + 0.5) / 1200, 5))
    assert frame["servers"].value_counts().tolist() == [300] * 4
    assert frame["rule"].value_counts().tolist() == [400] * 3
    close(frame["rate"].median(), 0.1, 1e-3)
    close(frame["demand"].std(), 800, 1e-2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: td.Space({}),
        lambda: td.Space({"a": (2, 1)}),
        lambda: td.Space({"a": (0, np.inf)}),
        lambda: td.Space({"a": ["x", "y"]}),
        lambda: td.Real(0, 1, log=True),
        lambda: td.Integer(0.5, 3),
        lambda: td.Categorical("abc"),
        lambda: td.Categorical(["a", "a"]),
        lambda: td.Uncertain(3),
        lambda: td.LinearConstraint([1, 1]),
    ],
)
def test_bad_inputs_are_refused(make):
    with pytest.raises(InputError):
        make()


@given(st.integers(0, 1000), st.integers(2, 12), st.booleans())
def test_samples_meet_linear_equalities_and_inequalities(seed, k, whole):
    rng = np.random.default_rng(seed)
    space = td.Space([td.Integer(0, 50) if whole or j % 2 else (0, 50) for j in range(k)])
    inside, weights = rng.integers(5, 45, k), rng.normal(size=k)
    constraints = [
        td.LinearConstraint([1] * k, inside.sum(), inside.sum()),
        td.LinearConstraint(weights, high=weights @ inside + 1),
    ]
    region = Region(space, constraints)
    X = region.decode(region.sample(100, rng))
    assert len(np.unique(X, axis=0)) >= 2
    close(X.sum(1), inside.sum())
    assert (X @ weights <= weights @ inside + 1 + 1e-8).all()


def test_a_tiny_feasible_region_is_found_and_an_empty_one_is_refused():
    space, rng = td.Space([(0, 1)] * 8), np.random.default_rng(0)
    z = Region(space, [lambda x: 0.01 - np.sum((x - 0.3) ** 2)]).sample(50, rng)
    assert len(z) > 10
    assert (((z - 0.3) ** 2).sum(1) <= 0.01).all()
    with pytest.raises(InputError, match="No point was found"):
        Region(space, [td.LinearConstraint([1] * 8, low=9)]).sample(5, rng)
    with pytest.raises(InputError, match="must return a number"):
        Region(space, [lambda x: x[0] < 0.5]).sample(5, rng)
