"""A second Kriging model, for the logarithm of the noise's variance."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from torch import Tensor

from torchdase._data.observations import Points, Rows
from torchdase.kriging.model import Kriging
from torchdase.kriging.options import Options

Noise = Literal["auto", "sample", "kriging", "joint"]

# From this many runs at every point, sample variances are steady enough on their own.
_STEADY = 10
_LEAST_POINTS = 8
_FAMILIES = ("matern52", "product_matern32")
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


def _model(
    like: Kriging,
    X: Tensor,
    targets: Tensor,
    variances: Tensor,
    last: Kriging | None,
    seed: int | None,
) -> Kriging:
    inputs, outputs = like._rows.inputs, replace(like._rows.outputs, flat=False)
    rows = Rows(
        inputs, outputs, X.detach(), targets.detach(), noise=variances.detach().expand_as(targets)
    )
    if last is not None:
        return last._like(rows)._refit().requires_grad_(False)
    options = Options.plain(_FAMILIES, len(inputs.feature_names), len(outputs.names))
    return Kriging._from_rows(rows, options)._estimate(seed, 1).requires_grad_(False)


def from_sample_variances(model: Kriging, seed: int | None) -> Kriging:
    """Kriging of log s² at the replicated points, with the bias and the noise that it has."""
    points = model._points
    replicated = points.counts > 1
    half = (points.counts[replicated, None] - 1) / 2
    variances = points.run_variances[..., replicated, :]
    if (p := model._options.quantile) is not None:
        # A quantile's variance rests on the few runs that lie near it.
        half = 1.8 * (p * (1 - p) * points.counts[replicated, None]).sqrt()
    logs = variances.maximum(1e-4 * variances.mean(-2, keepdim=True) + 1e-300).log()
    return _model(
        model,
        points.X[..., replicated, :],
        logs - half.digamma() + half.log(),
        half.polygamma(1),
        None,
        seed,
    )


def scoring_step(model: Kriging, last: Kriging | None, seed: int | None) -> Kriging:
    """One step of Fisher scoring on the joint likelihood of the mean's and the noise's processes.

    A point informs on its noise through its runs' spread, and through how far its mean lies from
    what the other points predict. The second also works for a single run.
    """
    points, counts = model._points, model._points.counts[:, None]
    noise = model._lower(model.likelihood.noise).clamp_min(1e-300)
    scale = model._lower(model.mean_module.scale[..., None])
    errors, variances = map(model._lower, model._predictor().leave_one_out(True))
    share = noise / (scale.square() * variances)
    score = (counts - 1) * (points.run_variances / (noise * counts) - 1) + share * (
        errors.square() / variances - 1
    )
    information = (counts - 1 + share.square()).clamp_min(1e-3)
    step = score / information
    # A large error still has its full pull, but over a shorter distance with more weight.
    excess = (step / (_LONGEST_STEP * (1 + 2 / information))).clamp_min(1)
    return _model(
        model,
        points.X,
        (noise * counts).log() + step / excess,
        2 / (information * excess),
        last,
        seed,
    )


def resampled(model: Kriging, variances: Tensor) -> Tensor:
    """The noise of the means (B, ..., n, m) for other sample variances, with the smoothing kept."""
    log_noise, points = model._log_noise, model._points
    assert log_noise is not None
    used = points.counts > (len(log_noise._points.counts) < len(points.counts))
    change = (variances - points.run_variances)[..., used, :] / (
        model._lower(model._noise) * points.counts[:, None]
    )[..., used, :]
    weights = log_noise._kriging_weights(points.X)
    moved = weights.mT @ (change.mT if model.num_outputs > 1 else change[..., 0]).movedim(0, -1)
    return model._lower(model._noise) * model._lower(moved.movedim(-1, 0)).clamp(-3, 3).exp()
