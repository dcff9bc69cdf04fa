"""The Gaussian process under a Kriging model: its GPyTorch state, and its linear system.

As in BoTorch, several outputs are the last batch dimension of every module. The training data
stay in the user's units, and scaling happens in `forward`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import InducingPointKernel
from gpytorch.models import ExactGP
from torch import Tensor

from torchdase._data import observations, replications
from torchdase._data.columns import Inputs
from torchdase._data.observations import Points, Rows
from torchdase._numerics.devices import grad_mode
from torchdase._numerics.memo import Memo
from torchdase.errors import InputError, NotFittedError
from torchdase.kriging.correlations import Correlation, Family
from torchdase.kriging.fitting.likelihood import Samples
from torchdase.kriging.fitting.search import Search
from torchdase.kriging.interop import modules
from torchdase.kriging.interop.user_kernel import assign_parameters, flatten_parameters
from torchdase.kriging.options import Options
from torchdase.kriging.predictor import Factors, Predictor, Projection, factorize
from torchdase.kriging.variants import gradient_enhanced as slopes
from torchdase.kriging.variants import inducing

MAX_POINTS = 10_000


class State(NamedTuple):
    """All that fitting determines."""

    input_offset: Tensor  # (..., 1, features)
    input_factor: Tensor
    output_offset: Tensor  # (..., 1, outputs)
    output_scale: Tensor
    parameters: Tensor  # (..., p, outputs), laid out as in `likelihood`
    choice: Tensor  # (..., 1, outputs)


class Process(ExactGP):
    _rows: Rows
    _points: Points
    _options: Options

    @classmethod
    def _from_rows(
        cls, rows: Rows, options: Options, state: State | None = None, log_noise: Any = None
    ) -> Self:
        model = cls.__new__(cls)
        model._build(rows, options, state, log_noise)
        return model

    def _like(self, rows: Rows) -> Self:
        """A model of other rows, with these parameters."""
        return self._from_rows(rows, self._options, self._state(), self._log_noise)

    @grad_mode(True)
    def _build(
        self, rows: Rows, options: Options, state: State | None = None, log_noise: Any = None
    ) -> None:
        """Become a model of `rows`, which is unfitted unless a state is given.

        `log_noise` is a model of the log variance of a run, in place of the sample variances.
        """
        known = rows.noise is not None
        points = observations.keep_apart(rows) if known else self._distinct_points(rows, options)
        _check_size(rows, points, options)
        y, m = by_output(points.means), len(rows.outputs.names)
        X = _for_outputs(points.X, m)
        if state is None:
            cube = modules.UnitCube.around(rows.inputs, X)
        else:
            cube = modules.UnitCube(rows.inputs, *(_for_outputs(part, m) for part in state[:2]))
        noise = self._noise_at_points(points, rows.inputs) if rows.noise is None else rows.noise
        if log_noise is not None and not known:
            noise = log_noise.predict(points.X.detach()).mean.exp() / points.counts[:, None]
        noise = by_output(noise)
        likelihood = modules.likelihood_module(noise.expand_as(y), options.fits_nugget)
        ExactGP.__init__(self, X.expand(*y.shape, -1), y, likelihood)
        self._rows, self._points, self._options = rows, points, options
        self._memo, self._is_ready, self._has_own_scaling = Memo(), False, state is None
        self.mean_module = modules.Trend(options.trend, cube, X, y, noise)
        # In a list, because its parameters are not this model's own.
        self._helpers, self._cache = [log_noise], dict[str, Any]()
        self._coupling = rows.coupling
        if options.crn and not known:
            self._coupling = replications.noise_correlations(rows, points)
        self._slopes = None if rows.gradients is None else slopes.Slopes(self, rows.gradients)
        self._inducing = None
        if options.inducing_points is not None and options.inducing_points < y.shape[-1]:
            self._inducing = inducing.choose(cube(X.detach()), options.inducing_points)
        self.covar_module = modules.covariance_module(options.families, cube.factor.shape[-1], y)
        if state is None:
            x = options.initial(self._search()).view(*y.shape[:-1], -1)
            self._set_parameters(x, torch.zeros_like(x[..., 0], dtype=torch.long))
        else:
            offset, scale, x, choice = map(by_output, state[2:])
            self.mean_module.offset.copy_(offset[..., 0])
            self.mean_module.scale.copy_(scale[..., 0])
            self._settle(x, choice[..., 0])

    def _state(self) -> State:
        self._check_ready()
        x, choice = self._get_parameters()
        trend, several = self.mean_module, self.num_outputs > 1
        parts = [
            *(end.squeeze(-3) if several else end for end in (self.cube.offset, self.cube.factor)),
            *map(self._lower, (trend.offset[..., None], trend.scale[..., None], x)),
            self._lower(choice[..., None]),
        ]
        return State(*(part.detach().clone() for part in parts))

    def _snapshot(self) -> Self:
        """A copy outside autograd, which later changes to this model or its data leave alone."""
        rows = self._rows.map(lambda part: part.detach().to(self.device, copy=True))
        copy = self._like(rows).requires_grad_(False)
        copy._cache = {name: value for name, value in self._cache.items() if name == "versions"}
        return copy

    @property
    def _inputs(self) -> Inputs:
        return self._rows.inputs

    @property
    def _log_noise(self) -> Any:
        return self._helpers[0]

    @property
    def _families(self) -> tuple[Family, ...]:
        families = self._options.families
        return (
            families if self._slopes is None else tuple(slopes.WithSlopes(f.name) for f in families)
        )

    def _check_plain(self, user: str) -> None:
        if self._slopes is not None or self._inducing is not None:
            raise InputError(f"{user} needs an exact model without gradients.")

    def _distinct_points(self, rows: Rows, options: Options) -> Points:
        if options.nugget is not None:
            return observations.keep_apart(rows)
        observations.check_deterministic(rows)
        return observations.pool(rows)

    def _noise_at_points(self, points: Points, inputs: Inputs) -> Tensor:
        return torch.zeros_like(points.means)

    @property
    def cube(self) -> modules.UnitCube:
        """The map from the user's inputs to those that `covar_module` sees."""
        return self.mean_module.cube

    @property
    def device(self) -> torch.device:
        return self.train_targets.device

    @property
    def num_outputs(self) -> int:
        return len(self._rows.outputs.names)

    @property
    def batch_shape(self) -> torch.Size:
        return self._rows.y.shape[:-2]

    @property
    def _members(self) -> torch.Size:
        """The batch shape of the modules."""
        return self.train_targets.shape[:-1]

    @property
    def _noise(self) -> Tensor:
        return self.likelihood.noise_covar.noise

    def _lift(self, X: Tensor) -> Tensor:
        """Give points (..., a, k) a batch dimension for the outputs."""
        return _for_outputs(X, self.num_outputs)

    def _project(self, predictor: Predictor, lifted: Tensor) -> tuple[Tensor, Projection]:
        """Points from `_lift`, scaled, and as the data see them."""
        unit = self.cube(lifted)
        return unit, predictor.project(unit, self.mean_module.basis(lifted))

    def _kriging_weights(self, X: Tensor) -> Tensor:
        """(*members, n, points): each prediction as a linear function of the outputs."""
        predictor = self._predictor()
        return predictor.kriging_weights(self._project(predictor, self._lift(X))[1])

    def _lower(self, values: Tensor) -> Tensor:
        """Values (*members, a) as (..., a, outputs)."""
        return values.mT if self.num_outputs > 1 else values.unsqueeze(-1)

    @grad_mode(False)
    def _set_parameters(self, x: Tensor, choice: Tensor) -> None:
        """Make the modules hold parameters that are laid out as in `likelihood`."""
        x, base = x.expand(*self._members, -1), self.covar_module.base_kernel
        if self._options.user_kernel:
            assign_parameters(base, x[..., :-2])
        else:
            base.set_flat(x[..., :-2])
            base.choice.copy_(choice)
        log_variance = x[..., -2] + 2 * self.mean_module.scale.log()
        self.covar_module.raw_outputscale.copy_(log_variance)
        self.likelihood.second_noise_covar.raw_noise.copy_(x[..., -1:] + log_variance[..., None])

    @grad_mode(False)
    def _settle(self, x: Tensor, choice: Tensor) -> None:
        """Take parameters, with the trend that makes GPyTorch's own mean equal to Kriging's."""
        self._set_parameters(x, choice)
        self._is_ready = True
        self.mean_module.coefficients.copy_(self._predictor().factors.coefficients)
        self.eval()

    def _get_parameters(self) -> tuple[Tensor, Tensor]:
        """The inverse of `_set_parameters`, which autograd can follow."""
        base = self.covar_module.base_kernel
        log_variance = self.covar_module.raw_outputscale[..., None]
        if self._options.user_kernel:
            parameters = flatten_parameters(base, self._members, self.device)
            choice = torch.zeros(self._members, dtype=torch.long, device=self.device)
        else:
            parameters, choice = base.get_flat(), base.choice
        scaled = log_variance - 2 * self.mean_module.scale.log()[..., None]
        log_nugget = self.likelihood.second_noise_covar.raw_noise - log_variance
        return torch.cat([parameters, scaled, log_nugget], -1), choice

    def _search(self) -> Search:
        factor = self.cube.factor[..., 0, :].expand(*self._members, -1)
        scale = self.mean_module.scale.expand(self._members).reshape(-1, self.num_outputs)
        noisy = bool(self._noise.any())
        search = self._options.search(factor.reshape(-1, factor.shape[-1]), scale, noisy)
        return replace(search, families=self._families)

    def _design(self) -> tuple[Tensor, Tensor]:
        """The scaled training points and their trend basis, without repeats over the batch."""
        X = self._lift(self._points.X.to(self.device))
        unit, basis = self.cube(X), self.mean_module.basis(X)
        basis = basis.expand(*unit.shape[:-1], -1)
        return (unit, basis) if self._slopes is None else self._slopes.design(X, unit, basis)

    def _targets(self) -> Tensor:
        """(*members, rows of the design), standardised."""
        y = self.mean_module.standardize(self.train_targets)
        if self._slopes is None:
            return y
        return torch.cat([y, self._slopes.targets(self._lift(self._points.X.to(self.device)))], -1)

    def _scaled_noise(self) -> tuple[Tensor, Tensor | None]:
        """The known noise of the design's rows, standardised, and its correlations."""
        noise, coupling = self._noise / self.mean_module.scale[..., None].square(), self._coupling
        if self._slopes is not None:
            noise = torch.nn.functional.pad(noise, (0, len(self._slopes.point)))
        if coupling is None or not noise.any():
            return noise, None
        return noise, (coupling if self.num_outputs > 1 else coupling.squeeze(-3)).to(self.device)

    def _added(self, x: Tensor) -> tuple[Tensor, ...]:
        """What K has beyond the correlations: on its diagonal, and off it if there is any."""
        noise, coupling = self._scaled_noise()
        noise = noise / x[..., -2:-1].exp()
        if coupling is None:
            return (x[..., -1:].exp() + noise,)
        std = noise.clamp_min(1e-300).sqrt()
        return x[..., -1:].exp() + noise, std[..., None] * coupling * std[..., None, :]

    def _as_predictor(
        self, correlation: Correlation, unit: Tensor, variance: Tensor, factors: Factors
    ) -> Predictor:
        if self._slopes is None:
            return Predictor(correlation, unit, variance, factors)
        return slopes.SlopePredictor(
            correlation, unit, variance, factors, self._slopes.rows.to(self.device)
        )

    def _samples(self) -> Samples:
        """The training data as the tuned path takes them."""
        unit, basis = self._design()
        n, batch = unit.shape[-2], unit.shape[:-2]
        design = torch.arange(batch.numel(), device=self.device).view(batch).expand(self._members)
        noise, coupling = self._scaled_noise()
        return Samples(
            unit.detach().reshape(batch.numel(), n, -1),
            basis.detach().reshape(batch.numel(), n, -1),
            design.reshape(-1),
            self._targets().detach().reshape(-1, n),
            noise.detach().reshape(-1, n) if noise.any() else None,
            None if coupling is None else coupling.expand(*self._members, n, n).reshape(-1, n, n),
        )

    def _check_ready(self) -> None:
        if not self._is_ready:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call .fit().")

    def _predictor(self) -> Predictor:
        """The predictor for the present data and parameters. It is factorised when they change."""
        self._check_ready()
        if self.train_targets.dtype != torch.float64:
            raise InputError("Kriging needs float64; build the model again, and do not cast it.")
        x, choice = self._get_parameters()
        families, index = self._families, self._inducing

        def solve(parameters: Tensor, choice: Tensor, *data: Tensor) -> Sequence[Tensor]:
            correlation = Correlation(families, choice, parameters).pruned()
            if index is None:
                return factorize(correlation, *data)
            return inducing.factorize(correlation, *data, index.to(self.device))  # type: ignore[call-arg]

        unit, basis = self._design()
        solved = self._memo(
            solve, x[..., :-2], choice, unit, basis, self._targets(), *self._added(x)
        )
        correlation = Correlation(families, choice, x[..., :-2]).pruned()
        factors = Factors(*solved[:6])
        if index is None:
            return self._as_predictor(correlation, unit, x[..., -2].exp(), factors)
        centres, residuals = unit[..., index.to(self.device), :], inducing.Residuals(*solved[6:])
        return inducing.InducingPredictor(
            correlation, centres, x[..., -2].exp(), factors, residuals
        )

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior, for GPyTorch's marginal likelihoods."""
        # Whoever trains the modules directly needs no call to fit.
        self._is_ready = True
        kernel, coupling = self.covar_module, self._scaled_noise()[1]
        if self._inducing is not None:
            centres = self.cube(self.train_inputs[0])[..., self._inducing, :].detach()
            kernel = InducingPointKernel(kernel, centres, self.likelihood).train(False)
        covariance = kernel(self.cube(x))
        if coupling is not None and self.training:
            # GPyTorch's likelihood holds only the noise's diagonal.
            std = self._noise.sqrt()
            covariance = covariance + std[..., None] * coupling * std[..., None, :]
        return MultivariateNormal(self.mean_module(x), covariance)


def _for_outputs(X: Tensor, m: int) -> Tensor:
    return X.unsqueeze(-3) if m > 1 else X


def by_output(values: Tensor) -> Tensor:
    """Values (..., n, outputs) as (*members, n)."""
    return values.mT if values.shape[-1] > 1 else values.squeeze(-1)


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
