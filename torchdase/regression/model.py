"""Polynomial metamodels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self, Unpack, get_args

import pandas as pd
import torch
from torch import Tensor

from torchdase._data import observations, replications
from torchdase._data.observations import Rows
from torchdase._data.scales import Transform
from torchdase._files.archive import write_archive
from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import (
    Device,
    detached,
    grad_mode,
    on_device,
    resolve_device,
    retry_on_oom,
)
from torchdase._numerics.streams import resolve_seed
from torchdase.errors import (
    InputError,
    NotFittedError,
    check_choice,
    check_count,
    check_flag,
    check_probability,
)
from torchdase.metamodel.error_law import check_replications
from torchdase.metamodel.separate import splits_missing_outputs
from torchdase.regression import reports, selection
from torchdase.regression.design import Design, Options
from torchdase.regression.fitted import FittedPolynomial
from torchdase.regression.inference import Inference
from torchdase.regression.setup import choose_terms, read_rows
from torchdase.results import ModelPlot, Prediction, Summary, drawn
from torchdase.space.space import SpaceLike, coding, space_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KIND = "polynomial"


@splits_missing_outputs
class Polynomial:
    """Least squares regression, with tests and intervals that suit simulation output.

    The coefficients are β̂ = (F′WF)⁻¹F′Wȳ, for the terms F at the distinct points and their means ȳ.
    W holds the numbers of runs, unless `inference` estimates other weights.

    Args:
        X: Inputs, (..., runs, k), or a design. Repeated rows are replications.
        y: Outputs, (runs,) or (..., runs, outputs). Some may be missing, as for `Kriging`.
        degree: The highest degree of a term.
        powers: False leaves only main effects and interactions, as two-level designs need.
        terms: Names such as "a", "a:b" and "a^2", in place of `degree`. The intercept is added.
        intercept: Whether there is one. By default there is, except for a mixture, whose inputs
            have a constant sum. That gets Scheffé's polynomial, without pure powers either.
        blocks: A label for each run, or the name of that column of X. Each block gets its own
            intercept; predictions are for the first.
        transform: "log" or "rank" fits the outputs on that scale. Predictions are transformed
            back, so they estimate medians.
        input_transform: The same for all numeric inputs. A `space` can put single ones in logs.
        inference: How uncertainty is estimated. "auto" is "replications" under common random
            numbers, "sandwich" if every point is replicated, and else "classic". The others are
            "ewls", "jackknifed_ewls", "gls", "jackknife" and "bootstrap".
        quantile: Fit this quantile of each point's runs, not their mean.
        n_resamples: The size of the bootstrap, where inference uses one.
        streams: An integer for each run. Runs with the same one used common random numbers.
        crn: Whether they did. By default `streams` decide, or else a test on the data.
        space: The inputs' kinds, and the ends that are coded −1 and 1; by default the data's.
        device: Where to work; by default, where the data are.
    """

    _found: FittedPolynomial | None

    @grad_mode(True)
    def __init__(
        self,
        X: Any,
        y: Any,
        degree: int = 1,
        *,
        powers: bool = True,
        terms: Sequence[str] | None = None,
        intercept: bool | None = None,
        blocks: Any = None,
        transform: Transform | None = None,
        input_transform: Transform | None = None,
        inference: Inference = "auto",
        quantile: float | None = None,
        n_resamples: int = 1000,
        streams: Any = None,
        crn: bool | None = None,
        space: SpaceLike | None = None,
        device: Device = None,
    ) -> None:
        for name, choice in [("transform", transform), ("input_transform", input_transform)]:
            if choice is not None:
                check_choice(name, choice, get_args(Transform))
        check_choice("inference", inference, get_args(Inference))
        known = space_of(X, space)
        rows = read_rows(
            X, y, known, blocks, input_transform == "log", resolve_device(device, X, y)
        )
        rows = rows.with_streams(streams)
        points, crn = observations.pool(rows), check_flag("crn", crn)
        replicated = bool(points.counts.min() > 1 and points.run_variances.any())
        if crn is None:
            crn = inference in ("replications", "gls") or (
                replicated and replications.has_common_random_numbers(rows, points)
            )
        if quantile is not None:
            check_probability("quantile", quantile)
            if inference not in ("auto", "bootstrap"):
                raise InputError(
                    "A quantile's uncertainty needs the bootstrap; leave inference out."
                )
            if not replicated:
                raise InputError("quantile needs replications at every point.")
            inference = "bootstrap"
        if inference == "auto":
            inference = "classic" if not replicated else "replications" if crn else "sandwich"
        chosen = choose_terms(
            rows,
            blocks is not None,
            check_count("degree", degree, 0),
            powers,
            terms,
            check_flag("intercept", intercept),
        )
        ends = None if known is None else coding(known).levels[:2].tolist()
        count = check_count("n_resamples", n_resamples, minimum=2)
        ranked = input_transform == "rank"
        blocked = blocks is not None
        options = Options(chosen, ends, blocked, transform, ranked, inference, crn, quantile, count)
        self._design, self._found = Design.of(rows, options), None

    @classmethod
    def _of(cls, fitted: FittedPolynomial) -> Self:
        model = cls.__new__(cls)
        model._design, model._found = fitted.design, fitted
        return model

    @retry_on_oom
    def fit(self, seed: int | None = 0) -> Self:
        """Estimate the coefficients. The seed matters only where inference is by bootstrap."""
        self._found = FittedPolynomial(self._design, resolve_seed(seed))
        return self

    @property
    def _fitted(self) -> FittedPolynomial:
        if self._found is None:
            raise NotFittedError("This Polynomial is not fitted yet; call .fit().")
        return self._found

    def snapshot(self) -> FittedPolynomial:
        """The model as it is now, outside autograd. Later changes to the model leave it alone."""
        fitted, design = self._fitted, self._design
        if not any(part.requires_grad for part in design.given.tensors().values()):
            return fitted
        return FittedPolynomial(Design.of(detached(design.given), design.options), fitted.seed)

    @retry_on_oom
    def predict(self, X: Any) -> Prediction:
        """The fitted polynomial and its variance at points (..., a, k), shaped like y."""
        return self._fitted.predict(X)

    def gradient(self, X: Any) -> Tensor:
        """The predictor's gradient: shaped as a prediction, and then one value for each input."""
        return self._fitted.gradient(X)

    def leave_one_out(self) -> Prediction:
        """Each distinct point predicted from the others; NaN where those are too few."""
        return self._fitted.leave_one_out()

    @property
    def coefficients(self) -> pd.Series:
        """By term, in the inputs' own units; with a column for each output if there are several."""
        return reports.by_term(self._fitted, reports.original_coefficients(self._fitted))

    @property
    def coded_coefficients(self) -> pd.Series:
        """The same for inputs from −1 to 1, where their sizes can be compared."""
        return reports.by_term(self._fitted, self._fitted.fit.coefficients)

    @property
    def covariance(self) -> Tensor:
        """Of `coefficients`: (terms, terms), after any batch dimensions and one for the outputs."""
        root = self._design.basis.to_original()[..., None, :, :] @ self._fitted.fit.root
        return self._design.given.outputs.shaped(root @ root.mT, -3)

    def effects(self, level: float = 0.9, *, coded: bool = False) -> pd.DataFrame:
        """Each coefficient with its standard error, a test for zero, and a confidence interval."""
        check_replications(self._fitted.observations, self._design.options.crn)
        return reports.effects(self._fitted, level, coded)

    def eliminate(self, alpha: float = 0.1) -> Self:
        """A new model without the terms that are not significant, dropped from the weakest up.

        A term stays while a higher one contains it, or while it is significant for any output. The
        levels of a categorical input go together. The tests that remain are too optimistic.
        """
        return self._of(selection.backward(self._fitted, check_probability("alpha", alpha)))

    def stepwise(self, degree: int = 2, alpha: float = 0.1) -> Self:
        """A new model with the significant terms up to `degree` added, from the strongest down.

        A term is tried once the model has all the terms that it contains. The tests that result
        are too optimistic.
        """
        degree, alpha = check_count("degree", degree), check_probability("alpha", alpha)
        return self._of(selection.forward(self._fitted, degree, alpha))

    def summary(self, level: float = 0.9) -> Summary:
        """The coefficients with their tests and intervals, and how those were made."""
        return reports.summarize(self._fitted, level)

    def plot(self, ax: Axes | None = None, **options: Unpack[ModelPlot]) -> Axes:
        """Draw the prediction along one or two `inputs`, with the others `at` given values.

        kind="leave_one_out" draws that check, and "effects" the coefficients. It returns the
        matplotlib axes.
        """
        return drawn(self, ax, options)

    def save(self, path: PathLike) -> None:
        """Write the data and options to one file, for `torchdase.load`."""
        header, tensors = self._design.given.stored()
        own = {"kind": KIND, "seed": self._fitted.seed, "options": asdict(self._design.options)}
        write_archive(path, header | own, tensors)

    @property
    def inference(self) -> str:
        """The method of inference that is used."""
        return self._design.options.inference

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._design.observations.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._design.given.outputs.names

    @property
    def batch_shape(self) -> torch.Size:
        return self._design.given.y.shape[:-2]

    @property
    def device(self) -> torch.device:
        return self._design.given.y.device

    def __repr__(self) -> str:
        n, q = self._design.F.shape[-2:]
        return f"Polynomial({q} terms, {n} points, {'not ' * (self._found is None)}fitted)"


def restore(header: dict[str, Any], tensors: dict[str, Tensor], device: torch.device) -> Polynomial:
    design = Design.of(
        on_device(Rows.restored(header, tensors), device), Options(**header["options"])
    )
    return Polynomial._of(FittedPolynomial(design, header["seed"]))
