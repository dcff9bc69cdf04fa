"""The distinct points of all responses, one after another. A *task* is one response's number."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdase._data.arrays import distinct_rows
from torchdase._data.observations import Rows, borrow_variances, pool
from torchdase._numerics.devices import to_numpy
from torchdase.errors import InputError
from torchdase.kriging.scaling import UnitCube

LEAST_POINTS, MAX_POINTS = 3, 5000
# How far a run's variance is pooled, as a share of the inputs' ranges. A point's own moves with its
# error under skewed noise, so it must not count for much.
_LIFT = 0.35


@dataclass(frozen=True, eq=False)
class Runs:
    """The N means of all responses, each with its point and its task."""

    cube: UnitCube
    offset: Tensor  # (tasks,): what standardises each, like the next
    scale: Tensor
    X: Tensor  # (N, k)
    task: Tensor  # (N,), like the rest
    y: Tensor  # standardised means
    counts: Tensor
    run_variances: Tensor  # standardised and smoothed; zero without replications

    @classmethod
    def of(cls, tasks: Sequence[Rows], labels: Sequence[str]) -> Runs:
        """Each of `tasks` has one output."""
        pooled = [*map(pool, tasks)]
        for points, label in zip(pooled, labels, strict=True):
            if len(points.counts) < LEAST_POINTS:
                raise InputError(
                    f"{label} needs {LEAST_POINTS} distinct points, not {len(points.counts)}."
                )
        X = torch.cat([points.X for points in pooled])
        if len(X) > MAX_POINTS:
            raise InputError(
                f"That is {len(X):,} means in all, and at most {MAX_POINTS:,} are taken."
            )
        cube = UnitCube.around(tasks[0].inputs, X)
        means = [points.means[:, 0] for points in pooled]
        offset = torch.stack([values.detach().mean() for values in means])
        scale = torch.stack([values.detach().std() for values in means])
        scale = scale.where(scale > 1e-14 * offset.abs(), offset.abs() + 1)
        task = torch.cat([torch.full_like(y, j, dtype=torch.long) for j, y in enumerate(means)])
        y = (torch.cat(means) - offset[task]) / scale[task]
        counts = torch.cat([points.counts for points in pooled])
        variances = torch.cat([points.run_variances[:, 0] for points in pooled]).detach()
        variances = variances / scale[task] ** 2
        raw = cls(cube, offset, scale, X, task, y, counts, variances.where(variances > 1e-20, 0))
        smoothed = [
            raw._pooled(j, points.X.detach(), points.counts - 1) for j, points in enumerate(pooled)
        ]
        return replace(raw, run_variances=torch.cat(smoothed))

    def _pooled(self, task: int, X: Tensor, freedom: Tensor) -> Tensor:
        """(..., a): the task's run variances near points X, weighted by their `freedom` too."""
        runs = self.only([task])
        if not runs.run_variances.any():
            return X.new_zeros(X.shape[:-1])
        lifted = torch.nn.functional.pad(self.cube(X), (0, 1), value=_LIFT)
        known = torch.nn.functional.pad(self.cube(runs.X.detach()), (0, 1))
        return borrow_variances(lifted, known, runs.run_variances[:, None], freedom)[..., 0]

    @property
    def noise(self) -> Tensor:
        """(N,): the variance of each mean, as far as replications show it."""
        return self.run_variances / self.counts

    def point_numbers(self) -> np.ndarray:
        """(N,): for each mean, the number of its distinct point."""
        return distinct_rows(to_numpy(self.X))[1]

    def run_variance(self, task: int, X: Tensor) -> Tensor:
        """(..., a): what the replications show of a run at these points."""
        return self._pooled(task, X, self.counts[self.task == task])

    def rows(self, kept: Tensor) -> Runs:
        names = ("X", "task", "y", "counts", "run_variances")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def only(self, tasks: Collection[int]) -> Runs:
        return self.rows((self.task[:, None] == self.task.new_tensor(list(tasks))).any(1))
