"""A Kriging model's parameters, in the user's units."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.kriging.interop.protocol import BoTorchProcess
from torchdase.results import drawn


class Estimates(BoTorchProcess):
    def _per_output(self, values: Tensor) -> Tensor:
        """Values (*members, p) as (..., outputs, p), or as (..., p) if y was a vector."""
        self._check_ready()
        return self._rows.outputs.shaped(self._lower(values.detach()).mT, -2).clone()

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._rows.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._rows.outputs.names

    @property
    def correlation(self) -> Any:
        """The chosen family's name, or nested lists of names for several outputs or members."""
        index = self._per_output(self._get_parameters()[1][..., None])[..., 0].tolist()

        def named(item: Any) -> Any:
            return [*map(named, item)] if isinstance(item, list) else families[item].name

        families = self._options.families
        return named(index)

    @property
    def lengthscales(self) -> Tensor:
        """In the inputs' units; infinite for a constant input. A short one has much effect."""
        scaled = self.covar_module.base_kernel.lengthscale
        if scaled is None:
            raise InputError("This kernel has no lengthscales; see model.covar_module.base_kernel.")
        active = self.covar_module.base_kernel.active_dims
        factor = self.cube.factor if active is None else self.cube.factor[..., active]
        return self._per_output((scaled / factor).squeeze(-2))

    @property
    def powers(self) -> Tensor:
        """The powers of a "power_exponential" correlation."""
        if not self._options.has_powers:
            raise InputError("Only correlation='power_exponential' has powers.")
        return self._per_output(self._get_parameters()[0][..., :-2].chunk(2, -1)[1])

    @property
    def process_variance(self) -> Tensor:
        return self._per_output(self.covar_module.outputscale[..., None])[..., 0]

    @property
    @grad_mode(False)
    def nugget(self) -> Tensor:
        """The share of the process variance on the diagonal, with what rounding errors needed."""
        total = self._get_parameters()[0][..., -1].exp() + self._predictor().factors.jitter
        return self._per_output(total.masked_fill(total < 1e-40, 0)[..., None])[..., 0]

    @property
    @grad_mode(False)
    def trend_coefficients(self) -> Tensor:
        """β in the user's units: the intercept, the inputs, their products, and their squares."""
        coefficients = self._predictor().factors.coefficients
        return self._per_output(self.mean_module.in_original_units(coefficients))

    @property
    @grad_mode(False)
    def log_likelihood(self) -> Tensor:
        """The normal log density of the points' outputs, whichever estimator was used."""
        predictor = self._predictor()
        n, squares, half_log_det = predictor.misfit()
        spread = n * (2 * math.pi * self.covar_module.outputscale).log()
        value = -(spread + squares / predictor.process_variance) / 2 - half_log_det
        return self._per_output(value[..., None])[..., 0]

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the prediction along one or two `inputs`, with the others `at` given values.

        kind="leave_one_out" draws that check. It returns the matplotlib axes.
        """
        return drawn(self, ax, options)
