"""The distinct points of all responses, one after another. A *task* is one response's number."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchdase._data.observations import Rows, borrow_variances, pool
from torchdase.errors import InputError
from torchdase.kriging.scaling import UnitCube

LEAST_POINTS, MAX_POINTS = 3, 5000
# How far a run's variance is pooled, as a share of the inputs' ranges. A point's own moves with its
# error under skewed noise, so it must not count for much.
_LIFT = 0.35


@dataclass(frozen=True, eq=False)
class Runs:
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
        for own, label in zip(pooled, labels, strict=True):
            if len(own.counts) < LEAST_POINTS:
                raise InputError(
                    f"{label} needs {LEAST_POINTS} distinct points, not {len(own.counts)}."
                )
        X = torch.cat([own.X for own in pooled])
        if len(X) > MAX_POINTS:
            raise InputError(
                f"That is {len(X):,} means in all, and at most {MAX_POINTS:,} are taken."
            )
        cube, means = UnitCube.around(tasks[0].inputs, X), [own.means[:, 0] for own in pooled]
        offset = torch.stack([own.detach().mean() for own in means])
        scale = torch.stack([own.detach().std() for own in means])
        scale = scale.where(scale > 1e-14 * offset.abs(), offset.abs() + 1)
        task = torch.cat([torch.full_like(own, t, dtype=torch.long) for t, own in enumerate(means)])
        variances = (
            torch.cat([own.run_variances[:, 0] for own in pooled]).detach() / scale[task] ** 2
        )
        y, counts = (
            (torch.cat(means) - offset[task]) / scale[task],
            torch.cat([o.counts for o in pooled]),
        )
        raw = cls(cube, offset, scale, X, task, y, counts, variances.where(variances > 1e-20, 0))
        smooth = [raw._pooled(t, own.X.detach(), own.counts - 1) for t, own in enumerate(pooled)]
        return replace(raw, run_variances=torch.cat(smooth))

    def _pooled(self, task: int, X: Tensor, freedom: Tensor) -> Tensor:
        own = self.only([task])
        if not own.run_variances.any():
            return X.new_zeros(X.shape[:-1])
        near, known = (
            torch.nn.functional.pad(self.cube(part), (0, 1), value=up)
            for part, up in ((X, _LIFT), (own.X.detach(), 0.0))
        )
        return borrow_variances(near, known, own.run_variances[:, None], freedom)[..., 0]

    def run_variance(self, task: int, X: Tensor) -> Tensor:
        """(..., a): what the replications show of a run at these points."""
        return self._pooled(task, X, self.counts[self.task == task])

    def rows(self, kept: Tensor) -> Runs:
        names = ("X", "task", "y", "counts", "run_variances")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def only(self, tasks: Collection[int]) -> Runs:
        return self.rows((self.task[:, None] == self.task.new_tensor(list(tasks))).any(1))

    def extended(self, X: Tensor, task: int, y: Tensor) -> Runs:
        """With single runs whose standardised outputs are y."""
        new = {
            "X": X,
            "task": self.task.new_full((len(X),), task),
            "y": y,
            "counts": torch.ones_like(y),
            "run_variances": self.run_variance(task, X),
        }
        joined: dict[str, Any] = {
            name: torch.cat([getattr(self, name), own]) for name, own in new.items()
        }
        return replace(self, **joined)
