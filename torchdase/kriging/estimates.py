"""A Kriging model's parameters in the user's units, and its summary.

Each is (..., outputs, p), without the outputs if y was a vector, and without p if it is one number.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.errors import InputError
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import by_output
from torchdase.results import Summary

_ESTIMATORS = {"reml": "restricted likelihood", "ml": "likelihood", "loo": "leave-one-out error"}
_LINK_NOTE = "trend, variances and noise are on the link's scale"


def per_output(state: KrigingState, values: Tensor) -> Tensor:
    """From values (*members, p), or (*members)."""
    data, single = state.data, values.ndim == len(state.data.members)
    found = data.rows.outputs.shaped(
        data.outputs_last(values[..., None] if single else values).mT, -2
    )
    return (found[..., 0] if single else found).clone()


def correlation(state: KrigingState) -> Any:
    names = np.array([family.name for family in state.data.options.families])
    return names[to_numpy(per_output(state, state.choice))].tolist()


def link(state: KrigingState) -> Any:
    data = state.data
    shape = (*data.rows.y.shape[:-2], 1, data.num_outputs)
    names = np.broadcast_to(data.range_link.names() if data.range_link else "identity", shape)
    return (names[..., 0, 0] if data.rows.outputs.flat else names[..., 0, :]).tolist()


def lengthscales(state: KrigingState) -> Tensor:
    factor = state.data.trend.cube.factor[..., 0, :]
    return per_output(state, state.correlation[..., : factor.shape[-1]].exp() / factor)


def powers(state: KrigingState) -> Tensor:
    if not state.data.options.has_powers:
        raise InputError("Only correlation='power_exponential' has powers.")
    return per_output(state, state.correlation.chunk(2, -1)[1])


def nugget(state: KrigingState) -> Tensor:
    total = state.parameters.log_nugget.exp() + state.predictor.factors.jitter
    return per_output(state, total.masked_fill(total < 1e-40, 0))


def trend_coefficients(state: KrigingState) -> Tensor:
    return per_output(
        state, state.data.trend.in_original_units(state.predictor.factors.coefficients)
    )


def log_likelihood(state: KrigingState) -> Tensor:
    """Of the points' means in their own units, so a link's Jacobian is in it."""
    return per_output(state, state.log_likelihood())


@grad_mode(False)
def summarize(state: KrigingState, name: str, acceptance_rate: float) -> Summary:
    data, options = state.data, state.data.options
    rows: dict[str, Any] = {
        "link": np.reshape(link(state), -1).tolist(),
        "correlation": np.reshape(correlation(state), -1).tolist(),
    }

    def add(labels: list[str], values: Tensor) -> None:
        rows.update(zip(labels, to_numpy(values.reshape(-1, len(labels)).T), strict=True))

    features = data.rows.inputs.feature_names
    add([f"trend {term}" for term in data.trend.term_names()], trend_coefficients(state))
    if not options.user_kernel:
        add([f"lengthscale {feature}" for feature in features], lengthscales(state))
    if options.has_powers:
        add([f"power {feature}" for feature in features], powers(state))
    add(["process variance"], state.process_variance)
    add(["nugget"], nugget(state))
    if data.noise.any():
        add(["average noise of a mean"], data.noise.mean(-1))
    if data.shape is not None:
        rows["acceptance rate"] = acceptance_rate
    add(["log likelihood"], log_likelihood(state))
    squared = by_output(state.left_out_errors()).square().mean(-1)
    add(["leave-one-out RMSE"], squared.sqrt())
    add(
        ["leave-one-out R²"], 1 - squared / by_output(data.given_points.means).var(-1, correction=0)
    )

    members = itertools.product(*map(range, data.rows.y.shape[:-2]), data.rows.outputs.names)
    labels = [f"{output}{index}" if index else output for *index, output in members]
    n, counts = len(data.points.counts), data.rows.counts
    runs = data.rows.y.shape[-2] if counts is None else int(counts.sum())
    title = (
        f"{name} on {n} points{f' ({runs} runs)' if runs > n else ''}, "
        f"fitted by {_ESTIMATORS[options.estimator]}"
    )
    notes = {
        f"of the {options.quantile or 0:g} quantile": options.quantile,
        f"noise={options.noise!r}": data.noise.any()
        and data.rows.noise is None
        and not data.range_link,
        _LINK_NOTE: data.range_link is not None,
        "correlated noise": data.noise_correlation is not None,
        "with gradients": data.gradients is not None,
        f"{options.inducing_points} inducing points": data.inducing is not None,
    }
    title += "".join(f"; {note}" for note, holds in notes.items() if holds)
    return Summary(title, pd.DataFrame(rows, index=labels).T)
