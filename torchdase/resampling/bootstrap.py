"""Bootstrapped predictions: all resamples are refitted together."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from torch import Tensor

from torchdase._numerics.devices import (
    chunks,
    grad_mode,
    joined,
    retry_on_oom,
    to_numpy,
)
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import check_choice, check_count, check_flag
from torchdase.metamodel.error_law import ErrorLaw, check_replications
from torchdase.metamodel.protocol import FittedModel, Metamodel, Refits, Resampling, snapshot_of
from torchdase.metamodel.shapes import ShapeConstraint, median
from torchdase.resampling.results import BootstrapGradient, BootstrapPrediction
from torchdase.results import Result

Method = Literal["auto", "conditional", "parametric", "replications", "residuals"]

_KEPT_CHUNKS = 8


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
    _model: FittedModel
    _refits: Refits
    _calibrate: bool

    def predict(self, X: Any) -> BootstrapPrediction:
        """The model's predictions at X, with bootstrapped variances and intervals."""
        return BootstrapPrediction(*self._analyse(X, gradient=False))

    def gradient(self, X: Any) -> BootstrapGradient:
        """The predictor's gradient at X, with intervals and a test for zero."""
        names = self._model.observations.inputs.names
        return BootstrapGradient(*self._analyse(X, gradient=True), names)

    @retry_on_oom
    @grad_mode(False)
    def _analyse(self, X: Any, gradient: bool) -> tuple[Tensor, Tensor, Any, Any, int, bool, Any]:
        model, refits, observations = self._model, self._refits, self._model.observations
        points, outputs = observations.read(X).detach().clone(), observations.outputs
        mean = model.gradient(points) if gradient else model.predict(points).mean
        dim, size = -1 - gradient - (not outputs.flat), points.shape[-2]
        each = (
            max(len(refits.means), len(observations.points.counts)) * mean.numel() // max(size, 1)
        )

        def of_part(values: Tensor, part: slice) -> Tensor:
            """With a dimension for the outputs."""
            values = values.narrow(dim, part.start, part.stop - part.start)
            return values.unsqueeze(-1 - gradient) if outputs.flat else values

        @grad_mode(False)
        def piece(part: slice) -> list[Tensor]:
            found = refits.samples(points[..., part, :], of_part(mean, part), gradient)
            return [outputs.shaped(own, -1 - gradient) for own in found]

        def pieces() -> Iterator[list[Tensor]]:
            return map(piece, chunks(size, each, mean.device))

        # Samples that fit in a few chunks are kept; others are made again for each question.
        kept = list(pieces()) if len(list(chunks(size, each, mean.device))) <= _KEPT_CHUNKS else []

        def draw() -> Iterator[Tensor]:
            return (samples for samples, _ in kept or pieces())

        centre = joined(map(median, draw()), size, dim) if refits.predicts_median else mean
        variance = joined((variance for _, variance in kept or pieces()), size, dim)

        @cache
        @grad_mode(False)
        def laws() -> list[ErrorLaw] | None:
            check_replications(observations, refits.crn)
            found = []
            for part in chunks(size, each, mean.device):
                middle, spread = of_part(centre, part), of_part(variance, part)
                law = refits.error_law(points[..., part, :], middle, spread, gradient)
                if law is None:
                    return None
                found.append(law)
            return found

        calibrated = laws if self._calibrate else lambda: None
        return centre, variance, outputs, draw, dim, refits.normal_intervals, calibrated

    @grad_mode(False)
    def to_frame(self) -> pd.DataFrame:
        """The refitted parameters, with a row for each resample, batch member and output."""
        own, parameters = self._model.observations, self._refits.parameters()
        rows = to_numpy(self._refits.kept).nonzero()[0]
        index = pd.Index(rows, name="resample")
        if own.batch_shape or len(own.outputs.names) > 1:
            members = map(range, own.batch_shape)
            names = ["resample", *["batch"] * len(own.batch_shape), "output"]
            labels = itertools.product(rows, *members, own.outputs.names)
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
    calibrate: bool = True,
    seed: int | None = 0,
) -> Bootstrap:
    """Resample a fitted model's outputs, and estimate all its parameters again for each resample.

    Args:
        model: A fitted metamodel. Kriging keeps its correlation family. With a known shape, only
            the resamples that have it are kept. With inducing points, they are posterior draws.
        n_resamples: How many resamples to draw; more, if too few of them have a known shape.
        method: "conditional" and "parametric" draw outputs from the fitted process, and measure
            each refit's error; uncalibrated, they give percentile and normal intervals.
            "replications" resamples each point's runs, and assumes no distribution. "auto" is
            "replications" if the model has the runs of replicated points, and else "conditional".
            For a polynomial, "residuals" resamples all the runs' residuals, and "parametric" draws
            normal errors; "auto" is "replications" if every point has them, and else "residuals".
        crn: Whether the runs used common random numbers, so that whole replications are resampled
            together. By default the model's `streams` decide, or else a test on the data.
        monotone: For a polynomial, keep only the refits that have this shape, given as for
            `Kriging`, which takes it itself. Predictions are then their median.
        output_bounds: The same for limits on the output.
        calibrate: Make intervals and tests allow for what resamples cannot show: that their
            variance rests on few runs, and for Kriging the error of interpolating. False gives the
            papers' plain percentiles, which cover too little.
        seed: Reproduces the resamples.
    """
    count = check_count("n_resamples", n_resamples, minimum=2)
    check_choice("method", method, get_args(Method))
    crn, calibrate = check_flag("crn", crn), bool(check_flag("calibrate", calibrate))
    fitted = snapshot_of(model)
    own = fitted.observations
    shape = ShapeConstraint.read(monotone, output_bounds, count, own.inputs, own.batch_shape)
    refits = fitted.refits(Resampling(count, method, crn, shape), stream(seed, Purpose.BOOTSTRAP))
    failed, resamples = refits.drawn - len(refits.means), own.outputs.shaped(refits.means)
    return Bootstrap(
        refits.method, refits.crn, refits.drawn, failed, resamples, fitted, refits, calibrate
    )
