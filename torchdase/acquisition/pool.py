"""A Kriging model's moments at candidates, as runs among them are imagined."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase.kriging.state import KrigingState
from torchdase.kriging.training import by_output


class Pool:
    """Candidates whose moments follow imagined runs by a low-rank update, not a refit.

    Their covariance is σ²(R − V′V + U′U), as in `Projection`, and each run adds a row to V.
    Candidates are named by a tensor of indices, so that the host never waits for one.
    """

    def __init__(self, state: KrigingState, X: Tensor, capacity: int) -> None:
        self._data, self._correlation = state.data, state.predictor.correlation
        self._unit, seen = state.project(X)
        self.mean, self.variance = state.moments_of(self._unit, seen)
        self._scale = state.process_variance[..., None, None]
        self._least = state.least_variance
        # A row for each candidate, with the columns of U′, of V′, and those to come.
        self._used = seen.trend.shape[-2] + seen.explained.shape[-2]
        room = X.new_zeros(*seen.mean.shape, capacity)
        self._rows = torch.cat([seen.trend.mT, seen.explained.mT, room], -1)
        self._signs = X.new_ones(self._used + capacity)
        self._signs[seen.trend.shape[-2] :] = -1

    def _shares(self, index: Tensor, among: bool) -> Tensor:
        """The covariances over σ² with the indexed candidates: of all, or `among` those alone."""
        rows = self._rows[..., : self._used]
        unit, own = self._unit.index_select(-2, index), rows.index_select(-2, index)
        prior = self._correlation.matrix(unit, unit if among else self._unit)
        return prior + (own * self._signs[: self._used]) @ (own if among else rows).mT

    def correlations(self, index: Tensor) -> Tensor:
        """(*members, some, some), given the real and the imagined runs."""
        shares = self._shares(index, True)
        inverse = shares.diagonal(dim1=-2, dim2=-1).clamp_min(1e3 * linalg.EPSILON).rsqrt()
        return shares * inverse[..., None] * inverse[..., None, :]

    def observe(self, index: Tensor, noise: Tensor, values: Tensor | None = None) -> None:
        """Imagine runs at some candidates, with these outputs or else their predicted means.

        `noise` and `values` are (some, outputs).
        """
        shares, last = self._shares(index, False), self._data.outputs_last
        total = by_output(self.variance[index] + noise + self._least)[..., None] / self._scale
        if len(index) == 1:
            factor = total.sqrt()
            updates = shares / factor
        else:
            block = shares.index_select(-1, index)
            block.diagonal(dim1=-2, dim2=-1).copy_(total[..., 0] * (1 + 1e-8))
            factor, info = torch.linalg.cholesky_ex(block)
            # Where rounding is all that is left of the variance, the runs teach nothing.
            factor = factor.where((info == 0)[..., None, None], 1e100 * linalg.identity(factor))
            updates = linalg.solve_lower(factor, shares)
        if values is not None:
            surprises = linalg.solve_lower(factor, by_output(values - self.mean[index])[..., None])
            self.mean = self.mean + last((surprises * updates).sum(-2))
        self.variance = (self.variance - last((self._scale * updates.square()).sum(-2))).clamp_min(
            0
        )
        self._rows[..., self._used : self._used + len(index)] = updates.mT
        self._used += len(index)

    def sample(self, normals: Tensor) -> Tensor:
        """Joint draws (samples, points, outputs), from normals of that shape."""
        every = torch.arange(len(self.mean), device=normals.device)
        factor = linalg.safe_cholesky(self._shares(every, True))[0] * self._scale.sqrt()
        draws = factor @ by_output(normals).movedim(0, -1)
        return self.mean + self._data.outputs_last(torch.movedim(draws, -1, 0))
