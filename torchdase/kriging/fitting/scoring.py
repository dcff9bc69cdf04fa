"""Fisher scoring, which fits a model of the mean through a link.

The working responses depend on the means at which the link is linearised, and those means are
what the model estimates. So the two are updated in turn until they agree. For given parameters
that is the mode of the latent process's posterior, as in Laplace's approximation. Refitting the
parameters to the working responses in between is known as penalised quasi-likelihood.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchdase._numerics.devices import detached, grad_mode
from torchdase.kriging.state import KrigingState

# A run far above its mean makes a step overshoot, so no latent value moves further than this.
_LONGEST_STEP = 1.5
_MOST_STEPS = 40
# Between refits of the parameters, the latent values need be no nearer to their mode than this.
ROUGH_MODE = 1e-2
# Steps of Fisher scoring that autograd follows. Each cuts the gradient's error by a factor.
_TRACKED_STEPS = 12


@grad_mode(False)
def at_mode(state: KrigingState, tolerance: float = 1e-7) -> KrigingState:
    """The state with the link linearised at its own predictions, to within the tolerance."""
    if (linearization := state.data.linearization) is None or not state.data.is_scored.any():
        return state
    last_step = 0 * linearization.latent
    for _ in range(_MOST_STEPS):
        step = _scoring_step(state).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        if step.abs().max() < tolerance:
            break
        # Steps that turn back go only half way, which ends an oscillation.
        last_step = step.where((step * last_step).sum(-2, keepdim=True) >= 0, step / 2)
        state = state.like(linearization.rows, state.data.latent + last_step)
    return state


def settled(state: KrigingState) -> KrigingState:
    """As `at_mode`, for a state whose runs may be in autograd's graph, where they then stay."""
    data = state.data
    if data.linearization is None or not data.is_scored.any():
        return state
    origin = at_mode(detached(state))
    if not any(part.requires_grad for part in data.given_rows.tensors().values()):
        return origin
    return following_runs(state.like(data.given_rows, origin.data.latent), origin)


@grad_mode(True)
def following_runs(state: KrigingState, origin: KrigingState) -> KrigingState:
    """A state at its mode, whose runs are in autograd's graph, with a mode that follows them.

    `origin` is the same state outside the graph.
    """
    if (linearization := state.data.linearization) is None or not state.data.is_scored.any():
        return state
    for _ in range(_TRACKED_STEPS):
        step = _scoring_step(replace(state, origin=origin))
        # The step is zero at the mode, and only its derivative is wanted.
        state = state.like(linearization.rows, state.data.latent + (step - step.detach()))
    return state


def _scoring_step(state: KrigingState) -> Tensor:
    """(..., n, m): from where the link is linearised to the predicted latent values."""
    data = state.data
    assert data.linearization is not None
    moves = data.is_scored & data.linearization.has_mode
    return (state.mean(data.points.X) - data.latent) * moves
