"""k-fold cross-validation, with the folds as a batch dimension."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import chunks, grad_mode, retry_on_oom
from torchdase._numerics.streams import Purpose, resolve_seed, stream
from torchdase.errors import InputError, check_count
from torchdase.kriging.model import Kriging
from torchdase.regression import inference
from torchdase.regression.model import Polynomial
from torchdase.resampling.bootstrap import Metamodel, check_metamodel
from torchdase.results import Prediction


@retry_on_oom
@grad_mode(False)
def cross_validate(model: Metamodel, folds: int | None = 10, *, seed: int | None = 0) -> Prediction:
    """Each distinct point, predicted by a model that was fitted anew without its fold.

    A point's replications stay together. Unlike `leave_one_out`, this estimates Kriging's
    parameters again, but for those of its noise. None makes each point a fold. A known shape is
    not imposed.
    """
    model, seed = check_metamodel(model)._snapshot(), resolve_seed(seed)
    n = len(model._points.counts)
    count = n if folds is None else min(n, check_count("folds", folds, minimum=2))
    parts = np.array_split(stream(seed, Purpose.SAMPLE).permutation(n), count)
    moments = model._points.means.new_empty(2, *model._points.means.shape)
    for size in sorted({len(part) for part in parts}):
        tests = np.array([part for part in parts if len(part) == size])
        for chunk in chunks(len(tests), model._points.means.numel() * n // 4, model.device):
            trains = np.array([np.setdiff1d(np.arange(n), test) for test in tests[chunk]])
            train, test = (
                torch.as_tensor(index, device=model.device) for index in (trains, tests[chunk])
            )
            found = (
                _kriging(model, train, test, seed)
                if isinstance(model, Kriging)
                else _polynomial(model, train, test)
            )
            moments[..., test, :] = found.movedim(1, -3)
    if isinstance(model, Polynomial):
        return model._prediction(*moments, model._fit.variance_and_freedom(model._F)[1])  # type: ignore[call-arg]
    outputs = model._rows.outputs
    return Prediction(outputs.shaped(moments[0]), outputs.shaped(moments[1]), outputs)


def _take(values: Tensor, index: Tensor, batch: torch.Size) -> Tensor:
    """Rows of (..., n, columns), as (folds, ..., rows, columns)."""
    return values.expand(*batch, -1, -1)[..., index, :].movedim(-3, 0)


def _kriging(model: Kriging, train: Tensor, test: Tensor, seed: int) -> Tensor:
    rows, batch = model._rows_of_means(), model.batch_shape
    assert rows.noise is not None
    X, y, noise = (_take(part, train, batch) for part in (rows.X, rows.y, rows.noise))
    outputs = replace(rows.outputs, flat=False)
    others = replace(rows, outputs=outputs, X=X, y=y, noise=noise, counts=None)
    if rows.gradients is not None:
        others = replace(others, gradients=rows.gradients[..., train, :, :].movedim(-4, 0))
    if rows.coupling is not None:
        others = replace(
            others, coupling=rows.coupling[..., train[:, :, None], train[:, None]].movedim(-3, 0)
        )
    prediction = (
        Kriging._from_rows(others, replace(model._options, shape=None))
        .fit(seed)
        .predict(_take(rows.X, test, batch))
    )
    return torch.stack([prediction.mean, prediction.variance])


def _polynomial(model: Polynomial, train: Tensor, test: Tensor) -> Tensor:
    points, batch = model._points, model.batch_shape
    F, means, noise = (
        _take(part, train, batch) for part in (model._F, points.means, model._noise_of_means())
    )
    if linalg.dependent_columns(F):
        raise InputError(
            "Without a fold, the other points cannot estimate the terms. Use more folds."
        )
    weights = (
        1 / noise
        if model.inference.endswith("ewls")
        else _take(points.counts[:, None], train, batch)
    )
    A, new = inference.operator(F, weights.mT), _take(model._F, test, batch)
    spread = new[..., None, :, :] @ (A * noise.sqrt().mT[..., None, :])
    return torch.stack([new @ inference.solve(F, A, means), spread.square().sum(-1).mT])
