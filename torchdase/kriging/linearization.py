"""The runs of an output with a link, as the working responses to which Kriging is fitted.

Each point's runs go through the link's tangent at that point's mean. As that map is linear, the
working responses keep the runs' replications, skewness and common random numbers, and all that
Kriging does with plain runs applies to them. A deterministic run is its own mean, so its working
response is just g(y).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdase._data.observations import Points, Rows
from torchdase.metamodel.links import RangeLink

# At the start, a mean at an end of the range is moved inside by this share of the least gap that
# was seen, as if half an event had occurred.
_HALF_EVENT = 0.5


@dataclass(frozen=True, eq=False)
class Linearization:
    link: RangeLink
    rows: Rows  # in the outputs' own units, like the points
    points: Points
    latent: Tensor  # (..., n, m): where each point's tangent touches the link

    @classmethod
    def at(
        cls, link: RangeLink, rows: Rows, points: Points, latent: Tensor | None
    ) -> Linearization:
        """Without latent values, the tangents are at the points' own means."""
        if latent is None:
            latent = link(_inside_range(link, points.means.detach(), points.counts))
        return cls(link, rows, points, latent.masked_fill(link.is_identity, 0))

    @property
    def slopes(self) -> Tensor:
        """(..., n, m): h′ at each point."""
        return self.link.slope(self.latent)

    @property
    def latent_variance_function(self) -> Tensor:
        """(..., n, m): the variance of a run's working response, over the dispersion."""
        return self.link.latent_variance_function(self.latent)

    @property
    def has_mode(self) -> Tensor:
        """(..., 1, m): False if every run lies at the same end, so that the mode is infinite."""
        means = self.points.means
        return self.link.contains(means[..., :1, :], strictly=True) | ~_all_equal(means)

    def working_points(self) -> Points:
        return replace(
            self.points,
            means=self.link.working_response(self.points.means, self.latent),
            run_variances=self.points.run_variances / self.slopes.square(),
        )

    def working_rows(self) -> Rows:
        rows, latent = self.rows, self.latent[..., self.points.point_of_row, :]
        slopes = self.link.slope(latent)

        def divided(values: Tensor | None, divisor: Tensor) -> Tensor | None:
            return None if values is None else values / divisor

        return replace(
            rows,
            y=self.link.working_response(rows.y, latent),
            run_variances=divided(rows.run_variances, slopes.square()),
            noise=divided(rows.noise, slopes.square()),
            gradients=divided(rows.gradients, slopes[..., None]),
        )

    def means_of(self, working: Tensor) -> Tensor:
        """The points' means (..., n, m) that have these working responses."""
        means = self.link.inverse(self.latent) + self.slopes * (working - self.latent)
        return self.link.clamp(means)

    def with_targets(self, rows: Rows, are_working: bool, is_scored: Tensor) -> tuple[Rows, Tensor]:
        """Rows for targets that a user put into the GPyTorch model, and where to linearise them.

        The `rows` come with their noise on the link's scale. So is their y, if they `are_working`
        responses. Both are returned in the outputs' own units. An output that `is_scored`, which is
        one fitted by Fisher scoring, keeps its tangents for working responses.
        """
        link, y = self.link, rows.y
        if are_working:
            latent = self.latent.where(is_scored, y)
            y = link.inverse(latent) + link.slope(latent) * (y - latent)
        else:
            latent = link(_inside_range(link, y.detach(), self.points.counts))
        noise = None if rows.noise is None else rows.noise * link.slope(latent).square()
        return replace(rows, y=y, noise=noise), latent


def _all_equal(means: Tensor) -> Tensor:
    return (means == means[..., :1, :]).all(-2, keepdim=True)


def _inside_range(link: RangeLink, means: Tensor, counts: Tensor) -> Tensor:
    """The means (..., n, m), with those at an end of the range moved a little inside."""
    gaps = torch.minimum(means - link.low, link.high - means)
    least_gap = gaps.where(gaps > 0, torch.inf).amin(-2, keepdim=True)
    # If all the means lie at the ends, they are single flags, or no run had an event at all.
    without_gaps = link.width / torch.where(_all_equal(means), counts.sum(), 2)
    margin = _HALF_EVENT * least_gap.where(least_gap.isfinite(), without_gaps)
    return means.clamp(link.low + margin, link.high - margin)
