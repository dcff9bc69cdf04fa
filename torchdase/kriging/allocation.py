"""Where further replications lower the average Kriging variance most."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import grad_mode, to_numpy

if TYPE_CHECKING:
    from torchdase.kriging.model import Kriging


@grad_mode(False)
def allocate(model: Kriging, runs: int, X: Tensor) -> np.ndarray:
    """Greedily, with a rank-one update for each choice. Outputs are standardised."""
    predictor, n = model._predictor(), len(model._points.counts)
    found = model._kriging_weights(X) * predictor.process_variance.sqrt()[..., None, None]
    weights = to_numpy(found).reshape(-1, n, len(X))
    precision = to_numpy(predictor.precision()).reshape(-1, n, n)
    counts = to_numpy(model._points.counts).copy()
    noise = (
        to_numpy(model._noise / model.covar_module.outputscale[..., None]).reshape(-1, n) * counts
    )
    added = np.zeros(n, dtype=int)
    while (left := runs - added.sum()) > 0:
        step = min(left, max(1, runs // (20 * n)))
        drops = noise / counts - noise / (counts + step)
        factors = drops / (1 - drops * np.einsum("mii->mi", precision)).clip(1e-12)
        best = int((factors * (weights**2).mean(-1)).sum(0).argmax())
        column = factors[:, best, None, None] * precision[:, :, best, None]
        weights = weights + column * weights[:, best, None]
        precision = precision + column * precision[:, best, None]
        counts[best] += step
        added[best] += step
    return added
