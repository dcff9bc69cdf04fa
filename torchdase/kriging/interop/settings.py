"""What a user did to a model's GPyTorch modules, in the terms of Kriging's own fitter.

Constraints and frozen parameters become bounds, and priors a penalty. So they hold in every fit,
also in the bootstrap's and in cross-validation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchdase._numerics.devices import CPU
from torchdase.errors import InputError
from torchdase.kriging.fitting.search import Search
from torchdase.kriging.interop.modules import Covariance, LogParameter, LogScale, Values
from torchdase.kriging.interop.user_kernel import rebatched, set_batch_shape
from torchdase.kriging.parameters import Parameters

# A constraint's transform reaches its ends only at infinity, so fits stay this far inside.
_INSET = 1e-9


def priors_of(module: torch.nn.Module) -> list[Any]:
    """GPyTorch's own method does not look inside a plain module."""
    return list(gpytorch.Module.named_priors(module))


def log_parameters(modules: Covariance) -> Iterator[LogParameter]:
    if modules.is_built_in:
        yield LogParameter(modules.base, "raw_lengthscale")
    yield from filter(None, (modules.variance, modules.nugget))


class _LogPrior(torch.nn.Module):
    """Of one member's modules, whose parameters `functional_call` replaces by a batch."""

    def __init__(self, modules: Covariance) -> None:
        super().__init__()
        self.own = modules
        for parameter in log_parameters(modules):
            with CPU:
                parameter.module.register_constraint(parameter.name, LogScale())

    def forward(self, count: int) -> Tensor:
        set_batch_shape(self.own, torch.Size([count]))
        terms = (prior.log_prob(value(module)) for _, module, prior, value, _ in priors_of(self))
        return torch.stack([term.reshape(count, -1).sum(-1) for term in terms]).sum(0)


@dataclass(frozen=True, eq=False)
class UserSettings:
    modules: Covariance  # a copy, which nothing changes
    fixes_nugget: bool  # at its value in the output's units, where the options fix only a share

    def for_members(self, members: torch.Size) -> Covariance:
        dims = len(self.modules.members)
        return rebatched(
            self.modules, members, lambda own: own.expand((*members, *own.shape[dims:]))
        )

    def of_outputs(self, index: list[int]) -> UserSettings:
        """For some of several outputs."""
        batch = self.modules.members[:-1]
        chosen = (*[slice(None)] * len(batch), index if len(index) > 1 else index[0])
        members = torch.Size([*batch, len(index)] if len(index) > 1 else batch)
        return replace(self, modules=rebatched(self.modules, members, lambda own: own[chosen]))

    def first_member(self) -> Covariance:
        first = (0,) * len(self.modules.members)
        return rebatched(self.modules, torch.Size(), lambda own: own[first])

    @property
    def sets_scale(self) -> bool:
        """Whether anything depends on σ², which then cannot be profiled out."""
        modules, variance = self.modules, self.modules.variance
        held = variance is None or not variance.raw.requires_grad or variance.constraint is not None
        has_priors = len(priors_of(modules)) > len(priors_of(modules.base))
        return held or has_priors or self._limits_nugget

    @property
    def _limits_nugget(self) -> bool:
        return self.fixes_nugget or self.modules.nugget.constraint is not None

    def _limits(self) -> tuple[Values, Values]:
        """The least and the greatest values, which are infinite where nothing limits them."""
        modules = self.modules
        now = Values(*(part.detach() for part in modules.read()))
        ends = [
            Values(now.choice, *(part * 0 + end for part in now[1:]))
            for end in (-math.inf, math.inf)
        ]
        places = {
            "raw_lengthscale": lambda own: own.correlation[..., None, : modules.base.ard_num_dims],
            "raw_outputscale": lambda own: own.log_process_variance,
            "raw_noise": lambda own: own.log_nugget_variance[..., None],
        }
        for parameter in log_parameters(modules):
            for end, bound, side in zip(ends, parameter.constraint or (), (1, -1), strict=False):
                places[parameter.name](end)[...] = bound.clamp_min(0).log() + side * _INSET
        size = modules.members.numel()
        frozen = [
            not own.requires_grad
            for own in modules.base.parameters()
            for _ in range(own.numel() // size)
        ]
        for end in ends:
            end.correlation[..., frozen] = now.correlation[..., frozen]
            if modules.variance is None or not modules.variance.raw.requires_grad:
                end.log_process_variance.copy_(now.log_process_variance)
            if self.fixes_nugget:
                end.log_nugget_variance.copy_(now.log_nugget_variance)
        return ends[0], ends[1]

    def restrict(self, search: Search, scale: Tensor) -> Search:
        """For members whose outputs are divided by `scale`. The user's limits outrank the box."""
        dims, log_unit = len(self.modules.members), 2 * scale.log().flatten()

        def flat(values: Tensor) -> Tensor:
            own = values.to(scale.device).expand((*scale.shape, *values.shape[dims:]))
            return own.reshape(len(log_unit), *values.shape[dims:])

        low, high = (Values(*map(flat, end)) for end in self._limits())
        lower, upper = search.lower.clone(), search.upper.clone()
        for named in map(Parameters.of, (lower, upper)):
            named.correlation.clamp_(low.correlation, high.correlation)
            named.log_variance.clamp_(*(end.log_process_variance - log_unit for end in (low, high)))
            if self.fixes_nugget:
                named.log_nugget.zero_()
        adjust = None
        if self._limits_nugget or priors_of(self.modules):
            adjust = partial(
                self._adjust, log_unit, low.log_nugget_variance, high.log_nugget_variance
            )
        return replace(search, lower=lower, upper=upper, adjust=adjust)

    @cached_property
    def _log_prior(self) -> _LogPrior:
        return _LogPrior(self.first_member())

    def _adjust(
        self, log_unit: Tensor, low: Tensor, high: Tensor, x: Tensor, sample: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The modules' nugget is a variance and the fitter's a share, so its limits follow σ²."""
        named, member = Parameters.of(x), sample % len(log_unit)
        log_variance = named.log_variance + log_unit[member]
        least, most = low[member] - log_variance, high[member] - log_variance
        named = named._replace(log_nugget=named.log_nugget.maximum(least).minimum(most))
        if not priors_of(self.modules):
            return named.packed(), 0 * log_variance
        log_prior = self._log_prior.to(x)
        values = Values(sample, named.correlation, log_variance, named.log_nugget + log_variance)
        raw = {f"own.{name}": own for name, own in log_prior.own.raw_values(values).items()}
        try:
            return named.packed(), -torch.func.functional_call(log_prior, raw, (len(x),))
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"A prior cannot be evaluated: {str(error).splitlines()[0]} "
                "Give all outputs the same prior, and constrain its parameter to its support."
            ) from error
