"""Kriging's own fitter at work on the GPyTorch module, and BoTorch's way to call it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError, warn
from torchdase.kriging import diagnostics
from torchdase.kriging.estimation import estimate, link_obstacle
from torchdase.kriging.fitting.implicit import Sensitivity, check_differentiable
from torchdase.kriging.fitting.likelihood import Estimator
from torchdase.kriging.fitting.multistart import N_STARTS
from torchdase.kriging.fitting.scoring import following_runs
from torchdase.kriging.interop.botorch_model import BoTorchKriging
from torchdase.kriging.interop.settings import priors_of
from torchdase.kriging.interop.user_kernel import UserKernel, train_without_dropout
from torchdase.kriging.noise.dispersion import following_noise
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet

# A layer that keeps running averages sees the training points at most so often after a fit.
_SETTLING_PASSES = 300


class TrainableKriging(BoTorchKriging):
    def _fit(
        self, estimator: Estimator, seed: int, n_starts: int, differentiable: bool = False
    ) -> None:
        self._follow_changes()
        if not any(parameter.requires_grad for parameter in self.parameters()):
            warn("Every parameter is frozen, so nothing is estimated. Use requires_grad_(True).")
            self._hold(self._read(), seed)
            return
        if not self.mean_module.coefficients.requires_grad or (
            len(priors_of(self)) > len(priors_of(self._covariance()))
        ):
            raise InputError(
                "fit estimates the trend by least squares, so it cannot be frozen, and heeds only "
                "the priors in covar_module and likelihood.second_noise_covar. Train the model "
                "with a torch optimiser instead."
            )
        rows, options = self._data.given_rows, replace(self._options(), estimator=estimator)
        if options.user_kernel:
            k = len(rows.inputs.feature_names)
            family = UserKernel(options.user_kernel.kernel, k, self.device, training=True)
            options = replace(options, families=(family,))
        data = TrainingSet.of(rows, options)
        diagnostics.check_trend(data)
        if differentiable:
            check_differentiable(data)
        obstacle = link_obstacle(data, differentiable)
        state, converged = estimate(data, seed, n_starts, obstacle, self._data.range_link)
        if differentiable and state.data.is_scored.any():
            raise InputError("differentiable=True takes a link only for outputs without noise.")
        if options.user_kernel:
            self._settle_buffers(state)
        if any(part.requires_grad for part in rows.tensors().values()):
            noise: Any = state.noise_model.mean if state.noise_model else None
            if differentiable and state.noise_model:
                noise = following_noise(state.noise_model, data)
            scaling, link, latent = state.data.scaling(), state.data.range_link, state.data.latent
            data = TrainingSet.of(rows, options, scaling, noise, link, latent)
            state = following_runs(replace(state, data=data), state)
        self._hold(state, seed)
        fitted = self.snapshot()
        self._sensitivity = Sensitivity(fitted.state) if differentiable else None
        diagnostics.check_fit(fitted.state, converged)
        # Drawing the resamples now tells at once if too few have the known shape.
        fitted.ensemble  # noqa: B018

    @grad_mode(False)
    def _settle_buffers(self, state: KrigingState) -> None:
        """Let a kernel's layers learn their scaling from the training points, as training would."""
        self._write(state)
        kernel, unit = train_without_dropout(self._covariance().base), state.data.design()[0]
        for _ in range(_SETTLING_PASSES):
            before = [buffer.clone() for buffer in kernel.buffers() if buffer.is_floating_point()]
            kernel(unit.expand(*state.data.members, -1, -1)).to_dense()
            after = (buffer for buffer in kernel.buffers() if buffer.is_floating_point())
            if all(map(torch.equal, before, after)):
                return

    def custom_fit(
        self,
        mll: Any,
        closure: Any = None,
        optimizer: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **_: Any,
    ) -> Any:
        """What BoTorch's `fit_gpytorch_mll` calls.

        The exact likelihood goes to Kriging's own fitter, which copes with nearly singular
        matrices. Another likelihood, closure or optimiser is BoTorch's to run.
        """
        theirs = closure or optimizer or closure_kwargs or optimizer_kwargs
        if type(mll) is ExactMarginalLogLikelihood and not theirs:
            self._fit("ml", 0, N_STARTS)
            return mll.eval()
        optimizer, options = optimizer or fit_gpytorch_mll_scipy, dict(optimizer_kwargs or {})
        if closure_kwargs:
            options["closure_kwargs"] = closure_kwargs
        if "bounds" in inspect.signature(optimizer).parameters and "bounds" not in options:
            own, names = self._covariance(), {part: name for name, part in mll.named_parameters()}
            with grad_mode(False):
                bounds = self._raw_bounds().items()
            options["bounds"] = {
                names[own.get_parameter(name)]: ends
                for name, ends in bounds
                if name != "noise.raw_noise"
            }
        optimizer(mll.train(), closure=closure, **options)
        return mll.eval()
