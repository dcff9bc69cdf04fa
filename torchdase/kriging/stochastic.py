"""Kriging for random simulators."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self, TypedDict, Unpack, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data import arrays, observations, replications
from torchdase._data.observations import Rows
from torchdase._numerics.devices import Device, grad_mode, resolve_device, to_numpy
from torchdase.errors import (
    ExtrapolationWarning,
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_probability,
    warn,
)
from torchdase.kriging.allocation import allocate
from torchdase.kriging.estimation import estimate
from torchdase.kriging.fitting.likelihood import Estimator
from torchdase.kriging.fitting.multistart import N_STARTS
from torchdase.kriging.link_evidence import suggest_link
from torchdase.kriging.model import Kriging
from torchdase.kriging.noise.dispersion import Noise, suited_to
from torchdase.kriging.options import CorrelationChoice, LinkChoice, Options
from torchdase.kriging.scaling import TrendFunction, TrendName
from torchdase.kriging.state import KrigingState
from torchdase.kriging.uncertainty.samples import PredictorSamples
from torchdase.metamodel.observations import read_rows
from torchdase.space.space import SpaceLike


class KrigingOptions(TypedDict, total=False):
    """Those of `Kriging`."""

    link: LinkChoice
    correlation: CorrelationChoice
    trend: TrendName | TrendFunction
    estimator: Estimator
    lengthscales: Any
    lengthscale_bounds: tuple[Any, Any] | None
    powers: Any
    process_variance: Any
    process_variance_bounds: tuple[Any, Any] | None
    nugget: float | Literal["fit"] | None
    nugget_bounds: tuple[float | None, float | None] | None
    gradients: Any
    monotone: str | Mapping[str, str] | None
    output_bounds: tuple[float | None, float | None] | None
    n_resamples: int
    inducing_points: int | None
    space: SpaceLike | None
    device: Device


class StochasticOptions(KrigingOptions, total=False):
    noise: Noise
    streams: Any
    crn: bool | None
    quantile: float | None


class StochasticKriging(Kriging):
    """Kriging on the points' averages, each with the noise of its own replications.

    This is Ankenman, Nelson and Staum's predictor: Kriging's, with the averages' covariance σ²R + Σ
    in place of σ²R, where Σ holds each point's variance over its number of runs.

    Repeated rows of X are replications.

    Args:
        X: Inputs, (..., runs, k).
        y: Outputs, (runs,) or (..., runs, outputs).
        noise: How the noise varies. "sample" is each point's own variance; one with a single run
            borrows from points nearby. "kriging" smooths their logarithms with a second model.
            "joint" fits that model together with the mean's, as hetGP does, and also learns from
            single runs. "auto" is "sample" with 10 runs everywhere; "kriging" with fewer, or with
            skewed noise or common random numbers, under which "sample" is biased; and "joint" if
            some points have one. With no replications at all it is a constant nugget.
        streams: An integer for each run. Runs with the same one used common random numbers.
        crn: Whether the noise is correlated between points. By default it is if `streams` say so.
        quantile: Model this quantile of the output, not its mean.
        link: As for `Kriging`, like the options after it.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        noise: Noise = "auto",
        streams: Any = None,
        crn: bool | None = None,
        quantile: float | None = None,
        link: LinkChoice = "auto",
        correlation: CorrelationChoice = "auto",
        trend: TrendName | TrendFunction = "constant",
        estimator: Estimator = "reml",
        lengthscales: Any = None,
        lengthscale_bounds: tuple[Any, Any] | None = None,
        powers: Any = None,
        process_variance: Any = None,
        process_variance_bounds: tuple[Any, Any] | None = None,
        nugget: float | Literal["fit"] | None = None,
        nugget_bounds: tuple[float | None, float | None] | None = None,
        gradients: Any = None,
        monotone: str | Mapping[str, str] | None = None,
        output_bounds: tuple[float | None, float | None] | None = None,
        n_resamples: int = 500,
        inducing_points: int | None = None,
        space: SpaceLike | None = None,
        device: Device = None,
    ) -> None:
        options = {
            name: value
            for name, value in locals().items()
            if name in KrigingOptions.__annotations__
        }
        check_choice("noise", noise, get_args(Noise))
        if options.get("gradients") is not None:
            raise InputError("gradients are for Kriging, with a deterministic simulator.")
        rows = X if isinstance(X, Rows) else _read(X, y, options)
        rows = rows.with_streams(streams)
        points, known = observations.pool(rows), rows.noise is not None
        has_runs = not known and rows.counts is None and bool((points.counts > 1).any())
        if check_flag("crn", crn) is None:
            crn = (
                has_runs
                and rows.streams is not None
                and not options.get("inducing_points")
                and replications.has_common_random_numbers(rows, points)
            )
        if (crn and (not has_runs or options.get("inducing_points"))) or (
            known and noise != "auto"
        ):
            raise InputError(
                "crn=True needs the runs themselves and an exact model; noise= needs their counts."
            )
        if quantile is not None and not (
            check_probability("quantile", quantile)
            and has_runs
            and points.counts.min() > 1
            and noise != "joint"
        ):
            raise InputError("quantile needs several runs at every point, and no joint noise.")
        if quantile is not None:
            _check_quantile_is_reached(quantile, int(points.counts.median()))
        if noise == "kriging" and (points.counts > 1).sum() < 3:
            raise InputError("noise='kriging' needs three replicated points. Use noise='joint'.")
        if (
            not known
            and noise != "joint"
            and options.get("nugget") is None
            and (points.counts == 1).all()
        ):
            # With no known noise of their own, later replications share the nugget too.
            rows, options["nugget"] = replace(rows, noise=torch.zeros_like(rows.y)), "fit"
        textbook_noise = noise == "sample" or known
        if noise == "auto":
            noise = (
                "sample"
                if rows.noise is not None
                else suited_to(rows, points, bool(crn), bool(quantile))
            )
        self.__dict__["_chosen"] = {
            "random": True,
            "noise": noise,
            "textbook_noise": textbook_noise,
            "crn": bool(crn),
            "capped_crn": bool(crn) and noise != "sample",
            "quantile": quantile,
        }
        super().__init__(rows, None, **options)

    def _completed(self, options: Options) -> Options:
        return replace(options, **self.__dict__.pop("_chosen"))

    def allocate(self, n: int, X: Any = None) -> pd.DataFrame:
        """Share further runs among the points, so that the average variance falls most.

        Args:
            n: How many there are.
            X: The points to average over; by default, even over the range of the runs.

        Returns:
            The distinct points, with a column `runs` that says how many more each gets.
        """
        state = self.snapshot().state
        data = state.data
        data.check_plain("allocate")
        if self.batch_shape or not data.noise.any():
            raise InputError("allocate needs replicated runs with noise, and no batch dimensions.")
        points = (
            data.observations.spread(512, np.random.default_rng(0))
            if X is None
            else data.observations.read(X)
        )
        added = allocate(state, check_count("n", n), points.flatten(0, -2))
        return data.rows.inputs.frame(to_numpy(data.points.X)).assign(runs=added)

    @classmethod
    def from_replications(cls, X: Any, runs: Any, **options: Unpack[StochasticOptions]) -> Self:
        """From n points and an n × m table of their runs, or n lists of different lengths."""
        with grad_mode(True):
            device = resolve_device(options.get("device"), X, runs)
            table = runs.to_numpy() if isinstance(runs, pd.DataFrame) else runs
            try:
                values = [arrays.read_numbers("runs", row, device) for row in table]
            except TypeError as error:
                raise InputError("runs must have a row of replications for each point.") from error
            if not values or any(row.ndim != 1 or len(row) == 0 for row in values):
                raise InputError("runs must have a row of one or more replications for each point.")
            finite = torch.stack([row.isfinite().all() for row in values])[:, None]
            remedy = "For unequal counts, pass lists of different lengths."
            arrays.check_cells("runs", finite, (), "NaN or infinite", remedy)
            points = _read(X, torch.stack([row[0] for row in values]), options, "runs")
            counts = torch.tensor([len(row) for row in values], device=device)
            X = points.X.repeat_interleave(counts, dim=-2)
            y = torch.cat(values)[:, None].expand(*X.shape[:-1], 1)
        return cls(replace(points, X=X, y=y), None, **options)

    @classmethod
    def from_summary(
        cls,
        X: Any,
        means: Any,
        *,
        run_variances: Any = None,
        counts: Any = None,
        mean_variances: Any = None,
        **options: Unpack[StochasticOptions],
    ) -> Self:
        """From each point's mean, and either `run_variances` and `counts`, or `mean_variances`.

        Args:
            X: Inputs, (..., n, k).
            means: The average output at each point, shaped as y is.
            run_variances: The sample variance of a point's runs. Where the count is 1 it is
                ignored, and may be NaN.
            counts: The number of runs: one for all points, or one for each.
            mean_variances: The known variance of each mean, which is a run's over the count.
            **options: As for `Kriging`.
        """
        given = (run_variances is not None, counts is not None, mean_variances is not None)
        if given not in ((True, True, False), (False, False, True)):
            raise InputError("Give either run_variances and counts, or mean_variances alone.")
        with grad_mode(True):
            rows = _read(X, means, options, "means")
            if mean_variances is not None:
                rows = replace(rows, noise=_read_variances("mean_variances", mean_variances, rows))
            else:
                counts = _read_counts(counts, rows)
                variances = _read_variances("run_variances", run_variances, rows, counts == 1)
                rows = replace(rows, counts=counts, run_variances=variances)
        return cls(rows, None, **options)

    def add(self, X: Any, y: Any, *, streams: Any = None) -> Self:  # type: ignore[override]
        """A new model with these runs too, at old or new points, and the same parameters."""
        new = self._read_new(X, y)
        if (streams is None) != (self._data.rows.streams is None):
            raise InputError("Give streams for both the old and the new runs, or for neither.")
        return self._add(new.with_streams(streams))


def as_model(state: KrigingState, accepted: PredictorSamples | None = None) -> Kriging:
    """The GPyTorch module of a state."""
    return (StochasticKriging if state.data.options.random else Kriging)._of(state, accepted)


def kriging_for(rows: Rows, random: bool | None = None, **options: Any) -> Kriging:
    """The model that suits the runs. By default they are random if replications differ.

    A deterministic one has a fitted nugget: a search leaves clusters of points, which a rough
    simulator cannot be interpolated on, and a table does not say whether it has noise.
    """
    if observations.pool(rows).run_variances.any() if random is None else random:
        return StochasticKriging(rows, None, **options)
    options.setdefault("nugget", "fit")
    return Kriging(replace(rows, streams=None), None, **options)


def linked_state(model: Kriging, seed: int) -> KrigingState | None:
    """The state that a new model's fit would give, if it has a link; without any warnings."""
    data = model._data
    if suggest_link(data.rows, data.points, data.options) is None:
        return None
    state = estimate(data, seed, N_STARTS).state
    return None if state.data.range_link is None else state


def _check_quantile_is_reached(probability: float, runs: int) -> None:
    """Warn of a quantile beyond the most extreme of a point's runs.

    The largest of m runs is in the median the (m − ⅓)/(m + ⅓) quantile, and no sample quantile can
    lie further out.
    """
    tail = min(probability, 1 - probability)
    needed = math.ceil(2 / (3 * tail) - 1 / 3 - 1e-9)
    if runs < needed:
        reached = (runs - 1 / 3) / (runs + 1 / 3)
        warn(
            f"The {probability:g} quantile lies beyond the runs: {runs} at a point reach only the "
            f"{reached if probability > 0.5 else 1 - reached:.3g} quantile, and so does this "
            f"model. Use {needed} or more replications, as td.evaluate(..., "
            f"replications={needed}) makes. Or model the mean, and let td.risk or td.DualResponse "
            "pool the tails of all the points.",
            ExtrapolationWarning,
        )


def _read(X: Any, y: Any, options: Mapping[str, Any], name: str = "y") -> Rows:
    return read_rows(X, y, options.get("space"), options.get("device"), name)


def _read_counts(counts: Any, rows: Rows) -> Tensor:
    values, n = arrays.read_numbers("counts", counts, rows.y.device), rows.y.shape[-2]
    if values.shape not in ((), (n,)):
        raise InputError(f"counts has shape {tuple(values.shape)}; give one number, or {n}.")
    values = values.expand(n)
    whole = values.isfinite() & (values >= 1) & (values == values.round())
    arrays.check_cells("counts", whole[:, None], (), "not a positive whole number", "Correct it.")
    return values


def _read_variances(name: str, given: Any, rows: Rows, ignored: Tensor | None = None) -> Tensor:
    if isinstance(given, pd.DataFrame) and set(rows.outputs.names) <= set(map(str, given.columns)):
        given = arrays.select_columns(name, given, rows.outputs.names)
    values = arrays.read_numbers(name, given, rows.y.device)
    shape = tuple(values.shape)
    try:
        values = (values[:, None] if values.ndim == 1 else values).expand_as(rows.y)
    except RuntimeError as error:
        raise InputError(
            f"{name} has shape {shape}; give one number, or one for each of the means."
        ) from error
    if ignored is not None:
        values = values.masked_fill(ignored[:, None] & values.isnan(), 0)
    good = values.isfinite() & (values >= 0)
    arrays.check_cells(name, good, rows.outputs.names, "negative or not finite", "Correct it.")
    return values if ignored is None else values.masked_fill(ignored[:, None], 0)
