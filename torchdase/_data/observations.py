"""Simulation data: the rows as they were given, and the distinct points among them."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data import arrays
from torchdase._data.columns import Details, Inputs, Outputs, units_of
from torchdase._files.archive import group
from torchdase._numerics.devices import CPU, Device, as_float64, chunks, resolve_device, to_numpy
from torchdase.errors import InputError, listing

_IN_FILES = {"noise_correlation": "coupling"}


@dataclass(frozen=True)
class Rows:
    """A row is one run, or the mean of `counts` runs, or a mean whose `noise` is known."""

    inputs: Inputs
    outputs: Outputs
    X: Tensor  # (..., N, k)
    y: Tensor  # (..., N, m)
    counts: Tensor | None = None  # (N,)
    run_variances: Tensor | None = None  # like y; goes with counts
    noise: Tensor | None = None  # like y: the variance of each row's mean
    streams: Tensor | None = None  # (N,); runs with the same label share their random numbers
    gradients: Tensor | None = None  # (..., N, m, k); NaN where a slope is not known
    # (..., m, N, N): between the rows' known noise, with zeros on the diagonal.
    noise_correlation: Tensor | None = None
    units: dict[str, str] = field(default_factory=dict)  # by the name of an input or an output

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any,
        device: Device,
        inputs: Inputs | None = None,
        outputs: Outputs | None = None,
        name: str = "y",
    ) -> Rows:
        device = resolve_device(device, X, y)
        inputs, outputs = inputs or Inputs.infer(X, device), outputs or Outputs.infer(y, device)
        if not inputs.names or not outputs.names:
            raise InputError("X and y each need at least one column.")
        points = inputs.read(X, device)
        values = outputs.read(y, points.shape[-2], device, name)
        _check_alignment(X, y)
        try:
            batch = torch.broadcast_shapes(points.shape[:-2], values.shape[:-2])
        except RuntimeError as error:
            raise InputError(
                f"The batch shapes of X {tuple(points.shape[:-2])} and y "
                f"{tuple(values.shape[:-2])} do not broadcast."
            ) from error
        units = units_of(X, inputs.names) | units_of(y, outputs.names)
        return cls(inputs, outputs, points, values.expand(*batch, -1, -1), units=units)

    def titled(self, name: str) -> str:
        """An input's or an output's name, with its unit if that is known."""
        return f"{name} [{self.units[name]}]" if name in self.units else name

    def tensors(self) -> dict[str, Tensor]:
        values = {own.name: getattr(self, own.name) for own in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As part of a model file's header and tensors."""
        header = {"inputs": self.inputs.stored(), "outputs": asdict(self.outputs)}
        space = self.inputs.space
        if space is not None:
            header["space"] = space if isinstance(space, dict) else space.stored()
        if any(self.inputs.details):
            header["details"] = self.inputs.details._asdict()
        if self.units:
            header["units"] = self.units
        return header, {f"rows.{_IN_FILES.get(n, n)}": part for n, part in self.tensors().items()}

    @classmethod
    def restored(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Rows:
        details = Details(**_tuples(header.get("details", {})))
        inputs = Inputs(**_tuples(header["inputs"]), space=header.get("space"), details=details)
        outputs = Outputs(**_tuples(header["outputs"]))
        names = {stored: name for name, stored in _IN_FILES.items()}
        parts = {names.get(name, name): part for name, part in group(tensors, "rows.").items()}
        return cls(inputs, outputs, **parts, units=header.get("units", {}))

    def extended(self, new: Rows) -> Rows:
        """These rows followed by new runs, or by new means if both have known noise."""
        counts = variances = noise = streams = gradients = noise_correlation = None
        if self.counts is not None:
            counts = torch.cat([self.counts, self.counts.new_ones(new.y.shape[-2])])
        if self.run_variances is not None:
            variances = stack_rows(self.run_variances, torch.zeros_like(new.y))
        if self.noise is not None and new.noise is not None:
            noise = stack_rows(self.noise, new.noise)
        if self.streams is not None and new.streams is not None:
            streams = torch.cat([self.streams, new.streams])
        X, y = stack_rows(self.X, new.X), stack_rows(self.y, new.y)
        if self.gradients is not None:
            k = X.shape[-1]
            unknown = (
                new.y.new_full((*new.y.shape, k), torch.nan)
                if new.gradients is None
                else new.gradients
            )
            gradients = stack_rows(self.gradients.flatten(-2), unknown.flatten(-2)).unflatten(
                -1, (-1, k)
            )
        if self.noise_correlation is not None:
            noise_correlation = torch.nn.functional.pad(
                self.noise_correlation, (0, new.y.shape[-2]) * 2
            )
        return Rows(
            self.inputs,
            self.outputs,
            X,
            y,
            counts,
            variances,
            noise,
            streams,
            gradients,
            noise_correlation,
            self.units,
        )

    def with_streams(self, streams: Any) -> Rows:
        """These rows with the user's labels of their random numbers, if any are given."""
        if streams is None:
            return self
        labels = to_numpy(streams) if isinstance(streams, Tensor) else np.asarray(streams)
        size = self.y.shape[-2]
        if (
            labels.shape != (size,)
            or labels.dtype.kind not in "iuf"
            or (labels != labels // 1).any()
        ):
            raise InputError(f"streams must hold a whole number for each of the {size} runs.")
        return replace(self, streams=torch.as_tensor(labels.astype(np.int64), device=self.y.device))

    def take(self, index: Tensor) -> Rows:
        """Some of the rows."""
        dims = {"counts": -1, "streams": -1, "gradients": -3}
        parts: dict[str, Any] = {
            name: part.index_select(dims.get(name, -2), index)
            for name, part in self.tensors().items()
        }
        if self.noise_correlation is not None:
            parts["noise_correlation"] = parts["noise_correlation"].index_select(-1, index)
        return replace(self, **parts)

    def of_outputs(self, index: list[int]) -> Rows:
        dims = {"y": -1, "run_variances": -1, "noise": -1, "gradients": -2, "noise_correlation": -3}
        chosen = torch.tensor(index, device=self.y.device) % self.y.shape[-1]
        parts: dict[str, Any] = {
            name: part.index_select(dims[name], chosen)
            for name, part in self.tensors().items()
            if name in dims
        }
        return replace(
            self,
            outputs=replace(self.outputs, names=tuple(self.outputs.names[i] for i in index)),
            **parts,
        )


def _tuples(item: Any) -> Any:
    if isinstance(item, dict):
        return {name: _tuples(value) for name, value in item.items()}
    return tuple(map(_tuples, item)) if isinstance(item, list) else item


def stack_rows(old: Tensor, new: Tensor) -> Tensor:
    """The rows of both, (..., rows, columns), with their batch shapes broadcast."""
    batch = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
    return torch.cat([old.expand(*batch, -1, -1), new.expand(*batch, -1, -1)], -2)


def _check_alignment(X: Any, y: Any) -> None:
    """Rows are paired by position, which is wrong if only one of the two was sorted."""
    if not (isinstance(X, pd.DataFrame | pd.Series) and isinstance(y, pd.DataFrame | pd.Series)):
        return
    if len(X) == len(y) and not X.index.equals(y.index) and set(X.index) == set(y.index):
        raise InputError(
            "X and y have the same row labels in different orders. Use y.loc[X.index] to pair "
            "them by label, or y.to_numpy() to pair them by position."
        )


@dataclass(frozen=True)
class Points:
    """Distinct points in the order of their first rows."""

    X: Tensor  # (..., n, k)
    means: Tensor  # (..., n, m)
    counts: Tensor  # (n,)
    run_variances: Tensor  # like means; zero where the count is 1
    point_of_row: Tensor  # (N,)


def keep_apart(rows: Rows) -> Points:
    """Every row as a point of its own."""
    index = torch.arange(rows.y.shape[-2], device=rows.y.device)
    counts = rows.y.new_ones(len(index)) if rows.counts is None else rows.counts
    variances = torch.zeros_like(rows.y) if rows.run_variances is None else rows.run_variances
    return Points(rows.X, rows.y, counts, variances, index)


def pool(rows: Rows) -> Points:
    """Join the rows that are the same point in every batch member."""
    apart = keep_apart(rows)
    first, group = arrays.distinct_rows(to_numpy(rows.X.movedim(-2, 0).flatten(1)))
    return apart if len(first) == len(group) else _joined(apart, first, group)


def pooled(
    values: np.ndarray, first: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means and sample variances of runs (N, m), in the groups that `distinct_rows` gives."""
    if len(first) == len(group):
        return values, np.zeros_like(values)
    points = grouped(as_float64(values, CPU), first, group)
    return to_numpy(points.means), to_numpy(points.run_variances)


def grouped(y: Tensor, first: np.ndarray, group: np.ndarray) -> Points:
    """Those groups as points, without their inputs."""
    return _joined(Points(y, y, y.new_ones(len(y)), torch.zeros_like(y), y), first, group)


def _joined(apart: Points, first: np.ndarray, group: np.ndarray) -> Points:
    device = apart.means.device
    leader, index = torch.as_tensor(first, device=device), torch.as_tensor(group, device=device)
    weights = apart.counts[:, None]
    counts = sum_by_point(weights, index, len(first))
    # Measuring from each point's first run keeps equal runs exactly equal to their mean.
    base = apart.means[..., leader, :]
    offsets = apart.means - base[..., index, :]
    shift = sum_by_point(weights * offsets, index, len(first)) / counts
    squares = (weights - 1) * apart.run_variances + weights * (offsets - shift[..., index, :]) ** 2
    variances = sum_by_point(squares, index, len(first)) / (counts - 1).clamp_min(1)
    return Points(apart.X[..., leader, :], base + shift, counts[:, 0], variances, index)


def sum_by_point(values: Tensor, point_of_row: Tensor, n: int) -> Tensor:
    """(..., N, m) to (..., n, m)."""
    total = values.new_zeros(*values.shape[:-2], n, values.shape[-1])
    if values.is_cpu:
        return total.index_add(-2, point_of_row, values)
    # On CUDA that adds in an order which varies from run to run, and this sorts the rows first.
    summed = total.movedim(-2, 0).index_put((point_of_row,), values.movedim(-2, 0), accumulate=True)
    return summed.movedim(0, -2)


def has_ties(rows: Rows, points: Points) -> bool:
    """Whether runs that differ at a point also repeat a value there, as counts do."""
    index = points.point_of_row
    values, order = rows.y.sort(dim=-2)
    point = index[order]
    point, order = point.sort(dim=-2, stable=True)
    equal = (values.gather(-2, order).diff(dim=-2) == 0) & (point.diff(dim=-2) == 0)
    return bool((equal & (points.run_variances.gather(-2, point[..., 1:, :]) > 0)).any())


def check_deterministic(rows: Rows) -> None:
    """Refuse a point that has different outputs in different rows."""
    size, k = rows.X.shape[-2:]
    batch = rows.y.shape[:-2]
    X = to_numpy(rows.X.expand(*batch, size, k)).reshape(-1, k)
    y = to_numpy(rows.y).reshape(-1, size, rows.y.shape[-1])
    first, group = arrays.distinct_rows(np.column_stack([X, np.arange(len(X)) // size]))
    if len(first) == len(group):
        return
    slack = 1e-10 * np.ptp(y, axis=1, keepdims=True) + 1e-14 * np.abs(y)
    gaps = np.abs(y - y.reshape(len(X), -1)[first[group]].reshape(y.shape))
    clashes = np.flatnonzero((gaps > slack).any(-1))
    if len(clashes):
        involved = np.flatnonzero(group == group[clashes[0]]) % size
        raise InputError(
            f"Rows {listing(involved.tolist())} of X (counting from 0) are the same point, but "
            "their y differs. For a random simulator, use StochasticKriging."
        )


def filled_variances(points: Points, unit: Tensor) -> Tensor:
    """Run variances in which unreplicated points have their neighbours'. `unit` is scaled X."""
    single = points.counts == 1
    if single.all() or not single.any():
        return points.run_variances
    known, freedom = points.run_variances[..., ~single, :], points.counts[~single] - 1
    borrowed = borrow_variances(unit[..., single, :], unit[..., ~single, :], known, freedom)
    return points.run_variances + sum_by_point(borrowed, single.nonzero()[:, 0], len(single))


def borrow_variances(targets: Tensor, X: Tensor, variances: Tensor, freedom: Tensor) -> Tensor:
    """Run variances (..., a, m) at `targets`, pooled from the points X with near ones first.

    Points weigh by their degrees of freedom over distance⁴. All are in the unit cube.
    """
    parts = []
    each = max(X.numel(), targets[..., :1, :].numel() * X.shape[-2])
    for part in chunks(targets.shape[-2], each, X.device):
        squared = (targets[..., part, None, :] - X[..., None, :, :]).square().sum(-1)
        weights = freedom / (squared + 1e-12).square()
        parts.append((weights / weights.sum(-1, keepdim=True)) @ variances)
    return torch.cat(parts, -2)
