"""The Gaussian process under a Kriging model: its GPyTorch state, and BoTorch's protocol.

As in BoTorch, several outputs are the last batch dimension of every module. The training data
stay in the user's units, and scaling happens in `forward`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor

from torchdase._numerics.devices import recording
from torchdase._numerics.memo import Memo
from torchdase.errors import InputError, NotFittedError
from torchdase.kriging import modules
from torchdase.kriging.correlations import Correlation
from torchdase.kriging.estimation import Search
from torchdase.kriging.likelihood import Samples
from torchdase.kriging.options import Options
from torchdase.kriging.posterior import KrigingPosterior
from torchdase.kriging.predictor import Factors, Predictor, Projection, factorize
from torchdase.kriging.user_kernel import assign_parameters, flatten_parameters
from torchdase.tables import observations
from torchdase.tables.columns import Inputs
from torchdase.tables.observations import Points, Rows

MAX_POINTS = 10_000
# A posterior over more points than this leaves its covariance matrix unevaluated.
_DENSE_POINTS = 1024


class State(NamedTuple):
    """All that fitting determines."""

    input_offset: Tensor  # (..., 1, features)
    input_factor: Tensor
    output_offset: Tensor  # (..., 1, outputs)
    output_scale: Tensor
    parameters: Tensor  # (..., p, outputs), laid out as in `likelihood`
    choice: Tensor  # (..., 1, outputs)


class Process(ExactGP, Model, FantasizeMixin):
    _rows: Rows
    _points: Points
    _options: Options

    @classmethod
    def _from_rows(cls, rows: Rows, options: Options, state: State | None = None) -> Self:
        model = cls.__new__(cls)
        model._build(rows, options, state)
        return model

    @recording(True)
    def _build(self, rows: Rows, options: Options, state: State | None = None) -> None:
        """Become a model of `rows`, which is unfitted unless a state is given."""
        known = rows.noise is not None
        points = observations.keep_apart(rows) if known else self._distinct_points(rows, options)
        _check_size(points.X.shape[-2])
        y, m = by_output(points.means), len(rows.outputs.names)
        X = _for_outputs(points.X, m)
        if state is None:
            cube = modules.UnitCube.around(rows.inputs, X)
        else:
            cube = modules.UnitCube(rows.inputs, *(_for_outputs(part, m) for part in state[:2]))
        noise = self._noise_at_points(points, rows.inputs) if rows.noise is None else rows.noise
        noise = by_output(noise)
        likelihood = modules.likelihood_module(noise.expand_as(y), options.fits_nugget)
        ExactGP.__init__(self, X.expand(*y.shape, -1), y, likelihood)
        self._rows, self._points, self._options = rows, points, options
        self._memo, self._is_ready, self._has_own_scaling = Memo(), False, state is None
        self.mean_module = modules.Trend(options.trend, cube, X, y, noise)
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
        return self._from_rows(rows, self._options, self._state()).requires_grad_(False)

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

    def _lower(self, values: Tensor) -> Tensor:
        """Values (*members, a) as (..., a, outputs)."""
        return values.mT if self.num_outputs > 1 else values.unsqueeze(-1)

    @recording(False)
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

    @recording(False)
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
        return self._options.search(factor.reshape(-1, factor.shape[-1]), scale, noisy)

    def _design(self) -> tuple[Tensor, Tensor]:
        """The scaled training points and their trend basis, without repeats over the batch."""
        X = self._lift(self._points.X.to(self.device))
        unit, basis = self.cube(X), self.mean_module.basis(X)
        return unit, basis.expand(*unit.shape[:-1], -1)

    def _samples(self) -> Samples:
        """The training data as the tuned path takes them."""
        unit, basis = self._design()
        n, batch = unit.shape[-2], unit.shape[:-2]
        design = torch.arange(batch.numel(), device=self.device).view(batch).expand(self._members)
        noise = self._noise / self.mean_module.scale[..., None].square()
        return Samples(
            unit.detach().reshape(batch.numel(), n, -1),
            basis.detach().reshape(batch.numel(), n, -1),
            design.reshape(-1),
            self.mean_module.standardize(self.train_targets).detach().reshape(-1, n),
            noise.detach().reshape(-1, n) if noise.any() else None,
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
        families = self._options.families
        variance = self.covar_module.outputscale[..., None]
        added = x[..., -1:].exp() + self._noise / variance

        def solve(parameters: Tensor, choice: Tensor, *data: Tensor) -> Factors:
            return factorize(Correlation(families, choice, parameters).pruned(), *data)

        unit, basis = self._design()
        y = self.mean_module.standardize(self.train_targets)
        factors = Factors(*self._memo(solve, x[..., :-2], choice, unit, basis, y, added))
        correlation = Correlation(families, choice, x[..., :-2]).pruned()
        return Predictor(correlation, unit, x[..., -2].exp(), factors)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior, for GPyTorch's marginal likelihoods."""
        # Whoever trains the modules directly needs no call to fit.
        self._is_ready = True
        return MultivariateNormal(self.mean_module(x), self.covar_module(self.cube(x)))

    def posterior(
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint distribution at points (..., q, k), with the trend's uncertainty in it.

        `observation_noise` adds the noise of one future run, or the given variances (..., q, m).
        """
        if output_indices is not None and list(output_indices) != list(range(self.num_outputs)):
            subset = self.subset_output(output_indices)
            return subset.posterior(X, None, observation_noise, posterior_transform)
        X = self._read_points(X)
        lifted, predictor = self._lift(X), self._predictor()
        unit, scale = self.cube(lifted), self.mean_module.scale[..., None].square()
        projection = predictor.project(unit, self.mean_module.basis(lifted))
        variance = scale * predictor.variance(unit, projection)
        covariance = self._covariance(predictor, unit, projection)
        if observation_noise is not False:
            noise = self._future_noise(X) if observation_noise is True else observation_noise
            noise = by_output(noise.expand_as(self._lower(variance)))
            variance, covariance = variance + noise, covariance + DiagLinearOperator(noise)
        mean = self._lower(self.mean_module.restore(projection.mean))
        outputscale = self.covar_module.outputscale
        result = KrigingPosterior(mean, self._lower(variance), covariance, outputscale)
        return result if posterior_transform is None else posterior_transform(result, X=X)

    def _read_points(self, X: Any) -> Tensor:
        return self._rows.inputs.read(X, self.device, batch=self.batch_shape)

    def _covariance(self, predictor: Predictor, unit: Tensor, seen: Projection) -> LinearOperator:
        if unit.shape[-2] <= _DENSE_POINTS:
            scale = self.mean_module.scale[..., None, None].square()
            return DenseLinearOperator(scale * predictor.covariance(unit, seen, unit, seen))
        left = torch.cat([-seen.explained, seen.trend], -2).mT
        right = torch.cat([seen.explained, seen.trend], -2)
        right = self.covar_module.outputscale[..., None, None] * right
        return self.covar_module(unit) + MatmulLinearOperator(left, right)

    def _future_noise(self, X: Tensor) -> Tensor:
        """The variance (..., q, m) of one more run at each point, the nugget included."""
        nugget, points = self._lower(self.likelihood.second_noise), self._points
        if not self._noise.any():
            return nugget
        counts = points.counts.to(self.device)
        variances = self._lower(self._noise) * counts[:, None]
        near, known = (self._unit(part) for part in (X, points.X.to(self.device)))
        return nugget + observations.borrow_variances(near, known, variances, counts)

    def _unit(self, X: Tensor) -> Tensor:
        """Scaled points (..., a, features), without a dimension for the outputs."""
        unit = self.cube(self._lift(X))
        return unit.squeeze(-3) if self.num_outputs > 1 else unit

    def _rows_of_means(self) -> Rows:
        """The distinct points, with the noise that the model gives them."""
        rows, X = self._rows, self._points.X.to(self.device)
        y, noise = self._lower(self.train_targets), self._lower(self._noise)
        counts = self._points.counts.to(self.device)
        return Rows(rows.inputs, rows.outputs, X, y, counts, noise=noise)

    def condition_on_observations(self, X: Any, Y: Any, noise: Tensor | None = None) -> Self:
        """BoTorch's way to add points: nothing is merged, and `noise` is the variance of Y."""
        new = Rows.read(X, Y, self.device, self._rows.inputs, self._rows.outputs)
        total = self._future_noise(new.X) if noise is None else noise.to(new.y)
        known = (total - self._lower(self.likelihood.second_noise)).clamp_min(0).detach()
        y, known = torch.broadcast_tensors(new.y, known)
        rows = self._rows_of_means().extended(replace(new, y=y, noise=known))
        return self._from_rows(rows, self._options, self._state())

    def subset_output(self, idcs: list[int]) -> Self:
        """The model of some of the outputs."""
        index, m = list(idcs), self.num_outputs
        if not index or not all(-m <= i < m for i in index) or len(set(index)) < len(index):
            raise InputError(f"idcs must be distinct indices of the {m} outputs, not {idcs!r}.")
        rows = self._rows.to(self.device)
        parts: dict[str, Any] = {
            name: part[..., index]
            for name, part in rows.tensors().items()
            if name in ("y", "run_variances", "noise")
        }
        outputs = replace(rows.outputs, names=tuple(rows.outputs.names[i] for i in index))
        variance = self._options.process_variance
        variance = replace(variance, low=variance.low[index], high=variance.high[index])
        options, state = replace(self._options, process_variance=variance), self._state()
        state = State(*state[:2], *(part[..., index] for part in state[2:]))
        return self._from_rows(replace(rows, outputs=outputs, **parts), options, state)

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """GPyTorch's way to replace the data in place, shaped as `train_targets` is."""
        old = self._rows_of_means()
        X = inputs[0] if isinstance(inputs, tuple | list) else inputs
        if X is not None and self.num_outputs > 1 and X.ndim == self.train_inputs[0].ndim:
            X = X.select(-3, 0)
        y = old.y if targets is None else self._lower(targets)
        rows = Rows.read(old.X if X is None else X, y, self.device, old.inputs, old.outputs)
        if rows.y.shape != old.y.shape and (strict or self._noise.any()):
            raise InputError(
                "set_train_data can change the number of points only with strict=False and "
                "without known noise. Use add, or build a new model."
            )
        if rows.y.shape[:-2] != self.batch_shape:
            raise InputError("set_train_data cannot change the batch shape; build a new model.")
        noise = old.noise if rows.y.shape == old.y.shape else torch.zeros_like(rows.y)
        assert noise is not None
        self._rows, self._points = replace(rows, noise=noise), observations.keep_apart(rows)
        self._has_own_scaling = False
        self.likelihood.noise_covar.noise, y = by_output(noise), by_output(rows.y)
        super().set_train_data(self._lift(rows.X).expand(*y.shape, -1), y, strict=False)


def _for_outputs(X: Tensor, m: int) -> Tensor:
    return X.unsqueeze(-3) if m > 1 else X


def by_output(values: Tensor) -> Tensor:
    """Values (..., n, outputs) as (*members, n)."""
    return values.mT if values.shape[-1] > 1 else values.squeeze(-1)


def _check_size(n: int) -> None:
    if n < 2:
        raise InputError(f"Kriging needs at least 2 distinct points, and X has {n}.")
    if n > MAX_POINTS:
        raise InputError(
            f"X has {n:,} distinct points, and exact Kriging takes at most {MAX_POINTS:,}: one "
            f"correlation matrix would need {8 * n * n / 1e9:.1f} GB. Fit a subset."
        )
