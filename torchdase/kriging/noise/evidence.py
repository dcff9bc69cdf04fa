"""What each point's runs say about the dispersion φ, where a run's variance is φ · V(mean).

Stochastic Kriging and the analyses of any metamodel smooth this same evidence.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdase._data.observations import Points, Rows
from torchdase._data.skewness import unbiased_logs
from torchdase.metamodel.links import Link, RangeLink

# A point that says nothing about the dispersion has this many times the usual error variance.
_UNINFORMED = 10.0


def sample_dispersions(points: Points, link: Link) -> tuple[Tensor, Tensor]:
    """Each point's s²/V(ȳ), and whether that says anything; both are (..., n, m).

    Unlike s² itself, the ratio hardly moves with the luck of the point's mean. A point with a
    single run, or whose runs all lie at an end of the range, gets the average of the others.
    """
    expected = link.variance_function(points.means)
    informative = (expected > 0) & (points.counts[:, None] > 1)
    ratios = (points.run_variances / expected.where(informative, 1)).where(informative, 0)
    average = ratios.sum(-2, keepdim=True) / informative.sum(-2, keepdim=True).clamp_min(1)
    return ratios.where(informative, average), informative


class DispersionEvidence(NamedTuple):
    """Two estimates of φ at each point. All but X are (..., n, m).

    The first shows how φ varies between the points. The second sets its level, since against the
    fitted mean one large run counts in full, and against its own point's mean it cannot.
    """

    X: Tensor
    by_own_means: Tensor
    by_fitted_means: Tensor
    freedom: Tensor  # below 1 for a single run, of which the fit has taken a part
    is_informative: Tensor

    @classmethod
    def of(
        cls, points: Points, link: Link, fitted: Tensor, residual_shares: Tensor | None = None
    ) -> DispersionEvidence:
        """From the points' runs and their `fitted` means.

        A single run counts by its squared residual over its share, 1 − leverage. Without those
        shares, single runs are left out.
        """
        by_own_means, informative = sample_dispersions(points, link)
        expected = link.variance_function(fitted).clamp_min(1e-300)
        by_fitted_means = points.run_variances / expected
        if isinstance(link, RangeLink):
            # Against a small fitted mean, one event of a count would count far too much.
            by_fitted_means = by_own_means.where(link.is_discrete, by_fitted_means)
        freedom = (points.counts[:, None] - 1).expand_as(by_own_means)
        evidence = cls(points.X, by_own_means, by_fitted_means, freedom, informative)
        if residual_shares is None:
            return evidence.take(points.counts > 1)
        shares, single = residual_shares.clamp_min(1e-6), freedom == 0
        squares = (points.means - fitted).square() / shares / expected
        return cls(
            points.X,
            squares.where(single, by_own_means),
            squares.where(single, by_fitted_means),
            shares.where(single, freedom),
            informative | single,
        )

    def take(self, index: Tensor | list[int]) -> DispersionEvidence:
        """At some of the points."""
        return DispersionEvidence(*(field[..., index, :] for field in self))

    def logs(self, like: Rows, skewness: Tensor) -> Rows:
        """The estimates of log φ without their bias, as rows whose noise is their error."""
        logs, errors = unbiased_logs(self.by_own_means, self.freedom.clamp_min(1), skewness)
        errors = errors / self.freedom.clamp_max(1)
        return noise_rows(
            like, self.X, logs, errors.where(self.is_informative, _UNINFORMED * errors)
        )

    def level(self, log_dispersions: Tensor) -> Tensor:
        """(..., 1, m): the shift that makes a model's values at the points right on average."""
        weights = self.freedom * self.is_informative
        ratios = self.by_fitted_means / log_dispersions.exp().clamp_min(1e-300)
        level = (weights * ratios).sum(-2, keepdim=True) / weights.sum(-2, keepdim=True)
        # Runs that never differ keep the tiny dispersion that their logarithms were given.
        return torch.where(level > 0, level, 1).log()


def noise_rows(like: Rows, X: Tensor, values: Tensor, variances: Tensor) -> Rows:
    """Estimates (..., n, m) of something about the noise, with the variances of their errors."""
    outputs = replace(like.outputs, flat=False)
    return Rows(like.inputs, outputs, X, values, noise=variances.expand_as(values))
