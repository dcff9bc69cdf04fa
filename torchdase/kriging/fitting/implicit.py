"""How estimated parameters move with the data, by the implicit function theorem.

The estimate θ solves g(θ, data) = 0, where g is the gradient of the fit's criterion. So

    dθ = −(∂g/∂θ)⁻¹ (∂g/∂data) d data

over the parameters that no bound holds. The scaling of inputs and outputs is held still, since the
predictions of a refit depend on it only through a prior, which follows the data by itself.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.kriging.fitting.multistart import MAX_FITTED
from torchdase.kriging.parameters import Parameters
from torchdase.kriging.state import KrigingState, solve
from torchdase.kriging.training import TrainingSet

# A parameter this near to a bound is held by it.
_AT_BOUND = 1e-6
# So is one whose curvature is below this, such as the lengthscale of an input without effect.
_FLAT = 1e-4


def check_differentiable(data: TrainingSet) -> None:
    joint = data.options.noise == "joint" and data.rows.noise is None
    if (
        joint
        or data.options.shape
        or data.inducing is not None
        or data.targets().shape[-1] > MAX_FITTED
    ):
        raise InputError(
            f"differentiable=True needs an exact model of at most {MAX_FITTED:,} points without a "
            "known shape, whose noise is 'sample' or 'kriging'."
        )


def _in_moving_cube(x: Tensor, data: TrainingSet) -> Tensor:
    """The parameters (members, p), with log lengthscales over the ranges that a refit would have.

    Their values are the same, but autograd sees that an outermost point stretches a range.
    """
    if data.options.user_kernel:
        return x
    unit = data.trend.cube(data.add_output_dim(data.points.X))
    log_ranges = (unit.amax(-2) - unit.amin(-2)).clamp_min(1e-300).log()
    stretch = (log_ranges - log_ranges.detach()).expand(*data.members, -1).reshape(len(x), -1)
    return x - torch.nn.functional.pad(stretch, (0, x.shape[-1] - stretch.shape[-1]))


class Sensitivity:
    """Of one fit. It keeps the inverse Jacobian, and no graph."""

    @grad_mode(True)
    def __init__(self, state: KrigingState) -> None:
        self.state, self._search = state, state.data.search()
        self._x = state.parameters.packed().reshape(self._search.lower.shape)
        x = self._x.clone().requires_grad_()
        rows = self._equations(x, state.data).unbind(-1)
        jacobian = torch.stack(
            [torch.autograd.grad(g.sum(), x, retain_graph=True)[0] for g in rows], 1
        )
        free = torch.minimum(self._x - self._search.lower, self._search.upper - self._x) > _AT_BOUND
        Parameters.of(free).log_variance.logical_or_(free.new_tensor(self._search.profiled))
        free &= jacobian.diagonal(dim1=-2, dim2=-1).abs() > _FLAT
        both = free[:, None] & free[..., None]
        self._inverse = torch.linalg.inv(jacobian.where(both, linalg.identity(jacobian))) * both

    def _adjusted(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        adjust = self._search.adjust
        return (x, 0.0) if adjust is None else adjust(x, torch.arange(len(x), device=x.device))

    def _equations(self, x: Tensor, data: TrainingSet) -> Tensor:
        """g, (members, p), with the criteria of `likelihood` in a form that autograd can follow."""
        (adjusted, penalty), search = self._adjusted(x), self._search
        if (prior := data.tracked_search().prior) is not None:
            penalty = penalty + prior.penalty(_in_moving_cube(x, data))
        state = KrigingState.of(data, adjusted.view(*data.members, -1), self.state.choice)
        system = state.system()
        predictor = state.predictor_from(system[2], solve(data.families, None, *system))
        log_variance, triangle = state.parameters.log_variance, predictor.factors.triangle
        if search.estimator != "loo":
            n, squares, half_log_det = predictor.misfit()
            if search.estimator == "reml":
                n, half_log_det = (
                    n - triangle.shape[-1],
                    half_log_det + linalg.log_diagonal_sum(triangle),
                )
            value = (n * log_variance + squares / predictor.process_variance) / 2 + half_log_det
            return torch.autograd.grad((value.flatten() + penalty).sum(), x, create_graph=True)[0]
        precision = predictor.precision().diagonal(dim1=-2, dim2=-1)
        errors, n = predictor.factors.weights / precision, precision.shape[-1]
        misfit = (precision * errors.square()).sum(-1) / predictor.process_variance
        value = (misfit + n * log_variance - precision.log().sum(-1)) / 2
        if search.profiled:
            value = n / 2 * errors.square().sum(-1).log()
        g = Parameters.of(
            torch.autograd.grad((value.flatten() + penalty).sum(), x, create_graph=True)[0]
        )
        return (
            g._replace(log_variance=(n - misfit.flatten()) / 2) if search.profiled else g
        ).packed()

    def following(self, state: KrigingState) -> KrigingState:
        """The same state, whose data are in autograd's graph, with parameters that follow them."""
        g = self._equations(self._x.clone().requires_grad_(), state.data)
        # The step is zero, and has the theorem's derivative.
        x = self._adjusted(self._x - (self._inverse @ (g - g.detach())[..., None])[..., 0])[0]
        step = Parameters.of((x - x.detach()).view(*state.data.members, -1))
        return replace(
            state,
            correlation=state.correlation + step.correlation,
            log_process_variance=state.log_process_variance + step.log_variance,
            log_nugget_variance=state.log_nugget_variance + step.log_variance + step.log_nugget,
        )
