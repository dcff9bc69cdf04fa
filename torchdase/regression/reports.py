"""A polynomial's coefficients as users see them."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
import scipy.stats
from torch import Tensor

from torchdase._numerics.devices import as_float64, grad_mode, to_numpy
from torchdase._numerics.linalg import identity
from torchdase.errors import check_level
from torchdase.regression import inference
from torchdase.regression.fitted import FittedPolynomial
from torchdase.results import Summary


def member_labels(model: FittedPolynomial) -> list[str]:
    members = itertools.product(
        *map(range, model.observations.batch_shape), model.observations.outputs.names
    )
    return [f"{name}{index}" if index else str(name) for *index, name in members]


def by_term(model: FittedPolynomial, values: Tensor | np.ndarray) -> pd.Series | pd.DataFrame:
    """Values (..., q, m) as a Series by term, or with a column for each output and member."""
    array = to_numpy(values) if isinstance(values, Tensor) else values
    terms = pd.Index(model.design.basis.names, name="term")
    table = pd.DataFrame(
        np.moveaxis(array, -2, 0).reshape(len(terms), -1), terms, member_labels(model)
    )
    return (
        table.iloc[:, 0]
        if model.observations.rows.outputs.flat and not model.observations.batch_shape
        else table
    )


@grad_mode(False)
def original_coefficients(model: FittedPolynomial) -> np.ndarray:
    """Refined against the data in their own units, where that can gain digits."""
    basis, fit, means = model.design.basis, model.fit, to_numpy(model.observations.points.means)
    change = basis.to_original()
    beta = to_numpy(change @ fit.coefficients)
    features = to_numpy(basis.features(model.observations.points.X)).astype(np.longdouble)
    F = np.stack([features[..., list(term)].prod(-1) for term in basis.terms], -1)
    rounding = np.finfo(np.longdouble).eps * (np.abs(F) @ np.abs(beta)).max()
    if (
        model.design.options.inference == "jackknifed_ewls"
        or not rounding < 1e-15 * np.abs(means).max()
    ):
        return beta
    residuals = as_float64(means - F @ beta, model.observations.device)
    return beta + to_numpy(change @ inference.apply(fit.operator, residuals))


@grad_mode(False)
def effects(model: FittedPolynomial, level: float, coded: bool) -> pd.DataFrame:
    fit, tail = model.fit, check_level(level)
    change = (
        identity(fit.root[..., 0].flatten(0, -2)) if coded else model.design.basis.to_original()
    )
    estimates = to_numpy(fit.coefficients) if coded else original_coefficients(model)
    variance, freedom = map(to_numpy, fit.variance_and_freedom(change))
    errors = np.sqrt(variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimates / errors
        half_width = scipy.stats.t.isf(tail, freedom) * errors
    p_values = 2 * scipy.stats.t.sf(np.abs(t), freedom)
    lower = estimates - half_width
    upper = estimates + half_width
    columns = {"estimate": estimates, "std_error": errors, "t": t, "p_value": p_values}
    tables = {
        name: by_term(model, part)
        for name, part in (columns | {"lower": lower, "upper": upper}).items()
    }
    if isinstance(tables["t"], pd.Series):
        return pd.DataFrame(tables)
    return pd.DataFrame({name: table.unstack() for name, table in tables.items()}).rename_axis(
        ["output", "term"]
    )


@grad_mode(False)
def summarize(model: FittedPolynomial, level: float) -> Summary:
    points, options, (n, q) = (
        model.observations.points,
        model.design.options,
        model.design.F.shape[-2:],
    )
    runs = model.observations.rows.y.shape[-2]
    response = "y" if options.quantile is None else f"the {options.quantile:g} quantile of y"
    response = f"{options.transform}({response})" if options.transform else response
    lines = [
        f"Polynomial with {q} terms for {response}, on {n} points{f' ({runs} runs)' * (runs > n)}"
    ]
    if runs == q:
        lines.append("There are as many terms as runs, so tests and intervals are undefined.")
    else:
        method = inference.DESCRIPTIONS[options.inference]
        lines.append(f"Inference by {method}; {level:.0%} intervals")
    residuals = points.means - model.design.F @ model.fit.coefficients
    spread = points.means.var(-2, correction=0)
    r_squared = to_numpy(1 - residuals.square().mean(-2) / spread).ravel()[:8]
    lines.append(f"R² of the points' means: {', '.join(f'{value:.4f}' for value in r_squared)}")
    table = effects(model, level, coded=False)
    table.insert(1, "coded", effects(model, level, coded=True)["estimate"])
    return Summary("\n".join(lines), table)
