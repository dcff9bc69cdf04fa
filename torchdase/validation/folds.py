"""k-fold cross-validation, with the folds as a batch dimension."""

from __future__ import annotations

import numpy as np
import torch

from torchdase._numerics.devices import chunks, grad_mode, retry_on_oom
from torchdase._numerics.streams import Purpose, resolve_seed, stream
from torchdase.errors import check_count
from torchdase.metamodel.protocol import Folds, Metamodel, snapshot_of
from torchdase.results import Prediction


@retry_on_oom
@grad_mode(False)
def cross_validate(model: Metamodel, folds: int | None = 10, *, seed: int | None = 0) -> Prediction:
    """Each distinct point, predicted by a model that was fitted anew without its fold.

    A point's replications stay together. Unlike `leave_one_out`, this estimates Kriging's
    parameters again, but for those of its noise. None makes each point a fold. A known shape is
    not imposed.
    """
    fitted, seed = snapshot_of(model), resolve_seed(seed)
    means = fitted.observations.points.means
    n, device = means.shape[-2], means.device
    count = n if folds is None else min(n, check_count("folds", folds, minimum=2))
    parts = np.array_split(stream(seed, Purpose.SAMPLE).permutation(n), count)

    def batches() -> Folds:
        for size in sorted({len(part) for part in parts}):
            tests = np.array([part for part in parts if len(part) == size])
            for chunk in chunks(len(tests), means.numel() * n // 4, device):
                others = np.array([np.setdiff1d(np.arange(n), test) for test in tests[chunk]])
                yield (
                    torch.as_tensor(others, device=device),
                    torch.as_tensor(tests[chunk], device=device),
                )

    return fitted.cross_validate(batches(), seed)
