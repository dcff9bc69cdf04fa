"""The end of a search under noise: the contenders are run again, and the best is estimated."""

from __future__ import annotations

import math

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import to_numpy
from torchdase.methods.answers.confirmation import confirmed_answer
from torchdase.methods.answers.estimates import Estimates
from torchdase.methods.method import Proposal
from torchdase.methods.search import tuning
from torchdase.methods.search.criteria.protocol import Chooser
from torchdase.methods.search.models.protocol import Model, UncertainModel
from torchdase.methods.search.options import has_own_criterion
from torchdase.methods.search.regions.basins import Basins
from torchdase.methods.search.regions.candidates import Candidates
from torchdase.methods.search.schedule import Move
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import success_of_level


def uncertain(model: Model) -> UncertainModel:
    """Exact runs need neither a selection nor estimates."""
    assert isinstance(model, UncertainModel)
    return model


def selection_size(budget: int | None) -> int:
    """How many runs of the budget choose among the contenders."""
    size = min(int((budget or 0) * tuning.SELECTION_SHARE), tuning.MOST_SELECTION_RUNS)
    return size if size >= tuning.CONTENDERS else 0


def _final_model(basins: Basins) -> UncertainModel:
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
        comparison = uncertain(basins.global_model).compare(elsewhere, best)
        log_chances = to_numpy(comparison.log_probabilities.sum(0))
        elsewhere = elsewhere[log_chances > math.log(tuning.LEAST_CHANCE)]
    chosen = basins.window(Move.LOCAL) | cells.at(elsewhere)
    return uncertain(basins.fit(Move.LOCAL, chosen, refit=False)).thorough(basins.rng)


def _ranked(basins: Basins, model: UncertainModel) -> np.ndarray:
    """The leader, and then the other contenders or points by their expected improvement on it."""
    cells = model.cells
    if basins.state.contenders:
        racing = cells.take(np.flatnonzero(cells.at(np.array(basins.state.contenders))))
        cells = racing if racing.allowed.any() else cells
    points = cells.allowed_points()
    best = points[model.leader(points, points[0])]
    points = np.vstack([best, model.by_promise(points, best)])
    return points[distinct_rows(points)[0]]


def select(chooser: Chooser, count: int, room: int) -> Proposal:
    """One of two rounds, which share the `room` that is left. The second has half the points."""
    basins, state = chooser.basins, chooser.state
    size = tuning.CONTENDERS // 2 if state.contenders else tuning.CONTENDERS
    if not state.contenders and room >= 2 * max(count, tuning.CONTENDERS):
        room = count * math.ceil(room / 2 / count)
    model = _final_model(basins)
    z = _ranked(basins, model)[:size]
    state.contenders = state.contenders or z.tolist()
    return chooser.race(model, z, room)


def estimate(basins: Basins, is_to_confirm: bool) -> tuple[Estimates, list[UncertainModel]]:
    """The outputs in the best basin and at the start, with the leader as the chosen point.

    If that `is_to_confirm`, it need not have been run yet. Under limits no run lies just at the
    wanted assurance, and with cheap levels few are of the last. So the model's own optimum is then
    taken, unless the user's criterion chose the runs and never put such optima to the test.

    Also returns the best basin's model, and then the start's if that is another.
    """
    context, model = basins.context, _final_model(basins)
    best = _ranked(basins, model)[0]
    success = success_of_level(context, 0.0, basins.rng)
    candidates = Candidates(model, basins.box_around(best), success, basins.rng, context.device)
    may_refine = (model.limits or context.cheap_levels) and not has_own_criterion(basins.options)
    if (confirmed := confirmed_answer(context)) is not None:
        best = basins.region.encode(confirmed)
    elif is_to_confirm and may_refine:
        best = candidates.challenger(best, tuning.FINAL_CAUTION, tuning.FINAL_ROUNDS)
    z = np.vstack([best, model.cells.allowed_points()])
    if model.limits:
        # The runs crowd one margin, so settings with more or less safety must be sought anew.
        z = np.vstack([z, candidates.scattered(best, model.affordable(tuning.RUNNERS_UP))])
    parts = [(model, z[np.sort(distinct_rows(z)[0])])]
    if context.start is not None:
        start = basins.region.encode(context.start[None])
        if (there := basins.cells.at(start)).any() and not model.cells.at(start).any():
            of_start = basins.fit(Move.GLOBAL, basins.everywhere | there, False)
            parts.append((uncertain(of_start), start))
    means, errors = map(np.vstack, zip(*(part.outputs(z) for part, z in parts), strict=True))
    log_feasibility = np.concatenate([to_numpy(part.log_feasibility(z)) for part, z in parts])
    X = exact_points(context, np.vstack([z for _, z in parts]))
    allowed, first = np.ones(len(X), bool), np.zeros(1, int)
    estimates = Estimates(X, means, errors, log_feasibility, allowed, model.assurance, first)
    return estimates, [part for part, _ in parts]
