"""Main-effect curves, and measures of sensitivity from derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.errors import check_count, check_level
from torchdase.metamodel.protocol import Metamodel
from torchdase.metamodel.spaces import check_runs_fill
from torchdase.results import Result, reach
from torchdase.sensitivity.indices import check_independent
from torchdase.sensitivity.sources import Source
from torchdase.space.inputs import (
    Input,
    Real,
    Uncertain,
    from_unit,
    has_density,
    labels_of,
    to_unit,
)
from torchdase.space.space import SpaceLike, coding

# So many other quasi-random samples show the error of an average.
_REPEATS = 8
# Draws keep the model's own structure, so a curve also has this share of its typical error.
_MISPLACED = 0.35


@dataclass(frozen=True, repr=False, eq=False)
class MainEffects(Result):
    """For each input, the output's mean over all the others. `effects[name]` is one curve."""

    _output: str
    # The input's values, the means (versions, values), and the error that those leave out.
    _curves: dict[str, tuple[Any, np.ndarray, np.ndarray]]

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.to_frame().loc[name].infer_objects()

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """With a band for the metamodel's uncertainty and the error of averaging."""
        tail, tables = check_level(level), {}
        for name, (values, means, errors) in self._curves.items():
            gaps = reach(means[1:] - means[0], tail)
            lower, upper = means[0] + np.hypot(gaps, stdtrit(_REPEATS - 1, tail) * errors) * [
                [-1],
                [1],
            ]
            tables[name] = pd.DataFrame(
                {"value": list(values), "mean": means[0], "lower": lower, "upper": upper}
            )
        return pd.concat(tables, names=["input", "point"])

    def _heading(self) -> str:
        return f"Main effects on {self._output}, with 90% bands"


def main_effects(
    model: Metamodel,
    space: SpaceLike | None = None,
    *,
    output: str | None = None,
    points: int = 21,
    n: int = 256,
    seed: int | None = 0,
) -> MainEffects:
    """E(y | input) along each input.

    Args:
        model: A fitted metamodel.
        space: The inputs' distributions; by default the model's own, or its runs' range.
        output: Which output, if there are several.
        points: The values of each input.
        n: The quasi-random points over which the other inputs are averaged.
        seed: Reproduces them.
    """
    source = Source(model, space, seed)
    check_independent(source.space)
    check_runs_fill(source.observations, space)
    column, others, curves = source.column(output), source.sample(check_count("n", n)), {}
    plain = Source(source.model, source.space, source.seed, count=0)
    misplaced = _MISPLACED * source.unexplained()[column] ** 0.5
    samples = np.array([source.sample(n, key) for key in range(2, 2 + _REPEATS)])
    for j, (name, item) in enumerate(source.space.items()):
        margin = 0.01 * isinstance(item, Uncertain)
        values = np.unique(
            from_unit(item, np.linspace(margin, 1 - margin, check_count("points", points, 2)))
        )
        if words := getattr(item, "levels", labels_of(item)):
            values = np.arange(len(words), dtype=float)
        own, means, errors = np.arange(others.shape[1]) == j, [], []
        for value in values:
            means.append(source(np.where(own, value, others))[..., column].mean(1))
            again = plain(np.where(own, value, samples).reshape(-1, len(own)))[0, :, column]
            errors.append(again.reshape(_REPEATS, n).mean(1).std(ddof=1))
        curves[name] = (
            words or values,
            np.column_stack(means),
            np.hypot(errors, misplaced),
        )
    return MainEffects(source.outputs.names[column], curves)


def _poincare_weights(item: Input, x: np.ndarray) -> np.ndarray:
    """w such that E(w · slope²) is at least the variance that the input causes."""
    if isinstance(item, Real) and item.step is None:
        return (
            x * np.log(item.high / item.low) if item.log else item.high - item.low + 0 * x
        ) ** 2 / np.pi**2
    if isinstance(item, Uncertain) and has_density(item):
        # The input as a function of a standard normal, whose constant is 1.
        normal = ndtri(to_unit(item, x).clip(1e-12, 1 - 1e-12))
        return np.exp(-(normal**2)) / (2 * np.pi * item.distribution.pdf(x) ** 2)
    return x * np.nan


@grad_mode(False)
def derivative_measures(
    model: Metamodel,
    space: SpaceLike | None = None,
    *,
    output: str | None = None,
    n: int = 4096,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Averages of the predictor's gradient, by autograd, with a row for each input.

    `total_bound` is an upper bound on the total Sobol index, so a small one shows that an input
    can be fixed. It is NaN for an input that is not continuous. The arguments are as for
    `main_effects`.
    """
    source = Source(model, space, seed, count=0)
    check_independent(source.space)
    check_runs_fill(source.observations, space)
    column = source.column(output)
    X = source.sample(check_count("n", n, 2))
    names = source.observations.inputs.names
    gradients = to_numpy(source.model.gradient(source.points(X))).reshape(n, -1, len(names))[
        :, column
    ]
    if source.observations.inputs.named and coding(source.space).named:
        gradients = gradients[:, [names.index(name) for name in source.space]]
    weights = np.column_stack(
        [_poincare_weights(item, x) for item, x in zip(source.space.values(), X.T, strict=True)]
    )
    columns = {
        "mean": gradients.mean(0),
        "mean_absolute": np.abs(gradients).mean(0),
        "mean_square": (gradients**2).mean(0),
        "total_bound": (weights * gradients**2).mean(0) / (source(X)[0, :, column].var() or np.nan),
    }
    return pd.DataFrame(columns, list(source.space))


def curves_of(effects: MainEffects) -> tuple[str, dict[str, Any]]:
    """For pictures: the output, and each input's values, which are a tuple if they are levels."""
    return effects._output, {name: values for name, (values, *_) in effects._curves.items()}
