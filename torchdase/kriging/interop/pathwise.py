"""Kriging's posterior as whole functions, for BoTorch's `draw_matheron_paths`.

BoTorch's own paths need a kernel with Fourier features, and leave out the trend's uncertainty. A
path here is mean(x) + std(x) · φ(x)′z / |φ(x)|, where z is normal and φ are Nyström's features of
the posterior covariance at some anchors. So its mean and variance are exact everywhere, and its
correlations are as exact as the anchors are dense.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from torchdase._numerics.devices import grad_mode, joined
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.training import by_output
from torchdase.kriging.uncertainty.paths import inverse_root

# The anchors are spread over the range of the runs, widened by this share to each side.
_ANCHORS, _MARGIN = 1024, 0.1


class PosteriorPaths(SamplePath):
    """Maps points (..., a, k) to values (*sample_shape, *members, a), broadcast with them."""

    @grad_mode(False)
    def __init__(self, fitted: FittedKriging, sample_shape: torch.Size) -> None:
        """It draws from torch's global generator, as BoTorch expects."""
        super().__init__()
        self._state, self._ensemble, own = fitted.state, fitted.ensemble, fitted.observations
        if self._ensemble is not None:
            self._picks = torch.randint(len(self._ensemble.kept), sample_shape, device=own.device)
            return
        anchors = own.spread(_ANCHORS, np.random.default_rng(0))
        inputs, centre = own.inputs, anchors.mean(0)
        plain = [
            not (log or levels) for log, levels in zip(inputs.logs, inputs.levels, strict=True)
        ]
        anchors = anchors + 2 * _MARGIN * anchors.new_tensor(plain) * (anchors - centre)
        self._anchors = self._state.project(anchors)
        self._root = inverse_root(self._state.predictor, *self._anchors)
        shape = (*sample_shape, *self._root.shape[:-1], 1)
        self._normals = torch.randn(shape, dtype=anchors.dtype, device=own.device)

    def forward(self, X: Tensor) -> Tensor:
        X, data = X.to(self._state.data.noise), self._state.data
        # As BoTorch has it, the points of several outputs come with a dimension for these.
        X = X.select(-3, 0) if data.num_outputs > 1 and X.ndim > 2 and X.shape[-3] == 1 else X
        if self._ensemble is None:
            return joined(map(self._at, data.chunks_of(X, 16)), X.shape[-2], -1)
        values = self._ensemble.predictions(X, False)
        batch = torch.broadcast_shapes(self._picks.shape, values.shape[1:-2])
        values = values.movedim(0, -3).expand(*batch, -1, -1, -1)
        return by_output(
            values.take_along_dim(self._picks.expand(batch)[..., None, None, None], -3)[
                ..., 0, :, :
            ]
        )

    def _at(self, X: Tensor) -> Tensor:
        state, (unit, seen) = self._state, self._state.project(X)
        features = state.predictor.covariance(unit, seen, *self._anchors) @ self._root
        mean, variance = map(by_output, state.moments_of(unit, seen))
        size = ((variance + 1e-300) / (features.square().sum(-1) + 1e-100)).sqrt()
        return state.data.in_output_units(mean + size * (features @ self._normals)[..., 0])

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Kriging is no ensemble in BoTorch's sense."""


def draw_paths(model: Any, *, sample_shape: torch.Size, **_: Any) -> PosteriorPaths:
    return PosteriorPaths(model.snapshot(), sample_shape)
