"""Many small box-constrained minimisations at once, by projected BFGS.

Every member has its own curvature and step length, and leaves the batch when it is done. A round
is one evaluation for each remaining member, whether it tries a new direction or a shorter step,
so that no member waits for another's line search. `_native/src/descent.h` takes the same steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._numerics.linalg import identity

# By default: the longest move of a coordinate in one step, and the most steps.
MAX_STEP, MAX_ROUNDS = 2.0, 200


class Evaluation(NamedTuple):
    value: Tensor  # (members,); not finite where the evaluation failed
    gradient: Tensor  # (members, p)
    resolution: Tensor  # (members,); differences in value below this are rounding noise


class Minimum(NamedTuple):
    x: Tensor  # (members, p)
    value: Tensor  # (members,); infinite for a member that failed at its start
    hessian: Tensor  # (members, p, p), as approximated on the way
    converged: Tensor  # (members,)
    untried: Tensor  # (members, p), the point that would have been evaluated next


# Called with the points and the indices of the members they belong to, in ascending order.
Objective = Callable[[Tensor, Tensor], Evaluation]


class _State(NamedTuple):
    member: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Tensor
    lower: Tensor
    upper: Tensor
    reach: Tensor  # the longest move of a coordinate in the next step
    tolerance: Tensor
    gain: Tensor  # the decrease that the last step made, or promised if it was rejected


def minimize_batch(
    objective: Objective,
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    hessian: Tensor | None = None,
    at_start: Evaluation | None = None,
    tolerance: float = 1e-6,
    max_step: float = MAX_STEP,
    max_rounds: int = MAX_ROUNDS,
) -> Minimum:
    """Minimise from each row of `start`. Equal bounds pin a coordinate.

    A member has converged when the decrease still expected is below `tolerance`. `at_start`
    spares the first evaluation.
    """
    state = _start(objective, start, lower, upper, hessian, at_start, tolerance, max_step)
    return _descend(objective, state, tolerance, max_step, max_rounds, hessian is None)


def _start(
    objective: Objective,
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    hessian: Tensor | None,
    at_start: Evaluation | None,
    tolerance: float,
    max_step: float,
) -> _State:
    count, p = start.shape
    member = torch.arange(count, device=start.device)
    lower, upper = lower.expand(count, p), upper.expand(count, p)
    x = start.clamp(lower, upper)
    value, gradient, resolution = _checked(at_start or objective(x, member))
    if hessian is None:
        steepness = gradient.masked_fill(lower == upper, 0).abs().amax(-1).clamp_min(tolerance)
        hessian = identity(x) * (2 * steepness / max_step)[:, None, None]
    hessian = hessian.expand(count, p, p)
    reach, gain = torch.full_like(value, max_step), torch.full_like(value, torch.inf)
    limit = resolution.clamp_min(tolerance)
    return _State(member, x, value, gradient, hessian, lower, upper, reach, limit, gain)


def _descend(
    objective: Objective,
    state: _State,
    tolerance: float,
    max_step: float,
    max_rounds: int,
    rescale: bool,
) -> Minimum:
    x, value, hessian = state.x, state.value, state.hessian
    best = Minimum(x.clone(), value.clone(), hessian.clone(), value.isfinite(), x.clone())

    for round_number in range(max_rounds + 1):
        step, done = _propose(state)
        if round_number == max_rounds:
            best.converged[state.member[~done]] = False
            done = torch.ones_like(done)
        trial = (state.x + step).clamp(state.lower, state.upper)
        remaining = (~done).nonzero().squeeze(-1)
        if len(remaining) < len(done):
            best.x[state.member], best.value[state.member] = state.x, state.value
            best.hessian[state.member], best.untried[state.member] = state.hessian, trial
            if len(remaining) == 0:
                break
            state, trial = _State(*(part[remaining] for part in state)), trial[remaining]
        found = _checked(objective(trial, state.member))
        state = _advance(state, trial, found, tolerance, max_step, rescale and round_number == 0)
    return best


def _not_finite(values: Tensor) -> Tensor:
    """In two operations, where `isfinite` takes five."""
    return values - values != 0


def _checked(found: Evaluation) -> Evaluation:
    value, gradient, resolution = found
    failed = _not_finite(value + gradient.sum(-1))
    return Evaluation(
        value.masked_fill(failed, torch.inf),
        gradient.masked_fill(failed[:, None], 0),
        resolution.masked_fill(failed, 0),
    )


def _propose(state: _State) -> tuple[Tensor, Tensor]:
    """The quasi-Newton step in the coordinates that no bound holds, and who is done."""
    room = torch.where(state.gradient > 0, state.x - state.lower, state.upper - state.x)
    free = (room > 1e-9).to(room.dtype)
    gradient = state.gradient * free
    reduced = state.hessian * (free[:, :, None] * free[:, None, :]) + torch.diag_embed(1 - free)
    step = -torch.linalg.solve_ex(reduced, gradient)[0].nan_to_num(0, 0, 0)
    step = step * (state.reach / step.abs().amax(-1).clamp_min(1e-300)).clamp_max(1)[:, None]
    expected = -(gradient * step).sum(-1)
    # Overestimated curvature also promises little, so the slope or the last step must agree.
    flat = gradient.square().amax(-1) < state.tolerance
    settled = flat | (state.gain < 10 * state.tolerance) | (expected <= 0)
    return step, (expected < state.tolerance) & settled


def _advance(
    state: _State,
    trial: Tensor,
    found: Evaluation,
    tolerance: float,
    max_step: float,
    rescale: bool,
) -> _State:
    """Move the members whose trial is better, and shorten the step of the others."""
    step = trial - state.x
    slope = (state.gradient * step).sum(-1)
    change = found.value - state.value
    accepted = change < 1e-4 * slope.clamp_max(0)
    length = step.abs().amax(-1)
    # The minimum of the parabola through both values and the slope at the start.
    shrink = (slope / (2 * (slope - change))).nan_to_num(0.1).clamp(0.1, 0.5)
    grown = torch.maximum(state.reach, 4 * length).clamp_max(max_step)
    bend = (found.gradient - state.gradient).masked_fill(state.lower == state.upper, 0)
    updated = _bfgs_update(state.hessian, step, bend, rescale)
    usable = accepted & ~_not_finite(updated.sum((-2, -1)))
    return state._replace(
        x=torch.where(accepted[:, None], trial, state.x),
        value=torch.where(accepted, found.value, state.value),
        gradient=torch.where(accepted[:, None], found.gradient, state.gradient),
        hessian=torch.where(usable[:, None, None], updated, state.hessian),
        reach=torch.where(accepted, grown, shrink * length),
        tolerance=torch.where(accepted, found.resolution.clamp_min(tolerance), state.tolerance),
        gain=torch.where(accepted, change, slope).abs(),
    )


def _bfgs_update(hessian: Tensor, step: Tensor, bend: Tensor, rescale: bool) -> Tensor:
    """BFGS with Powell's damping, which keeps the matrix positive definite."""
    predicted = (hessian * step[:, None, :]).sum(-1)
    expected = (step * predicted).sum(-1, keepdim=True)
    observed = (step * bend).sum(-1, keepdim=True)
    # The update is slow to forget too much curvature, so scale that down outright.
    ratio = (observed / expected).clamp(0.1, 10) if rescale else (observed / expected).clamp(0.7, 1)
    hessian, predicted, expected = hessian * ratio[..., None], predicted * ratio, expected * ratio
    weight = torch.where(observed < 0.2 * expected, 0.8 * expected / (expected - observed), 1)
    bend = torch.lerp(predicted, bend, weight)
    added = bend * (step * bend).sum(-1, keepdim=True).rsqrt()
    removed = predicted * expected.rsqrt()
    hessian = hessian.addcmul_(added[:, :, None], added[:, None])
    return hessian.addcmul_(removed[:, :, None], removed[:, None], value=-1)
