"""The end of a random simulator's search: the contenders are run again, on new common streams."""

from __future__ import annotations

import math

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import to_numpy
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.method import Proposal, new_stream
from torchdase.methods.search.models.cell_model import CellModel
from torchdase.methods.search.regions.basins import Basins, allowed_points
from torchdase.methods.search.regions.candidates import Candidates, leader
from torchdase.methods.search.schedule import Move
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import success_of_level

SELECTION = "selection"
# So many points enter the first round.
_CONTENDERS = 4
# A point elsewhere contends if it is at least this likely to be feasible and better.
_LEAST_CHANCE = 0.05
# Near misses and fallbacks are sought among so many points around the leader.
_RUNNERS_UP = 600


def selection_size(budget: int | None) -> int:
    """How many runs of the budget choose among the contenders."""
    size = min((budget or 0) // 16, 240)
    return size if size >= _CONTENDERS else 0


def _final_model(basins: Basins) -> CellModel:
    """The best basin's model, with the cells of every contender."""
    state, cells = basins.state, basins.cells
    if state.contenders and Move.LOCAL in state.trust_regions:
        elsewhere = np.array(state.contenders)
    else:
        best = basins.descend(Move.LOCAL, 1).centre
        others = [trust.centre for trust in state.trust_regions.values()] + state.abandoned
        if basins.context.start is not None:
            others.append(basins.region.encode(basins.context.start).tolist())
        elsewhere = np.vstack([basins.global_leader(), basins.rivals()[:1], *others])
        found = basins.global_model.compare(elsewhere, best)
        chance = to_numpy(found.log_probabilities.sum(0))
        elsewhere = elsewhere[chance > math.log(_LEAST_CHANCE)]
    return basins.fit(Move.LOCAL, basins.window(Move.LOCAL) | cells.at(elsewhere), refit=False)


def _ranked(basins: Basins, model: CellModel) -> np.ndarray:
    """The leader, and then the other contenders or points by their expected improvement on it."""
    cells = model.cells
    if basins.state.contenders:
        racing = cells.take(np.flatnonzero(cells.at(np.array(basins.state.contenders))))
        cells = racing if racing.allowed.any() else cells
    points = allowed_points(cells)
    best = points[leader(model, points, points[0])]
    found = model.compare(points, best)
    merit = to_numpy(found.log_improvement + found.log_feasibility)
    points = np.vstack([best, points[merit.argsort()[::-1]]])
    return points[distinct_rows(points)[0]]


def select(basins: Basins, count: int, room: int) -> Proposal:
    """One of two rounds, which share the `room` that is left. The second has half the points."""
    state, context = basins.state, basins.context
    size = _CONTENDERS // 2 if state.contenders else _CONTENDERS
    if not state.contenders and room >= 2 * max(count, _CONTENDERS):
        room = count * math.ceil(room / 2 / count)
    z = _ranked(basins, _final_model(basins))[:size]
    state.contenders = state.contenders or z.tolist()
    turns = np.arange(room)
    streams = new_stream(context) + turns // len(z) if context.crn else None
    return Proposal(
        exact_points(context, z)[turns % len(z)], SELECTION, fresh=True, streams=streams
    )


def estimate(basins: Basins) -> Estimates:
    """The outputs in the best basin and at the start, with the leader as the chosen point."""
    context, model = basins.context, _final_model(basins)
    best = _ranked(basins, model)[0]
    z = np.vstack([best, allowed_points(model.cells)])
    if model.limits:
        # The runs crowd one margin, so settings with more or less safety must be sought anew.
        success = success_of_level(context, 0.0, basins.rng)
        candidates = Candidates(model, basins.box_around(best), success, basins.rng)
        z = np.vstack([z, candidates.scattered(best, _RUNNERS_UP)])
    parts = [(model, z[np.sort(distinct_rows(z)[0])])]
    if context.start is not None:
        start = basins.region.encode(context.start[None])
        if (there := basins.cells.at(start)).any() and not model.cells.at(start).any():
            parts.append((basins.fit(Move.GLOBAL, basins.everywhere | there, False), start))
    means, errors = map(np.vstack, zip(*(part.outputs(z) for part, z in parts), strict=True))
    log_feasibility = np.concatenate([to_numpy(part.log_feasibility(z)) for part, z in parts])
    X = exact_points(context, np.vstack([z for _, z in parts]))
    allowed, first = np.ones(len(X), bool), np.zeros(1, int)
    return Estimates(X, means, errors, log_feasibility, allowed, model.assurance, first)
