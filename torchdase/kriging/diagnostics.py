"""Whether a Kriging model can be fitted, and whether its fit deserves trust."""

from __future__ import annotations

import itertools

from torch import Tensor

from torchdase._numerics.devices import grad_mode
from torchdase._numerics.linalg import dependent_columns
from torchdase.errors import InputError, listing, warn
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet


@grad_mode(False)
def check_trend(data: TrainingSet) -> None:
    basis = data.design()[1]
    n, q = basis.shape[-2:]
    if n <= q:
        raise InputError(
            f"trend has {q} coefficients, so it needs at least {q + 1} distinct points, and X has "
            f"{n}. Add runs or use a simpler trend."
        )
    if q > 1 or callable(data.options.trend):
        terms = [data.trend.term_names()[j] for j in dependent_columns(basis)]
        if terms:
            raise InputError(
                f"On these points, trend's term {listing(terms)} is a combination of the earlier "
                "ones. Use a simpler trend, or a design with more levels."
            )


@grad_mode(False)
def check_ignored_inputs(data: TrainingSet, X: Tensor) -> None:
    """Refuse new points that vary an input whose lengthscale was never estimated."""
    cube = data.trend.cube
    moved = (cube.inputs.features(data.add_output_dim(X)) != cube.offset) & (cube.factor == 0)
    if moved.any():
        names = itertools.compress(cube.inputs.feature_names, moved.flatten(0, -2).any(0).tolist())
        raise InputError(
            f"X varies {listing(names)}, which was constant when the model was fitted. Fit a new "
            "model on all the runs."
        )


@grad_mode(False)
def check_fit(state: KrigingState, converged: Tensor) -> None:
    data, names = state.data, state.data.rows.outputs.names

    def flag(members: Tensor, message: str) -> None:
        flags = members.reshape(-1, len(names)).any(0).tolist()
        if any(flags):
            warn(message.format(listing(itertools.compress(names, flags))))

    constant = data.trend.is_constant
    flag(constant, "All values of {} are equal, so the model predicts that constant.")
    flag(
        ~converged.view(constant.shape) & ~constant,
        "The search for the parameters of {} did not converge. Try more starts, or bounds.",
    )
    nugget, settings = data.options.nugget, data.options.settings
    if (
        nugget
        or (settings and settings.fixes_nugget)
        or data.noise.any()
        or data.inducing is not None
    ):
        return
    predictor = state.predictor
    share = state.parameters.log_nugget.exp() + predictor.factors.jitter
    flag(
        share * predictor.factors.weights.abs().amax(-1) > 1e-2,
        "The model cannot interpolate {}: points that are close have different outputs. If the "
        "simulator is noisy, use nugget='fit' or StochasticKriging.",
    )
    # The factor of an identity matrix is the identity, and needs no new correlations.
    n = predictor.X.shape[-2]
    isolated = predictor.factors.cholesky.tril(-1).abs().amax((-2, -1)) < 0.05
    if n >= 10 and data.options.lengthscales.is_default:
        flag(
            isolated & ~constant,
            "The values of {} look uncorrelated, so away from the runs the model predicts only the "
            "trend. Add runs, or use nugget='fit' if the simulator is noisy.",
        )
