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
from torchdase.sensitivity.independence import independent_space
from torchdase.sensitivity.sources import DRAWS, Source, model_and_space
from torchdase.space.inputs import (
    Input,
    Integer,
    Real,
    Uncertain,
    UncertainLevel,
    from_unit,
    has_density,
    labels_of,
    to_unit,
)
from torchdase.space.scenarios import Marginal
from torchdase.space.space import SpaceLike, assumption_of, coding

# So many other quasi-random samples show the error of an average.
_REPEATS = 8
# Draws keep the model's own structure, so a curve also has this share of its typical error.
_MISPLACED = 0.35


@dataclass(frozen=True, repr=False, eq=False)
class MainEffects(Result):
    """For each input, the output's mean over all the others. `effects[name]` is one curve.

    Attributes:
        assumption: How the inputs were taken to vary, if no space said so; else None.
    """

    _output: str
    # The input's values, the means (versions, values), and the error that those leave out.
    _curves: dict[str, tuple[Any, np.ndarray, np.ndarray]]
    _range: tuple[float, float]  # in which the output lies
    assumption: str | None = None

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.to_frame().loc[name].infer_objects()

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """With a band for the errors of the metamodel, of averaging, and of a sample's inputs."""
        tail, tables = check_level(level), {}
        for name, (values, means, errors) in self._curves.items():
            gaps = reach(means[1:] - means[0], tail)
            widths = np.hypot(gaps, stdtrit(_REPEATS - 1, tail) * errors)
            lower, upper = (means[0] + widths * [[-1], [1]]).clip(*self._range)
            tables[name] = pd.DataFrame(
                {"value": list(values), "mean": means[0], "lower": lower, "upper": upper}
            )
        return pd.concat(tables, names=["input", "point"])

    def _heading(self) -> str:
        title = f"Main effects on {self._output}, with 90% bands"
        return "\n".join(filter(None, [title, self.assumption]))


def _independent_source(
    model: Metamodel, space: SpaceLike | None, seed: int | None, count: int
) -> Source:
    fitted, space = model_and_space(model, space)
    check_runs_fill(fitted.observations, space)
    return Source(fitted, independent_space(space), seed, count)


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
        space: The inputs' distributions; by default the model's own, or that of its runs.
        output: Which output, if there are several.
        points: The values of each input.
        n: The quasi-random points over which the other inputs are averaged.
        seed: Reproduces them.
    """
    source = _independent_source(model, space, seed, DRAWS)
    assumption = coding(source.space).assumption
    rows = np.inf if assumption is None or assumption.sample is None else len(assumption.sample)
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
            averaging = again.reshape(_REPEATS, n).mean(1).std(ddof=1)
            # A sample knows the mean over the other inputs only as well as a mean over its rows.
            errors.append(np.hypot(averaging, again.std() / rows**0.5))
        curves[name] = (
            words or values,
            np.column_stack(means),
            np.hypot(errors, misplaced),
        )
    possible = source.observations.link.range_of(column)
    return MainEffects(source.outputs.names[column], curves, possible, assumption_of(source.space))


def _stein_weights(marginal: Marginal, x: np.ndarray) -> np.ndarray:
    """The weights of `_poincare_weights` for observed values, which have no density.

        Var f ≤ ∫ f′(t)² T(t) dt,  T(t) = E (X − EX) 1{X > t}

    T is constant between two values, and each of them stands for half of that gap.
    """
    values, masses = marginal.steps
    between = -(masses * (values - masses @ values)).cumsum()[:-1] * np.diff(values)
    weights = (np.r_[0, between] + np.r_[between, 0]) / 2 / masses
    return np.interp(x, values, weights)


def _poincare_weights(item: Input, x: np.ndarray, assumed: bool) -> np.ndarray:
    """w such that E(w · slope²) is at least the variance that the input causes.

    An `assumed` input was read from runs, between whose values the metamodel is continuous.
    """
    if assumed and isinstance(item, Integer):
        return (x - item.low + 0.5) * (item.high + 0.5 - x) / 2
    if assumed and isinstance(item, Uncertain) and not isinstance(item, UncertainLevel):
        return _stein_weights(item.distribution, x)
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
    `main_effects`, whose `assumption` is in the table's `attrs`.
    """
    source = _independent_source(model, space, seed, 0)
    column = source.column(output)
    X = source.sample(check_count("n", n, 2))
    names = source.observations.inputs.names
    gradients = to_numpy(source.model.gradient(source.points(X))).reshape(n, -1, len(names))[
        :, column
    ]
    if source.observations.inputs.named and coding(source.space).named:
        gradients = gradients[:, [names.index(name) for name in source.space]]
    assumption = assumption_of(source.space)
    inputs = zip(source.space.values(), X.T, strict=True)
    weights = np.column_stack([_poincare_weights(item, x, bool(assumption)) for item, x in inputs])
    columns = {
        "mean": gradients.mean(0),
        "mean_absolute": np.abs(gradients).mean(0),
        "mean_square": (gradients**2).mean(0),
        "total_bound": (weights * gradients**2).mean(0) / (source(X)[0, :, column].var() or np.nan),
    }
    table = pd.DataFrame(columns, list(source.space))
    table.attrs["assumption"] = assumption
    return table


def curves_of(effects: MainEffects) -> tuple[str, dict[str, Any]]:
    """For pictures: the output, and each input's values, which are a tuple if they are levels."""
    return effects._output, {name: values for name, (values, *_) in effects._curves.items()}
