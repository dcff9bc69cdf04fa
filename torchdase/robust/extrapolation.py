"""A robust answer that is decided where no run lies.

Far from the runs nothing can be said, and the answer gets a warning. But a solver also follows a
trend to the very edge of the space, just past the outermost runs, where noise may have hidden that
the output turns. That doubt goes into the answer's interval.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.special import ndtri
from torch import Tensor

from torchdase._numerics.devices import as_float64, chunks, grad_mode, to_numpy
from torchdase.errors import ExtrapolationWarning, warn
from torchdase.metamodel.evidence import beyond_runs
from torchdase.metamodel.observations import Observations
from torchdase.robust.environment import Environment
from torchdase.robust.goals import Goal
from torchdase.robust.outcomes import Outcomes
from torchdase.robust.responses import whole_points
from torchdase.robust.selection import Measure, ranks_of
from torchdase.robust.solver import Solver
from torchdase.space.space import Space

# Runs would have shown a turn of more than so many standard errors.
_HIDDEN_TURN = 2.0
# The typical change over a step is taken at so many of the runs.
_STEPS = 64
# The weight of the condition that a convex combination's weights add up to 1.
_SUM_WEIGHT = 1e3
# An answer is decided beyond the runs if the points there have this share of the influence on it.
_DECISIVE_SHARE = 0.5


def change_beyond_hull(
    measure: Measure, solver: Solver, runs: np.ndarray, decision: np.ndarray
) -> np.ndarray:
    """(c,): how much of each number rests on the step from the runs' convex hull to the decision.

    That is the change that the model predicts over this step, which may not happen, plus the
    typical change over a step of that length, which may happen instead. The runs' decisions (n, k)
    and the decision (k,) are in their own units.
    """
    region, rng = solver.region, np.random.default_rng(0)
    z, others = region.encode(decision[None])[0], region.encode(runs)
    numeric = region.levels == 0
    matrix = np.vstack([others[:, numeric].T, np.full(len(others), _SUM_WEIGHT)])
    weights = nnls(matrix, np.append(z[numeric], _SUM_WEIGHT), maxiter=10 * matrix.size)[0]
    nearest = np.where(numeric, weights @ others, z)
    starts = others[rng.integers(len(others), size=_STEPS)]
    directions = rng.normal(size=starts.shape) * numeric
    lengths = np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    ends = starts + directions / lengths * np.linalg.norm(z - nearest)

    def numbers(points: np.ndarray) -> np.ndarray:
        inside = np.where(numeric, points.clip(0, 1), points)
        decisions = as_float64(region.decode(inside), solver.device)
        estimate = torch.zeros(len(decisions), dtype=torch.long, device=solver.device)
        parts = chunks(len(decisions), solver.cost, solver.device)
        return to_numpy(torch.cat([measure(decisions[part], estimate[part]) for part in parts]))

    changes = numbers(np.vstack([z, ends])) - numbers(np.vstack([nearest, starts]))
    return np.nan_to_num(abs(changes[0]) + np.sqrt(np.square(changes[1:]).mean(0)))


def allowing_for_turn(shifts: np.ndarray, change: np.ndarray, worse: np.ndarray) -> np.ndarray:
    """Resamples' shifts (B, c), whose worse half also has a normal error as large as `change`.

    That is at most two of their own standard deviations, as runs would have shown a larger turn.
    The two errors add in full: runs that were lucky near the edge also made the trend too steep.
    """
    scale = np.minimum(change, _HIDDEN_TURN * np.where(np.isfinite(shifts), shifts, 0).std(0))
    return shifts + worse * scale * ndtri(ranks_of(shifts * worse)).clip(0)


def warn_if_beyond_runs(
    observations: Observations,
    space: Space,
    environment: Environment,
    decision: Tensor,
    goal: Goal,
    outcomes: Outcomes,
) -> None:
    """Warn if the goal's value at the decision (1, k) comes mostly from points beyond the runs.

    A point's influence is the slope of that value by the output there. So a mean rests on the
    whole environment, and a tail on the few points that form it.
    """
    with grad_mode(True):
        values = outcomes.values.detach().requires_grad_()
        cost = goal._cost(Outcomes(values.clone, outcomes.weights))
        influence = abs(to_numpy(torch.autograd.grad(cost.sum(), values)[0])[0])
    settings = environment.setter(decision.device)(decision)[0]
    scenarios = as_float64(environment.values, decision.device)
    beyond = beyond_runs(observations, space, to_numpy(whole_points(space, settings, scenarios)))
    if influence @ beyond > _DECISIVE_SHARE * influence.sum():
        warn(
            "This answer is decided where no run lies, so it rests on the model's extrapolation, "
            "and so does its interval. Run the simulator there with td.evaluate and fit again, or "
            "let td.minimize(..., method=td.RobustEGO(goal)) choose the runs.",
            ExtrapolationWarning,
        )
