"""Inputs with steps, ordered values and fixed inputs, wherever a space goes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchdase as td
from torchdase.errors import InputError, StorageError

SPACE = {
    "a": td.Real(0, 1, step=0.1),
    "c": td.Fixed(2.0),
    "n": td.Ordinal([16, 32, 64, 256]),
    "grade": td.Ordinal(["low", "medium", "high"]),
    "mode": td.Fixed("fast"),
}
TENTHS = [i / 10 for i in range(11)]
QUIET = {"progress": False}


def simulate(x):
    assert list(x) == list(SPACE)
    assert (x["c"], x["mode"], type(x["n"])) == (2.0, "fast", int)
    assert x["a"] in TENTHS
    grade = ["low", "medium", "high"].index(x["grade"])
    return x["c"] * (x["a"] - 0.31) ** 2 + (np.log2(x["n"]) - 6) ** 2 / 8 + (grade - 1) ** 2 / 4


@given(st.integers(-999, 999), st.integers(1, 99), st.integers(1, 30), st.integers(0, 6))
def test_steps_are_the_decimals_that_a_user_would_write(start, step, count, digits):
    values = [float(f"{start + i * step}e-{digits}") for i in range(count + 1)]
    space = td.Space({"x": td.Real(values[0], values[-1], step=float(f"{step}e-{digits}"))})
    unit = (np.arange(count + 1)[:, None] + 0.5) / (count + 1)
    assert space.from_unit(unit)["x"].tolist() == values
    assert space.to_unit(values) == pytest.approx(unit)


def test_steps_stop_short_of_a_bound_that_they_miss():
    table = td.designs.full_factorial({"x": td.Real(0, 1, step=0.3)}, 4).to_frame()
    assert table["x"].tolist() == [0, 0.3, 0.6, 0.9]


@pytest.mark.parametrize(
    "make",
    [
        lambda: td.Real(0, 1, step=2),
        lambda: td.Real(0, 1, step=0),
        lambda: td.Ordinal([1]),
        lambda: td.Ordinal([1, np.inf]),
        lambda: td.Ordinal({1, 2}),
        lambda: td.Fixed([1, 2]),
        lambda: td.Space({"c": td.Fixed(1)}),
        lambda: td.Space([(0, 1), td.Fixed("text")]),
        lambda: td.designs.central_composite({"a": td.Ordinal([1, 2]), "b": (0, 1)}),
        lambda: td.Study(SPACE, start={"a": 0.25, "n": 16, "grade": "low"}),
        lambda: td.Study(SPACE, start={"a": 0.2, "n": 16, "grade": "low", "c": 3}),
    ],
)
def test_impossible_inputs_are_refused(make):
    with pytest.raises(InputError):
        make()


@pytest.mark.parametrize(
    ("make", "runs"),
    [
        (lambda: td.designs.latin_hypercube(SPACE, 12, criterion="maximin"), 12),
        (lambda: td.designs.extend(td.designs.sobol(SPACE, 8), 4), 12),
        (lambda: td.designs.full_factorial(SPACE, 3), 27),
        (lambda: td.designs.fractional_factorial(SPACE).foldover().with_center_points(), 9),
        (lambda: td.designs.central_composite(SPACE), 15),
        (lambda: td.designs.box_behnken(SPACE), 13),
    ],
)
def test_designs_keep_to_the_values_and_carry_the_constants(make, runs):
    design = make()
    assert design.shape == np.asarray(design).shape == (runs, 5)
    assert dict(design.space) == SPACE
    history = td.evaluate(simulate, design, **QUIET)
    assert (history["status"] == "ok").all()
    assert history[list(SPACE)].to_numpy().tolist() == design.to_frame().to_numpy().tolist()


@pytest.mark.parametrize("method", [td.EGO(), td.RSM()])
def test_a_search_finds_the_best_of_the_allowed_values(method):
    found = td.minimize(simulate, SPACE, 40, method=method, **QUIET)
    assert found.x == {"a": 0.3, "c": 2.0, "n": 64, "grade": "medium", "mode": "fast"}
    assert (found.history["status"] == "ok").all()
    assert found.to_frame().columns.tolist() == [*SPACE, "y"]
    assert float(found.model.predict(found.x).mean) == pytest.approx(found.value, abs=0.02)


def test_a_linear_constraint_weighs_steps_and_constants():
    space = {"a": td.Real(0, 5, step=0.25), "n": td.Ordinal([1, 2, 4]), "c": td.Fixed(1.5)}
    limit = td.LinearConstraint({"a": 1, "n": 1, "c": 2}, high=8.1)
    found = td.maximize(lambda x: x["a"] * x["n"], space, 25, input_constraints=[limit], **QUIET)
    pairs = itertools.product(np.arange(21) / 4, [1, 2, 4])
    assert found.value == max(a * n for a, n in pairs if a + n + 3 <= 8.1)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: td.vectorized(lambda X: f(X.T))])
def test_an_array_has_a_constant_in_its_place(wrap):
    space = [(0, 1), td.Fixed(5.0), td.Real(0, 2, step=0.5)]
    found = td.minimize(wrap(lambda x: (x[0] - 0.5) ** 2 + x[1] + x[2]), space, 14, **QUIET)
    assert found.x == pytest.approx([0.5, 5, 0], abs=0.05)
    assert found.to_frame().columns.tolist() == ["x1", "x2", "x3", "y"]
    assert float(found.model.predict(found.x).mean) == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize("kind", [td.Kriging, td.Polynomial])
def test_a_model_reads_words_and_constants_also_after_loading(kind, tmp_path):
    design = td.designs.full_factorial(SPACE, 3)
    table = design.to_frame()
    y = table["a"] + table["n"] / 100 + 2 * table["grade"].cat.codes
    kind(design, y).fit().save(tmp_path / "model")
    model, point = td.load(tmp_path / "model"), {"a": 0.2, "n": 32, "grade": "high"}
    assert float(model.predict(point | {"c": 2}).mean) == pytest.approx(4.52, abs=0.01)
    with pytest.raises(InputError, match=r"'c' is fixed at 2\.0"):
        model.predict(point | {"c": 3})
    parts = np.array([np.var(TENTHS), np.var([0.16, 0.32, 0.64, 2.56]), np.var([0, 2, 4])])
    total = td.sobol(model).total[["a", "n", "grade"]]
    assert total.to_numpy() == pytest.approx(parts / parts.sum(), abs=0.01)


def test_screening_and_risk_pass_the_constants_on():
    found = td.morris(simulate, SPACE, **QUIET)
    assert set(found.effects.index) == {"a", "n", "grade"}
    assert found.fixed.items() >= {"c": 2.0, "mode": "fast"}.items()
    values = itertools.product(TENTHS, [2.0], [16, 32, 64, 256], SPACE["grade"].values, ["fast"])
    mean = np.mean([simulate(dict(zip(SPACE, own, strict=True))) for own in values])
    assert td.risk(simulate, SPACE, 512, **QUIET).mean().value == pytest.approx(mean, abs=0.03)


def test_a_robust_decision_keeps_to_its_steps():
    space = {"d": td.Real(0, 1, step=0.25), "c": td.Fixed(3), "e": td.Uncertain(norm())}
    X = td.designs.latin_hypercube(space, 30).to_frame()
    dual = td.DualResponse(X, (X["d"] - 0.7) ** 2 + X["e"], "polynomial", space=space).fit()
    assert dual.solve(td.robust.MinMean()).x == {"d": 0.75, "c": 3}


def test_a_stored_study_knows_its_steps_and_constants(tmp_path):
    asked = td.Study(SPACE, storage=tmp_path / "s.db").ask(3)
    pd.testing.assert_frame_equal(td.Study(SPACE, storage=tmp_path / "s.db").pending, asked)
    for change in ({"c": td.Fixed(3.0)}, {"a": td.Real(0, 1, step=0.2)}):
        with pytest.raises(StorageError, match="different study"):
            td.Study(SPACE | change, storage=tmp_path / "s.db")
