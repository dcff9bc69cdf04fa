"""The GPyTorch modules that hold a Kriging model's parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from torchdase._data import arrays
from torchdase._data.columns import Inputs
from torchdase._data.terms import all_terms, expansion, term_name, term_values
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError
from torchdase.kriging.correlations import Correlation, Family
from torchdase.kriging.interop.user_kernel import UserKernel

TrendName = Literal["constant", "linear", "quadratic"]
TrendFunction = Callable[[Tensor], Tensor]

TREND_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


def _logarithmic() -> Positive:
    """Raw parameters are logarithms, so that a step of Adam means the same in any units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class UnitCube(torch.nn.Module):
    """Scales the inputs' features to 0..1 on the training points. A constant one becomes 0."""

    offset: Tensor
    factor: Tensor

    def __init__(self, inputs: Inputs, offset: Tensor, factor: Tensor) -> None:
        super().__init__()
        self.inputs = inputs
        self.register_buffer("offset", offset)
        self.register_buffer("factor", factor)

    @classmethod
    def around(cls, inputs: Inputs, X: Tensor) -> UnitCube:
        low, high = inputs.features(X.detach()).aminmax(dim=-2, keepdim=True)
        return cls(inputs, low, torch.where(high - low > 1e-14 * high.abs(), 1 / (high - low), 0))

    def forward(self, X: Tensor) -> Tensor:
        return (self.inputs.features(X) - self.offset) * self.factor


class Trend(Mean):
    """offset + scale · f(x)′β, where offset and scale standardise the output."""

    def __init__(
        self, kind: TrendName | TrendFunction, cube: UnitCube, X: Tensor, y: Tensor, noise: Tensor
    ) -> None:
        super().__init__()
        X, y = X.detach(), y.detach()
        self.kind, self.cube = kind, cube
        varying = to_numpy(cube.factor.flatten(0, -2).amax(0)).nonzero()[0].tolist()
        self.terms = [] if callable(kind) else all_terms(cube.inputs, varying, TREND_DEGREES[kind])
        columns = self._columns(X).detach()
        low, high = columns.aminmax(dim=-2, keepdim=True)
        size = torch.maximum(low.abs(), high.abs())
        constant = (high - low <= 1e-12 * size) & (size > 0)
        self.register_buffer("column_scale", size.masked_fill(size == 0, 1))
        centre, spread = y.mean(-1), (y.var(-1, correction=0) + noise.detach().mean(-1)).sqrt()
        self.register_buffer("is_constant", spread <= 1e-14 * centre.abs())
        self.register_buffer("scale", torch.where(self.is_constant, centre.abs() + 1, spread))
        # Without an intercept to absorb it, centring would change the model.
        self.register_buffer("offset", centre * constant.any(-1).squeeze(-1))
        self.register_buffer("intercept", torch.where(constant, 1 / low, 0).squeeze(-2))
        self.coefficients = torch.nn.Parameter(y.new_zeros(*y.shape[:-1], columns.shape[-1]))

    def _columns(self, X: Tensor) -> Tensor:
        if callable(self.kind):
            return self._user_columns(X)
        if len(self.terms) == 1:
            return X.new_ones(*X.shape[:-1], 1)
        return term_values(2 * self.cube(X) - 1, self.terms)

    def _user_columns(self, X: Tensor) -> Tensor:
        assert callable(self.kind)
        rows = X.reshape(-1, X.shape[-1])
        columns = arrays.read_numbers("trend's result", self.kind(rows), X.device)
        if columns.ndim != 2 or len(columns) != len(rows) or columns.shape[1] == 0:
            raise InputError(
                f"trend must map points (n, k) to basis values (n, q), but for "
                f"{tuple(rows.shape)} it gave {tuple(columns.shape)}."
            )
        arrays.check_finite("trend's result", columns, ())
        return columns.reshape(*X.shape[:-1], columns.shape[-1])

    def basis(self, X: Tensor) -> Tensor:
        """(..., points, q) for points in the user's units."""
        return self._columns(X) / self.column_scale

    def standardize(self, y: Tensor) -> Tensor:
        return (y - self.offset[..., None]) / self.scale[..., None]

    def restore(self, y: Tensor) -> Tensor:
        return self.offset[..., None] + self.scale[..., None] * y

    def forward(self, x: Tensor) -> Tensor:
        return self.restore((self.basis(x) @ self.coefficients[..., None]).squeeze(-1))

    def term_names(self) -> list[str]:
        if callable(self.kind):
            return list(arrays.numbered("f", self.coefficients.shape[-1]))
        names = self.cube.inputs.feature_names
        return [term_name(term, names) for term in self.terms]

    def in_original_units(self, coefficients: Tensor) -> Tensor:
        """β for the terms as `term_names` gives them, on unscaled inputs and outputs."""
        scaled = self.scale[..., None] * coefficients / self.column_scale[..., 0, :]
        if callable(self.kind):
            return scaled + self.offset[..., None] * self.intercept
        slope = 2 * self.cube.factor[..., 0, :]
        shift = -slope * self.cube.offset[..., 0, :] - 1
        result = (expansion(self.terms, slope, shift) @ scaled[..., None]).squeeze(-1)
        result[..., 0] += self.offset
        return result


class CorrelationKernel(Kernel):
    """The built-in families. Each batch member has its own, at index `choice`."""

    has_lengthscale = True

    def __init__(self, families: tuple[Family, ...], k: int, batch: torch.Size) -> None:
        super().__init__(ard_num_dims=k, batch_shape=batch, lengthscale_constraint=_logarithmic())
        self.families = families
        self.register_buffer("choice", torch.zeros(batch, dtype=torch.long, device=CPU))
        self.has_powers = families[0].name == "power_exponential"
        if self.has_powers:
            # A power is 2 · sigmoid(raw), which comes within rounding of the Gaussian limit.
            self.raw_power = torch.nn.Parameter(torch.zeros_like(self.raw_lengthscale))

    def get_flat(self) -> Tensor:
        parameters = self.raw_lengthscale
        if self.has_powers:
            parameters = torch.cat([parameters, 2 * self.raw_power.sigmoid()], -1)
        return parameters.squeeze(-2)

    def set_flat(self, parameters: Tensor) -> None:
        self.raw_lengthscale.copy_(parameters[..., None, : self.ard_num_dims])
        if self.has_powers:
            self.raw_power.copy_((parameters[..., None, self.ard_num_dims :] / 2).logit(1e-15))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        correlation = Correlation(self.families, self.choice, self.get_flat()).pruned()
        return correlation.paired(x1, x2) if diag else correlation.matrix(x1, x2)


def covariance_module(families: tuple[Family, ...], k: int, y: Tensor) -> ScaleKernel:
    """σ² times a correlation, for targets y (*members, n)."""
    members, family = y.shape[:-1], families[0]
    # GPyTorch's constructors follow the default device.
    with CPU:
        if isinstance(family, UserKernel):
            base = family.module(members)
        else:
            base = CorrelationKernel(families, k, members)
        kernel = ScaleKernel(base, outputscale_constraint=_logarithmic(), batch_shape=members)
    return kernel.to(y)


def likelihood_module(noise: Tensor, fit_nugget: bool) -> FixedNoiseGaussianLikelihood:
    """Known noise, and the nugget as a second noise. Both are in the output's units, squared."""
    with CPU:
        likelihood = FixedNoiseGaussianLikelihood(
            torch.ones(1, dtype=torch.float64),
            learn_additional_noise=True,
            batch_shape=noise.shape[:-1],
            noise_constraint=_logarithmic(),
        )
    likelihood.to(noise).requires_grad_(fit_nugget)
    # Set afterwards, because the constructor would round small variances up.
    likelihood.noise_covar.noise = noise
    return likelihood
