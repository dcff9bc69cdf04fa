"""Where a metamodel's output passes a threshold, and how likely that is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase._numerics.streams import Purpose, sobol_points, stream
from torchdase.errors import InputError, check_count, check_probability
from torchdase.metamodel.protocol import FittedModel, Metamodel
from torchdase.results import Result
from torchdase.sensitivity.risk import Estimate, Risk, Sample, oriented, read_event, subset_levels
from torchdase.sensitivity.sources import Source
from torchdase.space.space import SpaceLike, coding

# The metamodel's uncertainty is measured on this many of the points.
_DRAWN_POINTS = 2**16
# With fewer events than this in the plain sample, subset simulation takes over.
_ENOUGH_EVENTS = 200


def metamodel_risk(
    model: Metamodel,
    space: SpaceLike | None,
    n: int,
    event: dict[str, float],
    output: str | None,
    seed: int | None,
) -> Risk:
    """By quasi-Monte Carlo, or by subset simulation if that meets the event too seldom."""
    plain = Source(model, space, seed, count=0)
    column, space, rng = plain.column(output), plain.space, stream(plain.seed, Purpose.METHOD)
    sign, limit = oriented(event)

    def evaluate(unit: np.ndarray) -> np.ndarray:
        return sign * plain(coding(space).draw(unit))[0, :, column]

    unit = sobol_points(check_count("n", n, minimum=20), len(space), rng)
    found = [Sample(unit, evaluate(unit), np.full(n, 1 / n), np.arange(n))]
    some = min(n, _DRAWN_POINTS)
    if event and (found[0].values > limit).sum() < _ENOUGH_EVENTS:
        subset_levels(evaluate, len(space), min(n, 20_000), limit, rng, found)
        some = len(found[-1].values)
    sample = found[-1]
    X = coding(space).draw(sample.unit[:some])
    # Half of the anchors go where the event is decided.
    near = (
        np.argsort(np.abs(sample.values[:some] - limit))[: some // 100 + 1]
        if event
        else np.arange(0)
    )
    anchors = np.vstack(
        [
            X[rng.choice(near, 300)] if len(near) else X[:0],
            X[rng.integers(some, size=600 - 300 * bool(event))],
        ]
    )
    source = Source(plain.model, space, plain.seed, anchors=anchors)
    draws = np.hstack([source(X[part])[1:, :, column] for part in source.parts(some)])
    return Risk(
        plain.outputs.names[column],
        sign * sample.values,
        sample.weights,
        None,
        sample.family,
        draws,
        event,
    )


@dataclass(frozen=True, repr=False, eq=False)
class ExcursionSet(Result):
    """The inputs for which the output passes a threshold.

    Attributes:
        volume: The set's probability under the inputs' distribution, with a 90% interval.
        misclassified: The expected probability of the inputs that are put on the wrong side.
        cutoff: The inputs whose `probability` is above this have the set's expected volume
            (Vorob'ev's expectation).
    """

    volume: Estimate
    misclassified: float
    cutoff: float
    _model: FittedModel
    _column: int
    _event: dict[str, float]

    def probability(self, X: Any) -> np.ndarray:
        """How likely each point is to be in the set."""
        return _membership(self._model, self._column, self._event, X)

    def contains(self, X: Any, level: float = 0.5) -> np.ndarray:
        """Whether each point is in the set with at least that probability."""
        return self.probability(X) >= check_probability("level", level)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame([self.volume], ["volume"]).assign(misclassified=self.misclassified)

    def _heading(self) -> str:
        ((side, value),) = self._event.items()
        return f"Where {self._model.observations.outputs.names[self._column]} is {side} {value:g}"


@grad_mode(False)
def _membership(model: FittedModel, column: int, event: dict[str, float], X: Any) -> np.ndarray:
    prediction, ((side, limit),) = model.predict(X), event.items()
    mean, std = (
        to_numpy(part if model.observations.outputs.flat else part[..., column])
        for part in (prediction.mean, prediction.std)
    )
    return ndtr((mean - limit) * (1 if side == "above" else -1) / std.clip(1e-150))


def excursion_set(
    model: Metamodel,
    space: SpaceLike | None = None,
    *,
    above: float | None = None,
    below: float | None = None,
    output: str | None = None,
    n: int = 2**16,
    seed: int | None = 0,
) -> ExcursionSet:
    """The set of inputs whose output is above, or below, a threshold.

    Args:
        model: A fitted metamodel.
        space: The inputs' distributions; by default even over the range of the runs.
        above: The threshold, if the set is above it.
        below: The threshold, if the set is below it.
        output: Which output, if there are several.
        n: The quasi-random points over which volumes are measured.
        seed: Reproduces them.
    """
    if not (event := read_event(above, below)):
        raise InputError("Give the threshold, as above= or below=.")
    source = Source(model, space, seed, count=0)
    column = source.column(output)
    volume = metamodel_risk(source.model, source.space, n, event, output, source.seed).probability()
    p = _membership(source.model, column, event, source.points(source.sample(n)))
    cutoff = float(np.quantile(p, 1 - p.mean())) if np.isfinite(p).all() else np.nan
    return ExcursionSet(
        volume, float(np.minimum(p, 1 - p).mean()), cutoff, source.model, column, event
    )
