"""Which level of fidelity the next step runs: the one that teaches most for its cost."""

from __future__ import annotations

import math

import numpy as np

from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.kriging.predictor import Predictor
from torchdase.kriging.variants.blocks import BlockParameters
from torchdase.methods.method import Context, Proposal, new_stream
from torchdase.methods.search import tuning
from torchdase.methods.search.criteria.variance_reduction import most_informative
from torchdase.methods.search.models.means import MeansModel
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.state import SearchState
from torchdase.methods.surrogate.failures import RULED_OUT, success_of_level


def replications_at(context: Context, cheapness: float) -> int:
    """How many times as many runs a cell of that level has."""
    return max(1, round(tuning.LEAST_CELL_COST * math.exp(cheapness))) if context.random else 1


def can_run(
    context: Context, cheapness: float, z: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """At which of the last level's points that level is allowed, and not expected to fail."""
    regions = {level.cheapness: level.region for level in context.cheap_levels}
    if cheapness == 0:
        return np.ones(len(z), bool)
    is_open = regions[cheapness].allows(context.region.decode(z))
    if (success := success_of_level(context, cheapness, rng)) is not None:
        is_open &= to_numpy(success(as_float64(z, context.device))) > RULED_OUT
    return is_open


def first_design(
    context: Context, state: SearchState, X: np.ndarray, replications: int, fills_space: bool
) -> Proposal:
    """The cheapest level runs all the points. The last runs one, so that there is an answer.

    If not `fills_space`, as after failures or for a new start, the last level runs every point.
    """
    level, history = context.cheap_levels[0], context.history
    lacking = 1 - (history.cheapness == 0).sum()
    parts = {
        0.0: X[: max(lacking, 0)] if fills_space else X,
        level.cheapness: X[level.region.allows(X)],
    }
    if not any(map(len, parts.values())) or is_ending(context):
        parts = {0.0: X}
    runs, cheapness, streams = [], list[float](), list[int]()
    for of_level, points in parts.items():
        count = (replications if context.random else 1) * replications_at(context, of_level)
        first = new_stream(context) + len(streams)
        state.switch_level(of_level)
        state.streams = list(range(first, first + count))
        runs.append(np.tile(points, (count, 1)))
        cheapness += [of_level] * count * len(points)
        streams += np.repeat(state.streams, len(points)).tolist()
    labels = np.array(streams) if context.crn else None
    return Proposal(np.vstack(runs), "initial", streams=labels, cheapness=np.array(cheapness))


def cheap_levels_in_use(
    context: Context, state: SearchState, cells: Cells, predictor: Predictor
) -> list[float]:
    """The cheapness of each. They are dropped for good once a model shows their bias to vary."""
    is_checked = (cells.cheapness == 0).sum() > tuning.LEAST_POINTS
    biases = BlockParameters.of(predictor).bias
    bias = float(biases[: len(context.goal.objectives)].max())
    state.levels_dropped |= bool(is_checked and bias > tuning.USELESS_BIAS)
    return [] if state.levels_dropped else [level.cheapness for level in context.cheap_levels]


def is_ending(context: Context) -> bool:
    """Whether the runs that are left are all of the last level.

    A biased level leads to its own optimum, which is where its bias flatters most. So the last
    level must have runs left to find that out. Without noise, only its runs can be the answer.
    """
    if not context.random:
        return context.remaining < tuning.CLOSING_RUNS + 1
    return context.remaining < tuning.CLOSING_SHARE * (context.budget or 0)


def is_last_level_due(context: Context) -> bool:
    """Whether it has had less than its share of the cost, or the search is ending."""
    share = tuning.LAST_LEVEL_SHARE if context.random else tuning.LAST_LEVEL_SHARE_WITHOUT_NOISE
    cheapness = context.history.cheapness
    return is_ending(context) or bool((cheapness == 0).sum() < share * np.exp(-cheapness).sum())


def choose(
    context: Context,
    state: SearchState,
    model: MeansModel,
    reference: np.ndarray,
    prospects: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Set the state to the level for learning how the prospects compare with the reference.

    Returns whether that is the last level only because it is due to check the others.
    """
    z, values = np.vstack([reference, prospects]), {}
    for cheapness in [0.0, *cheap_levels_in_use(context, state, model.cells, model.predictor)]:
        is_open, runs = can_run(context, cheapness, z, rng), replications_at(context, cheapness)
        if is_open[0] and 2 * is_open.sum() > len(z):
            blocks = -1 if context.crn else -1 - np.arange(is_open.sum())
            rows = model.rows(z[is_open], blocks, runs, cheapness)
            value = most_informative(model, reference, prospects, rows, 0, tuning.LEAST_POINTS)[1]
            values[cheapness] = value * math.exp(cheapness) / runs
    best, is_due = max(values, key=values.__getitem__), is_last_level_due(context)
    state.switch_level(0.0 if is_due else best)
    return is_due and best > 0
