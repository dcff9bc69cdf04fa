"""Tests of whether a metamodel's errors are larger than it and the noise allow."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from torchdase._data.observations import pool
from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.errors import InputError
from torchdase.kriging.model import Kriging
from torchdase.regression.inference import leverages
from torchdase.regression.model import Polynomial
from torchdase.resampling.bootstrap import Metamodel
from torchdase.validation.accuracy import read_new
from torchdase.validation.view import Verdict, View


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return top / bottom


def _check_mean(view: View) -> None:
    if isinstance(view.model, Polynomial) and view.model._options.quantile is not None:
        raise InputError("This test is for a model of the mean, not of a quantile.")


def studentized_errors(view: View) -> tuple[np.ndarray, np.ndarray]:
    """The leave-one-out errors over their standard errors, and their degrees of freedom."""
    model, (n, m) = view.model, view.means.shape
    _check_mean(view)
    if isinstance(model, Polynomial) and not view.replicated:
        # Without the point, the other runs' residuals estimate the noise.
        counts, residuals = view.counts[:, None], view.means - view.fitted
        rest = 1 - to_numpy(leverages(model._F, model._fit.operator))
        rest, pure = np.where(rest > 1e-10, rest, np.nan), (counts - 1) * view.variances
        squares = (counts * residuals**2 + pure).sum(0) - counts * residuals**2 / rest - pure
        freedom = counts.sum() - counts - model._F.shape[-1]
        freedom = np.where(freedom > 0, freedom, np.nan)
        return _ratio(residuals, np.sqrt(squares.clip(0) / freedom * rest / counts)), freedom
    variance, freedom = np.zeros((n, m)), np.array(np.inf)
    if isinstance(model, Kriging):
        scale = model.mean_module.scale[..., None]
        (scaled, spread) = model._predictor().leave_one_out(True)
        errors, variance = (
            to_numpy(model._lower(part)) for part in (scale * scaled, scale**2 * spread)
        )
        if not view.replicated or model._inducing is not None or model._coupling is not None:
            return _ratio(errors, np.sqrt(variance)), view.counts[
                :, None
            ] - 1 if view.replicated else freedom
        assumed = np.einsum(
            "mij,mj->im", view.error_weights**2, to_numpy(model._noise).reshape(m, n)
        )
        variance = (variance - assumed).clip(0)
    weights = view.error_weights
    errors = np.einsum("mij,jm->im", weights, view.means)
    if view.replicated:
        variance = variance + ((weights @ view.noise_root) ** 2).sum(-1).T
        freedom = view.counts[:, None] - 1
    return _ratio(errors, np.sqrt(variance)), freedom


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

    With replications, the errors' variances come from them, and allow for unequal variances and
    common random numbers. Bonferroni's inequality keeps the size at most alpha.
    """
    view = View(model)
    return _bonferroni(view, "Studentized leave-one-out errors", *studentized_errors(view), alpha)


@grad_mode(False)
def new_scenario_test(model: Metamodel, X: Any, y: Any, alpha: float = 0.1) -> Verdict:
    """Compare predictions with new runs that used other random numbers, by Bonferroni's t tests.

    Repeated rows of X are replications. A single run gets the noise that the model expects.
    """
    view = View(model)
    _check_mean(view)
    model, rows = view.model, read_new(view, X, y)
    if isinstance(model, Polynomial):
        new = pool(type(rows)(rows.inputs, rows.outputs, rows.X, model._scale(rows.y)))
        F = model._terms_at(new.X)
        mean, (variance, freedom) = F @ model._fit.coefficients, model._fit.variance_and_freedom(F)
        expected = (model._noise_of_means() * model._points.counts[:, None]).mean(0)
    else:
        new, prediction = pool(rows), model.predict(pool(rows).X)
        mean, variance = (
            part.reshape(new.means.shape) for part in (prediction.mean, prediction.variance)
        )
        expected, freedom = model._future_noise(new.X), variance * 0 + np.inf
    counts = new.counts[:, None]
    noise = new.run_variances.where(counts > 1, expected) / counts
    own = (counts - 1).expand_as(freedom).where(counts > 1, freedom)
    t = _ratio(to_numpy(new.means - mean), to_numpy((variance + noise).sqrt()))
    return _bonferroni(view, "Errors in new scenarios", t, to_numpy(own.minimum(freedom)), alpha)


@grad_mode(False)
def lack_of_fit_test(model: Metamodel, alpha: float = 0.1) -> Verdict:
    """The F test of the points' residuals against the pure error of their replications.

    It is exact under white noise. Otherwise its degrees of freedom are Box's approximation. For
    stochastic Kriging it asks whether the smoothing goes beyond what the noise explains.
    """
    view = View(model)
    _check_mean(view)
    model, counts, n = view.model, view.counts, len(view.means)
    if not view.variances.any() or (isinstance(model, Kriging) and not view.replicated):
        raise InputError(
            "The lack-of-fit test needs replications that differ. Use studentized_test."
        )
    if isinstance(model, Polynomial) and n == model._F.shape[-1]:
        raise InputError("There are as many terms as points, so nothing is left to test the fit.")
    first: Any
    misfit = counts @ (view.means - view.fitted) ** 2
    if isinstance(model, Polynomial) and (model.inference == "classic" or not view.replicated):
        first, second = n - model._F.shape[-1], counts.sum() - n
        statistic = _ratio(misfit / first, (counts - 1) @ view.variances / second)
    else:
        if isinstance(model, Polynomial):
            parts = (np.eye(n) - view.hat) @ view.noise_root
        else:
            model._check_plain("The lack-of-fit test")
            # Kriging expects its residuals, noise times Py, to have the covariance ΣPΣ.
            noise = to_numpy(model.likelihood.noise).reshape(-1, n, 1)
            precision = (
                model._predictor().precision() / model.covar_module.outputscale[..., None, None]
            )
            values, vectors = np.linalg.eigh(to_numpy(precision).reshape(-1, n, n))
            parts = noise * vectors * np.sqrt(values.clip(0))[:, None]
        gram = (parts.mT * counts) @ parts
        trace, square = np.einsum("mii->m", gram), (gram**2).sum((1, 2))
        statistic, first = _ratio(misfit, trace), _ratio(trace**2, square)
        if isinstance(model, Kriging):
            second = counts.sum() - n
        elif view.crn:
            # Huynh and Feldt's correction for the bias of the estimate.
            m = counts.min()
            first = np.clip(
                _ratio(m * first - 2, np.maximum(m - 1 - first, 1e-9)), 1, n - model._F.shape[-1]
            )
            second = first * (m - 1)
        else:
            second = _ratio(trace**2, np.einsum("mii->mi", gram) ** 2 @ (1 / (counts - 1)))
    return view.verdict("Lack of fit", statistic, scipy.stats.f.sf(statistic, first, second), alpha)
