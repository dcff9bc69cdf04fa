"""A second Kriging model, for the logarithm of the noise's variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from torch import Tensor

from torchdase._data.observations import Points, Rows
from torchdase._numerics.devices import detached, grad_mode
from torchdase._numerics.streams import Purpose, stream
from torchdase.kriging.fitting.fit import fit, refit
from torchdase.kriging.fitting.implicit import Sensitivity
from torchdase.kriging.fitting.multistart import Multistart
from torchdase.kriging.options import Options, read_nugget
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet, by_output

Noise = Literal["auto", "sample", "kriging", "joint"]

# From this many runs at every point, sample variances are steady enough on their own.
_STEADY = 10
# With fewer replicated points, a model of their variances would be guesswork.
_LEAST_POINTS = 8
_FAMILIES = ("matern52", "product_matern32")
# The joint fit takes so many steps of Fisher scoring.
_SCORING_STEPS = 3
# Scoring can overshoot from a poor start, so no point's target moves further than this at a time.
_LONGEST_STEP = 3.0


def suited_to(points: Points, quantile: bool) -> Noise:
    """What "auto" means for these runs."""
    replicated = points.counts > 1
    exact = (points.run_variances[..., replicated, :] == 0).any()
    steady = points.counts.min() >= _STEADY and not quantile
    if exact or steady or replicated.sum() < _LEAST_POINTS:
        return "sample"
    return "kriging" if replicated.all() else "joint"


@grad_mode(False)
def fit_with_noise(data: TrainingSet, seed: int, n_starts: int) -> tuple[KrigingState, Tensor]:
    """As `fit`, with a model of the noise if the options call for one."""
    data = detached(data)
    rows, options = data.rows, data.options

    def fitted(own: TrainingSet, count: int) -> tuple[KrigingState, Tensor]:
        return fit(own, Multistart(count, stream(seed, Purpose.FIT)))

    if options.noise == "sample" or rows.noise is not None:
        return fitted(data, n_starts)
    if options.noise == "kriging" or (data.points.counts > 1).sum() >= 3:
        logs = log_sample_variances(data)
    else:
        constant = TrainingSet.of(rows, replace(options, nugget=read_nugget("fit", None)))
        logs = _scoring_targets(fitted(constant, n_starts)[0])
    noise_model = fitted(TrainingSet.of(logs, noise_options(rows)), 1)[0]
    state, converged = fitted(TrainingSet.of(rows, options, None, noise_model.mean), n_starts)
    for step in range(_SCORING_STEPS * (options.noise == "joint")):
        logs = _scoring_targets(state)
        if step:
            noise_model = refit(noise_model.like(logs))
        else:
            noise_model = fitted(TrainingSet.of(logs, noise_options(rows)), 1)[0]
        state = refit(replace(state, noise_model=noise_model).like(rows))
    return replace(state, noise_model=noise_model), converged


@grad_mode(True)
def following_noise(model: KrigingState, data: TrainingSet) -> Callable[[Tensor], Tensor]:
    """The mean of a model of the sample variances, which autograd follows back to the runs."""
    own = TrainingSet.of(log_sample_variances(data), model.data.options, model.data.scaling())
    return Sensitivity(model).following(replace(model, data=own, origin=model)).mean


def noise_options(rows: Rows) -> Options:
    return Options.plain(_FAMILIES, len(rows.inputs.feature_names), len(rows.outputs.names))


def noise_rows(like: Rows, X: Tensor, logs: Tensor, variances: Tensor) -> Rows:
    outputs = replace(like.outputs, flat=False)
    return Rows(like.inputs, outputs, X, logs, noise=variances.expand_as(logs))


def log_sample_variances(data: TrainingSet) -> Rows:
    """log s² at the replicated points, less its bias ψ(ν/2) − log(ν/2), with variance ψ′(ν/2)."""
    points = data.points
    replicated = points.counts > 1
    half = (points.counts[replicated, None] - 1) / 2
    variances = points.run_variances[..., replicated, :]
    if (p := data.options.quantile) is not None:
        # A quantile's variance rests on the few runs that lie near it.
        half = 1.8 * (p * (1 - p) * points.counts[replicated, None]).sqrt()
    logs = variances.maximum(1e-4 * variances.mean(-2, keepdim=True) + 1e-300).log()
    X, unbiased = points.X[..., replicated, :], logs - half.digamma() + half.log()
    return noise_rows(data.rows, X, unbiased, half.polygamma(1))


def _scoring_targets(state: KrigingState) -> Rows:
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
    logs = (noise * counts).log() + step / excess
    return noise_rows(data.rows, points.X, logs, 2 / (information * excess))


def resampled(data: TrainingSet, noise_model: KrigingState, variances: Tensor) -> Tensor:
    """The noise of the means (B, ..., n, m) for other sample variances, with the smoothing kept."""
    points, noise = data.points, data.outputs_last(data.noise)
    used = points.counts > (len(noise_model.data.points.counts) < len(points.counts))
    change = ((variances - points.run_variances) / (noise * points.counts[:, None]))[..., used, :]
    moved = noise_model.kriging_weights(points.X).mT @ by_output(change).movedim(0, -1)
    return noise * data.outputs_last(moved.movedim(-1, 0)).clamp(-3, 3).exp()
