"""How close a metamodel's predictions come."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torchdase._data.observations import Rows, pool
from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import InputError, check_count
from torchdase.metamodel.protocol import Metamodel
from torchdase.resampling.bootstrap import bootstrap
from torchdase.validation.view import View


def measures(observed: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """Over the points of arrays (..., points, outputs)."""
    errors, spread = predicted - observed, observed.std(-2)
    rmse, spread = np.sqrt((errors**2).mean(-2)), np.where(spread > 0, spread, np.nan)
    return {"R²": 1 - (rmse / spread) ** 2, "RMSE": rmse, "RMAE": np.abs(errors).max(-2) / spread}


def _on_own_points(
    view: View, observed: np.ndarray, fitted: np.ndarray, left_out: np.ndarray
) -> dict[str, np.ndarray]:
    n, left = len(view.means), view.residual_freedom
    own, crossed = measures(observed, fitted), measures(observed, left_out)
    adjusted = 1 - (1 - own["R²"]) * (n - 1) / np.where(left > 0.5, left, np.nan)
    return {
        "R²": own["R²"],
        "adjusted R²": adjusted,
        "RMSE": own["RMSE"],
        "RMAE": own["RMAE"],
        "PRESS": crossed["RMSE"],
        "leave-one-out R²": crossed["R²"],
        "leave-one-out RMAE": crossed["RMAE"],
    }


def read_new(view: View, X: Any, y: Any) -> Rows:
    if X is None or y is None:
        raise InputError("New scenarios need both X and y.")
    own = view.observations
    return Rows.read(X, y, own.device, own.inputs, own.outputs)


@grad_mode(False)
def accuracy(model: Metamodel, X: Any = None, y: Any = None) -> pd.DataFrame:
    """A row for each measure and a column for each output, on the points' means.

    RMAE is the largest error over the outputs' standard deviation. PRESS is the root mean square
    of the leave-one-out errors. With X and y, the measures are for those new runs.
    """
    view = View(model)
    if X is None and y is None:
        found = _on_own_points(view, view.observed, view.original(view.fitted), view.left_out)
    else:
        new = pool(read_new(view, X, y))
        found = measures(
            to_numpy(new.means), to_numpy(view.model.predict(new.X).mean).reshape(new.means.shape)
        )
    return pd.DataFrame(found, view.rows.outputs.names).T


@grad_mode(False)
def bootstrap_accuracy(
    model: Metamodel, n_resamples: int = 1000, *, seed: int | None = 0
) -> pd.DataFrame:
    """The measures of `accuracy` for each resample of the runs, with a column for each.

    Kriging keeps its parameters here. For a deterministic one, whose runs cannot vary, the
    points are resampled with their errors.
    """
    view, count = View(model), check_count("n_resamples", n_resamples, minimum=2)
    n = len(view.means)
    if view.smoother.process and not view.has_runs:
        picks = stream(seed, Purpose.BOOTSTRAP).integers(n, size=(count, n))
        fitted = view.original(view.fitted)
        parts = [part[picks] for part in (view.observed, fitted, view.left_out)]
    else:
        resamples = bootstrap(view.model, count, seed=seed).resamples.reshape(count, n, -1)
        working = view.smoother.working
        means = to_numpy(
            working.link.working_response(resamples, working.latent) if working else resamples
        )
        errors = np.einsum("mij,bjm->bim", view.leave_one_out_weights, means, optimize=True)
        process, shares = view.smoother.process, view.smoother.residual_shares
        shares = shares if process is None else (view.means - view.fitted) / process.errors
        fitted = means - np.nan_to_num(errors) * shares
        observed = to_numpy(view.observations.restore(resamples))
        parts = [observed, view.original(fitted), view.original(means - errors)]
    index = pd.MultiIndex.from_product(
        [range(count), view.rows.outputs.names], names=["resample", "output"]
    )
    table = pd.DataFrame(
        {name: part.ravel() for name, part in _on_own_points(view, *parts).items()}, index
    )
    return table.droplevel("output") if view.rows.outputs.flat else table
