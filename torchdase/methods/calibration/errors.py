"""How the measurements differ from the simulator's expected values at the true parameters.

Their covariance is S = D C D + FF′:

    D   each value's standard error, given or estimated for its output
    C   the identity, or exp(−|t − t′| / τ) along a curve if the errors are autocorrelated
    F   a few columns: the noise of a random run, and the simulator's discrepancy

The discrepancy is a Gaussian process over time and conditions for each output (Kennedy and O'Hagan,
2001). What is unknown about S is `x` (..., 4, outputs): the logarithms of the error, of τ, and of
the discrepancy's size and lengthscale. `error_estimation` finds it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase.kriging.correlations import FAMILIES
from torchdase.methods.calibration.emulator import Emulator
from torchdase.methods.calibration.values import Values

# The rows of x. The error is relative to the output's root mean square residual, and τ is in
# typical steps of time. The discrepancy's size is relative to the error, and its lengthscale to the
# range that was measured.
_ERROR, _TAU, _SIZE, _LENGTHSCALE = range(4)
# The discrepancy is represented by its values at so many points of an output.
_KNOTS = 24
# Beside a random run's noise, an output needs so many values for an error to be estimated too.
_VALUES_BESIDE_NOISE = 10


class Assumptions(NamedTuple):
    """See `Calibration` for each."""

    discrepancy: bool
    autocorrelated: bool
    measured_runs: float | None


@dataclass(frozen=True)
class ErrorModel:
    """Near the parameters for which the `simulated` values (values,) are expected."""

    emulator: Emulator
    assumptions: Assumptions
    simulated: Tensor

    @property
    def values(self) -> Values:
        return self.emulator.values

    def _tensor(self, numbers: np.ndarray) -> Tensor:
        return as_float64(numbers, self.simulated.device)

    @cached_property
    def _output(self) -> Tensor:
        return torch.as_tensor(self.values.output, device=self.simulated.device)

    @cached_property
    def residuals(self) -> Tensor:
        return self._tensor(self.values.measured) - self.simulated

    @cached_property
    def has_run_noise(self) -> np.ndarray:
        """Which values vary as the simulator's runs do. A given error is otherwise all there is."""
        is_asked = self.assumptions.measured_runs is not None
        return self.emulator.is_random & (is_asked | ~self.values.has_error)

    @cached_property
    def is_estimated(self) -> np.ndarray:
        """Which values have an error that is estimated."""
        values = self.values
        is_long = np.bincount(values.output)[values.output] >= _VALUES_BESIDE_NOISE
        return ~values.has_error & (is_long | ~self.has_run_noise)

    @cached_property
    def _noise_scores(self) -> tuple[Tensor, Tensor]:
        """A run's standard deviations over the link's slopes, and a root of its correlation."""
        root = self.emulator.noise_root[self.emulator.relevance > 0]
        stds = root.norm(dim=0)
        return stds, root / stds.clamp_min(1e-300)

    @cached_property
    def _shrinkage(self) -> Tensor:
        """The share by which that correlation is shrunk towards none (Schäfer and Strimmer, 2005).

        With few runs for many slots, it would be too sure of some directions. The share is the
        sampling variance of the correlations over their sum of squares.
        """
        stds, scores = self._noise_scores
        squares = (scores @ scores.T).square().sum() - (stds > 0).sum()
        products = scores.square().sum(1).square().sum() - scores.pow(4).sum()
        variances = products - squares / len(scores)
        return (variances / squares.clamp_min(1e-12)).clamp(1 / len(scores), 1)

    @property
    def noise_directions(self) -> float:
        """In about how many directions S rests on the runs' sample covariance."""
        slots = len(np.unique(self.values.slot[self.has_run_noise]))
        return slots and min(slots, len(self.emulator.y)) * float(1 - self._shrinkage)

    @cached_property
    def _run_noise(self) -> tuple[Tensor, Tensor]:
        """The variance that is each value's own, and columns for what one run's values share."""
        values = self.values
        if not self.has_run_noise.any():
            return torch.zeros_like(self.simulated), self.simulated.new_empty(len(values), 0)
        stds, scores = self._noise_scores
        slots = torch.as_tensor(values.slot, device=stds.device)
        runs = values.counts * (self.assumptions.measured_runs or 1)
        sizes = self.emulator.link.at(slots).slopes(self.simulated) * stds[slots]
        sizes = sizes * self._tensor(self.has_run_noise / np.sqrt(runs))
        if len(stds) == 1:
            return sizes.square(), sizes.new_empty(len(values), 0)
        root = torch.linalg.qr(scores, "r")[1][:, slots].T
        shared = root * sizes[:, None] * (1 - self._shrinkage).sqrt()
        is_in = self._tensor(values.experiment[:, None] == np.unique(values.experiment))
        return self._shrinkage * sizes.square(), (shared[:, None] * is_in[..., None]).flatten(1)

    @cached_property
    def _known_variances(self) -> Tensor:
        values = self.values
        given = values.given_errors(to_numpy(self.simulated))
        known = np.where(values.has_error, given, values.least_errors)
        return self._tensor(known**2) + self._run_noise[0]

    @cached_property
    def _typical_residuals(self) -> Tensor:
        """(values,): the root mean square of a single measurement's in each one's output."""
        values, residuals = self.values, to_numpy(self.residuals)
        squares = values.by_output(values.counts * residuals**2 + values.scatter)
        return self._tensor(np.sqrt(squares / values.by_output(values.counts)))

    def estimated_errors(self, x: Tensor) -> Tensor:
        """(..., values): of a single measurement, or 0 where none is estimated."""
        errors = self._typical_residuals * x[..., _ERROR, self._output].exp()
        return errors * self._tensor(self.is_estimated)

    def standard_errors(self, x: Tensor) -> Tensor:
        """(..., values): D."""
        estimated = self.estimated_errors(x).square() / self._tensor(self.values.counts)
        return (self._known_variances + estimated).sqrt()

    def total_errors(self, x: Tensor) -> Tensor:
        """(values,): with a run's shared noise, but no discrepancy, for x (1, 4, outputs)."""
        return self.standard_errors(x[0]).hypot(self._run_noise[1].norm(dim=1))

    @cached_property
    def _gaps(self) -> Tensor:
        """(values,): the typical steps of time since the value before, or a great many."""
        values = self.values
        gaps = np.where(values.follows, np.diff(values.time, prepend=0), np.nan)
        for index in np.unique(values.output[values.follows]):
            gaps[values.output == index] /= np.nanmedian(gaps[values.output == index])
        return self._tensor(np.nan_to_num(gaps, nan=1e12))

    def _decorrelated(self, x: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """W times the columns (..., values, ·) for a W with W D C D W′ = I, and −log |W|.

        Under an exponential correlation each error depends on only the one before.
        """
        errors = self.standard_errors(x)
        columns, log_determinant = columns / errors[..., None], errors.log().sum(-1)
        if not self.assumptions.autocorrelated:
            return columns, log_determinant
        lags = self._gaps / x[..., _TAU, self._output].exp()
        carried, fresh = (-lags).exp(), (-(-2 * lags).expm1()).sqrt()
        columns = (columns - carried[..., None] * columns.roll(1, -2)) / fresh[..., None]
        return columns, log_determinant + fresh.log().sum(-1)

    @cached_property
    def _places(self) -> list[tuple[Tensor, Tensor]]:
        """For each output: its values' times and conditions from 0 to 1, and knots among them."""
        values, places = self.values, []
        conditions = to_numpy(self.emulator.experiments)[values.experiment]
        for index in range(len(values.outputs)):
            points = np.column_stack([values.time, conditions])[values.output == index]
            points = (points - points.min(0)) / np.where(
                np.ptp(points, 0) > 0, np.ptp(points, 0), 1
            )
            gaps, knots = np.full(len(points), np.inf), []
            for _ in range(min(_KNOTS, len(points))):
                knots.append(gaps.argmax())
                gaps = np.minimum(gaps, np.linalg.norm(points - points[knots[-1]], axis=1))
            places.append((self._tensor(points), self._tensor(points[knots])))
        return places

    def shared_columns(self, x: Tensor) -> Tensor:
        """(draws, values, ·): F, for x (draws, 4, outputs)."""
        columns = [self._run_noise[1].expand(len(x), -1, -1)]
        if not self.assumptions.discrepancy:
            return columns[0]
        start, errors = 0, self.standard_errors(x)
        for index, (points, knots) in enumerate(self._places):
            end = start + len(points)
            lengthscales = x[:, _LENGTHSCALE, index, None].expand(-1, points.shape[1])
            among, cross = (
                FAMILIES["matern52"].matrix(lengthscales, knots, B) for B in (knots, points)
            )
            factor = torch.linalg.cholesky_ex(among + 1e-8 * linalg.identity(among))[0]
            size = x[:, _SIZE, index].exp() * errors[:, start:end].square().mean(1).sqrt()
            block = size[:, None, None] * linalg.solve_lower(factor, cross).mT
            columns.append(torch.nn.functional.pad(block, (0, 0, start, len(self.values) - end)))
            start = end
        return torch.cat(columns, -1)

    def whitened(self, x: Tensor, columns: Tensor, further: Tensor | None = None) -> Tensor:
        """(draws, values, ·): the columns, with errors that are independent and standard.

        The outer product of `further` columns is added to S. Of all such transformations this is
        the nearest to dividing by the errors, so a value keeps its place.
        """
        shared = self.shared_columns(x)
        if further is not None:
            shared = torch.cat([shared, further.expand(len(x), -1, -1)], -1)
        columns = self._decorrelated(x, columns)[0]
        if shared.shape[-1] == 0:
            return columns
        vectors, sizes, _ = torch.linalg.svd(self._decorrelated(x, shared)[0], full_matrices=False)
        shrinkage = 1 - (1 + sizes.square()).rsqrt()
        return columns - vectors @ (shrinkage[..., None] * (vectors.mT @ columns))

    @cached_property
    def is_unknown(self) -> np.ndarray:
        """(4, outputs): which elements of x have any effect."""
        values, is_unknown = self.values, np.zeros((4, len(self.values.outputs)), bool)
        is_unknown[_ERROR, values.output[self.is_estimated]] = True
        is_unknown[_TAU, values.output[values.follows]] = self.assumptions.autocorrelated
        is_unknown[_SIZE:] = self.assumptions.discrepancy
        return is_unknown

    def negative_log_likelihood(self, x: Tensor, further: Tensor) -> Tensor:
        """(draws,): of the residuals, with the outer product of `further` columns added to S."""
        shared = torch.cat([self.shared_columns(x), further.expand(len(x), -1, -1)], -1)
        columns = torch.cat([shared, self.residuals.expand(len(x), -1)[..., None]], -1)
        columns, log_determinant = self._decorrelated(x, columns)
        # For those columns [G r], the triangle of [G r; I 0] has |I + G′G|^½ as the product of its
        # first diagonal elements, and |(I + GG′)^(−½) r| as its last.
        below = torch.eye(columns.shape[-1], dtype=x.dtype, device=x.device)[:-1]
        triangle = torch.linalg.qr(torch.cat([columns, below.expand(len(x), -1, -1)], -2))[1]
        diagonal = triangle.diagonal(dim1=-2, dim2=-1).abs()
        of_means = log_determinant + diagonal[:, :-1].log().sum(-1) + diagonal[:, -1].square() / 2

        # Repeated measurements also show the error by their scatter.
        values, is_scatter = self.values, self.is_estimated & ~self.has_run_noise
        variances = self.standard_errors(x).square() * self._tensor(values.counts)
        freedom = self._tensor((values.counts - 1) * is_scatter)
        scatter = self._tensor(values.scatter * is_scatter)
        return of_means + (freedom * variances.log() + scatter / variances).sum(-1) / 2
