"""Data and textbook formulas that share no code with the package."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from scipy.stats import qmc

FAMILIES = [
    "gaussian",
    "exponential",
    "power_exponential",
    "matern32",
    "matern52",
    "product_matern32",
    "product_matern52",
    "linear",
    "spherical",
    "cubic",
    "spline",
]


def wavy(X):
    return np.sin(5 * X[..., 0]) + (X[..., -1] - 0.3) ** 2 + np.cos(4 * X[..., 0] * X[..., -1])


def sample(n=20, k=2, seed=0):
    X = qmc.LatinHypercube(k, rng=seed).random(n)
    return X, wavy(X)


def replicated(n=12, m=6, seed=0, noise=0.2):
    X = sample(n, seed=seed)[0].repeat(m, 0)
    return X, wavy(X) + noise * (1 + X[:, 0]) * np.random.default_rng(seed).normal(size=len(X))


def correlation(family, A, B, lengthscales, powers=1.5):
    h = np.abs(A[:, None] - B[None]) / lengthscales
    r = np.sqrt((h**2).sum(-1))

    def m32(t):
        return (1 + np.sqrt(3) * t) * np.exp(-np.sqrt(3) * t)

    def m52(t):
        return (1 + np.sqrt(5) * t + 5 * t**2 / 3) * np.exp(-np.sqrt(5) * t)

    c = h.clip(max=1)
    return {
        "linear": (1 - c).prod(-1),
        "spherical": (1 - 1.5 * c + 0.5 * c**3).prod(-1),
        "cubic": (1 - 7 * c**2 + 8.75 * c**3 - 3.5 * c**5 + 0.75 * c**7).prod(-1),
        "spline": np.where(c < 0.2, 1 - 15 * c**2 + 30 * c**3, 1.25 * (1 - c) ** 3).prod(-1),
        "gaussian": np.exp(-(r**2) / 2),
        "exponential": np.exp(-h.sum(-1)),
        "power_exponential": np.exp(-(h**powers).sum(-1)),
        "matern32": m32(r),
        "matern52": m52(r),
        "product_matern32": m32(h).prod(-1),
        "product_matern52": m52(h).prod(-1),
    }[family]


def basis(X, trend):
    columns = [np.ones(len(X))]
    if trend != "constant":
        columns += list(X.T)
    if trend == "quadratic":
        columns += [X[:, i] * X[:, j] for j in range(X.shape[1]) for i in range(j)] + list(X.T**2)
    return np.column_stack(columns)


def textbook(X, y, new, family, lengthscales, variance, trend="constant", noise=0.0):
    """Mean and covariance from the bordered Kriging system."""
    F, f = basis(X, trend), basis(new, trend)
    K = variance * correlation(family, X, X, lengthscales) + np.diag(noise * np.ones(len(X)))
    system = np.block([[K, F], [F.T, np.zeros((F.shape[1],) * 2)]])
    right = np.vstack([variance * correlation(family, X, new, lengthscales), f.T])
    weights = np.linalg.solve(system, right)
    prior = variance * correlation(family, new, new, lengthscales)
    return weights[: len(X)].T @ y, prior - right.T @ weights


def close(actual, expected, rtol=1e-7, atol=1e-10):
    actual, expected = (
        item.detach().cpu().numpy() if hasattr(item, "detach") else item
        for item in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def python(code, *arguments):
    """What a new process prints."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def lacking(reason):
    """Skips a test that needs a system program, unless the run has promised them all."""
    (pytest.fail if os.environ.get("TORCHDASE_REQUIRE_PROGRAMS") else pytest.skip)(reason)
