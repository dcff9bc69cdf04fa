"""A fitted model as numbers that `assets/formulas.js` evaluates, so a page needs no server.

An output is a polynomial in the inputs' features plus weighted correlations with the runs. Its
rivals and its variance only give the band its shape: the profiler's anchors set its width.
With a link, all that is on the link's scale, and `ends` has the ends of the output's range.
"""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import to_numpy
from torchdase.kriging.correlations import FAMILIES
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.linked.fitted import FittedLinked
from torchdase.kriging.linked.state import CoupledState
from torchdase.kriging.state import KrigingState
from torchdase.kriging.uncertainty.calibration import rivals_of
from torchdase.kriging.variants import inducing
from torchdase.regression.fitted import FittedPolynomial

# The multiplications for the variances at one point that keep a slider smooth, over all its curves.
_MOST_WORK = 2e8
_LEAST_SHARE = 0.002
_MOST_TERMS = 150


def packed(values: Any) -> str:
    """Doubles in base 64, since Kriging's weights cancel and need every digit."""
    array = to_numpy(values) if isinstance(values, Tensor) else np.asarray(values)
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def formulas(model: Any, outputs: int, points: int) -> dict[str, Any] | None:
    """Of its first outputs, to be evaluated at so many points at once. None if it has none."""
    if isinstance(model, FittedKriging):
        return _kriging(model.state, outputs, points)
    if isinstance(model, FittedPolynomial):
        return _polynomial(model, outputs)
    if isinstance(model, FittedLinked):
        return _linked(model, outputs, points)
    return None


def _member(values: Tensor, j: int, dimensions: int) -> np.ndarray:
    """Output j's part of a tensor that has so many dimensions after those of the members."""
    own = to_numpy(values).reshape(-1, *values.shape[values.ndim - dimensions :])
    return own[j if len(own) > 1 else 0]


def _kriging(state: KrigingState, outputs: int, points: int) -> dict[str, Any] | None:
    data, options = state.data, state.data.options
    if options.user_kernel or data.shape or callable(options.trend) or data.gradients:
        return None
    X = data.points.X if data.inducing is None else data.points.X[data.inducing]
    affordable = _MOST_WORK / (outputs * points * len(X) ** 2)
    found = []
    for j in range(outputs):
        shares = [(own, float(_member(share, j, 1)[0])) for own, share in rivals_of(state)]
        rivals = sorted((own for own in shares if own[1] > _LEAST_SHARE), key=lambda own: -own[1])
        fits = [_fit(own, j, share) for own, share in rivals[: int(affordable)]]
        found.append([_fit(state, j, float(affordable >= 1 and not fits)), *fits])
    ranges = map(data.link.range_of, range(outputs))
    ends = [[end if np.isfinite(end) else None for end in pair] for pair in ranges]
    return {"points": [packed(data.rows.inputs.features(X))], "outputs": found, "ends": ends}


def _kernel(
    family: str, parameters: np.ndarray, factor: np.ndarray, weights: Any
) -> dict[str, Any]:
    return {
        "points": 0,
        "family": family,
        "rates": packed(factor / np.exp(parameters[: len(factor)])),
        "powers": parameters[len(factor) :].tolist(),
        "pieces": [getattr(FAMILIES[family], piece, ()) for piece in ("near", "far")],
        "weights": packed(weights),
    }


def _linked(model: FittedLinked, outputs: int, points: int) -> dict[str, Any]:
    """The mixture gives the mean, and its error model's heaviest candidates shape the band."""
    state, doubtful = model.state, model.error_model.doubtful
    runs = doubtful.runs
    affordable = int(_MOST_WORK / (outputs * points * len(runs.y) ** 2))
    weights = doubtful.candidates.weights
    rivals = [(doubtful.candidate(c), weights[c]) for c in np.argsort(-weights)[:affordable]]
    fits = [
        [_coupled_fit(model, part, task, share) for part, share in [(state, 0.0), *rivals]]
        for task in model.tasks[:outputs]
    ]
    point_sets = [state.runs.X, runs.X, *(runs.X[runs.task == task] for task in doubtful.tasks)]
    features = [packed(runs.cube.inputs.features(X)) for X in point_sets]
    return {"points": features, "outputs": fits}


def _coupled_fit(
    model: FittedLinked, state: CoupledState, task: int, share: float
) -> dict[str, Any]:
    """Each process is a kernel on all runs. With a `share`, it has its variance on its own runs."""
    runs = state.runs
    factor = to_numpy(runs.cube.factor)[0]
    scale = runs.scale[task]
    constant, weights = state.expansion([task])
    variances = state.process_variances([task])[:, 0]
    kernels = []
    for p, coupling in enumerate(state.candidates.couplings):
        if not variances[p]:
            continue
        shape = coupling.family, np.array(coupling.parameters), factor
        on_all = {"points": 0 if state is model.state else 1}
        kernels.append(_kernel(*shape, scale * weights[p, :, 0]) | on_all)
        if share:
            noise = state.noise[runs.task == coupling.task] / coupling.variance
            band = {
                "points": 2 + state.tasks.index(coupling.task),
                "diagonal": packed(noise.clamp(linalg.rounding_jitter(len(runs.y)), 1e6)),
                "variance": float(scale**2 * variances[p]),
            }
            kernels.append(_kernel(*shape, 0 * noise) | band)
    level = packed(runs.offset[task] + scale * constant)
    trend = {"slope": [], "shift": [], "terms": [()], "coefficients": level}
    return {"share": float(share), **trend, "kernels": kernels}


def _fit(state: KrigingState, j: int, share: float) -> dict[str, Any]:
    """With a `share` in the band, it has what its variance needs."""
    trend, predictor = state.data.trend, state.predictor
    factor, offset = (_member(own, j, 2)[0] for own in (trend.cube.factor, trend.cube.offset))
    scale, factors = float(_member(trend.scale, j, 0)), predictor.factors
    coefficients = (
        scale * _member(factors.coefficients, j, 1) / _member(trend.column_scale, j, 2)[0]
    )
    parameters = _member(state.correlation, j, 1)
    family = state.data.families[int(_member(state.choice, j, 0))].name
    kernel = _kernel(family, parameters, factor, scale * _member(factors.weights, j, 1))
    if share:
        added = _member(state.system()[5], j, 1) + _member(factors.jitter, j, 0)
        if state.data.inducing is not None:
            # Each inducing point stands for several runs, and has the noise of their mean.
            count = len(state.data.inducing)
            added = np.full(count, (added.min() + inducing.FLOOR) * count / len(added))
        kernel["diagonal"] = packed(np.maximum(added, linalg.rounding_jitter(len(added))))
        kernel["variance"] = float(_member(state.process_variance, j, 0))
    return {
        "share": share,
        "slope": (2 * factor).tolist(),
        "shift": (-2 * factor * offset - 1).tolist(),
        "terms": [*trend.terms, ()],
        "coefficients": packed([*coefficients, _member(trend.offset, j, 0)]),
        "kernels": [kernel],
    }


def _polynomial(model: FittedPolynomial, outputs: int) -> dict[str, Any] | None:
    options, basis = model.design.options, model.design.basis
    if options.transform == "rank" or options.ranked_inputs or options.blocked:
        return None
    found = []
    for j in range(outputs):
        fit = {
            "share": 1,
            "slope": basis.slope.tolist(),
            "shift": basis.shift.tolist(),
            "terms": basis.terms,
            "coefficients": packed(model.fit.coefficients[:, j]),
            "kernels": [],
        }
        root = _member(model.fit.root, j, 2)
        if len(root) <= _MOST_TERMS and np.isfinite(root).all():
            fit["covariance"] = packed(root @ root.T)
        found.append([fit])
    ends = [[0 if options.transform == "log" else None, None]] * outputs
    return {"points": [], "outputs": found, "ends": ends}
