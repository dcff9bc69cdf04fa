"""One response's parameters for given parents, estimated by Kriging's own fitter.

The parents' predictions are terms of the trend, whose coefficients are the slopes. Where those
predictions are uncertain, as the parents were run elsewhere or are noisy, their variance is carried
along as noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, to_numpy
from torchdase._numerics.least_squares import LeastSquares
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import FitError
from torchdase.kriging.correlations import FAMILIES
from torchdase.kriging.fitting.likelihood import Prior, Samples
from torchdase.kriging.fitting.multistart import Multistart
from torchdase.kriging.linked.couplings import Coupling
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.linked.state import CoupledState, scaled_cholesky
from torchdase.kriging.options import NO_NUGGET, NUGGET_RANGE, Options
from torchdase.kriging.parameters import Parameters

# What a nugget must gain in log likelihood. With less, exact runs are often taken for noisy ones.
_NUGGET_GAIN = 3.0


class Parents(NamedTuple):
    """What is known of q responses at the n points of their child."""

    tasks: list[int]
    means: Tensor  # (q, n)
    covariance: Tensor  # (q, n, q, n)

    @classmethod
    def none(cls, X: Tensor) -> Parents:
        return cls([], X.new_zeros(0, len(X)), X.new_zeros(0, len(X), 0, len(X)))

    @classmethod
    def at(cls, X: Tensor, tasks: list[int], state: CoupledState) -> Parents:
        means, covariance = state.joint(X, tasks)
        # At a parent's own runs the covariance is rounding error, which may be negative.
        rounding = linalg.rounding_jitter(len(state.runs.y)) * state.prior_variances[tasks]
        covariance = covariance + rounding.repeat_interleave(len(X)).diag()
        return cls(tasks, means, covariance.view(*means.shape, *means.shape))

    def carried(self, slopes: Tensor) -> Tensor:
        """(..., n, n): the covariance of Σ ρₛ · parent s, for slopes (..., q)."""
        return torch.einsum("...s,satb,...t->...ab", slopes, self.covariance, slopes)


@dataclass(frozen=True)
class Regression:
    """One response as a linear function of its parents, plus a process."""

    task: int
    runs: Runs  # of this task alone
    parents: Parents
    seed: int
    n_starts: int

    def estimate(
        self,
        families: Sequence[str],
        nuggets: Sequence[bool],
        prior_mean: np.ndarray | None = None,
        prior_deviation: float = 1.0,
        carried: Tensor | None = None,
    ) -> Coupling:
        """The likeliest coupling, with or without a nugget as `nuggets` allows.

        The log lengthscales may have a normal prior. `carried` (n,) is the parents' variance.
        """
        prior = None
        if prior_mean is not None:
            # The last two parameters are the variance and the nugget, which have no prior.
            precision = np.full(len(prior_mean), prior_deviation**-2)
            padded = (np.pad(part, (0, 2)) for part in (prior_mean, precision))
            prior = Prior(*(as_float64(part, self.runs.y.device) for part in padded))
        couplings, values = self._minimize(families, nuggets, carried, prior=prior)
        values = values + _NUGGET_GAIN * np.array(nuggets)
        if not np.isfinite(values.min()):
            raise FitError("No parameters gave a positive definite correlation matrix.")
        return couplings[int(values.argmin())]

    def with_lengthscales(
        self, family: str, log_lengthscales: np.ndarray, nugget: bool, carried: Tensor | None
    ) -> list[Coupling]:
        """The likeliest coupling for each of these log lengthscales, which all inputs share."""
        nuggets = [nugget] * len(log_lengthscales)
        # Only the variances are sought, for which one start is enough.
        once = replace(self, n_starts=1)
        return once._minimize([family], nuggets, carried, fixed=log_lengthscales)[0]

    def _minimize(
        self,
        families: Sequence[str],
        nuggets: Sequence[bool],
        carried: Tensor | None,
        prior: Prior | None = None,
        fixed: np.ndarray | None = None,
    ) -> tuple[list[Coupling], np.ndarray]:
        """A batch of fits, one for each of `nuggets`, and their negative log likelihoods."""
        runs, count = self.runs, len(nuggets)
        unit = runs.cube(runs.X)
        noise = runs.noise if carried is None else runs.noise + carried
        samples = Samples(
            unit[None],
            torch.nn.functional.pad(self.parents.means.T, (1, 0), value=1.0)[None],
            runs.task.new_zeros(count),
            runs.y.repeat(count, 1),
            noise.repeat(count, 1) if noise.any() else None,
        )
        varies = (runs.cube.factor != 0).to(unit).expand(count, -1)
        options = Options.plain(families, unit.shape[-1], 1)
        search = options.search(varies, unit.new_ones(count, 1), samples.noise is None)
        nugget_ends = np.where(nuggets, np.log(NUGGET_RANGE)[:, None], NO_NUGGET)
        for end, log_nugget in zip((search.lower, search.upper), nugget_ends, strict=True):
            Parameters.of(end).log_nugget[:] = as_float64(log_nugget, unit.device)
            if fixed is not None:
                Parameters.of(end).correlation[:] = as_float64(fixed[:, None], unit.device)
        multistart = Multistart(self.n_starts, stream(self.seed, Purpose.FIT))
        estimate = multistart.estimate(samples, replace(search, prior=prior))
        parameters = Parameters.of(to_numpy(estimate.x))
        slopes, choice = to_numpy(estimate.coefficients)[:, 1:], to_numpy(estimate.choice)
        variances = np.exp(parameters.log_variance)
        nugget_variances = variances * np.exp(parameters.log_nugget) * np.array(nuggets)
        couplings = [
            Coupling(
                self.task,
                self.parents.tasks,
                slopes[j].tolist(),
                families[choice[j]],
                parameters.correlation[j].tolist(),
                float(variances[j]),
                float(nugget_variances[j]),
            )
            for j in range(count)
        ]
        return couplings, to_numpy(estimate.value)

    def log_likelihoods(self, couplings: Sequence[Coupling]) -> np.ndarray:
        """For each coupling, that of this response's runs, given its parents' runs.

            −½ [e′K⁻¹e + log |K| + log 1′K⁻¹1],   K = σ²R + noise + cov(Σ ρₛ · parent s)

        e is what the slopes and the best constant leave of y. Only the constant is integrated out,
        so couplings with different parents can be compared.
        """
        runs, device = self.runs, self.runs.y.device
        unit = runs.cube(runs.X)
        slopes = as_float64([coupling.slopes for coupling in couplings], device)
        covariance = self.parents.carried(slopes)
        for matrix, coupling in zip(covariance, couplings, strict=True):
            parameters = as_float64(coupling.parameters, device)
            matrix += coupling.variance * FAMILIES[coupling.family].matrix(parameters, unit, unit)
            matrix += (runs.noise + coupling.nugget).diag()
        cholesky = scaled_cholesky(covariance)[0]
        constant = LeastSquares.of(linalg.solve_lower(cholesky, torch.ones_like(runs.y)[:, None]))
        unexplained = (runs.y - slopes @ self.parents.means)[..., None]
        residual = constant.split(linalg.solve_lower(cholesky, unexplained))[1]
        values = -(
            residual.square().sum((-2, -1)) / 2
            + linalg.log_diagonal_sum(cholesky)
            + linalg.log_diagonal_sum(constant.triangle)
        )
        return to_numpy(values.where(values.isfinite(), -torch.inf))
