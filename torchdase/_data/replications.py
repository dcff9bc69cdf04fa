"""Resampling the replications of a random simulator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.stats
import torch
from torch import Tensor

from torchdase._data.observations import Points, Rows, sum_by_point
from torchdase._numerics.devices import as_float64, chunks, to_numpy
from torchdase.errors import InputError

# Mistaking independent runs for common random numbers costs precision, so ask for strong evidence.
_CRN_ALPHA = 1e-3


def stream_codes(rows: Rows, points: Points) -> np.ndarray:
    """A number from 0 for each run's random stream. Without labels, runs pair up in order."""
    if rows.streams is not None:
        return np.unique(to_numpy(rows.streams), return_inverse=True)[1]
    point = to_numpy(points.point_of_row)
    return pd.Series(point).groupby(point).cumcount().to_numpy(copy=True)


def has_common_random_numbers(rows: Rows, points: Points) -> bool:
    """What the streams' labels say, or else whether the r-th runs of the points move together."""
    codes, point = stream_codes(rows, points), to_numpy(points.point_of_row)
    if rows.streams is not None:
        return bool((pd.Series(point).groupby(codes).nunique() > 1).any())
    spread = points.run_variances.sqrt()[..., points.point_of_row, :]
    scores = to_numpy((_residuals(rows, points) / spread).nan_to_num(0, 0, 0).movedim(-2, 0))
    totals = pd.DataFrame(scores.reshape(len(codes), -1)).groupby(codes).sum().to_numpy()
    # Under independence the totals have a known covariance C, and their sum of squares is nearly
    # a scaled χ² with the same mean, tr C, and variance, 2 tr C².
    shared = np.bincount(codes, 1 / to_numpy(points.counts)[point])
    diagonal = np.bincount(codes) - shared
    trace = diagonal.sum()
    trace_of_square = diagonal @ diagonal + 2 * np.arange(len(shared)) @ shared**2
    statistics = (totals**2).sum(0) * trace / trace_of_square
    p_values = scipy.stats.chi2.sf(statistics, trace**2 / trace_of_square)
    return bool(p_values.min() * len(p_values) < _CRN_ALPHA)


def _residuals(rows: Rows, points: Points) -> Tensor:
    return rows.y - points.means[..., points.point_of_row, :]


def resample_runs(
    rows: Rows,
    points: Points,
    count: int,
    crn: bool,
    rng: np.random.Generator,
    variances: bool = True,
) -> Points:
    """`count` resamples with replacement: of each point's runs, or under CRN of whole streams.

    Residuals are stretched by √(m/(m − 1)), without which the resampled means of m runs would
    vary too little. A point with a single run keeps its value. Without `variances`, all the
    resamples keep the original ones.
    """
    index, n = points.point_of_row, len(points.counts)
    counts = points.counts[:, None]
    stretch = (counts / (counts - 1).clamp_min(1)).sqrt()
    residuals = _residuals(rows, points) * stretch[index]
    ordered = residuals.movedim(-2, 0)[index.argsort(stable=True)]
    # Picking from a vector is twice as fast as from a column.
    shape, ordered = ordered.shape[1:], ordered.flatten(1).squeeze(1)
    means, spreads = [], []
    for part in chunks(count, residuals.numel(), residuals.device):
        size: Tensor = counts
        if crn:
            weights = resample_counts(rows, points, part.stop - part.start, crn, rng)
            drawn, size = residuals, sum_by_point(weights, index, n)
            weighted = weights * residuals
        else:
            picks = _picks(to_numpy(index), part.stop - part.start, rng)
            picked = ordered.index_select(0, torch.as_tensor(picks, device=index.device).view(-1))
            drawn = weighted = picked.view(*picks.shape, *shape).movedim(1, -2)
        total = sum_by_point(weighted, index, n)
        means.append(points.means + total / counts)
        if variances:
            squares = sum_by_point(weighted * drawn, index, n)
            spread = (squares - total.square() / size).clamp_min(0) / (size - 1)
            spreads.append(torch.where(size > 1, spread, points.run_variances))
    run_variances = torch.cat(spreads) if variances else points.run_variances
    return replace(points, means=torch.cat(means), run_variances=run_variances)


def resample_counts(
    rows: Rows, points: Points, count: int, crn: bool, rng: np.random.Generator
) -> Tensor:
    """(count, ..., runs, 1): how often each run is in each resample."""
    # Runs are drawn within their point, and streams within one group of them all.
    if crn:
        unit = stream_codes(rows, points)
        drawn = _times_drawn(np.zeros(unit.max() + 1, dtype=int), count, rng)[:, unit]
    else:
        drawn = _times_drawn(to_numpy(points.point_of_row), count, rng)
    return as_float64(drawn, rows.y.device).view(count, *[1] * (rows.y.ndim - 2), -1, 1)


def _picks(group: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, items): for each item one of its group, by its place once sorted by group."""
    sizes = np.bincount(group)
    places = rng.random((count, len(group)))
    places *= sizes[group].astype(float)
    picks = places.astype(np.int32)
    picks += (sizes.cumsum() - sizes)[group].astype(np.int32)
    return picks


def _times_drawn(group: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, items): how often each item comes up when every group is drawn from anew."""
    picks = group.argsort(stable=True)[_picks(group, count, rng)]
    picks += len(group) * np.arange(count)[:, None]
    return np.bincount(picks.ravel(), minlength=picks.size).reshape(count, -1)


def redraw_variances(points: Points, count: int, rng: np.random.Generator) -> Points:
    """The sample variances of `count` new sets of normal runs."""
    shape = (count, *points.means.shape)
    freedom = to_numpy((points.counts - 1).clamp_min(1))[:, None]
    ratios = as_float64(rng.chisquare(freedom, shape) / freedom, points.means.device)
    return replace(points, run_variances=points.run_variances * ratios)


def stream_errors(rows: Rows, points: Points) -> Tensor:
    """(..., m, n, streams): a root of the means' covariance under common random numbers."""
    codes, n = stream_codes(rows, points), len(points.counts)
    if n * (codes.max() + 1) > 50_000_000:
        raise InputError("These runs have too many different streams to be common; pass crn=False.")
    cell = points.point_of_row * (codes.max() + 1) + torch.as_tensor(codes, device=rows.y.device)
    totals = sum_by_point(_residuals(rows, points), cell, n * int(codes.max() + 1))
    scale = (points.counts * (points.counts - 1).clamp_min(1)).sqrt()
    return totals.mT.unflatten(-1, (n, -1)) / scale[:, None]


def padded_runs(rows: Rows, points: Points) -> Tensor:
    """(..., n, most runs, m): each point's runs in the order of their streams, and then NaN."""
    point, counts = to_numpy(points.point_of_row), to_numpy(points.counts).astype(int)
    index = np.full((len(counts), counts.max()), len(point))
    index[np.arange(counts.max()) < counts[:, None]] = np.lexsort(
        (stream_codes(rows, points), point)
    )
    padded = torch.cat([rows.y, torch.full_like(rows.y[..., :1, :], torch.nan)], -2)
    return padded[..., torch.as_tensor(index, device=rows.y.device), :]


def complete_table(rows: Rows, points: Points, crn: bool, user: str) -> Tensor:
    """(..., n, runs, m), if all points have equally many runs, and under CRN the same streams."""
    counts = points.counts
    if (counts != counts[0]).any() or (crn and stream_codes(rows, points).max() + 1 != counts[0]):
        raise InputError(f"{user} needs the same replications at every point.")
    return padded_runs(rows, points)


def _quantile(table: Tensor, counts: Tensor, probability: float) -> Tensor:
    """Of padded runs, by the median-unbiased rule."""
    ordered, last = table.sort(-2).values, counts[:, None, None] - 1
    position = ((last + 4 / 3) * probability - 2 / 3).clamp_min(0).minimum(last)
    shape = (*ordered.shape[:-2], 1, ordered.shape[-1])
    below, above = (
        ordered.gather(-2, end.long().expand(shape)) for end in (position.floor(), position.ceil())
    )
    return below.lerp(above, position % 1).squeeze(-2)


def quantiles(rows: Rows, points: Points, probability: float) -> Tensor:
    """(..., n, m): each point's sample quantile."""
    return _quantile(padded_runs(rows, points), points.counts, probability)


def resample_quantiles(
    rows: Rows, points: Points, count: int, crn: bool, probability: float, rng: np.random.Generator
) -> Tensor:
    """(count, ..., n, m): the sample quantiles of runs that are drawn with replacement."""
    table = (
        complete_table(rows, points, True, "A quantile under CRN")
        if crn
        else padded_runs(rows, points)
    )
    counts, (n, most) = to_numpy(points.counts)[:, None], table.shape[-3:-1]
    picks = rng.random((count, 1 if crn else n, most)) * counts
    picks = np.where(np.arange(most) < counts, picks, most - 1).astype(int)
    index = torch.as_tensor(picks, device=table.device).view(
        count, *[1] * (table.ndim - 3), n, most, 1
    )
    return _quantile(table[None].take_along_dim(index, -2), points.counts, probability)


def noise_correlations(rows: Rows, points: Points) -> Tensor:
    """(..., m, n, n): between the points' means under common random numbers, off the diagonal.

    With few replications the sample correlations are erratic, and singular. They are shrunk towards
    their average by as much as their own sampling error accounts for their spread.
    """
    errors = stream_errors(rows, points)
    unit = errors / torch.linalg.vector_norm(errors, dim=-1, keepdim=True).clamp_min(1e-300)
    ones = replace(rows, y=torch.ones_like(rows.y[..., :1]))
    present = (stream_errors(ones, replace(points, means=0 * points.means[..., :1])) > 0).to(unit)
    present = present / present.sum(-1, keepdim=True).sqrt()
    off = 1 - torch.eye(len(points.counts), dtype=unit.dtype, device=unit.device)
    sample, overlap = unit @ unit.mT * off, present @ present.mT * off
    usable = overlap * (unit.any(-1, keepdim=True) & unit.any(-1)[..., None, :])

    def total(values: Tensor) -> Tensor:
        return values.sum((-2, -1), keepdim=True)

    target = (total(sample * usable) / total(usable.square()).clamp_min(1e-300)).clamp(
        0, 0.999
    ) * overlap
    freedom = (points.counts.median() - 1).clamp_min(1)
    error = total((usable > 0) * (1 - sample.square()).square()) / freedom
    least = 0.02 + 0.08 * (freedom < len(points.counts))
    shrinkage = (
        (error / total((usable > 0) * (sample - target).square()).clamp_min(1e-300))
        .clamp(max=1)
        .maximum(least)
    )
    return sample.lerp(target, shrinkage)


def quantile_variances(rows: Rows, points: Points, probability: float) -> Tensor:
    """(..., n, m): the exact bootstrap variance of each sample quantile, by Maritz and Jarrett."""
    ordered, counts = padded_runs(rows, points).sort(-2).values, to_numpy(points.counts)[:, None]
    edges = (np.arange(ordered.shape[-2] + 1) / counts).clip(max=1)
    shares = np.diff(
        scipy.stats.beta.cdf(edges, probability * (counts + 1), (1 - probability) * (counts + 1))
    )
    weights = as_float64(shares, ordered.device)[..., None]
    centred = (ordered - ordered[..., :1, :]).nan_to_num(0)
    mean = (weights * centred).sum(-2, keepdim=True)
    return (weights * (centred - mean).square()).sum(-2)
