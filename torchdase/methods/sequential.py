"""Sequential designs for an accurate metamodel, everywhere or at a threshold."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._data.columns import Outputs
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.acquisition import learning
from torchdase.acquisition.pool import Pool
from torchdase.acquisition.search import Searcher
from torchdase.errors import (
    InputError,
    NotFittedError,
    check_choice,
    check_count,
    check_positive,
    listing,
)
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.model import Kriging
from torchdase.kriging.state import KrigingState
from torchdase.methods.method import CONVERGED, EXHAUSTED, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import studied_outputs
from torchdase.methods.surrogate.data import Data, model_of_runs, succeeded
from torchdase.methods.surrogate.failures import Success
from torchdase.methods.surrogate.fitting import fit_surrogate, in_original_units
from torchdase.methods.surrogate.initial import initial_design
from torchdase.results import Result
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

Criterion = Literal["integrated", "variance", "bootstrap", "jackknife"]

# The points to choose from, those that the variance is averaged over, and those for a threshold.
_CANDIDATES, _REFERENCE, _BOUNDARY_CANDIDATES = 1024, 512, 8192
# Failures lie in the tails, so uncertain inputs are drawn this much wider, and weighted back.
_WIDER = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Exploration(Result):
    """A metamodel, with the runs that were chosen for it.

    Attributes:
        model: Kriging of the outputs, on all runs.
        error: Its leave-one-out RMSE over the output's standard deviation; the worst output's.
        stop_reason: Why the study ended.
        history: A row for each run.
    """

    model: Kriging
    error: float
    stop_reason: str
    history: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self.model.summary().to_frame()

    def __repr__(self) -> str:
        ending = f"After {len(self.history)} runs ({self.stop_reason})"
        return f"{ending}, the relative error is {self.error:.3g}.\n{self.model.summary()}"


@dataclass(frozen=True)
class SequentialDesign(Method):
    """Simulate where the metamodel is least sure; see `explore`.

    Args:
        criterion: "integrated" lowers the Kriging variance most on average. "variance" goes where
            it is largest. "bootstrap" and "jackknife" go where those estimates of it are largest,
            and so also where the output is noisy or bends.
        batch_size: The points in each step.
        threshold: Aim at the inputs where the output crosses this value, in place of `criterion`.
        replications: For a random simulator, the runs at each point.
        initial_points: The size of the first, space-filling design.
        tolerance: Stop when the leave-one-out RMSE is below this share of the output's standard
            deviation. With a threshold: when the probability that is expected to be misclassified
            is below this share of the rarer side's.
    """

    criterion: Criterion = "integrated"
    batch_size: int = 1
    _: KW_ONLY
    threshold: float | None = None
    replications: int = 5
    initial_points: int | None = None
    tolerance: float | None = None

    _sets_environment = True
    _optimizes = False

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, get_args(Criterion))
        check_count("batch_size", self.batch_size)
        check_count("replications", self.replications, minimum=2)
        if self.initial_points is not None:
            check_count("initial_points", self.initial_points, minimum=3)
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
        if self.threshold is not None and not (
            isinstance(self.threshold, int | float) and math.isfinite(self.threshold)
        ):
            raise InputError(f"threshold must be a finite number, not {self.threshold!r}.")

    @property
    def _batch_size(self) -> int:
        return self.batch_size

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if goal.constraints:
            raise InputError("SequentialDesign takes constraints only on the inputs.")

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        context, history, rng = _on_outputs(context), context.history, context.rng()
        region = context.region
        k = len(context.space)
        runs = self.replications if context.random else 1
        taken = region.encode(history.X[distinct_rows(history.X)[0]])
        good, wanted = succeeded(context), self.initial_points or max(5, min(3 * k + 2, k + 20))
        data = Data.read(context) if good.any() else None
        if len(taken) < wanted or data is None or len(data) < min(wanted, k + 2):
            X = initial_design(context, max(count, wanted - len(taken)), rng)
            return Proposal(X.repeat(runs, 0), "initial") if len(X) else Stop(EXHAUSTED)
        names = context.goal.outputs
        if self.threshold is not None and len(names) > 1:
            raise InputError(
                f"The outputs are {listing(names)}; name the one with the threshold as output=."
            )
        options: dict[str, Any] = {"objectives": 1, "random": context.random, "warp": False}
        surrogate = fit_surrogate(
            data, region, context.device, context.state.get("model"), rng=rng, **options
        )
        model = in_original_units(surrogate, data, region, Outputs(names, len(names) == 1))
        X, merit, error = self._candidates(context, model, data, rng)
        below_tolerance = context.state.get("quiet", 0) + 1 if error < (self.tolerance or 0) else 0
        # One small error can be luck.
        if below_tolerance >= 2:
            return Stop(CONVERGED)
        failed, z = history.X[~history.pending & ~good], region.encode(X)
        if len(failed):
            success = Success(data, region.encode(failed), region, context.device, rng)
            merit = merit + to_numpy(success(as_float64(z, context.device)))
        if not context.random:
            merit[KDTree(taken).query(z, distance_upper_bound=1e-6)[0] < 1e-7] = -np.inf
        waiting = history.X[history.pending]
        picks = _spread(
            model, X, merit, np.vstack([waiting[distinct_rows(waiting)[0]], failed]), count, runs
        )
        state = {"model": surrogate.memory, "quiet": below_tolerance}
        return Proposal(X[picks].repeat(runs, 0), "search", state) if picks else Stop(EXHAUSTED)

    def _candidates(
        self, context: Context, state: KrigingState, data: Data, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Points, the log of their merit, and the error that the tolerance is about."""
        searcher = Searcher(context.region, rng, context.device)
        boundary = self.threshold is not None
        X, weights = _sample(
            context,
            _BOUNDARY_CANDIDATES if boundary else _CANDIDATES,
            rng,
            _WIDER if boundary else 1.0,
        )
        criterion: Any
        model: Any = FittedKriging(state)
        if self.threshold is not None:
            criterion = learning.Misclassification(model, self.threshold)
        elif self.criterion == "integrated":
            criterion = learning.IntegratedVariance(
                model, searcher.tensor(X[:_REFERENCE]), self.replications if context.random else 1
            )
        elif self.criterion == "bootstrap":
            criterion = learning.BootstrapVariance(
                model_of_runs(context) if context.random else model, seed=int(rng.integers(2**31))
            )
        else:
            criterion = (
                learning.JackknifeVariance
                if self.criterion == "jackknife"
                else learning.PredictorVariance
            )(model)
        if context.random and not boundary:
            X = np.vstack([X, data.X[data.allowed]])

        def score(points: Tensor) -> Tensor:
            return criterion(points[:, None])

        values = searcher.values(score, X, max(len(data), _REFERENCE))
        if self.threshold is None:
            return X, np.log(values.clip(1e-300)), relative_error(state)
        mean, variance = (to_numpy(part[:, 0]) for part in state.moments(searcher.tensor(X)))
        share = weights @ (mean > self.threshold)
        error = weights @ np.exp(values) / max(min(share, 1 - share), 1e-300)
        # Doubt counts for more where inputs are likely, and where a run settles a wide area.
        return X, values + np.log(weights) / 2 + np.log(variance.clip(1e-300)) / 2, float(error)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Exploration:
        context = _on_outputs(context)
        if len(np.unique(context.history.X[succeeded(context)], axis=0)) < 3:
            raise NotFittedError("Fewer than three points have a result, so there is no model yet.")
        model = model_of_runs(context)
        return Exploration(model, relative_error(model.snapshot().state), stop_reason, history)


def _on_outputs(context: Context) -> Context:
    names = studied_outputs(context)
    return replace(context, goal=Objectives(names, (False,) * len(names), {}))


def relative_error(state: KrigingState) -> float:
    means, errors = state.data.points.means, state.leave_one_out()[0]
    return float((errors.square().mean(0) / means.var(0, correction=0)).nan_to_num(0).sqrt().max())


def _sample(
    context: Context, size: int, rng: np.random.Generator, wider: float
) -> tuple[np.ndarray, np.ndarray]:
    """Allowed points from the inputs' distribution, with weights that undo any widening."""
    space, region = context.space, context.region
    unit, uncertain = sobol_points(size, len(space), rng), coding(space).uncertain
    # In many dimensions, less widening keeps the weights from degenerating.
    wider = wider ** min(1, 2 / max(1, len(uncertain))) if wider > 1 else 1
    normals = (wider * ndtri(unit[:, uncertain].clip(1e-12, 1 - 1e-12))).clip(-7, 7)
    unit[:, uncertain] = ndtr(normals)
    X, weights = coding(space).draw(unit), np.exp(-(normals**2).sum(1) * (1 - wider**-2) / 2)
    if region.constrained:
        X = region.decode(region.sample(size, rng))
        weights = np.ones(len(X))
    return X, weights / weights.sum()


def _spread(
    model: KrigingState,
    X: np.ndarray,
    merit: np.ndarray,
    imagined: np.ndarray,
    count: int,
    runs: int,
) -> list[int]:
    """The best points, each discounted by the share of its variance that earlier ones remove."""
    if count == 1 and len(imagined) == 0:
        return [int(merit.argmax())] * bool(np.isfinite(merit.max()))
    points = as_float64(np.vstack([X, imagined]), model.data.device)
    pool = Pool(model, points, count + len(imagined))
    noise = model.run_variance(points).expand(len(points), -1) / runs
    before, picks = pool.variance[: len(X)] + 1e-300, list[int]()
    each = torch.arange(len(points), device=points.device)[:, None]
    for index in each[len(X) :]:
        pool.observe(index, noise[index])
    merit = merit.copy()
    for _ in range(count):
        values = merit + np.log(to_numpy((pool.variance[: len(X)] / before).mean(-1)) + 1e-300)
        if not np.isfinite(values.max()):
            break
        picks.append(int(values.argmax()))
        pool.observe(each[picks[-1]], noise[each[picks[-1]]])
        merit[(X[picks[-1]] == X).all(1)] = -np.inf
    return picks
