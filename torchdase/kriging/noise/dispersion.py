"""A second Kriging model, for the logarithm of the dispersion.

A run's variance is the dispersion times the link's variance function, so without a link the two are
the same.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._data.observations import Points, Rows, has_ties
from torchdase._data.skewness import Skewness
from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.kriging.fitting.implicit import Sensitivity
from torchdase.kriging.noise.evidence import DispersionEvidence, noise_rows
from torchdase.kriging.noise.variances import LogDispersion
from torchdase.kriging.options import Options, Range
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet, by_output

Noise = Literal["auto", "sample", "kriging", "joint"]

# From this many runs at every point, sample variances are steady enough on their own.
_STEADY = 10
# With fewer replicated points, what single runs say about the noise would be guesswork.
_LEAST_POINTS = 8
_FAMILIES = ("matern52", "product_matern32")
# The least lengthscale, as a share of an input's range. With a shorter one the model follows single
# sample variances, whose errors under skewed noise move with those of the means.
_SHORTEST = 0.6
# Scoring can overshoot from a poor start, so no point's target moves further than this at a time.
_LONGEST_STEP = 3.0


def suited_to(rows: Rows, points: Points, crn: bool, quantile: bool) -> Noise:
    """What "auto" means for these runs."""
    replicated = points.counts > 1
    exact = (points.run_variances[..., replicated, :] == 0).any() and not has_ties(rows, points)
    if exact or replicated.sum() < 3:
        return "sample"
    steady = points.counts.min() >= _STEADY and not quantile
    # Under skewed noise a point's own variance moves with its error, and under common random
    # numbers with that of all the others.
    biased = crn or Skewness.of(rows, points).shown.any()
    if replicated.all():
        return "sample" if steady and not biased else "kriging"
    return "joint" if biased or replicated.sum() >= _LEAST_POINTS else "sample"


@grad_mode(True)
def following_noise(model: KrigingState, data: TrainingSet) -> Callable[[Tensor], Tensor]:
    """The mean of a model of the sample variances, which autograd follows back to the runs."""
    logs = log_sample_dispersions(data)
    logs = replace(logs, y=logs.y + (model.data.rows.y - logs.y).detach())
    own = TrainingSet.of(logs, model.data.options, model.data.scaling())
    mean = Sensitivity(model).following(replace(model, data=own, origin=model)).mean
    level = _level(mean, data)
    return lambda X: mean(X) + level


def levelled(noise_model: KrigingState, data: TrainingSet) -> KrigingState:
    """The model of the log dispersion, shifted to be right on average for these runs."""
    logs = noise_model.data.rows
    return noise_model.like(replace(logs, y=logs.y + _level(noise_model.mean, data)))


def _level(log_dispersion: LogDispersion, data: TrainingSet) -> Tensor:
    evidence = _evidence(data)
    return evidence.level(log_dispersion(evidence.X))


def _evidence(data: TrainingSet) -> DispersionEvidence:
    """That of the replicated points, against the means at which any link is linearised."""
    return DispersionEvidence.of(data.given_points, data.link, data.link.inverse(data.latent))


def noise_options(
    rows: Rows, families: Sequence[str] = _FAMILIES, shortest: float = _SHORTEST
) -> Options:
    """For a model of the noise whose lengthscales are at least that share of each input's range."""
    features = rows.inputs.features(rows.X.detach()).flatten(0, -2)
    lowest = shortest * to_numpy(features.amax(0) - features.amin(0))
    options = Options.plain(families, len(lowest), len(rows.outputs.names))
    return replace(options, lengthscales=Range(lowest, np.nan * lowest))


def log_sample_dispersions(data: TrainingSet) -> Rows:
    """The estimates of the log dispersion at the replicated points, with their errors."""
    evidence = _evidence(data)
    if (p := data.options.quantile) is not None:
        # A quantile's variance rests on the few runs that lie near it.
        evidence = evidence._replace(freedom=3.6 * (p * (1 - p) * (evidence.freedom + 1)).sqrt())
    return evidence.logs(data.rows, data.skewness.value)


def scoring_targets(state: KrigingState) -> Rows:
    """One step of Fisher scoring on the joint likelihood of the mean's and the noise's processes.

    A point informs on its noise through its runs' spread, and through how far its mean lies from
    what the other points predict. The second also works for a single run.
    """
    data, last = state.data, state.data.outputs_last
    points, counts = data.points, data.points.counts[:, None]
    noise = (last(data.noise) + state.nugget_variance).clamp_min(1e-300)
    errors, variances = map(last, state.predictor.leave_one_out(True))
    share = noise / (last(state.scale).square() * variances)
    of_runs = (counts - 1) * (points.run_variances / (noise * counts) - 1)
    score = of_runs + share * (errors.square() / variances - 1)
    information = (counts - 1 + share.square()).clamp_min(1e-3)
    step = score / information
    # A large error still has its full pull, but over a shorter distance with more weight.
    excess = (step / (_LONGEST_STEP * (1 + 2 / information))).clamp_min(1)
    dispersions = noise * counts / data.link.latent_variance_function(data.latent)
    logs = dispersions.log() + step / excess
    return noise_rows(data.rows, points.X, logs, 2 / (information * excess))


def resampled(data: TrainingSet, noise_model: KrigingState, variances: Tensor) -> Tensor:
    """The noise of the means (B, ..., n, m) for other sample variances, with the smoothing kept."""
    points, noise = data.points, data.outputs_last(data.noise)
    # The model of the noise lacks the points that have single runs, or that were added later.
    own, others = (
        to_numpy(part.X.movedim(-2, 0).flatten(1)) for part in (noise_model.data.points, points)
    )
    used = distinct_rows(np.vstack([others, own]))[1][len(others) :].tolist()
    change = ((variances - points.run_variances) / (noise * points.counts[:, None]))[..., used, :]
    moved = noise_model.kriging_weights(points.X).mT @ by_output(change).movedim(0, -1)
    return noise * data.outputs_last(moved.movedim(-1, 0)).clamp(-3, 3).exp()
