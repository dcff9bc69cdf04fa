"""Kriging of long series in a reduced basis."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import torchdase as td
from tests.kriging.test_linked import NEW, design
from tests.support import close
from torchdase.errors import InputError

TIMES = np.linspace(0, 3, 120)


def decay(X):
    return np.exp(-(0.3 + X[:, :1]) * TIMES) * np.cos((2 + 2 * X[:, 1:]) * TIMES)


def test_a_series_of_two_shapes_needs_two_components():
    def mixed(X):
        return X[:, :1] ** 2 * np.sin(TIMES) + X[:, 1:] * TIMES + 7

    model = td.CurveKriging(design(20), mixed(design(20))).fit()
    assert model.components.shape == (2, 120)
    close(model.predict(NEW).mean, mixed(NEW), atol=5e-3)
    close(model.gradient(NEW[:2])[..., 1], [TIMES] * 2, atol=0.02)
    assert model.predict(torch.tensor(NEW, requires_grad=True)).mean.requires_grad
    close(td.sobol(model, n=256).total.iloc[:, -1], [0, 1], atol=0.02)


@pytest.mark.parametrize("components", [2, 5, None])
def test_intervals_allow_for_what_the_basis_leaves_out(components):
    inside = []
    for X in (design(30, seed) for seed in range(3)):
        found = (
            td.CurveKriging(X, decay(X), components=components, correlation="matern52")
            .fit()
            .predict(NEW)
        )
        lower, upper = (end.numpy()[:, 1:] for end in found.interval(0.9))
        inside.append(np.mean((lower < decay(NEW)[:, 1:]) & (decay(NEW)[:, 1:] < upper)))
    assert 0.84 < np.mean(inside) < 0.98


def test_replications_tell_the_noise():
    X = design(15).repeat(6, 0)
    Y = decay(X) + 0.05 * np.random.default_rng(0).normal(size=(90, 120))
    found = td.CurveKriging(X, Y, components=4).fit().predict(NEW)
    close(found.noise_variance.mean().sqrt(), 0.05, rtol=0.1)


def test_it_is_validated_saved_and_drawn(tmp_path):
    X = design(25)
    model = td.CurveKriging(X, pd.DataFrame(decay(X), columns=TIMES), components=6).fit()
    assert td.validate(model).to_frame().loc["leave-one-out R²"].median() > 0.99
    model.save(tmp_path / "m")
    close(
        td.load(tmp_path / "m").predict(NEW).interval()[0],
        model.predict(NEW).interval()[0],
        atol=1e-6,
    )
    axes = model.plot(at={"x1": 0.5, "x2": 0.2})
    close(axes.lines[-1].get_xydata().T, [TIMES, decay(np.array([[0.5, 0.2]]))[0]], atol=0.02)
    plt.close(axes.figure)
    with pytest.raises(InputError, match="three or more"):
        td.CurveKriging(X, X)
