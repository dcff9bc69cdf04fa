import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import torchdase as td
from tests.support import close
from torchdase.errors import StudyWarning

designs = td.designs


def is_latin(unit):
    return (np.sort(np.floor(unit * len(unit)), 0) == np.arange(len(unit))[:, None]).all()


@given(
    st.integers(1, 4),
    st.integers(1, 12),
    st.sampled_from([None, "maximin", "minimax", "orthogonal"]),
    st.booleans(),
)
def test_every_kind_is_latin_and_stays_so_when_doubled(k, n, criterion, centered):
    design = designs.latin_hypercube(k, n, criterion=criterion, centered=centered, seed=n)
    doubled = np.asarray(designs.extend(design, n, criterion=criterion))
    assert is_latin(np.asarray(design))
    assert is_latin(doubled)
    assert np.array_equal(doubled[:n], design)


@pytest.mark.parametrize(
    ("criterion", "measure", "sign"),
    [
        ("maximin", "least distance", -1),
        ("minimax", "largest gap", 1),
        ("orthogonal", "largest correlation", 1),
    ],
)
def test_each_criterion_beats_the_best_of_many_random_designs(criterion, measure, sign):
    random = min(
        sign * designs.latin_hypercube(3, 25, seed=seed).quality()[measure] for seed in range(40)
    )
    assert sign * designs.latin_hypercube(3, 25, criterion=criterion).quality()[measure] < random


def test_the_known_maximin_distance_of_a_small_hypercube_is_reached():
    # Of all 8! pairings of 8 levels, the best has a squared distance of 8 steps.
    design = designs.latin_hypercube(2, 8, criterion="maximin", centered=True)
    close((8 * design.quality()["least distance"]) ** 2, 8)


def test_marginals_and_rank_correlations_are_as_wanted():
    marginals = {"a": scipy.stats.expon(), "b": scipy.stats.norm(5, 2), "c": scipy.stats.beta(2, 5)}
    space = {name: td.Uncertain(distribution) for name, distribution in marginals.items()}
    frame = designs.latin_hypercube(
        space, 100, rank_correlation={("a", "b"): 0.7, ("c", "a"): -0.4}
    ).to_frame()
    assert is_latin(np.column_stack([marginals[name].cdf(frame[name]) for name in frame]))
    close(frame.corr("spearman"), [[1, 0.7, -0.4], [0.7, 1, 0], [-0.4, 0, 1]], atol=0.01)


def test_sobol_points_begin_as_they_should_and_are_even():
    close(np.asarray(designs.sobol(2, 3, scramble=False)), [[0, 0], [0.5, 0.5], [0.75, 0.25]])
    design = designs.sobol(4, 128, seed=1)
    assert is_latin(design.coded)
    assert (
        design.quality()["discrepancy"]
        < designs.latin_hypercube(4, 128).quality()["discrepancy"] / 2
    )


def noisy(x, rng):
    return 10 + x[0] * rng.normal()


def test_equal_precision_replicates_in_proportion_to_the_pilots_variances():
    history = td.evaluate(noisy, [[1], [2], [3]], designs.EqualPrecision(8))
    variances = history.query("replication < 8").groupby("x1")["y"].var()
    assert (
        history.groupby("x1").size().tolist()
        == (8 * (variances / variances.min()).round()).tolist()
    )


def test_relative_precision_is_reached_as_often_as_promised():
    history = td.evaluate(noisy, np.linspace(1, 2, 300)[:, None], designs.RelativePrecision(0.03))
    groups = history.groupby("x1")["y"]
    widths = scipy.stats.t.isf(0.05, groups.size() - 1) * groups.sem() / groups.mean()
    assert (widths <= 0.03 / 1.03).all()
    assert 0.86 < ((groups.mean() - 10).abs() < 0.3).mean() < 0.96


def test_a_precision_that_the_maximum_does_not_allow_gives_a_warning():
    with pytest.warns(StudyWarning, match="maximum=25"):
        assert len(td.evaluate(noisy, [[5]], designs.RelativePrecision(0.001, maximum=25))) == 25


def test_a_uniform_hypercube_has_a_discrepancy_as_low_as_scipys_own_search():
    ours = td.designs.latin_hypercube(4, 30, criterion="uniform").coded
    theirs = qmc.LatinHypercube(4, optimization="random-cd", rng=0).random(30)
    assert qmc.discrepancy(ours) < 1.1 * qmc.discrepancy(theirs)
    assert (np.sort(np.floor(30 * ours), 0) == np.arange(30)[:, None]).all()
