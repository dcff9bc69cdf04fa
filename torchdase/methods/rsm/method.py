"""Response surface methodology."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import (
    InputError,
    NotFittedError,
    check_choice,
    check_count,
    check_positive,
    check_probability,
)
from torchdase.methods.answers import answer, confirmation
from torchdase.methods.answers.estimates import estimate_points
from torchdase.methods.answers.results import Optimum
from torchdase.methods.history import output_label
from torchdase.methods.method import (
    BUDGET_SPENT,
    CONVERGED,
    WAITING,
    Context,
    Method,
    Proposal,
    Stop,
)
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import Interruption, Lab
from torchdase.methods.rsm.descent import Descent
from torchdase.methods.rsm.optimality import local_polynomial
from torchdase.methods.surrogate.data import succeeded
from torchdase.methods.surrogate.initial import fill
from torchdase.regression.model import Polynomial
from torchdase.rsm.kkt import KKTVerdict
from torchdase.space.region import Region
from torchdase.space.space import Space, coding


@dataclass(frozen=True, repr=False, eq=False)
class RSMOptimum(Optimum):
    """As any optimum, with the way there.

    Attributes:
        path: Each accepted step: its search, its stage, the inputs, and the observed objective.
        model: The last local polynomial. `torchdase.rsm` gives its direction or stationary point,
            with bootstrapped intervals.
        kkt: The verdict of `rsm.kkt_test` on x, by the last local design. None without noise, with
            integers or `input_constraints`, and if x is not where the search ended.
    """

    path: pd.DataFrame
    _descent: Descent

    @cached_property
    def model(self) -> Polynomial:  # type: ignore[override]
        context, descent, local = self._context, self._descent, self._descent.local
        if local is None:
            raise NotFittedError("The study stopped before its first local design was complete.")
        design = set(map(tuple, descent.decode(local.z).tolist()))
        rows = succeeded(context) & [
            point in design for point in map(tuple, context.history.X.tolist())
        ]
        history = context.history
        values, streams = history.values(context.goal.outputs), history.column("stream")
        return local_polynomial(context, history.X[rows], values[rows], streams[rows], local.degree)

    @cached_property
    def kkt(self) -> KKTVerdict | None:
        descent = self._descent
        x = to_numpy(coding(self._context.space).inputs.read(self.x, CPU))[0]
        return descent.optimality() if (x == descent.decode(descent.z)).all() else None

    def __repr__(self) -> str:
        verdict = self.kkt if self._context.goal.constraints else None
        return super().__repr__() + (f"\nKKT test. {verdict._heading()}." if verdict else "")


@dataclass(frozen=True, eq=False)
class RSM(Method):
    """Climb from a known setting by a sequence of small local experiments.

    First-order designs give directions to search along. When a plane lacks fit, or its steps gain
    no more, central composite designs locate the optimum. With constraints on outputs, the
    directions are those of generalised RSM, which stay away from the limits.

    Args:
        start: The first setting, as the simulator gets it; by default the study's `start`, or else
            the centre of the space. Only the study's is also compared with the answer.
        width: How far the first local design reaches to either side: a share of each input's
            range, or a dict of distances in the inputs' units.
        direction: "adapted" allows for the slopes' covariance and chooses the first step by it;
            "steepest" follows the coded slopes.
        replications: For a random simulator, the first number of runs at a point; by default 2.
            It doubles when noise hides any further gain.
        restarts: How many further searches start elsewhere, to escape a local optimum.
        alpha: The error rate of its tests: of a plane, of a step, and of the KKT conditions.
        confirmation: As for `EGO`.
    """

    start: Any = None
    _: KW_ONLY
    width: float | Mapping[str, float] = 0.1
    direction: Literal["adapted", "steepest"] = "adapted"
    replications: int | None = None
    restarts: int = 0
    alpha: float = 0.1
    confirmation: int | None = None

    _follows_a_plan = True

    def __post_init__(self) -> None:
        check_choice("direction", self.direction, ["adapted", "steepest"])
        for width in self.width.values() if isinstance(self.width, Mapping) else [self.width]:
            check_positive("width", width)
        if not isinstance(self.width, Mapping) and self.width > 0.5:
            raise InputError("width must be at most 0.5 of the range, or a dict of distances.")
        if self.replications is not None:
            check_count("replications", self.replications, minimum=2)
        check_count("restarts", self.restarts, minimum=0)
        check_probability("alpha", self.alpha)
        confirmation.check_size(self.confirmation)

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        if len(goal.objectives) > 1 or region.levels.any() or region.has_equalities:
            raise InputError("RSM takes one objective, numeric inputs and no equalities. Use EGO.")
        self._beginning(region)

    def _beginning(self, region: Region, start: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The start and the half-widths, in the region's coordinates."""
        space, start = region.space, self.start if self.start is not None else start
        if start is None:
            x = region.decode(fill(region, np.empty((0, len(space))), 1, np.random.default_rng(0)))
        else:
            x = region.read_start(start)[None]
        z = region.encode(x)[0]
        if not isinstance(self.width, Mapping):
            return z, np.full(len(space), self.width)
        for name in self.width:
            check_choice("A key of width", name, space.names)
        width = region.encode(x + [self.width.get(name, 0) for name in space])[0] - z
        return z, np.where(width > 0, width, 0.1).clip(max=0.5)

    def _replay(self, context: Context) -> tuple[list[Descent], Proposal | Stop]:
        # The objective may have no name until a run has succeeded.
        outputs = (*(context.goal.objectives or ("",)), *context.goal.constraints)
        region, lab = context.region, Lab(context, outputs, confirmation.PURPOSES)
        (z, width), descents = self._beginning(region, context.start), list[Descent]()
        replications = (self.replications or 2) if context.random else 1
        tested = _tests_steps(context)
        try:
            for search in range(1 + self.restarts):
                if search:
                    visited = np.array([z for descent in descents for _, z, _ in descent.path])
                    starts = fill(region, visited, 1, np.random.default_rng([context.seed, search]))
                    z = starts[0] if len(starts) else z
                descents.append(Descent(self, context, lab, z, width, replications, tested))
                descents[-1].run()
        except Interruption as interruption:
            return descents, interruption.following
        return descents, Stop(CONVERGED)

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        descents, following = self._replay(context)
        reserve = confirmation.reserve(context, self.confirmation)
        if following == Stop(WAITING):
            return following
        short = isinstance(following, Proposal) and len(following.X) > context.remaining - reserve
        best = _best(descents)
        if reserve and best and (short or isinstance(following, Stop)):
            ending = Stop(BUDGET_SPENT) if short else following
            return confirmation.propose(context, reserve, lambda: best.decode(best.z)) or ending
        if isinstance(following, Stop):
            return following
        return replace(following, state={"tested": _tests_steps(context)})

    _confirms = True

    def _reconfirm(self, context: Context) -> Proposal | Stop:
        descents = self._replay(context)[0]
        best = _best(descents) or descents[0]
        return answer.reconfirm(context, estimate_points(context), best.decode(best.z))

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> RSMOptimum:
        descents = self._replay(context)[0]
        best = _best(descents) or descents[0]
        found = answer.conclude(
            context,
            history,
            stop_reason,
            lambda: estimate_points(context),
            best.decode(best.z) if context.random else None,
        )
        steps = [(i, *step) for i, descent in enumerate(descents) for step in descent.path]
        X = best.decode(np.array([step[2] for step in steps]).reshape(-1, len(context.space)))
        path = pd.concat(
            [
                pd.DataFrame([step[:2] for step in steps], columns=["search", "stage"]),
                coding(context.space).frame(X),
            ],
            axis=1,
        )
        path[output_label(context.goal.objectives[0], path)] = [
            context.goal.signs[0] * step[3][0] for step in steps
        ]
        return RSMOptimum(*(getattr(found, item.name) for item in fields(found)), path, best)  # type: ignore[call-arg]


def _tests_steps(context: Context) -> bool:
    """A study of the first release is replayed by that release's rules, to keep its path."""
    begun = (context.history.column("purpose") == "first order").any()
    return context.state.get("tested", not begun)


def _best(descents: list[Descent]) -> Descent | None:
    """The search that ended feasible and cheapest, by its last model if it has one."""

    def standing(descent: Descent) -> tuple[bool, float]:
        modelled = descent.local is not None and descent.local.degree == 2
        values = descent.local(descent.z) if modelled and descent.local else descent.values
        return bool((values[1:] < 0).any()), values[0]

    return min(
        (d for d in descents if d.path and np.isfinite(d.values).all()), key=standing, default=None
    )
