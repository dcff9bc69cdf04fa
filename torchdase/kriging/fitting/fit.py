"""The one fitter of Kriging, from scratch or from known parameters."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchdase._numerics.devices import detached, grad_mode
from torchdase.errors import FitError
from torchdase.kriging.fitting.multistart import MAX_FITTED, Multistart
from torchdase.kriging.fitting.warm_start import WarmStart
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet


@grad_mode(False)
def fit(data: TrainingSet, starts: Multistart | WarmStart) -> tuple[KrigingState, Tensor]:
    """The state, outside autograd, and which members converged."""
    data = detached(data)
    found = starts.estimate(data.samples(), data.search())
    if not found.value.isfinite().all():
        raise FitError(
            "No parameters gave a positive definite correlation matrix. Try nugget='fit' or "
            "another correlation."
        )
    x, choice = found.x.view(*data.members, -1), found.choice.view(data.members)
    state = KrigingState.of(data, x, choice)
    if (jitter := state.predictor.factors.jitter).any():
        # In the nugget, the jitter also serves GPyTorch's own computations.
        named = Parameters.of(x)
        x = named._replace(log_nugget=named.log_nugget.logaddexp(jitter.log())).packed()
        state = KrigingState.of(data, x, choice)
    return state, found.converged


def refit(state: KrigingState) -> KrigingState:
    """A short descent from the state's parameters, within its family."""
    if state.data.targets().shape[-1] > MAX_FITTED:
        return state
    x = state.parameters.packed()
    start = WarmStart(x.reshape(-1, x.shape[-1]), state.choice.flatten(), 1e-2)
    return replace(fit(state.data, start)[0], noise_model=state.noise_model)
