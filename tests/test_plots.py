import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchdase as td
from tests.support import close, replicated, sample, wavy

# Read as a formula, this name would not even parse.
ODD = r"$\nothing{$"
SPACE = {ODD: (0, 1), "b": (0, 1)}


def f(x):
    return wavy(np.array([x[ODD], x["b"]]))


@cache
def model(kind):
    X, y = replicated(16, 4)
    X = pd.DataFrame(X, columns=list(SPACE))
    return (td.StochasticKriging(X, y) if kind == "kriging" else td.Polynomial(X, y, 2)).fit()


def dual():
    X = np.linspace(0, 2, 7).repeat(40)
    return td.DualResponse(
        X, X**2 + (3 - X) * np.random.default_rng(0).normal(size=280), "polynomial"
    ).fit()


PICTURES = {
    "design": lambda: (td.designs.central_composite(SPACE, axial="inscribed", center_points=3), {}),
    "contour": lambda: (model("kriging"), {}),
    "slice": lambda: (model("kriging"), {"inputs": ODD, "at": {"b": 0.2}}),
    "leave_one_out": lambda: (model("kriging"), {"kind": "leave_one_out"}),
    "effects": lambda: (model("polynomial"), {"kind": "effects"}),
    "bootstrap": lambda: (td.bootstrap(model("polynomial"), 200), {}),
    "prediction": lambda: (model("kriging").predict(sample(5)[0]), {}),
    "canonical": lambda: (td.rsm.canonical_analysis(model("polynomial")), {}),
    "convergence": lambda: (td.minimize(lambda x: np.nan if x["b"] > 0.8 else f(x), SPACE, 14), {}),
    "pareto": lambda: (
        td.minimize(
            lambda x: {ODD: x["b"], "f": f(x)}, {"b": (0, 1), ODD: (0, 1)}, 10, objective=[ODD, "f"]
        ),
        {},
    ),
    "path": lambda: (td.maximize(f, SPACE, 60, method=td.RSM({ODD: 0.7, "b": 0.3})), {}),
    "tree": lambda: (td.screen(lambda x: 5 * x[[3, 20, 41]].sum(), [(0, 1)] * 64, 1), {}),
    "morris": lambda: (td.morris(f, SPACE), {}),
    "sobol": lambda: (td.sobol(model("kriging"), n=512), {}),
    "main_effects": lambda: (td.sensitivity.main_effects(model("kriging")), {}),
    "risk": lambda: (td.risk(model("polynomial"), n=4096, above=2), {}),
    "frontier": lambda: (dual().frontier(8, n_resamples=60), {}),
    "solution": lambda: (dual().solve(td.robust.MinMean(2)), {}),
}


@pytest.mark.parametrize("name", PICTURES)
def test_every_picture_draws_on_the_given_axes_with_names_as_text(name):
    item, options = PICTURES[name]()
    axes = Figure().subplots()
    assert item.plot(axes, **options) is axes
    axes.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert axes.has_data()
    assert axes.get_xlabel()


def test_a_slice_shows_the_prediction_in_the_inputs_units():
    X, y = sample(12, 1)
    kriging = td.Kriging(100 + 50 * X, y).fit()
    x, shown = kriging.plot(Figure().subplots()).lines[0].get_data()
    close([x[0], x[-1]], 100 + 50 * np.array([X.min(), X.max()]))
    close(shown, kriging.predict(x).mean)
