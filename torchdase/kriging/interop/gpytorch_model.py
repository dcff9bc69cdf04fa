"""Kriging as a trainable GPyTorch module.

The module is the one source of truth: its data, parameters, priors and constraints are read again
for each answer, and make a new `FittedKriging` whenever they have changed. The training data stay
in the user's units, and scaling happens in `forward`. With a link, `train_targets` and `forward`
are on its scale, as they are for a BoTorch model with an outcome transform.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import InducingPointKernel, Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._numerics.devices import detached, grad_mode, map_tensors, on_device
from torchdase.errors import InputError, NotFittedError, warn
from torchdase.kriging.estimation import refitted_beyond_range
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.fitting.implicit import Sensitivity
from torchdase.kriging.fitting.scoring import settled
from torchdase.kriging.interop import modules
from torchdase.kriging.interop.modules import (
    CorrelationKernel,
    Covariance,
    InputScaling,
    TrendMean,
    Values,
)
from torchdase.kriging.interop.reading import options_of, raw_bounds
from torchdase.kriging.options import Options
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import TrainingSet
from torchdase.kriging.uncertainty.samples import PredictorSamples


class _Contents(NamedTuple):
    """Tensors are compared by value, because optimisers and GPyTorch change them in place."""

    layout: list[Any]
    values: Tensor

    @classmethod
    def of(cls, tensors: Iterable[Tensor], layout: Iterable[Any] = ()) -> _Contents:
        tensors = list(tensors)
        flags = [(own.shape, own.requires_grad) for own in tensors]
        with grad_mode(False):
            return cls([*flags, *layout], torch.cat([own.reshape(-1) for own in tensors]))

    def equals(self, other: _Contents | None) -> bool:
        return (
            other is not None
            and self.layout == other.layout
            and torch.equal(self.values, other.values)
        )


class GPyTorchKriging(ExactGP):
    _data: TrainingSet  # with autograd's graph, if the user's data have one
    _fitted: FittedKriging | None
    _fitted_contents: _Contents | None = None  # of the modules then; None once the data changed
    _sensitivity: Sensitivity | None = None  # after a differentiable fit
    _may_have_left_mode = False  # whether a link must be linearised anew

    @classmethod
    def _of(cls, state: KrigingState, samples: PredictorSamples | None = None) -> Self:
        model = cls.__new__(cls)
        model._build(state.data)
        model._hold(state, 0, samples)
        return model

    @grad_mode(True)
    def _build(self, data: TrainingSet) -> None:
        options, like = data.options, data.trend.scale
        ExactGP.__init__(self, None, None, modules.new_likelihood(like, options.fits_nugget))
        self.mean_module, settings = TrendMean(), options.settings
        if options.user_kernel:
            options.user_kernel.check_batch(data.members)
        if settings is None:
            k = len(data.rows.inputs.feature_names)
            self.covar_module = modules.new_kernel(options.families, k, like)
        else:
            own = settings.for_members(data.members).to(like)
            self.covar_module, self.likelihood.second_noise_covar = own.kernel, own.noise
        self._fitted, self._estimator = None, options.estimator
        # What GPyTorch first saw of a model that is not fitted, and whether it may have trained it.
        self._untrained: _Contents | None = None
        self._may_have_moved = False
        self._hold_data(data)
        self._checked = list(self.modules())[1:]

    def _start(self) -> None:
        """Give a new model the parameters from which GPyTorch's optimisers can train it."""
        data = self._data
        x = data.options.initial(data.box(False)).view(*data.members, -1)
        self._write(KrigingState.of(detached(data), x, torch.zeros_like(x[..., 0]).long()))

    @grad_mode(True)
    def _hold_data(self, data: TrainingSet) -> None:
        X, y, noise = (
            part if part.requires_grad else part.clone()
            for part in (data.add_output_dim(data.points.X), data.y, data.noise)
        )
        self.train_inputs, self.train_targets = (X.expand(*y.shape, -1),), y
        self.likelihood.noise_covar.noise, self.prediction_strategy = noise, None
        self.mean_module.hold(data.trend)
        self._data, self._data_contents = data, _Contents.of(self._observed())

    @grad_mode(False)
    def _write(self, state: KrigingState) -> None:
        """Frozen parameters keep every digit."""
        own, settings = self._covariance(), state.data.options.settings
        values = Values(*(getattr(state, name) for name in Values._fields))
        fixes_nugget = settings is not None and settings.fixes_nugget
        for name, raw in own.raw_values(values).items():
            parameter = own.get_parameter(name)
            held = fixes_nugget if parameter is own.nugget.raw else not parameter.requires_grad
            if settings is None or not held:
                parameter.copy_(raw)
        if own.is_built_in:
            own.base.choice.copy_(state.choice)
        self._note_nugget(fixes_nugget)

    def _note_nugget(self, fixed: bool) -> None:
        """Remember the nugget and its share, by which one that the user sets is known."""
        values = self._covariance().read()
        self._own_nugget = None if fixed else values.log_nugget_variance.detach().clone()
        self._log_share = (values.log_nugget_variance - values.log_process_variance).detach()

    def _hold(
        self, state: KrigingState, seed: int, samples: PredictorSamples | None = None
    ) -> None:
        """Become that state, with the trend that makes GPyTorch's own mean equal to Kriging's."""
        if state.data is not self._data:
            self._hold_data(state.data)
        self._write(state)
        self._may_have_moved, options = False, state.data.options
        state = detached(state)
        if options.settings or options.user_kernel or options.has_powers:
            # The modules hold these through transforms, and so with other rounding.
            state = self._read(state)
        with grad_mode(False):
            self.mean_module.coefficients.copy_(state.predictor.factors.coefficients)
        self._fitted, self._fitted_contents = FittedKriging(state, seed, samples), self._contents()
        self.eval()

    def _observed(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.train_inputs[0], self.train_targets, self.likelihood.noise_covar.noise

    def _covariance(self) -> Covariance:
        return Covariance(self.covar_module, self.likelihood.second_noise_covar)

    def _inventory(self) -> tuple[list[Tensor], list[Any]]:
        """The modules' tensors, and their kinds with any plain numbers, such as a smoothness."""
        tensors, layout = [], []
        for own in self.modules():
            tensors += [*own._parameters.values(), *own._buffers.values()]
            plain = isinstance(own, Kernel) and not isinstance(own, CorrelationKernel | ScaleKernel)
            layout += [
                type(own),
                *(v for v in vars(own).values() if plain and type(v) in (int, float)),
            ]
        return [own for own in tensors if own is not None], layout

    def _contents(self) -> _Contents:
        """All but the data."""
        return _Contents.of(*self._inventory())

    def _check_modules(self) -> None:
        likelihood, members, kernel = self.likelihood, self._data.members, self.covar_module
        plain = type(likelihood) is FixedNoiseGaussianLikelihood and likelihood.second_noise_covar
        if not plain or not isinstance(self.mean_module, TrendMean):
            raise InputError(
                "Kriging's likelihood and mean_module cannot be replaced. Use nugget= or "
                "StochasticKriging for the noise, and trend= for the mean."
            )
        shapes = [kernel.batch_shape, *(own.shape[: len(members)] for own in kernel.parameters())]
        if any(shape != members for shape in shapes):
            raise InputError(
                f"covar_module and each of its parts need batch_shape={members}, which has the "
                "model's outputs. Or pass a kernel without one to the model, as correlation=."
            )
        self.to(self._data.noise)

    def _follow_changes(self) -> None:
        """Take in data that were assigned or changed in place, and modules that were replaced."""
        if (children := list(self.modules())[1:]) != self._checked:
            self._check_modules()
            self._checked = children
        if not self._data_contents.equals(_Contents.of(self._observed())):
            X, y, noise = self._observed()
            self._replace_data(self._data.drop_output_dim(X), y, noise, are_working=True)
            now = self._observed()
            if all(
                a.shape == b.shape and a.dtype == b.dtype
                for a, b in zip((X, y, noise), now, strict=True)
            ):
                # They stay the user's own tensors, which may get gradients or change again.
                self.train_inputs, self.train_targets = (X,), y
                self.likelihood.noise_covar.noise = noise
                self._data_contents = _Contents.of(self._observed())
        if self._may_have_moved:
            self._may_have_moved = False
            self._project()
        if self._may_have_left_mode:
            self._may_have_left_mode = False
            state = self._read()
            self._hold_data(settled(state.like(self._data.given_rows, state.data.latent)).data)

    @grad_mode(True)
    def _replace_data(self, X: Any, y: Tensor, noise: Tensor | None, are_working: bool) -> None:
        """The targets become the points' means, with known noise. The scaling and the link stay.

        The noise is on the link's scale, and so are the targets if they `are_working` responses.
        """
        data, old, latent = self._data, self._data.given_rows_of_means(), None
        rows = Rows.read(X, data.outputs_last(y), data.device, old.inputs, old.outputs)
        if rows.y.shape[:-2] != old.y.shape[:-2]:
            raise InputError(
                "The training data cannot change their batch shape; build a new model."
            )
        if rows.y.shape == old.y.shape and noise is not None:
            known = data.outputs_last(noise.to(rows.y).expand_as(data.noise)).clone()
            rows = replace(old, X=rows.X, y=rows.y, noise=known)
            if data.linearization is not None:
                rows, latent = data.linearization.with_targets(rows, are_working, data.is_scored)
        elif data.noise.any() or data.gradients:
            raise InputError(
                "The number of points can change only without known noise or gradients. Use add, "
                "or build a new model."
            )
        else:
            y = data.link.inverse(rows.y) if are_working else rows.y
            rows = replace(rows, y=y, noise=torch.zeros_like(y))
        if not (are_working or data.takes(rows.y)):
            self._hold(refitted_beyond_range(self._read(), rows), 0)
            return
        scaling = map_tensors(replace(data, trend=self.mean_module.trend).scaling(), Tensor.clone)
        self._hold_data(TrainingSet.of(rows, data.options, scaling, None, data.range_link, latent))
        self._may_have_left_mode = data.range_link is not None and not are_working
        self._fitted_contents = None

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """GPyTorch's way to replace the data in place, shaped as `train_targets` is.

        The targets are in the outputs' own units, even if the model has a link.
        """
        data, (old, y, noise) = self._data, self._observed()
        data.check_plain("set_train_data")
        X = inputs[0] if isinstance(inputs, tuple | list) else old if inputs is None else inputs
        if strict and targets is not None and targets.shape[-1:] != y.shape[-1:]:
            raise InputError(
                "set_train_data can change the number of points only with strict=False."
            )
        self._data = replace(data, noise_correlation=None)
        X = data.drop_output_dim(X) if X.ndim == old.ndim else X
        self._replace_data(X, y if targets is None else targets, noise, are_working=targets is None)

    def _options(self) -> Options:
        frozen = not any(parameter.requires_grad for parameter in self.parameters())
        return options_of(self._covariance(), self._data, frozen, self._keeps_own_nugget)

    @grad_mode(False)
    def _read(self, last: KrigingState | None = None) -> KrigingState:
        """The modules as they are, outside autograd. The last state knows the simulator's noise."""
        trend = map_tensors(self.mean_module.trend, Tensor.clone)
        data = replace(detached(self._data), trend=trend, options=self._options())
        state = KrigingState(data, **map_tensors(self._covariance().read(), Tensor.clone)._asdict())
        if last := last or (self._fitted.state if self._fitted else None):
            return replace(state, noise_model=last.noise_model, real_points=last.real_points)
        return state

    def snapshot(self) -> FittedKriging:
        """The model as it is now, outside autograd. Later changes to the model leave it alone."""
        self._follow_changes()
        contents, last = self._contents(), self._fitted
        if last is None:
            if self._untrained is None:
                raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call .fit().")
            if self._untrained.equals(contents):
                warn("This model was neither fitted nor trained, and has only starting values.")
                return FittedKriging(self._read())
        elif contents.equals(self._fitted_contents):
            return last
        self._fitted = FittedKriging(self._read(), last.seed if last else 0)
        self._fitted_contents = contents
        return self._fitted

    @property
    def _is_trained(self) -> bool:
        untrained = self._untrained
        return bool(self._fitted or (untrained and not untrained.equals(self._contents())))

    def _with_data(self) -> KrigingState:
        """The snapshot's state, but with the data's graph."""
        state = self.snapshot().state
        return replace(
            state, data=replace(self._data, trend=state.data.trend, options=state.data.options)
        )

    def _tracked(self, wanted: bool) -> FittedKriging:
        """The snapshot; or its like in the graph, if that is `wanted` or the data are in it."""
        wanted = wanted or any(part.requires_grad for part in self._observed())
        if not (wanted and torch.is_grad_enabled()):
            return self.snapshot()
        state, fitted = self._with_data(), self._fitted or self.snapshot()
        state = replace(state, origin=fitted.state, **self._covariance().read()._asdict())
        if self._sensitivity is not None and self._sensitivity.state is fitted.state:
            state = self._sensitivity.following(state)
        return FittedKriging(state, origin=fitted)

    @property
    def cube(self) -> InputScaling:
        """The map from the user's inputs to those that `covar_module` sees."""
        return self.mean_module.cube

    @property
    def device(self) -> torch.device:
        return self._data.device

    def _raw_bounds(self) -> dict[str, tuple[Tensor, Tensor]]:
        data = replace(self._data, trend=self.mean_module.trend)
        return raw_bounds(self._covariance(), data, self._log_share if self._ties_nugget else None)

    @property
    def _keeps_own_nugget(self) -> bool:
        """Whether it is as the model last set it, and not as the user has."""
        mine = self._own_nugget
        return mine is not None and torch.equal(mine, self._covariance().nugget.read()[..., 0])

    @property
    def _ties_nugget(self) -> bool:
        """Whether it is a fixed share of the process variance."""
        trained = self._covariance().nugget.raw.requires_grad or self._data.options.fits_nugget
        return not trained and self._keeps_own_nugget

    @grad_mode(False)
    def _project(self) -> None:
        """Undo what an optimiser's step did beyond the options' bounds and fixed values."""
        own, tied = self._covariance(), self._ties_nugget
        # The nugget's bounds follow the process variance, so that comes first.
        for prefix in ("kernel", "noise"):
            for name, (low, high) in self._raw_bounds().items():
                if name.startswith(prefix):
                    own.get_parameter(name).data.clamp_(low, high)
        if tied:
            self._own_nugget = own.read().log_nugget_variance.clone()
        self.prediction_strategy = None

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        self._follow_changes()
        if self._fitted is None and self._untrained is None:
            self._untrained = self._contents()
        self._may_have_moved = self.training
        return super().__call__(*inputs, **options)

    def train(self, mode: bool = True) -> Self:
        if self._may_have_moved:
            self._follow_changes()
        return super().train(mode)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior, for GPyTorch's marginal likelihoods."""
        data, kernel, variance = self._data, self.covar_module, self._covariance().variance
        if data.inducing is not None:
            centres = self.cube(self.train_inputs[0])[..., data.inducing, :].detach()
            kernel = InducingPointKernel(kernel, centres, self.likelihood).train(False)
        covariance, correlation = kernel(self.cube(x)), data.scaled_noise()[1]
        if correlation is not None and self.training:
            # GPyTorch's likelihood holds only the noise's diagonal.
            std = data.noise.sqrt()
            covariance = covariance + std[..., None] * correlation * std[..., None, :]
        if self.training and variance and self._ties_nugget:
            # This is zero, and has the slope of a nugget that grows with the process variance.
            growth = (variance.read() - variance.read().detach()).expm1()[..., None]
            nugget = growth * self.likelihood.second_noise
            covariance = covariance + DiagLinearOperator(nugget.expand(covariance.shape[:-1]))
        return MultivariateNormal(self.mean_module(x), covariance)

    def _apply(self, function: Callable[[Tensor], Tensor], *_: Any) -> Self:
        """Behind `to`. Criteria cast their model to their points' dtype, which would ruin it."""

        def in_float64(tensor: Tensor) -> Tensor:
            moved = function(tensor)
            kept = tensor.dtype != torch.float64 or moved.dtype == tensor.dtype
            return moved if kept else tensor.to(moved.device)

        super()._apply(in_float64)
        if (device := self.train_targets.device) != self.device:
            for name in (
                "_data",
                "_data_contents",
                "_fitted_contents",
                "_untrained",
                "_own_nugget",
                "_log_share",
            ):
                setattr(self, name, on_device(getattr(self, name, None), device))
            self._fitted, self.prediction_strategy = self._fitted and self._fitted.to(device), None
        return self
