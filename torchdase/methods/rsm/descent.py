"""The stages of response surface methodology, in the region's coordinates.

Costs and slacks stand for the outputs: less is better, and a slack is positive where its
constraint holds.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import scipy.optimize
import scipy.stats

from torchdase._data.arrays import distinct_rows
from torchdase.designs.composite import central_composite
from torchdase.designs.factorial import smallest_hadamard
from torchdase.methods.method import Context
from torchdase.methods.replay import Lab
from torchdase.methods.rsm.optimality import check_optimality
from torchdase.rsm.kkt import KKTVerdict
from torchdase.rsm.steps import adapted_descent, interior_descent
from torchdase.space.region import Box

# An interior step goes this share of the way to the nearest constraint, and must keep this share
# of every slack.
_REACH, _KEPT_SLACK = 0.8, 0.1
# How often a line search halves or doubles its step at most.
_BISECTIONS, _DOUBLINGS = 3, 8
# Limits on a local design's reach, as shares of the range.
_LEAST_WIDTH, _GREATEST_WIDTH = 1e-4, 0.5
# Under noise, the runs at a point grow to at most this many times the first number.
_MOST_REPLICATIONS = 16
# A plane with a significant lack of fit is given up if it explains less of the means than this.
_LEAST_R2 = 0.9
# How often a search that has converged goes on because the KKT test rejects its end.
_KKT_RETRIES = 3


class Settings(Protocol):
    """Those of `RSM` that a descent reads."""

    @property
    def alpha(self) -> float: ...
    @property
    def direction(self) -> str: ...
    @property
    def replications(self) -> int | None: ...


class Local(NamedTuple):
    """A least squares polynomial in u = (z − centre) / width."""

    centre: np.ndarray
    width: np.ndarray
    degree: int
    coefficients: np.ndarray  # (q, 1 + slacks)
    inverse: np.ndarray  # (F′F)⁻¹
    noise: np.ndarray  # (1 + slacks,), a run's standard deviation
    t: float
    z: np.ndarray  # its design
    outputs: np.ndarray  # the goal's, (points, runs, outputs)
    freedom: int  # of `noise`

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return _terms((z - self.centre) / self.width, self.degree) @ self.coefficients

    def error(self, z: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        """The standard error of the prediction at z, or of its difference from that at `other`."""
        f = _terms((z - self.centre) / self.width, self.degree)
        if other is not None:
            f = f - _terms((other - self.centre) / self.width, self.degree)
        return np.sqrt(max(f @ self.inverse @ f, 0)) * self.noise


def _terms(u: np.ndarray, degree: int) -> np.ndarray:
    first, second = np.triu_indices(u.shape[-1] if degree == 2 else 0)
    return np.concatenate([np.ones_like(u[..., :1]), u, u[..., first] * u[..., second]], -1)


@dataclass
class Descent:
    """One search from one start. `path` and `local` stay valid when the lab interrupts it."""

    method: Settings
    context: Context
    lab: Lab
    z: np.ndarray
    width: np.ndarray
    replications: int
    tested: bool  # False in a study of the first release, whose steps went by the raw means
    path: list[tuple[str, np.ndarray, np.ndarray]] = field(default_factory=list)
    local: Local | None = None
    stage: str = "start"
    _seen: list[np.ndarray] = field(default_factory=list)  # a row for each run: z, and its values

    def run(self) -> None:
        self._move(self.z, self._mean(self.z, "start"))
        while self._first_order():
            pass
        for _ in range(1 + _KKT_RETRIES * self.tested):
            while self._second_order():
                pass
            verdict = self.optimality() if self.tested else None
            if verdict is None or not verdict.rejected:
                return
            self.replications = min(self.replications, self._most_replications)

    @property
    def _most_replications(self) -> int:
        return _MOST_REPLICATIONS * (self.method.replications or 2)

    def optimality(self) -> KKTVerdict | None:
        """The KKT test at the present point, by the last local design."""
        if (local := self.local) is None:
            return None
        design = (self.decode(local.z), local.outputs, local.degree)
        return check_optimality(self.context, self.decode(self.z), *design, self.method.alpha)

    def _move(self, z: np.ndarray, values: np.ndarray) -> None:
        self.z, self.values = z, values
        self.path.append((self.stage, z, values))

    def snap(self, z: np.ndarray) -> np.ndarray:
        """Rounded, so that a replay on another machine asks for the same points."""
        return self.context.region.encode(self.decode(z))

    def decode(self, z: np.ndarray) -> np.ndarray:
        region, start = self.context.region, self.context.start
        X = region.decode(z.clip(0, 1).round(10))
        if start is None:
            return X
        # Today's setting keeps every digit.
        return np.where((np.abs(z - region.encode(start)) < 1e-9).all(-1, keepdims=True), start, X)

    def _observe(self, z: np.ndarray, purpose: str) -> np.ndarray:
        """The goal's outputs, (points, runs, outputs)."""
        # A point that was chosen for its luck needs new runs, unless all share their luck.
        fresh = self.context.random and not self.context.crn
        return self.lab.observe(self.decode(z), self.replications, purpose, fresh)

    def _mean(self, z: np.ndarray, purpose: str = "step") -> np.ndarray:
        return self.context.goal.costs_and_slacks(self._observe(z[None], purpose))[0].mean(0)

    def _allowed(self, z: np.ndarray) -> np.ndarray:
        return self.context.region.allows(self.decode(np.atleast_2d(z)))

    def _box(self) -> Box:
        """The local area, shifted to lie inside the space."""
        width = np.maximum(self.width, self.context.region.notch).clip(max=0.5)
        centre = self.z.clip(width, 1 - width)
        return Box(centre - width, centre + width)

    def _fit(self, coded: np.ndarray, degree: int) -> Local | None:
        """Simulate a design in the local area, with other points for those that are not allowed."""
        box, region = self._box(), self.context.region
        centre, width = (box.low + box.high) / 2, (box.high - box.low) / 2
        z = self.snap(np.vstack([self.z, centre + width * coded]))
        if not (allowed := self._allowed(z)).all():
            rng = np.random.default_rng([self.context.seed, len(self.path)])
            z = np.vstack(
                [z[allowed], self.snap(region.sample(200, rng, box)[: 2 * (~allowed).sum()])]
            )
            z = z[self._allowed(z)]
        z = z[distinct_rows(z)[0]]
        outputs = self._observe(z, "first order" if degree == 1 else "second order")
        runs = self.context.goal.costs_and_slacks(outputs)
        table = np.hstack([z.repeat(runs.shape[1], 0), runs.reshape(-1, runs.shape[-1])])
        if degree == 2 and self.context.random and not self.context.crn:
            # Against noise, the earlier runs nearby count too.
            self._seen.append(table)
            table = np.vstack(self._seen)
            table = table[(np.abs(table[:, : len(centre)] - centre) <= 1.5 * width).all(1)]
        F, y = _terms((table[:, : len(centre)] - centre) / width, degree), table[:, len(centre) :]
        good = np.isfinite(y).all(1)
        if np.linalg.matrix_rank(F[good]) < F.shape[1] - (degree == 2) * region.stepped.sum():
            return None
        inverse = np.linalg.pinv(F[good].T @ F[good])
        coefficients = inverse @ F[good].T @ y[good]
        noise, t, freedom = np.zeros(y.shape[1]), 0.0, 0
        whole = runs[np.isfinite(runs).all((1, 2))]
        if self.context.random and len(whole):
            # Pure error, so that a curved surface is not taken for a noisy one.
            errors, freedom = whole - whole.mean(1, keepdims=True), len(whole) * (runs.shape[1] - 1)
            noise = np.sqrt((errors**2).sum((0, 1)) / freedom)
            if self.context.crn:
                # What the runs share drops out of every comparison of costs.
                noise[0] = np.sqrt(((errors - errors.mean(0))[..., 0] ** 2).sum() / freedom)
            t = scipy.stats.t.isf(self.method.alpha, freedom)
        self.local = Local(
            centre, width, degree, coefficients, inverse, noise, t, z, outputs, freedom
        )
        if np.isfinite(runs[0]).all():
            self.values = runs[0].mean(0)
        return self.local

    def _better(self, values: np.ndarray) -> bool:
        """Nearer to feasible, or feasible and cheaper."""
        assert self.local is not None
        scale = np.abs(self.local.coefficients[1:, 1:]).sum(0) + 1e-300
        new, old = (
            np.nan_to_num(-(v[1:] / scale).clip(max=0).sum(), nan=np.inf)
            for v in (values, self.values)
        )
        return bool(
            np.isfinite(values).all()
            and (new < old or (new == 0 and not values[0] >= self.values[0]))
        )

    def _clearly_better(self, values: np.ndarray) -> bool:
        """From a feasible point, by one-sided t tests: cheaper, and still feasible."""
        assert self.local is not None
        margins = self.tested * self.local.t * self.local.noise / np.sqrt(self.replications)
        if not margins.any() or not (self.values[1:] > 0).all():
            return True
        cheaper = not values[0] >= self.values[0] - np.sqrt(2) * margins[0]
        return cheaper and bool((values[1:] >= margins[1:]).all())

    def _is_adequate(self, plane: Local) -> bool:
        """Whether the cost's plane fits the means: by R², or under noise by the F test."""
        means = self.context.goal.costs_and_slacks(plane.outputs)[..., 0].mean(1)
        good = np.isfinite(means)
        misfit = ((means - plane(plane.z)[:, 0])[good] ** 2).sum()
        spare = good.sum() - len(plane.coefficients)
        if spare < 1 or misfit <= (1 - _LEAST_R2) * good.sum() * means[good].var():
            return True
        critical = (
            scipy.stats.f.isf(self.method.alpha, spare, plane.freedom) if plane.freedom else 0
        )
        return bool(self.replications * misfit / spare <= critical * plane.noise[0] ** 2)

    def _first_order(self) -> bool:
        """Fit a plane and search along its direction. False once it misfits or gains no more."""
        k = len(self.z)
        local = self._fit(smallest_hadamard(k) if k > 1 else np.array([[-1.0], [1.0]]), 1)
        if local is None:
            return False
        slopes, slacks = local.coefficients[1:] / local.width[:, None], self.values[1:]
        if (slacks <= 0).any():
            self.stage = "feasibility"
            normals = slopes[:, 1:][:, slacks <= 0]
            direction = (normals / np.linalg.norm(normals, axis=0).clip(1e-300)).sum(1)
            return self._double(self.z, direction, np.inf, until_feasible=True)
        if self.tested and not self._is_adequate(local):
            return False
        if len(slacks):
            self.stage = "GRSM"
            return self._bisect(local, slopes, slacks)
        self.stage = f"{self.method.direction} descent"
        origin, direction, size = np.zeros(k), -local.coefficients[1:, 0], np.inf
        if self.method.direction == "adapted":
            origin, direction, size = adapted_descent(
                local.inverse, -direction, local.t * local.noise[0]
            )
        origin = (
            self.z if self.method.direction == "steepest" else local.centre + origin * local.width
        )
        return self._double(origin, direction * local.width, size)

    def _double(
        self, origin: np.ndarray, direction: np.ndarray, size: float, until_feasible: bool = False
    ) -> bool:
        """Steps that double while they improve. True if they led out of the local area."""
        start, reach = self.z, np.abs(direction / self.width).max()
        if reach == 0:
            return False
        first = 1 / reach if np.isinf(size) else np.clip(size, 0.5 / reach, 2 / reach)
        for doubling in range(_DOUBLINGS):
            z = self.snap(origin + first * 2**doubling * direction)
            if (
                (z == self.z).all()
                or not self._allowed(z)[0]
                or not self._better(values := self._mean(z))
            ):
                break
            if not self._clearly_better(values):
                # A longer step may show what noise hides in this one.
                continue
            self._move(z, values)
            if until_feasible and (values[1:] > 0).all():
                return True
        return bool((np.abs(self.z - start) > 1.5 * self.width).any())

    def _bisect(self, local: Local, slopes: np.ndarray, slacks: np.ndarray) -> bool:
        """GRSM's step: towards the nearest constraint, halving until cost and slacks both pass."""
        start, below, above = self.z, self.z.clip(1e-3), (1 - self.z).clip(1e-3)
        direction = interior_descent(slopes[:, 0], slopes[:, 1:].T, slacks, below, above)
        rates = np.concatenate(
            [direction @ slopes[:, 1:] / slacks, direction / below, -direction / above]
        )
        if rates.min() >= 0:
            return False
        step = -_REACH / rates.min() * direction
        error = local.noise[0] * np.sqrt(2 / self.replications)
        for halving in range(_BISECTIONS):
            z = self.snap(start + step / 2**halving)
            if not self._allowed(z)[0]:
                continue
            values, before = self._mean(z), self.values[0]
            roomy = (values[1:] > _KEPT_SLACK * slacks).all()
            if roomy and self._better(values) and self._clearly_better(values):
                self._move(z, values)
                return bool(
                    before - values[0] > local.t * error
                    and (np.abs(z - start) > self.width / 2).any()
                )
        return False

    def _second_order(self) -> bool:
        """Fit a quadratic and move to its optimum in the local area. False when converged."""
        self.stage, k = "second order", len(self.z)
        coded = central_composite(k, cube="fraction" if k <= 5 else "saturated").coded
        local, start = self._fit(coded, 2), self.z
        if local is None:
            return self._resize(0.5)
        z = self._optimum(local)
        values = self._mean(z) if self._allowed(z)[0] else np.array([np.nan])
        gain, error = local(start)[0] - local(z)[0], local.error(z, start)[0]
        # Under noise the model knows more than a few runs do, unless they contradict it.
        slack = 3 * np.hypot(local.noise / np.sqrt(self.replications), local.error(z))
        agrees = self.context.random and bool((np.abs(values - local(z)) <= slack).all())
        if agrees or self._better(values):
            self._move(z, values)
        if not self.context.random:
            at_edge = (np.abs(self.z - start) > 0.95 * local.width).any()
            return self._resize(1.5 if at_edge else 0.4)
        if not agrees:
            return self._resize(0.6)
        if gain > local.t * error:
            return self._resize(1.5 if (np.abs(z - start) > 0.95 * local.width).any() else 1.0)
        # No clear gain: noise hides the surface, so look wider while it is flat, and then longer.
        if np.ptp(local(local.z)[:, 0]) < 8 * local.noise[0] and self.width.max() < _GREATEST_WIDTH:
            return self._resize(1.5)
        self.replications *= 2
        return self.replications <= self._most_replications

    def _resize(self, factor: float) -> bool:
        region = self.context.region
        resolved = (self.width <= np.maximum(region.notch, _LEAST_WIDTH)).all()
        self.width = (self.width * factor).clip(max=_GREATEST_WIDTH)
        return not (resolved and factor < 1)

    def _optimum(self, local: Local) -> np.ndarray:
        """The quadratic's best point in the local area, with a margin for error on each slack."""
        region, scale = self.context.region, np.abs(local.coefficients[1:]).sum(0) + 1e-300
        # Without noise a small margin keeps the approach to a constraint on its feasible side.
        floor = 1e-3 * self.width.max() * scale[1:]

        def margins(z: np.ndarray) -> np.ndarray:
            return (local(z)[1:] - 2 * local.t * local.error(z)[1:] - floor) / scale[1:]

        def inside(z: np.ndarray) -> np.ndarray:
            return np.append(margins(z), region.slacks(z) - 1e-9)

        def at(u: np.ndarray) -> np.ndarray:
            return local.centre + local.width * u

        found = [self.z, *local.z]
        for start in (self.z, local.z[local(local.z)[:, 0].argmin()]):
            solved = scipy.optimize.minimize(
                lambda u: (local(at(u))[0] - local.coefficients[0, 0]) / scale[0],
                (start - local.centre) / local.width,
                method="SLSQP",
                bounds=[(-1, 1)] * len(start),
                constraints={"type": "ineq", "fun": lambda u: inside(at(u)).clip(max=1e6)},
                options={"ftol": 1e-10},
            )
            # An integer may have to be rounded away from a constraint.
            nudges = itertools.product(
                *([-0.5, 0.5] if whole else [0.0] for whole in region.stepped)
            )
            found += [
                at(solved.x) + region.notch * nudge for nudge in itertools.islice(nudges, 256)
            ]
        z = self.snap(np.array(found))
        z = z[self._allowed(z)]
        excess = [max(0, -margins(point).min(initial=0) - 1e-7) for point in z]
        return z[np.lexsort((local(z)[:, 0], np.array(excess)))[0]]
