"""Between a model's options and its GPyTorch modules, so that both ways to fit heed both."""

from __future__ import annotations

import copy
from dataclasses import replace

from torch import Tensor

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.kriging.interop.modules import Covariance, Values
from torchdase.kriging.interop.settings import UserSettings, log_parameters, priors_of
from torchdase.kriging.interop.user_kernel import UserKernel
from torchdase.kriging.options import Options, read_nugget
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.training import TrainingSet


@grad_mode(False)
def options_of(own: Covariance, data: TrainingSet, frozen: bool, own_nugget: bool) -> Options:
    """The constructor's, with what has been done to the modules since.

    `frozen` says that the whole model is, and `own_nugget` that the user has not set the nugget.
    """
    options, trains_nugget = data.options, own.nugget.raw.requires_grad
    fixes_nugget = not trains_nugget and (not own_nugget or (options.fits_nugget and not frozen))
    if trains_nugget and not options.fits_nugget:
        options = replace(options, nugget=read_nugget("fit", None))
    held = not frozen and not all(part.requires_grad for part in own.kernel.parameters())
    constrained = any(parameter.constraint is not None for parameter in log_parameters(own))
    plain = own.is_built_in and own.variance and not (held or fixes_nugget or constrained)
    if plain and not priors_of(own):
        return replace(options, families=own.base.families, settings=None)
    settings = UserSettings(copy.deepcopy(own), fixes_nugget)
    if frozen:
        # That only switches autograd off. The parameters remain estimates, with their errors.
        for parameter in log_parameters(settings.modules):
            parameter.raw.requires_grad_(parameter.name != "raw_noise" or options.fits_nugget)
    if own.is_built_in:
        return replace(options, families=own.base.families, settings=settings)
    if data.gradients:
        raise InputError("A model with gradients cannot take another covar_module.")
    k = len(data.rows.inputs.feature_names)
    family = UserKernel(settings.first_member().base, k, data.device)
    free = Options.plain(["gaussian"], k, 1).lengthscales
    return replace(options, families=(family,), lengthscales=free, powers=free, settings=settings)


@grad_mode(False)
def raw_bounds(
    own: Covariance, data: TrainingSet, log_share: Tensor | None
) -> dict[str, tuple[Tensor, Tensor]]:
    """The options' bounds on the raw parameters that are trained, and that the user left alone.

    A nugget that is tied to the process variance has that `log_share` of it.
    """
    box, now, ends = data.box(False), own.read(), []
    built_in = own.is_built_in and not data.options.user_kernel
    for x in (box.lower, box.upper):
        named = Parameters.of(x.view(*data.members, -1))
        variance = named.log_variance + 2 * data.trend.scale.log()
        nugget = now.log_process_variance + (named.log_nugget if log_share is None else log_share)
        correlation = named.correlation if built_in else now.correlation
        ends.append(own.raw_values(Values(now.choice, correlation, variance, nugget)))
    bounded = {part.raw for part in log_parameters(own) if part.constraint is None}
    bounded |= {own.base.raw_power} if built_in and own.base.has_powers else set()
    bounded = {raw for raw in bounded if raw.requires_grad}
    if log_share is not None:
        bounded.add(own.nugget.raw)
    elif not data.options.fits_nugget:
        bounded.discard(own.nugget.raw)
    return {
        name: (low, ends[1][name])
        for name, low in ends[0].items()
        if own.get_parameter(name) in bounded
    }
