"""The search for a tail or a spread of a random simulator's own runs.

Under common random numbers a stream is a scenario, such as one day's demand, that can be run again
at any setting. The model of blocks predicts each stream's output at each setting, and the goal is
taken over those predictions. Each step runs the best setting on some new streams, and on the old
ones that matter most to the goal. For a tail those are the bad days, so most runs fall in the tail,
where only a tenth of independent ones would.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.methods.history import History
from torchdase.methods.method import Context, Proposal, new_stream, stream_label
from torchdase.methods.objectives import Objectives
from torchdase.methods.search.models.cell_model import CellModel, fit_cells
from torchdase.methods.search.models.links import Ties
from torchdase.methods.search.regions.candidates import Candidates
from torchdase.methods.search.regions.trust_region import TrustRegion
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import success_of_level, usable
from torchdase.methods.surrogate.initial import initial_design
from torchdase.robust.goals import Goal
from torchdase.robust.results import Solution
from torchdase.robust.scenario_loss import ScenarioLoss, on_scenarios

_LEAST_STEP = 8
# At first, each step spreads its points on one new stream, which shows how a scenario varies with
# the setting. That lasts for so many times k + 1 runs, or this share of the search if that is less.
_SPREAD_RUNS, _SPREAD_SHARE = 10, 0.25
# Then half of a step's streams are new, up to this share of the search. A later one could not be
# run again, and would add more doubt than it removes.
_LAST_NEW_STREAM = 0.8
# The model has the runs within so many radii of the best setting, but at least and at most so many.
_WINDOW, _WINDOW_RUNS = 2.5, (40, 400)
# The goal is taken over at least so many scenarios, with unseen ones for those that are lacking.
_LEAST_SCENARIOS = 40
# Of so many candidates, a few promising ones may be run. For that their errors are scaled by this.
_CANDIDATES, _PROMISING, _OPTIMISM = 200, 4, 0.3
# So many pairs of opposite draws stand for the model's errors: at all candidates, and at the best.
_DRAWS, _DRAWS_AT_BEST = 8, 64
# The answer's figures come from this share of the streams' first runs.
_NEAREST_SHARE = 0.5
# Streams are out of step if this share of a run's noise is new at every setting.
_OUT_OF_STEP = 0.7


def unbiased(context: Context) -> Context:
    """Without the runs that repeat an earlier step's stream, which were chosen for being bad."""
    history, first_steps = context.history, dict[int, int]()
    runs = [
        run
        for run in history.runs
        if first_steps.setdefault(run.stream, run.iteration) == run.iteration
    ]
    return replace(context, history=History(runs, range(len(context.space))), crn=False)


def _scenarios_of(cells: Cells) -> np.ndarray:
    """The labels of their streams, and as many of an unseen one as are lacking."""
    streams = np.unique(cells.blocks)
    return np.append(
        streams, np.full(max(0, _LEAST_SCENARIOS - len(streams)), streams.min() - 2**40)
    )


@dataclass(frozen=True)
class _Assessment:
    model: CellModel
    z: np.ndarray  # the candidates
    streams: np.ndarray  # the labels of the scenarios
    loss: ScenarioLoss
    best: int


class ScenarioSearch:
    """One step. Its state has the `centre` of a box of fixed size, and its `model`'s parameters."""

    def __init__(self, goal: Goal, context: Context) -> None:
        names = tuple(dict.fromkeys(context.goal.outputs))
        self._context = replace(context, goal=Objectives(names, (False,) * len(names), {}))
        self._goal, self._rng = goal, context.rng()
        self._state: dict[str, Any] = context.state.get("scenarios", {})

    def propose(self, count: int, room: float, initial_points: int | None) -> Proposal | None:
        """None if the streams turn out not to stay in step, so that they are no scenarios."""
        context, k = self._context, len(self._context.space)
        made, count = len(context.history), max(count, _LEAST_STEP)
        lacking = (initial_points or 2 * k + 2) - made
        if lacking > 0 or usable(context).sum() < 3:
            X = initial_design(context, max(lacking, count if made else 0), self._rng)
            X = X if len(X) else context.region.decode(context.region.sample(count, self._rng))
            return Proposal(
                X, "initial", {"scenarios": {}}, streams=np.full(len(X), new_stream(context))
            )
        assessment = self._assess()
        model, centre = assessment.model, assessment.z[assessment.best]
        has_spread = self._state.get("has_spread", False)
        if not has_spread and made < min(_SPREAD_RUNS * (k + 1), _SPREAD_SHARE * (made + room)):
            z = np.vstack([centre, self._rng.permutation(assessment.z)[: count - 1]])
            z = z[np.sort(distinct_rows(z)[0])]
            streams = np.full(len(z), new_stream(context))
        elif model.unshared_noise > _OUT_OF_STEP:
            return None
        else:
            has_spread, is_late = True, made > _LAST_NEW_STREAM * (made + room)
            z, streams = self._revisits(assessment, count if is_late else count - count // 2)
            z = np.vstack([z, np.tile(centre, (count - len(z), 1))])
            streams = np.append(streams, new_stream(context) + np.arange(count - len(streams)))
        state = {"centre": centre.tolist(), "model": model.memory, "has_spread": has_spread}
        return Proposal(exact_points(context, z), "search", {"scenarios": state}, streams=streams)

    def best(self) -> np.ndarray:
        """The best setting, in its own units."""
        assessment = self._assess()
        return exact_points(self._context, assessment.z[[assessment.best]])[0]

    def figures(self, solution: Solution, x: np.ndarray, is_start: bool = False) -> Solution:
        """The solution at x, with its figures from the streams that were first run nearest to it.

        Where a stream is first run does not depend on its luck, so those are a fair sample. The
        model only has to move their outputs the short way to x. The search was not near a start, so
        that goes by its own runs alone.
        """
        context, z = self._context, self._context.region.encode(x)
        trust, fair = TrustRegion(z.tolist(), 0), unbiased(context)
        model = self._model(self._near(trust))
        first_runs = Cells.read(replace(fair, crn=True), usable(fair), by_stream=True)
        order, gaps = trust.nearest(first_runs.z, context.region)
        count = (gaps == 0).all(1).sum()
        if is_start and count < 2:
            return solution
        nearest = order[: count if is_start else max(math.ceil(_NEAREST_SHARE * len(order)), count)]
        means, stds = model.runs_on(z[None], np.unique(first_runs.blocks[nearest]))
        return on_scenarios(solution, context.goal.outputs, means[:, 0], stds[:, 0], self._rng)

    def _near(self, trust: TrustRegion | None) -> Cells:
        """The runs around the trust region, or all."""
        context, region = self._context, self._context.region
        cells = Cells.read(context, usable(context), by_stream=True)
        if trust is None:
            return cells
        order, gaps = trust.nearest(cells.z, region)
        inside = (gaps <= _WINDOW * trust.radius + region.levels).all(1).sum()
        return cells.take(np.sort(order[: np.clip(inside, *_WINDOW_RUNS)]))

    def _model(self, cells: Cells) -> CellModel:
        """It has no links, which would be for the mean where single runs are what counts."""
        memory = self._state.get("model")
        return fit_cells(self._context, cells, Ties({}, []), memory, False, self._rng)

    def _normals(self, pairs: int, scenarios: int) -> Tensor:
        draws = self._rng.standard_normal((len(self._context.goal.outputs), pairs, scenarios))
        return as_float64(np.hstack([draws, -draws]), self._context.device)

    def _assess(self) -> _Assessment:
        context, region = self._context, self._context.region
        trust = TrustRegion(self._state["centre"], 0) if "centre" in self._state else None
        model = self._model(self._near(trust))
        centre, box = model.cells.z[model.cells.allowed.argmax()], region.box
        if trust is not None:
            centre, box = np.array(trust.centre), trust.box(region)
        success = success_of_level(context, 0.0, self._rng)
        z = Candidates(model, box, success, self._rng).scattered(centre, _CANDIDATES)
        z, scenarios = z[np.sort(distinct_rows(z)[0])], _scenarios_of(model.cells)
        means, stds = model.runs_on(z, scenarios)
        loss = ScenarioLoss(self._goal, context.goal.outputs, means, stds)
        best = int(loss.expected(self._normals(_DRAWS, means.shape[-1]), self._rng).argmin())
        return _Assessment(model, z, scenarios, loss, best)

    def _revisits(self, assessment: _Assessment, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to so many promising settings, each with an old stream that matters to it.

        The model's errors make a setting look worse the less is known of it. So that others than
        the best get tried, those errors count less here.
        """
        context, streams, loss = self._context, assessment.streams, assessment.loss
        promise = to_numpy(
            loss.expected(_OPTIMISM * self._normals(_DRAWS, len(streams)), self._rng)
        )
        normals, made = (
            self._normals(_DRAWS_AT_BEST, len(streams)),
            context.history.column("stream"),
        )
        # Unseen streams, and those of runs that were added, cannot be had again.
        can_repeat = (stream_label(0) <= streams) & (streams < stream_label(new_stream(context)))
        points, picks = list[int](), list[int]()
        for point in promise.argsort()[:_PROMISING].tolist():
            doubts = to_numpy(loss.doubts(point, normals))
            is_there = (exact_points(context, assessment.z[[point]]) == context.history.X).all(1)
            is_useful = (doubts > 0) & can_repeat & ~np.isin(streams, made[is_there])
            order = np.argsort(-doubts, stable=True)
            picks += order[is_useful[order]][: count - len(picks)].tolist()
            points += [point] * (len(picks) - len(points))
            if len(picks) == count:
                break
        return assessment.z[points], streams[picks] - stream_label(0)
