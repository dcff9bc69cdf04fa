"""Where a metamodel's output passes a threshold, and how likely that is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, ndtri, softmax
from torch import Tensor

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase._numerics.streams import Purpose, sobol_points, stream
from torchdase.errors import (
    ExtrapolationWarning,
    InputError,
    check_choice,
    check_count,
    check_probability,
    warn,
)
from torchdase.kriging.noise.runs import NoiseModel, Of, is_noisy, noise_of
from torchdase.metamodel.links import RangeLink
from torchdase.metamodel.protocol import FittedModel, Metamodel
from torchdase.metamodel.spaces import check_runs_fill
from torchdase.results import Result
from torchdase.sensitivity.input_data import estimated_inputs
from torchdase.sensitivity.reach import Reach
from torchdase.sensitivity.risk import Estimate, Risk, event_caution, oriented, read_event
from torchdase.sensitivity.sources import Source
from torchdase.sensitivity.subset import Sample, subset_levels
from torchdase.space.space import SpaceLike, assumption_of, coding

# The metamodel's uncertainty is measured on this many of the points.
_DRAWN_POINTS = 2**16
# With fewer events than this in the plain sample, subset simulation takes over.
_ENOUGH_EVENTS = 200
# A point's membership takes the prediction's error from its interval at this level.
_LEVEL = 0.8
# For one run, it is averaged over the noise at these normal scores.
_NOISE_SCORES = np.linspace(-5, 5, 201)
_NOISE_MASSES = softmax(-(_NOISE_SCORES**2) / 2)


def metamodel_risk(
    model: Metamodel,
    space: SpaceLike | None,
    n: int,
    event: dict[str, float],
    output: str | None,
    of: Of,
    seed: int | None,
) -> Risk:
    """By quasi-Monte Carlo, or by subset simulation if that meets the event too seldom.

    It warns if the event is decided beyond the model's runs.
    """
    check_choice("of", of, get_args(Of))
    plain = Source(model, space, seed, count=0, noisy=of == "run")
    check_runs_fill(plain.observations, space)
    plain.check_tails()
    column, space, rng = plain.column(output), plain.space, stream(plain.seed, Purpose.METHOD)
    (sign, limit), k = oriented(event), len(space) + (plain.noise is not None)

    def evaluate(unit: np.ndarray) -> np.ndarray:
        return sign * np.hstack(
            [plain.runs(unit[part])[0, :, column] for part in plain.parts(len(unit))]
        )

    unit = sobol_points(check_count("n", n, minimum=20), k, rng)
    found = [Sample(unit, evaluate(unit), np.full(n, 1 / n), np.arange(n))]
    some = min(n, _DRAWN_POINTS)
    if event and (found[0].values > limit).sum() < _ENOUGH_EVENTS:
        subset_levels(evaluate, k, min(n, 20_000), limit, rng, found)
        some = len(found[-1].values)
    sample = found[-1]
    X = coding(space).draw(sample.unit[:, : len(space)])
    # Half of the anchors go where the event is decided.
    near = np.argsort(np.abs(sample.values[:some] - limit))[: some // 100 + 1]
    anchors = np.r_[
        rng.choice(near, 300 * bool(event)), rng.integers(some, size=600 - 300 * bool(event))
    ]
    source = Source(plain.model, space, plain.seed, anchors=X[anchors], noisy=of == "run")
    draws = [source.runs(sample.unit[part])[1:, :, column] for part in source.parts(some)]
    run_values, run_counts = _outputs_at_runs(plain.model, column, of)
    risk = Risk(
        plain.outputs.names[column],
        sign * sample.values,
        sample.weights,
        None,
        of if is_noisy(plain.model) else None,
        sample.family,
        np.hstack(draws),
        event,
        estimated_inputs(space, X),
        Reach.of(plain.observations, space, X, run_values, run_counts),
        plain.observations.link.range_of(column),
        assumption_of(space),
    )
    if caution := event_caution(risk):
        warn(caution, ExtrapolationWarning)
    return risk


@grad_mode(False)
def _outputs_at_runs(model: FittedModel, column: int, of: Of) -> tuple[np.ndarray, np.ndarray]:
    """The output's values where the runs lie, and how many runs each stands for; both (r,).

    They are the model's, which has them without noise, and also for runs known only by a summary.
    """
    observations = model.observations
    n = len(observations.X)
    means = model.predict(observations.X).mean.reshape(n, -1)
    if of == "mean" or (noise := noise_of(model)) is None:
        return to_numpy(means[:, column]), np.ones(n)
    runs = [to_numpy(values[:, column]) for values in _with_noise(noise, means, observations.X)]
    counts = np.outer(_NOISE_MASSES, to_numpy(observations.points.counts))
    return np.ravel(runs), counts.ravel()


def _with_noise(noise: NoiseModel, means: Tensor, points: Tensor) -> Iterator[Tensor]:
    """One run's outputs (a, m) at the points, for each of the noise's scores in turn."""
    estimate = noise.draw(0, points, np.random.default_rng(0))
    return estimate.at_quantiles(means, points, ndtr(_NOISE_SCORES))


@dataclass(frozen=True, repr=False, eq=False)
class ExcursionSet(Result):
    """The inputs for which the output passes a threshold.

    Attributes:
        volume: The set's probability under the inputs' distribution, with a 90% interval. If
            the set lies beyond the runs, that is warned of and printed, as for `risk`.
        misclassified: The expected probability of the inputs that are put on the wrong side.
        cutoff: The inputs whose `probability` is above this have the set's expected volume
            (Vorob'ev's expectation).
        of: Whether the event is about the output's "mean", or about one "run". For a run,
            `probability` and `misclassified` include the chance that its noise decides.
    """

    volume: Estimate
    misclassified: float
    cutoff: float
    of: Of
    _model: FittedModel
    _column: int
    _event: dict[str, float]
    _caution: str | None

    def probability(self, X: Any) -> np.ndarray:
        """How likely each point is to be in the set."""
        return _membership(self._model, self._column, self._event, self.of, X)

    def contains(self, X: Any, level: float = 0.5) -> np.ndarray:
        """Whether each point is in the set with at least that probability."""
        return self.probability(X) >= check_probability("level", level)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame([self.volume], ["volume"]).assign(misclassified=self.misclassified)

    def _heading(self) -> str:
        ((side, value),) = self._event.items()
        name = self._model.observations.outputs.names[self._column]
        if is_noisy(self._model):
            name = f"the expected {name}" if self.of == "mean" else f"one run's {name}"
        return f"Where {name} is {side} {value:g}"

    def __repr__(self) -> str:
        return super().__repr__() + (f"\n{self._caution}" if self._caution else "")


@grad_mode(False)
def _membership(
    model: FittedModel, column: int, event: dict[str, float], of: Of, X: Any
) -> np.ndarray:
    """The prediction's error is normal, with the deviation that its own interval implies.

    For the mean that is on the scale of the link.
    """
    observations, ((side, limit),) = model.observations, event.items()
    prediction, sign, link = model.predict(X), 1 if side == "above" else -1, observations.link
    values = torch.stack([prediction.mean, *prediction.interval(_LEVEL)])
    values = values[..., None] if observations.outputs.flat else values

    def beyond(centre: Tensor, threshold: Tensor | float, width: Tensor) -> np.ndarray:
        std = width.nan_to_num(0, 0) / (2 * ndtri((1 + _LEVEL) / 2))
        scores = ((centre - threshold) / std.clamp_min(1e-150)).nan_to_num(-sign * 1e300)
        return ndtr(sign * to_numpy(scores)[..., column])

    if of == "mean" or (noise := noise_of(model)) is None:
        centre, lower, upper = link(values)
        return beyond(centre, link(torch.full_like(centre, limit)), upper - lower)
    mean, lower, upper = values
    # An error in the mean moves a run along, unless its values are discrete.
    width = (upper - lower) * (~link.is_discrete if isinstance(link, RangeLink) else 1)
    runs = zip(_NOISE_MASSES, _with_noise(noise, mean, observations.read(X)), strict=True)
    return np.asarray(sum(mass * beyond(run, limit, width) for mass, run in runs))


def excursion_set(
    model: Metamodel,
    space: SpaceLike | None = None,
    *,
    above: float | None = None,
    below: float | None = None,
    output: str | None = None,
    n: int = 2**16,
    of: Of = "mean",
    seed: int | None = 0,
) -> ExcursionSet:
    """The set of inputs whose output is above, or below, a threshold.

    Args:
        model: A fitted metamodel.
        space: The inputs' distributions; by default the model's own, or that of its runs.
        above: The threshold, if the set is above it.
        below: The threshold, if the set is below it.
        output: Which output, if there are several.
        n: The quasi-random points over which volumes are measured.
        of: For a random simulator, whether the output is its "mean" or that of one "run".
        seed: Reproduces them.
    """
    if not (event := read_event(above, below)):
        raise InputError("Give the threshold, as above= or below=.")
    source = Source(model, space, seed, count=0)
    column = source.column(output)
    risk = metamodel_risk(source.model, space, n, event, output, of, source.seed)
    p = _membership(source.model, column, event, of, source.points(source.sample(n)))
    cutoff = float(np.quantile(p, 1 - p.mean())) if np.isfinite(p).all() else np.nan
    misclassified = float(np.minimum(p, 1 - p).mean())
    caution = event_caution(risk)
    return ExcursionSet(
        risk.probability(), misclassified, cutoff, of, source.model, column, event, caution
    )
