"""What the user chose about a Kriging model, and the parameter search that follows from it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdase._data import arrays
from torchdase._numerics.devices import CPU, as_float64, to_numpy
from torchdase.errors import InputError, check_choice, listing
from torchdase.kriging.correlations import AUTO, FAMILIES, Family, FamilyName
from torchdase.kriging.fitting.likelihood import Estimator
from torchdase.kriging.fitting.search import Search
from torchdase.kriging.interop.settings import UserSettings
from torchdase.kriging.interop.user_kernel import UserKernel
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.scaling import TREND_DEGREES, TrendFunction, TrendName
from torchdase.metamodel.links import LinkName
from torchdase.metamodel.shapes import ShapeConstraint

CorrelationChoice: TypeAlias = Literal["auto"] | FamilyName | Sequence[FamilyName] | Kernel
LinkChoice: TypeAlias = Literal["auto"] | LinkName | Mapping[str, Literal["auto"] | LinkName]

# In the unit cube. The upper end lets an input drop out almost entirely.
LENGTHSCALE_RANGE = (1e-3, 1e4)
POWER_RANGE = (0.2, 2.0)
# Relative to the outputs' variance, and to the process variance.
VARIANCE_RANGE = (1e-8, 1e12)
NUGGET_RANGE = (1e-14, 1e3)
# The log of a nugget of zero, kept finite for the optimiser.
NO_NUGGET = -100.0


@dataclass(frozen=True)
class Range:
    """Limits on a parameter in the user's units. NaN leaves the default; equal ends fix it."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def read(cls, name: str, fixed: Any, bounds: Any, labels: Sequence[str]) -> Range:
        """From the options `name` and its bounds: one value for all labels, or one for each."""
        bounds_name = f"{name.removesuffix('s')}_bounds"
        if bounds is None:
            bounds = (None, None)
        if isinstance(bounds, str | Mapping) or not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise InputError(f"{bounds_name} must be a pair (low, high), not {bounds!r}.")
        low, high = (_per_label(bounds_name, end, labels) for end in bounds)
        if (low > high).any():
            raise InputError(f"{bounds_name} has its low end above its high end; swap them.")
        value = _per_label(name, fixed, labels)
        if (value < low).any() or (value > high).any():
            raise InputError(f"{name} is fixed outside {bounds_name}; drop one of the two.")
        free = np.isnan(value)
        return cls(np.where(free, low, value), np.where(free, high, value))

    @cached_property
    def is_default(self) -> bool:
        return bool(np.isnan(self.low).all() and np.isnan(self.high).all())

    def limits(self, factor: Tensor, default: tuple[float, float]) -> tuple[Tensor, Tensor]:
        """The ends times `factor`. A default end gives way to a given one that lies beyond it."""
        if self.is_default:
            return torch.full_like(factor, default[0]), torch.full_like(factor, default[1])
        low, high = (as_float64(end, factor.device) * factor for end in (self.low, self.high))
        lowest, highest = torch.full_like(low, default[0]), torch.full_like(low, default[1])
        return (
            torch.where(low.isnan(), lowest.fmin(high), low),
            torch.where(high.isnan(), highest.fmax(low), high),
        )


def _per_label(name: str, values: Any, labels: Sequence[str]) -> np.ndarray:
    if values is None:
        return np.full(len(labels), np.nan)
    if isinstance(values, Mapping | pd.Series):
        for label, _ in values.items():
            check_choice(f"A key of {name}", label, labels)
        values = [values.get(label) for label in labels]
    result = to_numpy(arrays.read_numbers(name, values, CPU))
    if result.shape not in ((), (len(labels),)):
        raise InputError(
            f"{name} must be one number, or one for each of {listing(labels)}; it has shape "
            f"{result.shape}."
        )
    if (result <= 0).any() or np.isinf(result).any():
        raise InputError(f"{name} must be positive and finite, not {values!r}.")
    return np.broadcast_to(result, len(labels)).copy()


def read_families(correlation: Any, k: int, device: torch.device) -> tuple[Family, ...]:
    if isinstance(correlation, Kernel):
        return (UserKernel(correlation, k, device),)
    if not isinstance(correlation, list | tuple) or not correlation:
        check_choice("correlation", correlation, ["auto", *FAMILIES])
        correlation = AUTO if correlation == "auto" else [correlation]
    for name in correlation:
        check_choice("correlation", name, FAMILIES)
    if len(set(correlation)) > 1 and "power_exponential" in correlation:
        raise InputError(
            "correlation cannot list 'power_exponential' among others: its extra parameters "
            "would make the comparison unfair. Fit it on its own."
        )
    return tuple(FAMILIES[name] for name in dict.fromkeys(correlation))


def read_nugget(nugget: Any, bounds: Any) -> Range | None:
    """None stands for no nugget beyond what rounding errors need."""
    if isinstance(nugget, str) and nugget == "fit":
        return Range.read("nugget", None, bounds, ["nugget"])
    if bounds is not None:
        raise InputError("nugget_bounds needs nugget='fit'.")
    if isinstance(nugget, bool) or not (nugget is None or isinstance(nugget, numbers.Real)):
        raise InputError(f"nugget must be None, 'fit' or a number, not {nugget!r}.")
    return Range.read("nugget", nugget, None, ["nugget"]) if nugget else None


def read_link(link: Any, outputs: Sequence[str]) -> tuple[str, ...]:
    """A name for each output, from one for all or a dict by output."""
    by_output = link if isinstance(link, Mapping) else dict.fromkeys(outputs, link)
    for output, name in by_output.items():
        check_choice("A key of link", output, outputs)
        check_choice("link", name, ["auto", *get_args(LinkName)])
    return tuple(by_output.get(output, "auto") for output in outputs)


@dataclass(frozen=True)
class Options:
    families: tuple[Family, ...]
    trend: TrendName | TrendFunction
    estimator: Estimator
    lengthscales: Range
    powers: Range
    process_variance: Range
    nugget: Range | None
    inducing_points: int | None = None
    shape: ShapeConstraint | None = None
    settings: UserSettings | None = None  # what was done to the GPyTorch modules
    link: Sequence[str] = ("identity",)  # as asked for: one name for all outputs, or one for each
    # These are for a random simulator.
    random: bool = False
    noise: str = "sample"
    textbook_noise: bool = False  # whether the user gave the noise, or asked for noise="sample"
    crn: bool = False
    capped_crn: bool = False  # whether the weights limit the noise that points share
    quantile: float | None = None

    @classmethod
    def plain(
        cls, families: Sequence[str], k: int, outputs: int, nugget: Range | None = None
    ) -> Options:
        """Ordinary Kriging with nothing fixed."""
        free = [Range(np.full(count, np.nan), np.full(count, np.nan)) for count in (k, k, outputs)]
        chosen, (lengthscales, powers, variance) = tuple(map(FAMILIES.__getitem__, families)), free
        return cls(chosen, "constant", "reml", lengthscales, powers, variance, nugget)

    def __post_init__(self) -> None:
        if not callable(self.trend):
            check_choice("trend", self.trend, TREND_DEGREES)
        check_choice("estimator", self.estimator, get_args(Estimator))
        if self.user_kernel and not self.lengthscales.is_default:
            raise InputError(
                "lengthscales and lengthscale_bounds are for the built-in correlations. Set, "
                "freeze or constrain the parameters of a GPyTorch kernel on the kernel itself."
            )
        if not self.powers.is_default and not self.has_powers:
            raise InputError("powers needs correlation='power_exponential'.")
        if (self.powers.high > 2).any():
            raise InputError("powers must be at most 2, or the result is no correlation function.")

    @property
    def user_kernel(self) -> UserKernel | None:
        return self.families[0] if isinstance(self.families[0], UserKernel) else None

    @property
    def has_powers(self) -> bool:
        return self.families[0].name == "power_exponential"

    @property
    def fits_nugget(self) -> bool:
        return self.nugget is not None and not (self.nugget.low == self.nugget.high).all()

    def of_outputs(self, index: list[int]) -> Options:
        variance = Range(self.process_variance.low[index], self.process_variance.high[index])
        settings = self.settings and self.settings.of_outputs(index)
        link = self.link if len(self.link) == 1 else tuple(self.link[j] for j in index)
        return replace(self, process_variance=variance, settings=settings, link=link)

    @property
    def _has_changed_modules(self) -> bool:
        """A user's kernel has settings too, but as a correlation it says nothing about units."""
        settings = self.settings
        if settings is None:
            return False
        return self.user_kernel is None or settings.sets_scale or settings.fixes_nugget

    def link_obstacle(self) -> str | None:
        """The setting, if any, that keeps the data from choosing a link.

        Each states something about the output in its own units, or asks for a textbook's model,
        and would silently mean something else on another scale.
        """
        obstacles = {
            "trend=": self.trend != "constant",
            "estimator=": self.estimator != "reml",
            "lengthscales=": not self.lengthscales.is_default
            and bool((self.lengthscales.low == self.lengthscales.high).any()),
            "process_variance=": not self.process_variance.is_default,
            "a fixed nugget": self.nugget is not None and not self.fits_nugget,
            "noise='sample'": self.textbook_noise,
            "changed GPyTorch modules": self._has_changed_modules,
        }
        return next((name for name, is_set in obstacles.items() if is_set), None)

    def search(self, input_factor: Tensor, output_scale: Tensor, profiled: bool) -> Search:
        """The box for inputs multiplied by (S, k) and outputs divided by (S, outputs)."""
        ones = torch.ones_like(input_factor[:, 0])
        if self.user_kernel:
            correlation = [end.to(ones) * ones[:, None] for end in self.user_kernel.bounds()]
        else:
            ends = self.lengthscales.limits(input_factor, LENGTHSCALE_RANGE)
            correlation = [end.masked_fill(input_factor == 0, 1).log() for end in ends]
        if self.has_powers:
            ends = self.powers.limits(torch.ones_like(input_factor), POWER_RANGE)
            correlation = [torch.cat(pair, -1) for pair in zip(correlation, ends, strict=True)]
        ends = self.process_variance.limits(output_scale**-2, VARIANCE_RANGE)
        variance = [0 * ones if profiled else end.log().flatten() for end in ends]
        nugget = [NO_NUGGET * ones] * 2
        if self.nugget is not None:
            nugget = [end.log() for end in self.nugget.limits(ones, NUGGET_RANGE)]
        lower, upper = map(Parameters.packed, map(Parameters, correlation, variance, nugget))
        return Search(self.families, self.estimator, profiled, lower, upper)

    def initial(self, search: Search) -> Tensor:
        """Parameters (S, p) for a model that GPyTorch's optimisers will train from scratch."""
        k, x = len(self.lengthscales.low), torch.zeros_like(search.lower)
        named = Parameters.of(x)
        if self.user_kernel:
            named.correlation[:] = self.user_kernel.initial
        else:
            named.correlation[:, :k], named.correlation[:, k:] = math.log(0.3 * math.sqrt(k)), 1.8
        named.log_nugget[:] = math.log(1e-2)
        x.clamp_(search.lower, search.upper)
        if self.nugget is None:
            # GPyTorch's own jitter is in the output's units, and may be too small or too large.
            named.log_nugget[:] = math.log(1e-8)
        return x
