"""Correlation families, on inputs scaled to the unit cube.

With h = |x − x′| / lengthscale for each input, and r the Euclidean norm of h:

    gaussian            exp(−r²/2)
    exponential         exp(−Σ h)
    power_exponential   exp(−Σ h^power), with a power for each input
    matern32            m(√3 r), where m(t) = (1 + t) exp(−t)
    matern52            m(√5 r), where m(t) = (1 + t + t²/3) exp(−t)
    product_matern32    Π m(√3 h)
    product_matern52    Π m(√5 h)

The others are products Π m(h) that are zero from h = 1 on:

    linear              1 − h
    spherical           1 − 3h/2 + h³/2
    cubic               1 − 7h² + 35h³/4 − 7h⁵/2 + 3h⁷/4
    spline              1 − 15h² + 30h³ up to h = 0.2, and then 5(1 − h)³/4

The cubic is that of geostatistics: 1 − 3h² + 2h³, which DACE calls so, is no valid correlation.

Each family computes this twice. `matrix` is the general form, which autograd can differentiate.
`pairs` is the tuned form for fitting, which comes with its own derivative.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import chunks

FamilyName = Literal[
    "gaussian",
    "exponential",
    "power_exponential",
    "matern32",
    "matern52",
    "product_matern32",
    "product_matern52",
    "linear",
    "spherical",
    "cubic",
    "spline",
]
# From this many new points on, their distances come from one matrix product.
_MANY_POINTS = 256
# A fit begins a little rougher than the Gaussian, whose matrices are nearly singular.
_FIRST_POWER = 1.8
# On some processors torch's exp2 is twice as fast as its exp.
_LOG2_E = math.log2(math.e)
# From weights w on the pairs, (members, P), to the gradient of Σ wρ, (members, parameters).
Pullback = Callable[[Tensor], Tensor]


class Pairs:
    """The P = n(n − 1)/2 pairs of points in each of G designs, with their differences cached."""

    def __init__(self, X: Tensor) -> None:
        self.X = X  # (G, n, k)
        n = X.shape[-2]
        self._first, self._second = torch.tril_indices(n, n, -1, device=X.device)
        self._flat = self._first * n + self._second
        position = torch.arange(len(self._flat), device=X.device)
        self._position = position.new_zeros(n * n)
        self._position[self._flat] = position
        self._position[self._second * n + self._first] = position
        self._distances: dict[int, Tensor] = {}

    def distances(self, power: int, design: Tensor) -> Tensor:
        """|x − x′|^power: (k, P) if there is one design, and else (members, k, P)."""
        if power not in self._distances:
            columns = self.X.mT.contiguous()
            gaps = columns.index_select(-1, self._first)
            gaps -= columns.index_select(-1, self._second)
            self._distances[power] = gaps.abs_() if power == 1 else gaps.pow_(power)
        cached = self._distances[power]
        return cached[0] if len(cached) == 1 else cached[design]

    def unpack(self, values: Tensor) -> Tensor:
        """Symmetric matrices from their pairs. The caller sets the diagonal."""
        n = self.X.shape[-2]
        return values.gather(1, self._position.expand(len(values), -1)).view(-1, n, n)

    def pack(self, matrices: Tensor) -> Tensor:
        """The pairs of symmetric matrices."""
        return matrices.flatten(1).gather(1, self._flat.expand(len(matrices), -1))


class Family(ABC):
    """A correlation function. Its first k parameters are the log lengthscales."""

    name: str
    extra_columns = 0  # that the rows of its system have beyond the features

    @abstractmethod
    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        """(..., a, b) from parameters (..., p) and points (..., a, k) and (..., b, k)."""

    def starts(self, levels: np.ndarray, spread: np.ndarray, k: int) -> np.ndarray:
        """Where a fit begins, for log lengthscales (c, 1) and normal numbers (starts, 1, p)."""
        return levels + spread

    def diagonal(self, parameters: Tensor, A: Tensor) -> Tensor:
        """The correlation of each point with itself, broadcastable to (..., a)."""
        return A.new_ones(A.shape[-2])


class TunedFamily(Family):
    """A family with a hand-derived gradient, for the tuned likelihood."""

    @abstractmethod
    def pairs(self, parameters: Tensor, pairs: Pairs, design: Tensor) -> tuple[Tensor, Pullback]:
        """The correlations (members, P) of the pairs in each member's design."""


def _scaled_gaps(log_lengthscales: Tensor, A: Tensor, B: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Signed h as (..., inputs, a, b), for as many inputs at a time as stay small.

    Differences are taken directly: expanding the square would blur points that are close.
    """
    inverse = (-log_lengthscales).exp()[..., None]
    left, right = (A.mT * inverse).contiguous(), (B.mT * inverse).contiguous()
    k = A.shape[-1]
    size = max(left.numel() * B.shape[-2], right.numel() * A.shape[-2]) // k
    for part in chunks(k, size, A.device):
        yield part, left[..., part, :, None] - right[..., part, None, :]


def _total(terms: Iterator[Tensor]) -> Tensor:
    """The sum over the inputs' dimension of every term."""
    sums = (term.squeeze(-3) if term.shape[-3] == 1 else term.sum(-3) for term in terms)
    return sum(sums, next(sums))


def _squared_distances(log_lengthscales: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """r², as (..., a, b).

    For many new points it is one matrix product, whose rounding error is that of the points'
    squared norms. The smooth families pass it on without magnifying it.
    """
    if A is B or A.shape[-2] < _MANY_POINTS or (torch.is_grad_enabled() and A.requires_grad):
        return _total(gap.square() for _, gap in _scaled_gaps(log_lengthscales, A, B))
    inverse, centre = (-log_lengthscales).exp()[..., None, :], B.mean(-2, keepdim=True)
    A, B = (A - centre) * inverse, (B - centre) * inverse
    of_A, of_B = A.square().sum(-1, keepdim=True), B.square().sum(-1, keepdim=True)
    left = torch.cat([-2 * A, of_A, torch.ones_like(of_A)], -1)
    return left @ torch.cat([B, torch.ones_like(of_B), of_B], -1).mT


def _magnitude(gap: Tensor) -> Tensor:
    """|gap| with slope 1 at zero, so that autograd finds a smooth function's curvature there."""
    return torch.where(gap < 0, -gap, gap) if gap.requires_grad else gap.abs()


def _weighted_sum(weights: Tensor, distances: Tensor) -> Tensor:
    return weights @ distances if distances.ndim == 2 else (weights[:, None] @ distances)[:, 0]


class _ExponentialOfPower(TunedFamily):
    power: int

    def pairs(self, parameters: Tensor, pairs: Pairs, design: Tensor) -> tuple[Tensor, Pullback]:
        distances = pairs.distances(self.power, design)
        rates = (-self.power * parameters).exp()
        values = _weighted_sum(rates * (-_LOG2_E / self.power), distances).exp2_()
        return values, lambda weights: rates * _weighted_sum(weights * values, distances.mT)


@dataclass(frozen=True)
class Gaussian(_ExponentialOfPower):
    """exp(−r²/2), also known as the squared exponential or RBF kernel."""

    name, power = "gaussian", 2

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        return _squared_distances(parameters, A, B).mul_(-_LOG2_E / 2).exp2_()


class Exponential(_ExponentialOfPower):
    """exp(−Σ h), a product of Ornstein-Uhlenbeck processes."""

    name, power = "exponential", 1

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        return (-_total(gap.abs() for _, gap in _scaled_gaps(parameters, A, B))).exp()


@dataclass(frozen=True)
class _Matern(TunedFamily):
    name: str
    order: Literal[3, 5]  # twice the smoothness

    def polynomial(self, t: Tensor) -> Tensor:
        return t + 1 if self.order == 3 else (t + 1).addcmul_(t, t, value=1 / 3)


class RadialMatern(_Matern):
    """m(√(2ν) r), the Matérn correlation of smoothness ν = order/2."""

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        squared = _squared_distances(parameters - math.log(self.order) / 2, A, B)
        if not squared.requires_grad:
            t = squared.clamp_min_(0).sqrt_()
            return self.polynomial(t).mul_(t.mul_(-_LOG2_E).exp2_())
        t = squared.clamp_min(1e-200).sqrt()
        values = self.polynomial(t) * (-t).exp()
        # The root has no derivative at zero, where the Taylor series takes over.
        return torch.where(squared < 1e-16, 1 - squared / (2 * self.order - 4), values)

    def pairs(self, parameters: Tensor, pairs: Pairs, design: Tensor) -> tuple[Tensor, Pullback]:
        distances = pairs.distances(2, design)
        rates = self.order * (-2 * parameters).exp()
        t = _weighted_sum(rates, distances).sqrt_()
        decay = (t * -_LOG2_E).exp2_()

        def pullback(weights: Tensor) -> Tensor:
            derivative = decay if self.order == 3 else torch.addcmul(decay, decay, t).div_(3)
            return rates * _weighted_sum(weights * derivative, distances.mT)

        return self.polynomial(t).mul_(decay), pullback


class ProductMatern(_Matern):
    """Π m(√(2ν) h), the tensor-product form that DiceKriging has."""

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        shifted = parameters - math.log(self.order) / 2
        gaps = (_magnitude(gap) for _, gap in _scaled_gaps(shifted, A, B))
        if not (
            shifted.requires_grad
            or (torch.is_grad_enabled() and (A.requires_grad or B.requires_grad))
        ):
            # Without a logarithm for each input it is much faster, and in place.
            factors = (self.polynomial(t).mul_(t.mul_(-_LOG2_E).exp2_()) for t in gaps)
            products = (
                part[..., 0, :, :] if part.shape[-3] == 1 else part.prod(-3) for part in factors
            )
            return functools.reduce(Tensor.mul_, products)
        return _total(self.polynomial(t).log() - t for t in gaps).exp()

    def pairs(self, parameters: Tensor, pairs: Pairs, design: Tensor) -> tuple[Tensor, Pullback]:
        distances = pairs.distances(1, design)
        rates = math.sqrt(self.order) * (-parameters).exp()
        values = _weighted_sum(rates * -_LOG2_E, distances).exp2_()
        parts = list(chunks(rates.shape[-1], values.numel(), values.device))
        for part in parts:
            factors = self.polynomial(rates[:, part, None] * distances[..., part, :])
            # The product overflows only where the exponential is already zero.
            values *= factors.prod(1).clamp_max_(1e300)

        def pullback(weights: Tensor) -> Tensor:
            weights = (weights * values)[:, None]
            derivatives = (
                self._log_derivative(rates[:, p, None] * distances[..., p, :]) for p in parts
            )
            return torch.cat([(derivative * weights).sum(-1) for derivative in derivatives], -1)

        return values, pullback

    def _log_derivative(self, t: Tensor) -> Tensor:
        """d log m / d log lengthscale. Overwrites t."""
        linear = t + 1
        squared = t.square_()
        if self.order == 3:
            return squared.div_(linear)
        denominator = torch.add(squared, linear, alpha=3)
        return squared.mul_(linear).div_(denominator)


class PowerExponential(TunedFamily):
    """exp(−Σ h^power). The k log lengthscales are followed by the k powers."""

    name = "power_exponential"

    def starts(self, levels: np.ndarray, spread: np.ndarray, k: int) -> np.ndarray:
        return np.where(np.arange(2 * k) < k, levels + spread, _FIRST_POWER)

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        log_lengthscales, powers = parameters.chunk(2, -1)
        terms = (
            gap.abs().clamp_min(1e-150).pow(powers[..., part, None, None])
            for part, gap in _scaled_gaps(log_lengthscales, A, B)
        )
        return (-_total(terms)).exp()

    def pairs(self, parameters: Tensor, pairs: Pairs, design: Tensor) -> tuple[Tensor, Pullback]:
        log_lengthscales, powers = parameters.chunk(2, -1)
        logs = pairs.distances(1, design).clamp_min(1e-150).log_() - log_lengthscales[..., None]
        terms = (logs * powers[..., None]).exp_()
        values = terms.sum(1).neg_().exp_()

        def pullback(weights: Tensor) -> Tensor:
            weighted = terms * (weights * values)[:, None]
            return torch.cat([powers * weighted.sum(-1), -(weighted * logs).sum(-1)], -1)

        return values, pullback


@dataclass(frozen=True)
class Compact(TunedFamily):
    """A product of polynomials in h, with `near` in place of `far` up to h = 0.2."""

    name: str
    far: tuple[float, ...]  # coefficients, from the constant up
    near: tuple[float, ...] = ()

    def starts(self, levels: np.ndarray, spread: np.ndarray, k: int) -> np.ndarray:
        # Its lengthscale is its whole reach, several times the other families'.
        return levels + spread + 1.2

    def _factors(self, h: Tensor, derivative: bool = False) -> Tensor:
        """m(h), or h · m′(h)."""

        def polynomial(coefficients: tuple[float, ...]) -> Tensor:
            total = torch.zeros_like(h)
            for power, coefficient in reversed(list(enumerate(coefficients))):
                total = total * h.clamp_max(1) + coefficient * (power if derivative else 1)
            return total

        values = polynomial(self.far).where(h < 1, 0)
        return polynomial(self.near).where(h < 0.2, values) if self.near else values

    def matrix(self, parameters: Tensor, A: Tensor, B: Tensor) -> Tensor:
        factors = (
            self._factors(_magnitude(gap)).prod(-3) for _, gap in _scaled_gaps(parameters, A, B)
        )
        return math.prod(factors, start=next(factors))

    def pairs(self, parameters: Tensor, pairs: Pairs, design: Tensor) -> tuple[Tensor, Pullback]:
        h = pairs.distances(1, design) * (-parameters).exp()[..., None]
        factors = self._factors(h)
        values = factors.prod(1)

        def pullback(weights: Tensor) -> Tensor:
            derivatives = (self._factors(h, derivative=True) / factors).where(factors > 1e-14, 0)
            return -(derivatives * (weights * values)[:, None]).sum(-1)

        return values, pullback


FAMILIES: dict[str, TunedFamily] = {
    family.name: family
    for family in (
        Gaussian(),
        Exponential(),
        PowerExponential(),
        RadialMatern("matern32", 3),
        RadialMatern("matern52", 5),
        ProductMatern("product_matern32", 3),
        ProductMatern("product_matern52", 5),
        Compact("linear", (1, -1)),
        Compact("spherical", (1, -1.5, 0, 0.5)),
        Compact("cubic", (1, 0, -7, 8.75, 0, -3.5, 0, 0.75)),
        Compact("spline", (1.25, -3.75, 3.75, -1.25), (1, 0, -15, 30)),
    )
}
# What "auto" chooses from. The first stands in until the model is fitted.
# These are products over the inputs, so some inputs can be integrated out on their own.
SEPARABLE = ("gaussian", "product_matern52", "product_matern32")
AUTO = ("matern52", "gaussian", "matern32", "product_matern52", "product_matern32")
# Those that the compiled kernels have, in the order of _native/src/correlations.h.
_COMPILED: list[Family] = [
    FAMILIES[name]
    for name in ("gaussian", "matern32", "matern52", "product_matern32", "product_matern52")
]


def are_compiled(families: Sequence[Family]) -> bool:
    return all(family in _COMPILED for family in families)


def compiled_codes(families: Sequence[Family], choice: Tensor) -> np.ndarray:
    """Each member's family as the kernels number them, in one dimension."""
    codes = np.array([_COMPILED.index(family) for family in families], np.int64)
    return codes[choice.numpy().reshape(-1)]


@dataclass(frozen=True)
class Correlation:
    """A batch of correlation functions, each member with its own family and parameters."""

    families: tuple[Family, ...]
    choice: Tensor  # (...), an index into the families
    parameters: Tensor  # (..., p)

    def matrix(self, A: Tensor, B: Tensor) -> Tensor:
        result = self.families[0].matrix(self.parameters, A, B)
        for index, family in enumerate(self.families[1:], 1):
            chosen = (self.choice == index)[..., None, None]
            result = torch.where(chosen, family.matrix(self.parameters, A, B), result)
        return result

    def diagonal(self, A: Tensor) -> Tensor:
        # Only built-in families are ever mixed, and they all have a unit diagonal.
        return self.families[0].diagonal(self.parameters, A)

    def paired(self, A: Tensor, B: Tensor) -> Tensor:
        """The correlation of each row of A with the same row of B, as (..., a)."""
        # The points become the leading batch dimension of 1 × 1 matrices.
        batch = torch.broadcast_shapes(A.shape[:-2], B.shape[:-2], self.parameters.shape[:-1])
        A, B = (points.expand(*batch, -1, -1).movedim(-2, 0)[..., None, :] for points in (A, B))
        return self.matrix(A, B)[..., 0, 0].movedim(0, -1)

    def restricted(self, features: list[int]) -> Correlation:
        """The factor of a product correlation that belongs to some of the features."""
        return Correlation(self.families, self.choice, self.parameters[..., features])

    def pruned(self) -> Correlation:
        """The same correlations, without the families that no member uses."""
        if len(self.families) == 1:
            return self
        used, choice = self.choice.unique(return_inverse=True)
        return Correlation(tuple(self.families[i] for i in used.tolist()), choice, self.parameters)
