"""The likelihood and its minimisation in the compiled kernel: a faster way to the same numbers."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdase._native import calls
from torchdase._numerics.optimize import MAX_ROUNDS, MAX_STEP, Evaluation, Minimum
from torchdase.kriging.correlations import are_compiled, compiled_codes
from torchdase.kriging.fitting.likelihood import Likelihood, Solved
from torchdase.kriging.parameters import MIN_VARIANCE, Parameters


class CompiledLikelihood(Likelihood):
    @property
    def serves(self) -> bool:
        """Whether the kernel has all that this likelihood needs."""
        samples = self.samples
        return (
            self.estimator != "loo"
            and self.adjust is None
            and samples.noise_correlation is None
            and samples.y.shape[-1] <= calls.MAX_ORDER
            and are_compiled(self.families)
            and calls.serves(samples.X, samples.basis, samples.y)
        )

    @cached_property
    def _shared(self) -> dict[str, Any]:
        prior = self.prior and torch.stack([torch.atleast_2d(part) for part in self.prior], 1)
        return vars(self.samples) | {
            "prior": prior,
            "restricted": self.estimator == "reml",
            "profiled": self.profiled,
            "jitter": self.jitter,
            "least_variance": MIN_VARIANCE,
        }

    def _arguments(self, x: Tensor, sample: Tensor, choice: Tensor) -> dict[str, Any]:
        family = compiled_codes(self.families, choice)
        return self._shared | {"x": x, "sample": sample, "family": family}

    def evaluate(self, x: Tensor, sample: Tensor, choice: Tensor) -> Evaluation:
        shapes = {"value": [len(x)], "gradient": x.shape, "resolution": [len(x)]}
        return Evaluation(*calls.run("evaluate", self._arguments(x, sample, choice), **shapes))

    def evaluate_repeated(self, x: Tensor, choice: Tensor) -> Evaluation:
        sample = torch.arange(len(self.samples.y), device=x.device)
        return self.evaluate(x[sample % len(x)], sample, choice[sample % len(x)])

    def solve(self, x: Tensor, sample: Tensor, choice: Tensor) -> Solved:
        count, (n, q) = len(x), self.samples.basis.shape[1:]
        value, variance, coefficients, weights = calls.run(
            "solve",
            self._arguments(x, sample, choice),
            value=[count],
            variance=[count],
            coefficients=[count, q],
            weights=[count, n],
        )
        x = Parameters.of(x)._replace(log_variance=variance.log()).packed()
        return Solved(value, x, coefficients, weights)

    def minimize(
        self,
        start: Tensor,
        sample: Tensor,
        choice: Tensor,
        box: tuple[Tensor, Tensor],
        tolerance: float,
        hessian: Tensor | None = None,
        at_start: Evaluation | None = None,
        max_rounds: int = MAX_ROUNDS,
    ) -> Minimum:
        (count, p), (lower, upper) = start.shape, box
        options = {"lower": lower, "upper": upper, "hessian": hessian}
        limits = {"tolerance": tolerance, "max_step": MAX_STEP, "max_rounds": max_rounds}
        if at_start is not None:
            value, gradient, resolution = at_start
            options["at_start"] = torch.column_stack([value, resolution, gradient])
        x, value, hessian, converged, untried = calls.run(
            "minimize",
            self._arguments(start, sample, choice) | options | limits,
            minimum=[count, p],
            value=[count],
            curvature=[count, p, p],
            converged=[count],
            untried=[count, p],
        )
        return Minimum(x, value, hessian, converged.bool(), untried)
