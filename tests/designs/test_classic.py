import itertools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from tests.support import basis, close
from torchdase.errors import InputError

designs = td.designs


def effects(X, order):
    groups = (
        c for size in range(order + 1) for c in itertools.combinations(range(X.shape[1]), size)
    )
    return np.column_stack([X[:, list(group)].prod(1) for group in groups])


def words_by_length(X):
    """From the matrix alone: the sets of columns whose product is constant."""
    products, lengths = np.zeros((1, len(X)), bool), np.zeros(1, int)
    for column in (X[0] != X).T:
        products = np.vstack([products, products ^ column])
        lengths = np.append(lengths, lengths + 1)
    return np.bincount(lengths[~products.any(1)], minlength=X.shape[1] + 1)[1:]


def test_all_68_minimum_aberration_patterns_are_found(reference):
    table = reference("frf2_min_aberration.csv")
    assert len(table) == 68
    for row in table.itertuples():
        design = designs.fractional_factorial(row.k, n=row.runs)
        expected = [*map(int, row.wlp_recomputed_from_A1.split())]
        assert words_by_length(np.asarray(design)).tolist() == expected, row.name
        assert (list(design.word_length_pattern), design.resolution) == (expected, row.resolution)


@pytest.mark.parametrize("k", range(3, 16))
def test_the_resolution_is_reached_in_the_fewest_runs(k):
    fewest = {
        3: 2 ** k.bit_length(),
        4: 2 * 2 ** (k - 1).bit_length(),
        5: next(
            n for most, n in [(3, 8), (5, 16), (6, 32), (8, 64), (11, 128), (17, 256)] if k <= most
        ),
    }
    for resolution, runs in fewest.items():
        X = np.asarray(designs.fractional_factorial(k, resolution=resolution))
        assert X.shape == (runs, k)
        assert not words_by_length(X)[: resolution - 1].any()
    assert len(designs.fractional_factorial(k, resolution=k)) == 2 ** (k - 1)


@pytest.mark.parametrize(
    ("k", "resolution", "runs"),
    [
        (300, 3, 512),
        (200, 4, 512),
        (17, 5, 256),
        (23, 5, 512),
        (47, 5, 2048),
        (120, 5, 16384),
        (24, 6, 1024),
        (20, 7, 2048),
    ],
)
def test_large_fractions(k, resolution, runs):
    design = designs.fractional_factorial(k, resolution=resolution)
    X = np.asarray(design)
    assert (len(X), len(np.unique(X, axis=0))) == (runs, runs)
    assert design.resolution >= resolution
    columns = [int.from_bytes(np.packbits(column != column[0]).tobytes()) for column in X.T]
    pairs = [a ^ b for a, b in itertools.combinations(columns, 2)]
    assert len({0, *columns}) == k + 1
    assert resolution < 4 or {*columns}.isdisjoint(pairs)
    assert resolution < 5 or len(set(pairs)) == len(pairs)


@pytest.mark.parametrize(
    "generators", [["4 = 1.2", "5 = -1.3"], ["D = AB", "E=-AC"], ["x4 = x1:x2", "x5 = -x1*x3"]]
)
def test_generators_give_their_columns_and_aliases(generators):
    design = designs.fractional_factorial(5, generators=generators)
    a, b, c, d, e = np.asarray(design).T
    assert a.tolist() == [-1, 1] * 4
    close([d, e], [a * b, -a * c])
    assert design.generators == ("x4 = x1:x2", "x5 = -x1:x3")
    assert design.defining_relation == ("x1:x2:x4", "-x1:x3:x5", "-x2:x3:x4:x5")
    assert "x1 + x2:x4 - x3:x5\n" in repr(design.aliases())
    assert design.alias_matrix().loc["x1", ["x2:x4", "x3:x5", "x2:x3"]].tolist() == [1, -1, 0]


def test_plackett_burman_is_orthogonal_at_every_multiple_of_four():
    for k in range(1, 112):
        F = effects(np.asarray(designs.plackett_burman(k)), 1)
        assert len(F) == 4 * (k // 4 + 1)
        assert np.array_equal(F.T @ F, len(F) * np.eye(k + 1))
    assert "enlarged from 116" in repr(designs.plackett_burman(115))


def test_twelve_runs_alias_each_interaction_by_a_third():
    design = designs.plackett_burman(11)
    assert set(design.alias_matrix().abs().round(9).to_numpy().ravel()) == {0, round(1 / 3, 9)}
    assert "0.33 x2:x3" in repr(design.aliases())
    close(design.word_length_pattern[2], math.comb(11, 3) / 9)
    assert (design.resolution, design.foldover().resolution) == (3, 4)


def test_the_alias_matrix_is_the_bias_on_any_design():
    design = designs.from_table(np.random.default_rng(0).random((9, 2)), [(0, 1)] * 2)
    a, b = design.coded.T
    fitted = td.Polynomial(design, 1 + 2 * a + 5 * a * b - 3 * b**2).fit().coded_coefficients
    close(fitted, [1, 2, 0] + design.alias_matrix(omitted=["x1:x2", "x2^2"]) @ [5, -3])


def test_folding_one_input_frees_its_interactions():
    matrix = designs.fractional_factorial(7).foldover(["x1"]).alias_matrix()
    assert not matrix.loc["x1"].any()
    assert not matrix.filter(like="x1:").any(axis=None)
    assert matrix.any(axis=None)


@pytest.mark.parametrize("k", [2, 3, 4, 5, 8, 15])
def test_rechtschaffner_is_saturated(k):
    design = designs.rechtschaffner(k)
    F = effects(np.asarray(design), 2)
    assert F.shape[0] == F.shape[1] == np.linalg.matrix_rank(F)
    assert design.resolution >= 5 or k == 3


def test_one_at_a_time_is_less_precise_as_stated():
    F = effects(np.asarray(designs.one_at_a_time(7)), 1)
    close(np.linalg.inv(F.T @ F).diagonal()[1:], 4 / 8)
    assert designs.one_at_a_time(7).quality()["D-efficiency"] < 0.5
    close(designs.plackett_burman(7).quality()["D-efficiency"], 1)


@pytest.mark.parametrize("axial", ["rotatable", "inscribed"])
def test_a_rotatable_design_predicts_equally_well_in_all_directions(axial):
    X = np.asarray(designs.central_composite(5, axial=axial))
    directions = np.random.default_rng(0).normal(size=(20, 5))
    F = basis(X, "quadratic")
    f = basis(directions / np.linalg.norm(directions, axis=1)[:, None], "quadratic")
    variances = np.einsum("ij,jk,ik->i", f, np.linalg.inv(F.T @ F), f)
    close(variances, variances[0])
    assert (len(X), np.abs(X).max()) == (27, 2 if axial == "rotatable" else 1)


@pytest.mark.parametrize(("k", "runs"), [(3, 13), (4, 25), (5, 41), (6, 49), (7, 57), (8, 113)])
def test_second_order_designs_estimate_every_term(k, runs):
    assert len(designs.box_behnken(k)) == runs
    for design in (
        designs.box_behnken(k),
        designs.central_composite(k),
        designs.central_composite(k, axial=1.3, cube="saturated"),
    ):
        assert np.linalg.matrix_rank(basis(np.asarray(design), "quadratic")) == math.comb(k + 2, 2)


def assert_strength_two(X, levels):
    assert [len(set(column)) for column in X.T] == levels
    for a, b in itertools.combinations(X.T, 2):
        assert pd.crosstab(a, b).stack().nunique() == 1


@pytest.mark.parametrize(
    ("levels", "runs"),
    [
        ([2] * 11, 12),
        ([3] * 4, 9),
        ([2] + [3] * 7, 18),
        ([6] + [3] * 6, 18),
        ([4] * 5, 16),
        ([5] * 6, 25),
        ([3] * 13, 27),
        ([4, 2, 2, 2, 2], 8),
        ([9] * 4, 81),
    ],
)
def test_taguchis_arrays_have_their_usual_sizes(levels, runs):
    X = np.asarray(designs.orthogonal_array(len(levels), levels))
    assert len(X) == runs
    assert_strength_two(X, levels)


@given(st.lists(st.integers(2, 9), min_size=2, max_size=4))
def test_any_mixture_of_levels_gives_an_orthogonal_array(levels):
    assert_strength_two(np.asarray(designs.orthogonal_array(len(levels), levels)), levels)


def test_a_space_gives_its_own_units():
    space = {
        "rate": td.Real(0.01, 100, log=True),
        "servers": td.Integer(1, 4),
        "rule": td.Categorical(["fifo", "spt", "edd"]),
        "demand": td.Uncertain(scipy.stats.norm(80, 8)),
    }
    design = designs.full_factorial(space, {"rate": 3, "servers": 3})
    frame = design.to_frame()
    assert len(frame.drop_duplicates()) == 54
    close(frame["rate"].unique(), [0.01, 1, 100])
    close(frame["demand"].unique(), [72, 88])
    close(design.to_frame(coded=True)["servers"].unique(), [-1, 1 / 3, 1])
    assert np.asarray(design)[-1].tolist() == [100, 4, "edd", 88]
    assert design.with_center_points(3).to_frame()["rule"].tolist()[-3:] == ["fifo", "spt", "edd"]


def test_crossing_repeats_the_outer_design_for_each_inner_run():
    inner = designs.central_composite({"a": (0, 2)})
    outer = designs.latin_hypercube({"e": (5, 6)}, 4)
    frame = designs.crossed(inner, outer).to_frame()
    pd.testing.assert_frame_equal(frame, inner.to_frame().merge(outer.to_frame(), how="cross"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: designs.full_factorial(40), "Use a fraction"),
        (lambda: designs.fractional_factorial(7, n=12), "plackett_burman"),
        (lambda: designs.fractional_factorial(7, n=8, resolution=4), "No design"),
        (lambda: designs.fractional_factorial(5, generators=["4=1.2", "5=1.2"]), "same column"),
        (lambda: designs.plackett_burman({"a": td.Categorical([1, 2, 3])}), "3 levels"),
        (lambda: designs.central_composite({"a": td.Integer(0, 1)}), "no middle"),
        (lambda: designs.latin_hypercube(2, 5).resolution, "two-level"),
        (lambda: designs.plackett_burman(11).defining_relation, "not a regular"),
        (lambda: designs.fractional_factorial(3).alias_matrix(["x1", "x2:x3"]), "'x2:x3'"),
    ],
)
def test_impossible_requests_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
