"""Which link the runs suggest for each output, before anything is fitted.

An output's range has an end where the user's `output_bounds` say so. Otherwise it may have one at
0, if no run passes that, and a share may have another at 1. There are three kinds of evidence that
such an end is real:

- The output has only two values, so it is a flag.
- Its noise is held in by the end: runs lie exactly there, or scatter by a good part of their mean's
  distance from it. Such noise is skewed and grows with the mean, which biases a plain fit.
- Its means span orders of magnitude, and look more normal through the link. This is the only
  evidence that a deterministic simulator can give, and is the weakest.

The power of the variance function is that of Taylor's law, s² ∝ distance^power.

Arrays have a row for each of the S members, one for each output and batch element, and a column for
each run or point.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma
from torch import Tensor

from torchdase._data.observations import Points, Rows
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.errors import InputError, listing
from torchdase.kriging.options import Options
from torchdase.metamodel.links import RangeLink

# Fewer runs than this are too few to tell an output's kind: three zeros and ones may be anything.
_LEAST_RUNS = 8
# Noise is held in by an end if a run's deviation on the link's scale, which for the logarithm is
# its coefficient of variation, is at least this. Below it a plain fit has next to no bias.
LARGE_NOISE = 0.35
# Taylor's power is believed from so many standard errors on.
_LEAST_POWER_SCORE = 2.5
# Runs that reach an end are sums of events, whose variance has at most this power. With 2, a run at
# the end would be infinitely strong evidence of a mean near it.
_MOST_POWER_OF_EVENTS = 1.5
# A few points can lie on a line by luck, so the scatter about it starts from that of normal noise,
# with the weight of this many points.
_PRIOR_POINTS = 4
# Whole numbers are counts if one of them is at most this. Larger ones are as good as continuous.
_SMALL_COUNT = 10
# Without evidence from the noise, a link is worth a fit only if its slope varies by this factor.
_LEAST_SPAN = 10.0


class Evidence(IntEnum):
    """How strongly the runs speak for a link."""

    NONE = 0
    SPAN = 1  # the link must win a comparison with the identity
    NOISE = 2  # the link stays unless the identity wins it
    FLAG = 3
    NAMED = 4  # by the user


class Suggestion(NamedTuple):
    link: RangeLink
    evidence: Tensor  # (..., 1, m), of `Evidence`
    span: Tensor  # like evidence: the factor by which the link's slope varies over the points


class _Runs(NamedTuple):
    values: np.ndarray  # (S, N)
    means: np.ndarray  # (S, n)
    variances: np.ndarray  # (S, n)
    counts: np.ndarray  # (n,)
    is_noisy: np.ndarray  # (S,): whether the model may have noise for that output
    are_single: bool  # whether the values are single runs, and not summaries of several


class _Candidate(NamedTuple):
    """A link for each member; all are (S,)."""

    low: np.ndarray
    high: np.ndarray
    power: np.ndarray
    is_discrete: np.ndarray
    event_size: np.ndarray
    evidence: np.ndarray
    score: np.ndarray  # which ranks the candidates that have the same kind of evidence
    span: np.ndarray

    def where(self, chosen: np.ndarray, other: _Candidate) -> _Candidate:
        return _Candidate(*(np.where(chosen, *pair) for pair in zip(self, other, strict=True)))


def suggest_link(rows: Rows, points: Points, options: Options) -> Suggestion | None:
    """The links that the user named or the runs suggest, or None if all are the identity."""
    shape = (*rows.y.shape[:-2], 1, rows.y.shape[-1])
    asked = np.broadcast_to(np.array(options.link), shape).ravel()
    if (asked == "identity").all():
        return None
    runs = _read_runs(rows, points, options)
    one_end, two_ends = _possible_ends(runs.values, options)
    if (asked == "auto").all() and _is_plain(runs, *one_end):
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        log, flag = _assess(runs, *one_end, options), _flags(runs, asked, options)
        logit = flag.where(flag.evidence > 0, _assess(runs, *two_ends, options))
    bounds = options.shape
    has_both_bounds = bounds is not None and None not in (bounds.low, bounds.high)
    # A share that stays in its lower half is as well served by the logarithm, which needs no unit.
    nears_top = has_both_bounds | (2 * (runs.values.max(1) - logit.low) > logit.high - logit.low)
    is_stronger = (logit.evidence > log.evidence) | (
        (logit.evidence == log.evidence) & (has_both_bounds | (logit.score > log.score))
    )
    takes_logit = (asked == "logit") | ((asked == "auto") & nears_top & is_stronger)
    best = logit.where(takes_logit, log)
    is_named = np.isin(asked, ("log", "logit"))
    _check_named(best, is_named, runs, asked, rows.outputs.names)
    may_choose = (asked == "auto") & (runs.counts.sum() >= _LEAST_RUNS)
    evidence = np.where(is_named, Evidence.NAMED, best.evidence * may_choose)
    if not evidence.any():
        return None
    best = best._replace(evidence=evidence)
    low, high, power, is_discrete, event_size, strength, _, span = (
        as_float64(field.reshape(shape), rows.y.device) for field in best
    )
    link = RangeLink(low, high, power, is_discrete > 0, event_size).where(strength > 0)
    return Suggestion(link, strength.long(), span)


def _read_runs(rows: Rows, points: Points, options: Options) -> _Runs:
    def by_member(values: Tensor) -> np.ndarray:
        return to_numpy(values.mT).reshape(-1, values.shape[-2])

    variances, counts = by_member(points.run_variances), to_numpy(points.counts)
    may_have_noise = (options.nugget is not None and counts.max() == 1) or options.random
    # Replications that agree show an output to be exact, unless all are zero, as rare events are.
    is_exact = (counts.max() > 1) & ~variances.any(1) & by_member(rows.y).any(1)
    is_noisy = np.asarray(variances.any(1) | (may_have_noise & ~is_exact))
    if rows.noise is not None:
        is_noisy |= by_member(rows.noise).any(1)
    are_single = rows.counts is None or counts.max() == 1
    return _Runs(
        by_member(rows.y), by_member(points.means), variances, counts, is_noisy, are_single
    )


def _possible_ends(
    values: np.ndarray, options: Options
) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """The ends (low, high) of a logarithm and of a logit; both infinite where runs rule it out."""
    least, most = values.min(1), values.max(1)
    low, high = (None, None) if options.shape is None else (options.shape.low, options.shape.high)
    floor, ceiling = low or 0.0, high or 0.0
    has_ceiling = (most <= ceiling) & (low is None) & ((high is not None) | (least < 0))
    has_floor = (least >= floor) & ~has_ceiling
    one_end = np.where(has_floor, floor, -np.inf), np.where(has_ceiling, ceiling, np.inf)
    ceiling = 1.0 if high is None else high
    has_both = (least >= floor) & (most <= ceiling) & (floor < ceiling)
    return one_end, (np.where(has_both, floor, -np.inf), np.where(has_both, ceiling, np.inf))


def _is_plain(runs: _Runs, low: np.ndarray, high: np.ndarray) -> bool:
    """A quick test that spares most deterministic outputs the rest: none of them nears an end."""
    if runs.variances.any() or runs.is_noisy.any():
        return False
    gaps = np.minimum(runs.values - low[:, None], high[:, None] - runs.values)
    least, most = gaps.min(1), gaps.max(1)
    may_be_share = (runs.values.max(1) <= 1) & np.isfinite(low)
    return bool((np.isinf(least) | ((most < _LEAST_SPAN * least) & ~may_be_share)).all())


def _flags(runs: _Runs, asked: np.ndarray, options: Options) -> _Candidate:
    """Zeros and ones, or any other two values that replications of one point switch between."""
    least, most = runs.values.min(1), runs.values.max(1)
    if runs.are_single:
        has_two = ((runs.values == least[:, None]) | (runs.values == most[:, None])).all(1)
        is_binary = has_two & np.isin(least, (0, 1)) & np.isin(most, (0, 1))
        is_flag = is_binary | (has_two & runs.variances.any(1))
    else:
        # The sample variance of m zeros and ones is m/(m − 1) · ȳ(1 − ȳ).
        expected = runs.counts * runs.means * (1 - runs.means)
        is_flag = is_binary = np.isclose((runs.counts - 1) * runs.variances, expected, atol=0).all(
            1
        )
    is_flag = is_flag & (options.quantile is None)
    # Runs that all agree are a flag only if the user says so.
    evidence = Evidence.FLAG * (is_flag & ((least < most) | (asked == "logit")))
    low, high = np.where(is_binary, 0.0, least), np.where(is_binary, 1.0, most)
    if options.shape is not None and options.shape.high is not None:
        # Runs that are all zero do not show the other value.
        high = np.where(most == 0, options.shape.high, high)
    ones = np.ones_like(low)
    return _Candidate(low, high, ones, is_flag, ones, evidence, ones, np.inf * ones)


def _assess(runs: _Runs, low: np.ndarray, high: np.ndarray, options: Options) -> _Candidate:
    """The evidence for the link that has these ends."""
    above, below = _log_gaps(runs.means, low, high)
    log_width = np.log(np.where(np.isinf(high - low), 1, high - low))
    log_slopes = above + below - log_width[:, None]
    gaps = np.minimum(runs.values - low[:, None], high[:, None] - runs.values)
    at_an_end = (gaps == 0).sum(1)
    reaches_end = (at_an_end >= 2) & (gaps > 0).any(1)
    by_noise = runs.is_noisy & (reaches_end | _has_large_noise(runs, log_slopes))

    # Box and Cox's comparison of the log likelihoods, as if the means were independent.
    gain = np.log(runs.means.std(1) / (above - below).std(1)) - log_slopes.mean(1)
    span = np.nan_to_num(np.exp(np.ptp(log_slopes, axis=1)), nan=np.inf)
    by_span = (gain > 0) & (span >= _LEAST_SPAN)
    has_end = np.isfinite(low) | np.isfinite(high)
    evidence = has_end * np.where(by_noise, Evidence.NOISE, Evidence.SPAN * by_span)

    is_count = _are_counts(runs) & (low == 0) & np.isinf(high) & (options.quantile is None)
    has_events = is_count | (runs.is_noisy & (at_an_end > 0))
    event_size = np.where(is_count, 1, _typical_small(gaps) / np.exp(log_width)) * has_events
    power, power_score = _taylors_power(runs, log_slopes)
    # Where the runs cannot tell the power, it is Poisson's for events and otherwise the gamma's.
    power = np.where(power_score >= _LEAST_POWER_SCORE, power, 2.0 - has_events)
    power = power.clip(1, np.where(at_an_end > 0, _MOST_POWER_OF_EVENTS, 2))
    score = np.where(by_noise, np.nan_to_num(power_score) + at_an_end, gain)
    return _Candidate(low, high, power, is_count, event_size, evidence, score, span)


def _log_gaps(
    means: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the distances to the two ends, with zero for an end that is missing."""
    gaps = (means - low[:, None], high[:, None] - means)
    above, below = (np.where(np.isinf(gap), 0, np.log(gap)) for gap in gaps)
    return above, below


def _has_large_noise(runs: _Runs, log_slopes: np.ndarray) -> np.ndarray:
    """Whether it is large on average, or in the quarter of the points that are furthest inside."""
    replicated = runs.counts > 1
    if not replicated.any():
        return np.zeros(len(log_slopes), bool)
    latent_stds = np.nan_to_num(np.sqrt(runs.variances) / np.exp(log_slopes))[:, replicated]
    ordered = np.take_along_axis(latent_stds, log_slopes[:, replicated].argsort(1), 1)
    furthest = ordered[:, 3 * ordered.shape[1] // 4 :]
    return np.maximum(ordered.mean(1), furthest.mean(1)) >= LARGE_NOISE


def _are_counts(runs: _Runs) -> np.ndarray:
    totals = runs.values * (1 if runs.are_single else runs.counts)
    are_whole = np.isclose(totals, totals.round(), rtol=1e-9, atol=0).all(1)
    has_small = ((runs.values > 0) & (runs.values <= _SMALL_COUNT)).any(1) | ~runs.values.any(1)
    return runs.is_noisy & are_whole & has_small


def _typical_small(gaps: np.ndarray) -> np.ndarray:
    """The lower quartile of each member's positive gaps, or 1 if it has none."""
    positive = (gaps > 0).sum(1, keepdims=True)
    ordered = np.sort(np.where(gaps > 0, gaps, np.inf))
    return np.nan_to_num(np.take_along_axis(ordered, positive // 4, 1)[:, 0], posinf=1)


def _taylors_power(runs: _Runs, log_slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope of log s² against log h′, and that over its standard error; NaN if unknown.

    Each point has the weight 1/ψ′(ν/2), which is the precision of log s² under normal noise.
    """
    usable = (runs.variances > 0) & np.isfinite(log_slopes)
    weights = usable / polygamma(1, np.maximum(runs.counts - 1, 1) / 2)

    def centred(values: np.ndarray) -> np.ndarray:
        values = np.where(usable, values, 0)
        return values - (weights * values).sum(1, keepdims=True) / weights.sum(1, keepdims=True)

    x, y = centred(log_slopes), centred(np.log(runs.variances))
    information = (weights * x**2).sum(1)
    power = (weights * x * y).sum(1) / information
    squares = (weights * (y - power[:, None] * x) ** 2).sum(1)
    scatter = (squares + _PRIOR_POINTS) / (usable.sum(1) - 2 + _PRIOR_POINTS)
    return power, np.where(usable.sum(1) >= 3, power * np.sqrt(information / scatter), np.nan)


def _check_named(
    link: _Candidate, is_named: np.ndarray, runs: _Runs, asked: np.ndarray, names: tuple[str, ...]
) -> None:
    """Refuse a link that the user named, if some run lies where it is not defined."""

    def refuse(faulty: np.ndarray, message: str) -> None:
        members = np.flatnonzero(faulty & is_named)
        if len(members):
            outputs = listing(dict.fromkeys(names[member % len(names)] for member in members))
            raise InputError(f"link={str(asked[members[0]])!r} {message.format(outputs)}")

    refuse(
        np.isinf(link.low) & np.isinf(link.high),
        "does not suit the values of {}. The logarithm needs outputs of one sign, and the logit "
        "outputs from 0 to 1. Give other ends as output_bounds, or leave link out.",
    )
    at_an_end = (runs.values == link.low[:, None]) | (runs.values == link.high[:, None])
    refuse(
        at_an_end.any(1) & ~runs.is_noisy & ~link.is_discrete,
        "cannot pass through the runs of {} that lie at an end of its range. If the simulator is "
        "random, use StochasticKriging or nugget='fit'. Otherwise leave link out.",
    )
