"""Bootstrapped predictions: all resamples are refitted together."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import scipy.special
from torch import Tensor

from torchdase._data import replications
from torchdase._numerics.devices import (
    as_float64,
    chunks,
    grad_mode,
    joined,
    retry_on_oom,
    to_numpy,
)
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import FitError, InputError, check_choice, check_count, check_flag, warn
from torchdase.kriging.model import Kriging
from torchdase.kriging.uncertainty.refits import Refits, draw_versions, resample
from torchdase.kriging.uncertainty.samples import Ensemble, ShapeConstraint, median
from torchdase.regression.model import Polynomial
from torchdase.regression.refits import Refits as PolynomialRefits
from torchdase.resampling.results import BootstrapGradient, BootstrapPrediction
from torchdase.results import Result

Method = Literal["auto", "conditional", "parametric", "replications", "residuals"]
Metamodel = Kriging | Polynomial


def check_metamodel(model: Any) -> Metamodel:
    if not isinstance(model, Metamodel):
        raise InputError(f"model must be a fitted metamodel, not {type(model).__name__}.")
    return model


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Result):
    """The refitted models of a bootstrap. Failed resamples are left out of everything.

    Attributes:
        method: The method that was used.
        crn: Whether whole streams of common random numbers were resampled.
        n_resamples: How many resamples were drawn.
        n_failed: How many of them could not be fitted, or lacked a known shape.
        resamples: The outputs that each refit was given, one for each distinct point.
    """

    method: str
    crn: bool
    n_resamples: int
    n_failed: int
    resamples: Tensor
    _refits: Ensemble | PolynomialRefits
    _normals: Tensor  # one for each refit, to draw the process at a new point

    def predict(self, X: Any) -> BootstrapPrediction:
        """The model's predictions at X, with bootstrapped variances and intervals."""
        return BootstrapPrediction(*self._analyse(X, slopes=False))

    def gradient(self, X: Any) -> BootstrapGradient:
        """The predictor's gradient at X, with intervals and a test for zero."""
        return BootstrapGradient(*self._analyse(X, slopes=True), self._refits.model.input_names)

    @retry_on_oom
    @grad_mode(False)
    def _analyse(self, X: Any, slopes: bool) -> tuple[Tensor, Tensor, Any, Any, int, bool]:
        model = self._refits.model
        points, outputs = model._read_points(X).detach().clone(), model._rows.outputs
        mean = model.gradient(points) if slopes else model.predict(points).mean
        dim = -1 - slopes - (not outputs.flat)
        size = points.shape[-2]
        each = max(len(self._normals), len(model._points.counts)) * mean.numel() // max(size, 1)

        def pieces() -> Iterator[tuple[Tensor, Tensor]]:
            for part in chunks(size, each, mean.device):
                centre = mean.narrow(dim, part.start, part.stop - part.start)
                yield self._at(points[..., part, :], centre, slopes)

        # Samples that fit in one chunk are kept; others are made again for each question.
        kept = list(pieces()) if len(list(chunks(size, each, mean.device))) == 1 else []

        def draw() -> Iterator[Tensor]:
            return (samples for samples, _ in kept or pieces())

        if self.method == "accepted" and isinstance(model, Polynomial):
            mean = joined(map(median, draw()), size, dim)
        variance = joined((variance for _, variance in kept or pieces()), size, dim)
        return (
            mean,
            variance,
            outputs,
            draw,
            dim,
            self.method == "parametric" and isinstance(model, Kriging),
        )

    @grad_mode(False)
    def _at(self, X: Tensor, centre: Tensor, slopes: bool) -> tuple[Tensor, Tensor]:
        """The samples and the variance at a few points."""
        outputs = self._refits.model._rows.outputs
        if self.method == "replications" or not isinstance(self._refits, Refits):
            samples = outputs.shaped(self._refits.predictions(X, slopes), -1 - slopes)
            return samples, (samples - samples.mean(0)).square().sum(0) / (len(samples) - 1)
        errors, left = (
            outputs.shaped(part, -1 - slopes) for part in self._refits.errors(X, slopes)
        )
        normals = self._normals.view(-1, *[1] * left.ndim)
        return centre + errors + normals * left.sqrt(), errors.square().mean(0) + left

    @grad_mode(False)
    def to_frame(self) -> pd.DataFrame:
        """The refitted parameters, with a row for each resample, batch member and output."""
        model, parameters = self._refits.model, self._refits.parameters()
        rows = to_numpy(self._refits.kept).nonzero()[0]
        index = pd.Index(rows, name="resample")
        if model.batch_shape or len(model.output_names) > 1:
            members = map(range, model.batch_shape)
            names = ["resample", *["batch"] * len(model.batch_shape), "output"]
            labels = itertools.product(rows, *members, model.output_names)
            index = pd.MultiIndex.from_tuples(list(labels), names=names)
        return pd.DataFrame({n: to_numpy(v).ravel() for n, v in parameters.items()}, index=index)

    def __repr__(self) -> str:
        frame, percent = self.to_frame(), [0.05, 0.5, 0.95]
        if frame.index.nlevels > 1:
            grouped = frame.groupby(level=list(range(1, frame.index.nlevels)), sort=False)
            table = grouped.quantile(np.array(percent)).T
        else:
            table = frame.quantile(percent).T
        kind = self.method + ", common random numbers" * self.crn
        return (
            f"Bootstrap ({kind}): {self.n_resamples} resamples, {self.n_failed} failed. "
            f"Quantiles of the parameters:\n{table.to_string(float_format='{:.4g}'.format)}"
        )


@retry_on_oom
@grad_mode(False)
def bootstrap(
    model: Metamodel,
    n_resamples: int = 1000,
    *,
    method: Method = "auto",
    crn: bool | None = None,
    monotone: str | Mapping[str, str] | None = None,
    output_bounds: tuple[float | None, float | None] | None = None,
    seed: int | None = 0,
) -> Bootstrap:
    """Resample a fitted model's outputs, and estimate all its parameters again for each resample.

    Args:
        model: A fitted metamodel. Kriging keeps its correlation family. With a known shape, only
            the resamples that have it are kept. With inducing points, they are posterior draws.
        n_resamples: How many resamples to draw.
        method: "conditional" and "parametric" draw outputs from the fitted process, and measure
            each refit's error; the first gives percentile intervals and the second normal ones.
            "replications" resamples each point's runs, and assumes no distribution. "auto" is
            "replications" if the model has the runs of replicated points, and else "conditional".
            For a polynomial, "residuals" resamples all the runs' residuals, and "parametric" draws
            normal errors; "auto" is "replications" if every point has them, and else "residuals".
        crn: Whether the runs used common random numbers, so that whole replications are resampled
            together. By default the model's `streams` decide, or else a test on the data.
        monotone: For a polynomial, keep only the refits that have this shape, given as for
            `Kriging`, which takes it itself. Predictions are then their median.
        output_bounds: The same for limits on the output.
        seed: Reproduces the resamples.
    """
    count = check_count("n_resamples", n_resamples, minimum=2)
    check_choice("method", method, get_args(Method))
    crn = check_flag("crn", crn)
    rng, model = stream(seed, Purpose.BOOTSTRAP), check_metamodel(model)._snapshot()
    shape = ShapeConstraint.read(
        monotone, output_bounds, count, replace(model._rows, inputs=model._inputs)
    )
    if isinstance(model, Polynomial):
        return _of_polynomial(model, count, method, crn, shape, rng)
    if shape is not None:
        raise InputError("Give monotone and output_bounds to the Kriging model itself.")
    return _of_kriging(model, count, method, crn, rng)


def _of_polynomial(
    model: Polynomial,
    count: int,
    method: str,
    crn: bool | None,
    shape: ShapeConstraint | None,
    rng: np.random.Generator,
) -> Bootstrap:
    if method == "auto":
        method = "replications" if model._replicated else "residuals"
    if method == "conditional" or (not model._replicated and (method == "replications" or crn)):
        raise InputError(
            "A polynomial takes method='residuals' or 'parametric'; and if every point is "
            "replicated, also 'replications' and crn=True."
        )
    crn = (model._options.crn if crn is None else crn) and method != "residuals"
    refits = PolynomialRefits(model, count, method, crn, rng)
    if shape is not None:
        method = "accepted"
        refits.keep(shape.holds(refits, rng))
    failed, resamples = count - len(refits.means), model._rows.outputs.shaped(refits.means)
    return Bootstrap(method, crn, count, failed, resamples, refits, refits.kept)


def _of_kriging(
    model: Kriging, count: int, method: str, crn: bool | None, rng: np.random.Generator
) -> Bootstrap:
    if method == "residuals":
        raise InputError("method='residuals' is for a Polynomial; use 'conditional'.")
    has_runs = model._has_runs
    if model._options.shape is not None or model._inducing is not None:
        if method != "auto" or crn is not None:
            raise InputError("A model with a shape or inducing points takes only method='auto'.")
        drawn = Ensemble(model, draw_versions(model, count, rng))
        resamples = model._rows.outputs.shaped(
            drawn.predictions(model._points.X[..., :1000, :], False)
        )
        name = "accepted" if model._options.shape else "posterior"
        return Bootstrap(name, False, count, count - len(drawn.kept), resamples, drawn, drawn.kept)
    if method == "auto":
        method = "replications" if has_runs else "conditional"
    if (method == "replications" and not has_runs) or (crn and method != "replications"):
        raise InputError(
            "method='replications' and crn=True go together with a StochasticKriging model that "
            "has replicated points whose runs differ. Otherwise use method='conditional'."
        )

    if method == "replications" and crn is None:
        crn = replications.has_common_random_numbers(model._rows, model._points)
    refits = resample(model, count, method != "replications", bool(crn), rng)
    kept = int(refits.kept.sum())
    if kept < 2:
        raise FitError(f"Only {kept} of {count} resamples could be fitted. Check model.summary().")
    if kept < count:
        warn(f"{count - kept} of {count} resamples could not be fitted, and are left out.")
    # Evenly spread quantiles in random order add less noise than independent draws.
    quantiles = scipy.special.ndtri((rng.permutation(kept) + 0.5) / kept)
    resamples = model._rows.outputs.shaped(refits.means)
    return Bootstrap(
        method,
        bool(crn),
        count,
        count - kept,
        resamples,
        refits,
        as_float64(quantiles, model.device),
    )
