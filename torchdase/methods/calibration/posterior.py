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

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, chunks, to_numpy
from torchdase._numerics.tempering import Peaks, Sampler
from torchdase.methods.calibration.emulator import Emulator
from torchdase.methods.calibration.error_estimation import estimate_errors
from torchdase.methods.calibration.errors import Assumptions, ErrorModel
from torchdase.methods.calibration.parameters import Parameters
from torchdase.methods.search.tuning import SampleSize
from torchdase.space.inputs import count_of

# Up to so many values, each is an anchor.
_MOST_ANCHORS = 128
# Curves need no anchor for a shape that is smaller than this many errors in all the runs together.
_NEGLIGIBLE_SHAPE = 1e-3
# The step of a difference quotient, on the cube.
_STEP = 1e-4
# The sampler starts around each optimum with these multiples of the width that its slopes give. It
# draws so many times the points that it needs, since some fall outside.
_PEAK_WIDTHS, _SPARE_DRAWS = (1.0, 5.0), 6
# Of a variance on the cube.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Anchors:
    """A few values from which the others follow, since all curves are sums of a few shapes.

    They are chosen by discrete empirical interpolation (Drmač and Gugercin, 2016).
    """

    emulator: Emulator
    rows: np.ndarray
    loadings: Tensor  # L
    predict: Callable[[Tensor], Tensor]  # g, from the emulator's `correlations`

    @classmethod
    def of(cls, emulator: Emulator) -> Anchors:
        count, device = len(emulator.values), emulator.y.device
        if count <= _MOST_ANCHORS:
            rows, loadings = np.arange(count), torch.eye(count, dtype=torch.float64, device=device)
            return cls(emulator, rows, loadings, emulator.predictor(rows))
        units = emulator.link.units[torch.as_tensor(emulator.values.slot, device=device)]
        curves = emulator.predict(emulator.features[:, : emulator.kernel.split]) / units
        # A curve that is far off must not crowd out the shapes of those that fit.
        weights = (emulator.misfits.min() / emulator.misfits).sqrt().clamp_min(1e-3)
        shapes, sizes, _ = torch.linalg.svd(curves.T * weights, full_matrices=False)
        shapes = shapes[:, : int((sizes > _NEGLIGIBLE_SHAPE).sum().clamp(1, _MOST_ANCHORS))]
        rows = scipy.linalg.qr(to_numpy(shapes).T, mode="r", pivoting=True)[1][: shapes.shape[1]]
        at_rows = torch.as_tensor(rows.astype(int), device=device)
        loadings = torch.linalg.solve(shapes[at_rows], shapes, left=False)
        loadings = units[:, None] * loadings / units[at_rows]
        return cls(emulator, rows, loadings, emulator.predictor(rows))


class Posterior:
    """Its error model is estimated at a `reference` point (k,), which should fit well.

    Args:
        log_success: The log probability that the simulator works at points (count, k), if it has
            ever failed. A setting at which it cannot run is not taken to be the truth.
        islands: How many draws stand for what is unknown about the errors; 1 takes the mode.
    """

    def __init__(
        self,
        anchors: Anchors,
        parameters: Parameters,
        assumptions: Assumptions,
        reference: Tensor,
        log_success: Callable[[Tensor], Tensor] | None,
        islands: int,
        rng: np.random.Generator,
    ) -> None:
        self.emulator = emulator = anchors.emulator
        self.anchors, self.parameters, self.reference = anchors, parameters, reference
        self._log_success = log_success
        self.temperature = 1.0
        near = parameters.features(reference[None])
        self.errors = ErrorModel(emulator, assumptions, emulator.predict(near)[0])
        share = len(self.anchors.rows) / len(emulator.values)
        sizes, vectors = torch.linalg.eigh(
            emulator.error_covariance(self.anchors.rows, near, share)
        )
        is_kept = sizes > 1e-14 * sizes[-1]
        error_root = vectors[:, is_kept] * sizes[is_kept].sqrt()
        # (values, ·): columns whose outer product is L C L′.
        self.error_shapes = anchors.loadings @ error_root
        self.error_parameters = estimate_errors(self.errors, self.fitted_directions, islands, rng)

        measured = as_float64(emulator.values.measured, parameters.device)
        columns = torch.cat([self.anchors.loadings, measured[:, None]], 1)
        triangle = torch.linalg.qr(self.errors.whitened(self.error_parameters, columns), "r")[1]
        count = len(self.anchors.rows)
        of_anchors, of_measured = triangle[:, :count, :-1], triangle[:, :count, -1:]
        errors = of_anchors @ error_root
        self._spectrum, basis = torch.linalg.eigh(errors @ errors.mT)
        self._spectrum = self._spectrum.clamp_min(0)[:, None]
        self._transposed = of_anchors.mT @ basis  # A′
        self._targets = of_measured.mT @ basis  # b

    @property
    def islands(self) -> int:
        return len(self.error_parameters)

    @property
    def has_failures(self) -> bool:
        return self._log_success is not None

    def _correlations(self, u: Tensor) -> Tensor:
        return self.emulator.correlations(self.parameters.features(u.flatten(0, -2)))

    def _variances(self, correlations: Tensor, u: Tensor) -> Tensor:
        return self.emulator.variances(correlations).view(*u.shape[:-1], 1)

    def variances_at(self, u: Tensor) -> Tensor:
        """(points,): v at u (points, k)."""
        return self.emulator.variances(self._correlations(u))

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
        return self.error_shapes * self.variances_at(u[None]).sqrt()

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

    def temperature_for(self, plausible: Tensor) -> float:
        """What the deviance must be divided by, since its covariance is partly estimated.

        The covariances of the emulator's errors and of a run's noise come from ν spare runs. If
        they decide in d directions, a fit's variance is about 1 + d/ν times that with the true
        covariance, while the variance that it reports is smaller by the same factor. So this is
        (1 + d/ν)², where ν = runs − features − 1, and for the emulator d = Σⱼ v λⱼ / (1 + v λⱼ).
        """
        variances = self.residuals(plausible[None])[1]
        directions = float((variances / (1 + variances)).sum(-1).mean())
        directions = max(directions, self.errors.noise_directions)
        runs, features = self.emulator.features.shape
        return (1 + directions / max(runs - features - 1, 1)) ** 2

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
        return torch.cat(parts, 1) / self.temperature

    def log_density(self, u: Tensor) -> Tensor:
        u = self.parameters.snapped(u)
        return self.log_prior(u) - self.deviance(u) / 2

    def linearized(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """At u (points, k): the gradient of χ²/2 less the log prior, and J′J for the residuals'
        slopes J. They are the first island's, and leave out the emulator's error."""
        points, steps = self.stepped_from(u)
        residuals = self.residuals(points.flatten(0, 1)[None])[0][0].unflatten(0, points.shape[:2])
        slopes = (residuals[:, 1:] - residuals[:, :1]) / steps[..., None]
        log_priors = self.parameters.log_prior(points)
        of_prior = (log_priors[:, 1:] - log_priors[:, :1]) / steps
        return (slopes @ residuals[:, 0, :, None])[..., 0] - of_prior, slopes @ slopes.mT

    def _peaks(self, optima: Tensor) -> Peaks:
        """Normal densities around the optima, as wide as their slopes say and several times so."""
        parameters, curvatures = self.parameters, self.linearized(optima)[1].nan_to_num(0, 0, 0)
        # A stepped input is no surer than the stretch that its value owns.
        counts = np.array([*map(count_of, parameters.space.values())])
        of_prior, of_steps = as_float64(
            [parameters.prior_spreads**-2, 1 / (12 * counts**2)], optima.device
        )
        precisions = torch.cat([curvatures / width**2 for width in _PEAK_WIDTHS]) + of_prior.diag()
        factors = linalg.safe_cholesky(precisions, precisions.diagonal(0, -2, -1).amax(-1))[0]
        covariances = linalg.inverse_from_factor(factors) + (of_steps + _ROUNDING).diag()
        factors = linalg.safe_cholesky(
            linalg.inverse_from_factor(linalg.safe_cholesky(covariances)[0])
        )[0]
        return Peaks(optima.repeat(len(_PEAK_WIDTHS), 1), factors)

    def sample(self, size: SampleSize, optima: Tensor, rng: np.random.Generator) -> Tensor:
        """(islands, particles / islands, k), with stepped inputs at their values.

        `optima` (count, k) are peaks that must not be missed.
        """
        parameters, device = self.parameters, self.parameters.device
        allows = parameters.allows if parameters.region.constrained else None
        peaks = self._peaks(optima)
        u = peaks.draw(_SPARE_DRAWS * size.particles, rng)
        u = u if allows is None else u[allows(u)]
        # Too few fall in a thin region, such as that of an equality.
        if is_thin := len(u) < size.particles:
            u = parameters.uniform(size.particles, rng)
        warps = as_float64(parameters.warps, device)
        sampler = Sampler(self.log_density, allows, warps, rng, None if is_thin else peaks)
        points = as_float64(u[: size.particles], device).unflatten(0, (self.islands, -1))
        return parameters.snapped(sampler.sample(points, size.moves, size.last_moves))
