"""Where further replications lower the average Kriging variance (the IMSE) most."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchdase._numerics.devices import grad_mode, to_numpy
from torchdase.kriging.state import KrigingState


@grad_mode(False)
def allocate(state: KrigingState, runs: int, X: Tensor) -> np.ndarray:
    """Greedily, with a rank-one update for each choice. Outputs are standardised."""
    predictor, n = state.predictor, len(state.data.points.counts)
    found = state.kriging_weights(X) * predictor.process_variance.sqrt()[..., None, None]
    weights = to_numpy(found).reshape(-1, n, len(X))
    precision = to_numpy(predictor.precision()).reshape(-1, n, n)
    counts = to_numpy(state.data.points.counts).copy()
    noise = to_numpy(state.data.noise / state.process_variance[..., None]).reshape(-1, n) * counts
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
