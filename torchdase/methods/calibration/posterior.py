"""The posterior density of the parameters, with the emulator's error counted.

    y        (values,)   the measurements
    g(u)     (anchors,)  the emulator's predictions of some of the values, at a point of the cube
    L        (values, anchors)  from those to all the values; the identity unless there are many
    S        the covariance of the measurements' errors, from `errors`
    v(u) C   that of the emulator's errors in g

    y ~ Normal(L g(u), S + v(u) · L C L′)

Only the number v depends on u. So one change of basis makes the covariance diagonal for every u:

    −2 log likelihood = Σⱼ (bⱼ − (A g(u))ⱼ)² / (1 + v λⱼ) + log(1 + v λⱼ)  + a constant

A point then costs the same however long the curves are. Each draw of what is unknown about S has
its own A, b and λ, and is an island of the sampler.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, chunks, to_numpy
from torchdase._numerics.tempering import Sampler
from torchdase.methods.calibration.emulator import Emulator
from torchdase.methods.calibration.error_estimation import estimate_errors
from torchdase.methods.calibration.errors import Assumptions, ErrorModel
from torchdase.methods.calibration.parameters import Parameters
from torchdase.methods.search.tuning import SampleSize

# Up to so many values, each is an anchor.
_MOST_ANCHORS = 128
# Curves need no anchor for a shape that is smaller than this many errors in all the runs together.
_NEGLIGIBLE_SHAPE = 1e-3
# The step of a difference quotient, on the cube.
_STEP = 1e-4


@dataclass(frozen=True)
class Anchors:
    """A few values from which the others follow, since all curves are sums of a few shapes.

    They are chosen by discrete empirical interpolation (Drmač and Gugercin, 2016).
    """

    rows: np.ndarray
    loadings: Tensor  # L
    predict: Callable[[Tensor], Tensor]  # g, from the emulator's `correlations`

    @classmethod
    def of(cls, emulator: Emulator) -> Anchors:
        count, device = len(emulator.values), emulator.y.device
        if count <= _MOST_ANCHORS:
            rows, loadings = np.arange(count), torch.eye(count, dtype=torch.float64, device=device)
            return cls(rows, loadings, emulator.predictor(rows))
        units = emulator.link.units[torch.as_tensor(emulator.values.slot, device=device)]
        curves = emulator.predict(emulator.features[:, : emulator.kernel.split]) / units
        # A curve that is far off must not crowd out the shapes of those that fit.
        weights = (emulator.misfits.min() / emulator.misfits).sqrt().clamp_min(1e-3)
        shapes, sizes, _ = torch.linalg.svd(curves.T * weights, full_matrices=False)
        shapes = shapes[:, : int((sizes > _NEGLIGIBLE_SHAPE).sum().clamp(1, _MOST_ANCHORS))]
        rows = scipy.linalg.qr(to_numpy(shapes).T, mode="r", pivoting=True)[1][: shapes.shape[1]]
        at_rows = torch.as_tensor(rows.astype(int), device=device)
        loadings = torch.linalg.solve(shapes[at_rows], shapes, left=False)
        return cls(rows, units[:, None] * loadings / units[at_rows], emulator.predictor(rows))


class Posterior:
    """Its error model is estimated at a `reference` point (k,), which should fit well.

    Args:
        log_success: The log probability that the simulator works at points (count, k), if it has
            ever failed. A setting at which it cannot run is not taken to be the truth.
        islands: How many draws stand for what is unknown about the errors; 1 takes the mode.
    """

    def __init__(
        self,
        emulator: Emulator,
        parameters: Parameters,
        assumptions: Assumptions,
        reference: Tensor,
        log_success: Callable[[Tensor], Tensor] | None,
        islands: int,
        rng: np.random.Generator,
    ) -> None:
        self.emulator, self.parameters, self.reference = emulator, parameters, reference
        self.anchors, self._log_success = Anchors.of(emulator), log_success
        near = parameters.features(reference[None])
        self.errors = ErrorModel(emulator, assumptions, emulator.predict(near)[0])
        sizes, vectors = torch.linalg.eigh(emulator.error_covariance(self.anchors.rows, near))
        is_kept = sizes > 1e-14 * sizes[-1]
        self.error_root = vectors[:, is_kept] * sizes[is_kept].sqrt()
        self.unknowns = estimate_errors(self.errors, self.fitted_directions, islands, rng)

        measured = as_float64(emulator.values.measured, parameters.device)
        columns = torch.cat([self.anchors.loadings, measured[:, None]], 1)
        triangle = torch.linalg.qr(self.errors.whitened(self.unknowns, columns), "r")[1]
        count = len(self.anchors.rows)
        of_anchors, of_measured = triangle[:, :count, :-1], triangle[:, :count, -1:]
        errors = of_anchors @ self.error_root
        self._spectrum, basis = torch.linalg.eigh(errors @ errors.mT)
        self._spectrum = self._spectrum.clamp_min(0)[:, None]
        self._transposed = of_anchors.mT @ basis  # A′
        self._targets = of_measured.mT @ basis  # b

    @property
    def islands(self) -> int:
        return len(self.unknowns)

    def _correlations(self, u: Tensor) -> Tensor:
        return self.emulator.correlations(self.parameters.features(u.flatten(0, -2)))

    def _variances(self, correlations: Tensor, u: Tensor) -> Tensor:
        return self.emulator.variances(correlations).view(*u.shape[:-1], 1)

    def stepped_from(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """(..., 1 + k, k): each point and its neighbours for difference quotients; the steps."""
        steps = torch.full_like(u, _STEP).where(u < 0.5, -_STEP)
        return torch.cat([u[..., None, :], u[..., None, :] + steps.diag_embed()], -2), steps

    @cached_property
    def slopes(self) -> Tensor:
        """(values, k): the derivatives of the predictions on the cube, at the reference."""
        points, steps = self.stepped_from(self.reference)
        predictions = self.anchors.predict(self._correlations(points))
        return self.anchors.loadings @ ((predictions[1:] - predictions[0]).T / steps)

    def emulator_errors(self, u: Tensor) -> Tensor:
        """(values, ·): columns whose outer product is the emulator's error covariance at u (k,)."""
        variance = self.emulator.variances(self._correlations(u[None]))
        return self.anchors.loadings @ self.error_root * variance.sqrt()

    @cached_property
    def fitted_directions(self) -> Tensor:
        """(values, ·): how the prior's spread and the emulator's error would move the values."""
        spreads = as_float64(self.parameters.prior_spreads, self.parameters.device)
        return torch.cat([self.slopes * spreads, self.emulator_errors(self.reference)], 1)

    def residuals(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """b − A g and v λ, each (islands, points, anchors), for u (islands or 1, points, k)."""
        correlations = self._correlations(u)
        predictions = self.anchors.predict(correlations).view(*u.shape[:-1], -1)
        residuals = self._targets - predictions @ self._transposed
        return residuals, self._variances(correlations, u) * self._spectrum

    def added_chi_square(self, u: Tensor) -> Tensor:
        """(points,): what the emulator's error is expected to add to χ² at u (points, k)."""
        return self.residuals(u[None])[1].sum(-1).mean(0)

    def log_success(self, u: Tensor) -> Tensor:
        if self._log_success is None:
            return u.new_zeros(u.shape[:-1])
        return self._log_success(u.flatten(0, -2)).view(u.shape[:-1])

    def log_prior(self, u: Tensor) -> Tensor:
        return self.parameters.log_prior(u) + self.log_success(u)

    def deviance(self, u: Tensor) -> Tensor:
        """(islands, points): −2 log likelihood, but for each island's constant."""
        size = len(u) * len(self.emulator.y) * (u.shape[-1] + 4)
        parts = []
        for part in chunks(u.shape[1], size, u.device):
            residuals, variances = self.residuals(u[:, part])
            parts.append((residuals.square() / (1 + variances) + variances.log1p()).sum(-1))
        return torch.cat(parts, 1)

    def log_density(self, u: Tensor) -> Tensor:
        u = self.parameters.snapped(u)
        return self.log_prior(u) - self.deviance(u) / 2

    def sample(self, size: SampleSize, rng: np.random.Generator) -> Tensor:
        """(islands, particles / islands, k), with stepped inputs at their values."""
        parameters, device = self.parameters, self.parameters.device
        allows = parameters.allows if parameters.region.constrained else None
        sampler = Sampler(self.log_density, allows, as_float64(parameters.curvatures, device), rng)
        uniform = as_float64(parameters.uniform(size.particles, rng), device)
        points = sampler.sample(
            uniform.view(self.islands, -1, len(parameters)), size.moves, size.last_moves
        )
        return parameters.snapped(points)
