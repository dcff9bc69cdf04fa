"""Tests of what white noise assumes: normal outputs with equal variances."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import scipy.stats

from torchdase._numerics.devices import CPU, chunks, grad_mode, to_numpy
from torchdase.errors import InputError
from torchdase.metamodel.protocol import Metamodel
from torchdase.validation.misfit import studentized_errors
from torchdase.validation.view import Verdict, View

# SciPy's p-value for Shapiro and Wilk's statistic holds up to here.
_MAX_SHAPIRO = 5000
# So many shuffles give a statistic's mean and deviation to a few percent. More only cost time.
_SHUFFLES = 200
# With so many independent runs at every point, the F distribution is as good as shuffles.
_MANY_RUNS = 30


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


def _view_of_noise(model: Metamodel) -> View:
    view = View(model)
    if view.is_flag.all():
        raise InputError(
            "A flag is never normal, and its mean fixes its variance. Use lack_of_fit_test."
        )
    return view


def _streams(view: View) -> np.ndarray | None:
    """The stream of each run in `_groups`, if the runs used common random numbers."""
    if not view.crn:
        return None
    if view.rows.streams is None:
        by_point = [np.arange(len(runs)) for runs in view.runs]
    else:
        by_point = view.by_point(to_numpy(view.rows.streams))
    return np.concatenate([streams for streams in by_point if len(streams) >= 3])


def _brown_forsythe(runs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The F statistic of the distances from each point's median, for runs (..., N) by point."""
    starts = sizes.cumsum() - sizes
    distances = np.empty_like(runs)
    for size in np.unique(sizes):
        index = starts[sizes == size, None] + np.arange(size)
        groups = np.sort(runs.take(index, -1))
        medians = (groups[..., (size - 1) // 2, None] + groups[..., size // 2, None]) / 2
        distances[..., index] = np.abs(groups - medians)
    distances -= distances.mean(-1, keepdims=True)
    between = (np.add.reduceat(distances, starts, -1) ** 2 / sizes).sum(-1)
    within = ((distances**2).sum(-1) - between).clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return between / (len(sizes) - 1) / (within / (sizes.sum() - len(sizes)))


def _spread_test(groups: list[np.ndarray], streams: np.ndarray | None) -> tuple[float, float]:
    """Brown and Forsythe's statistic, and its p-value by shuffling the residuals among the points.

    The F distribution does not hold for few runs, whose distances from their own median depend on
    each other, or for common random numbers: the test would hardly ever reject. Shuffles within
    each stream keep both effects. A scaled χ² with their mean and variance gives the p-value.
    """
    sizes = np.array([len(runs) for runs in groups])
    statistic = float(_brown_forsythe(np.concatenate(groups), sizes))
    by_f = float(scipy.stats.f.sf(statistic, len(sizes) - 1, sizes.sum() - len(sizes)))
    if streams is None and sizes.min() >= _MANY_RUNS:
        return statistic, by_f
    residuals = np.concatenate([runs - runs.mean() for runs in groups])
    blocks = np.unique(np.zeros(sizes.sum()) if streams is None else streams, return_inverse=True)[
        1
    ]
    # Centring has shrunk the noise that a run does not share with its stream, which is undone here.
    common = (np.bincount(blocks, residuals) / np.bincount(blocks))[blocks]
    residuals = common + (residuals - common) * np.sqrt(sizes / (sizes - 1)).repeat(sizes)
    # Sorted values give the same shuffles for any order of the rows.
    places, order = blocks.argsort(stable=True), np.lexsort([np.abs(residuals), blocks])
    rng, shuffled_statistics = np.random.default_rng(0), []
    for part in chunks(_SHUFFLES, len(residuals), CPU):
        keys = blocks[order] + rng.random((len(range(_SHUFFLES)[part]), len(residuals)))
        shuffled = np.empty_like(keys)
        shuffled[:, places] = residuals[order][keys.argsort(-1)]
        shuffled_statistics.append(_brown_forsythe(shuffled, sizes))
    null = np.concatenate(shuffled_statistics)
    null = null[np.isfinite(null)]
    if len(null) < 2 or null.std() <= 1e-9 * null.mean() or null.mean() < 1e-12:
        # The residuals are too much alike for shuffles to differ.
        return statistic, by_f
    freedom = 2 * null.mean() ** 2 / null.var()
    return statistic, scipy.stats.chi2.sf(freedom * statistic / null.mean(), freedom)


@grad_mode(False)
def normality_test(model: Metamodel, alpha: float = 0.1) -> Verdict:
    """Shapiro and Wilk's test on each point's runs, or without replications on the errors.

    The points' p-values are combined as Fisher does, or under common random numbers by
    Bonferroni's inequality. The statistic is the mean W. A flag is not tested.
    """
    view, results = _view_of_noise(model), []
    scores = cache(partial(_scores, view))
    for j in range(view.means.shape[1]):
        if view.is_flag[j]:
            results.append((np.nan, np.nan))
            continue
        groups = [group for group in _groups(view, j) if np.ptp(group) > 0]
        if not groups:
            groups = [column[np.isfinite(column)] for column in scores().T[[j]]]
        tests = [scipy.stats.shapiro(scipy.stats.zscore(group[:_MAX_SHAPIRO])) for group in groups]
        statistics, p_values = np.array([tuple(test) for test in tests]).T
        fisher = scipy.stats.chi2.sf(-2 * np.log(p_values.clip(1e-300)).sum(), 2 * len(groups))
        results.append((statistics.mean(), p_values.min() * len(groups) if view.crn else fisher))
    statistic, p_value = np.array(results).T
    return view.verdict("Normality", statistic, p_value, alpha)


@grad_mode(False)
def equal_variance_test(model: Metamodel, alpha: float = 0.1) -> Verdict:
    """Brown and Forsythe's test on the points' runs, which does not need them to be normal.

    Its p-value comes from shuffles, which allow for few runs and for common random numbers.
    Without replications it is Koenker's test of whether the squared errors change with the
    prediction. A flag is not tested.
    """
    view, results = _view_of_noise(model), []
    scores = cache(partial(_scores, view))
    for j in range(view.means.shape[1]):
        if view.is_flag[j]:
            results.append((np.nan, np.nan))
            continue
        groups = _groups(view, j)
        if len(groups) > 1 and any(map(np.ptp, groups)):
            results.append(_spread_test(groups, _streams(view)))
            continue
        squares, level = scores()[:, j] ** 2, view.fitted[:, j]
        usable = np.isfinite(squares)
        varies = np.ptp(level[usable]) > 0 and np.ptp(squares[usable]) > 0
        statistic = (
            usable.sum() * np.corrcoef(squares[usable], level[usable])[0, 1] ** 2 if varies else 0
        )
        results.append((statistic, scipy.stats.chi2.sf(statistic, 1)))
    statistic, p_value = np.array(results).T
    return view.verdict("Equal variances", statistic, p_value, alpha)
