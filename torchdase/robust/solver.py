"""Many constrained optimisations of a goal at once: thresholds, resamples and starts.

Candidates find the basin and settle the integer inputs. An augmented Lagrangian then refines the
real ones, with every problem a member of one batch.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64, chunks, grad_mode, joined, to_numpy
from torchdase._numerics.optimize import Evaluation, minimize_batch
from torchdase.robust.goals import Limit
from torchdase.space.inputs import from_unit, is_stepped
from torchdase.space.region import Region
from torchdase.space.space import coding

# From decisions (a, k) and their versions to the cost and the limits.
Judge = Callable[[Tensor, Tensor], tuple[Tensor, list[Limit]]]

# In units of each limit's spread over the space.
FEASIBLE = 1e-6
# Each problem is solved from so many of the best candidates.
_STARTS = 8
# A grid of decisions up to this size is searched whole.
_LISTED = 20_000


class Effort(NamedTuple):
    """Limits on the work for one problem."""

    penalties: int  # how often the augmented Lagrangian is renewed
    rounds: int  # of each descent
    integer_scales: int  # the sizes of random move that integer inputs try


_FULL = Effort(penalties=9, rounds=60, integer_scales=12)
# This comes near enough to an optimum to see what choosing it does to an estimate's error.
_ROUGH = Effort(penalties=2, rounds=6, integer_scales=3)


class Found(NamedTuple):
    z: Tensor  # (problems, k)
    cost: Tensor  # (problems,), scaled
    violation: Tensor  # (problems,), scaled
    multipliers: Tensor  # (problems, limits)

    def take(self, index: Tensor) -> Found:
        return Found(*(part[index] for part in self))


@dataclass
class Solver:
    judge: Judge
    cost: int  # the size of the arrays that one decision needs
    region: Region
    rng: np.random.Generator
    device: torch.device
    effort: Effort = _FULL

    def __post_init__(self) -> None:
        region = self.region
        listed = coding(region.space).size <= _LISTED
        self._exact = listed and region.grid is not None and len(region.grid) > 0
        self._pool = (
            region.grid
            if self._exact
            else region.sample(int(np.clip(2e7 / self.cost, 200, 2000)), self.rng)
        )
        z = as_float64(self._pool, self.device)
        limits = self.judge(self.decode(z[:1]), self._zeros(1))[1]
        self._sides = as_float64([limit.side for limit in limits], self.device)
        self.bounds = as_float64([limit.bound for limit in limits], self.device)
        self._table = self._raw(z, self._zeros(len(z)))
        # Half the interquartile range, which a few wild values do not inflate.
        quartiles = self._table.nanquantile(as_float64([0.25, 0.75], self.device), 0)
        spread = quartiles.diff(dim=0)[0] / 2
        self._scale = spread.where(
            spread > 1e-9 * quartiles.abs().amax(0), quartiles.abs().amax(0).clamp_min(1e-150)
        )

    def roughly(self, judge: Judge) -> Solver:
        """A quick solver of the same problem with another judge, such as one that has resamples."""
        solver = copy.copy(self)
        solver.effort = _ROUGH
        solver.judge, solver.rng = judge, copy.deepcopy(self.rng)
        return solver

    def decisions(self, optima: Found) -> Tensor:
        """(problems, k), in the inputs' own units."""
        return as_float64(self.region.decode(to_numpy(optima.z)), self.device)

    def _zeros(self, count: int) -> Tensor:
        return torch.zeros(count, dtype=torch.long, device=self.device)

    def decode(self, z: Tensor) -> Tensor:
        """As the region does, but differentiable in the real inputs."""
        columns = []
        for column, item in zip(z.unbind(-1), self.region.space.values(), strict=True):
            if hasattr(item, "levels"):
                columns.append(column)
            elif is_stepped(item):
                columns.append(as_float64(from_unit(item, to_numpy(column)), z.device))
            else:
                low, high, log = item.low, item.high, item.log  # type: ignore[union-attr]
                columns.append(low * (high / low) ** column if log else low + column * (high - low))
        return torch.stack(columns, -1)

    def _stacked(self, z: Tensor, version: Tensor) -> Tensor:
        cost, limits = self.judge(self.decode(z), version)
        return torch.stack([cost, *(limit.value for limit in limits)], -1)

    def _raw(self, z: Tensor, version: Tensor) -> Tensor:
        """(a, 1 + limits): the cost, and each limited quantity."""
        parts = (
            self._stacked(z[part], version[part]) for part in chunks(len(z), self.cost, self.device)
        )
        return joined(parts, len(z))

    def _scaled(self, raw: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
        """The cost, and each limit's excess."""
        signs = self._sides.where(self._sides != 0, 1)
        return raw[..., 0] / self._scale[0], signs * (raw[..., 1:] - bounds) / self._scale[1:]

    def _violation(self, excess: Tensor) -> Tensor:
        return excess.abs().where(self._sides == 0, excess.clamp_min(0)).sum(-1)

    def _merit(self, cost: Tensor, violation: Tensor) -> Tensor:
        """Feasible points by cost, ahead of all others by violation."""
        merit = cost.where(violation <= FEASIBLE, 1e12 * (1 + violation))
        return merit.nan_to_num(torch.inf, torch.inf)

    def _measure(self, z: Tensor, version: Tensor, bounds: Tensor, multipliers: Tensor) -> Found:
        cost, excess = self._scaled(self._raw(z, version), bounds)
        return Found(z, cost, self._violation(excess), multipliers)

    def solve(self, bounds: Tensor | None = None) -> Found:
        """The best decision of the estimate, for each row of bounds on the limits."""
        bounds = self.bounds[None] if bounds is None else bounds
        z = as_float64(self._pool, self.device)
        cost, excess = self._scaled(self._table, bounds[:, None])
        violation, starts = self._violation(excess), min(_STARTS, len(z))
        # Half the starts may be a little infeasible, as all are under an equality.
        ranked = [
            merit.topk(starts, largest=False)[1]
            for merit in (
                self._merit(cost, violation),
                (cost + 3 * violation).nan_to_num(torch.inf),
            )
        ]
        z = z[ranked[0][:, :1] if self._exact else torch.cat(ranked, 1)]
        each, rows = z.shape[1], torch.arange(len(bounds), device=self.device)
        repeated = bounds.repeat_interleave(each, 0)
        found = self._measure(z.flatten(0, 1), self._zeros(len(repeated)), repeated, 0 * repeated)
        found = self.improve(found, self._zeros(len(repeated)), repeated, 1e-12)
        return found.take(
            rows * each + self._merit(found.cost, found.violation).view(-1, each).argmin(1)
        )

    def resolve(self, start: Found, bounds: Tensor, versions: int) -> Found:
        """The same problems for each resample, (versions · problems), from their solutions."""
        version = torch.arange(1, versions + 1, device=self.device).repeat_interleave(len(bounds))
        found = start.take(torch.arange(len(version), device=self.device) % len(bounds))
        bounds = bounds.repeat(versions, 1)
        return self.improve(
            self._measure(found.z, version, bounds, found.multipliers), version, bounds, 1e-7
        )

    def improve(self, found: Found, version: Tensor, bounds: Tensor, tolerance: float) -> Found:
        if self.region.real.any():
            found = self._better(found, self._refine(found, version, bounds, tolerance))
        if not self.region.real.all() and not (self._exact and not version.any()):
            for scale in np.geomspace(0.2, 1e-3, self.effort.integer_scales):
                found = self._better(found, self._step(found, version, bounds, scale, tolerance))
        return found

    def _better(self, old: Found, new: Found) -> Found:
        better = self._merit(new.cost, new.violation) <= self._merit(old.cost, old.violation)
        return Found(
            *(
                a.where(better.view(-1, *[1] * (a.ndim - 1)), b)
                for a, b in zip(new, old, strict=True)
            )
        )

    def _step(
        self, found: Found, version: Tensor, bounds: Tensor, scale: float, tolerance: float
    ) -> Found:
        """The best of a few random moves from each decision, with its real inputs refined."""
        region, here, best = self.region, to_numpy(found.z), found
        for _ in range(1 if region.real.any() else 8):
            z = region.encode(region.decode(region.perturbed(here, self.rng, (scale / 3, scale))))
            z = np.where(region.allows(region.decode(z))[:, None], z, here)
            moved = self._measure(as_float64(z, self.device), version, bounds, found.multipliers)
            if region.real.any():
                moved = self._refine(moved, version, bounds, tolerance)
            best = self._better(best, moved)
        return best

    def _input_excess(self, z: Tensor) -> Tensor:
        """How far each input constraint is broken, with its slope from differences."""
        if not self.region.constrained:
            return z[:, :0]
        here = to_numpy(z)
        values = self.region.slacks(here)
        steps = np.where(here > 0.5, -1e-7, 1e-7)
        slopes = np.zeros((*values.shape, here.shape[1]))
        for j in np.flatnonzero(self.region.real) if z.requires_grad else ():
            slopes[..., j] = (
                self.region.slacks(here + steps * np.eye(here.shape[1])[j]) - values
            ) / steps[:, j, None]
        return -as_float64(values, z.device) - (
            as_float64(slopes, z.device) * (z - z.detach())[:, None]
        ).sum(-1)

    def _refine(self, found: Found, version: Tensor, bounds: Tensor, tolerance: float) -> Found:
        z, count = found.z.clone(), len(self._sides)
        real = torch.as_tensor(self.region.real, device=self.device)
        low, high = z.where(~real, 0), z.where(~real, 1)
        multipliers = torch.cat([found.multipliers, 0 * self._input_excess(z)], -1)
        equal = torch.cat([self._sides == 0, multipliers[0, count:] > 0])
        # Aiming just inside makes the last iterate feasible, despite a metamodel's rounding errors.
        inset = 5 * FEASIBLE * ~equal * (not self.region.has_equalities)

        def excesses(points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            cost, excess = self._scaled(self._stacked(points, version[rows]), bounds[rows])
            return cost, torch.cat([excess, self._input_excess(points)], -1) + inset

        def pushed(excess: Tensor, rows: Tensor) -> Tensor:
            moved = multipliers[rows] + penalty * excess
            return moved.where(equal, moved.clamp_min(0))

        def evaluate(points: Tensor, rows: Tensor) -> Tensor:
            with grad_mode(True):
                points = points.clone().requires_grad_()
                cost, excess = excesses(points, rows)
                value = cost + (pushed(excess, rows).square() - multipliers[rows].square()).sum(
                    -1
                ) / (2 * penalty)
                return torch.cat(
                    [value.detach()[:, None], torch.autograd.grad(value.sum(), points)[0]], -1
                )

        def objective(points: Tensor, member: Tensor) -> Evaluation:
            parts = chunks(len(points), self.cost, self.device)
            both = joined(
                (evaluate(points[part], active[member[part]]) for part in parts), len(points)
            )
            return Evaluation(both[:, 0], both[:, 1:], 1e-14 * both[:, 0].abs())

        active, penalty, hessian = torch.arange(len(z), device=self.device), 30.0, None
        for _ in range(self.effort.penalties):
            least = minimize_batch(
                objective,
                z[active],
                low[active],
                high[active],
                hessian=hessian,
                tolerance=tolerance,
                max_step=0.2,
                max_rounds=self.effort.rounds,
            )
            z[active] = least.untried.where(least.converged[:, None], least.x)
            excess = joined(
                (
                    excesses(z[active[part]], active[part])[1]
                    for part in chunks(len(active), self.cost, self.device)
                ),
                len(active),
            )
            new = pushed(excess, active)
            unsettled = ((new - multipliers[active]).abs() > penalty * FEASIBLE / 4).any(-1)
            multipliers[active] = new
            active, hessian, penalty = active[unsettled], 5 * least.hessian[unsettled], 5 * penalty
            if len(active) == 0:
                break
        if self.region.constrained:
            z = self._repaired(z, found.z)
        return self._measure(z, version, bounds, multipliers[:, :count])

    def _repaired(self, z: Tensor, fallback: Tensor) -> Tensor:
        region = self.region
        X = region.project(region.decode(to_numpy(z)), region.real)
        return as_float64(region.encode(X), self.device).where(
            torch.as_tensor(region.allows(X), device=self.device)[:, None], fallback
        )
