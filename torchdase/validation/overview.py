"""All the checks of a metamodel in one table, and several metamodels side by side."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.errors import InputError, check_probability, listing
from torchdase.metamodel.protocol import Metamodel, snapshot_of
from torchdase.results import Summary
from torchdase.validation.accuracy import accuracy, measures
from torchdase.validation.assumptions import equal_variance_test, normality_test
from torchdase.validation.folds import cross_validate
from torchdase.validation.misfit import lack_of_fit_test, new_scenario_test, studentized_test
from torchdase.validation.view import View

_OF_THE_MODEL = {"Studentized errors": studentized_test, "lack of fit": lack_of_fit_test}
_OF_THE_NOISE = {"normality": normality_test, "equal variances": equal_variance_test}


def validate(model: Metamodel, X: Any = None, y: Any = None, *, alpha: float = 0.1) -> Summary:
    """A model's accuracy, and the p-value of every test that its data allow.

    X and y are further runs, which the model has not seen.
    """
    check_probability("alpha", alpha)
    table, p_values = accuracy(model), {}
    for name, test in (_OF_THE_MODEL | _OF_THE_NOISE).items():
        with contextlib.suppress(InputError):
            p_values[name] = test(model).p_value
    if X is not None or y is not None:
        table = pd.concat([table, accuracy(model, X, y).add_prefix("new scenarios' ", axis=0)])
        p_values["new scenarios"] = new_scenario_test(model, X, y).p_value
    for name, p_value in p_values.items():
        table.loc[f"p of {name}"] = p_value
    tests = [name for name in p_values if name not in _OF_THE_NOISE]
    # The tests share alpha, so that the verdict as a whole keeps its size.
    against = [
        name for name in tests if np.nanmin(p_values[name]) < alpha / len(tests) / table.shape[1]
    ]
    verdict = f"is rejected by the test of {listing(against)}" if against else "is not rejected"
    return Summary(
        f"At alpha = {alpha:g}, the model {verdict if tests else 'cannot be tested'}.", table
    )


@grad_mode(False)
def compare(
    models: Mapping[str, Metamodel] | Sequence[Metamodel],
    *,
    folds: int | None = 10,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Models of the same runs, from best to worst by their error on the same folds.

    Args:
        models: Fitted models, as a list or by name.
        folds: As for `cross_validate`.
        seed: Reproduces the folds.
    """
    if not isinstance(models, Mapping):
        models = {f"{i}: {snapshot_of(model).name}": model for i, model in enumerate(models)}
    views = {name: View(model) for name, model in models.items()}
    if not views:
        raise InputError("models is empty.")
    first, tables = next(iter(views.values())).observed, {}
    for name, view in views.items():
        if view.observed.shape != first.shape or not np.allclose(view.observed, first, atol=0):
            raise InputError(
                f"The model {name!r} has other runs than the first, so it cannot be compared."
            )
        predicted = to_numpy(cross_validate(view.model, folds, seed=seed).mean).reshape(first.shape)
        crossed = pd.DataFrame(measures(first, predicted), view.rows.outputs.names)
        tables[name] = crossed.add_prefix("cross-validated ").join(
            accuracy(view.model).T.iloc[:, :2]
        )
    table = pd.concat(tables, names=["model", "output"]).sort_values(
        ["output", "cross-validated RMSE"]
    )
    return table.droplevel("output") if first.shape[1] == 1 else table.swaplevel()
