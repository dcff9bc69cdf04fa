import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import lognorm, norm

import torchdase as td
from tests.support import close
from torchdase.errors import InputError

NORMAL = td.Uncertain(norm())


@given(st.integers(1, 6), st.integers(0, 10), st.floats(1, 6), st.integers(0, 100))
def test_each_input_reaches_both_of_its_tails_and_no_further(k, more, sigmas, seed):
    n = 2 * k + 2 + more
    design = td.designs.tail_covering([td.Uncertain(lognorm(0.5))] * k, n, sigmas=sigmas, seed=seed)
    scores = 2 * np.log(np.asarray(design))
    assert len(np.unique(scores, axis=0)) == n
    close(scores.max(0), sigmas, 1e-6)
    close(scores.min(0), -sigmas, 1e-6)


def test_it_reaches_far_in_every_direction_and_keeps_the_dependence():
    space = td.Space([NORMAL] * 2, correlation={("x1", "x2"): 0.8})
    X = np.asarray(td.designs.tail_covering(space, 100))
    angles = np.linspace(0, 2 * np.pi, 100)
    directions = np.array([np.cos(angles), np.sin(angles)])
    deviations = np.sqrt(1 + 0.8 * np.sin(2 * angles))
    assert ((X @ directions).max(0) / deviations > 4.8).all()
    close(np.corrcoef(X.T)[0, 1], 0.8, atol=0.05)
    assert np.abs(X).max() < 5.5 + 1e-6


def test_other_inputs_are_spread_evenly():
    space = {"load": NORMAL, "unit": td.Fixed(1), "width": (0, 20), "rule": td.Categorical([1, 2])}
    runs = td.designs.tail_covering(space, 20).to_frame()
    assert sorted(runs["width"].astype(int)) == list(range(20))
    assert runs["rule"].value_counts().tolist() == [10, 10]


@pytest.mark.parametrize(
    ("space", "n", "sigmas", "message"),
    [
        ([(0, 1)], 10, 5, "no Uncertain input"),
        ([NORMAL] * 3, 7, 5, "at least 8"),
        ([NORMAL], 10, 8, "at most 7"),
        ([NORMAL], 10, 0, "positive"),
    ],
)
def test_bad_arguments_are_refused(space, n, sigmas, message):
    with pytest.raises(InputError, match=message):
        td.designs.tail_covering(space, n, sigmas=sigmas)
