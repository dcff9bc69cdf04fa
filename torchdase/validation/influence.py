"""Which runs a metamodel depends on most."""

from __future__ import annotations

from functools import singledispatch

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.errors import InputError
from torchdase.kriging.fitted import FittedKriging
from torchdase.metamodel.protocol import FittedModel, Metamodel
from torchdase.regression import inference
from torchdase.regression.fitted import FittedPolynomial
from torchdase.validation.view import View


@grad_mode(False)
def influence(model: Metamodel) -> pd.DataFrame:
    """Leverage, the Studentized residual, Cook's D, DFFITS, and DFBETAS for each term.

    For a polynomial they are those of ordinary least squares, with a row for each run. For Kriging
    they are those of the trend's generalised least squares, with a row for each distinct point.
    """
    view = View(model)
    label, names, (leverage, standardized, A, errors) = _deletions(view.model)
    n, q = standardized.shape[-1], len(names)
    odds = leverage / (1 - leverage)
    # The noise as it is estimated without the run, over its estimate with it.
    shrink = ((n - q - standardized.square()) / (n - q - 1)).sqrt()
    columns = {
        "leverage": leverage.expand_as(standardized),
        "studentized": standardized / shrink,
        "cooks_d": standardized.square() * odds / q,
        "dffits": standardized / shrink * odds.sqrt(),
    }
    moves = A * (errors / shrink)[..., None, :]
    columns |= {f"dfbetas {name}": moves[..., j, :] for j, name in enumerate(names)}
    index = pd.MultiIndex.from_product([view.rows.outputs.names, range(n)], names=["output", label])
    table = pd.DataFrame({name: np.ravel(to_numpy(part)) for name, part in columns.items()}, index)
    return table.droplevel("output") if view.rows.outputs.flat else table


Deletions = tuple[str, list[str], tuple[Tensor, Tensor, Tensor, Tensor]]


@singledispatch
def _deletions(model: FittedModel) -> Deletions:
    """What is deleted, and the terms.

    Then leverages, standardised residuals, the estimator in standard errors, and deleted residuals.
    """
    raise InputError(f"influence is about coefficients, and a {model.name} has none.")


@_deletions.register
def _least_squares(model: FittedPolynomial) -> Deletions:
    F, y = model.design.F[model.observations.points.point_of_row], model.observations.rows.y
    A = inference.operator(F, torch.ones_like(y.T[:1]))
    leverage, residuals = inference.leverages(F, A).T, (y - F @ inference.solve(F, A, y)).T
    rest = (1 - leverage).masked_fill(leverage > 1 - 1e-10, torch.nan)
    residuals = (
        residuals / (residuals.square().sum(-1, keepdim=True) / (len(y) - F.shape[-1])).sqrt()
    )
    original = model.design.basis.to_original() @ A
    scaled = original / torch.linalg.vector_norm(original, dim=-1, keepdim=True)
    return (
        "run",
        model.design.basis.names,
        (leverage, residuals / rest.sqrt(), scaled, residuals / rest),
    )


@_deletions.register
def _trend(model: FittedKriging) -> Deletions:
    model.state.data.check_plain("influence")
    predictor, trend = model.state.predictor, model.state.data.trend
    factors = predictor.factors
    errors, variance = predictor.leave_one_out(True)
    spread = linalg.solve_transposed(factors.cholesky, factors.orthonormal)
    explained, precision = spread.square().sum(-1), predictor.process_variance[..., None] / variance
    inverse = factors.trend.covariance_root()
    # The map to the user's units is affine, with the columns in a leading dimension.
    columns = inverse.movedim(-1, 0)
    root = (trend.in_original_units(columns) - trend.in_original_units(0 * columns)).movedim(0, -1)
    scaled = root / torch.linalg.vector_norm(root, dim=-1, keepdim=True) @ spread.mT
    size = predictor.process_variance.sqrt()[..., None]
    leverage = explained / (explained + precision)
    return "point", trend.term_names(), (leverage, errors / variance.sqrt(), scaled, errors / size)
