"""Whether a Kriging model can be fitted, whether its fit deserves trust, and its summary."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase._numerics.linalg import dependent_columns
from torchdase.errors import InputError, listing, warn
from torchdase.results import Summary

if TYPE_CHECKING:
    from torchdase.kriging.model import Kriging

_ESTIMATORS = {"reml": "restricted likelihood", "ml": "likelihood", "loo": "leave-one-out error"}


@grad_mode(False)
def check_trend(model: Kriging) -> None:
    basis = model._design()[1]
    n, q = basis.shape[-2:]
    if n <= q:
        raise InputError(
            f"trend has {q} coefficients, so it needs at least {q + 1} distinct points, and X has "
            f"{n}. Add runs or use a simpler trend."
        )
    if q > 1 or callable(model._options.trend):
        terms = [model.mean_module.term_names()[j] for j in dependent_columns(basis)]
        if terms:
            raise InputError(
                f"On these points, trend's term {listing(terms)} is a combination of the earlier "
                "ones. Use a simpler trend, or a design with more levels."
            )


@grad_mode(False)
def check_ignored_inputs(model: Kriging, X: Tensor) -> None:
    """Refuse new points that vary an input whose lengthscale was never estimated."""
    cube = model.cube
    moved = (cube.inputs.features(model._lift(X)) != cube.offset) & (cube.factor == 0)
    if moved.any():
        names = itertools.compress(cube.inputs.feature_names, moved.flatten(0, -2).any(0).tolist())
        raise InputError(
            f"X varies {listing(names)}, which was constant when the model was fitted. Fit a new "
            "model on all the runs."
        )


def check_fit(model: Kriging, converged: Tensor) -> None:
    def flag(members: Tensor, message: str) -> None:
        flags = members.reshape(-1, model.num_outputs).any(0).tolist()
        if any(flags):
            warn(message.format(listing(itertools.compress(model.output_names, flags))))

    constant = model.mean_module.is_constant
    flag(constant, "All values of {} are equal, so the model predicts that constant.")
    flag(
        ~converged.view(constant.shape) & ~constant,
        "The search for the parameters of {} did not converge. Try more starts, or bounds.",
    )
    if model._options.nugget is not None or model._noise.any() or model._inducing is not None:
        return
    predictor = model._predictor()
    nugget = model._get_parameters()[0][..., -1].exp() + predictor.factors.jitter
    flag(
        nugget * predictor.factors.weights.abs().amax(-1) > 1e-2,
        "The model cannot interpolate {}: points that are close have different outputs. If the "
        "simulator is noisy, use nugget='fit' or StochasticKriging.",
    )
    # The factor of an identity matrix is the identity, and needs no new correlations.
    n = predictor.X.shape[-2]
    isolated = predictor.factors.cholesky.tril(-1).abs().amax((-2, -1)) < 0.05
    if n >= 10 and model._options.lengthscales.is_default:
        flag(
            isolated & ~constant,
            "The values of {} look uncorrelated, so away from the runs the model predicts only the "
            "trend. Add runs, or use nugget='fit' if the simulator is noisy.",
        )


@grad_mode(False)
def summarize(model: Kriging) -> Summary:
    rows: dict[str, Any] = {"correlation": np.reshape(model.correlation, -1).tolist()}

    def add(labels: list[str], values: Tensor) -> None:
        rows.update(zip(labels, to_numpy(values.reshape(-1, len(labels)).T), strict=True))

    features = model._rows.inputs.feature_names
    add([f"trend {term}" for term in model.mean_module.term_names()], model.trend_coefficients)
    if not model._options.user_kernel:
        add([f"lengthscale {name}" for name in features], model.lengthscales)
    if model._options.has_powers:
        add([f"power {name}" for name in features], model.powers)
    add(["process variance"], model.process_variance)
    add(["nugget"], model.nugget)
    if model._noise.any():
        add(["average noise of a mean"], model._noise.mean(-1))
    if model._options.shape is not None:
        rows["acceptance rate"] = model.acceptance_rate
    add(["log likelihood"], model.log_likelihood)
    errors = model._predictor().leave_one_out(True)[0] * model.mean_module.scale[..., None]
    squared = errors.square().mean(-1)
    add(["leave-one-out RMSE"], squared.sqrt())
    add(["leave-one-out R²"], 1 - squared / model.train_targets.var(-1, correction=0))

    members = itertools.product(*map(range, model.batch_shape), model.output_names)
    labels = [f"{name}{index}" if index else name for *index, name in members]
    n, counts = model.train_targets.shape[-1], model._rows.counts
    runs = model._rows.y.shape[-2] if counts is None else int(counts.sum())
    title = (
        f"{type(model).__name__} on {n} points{f' ({runs} runs)' if runs > n else ''}, "
        f"fitted by {_ESTIMATORS[model._options.estimator]}"
    )
    options = model._options
    notes = {
        f"of the {options.quantile or 0:g} quantile": options.quantile,
        f"noise={options.noise!r}": model._noise.any() and model._rows.noise is None,
        "correlated noise": model._coupling is not None,
        "with gradients": model._slopes is not None,
        f"{options.inducing_points} inducing points": model._inducing is not None,
    }
    title += "".join(f"; {note}" for note, holds in notes.items() if holds)
    return Summary(title, pd.DataFrame(rows, index=labels).T)
