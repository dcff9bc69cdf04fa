"""Polynomial metamodels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self, get_args

import pandas as pd
import torch
from torch import Tensor

from torchdase._data import observations, replications
from torchdase._data.columns import Inputs
from torchdase._data.observations import Rows
from torchdase._files.archive import PathLike, write_archive
from torchdase._numerics.devices import (
    Device,
    chunks,
    grad_mode,
    joined,
    resolve_device,
    retry_on_oom,
)
from torchdase._numerics.streams import Purpose, resolve_seed, stream
from torchdase.errors import (
    InputError,
    NotFittedError,
    check_choice,
    check_count,
    check_flag,
    check_probability,
)
from torchdase.regression import inference, reports, selection
from torchdase.regression.inference import Fit, Inference
from torchdase.regression.refits import Refits, gradients
from torchdase.regression.scales import Basis, OutputScale, Transform
from torchdase.regression.setup import check_rank, choose_terms, read_rows
from torchdase.results import Prediction, Summary, drawn
from torchdase.space.space import SpaceLike, coding, space_of


@dataclass(frozen=True)
class Options:
    """With the rows, all that defines a model. Each can be written as JSON."""

    terms: Sequence[Sequence[int]]
    ends: Sequence[Sequence[float]] | None  # where the first inputs are coded −1 and 1
    blocked: bool  # whether the rows' last input is the block
    transform: Transform | None
    ranked_inputs: bool
    inference: str
    crn: bool
    quantile: float | None
    n_resamples: int


class Polynomial:
    """Least squares regression, with tests and intervals that suit simulation output.

    Args:
        X: Inputs, (..., runs, k), or a design. Repeated rows are replications.
        y: Outputs, (runs,) or (..., runs, outputs).
        degree: The highest degree of a term.
        powers: False leaves only main effects and interactions, as two-level designs need.
        terms: Names such as "a", "a:b" and "a^2", in place of `degree`. The intercept is added.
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

    _kind = "polynomial"

    @grad_mode(True)
    def __init__(
        self,
        X: Any,
        y: Any,
        degree: int = 1,
        *,
        powers: bool = True,
        terms: Sequence[str] | None = None,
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
            rows, blocks is not None, check_count("degree", degree, 0), powers, terms
        )
        ends = None if known is None else coding(known).levels[:2].tolist()
        count = check_count("n_resamples", n_resamples, minimum=2)
        ranked = input_transform == "rank"
        self._build(
            rows,
            Options(
                chosen, ends, blocks is not None, transform, ranked, inference, crn, quantile, count
            ),
        )

    @classmethod
    def _from_rows(cls, rows: Rows, options: Options) -> Self:
        model = cls.__new__(cls)
        model._build(rows, options)
        return model

    def _build(self, rows: Rows, options: Options) -> None:
        self._given, self._options, self._seed = rows, options, 0
        self._scale = OutputScale(options.transform, rows.y, rows.outputs.names)
        self._rows = replace(rows, y=self._scale(rows.y))
        self._points = observations.pool(self._rows)
        if options.quantile is not None:
            means = replications.quantiles(self._rows, self._points, options.quantile)
            self._points = replace(self._points, means=means)
        basis = Basis.around(rows.inputs, rows.X, options.ranked_inputs, options.ends)
        self._basis = basis.with_terms([tuple(term) for term in options.terms])
        self._F = self._basis(self._points.X)
        self._found: Fit | None = None
        self._resampled: Tensor | None = None
        check_rank(self._F, self._basis.names)

    @retry_on_oom
    def fit(self, seed: int | None = 0) -> Self:
        """Estimate the coefficients. The seed matters only where inference is by bootstrap."""
        options, self._seed = self._options, resolve_seed(seed)
        self._found = inference.estimate(
            options.inference, self._F, self._rows, self._points, options.crn
        )
        if options.inference == "bootstrap":
            with grad_mode(False):
                method = "replications" if self._replicated else "residuals"
                rng = stream(self._seed, Purpose.BOOTSTRAP)
                drawn = Refits(self, options.n_resamples, method, options.crn, rng).coefficients
                root = (drawn - drawn.mean(0)).mT.movedim(0, -1) / (len(drawn) - 1) ** 0.5
                root = torch.linalg.qr(root.mT, mode="r")[1].mT
            freedom = self._points.counts.min() - 1 if options.crn else self._found.freedom
            self._found, self._resampled = self._found._replace(root=root, freedom=freedom), drawn
        return self

    @property
    def _fit(self) -> Fit:
        if self._found is None:
            raise NotFittedError("This Polynomial is not fitted yet; call .fit().")
        return self._found

    @property
    def _crn(self) -> bool:
        return self._options.crn

    @property
    def _replicated(self) -> bool:
        return bool(self._points.counts.min() > 1 and self._points.run_variances.any())

    @property
    def _inputs(self) -> Inputs:
        """Without the block."""
        inputs, k = self._rows.inputs, len(self._rows.inputs.names) - self._options.blocked
        return Inputs(inputs.names[:k], inputs.named, inputs.logs[:k], inputs.levels[:k])

    def _with(self, rows: Rows, **changes: Any) -> Self:
        self._fit  # noqa: B018
        return self._from_rows(rows, replace(self._options, **changes)).fit(self._seed)

    def _snapshot(self) -> Self:
        return self._with(self._given.map(lambda part: part.detach().clone()))

    def _read_points(self, X: Any) -> Tensor:
        return self._inputs.read(X, self.device, batch=self.batch_shape)

    def _terms_at(self, X: Tensor) -> Tensor:
        return self._basis(torch.cat([X, 0 * X[..., :1]], -1) if self._options.blocked else X)

    @retry_on_oom
    def predict(self, X: Any) -> Prediction:
        """The fitted polynomial and its variance at points (..., a, k), shaped like y."""
        fit, points = self._fit, self._read_points(X)

        def moments(part: slice) -> Tensor:
            F = self._terms_at(points[..., part, :])
            return torch.stack([F @ fit.coefficients, *fit.variance_and_freedom(F)])

        each = (
            fit.root.numel() // fit.root.shape[-2] + points.shape[:-2].numel() * fit.root.shape[-2]
        )
        parts = map(moments, chunks(points.shape[-2], each, self.device))
        found = self._prediction(*joined(parts, points.shape[-2], -2))
        return replace(found, _noise=lambda: self._noise_of_run(points))

    def _noise_of_run(self, X: Tensor) -> Tensor:
        """(..., a, m): pooled from the points nearby, on the output's own scale."""
        points, k = self._points, X.shape[-1]
        variances = self._noise_of_means() * points.counts[:, None]
        low, high = points.X[..., :k].aminmax(dim=-2, keepdim=True)
        near, known = (
            (part - low) / (high - low).clamp_min(1e-300) for part in (X, points.X[..., :k])
        )
        std = observations.borrow_variances(near, known, variances, points.counts).sqrt()
        centre = self._terms_at(X) @ self._fit.coefficients
        return (
            (self._scale.restore(centre + std) - self._scale.restore(centre - std)) / 2
        ).square()

    def _prediction(self, centre: Tensor, variance: Tensor, freedom: Tensor) -> Prediction:
        outputs, restore, error = self._rows.outputs, self._scale.restore, variance.sqrt()
        if self._scale.kind == "log":
            variance = variance * (2 * centre).exp()
        elif self._scale.kind == "rank":
            variance = ((restore(centre + error) - restore(centre - error)) / 2).square()
        mean, variance = outputs.shaped(restore(centre)), outputs.shaped(variance)
        return reports.StudentPrediction(mean, variance, outputs, centre, error, freedom, restore)

    def gradient(self, X: Any) -> Tensor:
        """The predictor's gradient: shaped as a prediction, and then one value for each input."""
        points = self._read_points(X)
        points = points.expand(*torch.broadcast_shapes(points.shape[:-2], self.batch_shape), -1, -1)
        return self._rows.outputs.shaped(gradients(self, self._fit.coefficients, points), -2)

    def leave_one_out(self) -> Prediction:
        """Each distinct point predicted from the others; NaN where those are too few."""
        F, fit, points = self._F, self._fit, self._points
        own = inference.leverages(F, fit.operator)
        rest = (1 - own).masked_fill(own > 1 - 1e-10, torch.nan)
        fitted = F @ inference.apply(fit.operator, points.means)
        if self._options.crn and self._replicated:
            errors = replications.stream_errors(self._rows, points)
            others = F[..., None, :, :] @ (fit.operator @ errors) - own.mT[..., None] * errors
            variance = others.square().sum(-1).mT
        else:
            noise = self._noise_of_means()
            spread = fit.operator * noise.sqrt().mT[..., None, :]
            whole = (F[..., None, :, :] @ (spread @ spread.mT) * F[..., None, :, :]).sum(-1).mT
            variance = (whole - own.square() * noise).clamp_min(0)
        mean = points.means - (points.means - fitted) / rest
        return self._prediction(mean, variance / rest.square(), fit.variance_and_freedom(F)[1])

    def _noise_of_means(self) -> Tensor:
        """(..., n, m): from each point's own runs, or else under white noise."""
        points, F = self._points, self._F
        if self.inference != "classic" and self._replicated:
            return points.run_variances / points.counts[:, None]
        variance = inference.residual_variance(
            self._rows, points, F @ self._fit.coefficients, F.shape[-1]
        )
        return variance[..., None, :] / points.counts[:, None]

    @property
    def coefficients(self) -> pd.Series:
        """By term, in the inputs' own units; with a column for each output if there are several."""
        return reports.by_term(self, reports.original_coefficients(self))

    @property
    def coded_coefficients(self) -> pd.Series:
        """The same for inputs from −1 to 1, where their sizes can be compared."""
        return reports.by_term(self, self._fit.coefficients)

    @property
    def covariance(self) -> Tensor:
        """Of `coefficients`: (terms, terms), after any batch dimensions and one for the outputs."""
        root = self._basis.to_original()[..., None, :, :] @ self._fit.root
        return self._rows.outputs.shaped(root @ root.mT, -3)

    def effects(self, level: float = 0.9, *, coded: bool = False) -> pd.DataFrame:
        """Each coefficient with its standard error, a test for zero, and a confidence interval."""
        return reports.effects(self, level, coded)

    def eliminate(self, alpha: float = 0.1) -> Self:
        """A new model without the terms that are not significant, dropped from the weakest up.

        A term stays while a higher one contains it, or while it is significant for any output. The
        levels of a categorical input go together. The tests that remain are too optimistic.
        """
        return selection.backward(self, check_probability("alpha", alpha))

    def stepwise(self, degree: int = 2, alpha: float = 0.1) -> Self:
        """A new model with the significant terms up to `degree` added, from the strongest down.

        A term is tried once the model has all the terms that it contains. The tests that result
        are too optimistic.
        """
        return selection.forward(
            self, check_count("degree", degree), check_probability("alpha", alpha)
        )

    def summary(self, level: float = 0.9) -> Summary:
        """The coefficients with their tests and intervals, and how those were made."""
        return reports.summarize(self, level)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the prediction along one or two `inputs`, with the others `at` given values.

        kind="leave_one_out" draws that check, and "effects" the coefficients. It returns the
        matplotlib axes.
        """
        return drawn(self, ax, options)

    def save(self, path: PathLike) -> None:
        """Write the data and options to one file, for `torchdase.load`."""
        self._fit  # noqa: B018
        header, tensors = self._given.stored()
        write_archive(
            path,
            header | {"kind": self._kind, "seed": self._seed, "options": asdict(self._options)},
            tensors,
        )

    @classmethod
    def _restore(
        cls, header: dict[str, Any], tensors: dict[str, Tensor], device: torch.device
    ) -> Self:
        rows = Rows.restored(header, tensors).to(device)
        return cls._from_rows(rows, Options(**header["options"])).fit(header["seed"])

    @property
    def inference(self) -> str:
        """The method of inference that is used."""
        return self._options.inference

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._rows.outputs.names

    @property
    def batch_shape(self) -> torch.Size:
        return self._rows.y.shape[:-2]

    @property
    def device(self) -> torch.device:
        return self._rows.y.device

    def __repr__(self) -> str:
        n, q = self._F.shape[-2:]
        return f"Polynomial({q} terms, {n} points, {'not ' * (self._found is None)}fitted)"
