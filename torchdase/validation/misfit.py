"""Tests of whether a metamodel's errors are larger than it and the noise allow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from torchdase._data.observations import pool
from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.errors import InputError
from torchdase.metamodel.protocol import Metamodel
from torchdase.validation.accuracy import read_new
from torchdase.validation.view import Verdict, View


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return top / bottom


def _check_mean(view: View) -> None:
    if view.smoother.process is None and view.observations.quantile is not None:
        raise InputError("This test is for a model of the mean, not of a quantile.")


def studentized_errors(view: View) -> tuple[np.ndarray, np.ndarray]:
    """The leave-one-out errors over their standard errors, and their degrees of freedom."""
    _check_mean(view)
    process, counts, variance = view.smoother.process, view.counts[:, None], 0 * view.means
    if process is None and not view.replicated:
        # Without the point, the other runs' residuals estimate the noise.
        residuals, rest = view.means - view.fitted, view.smoother.residual_shares
        rest, pure = np.where(rest > 1e-10, rest, np.nan), (counts - 1) * view.variances
        squares = (counts * residuals**2 + pure).sum(0) - counts * residuals**2 / rest - pure
        freedom = counts.sum() - counts - (len(counts) - view.residual_freedom)
        freedom = np.where(freedom > 0, freedom, np.nan)
        return _ratio(residuals, np.sqrt(squares.clip(0) / freedom * rest / counts)), freedom
    if process is not None:
        if not view.replicated or process.noise is None:
            freedom = counts - 1 if view.replicated else np.array(np.inf)
            return _ratio(process.errors, np.sqrt(process.variances)), freedom
        assumed = np.einsum("mij,jm->im", view.leave_one_out_weights**2, process.noise)
        variance = (process.variances - assumed).clip(0)
    weights = view.leave_one_out_weights
    variance = variance + ((weights @ view.noise_root) ** 2).sum(-1).T
    return _ratio(np.einsum("mij,jm->im", weights, view.means), np.sqrt(variance)), counts - 1


def _bonferroni(view: View, name: str, t: np.ndarray, freedom: np.ndarray, alpha: float) -> Verdict:
    p_values = 2 * scipy.stats.t.sf(np.abs(t), freedom)
    tested = (~np.isnan(p_values)).sum(0)
    if not tested.all():
        raise InputError("No point can be tested: the model needs every one, or there is no noise.")
    details = pd.DataFrame(t, columns=view.rows.outputs.names).rename_axis("point")
    return view.verdict(
        name, np.nanmax(np.abs(t), 0), np.nanmin(p_values, 0) * tested, alpha, details
    )


@grad_mode(False)
def studentized_test(model: Metamodel, alpha: float = 0.1) -> Verdict:
    """Reject the model if its largest Studentized leave-one-out error is too large.

    At point i it is tᵢ = (ȳᵢ − ŷ₋ᵢ) / √(var ȳᵢ + var ŷ₋ᵢ), by Kleijnen's cross-validation test.
    With replications, the errors' variances come from them, and allow for unequal variances and
    common random numbers. Bonferroni's inequality keeps the size at most alpha.
    """
    view = View(model)
    return _bonferroni(view, "Studentized leave-one-out errors", *studentized_errors(view), alpha)


@grad_mode(False)
def new_scenario_test(model: Metamodel, X: Any, y: Any, alpha: float = 0.1) -> Verdict:
    """Compare predictions with new runs that used other random numbers, by Bonferroni's t tests.

    At each new point, t = (ȳ − ŷ) / √(s²/m + var ŷ) for its m runs.
    Repeated rows of X are replications. A single run gets the noise that the model expects.
    """
    view = View(model)
    _check_mean(view)
    rows, scale = read_new(view, X, y), view.observations.scale
    new = pool(replace(rows, y=scale(rows.y)) if scale else rows)
    if view.smoother.at is not None:
        mean, variance, freedom, expected = view.smoother.at(new.X)
    else:
        found = view.model.predict(new.X)
        parts = (found.mean, found.variance, found.noise_variance)
        mean, variance, expected = (part.reshape(new.means.shape) for part in parts)
        freedom = variance * 0 + np.inf
    counts = new.counts[:, None]
    noise = new.run_variances.where(counts > 1, expected) / counts
    own = (counts - 1).expand_as(freedom).where(counts > 1, freedom)
    t = _ratio(to_numpy(new.means - mean), to_numpy((variance + noise).sqrt()))
    return _bonferroni(view, "Errors in new scenarios", t, to_numpy(own.minimum(freedom)), alpha)


@grad_mode(False)
def lack_of_fit_test(model: Metamodel, alpha: float = 0.1) -> Verdict:
    """The F test of the points' residuals against the pure error of their replications.

    F = [Σ mᵢ(ȳᵢ − ŷᵢ)² / (n − q)] / [Σ (mᵢ − 1)sᵢ² / (N − n)], for q terms and N runs at n points.
    It is exact under white noise. Otherwise its degrees of freedom are Box's approximation. For
    stochastic Kriging it asks whether the smoothing goes beyond what the noise explains.
    """
    view = View(model)
    _check_mean(view)
    process, counts, left = view.smoother.process, view.counts, view.residual_freedom
    if not view.variances.any() or (process and not view.replicated):
        raise InputError(
            "The lack-of-fit test needs replications that differ. Use studentized_test."
        )
    if process is None and not left.all():
        raise InputError("There are as many terms as points, so nothing is left to test the fit.")
    misfit, first, second = counts @ (view.means - view.fitted) ** 2, left, (counts - 1).sum()
    if process is None and (view.smoother.white_noise or not view.replicated):
        statistic = _ratio(misfit / first, (counts - 1) @ view.variances / second)
    else:
        parts = _residual_root(view)
        gram = (parts.mT * counts) @ parts
        trace, square = np.einsum("mii->m", gram), (gram**2).sum((1, 2))
        statistic, first = _ratio(misfit, trace), _ratio(trace**2, square)
        if process is None and view.crn:
            # Huynh and Feldt's correction for the bias of the estimate.
            m = counts.min()
            first = np.clip(_ratio(m * first - 2, np.maximum(m - 1 - first, 1e-9)), 1, left)
            second = first * (m - 1)
        elif process is None:
            second = _ratio(trace**2, np.einsum("mii->mi", gram) ** 2 @ (1 / (counts - 1)))
    return view.verdict("Lack of fit", statistic, scipy.stats.f.sf(statistic, first, second), alpha)


def _residual_root(view: View) -> np.ndarray:
    """(m, n, r): a root of the covariance that the residuals have if the model holds."""
    process, shares = view.smoother.process, view.smoother.residual_shares.T[..., None]
    if process is None:
        return shares * np.nan_to_num(view.leave_one_out_weights) @ view.noise_root
    # Kriging expects its residuals, noise times Py, to have the covariance ΣPΣ.
    variances = process.variances.T[..., None]
    values, vectors = np.linalg.eigh(view.leave_one_out_weights / variances)
    return shares * variances * vectors * np.sqrt(values.clip(0))[:, None]
