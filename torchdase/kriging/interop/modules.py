"""The GPyTorch modules that hold a Kriging model's parameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from torchdase._numerics.devices import CPU
from torchdase.kriging.correlations import Correlation, Family
from torchdase.kriging.interop.user_kernel import UserKernel, by_name, flatten_parameters, rebatched
from torchdase.kriging.scaling import Trend, UnitCube

_TREND_BUFFERS = ("column_scale", "is_constant", "scale", "offset", "intercept")


class LogScale(Positive):
    """Raw parameters are logarithms, so that a step of Adam means the same in any units."""

    def __init__(self) -> None:
        super().__init__(transform=torch.exp, inv_transform=torch.log)


class InputScaling(torch.nn.Module):
    """A `UnitCube` in buffers."""

    offset: Tensor
    factor: Tensor

    def hold(self, cube: UnitCube) -> None:
        self.inputs = cube.inputs
        self.register_buffer("offset", cube.offset.clone())
        self.register_buffer("factor", cube.factor.clone())

    def forward(self, X: Tensor) -> Tensor:
        return UnitCube(self.inputs, self.offset, self.factor)(X)


class TrendMean(Mean):
    """A `Trend` in buffers, with its coefficients."""

    def __init__(self) -> None:
        super().__init__()
        self.cube = InputScaling()
        self.coefficients = torch.nn.Parameter(torch.zeros(0, dtype=torch.float64, device=CPU))

    def hold(self, trend: Trend) -> None:
        self.kind, self.terms = trend.kind, trend.terms
        self.cube.hold(trend.cube)
        for name in _TREND_BUFFERS:
            self.register_buffer(name, getattr(trend, name).clone())
        shape = (*trend.scale.shape, trend.column_scale.shape[-1])
        if self.coefficients.shape != shape:
            trained = self.coefficients.requires_grad
            self.coefficients = torch.nn.Parameter(trend.scale.new_zeros(shape), trained)

    @property
    def trend(self) -> Trend:
        cube = UnitCube(self.cube.inputs, self.cube.offset, self.cube.factor)
        return Trend(self.kind, cube, self.terms, *(getattr(self, n) for n in _TREND_BUFFERS))

    def forward(self, x: Tensor) -> Tensor:
        trend = self.trend
        return trend.restore((trend.basis(x) @ self.coefficients[..., None]).squeeze(-1))


class CorrelationKernel(Kernel):
    """The built-in families. Each batch member has its own, at index `choice`."""

    has_lengthscale = True

    def __init__(self, families: tuple[Family, ...], k: int, batch: torch.Size) -> None:
        super().__init__(ard_num_dims=k, batch_shape=batch, lengthscale_constraint=LogScale())
        self.families = families
        self.register_buffer("choice", torch.zeros(batch, dtype=torch.long, device=CPU))
        self.has_powers = families[0].name == "power_exponential"
        if self.has_powers:
            # A power is 2 · sigmoid(raw), which comes within rounding of the Gaussian limit.
            self.raw_power = torch.nn.Parameter(torch.zeros_like(self.raw_lengthscale))

    def get_flat(self) -> Tensor:
        parameters = LogParameter(self, "raw_lengthscale").read()
        if self.has_powers:
            parameters = torch.cat([parameters, 2 * self.raw_power.sigmoid()], -1)
        return parameters.squeeze(-2)

    def raw_values(self, parameters: Tensor) -> dict[str, Tensor]:
        """The inverse of `get_flat`."""
        logs, powers = parameters[..., None, :].tensor_split([self.ard_num_dims], -1)
        raw = {"raw_lengthscale": LogParameter(self, "raw_lengthscale").raw_value(logs)}
        return raw | {"raw_power": (powers / 2).logit(1e-15)} if self.has_powers else raw

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        correlation = Correlation(self.families, self.choice, self.get_flat()).pruned()
        return correlation.paired(x1, x2) if diag else correlation.matrix(x1, x2)


class LogParameter(NamedTuple):
    """A positive parameter by its logarithm, under whichever constraint it has."""

    module: Any
    name: str

    @property
    def raw(self) -> Tensor:
        return getattr(self.module, self.name)

    @property
    def constraint(self) -> Any:
        """None unless it is the user's own."""
        constraint = getattr(self.module, f"{self.name}_constraint")
        return None if isinstance(constraint, LogScale) else constraint

    def read(self) -> Tensor:
        return self.raw if self.constraint is None else self.constraint.transform(self.raw).log()

    def raw_value(self, logs: Tensor) -> Tensor:
        return logs if self.constraint is None else self.constraint.inverse_transform(logs.exp())


class Values(NamedTuple):
    """As `KrigingState` has them, by member."""

    choice: Tensor
    correlation: Tensor
    log_process_variance: Tensor
    log_nugget_variance: Tensor


class Covariance(torch.nn.Module):
    """A model's `covar_module` and its nugget. A kernel that is no `ScaleKernel` has σ² = 1."""

    def __init__(self, kernel: Kernel, noise: Any) -> None:
        super().__init__()
        self.kernel, self.noise = kernel, noise

    @property
    def members(self) -> torch.Size:
        return self.noise.raw_noise.shape[:-1]

    @property
    def variance(self) -> LogParameter | None:
        scaled = isinstance(self.kernel, ScaleKernel)
        return LogParameter(self.kernel, "raw_outputscale") if scaled else None

    @property
    def nugget(self) -> LogParameter:
        return LogParameter(self.noise, "raw_noise")

    @property
    def base(self) -> Kernel:
        return self.kernel if self.variance is None else self.kernel.base_kernel

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.base, CorrelationKernel)

    def read(self) -> Values:
        base, nugget = self.base, self.nugget.read()[..., 0]
        variance = torch.zeros_like(nugget) if self.variance is None else self.variance.read()
        if self.is_built_in:
            return Values(base.choice, base.get_flat(), variance, nugget)
        flat = flatten_parameters(base, self.members, nugget.device)
        return Values(torch.zeros_like(nugget, dtype=torch.long), flat, variance, nugget)

    def raw_values(self, values: Values) -> dict[str, Tensor]:
        """The inverse of `read`, by the parameters' names."""
        base, flat = self.base, values.correlation
        own = base.raw_values(flat) if self.is_built_in else by_name(base, flat, len(self.members))
        raw = {"noise.raw_noise": self.nugget.raw_value(values.log_nugget_variance[..., None])}
        if self.variance is None:
            return raw | {f"kernel.{name}": value for name, value in own.items()}
        raw["kernel.raw_outputscale"] = self.variance.raw_value(values.log_process_variance)
        return raw | {f"kernel.base_kernel.{name}": value for name, value in own.items()}


def new_kernel(families: tuple[Family, ...], k: int, like: Tensor) -> ScaleKernel:
    """σ² times a correlation, for members that are shaped `like` this."""
    members, family = like.shape, families[0]
    # GPyTorch's constructors follow the default device.
    with CPU:
        if isinstance(family, UserKernel):
            base = rebatched(family.kernel, members, lambda own: own.expand((*members, *own.shape)))
        else:
            base = CorrelationKernel(families, k, members)
        kernel = ScaleKernel(base, outputscale_constraint=LogScale(), batch_shape=members)
    return kernel.to(like)


def new_likelihood(like: Tensor, fit_nugget: bool) -> FixedNoiseGaussianLikelihood:
    """Known noise, and the nugget as a second noise. Both are in the output's units, squared.

    The known noise is set afterwards, because the constructor would round small variances up.
    """
    with CPU:
        likelihood = FixedNoiseGaussianLikelihood(
            torch.ones(1, dtype=torch.float64),
            learn_additional_noise=True,
            batch_shape=like.shape,
            noise_constraint=LogScale(),
        )
    return likelihood.to(like).requires_grad_(fit_nugget)
