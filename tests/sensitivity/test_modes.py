import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri
from scipy.stats import norm, special_ortho_group

import torchdase as td
from tests.support import close
from torchdase.sensitivity.modes import failure_modes
from torchdase.sensitivity.risk import Risk
from torchdase.sensitivity.subset import subset_levels

TRUE = norm.sf(4) + norm.sf(5)


def two_modes(scores):
    return np.minimum(5 - scores[:, 0], 8 * (4 + scores[:, 1]))


def with_a_jump(scores):
    return np.where(scores[:, 1] < -4, -1, 5 - scores[:, 0])


def pass_or_fail(scores):
    return np.sign(two_modes(scores))


@pytest.mark.parametrize(
    ("margin", "k"), [(two_modes, 2), (two_modes, 20), (with_a_jump, 3), (pass_or_fail, 2)]
)
def test_a_steep_mode_in_any_direction_is_found_and_covered(margin, k):
    estimates = []
    for seed in range(40):
        rotation, samples = special_ortho_group.rvs(k, random_state=seed), []

        def evaluate(unit, rotation=rotation):
            return -margin(ndtri(unit) @ rotation)

        subset_levels(evaluate, k, 1000, 0, np.random.default_rng(seed), samples)
        _, values, weights, family = samples[-1]
        close(weights.sum(), 1)
        risk = Risk("y", values, weights, None, None, family, np.empty((0, 1)), {"above": 0}, [])
        estimates.append(risk.probability())
    value, lower, upper = np.transpose(estimates)
    close(np.median(value), TRUE, 0.1)
    assert ((lower < TRUE) & (upper > TRUE)).mean() >= 0.8


def test_the_risk_of_a_simulator_has_the_steep_mode():
    simulate = td.vectorized(lambda X: two_modes(X.numpy()))
    result = td.risk(simulate, [td.Uncertain(norm())] * 2, 200, below=0)
    close(result.probability().value, TRUE, 0.3)
    close(result.mean().value, 5, atol=0.2)


@given(st.integers(0, 10**6), st.integers(1, 30), st.floats(2, 5), st.floats(-6, 6))
def test_a_half_space_is_found_exactly_whatever_its_steepness(seed, k, distance, exponent):
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=k)
    direction /= np.linalg.norm(direction)
    (mode,) = failure_modes(lambda u: 10**exponent * (u @ direction - distance), k, 6, rng)
    close(mode.direction, direction, atol=1e-6)
    close(mode.distance, distance)


def test_a_probe_may_fail_where_no_sample_goes():
    def simulate(X):
        return np.where(X[:, 0] < -5, np.nan, two_modes(X.numpy()))

    result = td.risk(td.vectorized(simulate), [td.Uncertain(norm())] * 2, 200, below=0)
    assert set(result.history.query("status == 'failed'")["purpose"]) == {"probe"}
    close(result.probability().value, TRUE, 0.3)
