"""Kriging's parameters, for inputs in the unit cube and standardised outputs."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

# Outputs that the trend explains exactly leave no variance, and its logarithm must stay finite.
MIN_VARIANCE = 1e-24


class Parameters(NamedTuple):
    """Optimisers and files hold them packed into one last dimension."""

    correlation: Tensor  # (..., p − 2): log lengthscales and any powers, or a kernel's raw ones
    log_variance: Tensor  # (...): of the process
    log_nugget: Tensor  # (...): as a share of that variance

    @classmethod
    def of(cls, packed: Any) -> Parameters:
        """Views, so that writing to them changes `packed`."""
        return cls(packed[..., :-2], packed[..., -2], packed[..., -1])

    def packed(self) -> Tensor:
        last = (self.log_variance[..., None], self.log_nugget[..., None])
        return torch.cat([self.correlation, *last], -1)
