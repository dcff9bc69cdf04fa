"""Kriging and integer mathematical programming (Kleijnen, van Beers and van Nieuwenhuyse)."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from scipy.spatial.distance import cdist
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._data.observations import Rows, pool
from torchdase._data.replications import resample_runs
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.acquisition.program import constrained_mean
from torchdase.acquisition.search import Searcher
from torchdase.errors import InputError, check_count, check_positive, check_probability
from torchdase.methods.answers import answer, confirmation
from torchdase.methods.answers.estimates import Estimates, estimate_points
from torchdase.methods.method import CONVERGED, EXHAUSTED, WAITING, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.surrogate.data import Data
from torchdase.methods.surrogate.failures import usable
from torchdase.methods.surrogate.fitting import Surrogate, fit_surrogate, standard_limits
from torchdase.methods.surrogate.initial import initial_design, points_inside, unrun_start
from torchdase.space.region import Region
from torchdase.space.space import Space

POINT_LIMIT = "point limit reached"
# Of the runs, for the variance of the leave-one-out errors.
_RESAMPLES = 200
# A best point that outlasts this many solutions is replicated in full. Under common random numbers
# that corrects the means of all the others too.
_LASTING = 3
# That takes at most one part in so many of the budget.
_FULL_SHARE = 8
# In standard errors of the best point's means.
_MARGIN = 1.0
# A model that keeps being rejected gets to propose a solution after this many midpoints.
_MIDPOINTS_IN_A_ROW = 2


@dataclass(frozen=True)
class KrIMP(Method):
    """Optimise one expected output under limits on others, with integer inputs.

    After a pilot design, it replicates every point to a precision, fits Kriging to each output,
    and cross-validates. If a model is rejected, the next point is halfway between the worst one and
    its neighbour. Otherwise it is the best point by `td.acquisition.ConstrainedMean` that has not
    been simulated. It uses common random numbers unless the study says otherwise.

    Args:
        initial_points: The size of the pilot design; by default 5 + 2k.
        precision: Replicate until the half-width of each mean's confidence interval is within this
            share of the range of that output's means.
        min_replications: The runs that each point starts with.
        max_replications: The most runs at a point. A small budget lowers it, so that the pilot
            design takes at most a quarter.
        alpha: The error rate of the intervals, the validation, and the test for improvement.
        patience: Stop after this many solutions without a significant improvement.
        max_points: The most distinct points to simulate.
        confirmation: As for `EGO`.
    """

    _: KW_ONLY
    initial_points: int | None = None
    precision: float = 0.05
    min_replications: int = 5
    max_replications: int = 50
    alpha: float = 0.1
    patience: int = 30
    max_points: int | None = None
    confirmation: int | None = None

    _prefers_crn = True

    def __post_init__(self) -> None:
        check_positive("precision", self.precision)
        check_probability("alpha", self.alpha)
        check_count("min_replications", self.min_replications, minimum=2)
        check_count("max_replications", self.max_replications, minimum=self.min_replications)
        check_count("patience", self.patience)
        for name in ("initial_points", "max_points"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), minimum=3)
        confirmation.check_size(self.confirmation)

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if len(goal.objectives) > 1:
            raise InputError("KrIMP takes one objective. Constrain the others, or use EGO.")

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        if context.history.pending.any():
            return Stop(WAITING)
        reserve = confirmation.reserve(context, self.confirmation)
        following = self._search(context) if context.remaining > reserve else Stop(CONVERGED)
        if isinstance(following, Stop):
            return (
                confirmation.propose(context, reserve, lambda: _estimate(context).best_point())
                or following
            )
        return following.first(context.remaining - reserve) if reserve else following

    def _search(self, context: Context) -> Proposal | Stop:
        region, history, state = context.region, context.history, dict(context.state)
        first, group = distinct_rows(history.X)
        taken = points_inside(context)
        runs = self.min_replications if context.random else 1
        good = usable(context) & ~np.isin(history.column("purpose"), confirmation.PURPOSES)
        data = Data.read(context, good, raw=True) if good.any() else None
        room = (self.max_points or math.inf) - len(taken)
        pilot = self.initial_points or 5 + 2 * len(context.space)
        lacking = max(pilot - len(taken), len(unrun_start(context)))
        if room > 0 and (lacking > 0 or data is None or len(data) < 3 or not data.allowed.any()):
            X = initial_design(context, int(min(max(lacking, 1), room)), context.rng())
            if len(X):
                return Proposal(np.tile(X, (runs, 1)), "initial", state)
        stale = 0 if data is None else self._solutions_without_progress(context, data)
        if data is not None and context.random:
            tried = dict(
                zip(map(tuple, history.X[first].tolist()), np.bincount(group), strict=True)
            )
            spent = np.array([tried[point] for point in map(tuple, data.X.tolist())])
            more = np.minimum(self._further_runs(data), self._most(context, 4 * pilot) - spent)
            best, fullest = data.ranking()[0], self._most(context, _FULL_SHARE)
            if stale >= _LASTING and data.counts.max() < fullest:
                more[best] = fullest - spent[best]
            more = more.clip(0)
            if more.any():
                return Proposal(data.X.repeat(more, 0), "replication", state)
        if room <= 0 or data is None or len(data) < 3:
            return Stop(POINT_LIMIT if room <= 0 else EXHAUSTED)
        if stale >= self.patience:
            return Stop(CONVERGED)

        data = Data.read(context, good)
        surrogate = fit_surrogate(
            data,
            region,
            context.device,
            state.get("global"),
            objectives=1,
            random=context.random,
            warp=False,
            rng=context.rng(1),
        )
        state["global"], z, purpose = surrogate.memory, None, "validation"
        if state.get("midpoints", 0) < _MIDPOINTS_IN_A_ROW:
            worst = _rejected_point(context, surrogate, data, good, self.alpha)
            z = None if worst is None else _midpoint(region, data.z, worst, taken)
        state["midpoints"] = 0 if z is None else state.get("midpoints", 0) + 1
        if z is None:
            z, purpose = solve_program(context, surrogate, data, taken), "search"
        if z is None:
            return Stop(EXHAUSTED)
        return Proposal(np.tile(region.decode(z), (runs, 1)), purpose, state)

    def _most(self, context: Context, shares: int) -> int:
        """The runs that a point may have, if it gets one of so many shares of the budget."""
        affordable = math.inf if context.budget is None else context.budget // shares
        return int(min(self.max_replications, affordable))

    def _further_runs(self, data: Data) -> np.ndarray:
        """For each point: at most as many again, since few runs estimate the need poorly."""
        counts = data.counts[:, None]
        t = scipy.stats.t.isf(self.alpha / 2, np.maximum(counts - 1, 1))
        # The papers' share of the mean itself would depend on where the output's zero lies.
        allowed = np.maximum((self.precision * np.ptp(data.means, axis=0)) ** 2, 1e-300)
        needed = np.minimum(t**2 * data.variances, 2 * counts * allowed) / allowed
        return np.maximum(np.ceil(needed.max(1)), self.min_replications).astype(int) - data.counts

    def _solutions_without_progress(self, context: Context, data: Data) -> int:
        """How many solutions have followed the last point that was significantly the best."""
        history, squared_errors = context.history, data.variances[:, 0] / data.counts
        solved = history.X[history.column("purpose") == "search"]
        solutions = set(map(tuple, solved.tolist()))
        # A solution whose runs all failed brought no progress either.
        count, best = len(solutions - set(map(tuple, data.X.tolist()))), None
        for i, point in enumerate(map(tuple, data.X.tolist())):
            count += point in solutions
            if data.violation[i] > 0 or not data.allowed[i]:
                continue
            if best is not None:
                t = scipy.stats.t.isf(self.alpha, max(1, min(data.counts[[i, best]]) - 1))
                margin = t * math.sqrt(squared_errors[[i, best]].sum())
                if data.means[i, 0] >= data.means[best, 0] - margin:
                    continue
            count, best = 0, i
        return count

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Any:
        return answer.conclude(context, history, stop_reason, lambda: _estimate(context))

    _confirms = True

    def _reconfirm(self, context: Context) -> Proposal | Stop:
        return answer.reconfirm(context, _estimate(context))


def _estimate(context: Context) -> Estimates:
    return estimate_points(context, context.state.get("global"))


def _rejected_point(
    context: Context, surrogate: Surrogate, data: Data, good: np.ndarray, alpha: float
) -> int | None:
    """The point whose leave-one-out error is the most significant, if any is.

    The errors' variance is that of the resampled runs' errors, which respects common random
    numbers, plus the part that Kriging expects between points even without noise.
    """
    model = surrogate.model
    errors, expected = map(to_numpy, model.leave_one_out())
    # Leaving out a point on the design's rim would ask Kriging to extrapolate. If all lie there,
    # as with inputs of two values, all are tested: the expected error allows for that too.
    numeric = data.z[:, (context.region.levels == 0) & (np.ptp(data.z, axis=0) > 0)]
    inner = ((numeric > numeric.min(0)) & (numeric < numeric.max(0))).all(1)
    inner |= not inner.any()
    variance, freedom = expected, np.full((len(data), 1), np.inf)
    if context.random:
        rows = Rows.read(
            context.history.X[good],
            context.history.values(context.goal.outputs)[good],
            context.device,
        )
        streams = as_float64(context.history.column("stream")[good], context.device).long()
        rows = Rows(rows.inputs, rows.outputs, rows.X, rows.y, streams=streams)
        points = pool(rows)
        drawn = resample_runs(rows, points, _RESAMPLES, context.crn, context.rng(3)).means
        shifts = to_numpy(drawn - points.means) / np.array(
            [warp.spread for warp in surrogate.warps]
        )
        weights = model.leave_one_out_weights()
        noise = np.einsum(
            "mij,jm->im", weights**2, to_numpy(model.data.outputs_last(model.data.noise))
        )
        resampled = np.einsum("mij,bjm->bim", weights, shifts).var(0)
        variance = (expected - noise).clip(0) + resampled
        freedom = np.maximum(data.counts - 1, 1)[:, None]
    p_values = 2 * scipy.stats.t.sf(np.abs(errors) / np.sqrt(variance + 1e-24), freedom)
    p_values = np.where(inner, p_values.min(1), 1)
    return (
        int(p_values.argmin()) if p_values.min() < alpha / (inner.sum() * errors.shape[1]) else None
    )


def _midpoint(region: Region, z: np.ndarray, worst: int, taken: np.ndarray) -> np.ndarray | None:
    """Halfway to the nearest neighbour for which that is a new point."""
    neighbours = z[np.linalg.norm(z - z[worst], axis=1).argsort()[1:6]]
    middles = region.repair(np.where(region.levels, z[worst], (z[worst] + neighbours) / 2))
    new = middles[cdist(middles, taken).min(1) > 1e-9]
    return new[0] if len(new) else None


def solve_program(
    context: Context, surrogate: Surrogate, data: Data, taken: np.ndarray
) -> np.ndarray | None:
    """The best new point by the models' predictions; exactly so, if the grid can be listed.

    If no point is predicted to be feasible, it is the one that comes nearest.
    """
    model, region, limits = (
        surrogate.model,
        context.region,
        standard_limits(surrogate.warps, context.goal),
    )
    searcher = Searcher(region, context.rng(2), context.device)

    best = data.ranking()[0]
    errors = np.sqrt(data.variances[best] / data.counts[best] + data.shared[best])
    for j, (low, high) in limits.items():
        # A solution right on a noisy limit could never be shown to meet it.
        margin = min(_MARGIN * errors[j] / surrogate.warps[j].spread, (high - low) / 4)
        limits[j] = (low + margin, high - margin)

    def score(z: Tensor) -> Tensor:
        return constrained_mean(model.mean(z), limits)

    z, cost = region.grid, model.data.noise.numel()
    if z is None:
        z = searcher.candidates(data.z[data.ranking()[:5]], 20_000)
        z = np.vstack([z, searcher.climb(score, z, searcher.values(score, z, cost))])
    ranked = z[np.argsort(-searcher.values(score, z, cost), stable=True)]
    # On real inputs, a point very near an old one would teach nothing.
    weights = np.where(region.real, 1e3, 1e12)
    for part in np.array_split(ranked, len(ranked) // 1000 + 1):
        new = part[cdist(part * weights, taken * weights, "chebyshev").min(1) > 1]
        if len(new):
            return new[0]
    return None
