"""Optimal and definitive screening designs, against the published ones and closed forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdase as td
from tests.support import close
from torchdase.designs import definitive_screening, optimal
from torchdase.errors import InputError

SHARES = dict.fromkeys("abc", (0, 1))
WHOLE = [td.LinearConstraint([1, 1, 1], 1, 1)]


def quadratic(X):
    pairs = itertools.combinations_with_replacement(X.T, 2)
    return np.column_stack([np.ones(len(X)), X, *(a * b for a, b in pairs)])


def test_known_designs_in_one_input():
    close(optimal(1, 4, 3).coded.ravel(), [-1, -(0.2**0.5), 0.2**0.5, 1], atol=1e-3)
    close(optimal(1, 8, criterion="I").coded.ravel(), [-1, -1, 0, 0, 0, 0, 1, 1], atol=1e-2)
    close(optimal({"rate": td.Real(1, 100, log=True)}, 3).to_frame()["rate"], [1, 10, 100], 1e-3)


def test_box_and_draper_s_six_runs_and_the_three_level_factorial():
    a = 0.1315
    published = np.array([[-1, -1], [1, -1], [-1, 1], [-a, -a], [1, 3 * a], [3 * a, 1]])
    close(*(abs(np.linalg.det(quadratic(X))) for X in (optimal(2, 6).coded, published)), rtol=1e-5)
    close(optimal(2, 9).coded, list(itertools.product([-1, 0, 1], repeat=2)), atol=1e-9)


@pytest.mark.parametrize("n", [8, 12])
def test_a_saturated_plane_gets_a_hadamard_matrix(n):
    X = np.column_stack([np.ones(n), optimal(n - 1, n, 1).coded])
    close(X.T @ X, n * np.eye(n))


def test_a_mixture_gets_the_simplex_lattice():
    design = optimal(SHARES, 6, input_constraints=WHOLE)
    lattice = [own for own in itertools.product([0, 0.5, 1], repeat=3) if sum(own) == 1]
    close(sorted(np.asarray(design).round(3).tolist()), lattice)
    # The mean variance over the triangle is 19/30 for this design.
    close(design.efficiency()[["D-efficiency", "mean variance"]], [1, 19 / 30], rtol=0.02)


def test_a_disc_gets_a_regular_polygon_and_its_centre():
    radii = np.linalg.norm(optimal(2, 6, input_constraints=[lambda x: 1 - x @ x]).coded, axis=1)
    close(np.sort(radii), [0, 1, 1, 1, 1, 1], atol=0.02)


def test_earlier_runs_are_kept_and_completed():
    half = td.designs.fractional_factorial(3, n=4)
    terms = ["x1", "x2", "x3", "x1:x2", "x1:x3", "x2:x3", "x1:x2:x3"]
    design = optimal(3, 4, terms=terms, augment=half)
    close(design.coded[:4], half.coded)
    assert len(np.unique(design.coded, axis=0)) == 8
    close(abs(design.coded), np.ones((8, 3)))


@settings(max_examples=6)
@given(st.sampled_from("DI"), st.integers(14, 20), st.floats(6, 9))
def test_any_kinds_of_input_stay_valid_and_fit_their_polynomial(criterion, n, limit):
    space = {
        "gap": td.Real(0, 5, step=0.5),
        "n": td.Integer(1, 2),
        "rule": td.Categorical([*"xyz"]),
        "load": td.Fixed(3),
    }
    limits = [td.LinearConstraint({"gap": 1, "n": 2}, None, limit)]
    design = optimal(space, n, criterion=criterion, input_constraints=limits, n_starts=5)
    X = design.to_frame()
    assert (X["gap"] % 0.5 == 0).all()
    assert (X["gap"] + 2 * X["n"] <= limit + 1e-9).all()
    assert design.efficiency()[f"{criterion}-efficiency"] > 0.8
    td.Polynomial(design, np.arange(n) ** 2.0, terms=list(design.power().index)).fit()


def test_efficiency_is_relative_to_the_best_spread_of_runs():
    close(td.designs.plackett_burman(7).efficiency()[:3], [1, 1, 1], atol=2e-3)
    centred = td.designs.full_factorial(1).with_center_points(2)
    # Its slope has twice the variance, and at the ends the prediction has 3/4 against 2/4.
    close(centred.efficiency()[:3], [0.5**0.5, (1 + 1 / 3) / (1 + 2 / 3), 2 / 3], atol=2e-3)
    close(td.designs.full_factorial(2, 3).efficiency(2)["D-efficiency"], 0.974, atol=2e-3)


def test_power_is_how_often_the_test_finds_the_effect():
    design, rng = (
        td.designs.central_composite({"a": (0, 10), "b": (5, 6)}, center_points=4),
        np.random.default_rng(0),
    )
    a, b = design.coded.T
    noise = 0.5 * rng.normal(size=(len(design), 2000))
    effects = (
        td.Polynomial(design, noise + (0.5 * a + b**2)[:, None], 2, inference="classic")
        .fit()
        .effects(coded=True)
    )
    found = (effects["p_value"] < 0.05).groupby(level=1).mean()
    close(design.power(1.0, 2, noise=0.5)["power"][["a", "b^2"]], found[["a", "b^2"]], atol=0.03)


@pytest.mark.parametrize("k", [3, 4, 6, 7, 10, 16, 21, 26, 40])
def test_definitive_screening_keeps_main_effects_clear(k):
    X = definitive_screening(k).coded
    assert len(X) == {3: 9, 7: 17, 21: 49}.get(k, 2 * k + 1)
    close(X.T @ X, (len(X) - 3) * np.eye(k))
    close(X.T @ quadratic(X)[:, 1 + k :], np.zeros((k, k * (k + 1) // 2)))
    assert np.linalg.matrix_rank(np.column_stack([np.ones(len(X)), X, X**2])) == 2 * k + 1


def test_definitive_screening_with_two_level_inputs_and_extra_runs():
    space = dict.fromkeys("abcd", (0, 1)) | {"e": td.Categorical([*"xy"]), "f": td.Integer(0, 1)}
    X = definitive_screening(space).coded
    assert len(X) == 14
    close(X.T @ quadratic(X)[:, 7:], np.zeros((6, 21)))
    assert len(definitive_screening(6, extra_runs=4)) == 17


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: optimal(3, 9), "at least 10"),
        (lambda: optimal(2, 9, criterion="A"), "criterion"),
        (lambda: optimal({"n": td.Integer(0, 1)}, 4, terms=["n", "n^2"]), "separate 'n\\^2'"),
        (lambda: optimal(2, 9, input_constraints=[td.LinearConstraint([1, 1], 3)]), "No point"),
        (lambda: td.designs.full_factorial(2).efficiency(2), "cannot separate"),
        (lambda: optimal(2, 6).power(), "leave none"),
        (lambda: definitive_screening({"r": td.Categorical([*"xyz"])}), "more than two"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
