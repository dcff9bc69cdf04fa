"""Link functions, as in a generalised linear model: what is smooth is η = g(μ), for the mean μ.

A link g maps the range in which an output can lie onto the whole line:

    no end        g(μ) = μ                                    the identity
    a lower end   g(μ) = log(μ − low)                         the logarithm
    an upper end  g(μ) = −log(high − μ)                       its mirror image
    both          g(μ) = log(μ − low) − log(high − μ)         the logit

Its inverse is h, so μ = h(η), and η is called the latent value. Near an end the noise must vanish
too, so a run's variance is a dispersion φ times the variance function V = h′² · W. With
u = h′ / (high − low) for the logit and u = h′ otherwise, W = u^(power − 2):

    power 1   V = μ for counts, and μ(1 − μ) for a flag
    power 2   V = μ², which is a constant coefficient of variation

Fitting g of the runs would give something like their median. A model of their mean is instead
fitted to the working response η + (y − μ)/h′, which is linear in y and has the variance φW.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, map_tensors, to_numpy

LinkName = Literal["identity", "log", "logit"]

# Latent values are cut off here, where the squares of their exponentials are still finite.
_LARGEST_LATENT = 300.0
# Gauss and Hermite's rule for an expectation over a normal error. Its last node, at 5.5 deviations,
# also keeps a variance finite where the logarithm is all but unknown.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class Link:
    """The identity for every output, which costs nothing. Values are (..., points, outputs)."""

    def __call__(self, mean: Tensor) -> Tensor:
        """g(μ)."""
        return mean

    def inverse(self, latent: Tensor) -> Tensor:
        """h(η)."""
        return latent

    def slope(self, latent: Tensor) -> Tensor:
        """h′(η), which is positive."""
        return torch.ones_like(latent)

    def latent_variance_function(self, latent: Tensor) -> Tensor:
        """W(η)."""
        return torch.ones_like(latent)

    def moments(self, latent: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate h(η), and its mean squared error for a normal error in η."""
        return latent, variance

    def clamp(self, values: Tensor) -> Tensor:
        """The nearest values that the outputs can take."""
        return values

    def range_of(self, output: int) -> tuple[float, float]:
        """The least and the greatest value of an output, for a model without batch dimensions."""
        return -math.inf, math.inf

    def variance_function(self, mean: Tensor) -> Tensor:
        """V(μ)."""
        return torch.ones_like(mean)


IDENTITY = Link()


@dataclass(frozen=True, eq=False)
class RangeLink(Link):
    """A link for each output and batch member. The fields are (..., 1, outputs)."""

    low: Tensor  # −∞ if there is no such end
    high: Tensor
    power: Tensor
    is_discrete: Tensor  # whether runs are counts, or with two ends either `low` or `high`
    # Runs that lie exactly at an end are those without any event. This is the size of one event,
    # over the width: 1 for flags and counts, and 0 for an output that never reaches an end.
    event_size: Tensor

    @classmethod
    def continuous(cls, low: Tensor, high: Tensor) -> RangeLink:
        """For outputs that never reach these ends, and have a constant coefficient of variation."""
        zeros = torch.zeros_like(low)
        return cls(low, high, zeros + 2, zeros > 0, zeros)

    @classmethod
    def of_flag(cls, device: torch.device) -> RangeLink:
        """For one output of zeros and ones."""
        one = as_float64([[1]], device)
        return cls(0 * one, one, one, one > 0, one)

    @property
    def is_identity(self) -> Tensor:
        return self.low.isinf() & self.high.isinf()

    @property
    def is_logit(self) -> Tensor:
        return self.low.isfinite() & self.high.isfinite()

    @property
    def is_flag(self) -> Tensor:
        return self.is_discrete & self.is_logit

    @property
    def width(self) -> Tensor:
        """The distance between a logit's ends, and 1 for another link."""
        return (self.high - self.low).where(self.is_logit, 1)

    def names(self) -> np.ndarray:
        """Each one's `LinkName`."""
        ends = to_numpy(self.low.isfinite().long() + self.high.isfinite().long())
        return np.array(["identity", "log", "logit"])[ends]

    def where(self, kept: Tensor) -> RangeLink:
        """This link for the outputs that are `kept`, and the identity for the others."""
        return RangeLink(
            self.low.where(kept, -torch.inf),
            self.high.where(kept, torch.inf),
            self.power,
            self.is_discrete & kept,
            self.event_size * kept,
        )

    def or_none(self, kept: Tensor) -> RangeLink | None:
        """The same, or None if no output keeps its link."""
        return self.where(kept) if kept.any() else None

    def of_outputs(self, index: list[int]) -> RangeLink:
        return map_tensors(self, lambda field: field[..., index])

    def _gaps(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The distances to the lower and to the upper end, with 1 in place of a missing end."""
        above = (mean - self.low.nan_to_num(0, 0, 0)).where(self.low.isfinite(), 1)
        below = (self.high.nan_to_num(0, 0, 0) - mean).where(self.high.isfinite(), 1)
        return above, below

    def _log_gaps(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithms of those distances over the width, which keep their digits near an end."""
        latent = latent.clamp(-_LARGEST_LATENT, _LARGEST_LATENT)
        logsigmoid = torch.nn.functional.logsigmoid
        above = logsigmoid(latent).where(self.is_logit, latent * self.low.isfinite())
        below = logsigmoid(-latent).where(self.is_logit, -latent * self.high.isfinite())
        return above, below

    def __call__(self, mean: Tensor) -> Tensor:
        """g(μ), which is infinite at an end and beyond it."""
        above, below = (gap.clamp_min(0).log() for gap in self._gaps(mean))
        return mean.where(self.is_identity, above - below)

    def inverse(self, latent: Tensor) -> Tensor:
        above, below = (self.width * gap.exp() for gap in self._log_gaps(latent))
        from_low = self.low.nan_to_num(0, 0, 0) + above
        from_high = self.high.nan_to_num(0, 0, 0) - below
        nearer_low = self.high.isinf() | (self.is_logit & (latent < 0))
        return latent.where(self.is_identity, from_low.where(nearer_low, from_high))

    def slope(self, latent: Tensor) -> Tensor:
        above, below = self._log_gaps(latent)
        return self.width * (above + below).exp()

    def curvature(self, latent: Tensor) -> Tensor:
        """h″(η) / h′(η)."""
        side = self.low.isfinite().to(latent) - self.high.isfinite().to(latent)
        return (-latent / 2).tanh().where(self.is_logit, side)

    def latent_variance_function(self, latent: Tensor) -> Tensor:
        above, below = self._log_gaps(latent)
        return ((self.power - 2) * (above + below)).exp()

    def variance_function(self, mean: Tensor) -> Tensor:
        above, below = (gap.clamp_min(0) / self.width for gap in self._gaps(mean))
        return self.width.square() * (above * below) ** self.power

    def moments(self, latent: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.inverse(latent)
        std = variance.clamp_min(1e-300).sqrt()
        nodes = as_float64(_NODES, latent.device).view(-1, *[1] * mean.ndim)
        weights = as_float64(_NODE_WEIGHTS / _NODE_WEIGHTS.sum(), latent.device).view_as(nodes)
        errors = self.inverse(latent + nodes * std) - mean
        return mean, variance.where(self.is_identity, (weights * errors.square()).sum(0))

    def clamp(self, values: Tensor) -> Tensor:
        return values.clamp(self.low, self.high)

    def range_of(self, output: int) -> tuple[float, float]:
        return float(self.low[0, output]), float(self.high[0, output])

    def contains(self, values: Tensor, strictly: bool = False) -> Tensor:
        """Whether each value lies in its output's range, or `strictly` between its ends."""
        if strictly:
            return (self.low < values) & (values < self.high)
        return (self.low <= values) & (values <= self.high)

    def working_response(self, y: Tensor, latent: Tensor) -> Tensor:
        """η + (y − h(η)) / h′(η): the tangent of g at the mean h(η), applied to the runs y."""
        return y.where(self.is_identity, latent + (y - self.inverse(latent)) / self.slope(latent))
