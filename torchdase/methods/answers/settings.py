"""What is known of the outputs at one setting: measured by fresh runs there, or else predicted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase.methods.answers.confirmation import error_share, fresh_runs_at
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.answers.intervals import (
    Expectation,
    Mean,
    Sampled,
    Sequential,
    TwoValuedMean,
)
from torchdase.methods.answers.limits import JudgedLimit, Verdict, judge, overall
from torchdase.methods.method import Context
from torchdase.methods.search.models.links import varies_at_a_point
from torchdase.methods.surrogate.data import succeeded


class Setting(NamedTuple):
    x: np.ndarray
    outputs: dict[str, Expectation]  # in their own units and signs
    limits: list[JudgedLimit]
    feasible: bool
    confirming: np.ndarray  # the rows of the history that `outputs` is from; none if predicted

    @property
    def verdict(self) -> Verdict:
        return overall(self.limits)

    @property
    def values(self) -> dict[str, float]:
        return {name: expectation.value for name, expectation in self.outputs.items()}


def predicted(context: Context, estimates: Estimates, index: int) -> Setting:
    """By the estimates, which for a deterministic simulator are its runs."""
    goal, x = context.goal, estimates.X[index]
    means, errors = (estimates.means[index] * goal.signs).tolist(), estimates.errors[index].tolist()
    outputs = dict[str, Expectation](zip(goal.outputs, map(Mean, means, errors), strict=True))
    here = succeeded(context) & (x == context.history.X).all(1)
    if estimates.statistics is not None:
        outputs = dict(estimates.statistics.predicted(x))
    is_of_means = context.random and estimates.statistics is None
    for name in goal.constraints if is_of_means and here.any() else ():
        runs = context.history.values([name])[here, 0]
        # A model of runs that all agree is too sure of itself.
        if np.ptp(runs) == 0:
            outputs[name] = _as_share(context, name, runs) or outputs[name]
    limits = judge(outputs, goal.constraints)
    feasible = estimates.is_feasible(index) and overall(limits) != "broken"
    return Setting(x, outputs, limits, feasible, np.arange(0))


def measured(context: Context, estimates: Estimates, x: np.ndarray) -> Setting | None:
    """By the confirmation runs at x, if enough succeeded."""
    history, goal = context.history, context.goal
    rows = fresh_runs_at(context, x)
    if len(rows) < estimates.least_runs:
        return None
    outputs, share = dict[str, Expectation](), error_share(context, rows)
    others = {} if estimates.statistics is None else estimates.statistics.measured(rows)
    for name, runs in zip(goal.outputs, history.values(goal.outputs)[rows].T, strict=True):
        mean = others.get(name) or _as_share(context, name, runs) or Mean.of(runs)
        outputs[name] = mean if share == 1 else Sequential(mean, share)
    limits, index = judge(outputs, goal.constraints), estimates.index(x)
    is_within = all(a <= outputs[name].value <= b for name, (a, b) in goal.constraints.items())
    is_likely = is_within or estimates.is_feasible(estimates.best() if index is None else index)
    is_allowed = bool(context.region.allows(x[None], rounded=True)[0])
    feasible = is_allowed and is_likely and overall(limits) != "broken"
    return Setting(x, outputs, limits, feasible, rows)


def _as_share(context: Context, name: str, runs: np.ndarray) -> TwoValuedMean | None:
    """The mean of one setting's runs as a share of events, if the output may be of that kind.

    Runs that agree may only have missed a rare event, and so cannot show a limit to be met. An
    output of zeros and ones with a limit between them is therefore a flag even if no run had the
    event.
    """
    good = succeeded(context)
    values = context.history.values([name])[good, 0]
    levels = np.unique(values)
    limits = context.goal.constraints.get(name, ())
    if np.isin(levels, (0, 1)).all() and any(0 <= end <= 1 for end in limits):
        return TwoValuedMean(0.0, 1.0, int(runs.sum()), len(runs))
    at_an_end = np.ptp(runs) == 0 and runs[0] in levels[[0, -1]]
    is_random = varies_at_a_point(values, distinct_rows(context.history.X[good])[1])
    if is_random and (len(levels) == 2 or (limits and at_an_end)):
        low, high = levels[[0, -1]].tolist()
        return TwoValuedMean(low, high, int((runs == high).sum()), len(runs))
    return None


def paired_difference(
    context: Context, name: str, first: Setting, second: Setting
) -> Mean | Sampled | None:
    """The first's output less the second's, if at least two of their confirmation runs pair up.

    Runs pair up by their stream, or without common ones by their order. Other statistics than
    means pair up by their draws.
    """
    one, other = (
        getattr(setting.outputs[name], "mean", setting.outputs[name]) for setting in (first, second)
    )
    if isinstance(one, Sampled) and isinstance(other, Sampled):
        count = min(len(one.samples), len(other.samples))
        return Sampled(one.value - other.value, lambda: one.samples[:count] - other.samples[:count])
    streams, values = context.history.column("stream"), context.history.values([name])[:, 0]
    rows = first.confirming, second.confirming
    keys = [streams[part] if context.crn else np.arange(len(part)) for part in rows]
    _, of_first, of_second = np.intersect1d(keys[0], keys[1], return_indices=True)
    if len(of_first) < 2:
        return None
    return Mean.of(values[rows[0][of_first]] - values[rows[1][of_second]])
