"""Sequential designs for an accurate metamodel, everywhere or at a threshold."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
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
from torchdase.methods.boundary import boundary_candidates, tail_probes
from torchdase.methods.method import CONVERGED, EXHAUSTED, Context, Method, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import studied_outputs
from torchdase.methods.surrogate.data import Data, linked_state_of_runs, model_of_runs, succeeded
from torchdase.methods.surrogate.failures import Success
from torchdase.methods.surrogate.fitting import fit_surrogate, in_original_units
from torchdase.methods.surrogate.initial import initial_design
from torchdase.results import Result
from torchdase.sensitivity.modes import distance_of
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

Criterion = Literal["integrated", "variance", "bootstrap", "jackknife"]

# The points to choose from, and those that the variance is averaged over.
_CANDIDATES, _REFERENCE = 1024, 512
# Without a tolerance, the tails are probed for modes with this share of the probability found, once
# less than this share is misclassified. A smaller one takes the simulator further out, and later.
_DEFAULT_TOLERANCE = 0.05
# While the model knows of no event, the probes look for one of this probability: 5.5σ out.
_RAREST_SOUGHT = 2e-8
# They are repeated if the probability has fallen so far that they should be this many normal scores
# further out. A smaller step spends more runs on nearly the same places.
_PROBE_AGAIN = 0.5


class _Candidates(NamedTuple):
    X: np.ndarray  # (a, k), in their own units
    merit: np.ndarray  # (a,): the logarithm of a run's value there
    error: float  # what the tolerance is about
    probability: float = 0.0  # of the threshold's rarer side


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
    _lacks_probes: bool = False

    def to_frame(self) -> pd.DataFrame:
        return self.model.summary().to_frame()

    def __repr__(self) -> str:
        ending = f"After {len(self.history)} runs ({self.stop_reason})"
        lines = [f"{ending}, the relative error is {self.error:.3g}."]
        if self._lacks_probes:
            lines.append(
                "The tails were not probed for other ways to cross the threshold. That takes a "
                "larger budget, with about four more points for each input."
            )
        return "\n".join([*lines, str(self.model.summary())])


@dataclass(frozen=True)
class SequentialDesign(Method):
    """Simulate where the metamodel is least sure; see `explore`.

    Args:
        criterion: "integrated" lowers the Kriging variance most on average. "variance" goes where
            it is largest. "bootstrap" and "jackknife" go where those estimates of it are largest,
            and so also where the output is noisy or bends.
        batch_size: The points in each step.
        threshold: Aim at the inputs where the output crosses this value, in place of `criterion`.
            Each input's tails are probed for other ways to cross it, before the design converges
            or when half of the budget is spent. That takes about four points for each input.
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
        model, memory = self._steering_model(context, data, rng)
        if self.threshold is None:
            candidates = self._for_accuracy(context, model, data, rng)
        else:
            candidates = _for_threshold(context, model, self.threshold, rng)
        X, merit, error, _ = candidates
        state: dict[str, Any] = {"model": memory, "quiet": 0}
        if self.threshold is not None:
            probes, state["probed"] = self._due_probes(context, candidates, taken, runs)
            if len(probes):
                return Proposal(probes.repeat(runs, 0), "probe", state)
        is_probing = (history.column("purpose")[history.pending] == "probe").any()
        if error < (self.tolerance or 0) and not is_probing:
            state["quiet"] = context.state.get("quiet", 0) + 1
        # One small error can be luck.
        if state["quiet"] >= 2:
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
        return Proposal(X[picks].repeat(runs, 0), "search", state) if picks else Stop(EXHAUSTED)

    def _steering_model(
        self, context: Context, data: Data, rng: np.random.Generator
    ) -> tuple[KrigingState, dict[str, Any] | None]:
        """The model that chooses the next runs, and what the next step's fit can start from.

        It is the final model's like if the runs choose a link. Otherwise a search's quicker fit
        serves, as it does for a threshold that the link would call out of reach.
        """
        memory, names = context.state.get("model"), context.goal.outputs
        if (state := linked_state_of_runs(context)) is not None:
            low, high = state.data.link.range_of(0)
            if self.threshold is None or low < self.threshold < high:
                return state, memory
        options: dict[str, Any] = {"objectives": 1, "random": context.random, "warp": False}
        surrogate = fit_surrogate(data, context.region, context.device, memory, rng=rng, **options)
        outputs = Outputs(names, len(names) == 1)
        return in_original_units(surrogate, data, context.region, outputs), surrogate.memory

    def _due_probes(
        self, context: Context, candidates: _Candidates, taken: np.ndarray, runs: int
    ) -> tuple[np.ndarray, float]:
        """The probes of the tails that are due now, if any, and the radius that is then probed.

        A model knows nothing of a failure mode that no run has shown, however sure it is. One
        beyond the radius would change the probability by less than the tolerance.
        """
        tolerance = min(self.tolerance or _DEFAULT_TOLERANCE, 0.5)
        radius = distance_of(tolerance * candidates.probability or _RAREST_SOUGHT)
        is_settled = candidates.error < (self.tolerance or _DEFAULT_TOLERANCE)
        is_late = context.spent >= context.remaining
        probed = context.state.get("probed", 0.0)
        # An unsettled probability jumps about, and is no reason to probe a second time.
        is_due = is_settled or (is_late and not probed)
        if not is_due or radius < probed + _PROBE_AGAIN:
            return taken[:0], probed
        probes = tail_probes(context.space, context.region, radius, taken)
        # Unless the design is about to stop, runs must be left to follow up what the probes find.
        may_stop = is_settled and self.tolerance is not None
        if not may_stop and runs * len(probes) > context.remaining / 2:
            return taken[:0], probed
        return probes, radius

    def _for_accuracy(
        self, context: Context, state: KrigingState, data: Data, rng: np.random.Generator
    ) -> _Candidates:
        """Points from the inputs' distribution, valued by the criterion."""
        space, region = context.space, context.region
        searcher = Searcher(region, rng, context.device)
        X = coding(space).draw(sobol_points(_CANDIDATES, len(space), rng))
        if region.constrained:
            X = region.decode(region.sample(_CANDIDATES, rng))
        criterion: Any
        model: Any = FittedKriging(state)
        if self.criterion == "integrated":
            criterion = learning.IntegratedVariance(
                model, searcher.tensor(X[:_REFERENCE]), self.replications if context.random else 1
            )
        elif self.criterion == "bootstrap":
            criterion = learning.BootstrapVariance(
                model_of_runs(context) if context.random else model, seed=int(rng.integers(2**31))
            )
        elif self.criterion == "jackknife":
            criterion = learning.JackknifeVariance(model)
        else:
            criterion = learning.PredictorVariance(model)
        if context.random:
            X = np.vstack([X, data.X[data.allowed]])

        def score(points: Tensor) -> Tensor:
            return criterion(points[:, None])

        values = searcher.values(score, X, max(len(data), _REFERENCE))
        return _Candidates(X, np.log(values.clip(1e-300)), relative_error(state))

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Exploration:
        context = _on_outputs(context)
        if len(np.unique(context.history.X[succeeded(context)], axis=0)) < 3:
            raise NotFittedError("Fewer than three points have a result, so there is no model yet.")
        model = model_of_runs(context)
        error = relative_error(model.snapshot().state)
        is_complete = stop_reason in (CONVERGED, EXHAUSTED) or context.state.get("probed")
        lacks_probes = self.threshold is not None and not is_complete
        return Exploration(model, error, stop_reason, history, lacks_probes)


def _on_outputs(context: Context) -> Context:
    names = studied_outputs(context)
    return replace(context, goal=Objectives(names, (False,) * len(names), {}))


def relative_error(state: KrigingState) -> float:
    means, errors = state.data.given_points.means, state.left_out_errors()
    return float((errors.square().mean(0) / means.var(0, correction=0)).nan_to_num(0).sqrt().max())


def _for_threshold(
    context: Context, state: KrigingState, threshold: float, rng: np.random.Generator
) -> _Candidates:
    """Points that reach into the tails, valued by how likely they are to be misclassified."""
    model: Any = FittedKriging(state)
    criterion = learning.Misclassification(model, threshold)
    searcher = Searcher(context.region, rng, context.device)
    cost, link = max(len(state.data.points.X), _REFERENCE), state.data.link

    def above(X: np.ndarray) -> np.ndarray:
        means = searcher.values(lambda points: link.inverse(state.mean(points))[:, 0], X, cost)
        return means - threshold

    X, weights, heights = boundary_candidates(context.space, context.region, above, rng)
    log_misclassified = searcher.values(lambda points: criterion(points[:, None]), X, cost)
    variance = searcher.values(lambda points: state.moments(points)[1][:, 0], X, cost)
    probability = float(min(weights @ (heights > 0), weights @ (heights <= 0)))
    error = float(weights @ np.exp(log_misclassified)) / max(probability, 1e-300)
    # Doubt counts for more where inputs are likely, and where a run settles a wide area.
    merit = log_misclassified + (np.log(weights.clip(1e-300)) + np.log(variance.clip(1e-300))) / 2
    return _Candidates(X, merit, error if probability else np.inf, probability)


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
