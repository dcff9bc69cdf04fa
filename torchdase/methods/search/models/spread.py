"""The noise of a run that its stream does not carry to other decisions, whose size may vary.

Where streams fall out of step, or are not shared, this is all of the noise. A tail then depends on
how its size changes with the inputs, which the block model's one white variance cannot say. So the
cells' residuals r get a model of their own:

    E|r| = exp(h(x))

where h is a Gaussian process. The noise is exp(h) times one of the residuals over their own exp(h).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.kriging.predictor import Predictor
from torchdase.kriging.variants.block_paths import BlockPaths
from torchdase.kriging.variants.blocks import (
    BLOCK,
    BlockFamily,
    BlockParameters,
    block_predictor,
    expected_at_rows,
    features_of,
    fixed_parameters,
)

# h has this lengthscale on the unit cube, and this variance. A few hundred residuals could not
# estimate them.
_LENGTHSCALE, _VARIANCE = 0.7, 2.0
# The variance of |r| / E|r|: 0.57 for normal noise, and 1 for Laplace's.
_DISPERSION = 0.75
# The steps of Fisher scoring, and the most that one residual may count as, times its expectation.
_ROUNDS, _LARGEST_RATIO = 5, 10.0
# Below this share of a run's noise, the size of this part hardly matters, and is taken as constant.
_LEAST_SHARE = 0.2


@dataclass(frozen=True)
class UnsharedNoise:
    """Draws of it in each scenario, in gains."""

    residuals: Tensor  # (outputs, draws, 1, scenarios), over their expected size if that varies
    log_sizes: BlockPaths | None

    @classmethod
    def draw(
        cls,
        predictor: Predictor,
        scenarios: int,
        environment: Tensor | None,
        pairs: int,
        rng: np.random.Generator,
    ) -> UnsharedNoise:
        """So many `pairs` of draws, as `BlockPaths` makes them, for a predictor of single runs."""
        named = BlockParameters.of(predictor)
        unshared = named.white + named.nugget
        errors, variances = predictor.leave_one_out(True)
        # The part of a leave-one-out error that is the model's is scaled away.
        residuals = errors * ((predictor.process_variance * unshared)[:, None] / variances).sqrt()
        log_sizes = None
        if (unshared / (unshared + named.offset + named.smooth)).max() > _LEAST_SHARE:
            of_sizes = _fit_log_sizes(predictor.X, residuals.abs())
            residuals = residuals / expected_at_rows(of_sizes)(of_sizes).exp()
            log_sizes = BlockPaths.draw(of_sizes, None, environment, pairs, rng)
        # Each draw has the residuals' quantiles, in an order of its own.
        ranks = rng.permuted(np.tile(np.arange(scenarios), (2 * pairs, 1)), axis=1)
        levels = as_float64((ranks + rng.random(ranks.shape)) / scenarios, residuals.device)
        ordered = (residuals - residuals.mean(-1, keepdim=True)).sort(-1).values
        return cls(ordered[:, (levels * ordered.shape[-1]).long()][:, :, None], log_sizes)

    def __call__(self, features: Tensor) -> Tensor:
        """It broadcasts to (outputs, draws, points, scenarios)."""
        if self.log_sizes is None:
            return self.residuals
        return self.residuals * self.log_sizes(features).exp()


def _fit_log_sizes(rows: Tensor, sizes: Tensor) -> Predictor:
    """The predictor of h at its posterior mode, from the sizes (outputs, cells)."""
    inputs = features_of(rows).shape[-1]
    x = fixed_parameters(inputs, _LENGTHSCALE, _VARIANCE, _DISPERSION, rows.device)
    rows = rows.clone()
    rows[:, BLOCK] = torch.arange(1, 1 + len(rows), device=rows.device)
    logs = sizes.mean(-1, keepdim=True).clamp_min(1e-150).log().expand_as(sizes)
    predictor = block_predictor(rows, logs, x.repeat(len(sizes), 1), 0 * logs, BlockFamily())
    expected = expected_at_rows(predictor)
    for _ in range(_ROUNDS):
        working = logs + (sizes / logs.exp()).clamp_max(_LARGEST_RATIO) - 1
        factors = predictor.for_outputs(working).factors
        predictor = replace(predictor, factors=factors)
        logs = expected(predictor)
    return predictor
