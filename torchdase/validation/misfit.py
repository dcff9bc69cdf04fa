"""Tests of whether a metamodel's errors are larger than it and the noise allow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from torchdase._data.observations import Points, pool
from torchdase._numerics.devices import as_float64, grad_mode, to_numpy
from torchdase.errors import InputError
from torchdase.metamodel.protocol import Metamodel
from torchdase.validation.accuracy import read_new
from torchdase.validation.tails import Forecast, neighbourhoods, normal_scores
from torchdase.validation.view import Verdict, View

# One flag or small count says next to nothing, so neighbours are pooled until they have so many
# runs. Larger pools would show a smaller bias, but average away one that changes its sign.
_POOLED_RUNS = 20
# A dispersion is estimated locally and from skewed runs, so that its degrees of freedom are only
# this share of the runs'. With more a link's tests reject too often, and with less too seldom.
_DISPERSION_FREEDOM = 0.25


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return top / bottom


def _check_mean(view: View) -> None:
    if view.smoother.process is None and view.observations.quantile is not None:
        raise InputError("This test is for a model of the mean, not of a quantile.")


def studentized_errors(view: View) -> tuple[np.ndarray, np.ndarray]:
    """The leave-one-out errors over their standard errors, and their degrees of freedom.

    An output with a link has the normal scores of its errors' tail probabilities instead.
    """
    _check_mean(view)
    t, freedom = _linear_errors(view)
    if not view.has_link.any():
        return t, freedom
    return (
        np.where(view.has_link, _left_out_scores(view), t),
        np.where(view.has_link, _dispersion_freedom(view), freedom),
    )


def _left_out_scores(view: View) -> np.ndarray:
    """The normal score of each point's mean, given what the other points predict for it."""
    process, working = view.smoother.process, view.smoother.working
    assert process is not None
    assert working is not None
    noise = view.smoother.residual_shares.clip(0, 1) * process.variances
    parts = (view.means - process.errors, process.variances - noise, noise * view.counts[:, None])
    latent, variance, run_variance = (as_float64(part, working.latent.device) for part in parts)
    dispersion = run_variance / working.link.latent_variance_function(working.latent)
    points = view.observations.points
    forecast = Forecast(latent, variance, dispersion)
    return normal_scores(working.link, forecast, points.means, points.counts)


def _dispersion_freedom(view: View) -> np.ndarray:
    """(m,): the degrees of freedom of the noise variance. Independent flags need no estimate."""
    if view.crn:
        # What the points share is estimated from the streams alone, even for a flag.
        return np.full(view.means.shape[1], max(np.median(view.counts) - 1, 1))
    if view.counts.max() == 1:
        return np.full(view.means.shape[1], np.inf)
    return np.where(view.is_flag, np.inf, max(_DISPERSION_FREEDOM * view.counts.sum(), 1))


def _linear_errors(view: View) -> tuple[np.ndarray, np.ndarray]:
    """The Studentized errors and their degrees of freedom, if the noise is about normal."""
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
    t = _ratio(np.einsum("mij,jm->im", weights, view.means), np.sqrt(variance))
    if view.crn or process is not None:
        return t, counts - 1
    # (m, n, n): what each point adds to the variance of each error, per unit of run variance.
    loads = weights**2 / view.counts
    return t, _welch_freedom(loads, view.variances.T[:, None], view.counts - 1).T


def _welch_freedom(loads: np.ndarray, variances: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The degrees of freedom of Σ aⱼsⱼ² over the last axis, for `loads` a and sample variances s².

        ν = (Σ aⱼsⱼ²)² / Σ (aⱼsⱼ²)² / νⱼ

    This is Satterthwaite's formula. It is largest just where the chief variance is small by luck,
    which is when t is large. So it may not exceed its value for equal variances.
    """

    def satterthwaite(terms: np.ndarray) -> np.ndarray:
        return _ratio(terms.sum(-1) ** 2, (terms**2 / freedom).sum(-1))

    return np.fmin(satterthwaite(loads * variances), satterthwaite(loads))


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

    For an output with a link, tᵢ is the normal score of the tail probability of ȳᵢ, under a
    binomial, negative binomial, gamma or beta distribution with the model's mean and variance.
    """
    view = View(model)
    return _bonferroni(view, "Studentized leave-one-out errors", *studentized_errors(view), alpha)


@grad_mode(False)
def new_scenario_test(model: Metamodel, X: Any, y: Any, alpha: float = 0.1) -> Verdict:
    """Compare predictions with new runs that used other random numbers, by Bonferroni's t tests.

    At each new point, t = (ȳ − ŷ) / √(s²/m + var ŷ) for its m runs.
    Repeated rows of X are replications. A single run gets the noise that the model expects.

    An output with a link is judged by tail probabilities, as in `studentized_test`. Flags and
    counts with few runs at each point are also tested in pools of neighbours.
    """
    view = View(model)
    _check_mean(view)
    rows, scale = read_new(view, X, y), view.observations.scale
    new = pool(replace(rows, y=scale(rows.y)) if scale else rows)
    if view.smoother.at is not None:
        mean, variance, model_freedom, expected = view.smoother.at(new.X)
    else:
        prediction = view.model.predict(new.X)
        parts = (prediction.mean, prediction.variance, prediction.noise_variance)
        mean, variance, expected = (part.reshape(new.means.shape) for part in parts)
        model_freedom = variance * 0 + np.inf
    counts = new.counts[:, None]
    noise = new.run_variances.where(counts > 1, expected) / counts
    run_freedom = (counts - 1).expand_as(model_freedom).where(counts > 1, model_freedom)
    t = _ratio(to_numpy(new.means - mean), to_numpy((variance + noise).sqrt()))
    freedom = to_numpy(run_freedom.minimum(model_freedom))
    if view.smoother.at is not None:
        freedom = np.where(to_numpy(counts) > 1, _new_scenario_freedom(view, new), freedom)
    name = "Errors in new scenarios"
    if not view.has_link.any():
        return _bonferroni(view, name, t, freedom, alpha)
    scores, pooled_scores = _new_scores(view, new)
    t = np.where(view.has_link, scores, t)
    freedom = np.where(view.has_link, _dispersion_freedom(view), freedom)
    by_point = _bonferroni(view, name, t, freedom, alpha)
    if pooled_scores is None:
        return by_point
    pooled_tails = scipy.stats.t.sf(np.abs(pooled_scores), _dispersion_freedom(view))
    of_pools = 2 * pooled_tails.min(0) * len(pooled_scores)
    of_points = np.asarray(by_point.p_value)
    # The points and the pools have half of alpha each.
    p_value = np.where(view.is_discrete, 2 * np.minimum(of_points, of_pools), of_points)
    largest = np.maximum(
        np.asarray(by_point.statistic), view.is_discrete * abs(pooled_scores).max(0)
    )
    return view.verdict(name, largest, p_value, alpha, by_point.details)


def _new_scenario_freedom(view: View, new: Points) -> np.ndarray:
    """(a, m): the degrees of freedom of s²/m + var ŷ, for a regression and replicated new runs."""
    assert view.smoother.at is not None
    _, variance, freedom, run_variance = map(to_numpy, view.smoother.at(new.X))
    counts = to_numpy(new.counts)[:, None]

    def pairs(of_runs: np.ndarray, of_model: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(of_runs, of_model, variance)[:2], -1)

    return _welch_freedom(
        loads=pairs(1 / counts, _ratio(variance, run_variance)),
        variances=pairs(to_numpy(new.run_variances), run_variance),
        freedom=pairs((counts - 1).clip(1), freedom),
    )


def _new_scores(view: View, new: Points) -> tuple[np.ndarray, np.ndarray | None]:
    """The normal scores of the new points' means, and those of their pools if any are needed."""
    working = view.smoother.working
    assert working is not None
    link = working.link
    latent, variance, run_variance = working.at(new.X)
    forecast = Forecast(latent, variance, run_variance / link.latent_variance_function(latent))
    scores = normal_scores(link, forecast, new.means, new.counts)
    pools = neighbourhoods(to_numpy(new.X), to_numpy(new.counts), _POOLED_RUNS)
    if len(pools) == len(scores) or not view.is_discrete.any():
        return scores, None
    return scores, normal_scores(link, forecast, new.means, new.counts, pools)


@grad_mode(False)
def lack_of_fit_test(model: Metamodel, alpha: float = 0.1) -> Verdict:
    """The F test of the points' residuals against the pure error of their replications.

    F = [Σ mᵢ(ȳᵢ − ŷᵢ)² / (n − q)] / [Σ (mᵢ − 1)sᵢ² / (N − n)], for q terms and N runs at n points.
    It is exact under white noise. Otherwise its degrees of freedom are Box's approximation. For
    stochastic Kriging it asks whether the smoothing goes beyond what the noise explains.

    For an output with a link, the residuals are weighed by the model's variance function, as in
    Pearson's χ². Flags and counts are pooled with their neighbours, and need no replications.
    """
    view = View(model)
    _check_mean(view)
    has_pure_error = view.variances.any() and (view.replicated or not view.smoother.process)
    is_testable = has_pure_error | (view.is_discrete & view.smoother.residual_shares.any(0))
    if not is_testable.any():
        raise InputError(
            "The lack-of-fit test needs replications that differ. Use studentized_test."
        )
    statistic, p_value = np.full((2, len(is_testable)), np.nan)
    if has_pure_error and not view.has_link.all():
        statistic, p_value = _f_test(view)
    for output in np.flatnonzero(view.has_link & is_testable).tolist():
        statistic[output], p_value[output] = _pearson_test(view, output)
    return view.verdict("Lack of fit", statistic, p_value, alpha)


def _pearson_test(view: View, output: int) -> tuple[float, float]:
    """The mean square of the pools' standardised residuals, and its p-value.

    With Kriging's precision P and working responses z, the vector Pz has the residuals over their
    noise variances, and its covariance is P. A pool's sum of them, over its deviation, is u. Then

        E Σu² = the number of pools,     var Σu² = 2 Σ ρ² + Σ κ,

    where ρ are the correlations of the u, and κ is their excess kurtosis: for events, one over the
    number expected. A scaled χ² with these moments gives the p-value.
    """
    process, working = view.smoother.process, view.smoother.working
    assert process is not None
    assert working is not None
    variances = process.variances[:, output]
    precision = view.leave_one_out_weights[output] / variances[:, None]
    # One pool would test nothing, as the trend makes its residuals add up to zero.
    least_runs = min(_POOLED_RUNS, view.counts.sum() / 4) if view.is_discrete[output] else 0
    pools = neighbourhoods(to_numpy(view.points.X), view.counts, least_runs)
    membership = np.zeros((len(pools), len(variances)))
    for row, members in zip(membership, pools, strict=True):
        row[members] = 1
    covariance = membership @ precision @ membership.T
    std = np.sqrt(covariance.diagonal())
    residuals = membership @ (process.errors[:, output] / variances) / std
    correlation = covariance / np.outer(std, std)
    # A working response's noise has the excess kurtosis of its own variance for events, and of six
    # times that for gamma runs. It is diluted by the fourth power of its part in each u.
    noise = view.smoother.residual_shares[:, output] * variances
    kurtosis = noise * (1 if view.is_discrete[output] else 6)
    loadings = membership @ precision * np.sqrt(noise) / std[:, None]
    spread = 2 * (correlation**2).sum() + (loadings**2).sum(0) ** 2 @ kurtosis
    statistic = (residuals**2).mean()
    freedom = 2 * len(pools) ** 2 / spread
    return statistic, scipy.stats.chi2.sf(statistic * freedom, freedom)


def _f_test(view: View) -> tuple[np.ndarray, np.ndarray]:
    """The lack-of-fit statistic and its p-value, for outputs without a link."""
    process, counts, left = view.smoother.process, view.counts, view.residual_freedom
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
            first = np.clip(_shared_noise_freedom(gram, counts.min()), 1, left)
            second = first * (counts.min() - 1)
        elif process is None:
            second = _ratio(trace**2, np.einsum("mii->mi", gram) ** 2 @ (1 / (counts - 1)))
    return statistic, scipy.stats.f.sf(statistic, first, second)


def _shared_noise_freedom(gram: np.ndarray, streams: float) -> np.ndarray:
    """(m,): Box's (tr Σ)² / tr Σ², from the inner products (m, r, r) of the streams' residuals.

    Both parts are estimated without bias. Huynh and Feldt's estimates do that for normal noise, but
    take a long tail's outliers for correlation, which makes the test reject too seldom. With four
    streams or more that all points share, the U-statistics do it for any noise.
    """
    squared_trace = np.einsum("mii->m", gram) ** 2
    trace_of_square = (gram**2).sum((1, 2))
    if streams < 4 or gram.shape[-1] != streams:
        top = streams * squared_trace - 2 * trace_of_square
        bottom = (streams - 1) * trace_of_square - squared_trace
    else:
        fourth_powers = streams * (streams - 1) * (np.einsum("mii->mi", gram) ** 2).sum(-1)
        top = 2 * trace_of_square + (streams**2 - 3 * streams + 1) * squared_trace - fourth_powers
        bottom = (streams - 1) * (streams - 2) * trace_of_square + squared_trace - fourth_powers
    return _ratio(top, np.maximum(bottom, 1e-9 * trace_of_square))


def _residual_root(view: View) -> np.ndarray:
    """(m, n, r): a root of the covariance that the residuals have if the model holds."""
    process, shares = view.smoother.process, view.smoother.residual_shares.T[..., None]
    if process is None:
        return shares * np.nan_to_num(view.leave_one_out_weights) @ view.noise_root
    # Kriging expects its residuals, noise times Py, to have the covariance ΣPΣ.
    variances = process.variances.T[..., None]
    values, vectors = np.linalg.eigh(view.leave_one_out_weights / variances)
    return shares * variances * vectors * np.sqrt(values.clip(0))[:, None]
