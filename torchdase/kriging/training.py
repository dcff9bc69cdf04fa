"""The runs as Kriging's linear system has them.

As in BoTorch, several outputs are the last batch dimension. A *member* is one output of one batch
element, and has its own parameters.

With a link, the rows and points are working responses, so they and everything that is computed from
them are on the link's scale. Only what is called "given" is in the outputs' own units.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._data import observations, replications
from torchdase._data.observations import Points, Rows
from torchdase._data.skewness import Skewness
from torchdase._numerics.devices import chunks, grad_mode
from torchdase.errors import InputError
from torchdase.kriging.correlations import Family
from torchdase.kriging.fitting.likelihood import Samples
from torchdase.kriging.fitting.priors import with_prior_under_noise, with_priors_for_events
from torchdase.kriging.fitting.search import Search
from torchdase.kriging.linearization import Linearization
from torchdase.kriging.noise.variances import LogDispersion, noise_with_link, noise_without_link
from torchdase.kriging.options import NO_NUGGET, Options
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.scaling import Trend, UnitCube
from torchdase.kriging.variants import inducing
from torchdase.kriging.variants.gradient_enhanced import ObservedGradients, WithGradients
from torchdase.metamodel.links import IDENTITY, Link, RangeLink
from torchdase.metamodel.observations import Observations
from torchdase.metamodel.shapes import ShapeConstraint

# Exact Kriging refuses more rows than this, whose matrices would take gigabytes.
MAX_POINTS = 10_000


class Scaling(NamedTuple):
    input_offset: Tensor  # (..., 1, features)
    input_factor: Tensor
    output_offset: Tensor  # (..., 1, outputs)
    output_scale: Tensor


def by_output(values: Tensor) -> Tensor:
    """Values (..., n, outputs) as (*members, n)."""
    return values.mT if values.shape[-1] > 1 else values.squeeze(-1)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    rows: Rows
    points: Points
    options: Options
    trend: Trend
    noise: Tensor  # (*members, n): the known variance of each mean
    noise_correlation: Tensor | None  # (..., m, n, n), with zeros on the diagonal
    gradients: ObservedGradients | None
    inducing: Tensor | None  # the indices of the inducing points
    linearization: Linearization | None = None  # unless every output's link is the identity

    @classmethod
    @grad_mode(True)
    def of(
        cls,
        rows: Rows,
        options: Options,
        scaling: Scaling | None = None,
        log_dispersion: LogDispersion | None = None,
        link: RangeLink | None = None,
        latent: Tensor | None = None,
    ) -> TrainingSet:
        """From the given rows.

        `log_dispersion` stands in for the sample variances. A `link` is linearised at the points'
        `latent` values (..., n, m), or by default at their own means.
        """
        points, linearization = distinct_points(rows, options), None
        _check_size(rows, points, options)
        if link is None:
            noise = noise_without_link(rows, points, options, log_dispersion)
        else:
            linearization = Linearization.at(link, rows, points, latent)
            noise = noise_with_link(linearization, options, log_dispersion)
            rows, points = linearization.working_rows(), linearization.working_points()
        y, several = by_output(points.means), len(rows.outputs.names) > 1
        X, noise = points.X.unsqueeze(-3) if several else points.X, by_output(noise).expand_as(y)
        if scaling is None:
            trend = Trend.around(options.trend, UnitCube.around(rows.inputs, X), X, y, noise)
        else:
            ends = (part.unsqueeze(-3) if several else part for part in scaling[:2])
            offset, scale = (by_output(part)[..., 0].expand(y.shape[:-1]) for part in scaling[2:])
            trend = Trend.around(options.trend, UnitCube(rows.inputs, *ends), X, y, noise)
            trend = replace(trend, offset=offset, scale=scale)
        correlation, gradients, chosen = rows.noise_correlation, None, None
        if options.crn and rows.noise is None:
            correlation = replications.noise_correlations(rows, points)
            if options.capped_crn:
                correlation = correlation * _caps(noise if several else noise[..., None, :])
        if rows.gradients is not None:
            gradients = ObservedGradients.of(rows.gradients, points, trend)
        if options.inducing_points is not None and options.inducing_points < y.shape[-1]:
            chosen = inducing.choose(trend.cube(X.detach()), options.inducing_points)
        return cls(
            rows, points, options, trend, noise, correlation, gradients, chosen, linearization
        )

    @property
    def observations(self) -> Observations:
        """The runs as they were given."""
        rows = self.given_rows
        return Observations(
            rows, self.given_points, rows.inputs, self.options.quantile, link=self.link
        )

    @property
    def given_rows(self) -> Rows:
        return self.rows if self.linearization is None else self.linearization.rows

    @property
    def given_points(self) -> Points:
        return self.points if self.linearization is None else self.linearization.points

    @property
    def range_link(self) -> RangeLink | None:
        """The link, unless it is the identity for every output."""
        return None if self.linearization is None else self.linearization.link

    @property
    def link(self) -> Link:
        return self.range_link or IDENTITY

    @property
    def latent(self) -> Tensor:
        """(..., n, m): where the link is linearised."""
        return self.points.means if self.linearization is None else self.linearization.latent

    @property
    def is_scored(self) -> Tensor:
        """(..., 1, m): which outputs have both a link and noise, and so need Fisher scoring."""
        is_noisy = self.outputs_last(self.noise.any(-1, keepdim=True)) | bool(self.options.nugget)
        link = self.range_link
        return is_noisy & (False if link is None else ~link.is_identity)

    @property
    def shape(self) -> ShapeConstraint | None:
        """The known shape, unless it consists of bounds that the link already keeps."""
        shape, link = self.options.shape, self.range_link
        if shape is None or link is None or any(shape.signs):
            return shape
        keeps_low = shape.low is None or bool((link.low >= shape.low).all())
        keeps_high = shape.high is None or bool((link.high <= shape.high).all())
        return None if keeps_low and keeps_high else shape

    @property
    def device(self) -> torch.device:
        return self.noise.device

    @property
    def members(self) -> torch.Size:
        return self.noise.shape[:-1]

    @property
    def num_outputs(self) -> int:
        return len(self.rows.outputs.names)

    @property
    def y(self) -> Tensor:
        """(*members, n), not standardised."""
        return by_output(self.points.means)

    @property
    def families(self) -> tuple[Family, ...]:
        families = self.options.families
        return families if self.gradients is None else (*(WithGradients(f.name) for f in families),)

    @property
    def has_runs(self) -> bool:
        """Whether there are replications to resample."""
        return self.observations.has_runs and bool(self.noise.any())

    @property
    def skewness(self) -> Skewness:
        """Of the noise behind the means. A quantile's error is taken for symmetric."""
        pooled = self.rows.noise is None and self.options.quantile is None
        rows = self.rows if pooled else self.rows_of_means()
        return Skewness.of(rows, self.points, self.options.crn)

    def takes(self, y: Tensor) -> bool:
        """Whether further outputs (..., a, m) lie where the link is defined."""
        if (link := self.range_link) is None:
            return True
        inside = link.contains(y).where(self.is_scored, link.contains(y, strictly=True))
        return bool(inside.all())

    def check_plain(self, user: str) -> None:
        if self.gradients is not None or self.inducing is not None:
            raise InputError(f"{user} needs an exact model without gradients.")

    def add_output_dim(self, X: Tensor) -> Tensor:
        """Give points (..., a, k) a batch dimension for the outputs, if there are several."""
        return X.unsqueeze(-3) if self.num_outputs > 1 else X

    def drop_output_dim(self, X: Tensor) -> Tensor:
        return X.select(-3, 0) if self.num_outputs > 1 else X

    def outputs_last(self, values: Tensor) -> Tensor:
        """Values (*members, a) as (..., a, outputs)."""
        return values.mT if self.num_outputs > 1 else values.unsqueeze(-1)

    def in_output_units(self, latent: Tensor) -> Tensor:
        """The means (..., *members, a) that have these latent values."""
        if self.linearization is None:
            return latent
        return by_output(self.link.inverse(self.outputs_last(latent)))

    def gradients_by_output(self, values: Tensor) -> Tensor:
        """Values (*members, a, k) as (..., a, outputs, k)."""
        return values.transpose(-3, -2) if self.num_outputs > 1 else values.unsqueeze(-2)

    def chunks_of(self, X: Tensor, weight: int = 1) -> Iterator[Tensor]:
        """Points (..., a, k), a bounded number at a time."""
        members = torch.broadcast_shapes(self.add_output_dim(X).shape[:-2], self.members).numel()
        # Very few points at a time would leave a large model's solves bound by memory.
        each = members * min(self.noise.shape[-1], 1024) * weight
        return (X[..., part, :] for part in chunks(X.shape[-2], each, self.device))

    def scaling(self) -> Scaling:
        cube, trend = self.trend.cube, self.trend
        outputs = (self.outputs_last(part[..., None]) for part in (trend.offset, trend.scale))
        return Scaling(*map(self.drop_output_dim, (cube.offset, cube.factor)), *outputs)

    def rows_of_means(self) -> Rows:
        """The distinct points, with the noise that the model gives them."""
        return Rows(
            self.rows.inputs,
            self.rows.outputs,
            self.points.X,
            self.points.means,
            self.points.counts,
            noise=self.outputs_last(self.noise),
            gradients=self.gradients.values if self.gradients else None,
            noise_correlation=self.noise_correlation,
        )

    def given_rows_of_means(self) -> Rows:
        """The same in the outputs' own units."""
        rows = self.rows_of_means()
        if self.linearization is None:
            return rows
        slopes, gradients = self.linearization.slopes, rows.gradients
        return replace(
            rows,
            y=self.given_points.means,
            noise=self.outputs_last(self.noise) * slopes.square(),
            gradients=None if gradients is None else gradients * slopes[..., None],
        )

    def design(self) -> tuple[Tensor, Tensor]:
        """The scaled points and their trend basis, without repeats over the batch."""
        X, trend = self.add_output_dim(self.points.X), self.trend
        unit = trend.cube(X)
        basis = trend.basis(X).expand(*unit.shape[:-1], -1)
        return self.gradients.design(X, unit, basis, trend) if self.gradients else (unit, basis)

    def targets(self) -> Tensor:
        """(*members, rows of the design), standardised."""
        y, X = self.trend.standardize(self.y), self.add_output_dim(self.points.X)
        return torch.cat([y, self.gradients.targets(X, self.trend)], -1) if self.gradients else y

    def scaled_noise(self) -> tuple[Tensor, Tensor | None]:
        """The known noise of the design's rows, standardised, and its correlations."""
        noise, correlation = (
            self.noise / self.trend.scale[..., None].square(),
            self.noise_correlation,
        )
        if self.gradients is not None:
            noise = torch.nn.functional.pad(noise, (0, len(self.gradients.point)))
        if correlation is None or not noise.any():
            return noise, None
        return noise, correlation if self.num_outputs > 1 else correlation.squeeze(-3)

    @grad_mode(False)
    def samples(self) -> Samples:
        """As the fitter takes them, with the members in one dimension."""
        (unit, basis), (noise, correlation) = self.design(), self.scaled_noise()
        n, batch = unit.shape[-2], unit.shape[:-2]
        design = torch.arange(batch.numel(), device=self.device).view(batch).expand(self.members)
        if correlation is not None:
            correlation = correlation.detach().expand(*self.members, n, n).reshape(-1, n, n)
        return Samples(
            unit.reshape(batch.numel(), n, -1),
            basis.reshape(batch.numel(), n, -1),
            design.reshape(-1),
            self.targets().reshape(-1, n),
            noise.reshape(-1, n) if noise.any() else None,
            correlation,
        )

    def box(self, profiled: bool) -> Search:
        """What the options allow, whatever was done to the modules."""
        factor, scale = (
            self.trend.cube.factor[..., 0, :].expand(*self.members, -1),
            self.trend.scale,
        )
        factor, scale = factor.reshape(-1, factor.shape[-1]), scale.reshape(-1, self.num_outputs)
        search = replace(self.options.search(factor, scale, profiled), families=self.families)
        if (link := self.range_link) is None or not link.event_size.any():
            return search
        if self.options.fits_nugget:
            # A flag's variance follows from its mean, which leaves nothing for a nugget.
            is_flag = by_output(link.is_flag).expand(*self.members, 1).flatten()
            for end in (search.lower, search.upper):
                Parameters.of(end).log_nugget.masked_fill_(is_flag, NO_NUGGET)
        features = 0 if self.options.user_kernel else factor.shape[-1]
        has_events = by_output(link.event_size > 0).expand(*self.members, 1).flatten()
        return with_priors_for_events(search, features, scale.flatten(), has_events)

    @grad_mode(False)
    def search(self) -> Search:
        """The box and the criterion of this set's fit."""
        return self.tracked_search()

    def tracked_search(self) -> Search:
        """The same, with a prior that autograd can follow back to the runs."""
        options, settings = self.options, self.options.settings
        free = options.process_variance.is_default and not (settings and settings.sets_scale)
        search = self.box(free and not self.noise.any())
        if settings is not None:
            return settings.restrict(search, self.trend.scale)
        # The settings that rule out a link ask for the textbook's estimate too.
        if not (options.random and self.noise.any()) or options.link_obstacle() is not None:
            return search
        n, features = self.noise.shape[-1], self.trend.cube.factor.shape[-1]
        means, noise = self.targets().reshape(-1, n), self.scaled_noise()[0].reshape(-1, n)
        return with_prior_under_noise(search, features, means, noise)


def _caps(noise: Tensor) -> Tensor:
    """(..., n, n): factors that leave two means the covariance ρ·min(vᵢ, vⱼ, median v).

    With the whole ρ√(vᵢvⱼ), a mean that rises with the noise looks like one lucky stream, and is
    smoothed away. The rest of the noise is weighed as independent; intervals have all of it.
    """
    noise = noise.clamp_min(1e-150)
    capped = noise.minimum(noise.quantile(0.5, -1, keepdim=True))
    shared = capped[..., None].minimum(capped[..., None, :])
    return shared / (noise[..., None] * noise[..., None, :]).sqrt()


def distinct_points(rows: Rows, options: Options) -> Points:
    if rows.noise is not None or (options.nugget is not None and not options.random):
        return observations.keep_apart(rows)
    if not options.random:
        observations.check_deterministic(rows)
    points, p = observations.pool(rows), options.quantile
    if p is None:
        return points
    variances = replications.quantile_variances(rows, points, p) * points.counts[:, None]
    return replace(points, means=replications.quantiles(rows, points, p), run_variances=variances)


def _check_size(rows: Rows, points: Points, options: Options) -> None:
    n = len(points.counts)
    if n < 2:
        raise InputError(f"Kriging needs at least 2 distinct points, and X has {n}.")
    size = n * (1 if rows.gradients is None else 1 + rows.X.shape[-1])
    if min(size, options.inducing_points or size) > MAX_POINTS:
        raise InputError(
            f"X has {size:,} distinct points{' and slopes' * (size > n)}, and exact Kriging takes "
            f"at most {MAX_POINTS:,}: these would need about {40 * size * size / 1e9:.0f} GB. Pass "
            "inducing_points=1000 for an approximation."
        )
