"""Tests of what white noise assumes: normal outputs with equal variances."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import scipy.stats

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.metamodel.protocol import Metamodel
from torchdase.validation.misfit import studentized_errors
from torchdase.validation.view import Verdict, View

# SciPy's p-value for Shapiro and Wilk's statistic holds up to here.
_MAX_SHAPIRO = 5000


def _scores(view: View) -> np.ndarray:
    """The leave-one-out errors, mapped so that each is standard normal if the model holds."""
    t, freedom = studentized_errors(view)
    scores = np.sign(t) * scipy.stats.norm.isf(scipy.stats.t.sf(np.abs(t), freedom).clip(1e-300))
    if (np.isfinite(scores).sum(0) < 4).any():
        raise InputError("This test needs replications, or at least four points with residuals.")
    return scores


def _groups(view: View, j: int) -> list[np.ndarray]:
    """The runs of the points that have three or more, if those are most of the data."""
    groups = [runs[:, j] for runs in view.runs if len(runs) >= 3] if view.has_runs else []
    return groups if 2 * sum(map(len, groups)) > view.counts.sum() else []


@grad_mode(False)
def normality_test(model: Metamodel, alpha: float = 0.1) -> Verdict:
    """Shapiro and Wilk's test on each point's runs, or without replications on the errors.

    The points' p-values are combined as Fisher does, or under common random numbers by
    Bonferroni's inequality. The statistic is the mean W.
    """
    view, found = View(model), []
    scores = cache(partial(_scores, view))
    for j in range(view.means.shape[1]):
        groups = [group for group in _groups(view, j) if np.ptp(group) > 0]
        if not groups:
            groups = [column[np.isfinite(column)] for column in scores().T[[j]]]
        tests = [scipy.stats.shapiro(scipy.stats.zscore(group[:_MAX_SHAPIRO])) for group in groups]
        statistics, p_values = np.array([tuple(test) for test in tests]).T
        fisher = scipy.stats.chi2.sf(-2 * np.log(p_values.clip(1e-300)).sum(), 2 * len(groups))
        found.append((statistics.mean(), p_values.min() * len(groups) if view.crn else fisher))
    statistic, p_value = np.array(found).T
    return view.verdict("Normality", statistic, p_value, alpha)


@grad_mode(False)
def equal_variance_test(model: Metamodel, alpha: float = 0.1) -> Verdict:
    """Brown and Forsythe's test on the points' runs, which does not need them to be normal.

    Without replications it is Koenker's test of whether the squared errors change with the
    prediction.
    """
    view, found = View(model), []
    scores = cache(partial(_scores, view))
    for j in range(view.means.shape[1]):
        groups = _groups(view, j)
        if len(groups) > 1 and any(map(np.ptp, groups)):
            with np.errstate(divide="ignore", invalid="ignore"):
                found.append(tuple(scipy.stats.levene(*groups, center="median")))
            continue
        squares, level = scores()[:, j] ** 2, view.fitted[:, j]
        usable = np.isfinite(squares)
        varies = np.ptp(level[usable]) > 0 and np.ptp(squares[usable]) > 0
        statistic = (
            usable.sum() * np.corrcoef(squares[usable], level[usable])[0, 1] ** 2 if varies else 0
        )
        found.append((statistic, scipy.stats.chi2.sf(statistic, 1)))
    statistic, p_value = np.array(found).T
    return view.verdict("Equal variances", statistic, p_value, alpha)
