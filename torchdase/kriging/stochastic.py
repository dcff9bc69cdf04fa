"""Kriging for random simulators."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchdase._numerics.devices import recording, resolve_device
from torchdase.errors import InputError
from torchdase.kriging.model import Kriging, read_rows
from torchdase.kriging.modules import UnitCube
from torchdase.kriging.options import Options
from torchdase.tables import arrays, observations
from torchdase.tables.columns import Inputs
from torchdase.tables.observations import Points, Rows


class StochasticKriging(Kriging):
    """Kriging on the points' averages, each with the noise of its own replications.

    Repeated rows of X are replications. A point with only one borrows its noise from replicated
    points nearby. If no point is replicated, a constant noise is fitted as a nugget.

    Args:
        X: Inputs, (..., runs, k).
        y: Outputs, (runs,) or (..., runs, outputs).
        streams: An integer for each run. Runs with the same one used common random numbers.
        **options: As for `Kriging`.
    """

    _kind = "stochastic_kriging"

    def __init__(self, X: Any, y: Any, *, streams: Any = None, **options: Any) -> None:
        rows = X if isinstance(X, Rows) else _read(X, y, options)
        if streams is not None:
            rows = replace(rows, streams=observations.read_streams(streams, rows))
        if rows.noise is None and options.get("nugget") is None and not _replicated(rows):
            # With no known noise of their own, later replications share the nugget too.
            rows, options["nugget"] = replace(rows, noise=torch.zeros_like(rows.y)), "fit"
        super().__init__(rows, None, **options)

    @classmethod
    def from_replications(cls, X: Any, runs: Any, **options: Any) -> Self:
        """From n points and an n × m table of their runs, or n lists of different lengths."""
        with recording(True):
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
        **options: Any,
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
        with recording(True):
            rows = _read(X, means, options, "means")
            if mean_variances is not None:
                rows = replace(rows, noise=_read_variances("mean_variances", mean_variances, rows))
            else:
                counts = _read_counts(counts, rows)
                variances = _read_variances("run_variances", run_variances, rows, counts == 1)
                rows = replace(rows, counts=counts, run_variances=variances)
        return cls(rows, None, **options)

    def add(self, X: Any, y: Any, *, streams: Any = None) -> Self:
        """A new model with these runs too, at old or new points, and the same parameters."""
        new = self._read_new(X, y)
        if (streams is None) != (self._rows.streams is None):
            raise InputError("Give streams for both the old and the new runs, or for neither.")
        if streams is not None:
            new = replace(new, streams=observations.read_streams(streams, new))
        return self._add(new)

    def _distinct_points(self, rows: Rows, options: Options) -> Points:
        return observations.pool(rows)

    def _noise_at_points(self, points: Points, inputs: Inputs) -> Tensor:
        unit = UnitCube.around(inputs, points.X)(points.X)
        return observations.filled_variances(points, unit) / points.counts[:, None]


def _read(X: Any, y: Any, options: dict[str, Any], name: str = "y") -> Rows:
    return read_rows(X, y, options.get("space"), options.get("device"), name)


def _replicated(rows: Rows) -> bool:
    return bool((observations.pool(rows).counts > 1).any())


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
