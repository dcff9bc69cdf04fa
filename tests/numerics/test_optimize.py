import numpy as np
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close
from torchdase._numerics.linalg import safe_cholesky
from torchdase._numerics.optimize import Evaluation, minimize_batch
from torchdase._numerics.streams import integer_seed


@given(st.integers(0, 1000), st.integers(1, 6))
def test_bounded_least_squares_agree_with_scipy(seed, p):
    rng = np.random.default_rng(seed)
    A = torch.tensor(rng.normal(size=(5, p + 3, p)))
    b = torch.tensor(3 * rng.normal(size=(5, p + 3)))

    def objective(x, member):
        residuals = (A[member] @ x[..., None])[..., 0] - b[member]
        value = residuals.square().sum(-1) / 2
        return Evaluation(value, (residuals[:, None] @ A[member])[:, 0], 0 * value)

    ones = torch.ones(p, dtype=torch.float64)
    found = minimize_batch(objective, torch.zeros(5, p).double(), -ones, ones, tolerance=1e-10)
    expected = [scipy.optimize.lsq_linear(A[i], b[i], (-1, 1), "bvls").cost for i in range(5)]
    close(found.value, expected, atol=1e-6)


def test_a_member_that_fails_leaves_the_others_alone():
    def objective(x, member):
        value = (x - 1).square().sum(-1).masked_fill(member == 1, torch.nan)
        return Evaluation(value, 2 * (x - 1), torch.zeros_like(value))

    start = torch.zeros(3, 2, dtype=torch.float64)
    found = minimize_batch(objective, start, start - 5, start + 5)
    assert found.converged.tolist() == [True, False, True]
    close(found.x[[0, 2]], 1, atol=1e-3)


def test_only_the_singular_matrix_gets_jitter():
    matrices = torch.stack([torch.eye(4), torch.ones(4, 4)]).double()
    factor, jitter = safe_cholesky(matrices)
    assert jitter[0] == 0 < jitter[1] < 1e-12
    close(factor @ factor.mT, matrices)


@given(st.integers(0, 2**63))
def test_integer_seeds_are_distinct_and_fit_31_bits(seed):
    seeds = {integer_seed(seed, label) for label in [*range(300), 10**9]}
    assert len(seeds) == 301
    assert 0 < min(seeds) < max(seeds) < 2**31 - 1
