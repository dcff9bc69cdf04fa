"""The variance of each point's mean on the scale of the fit, which Kriging takes as known.

For m runs it is φ(x) · W(η) / m. The link gives the variance function W, which is 1 for the
identity. The dispersion φ is 1 for a flag, and otherwise comes from the replications: as each
point's own, or smoothed by the model in `dispersion`. Results are (..., n, m).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchdase._data import observations
from torchdase._data.observations import Points, Rows
from torchdase.kriging.linearization import Linearization
from torchdase.kriging.noise.evidence import sample_dispersions
from torchdase.kriging.options import Options
from torchdase.kriging.scaling import UnitCube
from torchdase.metamodel.links import RangeLink

# From points (..., a, k) to the logarithm of the dispersion there, (..., a, m).
LogDispersion = Callable[[Tensor], Tensor]


def sample_noise(points: Points, rows: Rows) -> Tensor:
    """Each mean's variance by its own runs, or by its neighbours' if it has a single run."""
    unit = UnitCube.around(rows.inputs, points.X)(points.X)
    return observations.filled_variances(points, unit) / points.counts[:, None]


def noise_without_link(
    rows: Rows, points: Points, options: Options, log_dispersion: LogDispersion | None
) -> Tensor:
    if rows.noise is not None:
        return rows.noise
    if log_dispersion is not None:
        return log_dispersion(points.X).exp() / points.counts[:, None]
    return sample_noise(points, rows) if options.random else torch.zeros_like(points.means)


def noise_with_link(
    linearization: Linearization, options: Options, log_dispersion: LogDispersion | None
) -> Tensor:
    link, rows, points = linearization.link, linearization.rows, linearization.points
    counts = points.counts[:, None]
    # Single runs that are made of events have Poisson's variance. The nugget takes any more.
    of_events = link.event_size * link.width / linearization.slopes / counts
    if rows.noise is not None:
        known = rows.noise / linearization.slopes.square()
        return known.where(known > 0, of_events)
    dispersions = sample_dispersions(points, link)[0] * (counts > 1)
    noise = sample_noise(replace(points, run_variances=dispersions), rows)
    if log_dispersion is not None:
        noise = (log_dispersion(points.X).exp() / counts).where(is_smoothed(link, options), noise)
    is_estimated = noise.any(-2, keepdim=True) & ~link.is_flag
    noise = (noise * linearization.latent_variance_function).where(is_estimated, of_events)
    # Runs without an event show only that the mean is below an event's size, however small the
    # noise is elsewhere.
    return noise.where(link.contains(points.means, strictly=True), noise.maximum(of_events))


def is_smoothed(link: RangeLink, options: Options) -> Tensor:
    """(..., 1, m): which outputs take their dispersion from a model of it.

    Noise that calls for a link is skewed, so its sample variances are too erratic to stand alone.
    """
    if options.noise != "sample":
        return ~link.is_flag
    return ~(link.is_flag | link.is_identity | options.textbook_noise)
